"""The three links from a Sionna RT scene."""

import copy
import inspect
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sionna_fris import _checks
from sionna_fris._extras import require
from sionna_fris.model.channels import Channels
from sionna_fris.model.scenario import Position, check_position
from sionna_fris.model.surface import Surface

# Sionna caps the paths of a source over all its receivers together, and drops the rest silently.
_USERS_AT_ONCE = 64
# Sionna's angles are float32, so a cosine below this cannot be told from a grazing one.
_GRAZING = 1e-6
_NO_ROTATION = (0.0, 0.0, 0.0)


def trace_channels(
    scene: Any,
    bs: Any,
    surface: Surface,
    ris_position: ArrayLike,
    ue_positions: ArrayLike,
    *,
    ris_orientation: ArrayLike = _NO_ROTATION,
    frequencies: ArrayLike | None = None,
    pattern: str = "iso",
    polarization: str = "V",
    two_sided: bool = False,
    **solver_options: Any,
) -> Channels:
    """Trace the three links with Sionna RT, keeping their absolute phases.

    Each port is an antenna with the given `pattern` and `polarization` that sends on what it
    receives, so in free space each hop follows Friis. The surface casts no shadow, and its ports
    are not coupled. The carrier is ``scene.frequency``. The base station has ``scene.tx_array``
    and each user ``scene.rx_array``, unrotated; an array that is not set is one isotropic,
    vertically polarised antenna. The scene is not changed.

    Args:
        scene: A ``sionna.rt.Scene``.
        bs: The base station: a ``sionna.rt.Transmitter``, the name of one in the scene, or a
            position in metres.
        surface: The ports.
        ris_position: [3], the centre of the surface in metres.
        ue_positions: [..., 3], in metres.
        ris_orientation: [3], Sionna's rotations about z, y and x, in radians. Unrotated, the
            surface faces +x; ``(pi / 2, 0, 0)`` turns it to +y and ``(0, pi / 2, 0)`` to -z.
        frequencies: [F], offsets from the carrier in Hz, or None for the carrier alone.
        pattern: The name of a Sionna RT antenna pattern, for the ports.
        polarization: ``"V"`` or ``"H"``, in the frame of the surface.
        two_sided: If False, the surface neither serves nor hears a device behind its plane, and
            paths that meet it from behind are dropped.
        solver_options: Passed on to ``sionna.rt.PathSolver``, such as `max_depth`,
            `samples_per_src` or `synthetic_array`.

    Returns:
        Channels whose batch axes are those of `ue_positions`, then the user's antennas if there
        are several, then F if `frequencies` is given. ``bs_ris`` is stored once for all users.
    """
    rt = require("sionna.rt", "rt", "trace_channels")
    _checks.instance("scene", scene, rt.Scene, "sionna.rt.load_scene()")
    _checks.instance("surface", surface, Surface, "Surface(rows=8, cols=8, spacing=0.25)")
    _checks.choice("pattern", pattern, rt.antenna_pattern.antenna_pattern_registry.list())
    one_sided = not _checks.flag("two_sided", two_sided)
    users = _check_users(ue_positions)
    tracer = _Tracer(rt, scene, frequencies, solver_options)

    single_antenna = Surface(1, 1).planar_array()
    station = _End(scene.tx_array or single_antenna, *_place_bs(rt, scene, bs))
    ris = _End(
        surface.planar_array(pattern, polarization),
        np.array([check_position("ris_position", ris_position)]),
        check_position("ris_orientation", ris_orientation),
        one_sided,
    )
    ue = _End(scene.rx_array or single_antenna, users.reshape(-1, 3))
    _check_apart(bs=station, ris_position=ris, ue_positions=ue)

    band = () if frequencies is None else (len(tracer.offsets),)
    antennas = (ue.array.num_ant,) if ue.array.num_ant > 1 else ()
    batch = users.shape[:-1] + antennas + band
    return Channels(
        tracer.link(station, ris)[0].swapaxes(0, 1).reshape(*band, surface.num_ports, -1),
        tracer.link(ris, ue).reshape(*batch, -1),
        tracer.link(station, ue).reshape(*batch, -1),
    )


def check_frequencies(frequencies: ArrayLike | None) -> NDArray[np.float64]:
    """Return [F], `frequencies` as offsets in Hz; None is the carrier alone."""
    offsets = _checks.complex_array("frequencies", [0] if frequencies is None else frequencies)
    if offsets.ndim != 1 or not offsets.size or offsets.imag.any():
        raise ValueError(
            f"frequencies={_checks.brief(frequencies)} is not valid: "
            "give a list of one or more offsets from the carrier, in Hz"
        )
    return offsets.real.astype(np.float64)


class _End(NamedTuple):
    """One end of a link: like devices at `positions` [D, 3]."""

    array: Any
    positions: NDArray[np.float64]
    orientation: Position = _NO_ROTATION
    one_sided: bool = False

    def faces(self, directions: NDArray[Any]) -> NDArray[np.bool_]:
        """Return [...], whether the antennas radiate along `directions` [..., 3]."""
        if not self.one_sided:
            return np.ones(directions.shape[:-1], bool)
        azimuth, downtilt, _ = self.orientation
        normal = _unit_vectors(math.pi / 2 + downtilt, azimuth)
        return directions @ normal > _GRAZING * np.linalg.norm(directions, axis=-1)


