"""Whom to serve: the best users to zero-force to, on one subcarrier or over a band.

At a high SNR each choice of users is a local optimum of the powers, so no ascent finds the best.
Under zero forcing a user with the power p has the SNR p / cost, which makes a choice quick to rate.
The LMMSE beams do at least as well with the same powers, which are therefore a safe start.
"""

import itertools
import math
from functools import cache

import numpy as np

from sionna_fris._compile import Complexes, Integers, Masks, Reals, helper, inlined, kernel, leaf
from sionna_fris.objectives.matrices import copy_matrix, invert

_DEPENDENT = 1e-13  # A user is in the others' span if less than this part of its gain lies outside.
_MOST_WORK = 2**18  # The sum of the cubes of the sizes of the sets that are tried at once.
_MOST_SETS, _TRIALS_PER_SUBCARRIER, _MOST_ROUNDS = 256, 1000, 12
_MOST_RECOUNTED = 64  # Subcarriers. Recounting the band for each window takes the square of that.
_WIDTH, _COST, _LOGS, _FLOOR = range(4)
_UNSERVED = 1e200  # The power that a group with no subcarrier is taken to need.


def best_subset(h: Complexes, gram: Complexes, weights: Reals, start: Masks) -> Reals:
    """Return [B, R], the powers of the best weighted sum rate by zero forcing on `h` [B, R, N].

    Every set of users is tried if there are few. Otherwise users are added to `start` [B, R],
    dropped or exchanged until that gains nothing.
    """
    count, rank = h.shape[1], min(h.shape[1:])
    is_few = sum(math.comb(count, k) * k**3 for k in range(rank + 1)) <= _MOST_WORK
    changes = _sets(count, rank if is_few else 2 if count <= 32 else 1)
    return _best_subsets(gram, weights, start & (not is_few), changes, 1 if is_few else count)


def best_schedule(h: Complexes, gram: Complexes, weights: Reals) -> Reals:
    """Return [B, F, R], powers for the weighted sum rate of `h` [B, F, R, N] by zero forcing."""
    size, band, count, _ = h.shape
    sets = _sets(count, _largest_set(h))
    # Over a wide band, no one subcarrier moves the water level, so each can choose on its own.
    windows = _windows(band, len(sets)) if band <= 8 else np.arange(band).reshape(band, 1)
    chosen = np.full((size, band), 1 + weights.argmax())
    return _schedule(chosen, gram, weights, np.zeros(count, np.int64), sets, windows)


def fair_schedules(h: Complexes, gram: Complexes) -> list[Reals]:
    """Return powers [B, F, R] for the least rate: users take turns, and then share subcarriers."""
    size, band, count, _ = h.shape
    chosen = np.tile(1 + np.arange(band) % count, (size, 1))
    return [
        _schedule(chosen, gram, np.ones(count), np.arange(count), sets, _windows(band, len(sets)))
        for sets in (_sets(count, most) for most in sorted({1, _largest_set(h)}))
    ]


def _largest_set(h: Complexes) -> int:
    count, largest = h.shape[-2], min(h.shape[-2:])
    while largest > 1 and sum(math.comb(count, k) for k in range(largest + 1)) > _MOST_SETS:
        largest -= 1
    return largest


@cache
def _sets(count: int, largest: int) -> Masks:
    """Return [C, R], the sets of up to `largest` users, from the empty one upwards."""
    sets = (x for k in range(largest + 1) for x in itertools.combinations(range(count), k))
    return np.array([[u in users for u in range(count)] for users in sets])


