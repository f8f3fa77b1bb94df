"""How kernels are compiled, given room to work in, and kept on disk."""

import gc
import logging
import math
import re
import threading
import warnings
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path
from types import SimpleNamespace
from typing import TypeVar, cast, get_args

import llvmlite.binding as llvm  # type: ignore[import-untyped]
import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import cpu_target
from numpy.typing import NDArray

Complexes = NDArray[np.complex128]
Reals = NDArray[np.float64]
Integers = NDArray[np.int64]
Masks = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., object])
_Record = TypeVar("_Record")
_Array = tuple[str, list[int], np.dtype, int]  # Its name, shape, type and offset in bytes.
_DTYPES: dict[object, type] = {Complexes: complex, Reals: float, Integers: np.int64, Masks: bool}
_CACHE_LINE = 64  # Bytes. Vector loops run up to a fifth slower on arrays that start within one.

# Kernels release the GIL and keep no state, so any number of threads may run them; Numba's own
# `parallel=True` aborts the process under concurrent callers unless TBB or OpenMP is installed.
# Sums may be reordered, which lets them vectorise, but infinities keep their meaning.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "fastmath": {"reassoc", "contract", "nsz"},
}
_DEEP = ("sionna_fris.objectives", "sionna_fris.solvers.search")
_ROOT = Path(__file__).parents[1]
_IMPORT = re.compile(
    r"^from (sionna_fris\.(?:_compile|objectives|solvers)[\w.]*) import (\([^)]*\)|.*)",
    re.MULTILINE,
)


def kernel(function: _Function) -> _Function:
    """Compile `function` on its first call from Python, and keep the machine code on disk."""
    if numba.config.DISABLE_JIT:
        return function
    # Numba renews a cached kernel when its own file changes, but not when a kernel that it calls
    # does. It names the cache after the function, so the name carries a checksum of those files.
    # It also carries the processor, or two kinds that write at once could swap their code.
    processor = repr(cpu_target.target_context.codegen().magic_tuple()).encode()
    function.__qualname__ += f"_{_checksum(function.__module__):08x}_{zlib.crc32(processor):08x}"
    compiled = _compile(function, _nrt=True)
    with suppress(RuntimeError):  # Neither the package's folder nor the user's cache is writable.
        compiled._cache = _ForgivingCache(function)  # type: ignore[attr-defined]
    return compiled


def helper(function: _Function) -> _Function:
    """Compile `function` as a part of each kernel that calls it. Python cannot call it."""
    return _compile(function, _nrt=True, no_cpython_wrapper=True)


def leaf(function: _Function) -> _Function:
    """Compile a `helper` that allocates nothing.

    It does not count references to its arrays, which would cost more than an inner loop's
    arithmetic.
    """
    return _compile(function, _nrt=False, no_cpython_wrapper=True)


def inlined(function: _Function) -> _Function:
    """Compile a `leaf` that is so short that passing its arguments would be most of its cost."""
    return _compile(function, _nrt=False, forceinline=True, no_cpython_wrapper=True)


def allocate(record: type[_Record], sizes: dict[str, int], **fields: object) -> _Record:
    """Return a `record` with the given `fields`, and zeros for the others.

    Those declare their axes, as in ``Annotated[Reals, "F 2 M"]``, and `sizes` gives the letters.
    """
    arrays, num_bytes = _layout(cast(type, record), *fields, **sizes)
    block = np.zeros(num_bytes + _CACHE_LINE, np.uint8)
    start = -block.ctypes.data % _CACHE_LINE
    for name, shape, dtype, offset in arrays:
        fields[name] = np.ndarray(shape, dtype, block, start + offset)
    return record(**fields)


