"""MATLAB files of versions 4 to 7.

SciPy's reader trusts the sizes and the types in a file, and a wrong one can crash the process. Here
variables are listed from their headers, and an array is made only from bytes that were there.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from sionna_fris.files import limits
from sionna_fris.files.inputs import Array, Variable

_HEADER_BYTES, _CHUNK_BYTES = 128, 2**20
_INT8, _INT32, _UINT32, _MATRIX, _COMPRESSED, _UTF8 = 1, 5, 6, 14, 15, 16  # Types of elements.
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 12: "i8", 13: "u8"}
_NUMBERS |= {7: "f4", 9: "f8"}
_NUMBERS_OF_VERSION_4 = ("f8", "f4", "i4", "i2", "u2", "u1")
_CLASSES = {1: "cell", 2: "struct", 4: "char", 5: "sparse", 17: "opaque"}
_CLASSES |= dict.fromkeys(range(6, 16), "numbers")
_SINGLE, _LOGICAL_FLAG, _COMPLEX_FLAG = 7, 0x200, 0x800
_OTHER_CLASSES = {
    "cell": ("a cell array of unlike or no matrices", "fill its cells with matrices of one size"),
    "struct": ("an array of structs", "join each field into one array, as in cat(3, S.G)"),
    "sparse": ("sparse", "save full() of it"),
    "char": ("text", ""),
    "logical": ("logical", ""),
}


class _Element(NamedTuple):
    """Where the bytes of a top-level variable lie, and their byte order."""

    path: Path
    order: str
    start: int
    size: int
    is_compressed: bool


class _Header(NamedTuple):
    """What stands before the contents of an array, and the bytes that the whole of it takes."""

    start: int
    end: int
    kind: str = "numbers"
    name: str = ""
    shape: tuple[int, ...] = (0, 0)
    dtype: np.dtype = np.dtype(np.float64)
    is_sound: bool = True  # Whether its shape and its name are stored in the types for those.

    def check(self) -> None:
        """Refuse damage that does no harm until the array is read."""
        if not self.is_sound:
            raise ValueError("its shape or its name is stored in a wrong type")


class _Stream:
    """One element, unpacked a piece at a time, so that no size in it has to be trusted."""

    def __init__(self, file: BinaryIO, element: _Element) -> None:
        file.seek(element.start)
        self.element, self.position = element, 0
        self._file, self._inflater = file, zlib.decompressobj()

    def read(self, count: int) -> bytes:
        """Return exactly `count` bytes."""
        pieces = []
        while count > 0:
            if not (piece := self._next(count)):
                raise ValueError("the data ends early")
            pieces.append(piece)
            count -= len(piece)
        return b"".join(pieces)

    def skip_to(self, position: int) -> None:
        """Go on to `position`, making sure that there are as many bytes."""
        if position < self.position:
            raise ValueError("an array is longer than it says")
        if not self.element.is_compressed and position <= self.element.size:
            self.position = self._file.seek(self.element.start + position) - self.element.start
        while self.position < position:
            self.read(min(position - self.position, _CHUNK_BYTES))

    def integers(self, data: bytes) -> tuple[int, ...]:
        """Return the unsigned integers of 32 bits in `data`, of which a shape has the most."""
        limits.check_limit("an array", len(data) // 4, 4 * limits.MAX_AXES, "axes")
        return struct.unpack(f"{self.element.order}{len(data) // 4}I", data)

    def tag(self) -> tuple[int, int, int]:
        """Return the type and the size of the next part of an array, and its size with padding."""
        (first,) = self.integers(self.read(4))
        if first >> 16:  # A part of up to four bytes shares eight with its tag.
            return first & 0xFFFF, first >> 16, 4
        (size,) = self.integers(self.read(4))
        return first, size, size + -size % 8

    def part(self) -> tuple[int, bytes]:
        """Return the type and the bytes of the next part of a header; type 0 if it overflows."""
        kind, size, padded = self.tag()
        limits.check_limit("a header", size, 2**20, "bytes")
        return kind if size <= padded else 0, self.read(padded)[:size]

    def verify(self) -> None:
        """Read on to zlib's checksum, if there is one: some writers leave out the end mark."""
        while self.element.is_compressed and self._next(_CHUNK_BYTES):
            if self.position > 2**32 + 8:
                raise ValueError("a variable is longer than the format allows")

    def _next(self, count: int) -> bytes:
        data = self._inflate(count) if self.element.is_compressed else self._stored(count)
        self.position += len(data)
        return data

    def _stored(self, count: int) -> bytes:
        left = self.element.start + self.element.size - self._file.tell()
        return self._file.read(min(count, left))

    def _inflate(self, count: int) -> bytes:
        while not self._inflater.eof:
            packed = self._inflater.unconsumed_tail or self._stored(2**16)
            if (data := self._inflater.decompress(packed, count)) or not packed:
                return data
        return b""


