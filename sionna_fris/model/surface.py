"""The grid of ports, and the correlation of their fading."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from sionna_fris import _checks
from sionna_fris._extras import require, require_ray_tracer

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MAX_FADING_PORTS = 2**16
# Up to here, one product with the whole root is as good, and repeats old seeds to the last bit.
_MAX_WHOLE_PORTS = 1024
_ENTRIES_AT_ONCE = 2**22

Entries = TypeVar("Entries", np.float64, np.complex128)


@dataclass(frozen=True)
class Surface:
    """A rectangular grid of ports in the y-z plane, centred on the origin and facing +x.

    Ports are numbered as Sionna numbers antennas: ``row + col * rows``, with row 0 on top. They
    lie at `positions` [M, 3], and fade with the `correlation` [M, M] of isotropic scattering.

    Args:
        rows: Ports along z.
        cols: Ports along y.
        spacing: Distance between neighbouring ports, in wavelengths.

    Example:
        >>> Surface(rows=2, cols=2, spacing=0.5).positions[:, 1:].tolist()
        [[-0.25, 0.25], [-0.25, -0.25], [0.25, 0.25], [0.25, -0.25]]
    """

    rows: int = 8
    cols: int = 8
    spacing: float = 0.25

    def __post_init__(self) -> None:
        vars(self).update(
            rows=_checks.integer("rows", self.rows),
            cols=_checks.integer("cols", self.cols),
            spacing=_checks.positive("spacing", self.spacing),
        )

    @classmethod
    def square(cls, side: int = 8, aperture: float = 2.0) -> Self:
        """Return `side` x `side` ports (the paper's M_x) over `aperture` wavelengths (its W_x).

        Each port has a cell of its own, so the spacing is ``aperture / side``.

        Example:
            >>> Surface.square(side=16, aperture=2)
            Surface(rows=16, cols=16, spacing=0.125)
        """
        side = _checks.integer("side", side)
        return cls(side, side, _checks.positive("aperture", aperture) / side)

    @property
    def num_ports(self) -> int:
        """The number of ports, M."""
        return self.rows * self.cols

    @property
    def positions(self) -> NDArray[np.float64]:
        """[M, 3], the position of each port in wavelengths."""
        _checks.memory(f"the positions of {self.num_ports:,} ports", 64 * self.num_ports)
        col, row = np.divmod(np.arange(self.num_ports), self.rows)
        y = col - (self.cols - 1) / 2
        z = (self.rows - 1) / 2 - row
        return self.spacing * np.stack([np.zeros_like(y), y, z], axis=-1)

    @property
    def correlation(self) -> NDArray[np.float64]:
        r"""[M, M], the correlation of the ports' fading under isotropic scattering.

        .. math:: R_{mn} = \frac{\sin(2 \pi d_{mn})}{2 \pi d_{mn}},

        for ports that are :math:`d_{mn}` wavelengths apart (Björnson and Sanguinetti, "Rayleigh
        Fading Modeling and Channel Hardening for Reconfigurable Intelligent Surfaces").

        Example:
            >>> Surface(rows=1, cols=3, spacing=0.25).correlation[0].round(3).tolist()
            [1.0, 0.637, 0.0]
        """
        _checks.memory(f"the correlation of {self.num_ports:,} ports", 24 * self.num_ports**2)
        _, y, z = self.positions.T
        return _correlation_at(y[:, None] - y, z[:, None] - z)

    @cached_property
    def correlation_root(self) -> NDArray[np.float64]:
        """[M, M], the symmetric square root of `correlation`."""
        _checks.memory(f"the root for {self.num_ports:,} ports", 16 * self.num_ports**2)
        root = self._blocks.matrix() if self._blocks else _root(self.correlation)
        root.flags.writeable = False
        return root

    def correlate(self, white: NDArray[Entries]) -> NDArray[Entries]:
        """Return ``correlation_root @ white`` [..., M, X], without forming a large root.

        Example:
            >>> surface = Surface(2, 3)
            >>> np.allclose(surface.correlate(surface.correlate(np.eye(6))), surface.correlation)
            True
        """
        if np.shape(white)[-2:-1] != (self.num_ports,):
            fix = f"[..., {self.num_ports}, X], with a row for each port"
            raise _checks.wrong_shape("white", np.shape(white), fix)
        white = np.asarray(white)
        return self._blocks.apply(white) if self._blocks else self.correlation_root @ white

    @cached_property
    def _blocks(self) -> "_RootInBlocks | None":
        return _RootInBlocks(self) if self.num_ports > _MAX_WHOLE_PORTS else None

    def spread_ports(self, num_active: int) -> NDArray[np.int64]:
        """Return `num_active` ports spread evenly over the aperture, in ascending order.

        Example:
            >>> Surface(rows=1, cols=9).spread_ports(3).tolist()
            [1, 4, 7]
        """
        count = check_num_active(num_active, self.num_ports)
        balanced = round((count * self.cols / self.rows) ** 0.5)
        num_cols = min(max(balanced, -(-count // self.rows)), self.cols, count)
        per_col = np.diff(np.round(np.linspace(0, count, num_cols + 1))).astype(int)
        cols = _cell_centres(num_cols, self.cols)
        columns = zip(cols, per_col, strict=True)
        return np.concatenate([col * self.rows + _cell_centres(n, self.rows) for col, n in columns])

    def antenna_array(self, carrier_frequency: float, **options: object) -> Any:
        """Return the ports as a ``sionna.phy.channel.tr38901.AntennaArray``, in the same order.

        Args:
            carrier_frequency: In Hz.
            options: Passed on to Sionna. The elements are omnidirectional and vertically
                polarised unless `antenna_pattern` or `polarization_type` say otherwise.

        Example:
            >>> int(Surface(2, 3).antenna_array(3.5e9).num_ant)
            6
        """
        tr38901 = require("sionna.phy.channel.tr38901", "tf", "Surface.antenna_array")
        return tr38901.AntennaArray(
            polarization="single",
            carrier_frequency=_checks.positive("carrier_frequency", carrier_frequency),
            **self._grid(),
            **{"polarization_type": "V", "antenna_pattern": "omni", **options},
        )

    def planar_array(self, pattern: str = "iso", polarization: str = "V") -> Any:
        """Return the ports as a ``sionna.rt.PlanarArray``, in the same order.

        Args:
            pattern: The name of an antenna pattern of Sionna RT.
            polarization: ``"V"`` or ``"H"``. A port has a single polarisation.

        Example:
            >>> Surface(2, 3).planar_array().num_ant
            6
        """
        _checks.choice("polarization", polarization, ("V", "H"))
        rt = require_ray_tracer("Surface.planar_array")
        return rt.PlanarArray(pattern=pattern, polarization=polarization, **self._grid())

    def _grid(self) -> dict[str, float]:
        return {
            "num_rows": self.rows,
            "num_cols": self.cols,
            "vertical_spacing": self.spacing,
            "horizontal_spacing": self.spacing,
        }


def check_fading_ports(num_ports: int) -> None:
    """Refuse a surface whose correlation is too large to factorise."""
    if num_ports > MAX_FADING_PORTS:
        raise ValueError(
            f"the surface has {num_ports:,} ports, and the limit for correlated fading is "
            f"{MAX_FADING_PORTS:,}: use fewer rows or cols"
        )


def check_num_active(num_active: object, num_ports: int) -> int:
    """Return `num_active` as an int, if that many of `num_ports` ports can be switched on."""
    count = _checks.integer("num_active", num_active)
    if count > num_ports:
        raise ValueError(
            f"num_active={count} is more than the {num_ports} ports: choose from 1 to {num_ports}"
        )
    return count


def _cell_centres(count: int, length: int) -> NDArray[np.int64]:
    return (2 * np.arange(count, dtype=np.int64) + 1) * length // (2 * count)


def _correlation_at(y: NDArray[np.float64], z: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the correlation of two ports that are `y` and `z` wavelengths apart."""
    return np.sinc(2 * np.hypot(y, z))


class _RootInBlocks:
    """The symmetric root of the correlation R of a large `surface`, by its two mirror symmetries.

    Mirroring the grid left to right, or top to bottom, changes no distance. So R maps patterns that
    are even or odd under each mirror to patterns of the same kind. With an orthonormal basis Q_k
    for each of the four kinds, R = sum_k Q_k B_k Q_k^T, and its root has the roots of the blocks
    B_k in their place. Four decompositions of a quarter of the size cost a sixteenth of one.
    """

    def __init__(self, surface: Surface) -> None:
        from scipy.sparse import kron

        check_fading_ports(surface.num_ports)
        self._size, rows, cols = surface.num_ports, surface.rows, surface.cols
        self._blocks: list[tuple[csr_array, NDArray[np.float64]]] = []
        _, y, z = surface.positions.T
        by_offset = _correlation_at(y - y[0], z - z[0]).reshape(cols, rows)
        for col_sign, row_sign in itertools.product((1, -1), repeat=2):
            if (cols > 1 or col_sign > 0) and (rows > 1 or row_sign > 0):
                basis = kron(_basis(cols, col_sign), _basis(rows, row_sign), format="csr")
                # From [col offset, row offset] to [row, row', col, col'], and on to port order.
                folded = _fold(np.moveaxis(_fold(by_offset, col_sign), -1, 0), row_sign)
                block = folded.transpose(2, 0, 3, 1).reshape(basis.shape[1], -1)
                del folded
                self._blocks.append((basis, _root(block)))

    def apply(self, white: NDArray[Entries]) -> NDArray[Entries]:
        """Return [..., M, X], the product of the root and `white` [..., M, X]."""
        if np.iscomplexobj(white):  # NumPy would make a complex copy of each block.
            return self.apply(np.ascontiguousarray(white, complex).view(float)).view(complex)
        stack = white.reshape(math.prod(white.shape[:-2]), *white.shape[-2:])
        result = np.empty(stack.shape, np.result_type(white, float))
        step = max(_ENTRIES_AT_ONCE // max(self._size * white.shape[-1], 1), 1)
        for start in range(0, len(stack), step):
            some = stack[start : start + step].swapaxes(0, 1)
            columns = some.reshape(self._size, -1)
            product = sum(basis @ (root @ (basis.T @ columns)) for basis, root in self._blocks)
            result[start : start + step] = np.reshape(product, some.shape).swapaxes(0, 1)
        return result.reshape(white.shape)

    def matrix(self) -> NDArray[np.float64]:
        """Return the root [M, M]."""
        matrix = np.zeros((self._size, self._size))
        step = _ENTRIES_AT_ONCE // self._size
        for start, (basis, root) in itertools.product(range(0, self._size, step), self._blocks):
            matrix[start : start + step] += (basis[start : start + step] @ root) @ basis.T
        return matrix


def _root(matrix: NDArray[np.float64]) -> NDArray[np.float64]:
    # The correlation of a dense surface is singular, so it has no Cholesky factor.
    eigenvalues, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(eigenvalues.clip(min=0))) @ vectors.T


def _weights(length: int, sign: int) -> NDArray[np.float64]:
    """Return, for each even (`sign` 1) or odd (-1) pattern e_i + sign e_mirror(i), 1 / its norm."""
    weights = np.full((length + (sign > 0)) // 2, math.sqrt(0.5))
    weights[length // 2 :] = 0.5  # The centre of an odd length is its own mirror image.
    return weights


def _basis(length: int, sign: int) -> "csr_array":
    """Return [length, patterns], the even or odd patterns along one axis."""
    from scipy.sparse import csr_array

    weights = _weights(length, sign)
    index = np.arange(len(weights))
    places = np.concatenate([index, length - 1 - index]), np.tile(index, 2)
    return csr_array((np.concatenate([weights, sign * weights]), places), (length, len(index)))


def _fold(by_offset: NDArray[np.float64], sign: int) -> NDArray[np.float64]:
    """Return [patterns, patterns, ...]: Q^T T Q, where T[i, j] is ``by_offset[abs(i - j)]``."""
    weights = _weights(len(by_offset), sign)
    j = np.arange(len(weights))
    i = j[:, None]
    folded = by_offset.take(abs(i - j), axis=0)
    folded += (sign * by_offset)[len(by_offset) - 1 - i - j]
    folded *= (2 * weights[i] * weights[j]).reshape(folded.shape[:2] + (1,) * (folded.ndim - 2))
    return folded
