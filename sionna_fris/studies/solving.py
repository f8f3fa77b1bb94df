"""The first stage of a `Study`: solve every realisation, and average the series of each metric.

Chunks keep their names as a study grows. For that, a layout has an entry for each point that the
folder has held, in the order in which they came:

- ``values`` and ``solved_for``: its swept values, and its SNRs and reference at first.
- ``curves``: for each curve, its label and all else that decides which realisations it is sent.
- ``ebno_db``: by label, the Eb/N0 points that were chosen for it before the study last grew.
"""

import dataclasses
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import cache, cached_property, lru_cache, partial

import numpy as np

from sionna_fris import _checks
from sionna_fris._compile import Reals
from sionna_fris._encoding import has_own_code
from sionna_fris._settings import Table
from sionna_fris.link.search import Search
from sionna_fris.model.channels import Channels
from sionna_fris.model.scenario import Scenario
from sionna_fris.objectives.power import Power
from sionna_fris.plots.quantity import Row
from sionna_fris.solvers.api import solve
from sionna_fris.solvers.methods.branch_and_bound import BranchAndBound
from sionna_fris.solvers.solution import Solution, as_mimo
from sionna_fris.studies.definition.plan import Point, Stored, StudyPlan
from sionna_fris.studies.definition.study import Study, plan_of
from sionna_fris.studies.draws import GAINS, Chunk, Delivery, chunk_of, reference_gain, reproducibly
from sionna_fris.studies.folder import Folder
from sionna_fris.studies.metrics import OwnMetric, Performance, Sample, Series
from sionna_fris.studies.record import before_growth, plain
from sionna_fris.studies.running import StudyRun, Task
from sionna_fris.studies.sending import Curve, read_counts
from sionna_fris.studies.statistics import Summary

# Above the rounding that another processor brings, even to channels in single precision.
_TOLERANCE = 1e-6
_TRIAL_SIZE = 16
_BY_ORDER = "depends on the order of the realisations, so every chunk may make the same draws"
_UNREPEATABLE = (
    "does not repeat itself on the same channels, so its results depend on the workers, "
    "whose chunks may all make the same draws, and a change to it is not seen on resuming"
)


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

    def name_of(self, index: int) -> str:
        """Return the name of a solved chunk, which holds an entry for each method."""
        return f"gains-{self.number}-{index}"

    def solved(self, folder: Folder, index: int, size: int) -> Table:
        """Return a chunk's stored entries that still hold: none from before it or the SNRs grew."""
        return {
            label: entry
            for label, entry in folder.read(self.name_of(index)).items()
            if label in self.point.methods
            and _series_names(self.plan, self.point, label) <= entry["moments"].keys()
            and all(moments[0] == size for moments in entry["moments"].values())
            and entry.get("solved_for") == self.solved_for
        }

    def task(self, index: int, size: int, labels: list[str]) -> Task:
        """Return what solves a chunk with the methods `labels`."""
        chunk = self.chunk(GAINS, index, size)
        return partial(_measure, chunk, labels, dataclasses.replace(self.plan, points=[]))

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


def lay_out(folder: Folder, study: Study) -> list[PointResults]:
    """Give each point its place in a claimed `folder`, which keeps the layout once it has grown."""
    layout = folder.record.layout
    if folder.has_grown and not layout:
        _placed(plan_of(before_growth(study, folder.record.study)), layout)
    for number, entry in enumerate(layout if folder.has_grown else []):
        for order, (label, *_) in enumerate(entry["curves"]):
            if first := read_counts(folder, f"{number}-{order}", 0):
                entry["ebno_db"][label] = sorted(first)
    return _placed(plan_of(study), layout or [])


def _placed(plan: StudyPlan, layout: list[Table]) -> list[PointResults]:
    """Add to `layout` what `plan` has beyond it, and return each point with its place."""
    free, places = dict(enumerate(layout)), []
    for point in plan.points:
        values, solved_for = plain(point.values), [list(point.snrs_db), point.reference]
        alike = (n for n, entry in free.items() if entry["values"] == values)
        matches = (n for n in alike if set(free[n]["solved_for"][0]) <= set(point.snrs_db))
        if (number := next(matches, len(layout))) == len(layout):
            layout.append({"values": values, "solved_for": solved_for, "curves": [], "ebno_db": {}})
        free.pop(number, None)  # Two swept functions read alike in a record.
        places.append(PointResults(plan, point, number, layout[number]))
    return places


def check_own_code(run: StudyRun, plan: StudyPlan, results: list[PointResults]) -> None:
    """Warn of a method that does not repeat itself; refuse the folder if any code has changed.

    The code is run for that, since reading it could never see all that it does.
    """
    has_own_metric = any(isinstance(metric, OwnMetric) for metric in plan.metrics.values())
    for label in plan.labels:
        if not (own := [each for each in results if label in each.point.methods]):
            continue
        first, fault = own[0].point, None
        method, objective = first.methods[label].method, first.methods[label].objective
        if has_own_code(method):
            trial = own[0].chunk(GAINS, 0, min(_TRIAL_SIZE, first.num_realizations))
            fault = run.result(partial(_fault_in_repeating, trial, label))
        is_own = has_own_metric or has_own_code([method, objective, first.objective])
        is_comparable = run.folder.record.study and label not in run.folder.changes
        if is_own and is_comparable and fault != _UNREPEATABLE:
            _compare_with_folder(run, label, own)
        if fault:
            _checks.warn(
                f"the method {label!r} {fault}: give each realisation a generator of its own, "
                "as in [np.random.default_rng(seed) for seed in problem.seeds()]"
            )


