"""`trace_channels`, and the checks of its arguments."""

import itertools
from collections.abc import Mapping, ValuesView

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sionna_fris import _checks
from sionna_fris._extras import require_ray_tracer
from sionna_fris.model import doubts, geometry
from sionna_fris.model.channels import Channels, MIMOChannels
from sionna_fris.model.geometry import NO_ROTATION, Floats, check_points, check_position
from sionna_fris.model.ray_tracing.tracer import Devices, Native, Tracer
from sionna_fris.model.surface import Surface


def trace_channels(
    scene: Native,
    bs: Native,
    surface: Surface,
    ris_position: ArrayLike,
    ue_positions: object,
    *,
    ris_orientation: ArrayLike = NO_ROTATION,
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
        ris_orientation: [3], Sionna's rotations about z, y and x, in radians. Unrotated, the
            surface faces +x; ``(pi / 2, 0, 0)`` turns it to +y and ``(0, pi / 2, 0)`` to -z.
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
        turns = check_points("ue_orientations", ue_orientations)
        if turns.shape != users.shape[-turns.ndim :]:
            raise ValueError(
                f"ue_orientations has shape {turns.shape}: give [3], or {users.shape} for each user"
            )
    at_once = _checks.integer("users_at_once", users_at_once)
    tracer = Tracer(rt, scene, frequencies, at_once, solver_options)

    single = Surface(1, 1).planar_array()
    site = _placed("bs", bs, rt.Transmitter, scene.transmitters)
    place, turn = (np.array([check_position("bs", x)]) for x in site)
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
        np.array([check_position("ris_position", ris_position)]),
        np.array([check_position("ris_orientation", ris_orientation)]),
        one_sided,
    )
    _check_apart(bs=station, ris_position=ris, ue_positions=ue)
    if mimo is None and ue.array.num_ant > 1:
        _checks.warn(
            f"each of a user's {ue.array.num_ant} antennas is a batch entry, so solve would give "
            "each a surface of its own: pass mimo=True for one surface, or mimo=False to keep this"
        )
    for end in station, ris, ue:
        doubts.warn_of_degrees(end.name, end.orientations)

    links = [tracer.link(*hop) for hop in [(station, ris), (ris, ue), (station, ue)]]
    _warn_of_the_trace(tracer, station, ris, ue, [x.reshape(len(x), -1).any(1) for x in links])
    bs_ris, ris_ue, bs_ue = links
    band = () if frequencies is None else (len(tracer.offsets),)
    bs_ris = bs_ris[0].swapaxes(0, 1).reshape(*band, surface.num_ports, -1)
    if as_rows:
        return MIMOChannels(bs_ris, *(_rows(x, users.shape[:-2], band) for x in (ris_ue, bs_ue)))
    batch = users.shape[:-1] + ((ue.array.num_ant,) if ue.array.num_ant > 1 else ()) + band
    return Channels(bs_ris, ris_ue.reshape(*batch, -1), bs_ue.reshape(*batch, -1))


def _warn_of_the_trace(
    tracer: Tracer, station: Devices, ris: Devices, users: Devices, linked: list[ArrayLike]
) -> None:
    """Warn of what is doubtful, given which targets each of the three links has `linked`."""
    sides = zip(("the base station", "every user"), linked, strict=False)
    unlinked = [who for who, found in sides if not np.any(found)]
    normal = geometry.axes(ris.orientations[0])[0]
    vectors = station.positions - ris.positions, users.positions - ris.positions
    is_turned_away = ris.one_sided and doubts.warn_if_behind(normal, *vectors, "set two_sided=True")
    if unlinked and not is_turned_away:
        _checks.warn(
            f"the surface serves nobody: it is cut off from {' and '.join(unlinked)}; move it "
            "into their view and a few centimetres clear of any wall, or raise max_depth"
        )
    if tracer.plane_waves:
        ends = [doubts.End(x.name, x.elements, *x[2:4]) for x in (station, ris, users)]
        wavelength = geometry.SPEED_OF_LIGHT / tracer.carrier
        doubts.warn_if_near(ends, linked, wavelength, "pass synthetic_array=False")
    if tracer.capped:
        _checks.warn(
            f"the trace from {' and from '.join(tracer.capped)} reached max_num_paths_per_src="
            f"{tracer.cap:,}, so paths were dropped: raise it, or lower samples_per_src"
        )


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

    return [check_points(name, read(given, field)) for field in ("position", "orientation")]


def _check_apart(**ends: Devices) -> None:
    for (name, end), (other_name, other) in itertools.combinations(ends.items(), 2):
        if (end.positions == other.positions).all(axis=-1).any():
            raise ValueError(
                f"{name} and {other_name} are both at {end.positions[0].tolist()}: move them apart"
            )
