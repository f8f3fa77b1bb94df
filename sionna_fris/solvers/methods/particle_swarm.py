"""Movable elements, one in each sub-area, placed by a particle swarm."""

from dataclasses import dataclass

import numpy as np

from sionna_fris._compile import Integers
from sionna_fris.model.surface import Surface
from sionna_fris.solvers.methods.base import MethodSettings
from sionna_fris.solvers.methods.fixed_ports import layout, nearest_known
from sionna_fris.solvers.problem import Problem
from sionna_fris.solvers.search.descent import SearchSettings
from sionna_fris.solvers.search.entry import search
from sionna_fris.solvers.solution import AnySolution

# Clerc and Kennedy's constriction: how much speed is kept, and the pull of each best place.
_INERTIA, _PULL = 0.7298, 1.49618
_PHASES = SearchSettings(
    num_kicks=0, max_sweeps=3, tol=1e-4, swaps_ports=False, favours_users=False
)


@dataclass(frozen=True)
class ParticleSwarm(MethodSettings):
    """``"particle_swarm"``: K elements, each free to move within a sub-area of its own.

    This is the fluid surface of the papers that move their elements, with a fine grid of ports for
    the places that they can take. The surface is cut into K rectangles. A particle holds a place in
    each, and is worth the objective once the phases of its ports have been refined. The particles
    fly as in Clerc and Kennedy, "The Particle Swarm: Explosion, Stability, and Convergence in a
    Multidimensional Complex Space", 2002. It serves every objective; `iterations` counts flights.

    Args:
        surface: The layout. By default a square if M is a square number, and else a single row.
        num_particles: The size of the swarm.
        max_iterations: The most flights.
        patience: Stop after this many flights without a better place.
        seed: The swarm depends on this and on the realisation's own coefficients.

    Example:
        >>> channels = fris.Channels.from_cascade([[5], [4], [1], [2], [1], [1]])
        >>> fris.solve(channels, fris.Codebook.uniform(4), 2, "particle_swarm").ports.tolist()
        [0, 3]
    """

    surface: Surface | None = None
    num_particles: int = 30
    max_iterations: int = 200
    patience: int = 30
    seed: int = 0

    def __call__(self, problem: Problem) -> AnySolution:
        surface = layout(self.surface, len(problem.known_ports))
        best = np.empty((problem.batch_size, 2, problem.num_active), np.int64)
        flights = np.empty(problem.batch_size, np.int64)
        for b, seed in enumerate(problem.seeds(self.seed)):
            best[b], flights[b] = self._fly(problem.single(b), surface, np.random.default_rng(seed))
        return problem.solution(best[:, 0], best[:, 1], iterations=flights)

    def _fly(
        self, problem: Problem, surface: Surface, rng: np.random.Generator
    ) -> tuple[Integers, int]:
        """Return the best ports and codewords [2, K] of one realisation, and the flights."""
        corners, sizes = sub_areas(surface, problem.num_active)
        places = rng.random((self.num_particles, *corners.shape))  # Within each area, from 0 to 1.
        speeds, own_places = rng.random(places.shape) - places, places.copy()
        own_values = np.full(self.num_particles, -np.inf)
        # An element leaves its area only if no port of that is known.
        known_cells = np.transpose(np.divmod(problem.surface_ports, surface.rows)[::-1])
        known = known_cells - corners[:, None]
        penalties = 1e9 * ((known < 0) | (known >= sizes[:, None])).any(axis=2)
        flights = improved = 0
        while flights < min(self.max_iterations, improved + self.patience):
            cells = corners + np.minimum(places * sizes, sizes - 1).astype(np.int64)
            ports = cells @ [1, surface.rows]
            if not problem.known_ports.all():
                ports = np.array([nearest_known(problem, surface, x, penalties) for x in ports])
            found = search(problem, _PHASES, ports[None])
            values, flights = found.values[0], flights + 1
            if flights == 1 or values.max() > own_values.max():
                best = np.array([x[0, values.argmax()] for x in (found.ports, found.codewords)])
                improved = flights
            is_better = values > own_values
            own_places[is_better], own_values[is_better] = places[is_better], values[is_better]
            to_own_best = rng.random(places.shape) * (own_places - places)
            to_best = rng.random(places.shape) * (own_places[own_values.argmax()] - places)
            speeds = _INERTIA * speeds + _PULL * (to_own_best + to_best)
            # Particles bounce off the walls. Stopped at them, the swarm would gather there.
            places += speeds
            speeds[(places < 0) | (places > 1)] *= -1
            places = 1 - np.abs(places % 2 - 1)
        return best, flights


def sub_areas(surface: Surface, count: int) -> tuple[Integers, Integers]:
    """Return the first row and column, and the rows and columns, of `count` areas: each [K, 2].

    They tile the surface, and stand in the columns of `Surface.spread_ports`.
    """
    _, per_column = np.unique(surface.spread_ports(count) // surface.rows, return_counts=True)
    corners, ends = [], []
    for j, n in enumerate(per_column):
        left, right = (edge * surface.cols // len(per_column) for edge in (j, j + 1))
        corners += [(i * surface.rows // n, left) for i in range(n)]
        ends += [((i + 1) * surface.rows // n, right) for i in range(n)]
    return np.array(corners), np.subtract(ends, corners)
