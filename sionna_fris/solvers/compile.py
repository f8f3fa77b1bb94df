"""How kernels are compiled."""

from collections.abc import Callable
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
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}


def _compile(function: _Function, **options: Any) -> _Function:
    try:
        return cast(_Function, numba.njit(cache=True, **_OPTIONS, **options)(function))
    except RuntimeError:  # Neither the package's folder nor the user's cache is writable.
        return cast(_Function, numba.njit(**_OPTIONS, **options)(function))


def kernel(function: _Function) -> _Function:
    """Compile `function` on first use, and keep the machine code on disk."""
    return _compile(function)


def leaf(function: _Function) -> _Function:
    """Compile a kernel that allocates nothing, without counting references to its arrays.

    The counts are atomic operations, and would cost more than the arithmetic of an inner loop.
    """
    return _compile(function, _nrt=False)
