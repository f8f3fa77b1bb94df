"""Drawing rows of results, and saving figures. No pyplot is used, so the user's state is kept."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.text import Text

from sionna_fris._compile import Reals
from sionna_fris.files.writing import atomic_write
from sionna_fris.plots.quantity import ENDS, Quantity, Row, curve_of

Look = dict[str, Any]  # Matplotlib's keywords for a line.

# Okabe and Ito's colours, which stay apart under colour blindness. Markers are hollow and shrink
# from one method to the next, and dashes differ, so that curves that coincide all stay visible.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = (("o", 9), ("s", 4.5), ("D", 5.5), ("x", 5), ("^", 7), ("+", 7), ("p", 8), ("*", 7))
_DASHES = ("-", (0, (4, 3)), (0, (6, 2, 1, 2)), (0, (1, 1.5)), (0, (8, 3)))
_WIDEST_FACTOR = 3  # An estimate is drawn until a limit of its interval is further off than this.
FORMATS = {"png": {"Software": None}, "pdf": {"CreationDate": None}}
# Publishers refuse Type 3 fonts, and TeX would read a user's label as markup.
_SETTINGS: Any = {"pdf.fonttype": 42, "text.usetex": False, "axes.formatter.useoffset": False}
_PANEL_INCHES = 4.8, 3.6
_MOST_PANELS = 36
_MOST_COVERED = 0.15  # The share of a panel that its legend may take.
_ENTRIES_PER_INCH = 5


def _style(order: int) -> Look:
    """Return the look of the curve at place `order` in the legend."""
    marker, size = _MARKERS[order % len(_MARKERS)]
    return {
        "color": _COLOURS[order % len(_COLOURS)],
        "linestyle": _DASHES[order % len(_DASHES)],
        "marker": marker,
        "markersize": size,
        "markerfacecolor": "none",
        "linewidth": 1.3,
    }


def draw(
    ax: Axes,
    rows: list[Row],
    over: Quantity,
    y: Quantity,
    labels: Sequence[str],
    estimate: Sequence[Row] = (),
) -> None:
    """Draw `y` against the quantity `over` with its interval, one curve for each of `labels`.

    A method keeps its look from figure to figure, even if `rows` has nothing of some labels.
    Where there are rows of an `estimate`, they make the line, and `rows` the markers alone.
    """
    x = over.column
    is_numeric = all(type(row[x]) in (int, float) and np.isfinite(row[x]) for row in rows)
    names = list(dict.fromkeys(str(row[x]) for row in rows))
    entries = {}
    lines = {k: _known([row for row in estimate if row["method"] == k], y) for k in labels}
    for order, label in enumerate(labels):
        if own := [row for row in rows if curve_of(row) == label]:
            own.sort(key=lambda row: row[x] if is_numeric else 0)
            at = np.array([row[x] if is_numeric else names.index(str(row[x])) for row in own])
            look = _style(order) | ({} if is_numeric else {"linestyle": "none"})
            if any(lines.values()):
                entries[label] = _estimated_curve(ax, own, lines[label], x, y, look)
            else:
                entries[label] = _curve(ax, at, own, y, look)
    if not is_numeric:
        slant = {"rotation": 20} if len(names) <= 6 else {"rotation": 60, "fontsize": "small"}
        ax.set_xticks(
            range(len(names)), names, parse_math=False, ha="right", rotation_mode="anchor", **slant
        )
        ax.set_xlim(-0.5, len(names) - 0.5)
    elif all(type(row[x]) is int for row in rows):
        _whole_ticks(ax, sorted({row[x] for row in rows}))
    if y.is_probability:
        ax.set_yscale("log")
        bottom, top = ax.get_ylim()
        ax.set_ylim(min(bottom, top / 12), top)  # Under a decade, the ticks are hard to read.
        if any(line.get_gid() == "limit" and np.size(line.get_xdata()) for line in ax.lines):
            entries["none seen: 95% upper limit"] = ax.plot([], [], "v", color="0.4", mfc="none")[0]
    if drawn := [row for line in lines.values() for row in line]:
        least = min(row[y.column] for row in [*drawn, *rows] if row[y.column])
        ax.set_ylim(least / 2, min(ax.get_ylim()[1], 1.5))
        _caption_estimate(ax, is_coded=drawn[0]["table_blocks"] > 0)
    if y.is_proved and (bounds := [row for row in rows if not y.is_proved(row)]):
        at = np.array([row[x] if is_numeric else names.index(str(row[x])) for row in bounds])
        (marks,) = ax.plot(at, _column(bounds, y.column), "2", color="0.3", markersize=14)
        entries["lower bound: optimum not certified"] = marks
    ax.set_xlabel(over.label)
    label = y.label.format(**rows[0]) if y.quotes_row else y.label
    ax.set_ylabel(label, parse_math=not y.quotes_row)
    ax.grid(color="0.88", linewidth=0.6)
    ax.grid(which="minor", color="0.95", linewidth=0.5)
    ax.set_axisbelow(True)
    add_legend(ax, entries)


def add_legend(owner: Axes | Figure, entries: Mapping[str, Any], **placement: Any) -> Legend:
    """Give `owner` a legend of `entries`, whose keys stay plain text."""
    legend = owner.legend(
        entries.values(), entries, fontsize="small", handlelength=3.2, **placement
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    return legend


def _curve(ax: Axes, at: Reals, rows: list[Row], y: Quantity, look: Look) -> Line2D:
    value, low, high = (_column(rows, y.column + end) for end in ENDS)
    if y.is_probability and (zero := value == 0).any():
        # No errors were seen, so there is only an upper limit. It is drawn where it says more
        # than the points that were measured do.
        telling = zero & (high < value[~zero].min(initial=np.inf))
        if y.only_falls:
            telling &= np.cumsum(telling) == 1
        limit: Look = look | {"marker": "v", "linestyle": "none", "gid": "limit"}
        ax.plot(at[telling], high[telling], **limit)
        for end in np.flatnonzero(telling[1:] & ~zero[:-1] & (look["linestyle"] != "none")):
            fall = at[end : end + 2], [value[end], high[end + 1]]
            ax.plot(*fall, color=look["color"], ls=look["linestyle"], linewidth=0.7, alpha=0.5)
        value[zero] = np.nan
    shown = np.isfinite(value)
    ax.vlines(at[shown], low[shown], high[shown], color=look["color"], alpha=0.45, linewidth=1)
    return ax.plot(at, value, **look)[0]


def _known(rows: list[Row], y: Quantity) -> list[Row]:
    """Return the start of an estimate, as far as its interval is narrow enough to say something."""
    value, low, high = (_column(rows, y.column + end) for end in ENDS)
    is_wide = (high > _WIDEST_FACTOR * value) | (low < value / _WIDEST_FACTOR)
    return rows[: np.argmax([*is_wide, True])]


def _estimated_curve(
    ax: Axes, rows: list[Row], line: list[Row], x: str, y: Quantity, look: Look
) -> Line2D:
    """Draw the estimate `line` with its band, and the simulated `rows` as markers."""
    at, value, low, high = (_column(line, c) for c in (x, *(y.column + end for end in ENDS)))
    ax.fill_between(at, low, high, color=look["color"], alpha=0.15, linewidth=0)
    ax.plot(at, value, **look, markevery=[])
    # Along the line, a point with no errors adds nothing.
    rows = [row for row in rows if row[y.column] or not line]
    _curve(ax, _column(rows, x), rows, y, look | {"linestyle": "none"})
    return ax.plot([], [], **look)[0]


def _caption_estimate(ax: Axes, is_coded: bool) -> None:
    """Say under the axes what the lines are. In the legend, so many words would hide them."""
    ax.annotate(
        f"Markers: simulated. Lines: estimate{', assuming no error floor' * is_coded}.",
        (0.5, 0),
        (0, -3),
        xycoords=ax.xaxis.label,
        textcoords="offset points",
        ha="center",
        va="top",
        fontsize="small",
    )


def _whole_ticks(ax: Axes, values: list[int]) -> None:
    """Put the ticks on the values, on a logarithmic axis if they double."""
    if len(values) > 3 and values[0] > 0 and np.all(np.diff(np.log2(values)) > 0.99):
        ax.set_xscale("log")
        ax.set_xticks([], minor=True)
    elif len(values) > 10 or np.diff(values).min(initial=1 << 62) < np.ptp(values) / 20:
        ax.locator_params("x", integer=True)
        return
    ax.set_xticks(values, map(str, values))


def _column(rows: list[Row], name: str) -> Reals:
    """Return a column as floats, with NaN for what cannot be drawn."""
    values = np.array([row[name] for row in rows], float)
    return np.where(np.isfinite(values), values, np.nan)


def save_curves(
    stem: Path,
    rows: list[Row],
    over: Quantity,
    y: Quantity,
    labels: Sequence[str],
    split_by: Sequence[str],
    estimate: Sequence[Row] = (),
) -> None:
    """Draw a curve for each of `labels`, in a panel for each value of the columns `split_by`."""

    def title_of(row: Row) -> str:
        return ", ".join(f"{key} = {row[key]}" for key in split_by)

    groups: dict[str, dict[str, Row]] = {}
    for row in rows:
        groups.setdefault(title_of(row), {})[repr((curve_of(row), row[over.column]))] = row
    shown = list(groups.items())[:_MOST_PANELS]
    with panels(stem, len(shown)) as axes:
        for ax, (title, group) in zip(axes, shown, strict=True):
            own = [row for row in estimate if title_of(row) == title]
            draw(ax, list(group.values()), over, y, labels, own)
            ax.set_title(title, fontsize="medium", parse_math=False)
        _clear_of_curves(axes)
        if len(shown) < len(groups):
            axes[0].figure.suptitle(f"The first {len(shown)} of {len(groups)} panels")


def _clear_of_curves(axes: list[Axes]) -> None:
    """Replace legends that would hide their panels by one beside them, in a wider figure."""
    figure, legends = axes[0].figure, [legend for ax in axes if (legend := ax.get_legend())]
    assert isinstance(figure, Figure)
    area = max(math.prod(legend.get_window_extent().size) for legend in legends) / figure.dpi**2
    if area <= _MOST_COVERED * math.prod(_PANEL_INCHES):
        return
    entries: dict[str, object] = {}
    for legend in legends:
        entries |= zip(map(Text.get_text, legend.texts), legend.legend_handles, strict=True)
        legend.remove()
    columns = math.ceil(len(entries) / (_ENTRIES_PER_INCH * figure.get_figheight()))
    beside = add_legend(figure, entries, loc="outside right upper", ncols=columns)
    figure.set_figwidth(figure.get_figwidth() + beside.get_window_extent().width / figure.dpi)


@contextmanager
def panels(stem: Path, count: int) -> Iterator[list[Axes]]:
    """Yield `count` axes in a grid, and then save their figure as PNG and PDF."""
    columns = count if count <= 3 else math.ceil(math.sqrt(count))
    rows, (width, height) = math.ceil(count / columns), _PANEL_INCHES
    with matplotlib.rc_context(_SETTINGS):
        figure = Figure((width * columns, height * rows), layout="constrained")
        yield [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
        for suffix, metadata in FORMATS.items():
            with atomic_write(stem.with_suffix(f".{suffix}")) as file:
                figure.savefig(file, format=suffix, dpi=300 // min(columns, 3), metadata=metadata)
            figure.set_layout_engine("none")  # The first format has settled the layout.
