"""Sources of Gaussian numbers: a NumPy generator for arrays, and Sionna's for tensors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sionna_fris.shim.dispatch import Complexes, Reals, Tensor


class Randomness(Protocol):
    """Where an effect gets its random numbers."""

    def normal(self, size: Sequence[int | Tensor]) -> Reals:
        """Draw real Gaussian numbers of mean 0 and variance 1."""

    def complex_normal(self, size: Sequence[int | Tensor]) -> Complexes:
        """Draw circular complex Gaussian numbers of mean 0 and variance 1."""


@dataclass
class NumPyRandomness:
    """The `Randomness` of `generator`, as arrays of double precision."""

    generator: np.random.Generator

    def normal(self, size: Sequence[int]) -> Reals:
        return self.generator.standard_normal(tuple(size))

    def complex_normal(self, size: Sequence[int]) -> Complexes:
        return math.sqrt(0.5) * self.normal((*size, 2)).view(np.complex128)[..., 0]


@dataclass
class SionnaRandomness:
    """The `Randomness` that ``sionna.phy.config.seed`` sets, as tensors of `precision`."""

    precision: str

    def normal(self, size: Sequence[int | Tensor]) -> Reals:
        from sionna_fris.shim import backend

        return backend.normal(size, "float32" if self.precision == "single" else "float64")

    def complex_normal(self, size: Sequence[int | Tensor]) -> Complexes:
        from sionna_fris.shim import backend

        return backend.phy.utils.complex_normal(list(size), precision=self.precision)
