"""The error rates on AWGN: of uncoded QAM, and of a code from a table that grows where needed."""

import math
from collections import Counter
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.interpolate import CubicHermiteSpline

from sionna_fris._compile import Reals
from sionna_fris.studies.statistics import ErrorCounts

_EBNO_DB = np.concatenate([np.arange(-60, -10, 2.0), np.arange(-10, 70, 0.5)])
_LEAST_RATE = 1e-40
_CELLS = 4  # Into which the distance from a level to the middle of the gap is cut.
# Every point is a multiple of this, in dB, which a float holds exactly.
FINEST_DB = 1 / 64
_FIRST_POINTS_DB = range(-32, 49, 8)
_WIDEST_DB = 8.0
_LEAST_ERRORS = 6  # The table ends before its first point with fewer block errors than this.
# The waterfall's top is outlined until neighbours differ by no more than these.
_TOP_BLER, _MOST_BLER_DROP, _MOST_BER_RATIO = 0.2, 0.45, 1.3
# A new last point should have about a third of the BLER before it; one that exists may be further.
_NEW_DROP, _MOST_DROP = math.log(3), math.log(8)


class AwgnRate:
    """Interpolates the logarithm of an error rate, and continues it in a straight line.

    The logarithm of a waterfall bends downwards, so the line lies above it unless the code has an
    error floor. The result is linear in the logarithms given, which is what `influence` reports.

    Args:
        ebno_db: [J], ascending, at least three.
        rates: [J], positive.
        variances: [J], of the logarithm of each rate; None if they are exact.
    """

    def __init__(self, ebno_db: Reals, rates: Reals, variances: Reals | None = None) -> None:
        self.ebno_db, self.variances, self._logs = ebno_db, variances, np.log(rates)
        self._identity = np.eye(len(ebno_db))
        self._slopes = np.gradient(self._identity, ebno_db, axis=0)
        # The last point has the fewest errors, so the line takes its slope from two intervals.
        self._line = (self._identity[-1] - self._identity[-3]) / (ebno_db[-1] - ebno_db[-3])
        self._spline = CubicHermiteSpline(ebno_db, self._logs, self._slopes @ self._logs)
        # The change of the natural logarithm in one dB beyond the last point.
        self.final_slope = min(float(self._line @ self._logs), 0.0)

    def __call__(self, ebno_db: Reals) -> Reals:
        inside, beyond = self._split(ebno_db)
        return np.exp((self._spline(inside) + self.final_slope * beyond).clip(max=0))

    def influence(self, ebno_db: Reals, shares: Reals) -> Reals:
        """Return [E, J], how the logarithm of a sum of rates follows that of each given rate.

        Args:
            ebno_db: [E, G], where the rates of each sum are taken.
            shares: [E, G], the share of each in its sum.
        """
        basis = CubicHermiteSpline(self.ebno_db, self._identity, self._slopes)
        inside, beyond = self._split(ebno_db)
        within = np.array([share @ basis(at) for at, share in zip(inside, shares, strict=True)])
        return np.asarray(within + np.outer((shares * beyond).sum(axis=1), self._line))

    def _split(self, ebno_db: Reals) -> tuple[Reals, Reals]:
        first, last = self.ebno_db[[0, -1]]
        return ebno_db.clip(first, last), (ebno_db - last).clip(min=0)


class AwgnRates(NamedTuple):
    """The bit and the block error rate of a link."""

    ber: AwgnRate
    bler: AwgnRate


