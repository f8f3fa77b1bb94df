"""The three links from a Sionna RT scene."""

import copy
import importlib
import inspect
import itertools
import math
from collections.abc import Iterator, Mapping, ValuesView
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from tqdm import tqdm

from sionna_fris import _checks
from sionna_fris._extras import require_ray_tracer
from sionna_fris.model import geometry
from sionna_fris.model.channels import Channels, MIMOChannels
from sionna_fris.model.geometry import Floats
from sionna_fris.model.surface import Surface

_HASH_SLOTS = 1_000_000  # The least that Sionna gives a source.
_MAX_SHARED_CANDIDATES = _HASH_SLOTS // 200
_MAX_TARGETS = 256
# Sources times rays or candidates times depth, in one call: eight sources at Sionna's defaults.
_MAX_INTERACTIONS = 24_000_000
_QUIET_SECONDS = 10  # A link that takes longer shows a progress bar.
# Sionna's angles are float32, so a cosine below this cannot be told from a grazing one.
_GRAZING = 1e-6

Indices = NDArray[np.intp]
Native: TypeAlias = Any  # An object of Sionna RT, whose classes need not be installed.


def trace_channels(
    scene: Native,
    bs: Native,
    surface: Surface,
    ris_position: ArrayLike,
    ue_positions: object,
    *,
    ris_orientation: ArrayLike = geometry.NO_ROTATION,
    ue_orientations: ArrayLike | None = None,
    frequencies: ArrayLike | None = None,
    pattern: str = "iso",
    polarization: str = "V",
    two_sided: bool = False,
    mimo: bool | None = None,
    users_at_once: int = 1,
    **solver_options: object,
) -> Channels | MIMOChannels:
    r"""Trace the three links with Sionna RT, keeping their absolute phases.

    A coefficient is the sum over the paths :math:`p` that Sionna finds between two antennas,

    .. math:: h(f) = \sum_p a_p \, e^{-j 2 \pi (f_c + f) \tau_p},

    where the carrier :math:`f_c` is ``scene.frequency``. Each port is an antenna with the given
    `pattern` and `polarization` that sends on what it receives, so in free space each hop follows
    Friis. The surface casts no shadow, and its ports are not coupled. The base station has
    ``scene.tx_array`` and each user ``scene.rx_array``; an array that is not set is one
    isotropic, vertically polarised antenna. The scene is not changed.

    Args:
        scene: A ``sionna.rt.Scene``.
        bs: The base station: a ``sionna.rt.Transmitter``, the name of one in the scene, or a
            position in metres.
        surface: The ports.
        ris_position: [3], the centre of the surface in metres.
        ue_positions: [..., 3], in metres; a ``mitsuba.Point3f``; or ``sionna.rt.Receiver`` objects
            or their names, alone, in lists or as ``scene.receivers``.
        ris_orientation: [3], Sionna's rotations in radians, as for `Scenario`.
        ue_orientations: [3] or [..., 3], the same for the users. By default a ``Receiver`` keeps
            its own, and any other user is unrotated.
        frequencies: [F], offsets from the carrier in Hz, or None for the carrier alone.
        pattern: The name of a Sionna RT antenna pattern, for the ports.
        polarization: ``"V"`` or ``"H"``, in the frame of the surface.
        two_sided: If False, the surface neither serves nor hears a device behind its plane, and
            paths that meet it from behind are dropped.
        mimo: If True, the U users of `ue_positions` [..., U, 3] share one configuration of the
            surface. If False, each antenna of each user is a problem of its own. None is False,
            with a warning if a user has several antennas.
        users_at_once: How many users may share a call of Sionna's solver. With 1, a user's
            channel does not depend on the others. More is faster, but Sionna then drops a path now
            and then, and which one depends on who else is in the call.
        solver_options: Passed on to ``sionna.rt.PathSolver``, such as `max_depth`,
            `samples_per_src`, `synthetic_array` or `deterministic`.

    Returns:
        `Channels` whose batch axes are those of `ue_positions`, then the user's antennas if there
        are several, then F if `frequencies` is given. With `mimo`, `MIMOChannels` whose rows are
        the antennas, user by user, and whose batch axes are those before U, then F.
        ``bs_ris`` is stored once for all users.

    Warns:
        UserWarning: If the surface serves nobody, an angle looks like degrees, plane waves are
            used in the near field, or a trace reaches ``max_num_paths_per_src``.

    Example:
        >>> from sionna import rt
        >>> users = [[20, 15, 1.5], [45, -3, 1.5]]
        >>> places = [30, -20, 10], Surface(4, 4), [0, 0, 5], users
        >>> trace_channels(rt.load_scene(), *places, mimo=True, max_depth=0).ris_ue.shape
        (2, 16)
    """
    rt = require_ray_tracer("trace_channels")
    _checks.instance("scene", scene, rt.Scene, "sionna.rt.load_scene()")
    _checks.instance("surface", surface, Surface, "Surface(rows=8, cols=8, spacing=0.25)")
    _checks.choice("pattern", pattern, rt.antenna_pattern.antenna_pattern_registry.list())
    one_sided = not _checks.flag("two_sided", two_sided)
    as_rows = mimo is not None and _checks.flag("mimo", mimo)
    users, turns = _placed("ue_positions", ue_positions, rt.Receiver, scene.receivers)
    if ue_orientations is not None:
        turns = geometry.check_points("ue_orientations", ue_orientations)
        if turns.shape != users.shape[-turns.ndim :]:
            fix = f"[3], or {users.shape} for each user"
            raise _checks.wrong_shape("ue_orientations", turns.shape, fix)
    at_once = _checks.integer("users_at_once", users_at_once)
    tracer = Tracer(rt, scene, frequencies, at_once, solver_options)

    single = Surface(1, 1).planar_array()
    site = _placed("bs", bs, rt.Transmitter, scene.transmitters)
    place, turn = (np.array([geometry.check_position("bs", x)]) for x in site)
    station = Devices("the base station", scene.tx_array or single, place, turn)
    turns = np.broadcast_to(turns, users.shape).reshape(-1, 3)
    ue = Devices("a user", scene.rx_array or single, users.reshape(-1, 3), turns)
    antennas = len(ue.positions) * ue.array.num_ant + station.array.num_ant
    _checks.memory(
        f"the channels of {surface.num_ports:,} ports to {antennas:,} antennas",
        16 * surface.num_ports * antennas * len(tracer.offsets),
        "trace fewer users or frequencies in a call",
    )
    ris = Devices(
        "the surface",
        surface.planar_array(pattern, polarization),
        np.array([geometry.check_position("ris_position", ris_position)]),
        np.array([geometry.check_position("ris_orientation", ris_orientation)]),
        one_sided,
    )
    places = {"bs": station.positions, "ris_position": ris.positions, "ue_positions": ue.positions}
    for (name, here), (other, there) in itertools.combinations(places.items(), 2):
        if (here == there).all(axis=-1).any():
            raise ValueError(f"{name} and {other} are both at {here[0].tolist()}: move them apart")
    if mimo is None and ue.array.num_ant > 1:
        _checks.warn(
            f"each of a user's {ue.array.num_ant} antennas is a batch entry, so solve would give "
            "each a surface of its own: pass mimo=True for one surface, or mimo=False to keep this"
        )
    for end in station, ris, ue:
        geometry.warn_of_degrees(end.name, end.orientations)

    links = [tracer.link(*hop) for hop in [(station, ris), (ris, ue), (station, ue)]]
    tracer.warn_of_doubts(station, ris, ue, [x.reshape(len(x), -1).any(1) for x in links])
    bs_ris, ris_ue, bs_ue = links
    band = () if frequencies is None else (len(tracer.offsets),)
    bs_ris = bs_ris[0].swapaxes(0, 1).reshape(*band, surface.num_ports, -1)
    if as_rows:
        return MIMOChannels(bs_ris, *(_rows(x, users.shape[:-2], band) for x in (ris_ue, bs_ue)))
    batch = users.shape[:-1] + ((ue.array.num_ant,) if ue.array.num_ant > 1 else ()) + band
    return Channels(bs_ris, ris_ue.reshape(*batch, -1), bs_ue.reshape(*batch, -1))


