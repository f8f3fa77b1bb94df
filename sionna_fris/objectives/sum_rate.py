"""The weighted sum of the users' rates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sionna_fris import _checks
from sionna_fris._compile import Complexes, Reals, kernel
from sionna_fris.model.transmission import rate
from sionna_fris.objectives import uplink
from sionna_fris.objectives.base import adjoint
from sionna_fris.objectives.capacity import filled_rate
from sionna_fris.objectives.downlink import DownlinkObjective
from sionna_fris.objectives.matrices import copy_matrix
from sionna_fris.objectives.zero_forcing import best_schedule, best_subset
from sionna_fris.shim.dispatch import Tensor, operations

_MAX_STEPS, _MOST_FAVOURED = 200, 32
_ROUGHLY, _EXACTLY = 1e-5, 1e-11  # Tolerances: to choose among the starts, and to finish.


@dataclass(frozen=True)
class SumRate(DownlinkObjective):
    r"""``"sum_rate"``: the weighted sum of the rows' rates under a linear precoder, in bit/s/Hz.

    .. math:: \sum_u \alpha_u \log_2 \left(1 + \frac{|h_u p_u|^2}
        {N_0 + \sum_{v \ne u} |h_u p_v|^2} \right), \qquad \sum_u \|p_u\|^2 = 1

    Each row is a user with one antenna, or a stream that is decoded on its own, and has a column of
    the precoder. The beams come from uplink-downlink duality. Sharing the power is not a convex
    problem: the value is the best of ascents from equal powers, from each user favoured, and from
    zero forcing to the best set of users. Every set is tried for up to 10 users, and for more if
    there are few antennas. Over a band, one more ascent starts from each subcarrier's own result.
    At a low SNR, or with more users than antennas, some get nothing.

    Args:
        no: The noise power at each user, or [R]; by default the link's. See `Objective`.
        weights: [R], the :math:`\alpha_u`, none below 0; by default all 1.
        equal_power: If True, the rates are those of the uplink in which every row sends 1 / R of
            the power to an LMMSE receiver. The precoder gives the same rates in the downlink.

    Example:
        >>> fris.SumRate(no=0.5).design([[3**0.5, 0], [0, 3**0.5]]).rates.round(6).tolist()
        [2.0, 2.0]
    """

    weights: Sequence[float] | None = None
    equal_power: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["equal_power"] = _checks.flag("equal_power", self.equal_power)
        if self.weights is None:
            return
        weights = _checks.complex_array("weights", self.weights)
        if weights.ndim != 1 or weights.imag.any() or (weights.real < 0).any() or not weights.any():
            fix = "a list with a number >= 0 for each user, not all of them 0"
            raise _checks.invalid("weights", self.weights, fix)
        vars(self)["weights"] = tuple(weights.real.tolist())

    def has_best_precoder(self, band: int, num_rows: int, num_bs_ant: int) -> bool:
        # With one antenna the sum is convex in the users' powers, so one user takes them all.
        return self.equal_power or num_rows == 1 or band == num_bs_ant == 1

    def best_uplink(self, h: Complexes, gram: Complexes) -> tuple[Reals, Reals]:
        size, _, count, _ = h.shape
        weights = self.weights_of(count)
        if self.equal_power:
            powers = np.full(h.shape[:-1], 1 / count)
        else:
            powers = _best_powers(h, gram, weights / weights.max())
        return np.where(powers > 100 * uplink.LEAST_POWER, powers, 0), np.tile(weights, (size, 1))

    def delivered(self, streams: Complexes) -> tuple[Reals, Reals]:
        rates = self.user_rates(streams)
        return self._weighted_sum(rates), rates

    def tensor_value(self, h: Tensor) -> Tensor:
        if not self.equal_power:
            return super().tensor_value(h)
        ops, count = operations(h), h.shape[2]
        h = self.at_unit_noise(h) / count**0.5
        gram = h @ adjoint(h)
        identity = ops.zeros_like(gram) + ops.like(np.eye(count), gram)
        # Each user's error, and 1 less that error, which is lost if it is found by subtracting.
        solved = ops.real(ops.solve(identity + gram, ops.concat([identity, gram], -1)))
        errors, captured = (
            ops.reduce_sum(x * ops.real(identity), -1)
            for x in (solved[..., :count], solved[..., count:])
        )
        return self._weighted_sum(ops.reduce_mean(rate(captured / errors), 1))

    def _weighted_sum(self, rates: Reals) -> Reals:
        ops = operations(rates)
        return ops.reduce_sum(rates * ops.like(self.weights_of(rates.shape[-1]), rates), -1)

    def upper_bound(self, row_gains: Reals, num_bs_ant: int) -> Reals:
        count = row_gains.shape[2]  # The bounds are the rates with no interference.
        if self.equal_power:
            rates = rate(row_gains / (count * self.noise.T))
            return (rates * self.weights_of(count)).sum(axis=2).mean(axis=1)
        return filled_rate(row_gains / self.noise.T, self.weights_of(count))


def _best_powers(h: Complexes, gram: Complexes, weights: Reals) -> Reals:
    """Return [B, F, R], the best end of several ascents."""
    _, band, count, num_bs_ant = h.shape
    room, channel = uplink.new_uplink(h.shape, weights), uplink.if_high_snr(h, gram)

    def best_end(starts: Reals, tol: float) -> Reals:
        return _ascend_each(np.maximum(starts, uplink.LEAST_POWER), gram, channel, room, tol)

    starts = [best_end(_usual_starts(gram, weights), _ROUGHLY)]
    if band == 1:
        starts += [best_subset(h[:, 0], gram[:, 0], weights, starts[0][:, 0] > 1e-6)[:, None]]
    else:
        each_alone = h.reshape(-1, 1, count, num_bs_ant), gram.reshape(-1, 1, count, count)
        starts += [_best_powers(*each_alone, weights).reshape(h.shape[:3])]
        starts += [best_schedule(h, gram, weights)]
    return best_end(np.stack(starts, axis=1), _EXACTLY)


def _usual_starts(gram: Complexes, weights: Reals) -> Reals:
    """Return [B, S, F, R]: equal powers, each subcarrier's best user alone, and users favoured."""
    count = len(weights)
    values = weights * np.log1p(np.diagonal(gram, 0, 2, 3).real)
    favoured = np.argsort(-values.sum(axis=1), axis=1)[:, :_MOST_FAVOURED]
    starts = np.full((len(gram), 2 + favoured.shape[1], *values.shape[1:]), 1 / count)
    starts[:, 1] = values.argmax(axis=2)[..., None] == np.arange(count)
    starts[:, 2:] = 0.01 / count + 0.99 * (favoured[..., None, None] == np.arange(count))
    return starts


@kernel
def _ascend_each(
    starts: Reals, gram: Complexes, h: Complexes | None, room: uplink.Uplink, tol: float
) -> Reals:
    best = np.zeros(gram.shape[:3])
    for b in range(len(gram)):
        link, most = uplink.uplink_of(gram, h, b, room), -np.inf
        for i in range(starts.shape[1]):
            copy_matrix(link.powers, starts[b, i])
            value = uplink.ascend(link, 0.0, _MAX_STEPS, tol)
            if value > most:
                most = value
                copy_matrix(best[b], link.powers)
    return best
