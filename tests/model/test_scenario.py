import numpy as np
import pytest

import sionna_fris as fris

# Squared distances in the paper's geometry, to the power -2.5 / 2.
BS_RIS, RIS_UE, BS_UE = np.array([200, 1725, 2525]) ** -1.25


def covariance(samples):
    return samples.T @ samples.conj() / len(samples)


@pytest.mark.parametrize(
    "surface", [fris.Surface(), fris.Surface(16, 16, 0.125), fris.Surface(1, 5)]
)
def test_sample_covariance(surface):
    count, kappa = 10_000, 10**0.3
    channels = fris.Scenario(surface, num_bs_ant=2).sample(count, seed=0)
    scattered = (channels.bs_ris - channels.bs_ris.mean(axis=0)) * np.sqrt((1 + kappa) / BS_RIS)
    links = scattered[..., 0], scattered[..., 1], channels.ris_ue / np.sqrt(RIS_UE)
    joint = np.hstack([*links, channels.bs_ue / np.sqrt(BS_UE)])
    expected = np.eye(joint.shape[1])
    expected[:-2, :-2] = np.kron(np.eye(3), surface.correlation)
    assert np.abs(covariance(joint) - expected).max() < 4.5 / np.sqrt(count)
    assert np.abs(joint.T @ joint / count).max() < 5.5 / np.sqrt(count)  # Circular symmetry.


@pytest.mark.parametrize("rician_factor_db", [-5, 3, 10])
@pytest.mark.parametrize("los_model", ["plane_wave", "half_wavelength", "random_phase"])
def test_rician_factor_and_path_loss(rician_factor_db, los_model):
    fields = {"rician_factor_db": rician_factor_db, "los_model": los_model, "gain_at_1m_db": -30}
    channels = fris.Scenario(num_bs_ant=4, direct_loss_db=10, **fields).sample(5000, seed=1)
    mean, variance = channels.bs_ris.mean(axis=0), channels.bs_ris.var(axis=0)
    assert 10 * np.log10(np.mean(np.abs(mean) ** 2) / variance.mean()) == pytest.approx(
        rician_factor_db, abs=0.1
    )
    powers = [np.mean(np.abs(link) ** 2) for link in channels]
    np.testing.assert_allclose(powers, [1e-3 * BS_RIS, 1e-3 * RIS_UE, 1e-4 * BS_UE], rtol=0.02)


def test_line_of_sight_has_the_phases_of_the_true_distances():
    wavelength, far = 299_792_458 / 28e9, np.array([3000.0, -2000.0, 900.0])
    scenario = fris.Scenario(
        fris.Surface(2, 3), 4, 28e9, (0, 0, 0), tuple(far), rician_factor_db=np.inf
    )
    ports = far + wavelength * scenario.surface.positions
    antennas = wavelength * np.outer([-0.75, -0.25, 0.25, 0.75], [0, 1, 0])
    expected = np.exp(-2j * np.pi * np.linalg.norm(ports[:, None] - antennas, axis=-1) / wavelength)
    bs_ris = scenario.sample(1).bs_ris[0]
    np.testing.assert_allclose(bs_ris / np.abs(bs_ris), expected, atol=1e-4)


def test_the_paper_multiplies_the_line_of_sight_by_the_root_too():
    physical, printed = (
        fris.Scenario(rician_factor_db=np.inf),
        fris.Scenario.paper(rician_factor_db=np.inf),
    )
    expected = physical.surface.correlation_root @ physical.sample(1).bs_ris
    np.testing.assert_allclose(printed.sample(1).bs_ris, expected, atol=1e-14)


@pytest.mark.parametrize("direct_link", [True, False])
def test_reference_gain_is_the_mean_of_its_samples(direct_link):
    scenario = fris.Scenario.paper(direct_link=direct_link, direct_loss_db=6)
    np.testing.assert_allclose(
        scenario.sample(3000, seed=0).reference_gain, scenario.reference_gain, 0.02
    )


def test_a_seed_fixes_each_realisation():
    many = fris.Scenario().sample(5, seed=3)
    few = fris.Scenario(direct_link=False).sample(2, seed=3)
    assert few.bs_ue is None
    np.testing.assert_array_equal(few.bs_ris, many.bs_ris[:2])
    assert not np.any(fris.Scenario().sample(5, seed=4).ris_ue == many.ris_ue)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"num_bs_ant": 0}, "num_bs_ant=0"),
        ({"surface": 64}, "surface=64 is not a Surface"),
        ({"ue_position": (1, 2)}, r"ue_position=\(1, 2\).*three numbers"),
        ({"ue_position": (10, 10, 5)}, "move them apart"),
        ({"rician_factor_db": np.nan}, "rician_factor_db=nan"),
        ({"los_model": "planewave"}, "did you mean 'plane_wave'"),
        ({"direct_link": "no"}, "direct_link='no'.*True or False"),
    ],
)
def test_bad_fields(fields, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fris.Scenario(**fields)
