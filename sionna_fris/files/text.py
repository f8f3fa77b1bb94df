"""Text files, however an editor or a spreadsheet saved them: as characters, rows and a matrix."""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sionna_fris import _checks
from sionna_fris.files import limits
from sionna_fris.files.cells import counts_up, heading, is_value, is_words, number
from sionna_fris.files.inputs import Array

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# The degree sign of the Chinese, Japanese and Korean code pages, where it stands as a unit.
_EAST_ASIAN_DEGREE = re.compile(rb"(?<=[(\[/0-9])(?:\xa1\xe3|\x81\x8b|\xa1\xc6)")
_WINDOWS_1252 = {0xDC00 + b: bytes([b]).decode("cp1252", errors="replace") for b in range(128, 256)}

_DELIMITERS = "\t;|, "  # Where two explain the numbers equally well, the earlier is taken.
_SAMPLE_LINES, _SAMPLE_WIDTH = 20, 1024  # From each end of the file.
# A unit in brackets stays with its heading.
_SPACED_CELL = re.compile(r'"([^"]*)"|(\S+(?: [(\[][^\d\s()\[\]]+[)\]])?)')
_RULE = re.compile(r"[#%!]?[ :|+]*[-=_*~]{3}[-=_*~ :|+]*")
_FRAMING = re.compile(r"(?:BEGIN|END)\b|(?i:begin|end|\[(?:begin|end|(?:network )?data)\b.*\])$")


class Row(NamedTuple):
    """The trimmed cells of one line, up to the last that is not empty."""

    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        """Return one cell, which is empty past the end of the row."""
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def has_value(self) -> bool:
        """Whether any cell is a number."""
        return any(map(is_value, self.cells))

    @property
    def is_comment(self) -> bool:
        """Whether the row is marked as no part of the table."""
        first = self.cells[0]
        return first.startswith(("```", "!")) or (first.startswith(("#", "%")) and is_words(first))

    @property
    def is_note(self) -> bool:
        """Whether the row is a comment, or a single phrase."""
        first = self.cells[0]
        return self.is_comment or (len(self.cells) == 1 and " " in first and is_words(first))


def read_text(path: limits.PathLike) -> str:
    """Return the text of a file, with no byte-order mark and with newlines for line ends.

    UTF-8, UTF-16 and UTF-32 are recognised. Anything else is read as Windows-1252.
    """
    path = limits.as_path("path", path)
    limits.check_file(path)
    with limits.naming(path):
        limits.check_limit("the text file", path.stat().st_size, limits.MAX_TEXT_BYTES, "bytes")
        text = _decode(path.read_bytes())
        if "\0" in text:
            raise ValueError("it is not a text file: save it as UTF-8 text")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytes) -> str:
    encoding = _marked_encoding(data)
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is None:
            # Byte by byte, so that one stray byte does not garble the UTF-8 around it.
            data = _EAST_ASIAN_DEGREE.sub(b"\xb0", data)
            return data.decode("utf-8", errors="surrogateescape").translate(_WINDOWS_1252)
        raise ValueError(
            f"its {encoding} text is cut short or damaged at byte {error.start}: save it again"
        ) from None


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    head = data[:1024]
    for encoding, high, low in ("utf-16-le", 1, 0), ("utf-16-be", 0, 1):
        if head[high::2].count(0) > len(head) / 4 and head[low::2].count(0) < len(head) / 16:
            return encoding
    return None


def read_table(path: Path, width: int | None = None) -> list[Row]:
    """Return the rows of a text file that are not empty; it has `width` columns, if known."""
    text = read_text(path)
    limits.check_limit("the table", text.count("\n"), limits.MAX_TEXT_LINES, "lines")
    if declared := re.match(r'"?sep=(.)"?[;,\t]*\n', text, re.IGNORECASE):
        text, delimiter = text[declared.end() - 1 :], declared[1]
    else:
        delimiter = _find_delimiter(text, width)
    count = sum(1 for _ in re.finditer(r"\S+", text)) if delimiter == " " else text.count(delimiter)
    limits.check_limit("the table", count, limits.MAX_TEXT_CELLS, "cells")
    try:
        rows = tidy(_split(text, delimiter))
    except csv.Error as error:
        raise ValueError(f"it is not a table ({error}): save it as CSV") from None
    return _with_whole_headings(rows, text.split("\n")) if delimiter == " " else rows


def _with_whole_headings(rows: list[Row], lines: list[str]) -> list[Row]:
    """Part a line of words at its wide gaps alone, where that gives a heading for each column."""
    width = next((len(row.cells) for row in reversed(rows) if _is_data(row)), 0)
    for index, row in enumerate(rows):
        if 1 < width < len(row.cells) and not _is_data(row):
            cells = re.split(r"(?<![#%\s])(?:\s{2,}|\t)", lines[row.line - 1].strip())
            if len(cells) == width and not any(map(is_value, cells)):
                rows[index] = Row(row.line, [cell.strip('"') for cell in cells])
    return rows


