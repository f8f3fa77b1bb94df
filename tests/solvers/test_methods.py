"""What holds for every method, and what defines each heuristic."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from scipy import stats

import sionna_fris as fris
from sionna_fris.solvers import api
from tests.solvers.reference import (
    assert_consistent,
    optima,
    optimum,
    problems,
    rayleigh,
    rounding,
)

METHODS = {
    "ao": "ao",
    "ao random": fris.AlternatingOptimization(init="random", num_starts=3, trace=True),
    "ao grid": fris.AlternatingOptimization(step=fris.GridStep(16)),
    "global": "global",
    "exhaustive": "exhaustive",
    "top_h": "top_h",
    "random_ports": "random_ports",
    "fixed_ports": "fixed_ports",
    "cross_entropy": fris.CrossEntropy(num_samples=30, num_elites=5, patience=3),
    "refinement": "refinement",
    "local_search": fris.LocalSearch(num_kicks=3),
    "particle_swarm": fris.ParticleSwarm(num_particles=4, patience=2),
    "random_phases": "random_phases",
    "phase_gradient": fris.PhaseGradient(lens=True),
}
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
UNIFORM = fris.Codebook.uniform(4)
UNEQUAL = fris.Codebook([[1, 0.5j, -0.7, 0.9 - 0.2j][: 1 + m % 4] for m in range(7)])


@every_method
@pytest.mark.parametrize("codebook", [UNIFORM, UNEQUAL], ids=["uniform", "unequal"])
@pytest.mark.parametrize(("direct", "num_active"), [(0, 3), (1, 3), (1, 1), (1, 7)])
def test_solution_is_feasible_and_brackets_the_optimum(method, codebook, direct, num_active):
    channels = rayleigh(12, 7, 3, direct)
    found, best = (
        fris.solve(channels, codebook, num_active, method),
        optima(channels, codebook, num_active),
    )
    assert_consistent(found, channels, codebook, num_active)
    assert np.all(found.gain <= best * (1 + 1e-12))
    assert np.all(found.upper_bound >= best * (1 - 1e-11))
    np.testing.assert_allclose(found.gain[found.certified], best[found.certified], rtol=1e-9)


@every_method
def test_a_result_does_not_depend_on_the_rest_of_the_batch(method, monkeypatch):
    channels = rayleigh(30, 9, 3)
    whole = fris.solve(channels, UNIFORM, 3, method)
    monkeypatch.setattr(api, "_PIECE_BYTES", 3000)
    for rows in ([17], np.random.default_rng(0).permutation(30)[:20]):
        part = fris.solve(channels.take(rows), UNIFORM, 3, method)
        for name, field in part._asdict().items():
            np.testing.assert_array_equal(field, getattr(whole, name)[rows], name)


@every_method
def test_an_all_zero_channel_has_gain_zero(method):
    channels = fris.Channels(np.zeros((2, 5, 3)), np.zeros((2, 5)), np.zeros((2, 3)))
    found = fris.solve(channels, UNIFORM, 2, method)
    assert_consistent(found, channels, UNIFORM, 2)
    assert not found.gain.any()
    assert found.certified.all()


@every_method
@pytest.mark.parametrize("batch", [(), (0,), (2, 3)])
def test_any_batch_shape(method, batch):
    one = rayleigh(1, 5, 2)
    ris_ue = one.ris_ue[0] * np.arange(1, 1 + np.prod(batch)).reshape(*batch, 1)
    channels = fris.Channels(one.bs_ris[0].astype(np.complex64), ris_ue, one.bs_ue[0])
    assert_consistent(fris.solve(channels, UNIFORM, 2, method), channels, UNIFORM, 2)


def test_many_threads_at_once():
    channels = rayleigh(200, 8, 4)
    methods = list(METHODS.values())
    expected = [fris.solve(channels, UNIFORM, 3, method).w for method in methods]
    with ThreadPoolExecutor(8) as pool:
        found = pool.map(lambda method: fris.solve(channels, UNIFORM, 3, method).w, methods * 4)
    np.testing.assert_array_equal(list(found), expected * 4)


@given(problems(max_length=3))
def test_exhaustive_equals_brute_force(problem):
    direct, cascade, codebook, num_active = problem
    found = fris.solve(
        fris.Channels.from_cascade(cascade, direct), codebook, num_active, "exhaustive"
    )
    assert found.gain == pytest.approx(optimum(*problem), rel=1e-11, abs=rounding(direct, cascade))


@given(problems())
def test_ao_is_exact_for_one_antenna(problem):
    direct, cascade, codebook, num_active = problem
    found = fris.solve(
        fris.Channels.from_cascade(cascade, direct), codebook, num_active, init="random"
    )
    assert found.gain == pytest.approx(optimum(*problem), rel=1e-10, abs=rounding(direct, cascade))
    assert found.certified or found.gain < rounding(direct, cascade)


@pytest.mark.parametrize("step", ["exact", "critical_angles"])
def test_ao_follows_algorithm_3_and_never_decreases(step):
    channels = rayleigh(10, 7, 4)
    start = fris.solve(channels, UNIFORM, 3, "random_ports", max_iterations=1)
    found = fris.solve(channels, UNIFORM, 3, step=step, init=start.w, trace=True, max_iterations=6)
    w, expected = start.w, [start.gain]
    for _ in range(6):
        f = channels.effective(w).conj()
        h, d = np.einsum("bmn,bn->bm", channels.cascade(), f), (channels.bs_ue * f).sum(axis=1)
        w = fris.solve(
            fris.Channels.from_cascade(h[..., None], d[:, None]), UNIFORM, 3, "exhaustive"
        ).w
        expected.append((np.abs(channels.effective(w)) ** 2).sum(axis=1))
    np.testing.assert_allclose(found.trace, np.transpose(expected), rtol=1e-10)
    assert np.all(np.diff(expected, axis=0) >= -1e-9)
    np.testing.assert_allclose(found.trace[:, -1], found.gain)


def test_ao_from_the_optimum_stays_there():
    channels = rayleigh(20, 9, 4)
    best = fris.solve(channels, UNIFORM, 4, "global")
    found = fris.solve(channels, UNIFORM, 4, init=best)
    np.testing.assert_array_equal(found.w, best.w)
    assert np.all(found.iterations == 1)


def test_better_starts_give_more():
    channels, codebook = fris.Scenario.paper().sample(300, seed=0), fris.Codebook.uniform(8)
    random = fris.solve(channels, codebook, 8, init="random").gain
    default = fris.solve(channels, codebook, 8).gain
    several = fris.solve(channels, codebook, 8, num_starts=5).gain
    assert np.all(several >= default * (1 - 1e-12))
    assert several.mean() > default.mean() > random.mean()


def test_top_h_takes_the_strongest_ports_and_aligns_them():
    channels = rayleigh(50, 12, 1)
    h, d = channels.cascade()[..., 0], channels.bs_ue
    ports = np.sort(np.argsort(-np.abs(h))[:, :4])
    codewords = np.round(np.angle(d / np.take_along_axis(h, ports, 1)) / (np.pi / 2)) % 4
    found = fris.solve(channels, UNIFORM, 4, "top_h")
    np.testing.assert_array_equal(found.ports, ports)
    np.testing.assert_array_equal(found.codewords, codewords)


@pytest.mark.parametrize("method", ["top_h", "random_ports"])
def test_baselines_keep_their_best_iterate(method):
    channels = rayleigh(500, 12, 4, direct=0.3)
    gains = [fris.solve(channels, UNIFORM, 4, method, max_iterations=n).gain for n in range(1, 7)]
    assert np.all(np.diff(gains, axis=0) >= 0)
    assert gains[-1].mean() > gains[0].mean()


def test_random_ports_are_uniform_over_all_subsets_and_follow_the_seed():
    channels = rayleigh(6000, 6, 1)
    first, second = (fris.solve(channels, UNIFORM, 2, "random_ports", seed=s).ports for s in (0, 1))
    counts = np.unique(first, axis=0, return_counts=True)[1]
    assert len(counts) == 15
    assert stats.chisquare(counts).pvalue > 1e-3
    assert np.all(first == second, axis=1).mean() == pytest.approx(1 / 15, abs=0.015)


@pytest.mark.parametrize("codebook", [UNIFORM, UNEQUAL])
def test_fixed_ports_get_optimal_phases(codebook):
    channels, ports = rayleigh(20, 7, 3), [1, 2, 3, 6]
    found = fris.solve(channels, codebook, 4, "fixed_ports", ports=ports[::-1])
    subset = fris.Channels.from_cascade(channels.cascade()[:, ports], channels.bs_ue)
    sets = fris.Codebook([codebook.tolist()[m] for m in ports]) if codebook.num_ports else codebook
    assert np.all(found.ports == ports)
    np.testing.assert_allclose(found.gain, optima(subset, sets, 4), rtol=1e-10)


@pytest.mark.parametrize(
    ("surface", "expected"), [(None, [5, 7, 13, 15]), (fris.Surface(1, 16), [2, 6, 10, 14])]
)
def test_fixed_ports_are_spread_over_the_aperture(surface, expected):
    found = fris.solve(rayleigh(1, 16, 2), UNIFORM, 4, "fixed_ports", surface=surface)
    assert found.ports[0].tolist() == expected


def test_no_single_change_improves_a_refined_configuration():
    channels = rayleigh(10, 8, 4)
    found = fris.solve(channels, UNIFORM, 3, "refinement", init="random", tol=0)
    for b, w in enumerate(found.w):
        for old in found.ports[b]:
            others = np.where(np.arange(8) == old, 0, w)
            changed = others + UNIFORM.values[:, None, None] * np.eye(8)[others == 0]
            gains = (np.abs(channels.take([b]).effective(changed)) ** 2).sum(axis=-1)
            assert gains.max() == pytest.approx(found.gain[b], rel=1e-12)


@pytest.mark.parametrize("size", [8, 2**16])
def test_cross_entropy_comes_close_to_the_optimum(size):
    # Its 1,000 samples a round are nothing beside the 7e16 configurations, so it has to learn.
    channels, codebook = rayleigh(6, 64, 1), fris.Codebook.uniform(size)
    ratio = (
        fris.solve(channels, codebook, 8, "cross_entropy").gain
        / fris.solve(channels, codebook, 8).gain
    )
    assert ratio.mean() > 0.97


def test_a_users_own_method_and_step():
    def last_ports(h, d, codebook, num_active):
        return [6, 5], np.zeros((len(h), num_active), int)

    def fixed(problem):
        return problem.solution(*last_ports(problem.direct, None, None, 2), iterations=7)

    channels = rayleigh(4, 7, 1)
    h, d = channels.cascade()[..., 0], channels.bs_ue[:, 0]
    expected = np.abs(d + h[:, 5] + h[:, 6]) ** 2
    for found in (
        fris.solve(channels, UNIFORM, 2, fixed),
        fris.select_ports(h, UNIFORM, 2, d, last_ports),
    ):
        assert_consistent(found, channels, UNIFORM, 2)
        np.testing.assert_allclose(found.gain, expected)
    alternated = fris.solve(channels, UNIFORM, 2, step=last_ports, init="random")
    assert np.all(alternated.gain >= expected * (1 - 1e-12))


def test_rate():
    found = fris.select_ports([3.0], UNIFORM, 1)
    np.testing.assert_allclose(found.rate([9, 3]), [1, 2])
