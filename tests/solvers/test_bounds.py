"""The bounds of `global` on their own, and what a stopped search returns."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sionna_fris as fris
from sionna_fris.solvers.bounds.search import search
from sionna_fris.solvers.kernels.codewords import table_of
from sionna_fris.solvers.kernels.power import PowerTask, Progress
from sionna_fris.solvers.methods import branch_and_bound
from tests.solvers.reference import gaussian, optimum, port_sets, problems, rayleigh, rounding

EIGHT_PHASES = fris.Codebook.uniform(8)
RAYLEIGH = fris.Scenario(fris.Surface.square(8, 4), rician_factor_db=-np.inf, direct_link=False)


def from_a_poor_start(direct, cascade, codebook, num_active, max_nodes, tight=True):
    """Search from the first ports and codewords, so that no good gain props up the bound."""
    direct, cascade = (np.array([x], complex) for x in (direct, cascade))
    ports = np.arange(num_active)[None]
    w = np.array([values[0] for values in port_sets(codebook, cascade.shape[1])[:num_active]])
    gain = (np.abs(direct + w @ cascade[:, :num_active]) ** 2).sum(axis=1)
    nodes, stop = np.zeros((2, 1), np.int64)
    progress = Progress(ports, 0 * ports, gain, np.full(1, np.inf), nodes, np.empty((1, 0)))
    powers = (np.abs(cascade) ** 2).sum(axis=2)
    one_group = np.zeros(cascade.shape[1], np.int64), np.full(1, num_active)
    task = PowerTask(direct, cascade, powers, table_of(codebook), *one_group, stop)
    search(progress, task, max_nodes, tight=tight)
    return progress.value[0], progress.bound[0]


@settings(max_examples=300)
@given(problems(max_length=5))
def test_no_bound_is_below_the_optimum_wherever_the_search_stops(problem):
    best = optimum(*problem) * (1 - 1e-11) - rounding(*problem[:2])
    for max_nodes in (0, 1, 2, 3, 5, 8, 13, 10**6):
        for tight in (False, True):
            gain, bound = from_a_poor_start(*problem, max_nodes, tight)
            assert bound >= best
    assert gain >= best * (1 - 1e-9)


@settings(max_examples=30)
@given(st.integers(0, 2**32), st.integers(6, 11), st.integers(1, 4), st.sampled_from([0, 2]))
def test_nor_with_most_ports_on_where_the_spectral_bound_prunes(seed, num_active, length, direct):
    rng = np.random.default_rng(seed)
    values = rng.choice([[1, -1], [1, 1j], [0.3, -0.9], [0.5j, -0.6 - 0.7j]])
    problem = direct * gaussian(rng, length), gaussian(rng, 11, length), fris.Codebook(values)
    best = optimum(*problem, num_active) * (1 - 1e-11)
    for max_nodes in (0, 3, 10, 30, 10**6):
        gain, bound = from_a_poor_start(*problem, num_active, max_nodes)
        assert bound >= best
    assert gain >= best * (1 - 1e-9)


@pytest.mark.parametrize("scale", [1e-100, 1, 1e100])
def test_two_phases_are_bounded_in_real_dimensions(scale):
    # Eight ports on each axis of the complex plane reach 8^2 + 8^2. With free phases it is 16^2.
    cascade = scale * np.array([[1], [-1], [1j], [-1j]] * 4)
    _, bound = from_a_poor_start([0], cascade, fris.Codebook.uniform(2), 16, 0)
    assert 128 * (1 - 1e-12) <= bound / scale**2 < 129


@pytest.mark.parametrize("scale", [1e-140, 1, 1e50])
def test_equal_ports_in_line_are_proved_at_once(scale):
    channels = fris.Channels.from_cascade(np.full((300, 2), scale / 3))
    found = fris.solve(channels, EIGHT_PHASES, 20, "global")
    assert found.gain == pytest.approx(2 * (20 * scale / 3) ** 2, rel=1e-12, abs=0)
    assert found.certified
    assert found.iterations <= 1


@pytest.mark.parametrize("size", [2, 3, 6, 10, 16, 32, 34, 70])
def test_uniform_phases_are_searched_as_the_same_codewords_in_any_order(size):
    channels, uniform = rayleigh(10, 6, 3), fris.Codebook.uniform(size)
    shuffled = fris.Codebook(np.random.default_rng(0).permutation(uniform.values))
    expected = fris.solve(channels, shuffled, 2, "exhaustive").gain
    problems = zip(channels.bs_ue, channels.cascade(), strict=True)
    for codebook, (direct, cascade), best in zip(
        [uniform, shuffled] * 5, problems, expected, strict=True
    ):
        gain, _ = from_a_poor_start(direct, cascade, codebook, 2, 10**6, tight=False)
        assert gain == pytest.approx(best, rel=1e-10)


@pytest.mark.parametrize(("num_active", "target_db"), [(16, 1.2), (32, 0.6), (64, 0.4)])
def test_a_stopped_search_is_near_its_bound_and_behind_no_cheaper_method(num_active, target_db):
    arguments = RAYLEIGH.sample(16, seed=0), EIGHT_PHASES, num_active
    found = fris.solve(*arguments, "global", max_nodes=20)
    assert not found.certified.any()
    assert np.mean(10 * np.log10(found.upper_bound / found.gain)) < target_db
    for rival in (fris.SuccessiveRefinement(), fris.AlternatingOptimization(num_starts=64)):
        assert np.all(found.gain >= fris.solve(*arguments, rival).gain * (1 - 1e-12))


def test_so_is_one_for_the_power_of_several_rows_over_a_band():
    rng = np.random.default_rng(0)
    channels = fris.MIMOChannels(gaussian(rng, 5, 2, 12, 3), gaussian(rng, 5, 2, 2, 12))
    arguments = channels, fris.Codebook.uniform(2), 7
    found = fris.solve(*arguments, "global", wideband=True, max_nodes=1)
    rival = fris.solve(*arguments, "ao", wideband=True, num_starts=64)
    assert not found.certified.all()
    assert np.all(found.value >= rival.value * (1 - 1e-12))
    assert np.all(found.upper_bound >= fris.solve(*arguments, "exhaustive", wideband=True).value)


def test_a_stopped_search_does_not_depend_on_the_rest_of_the_batch():
    channels = RAYLEIGH.sample(6, seed=0)
    whole, part = (
        fris.solve(links, EIGHT_PHASES, 32, "global", max_nodes=20)
        for links in (channels, channels.take(slice(4, 6)))
    )
    np.testing.assert_array_equal(whole.w[4:], part.w)
    np.testing.assert_array_equal(whole.upper_bound[4:], part.upper_bound)


def test_the_default_scenario_is_proved_without_compiling_the_tighter_bounds():
    with mock.patch.object(branch_and_bound, "search", wraps=search) as spy:
        found = fris.solve(fris.Scenario().sample(500, seed=0), EIGHT_PHASES, 8, "global")
    assert found.certified.all()
    assert {call.kwargs["tight"] for call in spy.call_args_list} == {False}
