"""A study gives what a layer gives, for every feature, on the same channels and random numbers."""

import numpy as np
import pytest

import sionna_fris as fris
from sionna_fris.shim import backend
from sionna_fris.shim.backend import SionnaRandomness, phy, to_numpy
from sionna_fris.studies import draws, runner
from tests.layers.helpers import QPSK
from tests.layers.test_every_feature import COUPLING, FEATURES, FEW, NO, PRIOR, SIZE, USERS

COPIES = USERS.take(np.zeros(SIZE, int))
LINK_SNR_DB = -10 * np.log10(NO)
FEW_PILOTS = {"pilots": {"ports": list(FEW.ports), "snr_db": LINK_SNR_DB}}
COUPLED = {"coupling": COUPLING, "knows_coupling": False}
# Each feature in a study's words. Those that need a scenario cannot have stored channels.
IN_A_STUDY = {
    "plain": {},
    "error": {"estimation_error_db": -3},
    "pilots": {"pilots": {"snr_db": -10 * np.log10(4 * NO)}},
    "few pilots in the link's noise": FEW_PILOTS,
    "samples": {
        "pilots": {
            "estimator": "lmmse",
            "slots": 5,
            "prior": PRIOR.sample(70, 0),
            "snr_db": LINK_SNR_DB,
        }
    },
    "readings": {"pilots": {"estimator": "readings", "readings": 3, "snr_db": LINK_SNR_DB}},
    "statistics": {"pilots": {"estimator": "statistics", "fadings": 2}},
    "phase noise": {"phase_noise_deg": 20},
    "coupling": COUPLED,
    "uplink": {"direction": "uplink"},
    "all": FEW_PILOTS | COUPLED | {"phase_noise_deg": 20, "direction": "uplink"},
    "amplifiers": {"hardware": fris.Amplifiers(max_gain_db=10, no=0.3, power=4)},
    "two sides": {"hardware": fris.TwoSided([1])},
}
IN_A_LAYER = FEATURES | {"amplifiers": {}, "two sides": {}}
IN_A_LAYER["statistics"] = {"estimator": lambda: fris.Statistics(2)}
# A layer records the value under the best precoder, and a study sends with the one that was chosen.
MISLED = "error", "pilots", "few pilots in the link's noise", "samples", "phase noise"


class SionnasNumbers:
    """Hands a study, as arrays, the numbers that a layer would draw."""

    def normal(self, size):
        return to_numpy(SionnaRandomness("double").normal(size))

    def complex_normal(self, size):
        return to_numpy(SionnaRandomness("double").complex_normal(size))


def sum_rate(streams, no):
    """Of rows that each decode one of `streams` [B, R, R], with the others as noise."""
    powers = abs(streams) ** 2
    own = powers.diagonal(0, 1, 2)
    return np.log2(1 + own / (powers.sum(axis=2) - own + no)).sum(axis=1)


@pytest.mark.parametrize("feature", IN_A_STUDY)
@pytest.mark.filterwarnings("ignore:Readings maximise", "ignore:the configuration is fitted")
def test_a_study_gives_what_a_layer_gives(tmp_path, monkeypatch, feature):
    phy.config.precision = "double"
    settings = IN_A_STUDY[feature]
    hardware = settings.get("hardware")
    method = "exhaustive" if hardware is None else "fixed_ports"
    objective = fris.SumRate(equal_power=hardware is None)
    layer = fris.FRISFlatMIMOChannel(
        fris.FRISChannel(USERS),
        fris.FRISOptimizer(QPSK, 2, method, objective=objective, hardware=hardware),
        reference_gain=1,
        **{name: make() for name, make in IN_A_LAYER[feature].items()},
    )
    backend.set_seed(3)
    with layer.record() as used:
        h = layer.generate(SIZE, NO)
    h = to_numpy(h[0] if feature == "amplifiers" else h)
    h = h.swapaxes(1, 2) if "direction" in settings else h

    def kept(delivered, solution):
        seen.append((delivered, solution))
        return delivered.gain

    seen = []
    study = fris.Study(
        channels=COPIES,
        methods=[method],
        objective=objective,
        codebook=QPSK,
        num_active=2,
        snr_db=-10 * np.log10(NO / 2),  # Sionna gives each of two streams unit power.
        metrics=["rate", "gain", kept],
        **settings,
    )
    monkeypatch.setattr(draws, "NumPyRandomness", lambda _: SionnasNumbers())
    monkeypatch.setattr(runner, "save_figures", lambda *_: None)
    backend.set_seed(3)
    backend.random_integers((SIZE,), 1)  # The layer's draw from its stored set.
    (row,) = fris.run_study(study, tmp_path, progress=False)

    ((delivered, solution),) = seen
    rates = (
        sum_rate(h @ solution.precoder, NO / 2) if feature in MISLED else to_numpy(used[0].value)
    )
    np.testing.assert_allclose(solution.w, to_numpy(used[0].w), atol=1e-7)
    np.testing.assert_allclose(delivered.channel, h, atol=1e-7)
    np.testing.assert_allclose(delivered.rate, rates, rtol=1e-6)
    assert row["rate"] == pytest.approx(rates.mean())
    assert row["gain_db"] == pytest.approx(10 * np.log10(np.sum(abs(h) ** 2) / SIZE))
    assert row.get("pilot_slots", 0) == used.num_slots
