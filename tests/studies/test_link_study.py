"""Studies of a user's link, against the closed form of antipodal signals in Rayleigh fading."""

import csv
import dataclasses
import itertools
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize

import sionna_fris as fris
from sionna_fris.studies import runner
from sionna_fris.studies.running import in_process
from tests.studies.helpers import running_ahead, snapshot

pytest.importorskip("sionna")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SAMPLES = Path(__file__).parent / "samples"
CALLS = []


def rayleigh(gain_db=0, streams=1, k=20):
    """All blocks of an example meet the same fade."""
    from sionna_fris.shim.backend import phy

    def link(batch_size, ebno_db):
        CALLS.append(gain_db)
        rng, shape = phy.config.np_rng, (batch_size, streams, k)
        snr = rng.exponential(size=(batch_size, 1, 1)) * 10 ** ((float(ebno_db) + gain_db) / 10)
        b = rng.integers(2, size=shape)
        return b, b ^ (rng.standard_normal(shape) > np.sqrt(2 * snr))

    return link


def ber_at(ebno_db):
    return (1 - np.sqrt(1 / (1 + 10 ** (-ebno_db / 10)))) / 2


def study(make_link=rayleigh, **changes):
    fields = {"sweep": {"gain_db": [0, 10]}, "ebno_db": [0, 10], "max_blocks": 150}
    return fris.LinkStudy(make_link, **fields | changes)


@pytest.fixture
def run(tmp_path):
    def rows(study, name="out", compute=in_process):
        CALLS.clear()
        with runner.tabulated(study, tmp_path / name, compute, progress=False) as tables:
            return tables.results

    return rows


def test_the_rows_and_figures_of_a_sweep(tmp_path):
    sweep = {"gain_db": {"=weak": 0, "strong": 10}, "streams": [1, 3]}
    rows = fris.run_study(study(sweep=sweep, target_block_errors=10**6), tmp_path)
    assert [(r["gain_db"], r["streams"], r["ebno_db"]) for r in rows] == list(
        itertools.product(*sweep.values(), [0, 10])
    )
    assert [(row["blocks"], row["bits"]) for row in rows[1:3]] == [(150, 3000), (450, 9000)]
    # All points share their random numbers, so 10 dB of gain is 10 dB of Eb/N0, bit for bit.
    assert rows[1]["bit_errors"] == rows[4]["bit_errors"] > 0
    assert next(csv.DictReader((tmp_path / "results.csv").open()))["gain_db"] == "'=weak"
    assert (tmp_path / "bler.png").read_bytes().startswith(b"\x89PNG")


def test_intervals_allow_for_blocks_that_share_a_channel(run):
    # With one bit in a block, the BLER is the BER too.
    covered, needed = [], optimize.brentq(lambda ebno_db: ber_at(ebno_db) - 0.1, -20, 20)
    for seed in range(60):
        fields = {
            "sweep": {"streams": [200], "k": [1]},
            "ebno_db": [-8, -4, 0, 4, 8, 16],
            "seed": seed,
        }
        rows = run(study(**fields, batch_size=60, max_blocks=60), str(seed))
        row = rows[-2]
        covered.append(
            [row[f"{x}_low"] <= ber_at(8) <= row[f"{x}_high"] for x in ("ber", "bler")]
            + [row["ebno_db_at_target_low"] <= needed <= row["ebno_db_at_target_high"]]
        )
        assert row["ebno_db_at_target_high"] - row["ebno_db_at_target_low"] < 10
    assert np.mean(covered, axis=0).min() >= 0.93


@pytest.mark.parametrize("gain_db", [-70, 0, 45])
def test_the_points_are_found_wherever_the_waterfall_is(run, gain_db):
    wanted = study(sweep={"gain_db": [gain_db]}, ebno_db=None, max_blocks=640)
    rows = run(wanted)
    ebno_db = np.array([row["ebno_db"] for row in rows])
    assert len(set(np.diff(ebno_db))) == 1
    assert 5 <= len(rows) <= 14
    assert ber_at(ebno_db[0] + gain_db) > 0.05 > 0.003 > ber_at(ebno_db[-1] + gain_db)
    assert (run(wanted), len(CALLS)) == (rows, 1)
    assert run(wanted, "ahead", running_ahead) == rows


def test_the_search_for_points_ends_at_a_floor_and_warns_of_a_link_with_no_noise(run):
    def capped(most_db):
        link = rayleigh()
        return lambda size, level: link(size, min(float(level), most_db))

    rows = run(fris.LinkStudy(capped, sweep={"most_db": [10]}))
    assert 10 < rows[-1]["ebno_db"] <= 24
    with pytest.warns(UserWarning, match="the link at most_db=-30 has no waterfall"):
        run(fris.LinkStudy(capped, sweep={"most_db": [-30]}), "none")


def test_a_point_stops_at_its_errors_and_a_run_resumes_to_the_same_bytes(tmp_path, run):
    wanted = study(target_block_errors=30, max_blocks=300)
    rows = run(wanted)
    assert [row["blocks"] for row in rows[::3]] == [64, 300]
    whole = snapshot(tmp_path)
    sorted((tmp_path / "out/chunks").glob("*-2.json"))[0].unlink()
    run(wanted)
    assert (snapshot(tmp_path), len(CALLS) <= 4) == (whole, True)


