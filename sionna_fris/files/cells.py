"""What a cell of a table says: a number, however it is spelled, or the heading of a column."""

import re
import unicodedata
from typing import NamedTuple

from sionna_fris import _checks
from sionna_fris.files.inputs import FREQUENCY_UNITS

_PLAIN = r"(?:(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:e[+-]?[0-9]+)?|nan|inf(?:inity)?)"
_IMAGINARY = rf"(?:(?P<before>{_PLAIN}) ?\*? ?[ij]|[ij] ?\*? ?(?P<after>{_PLAIN})?)"
_NUMBER = re.compile(
    rf"(?P<real>[+-]?{_PLAIN}(?=$|[+-]| [+-] ))?"
    rf"(?:(?P<sign>^|\+?-|\+| [+-] )(?P<imaginary>{_IMAGINARY}))?"
)
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " "})
_UNIT = re.compile(r"(?<=[0-9])\s*(°|º|deg|rad|db|%)$", re.IGNORECASE)
_WORD = re.compile(r"(?![eij]+\b)[^\W\d_]", re.IGNORECASE)
_SPREADSHEET_ERROR = re.compile(r"=|#[A-Z/0]+[!?]|#N/A|#+$", re.IGNORECASE)

QUANTITIES = ("complex", "real", "imag", "amplitude", "loss", "phase", "angle")

# A heading is of the first kind that it has a word of.
_KINDS = {
    "other": "std error err deviation tolerance uncertainty power efficiency total",
    "incidence": "incidence incident",
    "real": "real re",
    "imag": "imag imaginary im",
    "phase": "phase phases phaseshift arg argument pha ph",
    "loss": "loss attenuation",
    "amplitude": "amplitude amplitudes amp ampl magnitude mag abs modulus",
    "angle": "angle ang phi theta φ θ",
    "frequency": "frequency freq ghz mhz khz hz thz",
    "state": "state states code bit bits level",
    "port": "port ports element elements cell",
    "complex": "complex coefficient coefficients coeff coef gamma \u03b3 value values reflection w",
    "label": "index idx id no nr n m k number name label note notes comment bias voltage v volt "
    "volts capacitance pf ff diode pin codeword antenna realization realisation row unnamed",
}
_UNITS = {
    "db": "db decibel decibels",
    "linear": "linear lin",
    "percent": "percent",
    "deg": "deg degs degree degrees",
    "rad": "rad rads radian radians",
}
_LENGTH_UNITS = {"mm", "cm", "um", "μm", "nm", "mil", "mils"}
_OTHER_UNITS = {"v", "mv", "ma", "pf", "ff", *_LENGTH_UNITS, *FREQUENCY_UNITS}
# What a designer varies to reach each state.
_GEOMETRY = {"size", "side", "length", "width", "height", "radius", "diameter", "gap", "thickness"}
_KIND_WORDS = {kind: set(words.split()) for kind, words in _KINDS.items()}
_UNIT_OF = {word: unit for unit, words in _UNITS.items() for word in words.split()}
_DECIBEL = re.compile(r"dB(?![a-z])")
# What a field solver adds to a heading to tell its runs apart: C='1pF', c=1, 5 V or (2).
_SETTING = re.compile(
    r"[\w$]+ ?= ?(?:'[^']*'|[-+]?\.?\d[^\s,;)\]}]*)|(?<= )\(\d+\)"
    rf"|(?<![\w.])-?[\d.]+ ?(?i:{'|'.join(sorted(_OTHER_UNITS))})\b"
)
_GLUED_UNIT = re.compile(r"(?<=[^\W\d_]{3})(db|deg|rad)\b")


def number(cell: str) -> complex | None:
    """Return the number in `cell`, with a point or a comma for decimals, or None.

    Example:
        >>> number("1,5-2i"), number("(0+1j)"), number("1 + j2"), number("1.2.3")
        ((1.5-2j), 1j, (1+2j), None)
    """
    if cell in ("I", "J") or len(cell) > 200:  # Capitals on their own are headings.
        return None
    text = (cell if cell.isascii() else cell.translate(_LOOKALIKES)).lower().removeprefix("'")
    if text.startswith("(") and text.endswith(")"):
        text = text[1:-1].strip()
        if "j" not in text and "i" not in text:  # An accountant's minus, or C++'s (re,im).
            return None
    match = _NUMBER.fullmatch(text.replace(",", ".")) if text else None
    if match is None:
        return None
    imaginary = float(match["before"] or match["after"] or 1) if match["imaginary"] else 0.0
    return complex(
        float(match["real"] or 0), -imaginary if "-" in (match["sign"] or "") else imaginary
    )


