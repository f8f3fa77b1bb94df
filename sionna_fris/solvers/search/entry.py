"""The search as methods call it: compiled for the package's objectives, in NumPy for others."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sionna_fris._compile import Complexes, Integers, Reals, allocate
from sionna_fris.model.channels import MIMOChannels
from sionna_fris.objectives.capacity import Capacity
from sionna_fris.objectives.downlink import working_scale
from sionna_fris.objectives.power import Power
from sionna_fris.solvers.kernels.ranking import top_of_groups
from sionna_fris.solvers.problem import Problem
from sionna_fris.solvers.search import descent
from sionna_fris.solvers.search.descent import UNSET, Descent, Found, PhaseOrder, SearchSettings
from sionna_fris.solvers.search.goals import KINDS, SUM_RATE, Goal, goals_of
from sionna_fris.solvers.search.scores import Scorer, Weighting
from sionna_fris.solvers.search.surface import SurfaceState
from sionna_fris.solvers.solution import AnySolution


def search(
    problem: Problem,
    settings: SearchSettings,
    ports: ArrayLike | None = None,
    codewords: ArrayLike = UNSET,
    seed: int = 0,
) -> Found:
    """Search from the starts `ports` and `codewords`, which broadcast to [B, C, K]."""
    if ports is None:  # Any feasible ones.
        ports = top_of_groups(np.zeros((1, problem.num_ports)), problem.groups, problem.group_sizes)
    size = problem.batch_size, 1, problem.num_active
    shape = np.broadcast_shapes(size, np.shape(ports), np.shape(codewords))
    ports, codewords = (np.full(shape, x, np.int64) for x in (ports, codewords))
    off = complex(getattr(problem.coupling, "off", 0))
    order = descent.phase_order_of(problem.codebook, problem.num_ports, off)
    # Both engines take and give places for codewords.
    places = np.argsort(order.codewords, axis=1)[ports % len(order.codewords), codewords]
    places[codewords == UNSET] = UNSET
    start = Found(ports, places, np.zeros(shape[:2]), np.zeros(shape[:2], np.int64))
    seeds = problem.seeds(seed) if settings.num_kicks else np.zeros(size[0], np.int64)
    engine = _compiled if type(problem.objective) in KINDS else _plain
    found = engine(problem, order, start, settings, seeds)
    if problem.stop[0]:  # Some slots may still be empty.
        raise InterruptedError("the search was stopped")
    return found._replace(codewords=order.codewords_at(found.ports, found.codewords))


def solution_of(problem: Problem, found: Found) -> AnySolution:
    """Return the solution of the best start of each realisation."""
    best = np.arange(problem.batch_size), found.values.argmax(axis=1)
    return problem.solution(found.ports[best], found.codewords[best], iterations=found.sweeps[best])


def rank(problem: Problem, ports: Integers, codewords: Integers) -> Reals:
    """Return [B, C], quick scores that order configurations [B, C, K] about as values do."""
    if type(problem.objective) not in KINDS:
        return problem.evaluate(ports, codewords)
    return search(problem, SearchSettings(0, 0, 0.0, favours_users=False), ports, codewords).values


def scaled_links(problem: Problem) -> tuple[MIMOChannels, Complexes]:
    """Return the links at unit noise, and the ports' feedback [M, M], empty without coupling."""
    objective, coupling = problem.objective, problem.coupling
    channels = problem.channels if coupling is None else coupling.dress(problem.channels)
    feedback = np.empty((0, 0)) if coupling is None else coupling.feedback
    noise = getattr(objective, "noise", np.ones((1, 1)))
    evening = noise.min() / noise  # Gives all rows the least noise.
    gain = (problem.row_gain_bounds() * evening.T).sum(axis=2).mean(axis=1)
    scale = working_scale(gain, np.min(getattr(objective, "no", np.inf)))
    scale = scale[:, None, None, None] * np.sqrt(evening)
    bs_ris, ris_ue, bs_ue = map(np.asarray, channels)
    arrays = [bs_ris, scale * ris_ue, scale * bs_ue, feedback]
    if isinstance(objective, Power | Capacity) and channels.num_rows > channels.num_bs_ant:
        # The reverse link has the same value, and smaller matrices.
        arrays = [x.swapaxes(-2, -1) for x in (scale * ris_ue, bs_ris, scale * bs_ue, feedback)]
    *links, feedback = (np.array(x, np.complex128, order="C") for x in arrays)
    return MIMOChannels._make(links), feedback


