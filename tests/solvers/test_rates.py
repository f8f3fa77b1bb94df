"""`solve` with every objective, over a band, and with coupling, against brute force."""

from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sionna_fris as fris
from sionna_fris.solvers import api
from sionna_fris.solvers.methods.particle_swarm import sub_areas
from tests.objectives import reference
from tests.objectives.reference import brute_force, mimo
from tests.solvers.reference import any_codebook, gaussian, rayleigh

FOUR = fris.Codebook.uniform(4)
UNEQUAL = fris.Codebook([[1, 0.5j, -0.7][: 1 + m % 3] for m in range(6)])


def weakest_entry(h):
    return np.abs(h).reshape(len(h), -1).min(axis=1)


OBJECTIVES = {
    "power": fris.Power(),
    "capacity": fris.Capacity(0.5),
    "sum_rate": fris.SumRate(0.5, [1, 2]),
    "equal_power": fris.SumRate(0.5, equal_power=True),
    "min_rate": fris.MinRate(0.5),
    "secrecy_rate": fris.SecrecyRate(0.5),
    "function": weakest_entry,
}
INDEPENDENT = {
    "power": lambda h: np.sum(np.abs(h) ** 2),
    "capacity": lambda h: reference.capacity(h, 0.5),
    "sum_rate": lambda h: reference.two_user_sum(h, 0.5, [1, 2]),
    "equal_power": lambda h: reference.two_user_rates(h, 0.5, 0.5).sum(),
    "min_rate": lambda h: reference.two_user_min(h, 0.5),
    "secrecy_rate": lambda h: reference.secrecy(h, 0.5),
    "function": lambda h: np.abs(h).min(),
}
METHODS = {
    "local_search": fris.LocalSearch(num_kicks=2),
    "exhaustive": "exhaustive",
    "refinement": "refinement",
    "cross_entropy": fris.CrossEntropy(num_samples=20, num_elites=4, patience=2),
    "particle_swarm": fris.ParticleSwarm(num_particles=2, patience=1),
    "fixed_ports": "fixed_ports",
    "random_ports": "random_ports",
    "random_phases": "random_phases",
}
every_objective = pytest.mark.parametrize("objective", OBJECTIVES.values(), ids=OBJECTIVES)


def value_of(objective, wideband=False):
    return objective if objective is weakest_entry else lambda h: objective(h, wideband)


@pytest.mark.parametrize("name", OBJECTIVES)
def test_exhaustive_finds_the_optimum_of_an_independent_brute_force(name):
    channels = mimo(3, 6, 2, 3)
    found = fris.solve(channels, UNEQUAL, 2, "exhaustive", objective=OBJECTIVES[name])
    expected = brute_force(channels, UNEQUAL, 2, lambda hs: list(map(INDEPENDENT[name], hs)))
    np.testing.assert_allclose(found.value, expected, rtol=1e-6)
    # Sharing the power for a sum rate is not convex, so another precoder might do better.
    assert np.all(found.certified == (name != "sum_rate"))


def test_exhaustive_certifies_the_least_rate_on_a_flat_channel_alone():
    found = fris.solve(mimo((3, 2), 3, 2, 1), FOUR, 1, "exhaustive", objective=fris.MinRate(1))
    assert found.certified.all()
    band = fris.solve(
        mimo((3, 2), 3, 2, 1), FOUR, 1, "exhaustive", objective=fris.MinRate(1), wideband=True
    )
    assert np.all(band.upper_bound > band.value * 1.01)


@every_objective
@pytest.mark.parametrize("wideband", [False, True])
def test_every_method_reports_what_its_configuration_gives(objective, wideband):
    channels = mimo((3, 2) if wideband else 3, 6, 2, 2)
    value = value_of(objective, wideband)
    best = brute_force(channels, UNEQUAL, 2, value)
    for method in METHODS.values():
        found = fris.solve(channels, UNEQUAL, 2, method, objective=objective, wideband=wideband)
        on_ports = np.take_along_axis(found.w, found.ports, 1)
        np.testing.assert_array_equal(on_ports, UNEQUAL.coefficients(found.ports, found.codewords))
        assert np.all(np.count_nonzero(found.w, axis=1) == 2)
        h = channels.effective(found.w[:, None] if wideband else found.w)
        np.testing.assert_allclose(found.value, value(h), rtol=1e-6)
        assert np.all(found.value <= best * (1 + 1e-6))
        assert np.all(found.upper_bound >= best * (1 - 1e-6))
        if hasattr(objective, "no"):
            h, precoder = (x if wideband else x[:, None] for x in (h, found.precoder))
            np.testing.assert_allclose(found.value, reference.delivered(objective, h, precoder))


