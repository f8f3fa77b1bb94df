"""The cross-entropy method."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from sionna_fris import _checks
from sionna_fris._compile import Integers, Reals, kernel, leaf, thread_random
from sionna_fris.solvers.kernels.codewords import CodewordTable, row_of
from sionna_fris.solvers.kernels.power import PowerTask, combine
from sionna_fris.solvers.kernels.ranking import top_k
from sionna_fris.solvers.methods.base import MethodSettings
from sionna_fris.solvers.problem import Problem
from sionna_fris.solvers.search.entry import rank
from sionna_fris.solvers.solution import AnySolution

# Of a finer uniform codebook, this many evenly spread phases are sampled, which loses 0.003 dB.
_MAX_PHASES = 64
# A few elites cannot fill a histogram of many phases, and would freeze it early. So each also votes
# for its neighbours: one on either side for every this many phases.
_PHASES_PER_SPREAD = 32

Scoring = Callable[[Integers], Reals]  # From samples [S, 2, K] to their scores [S].


class Belief(NamedTuple):
    """What samples are drawn from."""

    on: Reals  # [M], the probability of each port; they sum to K
    codewords: Reals  # [M, L], that of each of its codewords, if it is on
    order: Integers  # [M], the ports as they were last shuffled
    table: CodewordTable


@dataclass(frozen=True)
class CrossEntropy(MethodSettings):
    """``"cross_entropy"``: sample configurations, refit the probabilities to the best, and repeat.

    Each port has a probability of being on and one for each of its codewords. Every sample has
    exactly K ports on (de Boer, Kroese, Mannor and Rubinstein, "A Tutorial on the Cross-Entropy
    Method", 2005). It serves every objective, and `iterations` counts the rounds.

    Args:
        num_samples: In each round.
        num_elites: The best samples of a round, to which the probabilities are refitted.
        smoothing: The weight of the new probabilities against the old, above 0 and at most 1.
        max_iterations: The most rounds.
        patience: Stop after this many rounds without a better sample.
        seed: The samples depend on this and on the realisation's own coefficients.

    Example:
        >>> channels = fris.Channels.from_cascade([[1], [2j], [-3]])
        >>> fris.solve(channels, fris.Codebook.uniform(4), 2, "cross_entropy").gain.round(9).item()
        25.0
    """

    num_samples: int = 1000
    num_elites: int = 20
    smoothing: float = 0.3
    max_iterations: int = 200
    patience: int = 15
    seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.integer("num_samples", self.num_samples, self.num_elites)
        if _checks.positive("smoothing", self.smoothing) > 1:
            raise ValueError(f"smoothing={self.smoothing} is above 1: give a weight of at most 1")

    def __call__(self, problem: Problem) -> AnySolution:
        table, sampled = problem.table, np.arange(problem.codebook.size)
        if table.is_uniform and len(sampled) > _MAX_PHASES:
            sampled = np.arange(_MAX_PHASES) * len(sampled) // _MAX_PHASES
            sizes = np.full(1, _MAX_PHASES)
            table = table._replace(values=table.values[:1].take(sampled, axis=1), sizes=sizes)
        best = np.empty((problem.batch_size, 2, problem.num_active), np.int64)
        rounds = np.zeros(problem.batch_size, np.int64)
        for b, seed in enumerate(problem.seeds(self.seed)):
            belief = _first_belief(table, problem.num_ports, problem.num_active, seed)
            best[b], rounds[b] = self._run(problem, belief, _scoring(problem, b, table, sampled))
        return problem.solution(best[:, 0], sampled[best[:, 1]], iterations=rounds)

    def _run(self, problem: Problem, belief: Belief, scores_of: Scoring) -> tuple[Integers, int]:
        """Return the best sample [2, K] for one realisation, and the rounds that it took."""
        samples = np.empty((self.num_samples, 2, problem.num_active), np.int64)
        elites = np.empty(self.num_elites, np.int64)
        most, rounds, improved = -np.inf, 0, 0
        while rounds < min(self.max_iterations, improved + self.patience):
            if problem.stop[0]:
                raise InterruptedError("the search was stopped")
            rounds += 1
            _draw_samples(samples, belief)
            scores = scores_of(samples)
            leader = _learn(belief, samples, scores, elites, float(self.smoothing), most)
            if leader >= 0:
                best, most, improved = samples[leader].copy(), scores[leader], rounds
        return best, rounds


def _scoring(problem: Problem, row: int, table: CodewordTable, sampled: Integers) -> Scoring:
    """Return the scoring of one realisation, where codeword j stands for `sampled[j]`."""
    if problem.is_uncoupled_power:
        return partial(_gains, problem.power_task._replace(table=table), row)
    one = problem.single(row)
    return lambda samples: rank(one, samples[None, :, 0], sampled[samples[None, :, 1]])[0]


@leaf
def _sample(ports: Integers, codewords: Integers, belief: Belief) -> None:
    """Draw exactly K ports with the probabilities `belief.on`, and a codeword for each.

    This is systematic sampling: the ports lie end to end in a random order, each as long as its
    probability, and a comb with K teeth one apart is dropped on them.
    """
    table, num_ports, k = belief.table, len(belief.on), 0
    to_tooth = thread_random.random()
    for i in range(num_ports):
        j = i + int(thread_random.random() * (num_ports - i))
        m = belief.order[j]
        belief.order[j], belief.order[i] = belief.order[i], m
        to_tooth -= belief.on[m]
        if to_tooth < 0 or num_ports - i == len(ports) - k:
            to_tooth += 1
            chance, codeword = thread_random.random(), 0
            for j in range(table.sizes[row_of(table, m)] - 1):
                chance -= belief.codewords[m, j]
                codeword += chance >= 0
            ports[k], codewords[k] = m, codeword
            k += 1
            if k == len(ports):
                return


@leaf
def _refit(belief: Belief, samples: Integers, elites: Integers, smoothing: float) -> None:
    """Move the probabilities towards the frequencies in the `elites` of `samples` [S, 2, K]."""
    share, size = smoothing / len(elites), belief.codewords.shape[1]
    spread = size // _PHASES_PER_SPREAD if belief.table.is_uniform else 0
    for m in range(len(belief.on)):
        belief.on[m] *= 1 - smoothing
    for s in elites:
        for k, m in enumerate(samples[s, 0]):
            # A codeword's probability is conditional on its port being on.
            belief.on[m] += share
            weight = share / belief.on[m]
            for j in range(size):
                belief.codewords[m, j] *= 1 - weight
            for offset in range(-spread, spread + 1):
                part = (spread + 1 - abs(offset)) / (spread + 1) ** 2
                belief.codewords[m, (samples[s, 1, k] + offset) % size] += weight * part


@kernel
def _first_belief(table: CodewordTable, num_ports: int, num_active: int, seed: int) -> Belief:
    """All ports and codewords alike. This also seeds the generator of this thread."""
    thread_random.seed(seed)
    codewords = np.empty((num_ports, table.values.shape[1]))
    for m in range(num_ports):
        codewords[m] = 1 / table.sizes[row_of(table, m)]
    on = np.full(num_ports, num_active / num_ports)
    return Belief(on, codewords, np.arange(num_ports), table)


@kernel
def _draw_samples(samples: Integers, belief: Belief) -> None:
    for sample in samples:
        _sample(sample[0], sample[1], belief)


@kernel
def _gains(task: PowerTask, b: int, samples: Integers) -> Reals:
    gains, x = np.empty(len(samples)), np.empty_like(task.c[b])
    for s in range(len(samples)):
        gains[s] = combine(x, task, b, samples[s, 0], samples[s, 1])
    return gains


@kernel
def _learn(
    belief: Belief, samples: Integers, scores: Reals, elites: Integers, weight: float, most: float
) -> int:
    """Refit `belief` to the `elites`; return the best sample if it beats `most`, and else -1."""
    top_k(elites, scores, len(scores), np.empty(len(scores)))
    _refit(belief, samples, elites, weight)
    leader = -1
    for s, value in enumerate(scores):
        if most == -np.inf or value > most + 1e-12 * abs(most):
            leader, most = s, value
    return leader
