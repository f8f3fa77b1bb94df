"""The methods that have a tensor form, and the `Solution` of what they find."""

import numpy as np
from numpy.typing import NDArray

from sionna_fris.layers.tensor.alternating import Run, alternating_optimization, baseline
from sionna_fris.layers.tensor.problem import TensorProblem
from sionna_fris.link.search import Search, power_design
from sionna_fris.model.channels import MIMOChannels, stacked
from sionna_fris.model.links import Links, running_batch_shape
from sionna_fris.shim import backend, numerics
from sionna_fris.shim.backend import Tensor
from sionna_fris.solvers.kernels.power import CERTIFICATE_TOLERANCE
from sionna_fris.solvers.methods.alternating import AlternatingOptimization
from sionna_fris.solvers.methods.baselines import RandomPorts, TopH
from sionna_fris.solvers.methods.fixed_ports import FixedPorts
from sionna_fris.solvers.problem import Method
from sionna_fris.solvers.registry import METHODS, STEPS, name_of, resolve
from sionna_fris.solvers.solution import MIMOSolution, Solution
from sionna_fris.solvers.steps.exact import ExactStep
from sionna_fris.solvers.steps.paper import GridStep

_EPSILON = {"float32": 2.0**-23, "float64": 2.0**-52}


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


def misses_fixed_ports(search: Search, usable: NDArray[np.bool_] | None) -> bool:
    """Whether ``"fixed_ports"`` wants a port that is not `usable`, which only the host settles."""
    if usable is None or not isinstance(search.method, FixedPorts):
        return False
    return not usable[search.method.choose(len(usable), search.num_active)].all()


def solve_rows(
    channels: Links, search: Search, usable: NDArray[np.bool_] | None, wideband: bool
) -> MIMOSolution:
    """Return what `search` does for the total power of rows and subcarriers, as one long row's."""
    rows = channels.as_mimo()
    band = MIMOChannels._make(x if x is None or wideband else x[..., None, :, :] for x in rows)
    size = running_batch_shape(band)[-1]
    found = solve(stacked(band).scaled(size**-0.5), search, usable, wideband)
    h = rows.effective(found.w[..., None, :] if wideband else found.w)
    fields = found._asdict() | power_design(h, wideband)._asdict() | {"value": found.gain}
    return MIMOSolution._make(fields[name] for name in MIMOSolution._fields)


def solve(
    channels: Links, search: Search, usable: NDArray[np.bool_] | None, wideband: bool
) -> Solution:
    """Return what `search` does for `Channels`, if its method has no `host_only_setting`."""
    codebook, num_active, method = search.codebook, search.num_active, search.method
    precision = backend.dtype_of(backend.real(channels.ris_ue))
    # With one antenna the exact step is a proof, and a proof needs double precision.
    dtype = "float64" if channels.num_bs_ant == 1 else precision
    problem = TensorProblem.of(channels, codebook, num_active, dtype)
    if isinstance(method, FixedPorts):
        run = _fixed_ports(problem, method)
    else:
        run = _among(problem, None if usable is None else np.flatnonzero(usable), method)
    batch = running_batch_shape(channels)
    return Solution._make(
        backend.reshape(field, (*batch, *field.shape[1:]))
        for field in _solution(problem, run, precision)
    )


def _among(problem: TensorProblem, ports: NDArray[np.int64] | None, method: Method) -> Run:
    """Run `method` on `ports` alone, or on all, and number the result on the whole surface."""
    part = problem if ports is None else problem.only(ports)
    if isinstance(method, AlternatingOptimization):
        run = alternating_optimization(part, method)
    else:
        assert isinstance(method, TopH | RandomPorts)
        run = baseline(part, method)
    if ports is None:
        return run
    chosen = backend.take(backend.cast(ports, "int64"), run.configuration.ports)
    return run._replace(configuration=run.configuration._replace(ports=chosen))


def _fixed_ports(problem: TensorProblem, method: FixedPorts) -> Run:
    ports = method.choose(problem.num_ports, problem.num_active)
    run = _among(problem, ports, AlternatingOptimization())
    return run._replace(
        iterations=backend.zeros_like(run.iterations),
        bound=run.bound if len(ports) == problem.num_ports else problem.triangle_bound(),
    )


def _solution(problem: TensorProblem, run: Run, precision: str) -> Solution:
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
    underflown = (bound > 0) & (upper_bound < numerics.tiny(upper_bound))
    return Solution(
        w=backend.make_complex(*w.each(backend.cast, precision)),
        f=backend.make_complex(*problem.mrt(x).each(backend.cast, precision)),
        ports=ports,
        codewords=codewords,
        gain=physical(gain, power),
        upper_bound=upper_bound + numerics.tiny(upper_bound) * backend.cast(underflown, precision),
        certified=bound <= gain * (1 + CERTIFICATE_TOLERANCE),
        iterations=run.iterations,
        trace=physical(run.trace, power[:, None]),
    )
