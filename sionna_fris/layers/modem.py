"""The part of a link that needs no surface: from bits to symbols, through noise, and back."""

import math

import numpy as np

from sionna_fris import _checks
from sionna_fris.layers.base import DTYPES, check_fits, check_precision, check_values
from sionna_fris.layers.decoding import ldpc_code
from sionna_fris.model.transmission import can_interleave, check_bits_per_symbol
from sionna_fris.shim import backend
from sionna_fris.shim.backend import Tensor, phy
from sionna_fris.shim.dispatch import scaled

# Added to every SNR, so that a channel of zero gives LLRs of zero and not NaN.
_LEAST_SNR = 1e-12


class Modem:
    """Sends random blocks of QAM symbols over flat channels that the receiver knows.

    The arguments are those of `FRISLink`.
    """

    def __init__(
        self,
        num_bits_per_symbol: int,
        k: int,
        n: int | None,
        interleave: bool = True,
        precision: str | None = None,
    ) -> None:
        self.num_bits_per_symbol = bits = check_bits_per_symbol(num_bits_per_symbol)
        self.k = _checks.integer("k", k)
        self.n = None if n is None else _checks.integer("n", n)
        self.interleave = _checks.flag("interleave", interleave)
        self.precision = precision = check_precision(precision) or phy.config.precision
        self._filler = -(self.n or self.k) % bits
        kind = "pam" if bits == 1 else "qam"
        self._source = phy.mapping.BinarySource(precision=precision)
        self._mapper = phy.mapping.Mapper(kind, bits, precision=precision)
        self._awgn = phy.channel.AWGN(precision=precision)
        self._demapper = phy.mapping.Demapper(
            "app", kind, bits, hard_out=n is None, precision=precision
        )
        if self.n is not None:
            rows = bits if self.interleave and can_interleave(bits, self.n) else None
            self._encoder, self.decoder = ldpc_code(self.k, self.n, rows, precision)
        backend.prepare_generator()

    def noise_power(self, ebno_db: Tensor | float) -> Tensor:
        """Return the noise power at which symbols of unit power have the Eb/N0 `ebno_db`."""
        ebno_db = backend.cast(ebno_db, DTYPES[self.precision][0])
        check_values("ebno_db", ebno_db, "a number", -math.inf)
        rate = self.k / ((self.n or self.k) + self._filler)
        return phy.utils.ebnodb2no(
            ebno_db, self.num_bits_per_symbol, rate, precision=self.precision
        )

    def transmit(
        self, h: Tensor, ebno_db: Tensor | float, joint: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Send a block in each stream; return the bits sent and decided, [B, k] or [B, S, k].

        Args:
            h: [B], or [B, R, S] from S streams to R rows, with a precoder of unit power in all. It
                is scaled here to unit power for a stream.
            ebno_db: A number or [B], the Eb/N0 that a channel of modulus 1 would deliver.
            joint: Whether one LMMSE receiver has all rows. Otherwise row s decodes stream s.
        """
        b, demapped = self.demap(h, ebno_db, joint)
        return b, demapped if self.n is None else self.decoder(demapped)

    def demap(self, h: Tensor, ebno_db: Tensor | float, joint: bool) -> tuple[Tensor, Tensor]:
        """Do as `transmit` does, but return a code's logits in place of what `decoder` decides."""
        h, no = backend.cast(h, DTYPES[self.precision][1]), self.noise_power(ebno_db)
        if len(h.shape) == 1:
            check_fits("ebno_db", no, h)
            b, demapped = self._send(h[:, None, None], no, joint=False)
            return b[:, 0], demapped[:, 0]
        if len(h.shape) != 3:
            raise ValueError(
                f"h has shape {tuple(h.shape)}: give [batch size], or [batch size, rows, streams]"
            )
        if h.shape[2] > h.shape[1] and not joint:
            raise ValueError(
                f"h has {h.shape[2]} streams for {h.shape[1]} rows, each of which decodes one: "
                "give [batch size, rows, streams] with no more streams than rows"
            )
        check_fits("ebno_db", no, h[:, 0, 0])
        return self._send(scaled(h, math.sqrt(h.shape[2])), no, joint)

    def _send(self, h: Tensor, no: Tensor, joint: bool) -> tuple[Tensor, Tensor]:
        blocks, no = [backend.shape(h)[0], h.shape[2]], backend.reshape(no, (-1, 1, 1))
        b = self._source([*blocks, self.k])
        c = b if self.n is None else self._encoder(b)
        if self._filler:
            c = backend.concat([c, self._source([*blocks, self._filler])], 2)
        x = self._mapper(c)
        y = self._awgn(h * x if h.shape[2] == 1 else h @ x, no)
        detect = jointly if joint else separately
        return b, self._demapper(*detect(y, h, no))[..., : self.n or self.k]


def separately(y: Tensor, h: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
    """Estimate stream s from row s alone, with the other streams as noise.

    From what is received, `y` [B, R, T], the channel `h` [B, R, S] and the noise power `no`
    [B, 1, 1], it returns unbiased estimates [B, S, T] of the symbols and their variances [B, S, 1].
    """
    count = h.shape[2]
    y, h, is_own = y[:, :count], h[:, :count], np.eye(count)
    own = backend.reduce_sum(h * backend.like(is_own, h), 2, True)
    no = no + backend.reduce_sum(backend.absolute(h) ** 2 * backend.like(1 - is_own, no), 2, True)
    power = backend.absolute(own) ** 2 + _LEAST_SNR * no
    return y * scaled(backend.conj(own), 1 / power), no / power


def jointly(y: Tensor, h: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
    """Do the same from all rows, by LMMSE. Unlike in Sionna's, a stream may have no power."""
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