@reproducibly()
def _fault_in_repeating(chunk: Chunk, label: str) -> str | None:
    """Say if a method does not give the same again, on the same batch or on that batch reversed."""
    draw = chunk()
    search, true = draw.point.methods[label].pipeline.search, draw.true
    assert search is not None

    def value(channels: Stored) -> Reals:
        return as_mimo(search(channels)).value

    backwards = np.arange(draw.size)[::-1]
    same = partial(np.allclose, value(true), rtol=_TOLERANCE, atol=0)
    if same(value(true.take(backwards))[backwards]):
        return None
    return _BY_ORDER if same(value(true)) else _UNREPEATABLE


def _compare_with_folder(run: StudyRun, label: str, results: list[PointResults]) -> None:
    """Solve the first and the last of the stored chunks again."""
    tasks, parts = {}, [(each, index) for each in results for index, _ in each.point.chunks()]
    for order in (parts, reversed(parts)):
        for each, index in order:
            entry = run.folder.read(each.name_of(index)).get(label)
            if entry and "gain" in (stored := entry["moments"]):
                if entry.get("solved_for") != each.solved_for:
                    stored = {"gain": stored["gain"]}  # The others are for other SNRs.
                tasks[each, index] = stored, each.task(index, stored["gain"][0], [label])
                break
    for stored, again in run.compute(tasks.values()):
        for name, new in again[label]["moments"].items():
            if name not in stored or "_difference" in name or name == "certified":
                continue
            pair = [[mean, math.sqrt(spread / n)] for n, mean, spread in (stored[name], new)]
            if np.ptp(pair, axis=0).max() > _TOLERANCE * np.abs(pair).max():
                what = "which" if name == "gain" else "whose metric or objective"
                raise run.folder.refusal(
                    f"methods.{label}, {what} has changed: on a stored chunk its mean "
                    f"{name.split()[0]} is {pair[0][0]:.7g} in the folder, {pair[1][0]:.7g} now"
                )


def solve_points(run: StudyRun, results: list[PointResults]) -> None:
    """Solve what the folder lacks, and add all chunks to `results`."""

    def tasks() -> Iterator[tuple[tuple[PointResults, int, int, Table], Task]]:
        for each in results:
            for index, size in each.point.chunks():
                solved = each.solved(run.folder, index, size)
                run.advance(size * len(solved))
                if labels := [label for label in each.point.methods if label not in solved]:
                    yield (each, index, size, solved), each.task(index, size, labels)
                else:
                    each.add(index, solved)

    work = sum(each.point.num_realizations * len(each.point.methods) for each in results)
    with run.stage("solving", work):
        for (each, index, size, solved), new in run.compute(tasks()):
            mark = {"solved_for": each.solved_for} if each.solved_for else {}
            solved |= {label: entry | mark for label, entry in new.items()}
            run.folder.write(each.name_of(index), solved)
            each.add(index, solved)
            run.advance(size * len(new))


@reproducibly()
def _measure(chunk: Chunk, labels: list[str], plan: StudyPlan) -> Table:
    """Return what the folder keeps of each method, by label."""
    draw, link, entries = chunk(), plan.link, {}
    point = draw.point
    delivered = {k: Delivery(draw, k) for k in dict.fromkeys([*labels, point.reference])}

    @cache
    def optimum(num_active: int) -> Solution:
        """Solve the true channels, unless one of the methods has done just that."""
        search = BranchAndBound(plan.optimum_max_nodes)
        for done in (delivery.configured for delivery in delivered.values()):
            is_same = done.pipeline.search == Search(point.codebook, num_active, search, Power())
            if is_same and done.known is done.true and isinstance(done.solution, Solution):
                return done.solution
        true: Channels = draw.true if isinstance(draw.true, Channels) else draw.true.row(0)
        return solve(true, point.codebook, num_active, search)

    reference = list(map(delivered[point.reference].at, point.snrs_db))
    for label in labels:
        own, best = delivered[label], partial(optimum, point.methods[label].num_active)
        pairs = zip(map(own.at, point.snrs_db), reference, strict=True)
        solution = own.configured.solution
        series = _series(plan, [Sample(*pair, plan.outage_rate, best, solution) for pair in pairs])
        if solution is not None:
            knows_coupling = point.methods[label].coupling is point.coupling
            series["certified"] = solution.certified & knows_coupling
        entries[label] = {
            "moments": {name: Summary.of(values) for name, values in series.items()},
            "histogram": own.gain_histogram(link) if link and not link.ebno_db else [],
        }
    return entries


def _series(plan: StudyPlan, samples: list[Sample]) -> Series:
    """Return the gain and the series of the metrics. Those of an SNR end in its index."""
    series: Series = {"gain": samples[0].own.gain}
    for metric in plan.metrics.values():
        if not metric.follows_snr:
            series |= metric.series(samples[0])
            continue
        for index, sample in enumerate(samples):
            series |= {f"{name} {index}": x for name, x in metric.series(sample).items()}
    return series


@lru_cache(maxsize=16)
def _series_names(plan: StudyPlan, point: Point, label: str) -> set[str]:
    """Return the series that a whole entry has, found by measuring no realisations."""
    none, of_users = np.zeros(0), np.zeros((0, len(point.rows_of_users)))
    nothing = Performance(none, none, of_users, np.zeros(0, complex), 0, none, none)
    sample = Sample(nothing, nothing, 0, lambda: Solution._make([none] * len(Solution._fields)))
    certified = [] if point.methods[label].method is None else ["certified"]
    return {*_series(plan, [sample] * len(point.snrs_db)), *certified}


def rows_of(results: list[PointResults]) -> list[Row]:
    """Return the rows of ``results.csv`` as they now stand. All have the same columns."""
    rows = [row for each in results for row in each.rows()]
    widest: Row = max(rows, key=len, default={})
    return [dict.fromkeys(widest) | row for row in rows]
