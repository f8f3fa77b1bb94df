"""Running the paper's studies, and writing their figures and ``claims.md``."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import cast

from matplotlib.axes import Axes

from sionna_fris.files.writing import atomic_write
from sionna_fris.paper import claims as rules
from sionna_fris.paper import evidence as measure
from sionna_fris.paper.claims import Claim
from sionna_fris.paper.evidence import Evidence, InnerStep
from sionna_fris.plots.curves import draw, panels
from sionna_fris.plots.geometry import plot_support_function
from sionna_fris.plots.quantity import Quantity, Row
from sionna_fris.studies.definition.study import Study
from sionna_fris.studies.definition.study_file import load_study
from sionna_fris.studies.folder import remove_partial_files
from sionna_fris.studies.metrics import OPTIMALITY, RATE, RATE_DIFFERENCE, RELATIVE_GAIN, is_proved
from sionna_fris.studies.runner import folder_of, tabulated
from sionna_fris.studies.running import Mapper
from sionna_fris.studies.statistics import with_interval

# The column on the x axis of each figure, and its label.
_RATES = {
    "rate_by_ports": ("num_ports", "Ports, $M$"),
    "rate_by_active_ports": ("num_active", "Active ports, $M_o$"),
    "rate_by_aperture": ("aperture", "Aperture, $W_x$ (wavelengths)"),
    "rate_by_phases": ("codebook_size", "Phases, $M_p$"),
    "rate_by_snr": ("snr_db", "Transmit SNR (dB)"),
}
_OPTIMALITY = {
    "optimality_by_active_ports": ("num_active", "Active ports, $M_o$, of $M = 5$"),
    "optimality_by_phases": ("codebook_size", "Phases, $M_p$, at $M = 5$ and $M_o = 3$"),
}
_KNOWLEDGE = {
    "knowledge_by_block": ("coherence_block", "Coherence block (symbols)"),
    "knowledge_by_speed": ("speed", "Speed (m/s)"),
}
_OFF_PORTS = {"absorbing": "Off ports absorb", "open": "Off ports are open circuits"}
_LINKS = {True: "The paper's setting", False: "Direct link blocked"}
_VERDICTS = {True: "yes", False: "**no**"}
_INTRODUCTION = """\
# The paper's claims, measured

The claims are those of the results section of H.-B. Jeon, "Beamforming Gain Maximization for Fluid
Reconfigurable Intelligent Surface: A Minkowski Geometry Approach". `sionna-fris reproduce` computed
every number and verdict here, from {count} realisations a point of `Scenario.paper()`, or of
the scenario that a table names.
"""
_RULES = f"""\
Lists of numbers follow the points of the figure from left to right. `ao` starts at random.
A rate "rises", or is "highest", only beyond the 95% intervals of paired differences.
"Saturates" is a further change of under {rules.SATURATED:.0%} of the rise.
"Typically" is {rules.TYPICAL:.0%} of realisations, and "noticeably" is {rules.NOTICEABLE_DB} dB.
"Near" is Δ_G ≥ {rules.NEAR_OPTIMAL}, and "significantly lower" is by {rules.CLEARLY_LOWER}.

