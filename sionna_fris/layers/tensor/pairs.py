"""Complex numbers and codebooks as pairs of real tensors, which compilers vectorise far better."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sionna_fris.model.codebook import Codebook
from sionna_fris.shim import backend
from sionna_fris.shim.backend import Tensor


class Pair(NamedTuple):
    """The real and imaginary parts of a complex tensor."""

    re: Tensor
    im: Tensor

    @staticmethod
    def of(z: Tensor) -> "Pair":
        """Split a complex tensor."""
        return Pair(backend.real(z), backend.imag(z))

    @staticmethod
    def unit(angle: Tensor) -> "Pair":
        """exp(j angle)."""
        return Pair(backend.cos(angle), backend.sin(angle))

    def each(self, function: Callable[..., Tensor], *args: object) -> "Pair":
        """Apply ``function(part, *args)`` to both parts."""
        return Pair(function(self.re, *args), function(self.im, *args))

    def at(self, *index: object) -> "Pair":
        """self[index]."""
        return Pair(self.re[index], self.im[index])

    def plus(self, other: "Pair") -> "Pair":
        """self + other."""
        return Pair(self.re + other.re, self.im + other.im)

    def minus(self, other: "Pair") -> "Pair":
        """self - other."""
        return Pair(self.re - other.re, self.im - other.im)

    def times(self, other: "Pair") -> "Pair":
        """self * other."""
        return Pair(
            self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re
        )

    def scaled(self, factor: Tensor | float) -> "Pair":
        """self * factor, for a real factor."""
        return Pair(self.re * factor, self.im * factor)

    def conj(self) -> "Pair":
        """The complex conjugate."""
        return Pair(self.re, -self.im)

    def dot(self, other: "Pair") -> Tensor:
        """Re(conj(self) other)."""
        return self.re * other.re + self.im * other.im

    def cross(self, other: "Pair") -> Tensor:
        """Im(conj(self) other)."""
        return self.re * other.im - self.im * other.re

    def power(self) -> Tensor:
        """|self|^2."""
        return self.dot(self)

    def length(self) -> Tensor:
        """|self|."""
        return backend.sqrt(self.power())

    def angle(self) -> Tensor:
        """arg self."""
        return backend.atan2(self.im, self.re)

    def is_between(self, first: "Pair", second: "Pair") -> Tensor:
        """Whether self points into the angle from `first` anticlockwise to `second`."""
        return (first.cross(self) > 0) & (self.cross(second) > 0)


class CodewordTable:
    """One row of codewords for each port, or a single row for all."""

    def __init__(self, codebook: Codebook, dtype: str) -> None:
        values = np.atleast_2d(codebook.values)
        self.codebook, self.dtype = codebook, dtype
        self.size, self.is_uniform = codebook.size, codebook.is_uniform
        self.values = Pair(values.real, values.imag).each(backend.cast, dtype)
        self.radius = backend.cast(np.abs(values).max(axis=1), dtype)
        self._sizes = backend.cast(codebook.sizes, "int64")
        self._is_shared = len(values) == 1

    def sizes(self, ports: Tensor) -> Tensor:
        """The number of codewords of each of `ports`."""
        return self._sizes[0] if self._is_shared else backend.take(self._sizes, ports)

    def coefficients(self, ports: Tensor, codewords: Tensor) -> Pair:
        """The coefficient that each of `codewords` gives to each of `ports`."""
        index = codewords if self._is_shared else ports * self.size + codewords
        return self.values.each(backend.reshape, (-1,)).each(backend.take, index)

    def best_value(self, z: Pair, weight: Tensor | None = None) -> Tensor:
        """The largest Re(w z) + weight |w|^2 of every port, for `z` [..., M]."""
        if self.is_uniform:
            w = self.values.at(0).each(backend.take, self._nearest_phase(z))
            return w.conj().dot(z) + (0.0 if weight is None else weight)
        if self.size == 2 and weight is None:  # XLA does not vectorise so short a reduction.
            return backend.maximum(*(self.values.at(..., i).conj().dot(z) for i in range(2)))
        return backend.reduce_max(_values(self.values, z, weight), -1)

    def best_codeword(self, ports: Tensor, z: Pair, weight: Tensor | None = None) -> Tensor:
        """The codeword w that maximises Re(w z) + weight |w|^2, for each of `ports`."""
        if self.is_uniform:
            return self._nearest_phase(z)
        rows = self.values if self._is_shared else self.values.each(backend.take, ports)
        best = backend.argmax(_values(rows, z, weight), -1)
        # Padding repeats the first codeword, and rounding could favour a copy.
        return backend.where(best < self.sizes(ports), best, backend.zeros_like(best))

    def phase_below(self, angle: Tensor) -> Tensor:
        """The last codeword of a uniform codebook at or before `angle`."""
        return backend.cast(backend.floor(angle * (self.size / (2 * math.pi))), "int64") % self.size

    def _nearest_phase(self, z: Pair) -> Tensor:
        return self.phase_below(math.pi / self.size - z.angle())

    def first_two(self) -> "CodewordTable":
        """The first two codewords of a uniform codebook, as a general one."""
        pair = CodewordTable(Codebook(np.atleast_2d(self.codebook.values)[0, :2]), self.dtype)
        pair.is_uniform = False
        return pair


def _values(rows: Pair, z: Pair, weight: Tensor | None) -> Tensor:
    values = rows.conj().dot(z.at(..., None))
    return values if weight is None else values + weight[..., None] * rows.power()


def leafwise(function: Callable[..., Tensor], first: Any, *others: Any) -> Any:
    """Apply `function` to the tensors of named tuples that are nested alike."""
    if not isinstance(first, tuple):
        return function(first, *others)
    return type(first)(*(leafwise(function, *group) for group in zip(first, *others, strict=True)))


def choose(condition: Tensor, chosen: Any, otherwise: Any) -> Any:
    """`where` for nested tensors, with the axes of `condition` as their first axes."""

    def where(a: Tensor, b: Tensor) -> Tensor:
        missing = max(len(a.shape), len(b.shape)) - len(condition.shape)
        return backend.where(condition[(..., *[None] * missing)], a, b)

    return leafwise(where, chosen, otherwise)


def pick(nested: Any, indices: Tensor) -> Any:
    """`backend.gather` for nested tensors."""
    return leafwise(lambda x: backend.gather(x, indices), nested)


def nonzero(x: Tensor) -> Tensor:
    """Return `x` with 1 in the place of 0, to divide by."""
    return backend.where(x == 0, backend.ones_like(x), x)
