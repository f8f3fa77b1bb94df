"""The compiled search: fill the slots greedily, swap until no swap helps, kick, and swap again."""

from functools import lru_cache
from typing import Annotated, NamedTuple

import numpy as np

from sionna_fris._compile import Complexes, Integers, Reals, inlined, kernel, leaf, thread_random
from sionna_fris.model.channels import MIMOChannels
from sionna_fris.model.codebook import Codebook
from sionna_fris.solvers.kernels.vectors import copy
from sionna_fris.solvers.search import goals, surface
from sionna_fris.solvers.search.goals import FEW_STEPS, MANY_STEPS, Goal
from sionna_fris.solvers.search.scores import Scorer, expand, score
from sionna_fris.solvers.search.surface import Span, SurfaceState, each, put

KICKED_SLOTS = 3
UNSET = -1

# A larger codebook is not tried whole. Uniform phases give a smooth score, and need fewer.
_COARSE_PHASES, _COARSE_CODEWORDS = 8, 64
_REFINED_PORTS = 3


class SearchSettings(NamedTuple):
    """How long to search, and whether the ports of the start may be swapped for others."""

    num_kicks: int
    max_sweeps: int
    tol: float
    swaps_ports: bool = True
    favours_users: bool = True  # Whether the sum rate also starts from each user favoured.
    settles_first: bool = False  # Whether to fit the powers fully, as a good start deserves.


class Found(NamedTuple):
    """C configurations for each of B realisations.

    In a start, a codeword that is `UNSET` is chosen greedily. So is its port if ports may be
    swapped, and the one given then only names the group.
    """

    ports: Integers  # [B, C, K]
    codewords: Integers  # [B, C, K]
    values: Reals  # [B, C], which rank a realisation's configurations, in no stated unit
    sweeps: Integers  # [B, C]


class PhaseOrder(NamedTuple):
    """Each port's codewords in order of phase; a *place* is an index into that order."""

    changes: Complexes  # [M or 1, L], each coefficient less that of a port that is off
    codewords: Integers  # [M or 1, L], the codeword at each place
    sizes: Integers  # [M]
    coarse_places: Integers  # [C, M]
    coarse_changes: Reals  # [C, 2, M]

    def codewords_at(self, ports: Integers, places: Integers) -> Integers:
        """Return the codewords at the `places` of `ports`."""
        return self.codewords[ports % len(self.codewords), places]


@lru_cache(maxsize=16)
def phase_order_of(codebook: Codebook, num_ports: int, off: complex) -> PhaseOrder:
    """Return the order of `codebook`, for ports that reflect `off` when they are off."""
    values = np.atleast_2d(codebook.values)
    is_padding = np.arange(codebook.size) >= codebook.sizes[:, None]
    codewords = np.argsort(np.where(is_padding, np.inf, np.angle(values)), axis=1, kind="stable")
    changes = np.take_along_axis(values, codewords, 1) - off
    sizes = np.broadcast_to(codebook.sizes, num_ports).copy()
    count = min(codebook.size, _COARSE_PHASES if codebook.is_uniform else _COARSE_CODEWORDS)
    places = np.arange(count)[:, None] * sizes // count
    coarse = changes[np.arange(num_ports) % len(changes), places]
    planes = np.stack([coarse.real, coarse.imag], axis=1)
    return PhaseOrder(changes, codewords, sizes, places, planes)


class Descent(NamedTuple):
    """The state of a search on one realisation, with room to rank the ports for an empty slot."""

    goal: Goal
    state: SurfaceState
    scorer: Scorer
    order: PhaseOrder
    groups: Integers  # [M]
    settings: SearchSettings
    stop: Integers
    scores: Annotated[Reals, "M"]  # Of one codeword.
    best_scores: Annotated[Reals, "M"]
    best_tries: Annotated[Integers, "M"]  # Which of the coarse codewords gave them.
    changes: Annotated[Reals, "2 M"]


@kernel
def search_rows(
    found: Found, search: Descent, start: Found, links: MIMOChannels, powers: Reals, seeds: Integers
) -> None:
    """Write to `found` the best that each `start` leads to; the codewords of both are places.

    There is a descent from each of the rows' `powers` [S, F, R], and then one after each kick.
    """
    state, goal, num_kicks = search.state, search.goal, search.settings.num_kicks
    for b in range(len(seeds)):
        if num_kicks:
            thread_random.seed(seeds[b])
        for c in range(found.ports.shape[1]):
            for turn in range(len(powers) + num_kicks):
                if search.stop[0]:
                    return
                surface.clear(state, links, b, c == 0 and turn == 0)
                if turn < len(powers):
                    goals.hold(goal, powers[turn])
                    _build(search, start.ports[b, c], start.codewords[b, c])
                else:
                    goals.hold(goal, powers[0])
                    _build(search, found.ports[b, c], found.codewords[b, c])
                    _kick(search)
                value, sweeps = _descend(search)
                value = goals.own_value(goal, state.h, value)
                found.sweeps[b, c] += sweeps
                if turn == 0 or value > found.values[b, c]:
                    found.values[b, c] = value
                    copy(found.ports[b, c], state.ports)
                    copy(found.codewords[b, c], state.places)


