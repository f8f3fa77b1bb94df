"""Each part of the deep estimate, against closed forms."""

import math

import numpy as np
import pytest
from scipy import integrate, special, stats

from sionna_fris.studies.deep.awgn import AwgnRate, AwgnTable, uncoded_rates
from sionna_fris.studies.deep.fading import (
    Gains,
    Model,
    choose_levels,
    histogram,
    num_draws,
    weighted_gains,
)
from sionna_fris.studies.deep.stage import DeepCurve, next_round
from sionna_fris.studies.statistics import ErrorCounts

K = 512


def branches(count, num_chains=250):
    return Model(lambda normals, _: (normals**2).sum(axis=1) / 2, 2 * count, num_chains)


def tail_runs(model, probability, count, rng):
    levels = choose_levels(model, probability, rng)
    return (weighted_gains(model, levels, rng) for _ in range(count))


@pytest.mark.parametrize("count", [1, 16])
def test_subset_simulation_is_unbiased_far_in_the_tail(count):
    gain = stats.gamma(count).ppf(1e-7)
    runs = list(tail_runs(branches(count), 1e-7, 100, np.random.default_rng(0)))
    found = [weights[gains < gain].sum() for gains, weights in runs]
    assert abs(np.mean(found) - 1e-7) < 3 * stats.sem(found) < 0.2e-7
    np.testing.assert_allclose([weights.sum() for _, weights in runs], 1)


def test_a_run_solves_as_many_realisations_as_are_charged_for():
    solved, rng = [], np.random.default_rng(0)
    levels = choose_levels(branches(2, 30), 1e-3, rng)
    model = Model(lambda *state: solved.extend(state[1]) or branches(2).gains(*state), 4, 30)
    weighted_gains(model, levels, rng)
    assert len(solved) == num_draws(30, len(levels))


def test_levels_end_where_the_gain_stops_falling():
    model = Model(lambda normals, _: np.maximum(normals[:, 0] + 2, 0), 1, 250)
    ((gains, weights),) = tail_runs(model, 1e-9, 1, np.random.default_rng(0))
    assert weights[gains == 0].sum() == pytest.approx(special.ndtr(-2), rel=0.4)


def test_uncoded_rates_are_the_textbook_ones():
    ebno_db = np.array([6.1, 9.3, 12.7, 15.2])
    ebno = 10 ** (ebno_db / 10)
    binary = special.ndtr(-np.sqrt(2 * ebno))
    for bits in 1, 2:
        ber, bler = uncoded_rates(bits, 100)
        np.testing.assert_allclose(ber(ebno_db), binary, rtol=5e-3)
        np.testing.assert_allclose(bler(ebno_db), -np.expm1(100 * np.log1p(-binary)), rtol=5e-3)
    q1, q3, q5 = (special.ndtr(-gaps * np.sqrt(0.8 * ebno)) for gaps in (1, 3, 5))
    ber, bler = uncoded_rates(4, 100)
    np.testing.assert_allclose(ber(ebno_db), (3 * q1 + 2 * q3 - q5) / 4, rtol=5e-3)
    np.testing.assert_allclose(bler(ebno_db), 1 - (1 - 1.5 * q1) ** 50, rtol=5e-3)
    # One bit in a symbol of four is a sign, and is charged the energy of all four.
    sign = sum(special.ndtr(-gaps * np.sqrt(0.2 * ebno)) for gaps in (1, 3)) / 2
    np.testing.assert_allclose(uncoded_rates(4, 1).ber(ebno_db), sign, rtol=5e-3)


def test_influence_is_the_derivative_of_the_average():
    points = np.array([-4.0, 0, 1, 1.5, 2, 2.25])
    rates = 0.3 * special.ndtr(2 * (1 - points))
    at, masses = np.array([[-9, 0.4, 1.9, 2.1, 2.8]]), np.array([1e-3, 1e-2, 0.1, 0.3, 0.6])
    rate = AwgnRate(points, rates)
    total = rate(at) @ masses
    moved = [AwgnRate(points, rates * np.exp(1e-6 * unit))(at) @ masses for unit in np.eye(6)]
    expected = np.log(np.transpose(moved) / total) / 1e-6
    np.testing.assert_allclose(rate.influence(at, rate(at) * masses / total), expected, atol=1e-5)


def test_stored_gains_give_students_interval_and_allow_for_unseen_fades():
    gains = np.random.default_rng(0).gamma(4, size=500)
    parts = [histogram(part, np.ones(len(part))) for part in np.split(gains, [400])]
    found = DeepCurve(0, 0, 0, True, parts).average(uncoded_rates(2, K).ber, np.array([-5.0, 20.0]))
    each = special.ndtr(-np.sqrt(2 * gains * 10**-0.5))
    assert found.value[0] == pytest.approx(each.mean(), rel=1e-3)
    half_width = stats.t(499).ppf(0.975) * stats.sem(each)
    assert found.fading[0] == pytest.approx(half_width / each.mean(), rel=1e-3)
    assert found.limits[1][1] == pytest.approx(0.5 * 3.7 / 500, rel=0.01)


