import numpy as np
import pytest

import sionna_fris as fris
from sionna_fris.link.pipeline import Pipeline
from sionna_fris.link.search import Search
from sionna_fris.shim.arrays import NumPyRandomness

SCENARIO = fris.Scenario(
    fris.Surface(1, 8, 0.5), 2, ris_orientation=(-1, 0, 0), direct_link=False, num_users=2
)
FINE = fris.Codebook.uniform(2**12)


def swept(beams, channels, no=None):
    search = Search(FINE, 8, fris.PhaseGradient(), fris.Power())
    randomness = NumPyRandomness(np.random.default_rng(0))
    return Pipeline(search, (beams,)).run(channels, randomness, no).solution


def test_the_default_beams_are_a_dft_of_which_the_strongest_is_kept(monkeypatch):
    monkeypatch.setattr("sionna_fris.knowledge.choosers._ENTRIES_AT_ONCE", 1000)
    beams, channels = fris.Beams(SCENARIO, no=0), SCENARIO.sample(20, seed=0)
    incoming = SCENARIO.line_of_sight([9, 0, 0]).bs_ris[:, 0]
    dft = np.fft.fft(np.eye(8)) * np.exp(-1j * np.angle(incoming))
    powers = [np.sum(abs(channels.effective(w)) ** 2, (1, 2)) for w in dft]
    np.testing.assert_allclose(swept(beams, channels).value, np.max(powers, 0), rtol=3e-3)
    assert beams.num_slots(channels) == 2 * (8 + 1)
    assert beams.num_slots(channels, has_surface=False) == 2
    assert beams.net_rate_factor(SCENARIO, 90) == pytest.approx(0.8)


def test_noise_makes_the_sweep_miss_as_often_as_noncoherent_detection_does():
    scenario = fris.Scenario(SCENARIO.surface, 1)
    # The second beam has its first null on the first.
    beams = fris.Beams(scenario, directions=[[1, 0, 0], [15**0.5, 1, 0]])
    channels = scenario.line_of_sight(directions=np.tile([1, 0, 0], (4000, 1)))
    gain = 8**2 * scenario.path_gains[0]
    missed = swept(beams, channels, no=gain / 2).gain < gain / 2
    assert missed.mean() == pytest.approx(np.exp(-2 / 2) / 2, abs=0.02)


def test_beams_to_points_focus_there():
    near = fris.Scenario(SCENARIO.surface, 1, near_field=True, direct_link=False)
    points = [[12, 10, 5], [12, 12, 5], [12, 7, 5]]
    seen = near.line_of_sight(points)
    found = swept(fris.Beams(near, points[::-1], no=0), seen)
    np.testing.assert_array_equal(found.w, fris.solve(seen, FINE, 8, "phase_gradient").w)


def test_bad_beams_are_refused():
    with pytest.raises(ValueError, match="give one of them"):
        fris.Beams(SCENARIO, [1, 2, 3], [1, 0, 0])
    with pytest.raises(ValueError, match="beams are for 8 ports but the channels have 64"):
        swept(fris.Beams(SCENARIO), fris.Scenario().sample(1), 1)
    with pytest.raises(ValueError, match=r"give Beams\(\.\.\., no="):
        swept(fris.Beams(SCENARIO), SCENARIO.sample(1))
