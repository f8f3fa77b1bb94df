"""Running tasks, here or on Dask, with a progress bar and a table of the results so far."""

import csv
import io
import logging
import os
import pickle
import sys
import time
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from tqdm import tqdm

from sionna_fris import _checks
from sionna_fris._extras import require
from sionna_fris._version import __version__
from sionna_fris.files.writing import atomic_write, csv_text
from sionna_fris.plots.quantity import Row
from sionna_fris.studies.folder import Folder

if TYPE_CHECKING:
    from distributed import Client, LocalCluster

Task = Callable[[], object]
Named = Iterable[tuple[object, Task]]
Results = Iterator[tuple[Any, Any]]
# Takes pairs of a name and a task, and yields pairs of that name and the task's result.
Mapper = Callable[[Named], Results]

_Name = TypeVar("_Name")
_Result = TypeVar("_Result")
_TABLE_VERSION = 1
# A table is written this often, in seconds, unless that would take more than this share of the run.
_PERIOD, _MOST_SHARE = 30.0, 0.05
_TASKS_PER_THREAD = 2
# A terminal sends Ctrl-C to the workers too, and each would print a traceback. We stop them.
_IGNORE_CTRL_C = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"
_AT_SPAWN = "distributed.nanny.pre-spawn-environ"
_LOCAL_CONFIG = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
}


class StudyRun:
    """The `folder` that keeps the chunks of a run, what computes them, and its `stages`."""

    def __init__(self, folder: Folder, mapper: Mapper, stages: list[str], progress: bool) -> None:
        self.folder, self._mapper, self._stages, self._progress = folder, mapper, stages, progress
        self._save: Callable[[], object] = lambda: None
        self._due = time.monotonic() + _PERIOD

    def compute(self, tasks: Iterable[tuple[_Name, Task]]) -> Iterator[tuple[_Name, Any]]:
        """Yield each name with the result of its task. Keep the table so far, in case of a kill."""
        for result in self._mapper(tasks):
            yield result
            if (start := time.monotonic()) >= self._due:
                self._save()
                self._due = start + max(_PERIOD, (time.monotonic() - start) / _MOST_SHARE)

    def result(self, task: Callable[[], _Result]) -> _Result:
        """Return the result of one task."""
        ((_, result),) = self.compute([(None, task)])
        return result

    @contextmanager
    def stage(self, name: str, work: float = 0) -> Iterator[None]:
        """Show a bar on standard error, which stays hidden for short `work` and ends full."""
        count = len(self._stages)
        place = f" ({self._stages.index(name) + 1} of {count})" if count > 1 else ""
        self.work_left, self._bar_left = work, 1.0
        with tqdm(
            desc=f"{self.folder.path.name or '.'}: {name}{place}",
            total=1,
            disable=not self._progress,
            delay=0.5,
            mininterval=0.2 if sys.stderr.isatty() else 10,
            miniters=0,
            bar_format="{l_bar}{bar:30}| {elapsed}",
        ) as self._bar:
            yield
            self.advance(1, 0)

    def advance(self, done: float, left: float | None = None) -> None:
        """Count work of the size `done`. Then so much less is expected, or else `left`.

        The bar moves by a share of its rest, so a new forecast changes only its speed.
        """
        self.work_left = left = self.work_left - done if left is None else left
        if done > 0:
            self._bar_left *= left / (done + left) if left > 0 else 0
            self._bar.update(max(1 - self._bar_left - self._bar.n, 0))

    @contextmanager
    def table(self, name: str, rows: Callable[[], list[Row]]) -> Iterator[list[Row]]:
        """Write `rows` after the block, into the list yielded too; if it fails, those so far."""
        so_far, written = self.folder.path / f"{name}_so_far.csv", list[Row]()
        self._save = lambda: _write_table(so_far, rows())
        try:
            yield written
        except BaseException as error:
            with suppress(Exception):  # The first error is the one to report.
                if self._save():
                    error.add_note(f"The table so far is in {so_far}; run again to resume.")
            raise
        if self.folder.has_grown:  # Even if that took no new chunk.
            self.folder.write_record()
        written += _write_table(self.folder.path / f"{name}.csv", rows())
        so_far.unlink(missing_ok=True)


def _write_table(path: Path, rows: list[Row]) -> list[Row]:
    """Write any `rows`, with ten significant digits, and return them with the format's version."""
    if rows := [row | {"format_version": _TABLE_VERSION} for row in rows]:
        table = io.StringIO()
        csv.writer(table).writerows([rows[0], *(map(_cell, row.values()) for row in rows)])
        text = table.getvalue()
        # The byte-order mark tells a spreadsheet the encoding, and is only written if it matters.
        with atomic_write(path) as file:
            file.write(text.encode("utf-8" if text.isascii() else "utf-8-sig"))
    return rows


