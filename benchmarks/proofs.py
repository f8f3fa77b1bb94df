"""How far the global solver reaches."""

import numpy as np

import sionna_fris as fris
from benchmarks.common import EIGHT_PHASES, RAYLEIGH, seconds_per_draw, timed

DEFAULT = fris.BranchAndBound().max_nodes


def paper(side):
    return fris.Scenario.paper(surface=fris.Surface(side, side))


# The setting, its scenario, K, the realisations, max_nodes and the target.
CASES = [
    ("the paper's, M = 64, K = 8", paper(8), 8, 2000, DEFAULT, "100%"),
    ("the paper's, M = 256, K = 32", paper(16), 32, 100, DEFAULT, ""),
    ("the paper's, M = 1,024, K = 16", paper(32), 16, 100, DEFAULT, ""),
    ("Rayleigh, M = 64, K = 8", RAYLEIGH, 8, 1000, DEFAULT, ""),
    ("Rayleigh, M = 64, K = 16", RAYLEIGH, 16, 20, DEFAULT, ""),
    ("Rayleigh, M = 64, K = 16", RAYLEIGH, 16, 100, 10**6, "90%"),
]


def measure():
    fris.solve(RAYLEIGH.sample(1, seed=0), EIGHT_PHASES, 2, "global")
    draw = seconds_per_draw()
    for name, scenario, num_active, batch, max_nodes, target in CASES:
        arguments = scenario.sample(batch, seed=1), EIGHT_PHASES, num_active, "global"
        found, time = timed(fris.solve, *arguments, max_nodes=max_nodes)
        proved, nodes = f"{found.certified.sum()} of {batch}", np.median(found.iterations)
        yield name, f"{max_nodes:,}", proved, f"{nodes:,.0f}", f"{time / batch / draw:,.1f}", target
