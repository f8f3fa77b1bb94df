"""The gradient stage, which moves all ports at once, and so gives the search a good start.

Relaxed, a port takes any point of a disc around its codewords, times a share of being on. Each step
is projected onto those, and pulled ever further towards a feasible configuration.
"""

import math
from collections.abc import Callable

import numpy as np

from sionna_fris._compile import Complexes, Integers, Reals, allocate, inlined, kernel, leaf
from sionna_fris.model.channels import select
from sionna_fris.objectives.base import Objective, adjoint, squared
from sionna_fris.objectives.matrices import power
from sionna_fris.objectives.power import Power
from sionna_fris.solvers.kernels import codewords, hashing
from sionna_fris.solvers.kernels.codewords import CodewordTable
from sionna_fris.solvers.kernels.ranking import top_k
from sionna_fris.solvers.problem import Problem
from sionna_fris.solvers.search import goals
from sionna_fris.solvers.search.entry import scaled_links
from sionna_fris.solvers.search.scores import Weighting, gradient_rows
from sionna_fris.solvers.search.surface import scaled

# From channels, and the climb's progress from 0 to 1, to the slope in their conjugate at any scale.
_Gradient = Callable[[Complexes, float], Complexes]

_LEAST_ACTIVE = 32  # With fewer ports on, a greedy start and kicks do as well in the same time.
_STEPS_PER_ROOT_PORT = 12
_WARM_UP = 0.3  # This part of a climb is on log det at fixed powers, which keeps all streams alive.
# A sum rate that serves this few users climbs again for each of some users, with this much power.
_FEW_SERVED, _MOST_FAVOURED, _FAVOUR = 3, 8, 0.6
# For more uniform phases, or other codewords, the edge of their disc stands in until the last step.
FINE_PHASES, _FINE_CODEWORDS = 64, 512
_MOMENTUM = 0.97
# Overshooting carries a climb past poor optima. From here on it ends the momentum, so as to settle.
_SETTLING = 0.6
# A step is measured against a slope of unit mean square, and lengthens by at most this factor.
_LONGEST_STEP, _GROWTH = 3.0, 1.2
_LAST_PULL = 0.15  # More would freeze the ports before they have found their places.
_BISECTIONS = 14


def has_gradient_start(problem: Problem) -> bool:
    """Whether the gradient stage serves `problem`, and enough ports are on for it to pay."""
    kind = type(problem.objective)
    # A subclass that only inherits a gradient may have changed the value under it.
    has_gradient = kind is not Power and (kind in goals.KINDS or "gradient" in vars(kind))
    return has_gradient and problem.coupling is None and problem.num_active >= _LEAST_ACTIVE


def gradient_start(
    problem: Problem, ports: Integers, seed: int, num_starts: int
) -> tuple[Integers, Integers]:
    """Return ports and codewords [B, C, K] among `ports`, for each start and each stand-in."""
    climbs, objective = _Climbs(problem, ports, seed, num_starts), problem.objective
    if type(objective) in goals.KINDS:
        ends = [climbs.best_for(goal) for goal in goals.goals_of(objective, climbs.links)]
    else:
        ends = [climbs.climb(climbs.rows, lambda h, _: _own_slope(objective, h))]
    w = np.stack(ends, axis=1).reshape(-1, len(ports))
    on = np.nonzero(w)[1].reshape(-1, problem.num_active).copy()
    nearest = codewords.nearest_rows(climbs.table, on, np.take_along_axis(w, on, 1))
    shape = problem.batch_size, num_starts * len(ends), problem.num_active
    return ports[on].reshape(shape), nearest.reshape(shape)


