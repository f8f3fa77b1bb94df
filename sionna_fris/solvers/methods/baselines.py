"""Baselines: the paper's two, which choose ports by a simple rule, and a random surface."""

from dataclasses import dataclass

import numpy as np

from sionna_fris._compile import Complexes, Integers
from sionna_fris.solvers.kernels.codewords import codeword_rows
from sionna_fris.solvers.kernels.ranking import top_of_groups
from sionna_fris.solvers.methods import base
from sionna_fris.solvers.methods.alternating import alternate
from sionna_fris.solvers.problem import Problem
from sionna_fris.solvers.search.descent import SearchSettings
from sionna_fris.solvers.search.entry import search, solution_of
from sionna_fris.solvers.solution import AnySolution
from sionna_fris.solvers.steps.support import Selection


@dataclass(frozen=True)
class _Baseline(base.MethodSettings):
    tol: float = 1e-6
    max_iterations: int = 20

    def _align(self, problem: Problem, fixed: Integers | None) -> AnySolution:
        """Alternate with the `fixed` ports [B, K] or, with none, those of largest |h|."""

        def update(h: Complexes, d: Complexes, rows: Integers) -> Selection:
            groups = problem.groups, problem.group_sizes
            ports = top_of_groups(np.abs(h), *groups) if fixed is None else fixed[rows]
            along = np.where(d == 0, 1, d.conj())[:, None] * np.take_along_axis(h, ports, 1)
            return Selection(ports, codeword_rows(problem.table, ports, along, 0.0))

        best, x = base.no_progress(problem), base.anchor(problem, fixed)
        alternate(best, problem.power_task, update, x, self.tol, self.max_iterations)
        return base.finish(problem, best)


@dataclass(frozen=True)
class TopH(_Baseline):
    r"""``"top_h"``: the K ports that are strongest under the current beamformer.

    Under the beamformer, the direct link is a number d and port m a number :math:`h_m`. The K ports
    of largest :math:`|h_m|` each take the codeword that maximises :math:`\Re\{\bar d w h_m\}`, with
    d = 1 if there is no direct link. This alternates with maximum-ratio transmission; the gain can
    fall, so the best iterate is kept. It serves received power without coupling, and is a baseline
    of H.-B. Jeon, "Beamforming Gain Maximization for Fluid Reconfigurable Intelligent Surface: A
    Minkowski Geometry Approach".

    Args:
        tol: Stop when an iteration changes the gain by no more than this fraction.
        max_iterations: Or after this many.

    Example:
        >>> channels = fris.Channels.from_cascade([[1], [2j], [-3]])
        >>> fris.solve(channels, fris.Codebook.uniform(4), 2, "top_h").gain.round(9).item()
        25.0
    """

    objectives = ("power",)

    def __call__(self, problem: Problem) -> AnySolution:
        return self._align(problem, None)


@dataclass(frozen=True)
class RandomPorts(_Baseline):
    """``"random_ports"``: K uniformly random ports, whose phases are then chosen.

    For power this is the second baseline of the paper that `TopH` cites, and phases and beamformer
    are chosen as `TopH` chooses them. For any other objective, and with coupling, each port in turn
    takes its best codeword until none changes.

    Args:
        tol: Stop when an iteration changes the objective by no more than this fraction.
        max_iterations: Or after this many.
        seed: The ports depend on this and on the realisation's own coefficients.

    Example:
        >>> channels = fris.Channels.from_cascade([[1], [2j], [-3]])
        >>> fris.solve(channels, fris.Codebook.uniform(4), 2, "random_ports").ports.shape
        (2,)
    """

    seed: int = 0

    def __call__(self, problem: Problem) -> AnySolution:
        ports, _ = base.random_start(problem, self.seed, 0)
        if problem.is_uncoupled_power:
            return self._align(problem, ports)
        settings = SearchSettings(0, self.max_iterations, self.tol, swaps_ports=False)
        return solution_of(problem, search(problem, settings, ports[:, None]))


@dataclass(frozen=True)
class RandomPhases(base.MethodSettings):
    """``"random_phases"``: K uniformly random ports, each with a uniformly random codeword.

    Only the precoder is fitted to the channel. With K = M this is the "random phases" curve of most
    papers on an ordinary RIS. It serves every objective.

    Args:
        seed: The configuration depends on this and on the realisation's own coefficients.

    Example:
        >>> channels = fris.Scenario().sample(5, seed=0)
        >>> fris.solve(channels, fris.Codebook.uniform(4), 8, "random_phases").codewords.shape
        (5, 8)
    """

    seed: int = 0

    def __call__(self, problem: Problem) -> AnySolution:
        return problem.solution(*base.random_start(problem, self.seed, 0))
