"""The figures of a study. They are drawn without pyplot, so the user's state stays as it was."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sionna_fris.files.writing import atomic_write
from sionna_fris.studies import curves
from sionna_fris.studies.results import Row
from sionna_fris.studies.study import LINK_METRICS, Study

_FORMATS = {"png": {"Software": None}, "pdf": {"CreationDate": None}}
# Publishers refuse Type 3 fonts, and TeX would read a user's label as markup.
_SETTINGS: Any = {"pdf.fonttype": 42, "text.usetex": False, "axes.formatter.useoffset": False}
_PANEL_INCHES = 4.8, 3.6
_MOST_PANELS = 36


def file_names(study: Study) -> list[str]:
    """Return the names of the files that `save_all` writes."""
    return [f"{name}.{suffix}" for name in _columns(study) for suffix in _FORMATS]


def save_all(study: Study, rows: list[Row], folder: Path) -> None:
    """Draw each metric over the first swept parameter, with a panel for each value of the rest."""
    for name, y in _columns(study).items():
        keys = [key for key in study.sweep if key != "snr_db" or name in ("rate", "outage")]
        x = "ebno_db" if name in LINK_METRICS else keys.pop(0) if keys else "method"
        groups: dict[str, dict[str, Row]] = {}
        for row in rows:
            title = ", ".join(f"{key} = {row[key]}" for key in keys)
            groups.setdefault(title, {})[repr((row["method"], row[x]))] = row
        shown = list(groups.items())[:_MOST_PANELS]
        with panels(folder / name, len(shown)) as axes:
            for ax, (title, group) in zip(axes, shown, strict=True):
                own = list(group.values())
                curves.draw(ax, own, x, y, list(study.methods))
                if name == "relative_gain":
                    ax.set_ylabel(f"Gain over {own[0]['reference']} (dB)", parse_math=False)
                ax.set_title(title, fontsize="medium", parse_math=False)
            if len(shown) < len(groups):
                axes[0].figure.suptitle(f"The first {len(shown)} of {len(groups)} panels")


@contextmanager
def panels(stem: Path, count: int, columns: int | None = None) -> Iterator[list[Axes]]:
    """Yield `count` axes in a grid, and then save their figure as PNG and PDF."""
    columns = columns or (count if count <= 3 else math.ceil(math.sqrt(count)))
    rows, (width, height) = math.ceil(count / columns), _PANEL_INCHES
    with matplotlib.rc_context(_SETTINGS):
        figure = Figure((width * columns, height * rows), layout="constrained")
        yield [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
        for suffix, metadata in _FORMATS.items():
            with atomic_write(stem.with_suffix(f".{suffix}")) as file:
                figure.savefig(file, format=suffix, dpi=300 // min(columns, 3), metadata=metadata)
            figure.set_layout_engine("none")  # The first format has settled the layout.


def _columns(study: Study) -> dict[str, str]:
    """Return the column that each figure shows, by the figure's name."""
    columns = {name: name for name in study.metrics}
    if "gain" in columns:
        columns |= {"gain": "gain_db", "relative_gain": "relative_gain_db"}
    return columns