class _Climbs:
    """The climbs among `ports`, with a row for each start of each realisation."""

    def __init__(self, problem: Problem, ports: Integers, seed: int, num_starts: int) -> None:
        self.problem, self.groups = problem, problem.groups[ports]
        self.table = table = codewords.table_of(codewords.restricted(problem.codebook, ports))
        keys, stream = problem.fingerprints(), hashing.CODEWORD_STREAM
        draws = [hashing.draw(keys, seed, n, stream, ports) for n in range(num_starts)]
        angles = np.stack(draws, axis=1).reshape(-1, len(ports)) * (2 * math.pi / 2**32)
        # Near 0 the first steps are a power iteration, which finds the strongest directions.
        self.start = 0.1 * problem.num_active / len(ports) * table.radius * np.exp(1j * angles)
        self.rows = np.arange(len(angles))
        is_built_in = type(problem.objective) in goals.KINDS
        links = scaled_links(problem)[0] if is_built_in else problem.channels
        among = {"bs_ris": links.bs_ris.take(ports, 2), "ris_ue": links.ris_ue.take(ports, 3)}
        self.links = select(links._replace(**among), self.rows // num_starts)

    def best_for(self, goal: goals.Goal) -> Complexes:
        """Return the coefficients [B, M] at which `goal` is highest."""
        count = len(goal.link.weights)
        best, most, powers = self._attempt(goal, self.rows, np.full(count, 1 / count))
        # Where only a few users are served it matters which, and a climb seldom changes them.
        served = (powers.mean(axis=1) > 0.1 / count).sum(axis=1)
        rows = self.rows[served <= min(_FEW_SERVED, count - 1)]
        if goal.kind != goals.SUM_RATE or not len(rows):
            return best
        strengths = goal.link.weights * squared(self.links.ris_ue[rows]).sum(axis=(1, 3))
        for users in np.argsort(-strengths).T[:_MOST_FAVOURED]:
            shares = _FAVOUR * np.eye(count)[users] + (1 - _FAVOUR) / count
            w, values, _ = self._attempt(goal, rows, shares)
            is_better = values > most[rows]
            best[rows[is_better]], most[rows[is_better]] = w[is_better], values[is_better]
        return best

    def _attempt(
        self, goal: goals.Goal, rows: Integers, shares: Reals
    ) -> tuple[Complexes, Reals, Reals]:
        """Climb from the users' `shares` of the power; return the end, its value and its powers."""
        band, count = goal.link.powers.shape
        powers = np.full((len(rows), band, count), shares[..., None, :])
        work = allocate(Weighting, {"R": count})
        warm_up = goal if goal.kind == goals.SECRECY_RATE else goal._replace(kind=goals.POWER)

        def gradient(h: Complexes, progress: float) -> Complexes:
            return gradient_rows(h, warm_up if progress < _WARM_UP else goal, work, powers, 1)[1]

        w = self.climb(rows, gradient)
        h = select(self.links, rows).effective(w[:, None])
        return w, gradient_rows(h, goal, work, powers, goals.MANY_STEPS)[0], powers

    def climb(self, rows: Integers, gradient: _Gradient) -> Complexes:
        """Return feasible coefficients [B, M], by Nesterov's method from the starts of `rows`."""
        (bs_ris, ris_ue, bs_ue), sizes = select(self.links, rows), self.problem.group_sizes
        incoming, outgoing = adjoint(bs_ris), ris_ue.conj()
        centres, radii = _discs(self.table)
        w = before = ahead = self.start[rows]
        slope, step = np.zeros_like(w), np.ones((len(w), 1))
        num_steps = round(_STEPS_PER_ROOT_PORT * w.shape[1] ** 0.5)
        for turn in range(num_steps):
            if self.problem.stop[0]:
                raise InterruptedError("the search was stopped")
            last_ahead, last_slope = ahead, slope
            progress = turn / num_steps
            ahead = w + _MOMENTUM * (w - before)
            slopes = gradient(bs_ue + (ris_ue * ahead[:, None, None]) @ bs_ris, progress) @ incoming
            slopes *= outgoing
            slope = slopes.sum(axis=(1, 2))
            slope *= math.sqrt(w.shape[1]) / _norms(slope)
            if turn:  # A step is no longer than one over the curvature that the last one met.
                safe = _norms(ahead - last_ahead) / _norms(slope - last_slope)
                step = np.minimum(np.minimum(_GROWTH * step + 1e-4, safe), _LONGEST_STEP)
            pull = 1.0 if turn + 1 == num_steps else _LAST_PULL * progress**2
            before, wanted = w, ahead + step * slope
            w = _project_rows(wanted, pull, self.table, centres, radii, self.groups, sizes)
            if progress > _SETTLING:
                before = np.where(_inner(w - ahead, w - before) < 0, w, before)
        return w


def _own_slope(objective: Objective, h: Complexes) -> Complexes:
    slope = np.asarray(objective.gradient(h)[1], np.complex128)
    if slope.shape != h.shape or not np.isfinite(slope).all():
        raise ValueError(
            f"the slope from {type(objective).__name__}.gradient is not valid: "
            f"return finite numbers in the shape of h, {h.shape}"
        )
    return slope


def _inner(x: Complexes, y: Complexes) -> Reals:
    """Return [B, 1], the real inner product of each row."""
    return (x.view(np.float64)[:, None] @ y.view(np.float64)[..., None])[:, 0]


def _norms(x: Complexes) -> Reals:
    return np.sqrt(_inner(x, x)) + 1e-150


def _discs(table: CodewordTable) -> tuple[Complexes, Reals]:
    """Return the centre and the radius of a disc around each row of codewords."""
    centres = np.zeros(len(table.values), np.complex128)
    if not table.is_uniform:
        for part, values in (centres.real, table.values.real), (centres.imag, table.values.imag):
            part[:] = (values.min(axis=1) + values.max(axis=1)) / 2
    return centres, np.abs(table.values - centres[:, None]).max(axis=1)


@kernel
def _project_rows(
    wanted: Complexes,
    pull: float,
    table: CodewordTable,
    centres: Complexes,
    radii: Reals,
    groups: Integers,
    sizes: Integers,
) -> Complexes:
    """Return the nearest relaxed coefficients, moved `pull` of the way to the nearest feasible."""
    size, count = wanted.shape
    w, nearest = np.zeros((size, count), np.complex128), np.zeros(count, np.complex128)
    gains, lengths, scratch = np.zeros(count), np.zeros(count), np.zeros(count)
    chosen, masked = np.zeros(count, np.int64), np.zeros(count)
    is_fine = table.values.shape[1] > (FINE_PHASES if table.is_uniform else _FINE_CODEWORDS)
    for b in range(size):
        for m in range(count):
            row, u = codewords.row_of(table, m), wanted[b, m]
            lengths[m] = math.sqrt(power(u)) / table.radius[row] + 1e-150
            offset = u - centres[row]
            to_edge = radii[row] / (math.sqrt(power(offset)) + 1e-150)
            w[b, m] = centres[row] + scaled(offset, _share(to_edge))
            if is_fine and pull < 1:
                nearest[m], gains[m] = centres[row] + scaled(offset, to_edge), lengths[m]
            else:
                codeword, gains[m] = codewords.best_codeword(table, m, 2 * u.conjugate(), -1.0)
                nearest[m] = table.values[row, codeword]
        for group, total in enumerate(sizes):
            members = 0
            for m in range(count):
                masked[members] = lengths[m]
                members += groups[m] == group
            level = _level(masked[:members], total) if total < members else 0.0
            for m in range(count):
                masked[m] = gains[m] if groups[m] == group else -np.inf
                if groups[m] == group:
                    share = _share(lengths[m] - level) / _share(lengths[m])
                    w[b, m] = scaled(w[b, m], (1 - pull) * share)
            top_k(chosen[:total], masked, count, scratch)
            for port in chosen[:total]:
                w[b, port] += scaled(nearest[port], pull)
    return w


@inlined
def _share(x: float) -> float:
    x = x if x > 0 else 0.0
    return x if x < 1 else 1.0


@leaf
def _level(lengths: Reals, total: int) -> float:
    """How much to take off all `lengths`, for their shares to sum to at most `total`."""
    low = high = 0.0
    for length in lengths:
        high = max(high, length)
    for _ in range(_BISECTIONS):
        middle, excess = (low + high) / 2, -1.0 * total
        for m in range(len(lengths)):
            excess += _share(lengths[m] - middle)
        low, high = (middle, high) if excess > 0 else (low, middle)
    return high
