"""Writing files without losing any."""

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from sionna_fris.files.limits import PathLike, as_path


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Open a binary file that takes the place of `path` only once it is complete.

    Missing folders are made. If writing fails, a file already at `path` stays as it was.
    """
    check_writable(path)
    target = as_path("path", path).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        partial.replace(target)
    except OSError as error:
        if error.errno is None or error.filename not in (None, str(partial)):
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def check_writable(path: PathLike) -> None:
    """Refuse a `path` that `atomic_write` could not write, so that no work is done in vain."""
    target = as_path("path", path).resolve()
    if target.exists() and not target.is_file():
        raise ValueError(f"{path} is a folder or a device: give the name of a file to write")
    folder = next(parent for parent in target.parents if parent.exists())
    if not folder.is_dir():
        raise ValueError(f"{path} cannot be written, as {folder} is a file: choose another place")
    for place in (folder, target):
        if place.exists() and not os.access(place, os.W_OK):
            raise PermissionError(f"{path} cannot be written: {place} is read-only")


def refuse_overwrite(output: PathLike, inputs: Iterable[PathLike | None]) -> None:
    """Refuse an `output` that is, under any name, one of `inputs` or a file in such a folder."""
    target = as_path("output", output)
    if not target.exists():
        return
    for source in (Path(name).expanduser() for name in inputs if name is not None):
        files = source.iterdir() if source.is_dir() else [source]
        if any(file.exists() and target.samefile(file) for file in files):
            raise ValueError(f"{output} is an input, and would be overwritten: choose another name")


def csv_text(text: str) -> str:
    """Return `text` as a cell that a spreadsheet shows as text, and does not run as a formula.

    Example:
        >>> csv_text("=1+1"), csv_text("ao")
        ("'=1+1", 'ao')
    """
    is_formula = text.startswith(("\t", "\r")) or text.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{text}" if is_formula else text
