"""Running means, counts of errors, and their 95% confidence intervals."""

import itertools
import math
import operator
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from sionna_fris._compile import Integers
from sionna_fris.plots.quantity import ENDS, Row

TAIL = 0.025


class Estimate(NamedTuple):
    """A value with its confidence limits, which are NaN if one sample cannot give them."""

    value: float
    low: float
    high: float


class Summary(NamedTuple):
    """The size, mean and summed squared deviations of a sample. They merge without the sample."""

    size: int = 0
    mean: float = 0.0
    deviations: float = 0.0

    @classmethod
    def of(cls, sample: ArrayLike) -> Self:
        """Return the moments of `sample`, whose sums are exact and so the same on any machine."""
        values = np.asarray(sample, np.float64)
        mean = math.fsum(values) / len(values)
        return cls(len(values), mean, math.fsum((values - mean) ** 2))

    def merged(self, other: Self) -> Self:
        """Return the moments of both samples together."""
        size, shift = self.size + other.size, other.mean - self.mean
        between = shift**2 * (self.size * other.size / size)
        mean = self.mean + shift * (other.size / size)
        return type(self)(size, mean, self.deviations + other.deviations + between)

    @property
    def total(self) -> int:
        """The sum of a sample of whole numbers."""
        return round(self.size * self.mean)

    def estimate(self) -> Estimate:
        """Return the mean, with Student's interval."""
        if self.size < 2:
            return Estimate(self.mean, math.nan, math.nan)
        error = math.sqrt(self.deviations / (self.size - 1) / self.size)
        half = float(special.stdtrit(self.size - 1, 1 - TAIL)) * error
        return Estimate(self.mean, self.mean - half, self.mean + half)


def ratio_of_means(top: Summary, bottom: Summary, difference: Summary) -> Estimate:
    """Return the ratio of the means of two paired samples, with the delta method's interval."""
    if not bottom.mean:
        return Estimate(math.nan, math.nan, math.nan)
    ratio = top.mean / bottom.mean
    # The deviations of top - ratio * bottom, from those of top, bottom and top - bottom.
    residual = (1 - ratio) * (top.deviations - ratio * bottom.deviations)
    residual += ratio * difference.deviations
    return Summary(top.size, ratio, max(residual, 0) / bottom.mean**2).estimate()


def proportion(hits: float, trials: float) -> Estimate:
    """Return ``hits / trials``, with the Clopper-Pearson interval."""
    low = special.betaincinv(hits, trials - hits + 1, TAIL) if hits > 0 else 0
    high = special.betaincinv(hits + 1, trials - hits, 1 - TAIL) if hits < trials else 1
    return Estimate(hits / trials, float(low), float(high))


def bit_error_rate(
    errors: int,
    squares: int,
    blocks: int,
    block_length: int,
    tail: float = TAIL,
    worst: float = 0.5,
) -> Estimate:
    """Return the BER, given the sum over `blocks` of the bit `errors` and of their `squares`.

    Blocks are independent, and the bits of a block are not. Clopper and Pearson's limits come from
    the sample with one more trial, which succeeds for the lower and fails for the upper. So do
    these, and for blocks of one bit they are the same. The failed block stands for the deep fades
    that were not met. With no errors all its bits are wrong. As the damaged blocks grow in number,
    it comes down from the share `worst`, which is that of guessing, to their own size.
    """
    total, power = errors / block_length, squares / block_length**2
    usual, damaged = (power / total, total**2 / power) if errors else (1, 0)
    unseen = usual + max(worst - usual, 0) / math.sqrt(1 + damaged)
    low = _quantile_of_mean(total, power, blocks + 1, tail)
    high = _quantile_of_mean(total + unseen, power + unseen**2, blocks + 1, 1 - tail)
    rate = errors / (blocks * block_length)
    return Estimate(rate, min(low, rate), max(high, rate))


