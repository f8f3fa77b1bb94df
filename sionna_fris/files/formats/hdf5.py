"""HDF5 files, and MATLAB's version 7.3, which is HDF5 with the axes reversed."""

import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from sionna_fris.files import limits
from sionna_fris.files.formats.matlab import other_class, stack_cells, stacked_shape
from sionna_fris.files.inputs import Array, Variable

_PART_NAMES = [("real", "imag"), ("re", "im"), ("r", "i"), ("real", "imaginary")]
_FILTERS = {4: "szip", 307: "bzip2", 32001: "Blosc", 32004: "LZ4", 32015: "Zstandard"}
_MAX_ENTRY_BYTES = 32
_NUMERIC_CLASSES = ("double", "single", "int", "uint")
_ELSEWHERE = "a link to data elsewhere", "links are not followed, so save the array itself"


def hdf5_variables(path: Path, is_matlab: bool) -> Iterator[Variable]:
    """Yield the datasets of an HDF5 file, those inside groups included."""
    with limits.parsing(path, "HDF5 file"), h5py.File(path, "r") as file:
        yield from _walk(path, file, (), is_matlab, set())


def _walk(
    path: Path, group: h5py.Group, parents: tuple[bytes, ...], is_matlab: bool, seen: set[object]
) -> Iterator[Variable]:
    seen.add(group.id)
    for key in group.id:  # As bytes, since a name need not be UTF-8.
        keys = (*parents, key)
        name = b".".join(keys).decode("utf-8", errors="replace")
        if is_matlab and key.startswith(b"#"):  # The contents of cells and objects.
            continue
        if group.id.links.get_info(key).type != h5py.h5l.TYPE_HARD:
            yield Variable.unreadable(path, name, *_ELSEWHERE)
            continue
        item = group[key]
        if "MATLAB_sparse" in item.attrs:
            yield other_class(path, name, "sparse")
        elif isinstance(item, h5py.Dataset) and _matlab_class(item) == "cell":
            yield _cell_array(path, name, item)
        elif isinstance(item, h5py.Dataset):
            yield _variable(path, name, b"/".join(keys), item, is_matlab)
        elif isinstance(item, h5py.Group) and item.id not in seen and len(keys) <= limits.MAX_DEPTH:
            yield from _walk(path, item, keys, is_matlab, seen)


def _variable(
    path: Path, name: str, key: bytes | h5py.Reference, dataset: h5py.Dataset, is_matlab: bool
) -> Variable:
    matlab_class = _matlab_class(dataset)
    if matlab_class and not matlab_class.startswith(_NUMERIC_CLASSES):
        return other_class(path, name, matlab_class)
    if problem := _storage_problem(dataset):
        return Variable.unreadable(path, name, *problem)
    if "MATLAB_empty" in dataset.attrs or not dataset.size:
        shape = (0, 0) if dataset.size != 0 else dataset.shape
        return Variable(path, name, shape, reader=partial(np.empty, shape))
    try:
        dtype = _number_type(dataset.dtype)
    except TypeError:
        return Variable.unreadable(path, name, "of a type that NumPy lacks")
    if dtype is None:
        if is_matlab:
            return other_class(path, name, "struct")
        return Variable.unreadable(path, name, f"of type {dataset.dtype.name}")
    is_reversed = is_matlab or bool(matlab_class)
    shape = dataset.shape[::-1] if is_reversed else dataset.shape
    return Variable(path, name, shape, dtype, partial(_read, path, name, key, is_reversed))


