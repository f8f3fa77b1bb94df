"""Damaged, wrong and oversized files get one line that names them."""

import io
import pickle
import random
import re
import struct
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
from numpy.lib import format as npy

import sionna_fris as fris
from sionna_fris.files import limits
from tests.files import saving
from tests.files.saving import draw

ARRAYS = {"G": draw(6, 3, 5), "h_r": draw(6, 5), "h_d": draw(3, 5)}
TABLE = "Unit cell;;\nState;Magnitude (dB);Phase (°)\n0;-0,8;0\n1;-2,1;84,5\n"


def refusal(load, path):
    """Return the message, having checked its form, or None if the file was read."""
    try:
        load(path)
    except ValueError as error:
        message = str(error)
    else:
        return None
    assert message.startswith(str(path))
    assert message.isprintable()
    return message


def npy_header(shape):
    header = io.BytesIO()
    npy.write_array_header_1_0(header, {"descr": "<c16", "fortran_order": False, "shape": shape})
    return header.getvalue()


def mutated(data, rng):
    data = bytearray(data)
    for _ in range(rng.randint(1, 4)):
        start = rng.randrange(len(data))
        filler = rng.choice([rng.randbytes(1), b"\xff\xff\xff\x7f", b"\0", b";", b",", b'"', b"\n"])
        data[start : start + rng.choice([0, len(filler), len(filler)])] = filler
    return data


def text_file(folder, _):
    (folder / "book.csv").write_text(TABLE, encoding="utf-8")
    return folder / "book.csv"


def workbook(folder, _):
    return saving.workbook(folder / "book.xlsx", data=[["re", "im"], [1, 0], [0, 1]])


def network(folder, _):
    return saving.touchstone(folder / "book.s1p", [1e9], [[[0.5j]]], keywords=["[Reference] 50"])


def old_matlab(folder, _):
    return saving.mat4(folder, {"G": draw(3, 2), "h_r": draw(3, 1)})


def small_cells(folder, _):
    cells = {"G": saving.in_cells(draw(4, 2, 3)), "h_r": saving.in_cells(draw(4, 3))}
    return saving.mat(folder, cells)


# A mutation may rename a link or make an amplitude large, and our own warnings then say so.
@pytest.mark.filterwarnings("error", "ignore::UserWarning")
@pytest.mark.parametrize(
    "writer",
    [
        saving.npz,
        saving.mat,
        saving.mat_struct,
        small_cells,
        old_matlab,
        text_file,
        workbook,
        network,
    ],
)
def test_mutations_are_read_or_refused_cleanly(tmp_path, writer):
    path = writer(tmp_path, ARRAYS)
    load = fris.load_codebook if path.stem == "book" else fris.load_channels
    assert refusal(load, path) is None
    data, rng, refused = path.read_bytes(), random.Random(0), 0
    for _ in range(150):
        path.write_bytes(mutated(data, rng))
        refused += refusal(load, path) is not None
    assert refused > 50


@pytest.mark.parametrize(
    "writer", [saving.npz, saving.mat, saving.mat_struct, saving.mat73, saving.hdf5]
)
def test_a_file_cut_short_is_refused(tmp_path, writer):
    path = writer(tmp_path, ARRAYS)
    data = path.read_bytes()
    for length in [0, 3, 100, 131, *range(201, len(data), 202), len(data) - 1]:
        path.write_bytes(data[:length])
        assert refusal(fris.load_channels, path), length


def test_a_changed_number_fails_the_checksum(tmp_path):
    path = saving.mat_struct(tmp_path, ARRAYS)
    data = bytearray(path.read_bytes())
    data[-1] ^= 1
    path.write_bytes(data)
    assert "incorrect data check" in refusal(fris.load_channels, path)


@pytest.mark.parametrize(
    ("name", "data", "cause"),
    [
        ("set.mat", b"# Created by Octave 7.3.0\n", "save it with -v7"),
        ("set.npz", b"<html>Not found</html>", "does not start as .npz files do"),
        ("set.npz", pickle.dumps({"G": 1}), "nothing is unpickled"),
        ("set.mat", b"version https://git-lfs", "git lfs pull"),
        ("set.xls", b"\xd0\xcf\x11\xe0", "save it as .xlsx"),
        ("set.png", b"\x89PNG\r\n\x1a\n\0\0\0\r", "not a text file"),
        ("cascade.npy", npy_header((10**6, 10**6, 16)), "the limit is 17,179,869,184"),
        ("cascade.npy", npy_header((2 * 10**6, 1)), "2,000,000 ports"),
        ("cascade.npy", npy_header((10**5, 64, 16)), "cut short"),
    ],
    ids=range(9),
)
def test_wrong_files_are_refused_before_anything_is_allocated(tmp_path, name, data, cause):
    (tmp_path / name).write_bytes(data)
    load = fris.load_channels
    tracemalloc.start()
    message = refusal(load, tmp_path / name)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert cause in message
    assert peak < 2**22


