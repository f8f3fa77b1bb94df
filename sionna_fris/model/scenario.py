"""The statistical channel model."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from sionna_fris import _checks
from sionna_fris.model import geometry
from sionna_fris.model.channels import Channels
from sionna_fris.model.fading import Fading
from sionna_fris.model.geometry import Position
from sionna_fris.model.moments import Moments, moments_of
from sionna_fris.model.propagation import ELEMENT_PATTERNS, Element, Propagation
from sionna_fris.model.surface import Surface

_MAX_USERS = 4096
LOS_MODELS = ("plane_wave", "half_wavelength", "random_phase")
_EXPONENTS = ("path_loss_exponent", "bs_ris_exponent", "ris_ue_exponent", "bs_ue_exponent")
_RICIAN_FACTORS = ("rician_factor_db", "ris_ue_rician_factor_db", "bs_ue_rician_factor_db")


def _one_or_each(name: str, value: object, check: Callable[[str, object], object]) -> object:
    """Return a `value` for all users, or a tuple of one for each, that passes `check`."""
    each = tuple(check(f"{name}[{i}]", item) for i, item in enumerate(geometry.items_of(value)))
    return each or check(name, value)


# The check of each field. One whose default is None may also be that.
_CHECKS: list[tuple[Callable[..., object], tuple[str, ...]]] = [
    (_checks.integer, ("num_bs_ant", "num_users")),
    (_checks.positive, ("carrier_frequency",)),
    (geometry.check_position, ("bs_position", "ris_position", "ue_position", "ris_orientation")),
    (geometry.check_positions, ("ue_positions", "ris_positions", "ris_orientations")),
    (partial(_one_or_each, check=_checks.integer), ("num_ue_ant",)),
    (partial(_one_or_each, check=partial(_checks.real, minimum=0)), ("ue_radius",)),
    (partial(_checks.real, minimum=0), (*_EXPONENTS, "element_exponent", "speed")),
    (partial(_checks.real, infinite=True), _RICIAN_FACTORS),
    (_checks.real, ("gain_at_1m_db", "direct_loss_db")),
    (_checks.flag, ("direct_link", "correlate_los", "near_field")),
    (partial(_checks.choice, known=LOS_MODELS), ("los_model",)),
    (partial(_checks.choice, known=ELEMENT_PATTERNS), ("element_pattern",)),
]


@dataclass(frozen=True)
class Scenario:
    r"""A base station, a surface and one user or more, with correlated fading between them.

    A link of length :math:`d`, with the Rician factor :math:`\kappa`, is

    .. math:: \sqrt{\beta_0 d^{-\alpha}} \Big( \sqrt{\tfrac{\kappa}{\kappa + 1}} \, A
        + \sqrt{\tfrac{1}{\kappa + 1}} \, Z \Big),

    where :math:`A` is the line of sight and :math:`Z` is standard complex normal, as in Wu and
    Zhang, "Intelligent Reflecting Surface Enhanced Wireless Network via Joint Active and Passive
    Beamforming". :math:`Z` is correlated over the ports as `Surface.correlation` says. The antennas
    of the base station and of each user are uncorrelated, half a wavelength apart along y.

    Args:
        surface: The ports.
        num_bs_ant: Antennas at the base station, N.
        carrier_frequency: In Hz. Spacings are in wavelengths, so it sets only the phase of the
            line of sight.
        bs_position, ris_position: In metres.
        ue_position: In metres, of every user unless `ue_positions` is given.
        path_loss_exponent: :math:`\alpha`, for each link that has no exponent of its own.
        gain_at_1m_db: :math:`\beta_0`, the path gain at 1 m. Free space has -43.3 dB at 3.5 GHz.
        rician_factor_db: Line-of-sight over scattered power from base station to surface;
            ``-inf`` is Rayleigh fading and ``inf`` is no fading.
        direct_link: False blocks the direct link.
        direct_loss_db: Extra loss on the direct link.
        los_model: The line of sight from base station to ports. ``"plane_wave"`` uses their true
            positions, ``"half_wavelength"`` treats them as half a wavelength apart, and
            ``"random_phase"`` gives each pair of port and antenna a fixed pseudo-random phase.
        correlate_los: Whether that line of sight, too, is multiplied by the correlation's root,
            as the paper prints it. That changes its power, so it is not physical.
        num_users: The number of users, U. Left out, it is 1, or the length of any of the next
            three that is a list.
        num_ue_ant: The antennas of every user, or [U], those of each.
        ue_positions: [U, 3], the place of each user in metres.
        ue_radius: In metres, for every user or [U], for each. In each realisation a user is
            dropped anew, uniformly in a horizontal disc of this radius about its place.
        bs_ris_exponent, ris_ue_exponent, bs_ue_exponent: The path-loss exponent of each link.
        ris_ue_rician_factor_db: The Rician factor from surface to users; None is Rayleigh fading.
        bs_ue_rician_factor_db: The Rician factor of the direct link; None is Rayleigh fading.
        near_field: Whether each line of sight is a spherical wave, in which every pair of port and
            antenna has its own distance and direction. Otherwise it is a plane wave.
        ris_orientation: Sionna's rotations about z, y and x, in radians. Unrotated, the surface
            faces +x; ``(pi / 2, 0, 0)`` turns it to +y and ``(0, pi / 2, 0)`` to -z.
        element_pattern: The gain of a port towards the far end of a hop, which multiplies the
            whole hop: ``"iso"`` for 1, ``"cos"`` for :math:`2 (q + 1) \cos^q \theta` in front
            and 0 behind, or ``"tr38901"`` for the 8 dBi element of 3GPP TR 38.901.
        element_exponent: The q of ``"cos"``.
        speed: Of the users, in m/s. It sets how much a channel changes in a link's ``csi_delay``.
        ris_positions, ris_orientations: [S, 3], in place of the two for one surface. There are
            then S surfaces alike, which fade independently. Their ports follow one another.

    Warns:
        UserWarning: If a plane wave is off by 1 dB or more, the ports face away from the base
            station or from every user, or an angle looks like degrees.

    Example:
        >>> Scenario(num_bs_ant=4).sample(100, seed=0).bs_ris.shape
        (100, 64, 4)
        >>> Scenario(num_users=3, num_ue_ant=2, ue_radius=10).sample(100, seed=0).ris_ue.shape
        (100, 6, 64)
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
    num_users: int = field(default=cast(int, None))  # An int once the scenario is made.
    num_ue_ant: int | tuple[int, ...] = 1
    ue_positions: tuple[Position, ...] | None = None
    ue_radius: float | tuple[float, ...] = 0.0
    bs_ris_exponent: float | None = None
    ris_ue_exponent: float | None = None
    bs_ue_exponent: float | None = None
    ris_ue_rician_factor_db: float | None = None
    bs_ue_rician_factor_db: float | None = None
    near_field: bool = False
    ris_orientation: Position = geometry.NO_ROTATION
    element_pattern: str = "iso"
    element_exponent: float = 1.0
    speed: float = 0.0
    ris_positions: tuple[Position, ...] | None = None
    ris_orientations: tuple[Position, ...] | None = None

    def __post_init__(self) -> None:
        _checks.instance("surface", self.surface, Surface, "Surface(rows=8, cols=8, spacing=0.25)")
        for check, names in _CHECKS:
            for name in names:
                if getattr(self, name) is not None or getattr(Scenario, name) is not None:
                    vars(self)[name] = check(name, getattr(self, name))
        vars(self)["num_users"] = self._count_users()
        for one in ("ue_position", "ris_position", "ris_orientation"):
            if getattr(self, f"{one}s") and getattr(self, one) != getattr(Scenario, one):
                raise ValueError(f"{one} and {one}s are both set: give one of them")
        if self.near_field and self.los_model != "plane_wave":
            raise ValueError(
                f"near_field=True needs the ports' true positions, which los_model="
                f"{self.los_model!r} ignores: leave one of them out"
            )
        for fading in (self.fading, *self.fading.others):
            fading.check_geometry()

    def _count_users(self) -> int:
        """Return the number of users, on which the fields that list them must agree."""
        lists = {name: getattr(self, name) for name in ("ue_positions", "num_ue_ant", "ue_radius")}
        lengths = {name: len(x) for name, x in lists.items() if isinstance(x, tuple)}
        count = self.num_users or next(iter(lengths.values()), 1)
        if count > _MAX_USERS:
            raise ValueError(f"num_users={count} is above the limit: give at most {_MAX_USERS}")
        for name, length in lengths.items():
            if length != count:
                raise ValueError(
                    f"{name} is for {length} user{'s' * (length != 1)}, and num_users={count}: "
                    f"give one entry for each user, or set num_users={length}"
                )
        return count

    @classmethod
    def paper(cls, **overrides: Any) -> Self:
        """Return the setting of the paper, with its equations as printed.

        That is Table II of H.-B. Jeon, "Beamforming Gain Maximization for Fluid Reconfigurable
        Intelligent Surface: A Minkowski Geometry Approach". Keywords override fields.

        Example:
            >>> Scenario.paper(num_bs_ant=4) == Scenario(num_bs_ant=4, correlate_los=True)
            True
        """
        return cls(**{"correlate_los": True, **overrides})

    @property
    def num_ports(self) -> int:
        """The number of ports, M, of all surfaces together."""
        return self.surface.num_ports * (1 + len(self.fading.others))

    @property
    def groups(self) -> list[int]:
        """[M], the surface to which each port belongs, as `solve` takes it."""
        return [port // self.surface.num_ports for port in range(self.num_ports)]

    @property
    def rows_behind(self) -> list[int]:
        """The rows that the surface's plane parts from the base station, as `TwoSided` takes them.

        Example:
            >>> Scenario(ue_positions=[[5, 20, 0], [20, 5, 0]], num_ue_ant=2).rows_behind
            [2, 3]
        """
        fading = self.fading.alone("two sides")
        site = fading.ris_position, fading.element.orientation
        sides = geometry.is_behind(self.bs_position, *site, fading.centres, fading.radii)
        return np.flatnonzero(sides.repeat(fading.num_ue_ant)).tolist()

    @property
    def num_rows(self) -> int:
        """The number of receive antennas of all users together, R."""
        return sum(self.fading.num_ue_ant)

    @cached_property
    def fading(self) -> Fading:
        """The distribution of the links, from which `sample` and `FRISChannel` draw."""
        count, antennas = self.num_users, self.num_ue_ant
        direct = self._law(self.bs_ue_exponent, self.bs_ue_rician_factor_db, self.direct_loss_db)
        places = self.ris_positions or (self.ris_position,)
        turns = self.ris_orientations or (self.ris_orientation,) * len(places)
        if len(turns) != len(places):
            raise ValueError(f"ris_orientations={turns} is not valid: give one for each surface")
        first, *others = (
            Fading(
                surface=self.surface,
                num_bs_ant=self.num_bs_ant,
                bs_position=self.bs_position,
                ris_position=place,
                los_model=self.los_model,
                correlate_los=self.correlate_los,
                centres=np.broadcast_to(self.ue_positions or self.ue_position, (count, 3)),
                radii=np.broadcast_to(self.ue_radius, count),
                num_ue_ant=antennas if isinstance(antennas, tuple) else (antennas,) * count,
                element=Element(self.element_pattern, self.element_exponent, turn),
                to_surface=self._law(self.bs_ris_exponent, self.rician_factor_db),
                from_surface=self._law(self.ris_ue_exponent, self.ris_ue_rician_factor_db),
                doppler=self.speed / direct.wavelength,
            )
            for place, turn in zip(places, turns, strict=True)
        )
        return replace(first, direct=direct if self.direct_link else None, others=tuple(others))

    def _law(
        self, exponent: float | None, rician_factor_db: float | None, loss_db: float = 0.0
    ) -> Propagation:
        return Propagation(
            gain_at_1m=10 ** (self.gain_at_1m_db / 10),
            exponent=self.path_loss_exponent if exponent is None else exponent,
            rician_factor_db=-np.inf if rician_factor_db is None else rician_factor_db,
            carrier_frequency=self.carrier_frequency,
            extra_gain=10 ** (-loss_db / 10),
            near_field=self.near_field,
        )

    @property
    def path_gains(self) -> tuple[float, float, float]:
        """The power gains of ``bs_ris``, ``ris_ue`` and ``bs_ue``; the last is 0 if blocked.

        The hops, those of the first surface, include the gain of a port. Those to the users are
        means over their antennas and their discs.

        Example:
            >>> [round(float(10 * np.log10(gain)), 1) for gain in Scenario().path_gains]
            [-28.8, -40.5, -42.5]
        """
        fading = self.fading
        direct = 0.0 if fading.bs_ue is None else fading.bs_ue.mean_gain()
        return fading.bs_ris_gain, fading.ris_ue.mean_gain(), direct

    @property
    def reference_gain(self) -> float:
        """The mean power from one antenna to one of a user's, direct or else through one port."""
        if self.direct_link:
            return self.path_gains[2]
        mean, std = self.fading.bs_ris
        return float((np.mean(np.abs(np.asarray(mean)) ** 2) + std**2) * self.path_gains[1])

    def moments(self) -> Moments:
        """Return the means and covariances of the links and of their cascade: a prior for LMMSE.

        Example:
            >>> moments = Scenario(Surface(2, 3), num_bs_ant=4, num_users=2).moments()
            >>> moments.cascade_mean().shape, moments.cascade_covariance().shape
            ((2, 6, 4), (2, 6, 6))
        """
        return moments_of(self.fading.alone("moments, and pilots with a prior,"))

    def line_of_sight(
        self, points: ArrayLike | None = None, *, directions: ArrayLike | None = None
    ) -> Channels:
        """Return the channels to one antenna at each of many places, with no fading.

        Every link has its whole path gain in the line of sight. To steer or focus the surface,
        `solve` them.

        Args:
            points: [..., 3], in metres. They take the place of the users.
            directions: In place of `points`, vectors [..., 3] from the surface, along the scene's
                axes. They have no distance, so ``ris_ue`` is a plane wave with no path loss, and
                there is no direct link.

        Returns:
            `Channels` with the batch axes [...], which share one ``bs_ris``.

        Example:
            >>> seen = Scenario(Surface(4, 4)).line_of_sight(directions=[[1, 0, 0], [1, 1, 0]])
            >>> fris.solve(seen, fris.Codebook.uniform(4), 8, "global").certified.tolist()
            [True, True]
        """
        if (points is None) == (directions is None):
            raise ValueError("line_of_sight takes points or directions=: give one of them")
        name, given = ("points", points) if directions is None else ("directions", directions)
        places, fading = geometry.check_points(name, given), self.fading.unfaded
        size = 128 * (places.size // 3) * (self.num_ports + self.num_bs_ant)
        _checks.memory(f"the links to these {name}", size, "give fewer at a time")
        channels = fading.means_along(places) if points is None else fading.means_at(places)
        fading.warn_if_near(np.empty((0, 3)) if points is None else places.reshape(-1, 3))
        return channels

    def sample(
        self,
        batch_size: int,
        seed: int | np.random.SeedSequence | np.random.Generator | None = None,
        *,
        fadings: int | None = None,
    ) -> Channels | Any:  # Or MIMOChannels, which code for one user should not have to rule out.
        """Draw `batch_size` independent realisations.

        With one seed, a larger batch begins with the smaller one, and blocking the direct link
        leaves the other two as they were.

        Args:
            batch_size: The number of realisations, which is the first axis of every link.
            seed: An integer, or a seed sequence or generator of NumPy. None differs at each call.
            fadings: Adds a second batch axis of so many draws, over which the users stay in place.

        Returns:
            `Channels` if there is one receive antenna in all, and else `MIMOChannels`, whose rows
            are the antennas of the first user, then those of the second, and so on.

        Example:
            >>> Scenario(num_bs_ant=4).sample(5, seed=0).effective([1] * 64).shape
            (5, 4)
        """
        count = _checks.integer("batch_size", batch_size)
        each = 1 if fadings is None else _checks.integer("fadings", fadings)
        links, _ = self.fading.draw(count * each, _checks.generator(seed), fadings=each)
        axes = (count,) if fadings is None else (count, each)
        return type(links)._make(x if x is None else x.reshape(axes + x.shape[1:]) for x in links)
