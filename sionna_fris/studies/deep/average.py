"""An AWGN error rate averaged over the fading, and the work that would most narrow its interval."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from sionna_fris._compile import Reals
from sionna_fris._settings import Table
from sionna_fris.studies.deep.awgn import AwgnRate, AwgnRates, AwgnTable

_BIN_DB = 0.02
_TINY = 1e-300  # Stands in for 0.
# An event that n draws have not shown has a probability below this over n, with 97.5% confidence.
_UNSEEN_DRAWS = 3.7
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


def histogram(gains: Reals, weights: Reals) -> Table:
    """Return weighted gains as JSON holds them. Each is shared by the two bins that enclose it."""
    lower, part = np.divmod(10 * np.log10(gains.clip(min=_TINY)) / _BIN_DB, 1)
    bins, where = np.unique(np.concatenate([lower, lower + 1]), return_inverse=True)
    masses = np.bincount(where, np.concatenate([weights * (1 - part), weights * part]))
    return {
        "bins": bins.astype(int).tolist(),
        "masses": [float(f"{mass:.6g}") for mass in masses],
        "least_weight": float(weights.min()),
    }


class Gains:
    """Independent runs of subset simulation, each of which estimates the whole distribution.

    With `is_stored` they are stored realisations of weight 1, each an independent sample.

    Attributes:
        db: [G], the gains.
        masses: [G], the probability of each.
        unseen: The most probability that gains lower than all of these are likely to have.
    """

    def __init__(self, histograms: Sequence[Table], is_stored: bool = False) -> None:
        bins = np.unique(np.concatenate([each["bins"] for each in histograms]))
        self._parts = np.zeros((len(histograms), len(bins)))
        for part, each in zip(self._parts, histograms, strict=True):
            part[np.searchsorted(bins, each["bins"])] = each["masses"]
        self.db: Reals = _BIN_DB * bins
        self._total, self._is_stored = self._parts.sum(), is_stored
        self.masses: Reals = self._parts.sum(axis=0) / self._total
        least = float(np.median([each["least_weight"] for each in histograms]))
        self.unseen = min(_UNSEEN_DRAWS * least / float(self._total), 1.0)

    def mean(self, values: Reals) -> tuple[Reals, Reals]:
        """Return [E], the mean of `values` [E, G], and the half-width of Student's 95% interval."""
        mean = values @ self.masses
        if self._is_stored:
            variance, count = (values - mean[:, None]) ** 2 @ self.masses, round(self._total)
        else:
            variance, count = (values @ self._parts.T).var(axis=1), len(self._parts)
        freedom = max(count - 1, 1)
        return mean, special.stdtrit(freedom, 0.975) * np.sqrt(variance / freedom)

    def crossing(self, rate: AwgnRate, level: float) -> float:
        """Return where the mean of `rate` falls to `level`, at most 150 dB into the fading."""
        low, high = rate.ebno_db[0] - self.db[-1], rate.ebno_db[-1] - self.db[-1] + 150
        while high - low > 1e-3:
            middle = (low + high) / 2
            is_above = rate(middle + self.db) @ self.masses > level
            low, high = (middle, high) if is_above else (low, middle)
        return float(high)


class Average(NamedTuple):
    """An error rate at E values of Eb/N0, and what is uncertain about it, relative to `value`.

    Attributes:
        value: [E].
        fading: [E], the 95% half-width that is due to sampling the fading.
        table_variances: [E, J], the variance that is due to each point of the table.
        extrapolated: [E], the share from beyond the table's end, which may in truth be 0.
        unseen: [E], what fades deeper than any that was drawn could add.
    """

    value: Reals
    fading: Reals
    table_variances: Reals
    extrapolated: Reals
    unseen: Reals

    @property
    def table(self) -> Reals:
        """[E], the 95% half-width that is due to the table's counts."""
        return np.asarray(_NORMAL * np.sqrt(self.table_variances.sum(axis=1)))

    @property
    def limits(self) -> tuple[Reals, Reals]:
        """The lower and the upper limit [E] of the 95% interval."""
        factor = np.exp(np.hypot(self.fading, self.table).clip(max=100))
        low = self.value * (1 - self.extrapolated).clip(min=0) / factor
        return low, (self.value * (factor + self.unseen)).clip(max=1)

    @property
    def error(self) -> Reals:
        """[E], the distance to the further limit."""
        low, high = self.limits
        return np.asarray(np.maximum(high - self.value, self.value - low) / self.value)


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
        gains = Gains(self.runs, self.is_stored)
        received = ebno_db[:, None] - self.reference_db + gains.db
        rates = rate(received).clip(min=_TINY)
        value, half_width = gains.mean(rates)
        variances, extrapolated = np.zeros((len(value), 0)), np.zeros_like(value)
        if rate.variances is not None:
            shares = rates * gains.masses / value[:, None]
            variances = rate.influence(received, shares) ** 2 * rate.variances
            extrapolated = np.sum(shares * (received > rate.ebno_db[-1]), axis=1)
        unseen = gains.unseen * rate(np.array(-np.inf)) / value
        return Average(value, half_width / value, variances, extrapolated, unseen)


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
