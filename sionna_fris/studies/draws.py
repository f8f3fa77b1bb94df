"""The realisations of one chunk, drawn in the same way wherever it runs, and what they deliver."""

import dataclasses
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, lru_cache, partial
from typing import cast

import numpy as np
from threadpoolctl import ThreadpoolController

from sionna_fris._compile import Complexes, Integers
from sionna_fris._settings import LinkSettings
from sionna_fris.link.pipeline import Configured, Drawn, Others, Pipeline
from sionna_fris.model.channels import Links
from sionna_fris.model.scenario import Scenario
from sionna_fris.model.transmission import rate
from sionna_fris.objectives.base import Function, Objective, RateObjective, squared
from sionna_fris.objectives.capacity import Capacity
from sionna_fris.objectives.power import Power
from sionna_fris.objectives.power_control import LeastPower, PowerControl
from sionna_fris.objectives.sum_rate import SumRate
from sionna_fris.shim.arrays import NumPyRandomness
from sionna_fris.solvers.solution import MIMOSolution
from sionna_fris.studies.definition.plan import Point, Source, Stored
from sionna_fris.studies.metrics import Performance

GAINS, LINK, TABLE, LEVELS, TAIL = range(5)  # The parts of a run, which draw independently.
_FADING, _ESTIMATION, _PHASES, _NOISE, _AGEING, _FRESH = range(6)
BIN_DB = 0.25  # Of the histogram of gains from which a curve is forecast.
Chunk = Callable[[], "Draw"]  # Some realisations, in a form that travels to a worker.
_ONE_AT_A_TIME = threading.RLock()
_thread_pools = cache(ThreadpoolController)


def chunk_of(point: Point, seed: int, stage: int, index: int, size: int) -> Chunk:
    """Return what draws chunk `index` of a stage, with only its own part of any stored channels.

    Its seeds leave out the point, so all points of a sweep share their random numbers.
    """
    rng, total = partial(generator, seed, stage, index), point.num_realizations
    if not isinstance(point.source, Scenario):
        start = index * point.chunk_size
        rows: slice | Integers = slice(start, start + size)
        if stage != GAINS:  # A point may stop after any chunk, so each is a fair sample of the set.
            rows = np.resize(rng(_FADING).choice(total, min(size, total), False), size)
        point = dataclasses.replace(point, source=point.source.take(rows))
    return partial(Draw, point, size, rng)


class Draw:
    """The `true` channels of `size` realisations. `rng` makes each source of randomness anew."""

    def __init__(self, point: Point, size: int, rng: Callable[[int], np.random.Generator]) -> None:
        self.point, self.size, self._rng, self._known = point, size, rng, dict[object, Drawn]()
        self.true, self._earlier = cast(Stored, point.source), None
        if isinstance(point.source, Scenario):
            drop = _prepared(point.source).fading.drop(size, rng(_FADING), rng(_AGEING))
            self.true = cast(Stored, drop.channels)
            self._earlier = drop.at([-point.csi_delay])[0] if point.csi_delay else None

    @property
    def noise_seed(self) -> int:
        """The seed of the link's bits and noise."""
        return int(self._rng(_NOISE).integers(2**31))

    def run(self, pipeline: Pipeline, no: float | None = None) -> Configured:
        """Configure the surface. All methods meet the same errors, and share equal estimates."""
        if (key := (pipeline.knowledge, pipeline.optimizer is None, no)) not in self._known:
            errors = NumPyRandomness(self._rng(_ESTIMATION))
            self._known[key] = pipeline.learn(self._earlier or self.true, errors, no)
        phases, others = NumPyRandomness(self._rng(_PHASES)), Others(self._earlier, self._fadings)
        return pipeline.run(self.true, phases, no, known=self._known[key], others=others)

    def _fadings(self, count: int) -> Links:
        source, rng = self.point.source, self._rng(_FRESH)
        if isinstance(source, Scenario):
            return _prepared(source).fading.drop(self.size, self._rng(_FADING), rng).fadings(count)
        return source.take(np.resize(rng.permutation(self.size), count))


