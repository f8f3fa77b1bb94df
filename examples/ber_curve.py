"""Coded BER of the paper's system, with and without the surface, by Sionna's own simulator."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import sionna.phy

import sionna_fris as fris


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(), help="the folder for ber_curve.png")
    parser.add_argument("--quick", action="store_true", help="a few short, uncoded blocks")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)

    channel = fris.FRISChannel(fris.Scenario.paper())
    codebook = fris.Codebook.uniform(8)
    optimizers = {
        "No surface": None,
        "Random ports": fris.FRISOptimizer(codebook, 8, "random_ports"),
        "Alternating optimisation": fris.FRISOptimizer(codebook, 8, "ao"),
    }
    code = {"k": 64, "n": None} if args.quick else {"k": 256, "n": 512}
    ebno_db = np.arange(-16.0, -4, 4 if args.quick else 1)
    # Sionna 1 is slow when eager; Sionna 2 is not, and has no graph_mode.
    is_tensorflow = hasattr(sionna.phy.config, "tf_rng")
    mode = {"graph_mode": "graph"} if is_tensorflow and not args.quick else {}

    figure, axes = plt.subplots(layout="constrained")
    for label, optimizer in optimizers.items():
        print(label)
        sionna.phy.config.seed = 1
        ber, _ = sionna.phy.utils.sim_ber(
            fris.FRISLink(channel, optimizer, num_bits_per_symbol=2, **code),
            ebno_db,
            batch_size=200,
            max_mc_iter=1 if args.quick else 5,
            num_target_block_errors=100,
            **mode,
        )
        ber = np.array([float(point) for point in ber])
        measured = ber > 0  # Points after an early stop read 0, and were never simulated.
        axes.semilogy(ebno_db[measured], ber[measured], "o-", label=label)

    axes.set(xlabel="$E_b/N_0$ from one antenna over the direct link (dB)", ylabel="BER")
    axes.set_title("QPSK, 16 antennas, 8 of 64 ports, 8 phases")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(args.out / "ber_curve.png", dpi=150)
    print(f"Wrote {args.out / 'ber_curve.png'}")


if __name__ == "__main__":
    main()