The paper also reports minor fluctuations of the rate around its final value. That cannot be true
together with "No iteration lowers the rate", so the two count as one claim, in the form that the
paper proves.
"""


def reproduce(out: Path, compute: Mapper, num_realizations: int | None = None) -> list[Claim]:
    """Write the figures and ``claims.md`` in `out`, and each study's results in a folder of it."""
    paths = sorted(Path(__file__).parent.glob("*.toml"))
    studies = {path.stem: cast(Study, load_study(path)) for path in paths}
    if num_realizations is not None:
        for name, study in studies.items():
            studies[name] = dataclasses.replace(study, num_realizations=num_realizations)
    iterated = studies.pop("rate_by_iteration")
    pictured = {kind: studies.pop(f"support_{kind}") for kind in ("general", "polygon")}
    for name, study in studies.items():
        folder_of(study, out / name).check()  # Refuses before anything is written.
    with ExitStack() as held:
        rows = {
            name: held.enter_context(tabulated(study, out / name, compute, progress=True)).results
            for name, study in studies.items()
        }
        remove_partial_files(out)
        steps = {kind: measure.inner_step(study) for kind, study in pictured.items()}
        evidence = Evidence(
            rows,
            {direct: measure.convergence(iterated, direct) for direct in (True, False)},
            {kind: measure.profile(step) for kind, step in steps.items()},
        )
        _draw_claimed(evidence, steps, out)
        verdicts = rules.claims(evidence)
        lines = [(f"`{c.figure}`", c.text, c.measured, _VERDICTS[c.holds]) for c in verdicts]
        parts = [
            _INTRODUCTION.format(count=f"{evidence.convergence[True].rates[0].size:,}"),
            f"## Claims\n\n{sum(c.holds for c in verdicts)} of {len(verdicts)} hold.\n",
            _table(("figure", "claim", "measured", "holds"), lines),
            _RULES,
            *_over_top_h(evidence),
        ]
        # What the paper could not show. Each section draws its figure, and yields its text.
        for section in _optimality, _ordinary, _readings, _coupling, _pilots:
            parts += section(evidence, out)
        with atomic_write(out / "claims.md") as file:
            file.write("\n".join(parts).encode())
    return verdicts


def _draw_claimed(evidence: Evidence, steps: dict[str, InnerStep], out: Path) -> None:
    """Draw the figures that the claims are about."""
    rows: list[Row] = [
        {"method": "ao", "direct_link": direct, "t": t} | with_interval("rate", step.estimate())
        for direct, convergence in evidence.convergence.items()
        for t, step in enumerate(convergence.rates)
    ]
    label = "Iteration (0 is the random start)"
    _by_direct_link(rows, out / "rate_by_iteration", "t", RATE, xlabel=label)

    with panels(out / "support_function", 4) as axes:
        for column, (kind, (h, codebook, count, direct)) in enumerate(steps.items()):
            whole, reflected = axes[column::2]
            plot_support_function(h, codebook, count, direct=direct, ax=whole)
            plot_support_function(h, codebook, count, ax=reflected)
            whole.set_title(f"{kind.capitalize()} codebook")
            reflected.set_title("Its reflected part alone")

    for name, (x, label) in _RATES.items():
        rows = evidence.rows[name]
        if x == "num_ports":
            rows = [row | {x: row["side"] ** 2} for row in rows]
        near = [row for row in rows if row["method"] not in ("random_ports", "no_surface")]
        with panels(out / name, 2) as (rates, gaps):
            _draw(rates, rows, x, RATE, xlabel=label)
            draw(gaps, near, Quantity(x, label), RATE_DIFFERENCE, _distinct(rows, "method"))
            gaps.set(ylabel="Rate less that of ao (bit/s/Hz)")
    for name, (x, label) in _OPTIMALITY.items():
        _by_direct_link(evidence.rows[name], out / name, x, OPTIMALITY, xlabel=label)


def _over_top_h(evidence: Evidence) -> Iterator[str]:
    yield "## How far AO is ahead of top_h\n"
    yield "Mean gain in dB over `top_h`, with a polygon codebook. Below zero, `top_h` is better.\n"
    baseline, rows = evidence.where("rate_by_phases", method="top_h"), []
    for label in ("ao", "ao, default start"):
        pairs = zip(evidence.where("rate_by_phases", method=label), baseline, strict=True)
        rows += [a | {"lead_db": a["gain_db"] - b["gain_db"]} for a, b in pairs]
    yield _pivot(rows, {"method": "{method}"}, "M_p = {codebook_size}", "{lead_db:+.3f}")


