"""The folder of a run: its record, its finished chunks and its lock.

The file of a chunk holds a checksum and the chunk, as JSON; before version 3, the chunk alone.
"""

import errno
import hashlib
import json
import platform
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import numpy as np
from filelock import AcquireReturnProxy, BaseFileLock, FileLock, SoftFileLock, Timeout

from sionna_fris import _checks
from sionna_fris._settings import Table
from sionna_fris._version import __version__
from sionna_fris.files.writing import atomic_write
from sionna_fris.studies.record import AnyStudy, describe, difference

# Version 2 adds settings to the record, the layout of a study that has grown, the counts of each
# user to the link's chunks, and the chunks of the estimate. Version 3 adds checksums, and the
# version at which the folder was begun. A release that changes numbers takes a new version too.
FORMAT, VERSION = "sionna_fris results", 3
_FIRST_WITH_CHECKSUMS = 3
_RECORD, _CHUNKS = "record.json", "chunks"
_TABLES = "results", "estimate"
_PACKAGES = ("numpy", "scipy", "numba")
_LINK_PACKAGES = ("sionna", "sionna-no-rt", "keras", "tensorflow", "tensorflow-cpu", "torch")
_NO_LOCKS = errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP
_DAMAGE = ValueError, KeyError, TypeError, AttributeError, RecursionError
_FIX = "choose another folder, or delete this one to start again"


class Record(NamedTuple):
    """The study that a folder holds, and the package versions of each run that added to it.

    `study` is None in a new folder. `layout` is empty until the study grows: before that, it
    follows from the study. `begun` is the version of its oldest chunks.
    """

    study: Table | None
    packages: list[dict[str, str]]
    layout: list[Table]  # See solving.py.
    begun: int


def read_record(folder: Path) -> Record:
    """Return the record in `folder`, which is empty if it has none."""
    path = folder / _RECORD
    if not path.exists():
        return Record(None, [], [], VERSION)
    try:
        stored = json.loads(path.read_bytes())
        if stored["format"] != FORMAT or stored["version"] <= VERSION:
            return _record_of(stored)
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is not the record of a study: {_FIX}") from None
    raise ValueError(
        f"{path} has format version {stored['version']}, and this sionna_fris reads up to "
        f"{VERSION}: upgrade it"
    )


def _record_of(stored: Table) -> Record:
    study, packages, layout = dict(stored["study"]), list(stored["packages"]), stored.get("layout")
    if stored["version"] >= _FIRST_WITH_CHECKSUMS:
        if stored["layout_sha256"] != checksum(layout):
            raise ValueError("the layout is damaged")
        return Record(study, packages, layout or [], int(stored["begun_at_version"]))
    if study.get("link") is not None:  # The one later default that is not what was done before.
        study["link"] = {"interleave": False} | study["link"]
    keys = "values", "solved_for", "curves", "ebno_db"
    layout = [{key: entry[key] for key in keys} for entry in layout or []]
    return Record(study, packages, layout, stored["version"])


def checksum(value: object) -> str:
    """Return a hash of what JSON holds of `value`."""
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()


def remove_partial_files(folder: Path) -> None:
    """Remove what `atomic_write` leaves in `folder` when its process is killed."""
    for path in folder.glob(f".{'[0-9a-f]' * 32}.partial"):
        path.unlink(missing_ok=True)


