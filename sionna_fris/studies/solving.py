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
from sionna_fris.plots.quantity import Row
from sionna_fris.solvers.api import solve
from sionna_fris.solvers.methods.branch_and_bound import BranchAndBound
from sionna_fris.solvers.solution import Solution
from sionna_fris.studies.definition.plan import Point, Stored, StudyPlan
from sionna_fris.studies.draws import GAINS, Chunk, deliver, reproducibly
from sionna_fris.studies.flat_link import stream_gains
from sionna_fris.studies.folder import Folder
from sionna_fris.studies.metrics import OwnMetric, Performance, Sample, Series
from sionna_fris.studies.results import PointResults, Totals, at_snr, condensed, rows_of
from sionna_fris.studies.running import Stages, Task

# Above the rounding that another processor brings, even to channels in single precision.
_TOLERANCE = 1e-6
_TRIAL_SIZE = 16


class Part(NamedTuple):
    """Chunk `number` of a point, with its `size`. Its file holds an entry for each method."""

    results: PointResults
    number: int
    size: int

    @property
    def name(self) -> str:
        """The name of the chunk in the folder."""
        return f"gains-{self.results.number}-{self.number}"

    def solved(self, folder: Folder, plan: StudyPlan) -> Table:
        """Return the stored entries that still hold: none from before the part or the SNRs grew."""
        point = self.results.point
        return {
            label: entry
            for label, entry in (folder.read(self.name) or {}).items()
            if label in point.methods
            and _series_names(plan, point, label) <= entry["moments"].keys()
            and all(moments[0] == self.size for moments in entry["moments"].values())
            and entry.get("solved_for") == self.results.solved_for
        }

    def task(self, plan: StudyPlan, labels: list[str]) -> Task:
        """Return what measures the methods `labels`."""
        chunk = Chunk.of(self.results.point, plan.seed, GAINS, self.number, self.size)
        return partial(_measure, chunk, labels, dataclasses.replace(plan, points=[]))


def _parts(results: list[PointResults]) -> Iterator[Part]:
    return (Part(each, *chunk) for each in results for chunk in each.point.chunks())


class SolvingStage:
    """Fills the `totals` of each of `results`."""

    def __init__(self, stages: Stages, plan: StudyPlan, results: list[PointResults]) -> None:
        self._stages, self._plan, self._results, self._is_done = stages, plan, results, False

    def measure(self) -> None:
        """Solve what the folder lacks, and add it up."""
        folder, plan = self._stages.folder, self._plan
        left = sum(point.num_realizations * len(point.methods) for point in plan.points)

        def tasks() -> Iterator[tuple[tuple[Part, Table], Task]]:
            for part in _parts(self._results):
                solved = part.solved(folder, plan)
                bar.advance(part.size * len(solved))
                if labels := [label for label in part.results.point.methods if label not in solved]:
                    yield (part, solved), part.task(plan, labels)

        with self._stages.bar("solving", left) as bar:
            for (part, solved), new in self._stages.compute(tasks()):
                mark = {"solved_for": part.results.solved_for} if part.results.solved_for else {}
                folder.write(part.name, solved | {k: entry | mark for k, entry in new.items()})
                bar.advance(part.size * len(new))
        self._is_done = self._add_up()
        if not self._is_done:
            raise OSError(f"{folder.path} lost one of its chunks: run again to resume")

    def rows(self) -> list[Row]:
        """Return the rows of ``results.csv`` as they now stand."""
        if not self._is_done:
            self._add_up()
        return rows_of(self._plan, self._results)

    def _add_up(self) -> bool:
        """Set the totals from the chunks that have all methods; return whether all of them do."""
        folder, is_whole = self._stages.folder, True
        for each in self._results:
            each.totals = {}
        for part in _parts(self._results):
            solved, labels = part.solved(folder, self._plan), part.results.point.methods
            is_whole &= len(solved) == len(labels)
            for label in labels if len(solved) == len(labels) else ():
                part.results.totals.setdefault(label, Totals()).add(solved[label])
        return is_whole

    def check_own_code(self) -> None:
        """Warn of a method that does not repeat itself; refuse the folder if any code has changed.

        The code is run for that, since reading it could never see all that it does.
        """
        folder, plan = self._stages.folder, self._plan
        has_own_metric = any(isinstance(metric, OwnMetric) for metric in plan.metrics.values())
        for label in plan.labels:
            if not (own := [each for each in self._results if label in each.point.methods]):
                continue
            first, in_same_order, in_any_order = own[0].point, True, True
            method, objective = first.methods[label].method, first.methods[label].objective
            if has_own_code(method):
                size = min(_TRIAL_SIZE, first.num_realizations)
                trial = partial(_repeats, Chunk.of(first, plan.seed, GAINS, 0, size), label)
                in_same_order, in_any_order = self._stages.result(trial)
            is_own = has_own_metric or has_own_code([method, objective, first.objective])
            if is_own and in_same_order and folder.record and label not in folder.changes:
                self._compare_with_folder(label, list(_parts(own)))
            if not in_any_order:
                _checks.warn(_warning(label, in_same_order))

    def _compare_with_folder(self, label: str, parts: list[Part]) -> None:
        """Solve the first and the last of the stored chunks again."""
        folder, tasks = self._stages.folder, {}
        for order in (parts, reversed(parts)):
            for part in order:
                entry = (folder.read(part.name) or {}).get(label)
                if entry and "gain" in (stored := entry["moments"]):
                    if entry.get("solved_for") != part.results.solved_for:
                        stored = {"gain": stored["gain"]}  # The others are for other SNRs.
                    as_stored = part._replace(size=stored["gain"][0])
                    tasks[part.name] = stored, as_stored.task(self._plan, [label])
                    break
        for stored, again in self._stages.compute(tasks.values()):
            for name, new in again[label]["moments"].items():
                if name not in stored or "_difference" in name or name == "certified":
                    continue
                pair = [[mean, math.sqrt(spread / n)] for n, mean, spread in (stored[name], new)]
                if np.ptp(pair, axis=0).max() > _TOLERANCE * np.abs(pair).max():
                    what = "which" if name == "gain" else "whose metric or objective"
                    raise folder.refusal(
                        f"methods.{label}, {what} has changed: on a stored chunk its mean "
                        f"{name.split()[0]} is {pair[0][0]:.7g} in the folder, {pair[1][0]:.7g} now"
                    )


