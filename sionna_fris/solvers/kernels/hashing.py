"""Randomness that belongs to a realisation, not to its place in a batch.

A random method draws from a hash of its seed and the channel's own numbers, so a realisation gets
the same result in any batch, on any thread and in any engine. `mix` and `draw` use only operators
on 64-bit integers, and so take NumPy arrays and the tensors of either framework.
"""

import numpy as np

from sionna_fris._compile import Complexes, Integers
from sionna_fris.shim.dispatch import Tensor

MASK = 2**32 - 1
PORT_STREAM, CODEWORD_STREAM = 0, 1


def mix(x: Tensor) -> Tensor:
    """Scramble the low 32 bits of `x`, one to one."""
    x = x & MASK
    for _ in range(2):
        x = ((x ^ (x // 2**16)) * 0x45D9F3B) & MASK
    return x ^ (x // 2**16)


def fingerprint(*arrays: Complexes) -> Integers:
    """Return [B]: the sum of the float32 bit patterns of all real and imaginary parts, mod 2^32."""
    total = np.zeros(1, np.int64)
    with np.errstate(over="ignore"):
        for array in arrays:
            bits = np.ascontiguousarray(array, np.complex64).view(np.int32)
            total = total + bits.sum(axis=tuple(range(1, bits.ndim)), dtype=np.int64)
    return total & MASK


def draw(fingerprints: Tensor, seed: int, start: int, stream: int, ports: Tensor) -> Tensor:
    """Return [B, P] 32-bit integers, one for each of `ports` ([P] or [B, P]), distinct in a row."""
    salt = mix(mix(mix(seed // 2**32) + seed) + 2 * start + stream)
    return mix(mix(fingerprints + salt)[:, None] ^ mix(ports + 1))
