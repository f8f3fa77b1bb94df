"""The table of results."""

import csv
import io
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sionna_fris.files.writing import atomic_write, csv_text
from sionna_fris.studies.errors import Curve
from sionna_fris.studies.gains import GainTotals
from sionna_fris.studies.link_settings import LinkSettings
from sionna_fris.studies.settings import Setting
from sionna_fris.studies.statistics import (
    Estimate,
    Moments,
    bit_error_rate,
    in_db,
    proportion,
    ratio_of_means,
)
from sionna_fris.studies.study import Study, link_of, snrs_of

Row = dict[str, Any]
_VERSION = {"format_version": 1}


@dataclass
class Outcome:
    """What was measured in one setting, by label."""

    setting: Setting
    gains: dict[str, GainTotals]
    curves: dict[str, Curve]
    reference_gain: float = math.nan


def rows_of(study: Study, outcomes: list[Outcome]) -> list[Row]:
    """Return a row for each setting, SNR, method and Eb/N0."""
    link, rows = link_of(study), []
    for outcome in outcomes:
        for index, snr_db in enumerate(snrs_of(study)):
            point = outcome.setting.values | {"snr_db": snr_db}
            for label in outcome.gains:
                start = {"method": label, **point}
                means = _gain_columns(study, outcome, label, index)
                parts = [{}] if link is None else _link_columns(link, outcome, label)
                rows += [start | part | means | _VERSION for part in parts]
    return rows


def notes(study: Study, rows: list[Row]) -> Iterator[str]:
    """Yield what a reader of `rows` must be told."""
    for label in study.methods:
        if sum(row["method"] == label for row in _one_per_point(study, rows)) < _num_points(study):
            others = sorted({row["reference"] for row in rows} - {label})
            yield (
                f"{label} is left out where there is no direct link, since it has no signal; "
                f"gains there are relative to {' or '.join(others)}"
            )
    if not all(map(is_proved, rows)):
        share = min(row["optimum_certified_share"] for row in rows)
        yield (
            f"the optimum was certified for as few as {share:.1%} of the realisations, so "
            "optimality is only a lower bound there: raise optimum_max_nodes"
        )


def is_proved(row: Row) -> bool:
    """Whether the optimum that `row` refers to, if any, was certified for every realisation."""
    return bool(row.get("optimum_certified_share", 1) == 1)


def write_csv(path: Path, rows: list[Row]) -> None:
    """Write `rows`, with ten significant digits."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(rows[0])
    writer.writerows(map(_cell, row.values()) for row in rows)
    # The byte-order mark tells a spreadsheet the encoding, and is only written where it matters.
    with atomic_write(path) as file:
        file.write(text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig"))


def _num_points(study: Study) -> int:
    return math.prod(map(len, study.sweep.values()))


def _one_per_point(study: Study, rows: list[Row]) -> list[Row]:
    return list({repr([row[k] for k in ("method", *study.sweep)]): row for row in rows}.values())


def _gain_columns(study: Study, outcome: Outcome, label: str, snr: int) -> Row:
    moments, reference = outcome.gains[label].moments, outcome.setting.reference
    row: Row = {"reference": reference}
    if "rate" in study.metrics:
        row |= _columns("rate", moments[f"rate {snr}"].estimate())
        row |= _columns("rate_difference", moments[f"rate_difference {snr}"].estimate())
    if "outage" in study.metrics:
        outages = moments[f"outage {snr}"]
        row |= _columns("outage", proportion(outages.total, outages.size))
    if "gain" in study.metrics:
        paired = outcome.gains[reference].moments["gain"], moments["gain_difference"]
        row |= _columns("gain_db", in_db(moments["gain"].estimate()))
        row |= _columns("relative_gain_db", in_db(ratio_of_means(moments["gain"], *paired)))
    if "optimality" in study.metrics:
        at_least, at_most = moments["optimality"], moments["optimality_at_most"]
        row |= _columns("optimality", at_least.estimate()._replace(high=at_most.estimate().high))
        row["optimal_share"] = _share(moments["optimal"])
        row["optimum_certified_share"] = _share(moments["optimum_certified"])
    row["realizations"] = moments["gain"].size
    row["certified"] = moments["certified"].total if "certified" in moments else None
    return row


def _link_columns(link: LinkSettings, outcome: Outcome, label: str) -> Iterator[Row]:
    counts = outcome.curves[label].counts
    for ebno_db, (blocks, block_errors, bit_errors, squares) in counts.items():
        yield {
            "ebno_db": ebno_db,
            **_columns("ber", bit_error_rate(bit_errors, squares, blocks, link.k)),
            **_columns("bler", proportion(block_errors, blocks)),
            "bit_errors": bit_errors,
            "bits": blocks * link.k,
            "block_errors": block_errors,
            "blocks": blocks,
            "reference_gain": outcome.reference_gain,
        }


def _share(moments: Moments) -> float:
    return moments.total / moments.size


def _columns(name: str, estimate: Estimate) -> Row:
    names = name, f"{name}_low", f"{name}_high"
    return {k: None if math.isnan(x) else x for k, x in zip(names, estimate, strict=True)}


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:.10g}"
    if value is None or isinstance(value, int):
        return value
    return csv_text(str(value))