def tidy(lines: Iterable[tuple[int, list[str]]]) -> list[Row]:
    """Return numbered lines as rows, without empty rows and without empty columns on the left."""
    rows = []
    for line, cells in lines:
        cells = [cell.strip().strip("\ufeff\u200b") for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(line, cells))
    rows = _without_framing(rows)
    wide = [row for row in rows if len(row.cells) > 1] or rows
    margin = min((next(i for i, cell in enumerate(r.cells) if cell) for r in wide), default=0)
    return [Row(r.line, r.cells[margin:] or r.cells) for r in rows] if margin else rows


def _without_framing(rows: list[Row]) -> list[Row]:
    """Drop rules, and an instrument's BEGIN and END. Between numbers they may part two tables."""
    kept: list[Row] = []
    last = next((row for row in reversed(rows) if row.has_value), None)
    is_over = False
    for row in rows:
        if not _is_framing(row):
            kept.append(row)
        elif not (is_over or row.cells[0][:1] in ("#", "%", "!")):
            kept += [row] if kept and _is_data(kept[-1]) else []
        is_over = is_over or row is last
    return kept


def _is_framing(row: Row) -> bool:
    text = " ".join(row.cells)[:1000].strip()
    return bool(_RULE.fullmatch(text) or (_FRAMING.match(text) and not is_value(row.cell(1))))


def _is_data(row: Row) -> bool:
    return not row.is_note and 2 * sum(map(is_value, row.cells)) > len(row.cells)


def without_notes(rows: list[Row]) -> list[Row]:
    """Drop comments and closing notes. A phrase between rows stays: it may part two tables."""
    rows = [row for row in rows if not row.is_comment]
    while rows and rows[-1].is_note:
        rows.pop()
    return rows


def numbers_in(rows: list[Row], columns: list[int]) -> Array:
    """Return [rows, columns], the numbers in those cells."""
    values = np.empty((len(rows), len(columns)), np.complex128)
    marks: dict[str, Row] = {}
    for target, row in zip(values, rows, strict=True):
        cells = [row.cell(column) for column in columns]
        found = [number(cell) for cell in cells]
        if None in found:
            raise _not_a_number(row, columns[found.index(None)])
        target[:] = found
        joined = "".join(cells)
        marks.update((mark, row) for mark in ".," if mark in joined)
    if len(marks) == 2:
        raise ValueError(
            f"line {marks[','].line} has a comma in a number and line {marks['.'].line} a point: "
            "use one decimal mark, and none for thousands"
        )
    if not np.isfinite(values).all():
        i, j = np.argwhere(~np.isfinite(values))[0]
        raise _not_a_number(rows[i], columns[j])
    return values


def _not_a_number(row: Row, column: int) -> ValueError:
    cell = row.cell(column)
    if cell.startswith("="):
        cause = "is a formula with no stored value: open the file in a spreadsheet and save it"
    else:
        cause = f"is {_checks.brief(cell) if cell else 'empty'}: give a finite number"
    return ValueError(f"line {row.line}, column {column + 1} {cause}")


