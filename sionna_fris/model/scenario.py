"""The statistical channel model."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from sionna_fris import _checks
from sionna_fris.model.channels import Channels
from sionna_fris.model.surface import Surface

SPEED_OF_LIGHT = 299_792_458.0
LOS_MODELS = ("plane_wave", "half_wavelength", "random_phase")

Position = tuple[float, float, float]


class Statistics(NamedTuple):
    """What NumPy and the layer both draw from. With Z, z and d standard complex normal:

    bs_ris = bs_ris_mean + bs_ris_std * root @ Z,  ris_ue = ris_ue_std * root @ z,
    bs_ue = bs_ue_std * d.
    """

    root: NDArray[np.float64]
    bs_ris_mean: NDArray[np.complex128]
    bs_ris_std: float
    ris_ue_std: float
    bs_ue_std: float


@dataclass(frozen=True)
class Scenario:
    """A base station, a surface and a single-antenna user, with correlated fading between them.

    The link to the surface is Rician; the other two are Rayleigh. Ports are correlated as
    `Surface.correlation` says. The antennas are uncorrelated, half a wavelength apart along y.
    A link of length d has the power gain ``10**(gain_at_1m_db / 10) * d**-path_loss_exponent``.

    Args:
        surface: The ports.
        num_bs_ant: Antennas at the base station, N.
        carrier_frequency: In Hz. Spacings are in wavelengths, so it sets only the phase of the
            line of sight.
        bs_position: In metres.
        ris_position: In metres.
        ue_position: In metres.
        path_loss_exponent: The same for all three links.
        gain_at_1m_db: The path gain at 1 m. Free space has -43.3 dB at 3.5 GHz.
        rician_factor_db: Line-of-sight over scattered power from base station to surface;
            ``-inf`` is Rayleigh fading and ``inf`` is no fading.
        direct_link: False blocks the direct link.
        direct_loss_db: Extra loss on the direct link.
        los_model: The line of sight at the ports. ``"plane_wave"`` uses their true positions,
            ``"half_wavelength"`` treats them as half a wavelength apart, and ``"random_phase"``
            gives each pair of port and antenna a fixed pseudo-random phase.
        correlate_los: Whether the line of sight, too, is multiplied by the root of the correlation,
            as the paper prints it. That changes its power, so it is not physical.

    Example:
        >>> Scenario(num_bs_ant=4).sample(100, seed=0).bs_ris.shape
        (100, 64, 4)
    """

    surface: Surface = field(default_factory=Surface)
    num_bs_ant: int = 16
    carrier_frequency: float = 3.5e9
    bs_position: Position = (0.0, 0.0, 5.0)
    ris_position: Position = (10.0, 10.0, 5.0)
    ue_position: Position = (50.0, 0.0, 0.0)
    path_loss_exponent: float = 2.5
    gain_at_1m_db: float = 0.0
    rician_factor_db: float = 3.0
    direct_link: bool = True
    direct_loss_db: float = 0.0
    los_model: str = "plane_wave"
    correlate_los: bool = False

    def __post_init__(self) -> None:
        _checks.instance("surface", self.surface, Surface, "Surface(rows=8, cols=8, spacing=0.25)")
        _checks.choice("los_model", self.los_model, LOS_MODELS)
        vars(self).update(
            num_bs_ant=_checks.integer("num_bs_ant", self.num_bs_ant),
            carrier_frequency=_checks.positive("carrier_frequency", self.carrier_frequency),
            bs_position=check_position("bs_position", self.bs_position),
            ris_position=check_position("ris_position", self.ris_position),
            ue_position=check_position("ue_position", self.ue_position),
            path_loss_exponent=_checks.real("path_loss_exponent", self.path_loss_exponent, 0),
            gain_at_1m_db=_checks.real("gain_at_1m_db", self.gain_at_1m_db),
            rician_factor_db=_checks.real("rician_factor_db", self.rician_factor_db, infinite=True),
            direct_link=_checks.flag("direct_link", self.direct_link),
            direct_loss_db=_checks.real("direct_loss_db", self.direct_loss_db),
            correlate_los=_checks.flag("correlate_los", self.correlate_los),
        )
        if len({self.bs_position, self.ris_position, self.ue_position}) < 3:
            raise ValueError(
                f"bs_position={self.bs_position}, ris_position={self.ris_position} and "
                f"ue_position={self.ue_position} are not all different: move them apart"
            )

    @classmethod
    def paper(cls, **overrides: Any) -> Self:
        """Return the paper's Table II with its equations as printed; keywords override fields."""
        return cls(**{"correlate_los": True, **overrides})

    @property
    def num_ports(self) -> int:
        """The number of ports, M."""
        return self.surface.num_ports

    @property
    def path_gains(self) -> tuple[float, float, float]:
        """The power gains of ``bs_ris``, ``ris_ue`` and ``bs_ue``; the last is 0 if blocked."""
        direct = self._path_gain(self.bs_position, self.ue_position)
        return (
            self._path_gain(self.bs_position, self.ris_position),
            self._path_gain(self.ris_position, self.ue_position),
            direct * 10 ** (-self.direct_loss_db / 10) if self.direct_link else 0.0,
        )

    @property
    def reference_gain(self) -> float:
        """The mean power from one antenna to the user, direct or else through one port."""
        if self.direct_link:
            return self.path_gains[2]
        stats = self._statistics
        incident = np.mean(np.abs(stats.bs_ris_mean) ** 2) + stats.bs_ris_std**2
        return float(incident * stats.ris_ue_std**2)

    def sample(
        self,
        batch_size: int,
        seed: int | np.random.SeedSequence | np.random.Generator | None = None,
    ) -> Channels:
        """Draw `batch_size` independent realisations.

        With one seed, a larger batch begins with the smaller one, and blocking the direct link
        leaves the other two as they were.
        """
        count = _checks.integer("batch_size", batch_size)
        if not isinstance(seed, np.random.SeedSequence | np.random.Generator | None):
            seed = _checks.integer("seed", seed, 0)
        stats, num_ports, num_ant = self._statistics, self.num_ports, self.num_bs_ant
        # One complex matrix a realisation: [[bs_ris, ris_ue], [bs_ue, unused]].
        white = np.random.default_rng(seed).standard_normal((count, num_ports + 1, 2 * num_ant + 2))
        white *= math.sqrt(0.5)
        at_ports = (stats.root @ white[:, :-1]).view(np.complex128)
        bs_ris = stats.bs_ris_std * at_ports[..., :-1]
        bs_ris += stats.bs_ris_mean
        direct = stats.bs_ue_std * white.view(np.complex128)[:, -1, :-1]
        ris_ue = stats.ris_ue_std * at_ports[..., -1]
        return Channels._make([bs_ris, ris_ue, direct if self.direct_link else None])

    @cached_property
    def _statistics(self) -> Statistics:
        bs_ris, ris_ue, bs_ue = self.path_gains
        root = self.surface.correlation_root
        # kappa / (kappa + 1), in a form that takes infinities.
        los_share = (1 + math.tanh(self.rician_factor_db * math.log(10) / 20)) / 2
        los = root @ self._line_of_sight() if self.correlate_los else self._line_of_sight()
        return Statistics(
            root=root,
            bs_ris_mean=math.sqrt(bs_ris * los_share) * los,
            bs_ris_std=math.sqrt(bs_ris * (1 - los_share)),
            ris_ue_std=math.sqrt(ris_ue),
            bs_ue_std=math.sqrt(bs_ue),
        )

    def _path_gain(self, start: Position, end: Position) -> float:
        return 10 ** (self.gain_at_1m_db / 10) * math.dist(start, end) ** -self.path_loss_exponent

    def _line_of_sight(self) -> NDArray[np.complex128]:
        if self.los_model == "random_phase":
            turns = np.random.default_rng(0).random((self.num_ports, self.num_bs_ant))
            return np.exp(2j * np.pi * turns)
        ports = self.surface.positions
        if self.los_model == "half_wavelength":
            ports = ports * (0.5 / self.surface.spacing)
        antennas = Surface(1, self.num_bs_ant, 0.5).positions
        distance = math.dist(self.bs_position, self.ris_position)
        heading = np.subtract(self.ris_position, self.bs_position) / distance
        wavelengths = distance * self.carrier_frequency / SPEED_OF_LIGHT
        return np.exp(-2j * np.pi * (wavelengths + (ports[:, None] - antennas) @ heading))


def check_position(name: str, value: Any) -> Position:
    """Return `value` as three finite floats."""
    if np.shape(value) != (3,):
        raise ValueError(
            f"{name}={_checks.brief(value)} is not valid: give three numbers (x, y, z)"
        )
    x, y, z = (_checks.real(name, coordinate) for coordinate in value)
    return x, y, z
