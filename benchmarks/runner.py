"""What `run_study` adds to Sionna's ``sim_ber`` on the same link, and what early stopping saves.

The link is `FRISLink` in the paper's setting, compiled once and shared. Both send the same number
of blocks at three Eb/N0 points. The study's time has its chunks, its table and its six figure
files, and the one chunk that it sends again to see that the link repeats itself.
"""

import tempfile
from unittest import mock

import numpy as np

import sionna_fris as fris
from benchmarks.common import EIGHT_PHASES, seconds

EBNO_DB = [-16.0, -14.0, -12.0]
# The batch size, and the blocks at each point.
CASES = {
    "the defaults": (32, 2000),
    "batches of 4": (4, 2000),
    "ten times the blocks": (32, 20_000),
}


def measure(cases=CASES, repeats: int = 1) -> list[tuple[str, float, str]]:
    """Return what was measured, the ratio of times, and the target."""
    from sionna import phy

    from sionna_fris.shim import backend

    optimizer = fris.FRISOptimizer(EIGHT_PHASES, num_active=8)
    link = backend.compile_function(
        fris.FRISLink(fris.FRISChannel(fris.Scenario.paper()), optimizer).__call__
    )

    def call(batch_size, ebno_db):
        return link(int(batch_size), ebno_db)

    rows = []
    for name, (size, blocks) in cases.items():
        limits = {"batch_size": size, "max_blocks": blocks, "target_block_errors": 10**9}
        study = fris.LinkStudy(lambda: call, ebno_db=EBNO_DB, **limits)

        def ours(study=study):
            with tempfile.TemporaryDirectory() as folder:
                fris.run_study(study, folder, progress=False)

        def tables_alone(study=study):
            with mock.patch("sionna_fris.studies.runner.save_figures"):
                ours(study)

        def sionnas(size=size, batches=-(-blocks // size)):
            phy.utils.sim_ber(
                call, np.array(EBNO_DB), size, batches, early_stop=False, verbose=False
            )

        study_time, tables_time, sim_ber_time = seconds(
            ours, tables_alone, sionnas, repeats=repeats
        )
        rows.append((f"added to sim_ber, {name}", study_time / sim_ber_time - 1, "at most 0.1"))
        rows.append(("the same without the figures", tables_time / sim_ber_time - 1, ""))
    return rows + [_early_stopping(ebno_db) for ebno_db in (0.0, 2.0, 5.0)]


def _early_stopping(ebno_db: float) -> tuple[str, float, str]:
    from sionna_fris.layers.modem import EarlyStopping, Modem
    from sionna_fris.shim import backend

    modem = Modem(2, 512, 1024)
    _, logits = modem.demap(np.ones(100), ebno_db, joint=False)
    early, whole = EarlyStopping(modem.decoder), backend.compile_function(modem.decoder.__call__)
    ours, sionnas = seconds(
        lambda: early(backend.to_numpy(logits)), lambda: backend.to_numpy(whole(logits)), repeats=3
    )
    return (
        f"decoding with early stopping over without, AWGN at {ebno_db:g} dB",
        ours / sionnas,
        "none",
    )
