"""Pictures of the inner step's geometry, and of a configured surface."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from numpy.typing import ArrayLike

from sionna_fris import _checks
from sionna_fris._compile import Complexes, Reals
from sionna_fris.model.codebook import Codebook, check_codebook
from sionna_fris.model.surface import Surface
from sionna_fris.solvers.inner import Support, select_ports, support_function
from sionna_fris.solvers.kernels.codewords import restricted
from sionna_fris.solvers.solution import AnySolution

_TURN = np.linspace(0, 2 * np.pi, 2881)
_MOST_CIRCLES = 200  # More would only fill the picture.


def plot_polygon(
    h: ArrayLike,
    codebook: Codebook,
    num_active: int,
    *,
    direct: complex | None = None,
    angle: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    r"""Draw the convex hull of all feasible sums, a supporting line, and the optimum.

    The sums are :math:`d + \sum_m w_m h_m`, and the optimum is the one furthest from 0.

    Args:
        h: [M], the channel through each port, as complex amplitudes.
        codebook: The coefficients that a port can take.
        num_active: How many ports are on.
        direct: The direct link d, or None.
        angle: The direction of the supporting line's normal, in radians; by default the optimum's.
        ax: The axes to draw on, which are returned; by default those of a new figure.

    Example:
        >>> ax = fris.plot_polygon([1, 2j, -3], fris.Codebook.uniform(4), 2, direct=1)
        >>> ax.lines[-1].get_label(), ax.lines[-1].get_xdata().round(9).tolist()
        ('optimum', [6.0])
    """
    h, best, phi = _optimum(h, codebook, num_active, direct, angle)
    support = support_function(h, codebook, num_active, np.append(_TURN, phi), direct)
    outline = support.vertex[:-1]
    vertices = outline[np.append(True, np.diff(outline) != 0)]
    ax = _complex_plane(ax)
    ax.fill(*_xy(vertices), color="C0", alpha=0.15, linewidth=0)
    ax.plot(*_xy(vertices), ".-", color="C0", markersize=4, label="feasible polygon")
    _draw_support(ax, phi, support.value[-1], support.vertex[-1])
    if direct is not None:
        ax.plot(*_xy(direct), "s", color="C2", label="direct link $d$")
    ax.plot(*_xy(best), "*", color="C3", markersize=12, label="optimum")
    return _with_legend(ax)


def plot_support_function(
    h: ArrayLike,
    codebook: Codebook,
    num_active: int,
    *,
    direct: complex | None = None,
    ax: Axes | None = None,
) -> Axes:
    r"""Draw the support function over all directions. Its peak is the optimum's amplitude.

    At the direction :math:`\phi` it is :math:`\max_w \Re\{e^{-j\phi} (d + \sum_m w_m h_m)\}`.

    Args:
        h, codebook, num_active, direct, ax: As for `plot_polygon`.

    Example:
        >>> ax = fris.plot_support_function([1, 2j, -3], fris.Codebook.uniform(4), 2, direct=1)
        >>> ax.lines[0].get_ydata().max().round(9).item()
        6.0
    """
    h, best, phi = _optimum(h, codebook, num_active, direct, None)
    support = support_function(h, codebook, num_active, _TURN, direct)
    ax = axes_or_new(ax)
    ax.plot(_TURN, support.value, color="C0", label="support function")
    peak = phi % (2 * np.pi)
    ax.plot(peak, abs(best), "*", color="C3", markersize=12, label=r"optimum, at $\phi^\star$")
    ax.set_xticks(np.arange(5) * np.pi / 2, ["0", r"$\pi/2$", r"$\pi$", r"$3\pi/2$", r"$2\pi$"])
    ax.set(xlim=(0, 2 * np.pi), xlabel=r"Direction $\phi$", ylabel="Support")
    return _with_legend(ax)


def plot_thales_circles(
    h: ArrayLike,
    codebook: Codebook,
    num_active: int,
    *,
    angle: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the circle on each diameter from 0 to ``h[m] * w``, and each port's outer arcs.

    A ray from 0 leaves a port's outer arcs at that port's score, and the `num_active` ports that
    it leaves last are switched on. The picture is meant for a few ports; beyond 200 circles only
    the arcs are drawn.

    Args:
        h, codebook, num_active, ax: As for `plot_polygon`.
        angle: The direction of the ray, in radians; by default the optimum's.

    Example:
        >>> ax = fris.plot_thales_circles([1, 2j, -3], fris.Codebook.uniform(4), 2)
        >>> ax.get_legend_handles_labels()[1][:3]
        ['port 0 (off)', 'port 1 (on)', 'port 2 (on)']
    """
    h, _, phi = _optimum(h, codebook, num_active, None, angle)
    chosen = support_function(h, codebook, num_active, phi).ports
    ax = _complex_plane(ax)
    largest = 0.0
    for m in range(len(h)):
        (points, support), colour = _port_support(h, codebook, m, phi), f"C{m % 10}"
        if len(h) * codebook.size <= _MOST_CIRCLES:
            for point in points:
                centre = point.real / 2, point.imag / 2
                ax.add_patch(Circle(centre, abs(point) / 2, fill=False, ec=colour, alpha=0.3))
            ax.plot(*_xy(points), ".", color=colour)
        arcs = support.value * np.exp(1j * np.append(_TURN, phi))
        label = f"port {m} ({'on' if m in chosen else 'off'})"
        ax.plot(*_xy(arcs[:-1]), color=colour, label=label if len(h) <= 10 else None)
        ax.plot(*_xy(arcs[-1]), "o", color=colour, mfc=colour if m in chosen else "w", zorder=3)
        largest = max(largest, support.value.max())
    ax.plot(*_xy([0, 1.15 * largest * np.exp(1j * phi)]), "k--", lw=1, label=r"direction $\phi$")
    return _with_legend(ax)


