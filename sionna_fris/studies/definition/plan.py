"""A study with everything resolved, which is all that a run needs, and what it must satisfy."""

from collections.abc import Iterator
from dataclasses import dataclass, field, is_dataclass, replace
from functools import cached_property
from typing import NamedTuple

from sionna_fris import _checks
from sionna_fris._encoding import has_own_code
from sionna_fris._settings import LinkSettings, Table
from sionna_fris.hardware.coupling import Coupling
from sionna_fris.knowledge.base import Knowledge
from sionna_fris.knowledge.choosers import Chooser
from sionna_fris.link.pipeline import Pipeline, check_precoder
from sionna_fris.link.search import Search, takes_noise
from sionna_fris.model.channels import Channels, MIMOChannels
from sionna_fris.model.codebook import Codebook
from sionna_fris.model.scenario import Scenario
from sionna_fris.objectives.base import Objective
from sionna_fris.solvers.problem import Method
from sionna_fris.solvers.registry import OBJECTIVES, name_of
from sionna_fris.studies.metrics import Metric, System

Stored = Channels | MIMOChannels
Source = Scenario | Stored
CHUNK_BLOCKS = 100
NO_SURFACE = "no_surface"


class ComparedMethod(NamedTuple):
    """A method with all its settings (None for no surface), its K, and what it maximises.

    Attributes:
        coupling: The coupling that it allows for.
        pilots: How it learns the channel.
        shared: The part of its pipeline that all methods have.
        no: The noise of `objective` and `pilots`, if they have none of their own.
        ports: Any ``hardware``, ``groups`` and ``group_sizes`` of its `Search`.
    """

    method: Method | None
    num_active: int
    objective: Objective
    coupling: Coupling | None
    pilots: Knowledge | None
    codebook: Codebook
    shared: Pipeline
    no: float
    ports: Table

    @property
    def takes_noise(self) -> bool:
        """Whether the SNR decides what it chooses."""
        return takes_noise(self.objective) or getattr(self.pilots, "no", 0) is None

    @property
    def pipeline(self) -> Pipeline:
        """Its way from the drawn channels to the signal, at the study's SNR."""
        pilots = self.pilots
        if is_dataclass(pilots) and getattr(pilots, "no", 0) is None:
            pilots = replace(pilots, no=self.no)
        fixed = self._replace(objective=self.objective.at_noise(self.no), pilots=pilots)
        return fixed.at_link_noise()

    def at_link_noise(self) -> Pipeline:
        """Return the pipeline that takes the link's noise at each call."""
        search = self.method and Search(
            self.codebook, self.num_active, self.method, self.objective, self.coupling, **self.ports
        )
        knowledge = (*filter(None, [self.pilots]), *self.shared.knowledge)
        return replace(self.shared, optimizer=search, knowledge=knowledge)


@dataclass(frozen=True, eq=False)
class Point:
    """One point of a sweep, at the swept `values`. All of `snrs_db` share its configurations.

    `objective` leaves its noise open, and `coupling` is the true one. Where there is no direct
    link, `methods` has no "no surface".
    """

    values: Table
    snrs_db: tuple[float, ...]
    source: Source
    objective: Objective
    codebook: Codebook
    direction: str
    coupling: Coupling | None
    csi_delay: float
    coherence_symbols: float
    num_realizations: int
    chunk_size: int = 1
    methods: dict[str, ComparedMethod] = field(default_factory=dict)
    reference: str = ""

    @property
    def rows_of_users(self) -> tuple[int, ...]:
        """The number of antennas of each user. Each row of stored channels counts as a user."""
        if not isinstance(self.source, Scenario):
            return (1,) * self.source.num_rows
        each = self.source.num_ue_ant
        return each if isinstance(each, tuple) else (each,) * self.source.num_users

    @property
    def has_direct_link(self) -> bool:
        """Whether anything reaches the users while all ports are off."""
        if isinstance(self.source, Scenario):
            return self.source.direct_link
        return self.source.bs_ue is not None and bool(self.source.bs_ue.any())

    def pilot_slots(self, label: str) -> int:
        """Return the symbols that the method `label` spends on pilots in a coherence block."""
        return self.methods[label].pipeline.num_slots(self.source)

    def data_share(self, label: str) -> float:
        """Return the share of a coherence block that those pilots leave for data."""
        return max(0.0, 1 - self.pilot_slots(label) / self.coherence_symbols)

    def blocks_per_chunk(self, link: LinkSettings) -> int:
        """Return the blocks that are sent at once in each stream."""
        return min(CHUNK_BLOCKS, self.chunk_size, link.max_blocks)

    def chunks(self) -> Iterator[tuple[int, int]]:
        """Yield the index and the size of each chunk."""
        for index, start in enumerate(range(0, self.num_realizations, self.chunk_size)):
            yield index, min(self.chunk_size, self.num_realizations - start)


