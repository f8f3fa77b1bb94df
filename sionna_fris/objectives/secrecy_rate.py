"""The secrecy capacity of one user against an eavesdropper."""

import math
from dataclasses import dataclass

import numpy as np

from sionna_fris import _checks
from sionna_fris.model.transmission import rate
from sionna_fris.objectives.base import RateObjective, adjoint, squared, unit_length
from sionna_fris.objectives.capacity import filled_rate
from sionna_fris.shim.dispatch import Complexes, Reals, operations

_ROUNDS, _BISECTIONS = 8, 60
_MOST_SNR = 1e30  # Beyond it the noise is lost in rounding, and products of SNRs overflow.


@dataclass(frozen=True)
class SecrecyRate(RateObjective):
    r"""``"secrecy_rate"``: the secrecy capacity of the first row, in bit/s/Hz.

    .. math:: C_s = \max_{\|p\| = 1} \left[ \log_2 \frac{1 + |h p|^2 / N_0}{1 + \|E p\|^2 / N_0}
        \right]^+

    The first row h is the user, and the other rows E are the antennas of an eavesdropper whose
    channel is known. A single beam is optimal: a generalised eigenvector (Khisti and Wornell,
    "Secure Transmission with Multiple Antennas I: The MISOME Wiretap Channel", 2010). Over a band
    the power is shared among the subcarriers too. `rates` holds the user's own rate and then the
    rate that each further antenna adds to the eavesdropper's.

    Args:
        no: The noise power at each antenna, or [R]; by default the link's. See `Objective`.

    Example:
        >>> fris.SecrecyRate(no=1)([[7**0.5], [1]]).round(9).item()
        2.0
    """

    def precoder(self, h: Complexes) -> Complexes:
        h = self.at_unit_noise(h)
        h /= np.sqrt(np.maximum(1, squared(h).sum(axis=(1, 2, 3), keepdims=True) / _MOST_SNR))
        # In this basis the eavesdropper's gains are apart: it hears sum_n leaks_n |p_n|^2.
        _, singular, basis = np.linalg.svd(h * (np.arange(h.shape[2]) > 0)[:, None])
        leaks = np.zeros(basis.shape[:-1])
        leaks[..., : singular.shape[-1]] = singular**2
        user, powers = h[:, :, :1] @ adjoint(basis), np.ones(h.shape[:2])
        beams = _best_beams(user, leaks, powers)
        for _ in range(_ROUNDS if h.shape[1] > 1 else 0):
            heard = squared(user @ beams)[..., 0, 0]
            powers = _share_power(heard, (leaks * squared(beams[..., 0])).sum(axis=-1))
            beams = _best_beams(user, leaks, powers)
        return adjoint(basis) @ beams * np.sqrt(powers)[..., None, None]

    def delivered(self, streams: Complexes) -> tuple[Reals, Reals]:
        ops = operations(streams)
        snrs = ops.reduce_sum(squared(self.at_unit_noise(streams)), -1)
        leaked = rate(ops.cumsum(ops.concat([0 * snrs[..., :1], snrs[..., 1:]], -1), -1))
        rates = ops.concat([rate(snrs[..., :1]), leaked[..., 1:] - leaked[..., :-1]], -1)
        secrets = ops.maximum(rates[..., 0] - leaked[..., -1], 0)
        return ops.reduce_mean(secrets, -1), ops.reduce_mean(rates, -2)

    def gradient(self, h: Complexes) -> tuple[Reals, Complexes]:
        precoder = self.precoder(h)
        streams = self.at_unit_noise(h @ precoder)
        user = 1 + squared(streams[:, :, :1])
        eavesdropper = 1 + squared(streams[:, :, 1:]).sum(axis=2, keepdims=True)
        slopes = np.concatenate([streams[:, :, :1] / user, -streams[:, :, 1:] / eavesdropper], 2)
        slopes *= (user >= eavesdropper) / (h.shape[1] * math.log(2))
        return self.delivered(h @ precoder)[0], self.at_unit_noise(slopes @ adjoint(precoder))

    def receivers(self, num_rows: int) -> np.ndarray:
        return np.arange(num_rows).clip(max=1)

    def check(self, num_rows: int) -> None:
        super().check(num_rows)
        if num_rows == 1:
            _checks.warn(
                "SecrecyRate got channels with one row, so there is no eavesdropper and the value "
                "is the plain rate: add the eavesdropper's antennas as further rows, as "
                "Scenario(num_ue_ant=[1, 2]) does, or use Capacity"
            )

    def num_streams(self, num_rows: int, num_bs_ant: int) -> int:
        return 1

    def upper_bound(self, row_gains: Reals, num_bs_ant: int) -> Reals:
        return filled_rate(row_gains[..., :1] / self.noise[0])


def _best_beams(user: Complexes, leaks: Reals, powers: Reals) -> Complexes:
    """Return [B, F, N, 1], the p that maximises (|user p|^2 - heard) / (1 + powers heard)."""
    whitening = 1 / np.sqrt(1 + powers[..., None] * leaks)
    whitened = user * whitening[..., None, :]
    heard = (leaks * whitening**2)[..., None] * np.eye(user.shape[-1])
    excess = adjoint(whitened) @ whitened - heard
    return unit_length(whitening[..., None] * np.linalg.eigh(excess)[1][..., -1:])


def _share_power(user: Reals, eavesdropper: Reals) -> Reals:
    """Return the powers [B, F], of mean 1, at which the secrecy rates of fixed beams rise alike."""
    lead = (user - eavesdropper).clip(min=0)
    best = lead.max(axis=1, keepdims=True)

    def powers_at(excess: Reals) -> Reals:
        """Solve lead / ((1 + p user) (1 + p eavesdropper)) = best / (1 + excess) for p."""
        share = lead / np.where(best > 0, best, 1)
        room = (share - 1 + share * excess).clip(min=0)
        linear = user + eavesdropper + np.finfo(float).tiny
        return 2 * room / (linear + np.hypot(linear, 2 * np.sqrt(user * eavesdropper * room)))

    low, high = np.full_like(best, -300.0), np.full_like(best, 300.0)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_over = powers_at(np.exp(middle)).mean(axis=1, keepdims=True) > 1
        low, high = np.where(is_over, low, middle), np.where(is_over, middle, high)
    powers = np.where(best > 0, powers_at(np.exp(high)), 1)
    return powers / powers.mean(axis=1, keepdims=True)
