"""Multipath links: reading those that Sionna draws, and joining them through a surface."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from sionna_fris import _checks
from sionna_fris.hardware.coupling import Coupling
from sionna_fris.layers.base import DTYPES
from sionna_fris.layers.wideband.base import Call
from sionna_fris.objectives.base import squared
from sionna_fris.shim import backend
from sionna_fris.shim.backend import Block, Tensor, static_value
from sionna_fris.shim.dispatch import scaled

# The power through a port is averaged over at most this many time steps, evenly spread.
_MAX_TIME_STEPS = 16
# With a delay spread s, a band B keeps about 1 - (pi B s)^2 / 3 of the coherent gain at its
# centre. At this value of B s, that is a loss of 0.6 dB.
_LARGEST_FLAT_PRODUCT = 0.2
# UMi, UMa and RMa draw their delay spread, which is of this order.
_SYSTEM_LEVEL_SPREAD = 100e-9
_BAND_FIX = (
    "give frequencies=subcarrier_frequencies(fft_size, subcarrier_spacing), or [0] if the carrier "
    "alone is meant"
)


class Paths(NamedTuple):
    """The impulse responses from one array to that of each of U users, as in the downlink.

    The surface is the one user of the link from the base station.

    Attributes:
        a: [B, U, X, Y, P, T], the coefficient from each of Y antennas to each of a user's X, for
            each of P paths at each of T time steps.
        tau: [B, U, P], the delays of the paths in seconds.
    """

    a: Tensor
    tau: Tensor

    def scaled(self, factor: Tensor) -> "Paths":
        """Return the paths with each user's multiplied by the real `factor` [B, U]."""
        factor = backend.like(factor, self.tau)[..., None, None, None, None]
        return Paths(scaled(self.a, factor), self.tau)

    def delayed(self, delay: Tensor | float) -> "Paths":
        """Return the paths later by `delay` in seconds: a number, or [B, U, 1]."""
        return Paths(self.a, self.tau + backend.like(delay, self.tau))

    def since(self, step: int) -> "Paths":
        """Return the time steps from `step` on."""
        return Paths(self.a[..., step:], self.tau) if step else self

    def in_double(self, steps: slice = slice(None)) -> "Paths":
        """Return some time `steps` in float64, where powers of weak channels do not underflow."""
        a = backend.cast(self.a[..., steps], "complex128")
        return Paths(a, backend.cast(self.tau, "float64"))

    def phasors(self, frequencies: Tensor) -> Tensor:
        """Return [B, U, P, F], the phase of each delay at the offsets `frequencies` [F] in Hz."""
        phase = -2 * math.pi * self.tau[..., None] * frequencies
        return backend.make_complex(backend.cos(phase), backend.sin(phase))

    def response(self, frequencies: Tensor) -> Tensor:
        """Return [B, U, X, Y, T, F], the frequency response."""
        return backend.einsum("buxypt,bupf->buxytf", self.a, self.phasors(frequencies))