def _cell_array(path: Path, name: str, cells: h5py.Dataset) -> Variable:
    """Return the cells, which refer to other datasets, as one array if they are equal matrices."""
    unlike = other_class(path, name, "cell")
    is_references = h5py.check_ref_dtype(cells.dtype) is h5py.Reference
    if not is_references or _storage_problem(cells) or not 0 < cells.size <= limits.MAX_CELLS:
        return unlike
    members: list[Variable] = []
    references = list(cells[...].ravel())
    for reference in references:
        item = cells.file[reference] if reference else None
        if not isinstance(item, h5py.Dataset):
            return unlike
        members.append(_variable(path, name, reference, item, is_matlab=True))
        if not (members[-1].reader and members[-1].size and members[-1].shape == members[0].shape):
            return unlike
    dtype = np.dtype(complex if any(member.is_complex for member in members) else float)
    outer = cells.shape[::-1]
    reader = partial(_read_cells, path, name, references, outer)
    return Variable(path, name, stacked_shape(members[0].shape, outer), dtype, reader)


def _storage_problem(dataset: h5py.Dataset) -> tuple[str, str] | None:
    """Return what keeps the numbers of a sound dataset from being read, and the fix."""
    if dataset.is_virtual or dataset.external:
        return _ELSEWHERE
    settings = dataset.id.get_create_plist()
    for code, *_, label in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            title = _FILTERS.get(code) or label[:20].decode("ascii", errors="replace") or "unnamed"
            return (
                f"packed with the HDF5 filter {code} ({title}), which is not installed",
                "import hdf5plugin first, or convert the file with h5repack -f GZIP=4",
            )
    return None


def _matlab_class(dataset: h5py.Dataset) -> str:
    if "MATLAB_class" not in dataset.attrs:
        return ""
    if dataset.attrs.get_id("MATLAB_class").dtype.kind != "S":
        return "double"  # MATLAB writes fixed-length text, so let the dataset's own type decide.
    return bytes(dataset.attrs["MATLAB_class"]).decode("ascii", errors="replace")


def _part_names(stored: np.dtype) -> tuple[str, str] | None:
    """Return the names of the real and the imaginary field of a compound type."""
    fields = {name.lower(): name for name in stored.names or () if stored[name].kind in "iuf"}
    for real, imaginary in _PART_NAMES:
        if fields.keys() == {real, imaginary}:
            return fields[real], fields[imaginary]
    return None


def _number_type(stored: np.dtype) -> np.dtype | None:
    if stored.kind in "iufc":
        return stored.newbyteorder("=")
    parts = _part_names(stored)
    if parts is None:
        return None
    return np.dtype(np.complex64 if stored[parts[0]] == np.float32 else np.complex128)


def _read(path: Path, name: str, key: bytes | h5py.Reference, is_reversed: bool) -> Array:
    with h5py.File(path, "r") as file:
        array = _numbers(path, name, file[key])
    return array.T if is_reversed else array


def _read_cells(
    path: Path, name: str, references: list[h5py.Reference], shape: tuple[int, ...]
) -> Array:
    with h5py.File(path, "r") as file:
        return stack_cells([_numbers(path, name, file[cell]).T for cell in references], shape)


def _numbers(path: Path, name: str, dataset: h5py.Dataset) -> Array:
    # The library trusts the size of an entry, and crashes on a damaged one.
    entry_bytes = dataset.id.get_type().get_size()
    if entry_bytes != dataset.dtype.itemsize or entry_bytes > _MAX_ENTRY_BYTES:
        raise ValueError(f"its entries claim {entry_bytes:,} bytes each")
    if not _is_written(dataset):
        with limits.naming(path):
            raise ValueError(
                f"part of {name} {dataset.shape} was never written, and HDF5 would make up zeros "
                "for it: write the rest, or save only the rows that are filled"
            )
    array = np.empty(dataset.shape, _number_type(dataset.dtype))
    fields = [(part, array.real.dtype) for part in _part_names(dataset.dtype) or ()]
    dataset.read_direct(array.view(fields) if fields else array)
    return array


def _is_written(dataset: h5py.Dataset) -> bool:
    is_packed = dataset.id.get_create_plist().get_nfilters() > 0
    if not is_packed and dataset.id.get_storage_size() < dataset.nbytes:
        return False
    if dataset.chunks is None:
        return not is_packed
    needed = math.prod(-(-n // c) for n, c in zip(dataset.shape, dataset.chunks, strict=True))
    return bool(dataset.id.get_num_chunks() >= needed)
