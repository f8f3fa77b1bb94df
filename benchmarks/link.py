"""What the channel and the optimizer add to Sionna's own LDPC link, on TensorFlow.

The link is k=512, n=1024, 16-QAM over AWGN, in batches of 500. What is added is drawing the paper's
setting, solving it and forming the effective channel, once for each codeword. The two are timed in
turn, and medians count, since the solver's work depends on the draw.
"""

from collections.abc import Callable

import sionna_fris as fris
from benchmarks.common import seconds

BATCH_SIZE, K, N, BITS_PER_SYMBOL = 500, 512, 1024, 4
MODES = [("graph mode", False, "at most 0.05"), ("XLA", True, "at most 0.35")]


def measure(repeats: int = 7) -> list[tuple[str, float, str]]:
    """Return what was measured, the added time as a fraction of the link's, and the target."""
    import tensorflow as tf

    link, surface = _awgn_link(), _surface()
    rows = []
    for mode, jit_compile, target in MODES:
        # Timed apart: a difference of two long times would be lost in their noise.
        parts = [tf.function(part, jit_compile=jit_compile) for part in (link, surface)]
        link_time, surface_time = seconds(*map(_waited_for, parts), repeats=repeats)
        what = f"channel and optimizer over Sionna's LDPC link, {mode}"
        rows.append((what, surface_time / link_time, target))
    return rows


def _awgn_link() -> Callable:
    from sionna import phy

    source, awgn = phy.mapping.BinarySource(), phy.channel.AWGN()
    encoder = phy.fec.ldpc.LDPC5GEncoder(K, N)
    decoder = phy.fec.ldpc.LDPC5GDecoder(encoder)
    mapper = phy.mapping.Mapper("qam", BITS_PER_SYMBOL)
    demapper = phy.mapping.Demapper("app", "qam", BITS_PER_SYMBOL)

    def link():
        no = phy.utils.ebnodb2no(4.0, BITS_PER_SYMBOL, K / N)
        y = awgn(mapper(encoder(source([BATCH_SIZE, K]))), no)
        return decoder(demapper(y, no))

    return link


def _surface() -> Callable:
    optimizer = fris.FRISOptimizer(fris.Codebook.uniform(8), num_active=8)
    fading = fris.FRISFlatFadingChannel(fris.FRISChannel(fris.Scenario.paper()), optimizer)

    def surface():
        return fading.generate(BATCH_SIZE)

    return surface


def _waited_for(function: Callable) -> Callable:
    return lambda: function().numpy()
