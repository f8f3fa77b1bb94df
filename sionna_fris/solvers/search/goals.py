"""Each objective as the search sees it: a value, and a stand-in for ranking the next move.

With its best precoder, an objective depends on S = H H^H alone. `fit` finds that precoder's dual, a
matrix T, and the moves are then ranked with T held, through A = I + T S T^H. Holding T still lets
the beams follow the channel; holding the beams would not do, since any move breaks their nulls.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from sionna_fris._compile import Complexes, Reals, allocate, helper, leaf
from sionna_fris.model.channels import MIMOChannels
from sionna_fris.objectives.base import Objective
from sionna_fris.objectives.capacity import Capacity
from sionna_fris.objectives.matrices import copy_matrix
from sionna_fris.objectives.min_rate import MinRate, balance, share_fairly, start_fair
from sionna_fris.objectives.power import Power
from sionna_fris.objectives.secrecy_rate import SecrecyRate
from sionna_fris.objectives.sum_rate import SumRate
from sionna_fris.objectives.uplink import Uplink, ascend, harm, measure, new_uplink

POWER, CAPACITY, SUM_RATE, EQUAL_POWER, MIN_RATE, SOFT_MIN_RATE, SECRECY_RATE = range(7)
KINDS: dict[type, int] = {
    Power: POWER,
    Capacity: CAPACITY,
    SumRate: SUM_RATE,
    MinRate: MIN_RATE,
    SecrecyRate: SECRECY_RATE,
}
# Powers that are found by ascent take few steps after each move, and many once no move helps.
FEW_STEPS, MANY_STEPS = 1, 30

_TOLERANCE = 1e-6
_SHARPNESS = 6.0  # Of the soft minimum, which lets users make up on one subcarrier for another.
# Slope of the score where the secrecy rate is zero, so that the search still has a way up.
_SLOPE_AT_NO_SECRECY = 0.01
_LEAST_SHARE = 1e-3  # Of the mean power, which a subcarrier keeps so that it can come back.


class Dual(NamedTuple):
    """The stand-in: log det A for power and capacity, and else the rows' rates, weighted."""

    mix: Annotated[Complexes, "F R R"]  # T, which is diagonal but for capacity
    weights: Annotated[Reals, "F R"]
    powers: Annotated[Reals, "F R"]  # From which the next fit starts.


class Goal(NamedTuple):
    """An objective, with its dual at the present configuration and at the one on trial."""

    kind: int
    ascends: bool  # Whether `fit` improves on the powers that are held, and gains from repeats.
    link: Uplink
    held: Dual
    trial: Dual


def goals_of(objective: Objective, links: MIMOChannels) -> list[Goal]:
    """Return the goals that stand in for an `objective` of `KINDS`, on `links` [B, F]."""
    band, count, _ = shape = np.asarray(links.bs_ue).shape[1:]
    kinds, weights, demands = [KINDS[type(objective)]], np.ones(count), np.ones(count)
    if isinstance(objective, SumRate):
        kinds = [EQUAL_POWER if objective.equal_power else SUM_RATE]
        weights = objective.weights_of(count)
    if isinstance(objective, MinRate):
        # Users may share every subcarrier or divide them up. No one stand-in suits both.
        kinds = [MIN_RATE, SOFT_MIN_RATE] if band > 1 else [MIN_RATE]
        demands = objective.weights_of(count)

    def new_goal(kind: int) -> Goal:
        link = new_uplink(shape, weights / weights.max(), demands / demands.min())
        held, trial = (allocate(Dual, {"F": band, "R": count}) for _ in range(2))
        return Goal(kind, kind in (SUM_RATE, SOFT_MIN_RATE, SECRECY_RATE), link, held, trial)

    return [new_goal(kind) for kind in kinds]


@leaf
def hold(goal: Goal, powers: Reals) -> None:
    """Forget the dual, and start from these `powers` [F, R]."""
    copy_matrix(goal.link.powers, powers)
    if goal.kind == MIN_RATE or goal.kind == SOFT_MIN_RATE:
        goal.link.weights[:] = 1  # A soft minimum leaves its slopes there.
    for f in range(len(powers)):
        _from_powers(goal.trial, goal.link, f)
    accept(goal)


