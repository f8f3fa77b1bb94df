"""BLER of a 5G NR PUSCH uplink over CDL channels, with and without a surface.

Sionna's PUSCHTransmitter, OFDMChannel and PUSCHReceiver are used as they are.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from sionna import phy
from sionna.phy import nr
from sionna.phy.channel.tr38901 import CDL

import sionna_fris as fris

CARRIER = 3.5e9
GAINS_DB = {"bs_ris_gain_db": -50.0, "ris_ue_gain_db": -52.0, "bs_ue_gain_db": -90.0}


class Uplink:
    """One user sends to two antennas, directly and through 4 x 4 ports."""

    def __init__(self, optimizer, num_resource_blocks):
        config = nr.PUSCHConfig()
        config.carrier.subcarrier_spacing = 30
        config.carrier.n_size_grid = num_resource_blocks
        config.dmrs.additional_position = 1
        self.transmitter = nr.PUSCHTransmitter(config)
        self.receiver = nr.PUSCHReceiver(self.transmitter)

        bs, ris, ue = (
            fris.Surface(rows, cols, spacing=0.5).antenna_array(CARRIER)
            for rows, cols in [(1, 2), (4, 4), (1, 1)]
        )
        grid = self.transmitter.resource_grid
        # Each link runs towards the base station, so the surface is the "ut" of the first.
        model = fris.FRISChannelModel(
            CDL("D", 30e-9, CARRIER, ut_array=ris, bs_array=bs, direction="uplink"),
            CDL("D", 50e-9, CARRIER, ut_array=ue, bs_array=ris, direction="uplink"),
            CDL("C", 100e-9, CARRIER, ut_array=ue, bs_array=bs, direction="uplink"),
            optimizer=optimizer,
            frequencies=phy.channel.subcarrier_frequencies(grid.fft_size, grid.subcarrier_spacing),
            **GAINS_DB,
        )
        self.channel = phy.channel.OFDMChannel(model, grid)

    def __call__(self, batch_size, ebno_db):
        # Here `sim_ber` sweeps the SNR of a resource element at one antenna, over the direct link.
        no = 10 ** ((GAINS_DB["bs_ue_gain_db"] - ebno_db) / 10)
        x, b = self.transmitter(batch_size)
        return b, self.receiver(self.channel(x, no), no)


def measure(optimizer, snr_dbs, quick):
    """Return the BLER at each SNR; it is 0 from the first point with no error on."""
    phy.config.seed = 1
    link = Uplink(optimizer, num_resource_blocks=1 if quick else 4)
    effort = (
        {"batch_size": 16, "max_mc_iter": 1} if quick else {"batch_size": 50, "max_mc_iter": 14}
    )
    _, bler = phy.utils.sim_ber(link, snr_dbs, num_target_block_errors=50, **effort)
    return np.array([float(value) for value in bler])


def draw(snr_dbs, curves):
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.add_subplot(title="5G NR PUSCH, MCS 14", yscale="log", ylabel="BLER")
    for label, bler in curves.items():
        axes.plot(snr_dbs[bler > 0], bler[bler > 0], "o-", label=label)
    axes.set_xlabel("SNR of the direct link (dB)")
    axes.legend()
    axes.grid(which="both", alpha=0.3)
    return figure


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(), help="folder for pusch_uplink.png")
    parser.add_argument("--quick", action="store_true", help="two points, from a few short blocks")
    args = parser.parse_args(argv)

    args.out.mkdir(parents=True, exist_ok=True)
    snr_dbs = np.array([2.0, 30.0]) if args.quick else np.arange(-8.0, 17.0, 2.0)
    optimizer = fris.FRISOptimizer(fris.Codebook.uniform(4), num_active=8)
    curves = {
        "No surface": measure(None, snr_dbs, args.quick),
        "FRIS, 8 of 16 ports": measure(optimizer, snr_dbs, args.quick),
    }
    draw(snr_dbs, curves).savefig(args.out / "pusch_uplink.png")
    return curves


if __name__ == "__main__":
    main()
