"""Real schedulers and worker processes, on loopback."""

import os

import pytest

import sionna_fris as fris
from sionna_fris.studies.workers import local_cluster, mapper
from tests.studies.helpers import NUM_CHUNKS, callers, watched_study

distributed = pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")


def listening():
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    sockets = (socket for process in processes for socket in process.net_connections())
    return {socket.laddr for socket in sockets if socket.status == psutil.CONN_LISTEN}


def test_a_cluster_that_loses_a_worker_gives_the_same_bytes(tmp_path, monkeypatch, measure):
    channels = fris.Scenario.paper().sample(55, seed=0)
    studies = {"model": watched_study(), "stored": watched_study(scenario=None, channels=channels)}
    for name, study in studies.items():
        measure(study, name)
    log, fuse, client_only = tmp_path / "log", tmp_path / "fuse", tmp_path / "client"
    monkeypatch.setenv("FRIS_TEST_LOG", str(log))
    fuse.touch()
    client_only.mkdir()
    before = listening()
    with local_cluster(2) as cluster:
        assert {address.ip for address in listening() - before} == {"127.0.0.1"}
        # The workers stay in another folder, so the relative path leads them nowhere.
        monkeypatch.chdir(client_only)
        for name, study in studies.items():
            fris.run_study(study, name, scheduler=cluster.scheduler_address)
            table = (client_only / name / "results.csv").read_bytes()
            assert table == (tmp_path / name / "results.csv").read_bytes()
    assert not fuse.exists()
    assert len(callers(log)) > 2 * NUM_CHUNKS  # The chunk that died was run again.
    assert str(os.getpid()) not in callers(log)


def test_few_tasks_are_in_flight_and_errors_come_back():
    handed_out = []

    def tasks():
        for number in range(1000):
            handed_out.append(number)
            yield number, lambda n=number: int("x") if n == 20 else n * n

    with mapper(1, None) as compute:
        results = compute(tasks())
        assert [next(results) for _ in range(20)] == [(n, n * n) for n in range(20)]
        assert len(handed_out) <= 22
        with pytest.raises(ValueError, match="invalid literal"):
            next(results)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "workers=0"),
        ({"workers": 1, "scheduler": "::"}, "both set"),
        ({"scheduler": "foo://127.0.0.1:x"}, "not an address"),
        ({"scheduler": "127.0.0.1:x"}, "not an address"),
    ],
)
def test_bad_workers_are_refused(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        fris.run_study(watched_study(), tmp_path, **options)
