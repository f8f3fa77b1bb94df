"""Zip archives: NumPy's ``.npz`` with its ``.npy`` files, and workbooks. Nothing is unpickled."""

import io
import math
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import IO, TYPE_CHECKING

from numpy.lib import format as npy

from sionna_fris.files import limits
from sionna_fris.files.inputs import Array, Variable
from sionna_fris.files.text import Row, tidy

if TYPE_CHECKING:
    from openpyxl.cell import ReadOnlyCell

_HEADER_BYTES = 2**14  # More than NumPy accepts.
_DEFLATE_RATIO = 1032  # The most that deflate can expand its input.
_LITERALS = re.compile(r'"[^"]*"|[\\_*].')  # Of a number's format. A % among them scales nothing.


def npy_variables(path: Path) -> Iterator[Variable]:
    """Yield the one array of an ``.npy`` file, named after the file."""
    with limits.parsing(path, ".npy file"), path.open("rb") as file:
        yield _variable(path, path.stem, file, path.stat().st_size, lambda: path.open("rb"))


def npz_variables(path: Path) -> Iterator[Variable]:
    """Yield the arrays of an ``.npz`` file."""
    with limits.parsing(path, ".npz file"), zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                size = min(member.file_size, _DEFLATE_RATIO * path.stat().st_size)
                name = member.filename.removesuffix(".npy").replace("/", ".")
                with archive.open(member) as file:
                    yield _variable(path, name, file, size, partial(_open_member, path, member))


def _open_member(path: Path, member: zipfile.ZipInfo) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:  # The file stays open until its member is closed.
        return archive.open(member)


def _variable(
    path: Path, name: str, file: IO[bytes], size: int, reopen: Callable[[], IO[bytes]]
) -> Variable:
    header = io.BytesIO(file.read(_HEADER_BYTES))
    is_first = npy.read_magic(header) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
    with warnings.catch_warnings(action="ignore"):  # About headers from old versions of NumPy.
        shape, _, dtype = read_header(header)
    if dtype.hasobject:
        fix = "nothing is unpickled, so save plain arrays with numpy.savez"
        return Variable.unreadable(path, name, "pickled Python objects", fix)
    if dtype.kind not in "iufc":
        return Variable.unreadable(path, name, f"of type {dtype.name}")
    if min(shape, default=0) < 0:
        raise ValueError(f"{name} has the shape {shape}")

    def read() -> Array:
        # This also refuses spare bytes, which would keep the checksum from being reached.
        needed, held = math.prod(shape) * dtype.itemsize, size - header.tell()
        if needed != held:
            raise ValueError(f"its shape {shape} takes {needed:,} bytes, and there are {held:,}")
        with reopen() as stream, warnings.catch_warnings(action="ignore"):
            return npy.read_array(stream, allow_pickle=False)

    return Variable(path, name, shape, dtype, read)


def read_sheets(path: Path) -> dict[str, list[Row]]:
    """Return the rows of each sheet. A formula gives its stored value or, with none, ``=``."""
    import openpyxl  # It is slow to import.

    with limits.parsing(path, "workbook"), warnings.catch_warnings(action="ignore"):
        is_stale = _check_workbook(path)
        with (
            path.open("rb") as file,
            closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as values,
            closing(openpyxl.load_workbook(file, read_only=True)) as formulas,
        ):
            sheets, count = {}, 0
            for sheet in values.worksheets:
                lines = []
                for book in values, formulas:
                    book[sheet.title].reset_dimensions()  # Many programs state them wrongly.
                for stored, typed in zip(sheet.rows, formulas[sheet.title].rows, strict=True):
                    count += len(stored) + 1
                    if count > limits.MAX_WORKBOOK_CELLS:
                        raise limits.FileRefusal(
                            f"{path}: it has more cells than the limit of "
                            f"{limits.MAX_WORKBOOK_CELLS:,}: save the codebook as CSV"
                        )
                    lines.append([_text(*c, is_stale) for c in zip(stored, typed, strict=True)])
                sheets[sheet.title] = tidy(enumerate(lines, 1))
            return sheets


def _check_workbook(path: Path) -> bool:
    """Refuse a workbook that is too large, and return whether it asks to be calculated anew."""
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
        with limits.naming(path):
            limits.check_limit("the unpacked workbook", size, limits.MAX_WORKBOOK_BYTES, "bytes")
        # A member may understate its size, which only reading it in pieces shows safely.
        if damaged := archive.testzip():
            raise ValueError(f"{damaged} fails its checksum")
        relations = (archive.read(name) for name in archive.namelist() if name.endswith(".rels"))
        if any(b"purl.oclc.org/ooxml" in part for part in relations):
            raise limits.FileRefusal(
                f"{path}: it is a Strict OOXML workbook: save it as an ordinary Excel Workbook "
                "(.xlsx) or as CSV"
            )
        # The part that lists the sheets may have any name.
        parts = (archive.read(name) for name in archive.namelist() if name.endswith(".xml"))
        return any(b'fullCalcOnLoad="1"' in part for part in parts)


def _text(stored: "ReadOnlyCell", typed: "ReadOnlyCell", is_stale: bool) -> str:
    # Libraries that cannot calculate store nothing for a formula, or 0.
    is_missing = stored.value is None and stored.data_type != "str"
    if typed.data_type == "f" and (is_missing or (is_stale and stored.value == 0)):
        return "="
    if stored.value is None:
        return ""
    if stored.data_type == "n" and "%" in _LITERALS.sub("", stored.number_format or ""):
        return f"{100 * stored.value:.15g}%"
    return str(stored.value)
