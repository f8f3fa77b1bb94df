"""Local search with kicks, the default wherever alternating optimisation does not apply."""

import math
from dataclasses import dataclass

import numpy as np

from sionna_fris._compile import Integers
from sionna_fris.objectives.capacity import Capacity
from sionna_fris.objectives.secrecy_rate import SecrecyRate
from sionna_fris.objectives.sum_rate import SumRate
from sionna_fris.solvers.methods.base import MethodSettings
from sionna_fris.solvers.problem import Problem
from sionna_fris.solvers.search.descent import UNSET, SearchSettings
from sionna_fris.solvers.search.entry import search, solution_of
from sionna_fris.solvers.search.gradient import FINE_PHASES, gradient_start, has_gradient_start
from sionna_fris.solvers.solution import AnySolution

# The multiplications that may follow the gradient stage: where only phases are chosen, which it
# nearly settles, and where the choice is really discrete.
_SMOOTH_BUDGET, _DISCRETE_BUDGET = 2 * 10**6, 2 * 10**8
_CLIMB_BUDGET = 2**14
_SWEEPS_PER_KICK, _SWEEPS_FOR_GREEDY = 4, 64  # With that many to spare, both starts are tried.


@dataclass(frozen=True)
class LocalSearch(MethodSettings):
    """``"local_search"``: swap one port at a time for the best, and kick to leave a local optimum.

    Ports are first added greedily. For a rate with 32 or more uncoupled ports on, gradient steps
    that move all ports at once make the start instead. Then each port in turn is taken out, and the
    best port and codeword put in, until no swap helps. A kick replaces up to three ports at random
    and descends again, and the better result is kept. The precoder follows every move.

    It serves every objective, band and coupling, and proves nothing. It is compiled for the
    package's own objectives; for yours it calls your function on every move that it considers.
    `iterations` counts sweeps over the active ports. See :doc:`/algorithms`.

    Args:
        num_kicks: The cost grows in proportion to this. By default 8, and up to 32 on fewer than
            64 ports, where they are cheap. `SecrecyRate` gets three times as many: its optima are
            narrow, since they lie in the eavesdropper's nulls. After gradient steps the default is
            fewer, or none, and so are the sweeps, unless you ask for kicks.
        tol: A descent ends when no move raises the objective by more than this fraction.
        max_iterations: Or after this many sweeps.
        seed: The search depends on this and on the realisation's own coefficients.

    Example:
        >>> channels = fris.MIMOChannels(np.eye(3)[:, :2], 6**0.5 * np.eye(3)[:2])
        >>> best = fris.solve(channels, fris.Codebook.uniform(4), 2, objective=fris.MinRate(no=1))
        >>> best.ports.tolist(), best.rates.round(6).tolist()
        ([0, 1], [2.0, 2.0])
    """

    num_kicks: int | None = None
    tol: float = 1e-5
    max_iterations: int = 50
    seed: int = 0

    def __call__(self, problem: Problem) -> AnySolution:
        return self.run(problem)

    def run(self, problem: Problem, fixed: Integers | None = None) -> AnySolution:
        """Search among all ports, or for the codewords of the `fixed` ones [K]."""
        kicks = min(max(512 // problem.num_ports, 8), 32)
        kicks *= 3 if isinstance(problem.objective, SecrecyRate) else 1
        settings = SearchSettings(kicks, self.max_iterations, self.tol, fixed is None)
        if has_gradient_start(problem):
            return self._from_gradient(problem, settings, fixed)
        if self.num_kicks is not None:
            settings = settings._replace(num_kicks=self.num_kicks)
        return solution_of(problem, search(problem, settings, fixed, seed=self.seed))

    def _from_gradient(
        self, problem: Problem, settings: SearchSettings, fixed: Integers | None
    ) -> AnySolution:
        ports = np.arange(problem.num_ports) if fixed is None else fixed
        sweeps = _affordable_sweeps(problem, len(ports))
        kicks = min(settings.num_kicks // 2, sweeps // _SWEEPS_PER_KICK)
        settings = settings._replace(
            num_kicks=kicks if self.num_kicks is None else self.num_kicks,
            max_sweeps=self.max_iterations if self.num_kicks else min(self.max_iterations, sweeps),
            favours_users=False,
            settles_first=True,
        )
        # Where no sweep follows, small problems can afford a few climbs instead.
        climbs = round(math.sqrt(_CLIMB_BUDGET / (len(ports) * math.prod(problem.channel_shape))))
        climbs = 1 if sweeps else min(max(climbs, 1), 4)
        ports, codewords = gradient_start(problem, ports, self.seed, climbs)
        if sweeps >= _SWEEPS_FOR_GREEDY:
            ports = np.hstack([ports, ports[:, :1]])
            codewords = np.hstack([codewords, np.full_like(codewords[:, :1], UNSET)])
        return solution_of(problem, search(problem, settings, ports, codewords, self.seed))


def _affordable_sweeps(problem: Problem, num_candidates: int) -> int:
    """Return how many sweeps are worth their time after the gradient stage."""
    (band, num_rows, _), codebook = problem.channel_shape, problem.codebook
    swaps_ports = num_candidates > problem.num_active
    products = (
        problem.num_active * band * num_rows**2 * (10 * num_rows + num_candidates * swaps_ports)
    )
    is_smooth = isinstance(problem.objective, Capacity | SumRate) and codebook.is_uniform
    if swaps_ports or not is_smooth or codebook.size < 4:
        return max(_DISCRETE_BUDGET // products, 8)
    return max(_SMOOTH_BUDGET // products, 1) if codebook.size <= FINE_PHASES else 0