@dataclass(frozen=True, eq=False)
class StudyPlan:
    """The points of a study, and what to measure at each. `link` is None if nothing is sent."""

    points: list[Point]
    labels: list[str]
    sweep: dict[str, list[object]]
    metrics: dict[str, Metric]
    outage_rate: float
    optimum_max_nodes: int
    link: LinkSettings | None
    seed: int

    @cached_property
    def counts_each_user(self) -> bool:
        """Whether the link's errors are reported for each user, beside their total."""
        return "user_ber" in self.metrics or any(p.source.num_rows > 1 for p in self.points)

    @cached_property
    def has_pilots(self) -> bool:
        """Whether pilots are sent at any point."""
        return any(each.pilots for point in self.points for each in point.methods.values())

    @property
    def solves_each_snr(self) -> bool:
        """Whether the configurations differ from one SNR of the sweep to the next."""
        return len({point.snrs_db for point in self.points}) > 1


def check_plan(plan: StudyPlan) -> None:
    """Refuse now what could only fail, or have no effect, once the study runs."""
    longest = max(point.coherence_symbols for point in plan.points)
    for point in plan.points:
        _check_objectives(point, plan.metrics)
        if plan.link and plan.link.down_to:
            _check_estimate(point)
        if plan.link:
            _check_streams(point, plan.link)
        for pilots in filter(None, (each.pilots for each in point.methods.values())):
            pilots.net_rate_factor(point.source, longest)  # Refuses slots that fit in no block.
    compared = [each for point in plan.points for each in point.methods.values()]
    if plan.link and plan.link.follow_ebno and not any(each.takes_noise for each in compared):
        raise ValueError(
            "follow_ebno has no effect, since nothing depends on the noise: give a rate as the "
            "objective, or pilots with no snr_db of their own"
        )


def _check_objectives(point: Point, metrics: dict[str, Metric]) -> None:
    num_rows, methods = point.source.num_rows, point.methods.values()
    for each in (point.objective, *(compared.objective for compared in methods)):
        each.at_noise(1).check(num_rows)
        check_precoder(LinkSettings.precoder, point.direction, each)
    name = "your own" if has_own_code(point.objective) else name_of(point.objective, OBJECTIVES)
    is_coupled = bool(point.coupling) or any(each.pipeline.hardware for each in methods)
    for column, metric in metrics.items():
        if needed := metric.lacks(System(name, num_rows, is_coupled)):
            raise ValueError(f"the metric {column!r} needs {needed}: change that, or leave it out")

    users = point.rows_of_users if isinstance(point.source, Scenario) else (1,)
    if name == "capacity" and len(users) > 1:
        _checks.warn(
            f"objective='capacity' takes the antennas of all {len(users)} users for those of one "
            "receiver: use 'sum_rate' for users that do not cooperate"
        )
    if name == "secrecy_rate" and users[0] > 1:
        _checks.warn(
            "objective='secrecy_rate' takes all but the user's first antenna for the "
            "eavesdropper's: give num_ue_ant=[1, E] for an eavesdropper with E antennas"
        )


def _check_streams(point: Point, link: LinkSettings) -> None:
    """Refuse, or warn of, more streams than the channel of some method can carry."""
    check_precoder(link.precoder, point.direction, point.objective)
    num_rows, rank = point.source.num_rows, point.source.num_bs_ant
    ports, limit = min(m.num_active for m in point.methods.values()), f"num_bs_ant={rank}"
    if ports < rank and not point.has_direct_link:
        rank, limit = ports, f"num_active={ports} with no direct link"
    if num_rows <= rank or link.precoder == "objective":
        return
    fault = f"{limit} cannot keep {num_rows} streams apart"
    if link.precoder == "zf":
        raise ValueError(f"{fault} by precoder='zf': give fewer rows, or another precoder")
    other_fix = ", or precoder='objective'" * (point.direction == "downlink")
    _checks.warn(f"{fault}, so the error rate has a floor: give fewer rows{other_fix}")


def _check_estimate(point: Point) -> None:
    """Refuse a point whose curves cannot be estimated by ``down_to``."""
    methods, fix = point.methods.values(), "leave it out, and raise max_blocks"
    if point.source.num_rows > 1:
        raise ValueError(
            "down_to needs one user with one antenna, since the errors of "
            f"{point.source.num_rows} streams depend on more than one SNR: {fix}"
        )
    if any(isinstance(each.pilots, Chooser) for each in methods):
        raise ValueError(
            "down_to steers the fading in small steps, which statistics, readings and beams do "
            f"not follow: {fix}"
        )
    if any(x.pipeline.amplifiers for x in methods) or any(getattr(point.source, "groups", ())):
        raise ValueError(f"down_to is for one surface that adds no noise: {fix}")
