"""The global optimum by branch and bound, with the bound of `pair_bound`."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sionna_fris import _checks
from sionna_fris.solvers.alternating import AlternatingOptimization
from sionna_fris.solvers.book import Book, power, row_of
from sionna_fris.solvers.compile import Complexes, Integers, Reals, kernel, leaf
from sionna_fris.solvers.pair_bound import (
    Partners,
    list_partners,
    new_partners,
    partner_sum,
    sum_of_largest,
)
from sionna_fris.solvers.problem import CERTIFICATE_TOLERANCE, Problem
from sionna_fris.solvers.solution import Solution
from sionna_fris.solvers.starts import best_addition
from sionna_fris.solvers.vectors import add_scaled, copy, inner, squared_norm

# A branch must promise this factor over the best gain, or ties would all be explored.
_MARGIN = 1 + 1e-12


@dataclass(frozen=True)
class BranchAndBound:
    """``"global"``: the optimum with its proof, for any codebook and any number of antennas.

    A search that reaches `max_nodes` returns its best configuration, which is no worse than that
    of ``"ao"``, with a true `Solution.upper_bound` and ``certified=False``.
    `Solution.iterations` counts the nodes.

    Args:
        max_nodes: For each realisation. A node is one evaluation of the bound.
    """

    max_nodes: int = 100_000

    def __post_init__(self) -> None:
        _checks.integer("max_nodes", self.max_nodes, 0)

    def __call__(self, problem: Problem) -> Solution:
        first, bound = AlternatingOptimization()._run(problem)
        best = np.stack([first.ports, first.codewords], axis=1)
        nodes = _search_rows(
            best,
            first.gain,
            bound,
            *_shortened(problem.direct, problem.cascade),
            problem._powers,
            problem._book,
            min(self.max_nodes, 2**62),
            problem._stop,
        )
        return problem.solution(best[:, 0], best[:, 1], upper_bound=bound, iterations=nodes)


def _shortened(c: Complexes, v: Complexes) -> tuple[Complexes, Complexes]:
    """Return vectors with the same inner products and at most M + 1 entries."""
    if c.shape[1] <= v.shape[1] + 1:
        return c, v
    rows = np.linalg.qr(np.concatenate([c[:, None], v], axis=1).swapaxes(1, 2), "r").swapaxes(1, 2)
    return rows[:, 0].copy(), rows[:, 1:].copy()


class Tree(NamedTuple):
    """The path from the root. Level k has k ports on, and branches on a further one.

    The candidates of level k are order[:counts[k]]. A port leaves by being swapped past that end,
    so going back up a level brings it back.
    """

    order: Integers  # [M]
    places: Integers  # [M], the inverse of order
    counts: Integers  # [K]
    sums: Complexes  # [K + 1, N]
    bounds: Reals  # [K], on all that is left to explore at the level
    ports: Integers  # [K], the port branched on
    codewords: Integers  # [K], its codeword on the path
    favourites: Integers  # [K], its best codeword, which is tried first
    tried: Integers  # [K], how many of its codewords have been tried
    products: Complexes  # [K], its <x, v>
    others: Reals  # [K], the bound less its own term
    own: Reals  # [M], each candidate's best own term
    terms: Reals  # [M], by place: own term and cross terms
    scratch: Reals  # [M]


@kernel
def _new_tree(num_ports: int, num_active: int, length: int) -> Tree:
    by_port, by_level = np.empty(num_ports), np.empty(num_active, np.int64)
    return Tree(
        np.arange(num_ports),
        np.arange(num_ports),
        by_level,
        np.empty((num_active + 1, length), np.complex128),
        np.empty(num_active),
        by_level.copy(),
        by_level.copy(),
        by_level.copy(),
        by_level.copy(),
        np.empty(num_active, np.complex128),
        np.empty(num_active),
        by_port,
        by_port.copy(),
        by_port.copy(),
    )


@leaf
def _remove(tree: Tree, k: int, place: int) -> None:
    """Take the port at `place` from the candidates of level `k`."""
    last = tree.counts[k] = tree.counts[k] - 1
    port, other = tree.order[place], tree.order[last]
    tree.order[place], tree.order[last] = other, port
    tree.places[other], tree.places[port] = place, last
    tree.terms[place] = tree.terms[last]


@leaf
def _prune(tree: Tree, k: int, target: float) -> tuple[float, bool]:
    """Bound level `k` from its terms, and drop the ports that are in no completion above `target`.

    Returns the bound, and whether any port was dropped.
    """
    count, wanted = tree.counts[k], len(tree.ports) - k
    total, least = sum_of_largest(tree.terms, count, wanted, tree.scratch)
    bound = squared_norm(tree.sums[k]) + total
    if bound > target:
        for place in range(count - 1, -1, -1):
            if least - tree.terms[place] >= bound - target:
                _remove(tree, k, place)
    return bound, tree.counts[k] < count


@leaf
def _score(tree: Tree, k: int, v: Complexes, powers: Reals, book: Book) -> None:
    for m in tree.order[: tree.counts[k]]:
        _, tree.own[m] = best_addition(tree.sums[k], v[m], powers[m], book, m)


@leaf
def _shortlist(tree: Tree, powers: Reals, book: Book, target: float) -> float:
    """Prune the root with q_mn <= ||w_m v_m|| ||w_n v_n||, which needs no table."""
    num_active = len(tree.ports)
    for m in range(len(powers)):
        tree.terms[m] = math.sqrt(powers[m]) * book.radius[row_of(book, m)]
    total, least = sum_of_largest(tree.terms, len(powers), num_active, tree.scratch)
    for m in range(len(powers)):
        tree.terms[m] = tree.own[m] + tree.terms[m] * (total - max(tree.terms[m], least))
    return _prune(tree, 0, target)[0]


@leaf
def _bound_level(tree: Tree, k: int, partners: Partners, target: float) -> float:
    """Bound level `k`, again as long as dropping ports tightens the cross terms."""
    bound, dropped = np.inf, True
    while dropped:
        count, wanted = tree.counts[k], len(tree.ports) - k
        for place, m in enumerate(tree.order[:count]):
            tree.terms[place] = tree.own[m] + partner_sum(
                partners, m, wanted - 1, tree.places, count
            )
        bound, dropped = _prune(tree, k, target)
    return bound


@leaf
def _branch(tree: Tree, k: int, bound: float, v: Complexes, powers: Reals, book: Book) -> None:
    """Branch on the candidate with the largest term: first with each codeword, then switched off."""
    place = 0
    for i in range(tree.counts[k]):
        if tree.terms[i] > tree.terms[place]:
            place = i
    m = tree.ports[k] = tree.order[place]
    _remove(tree, k, place)
    tree.favourites[k], own = best_addition(tree.sums[k], v[m], powers[m], book, m)
    tree.products[k] = inner(tree.sums[k], v[m])
    tree.others[k], tree.tried[k] = bound - own, 0


@leaf
def _next_codeword(tree: Tree, k: int, powers: Reals, book: Book, target: float) -> bool:
    """Move to the next codeword of level `k`'s port that could lead above `target`, if any."""
    m, product = tree.ports[k], tree.products[k]
    row = row_of(book, m)
    size = book.sizes[row]
    # With nothing to align with, all rotations of a configuration have the same gain.
    is_symmetric = book.is_uniform and k == 0 and squared_norm(tree.sums[0]) == 0
    # Codewords are tried outwards from the favourite, the better side first.
    side = 1 if (book.table[row, tree.favourites[k]] * product).imag < 0 else -1
    while tree.tried[k] < (1 if is_symmetric else size):
        turn = tree.tried[k]
        tree.tried[k] += 1
        offset = (turn + 1) // 2 * (side if turn % 2 else -side)
        tree.codewords[k] = (tree.favourites[k] + offset) % size
        w = book.table[row, tree.codewords[k]]
        if tree.others[k] + 2 * (w * product).real + power(w) * powers[m] > target:
            return True
        if book.is_uniform:  # The later ones are further off in phase, and so worse.
            break
    return False