@leaf
def accept(goal: Goal) -> None:
    """Hold the dual of the last `fit`."""
    for f in range(len(goal.held.mix)):
        copy_matrix(goal.held.mix[f], goal.trial.mix[f])
    copy_matrix(goal.held.weights, goal.trial.weights)
    copy_matrix(goal.held.powers, goal.trial.powers)


@leaf
def fit(goal: Goal, h: Complexes, max_steps: int) -> float:
    """Return the value of `h` [F, R, N], or -inf if it has none, and put its dual on trial.

    Powers that are found by ascent go `max_steps` from those that are held.
    """
    link, total = goal.link, 0.0
    for f in range(len(h)):
        fill_gram(link.gram[f], h[f])
        for u in range(h.shape[1]):
            total += link.gram[f, u, u].real
    copy_matrix(link.powers, goal.held.powers)
    if not total < np.inf:  # A resonance of lossless ports.
        return -np.inf
    if goal.kind == POWER:  # At the tiny SNR that it is given, log det A is the power.
        return total
    if goal.kind == CAPACITY:
        return _fit_capacity(goal.trial, link)
    if goal.kind == MIN_RATE:
        return _fit_min_rate(goal.trial, link)
    if goal.kind == SECRECY_RATE:
        return _fit_secrecy(goal.trial, link, max_steps)
    if goal.kind == SOFT_MIN_RATE:
        value = ascend(link, _SHARPNESS, 4 * max_steps, 1e-4)
    else:
        value = ascend(link, 0.0, max_steps if goal.kind == SUM_RATE else 0, _TOLERANCE)
    for f in range(len(h)):
        _from_powers(goal.trial, link, f)
    return value


@leaf
def own_value(goal: Goal, h: Complexes, fitted: float) -> float:
    """Return the objective's own value of `h`, which is what `fit` gave but for one case.

    Over a band, the least rate takes too long to work out after every move.
    """
    is_stand_in = len(h) > 1 and (goal.kind == MIN_RATE or goal.kind == SOFT_MIN_RATE)
    if not is_stand_in or fitted == -np.inf:
        return fitted
    for f in range(len(h)):
        fill_gram(goal.link.gram[f], h[f])
    return share_fairly(goal.trial.powers, goal.link)


@leaf
def fill_gram(gram: Complexes, h: Complexes) -> None:
    """gram = h h^H."""
    for u in range(len(h)):
        for v in range(u + 1):
            total = 0j
            for n in range(h.shape[1]):
                total += h[u, n] * h[v, n].conjugate()
            gram[u, v], gram[v, u] = total, total.conjugate()


@leaf
def _from_powers(dual: Dual, link: Uplink, f: int) -> None:
    for u, q in enumerate(link.powers[f]):
        dual.mix[f, u] = 0
        dual.mix[f, u, u], dual.powers[f, u], dual.weights[f, u] = math.sqrt(q), q, link.weights[u]


@helper
def _fit_capacity(dual: Dual, link: Uplink) -> float:
    """Water-fill over the eigenvectors of S, which are the rows of T."""
    band, count = link.powers.shape
    floors, level = link.target, np.inf
    for f in range(band):
        gains, vectors = np.linalg.eigh(link.gram[f])
        for i in range(count):
            floors[f, i] = 1 / max(gains[i], 1e-12)
            for u in range(count):
                dual.mix[f, i, u] = vectors[u, i].conjugate()
    while True:  # Each pass drops the streams that the last level left dry.
        total, wet = float(band), 0
        for floor in floors.flat:
            total, wet = total + floor * (floor < level), wet + int(floor < level)
        if not total / wet < level:
            break
        level = total / wet
    value = 0.0
    for f in range(band):
        for i in range(count):
            share = max(level - floors[f, i], 0.0)
            value += math.log1p(share / floors[f, i])
            for u in range(count):
                dual.mix[f, i, u] *= math.sqrt(share)
    return value / band