def _rows(
    link: NDArray[np.complex128], batch: tuple[int, ...], band: tuple[int, ...]
) -> NDArray[np.complex128]:
    """Return `link` [users, antennas, F, X] as [*batch, *band, rows, X]."""
    by_frequency = link.reshape(*batch, -1, *link.shape[-2:]).swapaxes(-2, -3)
    return by_frequency.reshape(*batch, *band, *by_frequency.shape[-2:])


def _placed(name: str, given: object, kind: type, in_scene: Mapping[str, object]) -> list[Floats]:
    """Return the positions and orientations [..., 3] of points, devices of a `kind`, or names."""

    def read(item: Native, field: str) -> Native:
        if isinstance(item, str):
            if not in_scene:
                missing = f"the scene has no {kind.__name__.lower()}"
                raise ValueError(f"{name}={item!r} but {missing}: give a position")
            item = in_scene[_checks.choice(name, item, in_scene)]
        if isinstance(item, kind):
            return getattr(item, field)
        if isinstance(item, Mapping):
            item = item.values()
        if isinstance(item, list | tuple | ValuesView):
            return [read(part, field) for part in item]
        return item if field == "position" else np.zeros(np.shape(geometry.coordinates_last(item)))

    return [geometry.check_points(name, read(given, x)) for x in ("position", "orientation")]


