"""What a step is, and what all steps probe: the support function of the feasible polygon."""

from typing import NamedTuple, Protocol

import numpy as np

from sionna_fris._compile import Complexes, Integers, Reals, helper, inlined, kernel, leaf
from sionna_fris.model.codebook import Codebook
from sionna_fris.solvers.kernels.codewords import CodewordTable, best_codeword, row_of
from sionna_fris.solvers.kernels.ranking import top_k
from sionna_fris.solvers.kernels.vectors import copy, power


class Selection(NamedTuple):
    """What a `Step` returns for B realisations."""

    ports: Integers  # [B, K]
    codewords: Integers  # [B, K]
    upper_bound: Reals | float = np.inf  # [B], on |d + sum_m w_m h_m|^2
    iterations: Integers | int = 0  # [B], the directions probed


class Step(Protocol):
    r"""What `select_ports` takes as `method`, and `AlternatingOptimization` as `step`.

    A step is any function or object that chooses K ports and their codewords to make
    :math:`|d + \sum_m w_m h_m|` large. It is called with `h` [B, M], the complex channel through
    each port under a given beamformer, the direct link `d` [B], the `Codebook` and K. It returns
    ``(ports, codewords)``, integers that are each [B, K], and may add an upper bound [B] on the
    squared modulus and a count [B] of its iterations.

    Example:
        >>> def strongest(h, d, codebook, num_active):
        ...     ports = np.argsort(-abs(h))[:, :num_active]
        ...     return ports, np.zeros_like(ports)
        >>> best = fris.select_ports([1, 2, 3], fris.Codebook.uniform(4), 2, method=strongest)
        >>> best.ports.tolist(), best.gain.item()
        ([1, 2], 25.0)
    """

    def __call__(
        self, h: Complexes, d: Complexes, codebook: Codebook, num_active: int, /
    ) -> tuple[np.ndarray, ...] | Selection:
        """Return ``(ports, codewords)``, each [B, K], for `h` [B, M] and direct link `d` [B]."""


class Pool(NamedTuple):
    """The ports in play with their channels, and room for one probe of them."""

    ports: Integers  # [M], by place in the pool, as are the next five
    h: Complexes
    codewords: Integers
    scores: Reals
    masked: Reals  # the scores of one group
    scratch: Reals
    chosen: Integers  # [K], the places that are on
    groups: Integers  # [M], by port
    sizes: Integers  # [G], how many are on in each


@helper
def new_pool(groups: Integers, sizes: Integers) -> Pool:
    """Room for the ports of `groups`, which at first are all candidates, in order."""
    num_ports, num_active = len(groups), 0
    for size in sizes:
        num_active += size
    ports, h = np.arange(num_ports), np.empty(num_ports, np.complex128)
    codewords, chosen = np.empty(num_ports, np.int64), np.empty(num_active, np.int64)
    scores, masked, scratch = np.empty(num_ports), np.empty(num_ports), np.empty(num_ports)
    return Pool(ports, h, codewords, scores, masked, scratch, chosen, groups, sizes)


@leaf
def support_vertex(u: complex, d: complex, table: CodewordTable, pool: Pool, count: int) -> complex:
    """The vertex furthest along `u`, using the first `count` candidates.

    Each port scores its best projection on u, and the best scores of each group are switched on,
    even if some are negative. The configuration is left in `pool`.
    """
    for i in range(count):
        along = u.conjugate() * pool.h[i]
        pool.codewords[i], pool.scores[i] = best_codeword(table, pool.ports[i], along, 0.0)
    if len(pool.sizes) > 1:
        _choose_by_groups(pool, count)
    else:
        top_k(pool.chosen, pool.scores, count, pool.scratch)
    reflected = 0j
    for i in pool.chosen:
        reflected += pool.h[i] * table.values[row_of(table, pool.ports[i]), pool.codewords[i]]
    return d + reflected


@leaf
def _choose_by_groups(pool: Pool, count: int) -> None:
    first = 0
    for group, size in enumerate(pool.sizes):
        for i in range(count):
            pool.masked[i] = pool.scores[i] if pool.groups[pool.ports[i]] == group else -np.inf
        top_k(pool.chosen[first : first + size], pool.masked, count, pool.scratch)
        first += size


@inlined
def record(ports: Integers, codewords: Integers, pool: Pool) -> None:
    """Copy out the configuration of the last probe."""
    for k, i in enumerate(pool.chosen):
        ports[k], codewords[k] = pool.ports[i], pool.codewords[i]


@leaf
def furthest_vertex(
    ports: Integers,
    codewords: Integers,
    h: Complexes,
    d: complex,
    table: CodewordTable,
    directions: Complexes,
    pool: Pool,
) -> tuple[float, float]:
    """Probe `directions` and record the best vertex; return its gain and the largest support."""
    copy(pool.h, h)
    best, support = -1.0, -np.inf
    for u in directions:
        z = support_vertex(u, d, table, pool, len(h))
        support = max(support, (u.conjugate() * z).real)
        if power(z) > best:
            best = power(z)
            record(ports, codewords, pool)
    return best, support


@kernel
def probe_rows(
    h: Complexes, d: Complexes, table: CodewordTable, num_active: int, directions: Complexes
) -> tuple[Integers, Integers, Reals]:
    """`furthest_vertex` for each realisation and each row of `directions` [A, P]."""
    shape = (len(h), len(directions), num_active)
    ports, codewords = np.empty(shape, np.int64), np.empty(shape, np.int64)
    support = np.empty(shape[:2])
    pool = new_pool(np.zeros(h.shape[1], np.int64), np.full(1, num_active))
    for b in range(len(h)):
        for a in range(len(directions)):
            _, support[b, a] = furthest_vertex(
                ports[b, a], codewords[b, a], h[b], d[b], table, directions[a], pool
            )
    return ports, codewords, support
