"""Continuing a folder with a study that asks for more, and living with a long run."""

import csv
import dataclasses
import shutil
from pathlib import Path

import numpy as np
import pytest

import sionna_fris as fris
from sionna_fris.studies import flat_link, running, solving
from sionna_fris.studies.runner import tabulated
from sionna_fris.studies.running import in_process
from tests.studies.helpers import SMALL, running_ahead, snapshot

pytestmark = pytest.mark.filterwarnings("ignore:.*other package versions")

SAMPLES = Path(__file__).parent / "samples"
LINK = {"coded": False, "k": 20, "ebno_db": [0, 12], "target_block_errors": 60, "max_blocks": 250}
FIELDS = {
    "scenario": SMALL,
    "methods": ["top_h", "no_surface"],
    "sweep": {"num_active": [2, 3], "snr_db": [50]},
    "metrics": ["ber", "rate", "gain"],
    "num_realizations": 150,
    "chunk_size": 100,
    "link": LINK,
}


@pytest.fixture(autouse=True)
def work(monkeypatch):
    """Put antipodal signalling in the place of Sionna's link, and list what is sent and solved."""
    done = {"sent": [], "solved": []}

    def transmit(h, ebno_db, seed):
        done["sent"].append((h.tobytes(), ebno_db))
        noise = np.random.default_rng(seed).standard_normal((len(h), 20))
        return np.sum(noise > np.abs(h)[:, None] * np.sqrt(2 * 10 ** (ebno_db / 10)), axis=1)

    def solve(chunk, labels, plan, real=solving._measure):
        done["solved"] += labels
        return real(chunk, labels, plan)

    monkeypatch.setattr(flat_link, "compiled", lambda link: transmit)
    monkeypatch.setattr(solving, "_measure", solve)
    return done


def counted(work, run):
    """Return the rows of `run`, and how many chunks it sent and solved."""
    before = [len(each) for each in work.values()]
    return run(), np.subtract([len(each) for each in work.values()], before)


STORED = {"scenario": None, "channels": SMALL.sample(300, seed=0)}
# The first study, the second, and whether a short last chunk or new columns make it repeat work.
GROWTHS = {
    "method": ({}, {"methods": ["ao", "no_surface", "top_h"]}, (False, False)),
    "point": ({}, {"sweep": {"snr_db": [50], "num_active": [1, 3, 2]}}, (False, False)),
    "ebno": ({}, {"link": LINK | {"ebno_db": [0, 6, 12, 18]}}, (False, False)),
    "errors": ({}, {"link": LINK | {"target_block_errors": 200}}, (False, False)),
    "blocks": ({}, {"link": LINK | {"max_blocks": 700}}, (True, False)),
    "realisations": ({}, {"num_realizations": 320}, (False, True)),
    "snr": ({}, {"sweep": {"num_active": [2, 3], "snr_db": [40, 50]}}, (False, True)),
    "reference": ({"methods": ["top_h"]}, {"methods": ["top_h", "ao"]}, (False, True)),
    "chunk": ({"link": LINK | {"max_blocks": 30}}, {"link": LINK}, (True, False)),
    "stored": (STORED, {"num_realizations": 300}, (True, True)),
}


@pytest.mark.parametrize(("first", "second", "repeats"), GROWTHS.values(), ids=GROWTHS)
def test_a_folder_is_continued_to_what_a_new_one_gives(measure, work, first, second, repeats):
    small, large = fris.Study(**FIELDS | first), fris.Study(**FIELDS | first | second)
    fresh, whole = counted(work, lambda: measure(large, "fresh"))
    _, before = counted(work, lambda: measure(small))
    rows, after = counted(work, lambda: measure(large))
    assert rows == fresh
    assert tuple(before + after > whole) == repeats
    assert after.sum() < whole.sum() or "channels" in first
    rows, again = counted(work, lambda: measure(large))
    assert (rows, again.sum()) == (fresh, 0)
    with pytest.raises(ValueError, match="holds a different study"):
        measure(small)


def test_a_folder_grows_twice_and_with_workers_running_ahead(measure):
    measure(fris.Study(**FIELDS))
    fields = FIELDS | GROWTHS["method"][1] | GROWTHS["ebno"][1]
    measure(fris.Study(**fields), compute=running_ahead)
    fields |= GROWTHS["point"][1] | {"methods": ["random_ports", *fields["methods"]]}
    assert measure(fris.Study(**fields), compute=running_ahead) == measure(
        fris.Study(**fields), "new"
    )


def test_chosen_points_are_kept_and_extended_when_max_blocks_is_raised(measure, work):
    link = {"coded": False, "k": 20, "max_blocks": 200}
    fields = FIELDS | {"sweep": {}, "num_active": 2, "methods": ["no_surface"]}
    old = [row["ebno_db"] for row in measure(fris.Study(**fields | {"link": link}))]
    more = fris.Study(**fields | {"link": link | {"max_blocks": 2000}})
    rows = measure(more)
    new = [row["ebno_db"] for row in rows]
    assert new[: len(old)] == old != new
    assert len(set(np.diff(new))) == 1
    assert len(set(work["sent"])) == len(work["sent"])
    assert measure(more) == rows


