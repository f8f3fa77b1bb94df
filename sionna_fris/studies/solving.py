"""The first stage of a `Study`: solve every realisation, and average the series of each metric."""

import dataclasses
import math
from collections.abc import Iterator
from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np

from sionna_fris import _checks
from sionna_fris._compile import Reals
from sionna_fris._encoding import has_own_code
from sionna_fris._settings import Table
from sionna_fris.link.search import Search
from sionna_fris.model.channels import Channels
from sionna_fris.objectives.power import Power
from sionna_fris.solvers.api import solve
from sionna_fris.solvers.methods.branch_and_bound import BranchAndBound
from sionna_fris.solvers.solution import Solution, as_mimo
from sionna_fris.studies.definition.plan import Point, Stored, StudyPlan
from sionna_fris.studies.draws import GAINS, Chunk, Delivery, reproducibly
from sionna_fris.studies.flat_link import gain_histogram
from sionna_fris.studies.folder import Folder
from sionna_fris.studies.metrics import OwnMetric, Performance, Sample, Series
from sionna_fris.studies.results import PointResults
from sionna_fris.studies.running import StudyRun, Task
from sionna_fris.studies.statistics import Summary

# Above the rounding that another processor brings, even to channels in single precision.
_TOLERANCE = 1e-6
_TRIAL_SIZE = 16
_BY_ORDER = "depends on the order of the realisations, so every chunk may make the same draws"
_UNREPEATABLE = (
    "does not repeat itself on the same channels, so its results depend on the workers, "
    "whose chunks may all make the same draws, and a change to it is not seen on resuming"
)


class _Part(NamedTuple):
    """Chunk `number` of a point, with its `size`. Its file holds an entry for each method."""

    results: PointResults
    number: int
    size: int

    @property
    def name(self) -> str:
        return f"gains-{self.results.number}-{self.number}"

    def solved(self, folder: Folder) -> Table:
        """Return the stored entries that still hold: none from before the part or the SNRs grew."""
        plan, point = self.results.plan, self.results.point
        return {
            label: entry
            for label, entry in folder.read(self.name).items()
            if label in point.methods
            and _series_names(plan, point, label) <= entry["moments"].keys()
            and all(moments[0] == self.size for moments in entry["moments"].values())
            and entry.get("solved_for") == self.results.solved_for
        }

    def task(self, labels: list[str]) -> Task:
        chunk = self.results.chunk(GAINS, self.number, self.size)
        return partial(_measure, chunk, labels, dataclasses.replace(self.results.plan, points=[]))


def _parts(results: list[PointResults]) -> Iterator[_Part]:
    return (_Part(each, *chunk) for each in results for chunk in each.point.chunks())


def solve_points(run: StudyRun, results: list[PointResults]) -> None:
    """Solve what the folder lacks, and add all chunks to `results`."""

    def tasks() -> Iterator[tuple[tuple[_Part, Table], Task]]:
        for part in _parts(results):
            solved = part.solved(run.folder)
            bar.advance(part.size * len(solved))
            if labels := [label for label in part.results.point.methods if label not in solved]:
                yield (part, solved), part.task(labels)
            else:
                part.results.add(part.number, solved)

    work = sum(each.point.num_realizations * len(each.point.methods) for each in results)
    with run.bar("solving", work) as bar:
        for (part, solved), new in run.compute(tasks()):
            mark = {"solved_for": part.results.solved_for} if part.results.solved_for else {}
            run.folder.write(part.name, solved | {k: entry | mark for k, entry in new.items()})
            part.results.add(part.number, solved | new)
            bar.advance(part.size * len(new))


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
        is_comparable = run.folder.record and label not in run.folder.changes
        if is_own and is_comparable and fault != _UNREPEATABLE:
            _compare_with_folder(run, label, list(_parts(own)))
        if fault:
            _checks.warn(
                f"the method {label!r} {fault}: give each realisation a generator of its own, "
                "as in [np.random.default_rng(seed) for seed in problem.seeds()]"
            )


def _compare_with_folder(run: StudyRun, label: str, parts: list[_Part]) -> None:
    """Solve the first and the last of the stored chunks again."""
    tasks = {}
    for order in (parts, reversed(parts)):
        for part in order:
            entry = run.folder.read(part.name).get(label)
            if entry and "gain" in (stored := entry["moments"]):
                if entry.get("solved_for") != part.results.solved_for:
                    stored = {"gain": stored["gain"]}  # The others are for other SNRs.
                tasks[part.name] = stored, part._replace(size=stored["gain"][0]).task([label])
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
            "histogram": gain_histogram(own, link) if link and not link.ebno_db else [],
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
