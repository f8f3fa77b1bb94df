"""A third bound, which knows that all the ports must agree on one beamformer.

See vectors as real, with 2 N entries. Each w_m v_m is P_m y for a matrix P_m and some ||y|| <= 1:
its columns are w v_m and j w v_m for the port's strongest codeword w, and the first is enough if
the codewords lie on one line through 0, as two phases do. For any weights l > 0, any r ports and
any unit vector f, Cauchy-Schwarz gives

    (f . (x + sum_m w_m v_m))^2 <= (|f . x| + sum_m ||P_m^T f||)^2
                                <= (l_0 + sum_m l_m) ((f . x)^2 / l_0 + sum_m ||P_m^T f||^2 / l_m).

The gain is the largest left side. On the right, the first factor is at most l_0 plus the r largest
weights. The second only grows if it sums over all the candidates, so it is at most the largest
eigenvalue of A = x x^T / l_0 + sum_m P_m P_m^T / l_m.

The weights decide only how tight this is. They come from a power iteration on a few beams, which
stand in for f. The eigenvalue is never taken from that iteration: a value counts as a bound on it
only once a Cholesky factorisation has shown it to be one, with an allowance for rounding.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from sionna_fris._compile import Complexes, Integers, Reals, allocate, inlined, leaf
from sionna_fris.solvers.bounds.tree import Realisation, Tree
from sionna_fris.solvers.kernels.codewords import CodewordTable, row_of
from sionna_fris.solvers.kernels.ranking import sum_of_largest
from sionna_fris.solvers.kernels.vectors import add_scaled

_EPSILON = float(np.finfo(float).eps)
# Longer vectors get no room and no bound, since its cost grows as the cube of their length.
_MAX_LENGTH = 512
# The beams collapse onto one where a node needs no more. This much of a fresh start revives them.
_REVIVAL = 0.05
# No weight is under this fraction of their sum, so that none is 0.
_FLOOR = 1e-14
# The eigenvalue is sought between these excesses over its estimate, by halving their logarithm.
_LEAST_EXCESS, _MOST_EXCESS = 1e-10, 1.0


class Effort(NamedTuple):
    """How many power `steps` to take, and how many `halvings` to close in on the eigenvalue."""

    steps: int
    halvings: int


# To decide whether a node can beat a target, and to settle the value of its bound.
DECIDE, SETTLE = Effort(5, 0), Effort(60, 11)


class Eigenproblem(NamedTuple):
    """Room for the bound. A term is a candidate, by its place, or the sum x, which comes last."""

    axes: Complexes  # [rows of the table, W], the codewords that make the columns of P_m
    columns: Annotated[Reals, "terms W D"]  # each term's P^T
    fresh: Reals  # [R, D], where D = 2 N: the beams that every realisation starts from
    beams: Annotated[Reals, "R D"]  # of about unit norm together
    seen: Annotated[Reals, "terms W R"]  # each column's product with each beam
    weights: Annotated[Reals, "terms"]
    matrix: Annotated[Reals, "D D"]  # A
    factor: Annotated[Reals, "D D"]


def new_spectrum(num_ports: int, length: int, table: CodewordTable) -> Eigenproblem:
    """Room for `num_ports` vectors of `length` complex entries."""
    strongest = np.take_along_axis(table.values, np.abs(table.values).argmax(axis=1)[:, None], 1)
    off_line = np.abs((table.values / strongest).imag).max()
    axes = strongest * ([1] if off_line <= 2 * _EPSILON else [1, 1j])
    length *= length <= _MAX_LENGTH
    sizes = {"terms": num_ports + 1, "W": axes.shape[1], "D": 2 * length, "R": 4 + length // 16}
    fresh = np.random.default_rng(0).standard_normal((sizes["R"], sizes["D"]))
    return allocate(Eigenproblem, sizes, axes=axes, fresh=fresh / (np.linalg.norm(fresh) or 1))


@inlined
def _dot(a: Reals, b: Reals, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += a[i] * b[i]
    return total


@inlined
def _as_real(out: Reals, w: complex, v: Complexes) -> None:
    for n, entry in enumerate(v):
        out[2 * n], out[2 * n + 1] = (w * entry).real, (w * entry).imag


@leaf
def _load(spectrum: Eigenproblem, tree: Tree, k: int, link: Realisation) -> None:
    """Write the columns of level `k`'s terms, and revive the beams."""
    count = tree.counts[k]
    for term, m in enumerate(tree.order[:count]):
        for i, w in enumerate(spectrum.axes[row_of(link.table, m)]):
            _as_real(spectrum.columns[term, i], w, link.v[m])
    spectrum.columns[count] = 0.0
    _as_real(spectrum.columns[count, 0], 1 + 0j, tree.sums[k])
    for r, beam in enumerate(spectrum.beams):
        add_scaled(beam, _REVIVAL, spectrum.fresh[r])