class Multipath(NamedTuple):
    """One draw of the three links, between N antennas, M ports and U users of A antennas each.

    Attributes:
        bs_ris: With the axes [B, 1, M, N, ...].
        ris_ue: With [B, U, A, M, ...].
        bs_ue: With [B, U, A, N, ...], or None.
    """

    bs_ris: Paths
    ris_ue: Paths
    bs_ue: Paths | None = None

    def configured(self, ports: Tensor, w: Tensor) -> "Multipath":
        """Keep only the active `ports` [B, K], with their coefficients `w` [B, U, A, M] applied."""
        incoming = backend.gather(self.bs_ris.a[:, 0], ports)[:, None]
        ports_first = (0, 3, 2, 1, 4, 5)
        outgoing, weights = (
            backend.gather(backend.transpose(x, ports_first), ports)
            for x in (self.ris_ue.a, backend.like(w, incoming)[..., None, None])
        )
        return self._with_hops(incoming, backend.transpose(outgoing * weights, ports_first))

    def since(self, step: int) -> "Multipath":
        """Return the time steps from `step` on."""
        return Multipath._make(link and link.since(step) for link in self)

    def delayed(self, delay: Tensor) -> "Multipath":
        """Return the links with all that reaches the users later by `delay` [B, U, 1]."""
        direct = self.bs_ue and self.bs_ue.delayed(delay)
        return Multipath(self.bs_ris, self.ris_ue.delayed(delay), direct)

    def beside(self, other: "Multipath") -> "Multipath":
        """Return these links with the ports of `other` too, each of which keeps its own paths."""

        def blocks(first: Paths, second: Paths, ports: int) -> Paths:
            def none(x: Tensor, y: Tensor) -> Tensor:  # The ports of x on the paths of y.
                return backend.zeros_like(
                    x[..., :1, :] * backend.reduce_sum(y, ports, keepdims=True)
                )

            rows = [first.a, none(first.a, second.a)], [none(second.a, first.a), second.a]
            a = backend.concat([backend.concat(row, 4) for row in rows], ports)
            return Paths(a, backend.concat([first.tau, second.tau], 2))

        hops = blocks(self.bs_ris, other.bs_ris, 2), blocks(self.ris_ue, other.ris_ue, 3)
        return Multipath(*hops, self.bs_ue)

    def coupled(self, coupling: Coupling, w: Tensor, num_active: int) -> "Multipath":
        """Return links through `num_active` ports that reflect as the coupled ones do with `w`."""
        leaving, arriving = coupling.factors(backend.like(w, self.bs_ris.a), num_active)
        leaving = leaving + backend.zeros_like(backend.matrix_transpose(arriving))
        incoming = backend.einsum("bkm,bumnpt->buknpt", arriving, self.bs_ris.a)
        outgoing = backend.einsum("bmk,buampt->buakpt", leaving, self.ris_ue.a)
        return self._with_hops(incoming, outgoing)

    def composite(self) -> Paths:
        """Return the paths to the users: the direct ones, then each pair through the surface."""
        first, second = self.bs_ris, self.ris_ue
        a = backend.merge_axes(backend.einsum("bknpt,buakqt->buanpqt", first.a[:, 0], second.a), 4)
        tau = backend.merge_axes(first.tau[..., :, None] + second.tau[..., None, :], 2)
        if self.bs_ue is None:
            return Paths(a, tau)
        return Paths(backend.concat([self.bs_ue.a, a], 4), backend.concat([self.bs_ue.tau, tau], 2))

    def response(self, frequencies: Tensor) -> Tensor:
        """Return [B, U, A, N, T, F], the response of `composite`, with no pairs of paths formed."""
        hops = self.bs_ris.response(frequencies)[:, 0], self.ris_ue.response(frequencies)
        reflected = backend.einsum("bkntf,buaktf->buantf", *hops)
        return reflected if self.bs_ue is None else reflected + self.bs_ue.response(frequencies)

    def at_start(self, frequencies: np.ndarray, indices: Tensor) -> list[Tensor]:
        """Return each link [B, F, U, X, Y] at its first time step, on some of the `frequencies`."""
        offsets = backend.take(backend.cast(frequencies, "float64"), indices)
        starts = [paths.in_double(slice(1)) for paths in self if paths is not None]
        on_band = [paths.response(offsets)[..., 0, :] for paths in starts]
        return [backend.transpose(h, (0, 4, 1, 2, 3)) for h in on_band]

    def _with_hops(self, incoming: Tensor, outgoing: Tensor) -> "Multipath":
        hops = Paths(incoming, self.bs_ris.tau), Paths(outgoing, self.ris_ue.tau)
        return Multipath(*hops, self.bs_ue)


