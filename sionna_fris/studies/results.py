"""What has been measured at the points of a `Study`: as chunks keep it, as rows, and as notes.

The names of chunks stay as they are. For that, a layout has an entry for each point that the folder
has held, in the order in which they came:

- ``values`` and ``solved_for``: its swept values, and its SNRs and reference at first.
- ``curves``: for each curve, its label and all else that decides which realisations it is sent.
- ``ebno_db``: by label, the Eb/N0 points that were chosen for it before the study last grew.
"""

import copy
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from sionna_fris._compile import Reals
from sionna_fris._encoding import has_own_code
from sionna_fris._settings import Table
from sionna_fris.model.scenario import Scenario
from sionna_fris.objectives.power import Power
from sionna_fris.plots.quantity import Row
from sionna_fris.studies.definition.plan import ComparedMethod, Point, StudyPlan
from sionna_fris.studies.definition.study import Study, plan_of
from sionna_fris.studies.folder import Folder, Layout
from sionna_fris.studies.metrics import METRICS, Series
from sionna_fris.studies.record import before_growth, plain
from sionna_fris.studies.statistics import Counts, Moments, error_columns

BIN_DB = 0.25
_FAINT = 0.05  # A mean received SNR that carries 0.07 bit/s/Hz at most.


def at_snr(name: str, snr_index: int) -> str:
    """Return the name under which a series that follows the SNR is stored."""
    return f"{name} {snr_index}"


def condensed(series: Series, gain: Reals) -> Table:
    """Return the moments of each series, and the count of `gain` in each bin. Zeros have no bin."""
    bins = np.round(10 * np.log10(gain[gain > 0]) / BIN_DB).astype(int)
    return {
        "moments": {name: Moments.of(values) for name, values in series.items()},
        "histogram": np.transpose(np.unique(bins, return_counts=True)).tolist(),
    }


class Totals:
    """All chunks of one method at one point, in memory that does not grow with their number."""

    def __init__(self) -> None:
        self.moments: dict[str, Moments] = defaultdict(Moments)
        self.histogram: Counter[int] = Counter()

    def add(self, part: Table) -> None:
        """Add a chunk, as `condensed` gave it."""
        for name, moments in part["moments"].items():
            self.moments[name] = self.moments[name].merged(Moments(*moments))
        self.histogram.update(dict(part["histogram"]))

    def at(self, snr_index: int) -> dict[str, Moments]:
        """Return the moments at one SNR, under the names that the metrics gave their series."""
        end = at_snr("", snr_index)
        return {name.removesuffix(end): moments for name, moments in self.moments.items()}


@dataclass
class PointResults:
    """Where the chunks of one point are, and what was measured there.

    Attributes:
        number: In the names of all its chunks.
        stems: By label, the part of the name that the chunks of its curve share.
        solved_for: The mark of a method's means that hold now; None is that of the first study.
        kept_ebno_db: By label, the Eb/N0 points of earlier runs.
        errors: By label, the counts at each Eb/N0.
    """

    point: Point
    number: int
    stems: dict[str, str]
    solved_for: object
    kept_ebno_db: dict[str, list[float]]
    totals: dict[str, Totals] = field(default_factory=dict)
    errors: dict[str, dict[float, Counts]] = field(default_factory=dict)
    reference_gain: float = math.nan


def rows_of(plan: StudyPlan, results: list[PointResults]) -> list[Row]:
    """Return a row for each point, SNR, method and Eb/N0. All have the same columns."""
    rows = []
    for each in results:
        for index, snr_db in enumerate(each.point.snrs_db):
            for label in each.totals:
                start = {"method": label, **each.point.values, "snr_db": snr_db}
                means = _mean_columns(plan, each, label, index)
                rows += [start | part | means for part in _sent(plan, each, label) or [{}]]
    widest: Row = max(rows, key=len, default={})
    return [dict.fromkeys(widest) | row for row in rows]


def _mean_columns(plan: StudyPlan, results: PointResults, label: str, snr_index: int) -> Row:
    point = results.point
    own, reference = (results.totals[k].at(snr_index) for k in (label, point.reference))
    row: Row = {"reference": point.reference}
    for metric in plan.metrics.values():
        row |= metric.columns(own, reference)
    if plan.has_pilots:
        row["pilot_slots"] = point.pilot_slots(label)
    row["realizations"] = own["gain"].size
    row["certified"] = own["certified"].total if "certified" in own else None
    return row


def _sent(plan: StudyPlan, results: PointResults, label: str) -> list[Row]:
    """Return the columns of the link at each Eb/N0 that has been begun."""
    gain = {"reference_gain": results.reference_gain}
    return [
        {"ebno_db": ebno_db} | error_columns(counts, plan.counts_each_user) | gain
        for ebno_db, counts in results.errors.get(label, {}).items()
        if counts[0].examples
    ]


