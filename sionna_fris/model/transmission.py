"""Sending over a given channel: modulations, precoders and the rate, on arrays and tensors."""

import math

import numpy as np

from sionna_fris import _checks
from sionna_fris.shim.dispatch import Complexes, Reals, norm, operations, scaled, tiny

# The bits that a symbol carries, by the name of the modulation.
MODULATIONS = {"bpsk": 1, "qpsk": 2} | {f"{2**bits}qam": bits for bits in range(4, 17, 2)}
# The precoders of a link to several rows: regularised and plain zero forcing, and the objective's.
PRECODERS = ("rzf", "zf", "objective")

# Added to the diagonal, relatively and absolutely, so that rows that are alike or zero have beams.
_ROUNDING, _FLOOR = 1e-13, 1e-100


def check_bits_per_symbol(num_bits_per_symbol: object) -> int:
    """Return `num_bits_per_symbol` as an int, if it is that of one of the `MODULATIONS`."""
    bits = _checks.integer("num_bits_per_symbol", num_bits_per_symbol)
    if bits not in MODULATIONS.values():
        raise ValueError(
            f"num_bits_per_symbol={bits} is not valid: give 1 (BPSK), 2 (QPSK), 4 (16-QAM) or "
            f"another even number up to {max(MODULATIONS.values())}"
        )
    return bits


def can_interleave(num_bits_per_symbol: int, n: int) -> bool:
    """Whether the bit interleaver of TS 38.212 exists for `n` coded bits: they fill the symbols."""
    return n % num_bits_per_symbol == 0


def warn_if_not_interleaved(num_bits_per_symbol: int, n: int) -> None:
    """Warn of a code that cannot have the bit interleaver, where that changes its error rate."""
    # The two bits of QPSK are equally reliable, so their order makes no difference.
    if num_bits_per_symbol > 2 and not can_interleave(num_bits_per_symbol, n):
        _checks.warn(
            f"n={n} is no multiple of num_bits_per_symbol={num_bits_per_symbol}, so the 5G bit "
            "interleaver is left out, and error rates differ from 5G's: "
            f"give n={n + -n % num_bits_per_symbol}"
        )


def mrt(channel: Complexes) -> Complexes:
    """Return ``conj(channel) / norm(channel)`` for `channel` [..., N].

    A zero channel gets the first antenna alone.
    """
    ops = operations(channel)
    length = norm(channel)
    is_zero = length < tiny(length)
    first = ops.cast(np.eye(1, channel.shape[-1])[0], ops.dtype_of(channel))
    inverse = 1 / ops.where(is_zero, ops.ones_like(length), length)
    return ops.where(is_zero, first, scaled(ops.conj(channel), inverse))


def matched_beam(channel: Complexes) -> Complexes:
    """Return the precoder [..., N, 1] of maximum-ratio transmission to one row [..., 1, N]."""
    return operations(channel).matrix_transpose(mrt(channel))


def zero_forcing(channel: Complexes, no: Reals | float = 0.0) -> Complexes:
    """Return the precoder [..., N, R] along ``H^H (H H^H + R no I)^-1``, for H [..., R, N].

    Each of its columns has the power 1 / R. The regularisation is that of Peel, Hochwald and
    Swindlehurst, "A Vector-Perturbation Technique for Near-Capacity Multiantenna Multiuser
    Communication, Part I".

    Args:
        channel: H, from N antennas to R rows.
        no: A number or [...], the noise power at a row. 0 is plain zero forcing.

    Example:
        >>> channel = np.array([[1, 0], [1, 1j]])
        >>> np.abs(channel @ zero_forcing(channel)).round(3).tolist()
        [[0.5, 0.0], [0.0, 0.707]]
    """
    ops, num_rows = operations(channel), channel.shape[-2]
    h = ops.cast(channel, "complex128")
    gram = h @ ops.conj(ops.matrix_transpose(h))
    loading = num_rows * ops.cast(no, "float64")[..., None, None] + _FLOOR
    diagonal = (_ROUNDING * ops.real(gram) + loading) * ops.cast(np.eye(num_rows), "float64")
    beams = mrt(ops.solve(gram + ops.cast(diagonal, "complex128"), h))
    return ops.like(scaled(ops.matrix_transpose(beams), num_rows**-0.5), channel)


def rate(snr: Reals | float) -> Reals:
    """Return ``log2(1 + snr)`` in bit/s/Hz, for a linear `snr`: a number, array or tensor.

    Example:
        >>> float(rate(3.0))
        2.0
    """
    return operations(snr).log1p(snr) / math.log(2)
