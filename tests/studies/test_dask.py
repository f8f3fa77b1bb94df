"""Real schedulers and worker processes, on loopback."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import sionna_fris as fris
from sionna_fris.studies.running import local_cluster, mapper
from tests.studies.helpers import NUM_CHUNKS, callers, watched_study

distributed = pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")

ROOT = str(Path(fris.__file__).parents[1])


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
    assert len(callers(log)) > 2 * (NUM_CHUNKS + 2)  # The chunk that died was run again.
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


SCRIPT = """
import os, sys, numba
from sionna_fris.studies.running import mapper

THREADS_AT_IMPORT = numba.config.NUMBA_NUM_THREADS
if __name__ == "__main__":
    before = dict(os.environ)
    with mapper(1, None) as compute:
        [(_, threads)] = compute([(None, lambda: sys.modules["__main__"].THREADS_AT_IMPORT)])
    assert threads <= os.cpu_count(), threads
    assert all(os.environ.get(k) == before.get(k) for k in ("NUMBA_NUM_THREADS", "MKL_NUM_THREADS"))
"""


def test_workers_get_their_thread_limit_before_a_script_imports_numba(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    env = os.environ | {"NUMBA_NUM_THREADS": "1000", "PYTHONPATH": ROOT}
    subprocess.run([sys.executable, "script.py"], cwd=tmp_path, env=env, check=True, timeout=120)


# A scheduler with one worker, in a process that cannot import the package.
BARE_CLUSTER = """
import sys
sys.modules["sionna_fris"] = None
from distributed import LocalCluster
with LocalCluster(
    n_workers=1, processes=False, protocol="tcp://", host="127.0.0.1",
    dashboard_address="127.0.0.1:0", scheduler_kwargs={"dashboard": False}, silence_logs=50,
    worker_dashboard_address="127.0.0.1:0",
) as cluster:
    print(cluster.scheduler_address, flush=True)
    sys.stdin.read()
"""


def test_a_scheduler_needs_no_package_and_a_worker_says_that_it_does(tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", BARE_CLUSTER], **pipes) as cluster:
        address = cluster.stdout.readline().strip()
        # The error is the worker's, so the task got through the scheduler.
        with pytest.raises(ImportError, match=r"a worker cannot import sionna_fris .*: install"):
            fris.run_study(watched_study(), tmp_path, scheduler=address)
