"""Whole studies with ``down_to``, over modems in NumPy whose error rates are known."""

import csv
import dataclasses
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import special

import sionna_fris as fris
from sionna_fris.cli import main
from sionna_fris.plots.curves import draw
from sionna_fris.plots.quantity import Quantity
from sionna_fris.studies import flat_link, runner
from sionna_fris.studies.definition.study import plan_of
from sionna_fris.studies.draws import GAINS, Delivery, chunk_of
from sionna_fris.studies.runner import tabulated
from sionna_fris.studies.running import in_process
from tests.studies.helpers import SMALL, running_ahead, snapshot

SAMPLES = Path(__file__).parents[1] / "samples"
K = 40
UNCODED = {"coded": False, "k": K, "max_blocks": 300}
CODED = {"k": K, "n": 2 * K, "max_blocks": 300}


def bler_of_code(ebno_db):
    return special.ndtr((2 - ebno_db) / 0.7)


def modem(link, loss_db=0.0):
    """Antipodal signalling, or a made-up code that loses 1 + Binomial(K - 1, 0.1) bits at once."""

    def transmit(h, ebno_db, seed):
        rng, ebno = np.random.default_rng(seed), np.abs(h) ** 2 * 10 ** ((ebno_db - loss_db) / 10)
        if not link.coded:
            return rng.binomial(K, special.ndtr(-np.sqrt(2 * ebno)))
        fails = rng.random(len(h)) < bler_of_code(10 * np.log10(ebno))
        return fails * (1 + rng.binomial(K - 1, 0.1, len(h)))

    return transmit


@pytest.fixture(autouse=True)
def _in_numpy(monkeypatch):
    monkeypatch.setattr(flat_link, "compiled", modem)


@pytest.fixture
def tables(tmp_path):
    def run(study, name="out", compute=in_process):
        with tabulated(study, tmp_path / name, compute, progress=False) as found:
            return found

    return run


def study(link, **changes):
    fields = {"scenario": SMALL, "methods": ["no_surface"], "num_active": 2, "metrics": ["ber"]}
    return fris.Study(**fields | {"num_realizations": 50, "link": link} | changes)


def as_on_workers(tasks):
    return running_ahead((name, pickle.loads(pickle.dumps(task))) for name, task in tasks)


def branches(count):
    return fris.Scenario(fris.Surface(1, 2), num_bs_ant=count)


def columns(rows, *names):
    return np.array([[float(row[name]) for row in rows] for name in names])


@pytest.mark.parametrize("count", [1, 16])
def test_rayleigh_branches_meet_their_closed_form_down_to_one_in_a_million(tables, count):
    found = tables(study(UNCODED | {"down_to": 1e-6}, scenario=branches(count)))
    ebno_db, ber, low, high = columns(found.estimate, "ebno_db", "ber", "ber_low", "ber_high")
    # Maximum-ratio combining of antipodal signals, as in Proakis, "Digital Communications".
    snr, terms = 10 ** (ebno_db / 10), np.arange(count)[:, None]
    p = (1 - np.sqrt(snr / (1 + snr))) / 2
    exact = p**count * np.sum(special.comb(count - 1 + terms, terms) * (1 - p) ** terms, axis=0)
    assert ber[0] > 0.05
    assert ber[-1] <= 1e-6 < ber[-2]
    assert np.all((0.7 * ber <= low) & (high <= 1.3 * ber))
    assert np.all(np.abs(ber - exact) < 0.75 * (high - low))
    assert found.notes == []


IMPERFECT = {"estimation_error_db": -8, "phase_noise_deg": 25, "methods": ["random_ports"]}
LEARNT = {"pilots": "ls", "snr_db": 65, "methods": ["random_phases"]}


