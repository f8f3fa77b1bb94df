"""The best codewords, amplitudes, tilt and power for ports that stay the same.

Amplifiers add a noise of covariance C, so the rows are whitened by W = (I + C)^-1/2. They also add
a second limit on the precoder, tr P^H A P <= b, beside |P|^2 <= p. The best precoder under both is
the best under a mixture of the two, tr P^H Q P <= 1 for Q = (1 - t) I / p + t A / b, at the tilt t
where it keeps both. So the objective is shown W H Q^-1/2, and need know nothing of the ports.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from sionna_fris._compile import Integers
from sionna_fris.hardware.base import Amplifiers, Hardware, whitening
from sionna_fris.model.channels import MIMOChannels
from sionna_fris.objectives.base import Design, RateObjective, adjoint, squared
from sionna_fris.objectives.power_control import PowerControl
from sionna_fris.shim.dispatch import Complexes, Reals
from sionna_fris.solvers.kernels.codewords import CodewordTable, nearest_rows
from sionna_fris.solvers.problem import Problem, through

TINY = 1e-150
_BISECTIONS, _MOST_TILT = 44, 1 - 1e-9


class Candidates(NamedTuple):
    """C candidates, each with K ports on that have S sides."""

    rows: Integers  # [C], the realisation
    ports: Integers  # [C, K]
    phasors: Complexes  # [C, S, K], the coefficient of each codeword
    amplitudes: Reals  # [C, S, K]
    power: Reals  # [C], p
    budget: Reals  # [C], what the ports are to send, noise included
    room: Reals  # [C], b: the part of that which is signal
    tilt: Reals  # [C], t

    @property
    def w(self) -> Complexes:
        """[C, S, K]."""
        return self.phasors * self.amplitudes

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """Return the candidates of all `parts`."""
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))

    def take(self, indices: np.ndarray) -> Self:
        """Return a copy of some candidates."""
        return type(self)(*(field[indices] for field in self))

    def put(self, indices: np.ndarray, others: Self) -> None:
        """Overwrite some candidates."""
        for field, new in zip(self, others, strict=True):
            field[indices] = new


class Slopes(NamedTuple):
    """How the rate of C candidates changes with some ports: dw adds ``2 Re(conj(z) dw)``."""

    rise: Reals  # [C], its slope in the log of the signal's power
    z: Complexes  # [C, S, K]
    noise: Reals  # [C, 1, K], what a unit of |w|^2 costs by the noise that it adds
    loads: Reals  # [C, 1, K], the power that a port takes in, if the base station sends all of p
    rate: Reals  # [C], what is delivered within all limits
    power: Reals  # [C], what the base station then sends
    amplified: Reals  # [C], and the ports


class Judge:
    """The rates, slopes and precoders of `Candidates`, for the realisations of one problem.

    The rate is the value of the objective, or of the one inside it if that chooses the power.
    """

    def __init__(self, problem: Problem, hardware: Hardware, holds_gains: bool = False) -> None:
        self.holds_gains = holds_gains
        self.problem, self.hardware, links = problem, hardware, problem.channels
        self.objective = objective = problem.objective
        self.amplifiers = hardware if isinstance(hardware, Amplifiers) else None
        self.control = objective if isinstance(objective, PowerControl) else None
        self.sides = hardware.sides(links.num_rows)
        if isinstance(objective, RateObjective):
            ris_ue, bs_ue = map(objective.at_unit_noise, links[1:])
            links = links._replace(ris_ue=ris_ue, bs_ue=bs_ue)
            self.objective = replace(objective.at_full_power(), no=1.0)
            receivers = objective.receivers(links.num_rows)
            self._together = receivers[:, None] == receivers
        self.links = links
        self.incoming = squared(links.bs_ris).sum(axis=3).mean(axis=1)  # [B, M]
        strengths = self.incoming * squared(links.ris_ue).sum(axis=(1, 2))
        self.strengths = strengths / (strengths.max(axis=1, keepdims=True) + TINY) + 1e-6

    def _views(self, x: Candidates) -> tuple[MIMOChannels, Complexes, Complexes, Complexes]:
        """Return the links in use, the channel that the objective is shown, W, and Q^-1/2."""
        if self.problem.stop[0]:
            raise InterruptedError("the search was stopped")
        links, w = through(self.links, x.rows, x.ports), x.w
        (h, paths), root = self._channel(links, w), np.sqrt(x.power / (1 - x.tilt))
        left: Complexes = np.eye(links.num_rows)
        right: Complexes = root[:, None, None, None] * np.eye(links.num_bs_ant)
        if self.amplifiers is not None:
            left = whitening(self.amplifiers.covariance_through(paths), self._together)
            sent = links.bs_ris * (w * (root * np.sqrt(x.tilt / x.room))[:, None, None])[..., None]
            # Amplitudes that have changed since b was set leave more room for the signal, or less.
            root *= np.sqrt((1 + x.tilt * ((x.budget - self.idle(x)) / x.room - 1)).clip(min=1e-9))
            right = adjoint(whitening(adjoint(sent) @ sent, np.ones(1))) * root[:, None, None, None]
        return links, left @ h @ right, left, right

    def _channel(self, links: MIMOChannels, w: Complexes) -> tuple[Complexes, Complexes]:
        """Return H, and the channel from the ports' inputs."""
        paths = links.ris_ue * (self.sides.T @ w)[:, None]
        return np.asarray(links.bs_ue) + paths @ links.bs_ris, paths

    def idle(self, x: Candidates) -> Reals:
        """Return [C], the noise that the ports send."""
        return self.hardware.no * squared(x.w).sum(axis=(1, 2))

    def rates(self, x: Candidates) -> Reals:
        """Return [C], the rates under the mixture of the limits."""
        return self.objective.design_bands(self._views(x)[1], self.problem.wideband).value

    def slopes(self, x: Candidates, of_all_ports: bool = False) -> Slopes:
        """Return the slopes in the ports of `x`, or in all ports."""
        used, h, left, right = self._views(x)
        bs_ris, ris_ue = (link[x.rows] for link in self.links[:2]) if of_all_ports else used[:2]
        rate, slope = self.objective.gradient(h)
        rise = (slope.conj() * h).real.sum(axis=(1, 2, 3))
        pulled = (adjoint(left) @ slope @ adjoint(right)) @ adjoint(bs_ris)
        z = self.sides @ (ris_ue.conj() * pulled).sum(axis=1)
        if self.amplifiers is None:
            nothing = np.zeros(z[:, :1].shape)
            return Slopes(rise, z, nothing, nothing, rate, x.power, 0 * rise)
        outgoing, harm = left @ ris_ue, (slope @ adjoint(h)) * self._together
        noise = self.amplifiers.no * (outgoing.conj() * (harm @ outgoing)).real.sum(axis=(1, 2))
        (rate, _, precoder), power, amplified = self._within_limits(x, used, h, right)
        taken_in = squared(bs_ris @ precoder).sum(axis=3).mean(axis=1) * (x.power / power)[:, None]
        loads = taken_in[:, None] + self.amplifiers.no + TINY
        return Slopes(rise, z, noise[:, None], loads, rate, power, amplified)

    def value(self, rate: Reals, power: Reals, amplified: Reals) -> Reals:
        """Return [C], the value of the problem's objective."""
        return rate if self.control is None else self.control.worth(rate, power, amplified)

    def design(self, x: Candidates, value: Reals) -> Design:
        """Return the design of the problem's objective, at a power of 1 where `value` is -inf."""
        x = x._replace(power=np.where(value > -np.inf, x.power, 1))
        if self.amplifiers is None:
            h, _ = self._channel(through(self.problem.channels, x.rows, x.ports), x.w)
            return self.problem.objective.design_bands(h, self.problem.wideband)
        links, h, _, right = self._views(x)
        design, power, amplified = self._within_limits(x, links, h, right)
        return design._replace(value=self.value(design.value, power, amplified))

    def _within_limits(
        self, x: Candidates, links: MIMOChannels, h: Complexes, right: Complexes
    ) -> tuple[Design, Reals, Reals]:
        """Return the design, scaled to keep both limits, and what base station and ports send."""
        shown, idle = self.objective.precoder(h), self.idle(x)
        precoder = right @ shown
        power = squared(precoder).sum(axis=(2, 3)).mean(axis=1)
        signal = squared(x.w[..., None] * (links.bs_ris @ precoder)).sum(axis=(2, 3)).mean(axis=1)
        share = np.minimum(x.power / power, (self.hardware.power - idle) / (signal + TINY))
        root = np.sqrt(share.clip(min=TINY))[:, None, None, None]
        design = Design(*self.objective.delivered(h @ shown * root), precoder * root)
        return design, power * root.ravel() ** 2, idle + signal * share


