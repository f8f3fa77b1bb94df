"""Error rates of several users and streams, through Sionna's link, against closed forms."""

import csv
import dataclasses
import importlib.util
import json

import numpy as np
import pytest
from scipy import special

import sionna_fris as fris
from sionna_fris._settings import LinkSettings
from sionna_fris.cli import main
from sionna_fris.studies import flat_link
from sionna_fris.studies.sending import stored_counts
from sionna_fris.studies.statistics import ErrorCounts, error_columns

needs_sionna = pytest.mark.skipif(not importlib.util.find_spec("sionna"), reason="needs Sionna")
LINK = {
    "coded": False,
    "k": 100,
    "reference_gain": 1,
    "target_block_errors": 999,
    "max_blocks": 200,
}


def direct_only(h):
    """One realisation of the direct link `h`, beside a surface that nobody hears."""
    h = np.array(h, complex)
    return fris.MIMOChannels(np.ones((1, 1, h.shape[1])), np.zeros((1, len(h), 1)), h[None])


def study(h, link, **fields):
    common = {"methods": ["no_surface"], "num_active": 1, "metrics": ["ber"], "chunk_size": 100}
    return fris.Study(channels=direct_only(h), link=LINK | link, **common | fields)


def assert_is_qpsk(row, column, snr):
    expected = np.mean(special.ndtr(-np.sqrt(2 * np.array(snr))))
    assert abs(row[column] - expected) < row[f"{column}_high"] - row[f"{column}_low"] < expected / 2


@needs_sionna
def test_each_user_has_the_q_function_of_its_gain_under_zero_forcing(tmp_path, measure):
    h = np.array([[1, 0.5], [0.3j, 2]])
    gains = 1 / np.linalg.inv(h @ h.conj().T).diagonal().real
    zero_forced = study(h, {"precoder": "zf", "ebno_db": [-4]})
    (row,) = measure(zero_forced)
    assert_is_qpsk(row, "ber", gains * 10**-0.4)
    for user, gain in enumerate(gains):
        assert_is_qpsk(row, f"user_ber_{user}", gain * 10**-0.4)
    assert (row["blocks"], row["bits"]) == (400, 40_000)
    (tmp_path / "out/chunks/link-0-0-1.json").unlink()
    assert measure(zero_forced) == [row]


@needs_sionna
def test_regularising_helps_users_whose_channels_are_alike(measure):
    h = [[1, 0.9], [0.9, 1]]
    plain, loaded = (
        measure(study(h, {"precoder": p, "ebno_db": [0]}), p)[0] for p in ("zf", "rzf")
    )
    assert loaded["ber_high"] < plain["ber_low"]


@needs_sionna
def test_the_streams_of_capacity_are_its_singular_values(measure):
    h = np.array([[1, 0.5], [0.3j, 2]])
    link = {"precoder": "objective", "ebno_db": [-4]}
    (row,) = measure(study(h, link, objective="capacity", snr_db=60))  # The powers are then equal.
    assert_is_qpsk(row, "ber", np.linalg.svd(h, compute_uv=False) ** 2 * 10**-0.4)
    assert (row["user_ber_0"], "user_ber_1" in row) == (row["ber"], False)


@needs_sionna
@pytest.mark.parametrize(("bits", "k", "n"), [(2, 64, 128), (6, 100, None)])
def test_the_precoder_is_regularised_by_the_noise_of_the_modem(bits, k, n):
    from sionna_fris.layers.modem import Modem

    link = LinkSettings(bits, k, n or k, coded=n is not None)
    assert link.noise_power(3) == pytest.approx(float(Modem(bits, k, n).noise_power(3.0)), rel=1e-5)


@needs_sionna
def test_the_ber_command_serves_users_and_finds_their_waterfalls(tmp_path, capsys):
    scenario = "--scenario rows=2 cols=3 num_bs_ant=4 num_ue_ant=2,1 --num-active 4 --no-direct"
    options = "--uncoded --k 100 --max-blocks 100 --num-realizations 50 --methods local_search"
    assert main(["ber", "--out", str(tmp_path), *scenario.split(), *options.split()]) == 0
    assert "mean min_rate" in capsys.readouterr().out
    rows = list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))
    ber, first, second = ([float(r[k]) for r in rows] for k in ("ber", "user_ber_0", "user_ber_1"))
    assert ber == pytest.approx((2 * np.array(first) + second) / 3)
    assert ber[0] > 0.05 > 0.01 > ber[-1]
    assert (tmp_path / "user_ber.png").exists()


def test_streams_that_fail_together_are_no_more_evidence_than_one():
    wrong = np.random.default_rng(0).poisson(0.3, 400)
    counts = [ErrorCounts()] * 3
    for part in np.split(np.tile(wrong[:, None], 3), 4):
        chunk = json.dumps([ErrorCounts.of(x, 50) for x in (part, part[:, :2], part[:, 2:])])
        counts = list(map(ErrorCounts.plus, counts, stored_counts(json.loads(chunk), 50)))
    three, one = (error_columns(c, True) for c in (counts, [ErrorCounts.of(wrong, 50)]))
    assert (three["blocks"], three["bit_errors"]) == (1200, 3 * wrong.sum())
    for column in ("ber", "ber_low", "ber_high", "bler", "bler_low", "bler_high"):
        assert three[column] == pytest.approx(one[column], rel=2e-3)
    assert three["user_bler_1"] == one["user_bler_0"] == np.mean(wrong > 0)


