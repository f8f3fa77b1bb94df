"""What a study measures, against closed forms and brute force."""

import csv
import dataclasses
import itertools

import numpy as np
import pytest
from scipy import stats

import sionna_fris as fris
from tests.studies.helpers import SMALL, by_method

ALL = ["rate", "outage", "gain", "optimality"]


def first_ports(problem):
    return problem.solution(np.arange(problem.num_active), np.zeros(problem.num_active, int))


def test_no_surface_has_the_rate_and_outage_of_rayleigh_branches(measure):
    snrs, gain = [65, 70], stats.gamma(SMALL.num_bs_ant, scale=SMALL.reference_gain)
    study = fris.Study(
        scenario=SMALL,
        methods=["no_surface"],
        num_active=1,
        metrics=ALL[:3],
        sweep={"snr_db": snrs},
        num_realizations=5000,
    )
    for snr_db, row in zip(snrs, measure(study), strict=True):
        snr = 10 ** (snr_db / 10)
        rate = np.log2(1 + snr * gain.ppf((np.arange(10**5) + 0.5) / 10**5)).mean()
        expected = {
            "rate": rate,
            "outage": gain.cdf(1 / snr),
            "gain_db": 10 * np.log10(gain.mean()),
        }
        for name, value in expected.items():
            width = row[f"{name}_high"] - row[f"{name}_low"]
            assert abs(row[name] - value) < width < 0.2 * abs(value)


def test_stored_channels_give_the_means_that_brute_force_gives(measure):
    channels = SMALL.sample(23, seed=1)
    gains = []
    for ports in itertools.combinations(range(6), 2):
        for signs in itertools.product([1, -1], repeat=2):
            x = channels.bs_ue + np.einsum("k,bkn->bn", signs, channels.cascade()[:, ports])
            gains.append(np.sum(np.abs(x) ** 2, axis=1))
    first, best = gains[0], np.max(gains, axis=0)
    study = fris.Study(
        channels=channels,
        codebook={"size": 2},
        num_active=2,
        methods=["global", first_ports],
        metrics=ALL,
        snr_db=70,
        outage_rate=2.5,
        chunk_size=5,
    )
    rows = by_method(measure(study))
    assert rows["global"]["certified"] == rows["global"]["realizations"] == 23
    assert rows["global"]["reference"] == "first_ports"
    assert rows["global"]["relative_gain_db"] == pytest.approx(
        10 * np.log10(best.sum() / first.sum())
    )
    lead = np.log2(1 + 1e7 * best) - np.log2(1 + 1e7 * first)
    limits = rows["global"]["rate_difference_low"], rows["global"]["rate_difference_high"]
    assert limits == pytest.approx(stats.ttest_1samp(lead, 0).confidence_interval())
    own = rows["first_ports"]
    assert 0 < own["outage"] == np.mean(np.log2(1 + 1e7 * first) < 2.5) < 1
    assert own["optimality"] == pytest.approx(np.sqrt(first / best).mean())
    assert own["optimal_share"] == np.mean(first == best)
    assert rows["global"]["optimal_share"] == own["optimum_certified_share"] == 1


def test_methods_see_the_same_realisations_and_imperfections(measure):
    study = fris.Study(
        scenario=SMALL,
        methods={"one": "ao", "other": "ao"},
        num_active=2,
        estimation_error_db=-5,
        phase_noise_deg=30,
        num_realizations=40,
    )
    one, other = measure(study)
    assert one["gain_db"] == other["gain_db"]
    assert one["rate_difference_low"] == one["rate_difference_high"] == 0
    assert measure(dataclasses.replace(study, seed=1), "reseeded")[0]["gain_db"] != one["gain_db"]


def test_an_uncertified_optimum_is_a_bound_and_says_so(tmp_path, measure):
    study = fris.Study(
        scenario=fris.Scenario(surface=fris.Surface(3, 3, 0.5), direct_link=False, num_bs_ant=4),
        methods=["ao"],
        num_active=4,
        metrics=["optimality"],
        num_realizations=50,
    )
    (proved,) = measure(study)
    with pytest.warns(UserWarning, match="only a lower bound"):
        (cut,) = fris.run_study(dataclasses.replace(study, optimum_max_nodes=0), tmp_path / "cut")
    assert cut["optimum_certified_share"] < proved["optimum_certified_share"] == 1
    assert cut["optimality"] < proved["optimality"] < 1 <= cut["optimality_high"]


def test_phase_noise_costs_what_theory_says(measure):
    channels = fris.Channels(np.ones((8, 1)), np.ones((4000, 8)))
    study = fris.Study(channels=channels, methods=["ao"], sweep={"phase_noise_deg": [0, 40]})
    clean, noisy = measure(study)
    assert clean["gain_db"] == pytest.approx(10 * np.log10(64))
    expected = 10 * np.log10(8 + 56 * np.exp(-(np.radians(40) ** 2)))
    assert noisy["gain_db"] == pytest.approx(expected, abs=0.05)


def test_the_beamformer_comes_from_the_estimate(measure):
    # With an error of variance s^2 on each of N unit entries, the share of the estimate's power
    # that lies along the channel is Beta(1 + J, N - 1), where J is Poisson with mean N / s^2.
    scale = np.logspace(-6, -5.9, 4000)[:, None]
    channels = fris.Channels(np.ones((1, 4)), np.ones((4000, 1)), scale * np.ones(4))
    study = fris.Study(
        channels=channels, methods=["no_surface"], num_active=1, estimation_error_db=3
    )
    j = np.arange(100)
    share = np.sum(stats.poisson(4 / 10**0.3).pmf(j) * (1 + j) / (4 + j))
    expected = 10 * np.log10(4 * np.mean(scale**2) * share)
    assert measure(study)[0]["gain_db"] == pytest.approx(expected, abs=0.12)


def test_no_surface_is_left_out_with_no_direct_link(tmp_path):
    study = fris.Study(
        scenario=SMALL,
        methods=["ao", "top_h", "no_surface"],
        num_active=2,
        sweep={"direct_link": [True, False]},
        metrics=["rate"],
        num_realizations=10,
    )
    with pytest.warns(UserWarning, match="no_surface is left out .* relative to top_h"):
        rows = fris.run_study(study, tmp_path)
    blocked = [(row["method"], row["reference"]) for row in rows if not row["direct_link"]]
    assert blocked == [("ao", "top_h"), ("top_h", "top_h")]
    assert [row["reference"] for row in rows if row["direct_link"]] == ["no_surface"] * 3


def test_zero_channels_and_a_single_realisation_leave_cells_empty(tmp_path):
    channels = fris.Channels(np.zeros((3, 2)), np.zeros(3))
    fris.run_study(
        fris.Study(channels=channels, methods=["ao"], num_active=1, metrics=ALL), tmp_path
    )
    (row,) = csv.DictReader((tmp_path / "results.csv").read_text().splitlines())
    assert (row["rate"], row["rate_low"], row["gain_db"], row["outage"]) == ("0", "", "-inf", "1")
    assert (row["relative_gain_db"], row["optimality"]) == ("", "1")
