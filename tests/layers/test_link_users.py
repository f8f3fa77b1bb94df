"""FRISLink to several users, or with several streams."""

import numpy as np
import pytest
from scipy import stats

import sionna_fris as fris
from sionna_fris.layers import modem
from sionna_fris.shim import backend
from sionna_fris.shim.backend import phy
from tests.layers.helpers import QPSK, gaussian
from tests.layers.test_link import error_rate, rayleigh_ber

ROWS = fris.MIMOChannels(1e-5 * gaussian(6, 3), 1e-5 * gaussian(1, 2, 6), 1e-10 * gaussian(1, 2, 3))
COUPLING = fris.Coupling.isotropic(fris.Surface(2, 3))


def qpsk_ber(sinr):
    return stats.norm.sf(np.sqrt(sinr))


def noise_at(ebno_db):
    """The physical noise power of uncoded QPSK over ROWS, for a power of 1 in both streams."""
    return 10 ** (-ebno_db / 10) / 2 * ROWS.reference_gain / 2


def zero_forcing_bers(h, ebno_db):
    return qpsk_ber(0.5 / (noise_at(ebno_db) * np.diag(np.linalg.inv(h @ h.conj().T)).real))


def test_each_users_ber_under_zero_forcing_is_that_of_its_rayleigh_branches(compiled):
    # Of 4 antennas, nulling 2 other users leaves 2 branches. The users are 0, 3 and 6 dB down.
    places = [(50 * 10 ** (loss / 25), 0, 5) for loss in (0, 3, 6)]
    scenario = fris.Scenario(fris.Surface(1, 2), 4, ue_positions=places, gain_at_1m_db=-160)
    nearest = 1e-16 * 50**-2.5
    link = fris.FRISLink(
        fris.FRISChannel(scenario), k=8, n=None, precoder="zf", reference_gain=nearest
    )
    outputs = compiled(link)(30_000, backend.cast(0.0, "float32"))
    expected = [rayleigh_ber(10 ** (-loss / 10), 2) for loss in (0, 3, 6)]
    np.testing.assert_allclose(error_rate(outputs, (0, 2)), expected, rtol=0.04)


def test_sim_ber_counts_the_errors_of_all_users():
    link = fris.FRISLink(fris.FRISChannel(ROWS), k=2000, n=None, precoder="zf")
    ber, _ = phy.utils.sim_ber(link, np.array([-2.0]), 50, 1, verbose=False)
    assert float(ber[0]) == pytest.approx(zero_forcing_bers(ROWS.bs_ue[0], -2).mean(), rel=0.04)


@pytest.mark.parametrize(
    ("coupling", "known"),
    [(None, None), (COUPLING, COUPLING), (COUPLING, None)],
    ids=["isolated", "coupled", "unknown to the optimizer"],
)
def test_zero_forcing_is_of_the_channel_through_the_surface(coupling, known, precision):
    problem = {"objective": fris.MinRate(noise_at(-8)), "coupling": known}
    link = fris.FRISLink(
        fris.FRISChannel(ROWS, precision=precision),
        fris.FRISOptimizer(QPSK, 1, "exhaustive", precision=precision, **problem),
        k=20_000,
        n=None,
        precoder="zf",
        coupling=coupling,
        precision=precision,
    )
    h = ROWS.effective(fris.solve(ROWS, QPSK, 1, "exhaustive", **problem).w, coupling)[0]
    found = error_rate(link(10, -8.0), (0, 2))
    np.testing.assert_allclose(found, zero_forcing_bers(h, -8), rtol=0.05)


def interfered_bers(streams, no):
    """[2], the exact BER of QPSK at each of two rows, over the four symbols of the other stream."""
    symbols = np.exp(0.25j * np.pi * np.array([1, 3, 5, 7]))
    own, other = np.diag(streams), np.diag(streams[:, ::-1])
    margins = np.sqrt(0.5) + (other / own)[:, None] * symbols
    return stats.norm.sf(margins.real * np.abs(own)[:, None] * np.sqrt(2 / no)).mean(1)


@pytest.mark.parametrize("precoder", ["rzf", "objective"])
def test_a_user_hears_the_others_stream_as_interference(precoder):
    optimizer = fris.FRISOptimizer(QPSK, 2, "top_h")
    link = fris.FRISLink(fris.FRISChannel(ROWS), optimizer, k=20_000, n=None, precoder=precoder)
    best, no = fris.solve(ROWS, QPSK, 2, "top_h"), noise_at(-11)
    h = ROWS.effective(best.w)[0]
    beams = np.linalg.inv(h.conj().T @ h + 2 * no * np.eye(3)) @ h.conj().T
    beams = beams / np.linalg.norm(beams, axis=0) / 2**0.5
    expected = interfered_bers(h @ (beams if precoder == "rzf" else best.precoder[0]), no)
    np.testing.assert_allclose(error_rate(link(10, -11.0), (0, 2)), expected, rtol=0.05)


