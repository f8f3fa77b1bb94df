"""A valid file is read, or refused by its name: it is never called damaged."""

import struct
import zipfile

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io

import sionna_fris as fris
from tests.files import saving
from tests.files.saving import draw

pytestmark = pytest.mark.filterwarnings("error")

G, H_R = draw(6, 3), draw(6)


@pytest.mark.parametrize("block", [0, 512, 8192, 2**20])
def test_hdf5_with_a_user_block_and_a_name_that_is_not_utf8(tmp_path, block):
    with h5py.File(tmp_path / "set.h5", "w", userblock_size=block) as file:
        group = file.create_group(b"Me\xdfreihe")
        group["G"], group["h_r"], file[b"H\xf6he"] = G, H_R, 1.5
    np.testing.assert_array_equal(fris.load_channels(tmp_path / "set.h5").bs_ris, G)


def test_a_missing_hdf5_filter(tmp_path):
    with h5py.File(tmp_path / "set.h5", "w") as file:
        options = {"chunks": G.shape, "compression": 32015, "allow_unknown_filter": True}
        file.create_dataset("G", G.shape, complex, **options).id.write_direct_chunk((0, 0), b"zstd")
        file["h_r"] = H_R
    with pytest.raises(ValueError, match=r"filter 32015 \(Zstandard\).*h5repack"):
        fris.load_channels(tmp_path / "set.h5")


@pytest.mark.parametrize(
    ("member", "text", "message"),
    [
        ("_rels/.rels", "http://purl.oclc.org/ooxml/officeDocument", "Strict OOXML.*save it as"),
        ("xl/workbook.bin", "", "binary Excel workbook"),
        ("META-INF/manifest.xml", "", "OpenDocument"),
    ],
)
def test_other_spreadsheets(tmp_path, member, text, message):
    with zipfile.ZipFile(tmp_path / "book.xlsx", "w") as archive:
        archive.writestr(member, text)
    with pytest.raises(ValueError, match=message):
        fris.load_codebook(tmp_path / "book.xlsx")


def test_a_big_endian_matlab_file_that_stores_whole_numbers_as_bytes(tmp_path):
    body = struct.pack(">8I2H4s", 6, 8, 0x806, 0, 5, 8, 2, 1, 1, 1, b"w")
    body += struct.pack(">2H4b2H4b", 2, 1, 1, 0, 0, 0, 2, 1, 0, -1, 0, 0)
    header = b"MATLAB 5.0 MAT-file".ljust(124) + b"\x01\x00MI"
    (tmp_path / "book.mat").write_bytes(header + struct.pack(">2I", 14, len(body)) + body)
    assert fris.load_codebook(tmp_path / "book.mat").values.tolist() == [1, -1j]


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("Amplitude", [(0.9, "0.0%"), (0.5, "General")]),
        ("Amplitude", [(0.9, "General"), (0.5, "0%")]),
        ("Amplitude (linear)", [(0.9, "0%"), (0.5, "0%")]),
        ("Amplitude (%)", [(90, '0" %"'), (0.5, "0%")]),
        ("Amplitude (%)", [(90, r"0\%"), (50, "General")]),
    ],
)
def test_a_cell_means_what_it_shows(tmp_path, heading, cells):
    rows = [[heading, "Phase (deg)"], [cells[0][0], 0], [cells[1][0], 180]]
    path = saving.workbook(tmp_path / "book.xlsx", data=rows)
    book = openpyxl.load_workbook(path)
    book.active["A2"].number_format, book.active["A3"].number_format = (form for _, form in cells)
    book.save(path)
    np.testing.assert_allclose(fris.load_codebook(path).values, [0.9, -0.5], atol=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "L (mm),w (mm),cell size,Phase (deg)\n1,2,3,0\n2,3,4,90",
        "Rotation (deg),Phase (deg)\n0,0\n45,90",
        "| state | phase_deg |\n|---|---|\n| 0 | 0 |\n| 1 | 90 |",
        "state phase_deg\n------------\n0 0\n%-----\n1 90\n============",
    ],
)
def test_geometry_and_rules_beside_a_phase(tmp_path, text):
    (tmp_path / "book.txt").write_text(text)
    np.testing.assert_allclose(
        fris.load_codebook(tmp_path / "book.txt").values, [1, 1j], atol=1e-12
    )


@pytest.mark.parametrize("version", ["4", "5"])
@pytest.mark.parametrize("dtype", ["u1", "i2", "u2", "i4", "f4", "f8", "c8", "c16"])
def test_matlab_numbers_of_every_type(tmp_path, version, dtype):
    matrix = np.array([[1, 2], [3, 4], [5, 120]], dtype)
    matrix *= {"i": -1, "c": 1 - 2j}.get(matrix.dtype.kind, 1)
    scipy.io.savemat(tmp_path / "set.mat", {"cascade": matrix}, format=version)
    is_real = matrix.dtype.kind != "c"
    channels = fris.load_channels(tmp_path / "set.mat", axes="MN", allow_real=is_real)
    np.testing.assert_array_equal(channels.cascade(), matrix)


def test_a_big_endian_matlab_file(tmp_path):
    flags, shape = struct.pack(">4I", 6, 8, 0x806, 0), struct.pack(">4I", 5, 8, 2, 1)
    name = struct.pack(">2I8s", 1, 7, b"cascade")
    real, imaginary = struct.pack(">2I2d", 9, 16, 1.5, -2), struct.pack(">2H2h", 4, 3, 300, -4)
    array = flags + shape + name + real + imaginary
    header = b"MATLAB 5.0 MAT-file".ljust(124) + b"\x01\x00MI" + struct.pack(">2I", 14, len(array))
    (tmp_path / "set.mat").write_bytes(header + array)
    channels = fris.load_channels(tmp_path / "set.mat")
    assert channels.cascade().tolist() == [[1.5 + 300j], [-2 - 4j]]
