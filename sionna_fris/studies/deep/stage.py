"""The third stage of a `Study`: measure the AWGN table and the fading's tail, and tabulate."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from sionna_fris._settings import LinkSettings, Table
from sionna_fris.model.scenario import Scenario
from sionna_fris.plots.quantity import Row
from sionna_fris.studies import draws, flat_link
from sionna_fris.studies.deep import fading
from sionna_fris.studies.deep.average import DeepCurve, Histogram, histogram, next_round
from sionna_fris.studies.deep.awgn import FINEST_DB, AwgnRates, AwgnTable, uncoded_rates
from sionna_fris.studies.deep.fading import Level, model_of, num_chains, num_draws
from sionna_fris.studies.definition.plan import CHUNK_BLOCKS, Point, StudyPlan
from sionna_fris.studies.draws import Chunk, deliver, generator, reproducibly
from sionna_fris.studies.results import PointResults
from sionna_fris.studies.running import Progress, Stages, Task
from sionna_fris.studies.statistics import ErrorCounts

# A run compares dozens of points, so each must be far out before chance is ruled out: beyond this
# tail of the simulated counts, and beyond twice the estimate's interval.
_CHANCE = 1e-5
_BLOCK_ERRORS_FOR_BER = 30  # Fewer say too little of how many bits a failed block loses.
# The last level has about this times the BER as its probability: a block that fails has few errors.
_LAST_LEVEL = 10
_FIRST_RUNS = 10  # Fewer would give too rough a variance to stop on.
# For the progress bar: a chunk of the table costs about as many draws, and so many are expected.
_CHUNK_COST, _EXPECTED_CHUNKS = 2000, 200


@dataclass(eq=False, kw_only=True)
class MethodCurve(DeepCurve):
    """The curve of the method `label` at one point, and the `levels` of its subset simulation."""

    results: PointResults
    label: str
    levels: list[Level] = field(default_factory=list)

    @property
    def stem(self) -> str:
        """The part of the name that its chunks share."""
        return self.results.stems[self.label]

    @property
    def draws_of_run(self) -> int:
        """The realisations that one run solves."""
        return num_draws(num_chains(self.results.point), len(self.levels))


class Estimated:
    """A `curve` down to the depth of the plan's link, by way of the simulated points."""

    def __init__(self, plan: StudyPlan, curve: MethodCurve, rates: AwgnRates) -> None:
        assert plan.link is not None
        assert plan.link.down_to is not None
        self._curve, self._link, self._depth = curve, plan.link, plan.link.down_to
        point, self._simulated = curve.results.point, curve.results.errors[curve.label]
        self._swept = point.values | ({"snr_db": point.snrs_db[0]} if plan.solves_each_snr else {})
        drawn = len(curve.runs) * curve.draws_of_run
        self._draws = point.num_realizations if curve.is_stored else drawn
        points = curve.points(rates.ber, self._depth)
        self._ebno_db = np.union1d(points, [x for x in self._simulated if x < points[-1]])
        self._ber, self._bler = (curve.average(rate, self._ebno_db) for rate in rates)

    def rows(self) -> Iterator[Row]:
        """Yield its rows of ``estimate.csv``."""
        columns = {"ebno_db": self._ebno_db}
        for name, rate in ("ber", self._ber), ("bler", self._bler):
            names = name, f"{name}_low", f"{name}_high"
            columns |= zip(names, (rate.value, *rate.limits), strict=True)
        columns["extrapolated"] = self._ber.extrapolated.round(4)
        start = {"method": self._curve.label, **self._swept}
        for cells in np.transpose(list(columns.values())).tolist():
            yield start | dict(zip(columns, cells, strict=True)) | {"draws": self._draws}

    def notes(self) -> Iterator[str]:
        """Yield where it stops short of its depth, and where the simulation contradicts it."""
        where = ", ".join(f"{key}={value}" for key, value in self._swept.items())
        name = f"the estimate for {self._curve.label}" + (f" at {where}" if where else "")
        if shortfall := self._shortfall():
            yield f"{name} {shortfall}"
        if contradiction := self._contradiction():
            yield (
                f"{name} disagrees with the simulation {contradiction}: trust the simulation. "
                "The code may have an error floor, or the method may depend on its batch"
            )

    def _shortfall(self) -> str | None:
        """Say how far the BER is within the tolerance, and which budget ends it there."""
        ber, link = self._ber, self._link
        if not (is_open := ber.error > link.tolerance).any():
            if ber.value[-1] <= 1.01 * self._depth:
                return None
            return f"levels off at a BER of {ber.value[-1]:.1e}: some realisations have no signal"
        first = is_open.argmax()
        if ber.table[first] + ber.extrapolated[first] > ber.fading[first] + ber.unseen[first]:
            fix = f"raise max_table_blocks (now {link.max_table_blocks:,})"
        elif self._curve.is_stored:
            fix = f"a set of {self._draws:,} has no rarer fades; give a larger one, or a scenario"
        else:
            fix = f"raise max_draws (now {link.max_draws:,})"
        depth = f"only down to a BER of {ber.value[first - 1]:.1e}" if first else "at no BER"
        return f"is within {link.tolerance:.0%} {depth}, not down to {self._depth:g}: {fix}"

    def _contradiction(self) -> str | None:
        for index, ebno_db in enumerate(self._ebno_db):
            if ebno_db not in self._simulated:
                continue
            counts = self._simulated[ebno_db][0]
            pairs = {"BLER": (self._bler, counts.bler(_CHANCE))}
            if counts.block_errors >= _BLOCK_ERRORS_FOR_BER:
                pairs["BER"] = self._ber, counts.ber(_CHANCE)
            for name, (rate, simulated) in pairs.items():
                value, low, high = (each[index] for each in (rate.value, *rate.limits))
                if low**2 > simulated.high * value or high**2 < simulated.low * value:
                    both = f"{value:.2e} estimated, {simulated.value:.2e} simulated"
                    return f"at {ebno_db:g} dB ({name} {both})"
        return None


