"""The paper's Algorithm 3: alternate between the beamformer and the surface."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sionna_fris import _checks
from sionna_fris.solvers.compile import Complexes, Integers, Reals
from sionna_fris.solvers.problem import Problem
from sionna_fris.solvers.solution import Solution
from sionna_fris.solvers.starts import check_init, initial
from sionna_fris.solvers.steps import Step, is_builtin_step, resolve_step
from sionna_fris.solvers.support import Selection
from sionna_fris.solvers.vectors import beamform_rows, combine_rows

# Takes h [R, M] and d [R] of the realisations `rows` [R]; returns their ports and codewords.
Update = Callable[[Complexes, Complexes, Integers], Selection]


class Run(NamedTuple):
    """The best iterate of an alternation."""

    ports: Integers
    codewords: Integers
    gain: Reals
    iterations: Integers
    trace: Reals


def alternate(
    problem: Problem, update: Update, start: Run, x: Complexes, tol: float, max_iterations: int
) -> Run:
    """Alternate from the beamformer `mrt(x)`, and keep what beats `start`, in place.

    A realisation stops once an iteration changes its gain by no more than the fraction `tol`.
    """
    c, v, book = problem.direct, problem.cascade, problem._book
    rows, previous = np.arange(problem.batch_size), start.gain.copy()
    for t in range(1, max_iterations + 1):
        if not len(rows) or problem._stop[0]:
            break
        ports, codewords, *_ = update(*beamform_rows(c, v, rows, x), rows)
        x, gain = combine_rows(c, v, book, rows, ports, codewords)
        better = gain > start.gain[rows]
        won = rows[better]
        start.ports[won], start.codewords[won] = ports[better], codewords[better]
        start.gain[won] = gain[better]
        start.iterations[rows] = t
        start.trace[won, t:] = gain[better, None]
        moving = np.abs(gain - previous) > tol * gain
        rows, x, previous = rows[moving], x[moving], gain[moving]
    return start


@dataclass(frozen=True)
class AlternatingOptimization:
    """``"ao"``: alternate maximum-ratio transmission and the inner step (the paper's Algorithm 3).

    The gain never decreases. With one antenna and an exact step the result is optimal; with more it
    is a local optimum. `Solution.iterations` counts the inner steps of the start that won.

    Args:
        step: The inner step: a name or an object, as `select_ports` takes.
        init: The first start. ``"strongest"`` takes the K ports that each add most to the direct
            link (with none, to the strongest port); ``"random"`` is uniformly random; or give a
            `Solution`, or coefficients w [..., M].
        num_starts: Starts after the first are random, and the best result is kept.
        tol: Stop when an iteration raises the gain by no more than this fraction.
        max_iterations: For each start.
        seed: For the random starts.
        trace: Whether to fill `Solution.trace`: [..., max_iterations + 1], held at its last value.
    """

    step: str | Step = "exact"
    init: Any = "strongest"
    num_starts: int = 1
    tol: float = 1e-6
    max_iterations: int = 50
    seed: int = 0
    trace: bool = False

    def __post_init__(self) -> None:
        resolve_step(self.step, "step")
        check_init(self.init)
        _checks.integer("num_starts", self.num_starts)
        _checks.real("tol", self.tol, 0)
        _checks.integer("max_iterations", self.max_iterations)
        _checks.integer("seed", self.seed, 0)
        _checks.flag("trace", self.trace)

    def __call__(self, problem: Problem) -> Solution:
        run, bound = self._run(problem)
        return problem.solution(
            run.ports, run.codewords, upper_bound=bound, iterations=run.iterations, trace=run.trace
        )

    def _run(self, problem: Problem) -> tuple[Run, Reals]:
        step = resolve_step(self.step, "step")
        bound = np.full(problem.batch_size, np.inf)

        def update(h: Complexes, d: Complexes, rows: Integers) -> Selection:
            found = Selection(*step(h, d, problem.codebook, problem.num_active))
            if problem.direct.shape[1] == 1:  # The beamformer is a phase, and changes no gain.
                bound[rows] = np.minimum(bound[rows], found.upper_bound)
            if is_builtin_step(step):
                return found
            return Selection(*problem._checked(found.ports, found.codewords, len(rows)))

        best = self._run_from(problem, update, 0)
        for number in range(1, self.num_starts):
            run = self._run_from(problem, update, number)
            better = run.gain > best.gain
            for kept, new in zip(best, run, strict=True):
                kept[better] = new[better]
        return best, bound

    def _run_from(self, problem: Problem, update: Update, number: int) -> Run:
        ports, codewords = initial(problem, self.init, self.seed, number)
        rows = np.arange(problem.batch_size)
        x, gain = combine_rows(
            problem.direct, problem.cascade, problem._book, rows, ports, codewords
        )
        trace = np.repeat(gain[:, None], self.max_iterations + 1 if self.trace else 0, axis=1)
        start = Run(ports, codewords, gain, np.zeros_like(rows), trace)
        return alternate(problem, update, start, x, self.tol, self.max_iterations)
