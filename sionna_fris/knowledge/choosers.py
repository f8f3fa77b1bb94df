"""Kinds of knowledge that choose the configuration themselves, with no estimate of the channel."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sionna_fris import _checks
from sionna_fris._compile import Complexes, Integers, Reals
from sionna_fris._settings import PILOTS, check_fields, setting
from sionna_fris.hardware.coupling import Coupling
from sionna_fris.knowledge.base import Knowledge, checked_noise, heard_under, noise_power
from sionna_fris.knowledge.tuning import TUNING_METHODS, Tuner, ports_and_codewords
from sionna_fris.model.channels import Links, MIMOChannels
from sionna_fris.model.codebook import Codebook
from sionna_fris.model.geometry import Floats, axes, check_points
from sionna_fris.model.scenario import Scenario
from sionna_fris.objectives.base import Objective, squared
from sionna_fris.objectives.power import Power
from sionna_fris.shim.arrays import NumPyRandomness
from sionna_fris.shim.dispatch import along_batch
from sionna_fris.solvers.api import AUTO, solve
from sionna_fris.solvers.kernels.codewords import restricted
from sionna_fris.solvers.methods.fixed_ports import FixedPorts
from sionna_fris.solvers.problem import Method
from sionna_fris.solvers.solution import AnySolution

_ENTRIES_AT_ONCE = 2**22
_LOGGED_AT_ONCE = 2**19  # Entries of the patterns that are fitted side by side.


class Testbed(NamedTuple):
    """B realisations as a `Chooser` meets them: arrays, whatever the link runs on.

    Attributes:
        true: The links [B, F], with F = 1 on a flat channel. Only `read` may reveal them.
        no: The link's noise power, a number or [B], or None.
        coupling: The true coupling between the ports.
        rng: For everything random.
        codebook: This and the next three are the optimizer's.
        fadings: Further draws [D, B, F] with the same users, or [D, 1, F] for all realisations.
        solve_ergodic: Runs the optimizer on draws [B or 1, D, F], for the realisations listed.
    """

    true: MIMOChannels
    no: Reals | None
    coupling: Coupling | None
    rng: np.random.Generator
    codebook: Codebook
    num_active: int
    method: Method
    objective: Objective
    fadings: MIMOChannels | None
    solve_ergodic: Callable[[MIMOChannels, Integers], AnySolution]

    def read(self, w: Complexes, no: Reals | float, rows: slice = slice(None)) -> Reals:
        """Return [B, T], the power that some `rows` of the batch hear under `w` [(B,) T, M].

        Each receive antenna in turn sends a pilot of unit power, and the power is summed over
        them, the base station's antennas and the band. `no` is a number, or [B] for all the batch.
        """
        links = MIMOChannels._make(x if x is None else x[rows] for x in self.true)
        heard = heard_under(links, w if w.ndim == 2 else w[:, None], self.coupling)
        deviation = np.sqrt(np.broadcast_to(no, self.true.batch_shape[0])[rows])
        white = NumPyRandomness(self.rng).complex_normal(heard.shape)
        return squared(heard + along_batch(deviation, heard.ndim) * white).sum(axis=(1, 2, 4))


class Chooser(Knowledge):
    """Knowledge that goes straight to a configuration.

    Once the surface is set, the base station measures the channel that results, and precodes for
    it. That takes a slot for each row, which `num_slots` must count.

    Attributes:
        fadings: How many further draws of the channel it needs.
    """

    fadings: int = 0

    def choose(self, testbed: Testbed) -> tuple[Integers, Integers]:
        """Return the ports and their codewords, each [B, K]."""
        raise NotImplementedError


@dataclass(frozen=True)
class Statistics(Chooser):
    r"""Configures the surface of a link or study for the mean of its objective over the fading.

    .. math:: w = \arg\max_w \frac{1}{D} \sum_{d=1}^D \text{objective}\big(H_d(w)\big)

    The optimizer solves further draws of the channel, as ``solve(..., ergodic=True)`` does, with
    the users where they are. The channel that carries the signal is never among them: of stored
    channels, each half of a batch is configured without its own. The precoder follows every
    realisation, for one slot a row.

    Args:
        fadings: How many draws to average over, D.

    Example:
        >>> fris.Statistics(fadings=200).num_slots(fris.Scenario(num_users=3))
        3
    """

    fadings: int = setting(*PILOTS["fadings"])

    def __post_init__(self) -> None:
        check_fields(self)

    def num_slots(self, source: Links | Scenario, has_surface: bool = True) -> int:
        """Return the symbols spent on one realisation of `source`."""
        return source.num_rows

    def choose(self, testbed: Testbed) -> tuple[Integers, Integers]:
        draws, size = testbed.fadings, testbed.true.batch_shape[0]
        assert draws is not None
        labels: dict[bytes, int] = {}  # Equal channels get the same, counted from 0.
        own, others = (
            np.array([labels.setdefault(x.tobytes(), len(labels)) for x in _signatures(links)])
            for links in (testbed.true, draws)
        )
        halves = own % 2 * np.isin(own, others).any()
        chosen = np.empty((2, size, testbed.num_active), np.int64)
        for half in np.unique(halves):
            rows = np.flatnonzero(halves == half)
            is_fresh = ~np.isin(others, own[rows])
            is_fresh |= not is_fresh.any()  # A channel that never changes is its own statistics.
            fresh = (x if x is None else x[is_fresh].swapaxes(0, 1) for x in draws)
            best = testbed.solve_ergodic(MIMOChannels._make(fresh), rows)
            chosen[:, rows] = best.ports, best.codewords
        return chosen[0], chosen[1]


def _signatures(links: MIMOChannels) -> np.ndarray:
    """Return a part of each entry of the first batch axis, which is enough to tell it by."""
    return links.ris_ue[..., 0, :] * links.bs_ris[..., 0]


@dataclass(frozen=True)
class Beams(Chooser):
    r"""Sweep a set of beams :math:`w_b` [M], and keep that of most :math:`\|H(w_b) + n_b\|^2`.

    Give it to a link as `estimator`. The optimizer's method aims each beam once, for power along
    the `Scenario.line_of_sight`, with no regard to the direct link or to coupling. Each row spends
    a slot on each beam, and one more on the channel under the beam that is kept.

    Args:
        scenario: The geometry for which the beams are made.
        points: [..., 3], the places to focus on, in metres.
        directions: In place of `points`, vectors [..., 3] along the scene's axes. With neither,
            the beams cover the half space in front, each at the first null of its neighbours.
        no: The noise power of a reading at each antenna. None is the link's.

    Example:
        >>> beams = fris.Beams(fris.Scenario(), directions=[[1, 0, 0], [1, -1, 0], [1, 1, 0]])
        >>> beams.num_slots(fris.Scenario(num_users=2))
        8
    """

    scenario: Scenario
    points: ArrayLike | None = None
    directions: ArrayLike | None = None
    no: float | None = None

    def __post_init__(self) -> None:
        _checks.instance("scenario", self.scenario, Scenario, "Scenario()")
        for name in "points", "directions":
            if (given := getattr(self, name)) is not None:
                places = check_points(name, given).reshape(-1, 3)
                vars(self)[name] = tuple(map(tuple, places.tolist()))
        if self.no is not None:
            _checks.real("no", self.no, 0)
        is_default = self.points is None and self.directions is None
        directions = _orthogonal_directions(self.scenario) if is_default else self.directions
        aims = self.scenario.line_of_sight(self.points, directions=directions)
        vars(self).update(_aims=aims.without_direct(), _solved={})

    def num_slots(self, source: Links | Scenario, has_surface: bool = True) -> int:
        """Return the symbols spent on one realisation of `source`."""
        return source.num_rows * (has_surface * len(vars(self)["_aims"].ris_ue) + 1)

    def choose(self, testbed: Testbed) -> tuple[Integers, Integers]:
        """Return the ports and codewords [B, K] of the strongest beam."""
        no = noise_power("Beams", self.no, testbed.no)
        if testbed.true.num_ports != self.scenario.num_ports:
            raise ValueError(
                f"the beams are for {self.scenario.num_ports} ports but the channels have "
                f"{testbed.true.num_ports}: give Beams the scenario of the link"
            )
        solved, settings = vars(self)["_solved"], (testbed.codebook, testbed.num_active)
        key = (*settings, id(testbed.method))
        if key not in solved:  # The method is kept too, so that no other can take its id.
            solved[key] = solve(vars(self)["_aims"], *settings, testbed.method), testbed.method
        beams = solved[key][0]
        count = 1 + len(beams.w) * testbed.true.ris_ue.size // _ENTRIES_AT_ONCE
        parts = np.array_split(beams.w, min(count, len(beams.w)))
        best = np.hstack([testbed.read(w, no) for w in parts]).argmax(1)
        return beams.ports[best], beams.codewords[best]


def _orthogonal_directions(scenario: Scenario) -> Floats:
    """Return [T, 3], the directions of a DFT over the ports that lie in front of the surface."""
    surface = scenario.surface
    left, up = np.meshgrid(
        *(np.fft.fftfreq(n, surface.spacing) for n in (surface.cols, surface.rows))
    )
    ahead = 1 - left**2 - up**2
    local = np.stack([np.sqrt(abs(ahead)), left, up], -1)[ahead > -1e-9]
    return local @ axes(scenario.ris_orientation)


@dataclass(frozen=True)
class Readings(Chooser):
    r"""Configures the surface of a link or study from received power alone, as `tune` does.

    For a reading, each row in turn sends a pilot of unit power, and the base station adds up the
    power at its antennas and subcarriers, :math:`\|H(w) + n\|^2`. The codebook and K are the
    optimizer's, and its method solves each fit. With ``"fixed_ports"`` no other port is tried.

    Args:
        readings: How many are taken of each realisation. Each costs a slot for each row.
        no: The noise power at each antenna, as for `Pilots`. None takes the link's.
        method: That of `tune`.

    Example:
        >>> fris.Readings(200).net_rate_factor(fris.Scenario(), coherence_block=1000)
        0.8
    """

    readings: int = setting(*PILOTS["readings"])
    no: float | None = None
    method: str = "fit"

    def __post_init__(self) -> None:
        _checks.choice("method", self.method, TUNING_METHODS)
        check_fields(self)
        vars(self)["no"] = checked_noise(self.no)

    @property
    def budget(self) -> str:
        return f"readings={self.readings}"

    def num_slots(self, source: Links | Scenario, has_surface: bool = True) -> int:
        """Return the symbols spent on one realisation of `source`: the readings, times the rows."""
        return source.num_rows * (self.readings if has_surface else 1)

    def choose(self, testbed: Testbed) -> tuple[Integers, Integers]:
        true = testbed.true
        solver: str | Method = testbed.method
        if true.num_rows > 1 and type(testbed.objective) is not Power:
            _checks.warn(
                f"Readings maximise the power of all {true.num_rows} rows together, which says "
                f"little of {type(testbed.objective).__name__}: give Pilots or Statistics instead"
            )
        no, ports = noise_power("Readings", self.no, testbed.no), np.arange(true.num_ports)
        if isinstance(solver, FixedPorts):
            ports, solver = solver.choose(true.num_ports, testbed.num_active), AUTO
        codebook = restricted(testbed.codebook, ports)
        settings = codebook, testbed.num_active, testbed.rng, solver

        def read(patterns: Complexes, rows: slice) -> Reals:
            w = np.zeros((*patterns.shape[:2], true.num_ports), np.complex128)
            w[..., ports] = patterns
            return testbed.read(w, no, rows)

        w = np.zeros((true.batch_shape[0], len(ports)), np.complex128)
        step = max(_LOGGED_AT_ONCE // (self.readings * len(ports)), 1)
        for rows in (slice(start, start + step) for start in range(0, len(w), step)):
            powers = np.zeros((len(w[rows]), 0))  # The log is empty at first.
            patterns = np.zeros((*powers.shape, len(ports)), np.complex128)
            tuner = Tuner(partial(read, rows=rows), patterns, powers, *settings)
            w[rows] = tuner.run(self.readings, self.method)
        chosen, codewords = ports_and_codewords(w, codebook)
        return ports[chosen], codewords