def plot_port_codebook(
    h: ArrayLike, codebook: Codebook, *, port: int = 0, angle: float = 0.0, ax: Axes | None = None
) -> Axes:
    r"""Draw a port's codebook, turned and scaled by its channel, and its score in one direction.

    The score of port m along :math:`\phi` is :math:`\max_w \Re\{e^{-j\phi} w h_m\}`.

    Args:
        h: [M], the channel through each port; or one number, for a codebook shared by all ports.
        port: Which port, counted from 0.
        angle: The direction, in radians.
        codebook, ax: As for `plot_polygon`.

    Example:
        >>> ax = fris.plot_port_codebook(2j, fris.Codebook.uniform(4))
        >>> ax.lines[-1].get_label(), ax.lines[-1].get_xdata().round(9).tolist()
        ('best codeword', [2.0])
    """
    h = _one_realisation("h", np.atleast_1d(h))
    check_codebook(codebook, len(h))
    if _checks.integer("port", port, 0) >= len(h):
        raise ValueError(f"port={port} is not one of the {len(h)} ports: count them from 0")
    phi = _checks.real("angle", angle)
    points, support = _port_support(h, codebook, port, phi)
    ax = _complex_plane(ax)
    ax.fill(*_xy(support.vertex[:-1]), fc=("C0", 0.15), ec="C0")
    ax.plot(*_xy(points), "o", color="C0", label=f"codebook of port {port}, times $h$")
    ax.plot(*_xy([0, h[port]]), color="C2", label="$h$")
    _draw_support(ax, phi, support.value[-1], support.vertex[-1])
    ax.plot(*_xy(support.vertex[-1]), "*", color="C3", markersize=12, label="best codeword")
    return _with_legend(ax, columns=1)


def plot_surface(surface: Surface, w: ArrayLike | AnySolution, *, ax: Axes | None = None) -> Axes:
    """Draw the ports as seen from the front, the active ones coloured by their phase.

    Args:
        surface: The layout.
        w: [M], the coefficient of each port, 0 where it is off; or what `solve` returns for one
            realisation.
        ax: The axes to draw on, which are returned; by default those of a new figure.

    Example:
        >>> ax = fris.plot_surface(fris.Surface(2, 2), [1, 0, 0, 1j])
        >>> ax.collections[1].get_array().tolist()  # The phases, in degrees.
        [0.0, 90.0]
    """
    _checks.instance("surface", surface, Surface, "Surface(rows=8, cols=8)")
    w = one_configuration(w, surface.num_ports)
    _, y, z = surface.positions.T
    on, size = w != 0, min(150 / max(surface.rows, surface.cols), 24) ** 2
    ax = axes_or_new(ax)
    ax.scatter(y[~on], z[~on], size, facecolors="none", edgecolors="0.8")
    phases = np.degrees(np.angle(w[on])).round(9) % 360
    dots = ax.scatter(y[on], z[on], size, phases, cmap="hsv", vmin=0, vmax=360, edgecolors="k")
    hands = 0.4 * surface.spacing * w[on] / np.abs(w[on])
    ax.plot([y[on], y[on] + hands.real], [z[on], z[on] + hands.imag], "k", linewidth=1)
    ax.figure.colorbar(dots, ax=ax, label="Phase (degrees)", ticks=range(0, 361, 90))
    width, height = surface.spacing * surface.cols / 2, surface.spacing * surface.rows / 2
    ax.set(xlim=(-width, width), ylim=(-height, height), aspect="equal")
    ax.set(xlabel="y (wavelengths)", ylabel="z (wavelengths)")
    return ax


