"""What the readers choose from, variables and frequencies, and the record of what they took."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sionna_fris import _checks
from sionna_fris.files import limits

Array = NDArray[Any]
FREQUENCY_UNITS = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
_TOLERANCE = 1e-6  # Relative: files round their frequencies.
_REAL = np.dtype(float)


@dataclass
class Inputs:
    """The `files` that a command or a study has read, and must not overwrite."""

    is_verbose: bool = False
    files: list[Path] = field(default_factory=list)

    def report(self, what: str, source: object, reading: str, doubts: Iterable[str]) -> None:
        """Warn of the `doubts` about a `source` that has been read, and say how it was."""
        for text in dict.fromkeys(doubts):
            _checks.warn(f"{source}: {text}")
        if self.is_verbose:
            print(f"{what}: {source}: {reading}", flush=True)


@dataclass(frozen=True, eq=False)
class Variable:
    """An array in a file, known from its header and not yet read."""

    file: Path
    name: str  # After those of the structs or groups around it, joined by dots.
    shape: tuple[int, ...] = ()  # As the program that saved it shows it.
    dtype: np.dtype = _REAL
    reader: Callable[[], Array] | None = None  # Returns a new array; None if it holds no numbers.
    problem: str = ""  # If there is no reader, what the variable is, and the fix.

    @classmethod
    def unreadable(cls, file: Path, name: str, kind: str, fix: str = "") -> Self:
        """Return a variable of a `kind` that does no harm unless it is asked for."""
        return cls(file, name, problem=f"{kind}: {fix or 'save it as a plain array of numbers'}")

    @property
    def leaf(self) -> str:
        """The name, without those of the structs around it."""
        return self.name.rpartition(".")[2]

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    @property
    def is_complex(self) -> bool:
        """Whether it is stored with an imaginary part."""
        return self.dtype.kind == "c"

    def check(self) -> None:
        """Refuse a variable that cannot be read, or is too large to be."""
        with limits.naming(self.file):
            if self.reader is None:
                raise ValueError(f"{self.name} is {self.problem}")
            limits.check_limit(self.name, len(self.shape), limits.MAX_AXES, "axes")
            entry_bytes = 8 if self.dtype == np.complex64 else 16  # Once it is complex.
            limits.check_array(self.name, self.shape, entry_bytes)

    def read(self) -> Array:
        """Return the numbers, in an array that the caller may change."""
        self.check()
        assert self.reader is not None
        with limits.parsing(self.file, f"variable {self.name}"):
            return self.reader()


def listing(variables: list[Variable], most: int = 8) -> str:
    """Return the names of `variables` for a message: arrays first, and with their shapes."""
    ranked = sorted(variables, key=lambda v: (v.size <= 1, v.size > 1 and not v.is_complex))
    names = [f"{v.name[:60]} {v.shape}" if v.size > 1 else v.name[:60] for v in ranked[:most]]
    return ", ".join(names + ["..."] * (len(variables) > most)) or "no variable"


def nearest_frequency(sweep: Array, frequency: float | None, what: str) -> int:
    """Return the index in `sweep` nearest to `frequency`, which only a single one may leave out.

    Nothing is interpolated: across a resonance, that would make up an amplitude.
    """
    if not (np.isfinite(sweep).all() and sweep.min() >= 0):
        raise ValueError(f"{what} has a frequency that is negative or not finite: correct it")
    low, high = sweep.min(), sweep.max()
    span = f"varies from {in_words(low)} to" if low < high else "is for"
    example = _as_option(np.sort(sweep)[len(sweep) // 2])
    fix = f"{what} {span} {in_words(high)}: give a frequency in hertz, as in {example}"
    if frequency is None:
        if low < high:
            raise ValueError(fix)
        return 0
    if not low * (1 - _TOLERANCE) <= frequency <= high * (1 + _TOLERANCE):
        raise ValueError(f"{in_words(frequency)} is outside the sweep; {fix}")
    return int(np.argmin(np.abs(sweep - frequency)))


def frequency_warnings(asked: float | None, used: list[float]) -> list[str]:
    """Return a warning if the frequencies `used` are not the one `asked` for."""
    if asked is not None and not used:
        return [f"{_as_option(asked)} has no effect, as no frequency is stored: leave it out"]
    wanted = used[0] if asked is None and used else asked or 0.0
    others = [value for value in used if not math.isclose(value, wanted, rel_tol=_TOLERANCE)]
    if not others:
        return []
    if len(set(used)) > 1:
        return [f"the states are taken at {span_of(used)}: export all of them at one frequency"]
    return [
        f"it has no sample at {in_words(wanted)}, so the nearest is taken, {in_words(others[0])}: "
        f"give {_as_option(others[0])} to confirm that"
    ]


def span_of(frequencies: list[float]) -> str:
    """Return one frequency, or the range of several, in words."""
    return " to ".join(dict.fromkeys(map(in_words, (min(frequencies), max(frequencies)))))


def in_words(frequency: float) -> str:
    """Return a frequency with its unit.

    Example:
        >>> in_words(3.5e9), in_words(3.5)
        ('3.5 GHz', '3.5 Hz')
    """
    power = sum(frequency >= 1000**step for step in range(1, 5))
    return f"{frequency / 1000**power:.8g} {('', 'k', 'M', 'G', 'T')[power]}Hz"


def _as_option(frequency: float) -> str:
    """Return the option that asks for `frequency`."""
    number = f"{frequency / 1e9:.8g}e9" if frequency >= 1e6 else f"{frequency:.8g}"
    return f"frequency={number}"