class Devices(NamedTuple):
    """One end of a link: D devices with one Sionna RT `array`, each placed and turned [D, 3]."""

    name: str
    array: Native
    positions: Floats
    orientations: Floats
    one_sided: bool = False

    @property
    def elements(self) -> Floats:
        """[E, 3], the elements of the unrotated array, in wavelengths from its centre."""
        return self.array.normalized_positions.numpy().T.astype(np.float64)

    def faces(self, directions: Floats) -> NDArray[np.bool_]:
        """Return [...], whether the antennas radiate along `directions` [..., 3]."""
        if not self.one_sided:
            return np.ones(directions.shape[:-1], bool)
        normal = geometry.axes(self.orientations[0])[0]
        return directions @ normal > _GRAZING * np.linalg.norm(directions, axis=-1)


def check_frequencies(frequencies: ArrayLike | None) -> Floats:
    """Return [F], `frequencies` as offsets in Hz; None is the carrier alone."""
    given = [0] if frequencies is None else frequencies
    fix = "a list of one or more offsets from the carrier, in Hz"
    return geometry.check_reals("frequencies", given, fix, lambda offsets: offsets.ndim == 1)


class Tracer:
    """Traces links at `offsets` [F] from the carrier, in calls small enough to lose no paths.

    The receivers of one call to Sionna's solver share two things. One is the cap on candidate
    paths. The other is a hash table of the candidates seen so far, where a collision drops a path
    however high the cap is. And each source of a call gets a table, a buffer and rays of its own,
    which is where the memory goes.
    """

    def __init__(
        self,
        rt: ModuleType,
        scene: Native,
        frequencies: ArrayLike | None,
        users_at_once: int,
        options: Mapping[str, object],
    ) -> None:
        self._rt, self._scene, self._options = rt, scene, dict(options)
        deterministic = _checks.flag("deterministic", self._options.pop("deterministic", False))
        if deterministic and "deterministic" not in inspect.signature(rt.PathSolver).parameters:
            raise ValueError(
                f"deterministic=True is unknown to sionna-rt {rt.__version__}: upgrade it, or "
                "leave the option out"
            )
        self._solver = rt.PathSolver(deterministic=True) if deterministic else rt.PathSolver()
        self._generate, self._candidates = vars(self._solver)["_candidate_generator"], 0
        vars(self._solver)["_candidate_generator"] = self._generate_and_count
        self._carrier = float(scene.frequency[0])
        self.offsets = check_frequencies(frequencies)
        if np.abs(self.offsets).max() > self._carrier / 2:
            raise ValueError(
                f"frequencies reach {np.abs(self.offsets).max():g} Hz, over half the carrier: "
                f"give offsets from scene.frequency={self._carrier:g}, not absolute frequencies"
            )
        _, *parameters = inspect.signature(self._solver).parameters.values()
        known = {parameter.name: parameter.default for parameter in parameters}
        for name in self._options.keys() - known:
            fix = _checks.suggestion(name, [*known, "deterministic"])
            raise TypeError(f"{name} is not a PathSolver option: {fix}")
        settings = known | self._options
        self._cap = _checks.integer("max_num_paths_per_src", settings["max_num_paths_per_src"])
        self._plane_waves = _checks.flag("synthetic_array", settings["synthetic_array"])
        self._capped: list[str] = []  # The links in which a trace has reached the cap.
        depth = _checks.integer("max_depth", settings["max_depth"], 0)
        rays = _checks.integer("samples_per_src", settings["samples_per_src"])
        per_source = max(self._cap, rays, _HASH_SLOTS) * max(depth, 3)
        self._sources_at_once = max(_MAX_INTERACTIONS // per_source, 1)
        # Lines of sight are not hashed, so with nothing else the users cannot affect each other.
        self._users_at_once = users_at_once if depth else _MAX_TARGETS
        # Sionna stores lines of sight without looking at the cap, so they must fit below it.
        self._targets_at_once = max(min(_MAX_TARGETS, self._cap - 1), 1)
        if deterministic and depth:  # It keeps every ray for each pair of source and target.
            self._targets_at_once = min(self._targets_at_once, self._sources_at_once)
            self._sources_at_once = 1

    def link(self, source: Devices, targets: Devices) -> NDArray[np.complex128]:
        """Return [D, target antennas, F, source antennas], from one source to D targets."""
        # Sionna numbers the antennas of an array by polarisation, and then by element.
        count, band = len(targets.positions), len(self.offsets)
        received, sent = targets.array.array_size, source.array.array_size
        link = np.zeros(
            (count, targets.array.num_ant // received, received, band, source.array.num_ant),
            np.complex128,
        )
        by_element = link.reshape(*link.shape[:-1], -1, sent)
        outwards = targets.positions - source.positions
        served = np.flatnonzero(source.faces(outwards) & targets.faces(-outwards))
        at_once = sent if self._plane_waves else self._sources_at_once
        with tqdm(
            desc=f"tracing {source.name} to {targets.name}",
            total=len(served) * received * sent,
            delay=_QUIET_SECONDS,
            mininterval=5,
            bar_format="{l_bar}{bar}| {elapsed}<{remaining}",
        ) as bar:
            for sending in _chunks(np.arange(sent), at_once):
                part = self._part(source, np.arange(1), sending)
                block = by_element[..., sending[0] : sending[-1] + 1]
                for users, listening, response in self._responses(part, targets, served, bar):
                    index = np.ix_(users, np.arange(link.shape[1]), listening)
                    block[index] = response.reshape(*map(np.size, index), *block.shape[3:])
        return link.reshape(count, -1, band, source.array.num_ant)

    def warn_of_doubts(
        self, station: Devices, ris: Devices, users: Devices, linked: list[ArrayLike]
    ) -> None:
        """Warn of what is doubtful, given which targets each of the three links has `linked`."""
        sides = zip(("the base station", "every user"), linked, strict=False)
        unlinked = [who for who, found in sides if not np.any(found)]
        normal = geometry.axes(ris.orientations[0])[0]
        vectors = station.positions - ris.positions, users.positions - ris.positions
        fix = "set two_sided=True"
        is_turned_away = ris.one_sided and geometry.warn_if_behind(normal, *vectors, fix)
        if unlinked and not is_turned_away:
            _checks.warn(
                f"the surface serves nobody: it is cut off from {' and '.join(unlinked)}; move it "
                "into their view and a few centimetres clear of any wall, or raise max_depth"
            )
        if self._plane_waves:
            ends = [geometry.End(x.name, x.elements, *x[2:4]) for x in (station, ris, users)]
            wavelength = geometry.SPEED_OF_LIGHT / self._carrier
            geometry.warn_if_near(ends, linked, wavelength, "pass synthetic_array=False")
        if self._capped:
            _checks.warn(
                f"the trace from {' and from '.join(self._capped)} reached max_num_paths_per_src="
                f"{self._cap:,}, so paths were dropped: raise it, or lower samples_per_src"
            )

    def _generate_and_count(self, **arguments: object) -> Native:
        """Run the solver's generator of candidates, and keep the most that a source found.

        The paths that Sionna returns are the few valid ones, which do not show a cap being reached.
        """
        buffer = self._generate(**arguments)
        buffer.schedule()
        importlib.import_module("drjit").eval()  # By name, since mypy cannot parse its stubs.
        sources = buffer.source_indices.numpy()[: buffer.paths_counter[0]]
        self._candidates = int(np.bincount(sources, minlength=1).max())
        return buffer

    def _responses(
        self, source: Devices, targets: Devices, served: Indices, bar: tqdm
    ) -> Iterator[tuple[Indices, Indices, NDArray[np.complex128]]]:
        """Yield some targets, some of their elements and their response, until all are traced."""
        elements = np.arange(targets.array.array_size)
        most = self._targets_at_once
        ends_per_user = 1 if self._plane_waves else len(elements)
        pending = [
            (users, listening)
            for users in _chunks(served, min(self._users_at_once, most // ends_per_user))
            for listening in _chunks(elements, len(elements) if self._plane_waves else most)
        ]
        while pending:
            users, listening = pending.pop()
            part = self._part(targets, users, listening)
            paths = self._solver(self._scene_of(source, part), **self._options)
            crowding = self._candidates / min(_MAX_SHARED_CANDIDATES, self._cap)
            pieces = math.floor(crowding) + 1
            if pieces > 1 and len(users) > 1:
                pending += [(some, listening) for some in _chunks(users, len(users) // pieces)]
            elif pieces > 1 and len(listening) > 1 and not self._plane_waves:
                pending += [(users, some) for some in _chunks(listening, len(listening) // pieces)]
            else:
                name = f"{source.name} to {targets.name}"
                if self._candidates >= self._cap and name not in self._capped:
                    self._capped.append(name)
                if paths.tau.shape[-1]:
                    yield users, listening, self._response(paths, source, part)
                bar.update(len(users) * len(listening) * source.array.array_size)

    def _response(self, paths: Native, source: Devices, targets: Devices) -> NDArray[np.complex128]:
        real, imag, tau, theta_t, phi_t, theta_r, phi_r = map(
            _per_antenna,
            [*paths.a, paths.tau, paths.theta_t, paths.phi_t, paths.theta_r, paths.phi_r],
        )
        kept = source.faces(_unit_vectors(theta_t, phi_t))
        kept &= targets.faces(_unit_vectors(theta_r, phi_r))
        a = kept * (real + 1j * imag)
        # Paths.cfr would form this phase, of up to millions of radians, in float32.
        turns = (tau * frequency for frequency in self._carrier + self.offsets)
        return np.stack([(a * np.exp(-2j * np.pi * t)).sum(axis=-1) for t in turns], axis=2)

    def _part(self, devices: Devices, which: Indices, elements: Indices) -> Devices:
        """Return some of the `devices`, with only some `elements` of their array."""
        array = devices.array
        if len(elements) < array.array_size:
            places = np.ascontiguousarray(devices.elements[elements].T, np.float32)
            array = self._rt.AntennaArray(array.antenna_pattern, places)
        positions, orientations = devices.positions[which], devices.orientations[which]
        return devices._replace(array=array, positions=positions, orientations=orientations)

    def _scene_of(self, source: Devices, targets: Devices) -> Native:
        """Return a scene that shares the geometry but holds only these devices."""
        scene = copy.copy(self._scene)
        vars(scene).update({k: dict(v) for k, v in vars(scene).items() if isinstance(v, dict)})
        for name in [*scene.transmitters, *scene.receivers]:
            scene.remove(name)
        scene.tx_array, scene.rx_array = source.array, targets.array
        for kind, end in (self._rt.Transmitter, source), (self._rt.Receiver, targets):
            for index, position in enumerate(end.positions.tolist()):
                name = f"sionna_fris {kind.__name__} {index}"
                orientation = end.orientations[index].tolist()
                scene.add(kind(name, position=position, orientation=orientation))
        return scene


def _chunks(indices: Indices, size: int) -> list[Indices]:
    size = max(size, 1)
    return [indices[start : start + size] for start in range(0, len(indices), size)]


def _per_antenna(tensor: Native) -> Floats:
    """Return [targets, their antennas or 1, source antennas or 1, paths] of the one source."""
    array = tensor.numpy().astype(np.float64)
    return array[:, None] if array.ndim == 3 else array[:, :, 0]


def _unit_vectors(zenith: Floats, azimuth: Floats) -> Floats:
    radius = np.sin(zenith)
    return np.stack([radius * np.cos(azimuth), radius * np.sin(azimuth), np.cos(zenith)], axis=-1)
