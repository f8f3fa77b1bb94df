"""What has been measured at the points of a `Study`: as chunks keep it, as rows, and as notes.

Chunks keep their names as a study grows. For that, a layout has an entry for each point that the
folder has held, in the order in which they came:

- ``values`` and ``solved_for``: its swept values, and its SNRs and reference at first.
- ``curves``: for each curve, its label and all else that decides which realisations it is sent.
- ``ebno_db``: by label, the Eb/N0 points that were chosen for it before the study last grew.
"""

import copy
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from functools import cached_property

from sionna_fris import _checks
from sionna_fris._encoding import has_own_code
from sionna_fris._settings import Table
from sionna_fris.model.scenario import Scenario
from sionna_fris.objectives.power import Power
from sionna_fris.plots.quantity import Row
from sionna_fris.studies.definition.plan import ComparedMethod, Point, StudyPlan
from sionna_fris.studies.definition.study import Study, plan_of
from sionna_fris.studies.draws import Chunk, chunk_of, reference_gain
from sionna_fris.studies.folder import Folder, Layout
from sionna_fris.studies.metrics import METRICS, is_proved
from sionna_fris.studies.record import before_growth, plain
from sionna_fris.studies.sending import Curve, read_counts
from sionna_fris.studies.statistics import Summary

_FAINT = 0.05  # A mean received SNR that carries 0.07 bit/s/Hz at most.


class PointResults:
    """Where the chunks of one point are, and what was measured there. The dicts are by label.

    Attributes:
        number: Of its `entry` in the layout, and in the names of all its chunks.
        solved_for: The mark of a method's means that hold now; None is that of the first study.
        kept_ebno_db: The Eb/N0 points of earlier runs.
        stems: The part of the name that the chunks of a curve share.
        moments: Of each series, in memory that does not grow with the number of chunks.
        histograms: Of the gains, which place the Eb/N0 points.
    """

    def __init__(self, plan: StudyPlan, point: Point, number: int, entry: Table) -> None:
        self.plan, self.point, self.number = plan, point, number
        solved_for = [list(point.snrs_db), point.reference]
        self.solved_for = None if solved_for == entry["solved_for"] else solved_for
        self.kept_ebno_db, self.stems = entry["ebno_db"], dict[str, str]()
        stored = None if isinstance(point.source, Scenario) else point.num_realizations
        for label in point.methods if plan.link else ():
            assert plan.link is not None
            if (curve := [label, point.blocks_per_chunk(plan.link), stored]) not in entry["curves"]:
                entry["curves"].append(curve)
            self.stems[label] = f"{number}-{entry['curves'].index(curve)}"
        self.moments = {label: defaultdict[str, Summary](Summary) for label in point.methods}
        self.histograms = {label: Counter[int]() for label in point.methods}
        self.curves: dict[str, Curve] = {}
        self._num_added, self._waiting = 0, dict[int, Table]()

    @cached_property
    def reference_gain(self) -> float:
        """The gain to which Eb/N0 refers."""
        assert self.plan.link is not None
        return self.plan.link.reference_gain or reference_gain(self.point.source)

    def chunk(self, stage: int, index: int, size: int) -> Chunk:
        """Return chunk `index` of a stage."""
        return chunk_of(self.point, self.plan.seed, stage, index, size)

    def add(self, index: int, chunk: Table) -> None:
        """Add a solved chunk once those before it are in, since the order decides the rounding."""
        self._waiting[index] = chunk
        while self._num_added in self._waiting:
            for label, entry in self._waiting.pop(self._num_added).items():
                for name, moments in entry["moments"].items():
                    self.moments[label][name] = self.moments[label][name].merged(Summary(*moments))
                self.histograms[label].update(dict(entry["histogram"]))
            self._num_added += 1

    def rows(self) -> Iterator[Row]:
        """Yield a row for each SNR, method and Eb/N0 that has been begun."""
        plan, point = self.plan, self.point
        for index, snr_db in enumerate(point.snrs_db if self._num_added else ()):
            means = {
                label: {name.removesuffix(f" {index}"): x for name, x in moments.items()}
                for label, moments in self.moments.items()
            }
            for label, own in means.items():
                start = {"method": label, **point.values, "snr_db": snr_db}
                end: Row = {"reference": point.reference}
                for metric in plan.metrics.values():
                    end |= metric.columns(own, means[point.reference])
                if plan.has_pilots:
                    end["pilot_slots"] = point.pilot_slots(label)
                end["realizations"] = own["gain"].size
                end["certified"] = own["certified"].total if "certified" in own else None
                counted = self.curves[label].rows(plan.counts_each_user) if self.curves else ()
                sent = [row | {"reference_gain": self.reference_gain} for row in counted]
                yield from (start | middle | end for middle in sent or [{}])


def rows_of(results: list[PointResults]) -> list[Row]:
    """Return the rows of ``results.csv`` as they now stand. All have the same columns."""
    rows = [row for each in results for row in each.rows()]
    widest: Row = max(rows, key=len, default={})
    return [dict.fromkeys(widest) | row for row in rows]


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
    if not all(map(is_proved, rows)):
        share = min(row["optimum_certified_share"] for row in rows)
        yield (
            f"the optimum was certified for as few as {share:.1%} of the realisations, so "
            "optimality is only a lower bound there: raise optimum_max_nodes"
        )


def faint_rates(plan: StudyPlan, results: list[PointResults]) -> Iterator[str]:
    """Yield a note if there are rates, and no method at any point receives much but noise."""
    pairs = [(x["gain"].mean, max(e.point.snrs_db)) for e in results for x in e.moments.values()]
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
            if first := read_counts(folder, f"{number}-{order}", 0):
                entry["ebno_db"][label] = sorted(first)
    folder.layout = layout if stored or folder.has_grown else None
    return _placed(plan_of(study), layout)


def _placed(plan: StudyPlan, layout: Layout) -> list[PointResults]:
    """Add to `layout` what `plan` has beyond it, and return each point with its place."""
    free, places = dict(enumerate(layout)), []
    for point in plan.points:
        values, solved_for = plain(point.values), [list(point.snrs_db), point.reference]
        matches = (n for n, entry in free.items() if _is_for(entry, values, point))
        if (number := next(matches, len(layout))) == len(layout):
            layout.append({"values": values, "solved_for": solved_for, "curves": [], "ebno_db": {}})
        free.pop(number, None)  # Two swept functions read alike in a record.
        places.append(PointResults(plan, point, number, layout[number]))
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


def note_changes(folder: Folder, plan: StudyPlan) -> None:
    """Tell the user, and `folder`, of methods whose numbers have changed since it was begun."""
    changes = folder.changes
    for label, (since, what, touches) in itertools.product(plan.labels, _CHANGES):
        points = (point for point in plan.points if label in point.methods)
        if since > folder.begun and any(touches(point, point.methods[label]) for point in points):
            changes.setdefault(label, []).append(what)
    if causes := dict.fromkeys(itertools.chain(*changes.values())):
        _checks.warn(
            f"{folder.path} was begun with other package versions, and changes to "
            f"{', '.join(causes)} have since changed the numbers of {', '.join(changes)}. "
            "Its chunks are kept, and this release computes only what is missing: choose "
            "another folder for the numbers of this release alone"
        )
