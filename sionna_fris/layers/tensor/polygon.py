"""The inner steps of `solvers.steps`: the vertex of the feasible polygon that is furthest from 0.

The exact step has a table of arcs of fixed size for each example, and every trip of its loop splits
each example's most promising arc. An arc that finds no room is given up, and its bound is kept.
"""

import math
from typing import NamedTuple

import numpy as np

from sionna_fris.layers.tensor.problem import Codewords, Configuration, Pair, choose, leafwise, pick
from sionna_fris.shim import backend
from sionna_fris.shim.backend import Tensor, nonzero

# Distances under this fraction of the polygon's size are rounding.
_TOLERANCE = {"float32": 2e-7, "float64": 1e-14}
# Only a guard: a search needs a few probes for each slot at most.
_PROBES_PER_SLOT = 64


class Vertex(NamedTuple):
    """A point of the polygon, and the configuration that gives it."""

    z: Pair
    configuration: Configuration


class Polygon(NamedTuple):
    """The convex hull of all d + sum_m w_m h_m with K ports on, for h [B, M] and d [B]."""

    h: Pair
    d: Pair
    table: Codewords
    num_active: int

    def support_vertices(self, u: Pair) -> Vertex:
        """[B, A], the vertex furthest along each of the directions `u` [B, A]."""
        back = u.conj().at(..., None)
        scores = self.table.best_value(back.times(self.h.at(slice(None), None)))
        ports = backend.top_k(scores, self.num_active)
        h = pick(self.h, ports)
        codewords = self.table.best_codeword(ports, back.times(h))
        reflected = self.table.coefficients(ports, codewords).times(h).each(backend.reduce_sum, -1)
        return Vertex(self.d.at(..., None).plus(reflected), Configuration(ports, codewords))

    def directions(self, angles: np.ndarray) -> Pair:
        """[B, A], the same `angles` [A] for each example."""
        unit = Pair(np.cos(angles), np.sin(angles)).each(backend.cast, self.table.dtype)
        return unit.scaled(backend.ones_like(self.d.re)[:, None])


class _Arc(NamedTuple):
    """The direction and the vertex at each end, and a bound on the length of any between them."""

    u1: Pair
    z1: Pair
    u2: Pair
    z2: Pair
    bound: Tensor


class _Frontier(NamedTuple):
    """The state of the loop. A slot is free once its bound is no more than the best length."""

    arcs: _Arc  # [B, slots]
    best: Vertex  # [B]
    given_up: Tensor  # [B], the largest bound of an arc that found no slot.
    probes: Tensor


def grid_step(count: int, polygon: Polygon, wanted: Tensor) -> tuple[Configuration, Tensor]:
    """Return the best vertex along `count` equally spaced directions, and a bound on the gain."""
    u = polygon.directions(2 * np.pi * np.arange(count) / count)
    vertices = polygon.support_vertices(u)
    support = backend.reduce_max(u.dot(vertices.z), 1)
    # Some direction lies within pi / count of the optimum, and sees that much of it.
    bound = (support / math.cos(math.pi / count)) ** 2 if count > 2 else support + math.inf
    return _furthest(vertices).configuration, bound


def capacity(polygon: Polygon) -> int:
    """The slots of the table: more ports give more vertices of nearly the same length."""
    sectors = 1 if polygon.table.is_uniform else 4
    return 8 * sectors * math.ceil(math.sqrt(polygon.num_active / 2))


def exact_step(polygon: Polygon, wanted: Tensor) -> tuple[Configuration, Tensor]:
    """Return the best configuration and a bound on the gain, both valid where `wanted` [B]."""
    table, slots = polygon.table, capacity(polygon)
    if not table.is_uniform:
        return _search(polygon, polygon.directions(np.arange(5) * np.pi / 2), slots, wanted)
    # The optimum lies within pi / L of arg d, and there each port has two useful codewords.
    centre = polygon.d.angle()[:, None]
    first = table.phase_below(centre - polygon.h.angle())
    turned = polygon.h.times(table.values.at(0).each(backend.take, first))
    angles = centre + backend.cast(np.array([-1, 0, 1]) * np.pi / table.size, table.dtype)
    fan = Pair(backend.cos(angles), backend.sin(angles))
    found, bound = _search(polygon._replace(h=turned, table=table.first_two()), fan, slots, wanted)
    codewords = (found.codewords + backend.gather(first, found.ports)) % table.size
    return found._replace(codewords=codewords), bound


def _furthest(vertices: Vertex) -> Vertex:
    """[B], the one of `vertices` [B, A] that lies furthest from 0."""
    return pick(vertices, backend.argmax(vertices.z.power(), 1))


