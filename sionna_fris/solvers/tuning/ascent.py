"""The best codewords, amplitudes, tilt and power for ports that stay the same.

Amplifiers add a noise of covariance C, so the rows are whitened by W = (I + C)^-1/2. They also add
a second limit on the precoder, tr P^H A P <= b, beside |P|^2 <= p. The best precoder under both is
the best under a mixture of the two, tr P^H Q P <= 1 for Q = (1 - t) I / p + t A / b, at the tilt t
where it keeps both. So the objective is shown W H Q^-1/2, and need know nothing of the ports.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from sionna_fris._compile import Integers, Masks
from sionna_fris.hardware.base import Amplifiers, Hardware, whitening
from sionna_fris.model.channels import MIMOChannels
from sionna_fris.objectives.base import Design, RateObjective, adjoint, squared
from sionna_fris.objectives.power_control import PowerControl
from sionna_fris.shim.dispatch import Complexes, Reals
from sionna_fris.solvers.kernels.codewords import CodewordTable, nearest_rows
from sionna_fris.solvers.problem import Problem, through

TINY = 1e-150
_BISECTIONS, _MOST_TILT = 44, 1 - 1e-9


class Tunings(NamedTuple):
    """C settings of a surface and its base station, each with K ports on that have S sides."""

    rows: Integers  # [C], the realisation
    ports: Integers  # [C, K]
    phasors: Complexes  # [C, S, K], the coefficient of each codeword
    amplitudes: Reals  # [C, S, K]
    power: Reals  # [C], p
    budget: Reals  # [C], what the ports are to send, noise included
    signal: Reals  # [C], b: the part of that which is not noise
    tilt: Reals  # [C], t
    value: Reals  # [C], of the objective, as `ascend` found it

    @property
    def w(self) -> Complexes:
        """[C, S, K]."""
        return self.phasors * self.amplitudes

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """Return the tunings of all `parts`."""
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))

    def take(self, indices: np.ndarray) -> Self:
        """Return a copy of some tunings."""
        return type(self)(*(field[indices] for field in self))

    def put(self, indices: np.ndarray, others: Self) -> None:
        """Overwrite some tunings."""
        for field, new in zip(self, others, strict=True):
            field[indices] = new

    def improve(self, indices: Integers, others: Self, tol: float) -> tuple[Masks, Masks]:
        """Take those `others` that are no worse; return which, and which differ by under `tol`."""
        is_same = np.isclose(others.value, self.value[indices], tol, 0) & np.isfinite(others.value)
        is_better = others.value >= self.value[indices]
        self.put(indices[is_better], others.take(is_better))
        return is_better, is_same


class Slopes(NamedTuple):
    """How the rate of C tunings changes with some ports: dw adds ``2 Re(conj(z) dw)``."""

    rise: Reals  # [C], its slope in the log of the signal's power
    z: Complexes  # [C, S, K]
    noise: Reals  # [C, 1, K], what a unit of |w|^2 costs by the noise that it adds
    loads: Reals  # [C, 1, K], the power that a port takes in, if the base station sends all of p
    rate: Reals  # [C], what is delivered within all limits
    amplified: Reals  # [C], what the ports then send
    value: Reals  # [C], of the problem's objective


class RateModel:
    """The rates, slopes and precoders of `Tunings`, for the realisations of one problem.

    The rate is the value of the objective, or of the one inside it if that chooses the power.
    """

    def __init__(self, problem: Problem, hardware: Hardware, holds_gains: bool = False) -> None:
        self.problem, self.hardware, self.holds_gains = problem, hardware, holds_gains
        self.objective = objective = problem.objective
        self.amplifiers = hardware if isinstance(hardware, Amplifiers) else None
        self.control = objective if isinstance(objective, PowerControl) else None
        self.links = links = problem.channels
        self.sides = hardware.sides(links.num_rows)
        if isinstance(objective, RateObjective):
            ris_ue, bs_ue = map(objective.at_unit_noise, links[1:])
            self.links = links = links._replace(ris_ue=ris_ue, bs_ue=bs_ue)
            self.objective = replace(objective.at_full_power(), no=1.0)
            receivers = objective.receivers(links.num_rows)
            self._same_receiver = receivers[:, None] == receivers
        self.all_ports = np.tile(np.arange(problem.num_ports), (problem.batch_size, 1))
        self.incoming = squared(links.bs_ris).sum(axis=3).mean(axis=1)  # [B, M]
        strengths = self.incoming * squared(links.ris_ue).sum(axis=(1, 2))
        self.strengths = strengths / (strengths.max(axis=1, keepdims=True) + TINY) + 1e-6

    def _shown(self, x: Tunings) -> tuple[MIMOChannels, Complexes, Complexes, Complexes]:
        """Return the links in use, the channel that the objective is shown, W, and Q^-1/2."""
        if self.problem.stop[0]:
            raise InterruptedError("the search was stopped")
        links, w = through(self.links, x.rows, x.ports), x.w
        (h, paths), root = self._channel(links, w), np.sqrt(x.power / (1 - x.tilt))
        whitener: Complexes = np.eye(links.num_rows)
        shaper: Complexes = np.eye(links.num_bs_ant)
        if self.amplifiers is not None:
            whitener = whitening(self.amplifiers.covariance_through(paths), self._same_receiver)
            on_ports = w * (root * np.sqrt(x.tilt / x.signal))[:, None, None]
            sent = links.bs_ris * on_ports[..., None]
            # Amplitudes that have changed since b was set leave more room for the signal, or less.
            spare = (x.budget - self.noise_sent(x)) / x.signal - 1
            root *= np.sqrt((1 + x.tilt * spare).clip(min=1e-9))
            shaper = adjoint(whitening(adjoint(sent) @ sent, np.ones(1)))
        shaper = shaper * root[:, None, None, None]
        return links, whitener @ h @ shaper, whitener, shaper

    def _channel(self, links: MIMOChannels, w: Complexes) -> tuple[Complexes, Complexes]:
        """Return H, and the channel from the ports' inputs."""
        paths = links.ris_ue * (self.sides.T @ w)[:, None]
        return np.asarray(links.bs_ue) + paths @ links.bs_ris, paths

    def noise_sent(self, x: Tunings) -> Reals:
        """Return [C], the noise that the ports send."""
        return self.hardware.no * squared(x.w).sum(axis=(1, 2))

    def rates(self, x: Tunings) -> Reals:
        """Return [C], the rates under the mixture of the limits."""
        return self.objective.design_bands(self._shown(x)[1], self.problem.wideband).value

    def slopes(self, x: Tunings, of_all_ports: bool = False) -> Slopes:
        """Return the slopes in the ports of `x`, or in all ports."""
        used, h, whitener, shaper = self._shown(x)
        bs_ris, ris_ue = (link[x.rows] for link in self.links[:2]) if of_all_ports else used[:2]
        rate, slope = self.objective.gradient(h)
        rise = (slope.conj() * h).real.sum(axis=(1, 2, 3))
        through_ports = (adjoint(whitener) @ slope @ adjoint(shaper)) @ adjoint(bs_ris)
        z = self.sides @ (ris_ue.conj() * through_ports).sum(axis=1)
        if self.amplifiers is None:
            nothing = np.zeros(z[:, :1].shape)
            return Slopes(rise, z, nothing, nothing, rate, 0 * rise, self._value(rate, x.power))
        outgoing, harm = whitener @ ris_ue, (slope @ adjoint(h)) * self._same_receiver
        noise = self.amplifiers.no * (outgoing.conj() * (harm @ outgoing)).real.sum(axis=(1, 2))
        design, rate, power, amplified = self._within_limits(x, used, h, shaper)
        taken_in = squared(bs_ris @ design.precoder).sum(axis=3).mean(axis=1)
        loads = taken_in[:, None] * (x.power / power)[:, None, None] + self.amplifiers.no + TINY
        return Slopes(rise, z, noise[:, None], loads, rate, amplified, design.value)

    def _value(self, rate: Reals, power: Reals, amplified: Reals | float = 0.0) -> Reals:
        return rate if self.control is None else self.control.worth(rate, power, amplified)

    def design(self, x: Tunings) -> Design:
        """Return the design of the problem's objective, at a power of 1 where its value is -inf."""
        x = x._replace(power=np.where(x.value > -np.inf, x.power, 1))
        if self.amplifiers is None:
            h, _ = self._channel(through(self.problem.channels, x.rows, x.ports), x.w)
            return self.problem.objective.design_bands(h, self.problem.wideband)
        links, h, _, shaper = self._shown(x)
        return self._within_limits(x, links, h, shaper)[0]

    def _within_limits(
        self, x: Tunings, links: MIMOChannels, h: Complexes, shaper: Complexes
    ) -> tuple[Design, Reals, Reals, Reals]:
        """Return the design within both limits, its rate, and what base station and ports send."""
        shown, noise_sent = self.objective.precoder(h), self.noise_sent(x)
        precoder = shaper @ shown
        power = squared(precoder).sum(axis=(2, 3)).mean(axis=1)
        signal = squared(x.w[..., None] * (links.bs_ris @ precoder)).sum(axis=(2, 3)).mean(axis=1)
        share = np.minimum(x.power / power, (self.hardware.power - noise_sent) / (signal + TINY))
        root = np.sqrt(share.clip(min=TINY))[:, None, None, None]
        rate, rates = self.objective.delivered(h @ shown * root)
        sent = power * root.ravel() ** 2, noise_sent + signal * share
        return Design(self._value(rate, *sent), rates, precoder * root), rate, *sent