@every_objective
@pytest.mark.parametrize(("num_ant", "wideband"), [(3, False), (1, False), (2, True)])
def test_the_default_search_is_within_one_percent_of_the_optimum(objective, num_ant, wideband):
    channels = mimo((6, 2) if wideband else 6, 6, 2, num_ant)
    count = 2 if wideband else 3
    found = fris.solve(
        channels, FOUR, count, "local_search", objective=objective, wideband=wideband
    )
    best = brute_force(channels, FOUR, count, value_of(objective, wideband))
    assert found.value.mean() > 0.99 * best.mean()


@pytest.mark.parametrize("no", [100, 1, 1e-6])
@pytest.mark.parametrize(("num_rows", "num_ant"), [(2, 2), (3, 2), (2, 1)])
def test_secrecy_over_a_band_moves_its_power_with_the_ports(no, num_rows, num_ant):
    channels, two = mimo((12, 3), 5, num_rows, num_ant, seed=1), fris.Codebook.uniform(2)
    found = fris.solve(channels, two, 2, objective=fris.SecrecyRate(no), wideband=True)
    best = brute_force(channels, two, 2, value_of(fris.SecrecyRate(no), True))
    np.testing.assert_allclose(found.value, best, rtol=0.01, atol=1e-12)


@pytest.mark.parametrize("off", [0, 1, -0.5j])
@pytest.mark.parametrize("name", ["power", "sum_rate", "capacity", "function"])
def test_the_coupled_search_is_within_two_percent_and_proves_nothing(name, off):
    # Not reciprocal, so that a transpose in the wrong place would show.
    scattering = gaussian(np.random.default_rng(0), 6, 6)
    coupling = fris.Coupling(0.95 * scattering / np.linalg.norm(scattering, 2), off)
    channels, objective = mimo(4, 6, 2, 1 if name == "capacity" else 2), OBJECTIVES[name]
    found = fris.solve(channels, FOUR, 3, objective=objective, coupling=coupling)
    value = value_of(objective)
    np.testing.assert_allclose(found.value, value(channels.effective(found.w, coupling)))
    assert found.value.mean() > 0.98 * brute_force(channels, FOUR, 3, value, coupling).mean()
    assert np.isinf(found.upper_bound).all()
    assert not found.certified.any()


def test_coupled_power_of_one_row_is_a_solution_that_no_single_change_improves():
    channels, coupling = rayleigh(5, 9, 3), fris.Coupling.isotropic(fris.Surface(3, 3), off=1)
    found = fris.solve(channels, FOUR, 4, "refinement", coupling=coupling, tol=0, init="random")
    assert isinstance(found, fris.Solution)
    received = (channels.effective(found.w, coupling) * found.f).sum(axis=1)
    np.testing.assert_allclose(found.gain, np.abs(received) ** 2)
    for b, w in enumerate(found.w):
        for old in found.ports[b]:
            others = np.where(np.arange(9) == old, 0, w)
            changed = others + FOUR.values[:, None, None] * np.eye(9)[others == 0]
            gains = (np.abs(channels.take([b]).effective(changed, coupling)) ** 2).sum(axis=-1)
            assert gains.max() == pytest.approx(found.gain[b], rel=1e-6)


def test_no_coupling_gives_the_uncoupled_optimum_and_a_lossless_surface_a_finite_one():
    channels = rayleigh(10, 16, 2)
    found = fris.solve(channels, FOUR, 3, coupling=fris.Coupling(np.zeros((16, 16))))
    np.testing.assert_allclose(found.gain, fris.solve(channels, FOUR, 3, "global").gain)
    lossless = fris.Coupling.isotropic(fris.Surface(4, 4, 0.125), loss=0)
    assert np.isfinite(fris.solve(channels, FOUR, 16, coupling=lossless).gain).all()


@settings(max_examples=40)
@given(st.data())
@pytest.mark.filterwarnings("ignore:SecrecyRate got channels with one row")
def test_no_upper_bound_is_below_the_optimum(data):
    sizes = [data.draw(st.integers(1, n)) for n in (2, 4, 3, 3)]
    band, num_ports, num_rows, _ = sizes
    codebook = data.draw(any_codebook(num_ports))
    count = data.draw(st.integers(1, min(num_ports, 2)))
    direct, seed = data.draw(st.sampled_from([0, 0.1, 10])), data.draw(st.integers(0, 99))
    channels = mimo((1, band), *sizes[1:], direct, seed)
    if data.draw(st.booleans()):  # Whole numbers bring zeros and identical users.
        channels = fris.MIMOChannels(*(link.round() for link in channels))
    no = 10.0 ** data.draw(st.integers(-6, 6))
    weighted = fris.SumRate(no, np.arange(num_rows) + 0.5, data.draw(st.booleans()))
    for objective in weighted, *(k(no) for k in (fris.Capacity, fris.MinRate, fris.SecrecyRate)):
        found = fris.solve(
            channels, codebook, count, objective=objective, wideband=True, num_kicks=1
        )
        best = brute_force(channels, codebook, count, value_of(objective, True))
        assert found.upper_bound >= best * (1 - 1e-9)


