"""The third stage of a `Study`: average the AWGN table over the fading, until it is sure enough."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from sionna_fris._compile import Reals
from sionna_fris._settings import LinkSettings, Table
from sionna_fris.model.scenario import Scenario
from sionna_fris.plots.quantity import ENDS, Row
from sionna_fris.studies import flat_link
from sionna_fris.studies.deep import fading
from sionna_fris.studies.deep.awgn import FINEST_DB, AwgnRate, AwgnRates, AwgnTable, uncoded_rates
from sionna_fris.studies.deep.fading import TINY, Gains, Level, num_chains, num_draws
from sionna_fris.studies.definition.plan import CHUNK_BLOCKS
from sionna_fris.studies.draws import GAINS, TABLE, generator, reproducibly
from sionna_fris.studies.running import StudyRun, Task
from sionna_fris.studies.solving import PointResults
from sionna_fris.studies.statistics import ErrorCounts

_NORMAL = float(special.ndtri(0.975))
_STEPS_DB = (0.05, 0.1, 0.25, 0.5, 1.0, 2.0, 5.0)
_MOST_POINTS = 50
_TOP_RATE = 0.05  # A curve starts no lower than this.
# Of the half-width allowed, the fading and the table may each take this share. They add in squares.
_SHARE = 0.65
# Of the tolerance, this much may rest on what was not seen: the table's extension, or deeper fades.
_UNSEEN_SHARE = 1 / 3
_LEAST_RUNS, _LEAST_CHUNKS, _GROWTH = 2, 8, 0.25  # What a round adds.
_TOP_DOWN_GROWTH = 0.02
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


class Average:
    """The mean of `rate` over `gains` at each of `ebno_db` [E], and its relative uncertainty.

    Attributes:
        value: [E].
        limits: The lower and the upper limit [E] of its 95% interval.
        error: [E], the distance to the further limit.
        fading: [E], the 95% half-width that is due to sampling the fading.
        table: [E], that due to the table's counts, whose points have `table_variances` [E, J].
        extrapolated: [E], the share from beyond the table's end, which may in truth be 0.
        unseen: [E], what fades deeper than any that was drawn could add.
    """

    def __init__(self, rate: AwgnRate, gains: Gains, ebno_db: Reals) -> None:
        received = ebno_db[:, None] + gains.db
        rates = rate(received).clip(min=TINY)
        value, half_width = gains.mean(rates)
        self.value, self.fading = value, half_width / value
        self.table_variances, self.extrapolated = np.zeros((len(value), 0)), np.zeros_like(value)
        if rate.variances is not None:
            shares = rates * gains.masses / value[:, None]
            self.table_variances = rate.influence(received, shares) ** 2 * rate.variances
            self.extrapolated = np.sum(shares * (received > rate.ebno_db[-1]), axis=1)
        self.table = _NORMAL * np.sqrt(self.table_variances.sum(axis=1))
        self.unseen = gains.unseen * rate(np.array(-np.inf)) / value
        factor = np.exp(np.hypot(self.fading, self.table).clip(max=100))
        low = value * (1 - self.extrapolated).clip(min=0) / factor
        high = (value * (factor + self.unseen)).clip(max=1)
        self.limits, self.error = (low, high), np.maximum(high - value, value - low) / value


@dataclass(eq=False)
class DeepCurve:
    """What is known of one method's fading at one point.

    Attributes:
        reference_db: The gain to which Eb/N0 refers.
        start_db: The Eb/N0 at which the curve starts, or before.
        most_runs: The budget.
        is_stored: Whether `runs` are parts of stored channels, and not runs of subset simulation.
    """

    reference_db: float
    start_db: float
    most_runs: int
    is_stored: bool = False
    runs: list[Table] = field(default_factory=list)

    def points(self, ber: AwgnRate, depth: float) -> Reals:
        """Return evenly spaced Eb/N0 values, from the start to where the BER is `depth`."""
        gains = Gains(self.runs, self.is_stored)
        top, end = (self.reference_db + gains.crossing(ber, x) for x in (_TOP_RATE, depth))
        for step in _STEPS_DB:
            first, last = np.floor(min(self.start_db, top) / step), np.ceil(end / step)
            if last - first < _MOST_POINTS:
                break
        return np.round(step * np.arange(first, last + 1), 2)

    def average(self, rate: AwgnRate, ebno_db: Reals) -> Average:
        """Return the mean of `rate` over the fading, at each of `ebno_db` [E]."""
        return Average(rate, Gains(self.runs, self.is_stored), ebno_db - self.reference_db)


class Round(NamedTuple):
    """What to compute next, and a forecast of all that is left, this round included.

    Attributes:
        runs: How many more for each curve.
        points: The Eb/N0 of each further chunk of the table.
    """

    runs: dict[DeepCurve, int]
    points: list[float]
    runs_left: dict[DeepCurve, float]
    chunks_left: float


def next_round(
    curves: Sequence[DeepCurve],
    rates: AwgnRates,
    table: AwgnTable,
    spare_chunks: int,
    depth: float,
    tolerance: float,
) -> Round:
    """Return what brings every BER down to `depth` nearer to `tolerance`; nothing when done.

    Blocks go to the worst point of each curve until half of them are spent. The depth may then be
    out of reach, so the rest go from the top down, and leave as long a curve as they can.
    """
    sent = table.num_chunks.total()
    is_top_down = spare_chunks <= sent
    width, unseen = _SHARE * math.log1p(tolerance), _UNSEEN_SHARE * tolerance
    runs_left, variances = {}, np.zeros(len(rates.ber.ebno_db))
    # An excess is the factor by which the work must grow, so above 1 there is work to do.
    noisy = short = 0.0
    for curve in curves:
        found = curve.average(rates.ber, curve.points(rates.ber, depth))
        count, is_open = len(curve.runs), found.error > tolerance
        of_fading = np.maximum((found.fading / width) ** 2, found.unseen / unseen)
        of_counts, of_end = (found.table / width) ** 2, found.extrapolated / unseen
        # Parts that are each within their share may still add up to too much.
        worst = np.maximum.reduce([of_fading, of_counts, of_end])
        scale = np.maximum(1.1 / worst.clip(min=1e-9), 1) * is_open
        if count < curve.most_runs and (excess := np.max(scale * of_fading)) > 1:
            runs_left[curve] = min(count * (excess - 1) + _LEAST_RUNS, curve.most_runs - count)
        if count >= curve.most_runs:
            scale *= found.fading + found.unseen < tolerance  # No table can mend the others.
        if is_top_down:  # Only the first point that needs work counts.
            scale *= np.cumsum(scale * np.maximum(of_counts, of_end) > 1) <= 1
        short = max(short, np.max(scale * of_end))
        if (excess := np.max(scale * of_counts)) > 1:
            noisy = max(noisy, excess)
            variances += found.table_variances[np.argmax(scale * of_counts)]
    runs = {curve: min(math.ceil(left), len(curve.runs)) for curve, left in runs_left.items()}
    if spare_chunks <= 0 or max(noisy, short) <= 1:
        return Round(runs, [], runs_left, 0)
    growth = _TOP_DOWN_GROWTH if is_top_down else _GROWTH
    size = min(max(_LEAST_CHUNKS, round(growth * sent)), spare_chunks)
    longer = 0 if short <= 1 else size if noisy <= 1 else size // 2
    points = [table.next_point(rates.bler)] * longer
    points += table.best_points(rates.ber.ebno_db, variances, size - longer)
    wanted = math.inf if is_top_down else sent * (max(noisy, short) - 1) + size
    return Round(runs, points, runs_left, min(wanted, spare_chunks))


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
        self._stem, self._seed = results.stems[label], results.plan.seed
        self._levels: list[Level] = []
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
            partial(fading.pilot_run, self._point, self._label, probability, self._seed),
            lambda chunk: self._levels.extend(map(Level._make, chunk["levels"])),
        )

    def first_runs(self) -> Iterator[_Piece]:
        if not self.is_stored:
            self.most_runs = max(self._link.max_draws // self.draws_of_run, 2)
            yield from self.more_runs(min(_FIRST_RUNS, self.most_runs))
            return
        for index, size in self._point.chunks():
            task = partial(
                fading.stored_gains, self._results.chunk(GAINS, index, size), self._label
            )
            yield _Piece(f"stored-{self._stem}-{index}", size, task, self.runs.append)

    def more_runs(self, count: int) -> Iterator[_Piece]:
        run = partial(fading.tail_run, self._point, self._label, self._levels, self._seed)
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
        self._table, self._is_outlined, self.notes = AwgnTable(), False, list[str]()

    def measure(self) -> None:
        """Work out the chunks that the folder lacks."""
        link, table, curves, depth = self._link, self._table, self._curves, self._depth
        later = _EXPECTED_CHUNKS * _CHUNK_COST * link.coded
        with self._run.stage("estimating"):
            pilots = [curve.pilot() for curve in curves if not curve.is_stored]
            self._gather(pilots, later + _FIRST_RUNS * sum(piece.cost for piece in pilots))
            self._gather([run for curve in curves for run in curve.first_runs()], later)
            while link.coded and (points := table.outline()):
                self._gather(self._blocks(points), later)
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
                self._gather(pieces, max(left - cost, cost))

    def rows(self) -> list[Row]:
        """Return the rows of ``estimate.csv``, and renew `notes`; none before the first rounds."""
        found = [curve.estimate(self._rates) for curve in self._curves if self._is_outlined]
        self.notes = [note for _, notes in found for note in notes]
        return [row | {"table_blocks": self._table.blocks} for rows, _ in found for row in rows]

    @property
    @reproducibly()
    def _rates(self) -> AwgnRates:
        if self._link.coded:
            return self._table.rates(self._link.k)
        return uncoded_rates(self._link.num_bits_per_symbol, self._link.k)

    def _gather(self, pieces: list[_Piece], later: float) -> None:
        """Read or compute `pieces`, and take them in order. `later` is the work expected after."""
        chunks = {piece.name: self._run.folder.read(piece.name) for piece in pieces}
        missing = [piece for piece in pieces if not chunks[piece.name]]
        cost = sum(piece.cost for piece in missing)
        self._run.advance(sum(piece.cost for piece in pieces) - cost, later + cost)
        for piece, chunk in self._run.compute((piece, piece.task) for piece in missing):
            self._run.folder.write(piece.name, chunk)
            chunks[piece.name] = chunk
            self._run.advance(piece.cost)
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
def _send(link: LinkSettings, ebno_db: float, seed: int, index: int) -> Table:
    """Send a chunk over AWGN, with bits and noise that no other point has."""
    rng = generator(seed, TABLE, round(ebno_db / FINEST_DB) % 2**32, index)
    transmit = flat_link.compiled(link)
    wrong = transmit(np.ones(CHUNK_BLOCKS, complex), ebno_db, int(rng.integers(2**31)))
    return {"counts": ErrorCounts.of(wrong, link.k)}
