"""Kernels for the dual uplink: the users' SINRs at given powers, and an ascent in those powers.

With S = H H^H / no and powers Q, let B = (I + Q^1/2 S Q^1/2)^-1. Then B_uu is the mean squared
error of user u, its rate is -log B_uu, and raising log q_v lowers that rate at |B_uv|^2 / B_uu.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from sionna_fris._compile import Complexes, Reals, allocate, helper, inlined, leaf
from sionna_fris.objectives.matrices import copy_matrix, invert, power

# A user that is switched off keeps this much power, so that B still says when to bring it back.
LEAST_POWER = 1e-40
# Above this SNR, rounding blurs the I in B, and only a square root of the sum is formed.
HIGH_SNR = 1e7
MOST_HALVINGS = 8

_NEWTON_STEPS = 50


class Uplink(NamedTuple):
    """R users on F subcarriers, with room for one step of their powers."""

    gram: Annotated[Complexes, "F R R"]  # S
    channel: Complexes | None  # [F, R, N], H, without which the SNR must stay below about 1e12
    weights: Reals  # [R], what a unit of each rate is worth
    demands: Reals  # [R], 1 or more, by which the rates are divided before the least is taken
    powers: Annotated[Reals, "F R"]  # q
    errors: Annotated[Complexes, "F R R"]  # B
    sinrs: Annotated[Reals, "F R"]
    rates: Annotated[Reals, "R"]  # Means over the band, in nats.
    mean_sinrs: Annotated[Reals, "R"]  # Those of the mean rates on some subcarriers, over demands.
    previous: Annotated[Reals, "F R"]  # The powers before the step.
    target: Annotated[Reals, "F R"]  # Where the whole step would take them.
    prices: Annotated[Reals, "F R"]  # What a unit of a user's power costs the others.
    roots: Annotated[Complexes, "R N+R"]
    matrix: Annotated[Complexes, "R R"]


def new_uplink(shape: tuple[int, ...], weights: Reals, demands: Reals | float = 1.0) -> Uplink:
    """Return room for channels of `shape` [..., F, R, N]."""
    band, count, num_bs_ant = shape[-3:]
    sizes = {"F": band, "R": count, "N+R": num_bs_ant + count}
    demands = np.full(count, demands)
    return allocate(Uplink, sizes, channel=None, weights=weights.copy(), demands=demands)


def if_high_snr(h: Complexes, gram: Complexes) -> Complexes | None:
    """Return `h` [B, F, R, N] if `measure` may need it. With None, less is compiled."""
    return h if gram.real.max(initial=0) * h.shape[1] > HIGH_SNR else None


@helper
def uplink_of(gram: Complexes, h: Complexes | None, b: int, room: Uplink) -> Uplink:
    """Realisation `b` of `gram` [B, F, R, R] and of `h` or None, in the arrays of `room`."""
    return Uplink(gram[b], None if h is None else h[b], *room[2:])


@leaf
def measure(link: Uplink, f: int) -> None:
    """Work out the `errors` and `sinrs` of subcarrier `f` at its present powers."""
    if _measure_if_high(link.channel, link, f):
        return
    q, errors, received = link.powers[f], link.errors[f], link.matrix
    for u in range(len(q)):
        for v in range(len(q)):
            errors[u, v] = received[u, v] = math.sqrt(q[u] * q[v]) * link.gram[f, u, v]
        errors[u, u] += 1
    invert(errors, 1.0)
    for u in range(len(q)):
        error = errors[u, u].real
        captured = 1 - error
        if error > 0.5:  # The same, without the cancellation.
            captured = 0.0
            for v in range(len(q)):
                captured += (errors[u, v] * received[v, u]).real
        link.sinrs[f, u] = max(captured / error, 1e-200)


@inlined
def _measure_if_high(h: Complexes | None, link: Uplink, f: int) -> bool:
    if h is not None:
        for u in range(len(link.rates)):
            if link.powers[f, u] * link.gram[f, u, u].real > HIGH_SNR:
                _measure_by_roots(link.errors[f], link.sinrs[f], h[f], link.powers[f], link.roots)
                return True
    return False


@leaf
def _measure_by_roots(
    errors: Complexes, sinrs: Reals, h: Complexes, q: Reals, rows: Complexes
) -> None:
    """Make the rows of [A, I] orthonormal, for A = Q^1/2 H. They are then T [A, I]; B is T^H T."""
    count, first = h.shape
    for u in range(count):
        for j in range(first + count):
            rows[u, j] = math.sqrt(q[u]) * h[u, j] if j < first else 1.0 * (j == first + u)
        for v in range(u + 1):
            overlap = 0j
            for j in range(first + v + 1):
                overlap += rows[u, j] * rows[v, j].conjugate()
            shrink = 1 / math.sqrt(overlap.real) if v == u else 0.0
            for j in range(first + v + 1):
                rows[u, j] = rows[u, j] * shrink if v == u else rows[u, j] - overlap * rows[v, j]
    for u in range(count):
        rest = 0.0  # B_uu (1 - B_uu), as a sum in which nothing cancels.
        for j in range(first + count):
            entry = 0j
            for v in range(u, count):
                entry += rows[v, first + u].conjugate() * rows[v, j]
            rest += power(entry) if j != first + u else 0.0
            if j >= first:
                errors[u, j - first] = entry
        sinrs[u] = max(rest / errors[u, u].real ** 2, 1e-200)


@inlined
def harm(link: Uplink, f: int, u: int, v: int) -> float:
    """How fast the rate of user `u` falls with the log of the power of another, `v`."""
    return power(link.errors[f, u, v]) / link.errors[f, u, u].real


@leaf
def ascend(link: Uplink, sharpness: float, max_steps: int, tol: float) -> float:
    """Step until the value rises by less than the fraction `tol`; return it, in nats.

    The value is the sum of the rates under `link.weights` or, with `sharpness` above 0, their soft
    minimum: the power mean of order -`sharpness`, whose slopes then replace the weights. A step is
    water-filling in which each user pays for the harm that it does to the others. That points
    uphill, and it is halved until the value rises.
    """
    value = _value(link, sharpness)
    for _ in range(max_steps):
        fill_target(link)
        copy_matrix(link.previous, link.powers)
        new = -np.inf
        for halving in range(MOST_HALVINGS):
            blend(link.powers, link.previous, link.target, 0.5**halving)
            new = _value(link, sharpness)
            if new >= value - 1e-12 * abs(value):
                break
        else:
            copy_matrix(link.powers, link.previous)
            return _value(link, sharpness)
        if new - value <= tol * abs(value):
            return new
        value = new
    return value


@leaf
def _value(link: Uplink, sharpness: float) -> float:
    band, count = link.powers.shape
    link.rates[:] = 0
    for f in range(band):
        measure(link, f)
        for u in range(count):
            link.rates[u] += math.log1p(link.sinrs[f, u]) / (band * link.demands[u])
    total = 0.0
    if not sharpness:
        for u in range(count):
            total += link.weights[u] * link.rates[u]
        return total
    least = min(link.rates)
    for u in range(count):
        share = (least / link.rates[u]) ** sharpness
        link.weights[u], total = share * least / (link.rates[u] * link.demands[u]), total + share
    return least * (total / count) ** (-1 / sharpness)


@leaf
def blend(out: Reals, old: Reals, new: Reals, part: float) -> None:
    """Write the powers [F, R] that lie this `part` of the way from `old` to `new`."""
    for f in range(out.shape[0]):
        for u in range(out.shape[1]):
            out[f, u] = (1 - part) * old[f, u] + part * new[f, u]


@leaf
def fill_target(link: Uplink) -> None:
    """Set target = [weight / (level + price) - 1 / gain]^+, at the level that uses all power."""
    band, count = link.powers.shape
    level = -np.inf
    for f in range(band):
        for v in range(count):
            price = 0.0
            for u in range(count):
                price += link.weights[u] * harm(link, f, u, v) * (u != v)
            link.prices[f, v] = price / link.powers[f, v]
            # At this level, one user on one subcarrier would take all the power.
            alone = link.weights[v] / (band + link.powers[f, v] / link.sinrs[f, v])
            if link.weights[v] > 0:
                level = max(level, alone - link.prices[f, v])
    total = 0.0
    for _ in range(_NEWTON_STEPS):  # The total is convex in the level, so these never overshoot.
        total, slope = _pour(link, level)
        if not total > band * (1 + 1e-7):
            break
        level += (total - band) / slope
    for f in range(band):
        for u in range(count):
            link.target[f, u] *= band / total


@leaf
def _pour(link: Uplink, level: float) -> tuple[float, float]:
    """Set the target at `level`; return its sum, and how fast it falls with the level."""
    total = slope = 0.0
    for f in range(len(link.target)):
        for u in range(len(link.rates)):
            inverse = 1 / (level + link.prices[f, u])
            wanted = link.weights[u] * inverse - link.powers[f, u] / link.sinrs[f, u]
            is_on = wanted > LEAST_POWER
            link.target[f, u] = wanted if is_on else LEAST_POWER
            slope += link.weights[u] * inverse * inverse if is_on else 0.0
            total += link.target[f, u]
    return total, slope
