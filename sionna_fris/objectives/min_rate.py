"""The least of the users' rates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sionna_fris._compile import Complexes, Reals, kernel, leaf
from sionna_fris.objectives import uplink
from sionna_fris.objectives.base import adjoint, each_row
from sionna_fris.objectives.capacity import filled_rate
from sionna_fris.objectives.downlink import DownlinkObjective
from sionna_fris.objectives.matrices import copy_matrix, invert
from sionna_fris.objectives.uplink import MOST_HALVINGS, Uplink, harm, measure
from sionna_fris.objectives.zero_forcing import fair_schedules
from sionna_fris.shim.dispatch import operations

_MAX_STEPS, _TOLERANCE = 60, 1e-12
_LONGEST_STEP = 5.0  # In the log of a power.
_MAX_CLIMBS, _ROUGHLY = 200, 1e-5
_SCATTERED, _MODERATE_SNR = 3, 1e4
_SHARPENINGS, _STEPS_EACH = 8, 12


@dataclass(frozen=True)
class MinRate(DownlinkObjective):
    r"""``"min_rate"``: the least of the users' rates under a linear precoder, in bit/s/Hz.

    .. math:: \min_u \log_2 \left(1 + \frac{|h_u p_u|^2}{N_0 + \sum_{v \ne u} |h_u p_v|^2} \right),
        \qquad \sum_u \|p_u\|^2 = 1

    Each row is a user with one antenna. On a flat channel the precoder is optimal, and gives all
    users the same SINR (Schubert and Boche, "Solution of the Multiuser Downlink Beamforming Problem
    with Individual SINR Constraints", 2004). Over a band the least of the mean rates is a local
    optimum: the best of ascents from that precoder on every subcarrier, from users taking turns,
    and from the best schedule found for zero forcing. A user with no channel makes the value 0; the
    others still share the power evenly.

    Args:
        no: The noise power at each user, or [R]; by default the link's. See `Objective`.
        weights: [R], above 0. Each rate is divided by its weight before the least is taken, so the
            rates come out in proportion to the weights.

    Example:
        >>> fris.MinRate(no=1).design([[2, 0], [0, 12**0.5]]).rates.round(6).tolist()
        [2.0, 2.0]
    """

    weights: float | Sequence[float] = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["weights"] = each_row("weights", self.weights)

    def best_uplink(self, h: Complexes, gram: Complexes) -> tuple[Reals, Reals]:
        weights = self.weights_of(h.shape[2])
        room = uplink.new_uplink(h.shape, weights, weights / weights.min())
        starts = np.maximum(self._starts(h, gram), uplink.LEAST_POWER, order="C")
        q, prices = _fairest_powers(starts, gram, uplink.if_high_snr(h, gram), room)
        return q, prices / weights

    def _starts(self, h: Complexes, gram: Complexes) -> Reals:
        """Return [B, S, F, R], the powers from which a band is climbed."""
        size, band, count, num_bs_ant = h.shape
        if band == 1 or count == 1:
            return np.zeros((size, 0, band, count))
        # Each subcarrier serves the next few users: as many as it can tell apart, or must.
        load = max(min(num_bs_ant, count - 1), -(-count // band))
        turns = ((np.arange(count) - load * np.arange(band)[:, None]) % count < load) / load
        starts = np.stack(np.broadcast_arrays(turns, *fair_schedules(h, gram)), axis=1)
        if band >= count:
            return starts
        # With too few subcarriers to take turns there are many local optima. At a high SNR their
        # powers lie decades apart, and are only reached from those of a lower one.
        scattered = np.random.default_rng(0).random((_SCATTERED, band, count)) ** 4
        starts = np.concatenate([starts, np.tile(scattered, (size, 1, 1, 1))], axis=1)
        excess = np.einsum("bfuu->bu", gram).real.min(axis=1) / (band * _MODERATE_SNR)
        if (is_high := excess > 2).any():
            quieter = h[is_high] / np.sqrt(excess[is_high, None, None, None])
            starts[is_high, -1] = self.best_uplink(quieter, quieter @ adjoint(quieter))[0]
        return starts

    def has_best_precoder(self, band: int, num_rows: int, num_bs_ant: int) -> bool:
        return band == 1 or num_rows == 1

    def delivered(self, streams: Complexes) -> tuple[Reals, Reals]:
        ops, rates = operations(streams), self.user_rates(streams)
        weights = ops.like(self.weights_of(rates.shape[-1]), rates)
        return -ops.reduce_max(-rates / weights, -1), rates

    def upper_bound(self, row_gains: Reals, num_bs_ant: int) -> Reals:
        # With no interference: the least rate is under the mean, and under any user's on its own.
        snrs, weights = row_gains / self.noise.T, self.weights_of(row_gains.shape[2])
        alone = [filled_rate(snrs[..., u : u + 1]) / weight for u, weight in enumerate(weights)]
        return np.min([filled_rate(snrs) / weights.sum(), *alone], axis=0)


@leaf
def balance(link: Uplink, first: int, end: int, max_steps: int, tol: float) -> float:
    """Equalise the SINRs over the subcarriers from `first` to `end`, and return the least.

    Each user's powers are scaled, by Newton's method in the logs. On one subcarrier, users with no
    channel are left out. `link.prices[first]` becomes each log SINR's weight in the result.
    """
    q, previous, step = link.powers[first:end], link.previous[first:end], link.target[first]
    least = _least_sinr(link, first, end)
    for _ in range(max_steps):
        if _newton_step(link, first, end) < tol:
            break
        copy_matrix(previous, q)
        for halving in range(MOST_HALVINGS + 1):
            total = 0.0
            for u in range(len(step)):
                factor = math.exp(step[u] * 0.5**halving * (halving < MOST_HALVINGS))
                for f in range(len(q)):
                    q[f, u] = previous[f, u] * factor
                    total += q[f, u]
            for f in range(len(q)):
                for u in range(len(step)):
                    q[f, u] *= len(q) / total
            new = _least_sinr(link, first, end)
            if new > least:
                break
        if not new > least:
            break
        least = new
    return least


@leaf
def _least_sinr(link: Uplink, first: int, end: int) -> float:
    """Work out `link.mean_sinrs`, and return the least among the users with a channel."""
    for f in range(first, end):
        measure(link, f)
    least = np.inf
    for u in range(len(link.mean_sinrs)):
        link.mean_sinrs[u] = link.sinrs[first, u]
        if end - first > 1 or link.demands[u] > 1:
            total = 0.0
            for f in range(first, end):
                total += math.log1p(link.sinrs[f, u])
            link.mean_sinrs[u] = math.expm1(total / ((end - first) * link.demands[u]))
        if end - first > 1 or link.gram[first, u, u].real > 0:
            least = min(least, link.mean_sinrs[u])
    return least


@leaf
def _newton_step(link: Uplink, first: int, end: int) -> float:
    """Write to `link.target[first]` the step in log q after which SINRs agree; return its size."""
    count, slopes, sinrs = len(link.mean_sinrs), link.matrix, link.mean_sinrs
    logs, shares, step = link.previous[first], link.prices[first], link.target[first]
    for u in range(count):
        factor = (1 + 1 / sinrs[u]) / ((end - first) * link.demands[u])
        step[u] = 0  # For now, the user's power.
        for v in range(count):
            slopes[u, v] = 0
        for f in range(first, end):
            step[u] += link.powers[f, u]
            for v in range(count):
                own = link.sinrs[f, u] * link.errors[f, u, u].real
                slopes[u, v] += factor * (own if u == v else -harm(link, f, u, v))
    invert(slopes, 1e-13)
    # The common SINR is the one that keeps the total power: a weighted mean of those at present.
    total = goal = 0.0
    for v in range(count):
        shares[v] = 0
        for u in range(count if end - first > 1 or link.gram[first, v, v].real > 0 else 0):
            shares[v] += step[u] * slopes[u, v].real
        total += shares[v]
        logs[v] = math.log(sinrs[v])
    for v in range(count):
        shares[v] /= max(total, 1e-300)
        goal += shares[v] * logs[v]
    longest = 0.0
    for u in range(count):
        step[u] = 0
        for v in range(count):
            step[u] += slopes[u, v].real * (goal - logs[v]) if shares[v] > 0 else 0.0
        longest = max(longest, abs(step[u]))
    for u in range(count):
        step[u] *= _LONGEST_STEP / max(longest, _LONGEST_STEP)
    return longest


@leaf
def share_fairly(best: Reals, link: Uplink) -> float:
    """Write the fairest powers to `best` [F, R], and return the least of the mean rates, in nats.

    Each subcarrier is balanced. A band then climbs a soft minimum that gets ever sharper.
    """
    start_fair(link)
    for f in range(len(best)):
        balance(link, f, f + 1, _MAX_STEPS, _TOLERANCE)
    copy_matrix(best, link.powers)
    uplink.ascend(link, 1.0, 0, 0.0)
    most = min(link.rates)
    for turn in range(_SHARPENINGS if len(best) > 1 and most > 1e-100 else 0):
        uplink.ascend(link, 3.0**turn, _STEPS_EACH, _TOLERANCE)
        if min(link.rates) > most:
            most = min(link.rates)
            copy_matrix(best, link.powers)
    return most


@kernel
def _fairest_powers(
    starts: Reals, gram: Complexes, h: Complexes | None, room: Uplink
) -> tuple[Reals, Reals]:
    """Return the best powers from `share_fairly` and `starts` [B, S, F, R], and rates' weights."""
    size, band, count, _ = gram.shape
    best, weights = np.zeros((size, band, count)), np.zeros((size, count))
    spare = np.zeros((2, band, count))
    for b in range(size):
        link, most = uplink.uplink_of(gram, h, b, room), 0.0
        if not share_fairly(best[b], link) > 1e-100:  # A user has no channel.
            continue
        last = starts.shape[1]
        for i in range(-1, last + 1 if band > 1 else -1):  # The last finishes the best.
            copy_matrix(link.powers, starts[b, i] if 0 <= i < last else best[b])
            least = _raise_least(link, spare[0], spare[1], _TOLERANCE if i == last else _ROUGHLY)
            if least > most or i == last:
                most = least
                copy_matrix(best[b], link.powers)
        for u in range(count):
            weights[b, u] = link.prices[0, u]
    return best, weights


@leaf
def _raise_least(link: Uplink, held: Reals, target: Reals, tol: float) -> float:
    """Climb the sum of the rates under the weights of `balance`, and keep the rates equal."""
    band, count = held.shape
    least, part = balance(link, 0, band, _MAX_STEPS, tol), 1.0
    for _ in range(_MAX_CLIMBS):
        for u in range(count):
            link.weights[u] = link.prices[0, u] / link.demands[u]
        uplink.fill_target(link)
        copy_matrix(held, link.powers)
        copy_matrix(target, link.target)
        for _ in range(2 * MOST_HALVINGS):
            uplink.blend(link.powers, held, target, part)
            new = balance(link, 0, band, _MAX_STEPS, tol)
            if new > least:
                break
            part /= 2
        else:
            copy_matrix(link.powers, held)
            return balance(link, 0, band, 1, np.inf)
        if math.log1p(new) < (1 + tol) * math.log1p(least):
            return new
        least, part = new, min(2 * part, 1.0)
    return least


@leaf
def start_fair(link: Uplink) -> None:
    """Share the power equally, but for next to nothing to the users with no channel."""
    band, count = link.powers.shape
    link.powers[:] = 1 / count
    for f in range(band):
        present = 0
        for u in range(count):
            present += link.gram[f, u, u].real > 0
        for u in range(count if present else 0):
            link.powers[f, u] = 1 / present if link.gram[f, u, u].real > 0 else 1e-30
