"""Telling a file's format from its first bytes, and listing its variables."""

import itertools
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from sionna_fris.files import limits
from sionna_fris.files.formats import touchstone
from sionna_fris.files.formats.archives import npy_variables, npz_variables
from sionna_fris.files.formats.matlab import mat4_variables, mat_variables
from sionna_fris.files.inputs import Variable
from sionna_fris.files.text import matrix_of, read_table

TEXT_SUFFIXES = {".csv", ".tsv", ".txt", ".dat"}
ARRAY_SUFFIXES = {".npz", ".npy", ".mat", ".h5", ".hdf5", ".hdf", ".he5"}
_WORKBOOK_SUFFIXES = {".xlsx", ".xlsm"}

_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_PYTORCH = "a PyTorch file, and nothing is unpickled: save tensor.numpy() with numpy.savez"
_NOT_READ = {
    b"\x80\x02\x8a\x0a\x6c\xfc\x9c": _PYTORCH,
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file: save it as .xlsx or CSV",
    b"\x1f\x8b": "packed with gzip: unpack it",
    b"\x80": "a pickle, and nothing is unpickled: save plain arrays with numpy.savez",
    b"Octave-1-": "in Octave's own format: save it with -v7",
    b"version https://git-lfs": "a Git LFS pointer, not the data: run git lfs pull",
}
# Archives, by the end of a member's name.
_ARCHIVES_NOT_READ = {
    "data.pkl": _PYTORCH,
    "workbook.bin": "a binary Excel workbook: save it as .xlsx or CSV",
    "META-INF/manifest.xml": "an OpenDocument file: save it as .xlsx or CSV",
}


def format_of(path: Path) -> str:
    """Return the format of a file: a kind of arrays, ``workbook``, ``touchstone`` or ``text``."""
    limits.check_file(path)
    with path.open("rb") as file:
        head, is_hdf5 = file.read(128), _is_hdf5(file, path.stat().st_size)
    suffix = path.suffix.lower()
    if not head:
        raise ValueError("the file is empty: copy or save it again")
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _archive_format(path)
    if head.startswith(b"MATLAB 7.3"):
        return "mat73"
    if is_hdf5:
        return "hdf5"
    if head.startswith(b"MATLAB 5") or head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return "mat"
    for mark, cause in _NOT_READ.items():
        if head.startswith(mark):
            raise ValueError(f"it is {cause}")
    if suffix == ".mat":
        if 0 in head[:4]:
            return "mat4"
        raise ValueError("it is not a MATLAB file of version 4 to 7.3: save it with -v7")
    if suffix in ARRAY_SUFFIXES | _WORKBOOK_SUFFIXES:
        raise ValueError(f"it does not start as {suffix} files do: copy or save it again")
    return "touchstone" if touchstone.SUFFIX.fullmatch(suffix) else "text"


def _is_hdf5(file: BinaryIO, size: int) -> bool:
    """Look for the mark after every legal user block: none, 512 bytes, and each double of that."""
    for start in (0, *(2**power for power in range(9, size.bit_length()))):
        file.seek(start)
        if file.read(len(_HDF5_MARK)) == _HDF5_MARK:
            return True
    return False


def _archive_format(path: Path) -> str:
    with limits.parsing(path, "archive"), zipfile.ZipFile(path) as archive:
        members, packings = archive.namelist(), {x.compress_type for x in archive.infolist()}
    if packings - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:  # Others cannot be read in pieces.
        raise ValueError("its compression is not deflate: save it again")
    if any(member.endswith(".npy") for member in members):
        return "npz"
    for ending, cause in _ARCHIVES_NOT_READ.items():
        if any(member.endswith(ending) for member in members):
            raise ValueError(f"it is {cause}")
    if "[Content_Types].xml" in members or path.suffix.lower() in _WORKBOOK_SUFFIXES:
        return "workbook"
    if members and path.suffix.lower() != ".npz":
        raise ValueError("it is a zip archive: unpack it")
    return "npz"


def variables_in(path: Path) -> list[Variable]:
    """Return the variables of a file. One that holds a single array lends it its own name."""
    with limits.naming(path):
        variables = list(itertools.islice(_variables(path), limits.MAX_VARIABLES + 1))
        if len(variables) > limits.MAX_VARIABLES:
            raise ValueError(
                f"it has more variables than the limit of {limits.MAX_VARIABLES:,}: "
                "join the realisations into one array"
            )
    return variables


def _variables(path: Path) -> Iterator[Variable]:
    kind = format_of(path)
    if kind == "workbook":
        raise ValueError("workbooks are read for codebooks only: save it as CSV")
    if kind == "touchstone":
        raise ValueError(
            "Touchstone files are read for codebooks and coupling only: save channels with "
            "numpy.savez"
        )
    if kind == "text":
        matrix = matrix_of(read_table(path))
        dtype = np.dtype(complex if matrix.imag.any() else float)
        return iter([Variable(path, path.stem, matrix.shape, dtype, lambda: matrix)])
    if kind in ("hdf5", "mat73"):
        from sionna_fris.files.formats.hdf5 import hdf5_variables  # h5py is slow to import.

        return hdf5_variables(path, is_matlab=kind == "mat73")
    if kind in ("mat4", "mat"):
        return mat4_variables(path) if kind == "mat4" else mat_variables(path)
    return npy_variables(path) if kind == "npy" else npz_variables(path)