@every_objective
def test_a_result_does_not_depend_on_the_rest_of_the_batch(objective, monkeypatch):
    channels, method = mimo(9, 8, 2, 3), fris.LocalSearch(num_kicks=2)
    whole = fris.solve(channels, FOUR, 3, method, objective=objective)
    monkeypatch.setattr(api, "_PIECE_BYTES", 3000)
    for rows in [7], [8, 2, 5, 0]:
        part = fris.solve(channels.take(rows), FOUR, 3, method, objective=objective)
        np.testing.assert_array_equal(part.w, whole.take(rows).w)
        np.testing.assert_allclose(part.value, whole.value[rows], rtol=1e-12)


def test_the_least_rate_over_a_band_does_not_depend_on_the_realisation_before():
    channels = mimo((8, 3), 12, 3, 3)
    options = {"objective": fris.MinRate(1), "wideband": True, "num_kicks": 0}
    forwards = fris.solve(channels, FOUR, 4, **options)
    backwards = fris.solve(fris.MIMOChannels(*(x[::-1] for x in channels)), FOUR, 4, **options)
    np.testing.assert_array_equal(backwards.w[::-1], forwards.w)


@pytest.mark.parametrize("objective", [fris.SumRate(1), fris.SecrecyRate(1), weakest_entry])
@pytest.mark.parametrize("size", [100, 2**16])
@pytest.mark.filterwarnings("ignore:SecrecyRate got channels with one row")
def test_fine_codebooks_reach_the_closed_form_for_one_antenna(objective, size):
    channels = rayleigh(4, 12, 1)
    strongest = np.sort(np.abs(channels.cascade()[..., 0]))[:, -4:].sum(axis=1)
    aligned = np.abs(channels.bs_ue[:, 0]) + strongest
    expected = aligned if objective is weakest_entry else np.log2(1 + aligned**2)
    found = fris.solve(channels, fris.Codebook.uniform(size), 4, objective=objective, num_kicks=1)
    np.testing.assert_allclose(found.value, expected, rtol=1e-3)
    assert np.all(found.value <= expected * (1 + 1e-12))


def test_a_large_measured_codebook_is_searched_in_order_of_phase():
    values = np.random.default_rng(0).permutation(fris.Codebook.phase_dependent(300).values)
    channels, codebook = rayleigh(10, 8, 1), fris.Codebook(values)
    found = fris.solve(channels, codebook, 3, "local_search")
    np.testing.assert_allclose(found.gain, fris.solve(channels, codebook, 3).gain, rtol=1e-3)


@pytest.mark.parametrize("batch", [(4,), (0, 4), (2, 3, 4)])
@pytest.mark.parametrize(
    "objective", [None, fris.Capacity(1), fris.MinRate(1), fris.SecrecyRate(1)]
)
def test_shapes_over_a_band_with_a_link_common_to_all(batch, objective):
    channels = mimo(batch, 5, 3, 2)._replace(bs_ris=np.ones((5, 2)), bs_ue=None)
    found = fris.solve(channels, FOUR, 5, objective=objective, wideband=True)
    assert found.w.shape == (*batch[:-1], 5)
    assert found.rates.shape == (*batch[:-1], 3)
    assert found.precoder.shape[:-1] == (*batch, 2)
    assert found.value.shape == found.certified.shape == batch[:-1]


def test_the_power_of_many_rows_over_a_band_is_proved():
    channels = mimo((4, 3), 6, 2, 2)
    found = fris.solve(channels, FOUR, 3, "global", wideband=True)
    expected = brute_force(channels, FOUR, 3, lambda h: (abs(h) ** 2).sum(axis=(1, 2, 3)) / 3)
    np.testing.assert_allclose(found.value, expected)
    assert found.certified.all()


@every_objective
def test_a_channel_of_zeros_has_the_value_zero(objective):
    channels = fris.MIMOChannels(np.zeros((5, 3)), np.zeros((2, 2, 5)))
    assert not fris.solve(channels, FOUR, 2, "local_search", objective=objective).value.any()


