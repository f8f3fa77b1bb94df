"""The global optimum by branch and bound, with the bounds of `solvers.bounds`."""

from dataclasses import dataclass

import numpy as np

from sionna_fris.model.channels import select
from sionna_fris.solvers.bounds.search import search
from sionna_fris.solvers.kernels.power import PowerTask, Progress, combine_rows
from sionna_fris.solvers.methods.alternating import AlternatingOptimization
from sionna_fris.solvers.methods.base import MethodSettings, finish, strongest_start
from sionna_fris.solvers.methods.refinement import SuccessiveRefinement
from sionna_fris.solvers.problem import Problem
from sionna_fris.solvers.solution import AnySolution

# Better starts and tighter bounds cost more than they save in a search shorter than this.
_SHORT_SEARCH = 1000
# Starts of alternating optimisation before a long search, and after one that was stopped.
_FEW_STARTS, _MANY_STARTS = 4, 64


@dataclass(frozen=True)
class BranchAndBound(MethodSettings):
    r"""``"global"``: the optimum with its proof, for any codebook and any number of antennas.

    .. math:: \max_w \Big\| c + \sum_m w_m v_m \Big\|^2, \qquad K \text{ of the } w_m \ne 0

    Here c [N] is the direct link and :math:`v_m` [N] the channel through port m. The method is
    branch and bound over the ports and their codewords, from the result of ``"ao"``; its bounds are
    proved in :doc:`/algorithms`. It serves received power without coupling.

    A search that reaches `max_nodes` returns ``certified=False``, a true `Solution.upper_bound`,
    and a configuration that is no worse than those of ``"refinement"`` and of ``"ao"`` with 64
    starts. `Solution.iterations` counts the nodes.

    Args:
        max_nodes: For each realisation. A node is one partial configuration that is bounded.
            With 0 nothing is searched, and the configuration is that of ``"ao"`` with one start.

    Example:
        >>> channels = fris.Channels.from_cascade([[1, 0], [0, 2], [1j, 2j]])
        >>> best = fris.solve(channels, fris.Codebook.uniform(4), 2, fris.BranchAndBound())
        >>> best.ports.tolist(), best.gain.round(9).item(), best.certified.item()
        ([1, 2], 17.0, True)
    """

    max_nodes: int = 10_000
    objectives = ("power",)

    def __call__(self, problem: Problem) -> AnySolution:
        return finish(problem, self.run(problem))

    def run(self, problem: Problem) -> Progress:
        """Return the best configurations, with their bounds and the nodes that they took."""
        best, task = AlternatingOptimization().run(problem), _shortened(problem.power_task)
        best.iterations[:] = 0
        max_nodes = int(min(self.max_nodes, 2**62))
        search(best, task, min(max_nodes, _SHORT_SEARCH), tight=False)
        if max_nodes and len(best.open_rows()):
            _try_other_starts(best, problem, _FEW_STARTS)
            search(best, task, max_nodes, tight=True)
            _try_other_starts(best, problem, _MANY_STARTS)
        return best


def _try_other_starts(best: Progress, problem: Problem, num_starts: int) -> None:
    """Offer the open realisations what refinement and `num_starts` alternations find."""
    rows = best.open_rows()
    if not len(rows) or problem.stop[0]:
        return
    part = problem.with_links(select(problem.channels, rows), problem.objective)
    alternated = AlternatingOptimization(num_starts=num_starts).run(part)
    # Refinement never ends below its start.
    for start in strongest_start(part), part.checked(*alternated[:2], len(rows)):
        refined = SuccessiveRefinement().run(part, *start)
        ports, codewords = part.checked(*refined[:2], len(rows))
        _, gain = combine_rows(part.power_task, ports, codewords)
        better = gain > best.value[rows]
        for kept, new in zip(best[:3], (ports, codewords, gain), strict=True):
            kept[rows[better]] = new[better]


def _shortened(task: PowerTask) -> PowerTask:
    """Return `task` with vectors that have the same inner products and at most M + 1 entries."""
    if task.c.shape[1] <= task.v.shape[1] + 1:
        return task
    columns = np.concatenate([task.c[:, None], task.v], axis=1).swapaxes(1, 2)
    rows = np.swapaxes(np.linalg.qr(columns, mode="r"), 1, 2)
    return task._replace(c=rows[:, 0].copy(), v=rows[:, 1:].copy())
