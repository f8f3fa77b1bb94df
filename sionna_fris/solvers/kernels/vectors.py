"""Linear algebra on the rows of a cascade, and maximum-ratio transmission."""

import numpy as np
from numpy.typing import ArrayLike

from sionna_fris import _checks
from sionna_fris._compile import Complexes, inlined, kernel, leaf
from sionna_fris.objectives.matrices import power as power


def mrt(channel: ArrayLike) -> Complexes:
    r"""Return the beamformer of maximum-ratio transmission, :math:`f = \bar x / \|x\|`.

    Of all beamformers of unit norm it gives the largest :math:`|x^T f|^2`, which is
    :math:`\|x\|^2` (Lo, "Maximum Ratio Transmission", 1999).

    Args:
        channel: [..., N], the channel x from each antenna, as amplitudes.

    Returns:
        [..., N], complex and of unit norm. A zero channel gets the first antenna alone.

    Example:
        >>> np.allclose(mrt([3, 4j]), [0.6, -0.8j])
        True
    """
    channel = _checks.complex_array("channel", channel).astype(np.complex128, order="C")
    if not channel.ndim or not channel.shape[-1]:
        raise _checks.wrong_shape("channel", channel.shape, "[..., antennas]")
    return mrt_rows(channel.reshape(-1, channel.shape[-1])).reshape(channel.shape)


@inlined
def inner(x: Complexes, v: Complexes) -> complex:
    """<x, v> = sum of conj(x) v."""
    real = imag = 0.0
    for n in range(len(x)):
        real += x[n].real * v[n].real + x[n].imag * v[n].imag
        imag += x[n].real * v[n].imag - x[n].imag * v[n].real
    return complex(real, imag)


@inlined
def squared_norm(x: Complexes) -> float:
    """||x||^2."""
    total = 0.0
    for n in range(len(x)):
        total += power(x[n])
    return total


@inlined
def add_scaled(x: np.ndarray, w: complex, v: np.ndarray) -> None:
    """x += w v, whether they are complex or real."""
    for n in range(len(x)):
        x[n] += w * v[n]


@inlined
def copy(out: np.ndarray, x: np.ndarray) -> None:
    """out = x, without the temporary that slice assignment makes."""
    for n in range(len(x)):
        out[n] = x[n]


@leaf
def fill_mrt(f: Complexes, x: Complexes) -> None:
    """f = mrt(x)."""
    norm = np.sqrt(squared_norm(x))
    for n in range(len(x)):
        f[n] = x[n].conjugate() * (1 / norm) if norm > 0 else n == 0


@kernel
def mrt_rows(x: Complexes) -> Complexes:
    """`mrt` of each row."""
    f = np.empty_like(x)
    for b in range(len(x)):
        fill_mrt(f[b], x[b])
    return f
