from types import SimpleNamespace

import numpy as np
import pytest

import sionna_fris as fris
from sionna_fris.knowledge.base import EstimationError
from sionna_fris.link.pipeline import Pipeline
from sionna_fris.shim.arrays import NumPyRandomness
from tests.solvers.reference import gaussian


def seeded():
    return NumPyRandomness(np.random.default_rng(1))


def test_the_pipeline_is_its_equations_on_the_generators_numbers():
    rng = np.random.default_rng(0)
    true = fris.Channels(gaussian(rng, 5, 2), gaussian(rng, 7, 5), 1e-3 * gaussian(rng, 7, 2))
    best = SimpleNamespace(w=gaussian(rng, 7, 5), f=gaussian(rng, 7, 2))
    configured = Pipeline(lambda _: best, (EstimationError(-10),), 20).run(true, seeded())
    numbers = seeded().generator
    for link, known, rank in zip(true, configured.known, (2, 1, 1), strict=True):
        power = np.mean(np.abs(link) ** 2, tuple(range(-rank, 0)), keepdims=True)
        white = numbers.standard_normal((7, *link.shape[-rank:], 2)) @ [1, 1j]
        np.testing.assert_allclose(known, link + np.sqrt(0.1 * power / 2) * white)

    turned = np.exp(1j * numbers.normal(0, np.radians(20), (7, 5)))
    x = true.bs_ue + np.einsum("bm,bm,mn->bn", true.ris_ue, best.w * turned, true.bs_ris)
    np.testing.assert_allclose(configured.beamformed(), (x * best.f).sum(-1))

    bare, direct = Pipeline().run(true, seeded(), known=configured.known), configured.known.bs_ue
    f = direct.conj() / np.linalg.norm(direct, axis=-1, keepdims=True)
    np.testing.assert_allclose(bare.beamformed(), (true.bs_ue * f).sum(-1))
    assert not Pipeline().run(true.without_direct(), seeded()).beamformed().any()


def test_streams_reach_rows_in_each_direction():
    rng = np.random.default_rng(0)
    true = fris.MIMOChannels(gaussian(rng, 5, 2), gaussian(rng, 7, 3, 5))
    best = SimpleNamespace(w=gaussian(rng, 7, 5), precoder=gaussian(rng, 7, 2, 4))
    h = np.einsum("brm,bm,mn->brn", true.ris_ue, best.w, true.bs_ris)
    down, up = (Pipeline(lambda _: best, direction=x) for x in ("downlink", "uplink"))
    np.testing.assert_allclose(down.run(true, seeded()).streams(), h @ best.precoder)
    np.testing.assert_allclose(up.run(true, seeded()).streams(), h.swapaxes(1, 2) / 3**0.5)
    with pytest.raises(TypeError, match="no precoder for 3 rows"):
        Pipeline(lambda _: SimpleNamespace(w=best.w, f=None)).run(true, seeded()).streams()


def test_each_row_has_the_stated_error_however_weak():
    true = fris.MIMOChannels(np.ones((4, 1)), np.ones((3000, 2, 4)) * [[1], [1e-6]])
    known = Pipeline(knowledge=(EstimationError(-10),)).learn(true, seeded())
    nmse = np.mean(np.abs(known.ris_ue / true.ris_ue - 1) ** 2, (0, 2))
    np.testing.assert_allclose(nmse, 0.1, rtol=0.04)


def test_a_port_that_was_not_measured_stays_off_whoever_chooses_it():
    true, ports = fris.Scenario(fris.Surface(3, 3), 3).sample(5, seed=0), [7, 1, 4, 5]
    every = SimpleNamespace(w=np.ones(9), f=gaussian(np.random.default_rng(0), 3))
    pilots = fris.Pilots(fris.Codebook.uniform(4), 3, no=1e-9, ports=ports)
    found = Pipeline(lambda _: every, (pilots,)).run(true, seeded()).beamformed()
    np.testing.assert_allclose(found, true.effective(1.0 * np.isin(np.arange(9), ports)) @ every.f)