def test_a_matlab_header_that_overstates_its_array(tmp_path):
    path = saving.mat(tmp_path, {"G": ARRAYS["G"], "h_r": ARRAYS["h_r"][:, 0]})
    path.write_bytes(
        path.read_bytes().replace(struct.pack("3i", 6, 3, 5), struct.pack("3i", 6, 3, 10**7))
    )
    assert "entries do not match" in refusal(fris.load_channels, path)


@pytest.mark.parametrize("kind", [0, 8, 14, 19, 4096])
def test_a_type_that_would_crash_scipy(tmp_path, kind):
    path = saving.mat(tmp_path, ARRAYS)
    path.write_bytes(
        path.read_bytes().replace(struct.pack("2i", 9, 720), struct.pack("2i", kind, 720))
    )
    assert f"unknown type {kind}" in refusal(fris.load_channels, path)


def test_a_matlab_shape_in_a_wrong_type(tmp_path):
    path = saving.mat(tmp_path, ARRAYS)
    tag, damaged = struct.pack("3i", 5, 12, 6), struct.pack("3i", 9, 12, 6)
    path.write_bytes(path.read_bytes().replace(tag, damaged))
    assert "stored in a wrong type" in refusal(fris.load_channels, path)


def test_a_pickle_with_a_touchstone_name_is_not_run(tmp_path):
    class Marker:
        def __reduce__(self):
            return (tmp_path / "unpickled").touch, ()

    (tmp_path / "cell.s1p").write_bytes(pickle.dumps(Marker(), protocol=0))
    assert "option line" in refusal(fris.load_codebook, tmp_path / "cell.s1p")
    assert not (tmp_path / "unpickled").exists()


def test_nothing_is_unpickled(tmp_path):
    class Marker:
        def __reduce__(self):
            return (tmp_path / "unpickled").touch, ()

    objects = np.array([Marker()], object)
    assert fris.load_channels(saving.npz(tmp_path, {**ARRAYS, "notes": objects})).num_ports == 6
    path = saving.npz(tmp_path, {**ARRAYS, "h_d": objects})
    assert "nothing is unpickled" in refusal(fris.load_channels, path)
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize("kind", ["link", "storage", "virtual", "unwritten"])
def test_hdf5_data_that_is_not_in_the_file(tmp_path, kind):
    other = saving.hdf5(tmp_path, ARRAYS)
    with h5py.File(tmp_path / "main.h5", "w") as file:
        file["G"], file["h_r"], file["loop"] = ARRAYS["G"], ARRAYS["h_r"], file["/"]
        if kind == "link":
            file["h_d"] = h5py.ExternalLink(other, "run/h_d")
        elif kind == "storage":
            file.create_dataset("h_d", (3, 5), "f8", external=[(other, 0, 120)])
        elif kind == "virtual":
            layout = h5py.VirtualLayout((3, 5), complex)
            layout[:] = h5py.VirtualSource(other, "run/h_d", (3, 5))
            file.create_virtual_dataset("h_d", layout)
        else:
            file.create_dataset("h_d", (3, 5), "f8", chunks=(3, 1))[:, 0] = 1
    cause = "never written" if kind == "unwritten" else "links are not followed"
    message = refusal(fris.load_channels, tmp_path / "main.h5")
    assert cause in message
    assert "damaged" not in message


def test_an_hdf5_type_with_a_damaged_size(tmp_path):
    path = saving.hdf5(tmp_path, ARRAYS)
    compound_of_two = rb"([\x16\x26\x36]\x02\x00\x00\x10\x00)\x00"
    path.write_bytes(re.sub(compound_of_two, rb"\1i", path.read_bytes()))
    assert "damaged" in refusal(fris.load_channels, path)


def test_archives_that_unpack_to_too_much(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "set.npz", "w", zipfile.ZIP_BZIP2) as archive:
        archive.writestr("G.npy", bytes(1000))
    assert "not deflate" in refusal(fris.load_channels, tmp_path / "set.npz")
    path = workbook(tmp_path, None)
    monkeypatch.setattr(limits, "MAX_WORKBOOK_BYTES", path.stat().st_size)
    assert "the unpacked workbook has" in refusal(fris.load_codebook, path)


@pytest.mark.parametrize(
    ("limit", "writer", "cause"),
    [
        ("MAX_TEXT_BYTES", text_file, "bytes"),
        ("MAX_CODEWORDS", text_file, "2 codewords"),
        ("MAX_CODEBOOK_ENTRIES", text_file, "2 entries"),
        ("MAX_TEXT_LINES", text_file, "4 lines"),
        ("MAX_TEXT_CELLS", text_file, "cells"),
        ("MAX_WORKBOOK_CELLS", workbook, "cells"),
        ("MAX_VARIABLES", saving.npz, "more variables"),
    ],
)
def test_limits(tmp_path, monkeypatch, limit, writer, cause):
    monkeypatch.setattr(limits, limit, 1)
    assert cause in refusal(fris.load_codebook, writer(tmp_path, ARRAYS))


def test_a_missing_file(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"none\.mat: there is no such file"):
        fris.load_channels(tmp_path / "none.mat")