def generator(seed: int, *identity: int) -> np.random.Generator:
    """Return the generator of one piece of work, which is independent of all others'."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=identity))


@contextmanager
def reproducibly() -> Iterator[None]:
    """Run alone in this process, on one BLAS thread.

    The rounding of a matrix product depends on the number of threads, and both that number and
    Sionna's seed belong to the whole process.
    """
    with _ONE_AT_A_TIME, _thread_pools().limit(limits=1, user_api="blas"):
        yield


def reference_gain(source: Source) -> float:
    """Return the `reference_gain` of `source`, rounded in the same way on every run."""
    with reproducibly():
        return (_prepared(source) if isinstance(source, Scenario) else source).reference_gain


@lru_cache(maxsize=2)
def _prepared(scenario: Scenario) -> Scenario:
    """Return a copy that keeps its correlation root from chunk to chunk, and is never sent."""
    with warnings.catch_warnings(action="ignore"):  # `scenario` has given them.
        return dataclasses.replace(scenario)


class Delivery:
    """What the method `label` makes of a `draw`, at the study's SNR or else at Sionna's `link_no`.

    Attributes:
        channel: [B, R, N], the true channel to each row.
        streams: [B, R, S], the same through the precoder. In the uplink, it is the downlink that
            has the same rates.
        gain: [B], the power that one row receives, or the squared norm of the channel to several.
        power: [B], what the base station sends.
    """

    def __init__(self, draw: Draw, label: str, link_no: float | None = None) -> None:
        self.point = point = draw.point
        compared, num_rows = point.methods[label], draw.true.num_rows
        done = draw.run(compared.pipeline if link_no is None else compared.at_link_noise(), link_no)
        num_streams = point.objective.num_streams(num_rows, draw.true.num_bs_ant)
        no = compared.no if link_no is None else link_no / num_streams
        knows_coupling = compared.coupling is done.pipeline.measured_coupling
        self.channel, weights = done.channel(), getattr(done.solution, "precoder", None)
        if point.direction == "uplink":
            self.streams = _dual(self.channel, point.objective, no)
        elif done.solution is not None and compared.objective == point.objective and knows_coupling:
            self.streams = done.streams()
        else:  # Whatever chose the surface, the precoder serves the study's objective.
            num_active = 0 if done.solution is None else compared.num_active
            objective = point.objective.at_noise(no).with_ports(num_active)
            weights = objective.design(done.expected_channel()).precoder
            self.streams = self.channel @ weights
        self.configured, self._data_share = done, point.data_share(label)
        self.gain = squared(self.streams if num_rows == 1 else self.channel).sum(axis=(1, 2))
        self.power = np.ones(len(self.gain)) if weights is None else squared(weights).sum((1, 2))

    def at(self, snr_db: float) -> Performance:
        """Return what metrics read, at one of the point's transmit SNRs."""
        no, share, used = 10 ** (-snr_db / 10), self._data_share, self.configured
        objective, streams = self.point.objective.at_noise(no), self.streams
        if isinstance(objective, Power):
            rates = (value := rate(self.gain * 10 ** (snr_db / 10)))[:, None]
        elif isinstance(objective, Function):  # It knows of no precoder, and of no users.
            rates = (value := objective(self.channel))[:, None]
        else:
            inner = objective
            if isinstance(objective, RateObjective):
                inner, receivers = objective.at_full_power(), objective.receivers(streams.shape[1])
                streams = used.whitened(streams, no, receivers[:, None] == receivers)
            value, rates = inner.delivered(streams[:, None])
            rates = np.add.reduceat(rates, np.cumsum([0, *self.point.rows_of_users[:-1]]), axis=1)
        net = Performance(self.gain, share * value, share * rates, self.channel, snr_db, self.power)
        if not isinstance(objective, PowerControl):
            return net
        amplified = np.zeros(1)
        if (ports := used.pipeline.amplifiers) and isinstance(used.solution, MIMOSolution):
            amplified = ports.sent(cast(Links, used.true), used.told, used.solution.precoder)
        count = 0 if used.solution is None else used.solution.ports.shape[-1]
        worth = objective.with_ports(count).worth(value, self.power, amplified)
        net = net._replace(rate=net.user_rates.sum(axis=1))
        if isinstance(objective, LeastPower):
            return net._replace(met=worth > -np.inf)
        return net._replace(efficiency=share * worth)

    def precoded(self, link: LinkSettings, no: float) -> tuple[Complexes, bool]:
        """Return the `link`'s streams at Sionna's `no`, and if one receiver has all their rows."""
        point, by_objective = self.point, link.precoder == "objective"
        is_capacity = by_objective and isinstance(point.objective, Capacity)
        is_joint = is_capacity or point.direction == "uplink"
        if by_objective or point.source.num_rows == 1:
            return self.streams, is_joint
        return self.configured.precoded(link.precoder, no), is_joint

    def gain_histogram(self, link: LinkSettings) -> list[list[int]]:
        """Count the streams' power gains in each bin, with no heed of interference."""
        gains = self.gain[:, None]
        if self.point.source.num_rows > 1:
            h, is_joint = self.precoded(link, no=0.0)
            own = np.linalg.svd(h, compute_uv=False) if is_joint else h.diagonal(0, 1, 2)
            gains = h.shape[2] * np.abs(own) ** 2
        # A stream that the precoder switches off is left with rounding errors, and no waterfall.
        gains = gains[gains > 1e-12 * gains.max(axis=1, keepdims=True)]
        bins = np.round(10 * np.log10(gains) / BIN_DB).astype(int)
        return np.transpose(np.unique(bins, return_counts=True)).tolist()


def _dual(h: Complexes, objective: Objective, no: float) -> Complexes:
    """Return the streams of the downlink whose rates are those of the uplink at equal powers."""
    if h.shape[1] == 1:
        return np.linalg.norm(h, axis=2, keepdims=True).astype(complex)
    if isinstance(objective, Capacity | Power | Function):
        return h / np.sqrt(h.shape[1])
    return h @ SumRate(no, equal_power=True).design(h).precoder
