"""Exhaustive search."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from sionna_fris._compile import Complexes, Integers, kernel, leaf
from sionna_fris.solvers.kernels.codewords import row_of
from sionna_fris.solvers.kernels.power import PowerTask, Progress
from sionna_fris.solvers.kernels.vectors import add_scaled, copy, squared_norm
from sionna_fris.solvers.methods.base import MethodSettings, finish, no_progress
from sionna_fris.solvers.problem import Problem
from sionna_fris.solvers.solution import AnySolution

_COST_OF_A_DESIGN, _AT_ONCE = 100, 2048


@dataclass(frozen=True)
class Exhaustive(MethodSettings):
    r"""``"exhaustive"``: try every configuration. `iterations` counts them.

    With M ports of L codewords each, there are :math:`\binom{M}{K} L^K`. It serves every objective,
    and finds the highest value under the objective's own precoder. It certifies that value only
    where no other precoder can do better: in general not for the `SumRate` of several users, nor
    for their `MinRate` over a band.

    Args:
        max_configurations: A batch with more than this in all is refused at once. For any objective
            but power without coupling or groups, a configuration counts as 100 for each subcarrier.

    Example:
        >>> channels = fris.Channels.from_cascade([[1], [2j], [-3]])
        >>> fris.solve(channels, fris.Codebook.uniform(4), 2, "exhaustive").gain.round(9).item()
        25.0
    """

    max_configurations: int = 10**9

    def __call__(self, problem: Problem) -> AnySolution:
        sizes = np.broadcast_to(problem.codebook.sizes, problem.num_ports)
        log_count = sum(_log_configurations(sizes[ports], k) for ports, k in _members(problem))
        batch = max(math.prod(problem.whole_batch_shape), 1)
        is_compiled = problem.is_uncoupled_power and not problem.has_groups
        cost, fix = 1, "use method='global', which also finds the optimum"
        if not is_compiled:
            cost = _COST_OF_A_DESIGN * problem.channel_shape[0]
            fix = f"here each counts as {cost}; use method='local_search', or fewer ports"
        if log_count + math.log(batch * cost) > math.log(self.max_configurations) + 1e-9:
            raise ValueError(
                f"method='exhaustive' would try about 1e{log_count / math.log(10):.0f} "
                f"configurations for each of {batch} realisations, above max_configurations="
                f"{self.max_configurations:g}: {fix}"
            )
        best = no_progress(problem)
        if is_compiled:
            _try_all_rows(best, problem.power_task)
        else:
            _evaluate_all(best, problem, sizes)
        if problem.objective.has_best_precoder(*problem.channel_shape):
            best.bound[:] = best.value
        return finish(problem, best)


def _members(problem: Problem) -> list[tuple[Integers, int]]:
    """Return the ports of each group, and how many of them are on."""
    return [(np.flatnonzero(problem.groups == g), k) for g, k in enumerate(problem.group_sizes)]


def _evaluate_all(best: Progress, problem: Problem, sizes: Integers) -> None:
    in_groups = itertools.starmap(itertools.combinations, _members(problem))
    choices = (sum(parts, ()) for parts in itertools.product(*in_groups))
    configurations = (
        (ports, codewords)
        for ports in choices
        for codewords in itertools.product(*(range(sizes[m]) for m in ports))
    )
    while len(some := np.array(list(itertools.islice(configurations, _AT_ONCE)))):
        values = problem.evaluate(some[:, 0], some[:, 1])
        better = (values.max(axis=1) > best.value) | (best.iterations == 0)
        winners = some[values.argmax(axis=1)[better]]
        best.ports[better], best.codewords[better] = winners[:, 0], winners[:, 1]
        best.value[:] = np.maximum(best.value, values.max(axis=1))
        best.iterations[:] += len(some)


def _log_configurations(sizes: Integers, num_active: int) -> float:
    """The log of the sum, over all choices of ports, of the product of their codebook sizes."""
    ways = np.full(num_active + 1, -np.inf)
    ways[0] = 0
    for size in sizes:
        ways[1:] = np.logaddexp(ways[1:], ways[:-1] + math.log(size))
    return float(ways[-1])


@leaf
def _try_all(best: Progress, task: PowerTask, b: int, path: Integers, sums: Complexes) -> None:
    """Count through all (ports, codewords) in `path` [2, K] like an odometer."""
    ports, codewords, v, table = path[0], path[1], task.v[b], task.table
    last = len(ports) - 1
    most, tried, k = -1.0, 0, 0
    ports[0], codewords[0] = 0, -1
    copy(sums[0], task.c[b])
    while k >= 0 and not task.stop[0]:
        codewords[k] += 1
        if codewords[k] == table.sizes[row_of(table, ports[k])]:
            ports[k], codewords[k] = ports[k] + 1, 0
        if ports[k] + last - k >= len(v):
            k -= 1
            continue
        w = table.values[row_of(table, ports[k]), codewords[k]]
        copy(sums[k + 1], sums[k])
        add_scaled(sums[k + 1], w, v[ports[k]])
        if k < last:
            k += 1
            ports[k], codewords[k] = ports[k - 1] + 1, -1
            continue
        tried += 1
        if squared_norm(sums[k + 1]) > most:
            most = squared_norm(sums[k + 1])
            copy(best.ports[b], ports)
            copy(best.codewords[b], codewords)
    best.value[b], best.iterations[b] = most, tried


@kernel
def _try_all_rows(best: Progress, task: PowerTask) -> None:
    size, num_active = best.ports.shape
    path = np.empty((2, num_active), np.int64)
    sums = np.empty((num_active + 1, task.c.shape[1]), np.complex128)
    for b in range(size):
        _try_all(best, task, b, path, sums)
