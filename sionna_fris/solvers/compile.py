"""How kernels are compiled."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Complexes = NDArray[np.complex128]
Reals = NDArray[np.float64]
Integers = NDArray[np.int64]

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Kernels release the GIL and keep no state, so any number of threads may run them; Numba's own
# `parallel=True` aborts the process under concurrent callers unless TBB or OpenMP is installed.
# Sums may be reordered, which lets them vectorise, but infinities keep their meaning.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "fastmath": {"reassoc", "contract", "nsz"},
}
_LEAF = {"_nrt": False, "no_cpython_wrapper": True}

# Numba renews a cached kernel when its own file changes, but not when a kernel that it calls does.
# It names the cache after the function, so every name carries a checksum of all the solvers.
_SOURCES = zlib.crc32(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py")))))


def _compile(function: _Function, **options: Any) -> _Function:
    function.__qualname__ += f"_{_SOURCES:08x}"
    try:
        return cast(_Function, numba.njit(cache=True, **_OPTIONS, **options)(function))
    except RuntimeError:  # Neither the package's folder nor the user's cache is writable.
        return cast(_Function, numba.njit(**_OPTIONS, **options)(function))


def kernel(function: _Function) -> _Function:
    """Compile `function` on first use, and keep the machine code on disk."""
    return _compile(function)


def leaf(function: _Function) -> _Function:
    """Compile a kernel that allocates nothing, for other kernels alone to call.

    It does not count references to its arrays, which would cost more than an inner loop's
    arithmetic, and it has no entry from Python, which would double the time to compile.
    """
    return _compile(function, **_LEAF)


def inlined(function: _Function) -> _Function:
    """Compile a `leaf` that is so short that passing its arguments would be most of its cost."""
    return _compile(function, forceinline=True, **_LEAF)
