"""A method's choice for a passive stand-in, improved in turns by ascents and by swaps of ports."""

from functools import partial

import numpy as np

from sionna_fris import _checks
from sionna_fris._compile import Integers
from sionna_fris.hardware.base import Amplifiers, Hardware
from sionna_fris.model.codebook import Codebook
from sionna_fris.objectives.base import Design, Objective, RateObjective, squared
from sionna_fris.objectives.power_control import PowerControl
from sionna_fris.objectives.secrecy_rate import SecrecyRate
from sionna_fris.shim.dispatch import Complexes, Reals
from sionna_fris.solvers.kernels.codewords import CodewordTable, table_of
from sionna_fris.solvers.methods.base import random_start
from sionna_fris.solvers.methods.baselines import RandomPhases, RandomPorts
from sionna_fris.solvers.methods.fixed_ports import FixedPorts
from sionna_fris.solvers.methods.local_search import LocalSearch
from sionna_fris.solvers.problem import Method, Problem
from sionna_fris.solvers.registry import METHODS, name_of
from sionna_fris.solvers.solution import MIMOSolution
from sionna_fris.solvers.tuning import ascent
from sionna_fris.solvers.tuning.ascent import TINY, RateModel, Tunings, ascend, nearest

_METHODS = (LocalSearch, FixedPorts, RandomPorts, RandomPhases)
_SMOOTH = table_of(Codebook.uniform(1024))
_PORTS_BY_SLOPE, _MOST_SLOTS, _MOST_SWEEPS = 2, 32, 6
_ROUGHLY, _EXACTLY, _MOST_STEPS = 2e-4, 5e-8, 300


def check_hardware(
    hardware: Hardware | None, method: Method, objective: Objective, is_coupled: bool
) -> None:
    """Refuse `hardware` with a method, an objective or a coupling that it is not modelled with."""
    if hardware is None:
        return
    _checks.instance("hardware", hardware, Hardware, "Amplifiers(...) or TwoSided(behind=[1])")
    kind = type(hardware).__name__
    hardware.refuse_coupling(is_coupled)
    if not isinstance(method, _METHODS):
        raise ValueError(
            f"method={name_of(method, METHODS)!r} tries codewords alone, and {kind} has real "
            "settings too: use 'local_search', 'fixed_ports', 'random_ports' or 'random_phases'"
        )
    if isinstance(hardware, Amplifiers) and not isinstance(objective, RateObjective):
        raise ValueError(
            "Amplifiers add noise, which only a rate objective counts: give one, such as "
            "objective=Capacity(no=...)"
        )
    if type(objective).gradient is Objective.gradient:
        raise ValueError(
            f"{kind} follows the objective's slope: give an Objective with gradient(h)"
        )


def tuned(method: Method, problem: Problem, hardware: Hardware | None) -> Method:
    """Return `method`, followed by the tuning of any real settings that `problem` has."""
    if hardware is None:
        is_served = isinstance(method, _METHODS) and problem.coupling is None
        if not (is_served and isinstance(problem.objective, PowerControl)):
            return method
        return partial(_tune, method, Hardware())
    hardware.check(problem.channel_shape[1], problem.num_active)
    if problem.codebook.amplifying:
        raise ValueError(
            f"the codebook amplifies, but with {type(hardware).__name__} a codeword gives out no "
            "more than it takes in: give moduli of at most 1"
        )
    return partial(_tune, method, hardware)


