"""`solve`: it checks its arguments once, and runs the method on pieces of the batch."""

import inspect
import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from threading import Lock
from typing import Any, Literal, overload

import numba
import numpy as np
from numpy.typing import ArrayLike

from sionna_fris import _checks
from sionna_fris.hardware.base import Hardware
from sionna_fris.hardware.coupling import Coupling
from sionna_fris.model.channels import Channels, Links
from sionna_fris.model.codebook import Codebook
from sionna_fris.model.moments import Moments
from sionna_fris.objectives.base import Function, Objective, ValueFunction
from sionna_fris.objectives.power import Power
from sionna_fris.solvers.ergodic import MeanOverDraws, as_band, on_stand_ins, warn_if_fitted
from sionna_fris.solvers.problem import Method, Problem
from sionna_fris.solvers.registry import METHODS, OBJECTIVES, STEPS, is_builtin, name_of, resolve
from sionna_fris.solvers.solution import AnySolution, Solution
from sionna_fris.solvers.tuning.search import check_hardware, tuned

AUTO = "auto"
_WITHOUT_GROUPS = ("cross_entropy", "particle_swarm", "phase_gradient")
# A piece is large enough to hide Python's cost, and small enough to stay in cache.
_PIECE_BYTES = 4 * 2**20
_BYTES_PER_PORT = 48  # Working arrays besides the cascade.
AnyObjective = Objective | ValueFunction | str | None


def resolve_method(method: str | Method, **options: object) -> Method:
    """Return the method that `method` names or is, with `options` set."""
    if is_builtin(method, STEPS):
        raise TypeError(f"method={method} is an inner step: give it as step=, or to select_ports")
    return resolve("method", method, METHODS, **options)


def resolve_objective(objective: AnyObjective) -> Objective:
    """Return the objective that `objective` names, is, or computes."""
    if isinstance(objective, Objective):
        return objective
    if callable(objective) and not isinstance(objective, type):
        return Function(objective)
    kind = Power if objective is None else objective
    if kind not in OBJECTIVES.values():
        kind = OBJECTIVES[_checks.choice("objective", objective, OBJECTIVES)]
    if kind is not Power:
        raise ValueError(
            f"objective={_checks.brief(objective)} needs a noise power: "
            f"give {getattr(kind, '__name__', kind)}(no=...)"
        )
    return Power()


def choose_method(
    method: str | Method,
    objective: Objective,
    is_coupled: bool = False,
    hardware: Hardware | None = None,
    **options: object,
) -> Method:
    """Return `method` with `options` set, or the default for `AUTO`, if it serves `objective`."""
    if isinstance(method, str) and method == AUTO:
        is_plain = type(objective) is Power and not is_coupled and hardware is None
        method = "ao" if is_plain else "local_search"
    chosen = resolve_method(method, **options)
    check_hardware(hardware, chosen, objective, is_coupled)
    served = getattr(chosen, "objectives", None)
    name = name_of(getattr(objective, "function", objective), OBJECTIVES)
    if served is not None and (is_coupled or name not in served):
        given = "coupled ports" if name in served else f"objective={name!r}"
        raise ValueError(
            f"method={name_of(chosen, METHODS)!r} serves {' and '.join(served)} without coupling, "
            f"not {given}: use method='local_search', or leave method out"
        )
    return chosen


