"""Multipath links, and the two ways of joining them through a surface."""

import math
from typing import NamedTuple

import numpy as np

from sionna_fris.hardware.coupling import Coupling
from sionna_fris.shim import backend
from sionna_fris.shim.backend import Length, Tensor
from sionna_fris.shim.dispatch import scaled

# The power through a port is averaged over at most this many time steps, evenly spread.
_MAX_TIME_STEPS = 16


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

    def held(self, num_time_steps: Length) -> "Paths":
        """Return paths of one time step, repeated for `num_time_steps`."""
        size = (*backend.shape(self.a)[:-1], num_time_steps)
        return Paths(backend.broadcast_to(self.a, size), self.tau)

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
                return backend.zeros_like(x[..., :1, :] * backend.reduce_sum(y, ports, True))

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
        power = _mean_power_through_a_port(links["bs_ris"], links["ris_ue"], frequencies)
    return 1 / backend.sqrt(backend.where(power > 0, power, backend.ones_like(power)))


def _mean_power(paths: Paths, frequencies: Tensor) -> Tensor:
    """Return [B, U], from the paths' inner products, since the response can be far larger."""
    phasors = paths.phasors(frequencies)
    over_space = backend.einsum("buxypt,buxyqt->bupq", paths.a, backend.conj(paths.a))
    over_band = backend.einsum("bupf,buqf->bupq", phasors, backend.conj(phasors))
    total = backend.reduce_sum(backend.real(over_space * over_band), (2, 3))
    _, _, rows, columns, _, steps = backend.shape(paths.a)
    total = total / backend.like(rows * columns * steps, total)
    return total / backend.like(backend.shape(frequencies)[0], total)


def _mean_power_through_a_port(bs_ris: Paths, ris_ue: Paths, frequencies: Tensor) -> Tensor:
    """Return [B, U], the mean over the ports too."""
    steps = slice(None, None, -(-backend.shape(bs_ris.a)[-1] // _MAX_TIME_STEPS))
    hops = (paths.in_double(steps).response(frequencies) for paths in (bs_ris, ris_ue))
    incoming, outgoing = (backend.real(h) ** 2 + backend.imag(h) ** 2 for h in hops)
    products = backend.reduce_mean(incoming, 3) * backend.reduce_mean(outgoing, 2)
    return backend.reduce_mean(products, (2, 3, 4))