def test_growth_does_not_hide_another_change(tmp_path, measure):
    measure(fris.Study(**FIELDS))
    before = snapshot(tmp_path)
    methods = [{"method": "top_h", "num_active": 1}, "no_surface", "ao"]
    with pytest.raises(
        ValueError, match=r"differs in methods.top_h.num_active: 2 in the folder, 1"
    ):
        measure(fris.Study(**FIELDS | GROWTHS["point"][1] | {"methods": methods}))
    assert snapshot(tmp_path) == before


def test_a_folder_of_release_0_1_is_continued(tmp_path, measure, work):
    shutil.copytree(SAMPLES / "ber_v1", tmp_path / "out")
    study = fris.load_study(SAMPLES / "ber_v1.toml")
    link = study.link | {"max_blocks": 100, "ebno_db": [0, 3, 6]}
    rows = measure(dataclasses.replace(study, methods=["ao", "top_h"], link=link), "fresh")
    work["sent"].clear(), work["solved"].clear()
    with pytest.warns(UserWarning, match="begun without the 5G bit interleaver"):
        kept = measure(dataclasses.replace(study, methods=["ao", "top_h"], link=link))
    # Of five chunks at three points for two methods, the folder has two at two points for one.
    assert (len(work["sent"]), work["solved"]) == (30 - 4, ["ao"])
    assert kept[:3] == rows[:3]
    assert [row["blocks"] for row in kept] == [100] * 6


def test_a_stored_folder_that_has_grown_opens_whole(tmp_path, measure, work):
    shutil.copytree(SAMPLES / "grown_v2", tmp_path / "out")
    rows = measure(fris.load_study(SAMPLES / "grown_v2.toml"))
    stored = csv.DictReader((SAMPLES / "grown_v2/results.csv").read_text().splitlines())
    assert work == {"sent": [], "solved": []}
    for row, expected in zip(rows, stored, strict=True):
        assert row["method"] == expected["method"]
        for key in "num_active", "ebno_db", "bit_errors", "gain_db":
            assert row[key] == pytest.approx(float(expected[key]))


def stopping_after(count):
    left = iter(range(count))

    def compute(tasks):
        for result in in_process(tasks):
            if next(left, None) is None:
                raise KeyboardInterrupt
            yield result

    return compute


def test_a_stopped_run_leaves_its_table_so_far(tmp_path, measure):
    study, path = fris.Study(**FIELDS), tmp_path / "out/results_so_far.csv"

    def so_far_after(count):
        with pytest.raises(KeyboardInterrupt) as stop:
            measure(study, compute=stopping_after(count))
        assert str(path) in stop.value.__notes__[0]
        assert not (tmp_path / "out/results.csv").exists()
        return list(csv.DictReader(path.read_text().splitlines()))

    solving = so_far_after(4)  # The trial of the link, and three of four chunks.
    assert [row["realizations"] for row in solving] == ["150", "150", "100", "100"]
    sending = so_far_after(2)
    assert [row["blocks"] for row in sending] == ["100", "100", "", "", ""]
    assert float(sending[0]["bler"]) == measure(study)[0]["bler"]
    assert not path.exists()


def test_the_table_so_far_is_there_while_the_run_goes_on(tmp_path, monkeypatch, measure):
    monkeypatch.setattr(running, "_PERIOD", 0)
    seen = []

    def watching(tasks):
        for result in in_process(tasks):
            seen.append((tmp_path / "out/results_so_far.csv").exists())
            yield result

    measure(fris.Study(**FIELDS), compute=watching)
    assert (seen[0], seen[-1]) == (False, True)


def test_the_bar_keeps_pace_with_the_work_and_never_goes_back(tmp_path, monkeypatch, work):
    shown = []

    def advance(self, done, left=None, real=running.StudyRun.advance):
        real(self, done, left)
        if "sending" in self._bar.desc:
            shown.append((len(work["sent"]), self._bar.n))

    monkeypatch.setattr(running.StudyRun, "advance", advance)
    # Ten points stop at once, and the last takes most of the run.
    link = LINK | {"ebno_db": [*range(-25, -15), 0], "max_blocks": 10**6}
    study = fris.Study(
        **FIELDS | {"sweep": {}, "num_active": 2, "methods": ["top_h"], "link": link}
    )
    with tabulated(study, tmp_path, in_process, progress=True):
        sent, share = np.transpose(shown)
    assert sent[-1] > 40
    assert np.all(np.diff(share) >= 0)
    assert share[-1] == pytest.approx(1)
    assert np.abs(share - sent / sent[-1]).max() < 0.35
