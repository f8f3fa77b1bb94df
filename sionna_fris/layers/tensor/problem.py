"""What the tensor solvers see: a flat batch, scaled so that single precision can square it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from sionna_fris.layers.tensor.pairs import CodewordTable, Pair, choose, nonzero, pick
from sionna_fris.layers.tensor.polygon import Configuration, Polygon
from sionna_fris.model.codebook import Codebook
from sionna_fris.model.links import Links, running_batch_shape
from sionna_fris.model.transmission import mrt
from sionna_fris.shim import backend
from sionna_fris.shim.backend import Tensor
from sionna_fris.solvers.kernels import hashing
from sionna_fris.solvers.kernels.codewords import restricted


@dataclass(frozen=True)
class TensorProblem:
    """B realisations of: maximise ``||direct + sum_m w_m cascade[m]||^2`` with K ports on."""

    direct: Pair  # [B, N]
    cascade: Pair  # [B, M, N]
    powers: Tensor  # [B, M], ||cascade[m]||^2
    scale: Tensor  # [B] float64, what `direct` and `cascade` were divided by
    fingerprints: Tensor  # [B], as `hashing.fingerprint`
    table: CodewordTable
    num_active: int

    @classmethod
    def of(cls, channels: Links, codebook: Codebook, num_active: int, dtype: str) -> Self:
        """Return the problem of `channels`, in the real `dtype`."""
        bs_ris, ris_ue, bs_ue = (Pair.of(link) for link in _flattened(channels))
        fingerprints = sum(
            backend.reduce_sum(backend.float_bits(part), 1)
            for part in (*bs_ris.at(..., 0), *ris_ue, *bs_ue)
        )
        # Only the small tensors need the range of float64.
        incident = backend.reduce_max(_size(bs_ris), 2)
        ris_ue, bs_ue = (link.each(backend.cast, "float64") for link in (ris_ue, bs_ue))
        ris_ue = ris_ue.scaled(backend.cast(incident, "float64"))
        scale = backend.maximum(*(backend.reduce_max(_size(link), 1) for link in (ris_ue, bs_ue)))
        ris_ue, bs_ue = (
            link.scaled(1 / nonzero(scale)[:, None]).each(backend.cast, dtype)
            for link in (ris_ue, bs_ue)
        )
        inverse = 1 / nonzero(backend.cast(incident, dtype))[..., None]
        cascade = bs_ris.each(backend.cast, dtype).scaled(inverse).times(ris_ue.at(..., None))
        powers = backend.reduce_sum(cascade.power(), 2)
        table = CodewordTable(codebook, dtype)
        return cls(bs_ue, cascade, powers, scale, fingerprints & hashing.MASK, table, num_active)

    @property
    def num_ports(self) -> int:
        """M."""
        return int(self.powers.shape[1])

    def full(self, value: ArrayLike, dtype: str | None = None) -> Tensor:
        """[B, ...], the same `value` for each realisation."""
        row = backend.cast(value, dtype or self.table.dtype)
        return backend.broadcast_to(row, (backend.shape(self.scale)[0], *row.shape))

    def only(self, ports: np.ndarray) -> Self:
        """The problem of a surface that has only `ports`."""
        rows = self.full(ports, "int64")
        table = CodewordTable(restricted(self.table.codebook, ports), self.table.dtype)
        cascade, powers = pick(self.cascade, rows), pick(self.powers, rows)
        return replace(self, cascade=cascade, powers=powers, table=table)

    def combine(self, configuration: Configuration) -> tuple[Pair, Tensor]:
        """The effective channel [B, N], and its gain."""
        w = self.table.coefficients(*configuration).at(..., None)
        reflected = w.times(pick(self.cascade, configuration.ports)).each(backend.reduce_sum, 1)
        x = self.direct.plus(reflected)
        return x, backend.reduce_sum(x.power(), 1)

    def through_ports(self, f: Pair) -> Pair:
        """[B, M], ``cascade @ f`` for `f` [B, N]."""
        return self.cascade.times(f.at(slice(None), None)).each(backend.reduce_sum, 2)

    def beamform(self, x: Pair) -> Polygon:
        """The inner problem under the beamformer ``mrt(x)``."""
        f = self.mrt(x)
        d = self.direct.times(f).each(backend.reduce_sum, 1)
        return Polygon(self.through_ports(f), d, self.table, self.num_active)

    @staticmethod
    def mrt(x: Pair) -> Pair:
        """[B, N], the maximum-ratio beamformer."""
        return Pair.of(mrt(backend.make_complex(*x)))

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


def _size(z: Pair) -> Tensor:
    return backend.absolute(z.re) + backend.absolute(z.im)
