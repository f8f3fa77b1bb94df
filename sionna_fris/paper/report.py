"""Running the paper's studies, and writing ``claims.md``."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import cast

from sionna_fris.files.writing import atomic_write
from sionna_fris.paper import claims as rules
from sionna_fris.paper import evidence as measure
from sionna_fris.paper import figures
from sionna_fris.paper.claims import Claim
from sionna_fris.paper.evidence import Evidence
from sionna_fris.plots.quantity import Row
from sionna_fris.studies.definition.study import Study
from sionna_fris.studies.definition.study_file import load_study
from sionna_fris.studies.folder import remove_partial_files
from sionna_fris.studies.metrics import is_proved
from sionna_fris.studies.runner import folder_of, tabulated
from sionna_fris.studies.running import Mapper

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
        figures.save_all(evidence, steps, out)
        verdicts = rules.claims(evidence)
        with atomic_write(out / "claims.md") as file:
            file.write(_report(evidence, verdicts).encode())
    return verdicts


def _report(evidence: Evidence, claims: list[Claim]) -> str:
    """Return the verdicts, and then the tables of what the paper could not show."""
    verdicts = (
        (f"`{c.figure}`", c.text, c.measured, "yes" if c.holds else "**no**") for c in claims
    )
    parts = [
        _INTRODUCTION.format(count=f"{evidence.convergence[True].rates[0].size:,}"),
        f"## Claims\n\n{sum(c.holds for c in claims)} of {len(claims)} hold.\n",
        _table(("figure", "claim", "measured", "holds"), verdicts),
        _RULES,
    ]
    for section in _over_top_h, _optimality, _ordinary, _readings, _coupling, _pilots:
        parts += section(evidence)
    return "\n".join(parts)


def _over_top_h(evidence: Evidence) -> Iterator[str]:
    yield "## How far AO is ahead of top_h\n"
    yield "Mean gain in dB over `top_h`, with a polygon codebook. Below zero, `top_h` is better.\n"
    baseline = evidence.where("rate_by_phases", method="top_h")
    lines = []
    for label in ("ao", "ao, default start"):
        pairs = zip(evidence.where("rate_by_phases", method=label), baseline, strict=True)
        lines.append([label, *(f"{a['gain_db'] - b['gain_db']:+.3f}" for a, b in pairs)])
    yield _table(["method", *(f"M_p = {row['codebook_size']}" for row in baseline)], lines)


def _optimality(evidence: Evidence) -> Iterator[str]:
    yield "## Distance from the optimum at M = 64\n"
    yield (
        "Each cell is the mean Δ_G and, in brackets, the share of realisations at the optimum.\n"
        'Where not every optimum was certified, both are lower bounds, marked "≥".\n'
    )
    points = _by_point(evidence.rows["optimality_at_64_ports"])
    lines = []
    for start, rows in points.items():
        mark = "" if is_proved(rows[0]) else "≥ "
        cells = (f"{mark}{r['optimality']:.4f} ({r['optimal_share']:.0%})" for r in rows)
        lines.append([*start, f"{rows[0]['optimum_certified_share']:.1%}", *cells])
    yield _table(["direct link", "M_o", "certified", *(row["method"] for row in rows)], lines)


def _ordinary(evidence: Evidence) -> Iterator[str]:
    yield "## FRIS against an ordinary RIS of the same aperture\n"
    yield "Mean gain in dB over the RIS with K elements, with its 95% interval.\n"
    lines = []
    for start, rows in _by_point(evidence.rows["against_ordinary_ris"]).items():
        others = [row for row in rows if row["method"] != row["reference"]]
        form = "{relative_gain_db:+.2f} ({relative_gain_db_low:.2f} to {relative_gain_db_high:.2f})"
        lines.append([*start, *(form.format(**row) for row in others)])
    yield _table(["direct link", "K", *(row["method"] for row in others)], lines)


def _readings(evidence: Evidence) -> Iterator[str]:
    yield "## The trend over W_x under each reading\n"
    study, keys = "aperture_readings", ("los_model", "correlate_los", "gain_at_1m_db")
    rows = evidence.where(study, method="ao")
    apertures = list(dict.fromkeys(row["aperture"] for row in rows))
    yield (
        f"The rate that the surface adds at W_x = {', '.join(map(str, apertures))}, relative to "
        f"the first.\nThe paper says that it rises, and saturates beyond {rules.KNEE_APERTURE}. "
        "The first row is `Scenario.paper()`.\n"
    )
    lines = []
    for reading in dict.fromkeys(tuple(row[key] for key in keys) for row in rows):
        values = dict(zip(keys, reading, strict=True))
        curve = evidence.curve(study, "rate_difference", method="ao", **values)
        added = ", ".join(f"{point.value / curve[0].value:.2f}" for point in curve)
        agrees = rules.saturates(curve, apertures.index(rules.KNEE_APERTURE))
        lines.append([*map(str, reading), added, rules.trend(curve), "yes" if agrees else "no"])
    yield _table([*(f"`{key}`" for key in keys), "added rate", "trend", "as the paper says"], lines)


def _coupling(evidence: Evidence) -> Iterator[str]:
    yield "## Gain over an ordinary RIS, with mutual coupling\n"
    lines: dict[str, dict[str, str]] = {}
    width = 0.0
    for off in measure.OFF_PORTS:
        for row in evidence.gain_over_ris(off):
            name = row["method"] + ("" if row["method"] == measure.UNCOUPLED else f", {off}")
            lines.setdefault(name, {})[measure.spacing(row)] = f"{row['lead_db']:+.1f}"
            width = max(width, (row["lead_db_high"] - row["lead_db_low"]) / 2)
    yield (
        "Mean gain in dB of 16 chosen ports over a RIS of 16 elements half a wavelength apart, in\n"
        f"`Scenario()` with no direct link. The widest 95% interval is ±{width:.1f} dB.\n"
    )
    yield _by_value("Spacing (wavelengths)", lines)


def _pilots(evidence: Evidence) -> Iterator[str]:
    yield "## Rate net of the pilots\n"
    yield "Mean net rate in bit/s/Hz, and in brackets that of the RIS with the same knowledge.\n"
    for study, (column, label) in measure.KNOWLEDGE.items():
        lines: dict[str, dict[str, str]] = {}
        for row in (rows := evidence.rate_over_ris(study)):
            cell = f"{row['rate']:.2f} ({row['rate'] - row['lead']:.2f})"
            lines.setdefault(row["method"], {})[f"{row[column]:g}"] = cell
        yield _by_value(label, lines)
        width = max(row["lead_high"] - row["lead"] for row in rows)
        yield f"The widest 95% interval of a difference is ±{width:.2f}.\n"
    lines = {}
    for row in evidence.rows["net_rate_by_pilot_snr"]:
        lines.setdefault(row["method"], {})[f"{row['pilot_snr_db']:g}"] = f"{row['rate']:.2f}"
    yield _by_value("Transmit SNR of the pilots (dB)", lines)


def _by_value(swept: str, lines: dict[str, dict[str, str]]) -> str:
    """Return a table with a column for each value of the quantity `swept`, from cells by value."""
    values = next(iter(lines.values()))
    return _table([swept, *values], ([name, *cells.values()] for name, cells in lines.items()))


def _by_point(rows: list[Row]) -> dict[tuple[str, str], list[Row]]:
    points: dict[tuple[str, str], list[Row]] = {}
    for row in sorted(rows, key=lambda row: not row["direct_link"]):
        direct = "present" if row["direct_link"] else "blocked"
        points.setdefault((direct, str(row["num_active"])), []).append(row)
    return points


def _table(header: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    return "".join(f"| {' | '.join(line)} |\n" for line in [header, ["---"] * len(header), *lines])
