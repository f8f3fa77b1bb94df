"""The reflection coefficients that a port can take."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sionna_fris import _checks

# A coefficient of modulus 1 that was rounded to three digits stays within this of 1.
_ROUNDING = 1e-3


class AmplifierWarning(UserWarning):
    """A reflection coefficient has a modulus above 1, which no passive port has.

    The usual cause is phases or decibels given in place of complex coefficients. If the surface
    does amplify, give `solve` ``hardware=Amplifiers(...)``, which counts their noise and power.
    ``Codebook(values, amplifying=True)`` takes the coefficients as they are, and counts neither.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     codebook = Codebook([45, 135, 225, 315])
        >>> caught[0].category.__name__
        'AmplifierWarning'
    """


class Codebook:
    """A finite set of reflection coefficients, shared by all ports or one set for each.

    Args:
        values: Non-zero complex coefficients, lossy ones included: [L] for all ports, [M, L],
            or M lists of unequal length. Each is the ratio of the amplitude that a port reflects
            to the one that arrives. A codeword is an index into a port's set.
        amplifying: True says that a modulus above 1 is meant, though only `Amplifiers` models the
            noise of an active surface. Otherwise it gets an `AmplifierWarning`.

    Example:
        >>> Codebook([[1, -1], [1, 0.8j, -0.6]]).sizes.tolist()
        [2, 3]
    """

    def __init__(
        self, values: ArrayLike | Sequence[ArrayLike], *, amplifying: bool = False
    ) -> None:
        rows, self._is_shared = _rows(values)
        self._sizes = np.array([len(row) for row in rows], np.int64)
        self._table = np.empty((len(rows), self._sizes.max()), np.complex128)
        for padded, row in zip(self._table, rows, strict=True):
            padded[:] = row[0]
            padded[: len(row)] = row
        self._table.flags.writeable = self._sizes.flags.writeable = False
        error = np.abs(self._table - _polygon(self.size)).max()
        self._is_uniform = bool(self.size > 1 and error < 1e-14)
        if not _checks.flag("amplifying", amplifying):
            fix = (
                "for phases use Codebook.from_phases; for amplifiers give solve "
                "hardware=Amplifiers(...), or give amplifying=True to leave their noise out"
            )
            warn_if_amplifying("codebook values", self._table, fix)

    @classmethod
    def from_phases(
        cls, phases: ArrayLike, amplitudes: ArrayLike = 1.0, *, degrees: bool = False
    ) -> Self:
        r"""Return the coefficients :math:`a e^{j \theta}` of phases and amplitudes.

        Args:
            phases: [L] for all ports, or [M, L], in radians.
            amplitudes: Linear, not in dB: a number, or one for each phase.
            degrees: Whether the phases are in degrees instead.

        Example:
            >>> Codebook.from_phases([0, 90, 180, 270], degrees=True).is_uniform
            True
        """
        angles, moduli = _reals("phases", phases), _reals("amplitudes", amplitudes)
        if (moduli <= 0).any():
            raise ValueError(
                f"amplitudes holds {moduli.min():g}: give linear ones above 0, as 10 ** (dB / 20)"
            )
        if moduli.size > 1 and moduli.shape != angles.shape[-moduli.ndim :]:
            raise ValueError(
                f"amplitudes has shape {moduli.shape} but phases {angles.shape}: "
                "give a number, or one for each phase"
            )
        _warn_of_the_other_unit(angles, _checks.flag("degrees", degrees))
        warn_if_amplifying(
            "amplitudes", moduli, "use hardware=Amplifiers(...), or Codebook(..., amplifying=True)"
        )
        return cls(
            moduli * np.exp(1j * (np.radians(angles) if degrees else angles)), amplifying=True
        )

    @classmethod
    def uniform(cls, size: int) -> Self:
        r"""Return L = `size` equally spaced phases, :math:`e^{j 2 \pi l / L}` for l from 0.

        This is the paper's regular polygon. A size of ``2**16`` serves as continuous phases.

        Example:
            >>> Codebook.uniform(2).values.real.tolist()
            [1.0, -1.0]
        """
        return cls(_polygon(_checks.integer("size", size)))

    @classmethod
    def random(cls, num_ports: int, size: int, seed: int | None = None) -> Self:
        """Return `size` uniformly random phases for each of `num_ports` ports.

        This is the paper's general codebook. The same `seed` gives the same phases.

        Example:
            >>> Codebook.random(64, 8, seed=0).values.shape
            (64, 8)
        """
        shape = _checks.integer("num_ports", num_ports), _checks.integer("size", size)
        rng = _checks.generator(seed)
        return cls(np.exp(2j * np.pi * rng.random(shape)))

    @classmethod
    def phase_dependent(
        cls, size: int, min_amplitude: float = 0.2, alpha: float = 1.6, phi: float = 0.43 * math.pi
    ) -> Self:
        r"""Return `size` equally spaced phases whose amplitude depends on the phase.

        At phase :math:`\theta` the amplitude is
        :math:`(1 - b) ((\sin(\theta - \phi) + 1) / 2)^\alpha + b`, where b is `min_amplitude`.
        The model is that of Abeywickrama, Zhang, Wu and Yuen, "Intelligent Reflecting Surface:
        Practical Phase Shift Model and Beamforming Optimization".

        Args:
            size: The number of phases, L.
            min_amplitude: The linear amplitude at the dip, from 0 to 1.
            alpha: The steepness; the larger it is, the wider the dip.
            phi: In radians. The dip is at the phase ``phi - pi / 2``.

        Example:
            >>> abs(Codebook.phase_dependent(4).values).round(2).tolist()
            [0.2, 0.56, 0.98, 0.38]
        """
        phases = _polygon(_checks.integer("size", size))
        floor = _checks.real("min_amplitude", min_amplitude, 0)
        if floor > 1:
            raise ValueError(f"min_amplitude={floor} is above 1: give a number from 0 to 1")
        swing = (np.sin(np.angle(phases) - _checks.real("phi", phi)) + 1) / 2
        return cls(((1 - floor) * swing ** _checks.real("alpha", alpha, 0) + floor) * phases)

    @property
    def values(self) -> NDArray[np.complex128]:
        """[L] if shared, else [M, L]. A shorter set is padded with its first coefficient."""
        return self._table[0] if self._is_shared else self._table

    @property
    def amplifying(self) -> bool:
        """Whether any coefficient has a modulus above 1."""
        return bool(np.abs(self._table).max() > 1 + _ROUNDING)

    @property
    def sizes(self) -> NDArray[np.int64]:
        """[1] if shared, else [M], the number of codewords in each set."""
        return self._sizes

    @property
    def size(self) -> int:
        """The number of codewords in the largest set, L."""
        return int(self._table.shape[1])

    @property
    def num_ports(self) -> int | None:
        """The number of ports it is made for, or None if all ports share one set."""
        return None if self._is_shared else len(self._table)

    @property
    def is_uniform(self) -> bool:
        """Whether every port has the set of `Codebook.uniform`, with two phases or more."""
        return self._is_uniform

    def coefficients(self, ports: ArrayLike, codewords: ArrayLike) -> NDArray[np.complex128]:
        """Return the coefficient that each of `codewords` gives to each of `ports`.

        Both are integers counted from 0. They broadcast together, to the shape of the result.

        Example:
            >>> Codebook([[1, -1], [1j, 0.5]]).coefficients([0, 1], [1, 1]).real.tolist()
            [-1.0, 0.5]
        """
        ports, codewords = np.broadcast_arrays(ports, codewords)
        _check_indices("ports", ports, self.num_ports or np.inf)
        rows = 0 if self._is_shared else ports
        _check_indices("codewords", codewords, self._sizes[rows])
        return self._table[rows, codewords]

    def tolist(self) -> list[complex] | list[list[complex]]:
        """Return the coefficients as lists without padding, as the constructor takes them.

        Example:
            >>> Codebook([[1], [1j, 0.5]]).tolist()
            [[(1+0j)], [1j, (0.5+0j)]]
        """
        rows = [row[:size].tolist() for row, size in zip(self._table, self._sizes, strict=True)]
        return rows[0] if self._is_shared else rows

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Codebook)
            and np.array_equal(self.values, other.values)
            and np.array_equal(self.sizes, other.sizes)
        )

    def __hash__(self) -> int:
        return hash((self.num_ports, self.size, self._table.flat[-1]))

    def __repr__(self) -> str:
        if self._is_uniform and self._is_shared:
            return f"Codebook.uniform({self.size})"
        owners = "all" if self._is_shared else f"each of {self.num_ports}"
        return f"<Codebook of {self.size} codewords for {owners} ports>"


def check_codebook(codebook: Codebook, num_ports: int | None = None) -> None:
    """Refuse what is not a codebook, or not one for `num_ports` ports."""
    _checks.instance("codebook", codebook, Codebook, "Codebook.uniform(8) or Codebook(values)")
    if num_ports is not None and codebook.num_ports not in (None, num_ports):
        raise ValueError(
            f"codebook has sets for {codebook.num_ports} ports but the channels have {num_ports}: "
            "give one set for each port, or a single set for all"
        )


def nearest_codewords(
    codebook: Codebook, ports: NDArray[np.int64], phases: NDArray[np.float64]
) -> NDArray[np.int64]:
    """Return [..., K], the codeword of each of `ports` [K] that is nearest to `phases` [..., K]."""
    if codebook.num_ports is None:
        return _nearest(codebook.values, phases)
    sets = [codebook.values[port, : codebook.sizes[port]] for port in ports]
    return np.stack([_nearest(values, phases[..., k]) for k, values in enumerate(sets)], -1)


def _nearest(values: NDArray[np.complex128], phases: NDArray[np.float64]) -> NDArray[np.int64]:
    order = np.argsort(np.angle(values))
    angles = np.angle(values[order])
    borders = (angles + np.append(angles[1:], angles[0] + 2 * np.pi)) / 2
    return order[np.searchsorted(borders, borders[-1] - (borders[-1] - phases) % (2 * np.pi))]


def warn_if_amplifying(name: str, values: ArrayLike, fix: str, limit: float = 1.0) -> None:
    """Give an `AmplifierWarning` that ends in `fix`, if one of `values` is beyond `limit`."""
    largest = float(np.abs(values).max(initial=0))
    if largest > limit * (1 + _ROUNDING):
        _checks.warn(
            f"the modulus of {name} reaches {largest:.3g}, so a port amplifies by "
            f"{20 * math.log10(largest):.3g} dB: {fix}",
            AmplifierWarning,
        )


def _warn_of_the_other_unit(phases: NDArray[np.float64], degrees: bool) -> None:
    largest = np.abs(phases).max(initial=0)
    if not degrees and largest > 4 * math.pi:
        _checks.warn(f"phases reach {largest:g} radians: if they are degrees, give degrees=True")
    elif degrees and phases.size > 1 and 0 < largest <= 2 * math.pi:
        _checks.warn(
            f"phases reach only {largest:g} degrees: if they are radians, give degrees=False"
        )


def _reals(name: str, values: ArrayLike) -> NDArray[np.float64]:
    array = _checks.complex_array(name, values)
    if array.imag.any():
        raise ValueError(f"{name} is complex: give real numbers, or coefficients to Codebook(...)")
    return array.real.astype(np.float64)


def _polygon(size: int) -> NDArray[np.complex128]:
    return np.exp(2j * np.pi * np.arange(size) / size)


def _rows(values: Any) -> tuple[list[NDArray[np.complex128]], bool]:
    """Return the checked sets, and whether there is a single one for all ports."""
    is_list = isinstance(values, Sequence) or np.ndim(values) > 0
    if is_list and len(values) and np.ndim(values[0]) > 0:
        return [_row(f"codebook values[{m}]", row) for m, row in enumerate(values)], False
    return [_row("codebook values", values)], True


def _row(name: str, values: ArrayLike) -> NDArray[np.complex128]:
    row = _checks.complex_array(name, values)
    if row.ndim != 1:
        raise _checks.wrong_shape(name, row.shape, "[L], [M, L] or M lists of numbers")
    if not row.size:
        raise ValueError(f"{name} is empty: give at least one coefficient")
    if not row.all():
        raise ValueError(
            f"{name}[{np.argmin(row != 0)}] is 0: remove it, since a zero codeword would switch "
            "the port off, and num_active decides how many are on; for phases, use "
            "Codebook.from_phases"
        )
    return row


def _check_indices(
    name: str, indices: NDArray[np.int64], limits: float | NDArray[np.int64]
) -> None:
    if indices.dtype.kind not in "iu":
        raise ValueError(f"{name} has dtype {indices.dtype}: give integers")
    outside = (indices < 0) | (indices >= limits)
    if outside.any():
        limit = np.broadcast_to(limits, indices.shape)[outside][0]
        raise ValueError(f"{name} holds {indices[outside][0]}: give indices from 0, below {limit}")
