"""Users who stay in place while their channels fade and age."""

import numpy as np
import pytest
from scipy.special import j0

import sionna_fris as fris

SMALL = {"surface": fris.Surface(1, 2), "num_bs_ant": 2}
SIGHT = {"ris_ue_rician_factor_db": 0, "bs_ue_rician_factor_db": 0}


def test_fadings_hold_the_users_in_place():
    scenario = fris.Scenario(**SMALL, ue_radius=30, num_users=2, bs_ue_rician_factor_db=np.inf)
    draws = scenario.sample(5, seed=0, fadings=7)
    assert draws.batch_shape == (5, 7)
    assert (draws.bs_ue == draws.bs_ue[:, :1]).all()
    assert len(np.unique(draws.bs_ue[..., 0])) == 5 * 2
    assert len(np.unique(draws.ris_ue)) == draws.ris_ue.size
    np.testing.assert_array_equal(scenario.sample(2, 0, fadings=7).bs_ue, draws.bs_ue[:2])


@pytest.mark.parametrize("users", [{}, {"num_users": 2, "ue_radius": 20}])
def test_the_scattered_part_has_clarkes_correlation(users):
    times = np.array([0, -1e-3, 2e-3, 5e-3])

    def links(**changes):
        scenario = fris.Scenario(**SMALL | SIGHT | users | changes, speed=10)
        drop = scenario.fading.drop(10000, *map(np.random.default_rng, (0, 1)))
        then = drop.at(times)
        assert all(each.bs_ris is drop.channels.bs_ris for each in then)
        return [np.reshape([each[i] for each in then], (len(times), -1)) for i in (1, 2)]

    expected = j0(2 * np.pi * 10 * 3.5e9 / 299792458 * (times[:, None] - times))
    for link, sight in zip(links(), links(**dict.fromkeys(SIGHT, np.inf)), strict=True):
        scattered = (link / sight - 0.5**0.5) * 2**0.5
        np.testing.assert_allclose(
            scattered @ scattered.conj().T / link.shape[1], expected, atol=0.03
        )
