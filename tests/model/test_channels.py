import numpy as np
import pytest

import sionna_fris as fris
from tests.solvers.reference import gaussian, rayleigh


def test_from_hermitian_gives_the_papers_received_signal():
    rng = np.random.default_rng(0)
    G, h_r, h_d, w = gaussian(rng, 5, 3), gaussian(rng, 5), gaussian(rng, 3), gaussian(rng, 5)
    expected = h_d.conj().T + h_r.conj().T @ np.diag(w) @ G
    np.testing.assert_allclose(fris.Channels.from_hermitian(G, h_r, h_d).effective(w), expected)


@pytest.mark.parametrize("indices", [slice(1, 5), [1, 2, 3, 4]])
def test_take_counts_along_the_broadcast_batch(indices):
    rng = np.random.default_rng(0)
    channels = fris.Channels(gaussian(rng, 2, 1, 4, 2), gaussian(rng, 3, 4), gaussian(rng, 2))
    expected = channels.effective(np.ones(4)).reshape(6, 2)[1:5]
    np.testing.assert_allclose(channels.take(indices).effective(np.ones(4)), expected)


def test_a_stacked_axis_adds_its_powers():
    rng = np.random.default_rng(0)
    channels = fris.Channels(gaussian(rng, 3, 1, 4, 2), gaussian(rng, 3, 5, 4), gaussian(rng, 5, 2))
    w = gaussian(rng, 4)
    for axis in (0, 1, -1):
        expected = (np.abs(channels.effective(w)) ** 2).sum(axis=-1).sum(axis=axis)
        np.testing.assert_allclose(
            (np.abs(channels.stack_axis(axis).effective(w)) ** 2).sum(-1), expected
        )


def test_reference_gain_is_the_direct_link_or_else_one_port():
    links = (link.astype(np.complex64) * np.float32(1e-15) for link in rayleigh(20, 4, 3))
    channels = fris.Channels(*links)
    exact = fris.Channels(*(link.astype(complex) for link in channels))
    np.testing.assert_allclose(channels.reference_gain, np.mean(np.abs(exact.bs_ue) ** 2))
    one_port = np.mean(np.abs(exact.cascade()) ** 2)
    np.testing.assert_allclose(channels.without_direct().reference_gain, one_port)
    np.testing.assert_allclose(channels._replace(bs_ue=np.zeros(3)).reference_gain, one_port)


@pytest.mark.parametrize(
    ("links", "message"),
    [
        ([np.ones(4), np.ones(4)], r"bs_ris has shape \(4,\)"),
        ([np.ones((0, 2)), np.ones(0)], "at least one of each"),
        ([np.ones((4, 2)), np.ones(3)], r"ris_ue has shape \(3,\) .* give ris_ue as \[..., 4\]"),
        ([np.ones((4, 2)), np.ones(4), np.ones(4)], r"give bs_ue as \[..., 2\]"),
        (
            [np.ones((5, 4, 2)), np.ones((6, 4))],
            r"batch axes disagree \(bs_ris \(5,\), ris_ue \(6,\)",
        ),
        ([[[1, 2], [3, np.nan]], [1, 1]], r"bs_ris\[1, 1\] is .*nan.*finite"),
        ([np.ones((2, 2)), np.array([1, 0, complex(0, np.inf)])[::2]], r"ris_ue\[1\] is infj"),
        ([[[1e200]], [1]], "below 1e"),
    ],
)
def test_bad_links(links, message):
    with pytest.raises(ValueError, match=message):
        fris.Channels(*links)