class MadeUpCode:
    """A waterfall whose error rates are known, with bursts of errors in the blocks that fail."""

    def __init__(self, middle, width):
        self.middle, self.width = middle, width

    def bler(self, ebno_db):
        return special.ndtr((self.middle - ebno_db) / self.width)

    def burst(self, ebno_db):
        return 0.04 + 0.46 * special.expit((self.middle - 4 - ebno_db) / 2)

    def send(self, ebno_db, rng):
        fails = rng.random(100) < self.bler(ebno_db)
        shape = 1 + 30 * self.bler(ebno_db) ** 4
        bursts = 1 + rng.poisson(rng.gamma(shape, (K * self.burst(ebno_db) - 1) / shape, 100))
        return ErrorCounts.of(fails * bursts, 1)

    def ber(self, ebno_db, count):
        gain_db = np.linspace(-90, 20, 11001)
        gain, at = 10 ** (gain_db / 10), ebno_db + gain_db
        density = stats.gamma(count).pdf(gain) * gain * math.log(10) / 10
        return integrate.trapezoid(density * self.bler(at) * self.burst(at), gain_db)


def steered(code, count, depth, seed, most_chunks=2000):
    rng, table, curve = np.random.default_rng(seed), AwgnTable(), DeepCurve(0.0, math.inf, 100)
    runs = tail_runs(branches(count, 100), 10 * depth, 100, rng)
    while points := table.outline():
        for point in points:
            table.add(point, code.send(point, rng))
    more = 10
    while more or points:
        curve.runs += [histogram(*next(runs)) for _ in range(more)]
        for point in points:
            table.add(point, code.send(point, rng))
        rates, spare = table.rates(K), most_chunks - table.num_chunks.total()
        plan = next_round([curve], rates, table, spare, depth, 0.3)
        more, points = plan.runs.get(curve, 0), plan.points
    ebno_db = curve.points(rates.ber, depth)
    return ebno_db, curve.average(rates.ber, ebno_db), table


@pytest.mark.parametrize(("middle", "width", "count"), [(1.2, 0.4, 16), (11.3, 0.08, 2)])
def test_steering_reaches_the_depth_and_its_intervals_cover_the_truth(middle, width, count):
    code, covered = MadeUpCode(middle, width), 0
    for seed in range(8):
        ebno_db, found, _ = steered(code, count, 1e-6, seed)
        assert found.value[-1] <= 1e-6 < found.value[-2]
        assert found.error.max() <= 0.3
        low, high = found.limits
        covered += low[-1] <= code.ber(ebno_db[-1], count) <= high[-1]
    assert covered >= 7


def test_a_short_table_widens_the_interval():
    code = MadeUpCode(1.2, 1.0)
    ebno_db, found, table = steered(code, 64, 1e-7, 0, most_chunks=40)
    assert table.blocks == 4000
    assert found.extrapolated[-1] > 0.9
    assert found.limits[0][-1] <= code.ber(ebno_db[-1], 64) <= found.limits[1][-1]


def test_a_depth_out_of_reach_leaves_the_top_of_the_curve_within_the_tolerance():
    code, table, rng = MadeUpCode(1.2, 0.7), AwgnTable(), np.random.default_rng(0)
    no_fading = DeepCurve(0.0, math.inf, 0, True, [histogram(np.ones(10**6), np.ones(10**6))])
    points = table.outline()
    while points:
        for point in points:
            table.add(point, code.send(point, rng))
        if not (points := table.outline()):
            spare = 600 - table.num_chunks.total()
            points = next_round([no_fading], table.rates(K), table, spare, 1e-5, 0.3).points
    # A BLER of 0.02 has 200 errors in a sixth of the budget.
    ebno_db = np.linspace(0, 1.2 - 0.7 * special.ndtri(0.02), 20)
    assert no_fading.average(table.rates(K).ber, ebno_db).error.max() <= 0.3


def test_runs_that_disagree_widen_the_interval():
    runs = [histogram(np.array([gain]), np.ones(1)) for gain in (1.0, 2.0, 4.0)]
    gains = Gains(runs)
    value, half_width = gains.mean(10 ** (gains.db[None] / 10))
    assert value == pytest.approx(7 / 3, rel=1e-4)
    assert half_width == pytest.approx(stats.t(2).ppf(0.975) * stats.sem([1, 2, 4]), rel=1e-4)
