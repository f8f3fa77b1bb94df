"""The settings that the benchmarks share, and how they take times."""

import time

import numpy as np

import sionna_fris as fris

EIGHT_PHASES = fris.Codebook.uniform(8)
RAYLEIGH = fris.Scenario(fris.Surface.square(8, 4), rician_factor_db=-np.inf, direct_link=False)


def timed(function, *arguments, **options):
    """Return the result of one call, and its seconds."""
    start = time.perf_counter()
    result = function(*arguments, **options)
    return result, time.perf_counter() - start


def seconds(*functions, repeats=9):
    """Return the median time of each function. They take turns, after one call to warm up."""
    times = [[timed(function)[1] for function in functions] for _ in range(repeats + 1)]
    return np.median(times[1:], axis=0)


def drawing(batch):
    """Return a function that makes `batch` draws: the normal numbers of the paper's setting."""
    rng, out = np.random.default_rng(0), np.empty((batch, 2 * (64 * 16 + 64 + 16)))
    return lambda: rng.standard_normal(out=out)


def seconds_per_draw():
    return seconds(drawing(2000))[0] / 2000