@pytest.mark.parametrize(
    "more",
    [{"sweep": {"gain_db": [5, 0, 10]}}, {"ebno_db": [0, 5, 10]}, {"max_blocks": 400}],
    ids=["value", "point", "blocks"],
)
def test_a_folder_is_continued_to_what_a_new_one_gives(run, more):
    fresh, whole = run(study(**more), "fresh"), len(CALLS)
    run(study())
    assert (run(study(**more)), len(CALLS) < whole - 8) == (fresh, True)
    with pytest.raises(ValueError, match=f"different study .it differs in {next(iter(more))}"):
        run(study())


def test_a_changed_function_or_value_is_refused_and_the_folder_untouched(tmp_path, run):
    def of(loss_db, second):
        return study(
            lambda part: rayleigh(part() - loss_db), sweep={"part": {"a": int, "b": second}}
        )

    run(of(0, lambda: 5))
    before = snapshot(tmp_path)
    for changed, label in (of(1, lambda: 5), "a"), (of(0, lambda: 6), "b"):
        with pytest.raises(ValueError, match=f"the link at part='{label}', which has changed"):
            run(changed)
    with pytest.raises(ValueError, match="different study"):
        fris.run_study(fris.Study(metrics=["ber"]), tmp_path / "out")
    assert snapshot(tmp_path) == before


def test_a_link_with_a_generator_of_its_own_gets_a_warning(run):
    def make_link():
        rng = np.random.default_rng(0)
        return lambda size, _: (np.zeros((size, 99)), rng.integers(2, size=(size, 99)))

    with pytest.warns(UserWarning, match="does not repeat itself"):
        run(fris.LinkStudy(make_link, ebno_db=[0], batch_size=2))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda b: 1 / 0, "failed at ebno_db=0: ZeroDivisionError"),
        (lambda b: b, "returned ndarray: return the two"),
        (lambda b: (b, b[..., 1:]), r"returned the shapes \(32, 1, 20\) and \(32, 1, 19\)"),
        (lambda b: (b[1:], b[1:]), r"returned the shapes .*give both as \[32, ..., k\]"),
        (lambda b: (b, b * np.nan), "returned NaN at ebno_db=0"),
        (lambda b: (b, b - 0.5), "returned values other than 0 and 1.*soft_estimates=True"),
    ],
)
def test_a_faulty_link_is_named_and_finished_chunks_are_kept(tmp_path, run, spoil, message):
    def make_link(gain_db):
        link = rayleigh(gain_db)
        return (lambda size, level: spoil(link(size, level)[0])) if gain_db else link

    with pytest.raises(ValueError, match=f"the link at gain_db=10 {message}"):
        run(study(make_link))
    (kept,) = (tmp_path / "out/chunks").iterdir()
    assert (tmp_path / "out/results_so_far.csv").exists()
    before = kept.read_bytes()
    assert (run(study()), kept.read_bytes()) == (run(study(), "fresh"), before)


def test_logits_are_decided_and_arguments_go_by_name(run):
    def make_link(gain_db):
        def link(ebno_db, batch_size):
            b, b_hat = rayleigh(gain_db)(batch_size, ebno_db)
            return b, 3.0 * b_hat - 1.5

        return link

    assert run(study(make_link, soft_estimates=True), "soft") == run(study())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"make_link": 3}, "give a function"),
        ({"sweep": {"gain": [0]}}, "cannot be called with the names in sweep"),
        ({"sweep": {"gain_db": [print]}}, "give a dict from label to value"),
        ({"sweep": {"gain_db": [1, "1"]}}, "read alike"),
        ({"sweep": {"gain_db": {}}}, "is empty"),
        ({"sweep": {"ber": [0]}}, "is a column"),
        ({"ebno_db": [0, np.nan]}, "ebno_db=nan"),
        ({"batch_size": 0}, "batch_size=0"),
        ({"target_bler": 10}, "not below 1"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dataclasses.replace(study(), **changes)


def test_a_stored_folder_opens_whole(tmp_path, run):
    out = shutil.copytree(SAMPLES / "link_study_v3", tmp_path / "out")
    before = snapshot(out)
    run(study())
    assert {path: snapshot(out)[path] for path in before} == before


def test_a_worker_gives_the_same_rows_and_what_cannot_travel_is_named(tmp_path, run):
    pytest.importorskip("distributed")
    from sionna_fris.studies.running import mapper

    def make_link(optimizer):
        return fris.FRISLink(fris.FRISChannel(scenario), optimizer, k=20, n=None)

    scenario = fris.Scenario(fris.Surface(2, 2), num_bs_ant=1)
    sweep = {
        "optimizer": {"none": None, "two": fris.FRISOptimizer(fris.Codebook.uniform(2), 2, "top_h")}
    }
    wanted = study(make_link, sweep=sweep, max_blocks=64)
    stuck = study(lambda lock: rayleigh(), sweep={"lock": {"mine": threading.Lock()}})
    with mapper(1, None) as compute:
        assert run(wanted, "far", compute) == run(wanted)
        with pytest.raises(ValueError, match="the link at lock='mine' cannot be sent to a worker"):
            run(stuck, "stuck", compute)
