"""The search tree of branch and bound: its state, pruning and branching."""

from typing import Annotated, NamedTuple

import numpy as np

from sionna_fris._compile import Complexes, Integers, Reals, inlined, leaf
from sionna_fris.solvers.kernels.codewords import CodewordTable, best_codeword, best_value, row_of
from sionna_fris.solvers.kernels.ranking import sum_of_largest
from sionna_fris.solvers.kernels.vectors import add_scaled, copy, inner, power, squared_norm

# A branch must promise this factor over the best gain, or ties would all be explored.
_MARGIN = 1 + 1e-12
ROOT = 0  # Its level.


class Realisation(NamedTuple):
    """One realisation of a `PowerTask`, and its best configuration so far."""

    v: Complexes  # [M, N]
    powers: Reals  # [M], ||v_m||^2
    table: CodewordTable
    stop: Integers  # [1]
    best_ports: Integers  # [K]
    best_codewords: Integers  # [K]
    best_gain: Reals  # [1]


class Tree(NamedTuple):
    """The path from the root. Level k has k ports on, and branches on a further one.

    The candidates of level k are order[:counts[k]]. A port leaves by being swapped past that end,
    so going back up a level brings it back.
    """

    order: Annotated[Integers, "M"]
    places: Annotated[Integers, "M"]  # the inverse of order
    counts: Annotated[Integers, "K"]
    sums: Annotated[Complexes, "levels N"]  # for the K + 1 levels
    bounds: Annotated[Reals, "K"]  # on all that is left to explore at the level
    ports: Annotated[Integers, "K"]  # the port branched on
    codewords: Annotated[Integers, "K"]  # its codeword on the path
    favourites: Annotated[Integers, "K"]  # its best codeword, which is tried first
    tried: Annotated[Integers, "K"]  # how many of its codewords have been tried
    products: Annotated[Complexes, "K"]  # its <x, v>
    others: Annotated[Reals, "K"]  # the bound less its own term
    without: Annotated[Reals, "K"]  # a bound on the level once that port is off
    own: Annotated[Reals, "K M"]  # each candidate's best own term
    terms: Annotated[Reals, "M"]  # by place: own term and cross terms
    scratch: Annotated[Reals, "M"]
    groups: Integers  # [M]
    group_sizes: Integers  # [G], how many ports are on in each group
    room: Annotated[Integers, "G"]  # how many of them are still to be chosen
    masked: Annotated[Reals, "M"]  # the terms of one group
    least: Annotated[Reals, "G"]  # the least term that each group's part of the bound counts


@inlined
def to_beat(link: Realisation) -> float:
    """The gain that a branch must promise to be explored."""
    return float(link.best_gain[0]) * _MARGIN


@inlined
def plant(tree: Tree, c: Complexes, bound: float, link: Realisation) -> None:
    """Go back to a root that has all ports as candidates, and is known not to exceed `bound`."""
    for m in range(len(tree.order)):
        tree.order[m] = tree.places[m] = m
    tree.counts[0], tree.bounds[0] = len(tree.order), bound
    copy(tree.sums[0], c)
    _score(tree, ROOT, link)


@inlined
def _score(tree: Tree, k: int, link: Realisation) -> None:
    """Work out the own term of each candidate of level `k`."""
    for m in tree.order[: tree.counts[k]]:
        linear = 2 * inner(tree.sums[k], link.v[m])
        tree.own[k, m] = best_value(link.table, m, linear, link.powers[m])


@inlined
def _remove(tree: Tree, k: int, place: int) -> None:
    """Take the port at `place` from the candidates of level `k`."""
    last = tree.counts[k] = tree.counts[k] - 1
    port, other = tree.order[place], tree.order[last]
    tree.order[place], tree.order[last] = other, port
    tree.places[other], tree.places[port] = place, last
    tree.terms[place] = tree.terms[last]


@leaf
def count_room(tree: Tree, k: int) -> None:
    """Work out how many more ports each group takes at level `k`."""
    copy(tree.room, tree.group_sizes)
    for m in tree.ports[:k]:
        tree.room[tree.groups[m]] -= 1


@leaf
def _sum_by_groups(tree: Tree, k: int) -> float:
    """Sum the largest terms that each group has room for; -inf if one has too few candidates."""
    count_room(tree, k)
    total = 0.0
    for group, wanted in enumerate(tree.room):
        count, tree.least[group] = 0, np.inf
        for place in range(tree.counts[k]):
            tree.masked[count] = tree.terms[place]
            count += tree.groups[tree.order[place]] == group
        if count < wanted:
            return -np.inf
        if wanted:
            part, tree.least[group] = sum_of_largest(tree.masked, count, wanted, tree.scratch)
            total += part
    return total


