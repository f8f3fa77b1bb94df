"""Text, as editors and spreadsheets save it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sionna_fris as fris
from sionna_fris.files.cells import number
from sionna_fris.files.text import read_text

MATRIX = [[1.5 + 2j, -3j], [0.25, -1 - 1e-3j], [2 + 1j, 4 - 4j]]
ROWS = ["1.5+2i,0-3i", "0.25,-1-1e-3i", "2+1i,4-4i"]
PLAIN = "\n".join(ROWS)


def load(folder, text):
    (folder / "G.csv").write_text(text, encoding="utf-8")
    (folder / "h_r.csv").write_text("1i\n1\n1\n")
    return fris.load_channels(folder).bs_ris


@given(st.complex_numbers(allow_nan=False, allow_infinity=False))
def test_numbers_come_back_exactly(z):
    for text in (repr(z), f"{z.real:.17g}{z.imag:+.17g}i", f"{z:.17E}".replace(".", ",")):
        assert number(text) == z


@pytest.mark.parametrize(
    ("text", "value"),
    [("j", 1j), ("-i", -1j), ("1 - 2i", 1 - 2j), ("1+-2j", 1 - 2j), ("\u22121+j*2", -1 + 2j)],
)
def test_spellings(text, value):
    assert number(text) == value


@pytest.mark.parametrize("text", ["", "+", "1+2", "1 2", "1_0", "1,234.5", "(1,2)", "2i+1", "1e"])
def test_what_is_no_number(text):
    assert number(text) is None


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, end):
    (tmp_path / "a.txt").write_bytes(f"Phase (°){end}90{end}".encode(encoding))
    assert read_text(tmp_path / "a.txt") == "Phase (°)\n90\n"


def test_a_stray_byte_leaves_the_rest_of_the_text_alone(tmp_path):
    (tmp_path / "a.txt").write_bytes("label = 'Müller'  # 5".encode() + b"\xb0")
    assert read_text(tmp_path / "a.txt") == "label = 'Müller'  # 5°"


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        PLAIN.upper(),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", "   "),
        PLAIN.replace(",", " , ").replace("+", " + "),
        PLAIN.replace(",", ";").replace(".", ","),
        "sep=|\n" + PLAIN.replace(",", "|"),
        "Channel 1, at 3.5 GHz\n\nant 1,ant 2\n" + PLAIN.replace("\n", ",\n,,\n"),
        "# saved by a script\n" + PLAIN + "\n# 3 rows",
        "0,1\n" + PLAIN,
        "a,b,remarks\n" + PLAIN + ",the weakest port",
        ",0,1\n" + "\n".join(f"{i},{row}" for i, row in enumerate(ROWS)),
        "port,1,2\n" + "\n".join(f"{i},{row}" for i, row in enumerate(ROWS, 1)),
        "re1,im1,re2,im2\n1.5,2,0,-3\n0.25,0,-1,-0.001\n2,1,4,-4",
    ],
)
def test_one_matrix_saved_in_many_ways(tmp_path, text):
    np.testing.assert_array_equal(load(tmp_path, text), MATRIX)


@pytest.mark.filterwarnings("ignore:.*purely real")
def test_decimal_commas_in_a_single_column(tmp_path):
    assert load(tmp_path, "0,5+1,5i\n1-2i\n3,25\n").tolist() == [[0.5 + 1.5j], [1 - 2j], [3.25]]
    assert load(tmp_path, "sep=;\n0,5\n1,5\n2,5\n").tolist() == [[0.5], [1.5], [2.5]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,5\n1,5\n2,5", "decimal mark or a separator"),
        (PLAIN.replace("1.5+2i", "1.5+2"), r"line 1, column 1 is '1.5\+2'"),
        (PLAIN.replace("1.5+2i", "oops"), "line 1, column 1 is 'oops'"),
        (PLAIN.replace("0.25", "NaN"), "line 2, column 1 is 'NaN'"),
        (PLAIN.removesuffix(",4-4i"), "line 3, column 2 is empty"),
        ("#N/A\n1i\n2i\n3i", "line 1, column 1"),
        ("1.234;1i\n0,5;1i\n1;1i", "one decimal mark"),
        ("amplitude,phase\n1,0.1\n1,0.2\n1,0.3", "not one matrix"),
        ("port,antenna,value\n1,1,1i\n1,2,2i\n2,1,3i", "second index"),
        ("only words", "no numbers"),
    ],
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(ValueError, match=rf"G\.csv: .*{message}"):
        load(tmp_path, text)