@lru_cache(maxsize=256)  # Working it out for each call would slow a small problem.
def _layout(record: type, /, *given: str, **sizes: int) -> tuple[list[_Array], int]:
    """Place the arrays that are not `given` in one block, each on cache lines of its own."""
    arrays, end = [], 0
    for name, hint in record.__annotations__.items():
        if name not in given:
            kind, axes = get_args(hint)
            shape = [int(sizes.get(axis, axis)) for axis in axes.split()]
            dtype: np.dtype = np.dtype(_DTYPES[kind])
            arrays.append((name, shape, dtype, end))
            end += (math.prod(shape) * dtype.itemsize // _CACHE_LINE + 1) * _CACHE_LINE
    return arrays, end


def _compile(function: _Function, **options: object) -> _Function:
    if numba.config.DISABLE_JIT:
        return function
    compiled = numba.njit(pipeline_class=_Compiler, **_OPTIONS, **options)(function)
    # Numba would compile a kernel once more for each constant that another one passes to it.
    typed_call = compiled.get_call_template
    compiled.get_call_template = lambda args, kws: typed_call(
        tuple(map(numba.types.unliteral, args)), kws
    )
    return cast(_Function, compiled)


class _KernelCode(JITCodeLibrary):
    """A kernel with its helpers, which are optimised together, and only then."""

    def _optimize_functions(self, module: llvm.ModuleRef) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        # Nothing else calls these copies, so they can lose the arguments that they do not read.
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr and __package__ in function.name:
                function.linkage = llvm.Linkage.internal
        super()._optimize_final_module()


class _HelperCode(_KernelCode):
    """A helper, which becomes machine code only within the kernels that call it."""

    # Numba attaches an environment to a function's machine code, of which there is none here.
    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _DeepHelperCode(_HelperCode):
    """A helper that is also optimised only there.

    Numba would optimise each function with all that it calls, and so do the work of a chain of
    calls eight deep eight times. The short chains of the solvers for power run faster for it.
    """

    def _optimize_final_module(self) -> None:
        pass


class _Compiler(Compiler):
    def compile_extra(self, function: Callable[..., object]) -> object:
        _explain_the_pause()
        # Compiling makes millions of objects, which each collection would walk again in vain.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()

    def define_pipelines(self) -> object:
        state = self.state
        kind: type[_KernelCode] = _KernelCode
        if state.flags.no_cpython_wrapper:
            kind = _DeepHelperCode if state.func_id.modname.startswith(_DEEP) else _HelperCode
        state.library = kind(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        return super().define_pipelines()


class _ThreadRandom(threading.local):
    """What `numpy.random` is within Numba: a generator of each thread's own."""

    def __init__(self) -> None:
        generator = np.random.RandomState()
        self.seed, self.random = generator.seed, generator.random_sample


thread_random = _ThreadRandom() if numba.config.DISABLE_JIT else np.random


@cache
def _explain_the_pause() -> None:
    logging.getLogger(__package__).warning(
        "sionna_fris: compiling a solver for its first use, which takes up to a minute"
    )


class _ForgivingCache(FunctionCache):
    """Numba's cache, except that a damaged or unwritable file only costs a compilation."""

    def load_overload(self, signature: object, context: object) -> object:
        try:
            return super().load_overload(signature, context)
        except Exception:  # Unpickling a damaged file can raise anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: object, compiled: object) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception:  # Saving reads the index, which may be damaged and unwritable too.
            _warn_of_lost_cache()


@cache
def _warn_of_lost_cache() -> None:
    warnings.warn(
        "the compiled solvers cannot be saved, so every run compiles them again: "
        "set NUMBA_CACHE_DIR to an empty folder that can be written",
        stacklevel=1,
    )


@cache
def _checksum(module: str) -> int:
    """Return a checksum of `module`, and of all that it imports from the kernels' folders."""
    path = _ROOT.joinpath(*module.split(".")).with_suffix(".py")
    source = path.read_text("utf-8") if path.is_file() else ""
    imported = []
    for package, names in _IMPORT.findall(source):  # Any of the names may be a module too.
        imported += [package, *(f"{package}.{name}" for name in re.findall(r"\w+", names))]
    return zlib.crc32(f"{source}{[_checksum(name) for name in imported]}".encode())