def test_pilots_steer_the_precoder_and_the_coupled_channel_carries():
    pilots = fris.Pilots(QPSK, 3, no=1e-40)
    link = fris.FRISLink(
        fris.FRISChannel(ROWS),
        fris.FRISOptimizer(QPSK, 3, "top_h"),
        k=20_000,
        n=None,
        precoder="zf",
        estimator=fris.FRISPilotEstimator(pilots),
        coupling=COUPLING,
    )
    known = pilots.estimate(ROWS, coupling=COUPLING)
    w = fris.solve(known, QPSK, 3, "top_h").w
    beams = np.linalg.pinv(known.effective(w)[0])
    streams = ROWS.effective(w, COUPLING)[0] @ beams / np.linalg.norm(beams, axis=0) / 2**0.5
    found = error_rate(link(10, -13.0), (0, 2))
    np.testing.assert_allclose(found, interfered_bers(streams, noise_at(-13)), rtol=0.05)


def test_the_streams_of_capacity_are_decoded_jointly_at_their_own_snrs():
    objective = fris.Capacity(noise_at(-7))
    optimizer = fris.FRISOptimizer(QPSK, 1, "exhaustive", objective=objective)
    link = fris.FRISLink(fris.FRISChannel(ROWS), optimizer, k=20_000, n=None, precoder="objective")
    rates = fris.solve(ROWS, QPSK, 1, "exhaustive", objective=objective).rates[0]
    found = error_rate(link(20, -7.0), (0, 2))
    np.testing.assert_allclose(found, qpsk_ber(2**rates - 1), rtol=0.05, atol=2e-4)


def test_joint_detection_is_sionnas_lmmse_and_survives_a_stream_without_power(compiled):
    y, h = (backend.cast(gaussian(4, 3, size), "complex64") for size in (1, 2))
    no, detect = backend.cast(np.full((1, 1, 1), 0.3), "float32"), compiled(modem.jointly)
    expected = phy.mimo.lmmse_equalizer(y[..., 0], h, backend.like(0.3 * np.eye(3), h))
    for ours, sionnas in zip(detect(y, h, no), expected, strict=True):
        np.testing.assert_allclose(backend.to_numpy(ours)[..., 0], backend.to_numpy(sionnas), 1e-3)
    x_hat, variance = map(backend.to_numpy, detect(y, h * backend.like([1, 0], h), no))
    assert (x_hat[:, 1] == 0).all()
    np.testing.assert_allclose(variance[:, 1], 1e12, rtol=1e-3)


def test_the_decoder_is_told_of_the_interference():
    link = fris.FRISLink(fris.FRISChannel(ROWS), k=100, n=500, reference_gain=1)
    # Without noise, this interference turns one coded bit in 4, which rate 1/5 can mend.
    h = np.tile([[1, 0.8 + 0.8j], [0.8 - 0.8j, 1]], (10, 1, 1))
    assert error_rate(link.transmit(h, 60.0)) < 0.02


def test_users_without_any_channel_get_coin_tosses():
    link = fris.FRISLink(fris.FRISChannel(ROWS.without_direct()), n=None, precoder="zf")
    np.testing.assert_allclose(error_rate(link(20, 30.0), (0, 2)), 0.5, atol=0.02)


def test_more_users_than_antennas_are_pointed_out():
    crowd = fris.FRISChannel(fris.Scenario(fris.Surface(1, 2), 2, num_users=3))
    with pytest.warns(UserWarning, match="2 antennas cannot keep 3 streams apart") as caught:
        fris.FRISLink(crowd, n=None)
    assert caught[0].filename == __file__
    with pytest.raises(ValueError, match="an antenna for each of 3 rows"):
        fris.FRISLink(crowd, n=None, precoder="zf")(1, 0.0)


def test_a_stream_to_the_eavesdropper_is_pointed_out():
    optimizer = fris.FRISOptimizer(QPSK, 1, objective=fris.SecrecyRate(1e-20))
    with pytest.warns(UserWarning, match="the eavesdropper's too"):
        fris.FRISLink(fris.FRISChannel(ROWS), optimizer, n=None)