@leaf
def _search(
    best: Integers,
    gain: float,
    tree: Tree,
    partners: Partners,
    v: Complexes,
    powers: Reals,
    book: Book,
    max_nodes: int,
    stop: Integers,
) -> tuple[float, int]:
    """Improve on `best` [2, K], whose gain is `gain`; return an upper bound and the nodes used."""
    num_active = len(tree.ports)
    nodes, k, is_new = 0, 0, True
    while k >= 0:
        if is_new:
            if nodes == max_nodes or stop[0]:
                # Everything unexplored lies under the root's current branch, or after it.
                return max(gain, tree.bounds[0]), nodes
            nodes += 1
            _score(tree, k, v, powers, book)
            bound = _bound_level(tree, k, partners, gain * _MARGIN)
            if bound <= gain * _MARGIN:
                k, is_new = k - 1, False
                continue
            tree.bounds[k] = min(tree.bounds[k], bound)
            _branch(tree, k, bound, v, powers, book)
        is_new = True
        if not _next_codeword(tree, k, powers, book, gain * _MARGIN):
            if tree.counts[k] < num_active - k:  # Too few are left with this port off.
                k, is_new = k - 1, False
            continue
        m = tree.ports[k]
        add_scaled(
            tree.sums[k + 1], tree.sums[k], book.table[row_of(book, m), tree.codewords[k]], v[m]
        )
        if k + 1 < num_active:
            tree.counts[k + 1], tree.bounds[k + 1] = tree.counts[k], tree.bounds[k]
            k += 1
            continue
        if squared_norm(tree.sums[k + 1]) > gain:
            gain = squared_norm(tree.sums[k + 1])
            copy(best[0], tree.ports)
            copy(best[1], tree.codewords)
        k, is_new = k - 1, False  # The last port and its codeword were the best there are.
    return gain, nodes


@kernel
def _search_rows(
    best: Integers,
    gains: Reals,
    bounds: Reals,
    c: Complexes,
    v: Complexes,
    powers: Reals,
    book: Book,
    max_nodes: int,
    stop: Integers,
) -> Integers:
    """Search each realisation that is not yet proved, updating `best` and `bounds`."""
    (batch, num_ports, length), num_active = v.shape, best.shape[2]
    tree, partners = _new_tree(num_ports, num_active, length), new_partners(num_ports, num_active)
    nodes = np.zeros(batch, np.int64)
    for b in range(batch):
        if bounds[b] <= gains[b] * (1 + CERTIFICATE_TOLERANCE):
            continue
        for m in range(num_ports):
            tree.order[m] = tree.places[m] = m
        tree.counts[0] = num_ports
        copy(tree.sums[0], c[b])
        _score(tree, 0, v[b], powers[b], book)
        bounds[b] = tree.bounds[0] = _shortlist(tree, powers[b], book, gains[b] * _MARGIN)
        if max_nodes > 0 and bounds[b] > gains[b] * _MARGIN:
            list_partners(partners, tree.order[: tree.counts[0]], v[b], book, stop)
            bounds[b], nodes[b] = _search(
                best[b], gains[b], tree, partners, v[b], powers[b], book, max_nodes, stop
            )
        bounds[b] = max(bounds[b], gains[b])
    return nodes
