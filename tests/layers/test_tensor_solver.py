import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sionna_fris as fris
from sionna_fris.layers.tensor import polygon
from tests.layers.helpers import (
    QPSK,
    arrays,
    assert_consistent,
    brute_force,
    gaussian,
    rayleigh,
    tensors,
)

CODEBOOKS = {
    "one_bit": fris.Codebook.uniform(2),
    "fine": fris.Codebook.uniform(64),
    "lossy": fris.Codebook.phase_dependent(5),
    "half_plane": fris.Codebook([1, 0.5 + 0.5j]),
    "unequal": fris.Codebook([gaussian(1 + m % 3, seed=m) for m in range(6)], amplifying=True),
}
METHODS = {
    "ao": fris.AlternatingOptimization(trace=True),
    "starts": fris.AlternatingOptimization(num_starts=2, seed=2**40 + 3, trace=True),
    "random_starts": fris.AlternatingOptimization(
        init="random", num_starts=2, seed=2**40 + 3, trace=True
    ),
    "cut_short": fris.AlternatingOptimization(init="random", tol=0.05, max_iterations=2),
    "grid": fris.AlternatingOptimization(step=fris.GridStep(7)),
    "top_h": fris.TopH(),
    "random_ports": fris.RandomPorts(seed=4),
    "fixed_ports": fris.FixedPorts(max_nodes=0),
}


def on_tensors(channels, codebook, num_active, precision, method="ao", compiled=lambda fn: fn):
    """Return the channels as rounded to `precision`, and their solution."""
    channels = tensors(channels, precision)
    layer = fris.FRISOptimizer(codebook, num_active, method, engine="tensor", precision=precision)
    return arrays(channels), arrays(compiled(layer)(channels))


def assert_honest(found, best):
    assert (found.upper_bound >= best * (1 - 1e-12)).all()
    assert (found.gain[found.certified] >= best[found.certified] * (1 - 1e-7)).all()


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
@pytest.mark.parametrize(
    ("codebook", "direct"),
    [(QPSK, 0), (QPSK, 1), (CODEBOOKS["unequal"], 1), (CODEBOOKS["lossy"], 0)],
)
def test_every_method_matches_numba(method, codebook, direct, precision, rtol):
    weak = rayleigh(30, 6, 3, direct, scale=1e-10)
    channels, found = on_tensors(weak, codebook, 3, precision, method)
    expected = fris.solve(channels, codebook, 3, method)
    np.testing.assert_allclose(found.gain, expected.gain, rtol=rtol)
    assert_consistent(found, channels, codebook, rtol)
    assert_honest(found, brute_force(channels, codebook, 3))
    if getattr(method, "num_starts", 1) == 1:  # Rounding decides which of two equal starts wins.
        np.testing.assert_array_equal(found.iterations, expected.iterations)
        np.testing.assert_allclose(found.trace, expected.trace, rtol=rtol)


@pytest.mark.parametrize("name", ["cut_short", "random_starts"])
def test_a_general_codebook_and_random_starts_in_every_mode(compiled, name):
    codebook, method = CODEBOOKS["unequal"], METHODS[name]
    weak = rayleigh(30, 6, 3, scale=1e-10)
    channels, found = on_tensors(weak, codebook, 3, "single", method, compiled)
    np.testing.assert_allclose(
        found.gain, fris.solve(channels, codebook, 3, method).gain, rtol=2e-5
    )


@pytest.mark.parametrize("codebook", CODEBOOKS.values(), ids=CODEBOOKS)
@pytest.mark.parametrize(("direct", "precision"), [(0, "single"), (1, "double")])
def test_one_antenna_is_solved_and_proved(codebook, direct, precision):
    num_active = 1 if codebook.size > 8 else 4
    weak = rayleigh(40, 6, 1, direct, scale=1e-10)
    channels, found = on_tensors(weak, codebook, num_active, precision)
    best = brute_force(channels, codebook, num_active)
    np.testing.assert_allclose(found.gain, best, rtol=1e-7)
    assert found.certified.all()
    assert_honest(found, best)