def test_more_streams_than_antennas_get_a_warning():
    with pytest.warns(UserWarning, match="error rate has a floor"):
        crowded = study([[1], [2]], {})
    dataclasses.replace(crowded, link={"precoder": "objective"})


def test_without_a_direct_link_the_active_ports_limit_the_streams():
    users = {"objective": "min_rate", "metrics": ["ber"], "num_active": 2}
    fris.Study(scenario=fris.Scenario(num_users=3), **users)
    with pytest.warns(UserWarning, match="num_active=2 with no direct link cannot keep 3 streams"):
        fris.Study(scenario=fris.Scenario(num_users=3, direct_link=False), **users)


def test_the_counts_of_several_streams_in_format_2_are_read():
    # Two examples of two streams, with [3, 1] and [0, 2] wrong bits.
    (counts,) = stored_counts([2, [[2, 6, 20, 3, 5]]], 50)
    assert counts == ErrorCounts.of(np.array([[3, 1], [0, 2]]), 50)


@pytest.mark.parametrize("objective", ["sum_rate", "min_rate", "capacity"])
def test_the_uplink_has_the_rates_of_equal_powers(measure, objective):
    h = np.array([[1, 0.5, 0.2], [0.3j, 2, -1]])
    gram = np.eye(2) + h @ h.conj().T * 10 / 2
    lmmse = -np.log2(np.linalg.inv(gram).diagonal().real)
    expected = {
        "sum_rate": lmmse.sum(),
        "min_rate": lmmse.min(),
        "capacity": np.log2(np.linalg.det(gram).real),
    }
    fields = {"methods": ["no_surface"], "num_active": 1, "snr_db": 10, "objective": objective}
    down, up = measure(
        fris.Study(channels=direct_only(h), sweep={"direction": ["downlink", "uplink"]}, **fields)
    )
    assert down["rate"] > up["rate"] == pytest.approx(expected[objective])


@needs_sionna
def test_each_user_of_the_uplink_has_the_q_function_of_its_gain(measure):
    h = np.array([[1, 1, 0], [0.5j, -0.5j, 0]])  # Orthogonal rows, which LMMSE keeps apart.
    (row,) = measure(study(h, {"ebno_db": [-3]}, direction="uplink"))
    for user, gain in enumerate([2, 0.5]):
        assert_is_qpsk(row, f"user_ber_{user}", gain * 10**-0.3)


@pytest.mark.parametrize(
    ("link", "fields", "message"),
    [
        ({"precoder": "zf"}, {"direction": "uplink"}, "is for the downlink"),
        ({}, {"direction": "uplink", "objective": "secrecy_rate"}, "eavesdropper would send"),
        ({}, {"direction": "up"}, "choose from downlink, uplink"),
        ({"follow_ebno": True}, {}, "follow_ebno has no effect"),
        ({"follow_ebno": True, "down_to": 1e-6}, {"pilots": "ls"}, "give one of them"),
    ],
)
def test_links_that_make_no_sense_are_refused(link, fields, message):
    with pytest.raises(ValueError, match=message):
        study(np.eye(2), link, **fields)


@pytest.mark.parametrize(
    ("num_users", "fields"), [(1, {"pilots": "ls"}), (2, {"objective": "sum_rate"})]
)
def test_following_ebno_gives_what_a_study_at_each_snr_gives(
    measure, monkeypatch, num_users, fields
):
    seen = []

    def transmit(h, *_):
        seen.append(h)
        return np.zeros(h.shape[:2], int)

    monkeypatch.setattr(flat_link, "compiled", lambda link: transmit)
    scenario = fris.Scenario(
        fris.Surface(2, 2), num_bs_ant=2, num_users=num_users, direct_link=False
    )
    fields |= {"scenario": scenario, "methods": ["exhaustive"], "num_active": 2, "metrics": ["ber"]}
    fields |= {"codebook": {"size": 2}, "num_realizations": 2}
    link, points = LINK | {"max_blocks": 20}, [60, 110]
    measure(fris.Study(link=link | {"ebno_db": points, "follow_ebno": True}, **fields))
    for ebno_db in points:  # Each stream sends two bits in a symbol.
        snr_db = ebno_db + 10 * np.log10(2 * num_users)
        measure(
            fris.Study(link=link | {"ebno_db": [ebno_db]}, snr_db=snr_db, **fields), str(ebno_db)
        )
    np.testing.assert_allclose(seen[:2], seen[2:], rtol=1e-6, atol=1e-12)
    assert not np.allclose(*seen[:2], rtol=0.01, atol=0)
