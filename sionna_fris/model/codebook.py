"""The reflection coefficients that a port can take."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sionna_fris import _checks


class Codebook:
    """A finite set of reflection coefficients, shared by all ports or one set for each.

    Args:
        values: Non-zero complex coefficients, lossy ones included: [L] for all ports, [M, L],
            or M lists of unequal length. A codeword is an index into a port's set.

    Example:
        >>> Codebook([[1, -1], [1, 0.8j, -0.6]]).sizes.tolist()
        [2, 3]
    """

    def __init__(self, values: ArrayLike | Sequence[ArrayLike]) -> None:
        rows, self._is_shared = _rows(values)
        self._sizes = np.array([len(row) for row in rows], np.int64)
        self._table = np.empty((len(rows), self._sizes.max()), np.complex128)
        for padded, row in zip(self._table, rows, strict=True):
            padded[:] = row[0]
            padded[: len(row)] = row
        self._table.flags.writeable = self._sizes.flags.writeable = False
        error = np.abs(self._table - _polygon(self.size)).max()
        self._is_uniform = bool(self.size > 1 and error < 1e-14)

    @classmethod
    def uniform(cls, size: int) -> Self:
        """Return `size` equally spaced phases (the paper's M_p-gon), the first being 1."""
        return cls(_polygon(_checks.integer("size", size)))

    @classmethod
    def random(cls, num_ports: int, size: int, seed: int | None = None) -> Self:
        """Return `size` uniformly random phases for each port: the paper's general codebook."""
        shape = _checks.integer("num_ports", num_ports), _checks.integer("size", size)
        rng = np.random.default_rng(None if seed is None else _checks.integer("seed", seed, 0))
        return cls(np.exp(2j * np.pi * rng.random(shape)))

    @classmethod
    def phase_dependent(
        cls, size: int, min_amplitude: float = 0.2, alpha: float = 1.6, phi: float = 0.43 * math.pi
    ) -> Self:
        r"""Return `size` equally spaced phases whose amplitude depends on the phase.

        At phase :math:`\theta` the amplitude is
        :math:`(1 - b) ((\sin(\theta - \phi) + 1) / 2)^\alpha + b`, where b is `min_amplitude`.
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
        """Return the coefficient that each of `codewords` gives to each of `ports`."""
        ports, codewords = np.broadcast_arrays(ports, codewords)
        _check_indices("ports", ports, self.num_ports or np.inf)
        rows = 0 if self._is_shared else ports
        _check_indices("codewords", codewords, self._sizes[rows])
        return self._table[rows, codewords]

    def tolist(self) -> list[Any]:
        """Return the coefficients as lists without padding, as the constructor takes them."""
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


def _polygon(size: int) -> NDArray[np.complex128]:
    return np.exp(2j * np.pi * np.arange(size) / size)


def _rows(values: Any) -> tuple[list[NDArray[Any]], bool]:
    """Return the checked sets, and whether there is a single one for all ports."""
    is_list = isinstance(values, Sequence) or np.ndim(values) > 0
    if is_list and len(values) and np.ndim(values[0]) > 0:
        return [_row(f"codebook values[{m}]", row) for m, row in enumerate(values)], False
    return [_row("codebook values", values)], True


def _row(name: str, values: Any) -> NDArray[Any]:
    row = _checks.complex_array(name, values)
    if row.ndim != 1:
        raise ValueError(f"{name} has shape {row.shape}: give [L], [M, L] or M lists of numbers")
    if not row.size:
        raise ValueError(f"{name} is empty: give at least one coefficient")
    if not row.all():
        raise ValueError(
            f"{name}[{np.argmin(row != 0)}] is 0: remove it, since a zero codeword would switch "
            "the port off, and num_active decides how many are on"
        )
    return row


def _check_indices(name: str, indices: NDArray[Any], limits: Any) -> None:
    if indices.dtype.kind not in "iu":
        raise ValueError(f"{name} has dtype {indices.dtype}: give integers")
    outside = (indices < 0) | (indices >= limits)
    if outside.any():
        limit = np.broadcast_to(limits, indices.shape)[outside][0]
        raise ValueError(f"{name} holds {indices[outside][0]}: give indices from 0, below {limit}")
