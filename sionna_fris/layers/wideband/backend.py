"""The two operations that the wideband layers need beyond `sionna_fris.layers.backend`."""

from sionna_fris.layers.backend import FRAMEWORK, Tensor, tf, torch


def cholesky(matrix: Tensor) -> Tensor:
    """Return the lower triangular L with ``L @ L^H == matrix``."""
    if FRAMEWORK == "tensorflow":
        return tf.linalg.cholesky(matrix)
    return torch.linalg.cholesky_ex(matrix).L


def current_graph() -> object:
    """Return the TensorFlow graph being traced, outside which its tensors are void, or None."""
    is_tracing = FRAMEWORK == "tensorflow" and not tf.executing_eagerly()
    return tf.compat.v1.get_default_graph() if is_tracing else None