@inlined
def _candidates(search: Descent, port: int) -> Span:
    """The ports that may fill the slot that `port` has left."""
    num_ports = len(search.state.is_on)
    may_swap = search.settings.swaps_ports and len(search.state.ports) < num_ports
    return (0, num_ports) if may_swap else (port, port + 1)


@leaf
def _build(search: Descent, ports: Integers, places: Integers) -> None:
    """Fill every slot as given, or with the best move where nothing is."""
    for slot in range(len(ports)):
        port, place = ports[slot], places[slot]
        if place == UNSET:
            port, place = _best_move(search, port)
        surface.switch_on(search.state, slot, port, place)


@leaf
def _kick(search: Descent) -> None:
    """Give a few slots a random port and codeword."""
    state, order, groups = search.state, search.order, search.groups
    for _ in range(KICKED_SLOTS):
        slot = _below(len(state.ports))
        surface.switch_off(state, slot)
        old_port = state.ports[slot]
        low, high = _candidates(search, old_port)
        port = low + _below(high - low)
        while state.is_on[port] or groups[port] != groups[old_port]:
            port = low + _below(high - low)
        surface.switch_on(state, slot, port, _below(order.sizes[port]))


@leaf
def _below(limit: int) -> int:
    return int(thread_random.random() * limit)


@leaf
def _descend(search: Descent) -> tuple[float, int]:
    """Offer each slot in turn its best move, until none helps; return the value and the sweeps."""
    state, goal, settings = search.state, search.goal, search.settings
    num_active, offers, idle = len(state.ports), 0, 0
    value = _settle(goal, state.h, MANY_STEPS * settings.settles_first)
    while offers < settings.max_sweeps * num_active and not search.stop[0]:
        before = value
        if idle < num_active:
            value = _offer(search, offers % num_active, value)
            offers, idle = offers + 1, idle + 1
            if value - before > settings.tol * abs(value):
                idle = 1
        elif goal.ascends:
            value, idle = _settle(goal, state.h, MANY_STEPS), 0
            if not value - before > max(settings.tol, 1e-4) * abs(value):
                break
        else:
            break
    else:
        value = _settle(goal, state.h, MANY_STEPS)
    return value, -(-offers // num_active)


@leaf
def _settle(goal: Goal, h: Complexes, max_steps: int) -> float:
    value = goals.fit(goal, h, max_steps)
    goals.accept(goal)
    return value


@leaf
def _offer(search: Descent, slot: int, value: float) -> float:
    """Empty `slot` and refill it with the best move, if that truly raises `value`; return that."""
    state, goal = search.state, search.goal
    old_port, old_place = state.ports[slot], state.places[slot]
    surface.switch_off(state, slot)
    port, place = _best_move(search, old_port)
    surface.switch_on(state, slot, port, place)
    if port == old_port and place == old_place:
        return value
    new = goals.fit(goal, state.h, FEW_STEPS)
    if new > value:
        goals.accept(goal)
        return new
    surface.switch_off(state, slot)
    surface.switch_on(state, slot, old_port, old_place)
    return value


@leaf
def _best_move(search: Descent, old_port: int) -> tuple[int, int]:
    """The best port for the slot that `old_port` has left, and its place.

    A few codewords are tried on every port, and then finer ones on the best ports.
    """
    order, span = search.order, _candidates(search, old_port)
    scores, best, tries = search.scores, search.best_scores, search.best_tries
    expand(search.scorer, search.state, search.goal, span)
    for m in each(span):
        best[m], tries[m] = -1e300, 0
    # Iterating over the array would give rows that Numba types as strided, and cannot vectorise.
    for j in range(len(order.coarse_changes)):
        score(scores, order.coarse_changes[j], search.scorer, search.state, search.goal, span)
        for m in each(span):
            is_better = scores[m] > best[m]
            best[m], tries[m] = scores[m] if is_better else best[m], j if is_better else tries[m]
    is_fine = order.changes.shape[1] > len(order.coarse_places)
    move, most = (-1, 0), -np.inf
    for _ in range(_REFINED_PORTS if is_fine else 1):
        port = _top_port(search, span, search.groups[old_port])
        if port < 0:
            break
        place, value = _refine(search, port)
        if value > most:
            move, most = (port, place), value
        best[port] = -np.inf
    return move


@inlined
def _top_port(search: Descent, span: Span, group: int) -> int:
    port, most, scores = -1, -np.inf, search.best_scores
    for m in range(span[0], span[1]):
        if scores[m] > most and not search.state.is_on[m] and search.groups[m] == group:
            port, most = m, scores[m]
    return port


@leaf
def _refine(search: Descent, port: int) -> tuple[int, float]:
    """Climb from the best coarse codeword of `port`, in halving steps; return place and score."""
    order, size, span = search.order, search.order.sizes[port], (port, port + 1)
    place, most = order.coarse_places[search.best_tries[port], port], search.best_scores[port]
    step = -(-size // len(order.coarse_places))
    while step > 1:
        step = (step + 1) // 2
        for tried in ((place + step) % size, (place - step) % size):
            put(search.changes, port, surface.change_at(search.state, port, tried))
            score(search.scores, search.changes, search.scorer, search.state, search.goal, span)
            if search.scores[port] > most:
                place, most = tried, search.scores[port]
    return place, most
