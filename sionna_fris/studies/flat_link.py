"""The flat link of a `Study`: its curves, their Eb/N0 points, and Sionna's modem."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cache, lru_cache, partial

import numpy as np
from scipy import special

from sionna_fris._compile import Complexes, Integers, Reals
from sionna_fris._settings import LinkSettings
from sionna_fris.link.search import takes_noise
from sionna_fris.studies.draws import BIN_DB, LINK, Chunk, Delivery, reproducibly
from sionna_fris.studies.running import StudyRun, Task
from sionna_fris.studies.sending import Curve, Sent, send
from sionna_fris.studies.solving import PointResults
from sionna_fris.studies.statistics import ErrorCounts

# The 5G LDPC code, decoded in 20 iterations, needs about this much more than an ideal one.
_GAP_DB = 1.1
_SNRS_DB = np.arange(-40, 70, BIN_DB)
_STEPS_DB = (0.25, 0.5, 1, 2, 3, 4, 5, 10, 20, 50)
# The step is the finest at which no curve has more points than this, or costs more than this many
# points run to `max_blocks`. Cost gives way where a curve would be left with too few points.
_MOST_POINTS, _MOST_FULL_POINTS, _LEAST_POINTS = 24, 4, 6
# A curve ends at its first point where `max_blocks` should hold fewer errors than this.
_LAST_ERRORS = 6


def send_blocks(run: StudyRun, results: list[PointResults], link: LinkSettings) -> None:
    """Give each of `results` its `curves`, and send what the folder lacks of them."""

    def task(each: PointResults, label: str, index: int, points: list[float], count: int) -> Task:
        # A short last chunk is sent whole, so that the link is compiled only once.
        chunk = each.chunk(LINK, index, each.curves[label].size)
        return partial(_send, chunk, label, link, each.reference_gain, points, count)

    limits = link.target_block_errors, link.max_blocks
    for each in results:
        size = each.point.blocks_per_chunk(link)
        points = {label: list(link.ebno_db or ()) for label in each.stems}
        if link.ebno_db is None:
            points = ebno_points(link, each.histograms, each.reference_gain, each.kept_ebno_db)
        for label, stem in each.stems.items():
            own = partial(task, each, label)
            each.curves[label] = Curve(stem, size, *limits, points[label], own, link.k)
    with run.stage("sending"):
        send(run, [curve for each in results for curve in each.curves.values()])


@reproducibly()
def _send(
    chunk: Chunk, label: str, link: LinkSettings, gain: float, ebnos_db: list[float], count: int
) -> Sent:
    """Count the first `count` examples. All methods and points get the same bits and noise."""
    draw = chunk()
    point, seed, sent = draw.point, draw.noise_seed, {}
    transmit = compiled(link)
    follows = link.follow_ebno and point.methods[label].takes_noise
    follows |= link.follow_ebno and link.precoder == "objective" and takes_noise(point.objective)
    deliver = cache(partial(Delivery, draw, label))
    for ebno_db in ebnos_db:
        no = link.noise_power(ebno_db) * gain
        delivered = deliver(no if follows else None)
        h, joint = delivered.precoded(link, no)
        h = delivered.configured.whitened(h, no / h.shape[2], joint or np.eye(h.shape[1]))
        if point.source.num_rows == 1:
            groups = [transmit(h[:, 0, 0] / np.sqrt(gain), ebno_db, seed)]
        else:
            wrong = transmit(h / np.sqrt(gain), ebno_db, seed, joint)
            is_one_user = joint and point.direction == "downlink"
            ends = 1 if is_one_user else np.cumsum(point.rows_of_users)[:-1]
            groups = [wrong, *np.split(wrong, ends, axis=1)]
        sent[ebno_db] = [ErrorCounts.of(group[:count], link.k) for group in groups]
    return sent


@reproducibly()
def check_link(link: LinkSettings) -> None:
    """Refuse a link that cannot be built here."""
    compiled(link)


@lru_cache(maxsize=2)
def compiled(settings: LinkSettings) -> Callable[..., Integers]:
    """Return a function from channels, an Eb/N0 and a seed to each block's bit errors.

    Channels [B] give [B], and [B, R, S] give [B, S]; `joint` is that of `Modem.demap`.
    """
    from sionna_fris.layers.modem import EarlyStopping, Modem
    from sionna_fris.shim import backend

    n = settings.n if settings.coded else None
    modem = Modem(settings.num_bits_per_symbol, settings.k, n, settings.interleave, "single")
    demap = backend.compile_function(modem.demap)
    decode = EarlyStopping(modem.decoder) if settings.coded else np.asarray

    def transmit(h: Complexes, ebno_db: float, seed: int, joint: bool = False) -> Integers:
        # The channel carries the Eb/N0, since only their product is sure to fit in float32.
        scaled = backend.cast(h * 10 ** (ebno_db / 20), "complex64")
        backend.set_seed(seed)
        sent, heard = map(backend.to_numpy, demap(scaled, backend.cast(0.0, "float32"), joint))
        return np.asarray(np.count_nonzero(sent != decode(heard), axis=-1), np.int64)

    return transmit


def ebno_points(
    link: LinkSettings,
    histograms: Mapping[str, Counter[int]],
    reference_gain: float,
    kept: Mapping[str, Sequence[float]] | None = None,
) -> dict[str, list[float]]:
    """Return for each label the points that show its waterfall, all on one grid from one start.

    They are placed by a forecast from the gains and the code's threshold, and then simulated.
    Points that were `kept` from an earlier run stay, and the grid is theirs.
    """
    kept = kept or {}
    bits = max(link.num_bits_per_symbol, 2)  # At equal Eb/N0, BPSK does as QPSK does.
    offset_db = 10 * np.log10(bits * link.k / link.n / reference_gain)
    at_top, bler = _over_awgn(link, bits)
    curves, starts, ends = {}, [], {}
    for label, histogram in histograms.items():
        if histogram:
            ebno_db, top = _averaged(at_top, histogram, offset_db)
            curves[label] = ebno_db, _averaged(bler, histogram, offset_db)[1]
            starts.append(ebno_db[np.argmax(top < 0.98)])
            floor = min(_LAST_ERRORS / link.max_blocks, 0.1)
            ends[label] = ebno_db[np.argmax(curves[label][1] < floor)]
    if not curves:
        raise ValueError("channels give no signal with any method: there is no BER to measure")

    def grid(step: float, label: str) -> Reals:
        end = ends.get(label, max(ends.values()))
        return step * np.arange(np.floor(min(starts) / step), np.ceil(end / step) + 1)

    def cost(step: float, label: str) -> float:
        expected = link.max_blocks * np.interp(grid(step, label), *curves[label])
        return math.fsum(link.target_block_errors / expected.clip(min=link.target_block_errors))

    for step, coarser in itertools.pairwise(_STEPS_DB):
        fits = max(len(grid(step, label)) for label in curves) <= _MOST_POINTS
        is_cheap = max(cost(step, label) for label in curves) <= _MOST_FULL_POINTS
        is_needed = min(len(grid(coarser, label)) for label in curves) < _LEAST_POINTS
        if fits and (is_cheap or is_needed):
            break
    step = min((float(gap) for points in kept.values() for gap in np.diff(points)), default=step)
    return {k: np.union1d(grid(step, k), kept.get(k, ())).tolist() for k in histograms}


def _averaged(over_awgn: Reals, histogram: Counter[int], offset_db: float) -> tuple[Reals, Reals]:
    """Return Eb/N0 values, and a falling curve over `_SNRS_DB` averaged over the gains."""
    bins = range(max(histogram), min(histogram) - 1, -1)
    shares = np.array([histogram[b] for b in bins]) / histogram.total()
    curve = np.convolve(np.pad(over_awgn, len(bins) - 1, "edge"), shares, "valid")
    return _SNRS_DB[0] - offset_db + BIN_DB * (np.arange(len(curve)) - bins[0]), curve


def _over_awgn(link: LinkSettings, bits: int) -> tuple[Reals, Reals]:
    """Return over `_SNRS_DB` whether the waterfall is yet to begin, and the BLER."""
    if not link.coded:
        distance = np.sqrt(3 * 10 ** (_SNRS_DB / 10) / (2**bits - 1))
        ber = 4 / bits * (1 - 2 ** (-bits / 2)) * special.ndtr(-distance)
        return (ber > 0.1).astype(float), -np.expm1(link.k * np.log1p(-ber))
    # The normal approximation: a block fails if its symbols carry less information than k bits.
    mean, variance = _information(bits // 2, 10 ** ((_SNRS_DB - _GAP_DB) / 10))
    uses = 2 * link.n / bits
    bler = special.ndtr((link.k - uses * mean) / np.sqrt(uses * variance + 1e-12))
    return bler, bler


def _information(bits: int, snrs: Reals) -> tuple[Reals, Reals]:
    """Return the mean and variance of the information in the bits of a Gray-coded PAM symbol."""
    index = np.arange(2**bits)
    levels = (2 * index + 1 - 2**bits) / np.sqrt((4**bits - 1) / 3)
    labels = (index ^ (index >> 1)) >> np.arange(bits)[:, None] & 1
    agree = labels[:, :, None] == labels[:, None, :]  # [bit, sent, candidate]
    noise, weights = np.polynomial.hermite_e.hermegauss(16)
    weights = weights[:, None] / weights.sum() / len(levels)
    moments = []
    for snr in snrs:
        distances = np.sqrt(snr) * (levels[:, None] - levels) + noise[:, None, None]
        likelihood = np.exp(-(distances**2) / 2)  # [noise, sent, candidate]
        posterior = np.einsum("bsc,nsc->bns", agree, likelihood) / likelihood.sum(axis=-1)
        information = bits + np.log2(posterior).sum(axis=0)
        mean = np.sum(weights * information)
        moments.append((mean, np.sum(weights * (information - mean) ** 2)))
    means, variances = np.transpose(moments)
    return means, variances