@leaf
def _project(spectrum: Eigenproblem, count: int) -> None:
    """Weigh each term by the norm of its products with the beams, taken at unit norm."""
    size, norm = spectrum.beams.shape[1], 0.0
    for beam in spectrum.beams:
        norm += _dot(beam, beam, size)
    scale = 1 / math.sqrt(norm) if norm > 0 else 0.0
    for term in range(count + 1):
        total = 0.0
        for i, column in enumerate(spectrum.columns[term]):
            for r, beam in enumerate(spectrum.beams):
                seen = spectrum.seen[term, i, r] = scale * _dot(column, beam, size)
                total += seen * seen
        spectrum.weights[term] = math.sqrt(total)


@leaf
def _level(weights: Reals, count: int, wanted: int) -> float:
    """The t at which the shares min(1, weight^2 / t^2) of the candidates sum to `wanted`."""
    level, full = np.inf, -1
    while count > wanted:
        above, rest = 0, 0.0
        for m in range(count):
            above += weights[m] > level
            rest += weights[m] ** 2 * (weights[m] <= level)
        if not full < above < wanted:
            return level
        level, full = math.sqrt(rest / (wanted - above)), above
    return 0.0


@leaf
def _power_step(spectrum: Eigenproblem, count: int, wanted: int) -> float:
    """Choose the weights for the beams, and multiply the beams by A.

    Returns the beams' Rayleigh quotient, whose square no weights can bring the bound below.
    """
    _project(spectrum, count)
    weights, total = spectrum.weights, 0.0
    for term in range(count + 1):
        total += weights[term]
    level, quotient = _level(weights, count, wanted), 0.0
    spectrum.beams[:] = 0.0
    for term in range(count + 1 if total > 0 else 0):
        norm = weights[term]
        weights[term] = max(norm, _FLOOR * total, level * (term < count))
        quotient += norm * norm / weights[term]
        for i, column in enumerate(spectrum.columns[term]):
            for r, beam in enumerate(spectrum.beams):
                add_scaled(beam, spectrum.seen[term, i, r] / (weights[term] * total), column)
    return quotient


@leaf
def _form_matrix(spectrum: Eigenproblem, count: int, stop: Integers) -> None:
    spectrum.matrix[:] = 0.0
    for term in range(count + 1):
        for column in spectrum.columns[term]:
            inverse = 1 / spectrum.weights[term]
            for i in range(0 if stop[0] else len(column)):
                add_scaled(spectrum.matrix[i], column[i] * inverse, column)


@leaf
def _exceeds_eigenvalues(spectrum: Eigenproblem, count: int, value: float, stop: Integers) -> bool:
    """Whether `value` I - A is positive definite, beyond any doubt from rounding."""
    factor, size = spectrum.factor, len(spectrum.matrix)
    # Forming A errs by at most an epsilon for each column times A's trace, and factorising by an
    # epsilon for each row times the trace of what is factorised. Neither exceeds size * value.
    value *= 1 - 2 * _EPSILON * size * (size + 2 * count + 16)
    for i in range(size):
        for j in range(i):
            factor[i, j] = (-spectrum.matrix[i, j] - _dot(factor[i], factor[j], j)) / factor[j, j]
        pivot = value - spectrum.matrix[i, i] - _dot(factor[i], factor[i], i)
        if stop[0] or not pivot > 0:
            return False
        factor[i, i] = math.sqrt(pivot)
    return True


@leaf
def bound_level(
    spectrum: Eigenproblem, tree: Tree, k: int, link: Realisation, target: float, effort: Effort
) -> float:
    """Bound level `k`: by `target` if that holds, or else as closely as `effort` allows."""
    count, wanted, stop, quotient = tree.counts[k], len(tree.ports) - k, link.stop, 0.0
    if not len(spectrum.matrix):
        return np.inf
    _load(spectrum, tree, k, link)
    for _ in range(effort.steps):
        quotient = _power_step(spectrum, count, wanted)
        if stop[0] or not quotient > 0 or (quotient**2 > target and not effort.halvings):
            return np.inf
    _form_matrix(spectrum, count, stop)
    largest, _ = sum_of_largest(spectrum.weights, count, wanted, tree.scratch)
    weight = spectrum.weights[count] + largest
    if _exceeds_eigenvalues(spectrum, count, target / weight, stop):
        return target
    bound, low, high = np.inf, _LEAST_EXCESS, _MOST_EXCESS
    for _ in range(effort.halvings):
        excess = math.sqrt(low * high)
        if _exceeds_eigenvalues(spectrum, count, quotient * (1 + excess), stop):
            bound, high = weight * quotient * (1 + excess), excess
        else:
            low = excess
    return bound