@lru_cache(maxsize=2)
def uncoded_rates(num_bits_per_symbol: int, k: int) -> AwgnRates:
    """Return the rates of blocks of `k` bits, each bit decided by its own posterior."""
    num_axes = min(num_bits_per_symbol, 2)
    bits = num_bits_per_symbol // num_axes
    whole, rest = divmod(k, num_bits_per_symbol)
    # How many axes of a block carry 0, 1, ... of its bits. Axes take bits in turn.
    axes = np.bincount([(rest + 1) // 2, rest // 2], minlength=bits + 1)
    axes[bits] += whole * num_axes
    snr_over_ebno = 2 / num_axes * k / (whole + bool(rest))
    rates = []
    for ebno_db in _EBNO_DB:
        expected, at_least_one = _axis_errors(bits, snr_over_ebno * 10 ** (ebno_db / 10))
        rates.append((axes[1:] @ expected / k, -np.expm1(axes[1:] @ np.log1p(-at_least_one))))
        if rates[-1][0] < _LEAST_RATE:
            break
    return AwgnRates(*(AwgnRate(_EBNO_DB[: len(rates)], rate) for rate in np.transpose(rates)))


def _axis_errors(bits: int, snr: float) -> tuple[Reals, Reals]:
    """Return the mean number of errors in the first 1, 2, ... `bits`, and the chance of any."""
    size = 2**bits
    index = np.arange(size)
    labels = (index ^ (index >> 1)) >> np.arange(bits)[::-1, None] & 1  # [bit, level]
    unit = np.sqrt(3 * snr / (size**2 - 1))  # Half a gap, in standard deviations of the noise.
    levels = unit * (2 * index + 1 - size)
    edges = unit / _CELLS * np.arange(-2 * size * _CELLS, 2 * size * _CELLS + 1)
    distances = ((edges[1:] + edges[:-1]) / 2 - levels[:, None]) ** 2  # [level, cell]
    likelihoods = np.exp((distances.min(axis=0) - distances) / 2)
    decided = (2 * labels - 1) @ likelihoods > 0  # [bit, cell]
    # Neighbouring cells that decide alike are one region.
    changes = np.flatnonzero(np.diff(decided).any(axis=0)) + 1
    offsets = np.concatenate([[-np.inf], edges[changes], [np.inf]]) - levels[:, None]
    # Each chance is taken from the nearer tail, where it is not a difference of two ones.
    rising, falling = np.diff(special.ndtr(offsets)), -np.diff(special.ndtr(-offsets))
    chances = np.where(offsets[:, :-1] < 0, rising, falling) / size  # [level, region]
    wrong = np.cumsum(labels[:, :, None] != decided[:, None, [0, *changes]], axis=0)
    return (wrong * chances).sum(axis=(1, 2)), ((wrong > 0) * chances).sum(axis=(1, 2))


class AwgnTable:
    """The `counts` and `num_chunks` at each Eb/N0, and the `blocks` sent at all together."""

    def __init__(self) -> None:
        self.counts: dict[float, ErrorCounts] = {}
        self.num_chunks, self.blocks = Counter[float](), 0

    def add(self, ebno_db: float, new: ErrorCounts) -> None:
        """Add the counts of one chunk."""
        self.counts[ebno_db] = self.counts.get(ebno_db, ErrorCounts()).plus(new)
        self.num_chunks[ebno_db] += 1
        self.blocks += new.examples

    def outline(self) -> list[float]:
        """Return the points still needed to show where and how the waterfall begins."""
        if not self.counts:
            return list(map(float, _FIRST_POINTS_DB))
        points = np.array(sorted(self.counts))
        blocks, block_errors, bit_errors, *_ = np.transpose([self.counts[p] for p in points])
        bler, ber, widths = block_errors / blocks, bit_errors / blocks, np.diff(points)
        beside = np.pad(widths, 1, "edge")
        is_coarse = (
            (-np.diff(bler) > _MOST_BLER_DROP)
            | (block_errors[1:] < _LEAST_ERRORS)
            | ((bler[1:] > 0.9) & (ber[:-1] > _MOST_BER_RATIO * ber[1:]))
            | (widths > 2 * np.minimum(beside[:-2], beside[2:]))
        )
        is_split = is_coarse & (bler[:-1] > _TOP_BLER) & (widths > FINEST_DB)
        return [float(point) for point in (points[:-1] + widths / 2)[is_split]]

    def rates(self, k: int) -> AwgnRates:
        """Return the error rates of blocks of `k` bits, as far as there are errors enough."""
        points = np.array(sorted(self.counts))
        counts = np.array([self.counts[point] for point in points], float)
        end = np.argmax(np.append(counts[:, 1], 0) < _LEAST_ERRORS)
        points, (blocks, block_errors, bit_errors, squares, *_) = points[:end], counts[:end].T
        of_blocks = 1 / block_errors - 1 / (blocks + 1)
        of_bits = squares / bit_errors**2 - 1 / blocks
        return AwgnRates(
            AwgnRate(points, bit_errors / (k * blocks), of_bits),
            AwgnRate(points, block_errors / blocks, of_blocks),
        )

    def next_point(self, bler: AwgnRate) -> float:
        """Return the Eb/N0 at which more blocks would make the table longer."""
        end, fall = float(bler.ebno_db[-1]), max(-bler.final_slope, _NEW_DROP / _WIDEST_DB)
        following = min((point for point in self.counts if point > end), default=math.inf)
        width = max(2.0 ** round(math.log2(_NEW_DROP / fall)), FINEST_DB)
        return following if following - end <= max(_MOST_DROP / fall, width) else end + width

    def best_points(self, ebno_db: Reals, variances: Reals, count: int) -> list[float]:
        """Return where `count` more chunks do most to lower the sum of the points' `variances`."""
        chunks = np.array([self.num_chunks[point] for point in ebno_db])
        per_chunk, chosen = variances * chunks, []
        for _ in range(count):
            best = np.argmax(per_chunk / (chunks * (chunks + 1)))
            chunks[best] += 1
            chosen.append(float(ebno_db[best]))
        return chosen