@inlined
def prune(tree: Tree, k: int, target: float) -> float:
    """Bound level `k` from its terms, and drop the ports that are in no completion above `target`.

    Returns the bound.
    """
    count, wanted = tree.counts[k], len(tree.ports) - k
    has_groups = len(tree.group_sizes) > 1
    if has_groups:
        total, least = _sum_by_groups(tree, k), 0.0
    else:
        total, least = sum_of_largest(tree.terms, count, wanted, tree.scratch)
    bound = squared_norm(tree.sums[k]) + total
    tree.bounds[k] = min(tree.bounds[k], bound)
    if bound > target:
        for place in range(count - 1, -1, -1):
            least = tree.least[tree.groups[tree.order[place]]] if has_groups else least
            if least - tree.terms[place] >= bound - target:
                _remove(tree, k, place)
    return bound


@inlined
def branch(tree: Tree, k: int, bound: float, link: Realisation) -> None:
    """Branch on the candidate with the largest term: on with each codeword, then off."""
    place = 0
    for i in range(tree.counts[k]):
        if tree.terms[i] > tree.terms[place]:
            place = i
    m = tree.ports[k] = tree.order[place]
    _remove(tree, k, place)
    product = tree.products[k] = inner(tree.sums[k], link.v[m])
    tree.favourites[k], own = best_codeword(link.table, m, 2 * product, link.powers[m])
    tree.others[k], tree.tried[k], tree.without[k] = bound - own, 0, -np.inf
    count, wanted = tree.counts[k], len(tree.ports) - k
    if count >= wanted:
        total, _ = sum_of_largest(tree.terms, count, wanted, tree.scratch)
        tree.without[k] = squared_norm(tree.sums[k]) + total


@inlined
def _next_codeword(tree: Tree, k: int, link: Realisation, target: float) -> bool:
    """Move to the next codeword of level `k`'s port that could lead above `target`, if any."""
    m, product, table = tree.ports[k], tree.products[k], link.table
    row = row_of(table, m)
    size = table.sizes[row]
    # With nothing to align with, all rotations of a configuration have the same gain.
    is_symmetric = table.is_uniform and k == 0 and squared_norm(tree.sums[0]) == 0
    # Codewords are tried outwards from the favourite, the better side first.
    side = 1 if (table.values[row, tree.favourites[k]] * product).imag < 0 else -1
    while tree.tried[k] < (1 if is_symmetric else size):
        turn = tree.tried[k]
        tree.tried[k] += 1
        offset = (turn + 1) // 2 * (side if turn % 2 else -side)
        tree.codewords[k] = (tree.favourites[k] + offset) % size
        w = table.values[row, tree.codewords[k]]
        if tree.others[k] + 2 * (w * product).real + power(w) * link.powers[m] > target:
            return True
        if table.is_uniform:  # The later ones are further off in phase, and so worse.
            break
    return False


@inlined
def _switch_on(tree: Tree, k: int, link: Realisation) -> None:
    """Add the port of level `k`, with its present codeword, to the sum."""
    m = tree.ports[k]
    w = link.table.values[row_of(link.table, m), tree.codewords[k]]
    copy(tree.sums[k + 1], tree.sums[k])
    add_scaled(tree.sums[k + 1], w, link.v[m])


@inlined
def _keep_if_better(link: Realisation, tree: Tree) -> None:
    gain = squared_norm(tree.sums[len(tree.ports)])
    if gain > link.best_gain[0]:
        link.best_gain[0] = gain
        copy(link.best_ports, tree.ports)
        copy(link.best_codewords, tree.codewords)


@inlined
def next_node(tree: Tree, k: int, link: Realisation) -> int:
    """Take the next branch at or above level `k`; return its level, or -1 if none is left."""
    num_active = len(tree.ports)
    while k >= 0:
        if _next_codeword(tree, k, link, to_beat(link)):
            _switch_on(tree, k, link)
            if k + 1 < num_active:
                tree.counts[k + 1], tree.bounds[k + 1] = tree.counts[k], tree.bounds[k]
                _score(tree, k + 1, link)
                return k + 1
            _keep_if_better(link, tree)  # The last port and its codeword are the best there are.
        elif tree.without[k] > to_beat(link):
            tree.bounds[k] = min(tree.bounds[k], tree.without[k])
            return k
        k -= 1
    return -1
