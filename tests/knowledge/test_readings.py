"""Tuning from received power, judged against the proved optimum of the true channel."""

import numpy as np
import pytest

import sionna_fris as fris
from sionna_fris.link.pipeline import Pipeline
from sionna_fris.link.search import Search
from sionna_fris.shim.arrays import NumPyRandomness

QPSK = fris.Codebook.uniform(4)


class Bench:
    """One channel behind a power meter, at 20 dB through one port."""

    def __init__(self, seed, antennas=1, direct=0, cells=lambda w: w, **scenario):
        scenario = fris.Scenario(num_bs_ant=antennas, direct_link=False, **scenario)
        self.rng, self.cells, self.level = np.random.default_rng(seed), cells, 1e-7
        cascade = scenario.sample(1, seed).cascade()[0] / scenario.reference_gain**0.5
        self.channel = fris.Channels.from_cascade(cascade, np.full(antennas, direct))
        self.patterns = []

    def power(self, w):
        return np.sum(abs(self.channel.effective(self.cells(w))) ** 2)

    def __call__(self, w):
        self.patterns.append(w)
        h = self.channel.effective(self.cells(w))
        noise = self.rng.normal(0, 0.1 / 2**0.5, (len(h), 2)) @ [1, 1j]
        return self.level * np.sum(abs(h + noise) ** 2)

    def loss_db(self, w, num_active=8):
        best = fris.solve(self.channel, QPSK, num_active, "global")
        return 10 * np.log10(best.gain / self.power(w))


def tuned(bench, *arguments, **options):
    return fris.tune(bench, QPSK, 64, 8, *arguments, progress=False, **options)


def random_log(bench, count):
    return tuned(bench, count, method="conditional_mean").log


@pytest.mark.parametrize(("antennas", "direct", "most"), [(1, 0, 0.3), (1, 8, 0.3), (4, 0, 0.6)])
def test_200_readings_come_close_to_the_optimum(antennas, direct, most):
    benches = [Bench(seed, antennas, direct) for seed in range(6)]
    assert np.mean([bench.loss_db(tuned(bench).w) for bench in benches]) < most


@pytest.mark.parametrize("method", ["fit", "conditional_mean"])
@pytest.mark.parametrize("readings", [1, 2, 11, 12, 50])
def test_every_pattern_is_feasible_and_none_is_over_the_budget(readings, method, capsys):
    sets = [[1, -1], [1j, 0.5, -0.7], [1], [0.9, -0.9j], [1, -1]]
    seen = []

    def measure(w):
        seen.append(w)
        return abs(1 + w @ np.arange(5)) ** 2

    best = fris.tune(measure, fris.Codebook(sets), 5, 2, readings, method=method)
    assert len(seen) == readings
    assert f"{readings}/{readings}" in capsys.readouterr().err
    np.testing.assert_array_equal(best.log[0], seen)
    for w in [*seen, best.w]:
        assert np.count_nonzero(w) == 2
        assert all(x == 0 or x in own for x, own in zip(w, sets, strict=True))
    assert [sets[m][c] for m, c in zip(best.ports, best.codewords, strict=True)] == [
        *best.w[best.w != 0]
    ]


@pytest.mark.parametrize(("antennas", "count"), [(1, 200), (4, 1000)])
def test_a_rounded_log_in_dbm_is_fitted(antennas, count):
    losses = []
    for seed in range(4):
        bench = Bench(seed, antennas, rician_factor_db=-np.inf)
        patterns, powers = random_log(bench, count)
        log = patterns.round(3), (10 * np.log10(powers)).round(2)
        losses.append(bench.loss_db(tuned(None, log=log, unit="dBm").w))
    assert np.mean(losses) < 0.3


def test_cells_that_differ_from_the_codebook_leave_nothing_worse_than_the_best_reading():
    for seed in range(4):
        errors = np.exp(1j * np.random.default_rng(seed).normal(0, 0.8, (64, 4)))

        def cells(w, errors=errors):
            return w * errors[range(64), np.rint(np.angle(w) * 2 / np.pi).astype(int)]

        bench = Bench(seed, cells=cells)
        found = bench.power(tuned(bench).w)
        assert found > 0.97 * max(map(bench.power, bench.patterns))


def test_the_conditional_mean_takes_each_ports_best_mean():
    patterns = [[1, 1, 0], [-1, 1, 0], [0, -1, 1], [1, 0, -1]]
    log = patterns, [4, 0, 5, 3]  # Means: 3.5 for port 0 at 1, 5 for port 1 at -1 and 2 at 1.
    best = fris.tune(None, fris.Codebook([1, -1]), 3, 2, log=log, method="conditional_mean")
    assert best.w.tolist() == [0, -1, 1]


@pytest.mark.parametrize("fault", [OSError, KeyboardInterrupt, np.nan])
def test_the_readings_outlive_a_fault(fault):
    bench = Bench(0)

    def failing(w):
        if len(bench.patterns) < 90:
            return bench(w)
        if isinstance(fault, type):
            raise fault
        return fault

    with pytest.raises(fault if isinstance(fault, type) else ValueError) as caught:
        tuned(failing)
    np.testing.assert_array_equal(caught.value.log[0], bench.patterns)
    best = tuned(bench, 110, log=caught.value.log)
    assert len(best.log[1]) == len(bench.patterns) == 200
    assert bench.loss_db(best.w) < 0.3


@pytest.mark.parametrize(
    ("measure", "options", "message"),
    [
        (None, {}, "or None and log="),
        (lambda w: 1.0, {"readings": 0}, "readings=0"),
        (lambda w: -60.0, {}, "give unit='dBm'"),
        (lambda w: 1j, {}, "one real power"),
        (None, {"log": (np.ones((3, 63)), np.ones(3))}, r"patterns \[T, 64\]"),
        (None, {"log": (np.full((3, 64), 2), np.ones(3))}, "not their indices"),
        (None, {"log": (np.ones((0, 64)), [])}, "no readings"),
    ],
)
def test_bad_input_is_named(measure, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tuned(measure, **options)


def test_a_meter_that_never_changes_is_pointed_out():
    with pytest.warns(UserWarning, match="all readings are equal"):
        tuned(lambda w: 0.0, 30)


@pytest.mark.parametrize("method", [fris.AlternatingOptimization(), fris.FixedPorts()])
def test_readings_in_a_link_reach_what_its_method_would(method):
    scenario = fris.Scenario(fris.Surface(4, 4), num_bs_ant=2)
    true, search = scenario.sample(10, seed=0), Search(QPSK, 4, method, fris.Power())
    pipeline = Pipeline(search, (fris.Readings(100),))
    no = 1e-4 * true.without_direct().reference_gain * np.arange(1, 11)
    found = pipeline.run(true, NumPyRandomness(np.random.default_rng(0)), no).solution
    best = search(true)
    assert np.mean(10 * np.log10(best.gain / found.gain)) < 0.05
    assert np.mean(found.ports == best.ports) > (0.99 if hasattr(method, "ports") else 0.5)
    with pytest.raises(ValueError, match="more than coherence_block=99"):
        fris.Readings(100).net_rate_factor(scenario, 99)