def ascend(
    judge: Judge, x: Candidates, table: CodewordTable | None, max_steps: int, tol: float
) -> tuple[Candidates, Reals]:
    """Return the best settings that projected gradient steps meet from `x`, and their values.

    The codewords are taken from `table`, or stay if that is None. The steps have the length of
    Barzilai and Borwein, so the value may fall on the way. The tilt slows down where it turns back.
    """
    left: np.ndarray = np.arange(len(x.rows))
    best, most, last_w, last_z = x.take(left), np.full(len(left), -np.inf), x.w, 0 * x.w
    sizes = judge.strengths[x.rows[:, None], x.ports][:, None]
    (stiffness, pace), (turn, waited) = np.ones((2, len(left))), np.zeros((2, len(left)))
    for step in range(max_steps):
        slopes, w = judge.slopes(x), x.w
        value = judge.value(slopes.rate, slopes.power, slopes.amplified)
        # Two steps that change nothing end the ascent, and so do many that fall short of the best.
        is_level = np.isclose(value, most[left], tol, 0) & np.isfinite(value)
        is_better = value >= most[left]
        waited = np.where(is_level, waited + 0.5, ~is_better * (waited + 6 / max_steps))
        best.put(left[is_better], x.take(is_better))
        most[left[is_better]] = value[is_better]

        unit = _total(np.abs(slopes.z * w)) / (_total(sizes * squared(w)) + TINY) + TINY
        if step:
            bend = _total(((last_z - slopes.z).conj() * (w - last_w)).real) / unit
            bend /= _total(sizes * squared(w - last_w)) + TINY
            stiffness = bend.clip(stiffness / 100, stiffness * 100).clip(1e-3, 1e6)
        x, tilt = _step(judge, x, slopes, (stiffness * unit)[:, None, None] * sizes, table)
        pace = np.where((tilt - x.tilt) * turn < 0, pace / 2, np.minimum(1.3 * pace, 1))
        turn = tilt - x.tilt
        if not (goes_on := waited < 1).any():
            break
        x = x._replace(tilt=x.tilt + pace * turn).take(goes_on)
        kept: list[Reals] = [left, sizes, w, slopes.z, stiffness, pace, turn, waited]
        left, sizes, last_w, last_z, stiffness, pace, turn, waited = (a[goes_on] for a in kept)
    return best, most


