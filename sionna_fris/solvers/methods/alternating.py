"""The paper's Algorithm 3: alternate between the beamformer and the surface."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sionna_fris._compile import Complexes, Integers, Reals, kernel
from sionna_fris.solvers.kernels import power
from sionna_fris.solvers.kernels.power import PowerTask, Progress
from sionna_fris.solvers.kernels.vectors import copy
from sionna_fris.solvers.methods.base import MethodSettings, Start, finish, initial, no_progress
from sionna_fris.solvers.problem import Problem
from sionna_fris.solvers.registry import STEPS, is_builtin, resolve
from sionna_fris.solvers.solution import AnySolution
from sionna_fris.solvers.steps.exact import ExactStep, exact_rows
from sionna_fris.solvers.steps.support import Selection, Step

# Takes h [R, M] and d [R] of the realisations `rows` [R]; returns their ports and codewords.
Update = Callable[[Complexes, Complexes, Integers], Selection]


def alternate(
    best: Progress, task: PowerTask, update: Update, x: Complexes, tol: float, max_iterations: int
) -> None:
    """Alternate from the beamformer `mrt(x)`, and keep what beats `best`; both change in place.

    A realisation stops once an iteration changes its gain by no more than the fraction `tol`.
    """
    rows, last = np.arange(len(x)), best.value.copy()
    for _ in range(max_iterations):
        if not len(rows) or task.stop[0]:
            break
        found = update(*power.beamform_rows(task, rows, x), rows)
        if x.shape[1] == 1:  # The beamformer is a phase, and changes no gain.
            best.bound[rows] = np.minimum(best.bound[rows], found.upper_bound)
        rows = _advance(best, task, x, last, rows, found.ports, found.codewords, float(tol))


@kernel
def _advance(
    best: Progress,
    task: PowerTask,
    x: Complexes,
    last: Reals,
    rows: Integers,
    ports: Integers,
    codewords: Integers,
    tol: float,
) -> Integers:
    """Move `rows` to their new configurations, and return those that have not converged."""
    moving, count = np.empty_like(rows), 0
    for i, b in enumerate(rows):
        gain = power.combine(x[b], task, b, ports[i], codewords[i])
        best.iterations[b] += 1
        if gain > best.value[b]:
            copy(best.ports[b], ports[i])
            copy(best.codewords[b], codewords[i])
            best.value[b] = gain
            best.trace[b, best.iterations[b] :] = gain
        moving[count] = b
        count += abs(gain - last[b]) > tol * gain
        last[b] = gain
    return moving[:count]


@dataclass(frozen=True)
class AlternatingOptimization(MethodSettings):
    r"""``"ao"``: alternate maximum-ratio transmission and the inner step.

    With the direct link c [N] and the channel :math:`v_m` [N] through port m, it repeats

    .. math:: x = c + \sum_m w_m v_m, \qquad f = \bar x / \|x\|, \qquad
        w \leftarrow \arg\max_w \Big| c^T f + \sum_m w_m v_m^T f \Big|.

    This is Algorithm 3 of H.-B. Jeon, "Beamforming Gain Maximization for Fluid Reconfigurable
    Intelligent Surface: A Minkowski Geometry Approach". It serves received power without coupling.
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

    Example:
        >>> channels = fris.Channels.from_cascade([[1], [2j], [-3]])
        >>> fris.solve(channels, fris.Codebook.uniform(4), 2, "ao").gain.round(9).item()
        25.0
    """

    step: str | Step = "exact"
    init: Start = "strongest"
    num_starts: int = 1
    tol: float = 1e-6
    max_iterations: int = 50
    seed: int = 0
    trace: bool = False
    objectives = ("power",)

    def __call__(self, problem: Problem) -> AnySolution:
        return finish(problem, self.run(problem))

    def run(self, problem: Problem) -> Progress:
        """Return the best run of all starts. Its bound is finite for one antenna."""
        step, task = resolve("step", self.step, STEPS), problem.power_task
        if problem.has_groups and type(step) is not ExactStep:
            raise ValueError("only the exact step keeps to groups: leave out step")
        is_trusted = is_builtin(step, STEPS)

        def update(h: Complexes, d: Complexes, rows: Integers) -> Selection:
            if problem.has_groups:
                return Selection(*exact_rows(h, d, task.table, task.groups, task.sizes))
            ports, codewords, *rest = step(h, d, problem.codebook, problem.num_active)
            if not is_trusted:
                ports, codewords = problem.checked(ports, codewords, len(rows))
            return Selection(ports, codewords, *rest)

        best = no_progress(problem)
        for number in range(self.num_starts):
            ports, codewords = initial(problem, self.init, self.seed, number)
            x, gain = power.combine_rows(task, ports, codewords)
            trace = np.repeat(gain[:, None], self.max_iterations + 1 if self.trace else 0, axis=1)
            run = Progress(ports, codewords, gain, best.bound, 0 * best.iterations, trace)
            alternate(run, task, update, x, self.tol, self.max_iterations)
            if number == 0:
                best = run
                continue
            better = run.value > best.value
            for kept, new in zip(best, run, strict=True):
                kept[better] = new[better]
        return best
