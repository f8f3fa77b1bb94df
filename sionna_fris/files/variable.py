"""An array in a file, known from its header and not yet read."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sionna_fris.files import limits

Array = NDArray[Any]
_REAL = np.dtype(float)


@dataclass(frozen=True, eq=False)
class Variable:
    """One variable of a file."""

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
