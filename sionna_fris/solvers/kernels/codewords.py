"""A codebook in the form that kernels read, and the search for its best codeword."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sionna_fris._compile import Complexes, Integers, Reals, inlined, kernel, leaf
from sionna_fris.model.codebook import Codebook
from sionna_fris.solvers.kernels.vectors import power

# Up to this size, trying every phase is cheaper than an arctangent.
_LARGEST_SCAN = 8


class CodewordTable(NamedTuple):
    """One row for each port, or a single row for all.

    Along any direction, a port with channel h reaches at least |h| `inradius` (negative if its
    codewords lie within a half plane) and at most |h| `radius`.
    """

    values: Complexes
    sizes: Integers
    radius: Reals
    inradius: Reals
    is_uniform: bool


@lru_cache(maxsize=16)
def table_of(codebook: Codebook) -> CodewordTable:
    """Return `codebook` as a `CodewordTable`."""
    values = np.atleast_2d(codebook.values).copy()
    modulus, angles = np.abs(values), np.sort(np.angle(values))
    widest_gap = np.diff(angles, append=angles[:, :1] + 2 * np.pi).max(axis=1)
    # Some codeword lies within half the widest gap of any direction.
    cosine = np.cos(widest_gap / 2)
    inradius = cosine * np.where(cosine > 0, modulus.min(axis=1), modulus.max(axis=1))
    return CodewordTable(
        values, codebook.sizes.copy(), modulus.max(axis=1), inradius, codebook.is_uniform
    )


def restricted(codebook: Codebook, ports: Integers) -> Codebook:
    """Return the codebook of a surface that has only `ports`, which are ascending."""
    if codebook.num_ports in (None, len(ports)):
        return codebook
    return Codebook([codebook.values[m, : codebook.sizes[m]] for m in ports], amplifying=True)


@inlined
def row_of(table: CodewordTable, port: int) -> int:
    """The row of `table` that belongs to `port`."""
    return port if len(table.sizes) > 1 else 0


@leaf
def fill_lengths(lengths: Reals, powers: Reals, table: CodewordTable) -> None:
    """Write each port's largest ||w v|| to `lengths`, given its ||v||^2."""
    for m in range(len(powers)):
        lengths[m] = math.sqrt(powers[m]) * table.radius[row_of(table, m)]


@inlined
def best_codeword(table: CodewordTable, port: int, z: complex, weight: float) -> tuple[int, float]:
    """The codeword w of `port` that maximises Re(w z) + weight |w|^2, and that maximum."""
    row = row_of(table, port)
    size = table.sizes[row]
    first, last = 0, size
    if table.is_uniform and size > _LARGEST_SCAN:
        first = round(-math.atan2(z.imag, z.real) * size / (2 * math.pi)) % size
        last = first + 1
    best, most = first, -np.inf
    for codeword in range(first, last):
        w = table.values[row, codeword]
        value = w.real * z.real - w.imag * z.imag + weight * power(w)
        if value > most:
            best, most = codeword, value
    return best, most


@inlined
def best_value(table: CodewordTable, port: int, z: complex, weight: float) -> float:
    """The maximum of `best_codeword` alone, for which mirror symmetries spare most phases."""
    size = table.sizes[0]
    if not table.is_uniform or size % 2 or size > 4 * _LARGEST_SCAN:
        return best_codeword(table, port, z, weight)[1]
    real, imag = abs(z.real), abs(z.imag)
    most = real
    for codeword in range(1, size // 4 + 1):
        w = table.values[0, codeword]
        most = max(most, w.real * real + w.imag * imag)
    return most + weight


@kernel
def codeword_rows(table: CodewordTable, ports: Integers, z: Complexes, weight: float) -> Integers:
    """The `best_codeword` of each of `ports` [B, K], for its entry of `z`."""
    codewords = np.empty_like(ports)
    for b in range(len(ports)):
        for k, m in enumerate(ports[b]):
            codewords[b, k], _ = best_codeword(table, m, z[b, k], weight)
    return codewords


def nearest_rows(table: CodewordTable, ports: Integers, wanted: Complexes) -> Integers:
    """Return the codewords of `ports` [B, K] that are nearest to the coefficients `wanted`."""
    return codeword_rows(table, ports, 2 * wanted.conj(), -1.0)
