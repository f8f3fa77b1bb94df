"""The methods that have a tensor form: as in `solvers`, but for a whole batch at once."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sionna_fris.layers.tensor.polygon import Polygon, exact_step, grid_step
from sionna_fris.layers.tensor.problem import Configuration, Pair, TensorProblem, choose, pick
from sionna_fris.link.search import Search, power_design
from sionna_fris.model.channels import Channels, Links, MIMOChannels, running_batch_shape, stacked
from sionna_fris.shim import backend
from sionna_fris.shim.backend import Tensor
from sionna_fris.shim.dispatch import tiny
from sionna_fris.solvers.kernels import hashing
from sionna_fris.solvers.kernels.power import CERTIFICATE_TOLERANCE
from sionna_fris.solvers.methods.alternating import AlternatingOptimization
from sionna_fris.solvers.methods.baselines import RandomPorts, TopH
from sionna_fris.solvers.methods.fixed_ports import FixedPorts
from sionna_fris.solvers.problem import Method
from sionna_fris.solvers.registry import METHODS, STEPS, name_of, resolve
from sionna_fris.solvers.solution import AnySolution, Solution, as_mimo
from sionna_fris.solvers.steps.exact import ExactStep
from sionna_fris.solvers.steps.paper import GridStep

_EPSILON = {"float32": 2.0**-23, "float64": 2.0**-52}
Usable = NDArray[np.bool_] | None  # [M], the ports that may be used; None is all.
# Returns a configuration and a bound on the inner gain; only those of the examples marked matter.
Update = Callable[[Polygon, Tensor], tuple[Configuration, Tensor]]


class _Run(NamedTuple):
    """The best iterate of an alternation, and the lowest bound that its steps proved."""

    configuration: Configuration
    gain: Tensor
    iterations: Tensor
    trace: Tensor
    bound: Tensor


class _Loop(NamedTuple):
    run: _Run
    x: Pair
    gain: Tensor
    moving: Tensor
    count: Tensor


def trace_length(method: Method) -> int:
    """Return the length of the last axis of `Solution.trace`."""
    if isinstance(method, AlternatingOptimization) and method.trace:
        return method.max_iterations + 1
    return 0


def host_only_setting(method: Method) -> str | None:
    """Return the argument that keeps `method` from running on tensors, or None."""
    name = f"method={name_of(method, METHODS)!r}"
    if type(method) is FixedPorts:
        return f"{name} without max_nodes=0" if method.max_nodes else None
    if type(method) is not AlternatingOptimization:
        return None if type(method) in (TopH, RandomPorts) else name
    step = resolve("step", method.step, STEPS)
    if type(step) not in (ExactStep, GridStep):
        return f"{name} with step={name_of(step, STEPS)!r}"
    return None if isinstance(method.init, str) else f"{name} with a given init"


def misses_fixed_ports(search: Search, usable: Usable) -> bool:
    """Whether ``"fixed_ports"`` wants a port that is not `usable`, which only the host settles."""
    if usable is None or not isinstance(search.method, FixedPorts):
        return False
    return not usable[search.method.choose(len(usable), search.num_active)].all()


def solve(channels: Links, search: Search, usable: Usable, wideband: bool) -> AnySolution:
    """Return what `search` does, if its method has no `host_only_setting`."""
    if isinstance(channels, Channels) and not wideband:
        return _solve_one_row(channels, search, usable)
    # The total power of rows and subcarriers is the gain of one long row.
    rows = channels.as_mimo()
    band = MIMOChannels._make(x if x is None or wideband else x[..., None, :, :] for x in rows)
    size = running_batch_shape(band)[-1]
    found = _solve_one_row(stacked(band).scaled(size**-0.5), search, usable)
    h = rows.effective(found.w[..., None, :] if wideband else found.w)
    _, rates, precoder = power_design(h, wideband)
    return as_mimo(found)._replace(rates=rates, precoder=precoder)


def _solve_one_row(channels: Channels, search: Search, usable: Usable) -> Solution:
    codebook, num_active, method = search.codebook, search.num_active, search.method
    precision = backend.dtype_of(backend.real(channels.ris_ue))
    # With one antenna the exact step is a proof, and a proof needs double precision.
    dtype = "float64" if channels.num_bs_ant == 1 else precision
    problem = TensorProblem(channels, codebook, num_active, dtype)
    if isinstance(method, FixedPorts):
        ports = method.choose(problem.num_ports, num_active)
        run = _among(problem, ports, AlternatingOptimization())
        bound = run.bound if len(ports) == problem.num_ports else problem.triangle_bound()
        run = run._replace(iterations=backend.zeros_like(run.iterations), bound=bound)
    else:
        run = _among(problem, None if usable is None else np.flatnonzero(usable), method)
    found, batch = _solution(problem, run, precision), running_batch_shape(channels)
    return Solution._make(backend.reshape(field, (*batch, *field.shape[1:])) for field in found)


def _among(problem: TensorProblem, ports: NDArray[np.int64] | None, method: Method) -> _Run:
    """Run `method` on `ports` alone, or on all, and number the result on the whole surface."""
    part = problem if ports is None else problem.only(ports)
    if isinstance(method, AlternatingOptimization):
        run = _alternating_optimization(part, method)
    else:
        assert isinstance(method, TopH | RandomPorts)
        run = _baseline(part, method)
    if ports is None:
        return run
    chosen = backend.take(backend.cast(ports, "int64"), run.configuration.ports)
    return run._replace(configuration=run.configuration._replace(ports=chosen))


def _alternating_optimization(problem: TensorProblem, method: AlternatingOptimization) -> _Run:
    step = resolve("step", method.step, STEPS)
    update = partial(grid_step, step.num_directions) if isinstance(step, GridStep) else exact_step

    def run_from(start: Configuration) -> _Run:
        start = _ascending(start)
        return _alternate(problem, update, method, start, *problem.combine(start))

    def try_another(state: tuple[Tensor, _Run]) -> tuple[Tensor, _Run]:
        count, best = state
        run = run_from(_random_start(problem, method.seed, count))
        better = choose(run.gain > best.gain, run, best)
        return count + 1, better._replace(bound=backend.minimum(best.bound, run.bound))

    is_random = method.init == "random"
    run = run_from(_random_start(problem, method.seed) if is_random else _strongest_start(problem))
    if method.num_starts == 1:
        return run
    first = backend.cast(1, "int64"), run
    return backend.while_loop(lambda state: state[0] < method.num_starts, try_another, first)[1]


def _baseline(problem: TensorProblem, method: TopH | RandomPorts) -> _Run:
    if isinstance(method, RandomPorts):
        allowed = _ascending(_random_start(problem, method.seed)).ports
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
) -> _Run:
    """Alternate from the beamformer ``mrt(x)``, and keep what beats `start`, whose gain is given.

    A realisation stops once an iteration changes its gain by no more than the fraction ``tol``.
    """
    times = backend.arange(trace_length(method))
    trace = gain[:, None] + problem.full(np.zeros(trace_length(method)))

    def iterate(loop: _Loop) -> _Loop:
        old, count = loop.run, loop.count + 1
        f = loop.x.beam()
        d = problem.direct.times(f).each(backend.reduce_sum, 1)
        polygon = Polygon(problem.through_ports(f), d, problem.table, problem.num_active)
        found, bound = update(polygon, loop.moving)
        found = _ascending(found)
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

    run = _Run(start, gain, problem.full(0, "int64"), trace, problem.full(math.inf))
    loop = _Loop(run, x, gain, problem.full(True, "bool"), backend.cast(0, "int64"))
    return backend.while_loop(unfinished, iterate, loop).run


def _strongest_start(problem: TensorProblem) -> Configuration:
    """The K ports, with their codewords, that each on its own would add most to the anchor."""
    x = problem.anchor(backend.argmax(problem.powers, 1))
    z = problem.through_ports(x.conj()).scaled(2.0)
    ports = backend.top_k(problem.table.best_value(z, problem.powers), problem.num_active)
    codewords = problem.table.best_codeword(ports, pick(z, ports), pick(problem.powers, ports))
    return Configuration(ports, codewords)


def _random_start(problem: TensorProblem, seed: int, number: Tensor | int = 0) -> Configuration:
    """K uniformly random ports, each with a uniformly random codeword."""
    keys, all_ports = problem.fingerprints, backend.arange(problem.num_ports)
    draws = hashing.draw(keys, seed, number, hashing.PORT_STREAM, all_ports)
    ports = backend.top_k(backend.cast(draws, "float64"), problem.num_active)
    draws = hashing.draw(keys, seed, number, hashing.CODEWORD_STREAM, ports)
    return Configuration(ports, draws % problem.table.sizes(ports))


def _ascending(configuration: Configuration) -> Configuration:
    """Order the ports, so that a configuration's sum is rounded alike however it was found."""
    ports = configuration.ports
    return pick(configuration, backend.top_k(-backend.cast(ports, "float32"), ports.shape[1]))


