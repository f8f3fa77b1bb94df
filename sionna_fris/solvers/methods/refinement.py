"""Element-wise successive refinement, with port swaps."""

from dataclasses import dataclass

import numpy as np

from sionna_fris._compile import Complexes, Integers, kernel, leaf
from sionna_fris.solvers.kernels.codewords import best_codeword, row_of
from sionna_fris.solvers.kernels.power import PowerTask, Progress, combine
from sionna_fris.solvers.kernels.vectors import add_scaled, inner
from sionna_fris.solvers.methods.base import MethodSettings, Start, finish, initial, no_progress
from sionna_fris.solvers.problem import Problem
from sionna_fris.solvers.search.descent import SearchSettings
from sionna_fris.solvers.search.entry import search, solution_of
from sionna_fris.solvers.solution import AnySolution


@dataclass(frozen=True)
class SuccessiveRefinement(MethodSettings):
    """``"refinement"``: give each active port in turn its best codeword, or swap the port.

    This is the element-wise method of Wu and Zhang ("Beamforming Optimization for Wireless Network
    Aided by Intelligent Reflecting Surface With Discrete Phase Shifts", 2020), with port swaps. It
    serves every objective. `iterations` counts sweeps over the active ports.

    Args:
        init: The start. ``"strongest"`` takes the ports that add most; ``"random"`` is uniformly
            random; or give a solution, or coefficients w [..., M].
        tol: Stop when a sweep raises the objective by no more than this fraction.
        max_iterations: Or after this many sweeps.
        seed: For a random start.

    Example:
        >>> channels = fris.Channels.from_cascade([[1], [2j], [-3]])
        >>> fris.solve(channels, fris.Codebook.uniform(4), 2, "refinement").gain.round(9).item()
        25.0
    """

    init: Start = "strongest"
    tol: float = 1e-6
    max_iterations: int = 50
    seed: int = 0

    def __call__(self, problem: Problem) -> AnySolution:
        if problem.is_uncoupled_power:
            return finish(problem, self.run(problem, *initial(problem, self.init, self.seed)))
        settings = SearchSettings(0, self.max_iterations, self.tol)
        if isinstance(self.init, str) and self.init == "strongest":  # The search is greedy itself.
            return solution_of(problem, search(problem, settings))
        ports, codewords = initial(problem, self.init, self.seed)
        return solution_of(problem, search(problem, settings, ports[:, None], codewords[:, None]))

    def run(self, problem: Problem, ports: Integers, codewords: Integers) -> Progress:
        """Refine `ports` and `codewords` [B, K] for power, in place."""
        best = no_progress(problem)._replace(ports=ports, codewords=codewords)
        _refine_rows(best, problem.power_task, float(self.tol), int(self.max_iterations))
        return best


@leaf
def _sweep(best: Progress, task: PowerTask, b: int, x: Complexes, is_on: np.ndarray) -> None:
    """Take each active port out of the sum `x`, and put in its group's best that is then off."""
    ports, codewords = best.ports[b], best.codewords[b]
    table, v, powers = task.table, task.v[b], task.powers[b]
    for k in range(len(ports)):
        add_scaled(x, -table.values[row_of(table, ports[k]), codewords[k]], v[ports[k]])
        is_on[ports[k]] = False
        most, group = -np.inf, task.groups[ports[k]]
        for m in range(len(v)):
            if not is_on[m] and task.groups[m] == group:
                codeword, added = best_codeword(table, m, 2 * inner(x, v[m]), powers[m])
                if added > most:
                    most, ports[k], codewords[k] = added, m, codeword
        add_scaled(x, table.values[row_of(table, ports[k]), codewords[k]], v[ports[k]])
        is_on[ports[k]] = True


@kernel
def _refine_rows(best: Progress, task: PowerTask, tol: float, max_sweeps: int) -> None:
    x, is_on = np.empty(task.c.shape[1], np.complex128), np.empty(len(task.groups), np.bool_)
    for b, ports in enumerate(best.ports):
        is_on[:] = False
        for m in ports:
            is_on[m] = True
        previous, gain = -np.inf, combine(x, task, b, ports, best.codewords[b])
        while gain - previous > tol * gain and best.iterations[b] < max_sweeps and not task.stop[0]:
            _sweep(best, task, b, x, is_on)
            previous, gain = gain, combine(x, task, b, ports, best.codewords[b])
            best.iterations[b] += 1
        best.value[b] = gain
