"""The third stage of a `Study`: measure the AWGN table and the fading's tail, and tabulate."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from sionna_fris._settings import LinkSettings, Table
from sionna_fris.model.scenario import Scenario
from sionna_fris.plots.quantity import ENDS, Row
from sionna_fris.studies import flat_link
from sionna_fris.studies.deep.average import Average, DeepCurve, histogram, next_round
from sionna_fris.studies.deep.awgn import FINEST_DB, AwgnRates, AwgnTable, uncoded_rates
from sionna_fris.studies.deep.fading import (
    Level,
    choose_levels,
    model_of,
    num_chains,
    num_draws,
    weighted_gains,
)
from sionna_fris.studies.definition.plan import CHUNK_BLOCKS, Point
from sionna_fris.studies.draws import (
    GAINS,
    LEVELS,
    TABLE,
    TAIL,
    Chunk,
    Delivery,
    generator,
    reproducibly,
)
from sionna_fris.studies.results import PointResults
from sionna_fris.studies.running import ProgressBar, StudyRun, Task
from sionna_fris.studies.statistics import ErrorCounts

# A run compares dozens of points, so each must be far out before chance is ruled out: beyond this
# tail of the simulated counts, and beyond twice the estimate's interval.
_CHANCE = 1e-5
_BLOCK_ERRORS_FOR_BER = 30  # Fewer say too little of how many bits a failed block loses.
# The last level has about this times the BER as its probability: a block that fails has few errors.
_LAST_LEVEL = 10
_COLUMNS = "ebno_db", *(rate + end for rate in ("ber", "bler") for end in ENDS), "extrapolated"
_FIRST_RUNS = 10  # Fewer would give too rough a variance to stop on.
# For the progress bar: a chunk of the table costs about as many draws, and so many are expected.
_CHUNK_COST, _EXPECTED_CHUNKS = 2000, 200


class _Piece(NamedTuple):
    """The chunk `name`, its cost in draws, what computes it and what takes it."""

    name: str
    cost: float
    task: Task
    take: Callable[[Table], None]


class _MethodCurve(DeepCurve):
    """The curve of the method `label` at one point down to `depth`: its chunks, and its rows."""

    def __init__(self, results: PointResults, label: str, link: LinkSettings, depth: float) -> None:
        self._results, self._label, self._link, self._depth = results, label, link, depth
        self._point, self._simulated = results.point, results.curves[label].counts
        self._stem, self._levels = results.stems[label], list[Level]()
        is_stored = not isinstance(self._point.source, Scenario)
        reference_db = 10 * math.log10(results.reference_gain)
        super().__init__(reference_db, min(self._simulated), 0, is_stored)

    @property
    def draws_of_run(self) -> int:
        return num_draws(num_chains(self._point), len(self._levels))

    def pilot(self) -> _Piece:
        """Return the run that chooses the levels of the others."""
        probability = _LAST_LEVEL * self._depth
        return _Piece(
            f"levels-{self._stem}-{self._depth!r}",
            num_draws(num_chains(self._point), round(-math.log(probability, 5))),
            partial(_levels, self._point, self._label, probability, self._results.plan.seed),
            lambda chunk: self._levels.extend(map(Level._make, chunk["levels"])),
        )

    def first_runs(self) -> Iterator[_Piece]:
        if not self.is_stored:
            self.most_runs = max(self._link.max_draws // self.draws_of_run, 2)
            yield from self.more_runs(min(_FIRST_RUNS, self.most_runs))
            return
        for index, size in self._point.chunks():
            task = partial(_stored_gains, self._results.chunk(GAINS, index, size), self._label)
            yield _Piece(f"stored-{self._stem}-{index}", size, task, self.runs.append)

    def more_runs(self, count: int) -> Iterator[_Piece]:
        run = partial(_tail, self._point, self._label, self._levels, self._results.plan.seed)
        for index in range(len(self.runs), len(self.runs) + count):
            name = f"tail-{self._stem}-{len(self._levels)}-{index}"
            yield _Piece(name, self.draws_of_run, partial(run, index), self.runs.append)

    @reproducibly()
    def estimate(self, rates: AwgnRates) -> tuple[list[Row], list[str]]:
        """Return its rows, by way of the simulated points, and what their reader must be told."""
        point, has_snr = self._point, self._results.plan.solves_each_snr
        points = self.points(rates.ber, self._depth)
        ebno_db = np.union1d(points, [x for x in self._simulated if x < points[-1]])
        ber, bler = (self.average(rate, ebno_db) for rate in rates)
        swept = point.values | ({"snr_db": point.snrs_db[0]} if has_snr else {})
        draws = point.num_realizations if self.is_stored else len(self.runs) * self.draws_of_run
        table = ebno_db, ber.value, *ber.limits, bler.value, *bler.limits, ber.extrapolated.round(4)
        rows = [
            {"method": self._label, **swept, **dict(zip(_COLUMNS, x, strict=True)), "draws": draws}
            for x in np.transpose(table).tolist()
        ]
        where = ", ".join(f"{key}={value}" for key, value in swept.items())
        name = f"the estimate for {self._label}" + (f" at {where}" if where else "")
        faults = self._shortfall(ber, draws), self._contradiction(rows)
        return rows, [f"{name} {fault}" for fault in faults if fault]

    def _shortfall(self, ber: Average, draws: int) -> str | None:
        """Say how far the BER is within the tolerance, and which budget ends it there."""
        link = self._link
        if not (is_open := ber.error > link.tolerance).any():
            if ber.value[-1] <= 1.01 * self._depth:
                return None
            return f"levels off at a BER of {ber.value[-1]:.1e}: some realisations have no signal"
        first = is_open.argmax()
        if ber.table[first] + ber.extrapolated[first] > ber.fading[first] + ber.unseen[first]:
            fix = f"raise max_table_blocks (now {link.max_table_blocks:,})"
        elif self.is_stored:
            fix = f"a set of {draws:,} has no rarer fades; give a larger one, or a scenario"
        else:
            fix = f"raise max_draws (now {link.max_draws:,})"
        depth = f"only down to a BER of {ber.value[first - 1]:.1e}" if first else "at no BER"
        return f"is within {link.tolerance:.0%} {depth}, not down to {self._depth:g}: {fix}"

    def _contradiction(self, rows: list[Row]) -> str | None:
        for row in (row for row in rows if row["ebno_db"] in self._simulated):
            counts = self._simulated[row["ebno_db"]][0]
            rates = {"bler": counts.bler(_CHANCE)}
            if counts.block_errors >= _BLOCK_ERRORS_FOR_BER:
                rates["ber"] = counts.ber(_CHANCE)
            for name, simulated in rates.items():
                value, low, high = (row[name + end] for end in ENDS)
                if low**2 > simulated.high * value or high**2 < simulated.low * value:
                    return (
                        f"disagrees with the simulation at {row['ebno_db']:g} dB ({name.upper()} "
                        f"{value:.2e} estimated, {simulated.value:.2e} simulated): trust the "
                        "simulation. The code may have an error floor, or the method may depend "
                        "on its batch"
                    )
        return None


class DeepStage:
    """Works in rounds. Each follows from the last alone, so a resumed run takes the same path."""

    def __init__(
        self, run: StudyRun, results: list[PointResults], link: LinkSettings, depth: float
    ) -> None:
        self._run, self._link, self._depth, self._seed = run, link, depth, results[0].plan.seed
        self._curves = [_MethodCurve(each, k, link, depth) for each in results for k in each.curves]
        self._table, self._is_outlined = AwgnTable(), False

    def measure(self) -> None:
        """Work out the chunks that the folder lacks."""
        link, table, curves, depth = self._link, self._table, self._curves, self._depth
        later = _EXPECTED_CHUNKS * _CHUNK_COST * link.coded
        with self._run.bar("estimating") as bar:
            pilots = [curve.pilot() for curve in curves if not curve.is_stored]
            self._gather(pilots, bar, later + _FIRST_RUNS * sum(piece.cost for piece in pilots))
            self._gather([run for curve in curves for run in curve.first_runs()], bar, later)
            while link.coded and (points := table.outline()):
                self._gather(self._blocks(points), bar, later)
            self._is_outlined = True
            while True:
                spare = (link.max_table_blocks - table.blocks) // CHUNK_BLOCKS * link.coded
                with reproducibly():
                    step = next_round(curves, self._rates, table, spare, depth, link.tolerance)
                pieces = self._blocks(step.points)
                pieces += (run for c in curves for run in c.more_runs(step.runs.get(c, 0)))
                if not pieces:
                    return
                left = step.chunks_left * _CHUNK_COST
                left += sum(step.runs_left.get(c, 0) * c.draws_of_run for c in curves)
                cost = sum(piece.cost for piece in pieces)
                # The round that is thought to be the last is often followed by another.
                self._gather(pieces, bar, max(left - cost, cost))

    def rows(self) -> list[Row]:
        """Return the rows of ``estimate.csv``; none before the first rounds are done."""
        rows = (curve.estimate(self._rates)[0] for curve in self._curves if self._is_outlined)
        return [row | {"table_blocks": self._table.blocks} for own in rows for row in own]

    def notes(self) -> list[str]:
        """Return where a curve stops short of its depth, or the simulation contradicts it."""
        return [note for curve in self._curves for note in curve.estimate(self._rates)[1]]

    @property
    @reproducibly()
    def _rates(self) -> AwgnRates:
        if self._link.coded:
            return self._table.rates(self._link.k)
        return uncoded_rates(self._link.num_bits_per_symbol, self._link.k)

    def _gather(self, pieces: list[_Piece], bar: ProgressBar, later: float) -> None:
        """Read or compute `pieces`, and take them in order. `later` is the work expected after."""
        chunks = {piece.name: self._run.folder.read(piece.name) for piece in pieces}
        missing = [piece for piece in pieces if not chunks[piece.name]]
        cost = sum(piece.cost for piece in missing)
        bar.advance(sum(piece.cost for piece in pieces) - cost, later + cost)
        for piece, chunk in self._run.compute((piece, piece.task) for piece in missing):
            self._run.folder.write(piece.name, chunk)
            chunks[piece.name] = chunk
            bar.advance(piece.cost)
        for piece in pieces:
            piece.take(chunks[piece.name])

    def _blocks(self, points: list[float]) -> list[_Piece]:
        def take(point: float, chunk: Table) -> None:
            self._table.add(point, ErrorCounts(*chunk["counts"]))

        pieces, indices = [], self._table.num_chunks.copy()
        for point in points:
            name = f"table-{point!r}-{indices[point]}"
            task = partial(_send, self._link, point, self._seed, indices[point])
            pieces.append(_Piece(name, _CHUNK_COST, task, partial(take, point)))
            indices[point] += 1
        return pieces


@reproducibly()
def _levels(point: Point, label: str, probability: float, seed: int) -> Table:
    model = model_of(point, label)
    return {"levels": choose_levels(model, probability, generator(seed, LEVELS))}


@reproducibly()
def _tail(point: Point, label: str, levels: list[Level], seed: int, index: int) -> Table:
    model = model_of(point, label)
    return histogram(*weighted_gains(model, levels, generator(seed, TAIL, index)))


@reproducibly()
def _stored_gains(chunk: Chunk, label: str) -> Table:
    gains = Delivery(chunk(), label).gain
    return histogram(gains, np.ones(len(gains)))


@reproducibly()
def _send(link: LinkSettings, ebno_db: float, seed: int, index: int) -> Table:
    """Send a chunk over AWGN, with bits and noise that no other point has."""
    rng = generator(seed, TABLE, round(ebno_db / FINEST_DB) % 2**32, index)
    transmit = flat_link.compiled(link)
    wrong = transmit(np.ones(CHUNK_BLOCKS, complex), ebno_db, int(rng.integers(2**31)))
    return {"counts": ErrorCounts.of(wrong, link.k)}
