"""The exact inner step: the vertex of the feasible polygon that lies furthest from 0.

Between two probed directions, the polygon lies inside the triangle of their two vertices and the
apex where their supporting lines meet. An arc whose apex is no further out than the best vertex is
dropped; any other is split by a probe along the normal of its chord.
"""

import cmath
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sionna_fris._compile import Complexes, Integers, Reals, kernel, leaf
from sionna_fris.model.codebook import Codebook
from sionna_fris.solvers.kernels.codewords import CodewordTable, row_of, table_of
from sionna_fris.solvers.kernels.ranking import kth_largest
from sionna_fris.solvers.kernels.vectors import copy, power
from sionna_fris.solvers.steps import support
from sionna_fris.solvers.steps.support import Pool, Selection

# Distances under this fraction of the polygon's size are rounding.
_TOLERANCE = 1e-14
# The most promising arc is split first. Past _WIDE open arcs the newest is, so that the table then
# grows with the depth of the search alone.
_WIDE, _CAPACITY = 64, 512


@dataclass(frozen=True)
class ExactStep:
    r"""``"exact"``: the optimum for any codebook, from a few probes of the support function.

    It maximises :math:`|d + \sum_m w_m h_m|` over K ports and their codewords, and is the default
    of `select_ports` and of `AlternatingOptimization`. It probes only the arcs of directions that
    can still hold the optimum, as :doc:`/algorithms` explains, and costs the same for any number
    of uniform phases. It is called as every `Step` is.

    Example:
        >>> best = fris.select_ports([1, 2j, -3], fris.Codebook.uniform(4), 2, method=ExactStep())
        >>> best.ports.tolist(), best.gain.round(9).item(), best.certified.item()
        ([1, 2], 25.0, True)
    """

    def __call__(
        self, h: Complexes, d: Complexes, codebook: Codebook, num_active: int
    ) -> Selection:
        one_group = np.zeros(h.shape[1], np.int64), np.full(1, num_active)
        return Selection(*exact_rows(h, d, table_of(codebook), *one_group))


class Arcs(NamedTuple):
    """Open arcs: the direction and vertex at each end (u1, z1, u2, z2), and the apex bound."""

    ends: Complexes
    bounds: Reals


@leaf
def _cross(a: complex, b: complex) -> float:
    return a.real * b.imag - a.imag * b.real


@leaf
def _apex_bound(u1: complex, z1: complex, u2: complex, z2: complex) -> float:
    """Bound the support function between two directions at most a right angle apart."""
    sine = _cross(u1, u2)
    if sine <= 0:
        return 0.0
    # The angle at the apex is obtuse, so its sides are no longer than the chord.
    side = min(max((u2.conjugate() * (z2 - z1)).real / sine, 0.0), math.sqrt(power(z2 - z1)))
    apex = z1 + side * 1j * u1
    # Within the arc, support(u) <= Re(conj(u) apex). If the apex points outside the arc, that
    # peaks at one of the ends, whose vertices are already known.
    inside = _cross(u1, apex) > 0 and _cross(apex, u2) > 0
    return math.sqrt(power(apex)) if inside else 0.0


@leaf
def _open_arc(arcs: Arcs, size: int, u1: complex, z1: complex, u2: complex, z2: complex) -> int:
    ends = arcs.ends[size]
    ends[0], ends[1], ends[2], ends[3] = u1, z1, u2, z2
    arcs.bounds[size] = _apex_bound(u1, z1, u2, z2)
    return size + int(arcs.bounds[size] > 0)


@leaf
def _take_arc(arcs: Arcs, size: int) -> tuple[float, complex, complex, complex, complex]:
    """Remove the next arc to split from a table of `size`."""
    last = pick = size - 1
    for i in range(last if size <= _WIDE else 0):
        if arcs.bounds[i] > arcs.bounds[pick]:
            pick = i
    ends = arcs.ends[pick]
    taken = arcs.bounds[pick], ends[0], ends[1], ends[2], ends[3]
    arcs.bounds[pick] = arcs.bounds[last]
    copy(ends, arcs.ends[last])
    return taken


@leaf
def _chord_normal(u1: complex, z1: complex, u2: complex, z2: complex) -> complex:
    normal = -1j * (z2 - z1)
    if not (_cross(u1, normal) > 0 and _cross(normal, u2) > 0 and power(normal) > 0):
        normal = u1 + u2  # Rounding has put the normal outside the arc.
    return normal * (1 / math.sqrt(power(normal)))


