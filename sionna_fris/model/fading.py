"""The three links of a `Scenario` as random variables: what NumPy and the layers both draw from."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray

from sionna_fris import _checks
from sionna_fris.model import geometry
from sionna_fris.model.channels import Channels, Links, MIMOChannels
from sionna_fris.model.geometry import Floats, Position, axes
from sionna_fris.model.propagation import Element, Propagation, Rician, UserLink, in_unit_disc
from sionna_fris.model.surface import MAX_FADING_PORTS, Surface, check_fading_ports
from sionna_fris.shim.dispatch import Complexes, Reals, Tensor, operations

# The x and y [B, U] of each user in the unit disc, or None if none has a disc.
Places = tuple[Reals, Reals] | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Fading:
    """The distribution of the links. The fields that are not listed are those of `Scenario`.

    Each link is ``mean + std * scattered``, where the scattered part is standard complex normal,
    correlated over the ports by `Surface.correlate`, and independent in all else.

    Attributes:
        centres: [U, 3], the centre of each user's disc, in metres.
        radii: [U], the radius of each disc, in metres.
        num_ue_ant: [U], the antennas of each user.
        element: The pattern and the orientation of the ports.
        doppler: The largest Doppler shift of the users, in Hz.
        to_surface: The law of ``bs_ris``.
        from_surface: The law of ``ris_ue``.
        direct: The law of ``bs_ue``, or None if it is blocked.
        others: Any further surfaces, whose ports follow these, and which add no direct link.
    """

    surface: Surface
    num_bs_ant: int
    bs_position: Position
    ris_position: Position
    los_model: str
    correlate_los: bool
    centres: Floats
    radii: Floats
    num_ue_ant: tuple[int, ...]
    element: Element
    to_surface: Propagation
    from_surface: Propagation
    doppler: float
    direct: Propagation | None = None
    others: tuple["Fading", ...] = ()

    def alone(self, what: str) -> "Fading":
        """Return these links, for `what` that is modelled with one surface only."""
        if self.others:
            raise ValueError(f"{what} are modelled for one surface: leave ris_positions out")
        return self

    @property
    def users_move(self) -> bool:
        """Whether any user is dropped anew in each realisation."""
        return bool(self.radii.any())

    @property
    def ports(self) -> Floats:
        """[M, 3], from the centre of the surface to each port in the scene, in wavelengths."""
        return self.surface.positions @ axes(self.element.orientation)

    @property
    def bs_ris_gain(self) -> float:
        """The path gain from the base station to the surface, with the gain of a port."""
        path_gain = self.to_surface.path_gain(math.dist(self.bs_position, self.ris_position))
        towards = np.subtract(self.bs_position, self.ris_position)
        return float(path_gain * self.element.gain(*towards))

    @cached_property
    def bs_ris(self) -> Rician:
        """The mean [M, N] and the deviation of the link to the surface."""
        law, (m, n, _) = self.to_surface, self._sizes
        _checks.memory("the line of sight", 40 * m * n, "use fewer ports or antennas")
        mixed = self.surface.correlate if self.correlate_los else np.asarray
        if not (law.near_field and law.los_share):
            return law.rician(self.bs_ris_gain, mixed(self._bs_ris_phasors()))
        # The link is reciprocal, so the base station can stand in for a user.
        reverse = replace(self._one_user(self.bs_position, n), from_surface=law)
        mean, std = reverse.ris_ue.at_centres()
        return Rician(mixed(np.transpose(np.asarray(mean))), std[0, 0])

    @cached_property
    def ris_ue(self) -> UserLink:
        """The link from the ports to the rows."""
        return self._user_link(self.from_surface, self.ris_position, self.surface, self.element)

    @cached_property
    def bs_ue(self) -> UserLink | None:
        """The link from the antennas to the rows, or None if it is blocked."""
        if self.direct is None:
            return None
        antennas = _antenna_row(self.num_bs_ant)
        return self._user_link(self.direct, self.bs_position, antennas, Element())

    @cached_property
    def unfaded(self) -> "Fading":
        """The same links with all power in their lines of sight, to one antenna of one user."""
        return replace(
            self.alone("lines of sight")._one_user(self.centres[0], 1),
            to_surface=replace(self.to_surface, rician_factor_db=math.inf),
            from_surface=replace(self.from_surface, rician_factor_db=math.inf),
            direct=self.direct and replace(self.direct, rician_factor_db=math.inf),
        )

    def means_at(self, points: Floats) -> Channels:
        """Return the means of the links of one user's antenna, if it were at `points` [..., 3]."""
        direct = self.bs_ue and self.bs_ue.mean_at(points)
        return Channels(self.bs_ris.mean, self.ris_ue.mean_at(points), direct)

    def means_along(self, directions: Floats) -> Channels:
        """Return the same for plane waves that leave the surface along `directions` [..., 3]."""
        lengths = np.hypot.reduce(directions, axis=-1, keepdims=True)
        if not lengths.all():
            raise ValueError("directions holds (0, 0, 0), which points nowhere: give it a length")
        units = directions / lengths
        amplitudes = np.sqrt(self.element.gain(*np.moveaxis(units[..., None], -2, 0)))
        phasors = self.from_surface.phasors(0.0, -units @ self.ports.T)
        return Channels(self.bs_ris.mean, amplitudes * phasors)

    def check_geometry(self) -> None:
        """Refuse places at which a path gain is infinite, and warn of those that look wrong."""
        if self.bs_position == self.ris_position:
            raise ValueError(
                f"bs_position and ris_position are both {self.bs_position}: move them apart"
            )
        for name, place in ("bs_position", self.bs_position), ("ris_position", self.ris_position):
            x, y, z = (self.centres - place).T
            for user in np.flatnonzero((z == 0) & (np.hypot(x, y) <= self.radii)):
                centre, radius = tuple(self.centres[user].tolist()), self.radii[user]
                where = f"within ue_radius={radius:g} of" if radius else "at"
                raise ValueError(
                    f"{name}={place} is {where} the user at {centre}: move them apart"
                    + (", in height if you like" if radius else "")
                )
        geometry.warn_of_degrees("the surface", self.element.orientation)
        normal, outwards = axes(self.element.orientation)[0], self.centres - self.ris_position
        if self.element.pattern != "iso":
            foremost = outwards + self.radii[:, None] * np.hypot(*normal[:2]) * normal
            to_station = np.subtract(self.bs_position, self.ris_position)
            geometry.warn_if_behind(normal, to_station, foremost, "leave element_pattern out")
        # Of each user's disc, check the centre and the point that is nearest to the surface.
        level = outwards * [1, 1, 0]
        steps = np.minimum(self.radii / np.linalg.norm(level, axis=1).clip(min=1e-9), 1)
        self.warn_if_near(np.concatenate([self.centres, self.centres - steps[:, None] * level]))

    def warn_if_near(self, places: Floats) -> None:
        """Warn if plane waves are too poor a model, for users at `places` [P, 3]."""
        m, n, antennas = *self._sizes[:2], max(self.num_ue_ant)
        is_plane = self.los_model == "plane_wave" and not self.to_surface.near_field
        if is_plane and max(m, n, antennas) <= MAX_FADING_PORTS:
            arrays = {
                "the base station": (_antenna_row(n).positions, np.array([self.bs_position])),
                "the surface": (self.ports, np.array([self.ris_position])),
                "a user": (_antenna_row(antennas).positions, places),
            }
            ends = [geometry.End(name, *x, np.zeros_like(x[1])) for name, x in arrays.items()]
            laws = self.to_surface, self.from_surface, self.direct
            shares: list[ArrayLike] = [law.los_share if law else 0 for law in laws]
            geometry.warn_if_near(ends, shares, laws[0].wavelength, "give Scenario near_field=True")

    def _one_user(self, place: Position, antennas: int) -> "Fading":
        return replace(self, centres=np.array([place]), radii=np.zeros(1), num_ue_ant=(antennas,))

    @property
    def _sizes(self) -> tuple[int, int, int]:
        """The numbers of ports, of antennas at the base station, and of rows."""
        return self.surface.num_ports, self.num_bs_ant, sum(self.num_ue_ant)

    def check_size(self, count: int) -> None:
        """Refuse `count` realisations if they are beyond the limits of the model."""
        m, n, r = self._sizes
        check_fading_ports(m)
        _checks.memory(
            f"batch_size={count:,} with {m:,} ports, {n:,} antennas and {r:,} receive antennas",
            3 * 16 * count * (m + r) * (n + r),  # The noise, its correlated copy and the links.
            "draw smaller batches" if count > 1 else "use fewer ports, antennas or users",
        )

    def draw(
        self, count: int, rng: Generator, places: Places = None, fadings: int = 1
    ) -> tuple[Links, Places]:
        """Return `count` realisations and their `places`, which change after so many `fadings`."""
        self.check_size(count)
        m, n, r = self._sizes
        further = [np.random.default_rng(rng.integers(2**63)) for _ in self.others]
        # One complex matrix a realisation: [[bs_ris, ris_ue.T], [bs_ue, the users' places]].
        white = rng.standard_normal((count, m + r, 2 * (n + r)))
        white *= math.sqrt(0.5)
        at_ports = self.surface.correlate(white[:, :m]).view(np.complex128)
        at_rows = white.view(np.complex128)[:, m:]
        if self.users_move and places is None:
            corner = at_rows[::fadings, 0, n : n + len(self.radii)].repeat(fadings, 0)
            places = in_unit_disc(corner.real, corner.imag)

        def to_users(link: UserLink, scattered: NDArray[np.complex128]) -> NDArray[np.complex128]:
            return _faded(link.at(*places) if places else link.at_centres(), scattered)

        bs_ris = _faded(self.bs_ris, at_ports[..., :n])
        ris_ue = to_users(self.ris_ue, at_ports[..., n:].swapaxes(1, 2))
        bs_ue = self.bs_ue and to_users(self.bs_ue, at_rows[..., :n])
        rows = MIMOChannels._make([bs_ris, ris_ue, bs_ue])
        links: Links = rows.row(0) if r == 1 else rows
        for other, its_rng in zip(self.others, further, strict=True):
            links = links.joined(other.draw(count, its_rng, places)[0])
        return links, places

    def drop(self, count: int, first: Generator, later: Generator) -> "Drop":
        """Return `count` realisations from the generator `first`, and more from `later`."""
        return Drop(self, *self.draw(count, first), lambda size, at: self.draw(size, later, at)[0])

    def _user_link(
        self, law: Propagation, start: Position, array: Surface, element: Element
    ) -> UserLink:
        users, rows = len(self.radii), self._sizes[2]
        # Without a line of sight, the places of the elements do not matter.
        size = array.num_ports if law.los_share else 1
        _checks.memory(
            f"the link to {rows:,} receive antennas", 24 * rows * (size + users), "use fewer users"
        )
        places = array.positions @ axes(element.orientation) if law.los_share else np.zeros((1, 3))
        owners = np.repeat(np.arange(users), self.num_ue_ant)
        antennas = np.concatenate([_antenna_row(count).positions for count in self.num_ue_ant])
        separations = np.moveaxis(antennas[:, None] - places, -1, 0)
        offsets, radii = (self.centres[owners] - start).T, np.diag(self.radii)[:, owners]
        link = UserLink(law, start, offsets, separations, radii, element)
        return link.checked_clear() if law.near_field else link

    def _bs_ris_phasors(self) -> NDArray[np.complex128]:
        if self.los_model == "random_phase":
            return np.exp(2j * np.pi * np.random.default_rng(0).random(self._sizes[:2]))
        ports = self.ports
        if self.los_model == "half_wavelength":
            ports = ports * (0.5 / self.surface.spacing)
        distance = math.dist(self.bs_position, self.ris_position)
        heading = np.subtract(self.ris_position, self.bs_position) / distance
        detours = (ports[:, None] - _antenna_row(self.num_bs_ant).positions) @ heading
        return self.to_surface.phasors(distance, detours)