def _step(
    judge: Judge, x: Candidates, slopes: Slopes, stiffness: Reals, table: CodewordTable | None
) -> tuple[Candidates, Reals]:
    """Return the best settings for `slopes` less ``stiffness |dw|^2``, and the tilt that suits."""
    hardware, (rise, z, noise, loads, rate, _, amplified) = judge.hardware, slopes
    phasors, power, price = x.phasors, x.power, np.zeros(len(z))
    if table is not None:
        phasors = nearest(table, x.ports, phasors + z / (stiffness * (x.amplitudes + 1e-100)))
    if judge.control is not None:
        power = judge.control.next_power(rate, (1 - x.tilt) * rise, x.power, amplified)
        price = judge.control.price(rate, x.power, amplified)
        loads = hardware.no + (loads - hardware.no) * (power / x.power)[:, None, None]
    if judge.holds_gains:
        is_over = _total(squared(x.w) * loads) > hardware.power
        return x._replace(power=power), np.where(is_over, _MOST_TILT, 0)
    noise, loads = noise * squared(phasors), loads * squared(phasors) + TINY
    # Noise that helps, as it does at an eavesdropper, counts by its slope alone.
    gains = (z.conj() * phasors).real + (stiffness - noise.clip(max=0)) * x.amplitudes
    costs = stiffness + noise.clip(min=0)

    def amplitudes_at(price: Reals) -> Reals:
        return hardware.amplitudes(gains, costs + price[:, None, None] * loads)

    x = x._replace(phasors=phasors, amplitudes=amplitudes_at(price), power=power)
    if judge.amplifiers is None:
        return x, x.tilt
    # The budget has a price: the least at which the amplitudes keep to it.
    width = np.sqrt(_total(gains**2 / loads) / hardware.power)
    for _ in range(_BISECTIONS):
        width /= 2
        price += width * (_total(amplitudes_at(price + width) ** 2 * loads) > hardware.power)
    x = x._replace(amplitudes=amplitudes_at(price + width))
    budget = _total(x.amplitudes**2 * loads)
    x = x._replace(budget=budget, room=np.maximum(budget - judge.idle(x), 1e-15 * budget + TINY))
    return x, (price * x.room / (rise + TINY)).clip(0, _MOST_TILT)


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
