"""The first bound of branch and bound, from the largest cross term of each pair of ports.

Let x be the sum so far, with r ports still to choose from the candidates. Then

    ||x + sum_m w_m v_m||^2 = ||x||^2 + sum_m (own_m + sum_{n != m} Re <w_m v_m, w_n v_n>),

where own_m = 2 Re(w_m <x, v_m>) + |w_m|^2 ||v_m||^2. Port m has r - 1 partners, and no cross term
exceeds q_mn, its maximum over both codebooks. So m contributes at most its best own_m plus its
r - 1 largest q_mn among the candidates, and no completion beats ||x||^2 plus the r largest such.
"""

from typing import NamedTuple

import numpy as np

from sionna_fris._compile import Reals, inlined, leaf
from sionna_fris.solvers.bounds.partners import (
    Partners,
    largest_cross_term,
    partner_sum,
    partner_sum_by_groups,
)
from sionna_fris.solvers.bounds.tree import ROOT, Realisation, Tree, prune
from sionna_fris.solvers.kernels.codewords import fill_lengths
from sionna_fris.solvers.kernels.ranking import kth_largest, sum_of_largest
from sionna_fris.solvers.kernels.vectors import inner


class Sieve(NamedTuple):
    """Room to bound the root before any list of partners is made."""

    lengths: Reals  # [M], each port's largest ||w v||
    cross: Reals  # [M + K], one port's q_mn
    scratch: Reals  # [M + K]


def new_sieve(num_ports: int, num_active: int) -> Sieve:
    """Room for `num_ports` ports."""
    return Sieve(np.empty(num_ports), *np.empty((2, num_ports + num_active)))


@inlined
def _strong_sum(sieve: Sieve, m: int, wanted: int, strong: float, link: Realisation) -> float:
    """Bound the `wanted` largest q_mn, by their true values for ports longer than `strong`."""
    size = 0
    for n, length in enumerate(sieve.lengths):
        if length > strong and n != m:
            product = inner(link.v[m], link.v[n])
            sieve.cross[size] = largest_cross_term(link.table, m, n, product)
            size += 1
    sieve.cross[size : size + wanted] = sieve.lengths[m] * strong  # No weaker one gives more.
    return sum_of_largest(sieve.cross, size + wanted, wanted, sieve.scratch)[0]


@leaf
def root_terms(tree: Tree, sieve: Sieve, link: Realisation) -> None:
    """Write the most that each port can contribute, before any list is made.

    Mostly q_mn is replaced by its bound ||w_m v_m|| ||w_n v_n||. Only the 2 K strongest ports,
    which decide the total, get their true q_mn with each other.
    """
    count, num_active, lengths = len(tree.order), len(tree.ports), sieve.lengths
    fill_lengths(lengths, link.powers, link.table)
    total, least = sum_of_largest(lengths, count, num_active, sieve.scratch)
    strong = np.inf
    if 2 < 2 * num_active < count:
        strong = kth_largest(lengths, count, 2 * num_active + 1, sieve.scratch)
    for m in range(count):
        cross = lengths[m] * (total - max(lengths[m], least))
        if lengths[m] > strong and not link.stop[0]:
            cross = _strong_sum(sieve, m, num_active - 1, strong, link)
        tree.terms[m] = tree.own[ROOT, m] + cross


@inlined
def prune_by_pairs(tree: Tree, k: int, partners: Partners, target: float) -> float:
    """Bound level `k`, again as long as dropping ports tightens the cross terms."""
    bound, count, wanted = np.inf, -1, len(tree.ports) - k
    while count != tree.counts[k]:
        count = tree.counts[k]
        if len(tree.sizes) > 1:
            for place, m in enumerate(tree.order[:count]):
                tree.terms[place] = tree.own[k, m] + partner_sum_by_groups(partners, m, tree, k)
        else:
            for place, m in enumerate(tree.order[:count]):
                cross = partner_sum(partners, m, wanted - 1, tree.places, count)
                tree.terms[place] = tree.own[k, m] + cross
        bound = prune(tree, k, target)
    return bound