def _quantile_of_mean(total: float, squares: float, size: int, level: float) -> float:
    """Return a quantile of the mean of values in [0, 1] under Dirichlet weights, as a beta law."""
    mean = total / size
    variance = (squares / size - mean**2) / (size + 1)
    if variance <= 0:
        return mean
    trials = mean * (1 - mean) / variance - 1
    return float(special.betaincinv(mean * trials, (1 - mean) * trials, level))


def in_db(estimate: Estimate) -> Estimate:
    """Return a power ratio in dB; a limit that is not positive becomes ``-inf``."""
    return Estimate(*(-math.inf if x <= 0 else 10 * math.log10(x) for x in estimate))


def with_interval(name: str, estimate: Estimate) -> Row:
    """Return the column `name` and those of its limits, with None for what does not exist."""
    return {name + end: None if math.isnan(x) else x for end, x in zip(ENDS, estimate, strict=True)}


class ErrorCounts(NamedTuple):
    """Sums over `examples`, each with a block in every stream, of errors and of their squares."""

    examples: int = 0
    block_errors: int = 0
    bit_errors: int = 0
    bit_squares: int = 0
    block_squares: int = 0
    streams: int = 1
    block_length: int = 1

    @classmethod
    def of(cls, wrong: Integers, block_length: int) -> Self:
        """Return the counts of `wrong` [B] or [B, S], the bit errors in each block."""
        wrong = wrong.reshape(len(wrong), -1)
        bits, blocks = wrong.sum(axis=1), np.count_nonzero(wrong, axis=1)
        sums = (int(x.sum()) for x in (blocks, bits, bits**2, blocks**2))
        return cls._make([len(wrong), *sums, wrong.shape[1], block_length])

    def __str__(self) -> str:
        return f"{self.bit_errors} of {self.examples * self.streams * self.block_length} bits wrong"

    def plus(self, new: "ErrorCounts") -> "ErrorCounts":
        """Return these counts together with `new` ones."""
        return ErrorCounts._make([*map(operator.add, self[:5], new[:5]), *new[5:]])

    def ber(self, tail: float = TAIL) -> Estimate:
        """Return the BER, with the interval that leaves `tail` each side."""
        length = self.streams * self.block_length
        return bit_error_rate(self.bit_errors, self.bit_squares, self.examples, length, tail)

    def bler(self, tail: float = TAIL) -> Estimate:
        """Return the BLER, likewise."""
        errors, squares = self.block_errors, self.block_squares
        return bit_error_rate(errors, squares, self.examples, self.streams, tail, worst=1)


def error_columns(counts: list[ErrorCounts], for_each_user: bool = False) -> Row:
    """Return both rates with their intervals, and the `counts`: the total, and then any users'."""
    total, *users = counts
    row = with_interval("ber", total.ber()) | with_interval("bler", total.bler())
    blocks = total.examples * total.streams
    row |= {"bit_errors": total.bit_errors, "bits": blocks * total.block_length}
    row |= {"block_errors": total.block_errors, "blocks": blocks}
    for user, own in enumerate(users or [total] * for_each_user):
        row |= with_interval(f"user_ber_{user}", own.ber())
        row |= with_interval(f"user_bler_{user}", own.bler())
    return row


def ebno_at(curve: Sequence[Row], rate: str, level: float) -> Estimate:
    """Return where the column `rate` and its limits fall to `level`, or NaN where they do not.

    The logarithm of each is taken to be straight between two points.
    """

    def crossing(end: str) -> float:
        pairs = list(itertools.pairwise(curve))
        for left, right in reversed(pairs) if end == "_high" else pairs:
            above, below = left[rate + end], right[rate + end]
            if above > level >= below:
                if not below:  # With no errors, it may lie just after the point before.
                    return float(left["ebno_db"]) if end else math.nan
                part = math.log(above / level) / math.log(above / below)
                return float(left["ebno_db"] + part * (right["ebno_db"] - left["ebno_db"]))
        return math.nan

    return Estimate(*map(crossing, ENDS))
