"""The depth-first walk of the tree, for each realisation of a batch."""

import math
from typing import NamedTuple

from sionna_fris._compile import Integers, allocate, inlined, kernel, leaf
from sionna_fris.solvers.bounds import pair_bound, phase_bound, spectral_bound
from sionna_fris.solvers.bounds import tree as trees
from sionna_fris.solvers.bounds.spectral_bound import DECIDE, SETTLE, Eigenproblem
from sionna_fris.solvers.bounds.tree import ROOT, Realisation, Tree, to_beat
from sionna_fris.solvers.kernels.power import CERTIFICATE_TOLERANCE, PowerTask, Progress

# Below the root, the spectral bound repays its cost only where the vectors are no longer than this,
# and the codewords of K ports hold no more than this many bits.
_MAX_LENGTH, _MAX_BITS = 64, 80
# It then prunes nodes that have more than this many ports to choose, and must take this share
# of their candidates.
_FEW_PORTS, _DENSE = 5, 0.8
# A stopped search bounds its unexplored nodes one by one if it has no more than this many.
_MAX_UNEXPLORED = 128


class _Search(NamedTuple):
    """The tree, the tables of the pair bound, and when to give up."""

    tree: Tree
    partners: pair_bound.Partners
    max_nodes: int


class _Tighter(NamedTuple):
    """The tables of the phase bound and of the spectral bound."""

    brackets: phase_bound.Brackets
    spectrum: Eigenproblem
    below_root: bool  # Whether the spectral bound serves there too.


def search(best: Progress, task: PowerTask, max_nodes: int, *, tight: bool) -> None:
    """Search each open realisation from its root, until it has used `max_nodes` nodes in all.

    Only a `tight` search uses the phase bound and the spectral bound, and so compiles them.
    """
    (_, num_ports, length), num_active = task.v.shape, best.ports.shape[1]
    sizes = {"M": num_ports, "K": num_active, "N": length, "G": len(task.sizes)}
    sizes["levels"] = num_active + 1
    tree = allocate(Tree, sizes, groups=task.groups, group_sizes=task.sizes)
    state = _Search(tree, pair_bound.new_partners(num_ports, num_active, length), max_nodes)
    tighter = None
    if tight:
        bits = num_active * math.log2(task.table.values.shape[1])
        below_root = length <= _MAX_LENGTH and bits <= _MAX_BITS
        spectrum = spectral_bound.new_spectrum(num_ports, length, task.table)
        tighter = _Tighter(phase_bound.new_brackets(num_ports), spectrum, below_root)
    _search_rows(best, task, best.open_rows(), state, tighter)


@leaf
def _tighten(
    tree: Tree, tighter: _Tighter, k: int, link: Realisation, target: float, has_gram: bool
) -> None:
    """Try the costlier bounds on a node that the pair bound has left open."""
    wanted = len(tree.ports) - k
    if tighter.below_root and wanted > _FEW_PORTS and wanted >= _DENSE * tree.counts[k]:
        bound = spectral_bound.bound_level(tighter.spectrum, tree, k, link, target, DECIDE)
        tree.bounds[k] = min(tree.bounds[k], bound)
    if tree.bounds[k] > target and has_gram and wanted > 2:
        phase_bound.prune_level(tree, k, tighter.brackets, link, target)


@leaf
def _bound_unexplored(state: _Search, spectrum: Eigenproblem, k: int, link: Realisation) -> float:
    """Bound what a search that stopped at level `k` has left, by the worst of its open nodes."""
    tree, worst = state.tree, to_beat(link)
    root_bound = tree.bounds[ROOT]
    for _ in range(_MAX_UNEXPLORED):
        if k < 0 or worst >= root_bound or link.stop[0]:
            break
        pair_bound.prune_by_pairs(tree, k, state.partners, worst)
        if tree.bounds[k] > worst:
            bound = spectral_bound.bound_level(spectrum, tree, k, link, worst, SETTLE)
            worst = max(worst, min(tree.bounds[k], bound))
        k = trees.next_node(tree, k - 1, link)
    return float(min(worst, root_bound) if k < 0 else root_bound)


@inlined
def _walk(
    state: _Search, tighter: _Tighter | None, link: Realisation, nodes: int
) -> tuple[float, int]:
    """Search; return a bound on all that is left unexplored, and the count of nodes."""
    tree, k, has_gram = state.tree, ROOT, False
    pair_bound.list_partners(state.partners, tree.order[: tree.counts[k]], link)
    if tighter is not None:
        has_gram = phase_bound.fill_gram(tighter.brackets, tree.order[: tree.counts[k]], link)
    while k >= 0 and nodes < state.max_nodes and not link.stop[0]:
        nodes, target = nodes + 1, to_beat(link)
        bound = pair_bound.prune_by_pairs(tree, k, state.partners, target)
        if tighter is not None and tree.bounds[k] > target:
            _tighten(tree, tighter, k, link, target, has_gram)
            if tree.bounds[k] > target:  # Branching reads the pair bound's terms.
                bound = pair_bound.prune_by_pairs(tree, k, state.partners, target)
        if tree.bounds[k] > target:
            trees.branch(tree, k, bound, link)
        else:
            k -= 1
        k = trees.next_node(tree, k, link)
    if tighter is not None and tighter.below_root and k > ROOT:
        return _bound_unexplored(state, tighter.spectrum, k, link), nodes
    return tree.bounds[ROOT] if k >= 0 else 0.0, nodes


@leaf
def _search_row(
    best: Progress, task: PowerTask, b: int, state: _Search, tighter: _Tighter | None
) -> None:
    ports, codewords, gain = best.ports[b], best.codewords[b], best.value[b : b + 1]
    link = Realisation(task.v[b], task.powers[b], task.table, task.stop, ports, codewords, gain)
    tree = state.tree
    trees.plant(tree, task.c[b], best.bound[b], link)
    pair_bound.prune_root(tree, state.partners, link, to_beat(link))
    bound = tree.bounds[ROOT]
    if tighter is not None and bound > to_beat(link):
        tighter.spectrum.beams[:] = 0.0  # No bound may depend on the realisation before.
        own = spectral_bound.bound_level(tighter.spectrum, tree, ROOT, link, to_beat(link), SETTLE)
        bound = tree.bounds[ROOT] = min(bound, own)
    if state.max_nodes > 0 and bound > gain[0] * (1 + CERTIFICATE_TOLERANCE):
        bound, best.iterations[b] = _walk(state, tighter, link, best.iterations[b])
    best.bound[b] = max(bound, gain[0])


@kernel
def _search_rows(
    best: Progress, task: PowerTask, rows: Integers, state: _Search, tighter: _Tighter | None
) -> None:
    for b in rows:
        _search_row(best, task, b, state, tighter)
