"""The distribution of the gain, with its lowest values sampled by subset simulation.

A realisation is a function of standard normal numbers. Markov chains over those numbers are
confined below one level of the gain after another, so each level holds a fifth of the probability
of the last at the same cost. A pilot run chooses the levels; with them fixed, every further run is
an independent, unbiased estimate of the gain's distribution.

The sources are Au and Beck, "Estimation of small failure probabilities in high dimensions by
subset simulation", and for keeping every state of a chain, Dau and Chopin, "Waste-free Sequential
Monte Carlo".
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy import special

from sionna_fris._compile import Integers, Reals
from sionna_fris._settings import Table
from sionna_fris.solvers.methods.baselines import RandomPhases, RandomPorts
from sionna_fris.solvers.problem import Problem
from sionna_fris.solvers.solution import AnySolution
from sionna_fris.studies.deep.awgn import AwgnRate
from sionna_fris.studies.definition.plan import Point
from sionna_fris.studies.draws import LEVELS, TAIL, Chunk, Delivery, Draw, generator, reproducibly

_CHAIN_LENGTH = 5  # One in this many states is below the next level, and starts a chain there.
_ACCEPTANCE = 0.4  # The share of moves that the pilot tunes its step to keep.
_LEAST_CHAINS, _MOST_CHAINS = 20, 250
_BIN_DB = 0.02
TINY = 1e-300  # Stands in for 0.
# An event that n draws have not shown has a probability below this over n, with 97.5% confidence.
_UNSEEN_DRAWS = 3.7


class Model(NamedTuple):
    """The gain as a function of its randomness.

    Attributes:
        gains: From normal numbers [B, `dimension`] and 32-bit seeds [B] to the gains [B].
        dimension: The normal numbers in one realisation.
        num_chains: B.
    """

    gains: Callable[[Reals, Integers], Reals]
    dimension: int
    num_chains: int


class Level(NamedTuple):
    """A gain that chains stay below, and the share of fresh amplitude in each of their moves."""

    gain: float
    step: float


def choose_levels(model: Model, probability: float, rng: np.random.Generator) -> list[Level]:
    """Return levels down to about `probability`, or to where the gain falls no further."""
    population, step = _Population(model, rng), 0.8
    levels: list[Level] = []
    while population.probability > probability:
        gain = float(np.sort(population.gains, axis=None)[model.num_chains])
        if not population.restart_below(gain):
            break
        for place in range(1, _CHAIN_LENGTH):
            kept = population.move(place, Level(gain, step))
            step = min(step * math.exp(2 * (kept - _ACCEPTANCE)), 1.0)
        levels.append(Level(gain, step))
    return levels


def weighted_gains(
    model: Model, levels: Sequence[Level], rng: np.random.Generator
) -> tuple[Reals, Reals]:
    """Return gains and their probabilities, which sum to 1."""
    population = _Population(model, rng)
    parts = []
    for level in levels:
        parts.append(population.weighted_from(level.gain))
        if not population.restart_below(level.gain):
            break
        for place in range(1, _CHAIN_LENGTH):
            population.move(place, level)
    else:
        parts.append(population.weighted_from(0.0))
    gains, weights = map(np.concatenate, zip(*parts, strict=True))
    return gains, weights


def num_draws(num_chains: int, num_levels: int) -> int:
    """Return how many realisations one run solves."""
    return num_chains * (_CHAIN_LENGTH + num_levels * (_CHAIN_LENGTH - 1))


class _Population:
    """The states [place in the chain, chain] below a level, which has this `probability`."""

    def __init__(self, model: Model, rng: np.random.Generator) -> None:
        self._model, self._rng, self._drawer = model, rng, ThreadPoolExecutor(1)
        shape = _CHAIN_LENGTH, model.num_chains
        self._normals = rng.standard_normal((*shape, model.dimension))
        self._seeds = rng.integers(2**32, size=shape)
        self.gains = np.array(list(map(model.gains, self._normals, self._seeds)))
        self.probability = 1.0

    def weighted_from(self, least: float) -> tuple[Reals, Reals]:
        """Return the gains that are not below `least`, and the probability of each."""
        gains = self.gains[self.gains >= least]
        return gains, np.full(len(gains), self.probability / self.gains.size)

    def restart_below(self, gain: float) -> bool:
        """Start the chains from the states below `gain`, if there are any."""
        below = np.flatnonzero(self.gains < gain)
        if not len(below):
            return False
        self.probability *= len(below) / self.gains.size
        chosen = np.resize(self._rng.permutation(below), self._model.num_chains)
        starts = np.unravel_index(chosen, self.gains.shape)
        for states in self._normals, self._seeds, self.gains:
            states[0] = states[starts]
        # A second core draws the numbers of the later moves while the first are solved.
        self._drawn = self._drawer.map(self._draw, self._normals[1:])
        return True

    def _draw(self, normals: Reals) -> tuple[Reals, Integers]:
        self._rng.standard_normal(out=normals)
        return self._rng.random(len(normals)), self._rng.integers(2**32, size=len(normals))

    def move(self, place: int, level: Level) -> float:
        """Fill `place` from the one before it, and return the share of moves that were kept.

        Blending with fresh numbers leaves the normal distribution as it is, in any dimension. So
        does drawing a seed anew, and a move is refused only for leaving the level.
        """
        normals, seeds, gains = self._normals[place], self._seeds[place], self.gains[place]
        uniforms, fresh = next(self._drawn)
        normals *= level.step
        normals += math.sqrt(1 - level.step**2) * self._normals[place - 1]
        seeds[:] = np.where(uniforms < level.step**2, fresh, self._seeds[place - 1])
        gains[:] = self._model.gains(normals, seeds)
        refused = gains >= level.gain
        for states in self._normals, self._seeds, self.gains:
            states[place, refused] = states[place - 1, refused]
        return float(1 - refused.mean())


def num_chains(point: Point) -> int:
    """Return how many realisations are solved at once: a chunk, which is known to fit in memory."""
    return min(max(point.chunk_size, _LEAST_CHAINS), _MOST_CHAINS)


@reproducibly()
def pilot_run(point: Point, label: str, probability: float, seed: int) -> Table:
    """Return the chunk with the levels of the method `label`."""
    return {"levels": choose_levels(_model(point, label), probability, generator(seed, LEVELS))}


@reproducibly()
def tail_run(point: Point, label: str, levels: list[Level], seed: int, index: int) -> Table:
    """Return the `histogram` of run `index` through those levels."""
    return histogram(*weighted_gains(_model(point, label), levels, generator(seed, TAIL, index)))


@reproducibly()
def stored_gains(chunk: Chunk, label: str) -> Table:
    """Return the `histogram` of stored channels, whose tail cannot be steered into."""
    gains = Delivery(chunk(), label).gain
    return histogram(gains, np.ones(len(gains)))


def _model(point: Point, label: str) -> Model:
    """Return the gain of the method `label`, over the fading and all the imperfections."""

    def through(tape: _Tape, seeds: Integers) -> Reals:
        draw = Draw(_with_seeds(point, label, seeds), len(seeds), lambda _: tape)
        return Delivery(draw, label).gain

    probe = _Tape(None)
    through(probe, np.zeros(1, np.int64))
    return Model(lambda x, seeds: through(_Tape(x), seeds), probe.used, num_chains(point))


class _Tape(np.random.Generator):
    """Deals out the columns of `normals` [B, D], a row to each realisation, and counts them."""

    def __init__(self, normals: Reals | None) -> None:
        super().__init__(np.random.PCG64(0))
        self._normals, self.used = normals, 0

    def standard_normal(self, size: tuple[int, ...]) -> Reals:  # type: ignore[override]
        start = self.used
        self.used += math.prod(size[1:])
        if self._normals is None:
            return np.asarray(super().standard_normal(size))
        return self._normals[:, start : self.used].copy().reshape(size)


def _with_seeds(point: Point, label: str, seeds: Integers) -> Point:
    """Make a random baseline draw from `seeds` [B], in place of a hash of each channel.

    The hash would change with the smallest move of a chain, and a deep fade would end with it.
    """
    compared = point.methods[label]
    if (baseline := type(compared.method)) not in (RandomPorts, RandomPhases):
        return point

    class BySeed(baseline):  # type: ignore[valid-type, misc]
        def __call__(self, problem: Problem) -> AnySolution:
            own = problem.own_rows("seeds", seeds[:, None])[:, 0]
            vars(problem)["fingerprints"] = lambda: own
            return super().__call__(problem)

    method = BySeed(**vars(compared.method))
    return dataclasses.replace(point, methods={label: compared._replace(method=method)})


def histogram(gains: Reals, weights: Reals) -> Table:
    """Return weighted gains as JSON holds them. Each is shared by the two bins that enclose it."""
    lower, part = np.divmod(10 * np.log10(gains.clip(min=TINY)) / _BIN_DB, 1)
    bins, where = np.unique(np.concatenate([lower, lower + 1]), return_inverse=True)
    masses = np.bincount(where, np.concatenate([weights * (1 - part), weights * part]))
    return {
        "bins": bins.astype(int).tolist(),
        "masses": [float(f"{mass:.6g}") for mass in masses],
        "least_weight": float(weights.min()),
    }


class Gains:
    """Independent runs of subset simulation, each of which estimates the whole distribution.

    With `is_stored` they are stored realisations of weight 1, each an independent sample.

    Attributes:
        db: [G], the gains.
        masses: [G], the probability of each.
        unseen: The most probability that gains lower than all of these are likely to have.
    """

    def __init__(self, histograms: Sequence[Table], is_stored: bool = False) -> None:
        bins = np.unique(np.concatenate([each["bins"] for each in histograms]))
        self._parts = np.zeros((len(histograms), len(bins)))
        for part, each in zip(self._parts, histograms, strict=True):
            part[np.searchsorted(bins, each["bins"])] = each["masses"]
        self.db: Reals = _BIN_DB * bins
        self._total, self._is_stored = self._parts.sum(), is_stored
        self.masses: Reals = self._parts.sum(axis=0) / self._total
        least = float(np.median([each["least_weight"] for each in histograms]))
        self.unseen = min(_UNSEEN_DRAWS * least / float(self._total), 1.0)

    def mean(self, values: Reals) -> tuple[Reals, Reals]:
        """Return [E], the mean of `values` [E, G], and the half-width of Student's 95% interval."""
        mean = values @ self.masses
        if self._is_stored:
            variance, count = (values - mean[:, None]) ** 2 @ self.masses, round(self._total)
        else:
            variance, count = (values @ self._parts.T).var(axis=1), len(self._parts)
        freedom = max(count - 1, 1)
        return mean, special.stdtrit(freedom, 0.975) * np.sqrt(variance / freedom)

    def crossing(self, rate: AwgnRate, level: float) -> float:
        """Return where the mean of `rate` falls to `level`, at most 150 dB into the fading."""
        low, high = rate.ebno_db[0] - self.db[-1], rate.ebno_db[-1] - self.db[-1] + 150
        while high - low > 1e-3:
            middle = (low + high) / 2
            is_above = rate(middle + self.db) @ self.masses > level
            low, high = (middle, high) if is_above else (low, middle)
        return float(high)