@overload
def solve(
    channels: Channels,
    codebook: Codebook,
    num_active: int | Sequence[int],
    method: str | Method = AUTO,
    *,
    objective: Power | None = None,
    wideband: Literal[False] = False,
    ergodic: Literal[False] = False,
    coupling: Coupling | None = None,
    known_ports: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    hardware: None = None,
    **options: object,
) -> Solution: ...
@overload
def solve(
    channels: Links | Moments,
    codebook: Codebook,
    num_active: int | Sequence[int],
    method: str | Method = AUTO,
    *,
    objective: AnyObjective = None,
    wideband: bool = False,
    ergodic: bool = False,
    coupling: Coupling | None = None,
    known_ports: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    hardware: Hardware | None = None,
    **options: object,
) -> Any: ...
def solve(
    channels: Links | Moments,
    codebook: Codebook,
    num_active: int | Sequence[int],
    method: str | Method = AUTO,
    *,
    objective: AnyObjective = None,
    wideband: bool = False,
    ergodic: bool = False,
    coupling: Coupling | None = None,
    known_ports: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    hardware: Hardware | None = None,
    **options: object,
) -> AnySolution:
    r"""Choose the ports, their codewords and the precoder for each realisation.

    With coefficients w on the ports, K of which are not 0, the effective channel is

    .. math:: H = H_\text{bs,ue} + H_\text{ris,ue} \, \text{diag}(w) \, H_\text{bs,ris},

    and the objective is a function of H. A realisation's result does not depend on the rest of its
    batch.

    Args:
        channels: `MIMOChannels` of arrays with any batch axes, or `Channels`, which are one row. Or
            `Scenario.moments`, for the most mean power; the solution's `f` is then empty.
        codebook: The coefficients that a port can take.
        num_active: How many ports are on: K, the paper's M_o. With `groups`, a list of so many
            for each group.
        method: A name, its settings object, or a `Method` of your own. ``"auto"`` is ``"ao"``
            for power without coupling, and else ``"local_search"``. For power without coupling
            there are also ``"global"`` and ``"top_h"``. For anything: ``"refinement"``,
            ``"cross_entropy"``, ``"particle_swarm"``, ``"exhaustive"``, ``"fixed_ports"``,
            ``"phase_gradient"``, ``"random_ports"`` and ``"random_phases"``.
        objective: `Power` by default, `Capacity`, `SumRate`, `MinRate`, `SecrecyRate`,
            `LeastPower`, `EnergyEfficiency`, or an `Objective` of your own. Or a function from C
            effective channels, [C, R, N] or over a band [C, F, R, N], to their values [C].
        wideband: Whether the last batch axis is F subcarriers, which share one configuration.
        ergodic: Whether the last batch axis, or that before the subcarriers, is draws of the fading
            that share one configuration. Each has its own precoder and a power of 1, and the value
            and the rates are their means. It warns if the draws are too few.
        coupling: The mutual coupling between the ports, or None for none.
        known_ports: [M] booleans, as from `Pilots.known_ports`. The method is offered only these
            ports, and `upper_bound` and `certified` speak only of them. None is all.
        groups: [M], each port's group, counted from 0: its surface, if the ports of several are
            concatenated, or its sub-area. None lets any K ports be on.
        hardware: `Amplifiers` or `TwoSided`, or None for passive ports. Their gains or shares are
            chosen too, by ``"local_search"``, ``"fixed_ports"`` or the two random methods.
        options: Fields of the method's settings.

    Returns:
        A `Solution` for the power of flat `Channels`, and a `MIMOSolution` for all else.

    Example:
        >>> channels = fris.Scenario.paper().sample(100, seed=0)
        >>> best = fris.solve(channels, fris.Codebook.uniform(8), num_active=8, method="global")
        >>> best.ports.shape, bool(best.certified.all())
        ((100, 8), True)
    """
    goal = resolve_objective(objective)
    chosen = choose_method(method, goal, coupling is not None, hardware, **options)
    is_threaded = _is_thread_safe(chosen, goal)
    if of_moments := isinstance(channels, Moments):
        if type(goal) is not Power or coupling or wideband or ergodic or hardware:
            raise ValueError(
                "moments give only the mean power of passive, uncoupled ports: for anything else, "
                "solve scenario.sample(count, fadings=200) with ergodic=True"
            )
        channels = channels.mean_power()
    if _checks.flag("ergodic", ergodic):
        if hardware is not None:
            raise ValueError("ergodic=True chooses only ports and codewords: leave hardware out")
        channels, axes = as_band(channels, wideband)
        goal = goal.with_ports(int(np.sum(num_active)))
        chosen = on_stand_ins(chosen, goal)
        if type(goal) is not Power:  # Which over a band is a mean already.
            goal = MeanOverDraws(goal, axes[0], wideband)
    whole = Problem(
        channels.as_mimo() if hardware and isinstance(channels, Channels) else channels,
        slice(None),
        codebook,
        num_active,
        np.zeros(1, np.int64),
        objective=goal,
        wideband=ergodic or wideband,
        coupling=coupling,
        known_ports=known_ports,
        groups=groups,
    )
    if whole.has_groups and (name := name_of(chosen, METHODS)) in _WITHOUT_GROUPS:
        raise ValueError(
            f"method={name!r} cannot keep to groups: use 'local_search', or leave it out"
        )
    search = tuned(chosen, whole, hardware)
    # Tuning runs in NumPy, whose cost for each call larger pieces hide.
    found = solve_in_pieces(search, whole, is_threaded, 1 if search is chosen else 4)
    if isinstance(found, Solution):
        return found._replace(f=found.f[..., :0]) if of_moments else found
    if ergodic:
        warn_if_fitted(whole, channels, found.w, axes[0])
        shape = whole.whole_batch_shape + axes + found.precoder.shape[-2:]
        return found._replace(precoder=found.precoder.reshape(shape))
    return found