def ascend(
    model: RateModel, x: Tunings, table: CodewordTable | None, max_steps: int, tol: float
) -> Tunings:
    """Return the best settings that projected gradient steps meet from `x`, with their values.

    The codewords are taken from `table`, or stay if that is None. The steps have the length of
    Barzilai and Borwein, so the value may fall on the way. The tilt slows down where it turns back.
    """
    size = len(x.rows)
    pending: np.ndarray = np.arange(size)
    best, last_w, last_z = x.take(pending)._replace(value=np.full(size, -np.inf)), x.w, 0 * x.w
    scales = model.strengths[x.rows[:, None], x.ports][:, None]
    (stiffness, pace), (tilt_step, waited) = np.ones((2, size)), np.zeros((2, size))
    for step in range(max_steps):
        slopes, w = model.slopes(x), x.w
        is_better, is_same = best.improve(pending, x._replace(value=slopes.value), tol)
        # Two steps that change nothing end the ascent, and so do many that fall short of the best.
        waited = np.where(is_same, waited + 0.5, ~is_better * (waited + 6 / max_steps))

        unit = _total(np.abs(slopes.z * w)) / (_total(scales * squared(w)) + TINY) + TINY
        if step:
            curvature = _total(((last_z - slopes.z).conj() * (w - last_w)).real) / unit
            curvature /= _total(scales * squared(w - last_w)) + TINY
            stiffness = curvature.clip(stiffness / 100, stiffness * 100).clip(1e-3, 1e6)
        x, tilt = _step(model, x, slopes, (stiffness * unit)[:, None, None] * scales, table)
        pace = np.where((tilt - x.tilt) * tilt_step < 0, pace / 2, np.minimum(1.3 * pace, 1))
        tilt_step = tilt - x.tilt
        if not (on := waited < 1).any():
            break
        x = x._replace(tilt=x.tilt + pace * tilt_step).take(on)
        kept: list[Reals] = [pending, scales, w, slopes.z, stiffness, pace, tilt_step, waited]
        pending, scales, last_w, last_z, stiffness, pace, tilt_step, waited = (a[on] for a in kept)
    return best


