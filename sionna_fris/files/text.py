"""Text files, however an editor or a spreadsheet saved them."""

import codecs
import re

from sionna_fris.files import limits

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
