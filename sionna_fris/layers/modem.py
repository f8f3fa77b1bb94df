"""The part of a link that needs no surface: from bits to symbols, through noise, and back."""

import math
from functools import partial

import numpy as np
from numpy.typing import NDArray

from sionna_fris import _checks
from sionna_fris.layers.base import DTYPES, check_fits, check_values
from sionna_fris.model.transmission import can_interleave, check_bits_per_symbol
from sionna_fris.objectives.base import adjoint
from sionna_fris.shim import backend
from sionna_fris.shim.backend import Block, Tensor, phy, resume_decoder
from sionna_fris.shim.dispatch import scaled

# Added to every SNR, so that a channel of zero gives LLRs of zero and not NaN.
_LEAST_SNR = 1e-12
_BLOCKS, _ITERATIONS = 8, 2  # In one call of `EarlyStopping`'s decoder, compiled for this size.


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
        precision: str = "single",
    ) -> None:
        self.num_bits_per_symbol = bits = check_bits_per_symbol(num_bits_per_symbol)
        self.k = _checks.integer("k", k)
        self.n = None if n is None else _checks.integer("n", n)
        self.interleave = _checks.flag("interleave", interleave)
        self.precision = precision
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

    def demap(self, h: Tensor, ebno_db: Tensor | float, joint: bool) -> tuple[Tensor, Tensor]:
        """Send a block in each stream; return its bits, [B, k] or [B, S, k], and what is heard.

        That is the bits decided, or with a code the logits from which `decoder` decides them.

        Args:
            h: [B], or [B, R, S] from S streams to R rows, with a precoder of unit power in all. It
                is scaled here to unit power for a stream.
            ebno_db: A number or [B], the Eb/N0 that a channel of modulus 1 would deliver.
            joint: Whether one LMMSE receiver has all rows. Otherwise row s decodes stream s.
        """
        h, no = backend.cast(h, DTYPES[self.precision][1]), self.noise_power(ebno_db)
        if len(h.shape) == 1:
            check_fits("ebno_db", no, h)
            b, demapped = self._send(h[:, None, None], no, joint=False)
            return b[:, 0], demapped[:, 0]
        if len(h.shape) != 3:
            raise _checks.wrong_shape("h", h.shape, "[batch size], or [batch size, rows, streams]")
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
    matched = adjoint(white)
    gram = matched @ white
    identity = backend.zeros_like(gram) + backend.like(np.eye(h.shape[2]), gram)
    errors = backend.solve(identity + gram, identity)
    # These sum to 1, and either may be too small to be found from the other.
    lost, kept = (
        backend.real(backend.reduce_sum(x * identity, 2, True)) for x in (errors, errors @ gram)
    )
    kept = kept + _LEAST_SNR
    filters = backend.like(scaled(errors @ matched, whitening / kept), y)
    return filters @ y, backend.like(lost / kept, no)


def ldpc_code(k: int, n: int, interleaver_rows: int | None, precision: str) -> tuple[Block, Block]:
    """Return Sionna's encoder, and its decoder with hard decisions."""
    try:
        encoder = phy.fec.ldpc.LDPC5GEncoder(k, n, interleaver_rows, precision=precision)
    except ValueError as error:
        raise ValueError(
            f"k={k} and n={n} make no 5G LDPC code ({str(error).rstrip('.')}): "
            "give others, e.g. k=512 and n=1024, or n=None for no code"
        ) from None
    # If every parity bit is sent there is nothing to prune, and Sionna 1.2.2 then prunes it all.
    is_punctured = n - k + 2 * encoder.z < encoder.n_ldpc - encoder.k_ldpc
    return encoder, phy.fec.ldpc.LDPC5GDecoder(encoder, prune_pcm=is_punctured, precision=precision)


class EarlyStopping:
    """Decodes as an ``LDPC5GDecoder`` does, but leaves a block once it meets all parity checks.

    Most blocks of an error curve do so after a few of the 20 iterations. It runs eagerly.
    """

    def __init__(self, decoder: Block) -> None:
        self._decoder, self._checks = decoder, decoder.pcm.astype(np.uint8)
        self._degrees = np.asarray(decoder.pcm.sum(axis=0), np.int64).ravel()
        inner = phy.fec.ldpc.LDPCBPDecoder(
            decoder.pcm, num_iter=_ITERATIONS, return_state=True, precision="single"
        )
        self._iterate = backend.compile_function(partial(resume_decoder, inner))

    def __call__(self, logits: NDArray[np.float32]) -> NDArray[np.bool_]:
        """Return the information bits [..., k] of blocks whose coded bits have `logits`."""
        heard = self._of_all_nodes(logits.reshape(-1, logits.shape[-1]))
        messages = np.repeat(heard, self._degrees, axis=1)
        bits, left = np.empty(heard.shape, np.bool_), np.arange(len(heard))
        for _ in range(self._decoder.num_iter // _ITERATIONS):
            for start in range(0, len(left), _BLOCKS):
                rows = np.resize(left[start : start + _BLOCKS], _BLOCKS)
                found = self._iterate(
                    *(backend.cast(x[rows], "float32") for x in (heard, messages))
                )
                bits[rows], messages[rows] = map(backend.to_numpy, found)
            left = left[(self._checks @ bits[left].T % 2).any(axis=0)]
        return bits[:, : self._decoder.encoder.k].reshape(*logits.shape[:-1], -1)

    def _of_all_nodes(self, logits: NDArray[np.float32]) -> NDArray[np.float32]:
        """Undo the rate matching: bits that were not sent are unknown, and filler bits are 0."""
        code, limit = self._decoder.encoder, self._decoder.llr_max
        if code.num_bits_per_symbol is not None:
            logits = logits[:, backend.to_numpy(code.out_int_inv)]
        sent = np.r_[2 * code.z : code.k, code.k_ldpc : len(self._degrees)][: code.n]
        heard = np.zeros((len(logits), len(self._degrees)), np.float32)
        heard[:, sent], heard[:, code.k : code.k_ldpc] = logits.clip(-limit, limit), -limit
        return heard
