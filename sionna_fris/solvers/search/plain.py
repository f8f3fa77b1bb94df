"""The same search in NumPy, for an objective that has no kernel: every move is evaluated."""

from dataclasses import dataclass

import numpy as np

from sionna_fris._compile import Integers
from sionna_fris.solvers.problem import Problem
from sionna_fris.solvers.search.descent import (
    KICKED_SLOTS,
    UNSET,
    Found,
    PhaseOrder,
    SearchSettings,
)


def search(
    problem: Problem, order: PhaseOrder, start: Found, settings: SearchSettings, seeds: Integers
) -> Found:
    """Search from each `start`, whose codewords are places and whose arrays are overwritten."""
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
            for slot in rng.integers(len(self.ports), size=KICKED_SLOTS):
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
