"""Sionna's 5G LDPC code, and a way through its decoder that skips the blocks that are done."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from sionna_fris.shim import backend
from sionna_fris.shim.backend import Block, phy, resume_decoder

_BLOCKS, _ITERATIONS = 8, 2  # In one call, which is compiled for this size alone.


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
