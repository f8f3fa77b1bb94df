"""Writing a `Solution` as CSV, ``.npz`` or ``.mat``."""

import csv
import io
from typing import Any, BinaryIO

import numpy as np

from sionna_fris.files.limits import PathLike, as_path
from sionna_fris.files.writing import atomic_write, check_writable, csv_text
from sionna_fris.solvers.solution import Solution

FORMAT_VERSION = 1
NUMBERING = "realisations, ports and codewords count from 0, in the order of the input"

_CSV_FIELDS = ("gain", "upper_bound", "certified", "ports", "codewords", "iterations")
_ARRAY_FIELDS = (*_CSV_FIELDS, "w", "f")
_ROWS_AT_ONCE = 4096
_MAT_VARIABLE_BYTES = 2**31 - 2**10


def check_results_path(path: PathLike) -> None:
    """Refuse a `path` that `write_solution` could not write."""
    if as_path("path", path).suffix.lower() not in _WRITERS:
        raise ValueError(f"{path} has no known format: end its name in {', '.join(_WRITERS)}")
    check_writable(path)


def check_results_size(path: PathLike, num_realizations: int, width: int) -> None:
    """Refuse results whose widest field, of `width` complex numbers, the format cannot hold."""
    is_mat = as_path("path", path).suffix.lower() == ".mat"
    if is_mat and 16 * num_realizations * width > _MAT_VARIABLE_BYTES:
        raise ValueError(f"{path} would pass MATLAB's 2 GiB for a variable: write .npz or .csv")


def write_solution(path: PathLike, solution: Solution, method: str) -> None:
    """Write a row for each realisation, counted along the flattened batch."""
    check_results_path(path)
    rank, count = np.ndim(solution.gain), np.size(solution.gain)
    fields = {name: np.asarray(getattr(solution, name)) for name in _ARRAY_FIELDS}
    fields = {name: a.reshape(count, *a.shape[rank:]) for name, a in fields.items()}
    with atomic_write(path) as file:
        _WRITERS[as_path("path", path).suffix.lower()](file, fields, method)


def _write_csv(file: BinaryIO, fields: dict[str, Any], method: str) -> None:
    text = io.TextIOWrapper(file, encoding="utf-8", newline="")
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["realization", *_CSV_FIELDS, "method", "index_base", "format_version"])
    for start in range(0, len(fields["gain"]), _ROWS_AT_ONCE):
        # A list is written in brackets, which no spreadsheet takes for a date or a number.
        columns = [fields[name][start : start + _ROWS_AT_ONCE].tolist() for name in _CSV_FIELDS]
        for index, row in enumerate(zip(*columns, strict=True), start):
            writer.writerow([index, *row, csv_text(method), 0, FORMAT_VERSION])
    text.detach()


def _notes(method: str) -> dict[str, Any]:
    return {
        "method": method,
        "index_base": 0,
        "numbering": NUMBERING,
        "format_version": FORMAT_VERSION,
    }


def _write_npz(file: BinaryIO, fields: dict[str, Any], method: str) -> None:
    np.savez(file, **fields, **_notes(method))


def _write_mat(file: BinaryIO, fields: dict[str, Any], method: str) -> None:
    from scipy.io import savemat

    savemat(file, {**fields, **_notes(method)}, oned_as="column")


_WRITERS = {".csv": _write_csv, ".npz": _write_npz, ".mat": _write_mat}
