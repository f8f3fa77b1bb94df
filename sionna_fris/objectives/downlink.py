"""Linear precoding for single-antenna users, through the dual uplink.

Users that send with powers q and are heard through LMMSE filters reach certain SINRs. The same
filters, as beams, reach the same SINRs in the downlink with the same total power (Schubert and
Boche, "Solution of the Multiuser Downlink Beamforming Problem with Individual SINR Constraints",
2004). So only q is searched for.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sionna_fris import _checks
from sionna_fris.model.transmission import rate
from sionna_fris.objectives.base import RateObjective, adjoint, squared, unit_length
from sionna_fris.objectives.uplink import HIGH_SNR
from sionna_fris.shim.dispatch import Complexes, Reals, operations

# Powers and beams are found within this range of SNRs, and then judged at the true one. Below it
# the best powers no longer depend on the SNR, and above it the noise is lost in rounding.
_LEAST_SNR, _MOST_SNR = 1e-6, 1e24


@dataclass(frozen=True)
class DownlinkObjective(RateObjective):
    """An objective of the users' rates, where each treats the others' streams as noise."""

    weights: float | Sequence[float] | None = None
    per_row = ("no", "weights")

    def weights_of(self, num_rows: int) -> Reals:
        """Return [R], the weight of each row. ``np.full`` would break ``torch.compile``."""
        return np.ones(num_rows) * np.array(1.0 if self.weights is None else self.weights)

    def best_uplink(self, h: Complexes, gram: Complexes) -> tuple[Reals, Reals]:
        """Return the best q [B, F, R], and the value's slope there in each user's rate, [B, R].

        `h` [B, F, R, N] has unit noise, and `gram` is ``h h^H``.
        """
        raise NotImplementedError

    def precoder(self, h: Complexes) -> Complexes:
        return self._solve(h)[0]

    def gradient(self, h: Complexes) -> tuple[Reals, Complexes]:
        precoder, q, weights = self._solve(h)
        # The best powers add no slope, so it is that of the uplink's weighted sum rate at q.
        amplitudes = np.sqrt(q)[..., None]
        errors, filters = _lmmse(amplitudes * self.at_unit_noise(h))
        worth = weights[:, None] / (h.shape[1] * np.diagonal(errors, 0, -2, -1).real)
        slope = amplitudes * ((errors * worth[..., None, :]) @ filters) / math.log(2)
        return self.delivered(h @ precoder)[0], self.at_unit_noise(slope)

    def _solve(self, h: Complexes) -> tuple[Complexes, Reals, Reals]:
        """Return the precoder, and the `best_uplink` whose SINRs it gives."""
        h = self.at_unit_noise(h)
        scale = working_scale(squared(h).sum(axis=(2, 3)).mean(axis=1), 1.0, _MOST_SNR)
        h = np.multiply(h, scale[:, None, None, None], order="C")
        q, weights = self.best_uplink(h, h @ adjoint(h))
        beams = unit_length(adjoint(_lmmse(np.sqrt(q)[..., None] * h)[1]))
        # Equal SINRs both ways, p_u / (1 + sum_v leaks_uv p_v) = q_u / (1 + sum_v q_v leaks_vu).
        identity = np.eye(q.shape[-1])
        leaks = q[..., None] * squared(h @ beams) * (1 - identity)
        # The 1e-14 keeps the system regular where the leaks round the noise away.
        system = identity * (1 + (1 + 1e-14) * leaks.sum(axis=-2, keepdims=True)) - leaks
        powers = np.linalg.solve(system, q[..., None])[..., 0].clip(min=0)
        powers /= powers.sum(axis=2).mean(axis=1)[:, None, None]
        return beams * np.sqrt(powers)[..., None, :], q, weights

    def user_rates(self, streams: Complexes) -> Reals:
        """Return [..., R], each user's mean rate over `streams` [..., F, R, R]."""
        ops, (num_rows, num_streams) = operations(streams), streams.shape[-2:]
        if len(streams.shape) < 3 or num_rows != num_streams:
            fix = "[..., subcarriers, R, R], from a precoder with a column for each row"
            raise _checks.wrong_shape("streams", streams.shape, fix)
        snrs = squared(self.at_unit_noise(streams))
        identity = ops.like(np.eye(num_rows), snrs)
        wanted, others = (ops.reduce_sum(snrs * x, -1) for x in (identity, 1 - identity))
        return ops.reduce_mean(rate(wanted / (1 + others)), -2)


def working_scale(gain: Reals, no: float, most_snr: float = 1e12) -> Reals:
    """Return the factor that takes a channel of this power `gain` to an SNR in the usable range."""
    gain = np.maximum(gain, 1e-280)
    with np.errstate(over="ignore"):
        return np.sqrt(np.clip(gain / no, _LEAST_SNR, most_snr) / gain)


def _lmmse(a: Complexes) -> tuple[Complexes, Complexes]:
    """Return the error covariance ``B = (I + a a^H)^-1`` [..., R, R], and the filters ``B a``."""
    identity, gram = np.eye(a.shape[-2]), a @ adjoint(a)
    is_high = np.einsum("...uu->...", gram).real > HIGH_SNR
    gram[is_high] = 0
    errors = np.asarray(np.linalg.inv(identity + gram), np.complex128)
    filters = errors @ a
    if is_high.any():
        columns = adjoint(a[is_high])
        stacked = np.concatenate([columns, np.broadcast_to(identity, gram[is_high].shape)], axis=-2)
        basis, triangle = np.linalg.qr(stacked)
        root = np.linalg.inv(triangle)
        errors[is_high] = root @ adjoint(root)
        filters[is_high] = root @ adjoint(basis[:, : a.shape[-1]])
    return errors, filters