def _solution(problem: TensorProblem, run: _Run, precision: str) -> Solution:
    ports, codewords = run.configuration
    x, gain = problem.combine(run.configuration)
    w = problem.table.coefficients(ports, codewords).each(backend.scatter, ports, problem.num_ports)
    # More than rounding can have taken from the bound. In single precision that is also more than
    # a certificate allows, as it must be.
    margin = 2 * _EPSILON[problem.table.dtype] * (x.re.shape[1] + problem.num_active + 16)
    bound = backend.maximum(backend.minimum(run.bound, problem.triangle_bound()), gain)
    bound = bound * (1 + margin)
    power = problem.scale**2

    def physical(value: Tensor, factor: Tensor) -> Tensor:
        return backend.cast(backend.cast(value, "float64") * factor, precision)

    upper_bound = physical(bound, power * (1 + _EPSILON[precision]))
    underflown = (bound > 0) & (upper_bound < tiny(upper_bound))
    return Solution(
        w=backend.make_complex(*w.each(backend.cast, precision)),
        f=backend.make_complex(*x.beam().each(backend.cast, precision)),
        ports=ports,
        codewords=codewords,
        gain=physical(gain, power),
        upper_bound=upper_bound + tiny(upper_bound) * backend.cast(underflown, precision),
        certified=bound <= gain * (1 + CERTIFICATE_TOLERANCE),
        iterations=run.iterations,
        trace=physical(run.trace, power[:, None]),
    )