class _Piece(NamedTuple):
    """The chunk `name`, its cost in draws, what computes it and what takes it."""

    name: str
    cost: float
    task: Task
    take: Callable[[Table], None]


class DeepStage:
    """Works in rounds. Each follows from the last alone, so a resumed run takes the same path."""

    def __init__(self, stages: Stages, plan: StudyPlan, results: list[PointResults]) -> None:
        assert plan.link is not None
        assert plan.link.down_to is not None
        self._stages, self._plan, self._link = stages, plan, plan.link
        self._table, self._curves, self._depth = AwgnTable(), list[MethodCurve](), plan.link.down_to
        self._is_outlined = False
        for each in results:
            reference_db = 10 * math.log10(each.reference_gain)
            is_stored = not isinstance(each.point.source, Scenario)
            self._curves += (
                MethodCurve(reference_db, min(counts), 0, is_stored, results=each, label=label)
                for label, counts in each.errors.items()
            )

    def measure(self) -> None:
        """Work out the chunks that the folder lacks."""
        link, table, curves, depth = self._link, self._table, self._curves, self._depth
        later = _EXPECTED_CHUNKS * _CHUNK_COST * link.coded
        with self._stages.bar("estimating") as bar:
            pilots = [self._pilot(curve) for curve in curves if not curve.is_stored]
            self._gather(pilots, bar, later + _FIRST_RUNS * sum(piece.cost for piece in pilots))
            self._gather([run for curve in curves for run in self._first_runs(curve)], bar, later)
            while link.coded and (points := table.outline()):
                self._gather(self._blocks(points), bar, later)
            self._is_outlined = True
            while True:
                spare = (link.max_table_blocks - table.blocks) // CHUNK_BLOCKS * link.coded
                with reproducibly():
                    step = next_round(curves, self._rates, table, spare, depth, link.tolerance)
                pieces = self._blocks(step.points)
                pieces += (run for c in curves for run in self._runs(c, step.runs.get(c, 0)))
                if not pieces:
                    return
                left = step.chunks_left * _CHUNK_COST
                left += sum(step.runs_left.get(c, 0) * c.draws_of_run for c in curves)
                cost = sum(piece.cost for piece in pieces)
                # The round that is thought to be the last is often followed by another.
                self._gather(pieces, bar, max(left - cost, cost))

    @reproducibly()
    def estimates(self) -> list[Estimated]:
        """Return the curves as they now stand; none before the first rounds are done."""
        return [Estimated(self._plan, c, self._rates) for c in self._curves if self._is_outlined]

    def rows(self) -> list[Row]:
        """Return the rows of ``estimate.csv``."""
        work = {"table_blocks": self._table.blocks}
        return [row | work for each in self.estimates() for row in each.rows()]

    @property
    def _rates(self) -> AwgnRates:
        if self._link.coded:
            return self._table.rates(self._link.k)
        return uncoded_rates(self._link.num_bits_per_symbol, self._link.k)

    def _gather(self, pieces: list[_Piece], bar: Progress, later: float) -> None:
        """Read or compute `pieces`, and take them in order. `later` is the work expected after."""
        chunks = {piece.name: self._stages.folder.read(piece.name) for piece in pieces}
        missing = [piece for piece in pieces if chunks[piece.name] is None]
        cost = sum(piece.cost for piece in missing)
        bar.advance(sum(piece.cost for piece in pieces) - cost, later + cost)
        for piece, chunk in self._stages.compute((piece, piece.task) for piece in missing):
            self._stages.folder.write(piece.name, chunk)
            chunks[piece.name] = chunk
            bar.advance(piece.cost)
        for piece in pieces:
            piece.take(chunks[piece.name] or {})

    def _pilot(self, curve: MethodCurve) -> _Piece:
        point, probability = curve.results.point, _LAST_LEVEL * self._depth
        return _Piece(
            f"levels-{curve.stem}-{self._depth!r}",
            fading.num_draws(num_chains(point), round(-math.log(probability, 5))),
            partial(_levels, point, curve.label, probability, self._plan.seed),
            lambda chunk: curve.levels.extend(map(fading.Level._make, chunk["levels"])),
        )

    def _first_runs(self, curve: MethodCurve) -> Iterator[_Piece]:
        if not curve.is_stored:
            curve.most_runs = max(self._link.max_draws // curve.draws_of_run, 2)
            yield from self._runs(curve, min(_FIRST_RUNS, curve.most_runs))
            return
        for index, size in curve.results.point.chunks():
            chunk = Chunk.of(curve.results.point, self._plan.seed, draws.GAINS, index, size)
            task = partial(_stored_gains, chunk, curve.label)
            yield _Piece(f"stored-{curve.stem}-{index}", size, task, curve.runs.append)

    def _runs(self, curve: MethodCurve, count: int) -> Iterator[_Piece]:
        run = partial(_tail, curve.results.point, curve.label, curve.levels, self._plan.seed)
        for index in range(len(curve.runs), len(curve.runs) + count):
            name = f"tail-{curve.stem}-{len(curve.levels)}-{index}"
            yield _Piece(name, curve.draws_of_run, partial(run, index), curve.runs.append)

    def _blocks(self, points: list[float]) -> list[_Piece]:
        pieces, indices = [], self._table.num_chunks.copy()
        for point in points:
            task = partial(_send, self._link, point, self._plan.seed, indices[point])
            take = partial(_take_counts, self._table, point)
            pieces.append(_Piece(f"table-{point!r}-{indices[point]}", _CHUNK_COST, task, take))
            indices[point] += 1
        return pieces


def _take_counts(table: AwgnTable, ebno_db: float, chunk: Table) -> None:
    table.add(ebno_db, ErrorCounts(*chunk["counts"]))


@reproducibly()
def _levels(point: Point, label: str, probability: float, seed: int) -> Table:
    model = model_of(point, label)
    return {"levels": fading.choose_levels(model, probability, generator(seed, draws.LEVELS))}


@reproducibly()
def _tail(point: Point, label: str, levels: list[fading.Level], seed: int, index: int) -> Histogram:
    model = model_of(point, label)
    return histogram(*fading.weighted_gains(model, levels, generator(seed, draws.TAIL, index)))


@reproducibly()
def _stored_gains(chunk: Chunk, label: str) -> Histogram:
    return histogram(deliver(chunk.point, label, chunk.draw()).gain, np.ones(chunk.size))


@reproducibly()
def _send(link: LinkSettings, ebno_db: float, seed: int, index: int) -> Table:
    """Send a chunk over AWGN, with bits and noise that no other point has."""
    rng = generator(seed, draws.TABLE, round(ebno_db / FINEST_DB) % 2**32, index)
    transmit = flat_link.compiled(link)
    wrong = transmit(np.ones(CHUNK_BLOCKS, complex), ebno_db, int(rng.integers(2**31)))
    return {"counts": ErrorCounts.of(wrong, link.k)}
