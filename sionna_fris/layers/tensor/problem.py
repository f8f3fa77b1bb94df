"""What the tensor solvers see: a flat batch, scaled so that single precision can square it."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from sionna_fris.model.channels import Links, running_batch_shape
from sionna_fris.model.codebook import Codebook
from sionna_fris.model.transmission import mrt
from sionna_fris.shim import backend
from sionna_fris.shim.backend import Tensor, nonzero
from sionna_fris.solvers.kernels import hashing
from sionna_fris.solvers.kernels.codewords import restricted


class Pair(NamedTuple):
    """A complex tensor as two real ones, which compilers vectorise far better."""

    re: Tensor
    im: Tensor

    @staticmethod
    def of(z: Tensor) -> "Pair":
        """Split a complex tensor."""
        return Pair(backend.real(z), backend.imag(z))

    def each(self, function: Callable[..., Tensor], *args: object) -> "Pair":
        """Apply ``function(part, *args)`` to both parts."""
        return Pair(function(self.re, *args), function(self.im, *args))

    def at(self, *index: object) -> "Pair":
        """self[index]."""
        return Pair(self.re[index], self.im[index])

    def plus(self, other: "Pair") -> "Pair":
        return Pair(self.re + other.re, self.im + other.im)

    def minus(self, other: "Pair") -> "Pair":
        return Pair(self.re - other.re, self.im - other.im)

    def times(self, other: "Pair") -> "Pair":
        return Pair(
            self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re
        )

    def scaled(self, factor: Tensor | float) -> "Pair":
        """self * factor, for a real factor."""
        return Pair(self.re * factor, self.im * factor)

    def conj(self) -> "Pair":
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
        return backend.sqrt(self.power())

    def angle(self) -> Tensor:
        return backend.atan2(self.im, self.re)

    def beam(self) -> "Pair":
        """The maximum-ratio beamformer for a channel [B, N]."""
        return Pair.of(mrt(backend.make_complex(*self)))

    def is_between(self, first: "Pair", second: "Pair") -> Tensor:
        """Whether self points into the angle from `first` anticlockwise to `second`."""
        return (first.cross(self) > 0) & (self.cross(second) > 0)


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


class Codewords:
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

    def first_two(self) -> "Codewords":
        """The first two codewords of a uniform codebook, as a general one."""
        pair = Codewords(Codebook(np.atleast_2d(self.codebook.values)[0, :2]), self.dtype)
        pair.is_uniform = False
        return pair


class Configuration(NamedTuple):
    """The active ports and their codewords, each [..., K]."""

    ports: Tensor
    codewords: Tensor


class TensorProblem:
    """B realisations of: maximise ``||direct + sum_m w_m cascade[m]||^2`` with K ports on.

    `direct` [B, N] and `cascade` [B, M, N] are of the real `dtype`, and were divided by the
    float64 `scale` [B]. `powers` [B, M] is ``||cascade[m]||^2``.
    """

    def __init__(self, channels: Links, codebook: Codebook, num_active: int, dtype: str) -> None:
        self.num_ports, self.num_active = channels.num_ports, num_active
        self.table = Codewords(codebook, dtype)
        bs_ris, ris_ue, bs_ue = (Pair.of(link) for link in _flattened(channels))
        parts = (*bs_ris.at(..., 0), *ris_ue, *bs_ue)
        bit_sums = [backend.reduce_sum(backend.float_bits(part), 1) for part in parts]
        self.fingerprints = sum(bit_sums) & hashing.MASK  # [B], as `hashing.fingerprint`.
        # Only the small tensors need the range of float64.
        incident = backend.reduce_max(_size(bs_ris), 2)
        ris_ue, bs_ue = (link.each(backend.cast, "float64") for link in (ris_ue, bs_ue))
        ris_ue = ris_ue.scaled(backend.cast(incident, "float64"))
        sizes = (backend.reduce_max(_size(link), 1) for link in (ris_ue, bs_ue))
        self.scale = backend.maximum(*sizes)
        ris_ue, self.direct = (
            link.scaled(1 / nonzero(self.scale)[:, None]).each(backend.cast, dtype)
            for link in (ris_ue, bs_ue)
        )
        inverse = 1 / nonzero(backend.cast(incident, dtype))[..., None]
        self.cascade = bs_ris.each(backend.cast, dtype).scaled(inverse).times(ris_ue.at(..., None))
        self.powers = backend.reduce_sum(self.cascade.power(), 2)

    def full(self, value: ArrayLike, dtype: str | None = None) -> Tensor:
        """[B, ...], the same `value` for each realisation."""
        row = backend.cast(value, dtype or self.table.dtype)
        return backend.broadcast_to(row, (backend.shape(self.scale)[0], *row.shape))

    def only(self, ports: np.ndarray) -> Self:
        """The problem of a surface that has only `ports`."""
        part, rows = copy.copy(self), self.full(ports, "int64")
        part.table = Codewords(restricted(self.table.codebook, ports), self.table.dtype)
        part.cascade, part.powers = pick(self.cascade, rows), pick(self.powers, rows)
        part.num_ports = len(ports)
        return part

    def combine(self, configuration: Configuration) -> tuple[Pair, Tensor]:
        """The effective channel [B, N], and its gain."""
        w = self.table.coefficients(*configuration).at(..., None)
        reflected = w.times(pick(self.cascade, configuration.ports)).each(backend.reduce_sum, 1)
        x = self.direct.plus(reflected)
        return x, backend.reduce_sum(x.power(), 1)

    def through_ports(self, f: Pair) -> Pair:
        """[B, M], ``cascade @ f`` for `f` [B, N]."""
        return self.cascade.times(f.at(slice(None), None)).each(backend.reduce_sum, 2)

    def anchor(self, strongest: Tensor) -> Pair:
        """[B, N], what to aim at first: the direct link or, with none, the port `strongest` [B]."""
        has_direct = backend.reduce_any(_size(self.direct) > 0, 1)
        return choose(has_direct, self.direct, pick(self.cascade, strongest))

    def triangle_bound(self) -> Tensor:
        """[B], the gain if the direct link and the K longest terms were all in line."""
        lengths = backend.sqrt(self.powers) * self.table.radius
        longest = backend.gather(lengths, backend.top_k(lengths, self.num_active))
        direct = backend.sqrt(backend.reduce_sum(self.direct.power(), 1))
        return (direct + backend.reduce_sum(longest, 1)) ** 2


def _flattened(channels: Links) -> list[Tensor]:
    """Return the three links with a single batch axis, and zeros for a blocked direct link."""
    batch, m, n = running_batch_shape(channels), channels.num_ports, channels.num_bs_ant
    if channels.bs_ue is None:
        channels = channels._replace(bs_ue=backend.zeros_like(channels.bs_ris[..., 0, :]))
    return [
        backend.reshape(backend.broadcast_to(link, (*batch, *entries)), (-1, *entries))
        for link, entries in zip(channels, [(m, n), (m,), (n,)], strict=True)
    ]


def _values(rows: Pair, z: Pair, weight: Tensor | None) -> Tensor:
    values = rows.conj().dot(z.at(..., None))
    return values if weight is None else values + weight[..., None] * rows.power()


def _size(z: Pair) -> Tensor:
    return backend.absolute(z.re) + backend.absolute(z.im)