def _compiled(
    problem: Problem, order: PhaseOrder, start: Found, settings: SearchSettings, seeds: Integers
) -> Found:
    """Search from each `start` with each stand-in for the objective, and keep the best."""
    links, feedback = scaled_links(problem)
    band, count, num_bs_ant = links.ris_ue.shape[1], links.num_rows, links.num_bs_ant
    sizes = {"F": band, "R": count, "R+1": count + 1, "N": num_bs_ant, "M": problem.num_ports}
    sizes |= {"K": problem.num_active, "coupled": len(feedback)}
    state = allocate(SurfaceState, sizes, table=order.changes, feedback=feedback)
    scorer = allocate(Scorer, sizes, work=allocate(Weighting, sizes))
    # Numba would compile the search again for any other type of a setting.
    kinds = SearchSettings.__annotations__.values()
    settings = SearchSettings._make(kind(x) for kind, x in zip(kinds, settings, strict=True))
    goals = goals_of(problem.objective, links)
    shares = np.full((1, count), 1 / count)
    if goals[0].kind == SUM_RATE and count > 1 and settings.favours_users:
        shares = np.vstack([shares, 0.01 / count + 0.99 * np.eye(count)])
    powers = shares[:, None].repeat(band, axis=1)
    parts = {"state": state, "scorer": scorer, "order": order, "settings": settings}
    room = allocate(Descent, sizes, goal=None, groups=problem.groups, stop=problem.stop, **parts)

    def search_for(goal: Goal) -> Found:
        found = Found._make(map(np.copy, start))
        descent.search_rows(found, room._replace(goal=goal), start, links, powers, seeds)
        return found

    best = search_for(goals[0])
    for found in map(search_for, goals[1:] if settings.max_sweeps else []):
        is_better = found.values > best.values
        for kept, new in zip(best, found, strict=True):
            kept[is_better] = new[is_better]
    return best


def _plain(
    problem: Problem, order: PhaseOrder, start: Found, settings: SearchSettings, seeds: Integers
) -> Found:
    """Search from each `start`, and overwrite it. With no kernel, every move is evaluated."""
    for b, c in np.ndindex(start.values.shape):
        walk = _Walk(problem.single(b), order, settings, start.ports[b, c], start.codewords[b, c])
        start.values[b, c] = walk.run(np.random.default_rng(seeds[b]))
        start.sweeps[b, c] = walk.sweeps
    return start


@dataclass
class _Walk:
    """The slots of one realisation, which change in place."""

    problem: Problem
    order: PhaseOrder
    settings: SearchSettings
    ports: Integers
    places: Integers
    sweeps: int = 0

    def run(self, rng: np.random.Generator) -> float:
        """Fill the slots, descend and kick; end on the best configuration, and return its value."""
        for slot in np.flatnonzero(self.places == UNSET).tolist():
            self.ports[slot], self.places[slot], _ = self._best_move(slot, self._candidates(slot))
        most = self._descend()
        for _ in range(self.settings.num_kicks):
            kept = self.ports.copy(), self.places.copy()
            for slot in rng.integers(len(self.ports), size=descent.KICKED_SLOTS):
                self.ports[slot] = rng.choice(self._candidates(slot))
                self.places[slot] = rng.integers(self.order.sizes[self.ports[slot]])
            if (value := self._descend()) > most:
                most = value
            else:
                self.ports[:], self.places[:] = kept
        return most

    def _descend(self) -> float:
        count, offers, idle = len(self.ports), 0, 0
        value = float(self._values(0, self.ports[:1], self.places[:1])[0])
        while idle < count and offers < self.settings.max_sweeps * count:
            slot = offers % count
            port, place, new = self._best_move(slot, self._candidates(slot))
            idle = 1 if new > value + self.settings.tol * abs(new) else idle + 1
            if new > value:
                self.ports[slot], self.places[slot], value = port, place, new
            offers += 1
        self.sweeps += -(-offers // count)
        return value

    def _candidates(self, slot: int) -> Integers:
        if not self.settings.swaps_ports:
            return self.ports[[slot]]
        members = np.flatnonzero(self.problem.groups == self.problem.groups[self.ports[slot]])
        return np.setdiff1d(members, self.ports[self._others(slot)])

    def _others(self, slot: int) -> np.ndarray:
        """Return [K], which slots are filled, but for `slot`."""
        return (self.places != UNSET) & (np.arange(len(self.ports)) != slot)

    def _best_move(self, slot: int, ports: Integers) -> tuple[int, int, float]:
        coarse = self.order.coarse_places[:, ports]
        values = self._values(slot, np.tile(ports, len(coarse)), coarse.ravel())
        best = values.argmax()
        port, place, most = ports[best % len(ports)], coarse.flat[best], values[best]
        size = self.order.sizes[port]
        step = -(-size // len(coarse))
        while step > 1:
            step = (step + 1) // 2
            tried = (place + np.array([0, step, -step])) % size
            values = self._values(slot, np.full(3, port), tried)
            place, most = tried[values.argmax()], values.max()
        return int(port), int(place), float(most)

    def _values(self, slot: int, ports: Integers, places: Integers) -> np.ndarray:
        """Return the value with each of these in `slot`, and the other filled slots as they are."""
        others = self._others(slot)
        ports, places = (
            np.column_stack([new, np.tile(old[others], (len(new), 1))])
            for new, old in ((ports, self.ports), (places, self.places))
        )
        return self.problem.evaluate(ports[None], self.order.codewords_at(ports, places)[None])[0]