@backend.without_autograph
def direct_factor(links: dict[str, Paths], frequencies: Tensor) -> Tensor:
    """Return [B, U], what gives each user's direct link, or else one port, unit mean power.

    The mean is over the antennas, the time steps and the float64 `frequencies` [F], as in Sionna's
    normalisation. Where that power is zero, the factor is 1.
    """
    if "bs_ue" in links:
        power = _mean_power(links["bs_ue"].in_double(), frequencies)
    else:
        steps = slice(None, None, -(-backend.shape(links["bs_ris"].a)[-1] // _MAX_TIME_STEPS))
        hops = (links[name].in_double(steps).response(frequencies) for name in ("bs_ris", "ris_ue"))
        incoming, outgoing = map(squared, hops)
        of_each_port = backend.reduce_mean(incoming, 3) * backend.reduce_mean(outgoing, 2)
        power = backend.reduce_mean(of_each_port, (2, 3, 4))
    return 1 / backend.sqrt(backend.nonzero(power))


def _mean_power(paths: Paths, frequencies: Tensor) -> Tensor:
    """Return [B, U], from the paths' inner products, since the response can be far larger."""
    phasors = paths.phasors(frequencies)
    over_space = backend.einsum("buxypt,buxyqt->bupq", paths.a, backend.conj(paths.a))
    over_band = backend.einsum("bupf,buqf->bupq", phasors, backend.conj(phasors))
    total = backend.reduce_sum(backend.real(over_space * over_band), (2, 3))
    _, _, rows, columns, _, steps = backend.shape(paths.a)
    total = total / backend.like(rows * columns * steps, total)
    return total / backend.like(backend.shape(frequencies)[0], total)


@backend.without_autograph
def read_paths(name: str, output: Tensor, direction: str, gain_db: float, precision: str) -> Paths:
    """Return the `Paths` that the Sionna model `name` drew, with its gain applied."""
    parts = output if isinstance(output, tuple | list) else [output]
    ranks = [len(getattr(x, "shape", ())) for x in parts]
    if ranks != [7, 4]:
        raise ValueError(
            f"{name} returned tensors of ranks {ranks}: give a ChannelModel that returns "
            "a [batch, rx, rx_ant, tx, tx_ant, paths, time_steps] and tau [batch, rx, tx, paths]"
        )
    rdtype, cdtype = DTYPES[precision]
    a, tau = backend.cast(parts[0], cdtype), backend.cast(parts[1], rdtype)
    counts = f"{name} has num_rx={a.shape[1]} and num_tx={a.shape[3]}"
    if not all(map(_agree, tau.shape[1:], (a.shape[1], a.shape[3], a.shape[5]))):
        raise ValueError(
            f"{counts}, and returned {a.shape[5]} paths but {tau.shape[3]} delays, of shape "
            f"{tuple(tau.shape)}: give one for each receiver, transmitter and path"
        )
    if direction == "uplink":
        a, tau = backend.transpose(a, (0, 3, 4, 1, 2, 5, 6)), backend.transpose(tau, (0, 2, 1, 3))
    if not _agree(a.shape[3], 1) or (name == "bs_ris" and not _agree(a.shape[1], 1)):
        raise ValueError(
            f"{counts}, with direction={direction!r}: give models with one base station and one "
            "surface, that run in that direction; only the users may be several"
        )
    return Paths(scaled(a[:, :, :, 0], 10 ** (gain_db / 20)), tau[:, :, 0])


@backend.without_autograph
def check_sizes(drawn: Mapping[str, Paths], direction: str) -> None:
    """Refuse links that do not join the same arrays, or differ in batch size or time steps."""
    ends = {
        "bs_ris": ("surfaces", "ports", "base station antennas"),
        "ris_ue": ("users", "user antennas", "ports"),
        "bs_ue": ("users", "user antennas", "base station antennas"),
    }
    seen: dict[str, tuple[str, int]] = {}
    for name, paths in drawn.items():
        size, *lengths, _, steps = paths.a.shape
        axes = zip((*ends[name], "examples", "time steps"), (*lengths, size, steps), strict=True)
        for axis, length in axes:
            other, expected = seen.setdefault(axis, (name, length))
            if not _agree(length, expected):
                raise ValueError(
                    f"{name} has {length} {axis} but {other} has {expected}, with "
                    f"direction={direction!r}: give models that agree, and run in that direction"
                )


@backend.without_dynamo
@backend.without_autograph
def warn_of_no_band(model: Block, drawn: Mapping[str, Paths], call: Call) -> None:
    """Warn if `model` has left out its `frequencies`, and needs them for the links it has `drawn`.

    If `call` has no subcarriers, all that is known is that the band is at least its sampling rate.
    """
    bandwidth = static_value(call.sampling_frequency)
    references = [drawn["bs_ue"]] if "bs_ue" in drawn else drawn.values()
    if call.subcarriers is not None:
        offsets = static_value(call.subcarriers)
        bandwidth = None if offsets is None else np.asarray(np.ptp(offsets))
    elif model.normalize and any(paths.tau.shape[-1] != 1 for paths in references):
        _checks.warn(
            "frequencies is left out, so normalize='direct' divides by the fading at the carrier, "
            f"where Sionna averages over the band: {_BAND_FIX}"
        )
    if model.optimizer is None or bandwidth is None:
        return
    delays = {
        name: _mean_and_spread(paths, getattr(model, name), getattr(model, f"{name}_delay"))
        for name, paths in drawn.items()
    }
    variance = sum(spread**2 for _, spread in delays.values())
    if "bs_ue" in delays:
        variance += (delays["bs_ris"][0] + delays["ris_ue"][0] - delays["bs_ue"][0]) ** 2
    if bandwidth * math.sqrt(variance) > _LARGEST_FLAT_PRODUCT:
        _checks.warn(
            "frequencies is left out, so the surface is configured for the carrier alone, but "
            f"delays spread over {math.sqrt(variance) * 1e9:.0f} ns make the channel vary across "
            f"the {bandwidth / 1e6:.3g} MHz of the link: {_BAND_FIX}"
        )


def _mean_and_spread(paths: Paths, model: Block, added_delay: float) -> tuple[float, float]:
    """Return the mean and the RMS spread of a link's delays, weighted by power, in seconds.

    In a graph, where `paths` cannot be read, they are what the `model` that drew them states.
    """
    if not backend.is_eager():
        stated = static_value(getattr(model, "delay_spread", None))
        if stated is None:
            return added_delay, _SYSTEM_LEVEL_SPREAD if hasattr(model, "set_topology") else 0.0
        return added_delay, float(stated)
    a, tau = map(backend.to_numpy, paths.in_double(slice(1)))
    power = (abs(a) ** 2).sum((2, 3, 5))
    weights = power / np.maximum(power.sum(-1, keepdims=True), np.finfo(float).tiny)
    mean = (weights * tau).sum(-1, keepdims=True)
    return float(mean.mean()), math.sqrt((weights * (tau - mean) ** 2).sum(-1).mean())


def _agree(length: int | None, other: int | None) -> bool:
    """Whether two axes can be equally long; None is a length that a graph does not know yet."""
    return length is None or other is None or length == other
