"""The NumPy side of the shim: what the physics needs of `backend`, which describes each name."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
_Result = TypeVar("_Result")

absolute, sqrt, log1p, cos, sin = np.abs, np.sqrt, np.log1p, np.cos, np.sin
real, imag, conj, maximum = np.real, np.imag, np.conj, np.maximum
atan2, minimum = np.arctan2, np.minimum
reduce_sum, reduce_max, reduce_mean, cumsum = np.sum, np.max, np.mean, np.cumsum
where, concat, einsum = np.where, np.concatenate, np.einsum
reshape, broadcast_to, shape = np.reshape, np.broadcast_to, np.shape
cast, solve, cholesky = np.asarray, np.linalg.solve, np.linalg.cholesky
zeros_like, ones_like, to_numpy = np.zeros_like, np.ones_like, np.asarray
take, gather = operator.getitem, partial(np.take_along_axis, axis=1)
matrix_transpose = partial(np.swapaxes, axis1=-1, axis2=-2)
dtype_of = operator.attrgetter("dtype.name")
# Arrays have no gradient, and no compiler traces them.
stop_gradient, eagerly = np.asarray, operator.call


def like(x: ArrayLike, other: Array) -> Array:
    """Return `x` in a form that can be combined with `other`. NumPy promotes dtypes by itself."""
    return np.asarray(x)


def make_complex(re: Array, im: Array) -> Array:
    return re + 1j * im


def is_eager() -> bool:
    """Whether values can be read, which those of arrays always can."""
    return True


def mode_gains(x: Array) -> Array:
    """Return the squares of the singular values of matrices, largest first."""
    return np.linalg.svd(x, compute_uv=False) ** 2


def top_k(x: Array, k: int) -> NDArray[np.intp]:
    """Return the indices of the `k` largest along the last axis; of equal values, the first."""
    return np.argsort(-x, axis=-1, kind="stable")[..., :k]


def host_call(
    function: Callable[..., _Result], inputs: Sequence[Array], specs: object, name: str
) -> _Result:
    """Call `function` on `inputs`, which are on the host already."""
    return function(*inputs)


@dataclass
class NumPyRandomness:
    """The `Randomness` of `generator`, as arrays of double precision."""

    generator: np.random.Generator

    def normal(self, size: Sequence[int]) -> NDArray[np.float64]:
        return self.generator.standard_normal(tuple(size))

    def complex_normal(self, size: Sequence[int]) -> NDArray[np.complex128]:
        return math.sqrt(0.5) * self.normal((*size, 2)).view(np.complex128)[..., 0]
