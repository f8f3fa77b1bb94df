"""Sionna's ``KroneckerModel``, applied to the links so that the optimizer sees it."""

from typing import Protocol

import numpy as np

from sionna_fris import _checks
from sionna_fris.model.channels import Links, MIMOChannels
from sionna_fris.shim import backend
from sionna_fris.shim.backend import Tensor, phy

_SIDES = ("r_tx", "r_rx")


class Kronecker(Protocol):
    """Sionna's ``KroneckerModel``."""

    r_tx: Tensor | None
    r_rx: Tensor | None


def check_kronecker(spatial_corr: Kronecker | None) -> None:
    """Refuse a `spatial_corr` that is not None or a ``KroneckerModel`` of correlation matrices."""
    if spatial_corr is None:
        return
    _checks.instance(
        "spatial_corr", spatial_corr, phy.channel.KroneckerModel, "KroneckerModel(r_tx, r_rx)"
    )
    for side, matrix in zip(_SIDES, matrices_of(spatial_corr), strict=True):
        if matrix is not None and not _is_positive_definite(matrix):
            raise ValueError(
                f"spatial_corr.{side}, of shape {matrix.shape}, has no Cholesky factor: give one "
                "Hermitian, positive definite matrix, such as exp_corr_mat(0.7, antennas)"
            )


def matrices_of(spatial_corr: Kronecker) -> list[np.ndarray | None]:
    """Return ``r_tx`` and ``r_rx``, each an array or None."""
    matrices = (getattr(spatial_corr, side) for side in _SIDES)
    return [None if matrix is None else backend.to_numpy(matrix) for matrix in matrices]


def kronecker_of(matrices: list[np.ndarray | None]) -> Kronecker:
    """Return the model whose `matrices_of` these are."""
    tensors = [None if x is None else backend.cast(x, x.dtype.name) for x in matrices]
    is_double = any(x is not None and x.dtype == np.complex128 for x in matrices)
    return phy.channel.KroneckerModel(*tensors, precision="double" if is_double else "single")


def correlated(spatial_corr: Kronecker | None, direction: str, links: Links) -> Links:
    """Return links whose effective channel, for any w, is ``spatial_corr`` of that of `links`."""
    if spatial_corr is None:
        return links
    bs_ris, ris_ue, bs_ue = links.as_mimo()
    at_bs, at_rows = _SIDES if direction == "downlink" else _SIDES[::-1]
    right = _factor(spatial_corr, at_bs, links.num_bs_ant, bs_ris)
    left = _factor(spatial_corr, at_rows, links.num_rows, bs_ris)
    right = backend.matrix_transpose(right)
    direct = None if bs_ue is None else left @ bs_ue @ right
    rows = MIMOChannels._make([bs_ris @ right, left @ ris_ue, direct])
    return rows if isinstance(links, MIMOChannels) else rows.row(0)


def _factor(spatial_corr: Kronecker, side: str, size: int, like: Tensor) -> Tensor:
    """Return [size, size], which multiplies a vector over the antennas at one end."""
    matrix = getattr(spatial_corr, side)
    if matrix is None:
        return backend.like(np.eye(size), like)
    if tuple(matrix.shape) != (size, size):
        raise ValueError(
            f"spatial_corr.{side} has shape {tuple(matrix.shape)} but that end has {size} "
            f"antennas: give [{size}, {size}], or another direction"
        )
    factor = backend.cholesky(backend.like(matrix, like))
    return backend.conj(factor) if side == "r_tx" else factor


def _is_positive_definite(matrix: np.ndarray) -> bool:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not np.isfinite(matrix).all():
        return False
    is_hermitian = np.abs(matrix - matrix.conj().T).max() <= 1e-5 * np.abs(matrix).max()
    return bool(is_hermitian and np.linalg.eigvalsh(matrix)[0] > 0)
