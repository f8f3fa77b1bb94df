"""Checks of arguments at the public edge. Each error names the argument, its value and the fix."""

import difflib
import inspect
import math
import numbers
import os
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

# Gains are squares of products of two entries, and must stay finite in float64.
_LARGEST_ENTRY = 1e60
# A machine with more memory than this may use all of it.
_MAX_BYTES = 16 * 2**30
# None of these is the user's code.
_CALLERS = (__package__, "sionna", "keras", "tensorflow", "torch", "contextlib", "dataclasses")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, at the line of the user's code that called the package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None:
        package = frame.f_globals.get("__package__") or frame.f_globals.get("__name__")
        if str(package).split(".")[0] not in _CALLERS:
            break
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def brief(value: object) -> str:
    """Return `value` as a short single line."""
    if isinstance(value, np.generic):
        value = value.item()
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else text[:57] + "..."


def invalid(name: str, value: object, fix: str) -> ValueError:
    """Return the error for the argument `name`, which should have been what `fix` says."""
    return ValueError(f"{name}={brief(value)} is not valid: give {fix}")


def wrong_shape(name: str, shape: Iterable[int | None], fix: str) -> ValueError:
    """Return the same for an array or a tensor of this `shape`."""
    return ValueError(f"{name} has shape {tuple(shape)}: give {fix}")


def integer(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as an int, if it is a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise invalid(name, value, f"an integer >= {minimum}")
    return int(value)


def real(name: str, value: Any, minimum: float = -math.inf, *, infinite: bool = False) -> float:
    """Return `value` as a float, if it is a number of at least `minimum`."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and value >= minimum and (infinite or math.isfinite(value))):
        rule = "a number" if infinite else "a finite number"
        limit = f" >= {minimum:g}" if minimum > -math.inf else ""
        raise invalid(name, value, f"{rule}{limit}")
    return float(value)


def positive(name: str, value: Any) -> float:
    """Return `value` as a float, if it is finite and above zero."""
    if real(name, value) <= 0:
        raise invalid(name, value, "a number > 0")
    return float(value)


def scalar(value: Any) -> Any:
    """Return a scalar tensor, such as Sionna's ``ebnodb2no`` gives, as a number; else `value`."""
    return float(value) if getattr(value, "shape", None) == () else value


def flag(name: str, value: Any) -> bool:
    """Return `value` as a bool, if it is one."""
    if not isinstance(value, bool | np.bool_):
        raise invalid(name, value, "True or False")
    return bool(value)


def instance(name: str, value: Any, kind: type, example: str) -> None:
    """Refuse a `value` that is not of type `kind`, pointing to `example`."""
    if not isinstance(value, kind):
        raise TypeError(f"{name}={brief(value)} is not a {kind.__name__}: give one, e.g. {example}")


def suggestion(word: object, known: Iterable[str]) -> str:
    """Return the fix for an unknown `word`: the nearest of the `known` ones, and all of them."""
    known = list(known)
    nearest = difflib.get_close_matches(str(word).lower(), known, n=1)
    hint = f"did you mean {nearest[0]!r}? " if nearest else ""
    return f"{hint}choose from {', '.join(known)}"


def choice(name: str, value: Any, known: Iterable[str]) -> str:
    """Return `value`, if it is one of the `known` words."""
    known = list(known)
    if not isinstance(value, str) or value not in known:
        raise ValueError(f"{name}={brief(value)} is unknown: {suggestion(value, known)}")
    return value


def generator(seed: object) -> np.random.Generator:
    """Return the generator of `seed`: an integer, a seed sequence or generator, or None."""
    if not isinstance(seed, np.random.SeedSequence | np.random.Generator | None):
        seed = integer("seed", seed, 0)
    return np.random.default_rng(seed)


def memory(what: str, num_bytes: int, fix: str = "use fewer rows or cols") -> None:
    """Refuse to compute `what`, if its `num_bytes` are more than the machine has."""
    if num_bytes <= _MAX_BYTES:
        return
    try:
        limit = max(_MAX_BYTES, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    except (AttributeError, ValueError, OSError):  # Windows does not say.
        limit = _MAX_BYTES
    if num_bytes > limit:
        raise ValueError(
            f"{what} would take {num_bytes >> 30:,} GiB, and the limit is "
            f"{limit >> 30:,} GiB: {fix}"
        )


def complex_array(name: str, value: ArrayLike) -> NDArray[Any]:
    """Return `value` as a finite complex array; complex64 and complex128 are not copied."""
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.empty(0, object)
    if array.dtype.kind not in "iufc":
        raise invalid(name, value, "a rectangular array of numbers")
    if array.dtype not in (np.complex64, np.complex128):
        array = array.astype(np.complex128)
    if array.size and not _in_range(array):
        usable = np.abs(array) <= np.float64(_LARGEST_ENTRY)
        index = [int(i) for i in np.unravel_index(np.argmin(usable), array.shape)]
        raise ValueError(
            f"{name}{index or ''} is {array[tuple(index)]}: "
            f"every entry must be finite and below {_LARGEST_ENTRY:g}; remove or replace it"
        )
    return array


def _in_range(array: NDArray[Any]) -> bool:
    # Minima and maxima propagate NaN and, unlike isfinite, allocate nothing.
    if array.flags.c_contiguous:
        parts = [array.reshape(-1).view(array.real.dtype)]
    else:
        parts = [array.real, array.imag]
    return all(
        float(p.min()) >= -_LARGEST_ENTRY and float(p.max()) <= _LARGEST_ENTRY for p in parts
    )
