"""Linear algebra on the rows of a cascade, and maximum-ratio transmission."""

import numpy as np
from numpy.typing import ArrayLike

from sionna_fris import _checks
from sionna_fris.solvers.book import Book, power, row_of
from sionna_fris.solvers.compile import Complexes, Integers, Reals, kernel, leaf


def mrt(channel: ArrayLike) -> Complexes:
    """Return the unit-norm beamformer ``conj(channel) / norm(channel)`` for `channel` [..., N].

    A zero channel gets the first antenna alone.

    Example:
        >>> mrt([3, 4j]).round(1).tolist()
        [(0.6-0j), -0.8j]
    """
    channel = _checks.complex_array("channel", channel).astype(np.complex128)
    if not channel.ndim or not channel.shape[-1]:
        raise ValueError(f"channel has shape {channel.shape}: give [..., antennas]")
    norm = np.linalg.norm(channel, axis=-1, keepdims=True)
    f = channel.conj() / np.where(norm > 0, norm, 1)
    f[..., :1][norm == 0] = 1
    return f


@leaf
def inner(x: Complexes, v: Complexes) -> complex:
    """<x, v> = sum of conj(x) v."""
    real = imag = 0.0
    for n in range(len(x)):
        real += x[n].real * v[n].real + x[n].imag * v[n].imag
        imag += x[n].real * v[n].imag - x[n].imag * v[n].real
    return complex(real, imag)


@leaf
def squared_norm(x: Complexes) -> float:
    """||x||^2."""
    total = 0.0
    for n in range(len(x)):
        total += power(x[n])
    return total


@leaf
def add_scaled(out: Complexes, x: Complexes, w: complex, v: Complexes) -> None:
    """out = x + w v."""
    for n in range(len(x)):
        out[n] = x[n] + w * v[n]


@leaf
def copy(out: np.ndarray, x: np.ndarray) -> None:
    """out = x, without the temporary that slice assignment makes."""
    for n in range(len(x)):
        out[n] = x[n]


@leaf
def combine(
    out: Complexes, c: Complexes, v: Complexes, book: Book, ports: Integers, codewords: Integers
) -> float:
    """Write the effective channel c + sum of w_m v_m to `out`, and return its gain."""
    copy(out, c)
    for k in range(len(ports)):
        add_scaled(out, out, book.table[row_of(book, ports[k]), codewords[k]], v[ports[k]])
    return squared_norm(out)


@kernel
def combine_rows(
    c: Complexes, v: Complexes, book: Book, rows: Integers, ports: Integers, codewords: Integers
) -> tuple[Complexes, Reals]:
    """The effective channel and gain of the realisations `rows`, one configuration for each."""
    x, gain = np.empty((len(rows), c.shape[1]), np.complex128), np.empty(len(rows))
    for i, b in enumerate(rows):
        gain[i] = combine(x[i], c[b], v[b], book, ports[i], codewords[i])
    return x, gain


@kernel
def beamform_rows(
    c: Complexes, v: Complexes, rows: Integers, x: Complexes
) -> tuple[Complexes, Complexes]:
    """The paper's h and d for the realisations `rows`, under the beamformer `mrt(x)`."""
    h, d = np.empty((len(rows), v.shape[1]), np.complex128), np.empty(len(rows), np.complex128)
    for i, b in enumerate(rows):
        norm = np.sqrt(squared_norm(x[i]))
        d[i] = inner(x[i], c[b]) * (1 / norm) if norm > 0 else c[b, 0]
        for m in range(v.shape[1]):
            h[i, m] = inner(x[i], v[b, m]) * (1 / norm) if norm > 0 else v[b, m, 0]
    return h, d


@kernel
def cascade_rows(bs_ris: Complexes, ris_ue: Complexes) -> tuple[Complexes, Reals]:
    """v_m = ris_ue[m] bs_ris[m] and ||v_m||^2, where `bs_ris` has one realisation or all."""
    count, num_ports = ris_ue.shape
    v = np.empty((count, num_ports, bs_ris.shape[2]), np.complex128)
    powers = np.empty((count, num_ports))
    for b in range(count):
        incident = bs_ris[b if len(bs_ris) > 1 else 0]
        for m in range(num_ports):
            total = 0.0
            for n in range(v.shape[2]):
                product = ris_ue[b, m] * incident[m, n]
                v[b, m, n] = product
                total += power(product)
            powers[b, m] = total
    return v, powers