def test_guos_weighted_sum_rate_is_exceeded_with_sixteen_phases(real_data):
    data = dict(np.load(real_data / "guo2020.npz"))
    objective = fris.SumRate(1, data.pop("weights"))
    channels = fris.MIMOChannels(**data)
    found = fris.solve(channels, fris.Codebook.uniform(16), 100, objective=objective, num_kicks=0)
    assert found.value.mean() * np.log(2) >= 0.955


def test_refinement_starts_from_a_given_solution_and_never_falls():
    channels, objective = mimo(8, 9, 3, 3), fris.MinRate(0.1)
    start = fris.solve(channels, FOUR, 3, objective=objective)
    found = fris.solve(channels, FOUR, 3, "refinement", objective=objective, init=start)
    assert np.all(found.value >= start.value * (1 - 1e-3))


@pytest.mark.parametrize(("rows", "cols", "count"), [(8, 8, 4), (1, 9, 4), (5, 3, 7), (3, 3, 9)])
def test_the_swarm_keeps_one_element_in_each_sub_area_and_finds_its_best_port(rows, cols, count):
    surface = fris.Surface(rows, cols)
    area = np.full((rows, cols), -1)
    for k, ((row, col), (height, width)) in enumerate(zip(*sub_areas(surface, count), strict=True)):
        assert np.all(area[row : row + height, col : col + width] == -1)
        area[row : row + height, col : col + width] = k
    area = area.ravel(order="F")
    assert set(area) == set(range(count))
    channels = fris.Scenario(surface, 1, direct_link=False).sample(4, seed=0)
    found = fris.solve(
        channels, fris.Codebook.uniform(256), count, "particle_swarm", surface=surface
    )
    assert np.all(np.sort(area[found.ports]) == np.arange(count))
    sizes = np.abs(channels.cascade()[..., 0])
    best = sum(sizes[:, area == k].max(axis=1) for k in range(count)) ** 2
    assert found.gain.mean() > 0.95 * best.mean()


def test_random_phases_add_up_without_coherence():
    channels = rayleigh(4000, 6, 1, direct=0)
    assert fris.solve(channels, FOUR, 3, "random_phases").gain.mean() == pytest.approx(3, rel=0.08)


@dataclass
class PowerOnly:
    objectives = ("power",)

    def __call__(self, problem):
        return problem.solution([0, 1], [0, 0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "global"}, "'global' serves power .* not objective='sum_rate'.*'local_search'"),
        ({"method": PowerOnly()}, "'PowerOnly' serves power"),
        ({"method": "ao", "objective": None, "coupling": fris.Coupling(np.eye(6))}, "not coupled"),
        ({"coupling": fris.Coupling(np.eye(5))}, "for 5 ports but the channels have 6"),
        ({"objective": "sum_rate"}, r"needs a noise power: give SumRate\(no=...\)"),
        ({"objective": fris.MinRate}, r"give MinRate\(no=...\)"),
        ({"objective": "sumrate"}, "did you mean 'sum_rate'"),
        ({"objective": fris.SumRate(1, [1])}, "1 entries but the channels have 2 rows"),
        ({"objective": np.abs}, "return one real number for each"),
        ({"objective": lambda h: np.nan * h.real[:, 0, 0]}, "returned NaN"),
        ({"objective": None, "trace": True}, "trace needs Channels"),
        ({"channels": mimo((), 6, 2, 2), "wideband": True}, "give the subcarriers as the last"),
        (
            {"channels": mimo(1, 6, 2, 2)._replace(bs_ris=np.full((6, 2), np.nan))},
            r"bs_ris\[0, 0\]",
        ),
        (
            {"channels": mimo(9, 64, 2, 2), "method": "exhaustive", "num_active": 4},
            "'local_search'",
        ),
        ({"method": lambda problem: problem.evaluate([[1, 1]], 0)}, "give distinct indices"),
    ],
)
def test_refusals_are_one_line(arguments, message):
    usual = {"channels": mimo(3, 6, 2, 2), "num_active": 2, "objective": fris.SumRate(1)}
    with pytest.raises((ValueError, TypeError), match=message) as error:
        fris.solve(codebook=FOUR, **usual | arguments)
    assert "\n" not in str(error.value)


def test_solutions_print_one_line():
    channels = mimo(1000, 6, 2, 2)
    text = repr(fris.solve(channels, FOUR, 2))
    assert text.startswith("<MIMOSolution of 1,000 realisations, 2 of 6 ports on: mean value ")
    assert len(repr(fris.solve(channels.row(0), FOUR, 2))) < 100
