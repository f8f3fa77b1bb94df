"""Where a configured surface sends its power: over directions, and over a plane."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from sionna_fris import _checks
from sionna_fris.hardware.coupling import Coupling
from sionna_fris.model.channels import Channels
from sionna_fris.model.geometry import Floats, axes, check_reals
from sionna_fris.model.scenario import Scenario
from sionna_fris.model.transmission import rate
from sionna_fris.plots.curves import add_legend
from sionna_fris.plots.geometry import axes_or_new, one_configuration
from sionna_fris.shim.dispatch import operations
from sionna_fris.solvers.solution import AnySolution

Source = Callable[[Floats], Channels]
Setting = ArrayLike | AnySolution | Callable[[Channels], AnySolution] | None

_ENTRIES_AT_ONCE = 2**18
_TRACED_AT_ONCE = 1024
_PATTERN_RANGE_DB, _MAP_RANGE_DB = 40, 60


class Pattern(NamedTuple):
    """What `plot_pattern` drew."""

    ax: Axes
    azimuth_deg: Floats
    elevation_deg: Floats
    gain_db: Floats
    main_lobe_deg: tuple[float, float]


class Coverage(NamedTuple):
    """What `plot_coverage` drew."""

    ax: Axes
    points: Floats
    values: Floats


def plot_pattern(
    scenario: Scenario,
    w: ArrayLike | AnySolution,
    *,
    azimuth_deg: ArrayLike | None = None,
    elevation_deg: ArrayLike | None = None,
    distance: float | None = None,
    coupling: Coupling | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Pattern:
    """Draw the power that the surface reflects into each direction, and mark the main lobe.

    The base station lights it along their line of sight. The gain is over one port that is lit as
    the mean port is, and radiates isotropically: K such ports in phase have 20 log10 K dB.

    Args:
        scenario: The surface, its pattern and orientation, and the base station.
        w: [M], the coefficient of each port; or what `solve` returns for one realisation.
        azimuth_deg: Angles from the surface's normal towards its own y; by default -90 to 90. One
            number gives a cut along the elevation.
        elevation_deg: The same towards its own z. One number gives a cut along the azimuth.
        distance: In metres, for the pattern on a sphere. By default it is that of the far field.
        coupling: The `Coupling` between the ports.
        label: The name of a cut in the legend.
        ax: Where to draw; by default a new figure.

    Returns:
        A named tuple of `ax`, `azimuth_deg`, `elevation_deg`, `gain_db` ([elevations, azimuths], or
        one axis for a cut) and `main_lobe_deg`, the azimuth and elevation of the largest gain.

    Example:
        >>> head_on = fris.Scenario(bs_position=(60, 10, 5))
        >>> cut = fris.plot_pattern(head_on, [1] * 64, elevation_deg=0)
        >>> cut.main_lobe_deg, round(float(cut.gain_db.max()), 1)
        ((0.0, 0.0), 36.1)
    """
    _checks.instance("scenario", scenario, Scenario, "Scenario()")
    surface, w = scenario.surface, one_configuration(w, scenario.num_ports)
    given = {"azimuth_deg": azimuth_deg, "elevation_deg": elevation_deg}
    is_cut = any(x is not None and not np.ndim(x) for x in given.values())
    # A beam is about 50 / aperture degrees wide, which a map samples twice and a cut 20 times.
    per_degree = math.ceil(max(surface.rows, surface.cols) * surface.spacing / 25) * 10**is_cut
    default = np.arange(-90 * per_degree, 90 * per_degree + 1) / per_degree
    azimuths, elevations = (_axis(name, default if x is None else x) for name, x in given.items())
    if not azimuths.ndim + elevations.ndim:
        raise ValueError("azimuth_deg and elevation_deg are both numbers: leave one out, for a cut")
    across, up = np.radians(np.meshgrid(azimuths, elevations))
    units = np.stack([np.cos(up) * np.cos(across), np.cos(up) * np.sin(across), np.sin(up)], -1)
    units = units @ axes(scenario.ris_orientation)

    def reflected(some: Floats) -> Channels:
        if distance is None:
            return scenario.line_of_sight(directions=some)
        return scenario.line_of_sight(scenario.ris_position + distance * some).without_direct()

    fading = scenario.fading.unfaded
    reference = np.square(np.abs(np.asarray(fading.bs_ris.mean))).sum(-1).mean()
    if distance is not None:
        reference *= fading.from_surface.path_gain(_checks.positive("distance", distance))
    powers = _in_pieces(reflected, units, _ENTRIES_AT_ONCE // len(w), w, coupling)[..., 0]
    if not powers.any():
        raise ValueError("the surface reflects nothing: switch ports on, and face the base station")
    gain_db = _decibels(powers / reference)
    row, col = np.unravel_index(gain_db.argmax(), gain_db.shape)
    peak, lobe = gain_db[row, col], (float(azimuths.flat[col]), float(elevations.flat[row]))
    shown, ax = gain_db.clip(min=peak - _PATTERN_RANGE_DB), axes_or_new(ax)
    names = "Azimuth (degrees)", "Elevation (degrees)", "Gain over one port (dB)"
    if is_cut:
        along = 0 if azimuths.ndim else 1
        (line,) = ax.plot((azimuths, elevations)[along], shown.ravel(), label=label)
        ax.plot(lobe[along], peak, "v", color=line.get_color())
        ax.set(xlabel=names[along], ylabel=names[2], xmargin=0)
        ax.grid(visible=True, alpha=0.3)
        if label is not None:
            named = {str(line.get_label()): line for line in ax.lines}
            add_legend(ax, {k: v for k, v in named.items() if not k.startswith("_child")})
    else:
        _draw_map(ax, azimuths, elevations, shown, names)
        ax.plot(*lobe, "r+", markersize=10)
        ax.set_title(f"Main lobe: {peak:.1f} dB at ({lobe[0]:g}°, {lobe[1]:g}°)")
    return Pattern(ax, azimuths, elevations, gain_db.ravel() if is_cut else gain_db, lobe)


def plot_coverage(
    source: Scenario | Channels | Source,
    w: Setting,
    *,
    x: ArrayLike,
    y: ArrayLike,
    z: ArrayLike,
    no: float | None = None,
    coupling: Coupling | None = None,
    ax: Axes | None = None,
) -> Coverage:
    r"""Draw the received power or the rate of one antenna, over a plane.

    The base station sends a power of 1, by maximum-ratio transmission to each point. Where the
    channels have a last batch axis of subcarriers, the map shows the mean over them.

    Args:
        source: A `Scenario`, for its `line_of_sight`; a function from points [P, 3] to `Channels`,
            such as `trace_channels` with its other arguments fixed; or the `Channels` to all the
            `points` of an earlier result.
        w: [M] or a solution, for a surface that is held fixed; a function from `Channels` to their
            solution, for one that is set anew for each point; or None for no surface.
        x, y, z: In metres. Two are lists that span the map, and one is a number.
        no: The noise power. The map shows :math:`\log_2(1 + \|h(w)\|^2 / \text{no})` if it is
            given, and else :math:`\|h(w)\|^2` in dB.
        coupling: The true `Coupling` between the ports.
        ax: Where to draw; by default a new figure.

    Returns:
        A named tuple of `ax`, `points` [second list, first list, 3] and their `values`, in dB or
        bit/s/Hz. A point that nothing reaches has -inf dB, and is left blank.

    Example:
        >>> def best(channels):
        ...     return fris.solve(channels, fris.Codebook.uniform(4), 8)
        >>> fris.plot_coverage(fris.Scenario(), best, x=[20, 30, 40], y=[0, 10], z=1.5).values.shape
        (2, 3)
    """
    grid = {name: _axis(name, value) for name, value in {"x": x, "y": y, "z": z}.items()}
    spanning = [name for name, values in grid.items() if values.ndim]
    if len(spanning) != 2:
        raise ValueError("x, y and z span no plane: give lists for two, and a number for the third")
    first, second = (grid[name] for name in spanning)
    points = np.stack(np.meshgrid(*grid.values(), indexing="ij"), -1)
    points = points.reshape(len(first), len(second), 3).swapaxes(0, 1)
    no = None if no is None else _checks.positive("no", no)
    if isinstance(source, Scenario):
        size = _ENTRIES_AT_ONCE // (source.num_ports + source.num_bs_ant)
        powers = _in_pieces(source.line_of_sight, points, size, w, coupling)
    elif callable(source):
        powers = _in_pieces(source, points, _TRACED_AT_ONCE, w, coupling)
    else:
        powers = _powers(source, points.shape[:2], w, coupling)
    if no is None:
        values, name = _decibels(powers.mean(-1)), "Received power (dB)"
        shown = np.where(np.isfinite(values), values.clip(min=values.max() - _MAP_RANGE_DB), np.nan)
    else:
        shown = values = rate(powers / no).mean(-1)
        name = "Rate (bit/s/Hz)"
    ax = axes_or_new(ax)
    _draw_map(ax, first, second, shown, (f"{spanning[0]} (m)", f"{spanning[1]} (m)", name))
    if isinstance(source, Scenario):
        for place, marker in (source.ris_position, "s"), (source.bs_position, "^"):
            seen = [place["xyz".index(axis)] for axis in spanning]
            ax.plot(*seen, marker, color="r", mec="w")
    return Coverage(ax, points, values)


def _axis(name: str, value: ArrayLike) -> Floats:
    def is_valid(x: Floats) -> bool:
        return not x.ndim or (x.ndim == 1 and len(x) > 1 and (np.diff(x) > 0).all().item())

    return check_reals(name, value, "a number, or a rising list of two or more", is_valid)


def _in_pieces(
    source: Source, points: Floats, size: int, w: Setting, coupling: Coupling | None
) -> Floats:
    """Return the `_powers` [..., F] at `points` [..., 3], of which `size` are in memory at once."""
    flat = points.reshape(-1, 3)
    count = math.ceil(len(flat) / max(size, 1))
    # Each piece is spread over the whole map, so that a warning of one holds for all.
    pieces = [np.arange(start, len(flat), count) for start in range(count)]
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = [_powers(source(flat[piece]), piece.shape, w, coupling) for piece in pieces]
    for warning in {str(w.message).rpartition(": ")[2]: w for w in caught}.values():  # One a fix.
        _checks.warn(str(warning.message))
    return np.concatenate(found)[np.argsort(np.concatenate(pieces))].reshape(*points.shape[:-1], -1)


def _powers(
    channels: Channels, shape: tuple[int, ...], w: Setting, coupling: Coupling | None
) -> Floats:
    """Return [*shape, F], the power on each subcarrier, for `channels` to points of that shape."""
    _checks.instance("source", channels, Channels, "Scenario(), or a trace to one antenna a point")
    batch = channels.batch_shape
    if batch[: len(shape)] != shape or len(batch) > len(shape) + 1:
        raise ValueError(f"source has the batch axes {batch}: give {shape}, one for each point")
    if callable(w):
        chosen = w(channels).w
        coefficients = operations(chosen).to_numpy(chosen)
        if coefficients.ndim == len(batch):  # One configuration serves the band.
            coefficients = coefficients[..., None, :]
    elif w is None:
        coefficients, coupling = np.zeros(channels.num_ports), None
    else:
        coefficients = one_configuration(w, channels.num_ports)
    h = channels.effective(coefficients, coupling)
    return cast(Floats, np.square(np.abs(h), dtype=float).sum(-1).reshape(*shape, -1))


def _decibels(powers: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return 10 * np.log10(powers)


def _draw_map(ax: Axes, x: Floats, y: Floats, values: Floats, labels: tuple[str, str, str]) -> None:
    mesh = ax.pcolormesh(x, y, values, shading="nearest", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=labels[2])
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim(), aspect="equal")  # Markers do not widen it.
    ax.set(xlabel=labels[0], ylabel=labels[1])
