"""Early stopping and the choice of points, over a modem in NumPy that has a closed form."""

import collections
import dataclasses
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import special

import sionna_fris as fris
from sionna_fris._settings import LinkSettings
from sionna_fris.studies import flat_link
from sionna_fris.studies.flat_link import ebno_points
from tests.studies.helpers import SMALL, running_ahead, snapshot

SAMPLES = Path(__file__).parent / "samples"
STUDY = fris.Study(
    scenario=SMALL,
    methods=["ao", "no_surface"],
    num_active=2,
    metrics=["ber"],
    link={"coded": False, "k": 20, "target_block_errors": 60, "max_blocks": 1050},
)


@pytest.fixture(autouse=True)
def sent(monkeypatch):
    """Put antipodal signalling in the place of Sionna's link, and list the Eb/N0 of each call."""
    calls = []

    def transmit(h, ebno_db, seed):
        calls.append(ebno_db)
        noise = np.random.default_rng(seed).standard_normal((len(h), 20))
        return np.sum(noise > np.abs(h)[:, None] * np.sqrt(2 * 10 ** (ebno_db / 10)), axis=1)

    monkeypatch.setattr(flat_link, "compiled", lambda link: transmit)
    return calls


def test_the_curve_is_that_of_two_rayleigh_branches(measure):
    rows = [row for row in measure(STUDY) if row["method"] == "no_surface"]
    snr = 10 ** (np.array([row["ebno_db"] for row in rows]) / 10)
    p = (1 - np.sqrt(snr / (1 + snr))) / 2
    expected = p**2 * (3 - 2 * p)
    assert expected[0] > 0.1 > 1e-3 > expected[-1]
    for row, ber in zip(rows, expected, strict=True):
        assert abs(row["ber"] - ber) < row["ber_high"] - row["ber_low"]
        assert row["reference_gain"] == SMALL.path_gains[2]


def test_a_point_stops_at_its_target_or_at_max_blocks(measure):
    rows = measure(STUDY)
    assert all(row["block_errors"] >= 60 or row["blocks"] == 1050 for row in rows)
    assert all(row["block_errors"] < 60 + 100 for row in rows)
    assert (rows[0]["blocks"], rows[-1]["blocks"]) == (100, 1050)


def test_running_ahead_and_resuming_change_no_byte(tmp_path, measure, sent):
    def files(name):
        return {path.name: data for path, data in snapshot(tmp_path / name).items()}

    measure(STUDY, "alone")
    alone = len(sent)
    measure(STUDY, "ahead", running_ahead)
    assert len(sent) > 2 * alone
    assert files("ahead") == files("alone")
    (tmp_path / "ahead/chunks/link-0-1-6.json").unlink()
    sent.clear()
    measure(STUDY, "ahead")
    assert 0 < len(sent) < alone / 2
    assert files("ahead") == files("alone")


def test_an_early_stop_samples_all_of_a_sorted_set(measure):
    direct = np.repeat([[1.0], [0.0]], 500, axis=0)
    study = fris.Study(
        channels=fris.Channels(np.ones((1, 1)), np.ones(1), direct),
        methods=["no_surface"],
        num_active=1,
        metrics=["bler"],
        link=STUDY.link | {"ebno_db": [30], "target_block_errors": 10},
    )
    (row,) = measure(study)
    assert row["blocks"] == 100
    assert 0.35 < row["bler"] < 0.65


def test_a_point_with_no_errors_has_an_upper_limit(measure):
    row = measure(dataclasses.replace(STUDY, link=STUDY.link | {"ebno_db": [80]}))[0]
    assert (row["ber"], row["bits"]) == (0, 1050 * 20)
    assert row["ber_high"] == pytest.approx(1 - 0.025 ** (1 / 1050))


@pytest.mark.parametrize("bits", [1, 2, 4, 8])
def test_coded_points_start_near_capacity_and_reach_the_weakest_user(bits):
    link = LinkSettings(num_bits_per_symbol=bits)
    efficiency = max(bits, 2) / 2
    shannon_db = 10 * np.log10((2**efficiency - 1) / efficiency)
    steady = ebno_points(link, {"a": collections.Counter({-160: 5})}, 1e-4)["a"]
    assert shannon_db - 1 < steady[0] < shannon_db + 2.5
    assert steady[-1] > shannon_db + 1.5
    spread = collections.Counter(range(-400, -159, 8))  # Users from -100 to -40 dB.
    points = ebno_points(link, {"a": spread}, 1e-4)["a"]
    assert points[0] < steady[-1]
    assert points[-1] > 60 + steady[0]
    assert 6 <= len(points) <= 24


def test_the_best_method_keeps_enough_points_beside_weaker_ones():
    gains = np.random.default_rng(0).gamma(16, size=1000)
    bins = np.round(40 * np.log10(gains)).astype(int)
    histograms = {loss: collections.Counter((bins - 4 * loss).tolist()) for loss in (0, 2, 4)}
    points = ebno_points(LinkSettings(), histograms, 1)
    assert 6 <= len(points[0]) < len(points[4]) <= 24
    assert points[4][: len(points[0])] == points[0]


def test_uncoded_points_span_the_q_function():
    link = LinkSettings(k=100, n=100, coded=False)
    points = np.array(ebno_points(link, {"a": collections.Counter({0: 1})}, 1)["a"])
    ber = special.ndtr(-np.sqrt(2 * 10 ** (points / 10)))
    assert ber[0] > 0.09
    assert 1e-7 < ber[-1] < 1e-4


@pytest.mark.filterwarnings("ignore:.*other package versions")
def test_a_folder_begun_without_the_interleaver_finishes_without_it(tmp_path, monkeypatch, measure):
    links = set()

    def compiled(link):
        links.add(link)
        return lambda h, ebno_db, seed: np.zeros(len(h), int)

    monkeypatch.setattr(flat_link, "compiled", compiled)
    study = fris.load_study(SAMPLES / "ber_v1.toml")
    shutil.copytree(SAMPLES / "ber_v1", tmp_path / "out")
    with pytest.raises(ValueError, match=r"link.interleave: false in the folder, true now"):
        measure(dataclasses.replace(study, link=study.link | {"interleave": True}))
    for _ in range(2):
        with pytest.warns(UserWarning, match="begun without the 5G bit interleaver"):
            rows = measure(study)
        assert [(row["block_errors"], row["blocks"]) for row in rows] == [(17, 80), (4, 80)]
    assert [link.interleave for link in links] == [False]
    links.clear()
    measure(study, "new")
    assert [link.interleave for link in links] == [True]


def test_a_code_that_cannot_be_interleaved_gets_a_warning(measure):
    link = {"num_bits_per_symbol": 6, "ebno_db": [0], "max_blocks": 10}
    with pytest.warns(UserWarning, match="give n=1026"):
        measure(dataclasses.replace(STUDY, link=link, num_realizations=2))