def design_for(problem: Problem, amplifiers: Amplifiers, w: Complexes) -> Design:
    """Return the best design within the limits of `amplifiers`, for `w` [B, 1, M] as it is."""
    model, ones = RateModel(problem, amplifiers, holds_gains=True), np.ones(len(w))
    rows, budget = np.arange(len(w)), amplifiers.power * ones
    x = Tunings(
        rows, model.all_ports, w, np.ones(w.shape), ones, budget, budget, 0 * ones, 0 * ones
    )
    x = x._replace(signal=budget - model.noise_sent(x))
    return model.design(ascend(model, x, None, _MOST_STEPS // 3, _EXACTLY))


def _tune(method: Method, hardware: Hardware, problem: Problem) -> MIMOSolution:
    """Tune the choice of `method`, whose ports and codewords change only as far as it allows."""
    model, table, size = RateModel(problem, hardware), problem.table, problem.batch_size
    x = _passive_choice(model, method)
    if isinstance(method, RandomPhases):
        return _solution(model, x, None)
    # All realisations get the same random numbers, so that none depends on its batch.
    rng, swaps = np.random.default_rng(getattr(method, "seed", 0)), isinstance(method, LocalSearch)
    count, steps = min(max(128 // problem.num_ports, 2), 12), 4 * min(problem.num_active, 32)
    count *= 3 if isinstance(problem.objective, SecrecyRate) else 1  # Its optima are narrow.
    starts = [x]
    for number in range(2, count):
        ports = random_start(problem, 0, number)[0] if swaps else x.ports
        directions = np.broadcast_to(_gaussian(rng, x.phasors.shape[1:]), x.phasors.shape)
        starts.append(_even_start(model, ports, directions, x.power))
    # The starts climb with any phases, and then with the codebook's, beside the passive choice.
    free = ascend(model, Tunings.joined(starts), _SMOOTH, 8 + steps, 5 * _ROUGHLY)
    free = free._replace(phasors=nearest(table, free.ports, free.phasors))
    best = ascend(model, Tunings.joined([x, free]), table, 12 + steps, _ROUGHLY)
    # The better half goes on, by sweeps of swaps.
    ranks = np.argsort(-best.value.reshape(count, size), axis=0, kind="stable")
    pending = (ranks[: count // 2] * size + np.arange(size)).ravel()
    for _ in range(_MOST_SWEEPS):
        x = best.take(pending)
        rates = model.rates(x)
        for slot in rng.permutation(problem.num_active)[:_MOST_SLOTS]:
            swapped, new = _best_swap(model, x, slot, swaps, rng)
            x.put(new > rates, swapped.take(new > rates))
            rates = np.maximum(rates, new)
        x = ascend(model, x, table, 12 + steps, _ROUGHLY)
        is_better, is_same = best.improve(pending, x, _ROUGHLY)
        if not len(pending := pending[is_better & ~is_same]):
            break
    winners = best.value.reshape(count, size).argmax(axis=0) * size + np.arange(size)
    return _solution(model, best.take(winners), table)


def _passive_choice(model: RateModel, method: Method) -> Tunings:
    """Return what `method` chooses for passive ports that have the amplitudes of `_even_start`."""
    problem, links, power = model.problem, model.links, np.ones(model.problem.batch_size)
    # Each port leans to the side for which it is better than most.
    outgoing = model.sides @ squared(links.ris_ue).mean(axis=1)
    leaning = np.sqrt(outgoing / (outgoing.mean(axis=2, keepdims=True) + TINY)) + 1e-9

    def even(ports: Integers) -> Tunings:
        return _even_start(model, ports, np.take_along_axis(leaning, ports[:, None], 2), power)

    if model.control is not None:
        x = ascend(model, even(random_start(problem, 0, 0)[0]), problem.table, 12, 0.05)
        power = np.where(np.isfinite(x.value), x.power, 1)
    every = even(model.all_ports)
    paths = links.ris_ue * (model.sides.T @ every.amplitudes)[:, None]
    noise = model.hardware.no * problem.num_active * squared(paths).mean(axis=3, keepdims=True)
    scale = np.sqrt(power[:, None, None, None] / (1 + noise))
    stand_in = links._replace(ris_ue=paths * scale, bs_ue=links.bs_ue * scale)
    found = method(problem.with_links(stand_in, model.objective))
    x = even(found.ports)
    x.phasors[:] = np.take_along_axis(found.w, found.ports, 1)[:, None]
    return x


def _even_start(model: RateModel, ports: Integers, directions: Complexes, power: Reals) -> Tunings:
    """Return a tuning for each realisation, along `directions`, whose ports share any budget."""
    count, budget = model.problem.num_active, np.full(len(ports), min(model.hardware.power, 1e50))
    loads = np.take_along_axis(model.incoming, ports, 1) * power[:, None]
    loads = loads / min(count, model.links.num_bs_ant) + model.hardware.no + TINY
    most = np.sqrt(budget[:, None] / count / loads)[:, None]
    phasors, amplitudes, _ = _best_setting(model, ports, directions, np.zeros(1), most)
    rows = np.arange(len(ports))
    return Tunings(rows, ports, phasors, amplitudes, power, budget, budget, 0 * power, 0 * power)


def _best_setting(
    model: RateModel, ports: Integers, z: Complexes, costs: Reals, most: Reals
) -> tuple[Complexes, Reals, Reals]:
    """Return the best phasors and amplitudes up to `most` for the slopes `z`, and their gain."""
    phasors = nearest(model.problem.table, ports, 1e6 * z / (abs(z) + TINY))
    gains, costs = (z.conj() * phasors).real, costs * squared(phasors)
    limiting_costs = np.fmax(costs, abs(gains * phasors) / most + TINY)
    amplitudes = model.hardware.amplitudes(gains, limiting_costs)
    return phasors, amplitudes, (amplitudes * (2 * gains - costs * amplitudes)).sum(axis=1)


def _best_swap(
    model: RateModel, x: Tunings, slot: int, swaps: bool, rng: np.random.Generator
) -> tuple[Tunings, Reals]:
    """Return `x` with the best of a few ports in `slot`, and its rate.

    They are a random port, the slot's own one disturbed, and those whose slopes promise most.
    """
    (size, num_sides, count), groups = x.phasors.shape, model.problem.groups
    own, each = x.ports[:, slot, None], np.arange(size)[:, None]
    is_free = swaps & (groups == groups[own])
    is_free[each, x.ports], is_free[each, own] = False, True

    def top_free(keys: Reals, number: int) -> Integers:
        ports = np.argsort(np.where(is_free, -keys, np.inf), axis=1)[:, :number]
        return np.where(is_free[each, ports], ports, own)

    slopes = model.slopes(x._replace(amplitudes=x.amplitudes * (np.arange(count) != slot)), True)
    costs = slopes.noise + (x.tilt * slopes.rise / x.signal)[:, None, None] * slopes.loads
    even = np.sqrt(x.budget[:, None, None] / count / (slopes.loads + TINY))
    gains = _best_setting(model, model.all_ports[x.rows], slopes.z, costs, 3 * even)[2]
    ports = np.hstack([top_free(rng.random(len(groups)), 1), own, top_free(gains, _PORTS_BY_SLOPE)])
    z = np.take_along_axis(slopes.z, ports[:, None], 2)
    costs, most = (np.take_along_axis(a, ports[:, None], 2) for a in (costs, even))
    z[..., :2], costs[..., :2], held = _gaussian(rng, (num_sides, 2)), 0, x.w[:, :, slot]
    most[..., 1], most[..., 2:] = np.linalg.norm(held, axis=1)[:, None] + TINY, 3 * most[..., 2:]
    z[..., 1] += held / most[..., 1]

    tried = x.take(np.repeat(np.arange(size), ports.shape[1]))
    phasors, amplitudes, _ = _best_setting(model, ports, z, costs, most)
    tried.ports[:, slot] = ports.ravel()
    tried.phasors[..., slot] = phasors.swapaxes(1, 2).reshape(-1, num_sides)
    tried.amplitudes[..., slot] = amplitudes.swapaxes(1, 2).reshape(-1, num_sides)
    rates = model.rates(tried).reshape(ports.shape)
    return tried.take(rates.argmax(axis=1) + ports.shape[1] * np.arange(size)), rates.max(axis=1)


def _gaussian(rng: np.random.Generator, shape: tuple[int, ...]) -> Complexes:
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def _solution(model: RateModel, x: Tunings, table: CodewordTable | None) -> MIMOSolution:
    """Return the solution after a last ascent. It proves nothing, and counts no iterations."""
    problem, zeros = model.problem, np.zeros(len(x.rows), np.int64)
    x = ascend(model, x, table, _MOST_STEPS, _EXACTLY)
    value, rates, precoder = model.design(x)
    w = np.zeros((*x.phasors.shape[:2], problem.num_ports), np.complex128)
    np.put_along_axis(w, x.ports[:, None], x.w, 2)
    codewords = ascent.codewords_of(problem.table, x.ports, x.phasors)
    codewords = np.take_along_axis(codewords, x.ports.argsort()[:, None], 2)
    w, codewords = (w[:, 0], codewords[:, 0]) if w.shape[1] == 1 else (w, codewords)
    precoder = precoder if problem.wideband else precoder[:, 0]
    ports, bound = np.sort(x.ports), np.full(len(w), np.inf)
    return MIMOSolution(w, ports, codewords, value, rates, precoder, bound, zeros > 0, zeros)
