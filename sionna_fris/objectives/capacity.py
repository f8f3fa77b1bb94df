"""The capacity of one user with several antennas, and the water-filling that reaches it."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sionna_fris.model.transmission import rate
from sionna_fris.objectives.base import RateObjective, adjoint
from sionna_fris.shim.dispatch import Complexes, Reals, Tensor, operations, tiny


@dataclass(frozen=True)
class Capacity(RateObjective):
    r"""``"capacity"``: the capacity of one user whose antennas are the rows, in bit/s/Hz.

    .. math:: C = \max_{\|P\|_F = 1} \log_2 \det(I + H P P^H H^H / N_0)

    The precoder has min(R, N) columns: the right singular vectors, strongest first, with powers
    from water-filling over the streams and subcarriers (Telatar, "Capacity of Multi-antenna
    Gaussian Channels", 1999). `rates` lists the streams in that order, padded to R with zeros.

    Args:
        no: The noise power at each antenna, or [R]; by default the link's. See `Objective`.

    Example:
        >>> fris.Capacity(no=0.5)([[3**0.5, 0], [0, 3**0.5]]).round(9).item()
        4.0
    """

    max_rows: ClassVar[int] = 4096

    def precoder(self, h: Complexes) -> Complexes:
        _, singular, right = np.linalg.svd(self.at_unit_noise(h), full_matrices=False)
        return adjoint(right) * np.sqrt(water_fill(singular**2))[..., None, :]

    def delivered(self, streams: Complexes) -> tuple[Reals, Reals]:
        ops = operations(streams)
        rates = ops.reduce_mean(rate(ops.mode_gains(self.at_unit_noise(streams))), -2)
        padding = ops.like(np.eye(rates.shape[-1], streams.shape[-2]), rates)
        return ops.reduce_sum(rates, -1), ops.einsum("...s,sr->...r", rates, padding)

    def tensor_value(self, h: Tensor) -> Tensor:
        return filled_rate(operations(h).mode_gains(self.at_unit_noise(h)))

    def gradient(self, h: Complexes) -> tuple[Reals, Complexes]:
        left, singular, right = np.linalg.svd(self.at_unit_noise(h), full_matrices=False)
        powers = water_fill(singular**2)
        snrs = powers * singular**2
        slopes = powers * singular / ((1 + snrs) * h.shape[1] * math.log(2))
        slope = self.at_unit_noise((left * slopes[..., None, :]) @ right)
        return rate(snrs).sum(axis=2).mean(axis=1), slope

    def receivers(self, num_rows: int) -> np.ndarray:
        return np.zeros(num_rows, int)

    def num_streams(self, num_rows: int, num_bs_ant: int) -> int:
        return min(num_rows, num_bs_ant)

    def upper_bound(self, row_gains: Reals, num_bs_ant: int) -> Reals:
        # The streams' SNRs sum to at most the power times ||H||^2, and are best when equal.
        count = self.num_streams(row_gains.shape[2], num_bs_ant)
        return count * filled_rate((row_gains / self.noise.T).sum(axis=2, keepdims=True) / count)


def water_fill(gains: Reals, weights: Reals | float = 1.0) -> Reals:
    """Return the powers that maximise the sum of ``weights * log(1 + powers * gains)``.

    The `gains` are [B, F, S], and the powers of each of B sum to F.
    """
    ops, (_, band, count) = operations(gains), gains.shape
    widths = ops.reshape(ops.ones_like(gains) * weights, (-1, band * count))
    slopes = ops.reshape(gains, (-1, band * count)) * widths
    # With nothing to gain anywhere, any share is as good as another.
    is_dead, ones = ops.reduce_max(slopes, 1, keepdims=True) < tiny(gains), ops.ones_like(slopes)
    slopes, widths = ops.where(is_dead, ones, slopes), ops.where(is_dead, ones, widths)
    floors = 1 / ops.maximum(slopes, tiny(gains) * band * count)
    # Without this shift, a low SNR would round the powers away.
    floors = floors + ops.reduce_max(-floors, 1, keepdims=True)
    order = ops.top_k(-floors, band * count)
    lowest, their_widths = ops.gather(floors, order), ops.gather(widths, order)
    # The true level is the lowest of those that fill the first k channels alone.
    levels = (band + ops.cumsum(their_widths * lowest, 1)) / ops.cumsum(their_widths, 1)
    powers = widths * ops.maximum(-ops.reduce_max(-levels, 1, keepdims=True) - floors, 0)
    return ops.reshape(powers, (-1, band, count))


def filled_rate(gains: Reals, weights: Reals | float = 1.0) -> Reals:
    """Return [B], the weighted sum of the rates that `water_fill` gives, averaged over F."""
    ops = operations(gains)
    powers = water_fill(ops.stop_gradient(gains), weights)  # The best powers add no gradient.
    return ops.reduce_mean(ops.reduce_sum(rate(powers * gains) * weights, 2), 1)