def _cell(value: object) -> object:
    if isinstance(value, float):
        return f"{value:.10g}"
    return value if value is None or isinstance(value, int) else csv_text(str(value))


def in_process(tasks: Named) -> Results:
    """Run each task when its result is asked for."""
    return ((name, task()) for name, task in tasks)


@contextmanager
def mapper(workers: int | None, scheduler: str | None) -> Iterator[Mapper]:
    """Yield what runs tasks. Dask is started, or joined, when there is a first task for it."""
    if workers is None and scheduler is None:
        yield in_process
        return
    if workers is not None and scheduler is not None:
        raise ValueError("workers and scheduler are both set: give one of them")
    if scheduler is None:
        _checks.integer("workers", workers)
    else:
        _checks.instance("scheduler", scheduler, str, "cluster.scheduler_address")
    distributed = require("distributed", "dask", "Running on workers")
    if scheduler is not None:
        try:
            distributed.comm.normalize_address(scheduler)
            distributed.comm.get_address_host(scheduler)
        except ValueError:
            raise ValueError(
                f"scheduler={_checks.brief(scheduler)} is not an address: give tcp://HOST:PORT"
            ) from None
    with ExitStack() as stack:

        @cache
        def client() -> "Client":
            address = scheduler or stack.enter_context(local_cluster(workers or 1))
            return stack.enter_context(distributed.Client(address, set_as_default=False))

        yield lambda tasks: _on_dask(client, tasks)


@contextmanager
def local_cluster(workers: int) -> Iterator["LocalCluster"]:
    """Start worker processes that share this machine's cores, and listen on loopback only."""
    import dask
    import distributed

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # Numba reads its limit on import, which a script's own imports cause as a worker is spawned.
    limit = {"NUMBA_NUM_THREADS": str(max(1, (cores or 1) // workers))}
    at_spawn = dask.config.get(_AT_SPAWN, {}) | limit
    with _environment_kept(at_spawn), dask.config.set(_LOCAL_CONFIG | {_AT_SPAWN: at_spawn}):
        with _environment_kept(at_spawn):
            os.environ.update(limit)  # Dask would let this process's own limit override it.
            cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                # Dask opens an HTTP port even with no dashboard, by default on every interface.
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                memory_limit=None,
                preload=[_IGNORE_CTRL_C],
                silence_logs=logging.CRITICAL,
            )
        with cluster:
            yield cluster


@contextmanager
def _environment_kept(names: Collection[str]) -> Iterator[None]:
    """Restore these variables. Dask sets them in this process whenever it spawns a worker."""
    before = {name: os.environ[name] for name in names if name in os.environ}
    try:
        yield
    finally:
        for name in names:
            os.environ.pop(name, None)
        os.environ.update(before)


def _on_dask(client: Callable[[], "Client"], tasks: Named) -> Results:
    """Keep a few tasks in flight for each of the threads that the cluster has at the time."""
    import cloudpickle
    import distributed

    flying: deque[tuple[object, distributed.Future]] = deque()

    # Dask sends a local function as code, so the scheduler does not have to import this package.
    def run(task: bytes, version: str, what: str) -> bytes:
        try:
            from sionna_fris import __version__ as installed
        except ImportError as error:
            raise ImportError(
                f"a worker cannot import sionna_fris ({error}): install {version} there"
            ) from None
        if installed != version:
            raise ValueError(f"a worker has sionna_fris {installed}: install {version} there too")
        try:
            unpacked = pickle.loads(task)
        except Exception as error:
            raise ValueError(
                f"{what} cannot be rebuilt on a worker ({type(error).__name__}: {error}): "
                "install the modules that it comes from there, or run without workers"
            ) from None
        return pickle.dumps(unpacked())

    def land() -> tuple[object, object]:
        name, future = flying.popleft()
        try:
            return name, pickle.loads(future.result())
        except (distributed.KilledWorker, distributed.CancelledError) as error:
            raise OSError(
                f"Dask lost a chunk ({type(error).__name__}): check the scheduler and the workers' "
                "memory, and run again to resume"
            ) from error

    for name, task in tasks:
        function = getattr(task, "func", task)
        what = getattr(function, "description", "a method, objective or metric of yours")
        # As bytes, Dask does not search the task for futures or rebuild its tuples.
        try:
            packed = cloudpickle.dumps(task)
        except Exception as error:
            raise ValueError(
                f"{what} cannot be sent to a worker ({type(error).__name__}: {error}): "
                "make such objects inside the function, or run without workers"
            ) from error
        flying.append((name, client().submit(run, packed, __version__, what, pure=False)))
        while len(flying) >= _TASKS_PER_THREAD * max(1, sum(client().nthreads().values())):
            yield land()
    while flying:
        yield land()
