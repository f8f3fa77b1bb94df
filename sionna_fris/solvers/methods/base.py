"""What the built-in methods share: the checks of their settings, their starts, and their end."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from sionna_fris import _checks
from sionna_fris._compile import Complexes, Integers, Reals, kernel
from sionna_fris.model.surface import Surface
from sionna_fris.solvers.kernels import hashing
from sionna_fris.solvers.kernels.codewords import best_codeword, nearest_rows
from sionna_fris.solvers.kernels.power import PowerTask, Progress, beamform_rows
from sionna_fris.solvers.kernels.ranking import top_of_groups
from sionna_fris.solvers.kernels.vectors import squared_norm
from sionna_fris.solvers.problem import Problem
from sionna_fris.solvers.registry import STEPS, resolve
from sionna_fris.solvers.solution import AnySolution

Start = str | AnySolution | ArrayLike


def _check_start(name: str, start: Start) -> None:
    if isinstance(start, str):
        _checks.choice(name, start, ["strongest", "random"])
    elif not isinstance(start, AnySolution):
        _checks.complex_array(name, start)


_CHECKS: dict[str, Callable[..., object]] = {
    **dict.fromkeys(["max_iterations", "patience", "num_starts"], _checks.integer),
    **dict.fromkeys(["num_elites", "num_particles"], _checks.integer),
    **dict.fromkeys(["seed", "max_nodes", "num_kicks"], partial(_checks.integer, minimum=0)),
    **dict.fromkeys(["trace", "lens"], _checks.flag),
    "tol": partial(_checks.real, minimum=0),
    "max_configurations": partial(_checks.real, minimum=1),
    "surface": partial(_checks.instance, kind=Surface, example="Surface(rows=8, cols=8)"),
    "step": lambda name, step: resolve(name, step, STEPS),
    "init": _check_start,
}


class MethodSettings:
    """The base of the built-in methods, in which a setting of one name has one check."""

    objectives: ClassVar[tuple[str, ...] | None] = None  # Those that it serves, or None for all.

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name in _CHECKS and (value is not None or getattr(type(self), name) is not None):
                _CHECKS[name](name, value)


def no_progress(problem: Problem) -> Progress:
    """Return the state before any configuration has been found, or any bound."""
    size = problem.batch_size
    ports, codewords = np.zeros((2, size, problem.num_active), np.int64)
    value, bound = np.full(size, -np.inf), np.full(size, np.inf)
    return Progress(ports, codewords, value, bound, np.zeros(size, np.int64), np.empty((size, 0)))


def finish(problem: Problem, best: Progress) -> AnySolution:
    """Return `best` in the form that users get."""
    ports, codewords, _, bound, count, trace = best
    return problem.solution(ports, codewords, upper_bound=bound, iterations=count, trace=trace)


def initial(problem: Problem, init: Start, seed: int, number: int = 0) -> tuple[Integers, Integers]:
    """Return start `number`: the first is `init`, and the later ones are random."""
    if number > 0 or (isinstance(init, str) and init == "random"):
        return random_start(problem, seed, number)
    return strongest_start(problem) if isinstance(init, str) else given_start(problem, init)


def anchor(problem: Problem, among: Integers | None = None) -> Complexes:
    """[B, N], what to aim at first: the direct link, or else the strongest port `among` [B, K]."""
    rows, powers = np.arange(problem.batch_size), problem.port_powers
    if among is None:
        strongest = powers.argmax(axis=1)
    else:
        strongest = among[rows, np.take_along_axis(powers, among, 1).argmax(axis=1)]
    has_direct = problem.direct.any(axis=1, keepdims=True)
    return np.where(has_direct, problem.direct, problem.cascade[rows, strongest])


def strongest_start(problem: Problem) -> tuple[Integers, Integers]:
    """The K ports, with their codewords, that each on its own would add most to the `anchor`."""
    x = anchor(problem)
    h, _ = beamform_rows(problem.power_task, np.arange(problem.batch_size), x)
    best, added = _addition_rows(problem.power_task, x, h)
    ports = top_of_groups(added, problem.groups, problem.group_sizes)
    return ports, np.take_along_axis(best, ports, 1)


def random_start(problem: Problem, seed: int, number: int) -> tuple[Integers, Integers]:
    """K uniformly random ports, each with a uniformly random codeword."""
    keys, all_ports = problem.fingerprints(), np.arange(problem.num_ports)
    draws = hashing.draw(keys, seed, number, hashing.PORT_STREAM, all_ports)
    ports = top_of_groups(draws.astype(np.float64), problem.groups, problem.group_sizes)
    sizes = np.broadcast_to(problem.codebook.sizes, problem.num_ports)[ports]
    return ports, hashing.draw(keys, seed, number, hashing.CODEWORD_STREAM, ports) % sizes


def given_start(problem: Problem, init: Start) -> tuple[Integers, Integers]:
    """The configuration of a `Solution`, or of coefficients w [..., M]."""
    w = np.asarray(init.w if isinstance(init, AnySolution) else init)
    known = problem.known_ports
    if w.shape[-1:] == known.shape:
        if w[..., ~known].any():
            raise ValueError("init has a port on that was not measured: start from known ports")
        w = w[..., known]
    if w.shape[-1:] != (problem.num_ports,):
        raise _checks.wrong_shape("init", w.shape, f"w as [..., {len(known)}]")
    w = problem.own_rows("init", w)
    counts = np.count_nonzero(w, axis=1)
    if np.any(counts != problem.num_active):
        found = counts[counts != problem.num_active][0]
        raise ValueError(f"init has {found} ports on: give num_active={problem.num_active} of them")
    ports = np.nonzero(w)[1].reshape(-1, problem.num_active).copy()
    wanted = np.take_along_axis(w, ports, 1).astype(np.complex128)
    codewords = nearest_rows(problem.table, ports, wanted)
    foreign = ~np.isclose(problem.codebook.coefficients(ports, codewords), wanted, 1e-5, 0)
    if foreign.any():
        raise ValueError(f"init holds {wanted[foreign][0]}: give coefficients from the codebook")
    return problem.checked(ports, codewords, len(ports))


@kernel
def _addition_rows(task: PowerTask, x: Complexes, h: Complexes) -> tuple[Integers, Reals]:
    """Each port's best codeword w and its ||x + w v||^2 - ||x||^2, given h = <x, v> / ||x||."""
    table, powers = task.table, task.powers
    best, added = np.empty(h.shape, np.int64), np.empty(h.shape)
    for b in range(len(x)):
        scale = 2 * np.sqrt(squared_norm(x[b]))
        for m in range(h.shape[1]):
            best[b, m], added[b, m] = best_codeword(table, m, scale * h[b, m], powers[b, m])
    return best, added