def split_unit(cell: str) -> tuple[str, str]:
    """Return `cell` without the unit after its number, and that unit."""
    match = _UNIT.search(cell) if len(cell) < 200 else None
    return (cell[: match.start()], match[1]) if match else (cell, "")


def is_value(cell: str) -> bool:
    """Return whether `cell` is a number, with or without a unit."""
    return number(split_unit(cell)[0]) is not None


def is_words(cell: str) -> bool:
    """Return whether `cell` is text, and neither a number nor what is left of one."""
    if is_value(cell) or _SPREADSHEET_ERROR.match(cell) or cell.lower() in ("na", "n/a", "null"):
        return False
    return sum(1 for _ in _WORD.finditer(cell[:200])) >= (3 if re.match(r"[-+(\d]", cell) else 1)


def counts_up(cells: list[str]) -> bool:
    """Return whether `cells` are 0, 1, 2, ... or 1, 2, 3, ..., as an index is."""
    start = int(cells[:1] == ["1"])
    return all(cell == str(index) for index, cell in enumerate(cells, start))


class Heading(NamedTuple):
    """A column's `text`, the `kind` of thing it holds and its `unit`, each empty if unknown."""

    text: str
    kind: str = ""
    unit: str = ""

    def __str__(self) -> str:
        return _checks.brief(self.text)


def heading(text: str) -> Heading:
    """Return what `text` says.

    Example:
        >>> heading("|S11| (dB)")[1:], heading("Phase [°]")[1:], heading("phase")[1:]
        (('amplitude', 'db'), ('phase', 'deg'), ('phase', ''))
    """
    if text in ("I", "Q"):
        return Heading(text, "real" if text == "I" else "imag")
    words = _words(without_settings(text))
    units = {_UNIT_OF[word] for word in words if word in _UNIT_OF}
    unit = units.pop() if len(units) == 1 else ""
    kinds = [kind for kind, known in _KIND_WORDS.items() if words & known]
    if "phase" in kinds and "amplitude" in kinds:  # A title, which names both.
        return Heading(text)
    if words & {"pi", "π"}:  # A multiple of pi is in neither unit.
        return Heading(text, "other")
    kind = kinds[0] if kinds else "" if words else "label"
    if kind == "frequency":
        return Heading(text, kind, next((u for u in FREQUENCY_UNITS if u in words), ""))
    if kind in ("", "complex", "port") and words & (_GEOMETRY | _LENGTH_UNITS) and not unit:
        return Heading(text, "label" if kind != "complex" or "w" in words else kind)
    # Decibels mean the same for amplitude and for power; a bare ratio does not.
    if kind in ("", "complex", "port", "state", "label") and unit == "db":
        kind = "amplitude"
    elif kind in ("", "complex", "port", "state") and unit in ("deg", "rad"):
        kind = "angle"
    return Heading(text, kind, unit)


def settings_in(text: str) -> tuple[str, ...]:
    """Return the settings of a run that a heading mentions, such as ``C='1pF'``."""
    return tuple(_SETTING.findall(text[:200]))


def without_settings(text: str) -> str:
    """Return a heading without those settings, whose words say nothing about the column."""
    return _SETTING.sub(" ", text[:200])


def is_unit(text: str) -> bool:
    """Return whether `text` is a unit and nothing else."""
    words = _words(text)
    return bool(words) and words <= _UNIT_OF.keys() | _OTHER_UNITS


def _words(text: str) -> set[str]:
    text = re.sub("[°º˚]", " deg ", text[:200]).replace("%", " percent ").replace("∠", " phase ")
    text = re.sub(r"\|.+\|", " magnitude ", unicodedata.normalize("NFKC", text))
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", _DECIBEL.sub(" db ", text)).lower()
    return set(re.findall(r"[^\W\d_]+", _GLUED_UNIT.sub(r" \1", text)))
