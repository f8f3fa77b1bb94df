"""BLER of an OFDM downlink over CDL channels, with and without a surface.

The link is Sionna's: LDPC code, zero-forcing precoder, LS estimation and LMMSE equaliser.
Only the channel model differs between the curves.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from sionna import phy
from sionna.phy.channel.tr38901 import CDL
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

import sionna_fris as fris

CARRIER, BITS_PER_SYMBOL, CODE_RATE = 3.5e9, 4, 0.5
DIRECT_GAIN_DB = -90.0


def channel_model(grid, optimizer):
    """Four antennas reach a walking user, directly and through 6 x 6 ports."""
    bs = fris.Surface(rows=1, cols=4, spacing=0.5).antenna_array(CARRIER)
    ris = fris.Surface(rows=6, cols=6, spacing=0.5).antenna_array(CARRIER)
    ue = fris.Surface(rows=1, cols=1).antenna_array(CARRIER)
    downlink = {"carrier_frequency": CARRIER, "direction": "downlink"}
    walking = {"ut_array": ue, "min_speed": 1.0, "max_speed": 1.0, **downlink}
    return fris.FRISChannelModel(
        CDL("D", 30e-9, bs_array=bs, ut_array=ris, **downlink),
        CDL("A", 50e-9, bs_array=ris, **walking),
        CDL("C", 100e-9, bs_array=bs, **walking),
        optimizer=optimizer,
        frequencies=phy.channel.subcarrier_frequencies(grid.fft_size, grid.subcarrier_spacing),
        bs_ris_gain_db=-50.0,
        ris_ue_gain_db=-55.0,
        bs_ue_gain_db=DIRECT_GAIN_DB,
    )


def downlink(optimizer, fft_size):
    """Return the link as `sim_ber` takes it."""
    grid = phy.ofdm.ResourceGrid(
        num_ofdm_symbols=7,
        fft_size=fft_size,
        subcarrier_spacing=30e3,
        cyclic_prefix_length=fft_size // 8,
        pilot_pattern="kronecker",
        pilot_ofdm_symbol_indices=[2],
    )
    streams = phy.mimo.StreamManagement(np.array([[1]]), 1)
    n = int(grid.num_data_symbols) * BITS_PER_SYMBOL
    source, encoder = phy.mapping.BinarySource(), LDPC5GEncoder(int(n * CODE_RATE), n)
    mapper, to_grid = phy.mapping.Mapper("qam", BITS_PER_SYMBOL), phy.ofdm.ResourceGridMapper(grid)
    precoder = phy.ofdm.RZFPrecoder(grid, streams)
    channel = fris.FRISOFDMChannel(channel_model(grid, optimizer), grid)
    estimator, equalizer = phy.ofdm.LSChannelEstimator(grid), phy.ofdm.LMMSEEqualizer(grid, streams)
    demapper, decoder = phy.mapping.Demapper("app", "qam", BITS_PER_SYMBOL), LDPC5GDecoder(encoder)

    def link(batch_size, ebno_db):
        # Eb/N0 refers to the mean gain of the direct link, the same for every curve.
        no = phy.utils.ebnodb2no(ebno_db - DIRECT_GAIN_DB, BITS_PER_SYMBOL, CODE_RATE, grid)
        b = source([batch_size, 1, 1, encoder.k])
        h = channel.generate(batch_size)
        y = channel.apply(precoder(to_grid(mapper(encoder(b))), h), h, no)
        h_hat, error_variance = estimator(y, no)
        x_hat, no_eff = equalizer(y, h_hat, error_variance, no)
        return b, decoder(demapper(x_hat, no_eff))

    return link


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two points, from a few short blocks")
    parser.add_argument("--out", type=Path, default=Path(), help="folder for ofdm_downlink.png")
    args = parser.parse_args(argv)
    args.out.mkdir(parents=True, exist_ok=True)
    ebno_dbs = np.array([-3.0, 20.0]) if args.quick else np.arange(-12.0, 11.0, 2.0)
    fft_size, batch_size, batches = (16, 16, 1) if args.quick else (72, 50, 14)

    codebook = fris.Codebook.uniform(4)
    optimizers = {
        "No surface": None,
        "RIS, 16 fixed ports": fris.FRISOptimizer(codebook, 16, "fixed_ports"),
        "FRIS, 16 of 36 ports": fris.FRISOptimizer(codebook, 16),
    }
    phy.config.seed = 1
    axes = Figure(figsize=(6, 4), layout="constrained").subplots()
    curves = {}
    for label, optimizer in optimizers.items():
        print(label)
        link = downlink(optimizer, fft_size)
        _, bler = phy.utils.sim_ber(link, ebno_dbs, batch_size, batches, num_target_block_errors=50)
        curves[label] = np.array([float(value) for value in bler])
        # A zero is a point with no error, or one that early stopping skipped.
        axes.semilogy(ebno_dbs, np.ma.masked_equal(curves[label], 0), "o-", label=label)
    axes.set(xlabel="Eb/N0 of the direct link (dB)", ylabel="BLER", title="OFDM downlink, 16-QAM")
    axes.grid(which="both", alpha=0.3)
    axes.legend()
    axes.figure.savefig(args.out / "ofdm_downlink.png")
    return curves


if __name__ == "__main__":
    main()