@cache
def _windows(band: int, num_sets: int) -> Integers:
    """Return [C, W], the groups of subcarriers whose users are chosen anew together."""
    trials = _TRIALS_PER_SUBCARRIER * band
    for width in range(min(band, 12), 1, -1):
        if math.comb(band, width) * num_sets**width <= trials:
            return np.array(list(itertools.combinations(range(band), width)))
    gaps = range(1, min(_TRIALS_PER_SUBCARRIER // num_sets**2, band // 2, 4) + 1)
    pairs = [(f, (f + gap * band // 9 + 1) % band) for gap in gaps for f in range(band)]
    return np.array(pairs) if pairs else np.arange(band).reshape(band, 1)


@helper
def _costs(out: Reals, gram: Complexes, users: Integers) -> bool:
    """Write each of the `users`' cost to `out` [R], if they can be told apart, and say whether."""
    part = np.empty((len(users), len(users)), np.complex128)
    least_pivot = np.inf  # A set that needs a smaller one is refused below.
    for i, u in enumerate(users):
        least_pivot = min(least_pivot, _DEPENDENT / 2 * gram[u, u].real)
        for j, v in enumerate(users):
            part[i, j] = gram[u, v]
    if not least_pivot > 0:
        return False
    invert(part, least_pivot)
    for i, u in enumerate(users):
        if not 0 < part[i, i].real * gram[u, u].real < 1 / _DEPENDENT:
            return False
    for i, u in enumerate(users):
        out[u] = part[i, i].real
    return True


@kernel
def _best_subsets(
    gram: Complexes, weights: Reals, served: Masks, changes: Masks, max_rounds: int
) -> Reals:
    powers = np.zeros(served.shape)
    costs, room = np.zeros(len(weights)), np.empty(len(weights), np.int64)
    for b in range(len(gram)):
        most = 0.0
        for _ in range(max_rounds):
            before = most
            for change in changes:
                size = 0
                for u in range(len(weights)):
                    room[size] = u
                    size += served[b, u] != change[u]
                if _costs(costs, gram[b], room[:size]):
                    most = _keep_if_better(powers[b], most, costs, weights, room[:size])
            if most == before:
                break
            for u in range(len(weights)):
                served[b, u] = powers[b, u] > 0
    return powers


@leaf
def _keep_if_better(
    powers: Reals, most: float, costs: Reals, weights: Reals, users: Integers
) -> float:
    """Water-fill over `users`, and write their `powers` if that beats `most`; return the better."""
    total, width, value = 1.0, 0.0, 0.0
    for u in users:
        total, width = total + costs[u], width + weights[u]
    for u in users:
        if not weights[u] * total / width > costs[u]:  # A smaller set leaves this user out.
            return most
        value += weights[u] * math.log(weights[u] * total / (width * costs[u]))
    if not value > most:
        return most
    for u in range(len(powers)):
        powers[u] = 0
    for u in users:
        powers[u] = weights[u] * total / width - costs[u]
    return value


@kernel
def _schedule(
    chosen: Integers,
    gram: Complexes,
    weights: Reals,
    groups: Integers,
    sets: Masks,
    windows: Integers,
) -> Reals:
    """Raise the least of the `groups`' weighted sum rates, and return the powers [B, F, R].

    This improves `chosen` [B, F], the index of each subcarrier's set. A schedule is better if it
    needs less power for the rate that the present one reaches.
    """
    size, band, count, _ = gram.shape
    powers, room = np.zeros((size, band, count)), np.zeros((3, groups[-1] + 1, 4))
    for b in range(size):
        costs = np.zeros((band, len(sets), count))  # 0 for a user that is not served.
        tallies = np.zeros((band, len(sets), groups[-1] + 1, 4))
        for i in range(len(sets)):
            users = np.nonzero(sets[i])[0]
            for f in range(band):
                if _costs(costs[f, i], gram[b, f], users):
                    for v in users:
                        _count_in(tallies[f, i, groups[v]], costs[f, i, v], weights[v])
        last = -1.0
        for turn in range(_MOST_ROUNDS + 1):
            _tally_others(room[0], tallies, chosen[b], windows[0, :0])
            nats = _most_nats(room[0], band)
            if nats == last or turn == _MOST_ROUNDS:
                break
            last = nats
            for window in windows:
                _choose_anew(chosen[b], window, tallies, nats, room)
        for f in range(band):
            for u, cost in enumerate(costs[f, chosen[b, f]]):
                if cost and weights[u]:
                    powers[b, f, u] = weights[u] * _level(room[0, groups[u]], nats) - cost
    return powers


@leaf
def _choose_anew(
    chosen: Integers, window: Integers, tallies: Reals, nats: float, room: Reals
) -> None:
    """Give the subcarriers of `window` the sets with which all get `nats` for the least power.

    `room[0]` is the tally of the whole band, before and after.
    """
    whole, others, trial, num_sets = room[0], room[1], room[2], tallies.shape[1]
    if len(chosen) <= _MOST_RECOUNTED:
        _tally_others(others, tallies, chosen, window)
    else:  # This leaves the highest floor too high, which is safe, until the next round.
        copy_matrix(others, whole)
        for f in window:
            _add(others, tallies[f, chosen[f]], -1.0)
    least = np.inf
    for number in range(num_sets ** len(window)):
        copy_matrix(trial, others)
        for i, f in enumerate(window):
            _add(trial, tallies[f, number // num_sets**i % num_sets], 1.0)
        power = _power_needed(trial, nats)
        if power < least:
            least = power
            copy_matrix(whole, trial)
            for i, f in enumerate(window):
                chosen[f] = number // num_sets**i % num_sets


@leaf
def _count_in(tally: Reals, cost: float, weight: float) -> None:
    """Add a stream to a `tally` [4], which is all that water-filling needs to know of streams."""
    if weight:
        tally[_WIDTH] += weight
        tally[_COST] += cost
        tally[_LOGS] += weight * math.log(cost / weight)
        tally[_FLOOR] = max(tally[_FLOOR], cost / weight)


@inlined
def _add(out: Reals, tallies: Reals, sign: float) -> None:
    for g in range(len(out)):
        for i in range(_FLOOR):
            out[g, i] += sign * tallies[g, i]
        out[g, _FLOOR] = max(out[g, _FLOOR], tallies[g, _FLOOR])


@leaf
def _tally_others(out: Reals, tallies: Reals, chosen: Integers, window: Integers) -> None:
    out[:] = 0
    for f, index in enumerate(chosen):
        if f not in window:
            _add(out, tallies[f, index], 1.0)


@inlined
def _level(tally: Reals, nats: float) -> float:
    """The water level at which streams carry `nats` in all, and none of them is dry."""
    return max(math.exp((nats + tally[_LOGS]) / tally[_WIDTH]), tally[_FLOOR])


@leaf
def _power_needed(tallies: Reals, nats: float) -> float:
    total = 0.0
    for tally in tallies:
        total += tally[_WIDTH] * _level(tally, nats) - tally[_COST] if tally[_WIDTH] else _UNSERVED
    return total


@leaf
def _most_nats(tallies: Reals, band: int) -> float:
    low, high = -40.0, 20.0  # Logs of the rate.
    for _ in range(40):
        middle = (low + high) / 2
        is_enough = _power_needed(tallies, math.exp(middle)) < band
        low, high = (middle, high) if is_enough else (low, middle)
    return math.exp(low)
