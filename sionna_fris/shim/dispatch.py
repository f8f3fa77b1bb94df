"""Arithmetic on arrays and tensors alike, which loads no framework for arrays."""

import sys
from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sionna_fris.shim import arrays

# Neither framework need be installed, so the type checker cannot be told of their classes.
Tensor: TypeAlias = Any
Complexes: TypeAlias = NDArray[np.complex128] | Tensor  # Or complex64, which is not converted.
Reals: TypeAlias = NDArray[np.float64] | Tensor

_TENSOR_CLASSES = (
    ("torch", "Tensor"),
    ("tensorflow", "Tensor"),
    ("tensorflow", "Variable"),
    ("keras", "Variable"),
)


class Randomness(Protocol):
    """Where an effect gets its random numbers."""

    def normal(self, size: Sequence[int | Tensor]) -> Reals:
        """Draw real Gaussian numbers of mean 0 and variance 1."""

    def complex_normal(self, size: Sequence[int | Tensor]) -> Complexes:
        """Draw circular complex Gaussian numbers of mean 0 and variance 1."""


def is_tensor(x: object) -> bool:
    """Whether `x` is a tensor or variable of TensorFlow, PyTorch or Keras."""
    if x is None or isinstance(x, (np.ndarray, np.generic, int, float, complex, list, tuple)):
        return False
    for module, name in _TENSOR_CLASSES:
        if isinstance(x, getattr(sys.modules.get(module), name, ())):
            return True
    return False


def operations(*values: object) -> Any:
    """Return the module `backend` if any of `values` is a tensor, and else the module `arrays`."""
    for value in values:
        if is_tensor(value):
            from sionna_fris.shim import backend

            return backend
    return arrays


def scaled(z: Complexes, factor: Reals | float) -> Complexes:
    """Return complex `z` times a real `factor`."""
    ops = operations(z)
    return ops.make_complex(ops.real(z) * factor, ops.imag(z) * factor)


def norm(z: Complexes, axes: int | tuple[int, ...] = -1) -> Reals:
    """Return the Euclidean norm over `axes`, kept with length 1, even if its square underflows."""
    ops = operations(z)
    re, im = ops.real(z), ops.imag(z)
    largest = ops.reduce_max(ops.absolute(re) + ops.absolute(im), axes, keepdims=True)
    unit = ops.maximum(ops.stop_gradient(largest), tiny(re))
    total = ops.reduce_sum((re / unit) ** 2 + (im / unit) ** 2, axes, keepdims=True)
    return unit * ops.sqrt(ops.maximum(total, tiny(re)))


def tiny(x: Reals) -> float:
    """Return the smallest normal number of the dtype of real `x`."""
    return 2.0**-126 if operations(x).dtype_of(x) == "float32" else 2.0**-1022


def along_batch(x: Reals | float, rank: int) -> Reals | float:
    """Return a number as it is, and `x` [B] as [B, 1, ...] with `rank` axes."""
    if len(getattr(x, "shape", ())) == 0:
        return x
    return operations(x).reshape(x, (-1,) + (1,) * (rank - 1))