class Folder:
    """Keeps the chunks of `study` beside its tables and `figures`; nothing before the first chunk.

    Attributes:
        record: What the folder held when it was last checked, with the layout that it is to keep.
        has_grown: Whether the study adds to that.
        changes: By label, why this release gives other numbers than the one that began the folder.
    """

    def __init__(self, path: Path, study: AnyStudy, figures: list[str]) -> None:
        self.path, self._study, self._described = path, study, describe(study)
        tables = (f"{name}{end}.csv" for name in _TABLES for end in ("", "_so_far"))
        self._outputs = [*figures, *tables]
        self.record = read_record(path)
        self.changes: dict[str, list[str]] = {}
        self._is_recorded = self.has_grown = False

    def check(self) -> bool:
        """Return whether it holds a study, and refuse one that this one neither is nor adds to."""
        self.record = record = read_record(self.path)
        if record.study is None:
            for name in (_CHUNKS, *self._outputs):
                if (self.path / name).exists():
                    raise ValueError(f"{self.path} holds {name} but no {_RECORD}: {_FIX}")
        elif difference(record.study, self._described):
            if changed := difference(record.study, describe(self._study, record.study)):
                raise self.refusal(changed)
            self.has_grown = True
        return record.study is not None

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Hold the folder, or refuse it. The system frees the lock if the process is killed."""
        self.check()
        self.path.mkdir(parents=True, exist_ok=True)
        with _locked(self.path):
            self.check()  # Another run may have written to it before the lock was taken.
            for folder in self.path, self.path / _CHUNKS:
                remove_partial_files(folder)
            yield

    def read(self, name: str) -> Table:
        """Return the chunk `name`, which is empty if it is missing or damaged."""
        with suppress(FileNotFoundError, *_DAMAGE):
            match json.loads((self.path / _CHUNKS / f"{name}.json").read_bytes()):
                case [str(found), dict(chunk)] if found == checksum([name, chunk]):
                    return chunk
                case dict(chunk) if self.record.begun < _FIRST_WITH_CHECKSUMS:
                    return chunk if _has_form(name, chunk) else {}
        return {}

    def write(self, name: str, chunk: object) -> None:
        """Keep the chunk `name`, whole or not at all. Its checksum covers where it belongs."""
        self.write_record()
        with atomic_write(self.path / _CHUNKS / f"{name}.json") as file:
            file.write(json.dumps([checksum([name, chunk]), chunk]).encode() + b"\n")

    def refusal(self, difference: str) -> ValueError:
        """Return the error for a folder whose study is not this one."""
        return ValueError(
            f"{self.path} holds a different study (it differs in {difference}): {_FIX}"
        )

    def write_record(self) -> None:
        """Bring the record up to date, once."""
        if self._is_recorded:
            return
        now = _versions(self._described["link"] is not None)
        _, earlier, layout, begun = self.record
        if earlier and now not in earlier and not self.changes:
            _checks.warn(f"{self.path} was begun with other package versions; {_RECORD} lists both")
        record = {"format": FORMAT, "version": VERSION, "study": self._described}
        record |= {"layout": layout} if layout else {}
        record["layout_sha256"] = checksum(layout or None)
        record["begun_at_version"] = begun
        record |= {"changed_since": self.changes} if self.changes else {}
        record["packages"] = earlier if now in earlier else [*earlier, now]
        with atomic_write(self.path / _RECORD) as file:
            file.write(json.dumps(record, indent=1).encode() + b"\n")
        self._is_recorded = True


def _has_form(name: str, chunk: Table) -> bool:
    """Check the keys and shapes, which is all that can be checked without a checksum."""
    kind = name.partition("-")[0]
    if kind == "gains":
        return all(
            _has_rows(list(entry["moments"].values()), 3) and _has_rows(entry["histogram"], 2)
            for entry in chunk.values()
        )
    if kind == "link":
        return _has_rows([list(chunk)], len(chunk)) and all(
            _has_rows(counts[1], 5) if len(counts) == 2 else _has_rows([counts], 4)
            for counts in chunk.values()
        )
    if kind in ("table", "levels"):
        return _has_rows([chunk["counts"]], 4) if kind == "table" else _has_rows(chunk["levels"], 2)
    return chunk["least_weight"] > 0 and _has_rows([chunk["masses"]], len(chunk["bins"]))


def _has_rows(rows: list[object], width: int) -> bool:
    return rows == [] or np.array(rows, float).shape == (len(rows), width)


def _locked(folder: Path) -> AcquireReturnProxy:
    """Take the lock on `folder`, for a ``with`` block. Where there are no locks, a file is one."""
    lock: BaseFileLock = FileLock(folder / ".lock")
    try:
        try:
            return lock.acquire(blocking=False)
        except (NotImplementedError, OSError) as error:
            if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
                raise
            lock = SoftFileLock(folder / ".running")
            return lock.acquire(blocking=False)
    except Timeout:
        raise ValueError(
            f"{folder} is in use by another run: wait for it, or choose another folder. "
            f"If that run was killed, delete {lock.lock_file}"
        ) from None


def _versions(with_link: bool) -> dict[str, str]:
    versions = {"sionna_fris": __version__, "python": platform.python_version()}
    for name in _PACKAGES + (_LINK_PACKAGES if with_link else ()):
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions
