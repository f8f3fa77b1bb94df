"""Linear receivers, which turn each stream into a channel of its own for the demapper.

Each takes what is received, `y` [B, R, T], the channel `h` [B, R, S] and the noise power `no`
[B, 1, 1]. It returns unbiased estimates [B, S, T] of the symbols, and their variances [B, S, 1].
"""

import numpy as np

from sionna_fris.shim import backend
from sionna_fris.shim.backend import Tensor
from sionna_fris.shim.dispatch import scaled

# Added to every SNR, so that a channel of zero gives LLRs of zero and not NaN.
_LEAST_SNR = 1e-12


def separately(y: Tensor, h: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
    """Estimate stream s from row s alone, with the other streams as noise."""
    count = h.shape[2]
    y, h, is_own = y[:, :count], h[:, :count], np.eye(count)
    own = backend.reduce_sum(h * backend.like(is_own, h), 2, True)
    no = no + backend.reduce_sum(backend.absolute(h) ** 2 * backend.like(1 - is_own, no), 2, True)
    power = backend.absolute(own) ** 2 + _LEAST_SNR * no
    return y * scaled(backend.conj(own), 1 / power), no / power


def jointly(y: Tensor, h: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
    """Estimate each stream from all rows, by LMMSE. Unlike Sionna's, a stream may have no power."""
    whitening = 1 / backend.sqrt(backend.cast(no, "float64"))
    white = scaled(backend.cast(h, "complex128"), whitening)
    adjoint = backend.conj(backend.matrix_transpose(white))
    gram = adjoint @ white
    identity = backend.zeros_like(gram) + backend.like(np.eye(h.shape[2]), gram)
    errors = backend.solve(identity + gram, identity)
    # These sum to 1, and either may be too small to be found from the other.
    lost, kept = (
        backend.real(backend.reduce_sum(x * identity, 2, True)) for x in (errors, errors @ gram)
    )
    kept = kept + _LEAST_SNR
    filters = backend.like(scaled(errors @ adjoint, whitening / kept), y)
    return filters @ y, backend.like(lost / kept, no)