# `help` writes a signature on one line, in which the types would bury the arguments.
_SIGNATURE = inspect.signature(solve)
vars(solve)["__signature__"] = inspect.Signature(
    [argument.replace(annotation=argument.empty) for argument in _SIGNATURE.parameters.values()]
)


def _is_thread_safe(method: Method, objective: Objective) -> bool:
    if not (is_builtin(method, METHODS) and is_builtin(objective, OBJECTIVES)):
        return False
    return is_builtin(resolve("step", getattr(method, "step", "exact"), STEPS), STEPS)


def solve_in_pieces(method: Method, whole: Problem, threaded: bool, size: int = 1) -> AnySolution:
    """Return the solutions of all realisations, in their batch shape and on the whole surface."""
    total, num_threads = whole.batch_size, numba.config.NUMBA_NUM_THREADS if threaded else 1
    row_bytes = whole.num_ports * (16 * math.prod(whole.channel_shape) + _BYTES_PER_PORT)
    rounds = -(-total * row_bytes // (size * _PIECE_BYTES * num_threads))
    num_pieces = max(1, min(total, rounds * num_threads))
    edges = [total * i // num_pieces for i in range(num_pieces + 1)]
    fields: list[np.ndarray] = []
    lock = Lock()

    def solve_piece(rows: slice) -> None:
        piece = method(whole.piece(rows))
        if not isinstance(piece, whole.solution_type):
            raise TypeError(
                f"method returned a {type(piece).__name__}: "
                "return problem.solution(ports, codewords)"
            )
        if not whole.known_ports.all():
            w = np.zeros((*piece.w.shape[:-1], len(whole.known_ports)), np.complex128)
            w[..., whole.known_ports] = piece.w
            piece = piece._replace(w=w, ports=whole.surface_ports[piece.ports])
        with lock:
            if not fields:
                fields.extend(np.empty((total, *a.shape[1:]), a.dtype) for a in piece)
        for field, part in zip(fields, piece, strict=True):
            field[rows] = part

    pieces = list(map(slice, edges, edges[1:]))
    if threaded:
        # Even one piece goes to a thread: this one then stays free to notice Ctrl-C.
        with ThreadPoolExecutor(min(num_threads, num_pieces)) as pool:
            try:
                for future in as_completed([pool.submit(solve_piece, rows) for rows in pieces]):
                    future.result()
            finally:
                whole.stop[0] = 1
                pool.shutdown(cancel_futures=True)
    else:
        for rows in pieces:
            solve_piece(rows)
    return whole.solution_type._make(
        a.reshape(whole.whole_batch_shape + a.shape[1:]) for a in fields
    )
