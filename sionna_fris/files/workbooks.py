"""The sheets of an ``.xlsx`` file as rows of cells."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import openpyxl

from sionna_fris.files import limits
from sionna_fris.files.numpy_files import check_packing
from sionna_fris.files.tables import Row, tidy


def read_sheets(path: Path) -> dict[str, list[Row]]:
    """Return the rows of each sheet. A formula gives its stored value or, with none, its text."""
    with limits.parsing(path, "workbook"), warnings.catch_warnings(action="ignore"):
        with zipfile.ZipFile(path) as archive, limits.naming(path):
            check_packing(path, archive)
            size = sum(member.file_size for member in archive.infolist())
            limits.check_limit("the unpacked workbook", size, limits.MAX_WORKBOOK_BYTES, "bytes")
        with (
            path.open("rb") as file,
            closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as values,
            closing(openpyxl.load_workbook(file, read_only=True)) as formulas,
        ):
            return {
                sheet.title: tidy(_lines(path, sheet, formulas[sheet.title]))
                for sheet in values.worksheets
            }


def _lines(path: Path, values: Any, formulas: Any) -> Iterator[tuple[int, list[str]]]:
    cells = 0
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # Many programs state them wrongly.
    for line, (stored, typed) in enumerate(zip(values.values, formulas.values, strict=True), 1):
        cells += len(stored) + 1
        if cells > limits.MAX_SHEET_CELLS:
            raise limits.FileRefusal(
                f"{path}: a sheet has more cells than the limit of {limits.MAX_SHEET_CELLS:,}: "
                "save it as CSV"
            )
        yield line, [_text(*cell) for cell in zip(stored, typed, strict=True)]


def _text(stored: Any, typed: Any) -> str:
    if stored is None:
        return "" if typed is None else "="
    return str(stored)