def notes(plan: StudyPlan, rows: list[Row]) -> Iterator[str]:
    """Yield what a reader of `rows` must be told."""
    for label in plan.labels:
        points = [point for point in plan.points if label in point.methods]
        if len(points) < len(plan.points):
            others = sorted({point.reference for point in plan.points} - {label})
            yield (
                f"{label} is left out where there is no direct link, since it has no signal; "
                f"gains there are relative to {' or '.join(others)}"
            )
        if points and all(point.data_share(label) == 0 for point in points):
            yield (
                f"the pilots of {label} fill the coherence block, so its rate is 0: "
                "measure fewer ports, or raise coherence_block"
            )
    for metric in plan.metrics.values():
        yield from metric.notes(rows)


def faint_rates(plan: StudyPlan, results: list[PointResults]) -> Iterator[str]:
    """Yield a note if there are rates, and no method at any point receives much but noise."""
    gains = [max(totals.moments["gain"].mean for totals in e.totals.values()) for e in results]
    pairs = zip(gains, (max(each.point.snrs_db) for each in results), strict=True)
    gain, snr_db = max(pairs, key=lambda pair: pair[0] * 10 ** (pair[1] / 10))
    has_rates = any(METRICS[name].follows_snr for name in METRICS.keys() & plan.metrics)
    has_rates &= not has_own_code(plan.points[0].objective)
    if has_rates and 0 < gain * 10 ** (snr_db / 10) < _FAINT:
        loss_db = -10 * math.log10(gain)
        yield (
            f"snr_db={snr_db:g} is the power sent over the noise, and the best method loses "
            f"{loss_db:.0f} dB, so all rates are near 0: give snr_db={loss_db + 10:.0f} for about "
            f"10 dB at the receiver, which is {loss_db + 10 - snr_db:.0f} dB more power"
        )


def lay_out(folder: Folder, study: Study) -> list[PointResults]:
    """Give each point its place in a claimed `folder`, which keeps the layout."""
    stored, recorded = (record.layout, record.study) if (record := folder.record) else (None, None)
    layout = copy.deepcopy(stored or [])
    if not stored:
        _placed(plan_of(before_growth(study, recorded) if folder.has_grown else study), layout)
    for number, entry in enumerate(layout if folder.has_grown else []):
        for order, (label, *_) in enumerate(entry["curves"]):
            if first := folder.read(f"link-{number}-{order}-0"):
                entry["ebno_db"][label] = sorted(map(float, first))
    folder.layout = layout if stored or folder.has_grown else None
    return _placed(plan_of(study), layout)


def _placed(plan: StudyPlan, layout: Layout) -> list[PointResults]:
    """Add to `layout` what `plan` has beyond it, and return each point with its place."""
    earlier, places = list(layout), []
    for point in plan.points:
        values, solved_for = plain(point.values), [list(point.snrs_db), point.reference]
        matches = (n for n, entry in enumerate(earlier) if _is_for(entry, values, point))
        if (number := next(matches, len(layout))) == len(layout):
            layout.append({"values": values, "solved_for": solved_for, "curves": [], "ebno_db": {}})
        entry, stems = layout[number], {}
        stored = None if isinstance(point.source, Scenario) else point.num_realizations
        for label in point.methods if plan.link else ():
            assert plan.link is not None
            if (curve := [label, point.blocks_per_chunk(plan.link), stored]) not in entry["curves"]:
                entry["curves"].append(curve)
            stems[label] = f"{number}-{entry['curves'].index(curve)}"
        mark = None if solved_for == entry["solved_for"] else solved_for
        places.append(PointResults(point, number, stems, mark, entry["ebno_db"]))
    return places


def _is_for(entry: Table, values: Table, point: Point) -> bool:
    return entry["values"] == values and set(entry["solved_for"][0]) <= set(point.snrs_db)


def _has_rate(point: Point, compared: ComparedMethod) -> bool:
    return not (isinstance(point.objective, Power) and isinstance(compared.objective, Power))


def _has_other_pilots(point: Point, compared: ComparedMethod) -> bool:
    """Whether the patterns are now spread evenly, or unmeasured ports no longer offered."""
    if compared.pilots is None or compared.method is None:
        return False
    measured = compared.pilots.known_ports(point.source.num_ports)
    return bool(measured.sum() % compared.num_active or not measured.all())


# The first version with the change, what changed, and whether that touches a method at a point.
_CHANGES: list[tuple[int, str, Callable[[Point, ComparedMethod], bool]]] = [
    (3, "the search and precoders for rates", _has_rate),
    (3, "the coupling", lambda point, compared: bool(point.coupling and compared.method)),
    (3, "the pilots", _has_other_pilots),
]


def changes_since(version: int, plan: StudyPlan) -> dict[str, list[str]]:
    """Return, by label, why a method gives other numbers than in a folder of that `version`."""
    found: dict[str, list[str]] = {}
    for label, (since, what, touches) in itertools.product(plan.labels, _CHANGES):
        points = (point for point in plan.points if label in point.methods)
        if since > version and any(touches(point, point.methods[label]) for point in points):
            found.setdefault(label, []).append(what)
    return found
