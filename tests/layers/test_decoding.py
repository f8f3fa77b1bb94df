import numpy as np
import pytest

from sionna_fris.layers.modem import EarlyStopping, ldpc_code
from sionna_fris.shim import backend


@pytest.mark.parametrize(
    ("k", "n", "rows"), [(100, 200, 4), (40, 200, None)], ids=["punctured", "all parity bits"]
)
def test_stopping_early_decides_as_all_of_sionnas_iterations_do(k, n, rows):
    encoder, decoder = ldpc_code(k, n, rows, "single")
    rng = np.random.default_rng(0)
    sent = rng.integers(2, size=(33, 3, k))
    signs = 2 * backend.to_numpy(encoder(backend.cast(sent, "float32"))) - 1
    mean = 4 * k / n * 10 ** np.linspace(-0.2, 1.2, 33)[:, None, None]  # Eb/N0 from -2 to 12 dB.
    logits = np.float32(mean * signs + np.sqrt(2 * mean) * rng.standard_normal(signs.shape))

    expected = backend.to_numpy(decoder(backend.cast(logits, "float32")))
    decided = EarlyStopping(decoder)(logits)
    is_right = (expected == sent).all(-1)
    assert 0.1 < is_right.mean() < 0.9
    np.testing.assert_array_equal((decided == sent).all(-1), is_right)
    # A block that never settles may follow the rounding of compiled code.
    assert np.mean(decided != expected) < 0.02 * np.mean(sent != expected)
