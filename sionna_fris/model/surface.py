"""The grid of ports."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sionna_fris import _checks
from sionna_fris._extras import require, require_ray_tracer
from sionna_fris.model.correlation import CorrelationRoot, Entries, correlation_at

MAX_FADING_PORTS = 2**16


@dataclass(frozen=True)
class Surface:
    """A rectangular grid of ports in the y-z plane, centred on the origin and facing +x.

    Ports are numbered as Sionna numbers antennas: ``row + col * rows``, with row 0 on top.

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
        return correlation_at(y[:, None] - y, z[:, None] - z)

    @cached_property
    def correlation_root(self) -> NDArray[np.float64]:
        """[M, M], the symmetric square root of `correlation`."""
        _checks.memory(f"the root for {self.num_ports:,} ports", 16 * self.num_ports**2)
        root = self._root.matrix()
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
            raise ValueError(
                f"white has the shape {np.shape(white)}: give [..., {self.num_ports}, X], "
                "with a row for each port"
            )
        return self._root.apply(np.asarray(white))

    @cached_property
    def _root(self) -> CorrelationRoot:
        check_fading_ports(self.num_ports)
        return CorrelationRoot(self.positions, self.rows)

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
