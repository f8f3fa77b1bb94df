"""The arithmetic of `dispatch`."""

from sionna_fris.shim.dispatch import along_batch, norm, scaled, tiny

__all__ = ["along_batch", "norm", "scaled", "tiny"]
