"""An ordinary RIS: the ports are fixed, and only their phases are chosen."""

import math
from dataclasses import dataclass

import numpy as np

from sionna_fris import _checks
from sionna_fris._compile import Integers, Reals
from sionna_fris.model.channels import MIMOChannels
from sionna_fris.model.surface import Surface
from sionna_fris.solvers.kernels.codewords import restricted
from sionna_fris.solvers.methods.base import MethodSettings, finish
from sionna_fris.solvers.methods.branch_and_bound import BranchAndBound
from sionna_fris.solvers.methods.local_search import LocalSearch
from sionna_fris.solvers.problem import Problem
from sionna_fris.solvers.solution import AnySolution


@dataclass(frozen=True)
class FixedPorts(MethodSettings):
    """``"fixed_ports"``: an ordinary RIS, with the same K ports always on and optimal phases.

    This is the problem that `solve` states, with :math:`w_m = 0` on all other ports. For power, the
    phases come from `BranchAndBound`, and `iterations` counts its nodes. For any other objective,
    and with coupling, they come from `LocalSearch`, and are not proved optimal. `upper_bound` still
    covers every choice of ports.

    Args:
        ports: The K ports. By default they are `Surface.spread_ports` of `surface`, or the
            nearest that are known.
        surface: The layout. By default a square if M is a square number, and else a single row.
        max_nodes: The phases are optimal unless the search reaches this. With 0 they come from
            alternating optimisation alone. It applies to power without coupling.

    Example:
        >>> channels = fris.Channels.from_cascade([[1], [2j], [-3]])
        >>> fris.solve(channels, fris.Codebook.uniform(4), 2, "fixed_ports").ports.tolist()
        [0, 2]
    """

    ports: tuple[int, ...] | None = None
    surface: Surface | None = None
    max_nodes: int = BranchAndBound.max_nodes

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.ports is not None:
            if np.ndim(self.ports) != 1 or len(set(self.ports)) != len(self.ports):
                raise _checks.invalid("ports", self.ports, "a list of distinct ports")
            vars(self)["ports"] = tuple(sorted(_checks.integer("ports", m, 0) for m in self.ports))

    def __call__(self, problem: Problem) -> AnySolution:
        if problem.has_groups and self.ports is None:
            wanted = problem.surface_ports[self._in_each_group(problem)]
        else:
            wanted = self.choose(len(problem.known_ports), problem.num_active)
        if self.ports is not None and not problem.known_ports[wanted].all():
            raise ValueError(
                f"ports holds {wanted[~problem.known_ports[wanted]][0]}, which was not measured: "
                "give the pilots the same ports"
            )
        ports = np.sort(nearest_known(problem, self.surface, wanted))
        problem.checked(ports, 0 * ports, 1)
        if not problem.is_uncoupled_power:
            return LocalSearch().run(problem, ports)
        links = problem.cascade[:, ports], np.ones((1, len(ports))), problem.direct[:, None]
        codebook = restricted(problem.codebook, ports)
        fixed = Problem(MIMOChannels._make(links), slice(None), codebook, len(ports), problem.stop)
        best = BranchAndBound(self.max_nodes).run(fixed)
        if len(ports) < problem.num_ports:
            best.bound[:] = np.inf
        return finish(problem, best._replace(ports=ports[best.ports]))

    def _in_each_group(self, problem: Problem) -> Integers:
        """Return ports that are spread over each group, as over a surface of its own."""
        chosen = []
        for group, count in enumerate(problem.group_sizes.tolist()):
            ports = np.flatnonzero(problem.groups == group)
            fits = self.surface is not None and self.surface.num_ports == len(ports)
            surface = layout(self.surface if fits else None, len(ports))
            chosen.append(ports[surface.spread_ports(count)])
        return np.concatenate(chosen)

    def choose(self, num_ports: int, num_active: int) -> Integers:
        """Return the ports [K] on a surface without groups, if all are known."""
        if self.ports is not None:
            if len(self.ports) != num_active or self.ports[-1] >= num_ports:
                raise ValueError(
                    f"ports={_checks.brief(self.ports)} does not fit: "
                    f"give num_active={num_active} ports, from 0 to {num_ports - 1}"
                )
            return np.array(self.ports)
        return layout(self.surface, num_ports).spread_ports(num_active)


def layout(surface: Surface | None, num_ports: int) -> Surface:
    """Return `surface` if it fits; for None, a square if there is one, and else a single row."""
    side = math.isqrt(num_ports)
    surface = surface or (Surface(side, side) if side**2 == num_ports else Surface(1, num_ports))
    if surface.num_ports != num_ports:
        raise ValueError(f"surface={surface} does not fit: give one with {num_ports} ports")
    return surface


def nearest_known(
    problem: Problem, surface: Surface | None, ports: Integers, penalties: Reals | float = 0.0
) -> Integers:
    """Return the distinct ports of `problem` that lie nearest to the `ports` [K] of `surface`.

    `penalties` [K, M] are added to the distances.
    """
    if problem.known_ports[ports].all():
        return np.searchsorted(problem.surface_ports, ports)
    from scipy.optimize import linear_sum_assignment  # It is slow to import, and seldom needed.

    places = layout(surface, len(problem.known_ports)).positions
    offsets = places[ports, None] - places[problem.surface_ports]
    return linear_sum_assignment(np.linalg.norm(offsets, axis=-1) + penalties)[1]