@reproducibly()
def _measure(chunk: Chunk, labels: list[str], plan: StudyPlan) -> Table:
    """Return what the folder keeps of each method, by label."""
    point, draw, entries = chunk.point, chunk.draw(), {}
    delivered = {k: deliver(point, k, draw) for k in dict.fromkeys([*labels, point.reference])}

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

    reference = [delivered[point.reference].at(point, snr) for snr in point.snrs_db]
    for label in labels:
        own, best = delivered[label], partial(optimum, point.methods[label].num_active)
        pairs = zip((own.at(point, snr) for snr in point.snrs_db), reference, strict=True)
        solution = own.configured.solution
        series = _series(plan, [Sample(*pair, plan.outage_rate, best, solution) for pair in pairs])
        if solution is not None:
            knows_coupling = point.methods[label].coupling is point.coupling
            series["certified"] = solution.certified & knows_coupling
        # The histogram of these gains places the Eb/N0 points.
        link = plan.link
        gains = stream_gains(point, own, link) if link and not link.ebno_db else np.zeros(0)
        entries[label] = condensed(series, gains)
    return entries


def _series(plan: StudyPlan, samples: list[Sample]) -> Series:
    """Return the gain and the series of the metrics, given the sample at each SNR."""
    series: Series = {"gain": samples[0].own.gain}
    for metric in plan.metrics.values():
        if not metric.follows_snr:
            series |= metric.series(samples[0])
            continue
        for index, sample in enumerate(samples):
            series |= {at_snr(name, index): x for name, x in metric.series(sample).items()}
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
def _repeats(chunk: Chunk, label: str) -> tuple[bool, bool]:
    """Whether a method gives the same again: on the same batch, and on that batch reversed."""
    search, true = chunk.point.methods[label].pipeline.search, chunk.draw().true
    assert search is not None

    def value(channels: Stored) -> Reals:
        solution = search(channels)
        return solution.gain if isinstance(solution, Solution) else solution.value

    backwards = np.arange(chunk.size)[::-1]
    same = partial(np.allclose, value(true), rtol=_TOLERANCE, atol=0)
    if same(value(true.take(backwards))[backwards]):
        return True, True
    return same(value(true)), False


def _warning(label: str, repeats_in_order: bool) -> str:
    if repeats_in_order:
        fault = "depends on the order of the realisations, so every chunk may make the same draws"
    else:
        fault = (
            "does not repeat itself on the same channels, so its results depend on the workers, "
            "whose chunks may all make the same draws, and a change to it is not seen on resuming"
        )
    return (
        f"the method {label!r} {fault}: give each realisation a generator of its own, "
        "as in [np.random.default_rng(seed) for seed in problem.seeds()]"
    )
