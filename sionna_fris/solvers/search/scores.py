"""Scoring every port and codeword for an empty slot, at a cost that is linear in the ports.

Adding t a g^T to H changes S by rank two: t a v^H + conj(t) v a^H + |t|^2 |g|^2 a a^H, where
v = H conj(g). Let W = T^H A^-1 T, x = W a and y = W v. By the Woodbury identity, det A is
multiplied by a quadratic 1 + 2 Re(t p) + |t|^2 r, which is the paper's port score again, and each
diagonal entry of A^-1 by the ratio of another such quadratic to that one.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from sionna_fris._compile import Complexes, Reals, inlined, kernel, leaf
from sionna_fris.objectives.matrices import copy_matrix, invert, power
from sionna_fris.solvers.kernels.vectors import add_scaled
from sionna_fris.solvers.search import goals
from sionna_fris.solvers.search.goals import CAPACITY, MIN_RATE, POWER, Goal
from sionna_fris.solvers.search.surface import Span, SurfaceState, at, each, put, scaled, with_echo

_SILENT = 1e-10  # A user with less power is left out of the score.
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD


class Weighting(NamedTuple):
    """Room for the matrices through which the dual of one subcarrier sees a change of H."""

    inverse: Annotated[Complexes, "R R"]  # A^-1
    half: Annotated[Complexes, "R R"]  # A^-1 T
    weighting: Annotated[Complexes, "R R"]  # W = T^H A^-1 T
    adjoint: Annotated[Complexes, "R R"]  # T^H


class Scorer(NamedTuple):
    """The quadratics of each port, for each row and last for the determinant, and their terms."""

    work: Weighting
    linear: Annotated[Reals, "F R+1 2 M"]  # p
    square: Annotated[Reals, "F R+1 M"]  # r
    errors: Annotated[Reals, "F R"]  # The diagonal of A^-1.
    v: Annotated[Reals, "R 2 M"]
    x: Annotated[Reals, "R 2 M"]
    y: Annotated[Reals, "R 2 M"]
    a_form: Annotated[Reals, "M"]  # a^H x
    g_form: Annotated[Reals, "M"]  # |g|^2 - v^H y
    coefficients: Annotated[Reals, "2 M"]  # t
    determinants: Annotated[Reals, "M"]
    totals: Annotated[Reals, "M"]  # A sum or a product over the rows.


@leaf
def expand(scorer: Scorer, state: SurfaceState, goal: Goal, span: Span) -> None:
    """Work out the quadratics of the ports in `span`."""
    inverse, _, weighting, _ = scorer.work
    for f in range(len(state.h)):
        _weigh(scorer.work, state.h[f], goal.held.mix[f])
        _times_planes(scorer.v, state.h[f], state.incoming[f], -1.0, span)
        _times_planes(scorer.x, weighting, state.outgoing[f], 1.0, span)
        _times_planes(scorer.y, weighting, scorer.v, 1.0, span)
        _expand_determinant(scorer, state, f, span)
        for u in range(state.h.shape[1]):
            scorer.errors[f, u] = inverse[u, u].real
            if _is_scored(goal, f, u):
                _expand_row(scorer, f, u, goal.held.powers[f, u], span)


@inlined
def _is_scored(goal: Goal, f: int, u: int) -> bool:
    by_rows = goal.kind != POWER and goal.kind != CAPACITY
    return by_rows and goal.held.weights[f, u] > 0 and goal.held.powers[f, u] > _SILENT


@leaf
def _weigh(work: Weighting, h: Complexes, mix: Complexes) -> None:
    inverse, half, weighting, adjoint = work
    for u in range(len(h)):
        for v in range(len(h)):
            adjoint[u, v] = mix[v, u].conjugate()
    goals.fill_gram(weighting, h)
    _multiply(half, mix, weighting, 0.0)
    _multiply(inverse, half, adjoint, 1.0)
    invert(inverse, 1.0)
    _multiply(half, inverse, mix, 0.0)
    _multiply(weighting, adjoint, half, 0.0)


@kernel
def gradient_rows(
    h: Complexes, goal: Goal, work: Weighting, powers: Reals, max_steps: int
) -> tuple[Reals, Complexes]:
    """Return the values [B] of `h` [B, F, R, N] at unit noise, and F times their slopes in conj(h).

    Each fit starts from its `powers` [B, F, R], and leaves its own there. The slope is that of the
    stand-in: T^H A^-1 T H for log det A, and else T^H A^-1 D A^-1 T H, where the diagonal matrix D
    holds each row's weight over its error.
    """
    size, band, count, _ = h.shape
    values, slopes = np.zeros(size), np.zeros(h.shape, np.complex128)
    for b in range(size):
        goals.hold(goal, powers[b])
        values[b] = goals.fit(goal, h[b], max_steps)
        copy_matrix(powers[b], goal.trial.powers)
        for f in range(band):
            _weigh(work, h[b, f], goal.trial.mix[f])
            if goal.kind != POWER and goal.kind != CAPACITY:
                work.weighting[:] = 0
                for k in range(count):
                    worth = goal.trial.weights[f, k] / work.inverse[k, k].real
                    for u in range(count):
                        factor = scaled(work.half[k, u].conjugate(), worth)
                        add_scaled(work.weighting[u], factor, work.half[k])
            for u in range(count):
                for v in range(count):
                    add_scaled(slopes[b, f, u], work.weighting[u, v], h[b, f, v])
    return values, slopes


@inlined
def _multiply(out: Complexes, a: Complexes, b: Complexes, shift: float) -> None:
    """out = a b + shift I."""
    for u in range(len(a)):
        for v in range(len(a)):
            total = complex(shift if u == v else 0.0)
            for k in range(len(a)):
                total += a[u, k] * b[k, v]
            out[u, v] = total


@leaf
def _times_planes(out: Reals, matrix: Complexes, planes: Reals, sign: float, span: Span) -> None:
    """out = matrix @ planes for each port, with the planes conjugated if `sign` is -1."""
    for u in range(len(matrix)):
        row = out[u]
        for m in each(span):
            put(row, m, 0j)
        for n in range(matrix.shape[1]):
            factor, plane = matrix[u, n], planes[n]
            turned = scaled(1j * factor, sign)
            for m in each(span):
                put(row, m, at(row, m) + scaled(factor, plane[0, m]) + scaled(turned, plane[1, m]))


@leaf
def _expand_determinant(scorer: Scorer, state: SurfaceState, f: int, span: Span) -> None:
    """p = y^H a, and r = |p|^2 + (a^H x) (|g|^2 - v^H y)."""
    count = state.h.shape[1]
    linear, square = scorer.linear[f, count], scorer.square[f, count]
    a_form, g_form = scorer.a_form, scorer.g_form
    for m in each(span):
        put(linear, m, 0j)
        a_form[m] = g_form[m] = 0
    for n in range(state.h.shape[2]):
        g = state.incoming[f, n]
        for m in each(span):
            g_form[m] += power(at(g, m))
    for u in range(count):
        a, v, x, y = state.outgoing[f, u], scorer.v[u], scorer.x[u], scorer.y[u]
        for m in each(span):
            put(linear, m, at(linear, m) + at(y, m).conjugate() * at(a, m))
        for m in each(span):
            a_form[m] += (at(a, m).conjugate() * at(x, m)).real
            g_form[m] -= (at(v, m).conjugate() * at(y, m)).real
    for m in each(span):
        square[m] = power(at(linear, m)) + a_form[m] * g_form[m]


@leaf
def _expand_row(scorer: Scorer, f: int, u: int, q: float, span: Span) -> None:
    """The numerator of the factor on the error of row `u`, whose power is `q`."""
    count, share = len(scorer.x), 1 / (q * scorer.errors[f, u])
    p, r, x, y = scorer.linear[f, count], scorer.square[f, count], scorer.x[u], scorer.y[u]
    linear, square = scorer.linear[f, u], scorer.square[f, u]
    a_form, g_form = scorer.a_form, scorer.g_form
    for m in each(span):
        put(linear, m, at(p, m) - scaled(at(x, m) * at(y, m).conjugate(), share))
    for m in each(span):
        cross = (at(p, m).conjugate() * at(x, m) * at(y, m).conjugate()).real
        own = g_form[m] * power(at(x, m)) + 2 * cross - a_form[m] * power(at(y, m))
        square[m] = r[m] - share * own


@inlined
def _quadratic(linear: Reals, square: Reals, t: Reals, m: int) -> float:
    return 1 + 2 * (at(t, m) * at(linear, m)).real + power(at(t, m)) * square[m]


@inlined
def score(
    out: Reals, changes: Reals, scorer: Scorer, state: SurfaceState, goal: Goal, span: Span
) -> None:
    """Write to `out` [M] how good it would be to give each port its coefficient in `changes`."""
    t, determinants, count = changes, scorer.determinants, state.h.shape[1]
    if len(state.feedback):
        t = scorer.coefficients
        for m in each(span):
            put(t, m, with_echo(at(changes, m), at(state.echoes, m)))
    for m in each(span):
        out[m] = 0
    for f in range(len(state.h)):
        linear, square = scorer.linear[f, count], scorer.square[f, count]
        for m in each(span):
            determinants[m] = _quadratic(linear, square, t, m)
        if goal.kind == MIN_RATE:
            _add_least_rate(out, t, scorer, goal, f, span)
        elif goal.kind == POWER or goal.kind == CAPACITY:
            for m in each(span):
                out[m] += _log(determinants[m])
        else:
            _add_rates(out, t, scorer, goal, f, span)


@inlined
def _add_rates(out: Reals, t: Reals, scorer: Scorer, goal: Goal, f: int, span: Span) -> None:
    """Add the weighted rise of the rates. Rows of equal weight share one logarithm."""
    reciprocals, product = scorer.determinants, scorer.totals
    for m in each(span):
        reciprocals[m], product[m] = 1 / reciprocals[m], 1
    weights, run = goal.held.weights[f], 0
    for u, weight in enumerate(weights):
        if _is_scored(goal, f, u):
            linear, square = scorer.linear[f, u], scorer.square[f, u]
            for m in each(span):
                product[m] *= _quadratic(linear, square, t, m) * reciprocals[m]
            run += 1
        if run and (run == 8 or u + 1 == len(weights) or weights[u + 1] != weight):
            for m in each(span):
                out[m] -= weight * _log(product[m])
                product[m] = 1
            run = 0


@inlined
def _add_least_rate(out: Reals, t: Reals, scorer: Scorer, goal: Goal, f: int, span: Span) -> None:
    """Add the rate at the weighted harmonic mean of the SINRs.

    That is the common SINR once power has moved between users who do not interfere.
    """
    determinants, inverse_sinrs = scorer.determinants, scorer.totals
    for m in each(span):
        inverse_sinrs[m] = 0
    for u, weight in enumerate(goal.held.weights[f]):
        if _is_scored(goal, f, u):
            linear, square, before = scorer.linear[f, u], scorer.square[f, u], scorer.errors[f, u]
            if goal.link.demands[u] > 1:  # To first order, the SINR of its rate over its demand.
                shared = before ** (1 / goal.link.demands[u])
                weight *= ((1 - before) / max(1 - shared, 1e-100)) ** 2 * shared / before
            for m in each(span):
                error = before * _quadratic(linear, square, t, m)
                inverse_sinrs[m] += weight * error / max(determinants[m] - error, 1e-100)
    for m in each(span):
        out[m] += _log(1 + 1 / max(inverse_sinrs[m], 1e-100))


@inlined
def _log(x: float) -> float:
    """The logarithm to ten digits, in a form that vectorises, which `math.log` does not."""
    bits = np.float64(x if x > 1e-300 else 1e-300).view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    near_one = np.int64(bits - (exponent << 52)).view(np.float64)
    t = (near_one - 1) / (near_one + 1)
    s = t * t
    series = 2 + s * (2 / 3 + s * (2 / 5 + s * (2 / 7 + s * (2 / 9 + s * (2 / 11)))))
    return np.int32(exponent) * math.log(2) + t * series