@leaf
def _fit_min_rate(dual: Dual, link: Uplink) -> float:
    """Equalise the SINRs on each subcarrier, and weight a user by how it holds them down."""
    value = 0.0
    start_fair(link)
    for f in range(len(link.powers)):
        least = balance(link, f, f + 1, 30, 1e-3)
        _from_powers(dual, link, f)
        is_served = least < np.inf
        common = 0.0  # The SINR that one more step would give them all.
        for u, share in enumerate(link.prices[f]):
            dual.weights[f, u] = share / link.demands[u]
            common += share * math.log(link.mean_sinrs[u])
            is_served &= link.gram[f, u, u].real > 0
        value += math.log1p(min(math.exp(common), 1.01 * least)) if is_served else 0.0
    return value / len(link.powers)


@leaf
def _fit_secrecy(dual: Dual, link: Uplink, max_steps: int) -> float:
    """Move the user's power to the subcarriers that make most of it, by Newton's method in logs."""
    band, value = len(link.powers), 0.0
    sent, slopes, curvatures = link.previous[:, 0], link.target[:, 0], link.prices[:, 0]
    copy_matrix(link.previous, link.powers)
    for _ in range(max_steps + 1 if band > 1 else 1):
        total = level = width = 0.0
        for f in range(band):
            total += sent[f]
        before, value = value, 0.0
        for f in range(band):
            sent[f] /= total / band
            secrecy, worth, rise = _secrecy(link, f, sent[f])
            _from_powers(dual, link, f)
            dual.weights[f] = 0
            dual.weights[f, 0] = worth if secrecy > 0 else _SLOPE_AT_NO_SECRECY
            value += secrecy * (1 if secrecy > 0 else _SLOPE_AT_NO_SECRECY) / band
            slopes[f], curvatures[f] = -np.inf, 1.0
            if secrecy > 0 and rise > 0:
                slopes[f] = math.log(rise / sent[f])
                curvatures[f] = max(2 - rise / math.tanh(secrecy / 2), 0.01)
                level += slopes[f] * sent[f] / curvatures[f]
                width += sent[f] / curvatures[f]
        if not width or abs(value - before) < _TOLERANCE * abs(value):
            break
        for f in range(band):
            step = min(max((slopes[f] - level / width) / curvatures[f], -1.0), 1.0)
            sent[f] = max(sent[f] * math.exp(step), _LEAST_SHARE)
    return value


@leaf
def _secrecy(link: Uplink, f: int, sent: float) -> tuple[float, float, float]:
    """The secrecy capacity -log(1 - t) of subcarrier `f` at the power `sent`, carried on below 0.

    Let the eavesdropper's rows interfere with 1 / t times that power, so that the user has the SINR
    g(t). At the capacity, t / g(t) = 1 - t. The left side is concave, so Newton's method solves it.
    Also returned are the capacity's slopes in the user's rate, and in the log of `sent`.
    """
    snr = sent * link.gram[f, 0, 0].real
    first = t = max(snr / (1 + snr), 1e-30)
    link.powers[f, 0], root, sinr, rest = sent, 0.0, 0.0, 0.0
    for _ in range(30):
        link.powers[f, 1:] = sent / t
        measure(link, f)
        sinr, growth = link.sinrs[f, 0], 0.0
        for v in range(1, len(link.rates)):
            growth += harm(link, f, 0, v) * (1 + sinr)  # t g'(t)
        rest = max(1 - growth / sinr, 0.0)
        root = t - (t - (1 - t) * sinr) / (rest + sinr)
        if abs(root - t) < 1e-7 * t or t < 1e-4 * first:
            break
        t = max(root, t / 10)
    link.powers[f, 1:] = sent / max(t, 0.02 * first if root <= 0 else 0.0)
    secrecy = math.log1p(sinr) if root > 0.5 else -math.log1p(-root)
    return secrecy, (1 + sinr) / (rest + sinr), sinr * rest / (rest + sinr)