def _optimality(evidence: Evidence, out: Path) -> Iterator[str]:
    study, label = "optimality_at_64_ports", "Active ports, $M_o$, of $M = 64$"
    _by_direct_link(evidence.rows[study], out / study, "num_active", OPTIMALITY, xlabel=label)
    yield "## Distance from the optimum at M = 64\n"
    yield (
        "Each cell is the mean Δ_G and, in brackets, the share of realisations at the optimum.\n"
        'Where not every optimum was certified, both are lower bounds, marked "≥".\n'
    )
    rows = [row | {"mark": "" if is_proved(row) else "≥ "} for row in _with_link(evidence, study)]
    share = "{optimum_certified_share:.1%}"
    starts = {"direct link": "{link}", "M_o": "{num_active}", "certified": share}
    yield _pivot(rows, starts, "{method}", "{mark}{optimality:.4f} ({optimal_share:.0%})")


def _ordinary(evidence: Evidence, out: Path) -> Iterator[str]:
    study = "against_ordinary_ris"
    labels = {"xlabel": "$K$", "ylabel": "Gain over the RIS with $K$ elements (dB)"}
    _by_direct_link(evidence.rows[study], out / study, "num_active", RELATIVE_GAIN, **labels)
    yield "## FRIS against an ordinary RIS of the same aperture\n"
    yield "Mean gain in dB over the RIS with K elements, with its 95% interval.\n"
    rows = [row for row in _with_link(evidence, study) if row["method"] != row["reference"]]
    cell = "{relative_gain_db:+.2f} ({relative_gain_db_low:.2f} to {relative_gain_db_high:.2f})"
    yield _pivot(rows, {"direct link": "{link}", "K": "{num_active}"}, "{method}", cell)


def _readings(evidence: Evidence, out: Path) -> Iterator[str]:
    study, keys = "aperture_readings", ("los_model", "correlate_los", "gain_at_1m_db")
    rows = evidence.where(study, method="ao")
    groups: dict[str, list[Row]] = {}
    for row in rows:
        line = "correlated, as printed" if row["correlate_los"] else "not correlated"
        title = f"Line of sight {line}; {row['gain_at_1m_db']} dB at 1 m"
        groups.setdefault(title, []).append(row | {"method": row["los_model"]})
    labels = {"xlabel": _RATES["rate_by_aperture"][1], "ylabel": "Rate over no surface (bit/s/Hz)"}
    with panels(out / study, len(groups)) as axes:
        for ax, (title, group) in zip(axes, groups.items(), strict=True):
            _draw(ax, group, "aperture", RATE_DIFFERENCE, **labels)
            ax.set_title(title, fontsize="medium", pad=14)

    yield "## The trend over W_x under each reading\n"
    apertures = _distinct(rows, "aperture")
    yield (
        f"The rate that the surface adds at W_x = {', '.join(apertures)}, relative to "
        f"the first.\nThe paper says that it rises, and saturates beyond {rules.KNEE_APERTURE}. "
        "The first row is `Scenario.paper()`.\n"
    )
    lines = []
    for reading in dict.fromkeys(tuple(row[key] for key in keys) for row in rows):
        values = dict(zip(keys, reading, strict=True))
        curve = evidence.curve(study, "rate_difference", method="ao", **values)
        added = ", ".join(f"{point.value / curve[0].value:.2f}" for point in curve)
        agrees = rules.saturates(curve, apertures.index(str(rules.KNEE_APERTURE)))
        lines.append([*map(str, reading), added, rules.trend(curve), "yes" if agrees else "no"])
    yield _table([*(f"`{key}`" for key in keys), "added rate", "trend", "as the paper says"], lines)


