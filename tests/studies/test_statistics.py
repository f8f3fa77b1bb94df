import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sionna_fris.studies.statistics import (
    Summary,
    bit_error_rate,
    proportion,
    ratio_of_means,
)


@given(st.lists(st.lists(st.floats(-1e3, 1e3), min_size=1, max_size=8), min_size=1, max_size=5))
def test_merged_moments_are_those_of_the_whole_sample(parts):
    merged, whole = Summary(), np.concatenate(parts)
    for part in parts:
        merged = merged.merged(Summary.of(part))
    assert merged == pytest.approx((len(whole), whole.mean(), whole.var() * len(whole)), abs=1e-6)


def test_the_interval_of_a_mean_is_students():
    sample = np.random.default_rng(0).normal(size=7)
    expected = stats.ttest_1samp(sample, 0).confidence_interval()
    assert Summary.of(sample).estimate()[1:] == pytest.approx(expected)


@pytest.mark.parametrize("hits", [0, 1, 17, 40])
def test_the_interval_of_a_proportion_is_exact(hits):
    assert proportion(hits, 40)[1:] == pytest.approx(stats.binomtest(hits, 40).proportion_ci())


def test_the_interval_of_a_paired_ratio_covers_95_percent():
    rng, covered = np.random.default_rng(0), 0
    for _ in range(1000):
        bottom = rng.gamma(4, size=200)
        top = bottom * rng.uniform(1.5, 2.5, 200)
        _, low, high = ratio_of_means(*map(Summary.of, (top, bottom, top - bottom)))
        covered += low <= 2 <= high
    assert 925 <= covered <= 975


@pytest.mark.parametrize(("bler", "flip"), [(0.05, 0.1), (0.005, 0.2), (1, 0.01)])
def test_the_interval_of_the_ber_allows_for_errors_in_blocks(bler, flip):
    rng, covered, widths = np.random.default_rng(0), 0, []
    for _ in range(500):
        errors = rng.binomial(512, flip, 400) * (rng.random(400) < bler)
        _, low, high = bit_error_rate(int(errors.sum()), int((errors**2).sum()), 400, 512)
        covered += low <= bler * flip <= high
        widths.append(high - low)
    assert covered >= 0.93 * 500
    variance = bler * flip * (1 - flip) / 512 + flip**2 * bler * (1 - bler)
    assert np.median(widths) < 2 * 3.92 * np.sqrt(variance / 400)


def test_no_errors_give_an_upper_limit():
    assert bit_error_rate(0, 0, 100, 512) == pytest.approx((0, 0, 1 - 0.025 ** (1 / 100)))


def covered_share(errors, block_length, truth):
    limits = [
        bit_error_rate(int(e.sum()), int((e**2).sum()), len(e), block_length)[1:] for e in errors
    ]
    return np.mean([low <= truth <= high for low, high in limits])


@pytest.mark.parametrize("blocks", [3, 100, 1000])
@pytest.mark.parametrize("ebno_db", [0, 15, 25, 35])
def test_the_interval_covers_the_ber_of_an_uncoded_rayleigh_link(ebno_db, blocks):
    rng, snr = np.random.default_rng(0), 10 ** (ebno_db / 10)
    flips = stats.norm.sf(np.sqrt(2 * snr * rng.exponential(size=(1000, blocks))))
    truth = (1 - np.sqrt(snr / (1 + snr))) / 2
    assert covered_share(rng.binomial(512, flips), 512, truth) >= 0.93


@pytest.mark.parametrize("block_errors", [0.3, 1, 3, 10, 100])
def test_the_interval_covers_the_ber_of_a_code_with_a_threshold(block_errors):
    # Under the threshold, the share of wrong bits rises in a line to a half at no signal.
    rng, threshold = np.random.default_rng(0), block_errors / 400
    flips = (1 - rng.exponential(size=(1000, 400)) / threshold).clip(min=0) / 2
    truth = (1 + np.expm1(-threshold) / threshold) / 2
    assert covered_share(rng.binomial(512, flips), 512, truth) >= 0.93


@pytest.mark.parametrize("hits", [0, 1, 17, 40])
def test_blocks_of_one_bit_get_the_exact_interval(hits):
    expected = stats.binomtest(hits, 40).proportion_ci()
    assert bit_error_rate(hits, hits, 40, 1)[1:] == pytest.approx(expected)
