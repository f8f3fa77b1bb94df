"""One configuration for many draws of the fading, each with its own precoder and power."""

import math
from dataclasses import dataclass

import numpy as np

from sionna_fris import _checks
from sionna_fris._compile import Complexes, Reals
from sionna_fris.model.channels import Links, MIMOChannels, select
from sionna_fris.objectives.base import Design, Objective, RateObjective, squared
from sionna_fris.objectives.sum_rate import SumRate
from sionna_fris.solvers.methods.fixed_ports import FixedPorts
from sionna_fris.solvers.methods.local_search import LocalSearch
from sionna_fris.solvers.problem import Method, Problem
from sionna_fris.solvers.search.descent import SearchSettings
from sionna_fris.solvers.search.entry import search, solution_of
from sionna_fris.solvers.solution import AnySolution

_MOST_DESIGNS = 100_000  # For a sweep that judges every move by the mean itself.
_FEWEST_DRAWS = 10


@dataclass(frozen=True)
class MeanOverDraws(Objective):
    """The mean of `objective` over `draws`, whose subcarriers are laid side by side as one band."""

    objective: Objective
    draws: int
    wideband: bool

    def _apart(self, x: np.ndarray) -> np.ndarray:
        return x.reshape(len(x) * self.draws, x.shape[1] // self.draws, *x.shape[2:])

    def _mean(self, x: Reals) -> Reals:
        return x.reshape(-1, self.draws, *x.shape[1:]).mean(1)

    def design_bands(self, h: Complexes, wideband: bool) -> Design:
        value, rates, precoder = self.objective.design_bands(self._apart(h), self.wideband)
        precoder = precoder.reshape(*h.shape[:2], *precoder.shape[2:])
        return Design(self._mean(value), self._mean(rates), precoder)

    def check(self, num_rows: int) -> None:
        self.objective.check(num_rows)

    def has_best_precoder(self, band: int, num_rows: int, num_bs_ant: int) -> bool:
        return self.objective.has_best_precoder(band // self.draws, num_rows, num_bs_ant)

    def upper_bound(self, row_gains: Reals, num_bs_ant: int) -> Reals:
        return self._mean(self.objective.upper_bound(self._apart(row_gains), num_bs_ant))


def as_band(channels: Links, wideband: bool) -> tuple[MIMOChannels, tuple[int, ...]]:
    """Return `channels` with their draws and subcarriers on one axis, and the lengths of both."""
    _checks.instance("channels", channels, Links, "scenario.sample(1, fadings=200)")
    shape, rank = channels.batch_shape, 1 + _checks.flag("wideband", wideband)
    if len(shape) < rank or not all(shape[-rank:]):
        raise ValueError(
            f"ergodic=True but the channels have the batch axes {shape}: give the draws as the "
            "last of them, or just before any subcarriers, as scenario.sample(fadings=) does"
        )
    whole = select(channels.as_mimo(), ())
    merged = (*shape[:-rank], math.prod(shape[-rank:]))
    links = (x if x is None else x.reshape(merged + x.shape[-2:]) for x in whole)
    return MIMOChannels._make(links), shape[-rank:]


def on_stand_ins(method: Method, objective: Objective) -> Method:
    """Return `method`, made fast for the `MeanOverDraws` of one of the package's rates.

    The compiled search knows bands, where power moves between the draws, and equal powers, where it
    cannot move between the rows. The mean itself picks the better result, and descends from it
    if that is cheap.
    """
    if not (isinstance(objective, RateObjective) and type(method) in (LocalSearch, FixedPorts)):
        return method
    weights = objective.weights if isinstance(objective, SumRate) else None
    stand_ins = dict.fromkeys([objective, SumRate(objective.no, weights, equal_power=True)])

    def best_of_them(problem: Problem) -> AnySolution:
        found = [method(problem.with_links(problem.channels, each)) for each in stand_ins]
        ports = np.stack([each.ports for each in found], 1)
        codewords = np.stack([each.codewords for each in found], 1)
        best = np.arange(len(ports)), problem.evaluate(ports, codewords).argmax(1), None
        swaps = isinstance(method, LocalSearch)
        moves = problem.num_active * min(problem.codebook.size, 8)
        designs = moves * problem.channel_shape[0] * (problem.num_ports if swaps else 1)
        settings = SearchSettings(0, 10 if designs <= _MOST_DESIGNS else 0, 1e-5, swaps)
        return solution_of(problem, search(problem, settings, ports[best], codewords[best]))

    return best_of_them


def warn_if_fitted(whole: Problem, band: Links, w: Complexes, draws: int) -> None:
    """Warn if the configurations `w` probably owe much of their value to these very `draws`.

    The best of C configurations is lucky by up to sqrt(2 log C) standard errors of the mean.
    """
    h = band.effective(w[..., None, :], whole.coupling)
    powers = squared(h).reshape(-1, draws, math.prod(h.shape[-3:]) // draws).sum(-1)
    spread = np.sum(powers.var(1) / (powers.mean(1) ** 2 + np.finfo(float).tiny))
    choices = math.comb(whole.num_ports, whole.num_active) * 4**whole.num_active
    enough = max(math.ceil(2 * math.log(choices) * spread / max(len(powers), 1)), _FEWEST_DRAWS)
    if draws < enough:
        _checks.warn(
            f"the configuration is fitted to its {draws} draws, and will do worse on fresh ones: "
            f"give more than {enough} fadings"
        )