@settings(max_examples=12)
@given(
    seed=st.integers(0, 1000),
    codebook=st.sampled_from([QPSK, CODEBOOKS["one_bit"], CODEBOOKS["half_plane"]]),
    num_active=st.integers(1, 4),
    scale=st.sampled_from([1e-12, 1, 1e9]),
    collinear=st.booleans(),
)
def test_ties_zeros_and_collinear_ports(seed, codebook, num_active, scale, collinear):
    parts = np.random.default_rng(seed).integers(-2, 3, (50, 5, 2))
    points = scale * parts @ [1, 0 if collinear else 1j]
    lattice = fris.Channels.from_cascade(points[:, 1:, None], points[:, :1])
    channels, found = on_tensors(lattice, codebook, num_active, "double")
    best = brute_force(channels, codebook, num_active)
    np.testing.assert_allclose(found.gain, best, rtol=1e-12, atol=1e-25 * scale**2)
    assert found.certified.all()


@pytest.mark.parametrize(
    "codebook", [fris.Codebook.uniform(8), fris.Codebook.random(256, 4, seed=0)]
)
def test_the_table_has_room_for_a_large_surface(codebook):
    channels, found = on_tensors(rayleigh(10, 256, 1, direct=0), codebook, 64, "double")
    np.testing.assert_allclose(found.gain, fris.solve(channels, codebook, 64).gain, rtol=1e-12)
    assert found.certified.all()


def test_a_full_table_gives_a_feasible_result_and_no_false_certificate(
    monkeypatch, precision, rtol
):
    monkeypatch.setattr(polygon, "capacity", lambda _: 4)
    codebook = fris.Codebook.random(32, 8, seed=0)
    method = fris.AlternatingOptimization(max_iterations=1)
    channels, found = on_tensors(rayleigh(200, 32, 1, direct=0), codebook, 16, precision, method)
    best = fris.select_ports(channels.cascade()[..., 0], codebook, 16).gain
    assert (found.gain < best * (1 - 1e-4)).any()
    assert_consistent(found, channels, codebook, rtol)
    assert (found.upper_bound >= best * (1 - rtol)).all()
    np.testing.assert_allclose(found.gain[found.certified], best[found.certified], rtol=rtol)


def test_single_precision_does_not_certify_what_it_cannot_tell_apart():
    # The two ports differ by one part in 1e8, which float32 cannot see in their powers.
    close = fris.Channels.from_cascade([[1, 0], [1, 2e-4]])
    channels, found = on_tensors(close, QPSK, 1, "single")
    assert not found.certified
    assert found.upper_bound >= brute_force(channels, QPSK, 1)


@pytest.mark.parametrize("engine", ["host", "tensor"])
def test_a_gain_that_underflows_keeps_its_configuration_and_a_true_bound(engine):
    faint = tensors(rayleigh(10, 6, 3, direct=0, scale=1e-24), "single")
    found = arrays(fris.FRISOptimizer(QPSK, 3, engine=engine)(faint))
    expected = fris.solve(arrays(faint), QPSK, 3)
    np.testing.assert_array_equal(found.ports, expected.ports)
    assert (found.upper_bound >= expected.upper_bound).all()


@pytest.mark.parametrize("method", ["ao", "top_h"])
def test_a_zero_channel_is_valid_and_nan_stays_in_its_realisation(method):
    links = rayleigh(3, 6, 2)
    links.ris_ue[0], links.bs_ue[0], links.ris_ue[1, 2] = 0, 0, np.nan
    _, found = on_tensors(links, QPSK, 2, "single", method)
    assert (found.gain[0], found.upper_bound[0], found.f[0].tolist()) == (0, 0, [1, 0])
    assert np.isnan(found.gain[1])
    assert found.certified.tolist() == [True, False, False]
    assert found.gain[2] == pytest.approx(
        fris.solve(links.take([2]), QPSK, 2, method).gain[0], 1e-5
    )


def test_ray_traced_channels(real_data, precision, rtol):
    stored = np.load(real_data / "street_canyon.npz")
    blocked, codebook = fris.Channels(stored["bs_ris"], stored["ris_ue"]), fris.Codebook.uniform(8)
    channels, found = on_tensors(blocked, codebook, 8, precision)
    np.testing.assert_allclose(found.gain, fris.solve(channels, codebook, 8).gain, rtol=rtol)