def mat_variables(path: Path) -> Iterator[Variable]:
    """Yield the variables of a file of version 5 to 7, those inside structs included."""
    length = path.stat().st_size
    with limits.parsing(path, "MATLAB file"), path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(_HEADER_BYTES)[_HEADER_BYTES - 2 :])
        if order is None:
            raise ValueError("its header is incomplete")
        start = _HEADER_BYTES
        while start < length:
            file.seek(start)
            kind, size = struct.unpack(f"{order}2I", file.read(8))
            end = start + 8 + size
            if kind not in (_MATRIX, _COMPRESSED) or end > length:
                raise ValueError(f"no whole variable starts at byte {start}")
            start += 8 * (kind == _COMPRESSED)
            stream = _Stream(file, _Element(path, order, start, end - start, kind == _COMPRESSED))
            header = _header(stream)
            if header.name:  # What has no name is MATLAB's own bookkeeping.
                yield from _walk(stream, header, (header.name,))
            start = end


def mat4_variables(path: Path) -> Iterator[Variable]:
    """Yield the variables of a file of version 4."""
    length = path.stat().st_size
    with limits.parsing(path, "MATLAB file"), path.open("rb") as file:
        while (start := file.tell()) < length:
            head = file.read(20)
            order = "<" if int.from_bytes(head[:4], "little") < 1000 else ">"
            code, rows, columns, imaginary, name_bytes = struct.unpack(f"{order}5I", head)
            stored = np.dtype(order + _NUMBERS_OF_VERSION_4[code // 10 % 10])
            is_complex = imaginary == 1 and code % 10 != 2
            offset = start + 20 + name_bytes
            end = offset + rows * columns * stored.itemsize * (1 + is_complex)
            if code // 100 != 10 * (order == ">") or end > length:
                raise ValueError(f"no whole variable starts at byte {start}")
            name, shape = _text(file.read(min(name_bytes, 256))), (rows, columns)
            if code % 10:
                yield other_class(path, name, "char" if code % 10 == 1 else "sparse")
            else:
                dtype = _dtype(stored.name == "float32", is_complex)
                reader = partial(_read_version_4, path, offset, stored, shape, dtype)
                yield Variable(path, name, shape, dtype, reader)
            file.seek(end)


def other_class(path: Path, name: str, matlab_class: str) -> Variable:
    """Return the variable for a MATLAB class that is no plain array of numbers."""
    return Variable.unreadable(path, name, *_OTHER_CLASSES.get(matlab_class, ("an object", "")))


def stacked_shape(member: tuple[int, ...], cells: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape of a stacked cell array: the long axes of a cell, then those of the array.

    Example:
        >>> stacked_shape((6, 3), (1, 5)), stacked_shape((6, 1), (4, 5))
        ((6, 3, 5), (6, 4, 5))
    """
    outer = tuple(length for length in cells if length != 1)
    return (tuple(length for length in member if length != 1) or (1,)) + outer if outer else member


def stack_cells(members: list[Array], cells: tuple[int, ...]) -> Array:
    """Return one array from the equal `members` of a cell array, given column by column."""
    return np.stack(members, axis=-1).reshape(stacked_shape(members[0].shape, cells), order="F")


def _walk(stream: _Stream, header: _Header, names: tuple[str, ...]) -> Iterator[Variable]:
    """Yield the array that has this header or, if it is a struct, its fields."""
    path, name = stream.element.path, ".".join(names)
    if header.kind == "struct" and len(names) <= limits.MAX_DEPTH:
        (_, stated), (_, text) = stream.part(), stream.part()
        width = stream.integers(stated)[0] or 1
        fields = [_text(text[start : start + width]) for start in range(0, len(text), width)]
        if math.prod(header.shape) == 1 and fields:
            for field, member in zip(fields, _members(stream, len(fields)), strict=True):
                yield from _walk(stream, member, (*names, field))
        else:
            for field in fields or [""]:
                yield other_class(path, f"{name}.{field}".rstrip("."), "struct")
        return
    members = _members(stream, math.prod(header.shape)) if header.kind == "cell" else [header]
    forms = {(member.kind, member.shape, member.dtype) for member in members}
    shapes = {shape if kind == "numbers" else None for kind, shape, _ in forms}
    if len(shapes) != 1 or (shape := shapes.pop()) is None:
        yield other_class(path, name, header.kind)
        return
    shape = stacked_shape(shape, header.shape) if header.kind == "cell" else shape
    dtype = np.result_type(*(dtype for *_, dtype in forms))
    reader = partial(_read, stream.element, header.start, dtype)
    yield Variable(path, name, shape, dtype, reader)


def _header(stream: _Stream) -> _Header:
    start = stream.position
    kind, size = stream.integers(stream.read(8))
    if kind != _MATRIX:
        raise ValueError(f"an element of type {kind} stands where an array should")
    if not size:
        return _Header(start, start + 8)
    flags = stream.integers(stream.read(16))[2]
    matlab_class = "logical" if flags & _LOGICAL_FLAG else _CLASSES.get(flags & 0xFF, "object")
    shape_type, lengths = (_INT32, b"") if matlab_class == "opaque" else stream.part()
    shape, (name_type, name) = stream.integers(lengths), stream.part()
    dtype = _dtype(flags & 0xFF == _SINGLE, bool(flags & _COMPLEX_FLAG))
    is_plain_name = name_type == _INT8 or (name_type == _UTF8 and name.isascii())
    is_sound = shape_type in (_INT32, _UINT32) and is_plain_name
    return _Header(start, start + 8 + size, matlab_class, _text(name), shape, dtype, is_sound)


def _members(stream: _Stream, count: int) -> Iterator[_Header]:
    """Yield the headers of the cells or the fields that start here."""
    limits.check_limit("a cell array", count, limits.MAX_CELLS, "cells")
    end = stream.position
    for _ in range(count):
        stream.skip_to(end)
        member = _header(stream)
        end = member.end
        yield member


def _text(name: bytes) -> str:
    return name.partition(b"\0")[0].decode("utf-8", errors="replace")


def _dtype(is_single: bool, is_complex: bool) -> np.dtype:
    real = np.dtype(np.float32 if is_single else np.float64)
    return np.result_type(real, np.complex64) if is_complex else real


def _read(element: _Element, start: int, dtype: np.dtype) -> Array:
    with element.path.open("rb") as file:
        stream = _Stream(file, element)
        stream.skip_to(start)
        header = _header(stream)
        count = math.prod(header.shape)
        if header.kind == "cell":
            header.check()
            cells = []
            for member in _members(stream, count):
                cells.append(_numbers(stream, member, dtype))
                if stream.position != member.end:
                    raise ValueError("a cell is shorter than it says")
            array = stack_cells(cells, header.shape)
        elif count:
            array = _numbers(stream, header, dtype)
        else:
            return np.empty(header.shape, dtype)
        stream.verify()
    return array


def _numbers(stream: _Stream, header: _Header, dtype: np.dtype) -> Array:
    """Return the array that follows `header`, if its numbers are all there and of a known type."""
    header.check()
    count, parts = math.prod(header.shape), []
    for _ in range(1 + (header.dtype.kind == "c")):
        kind, size, padded = stream.tag()
        if kind not in _NUMBERS:
            raise ValueError(f"its numbers have the unknown type {kind}")
        stored = np.dtype(stream.element.order + _NUMBERS[kind])
        if size != count * stored.itemsize or stream.position + padded > header.end:
            raise ValueError(f"its {count:,} entries do not match the {size:,} bytes stored")
        parts.append(np.frombuffer(stream.read(padded), stored, count))
    return _array(parts, header.shape, dtype)


def _read_version_4(
    path: Path, offset: int, stored: np.dtype, shape: tuple[int, int], dtype: np.dtype
) -> Array:
    num_parts = 1 + (dtype.kind == "c")
    values = np.fromfile(path, stored, num_parts * math.prod(shape), offset=offset)
    return _array(np.split(values, num_parts), shape, dtype)


def _array(parts: list[Array], shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Return a new array from its real and any imaginary part, each listed column by column."""
    with np.errstate(all="ignore"):  # What is not finite is refused later, with its place.
        array = parts[0].astype(dtype)
        if parts[1:]:
            array.imag = parts[1]
    return array.reshape(shape, order="F")