def one_configuration(w: ArrayLike | AnySolution, num_ports: int) -> Complexes:
    """Return [M], the coefficients in `w`."""
    w = _one_realisation("w", w.w if isinstance(w, AnySolution) else w)
    if len(w) != num_ports:
        raise ValueError(f"w has {len(w)} entries: give one for each of {num_ports} ports")
    return w


def _one_realisation(name: str, value: ArrayLike) -> Complexes:
    array = _checks.complex_array(name, value)
    if not array.ndim or array.size != array.shape[-1]:
        raise _checks.wrong_shape(name, array.shape, "one realisation, as [ports]")
    return array.reshape(-1)


def _optimum(
    h: ArrayLike, codebook: Codebook, num_active: int, direct: complex | None, angle: float | None
) -> tuple[Complexes, complex, float]:
    """Return the checked `h`, the feasible sum furthest from 0, and `angle` or else the sum's."""
    h = _one_realisation("h", h)
    if direct is not None and np.ndim(direct):
        raise _checks.wrong_shape("direct", np.shape(direct), "one number")
    best = complex(select_ports(h, codebook, num_active, direct).w @ h + (direct or 0))
    return h, best, float(np.angle(best)) if angle is None else _checks.real("angle", angle)


def _port_support(
    h: Complexes, codebook: Codebook, port: int, angle: float
) -> tuple[Complexes, Support]:
    """Return the points that `port` can add, and their support over a turn and then at `angle`."""
    own = restricted(codebook, np.array([port]))
    support = support_function(h[[port]], own, 1, np.append(_TURN, angle))
    return h[port] * own.values.ravel(), support


def _xy(points: ArrayLike) -> tuple[Reals, Reals]:
    array = np.asarray(points)
    return array.real, array.imag


def axes_or_new(ax: Axes | None) -> Axes:
    """Return `ax`, or else the axes of a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _complex_plane(ax: Axes | None) -> Axes:
    ax = axes_or_new(ax)
    ax.axhline(0, color="0.85", linewidth=0.8, zorder=0)
    ax.axvline(0, color="0.85", linewidth=0.8, zorder=0)
    ax.set_aspect("equal", adjustable="datalim")
    ax.set(xlabel="Real part", ylabel="Imaginary part")
    return ax


def _with_legend(ax: Axes, columns: int = 2) -> Axes:
    """Return `ax` with a legend, for which room is made below all that is drawn."""
    legend = ax.legend(fontsize="small", loc="lower center", ncols=columns)
    share = min(legend.get_window_extent().height / ax.bbox.height + 0.05, 0.5)
    ax.update_datalim([(ax.dataLim.x0, ax.dataLim.y1 - ax.dataLim.height / (1 - share))])
    ax.autoscale_view()
    return ax


def _draw_support(ax: Axes, angle: float, value: float, vertex: complex) -> None:
    """Draw the line through `vertex` that lies `value` from 0 along `angle`, and its normal."""
    normal = np.exp(1j * angle)
    foot = value * normal
    along = (vertex / normal).imag
    ends = np.array([min(along, 0) - 0.5 * abs(vertex), max(along, 0) + 0.5 * abs(vertex)])
    ax.plot(*_xy([0, foot]), "--", color="0.6", linewidth=1)
    ax.plot(*_xy(foot + 1j * normal * ends), color="C1", label="supporting line")