class Drop(NamedTuple):
    """A batch of `channels` from `fading`, whose users stay at their `places` while the links fade.

    The channels are arrays or tensors, and ``draw(count, places)`` draws more of them.
    """

    fading: Fading
    channels: Links
    places: Places
    draw: Callable[[int | Tensor, Places], Links]

    def fadings(self, count: int) -> Links:
        """Return `count` fresh draws: for all realisations alike, or for each if users move."""
        if self.places is None:
            return self.draw(count, None)
        ops, (x, y) = operations(*self.places), self.places
        size, users = ops.shape(x)
        x, y = (ops.reshape(ops.broadcast_to(v, (count, size, users)), (-1, users)) for v in (x, y))
        return self.draw(count * size, (x, y))

    def at(self, times: ArrayLike) -> list[Links]:
        """Return the channels at each of `times`, in seconds from now.

        What is scattered towards the users has Clarke's correlation, J0(2 pi f_D t). The lines of
        sight and the link between base station and surface stay as they are.
        """
        from scipy.special import j0  # It is slow to import.

        now, ops = self.channels, operations(*self.channels)
        turns = 2 * math.pi * self.fading.doppler * np.asarray(times, float)
        kept = j0(turns)
        powers, modes = np.linalg.eigh(j0(turns[:, None] - turns) - np.outer(kept, kept))
        weights = np.column_stack([kept, modes * np.sqrt(powers.clip(0))]).tolist()
        draws = [now, *(self.draw(ops.shape(now.ris_ue)[0], self.places) for _ in turns)]

        def mixed(name: str, shares: list[float]) -> Complexes | None:
            if getattr(now, name) is None:
                return None
            total = sum(share * getattr(x, name) for share, x in zip(shares, draws, strict=True))
            return total + (1 - sum(shares)) * self._mean(name)

        return [now._replace(ris_ue=mixed("ris_ue", x), bs_ue=mixed("bs_ue", x)) for x in weights]

    def _mean(self, name: str) -> Complexes | float:
        """Return the line of sight of the link `name` to the users, from all surfaces."""
        link, places = getattr(self.channels, name), self.places
        ops, means = operations(link), []
        for law in filter(None, [getattr(x, name) for x in (self.fading, *self.fading.others)]):
            if places is None:
                mean = law.at_centres().mean
            else:
                mean = law.converted(lambda x: ops.like(x, places[0])).at(*places).mean
            if mean is None:
                return 0.0
            means.append(ops.like(mean if len(link.shape) == 3 else mean[..., 0, :], link))
        return ops.concat(means, -1)


def _antenna_row(num_antennas: int) -> Surface:
    """Return the array of a base station or user: half a wavelength apart, along y."""
    return Surface(1, num_antennas, 0.5)


def _faded(link: Rician, scattered: NDArray[np.complex128]) -> NDArray[np.complex128]:
    faded = np.multiply(link.std, scattered, order="C")
    if link.mean is not None:
        faded += link.mean
    return faded