def _coupling(evidence: Evidence, out: Path) -> Iterator[str]:
    lead = Quantity("lead_db", "Gain over the ordinary RIS (dB)")
    cells: list[Row] = []
    with panels(out / "gain_by_spacing", 2) as axes:
        axes[1].sharey(axes[0])
        for ax, (off, title) in zip(axes, _OFF_PORTS.items(), strict=True):
            rows = evidence.gain_over_ris(off)
            _draw(ax, rows, "spacing", lead, xlabel="Spacing (wavelengths)", title=title)
            ticks = {row["spacing"]: measure.spacing(row) for row in rows}
            ax.set_xscale("log")
            ax.set_xticks([], minor=True)
            ax.set_xticks(list(ticks), ticks.values())
            ax.invert_xaxis()
            ax.axhline(0, color="0.4", linewidth=0.8, zorder=1)
            for row in rows:
                name = row["method"] + ("" if row["method"] == measure.UNCOUPLED else f", {off}")
                cells.append(row | {"name": name, "tick": ticks[row["spacing"]]})

    yield "## Gain over an ordinary RIS, with mutual coupling\n"
    width = max(row["lead_db_high"] - row["lead_db_low"] for row in cells) / 2
    yield (
        "Mean gain in dB of 16 chosen ports over a RIS of 16 elements half a wavelength apart, in\n"
        f"`Scenario()` with no direct link. The widest 95% interval is ±{width:.1f} dB.\n"
    )
    yield _pivot(cells, {"Spacing (wavelengths)": "{name}"}, "{tick}", "{lead_db:+.1f}")


def _pilots(evidence: Evidence, out: Path) -> Iterator[str]:
    yield "## Rate net of the pilots\n"
    yield "Mean net rate in bit/s/Hz, and in brackets that of the RIS with the same knowledge.\n"
    with panels(out / "net_rate", 2) as axes:
        for ax, (study, (x, label)) in zip(axes, _KNOWLEDGE.items(), strict=True):
            rows = evidence.rate_over_ris(study)
            _draw(ax, rows, x, Quantity("lead", "Net rate over the RIS (bit/s/Hz)"), xlabel=label)
            ax.axhline(0, color="0.4", linewidth=0.8, zorder=1)
            cells = [row | {"x": row[x], "of_ris": row["rate"] - row["lead"]} for row in rows]
            yield _pivot(cells, {label: "{method}"}, "{x:g}", "{rate:.2f} ({of_ris:.2f})")
            width = max(row["lead_high"] - row["lead"] for row in rows)
            yield f"The widest 95% interval of a difference is ±{width:.2f}.\n"
    starts = {"Transmit SNR of the pilots (dB)": "{method}"}
    yield _pivot(evidence.rows["net_rate_by_pilot_snr"], starts, "{pilot_snr_db:g}", "{rate:.2f}")


def _draw(ax: Axes, rows: list[Row], x: str, y: Quantity, **labels: str) -> None:
    draw(ax, rows, Quantity(x, x), y, _distinct(rows, "method"))
    ax.set(**labels)
    ax.yaxis.label.set_parse_math(True)


def _by_direct_link(rows: list[Row], stem: Path, x: str, y: Quantity, **labels: str) -> None:
    with panels(stem, 2) as axes:
        for ax, (direct, title) in zip(axes, _LINKS.items(), strict=True):
            _draw(ax, [r for r in rows if r["direct_link"] == direct], x, y, title=title, **labels)


def _distinct(rows: list[Row], column: str) -> list[str]:
    return list(dict.fromkeys(str(row[column]) for row in rows))


def _with_link(evidence: Evidence, study: str) -> list[Row]:
    """Return the rows of `study`, with a word for the direct ``link`` and by that."""
    words = {True: "present", False: "blocked"}
    return [r | {"link": words[x]} for x in words for r in evidence.where(study, direct_link=x)]


def _pivot(rows: list[Row], starts: dict[str, str], column: str, cell: str) -> str:
    """Return a table with a `cell` under a `column` for each row, both as formats of that row.

    `starts` has the heading and the format of each first column. Rows alike in those share a line.
    """
    lines: dict[tuple[str, ...], dict[str, str]] = {}
    for row in rows:
        start = tuple(form.format(**row) for form in starts.values())
        lines.setdefault(start, {})[column.format(**row)] = cell.format(**row)
    header = [*starts, *next(iter(lines.values()))]
    return _table(header, ([*start, *cells.values()] for start, cells in lines.items()))


def _table(header: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    return "".join(f"| {' | '.join(line)} |\n" for line in [header, ["---"] * len(header), *lines])
