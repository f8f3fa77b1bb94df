"""Path loss, element patterns, line of sight and Rician fading, for arrays and tensors alike."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from sionna_fris.model.geometry import NO_ROTATION, SPEED_OF_LIGHT, Floats, Position, axes, short
from sionna_fris.shim.dispatch import Complexes, Reals, operations

ELEMENT_PATTERNS = ("iso", "cos", "tr38901")
_RINGS, _POINTS_ON_A_RING = 48, 192
_TOUCHING = 1e-6  # In wavelengths.


class Rician(NamedTuple):
    """A link that is ``mean + std * scattered``. With no line of sight, `mean` is None."""

    mean: Complexes | None
    std: Reals


@dataclass(frozen=True)
class Element:
    """An antenna that faces along its own x, with one of the `ELEMENT_PATTERNS`."""

    pattern: str = "iso"
    exponent: float = 1.0
    orientation: Position = NO_ROTATION

    def gain(self, x: Reals, y: Reals, z: Reals) -> Reals | float:
        """Return the power gain over an isotropic antenna, along the scene's vectors (x, y, z)."""
        if self.pattern == "iso":
            return 1.0
        ops = operations(x)
        ahead, left, up = (a * x + b * y + c * z for a, b, c in axes(self.orientation).tolist())
        if self.pattern == "cos":
            cosine = ops.maximum(ahead, 0.0) / ops.sqrt(x * x + y * y + z * z)
            # The factor in front makes the mean over the sphere 1.
            return 2 * (self.exponent + 1) * cosine**self.exponent * ops.like(ahead > 0, ahead)
        # Table 7.3-1 of TR 38.901: 8 dBi, 65 degrees wide at half power, and 30 dB less at most.
        azimuth, elevation = ops.atan2(left, ahead), ops.atan2(up, ops.sqrt(ahead**2 + left**2))
        loss_db = ops.minimum(12 * (azimuth**2 + elevation**2) / math.radians(65) ** 2, 30.0)
        return 10 ** ((8 - loss_db) / 10)


@dataclass(frozen=True)
class Propagation:
    """The law of one link. Distances are in metres, and gains are ratios of powers."""

    gain_at_1m: float
    exponent: float
    rician_factor_db: float
    carrier_frequency: float
    extra_gain: float = 1.0
    near_field: bool = False

    @property
    def wavelength(self) -> float:
        """In metres."""
        return SPEED_OF_LIGHT / self.carrier_frequency

    @property
    def los_share(self) -> float:
        """The share of the power in the line of sight, kappa / (kappa + 1)."""
        return (1 + math.tanh(self.rician_factor_db * math.log(10) / 20)) / 2  # Takes infinities.

    def path_gain(self, distance: Reals) -> Reals:
        """Return the mean power gain over `distance`."""
        return self.gain_at_1m * distance**-self.exponent * self.extra_gain

    def phasors(self, distance: Reals, detours: Reals) -> Complexes:
        """Return the phasors of paths that are `detours` wavelengths longer than `distance`."""
        ops = operations(detours)
        phase = -2 * math.pi * (distance * self.carrier_frequency / SPEED_OF_LIGHT + detours)
        return ops.make_complex(ops.cos(phase), ops.sin(phase))

    def rician(self, gain: Reals, line_of_sight: Complexes | None) -> Rician:
        """Return the link with the power `gain`, and the phasors `line_of_sight` if it has one."""
        ops, share = operations(gain), self.los_share
        std = ops.sqrt(gain * (1 - share))
        if line_of_sight is None:
            return Rician(None, std)
        return Rician(ops.like(ops.sqrt(gain * share), line_of_sight) * line_of_sight, std)