def _split(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    lines = (match[0] for match in re.finditer(r".*\n|.+", text))
    if delimiter == " ":
        for line, content in enumerate(lines, 1):
            yield line, [quoted or bare for quoted, bare in _SPACED_CELL.findall(content)]
    else:
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        for cells in reader:
            yield reader.line_num, cells


def _find_delimiter(text: str, width: int | None) -> str:
    """Return the delimiter under which most of the digits are parts of numbers."""
    lines = [line[:_SAMPLE_WIDTH] for line in text.split("\n") if line.strip(" \t,;")]
    del lines[_SAMPLE_LINES:-_SAMPLE_LINES]
    tables = {d: tidy(row for line in lines for row in _split(line, d)) for d in _DELIMITERS}
    scores = {d: _digits_in_numbers(rows) for d, rows in tables.items()}
    # Spaces also free the numbers in titles and notes, so they must do clearly better.
    splitting = [d for d in _DELIMITERS[:-1] if any(len(row.cells) > 1 for row in tables[d])]
    if any(2 * scores[d] > scores[" "] for d in splitting):
        del scores[" "]
    best = max(scores, key=scores.__getitem__)
    is_single_column = all(len(row.cells) == 1 for row in tables[best])
    if not is_single_column or scores[","] < scores[best] or width == 1:
        return best
    # In a single column, 0,5 is a half or two whole numbers.
    split = [row for row in tables[","] if len(row.cells) > 1 and is_value(row.cells[0])]
    headings = [row for row in tables[","] if not row.has_value]
    if not split or any(line.rstrip().endswith(best) for line in lines):
        return best
    if width or headings:
        return "," if (width or len(headings[-1].cells)) > 1 else best
    raise ValueError(
        f"the comma in {_checks.brief(','.join(split[0].cells))} may be a decimal mark or a "
        'separator: add a first line that reads "sep=;" for the former or "sep=," for the latter'
    )


def _digits_in_numbers(rows: list[Row]) -> int:
    values = (cell for row in rows for cell in row.cells if is_value(cell))
    return sum(character.isdigit() for cell in values for character in cell)


def header_and_body(rows: list[Row]) -> tuple[Row | None, list[Row]]:
    """Return the row that heads the numbers, if one does, and their rows, without notes."""
    numeric = [row for row in rows if row.has_value and not row.is_note]
    if not numeric:
        raise ValueError("it holds no numbers: give a table of them")
    start = next(
        i for i, row in enumerate(rows) if row is numeric[-1] or not _is_title(row, numeric[-1])
    )
    body = without_notes(rows[start:])
    if len(body) > 1 and _numbers_the_columns(body[0], body[1]):
        return Row(body[0].line, [""] * len(body[0].cells)), body[1:]
    is_headed = start and len(rows[start - 1].cells) >= max(len(row.cells) for row in body)
    return rows[start - 1] if is_headed else None, body


def matrix_of(rows: list[Row]) -> Array:
    """Return the numbers of a table, with real and imaginary columns joined."""
    header, body = header_and_body(rows)
    width = max(len(row.cells) for row in body)
    first = int(width > 1 and has_index(body, header))
    columns = [c for c in range(first, width) if not _holds_remarks(body, c)] or [first]
    kinds = [heading(header.cell(column)).kind if header else "" for column in columns]
    if {"real", "imag"} & set(kinds):
        real = [c for c, kind in zip(columns, kinds, strict=True) if kind == "real"]
        imag = [c for c, kind in zip(columns, kinds, strict=True) if kind == "imag"]
        if len(real) == len(imag) == len(columns) / 2:
            parts = numbers_in(body, real + imag)
            return parts[:, : len(real)] + 1j * parts[:, len(real) :]
    values = numbers_in(body, columns)
    if header and {"real", "imag", "amplitude", "phase", "angle"} & set(kinds):
        raise ValueError(
            f"the columns headed on line {header.line} are not one matrix: give complex numbers "
            "(1+2i) or pairs of columns headed real and imag, with one index column at most"
        )
    starts_whole = len(body) > 2 and all(row.cell(columns[0]).isdecimal() for row in body)
    if len(columns) > 1 and values.imag.any() and header and starts_whole:
        raise ValueError(
            f"column {columns[0] + 1} looks like a second index: give a matrix, not a long list"
        )
    return values


def has_index(body: list[Row], header: Row | None) -> bool:
    """Return whether the first column only labels the rows."""
    labels = [row.cells[0] for row in body]
    if all(map(is_words, labels)):
        return len(body) > 1 or header is not None
    if header is not None and heading(header.cells[0]).kind in ("label", "port", "state"):
        is_blank_header = not any(header.cells)
        if not is_blank_header and all(label.isdecimal() for label in labels):
            return counts_up(labels) or _has_complex(body[0])
    return counts_up(labels) and len(body) > (0 if header else 2) and _has_complex(body[-1])


def _is_title(row: Row, last: Row) -> bool:
    filled = [cell for cell in row.cells if cell]
    if row.is_note or not row.has_value:
        return any(map(is_words, filled)) or filled in (["#"], ["I"])
    # A setting, such as "Frequency, 3.5", or a header, such as "port, 1, 2".
    if not is_words(filled[0]) or _has_complex(row):
        return False
    return len(row.cells) != len(last.cells) or (
        not is_words(last.cells[0]) and counts_up(filled[1:])
    )


def _numbers_the_columns(row: Row, following: Row) -> bool:
    """Return whether `row` is the header that pandas writes: 0, 1, 2, ..."""
    labels = row.cells[1:] if not row.cells[0] else row.cells
    if not counts_up(labels):
        return False
    if not row.cells[0] or following.cells[0].startswith("("):
        return True
    return len(labels) > 1 and _has_complex(following)


def _has_complex(row: Row) -> bool:
    return any(
        number(cell) is not None and "i" in cell.lower().replace("j", "i") for cell in row.cells
    )


def _holds_remarks(body: list[Row], column: int) -> bool:
    return len(body) > 1 and all(not row.cell(column) or is_words(row.cell(column)) for row in body)
