"""The alternation, its starts and the baselines, as in `solvers`, for a whole batch at once."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sionna_fris.layers.tensor.exact import exact_step
from sionna_fris.layers.tensor.pairs import Pair, choose, pick
from sionna_fris.layers.tensor.problem import TensorProblem, ascending
from sionna_fris.layers.tensor.support import Configuration, Polygon, grid_step
from sionna_fris.shim import backend
from sionna_fris.shim.backend import Tensor
from sionna_fris.solvers.kernels import hashing
from sionna_fris.solvers.methods.alternating import AlternatingOptimization
from sionna_fris.solvers.methods.baselines import RandomPorts, TopH
from sionna_fris.solvers.registry import STEPS, resolve
from sionna_fris.solvers.steps.paper import GridStep

# Returns a configuration and a bound on the inner gain; only those of the examples marked matter.
Update = Callable[[Polygon, Tensor], tuple[Configuration, Tensor]]


class Run(NamedTuple):
    """The best iterate of an alternation, and the lowest bound that its steps proved."""

    configuration: Configuration
    gain: Tensor
    iterations: Tensor
    trace: Tensor
    bound: Tensor


class _Loop(NamedTuple):
    run: Run
    x: Pair
    gain: Tensor
    moving: Tensor
    count: Tensor


class _Starts(NamedTuple):
    best: Run
    count: Tensor


def trace_length(method: Any) -> int:
    """Return the length of the last axis of `Solution.trace`."""
    is_traced = isinstance(method, AlternatingOptimization) and method.trace
    return method.max_iterations + 1 if is_traced else 0


def alternating_optimization(problem: TensorProblem, method: AlternatingOptimization) -> Run:
    """Run ``"ao"``."""
    step = resolve("step", method.step, STEPS)

    def update(polygon: Polygon, moving: Tensor) -> tuple[Configuration, Tensor]:
        if isinstance(step, GridStep):
            return grid_step(polygon, step.num_directions)
        return exact_step(polygon, moving)

    def run_from(start: Configuration) -> Run:
        start = ascending(start)
        x, gain = problem.combine(start)
        return _alternate(problem, update, method, start, x, gain)

    def try_another(starts: _Starts) -> _Starts:
        best, run = starts.best, run_from(_random_start(problem, method.seed, starts.count))
        better = choose(run.gain > best.gain, run, best)
        bound = backend.minimum(best.bound, run.bound)
        return _Starts(better._replace(bound=bound), starts.count + 1)

    is_random = method.init == "random"
    run = run_from(_random_start(problem, method.seed) if is_random else _strongest_start(problem))
    if method.num_starts == 1:
        return run
    starts = _Starts(run, backend.cast(1, "int64"))
    return backend.while_loop(lambda s: s.count < method.num_starts, try_another, starts).best


def baseline(problem: TensorProblem, method: TopH | RandomPorts) -> Run:
    """Run ``"top_h"`` or ``"random_ports"``."""
    if isinstance(method, RandomPorts):
        allowed = ascending(_random_start(problem, method.seed)).ports
        strongest = pick(allowed, backend.argmax(pick(problem.powers, allowed), 1))
    else:
        allowed = problem.full(np.arange(problem.num_active), "int64")
        strongest = backend.argmax(problem.powers, 1)

    def update(polygon: Polygon, _: Tensor) -> tuple[Configuration, Tensor]:
        h, d, table, num_active = polygon
        ports = allowed if isinstance(method, RandomPorts) else backend.top_k(h.power(), num_active)
        has_direct = (d.re != 0) | (d.im != 0)
        back = choose(has_direct, d.conj(), Pair(problem.full(1), problem.full(0)))
        codewords = table.best_codeword(ports, back.at(..., None).times(pick(h, ports)))
        return Configuration(ports, codewords), problem.full(math.inf)

    blank = Configuration(allowed, backend.zeros_like(allowed))
    x = problem.anchor(strongest)
    return _alternate(problem, update, method, blank, x, problem.full(-math.inf))


def _alternate(
    problem: TensorProblem, update: Update, method: Any, start: Configuration, x: Pair, gain: Tensor
) -> Run:
    """Alternate from the beamformer ``mrt(x)``, and keep what beats `start`, whose gain is given.

    A realisation stops once an iteration changes its gain by no more than the fraction ``tol``.
    """
    times = backend.cast(np.arange(trace_length(method)), "int64")
    trace = gain[:, None] + problem.full(np.zeros(trace_length(method)))

    def iterate(loop: _Loop) -> _Loop:
        old, count = loop.run, loop.count + 1
        found, bound = update(problem.beamform(loop.x), loop.moving)
        found = ascending(found)
        x, gain = problem.combine(found)
        trace = backend.where(times >= count, gain[:, None], old.trace)
        new = old._replace(configuration=found, gain=gain, trace=trace)
        run = choose(gain > old.gain, new, old)._replace(iterations=old.iterations + 1)
        if x.re.shape[1] == 1:  # The beamformer is a phase, and changes no gain.
            run = run._replace(bound=backend.minimum(old.bound, bound))
        moving = loop.moving & (backend.absolute(gain - loop.gain) > method.tol * gain)
        return _Loop(choose(loop.moving, run, old), x, gain, moving, count)

    def unfinished(loop: _Loop) -> Tensor:
        return backend.reduce_any(loop.moving) & (loop.count < method.max_iterations)

    run = Run(start, gain, problem.full(0, "int64"), trace, problem.full(math.inf))
    loop = _Loop(run, x, gain, problem.full(True, "bool"), backend.cast(0, "int64"))
    return backend.while_loop(unfinished, iterate, loop).run


def _strongest_start(problem: TensorProblem) -> Configuration:
    """The K ports, with their codewords, that each on its own would add most to the anchor."""
    x = problem.anchor(backend.argmax(problem.powers, 1))
    z = problem.through_ports(x.conj()).scaled(2.0)
    ports = backend.top_k(problem.table.best_value(z, problem.powers), problem.num_active)
    codewords = problem.table.best_codeword(ports, pick(z, ports), pick(problem.powers, ports))
    return Configuration(ports, codewords)


def _random_start(problem: TensorProblem, seed: int, number: Any = 0) -> Configuration:
    """K uniformly random ports, each with a uniformly random codeword."""
    keys, all_ports = problem.fingerprints, backend.cast(np.arange(problem.num_ports), "int64")
    lots = hashing.draw(keys, seed, number, hashing.PORT_STREAM, all_ports)
    ports = backend.top_k(backend.cast(lots, "float64"), problem.num_active)
    lots = hashing.draw(keys, seed, number, hashing.CODEWORD_STREAM, ports)
    return Configuration(ports, lots % problem.table.sizes(ports))