@dataclass(frozen=True)
class UserLink:
    """The link from an array of X elements to R rows, the antennas of U users.

    Attributes:
        propagation: Its law.
        start: The centre of the array, in metres.
        offsets: [3, R], from the array to the centre of each row's disc, in metres.
        separations: [3, R, X], each row's place on its user less each element's place in the
            array, in wavelengths.
        radii: [U, R], the radius of a user's disc in metres at its own rows, and 0 at the others.
        element: The pattern of the array's elements.
    """

    propagation: Propagation
    start: Position
    offsets: Reals
    separations: Reals
    radii: Reals
    element: Element

    def converted(self, convert: Callable[[Reals], Reals]) -> Self:
        """Return the same link with `convert` applied to its arrays, to make tensors of them."""
        offsets, separations, radii = map(convert, (self.offsets, self.separations, self.radii))
        return replace(self, offsets=offsets, separations=separations, radii=radii)

    def at_centres(self) -> Rician:
        """Return the mean [R, X] and deviation [R, 1], with users at the centres of their discs."""
        distance = np.array([[math.hypot(*offset)] for offset in self.offsets.T])
        gains = [[self.propagation.path_gain(length)] for length in distance.ravel().tolist()]
        return self._rician([*self.offsets[..., None]], distance, np.array(gains))

    def at(self, x: Reals, y: Reals) -> Rician:
        """Return the mean [B, R, X] and deviation [B, R, 1], for users at `x` and `y` [B, U].

        The coordinates are in the unit disc, which each user's own disc scales.
        """
        moved = self.offsets[0] + x @ self.radii, self.offsets[1] + y @ self.radii, self.offsets[2]
        towards = [part[..., None] for part in moved]
        distance = operations(x).sqrt(_dot(towards, towards))
        return self._rician(towards, distance, self.propagation.path_gain(distance))

    def mean_at(self, points: Floats) -> Complexes:
        """Return [..., X], the mean of a link to one row, if that were at `points` [..., 3]."""
        moved = replace(self, offsets=(points.reshape(-1, 3) - self.start).T).checked_clear()
        return np.reshape(np.asarray(moved.at_centres().mean), (*points.shape[:-1], -1))

    def checked_clear(self) -> Self:
        """Return this link, unless a row is where its gain would be infinite."""
        offsets, size = self.offsets / self.propagation.wavelength, self.separations.shape[-1]
        distances = np.linalg.norm(offsets, axis=0)
        separations = np.broadcast_to(self.separations, (*offsets.shape, size))
        extent = np.linalg.norm(self.separations, axis=0).max()
        for row in np.flatnonzero(distances < extent + _TOUCHING):
            gaps = np.linalg.norm(offsets[:, row, None] + separations[:, row], axis=0)
            if min(distances[row], gaps.min()) < _TOUCHING:
                raise ValueError(
                    f"the point {short(self.offsets[:, row] + self.start)} is on a port or antenna "
                    f"of the array at {short(self.start)}, or at its centre: move it aside"
                )
        return self

    def over_discs(self) -> Iterator[tuple[float, Rician]]:
        """Yield a quadrature over the users' places: batches of links, each with its weight."""
        if not self.radii.any():
            mean, std = self.at_centres()
            yield 1.0, Rician(None if mean is None else mean[None], std[None])
            return
        turns = np.arange(_POINTS_ON_A_RING)[:, None] / _POINTS_ON_A_RING
        ring = np.exp(2j * np.pi * turns) * np.ones(len(self.radii))
        for node, weight in zip(*np.polynomial.legendre.leggauss(_RINGS), strict=True):
            radius = (node + 1) / 2
            yield weight * radius, self.at(radius * ring.real, radius * ring.imag)

    def mean_gain(self) -> float:
        """Return the power gain, averaged over the rows and their discs."""
        rayleigh = replace(self, propagation=replace(self.propagation, rician_factor_db=-math.inf))
        return float(sum(weight * np.mean(std**2) for weight, (_, std) in rayleigh.over_discs()))

    def _rician(self, towards: list[Reals], distance: Reals, path_gain: Reals) -> Rician:
        """Return the link to rows at the x, y and z of `towards`, each [..., R, 1]."""
        law, gain = self.propagation, path_gain * self.element.gain(*towards)
        if not law.los_share:
            return law.rician(gain, None)
        apart = [self.separations[axis] for axis in range(3)]
        if not law.near_field:
            return law.rician(gain, law.phasors(distance, _dot(apart, towards) / distance))
        paths = [part + law.wavelength * shift for part, shift in zip(towards, apart, strict=True)]
        lengths = operations(distance).sqrt(_dot(paths, paths))
        # This is (lengths - distance) / wavelength, whose difference would cancel in float32.
        detours = (_dot(apart, towards) + _dot(apart, paths)) / (lengths + distance)
        own_gains = law.path_gain(lengths) * self.element.gain(*paths)
        mean = law.rician(own_gains, law.phasors(distance, detours)).mean
        return Rician(mean, law.rician(gain, None).std)


def _dot(a: list[Reals], b: list[Reals]) -> Reals:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def in_unit_disc(re: Reals, im: Reals) -> tuple[Reals, Reals]:
    """Return points that are uniform in the unit disc, from standard complex normal numbers.

    The angle of such a number is uniform already, and so is ``1 - exp(-|number|**2)``.
    """
    power = re * re + im * im + 1e-30
    scale = operations(re).sqrt((1 - math.e**-power) / power)
    return scale * re, scale * im