def _step(
    model: RateModel, x: Tunings, slopes: Slopes, stiffness: Reals, table: CodewordTable | None
) -> tuple[Tunings, Reals]:
    """Return the best settings for `slopes` less ``stiffness |dw|^2``, and the tilt that suits."""
    hardware, (rise, z, noise, loads, rate, amplified, _) = model.hardware, slopes
    phasors, power, price = x.phasors, x.power, np.zeros(len(z))
    if table is not None:
        phasors = nearest(table, x.ports, phasors + z / (stiffness * (x.amplitudes + 1e-100)))
    if model.control is not None:
        power = model.control.next_power(rate, (1 - x.tilt) * rise, x.power, amplified)
        price = model.control.price(rate, x.power, amplified)
        loads = hardware.no + (loads - hardware.no) * (power / x.power)[:, None, None]
    if model.holds_gains:
        is_over = _total(squared(x.w) * loads) > hardware.power
        return x._replace(power=power), np.where(is_over, _MOST_TILT, 0)
    noise, loads = noise * squared(phasors), loads * squared(phasors) + TINY
    # Noise that helps, as it does at an eavesdropper, counts by its slope alone.
    gains = (z.conj() * phasors).real + (stiffness - noise.clip(max=0)) * x.amplitudes
    costs = stiffness + noise.clip(min=0)

    def amplitudes_at(price: Reals) -> Reals:
        return hardware.amplitudes(gains, costs + price[:, None, None] * loads)

    x = x._replace(phasors=phasors, amplitudes=amplitudes_at(price), power=power)
    if model.amplifiers is None:
        return x, x.tilt
    # The budget has a price: the least at which the amplitudes keep to it.
    width = np.sqrt(_total(gains**2 / loads) / hardware.power)
    for _ in range(_BISECTIONS):
        width /= 2
        price += width * (_total(amplitudes_at(price + width) ** 2 * loads) > hardware.power)
    x = x._replace(amplitudes=amplitudes_at(price + width))
    budget = _total(x.amplitudes**2 * loads)
    signal = np.maximum(budget - model.noise_sent(x), 1e-15 * budget + TINY)
    tilt = (price * signal / (rise + TINY)).clip(0, _MOST_TILT)
    return x._replace(budget=budget, signal=signal), tilt


def codewords_of(table: CodewordTable, ports: Integers, wanted: Complexes) -> Integers:
    """Return [C, S, K], the codewords of `ports` [C, K] that lie nearest to `wanted` [C, S, K]."""
    each_side = np.concatenate([ports] * wanted.shape[1], axis=1).copy()
    found = nearest_rows(table, each_side, wanted.astype(complex, "C").reshape(each_side.shape))
    return found.reshape(wanted.shape)


def nearest(table: CodewordTable, ports: Integers, wanted: Complexes) -> Complexes:
    """Return the coefficients of `codewords_of`."""
    return table.values[ports[:, None] % len(table.values), codewords_of(table, ports, wanted)]


def _total(x: Reals) -> Reals:
    return x.sum(axis=(1, 2))