@leaf
def _shortlist(pool: Pool, h: Complexes, table: CodewordTable) -> tuple[int, float]:
    """Drop ports whose best score is under the K-th largest worst score, unless there are groups.

    Returns how many are left, and a bound on the length of their sum.
    """
    for m in range(len(h)):
        pool.scores[m] = math.sqrt(power(h[m])) * table.inradius[row_of(table, m)]
    threshold = kth_largest(pool.scores, len(h), len(pool.chosen), pool.scratch)
    threshold -= _TOLERANCE * abs(threshold) if len(pool.sizes) == 1 else np.inf
    count, extent = 0, 0.0
    for m in range(len(h)):
        length = math.sqrt(power(h[m])) * table.radius[row_of(table, m)]
        pool.ports[count], pool.h[count] = m, h[m]
        count += length >= threshold
        extent += length * (length >= threshold)
    return count, extent


@leaf
def _search(
    ports: Integers,
    codewords: Integers,
    d: complex,
    table: CodewordTable,
    pool: Pool,
    count: int,
    fan: Complexes,
    slack: float,
    arcs: Arcs,
) -> tuple[float, int]:
    """Record the best vertex between the directions of `fan`; return a bound and the probes."""
    best, unproved, size, probes = -1.0, 0.0, 0, 0
    u1 = z1 = u2 = z2 = 0j
    while probes < len(fan) or size > 0:
        if probes < len(fan):
            u = fan[probes]
        else:
            bound, u1, z1, u2, z2 = _take_arc(arcs, size)
            size -= 1
            if bound <= best + slack:
                continue
            if size + 2 > _CAPACITY:
                unproved = max(unproved, bound)
                continue
            u = _chord_normal(u1, z1, u2, z2)
        z = support.support_vertex(u, d, table, pool, count)
        if math.sqrt(power(z)) > best:
            best = math.sqrt(power(z))
            support.record(ports, codewords, pool)
        if probes < len(fan):
            size = _open_arc(arcs, size, u1, z1, u, z)
            u1, z1 = u, z
        elif z != z1 and z != z2:
            size = _open_arc(arcs, size, u1, z1, u, z)
            size = _open_arc(arcs, size, u, z, u2, z2)
        probes += 1
    return max(best, unproved) ** 2, probes


@leaf
def _turn_into_sector(
    first: Integers, pool: Pool, count: int, table: CodewordTable, centre: float
) -> None:
    """Apply to each candidate the first of the two codewords that serve the sector at `centre`."""
    size = table.sizes[0]
    for i in range(count):
        port = pool.ports[i]
        behind = centre - math.atan2(pool.h[i].imag, pool.h[i].real)
        first[port] = math.floor(behind * size / (2 * math.pi)) % size
        pool.h[i] *= table.values[0, first[port]]


@leaf
def _aim(fan: Complexes, d: complex, extent: float, sector_sine: float) -> None:
    """Write the middle and the edges of the part of the sector that can hold the optimum.

    Across the optimum's own direction, d cancels the reflected sum. Each term of that sum is within
    pi / L of the direction, so a long d cannot be far off it.
    """
    length = abs(d)
    sine = sector_sine * (extent / length if extent < length else 1.0)
    edge = complex(math.sqrt(1 - sine * sine), sine)
    middle = cmath.rect(1.0, cmath.phase(d))
    fan[0], fan[1], fan[2] = middle * edge.conjugate(), middle, middle * edge


@kernel
def exact_rows(
    h: Complexes, d: Complexes, table: CodewordTable, groups: Integers, sizes: Integers
) -> tuple[Integers, Integers, Reals, Integers]:
    """The fields of a `Selection`, with `sizes` [G] ports on in the `groups` [M]."""
    pool = support.new_pool(groups, sizes)
    (batch, num_ports), num_active = h.shape, len(pool.chosen)
    ports = np.empty((batch, num_active), np.int64)
    codewords = np.empty_like(ports)
    bound, probes = np.empty(batch), np.empty(batch, np.int64)
    arcs = Arcs(np.empty((_CAPACITY, 4), np.complex128), np.empty(_CAPACITY))
    first = np.zeros(num_ports, np.int64)
    fan, searched = np.array([1, 1j, -1, -1j, 1]), table
    size = table.sizes[0]
    if table.is_uniform:
        # Turning every port by one codeword turns the reflected sum alone, so the optimum lies
        # within pi / L of arg d. There each port has two useful codewords, whatever L is.
        fan = fan[:3]
        pair = table.values[:1, :2].copy()
        searched = CodewordTable(pair, np.full(1, 2), table.radius, table.inradius, False)
    for b in range(batch):
        count, extent = _shortlist(pool, h[b], table)
        if table.is_uniform:
            _turn_into_sector(first, pool, count, table, cmath.phase(d[b]))
            _aim(fan, d[b], extent, math.sin(math.pi / size))
        slack = _TOLERANCE * (abs(d[b]) + extent)
        bound[b], probes[b] = _search(
            ports[b], codewords[b], d[b], searched, pool, count, fan, slack, arcs
        )
        if table.is_uniform:
            for k in range(num_active):
                codewords[b, k] = (codewords[b, k] + first[ports[b, k]]) % size
    return ports, codewords, bound, probes
