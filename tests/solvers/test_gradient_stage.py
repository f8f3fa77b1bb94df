"""Searches with many ports on, which start from gradient steps."""

import numpy as np
import pytest
from scipy.optimize import minimize

import sionna_fris as fris
from sionna_fris.solvers import api
from tests.objectives import reference
from tests.objectives.reference import mimo

FOUR, CONTINUOUS = fris.Codebook.uniform(4), fris.Codebook.uniform(2**16)
RATES = fris.Capacity, fris.SumRate, fris.MinRate, fris.SecrecyRate
CODEBOOKS = {
    "four": FOUR,
    "lossy": fris.Codebook.phase_dependent(100),
    "unequal": fris.Codebook([[1, 0.5j, -0.7][: 1 + m % 3] for m in range(40)]),
}


def stage_alone(channels, codebook, num_active, objective, **options):
    """With phases this fine and all ports on, nothing follows the stage; else one sweep does."""
    options = {"num_kicks": 0, "max_iterations": 1} | options
    return fris.solve(channels, codebook, num_active, objective=objective, **options)


@pytest.mark.parametrize("kind", RATES[:3])
@pytest.mark.parametrize("snr_db", [-20, 40, 100])
@pytest.mark.parametrize("num_active", [32, 96])
def test_one_antenna_reaches_the_closed_form(kind, snr_db, num_active):
    channels, no = mimo(3, 96, 1, 1), 10 ** (-snr_db / 10)
    tiny = fris.MIMOChannels(1e-5 * channels.bs_ris, 1e-5 * channels.ris_ue, 1e-10 * channels.bs_ue)
    strongest = np.sort(np.abs(channels.cascade()[:, 0, :, 0]))[:, -num_active:].sum(axis=1)
    found = stage_alone(tiny, CONTINUOUS, num_active, kind(1e-20 * no))
    expected = (np.abs(channels.bs_ue[:, 0, 0]) + strongest) ** 2 / no
    np.testing.assert_allclose(2**found.value - 1, expected, rtol=1e-3)


@pytest.mark.parametrize("snr_db", [-20, 10, 100])
@pytest.mark.parametrize("name", ["capacity", "equal_power", "secrecy"])
def test_free_phases_match_a_quasi_newton_method_on_an_independent_rate(name, snr_db):
    channels, no = mimo(2, 32, 2, 2), 10 ** (-snr_db / 10)
    objective, rate = {
        "capacity": (fris.Capacity(no), lambda h: reference.capacity(h, no)),
        "equal_power": (
            fris.SumRate(no, equal_power=True),
            lambda h: reference.two_user_rates(h, no, 0.5).sum(),
        ),
        "secrecy": (fris.SecrecyRate(no), lambda h: reference.secrecy(h, no)),
    }[name]

    def loss(phases, bs_ris, ris_ue, bs_ue):
        return -rate(bs_ue + (ris_ue * np.exp(1j * phases)) @ bs_ris)

    options = {"maxiter": 25, "eps": 1e-4}
    rival = [
        -minimize(loss, np.zeros(32), links, "L-BFGS-B", options=options).fun
        for links in zip(*channels, strict=True)
    ]
    assert stage_alone(channels, CONTINUOUS, 32, objective).value.mean() > 0.99 * np.mean(rival)


@pytest.mark.parametrize("kind", RATES)
@pytest.mark.parametrize("codebook", CODEBOOKS.values(), ids=CODEBOOKS)
def test_over_a_band_it_is_feasible_and_keeps_up_with_greedy_swaps(kind, codebook):
    channels, options = mimo((3, 2), 40, 2, 2), {"objective": kind(10), "wideband": True}
    found = fris.solve(channels, codebook, 32, **options)
    assert np.all(np.count_nonzero(found.w, axis=1) == 32)
    np.testing.assert_allclose(found.value, kind(10)(channels.effective(found.w[:, None]), True))
    swapped = fris.solve(channels, codebook, 32, "refinement", **options)
    assert found.value.mean() > 0.99 * swapped.value.mean()


def test_at_a_low_snr_the_best_user_is_served_alone():
    channels, objective = mimo(10, 32, 4, 1), fris.SumRate(1e4, [1, 1.2, 0.9, 1.1])
    aligned = np.abs(channels.cascade()).sum(axis=(2, 3)) + np.abs(channels.bs_ue[..., 0])
    expected = (objective.weights * np.log2(1 + aligned**2 / 1e4)).max(axis=1)
    found = stage_alone(channels, CONTINUOUS, 32, objective)
    np.testing.assert_allclose(found.value, expected, rtol=1e-3)


@pytest.mark.parametrize("objective", [fris.SumRate(1e3), fris.MinRate(1)])
def test_a_result_does_not_depend_on_the_rest_of_the_batch(objective, monkeypatch):
    channels = mimo(5, 37, 3, 3)
    whole = stage_alone(channels, CONTINUOUS, 33, objective)
    monkeypatch.setattr(api, "_PIECE_BYTES", 3000)
    part = stage_alone(channels.take([4, 1]), CONTINUOUS, 33, objective)
    np.testing.assert_array_equal(part.w, whole.w[[4, 1]])


@pytest.mark.parametrize("kind", RATES)
@pytest.mark.parametrize("batch", [0, 2])
def test_no_channel_and_no_realisation_are_no_trouble(kind, batch):
    channels = fris.MIMOChannels(np.zeros((40, 3)), np.zeros((batch, 2, 40)))
    assert stage_alone(channels, FOUR, 32, kind(1)).value.tolist() == [0] * batch


def test_fixed_ports_stay_fixed_and_get_their_phases():
    channels, ports = mimo(3, 64, 1, 1), np.arange(1, 64, 2)
    found = fris.solve(
        channels, CONTINUOUS, 32, "fixed_ports", ports=ports, objective=fris.Capacity(1)
    )
    aligned = np.abs(channels.cascade()[:, 0, ports, 0]).sum(1) + np.abs(channels.bs_ue[:, 0, 0])
    assert np.all(found.ports == ports)
    np.testing.assert_allclose(found.value, np.log2(1 + aligned**2), rtol=1e-4)


class FirstEntry(fris.Objective):
    factor, num_calls = 1, 0

    def delivered(self, streams):
        power = np.abs(streams[..., 0, :, 0]) ** 2
        return power[..., 0], power

    def gradient(self, h):
        self.num_calls += 1
        return np.abs(h[:, 0, 0, 0]) ** 2, self.factor * h


def test_a_users_objective_is_climbed_by_its_own_gradient():
    channels, objective = mimo(1, 32, 1, 1), FirstEntry()
    found = stage_alone(channels, CONTINUOUS, 32, objective)
    aligned = np.abs(channels.cascade()).sum() + np.abs(channels.bs_ue.item())
    assert objective.num_calls
    assert found.value == pytest.approx(aligned**2, rel=1e-3)
    objective.factor = np.nan
    with pytest.raises(ValueError, match=r"FirstEntry\.gradient is not valid: return finite"):
        stage_alone(channels, CONTINUOUS, 32, objective)
