"""How large an input may be, and how a bad one is refused."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from sionna_fris import _checks

MAX_PORTS = 1_000_000
MAX_COUPLED_PORTS = 2**14
MAX_CODEWORDS = 2**20  # Of one port.
MAX_CODEBOOK_ENTRIES = 2**24  # Of all ports together.
MAX_ARRAY_BYTES = 16 * 2**30
MAX_TEXT_BYTES = 256 * 2**20
MAX_TEXT_LINES = 2**21
MAX_TEXT_CELLS = 2**24
MAX_WORKBOOK_BYTES = 64 * 2**20  # Unpacked.
MAX_WORKBOOK_CELLS = 2**21  # Empty cells between full ones count too.
MAX_VARIABLES = 10_000
MAX_CELLS = 2**20  # Of a MATLAB cell array.
MAX_AXES = 32
MAX_DEPTH = 8  # Of structs within structs.

PathLike = str | os.PathLike[str]


class FileRefusal(ValueError):
    """A refusal that already names its file."""


def as_path(name: str, value: object) -> Path:
    """Return the argument `name` as a path."""
    if not isinstance(value, str | os.PathLike) or value == "":
        raise TypeError(f"{name}={_checks.brief(value)} is not a path: give the name of a file")
    return Path(value).expanduser()


def as_paths(name: str, value: PathLike | Sequence[PathLike]) -> list[Path]:
    """Return the argument `name`, which is one path or a list of them, as a list."""
    listed = value if isinstance(value, list | tuple) and value else [value]
    return [as_path(name, item) for item in listed]


def check_file(path: Path) -> None:
    """Refuse what is not an ordinary file."""
    if not path.exists():
        raise FileNotFoundError(f"{path}: there is no such file: check the name")
    if not path.is_file():
        raise FileRefusal(f"{path}: it is not an ordinary file: give the name of one")


def check_limit(what: str, count: int, limit: int, unit: str) -> None:
    """Refuse `what` if it has more than `limit` of `unit`."""
    if count > limit:
        raise ValueError(f"{what} has {count:,} {unit}, and the limit is {limit:,}")


def check_array(name: str, shape: tuple[int, ...], itemsize: int) -> None:
    """Refuse an array that would be too large in memory."""
    check_limit(f"{name} {shape}", math.prod(shape) * itemsize, MAX_ARRAY_BYTES, "bytes")


def idle_options(reason: str, **options: object) -> list[str]:
    """Return a warning for each of `options` that is given, and has no effect for this `reason`."""
    given = (f'{k}="{v}"' if isinstance(v, str) else f"{k}={v}" for k, v in options.items() if v)
    return [f"{option} has no effect, as {reason}: leave it out" for option in given]


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Make every `ValueError` raised inside one line that starts with `source`."""
    try:
        yield
    except FileRefusal:
        raise
    except ValueError as error:
        raise FileRefusal(_one_line(f"{source}: {error}")) from None


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Refuse the file if the library called inside fails, in whichever way it does."""
    try:
        yield
    except (FileRefusal, PermissionError):
        raise
    except MemoryError:
        raise FileRefusal(f"{path}: it does not fit in memory: split it into parts") from None
    except Exception as error:
        cause = (str(error) or type(error).__name__)[:150]
        message = f"{path}: the {kind} is cut short or damaged ({cause}): copy or save it again"
        raise FileRefusal(_one_line(message)) from error


def _one_line(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)