class _Tracer:
    """Traces links in a scene, at `offsets` [F] from its carrier."""

    def __init__(
        self, rt: Any, scene: Any, frequencies: ArrayLike | None, options: dict[str, Any]
    ) -> None:
        self.rt, self.scene, self.options = rt, scene, options
        self.solver = rt.PathSolver()
        self.carrier = float(scene.frequency[0])
        self.offsets = check_frequencies(frequencies)
        if np.abs(self.offsets).max() > self.carrier / 2:
            raise ValueError(
                f"frequencies reach {np.abs(self.offsets).max():g} Hz, over half the carrier: "
                f"give offsets from scene.frequency={self.carrier:g}, not absolute frequencies"
            )
        known = list(inspect.signature(self.solver).parameters)[1:]
        for name in options.keys() - known:
            raise TypeError(f"{name} is not a PathSolver option: {_checks.suggestion(name, known)}")

    def link(self, source: _End, targets: _End) -> NDArray[np.complex128]:
        """Return [D, target antennas, F, source antennas], from one source to D targets."""
        shape = targets.array.num_ant, len(self.offsets), source.array.num_ant
        link = np.zeros((len(targets.positions), *shape), np.complex128)
        outwards = targets.positions - source.positions
        served = np.flatnonzero(source.faces(outwards) & targets.faces(-outwards))
        for start in range(0, len(served), _USERS_AT_ONCE):
            some = served[start : start + _USERS_AT_ONCE]
            link[some] = self._response(source, targets._replace(positions=targets.positions[some]))
        return link

    def _response(self, source: _End, targets: _End) -> Any:
        paths = self.solver(self._stage(source, targets), **self.options)
        if not paths.tau.shape[-1]:
            return 0
        real, imag, tau, theta_t, phi_t, theta_r, phi_r = map(
            _per_antenna,
            [*paths.a, paths.tau, paths.theta_t, paths.phi_t, paths.theta_r, paths.phi_r],
        )
        kept = source.faces(_unit_vectors(theta_t, phi_t))
        kept &= targets.faces(_unit_vectors(theta_r, phi_r))
        a = kept * (real + 1j * imag)
        # Paths.cfr would form this phase, of up to millions of radians, in float32.
        turns = (tau * frequency for frequency in self.carrier + self.offsets)
        return np.stack([(a * np.exp(-2j * np.pi * t)).sum(axis=-1) for t in turns], axis=2)

    def _stage(self, source: _End, targets: _End) -> Any:
        """Return a scene that shares the geometry but holds only these devices."""
        stage = copy.copy(self.scene)
        vars(stage).update({k: dict(v) for k, v in vars(stage).items() if isinstance(v, dict)})
        for name in [*stage.transmitters, *stage.receivers]:
            stage.remove(name)
        stage.tx_array, stage.rx_array = source.array, targets.array
        for kind, end in (self.rt.Transmitter, source), (self.rt.Receiver, targets):
            for index, position in enumerate(end.positions.tolist()):
                name = f"sionna_fris {kind.__name__} {index}"
                stage.add(kind(name, position=position, orientation=list(end.orientation)))
        return stage


def _per_antenna(tensor: Any) -> NDArray[np.float64]:
    """Return [targets, their antennas or 1, source antennas or 1, paths] of the one source."""
    array = tensor.numpy().astype(np.float64)
    return array[:, None] if array.ndim == 3 else array[:, :, 0]


def _unit_vectors(zenith: Any, azimuth: Any) -> NDArray[np.float64]:
    radius = np.sin(zenith)
    return np.stack([radius * np.cos(azimuth), radius * np.sin(azimuth), np.cos(zenith)], axis=-1)


def _place_bs(rt: Any, scene: Any, bs: Any) -> tuple[NDArray[np.float64], Position]:
    """Return the position [1, 3] and the orientation of the base station."""
    if isinstance(bs, str):
        if not scene.transmitters:
            raise ValueError(f"bs={bs!r} but the scene has no transmitter: give a position")
        bs = scene.transmitters[_checks.choice("bs", bs, scene.transmitters)]
    if not isinstance(bs, rt.Transmitter):
        return np.array([check_position("bs", bs)]), _NO_ROTATION
    position, orientation = (
        check_position("bs", point.numpy().ravel()) for point in (bs.position, bs.orientation)
    )
    return np.array([position]), orientation


def _check_users(ue_positions: ArrayLike) -> NDArray[np.float64]:
    positions = _checks.complex_array("ue_positions", ue_positions)
    if positions.shape[-1:] != (3,) or not positions.size or positions.imag.any():
        raise ValueError(
            f"ue_positions={_checks.brief(ue_positions)} is not valid: "
            "give [..., 3], the (x, y, z) of one user or more"
        )
    return positions.real.astype(np.float64)


def _check_apart(**ends: _End) -> None:
    for (name, end), (other_name, other) in itertools.combinations(ends.items(), 2):
        if (end.positions == other.positions).all(axis=-1).any():
            raise ValueError(
                f"{name} and {other_name} are both at {end.positions[0].tolist()}: move them apart"
            )