def _search(
    polygon: Polygon, fan: Pair, slots: int, wanted: Tensor
) -> tuple[Configuration, Tensor]:
    """Search between the directions of `fan` [B, A]."""
    vertices = polygon.support_vertices(fan)
    size = polygon.d.length() + backend.reduce_max(vertices.z.length(), 1)
    slack = _TOLERANCE[polygon.table.dtype] * size

    def unfinished(search: _Frontier) -> Tensor:
        is_open = backend.reduce_max(search.arcs.bound, 1) > search.best.z.length() + slack
        return backend.reduce_any(is_open & wanted) & (search.probes < _PROBES_PER_SLOT * slots)

    before, after = (..., slice(-1)), (..., slice(1, None))
    arcs = _bounded(fan.at(*before), vertices.z.at(*before), fan.at(*after), vertices.z.at(*after))
    zero = backend.zeros_like(slack)
    free = zero[:, None] + backend.like(np.zeros(slots - arcs.bound.shape[1]), zero)
    arcs = leafwise(lambda x: backend.concat([x, free], 1), arcs)
    start = _Frontier(arcs, _furthest(vertices), given_up=zero, probes=backend.cast(0, "int64"))
    search = backend.while_loop(unfinished, lambda search: _split(polygon, search, slack), start)
    unproved = backend.maximum(search.given_up, backend.reduce_max(search.arcs.bound, 1))
    return search.best.configuration, backend.maximum(search.best.z.length(), unproved) ** 2


def _split(polygon: Polygon, search: _Frontier, slack: Tensor) -> _Frontier:
    """Probe the most promising arc. One half takes its slot, and the other the least promising."""
    top = backend.argmax(search.arcs.bound, 1)
    u1, z1, u2, z2, bound = pick(search.arcs, top)
    u = _chord_normal(z2.minus(z1), u1, u2)
    vertex = leafwise(lambda x: x[:, 0], polygon.support_vertices(u.at(..., None)))
    z = vertex.z
    # A finished example is probed along with the rest, and must not be changed by it.
    is_open = bound > search.best.z.length() + slack
    best = choose(is_open & (z.power() > search.best.z.power()), vertex, search.best)

    # If the probe went no further than either end, nothing lies beyond the chord.
    beyond = backend.maximum(u.dot(z.minus(z1)), u.dot(z.minus(z2))) > slack
    left, right = (
        half._replace(bound=backend.where(beyond, half.bound, backend.zeros_like(slack)))
        for half in (_bounded(u1, z1, u, z), _bounded(u, z, u2, z2))
    )
    arcs = _store(search.arcs, top, is_open, left)
    bottom = backend.argmax(-arcs.bound, 1)
    evicted = backend.gather(arcs.bound, bottom)
    arcs = _store(arcs, bottom, is_open & (right.bound > evicted), right)
    lost = backend.maximum(search.given_up, backend.minimum(evicted, right.bound))
    return _Frontier(arcs, best, backend.where(is_open, lost, search.given_up), search.probes + 1)


def _store(arcs: _Arc, slot: Tensor, wanted: Tensor, arc: _Arc) -> _Arc:
    here = (backend.arange(arcs.bound.shape[1]) == slot[:, None]) & wanted[:, None]
    return choose(here, leafwise(lambda x: x[:, None], arc), arcs)


def _bounded(u1: Pair, z1: Pair, u2: Pair, z2: Pair) -> _Arc:
    """Return an arc of at most a right angle, bounded by the apex of the tangents at its ends."""
    sine, chord = u1.cross(u2), z2.minus(z1)
    # The angle at the apex is obtuse, so its sides are no longer than the chord.
    side = backend.minimum(backend.maximum(u2.dot(chord) / nonzero(sine), 0.0), chord.length())
    apex = z1.plus(Pair(-u1.im, u1.re).scaled(side))
    # If the apex points outside the arc, the support peaks at an end, whose vertex is known.
    is_inside = (sine > 0) & apex.is_between(u1, u2)
    return _Arc(u1, z1, u2, z2, backend.where(is_inside, apex.length(), backend.zeros_like(sine)))


def _chord_normal(chord: Pair, u1: Pair, u2: Pair) -> Pair:
    normal = Pair(chord.im, -chord.re)
    # Rounding can put the normal outside the arc from u1 to u2.
    normal = choose(normal.is_between(u1, u2) & (normal.power() > 0), normal, u1.plus(u2))
    return normal.scaled(1 / nonzero(normal.length()))