@pytest.mark.parametrize(("link", "effects"), [(UNCODED, LEARNT), (CODED, IMPERFECT)])
def test_intervals_cover_plain_simulation_over_many_seeds(tables, link, effects):
    link, seeds = link | {"down_to": 1e-3, "max_blocks": 10}, range(8)
    point = plan_of(study(link, **effects)).points[0]
    gain = Delivery(chunk_of(point, 99, GAINS, 0, 100_000)(), *point.methods).gain
    send, covered = modem(plan_of(study(link)).link), []
    for seed in seeds:
        found = tables(study(link, **effects, seed=seed, chunk_size=100), str(seed))
        assert found.notes == []
        for row in found.estimate[len(found.estimate) // 2], found.estimate[-1]:
            wrong = send(np.sqrt(gain / SMALL.reference_gain), row["ebno_db"], seed)
            covered.append(row["ber_low"] <= wrong.mean() / K <= row["ber_high"])
            covered.append(row["bler_low"] <= np.mean(wrong > 0) <= row["bler_high"])
    assert np.mean(covered) >= 0.85


def test_a_random_baseline_gets_deep_although_its_choice_follows_the_channel(tables):
    scenario = fris.Scenario(fris.Surface(2, 3), num_bs_ant=1, direct_link=False)
    link = UNCODED | {"down_to": 1e-6, "max_draws": 200_000}
    found = tables(study(link, scenario=scenario, methods=["random_phases"]))
    assert found.notes == []
    ebno_db, ber = columns(found.estimate, "ebno_db", "ber")
    # Terms that may cancel give a diversity of one: a decade in 10 dB.
    assert np.polyfit(ebno_db[-15:], np.log10(ber[-15:]), 1)[0] == pytest.approx(-0.1, rel=0.1)


@pytest.mark.parametrize(
    ("link", "source", "fix"),
    [
        (CODED | {"max_table_blocks": 3000}, {"scenario": branches(64)}, "raise max_table_blocks"),
        (UNCODED | {"max_draws": 1}, {}, "raise max_draws"),
        (UNCODED, {"scenario": None, "channels": SMALL.sample(50, 0)}, "a set of 50 has no"),
    ],
)
def test_a_budget_that_falls_short_is_named(tables, link, source, fix):
    (note,) = tables(study(link | {"down_to": 1e-7}, **source)).notes
    assert note.startswith("the estimate for no_surface is within 30% ")
    assert f"not down to 1e-07: {fix}" in note


def test_realisations_without_signal_are_a_floor_and_said_to_be(tables):
    direct = np.repeat([[1.0], [0.0]], 500, axis=0)
    stored = {"scenario": None, "channels": fris.Channels(np.ones((2, 1)), np.ones(2), direct)}
    found = tables(study(UNCODED | {"down_to": 1e-4}, **stored, num_realizations=None))
    assert found.estimate[-1]["ber"] == pytest.approx(0.25, rel=0.01)
    assert "levels off at a BER of 2.5e-01" in found.notes[0]


def test_a_simulation_that_contradicts_the_estimate_gets_a_warning(tmp_path, monkeypatch):
    monkeypatch.setattr(flat_link, "compiled", lambda link: modem(link, loss_db=3))
    monkeypatch.setattr(runner, "save_figures", lambda *_: None)
    with pytest.warns(UserWarning, match="no_surface disagrees with the simulation at .* dB"):
        fris.run_study(study(UNCODED | {"down_to": 1e-3}), tmp_path, progress=False)


def test_stopping_workers_and_deepening_change_no_byte(tmp_path, tables):
    deep = study(CODED | {"down_to": 1e-4, "tolerance": 0.15}, chunk_size=50)
    tables(deep, "whole")
    total, done = len(list(tmp_path.glob("whole/chunks/*"))), []

    def counting(tasks, stop=None):
        for result in in_process(tasks):
            if len(done) == stop:
                raise KeyboardInterrupt
            done.append(result)
            yield result

    with pytest.raises(KeyboardInterrupt):
        tables(deep, "stopped", lambda tasks: counting(tasks, total - 2))
    so_far = (tmp_path / "stopped/estimate_so_far.csv").read_text().splitlines()
    assert float(list(csv.DictReader(so_far))[-1]["ber"]) <= 1e-4
    tables(deep, "stopped", counting)
    assert len(done) == total + 1  # One task tries the link.
    tables(study(CODED, chunk_size=50), "deepened")
    tables(study(CODED | {"down_to": 1e-2}, chunk_size=50), "deepened")
    tables(deep, "deepened", as_on_workers)
    for name in "stopped", "deepened":
        assert not (tmp_path / name / "estimate_so_far.csv").exists()
        for table in "estimate.csv", "results.csv":
            assert (tmp_path / name / table).read_bytes() == (
                tmp_path / "whole" / table
            ).read_bytes()


def test_the_command_reports_the_depth_and_a_sweep_names_its_points(tmp_path, capsys, tables):
    options = (
        f"--uncoded --k {K} --methods no_surface --num-active 1 --down-to 1e-4 --max-blocks 50"
    )
    scenario = "--scenario rows=1 cols=2 num_bs_ant=1"
    assert main(["ber", "--out", str(tmp_path / "cli"), *f"{options} {scenario}".split()]) == 0
    heading, line, *_ = capsys.readouterr().out.splitlines()
    assert heading.endswith("at BER 0.0001 (dB)")
    assert float(line.split()[-1]) == pytest.approx(10 * np.log10(1 / 4e-4), abs=1)
    swept = tables(study(UNCODED | {"down_to": 1e-2}, sweep={"num_bs_ant": [1, 4]})).estimate
    ends = {row["num_bs_ant"]: row["ebno_db"] for row in swept}
    assert ends[1] > ends[4] + 10


def test_a_figure_draws_the_estimate_as_a_line_only_where_it_is_known():
    def row(ebno_db, ber, factor):
        limits = {"ber_low": ber / factor, "ber_high": ber * factor}
        return {"method": "a", "ebno_db": ebno_db, "ber": ber, "table_blocks": 100} | limits

    ax, y = Figure().add_subplot(), Quantity("ber", "BER", is_probability=True)
    estimate = [row(0.0, 0.1, 1.1), row(1.0, 1e-5, 1.3), row(2.0, 1e-9, 50)]
    draw(ax, [row(0.0, 0.11, 1.2)], Quantity("ebno_db", "dB"), y, ["a"], estimate)
    drawn = {
        line.get_linestyle(): list(line.get_ydata()) for line in ax.lines if len(line.get_ydata())
    }
    assert drawn == {"-": [0.1, 1e-5], "None": [0.11]}
    assert ax.texts[0].get_text().endswith("Lines: estimate, assuming no error floor.")


@pytest.mark.parametrize(
    ("link", "changes", "message"),
    [
        ({"down_to": 6}, {}, "down_to=6 is not a BER .* such as 1e-6"),
        ({"down_to": 1e-6, "tolerance": 30}, {}, "give 0.3 for 30%"),
        ({"max_draws": 10}, {}, "max_draws has no effect without down_to"),
        (
            {"down_to": 1e-6},
            {"scenario": dataclasses.replace(SMALL, num_users=2), "objective": "min_rate"},
            "down_to needs one user with one antenna",
        ),
    ],
)
def test_bad_settings_are_refused(link, changes, message):
    with pytest.raises(ValueError, match=message):
        study(link, **changes)


def test_a_stored_folder_gives_its_estimate_of_format_1_again(tmp_path, tables):
    out = shutil.copytree(SAMPLES / "estimate_v1", tmp_path / "out")
    before = snapshot(out / "chunks")
    rows = tables(fris.load_study(SAMPLES / "estimate_v1.toml")).estimate
    stored = list(csv.DictReader((SAMPLES / "estimate_v1/estimate.csv").read_text().splitlines()))
    assert snapshot(out / "chunks") == before
    assert {row["format_version"] for row in stored} == {"1"}
    assert [row["method"] for row in rows] == [row["method"] for row in stored]
    names = stored[0].keys() - {"method"}
    np.testing.assert_allclose(columns(rows, *names), columns(stored, *names), rtol=1e-6)
