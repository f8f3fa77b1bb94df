"""A study with everything resolved. Running it and writing its results need nothing else."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from sionna_fris._settings import LinkSettings, Table
from sionna_fris.hardware.coupling import Coupling
from sionna_fris.model.channels import Channels, MIMOChannels
from sionna_fris.model.codebook import Codebook
from sionna_fris.model.scenario import Scenario
from sionna_fris.objectives.base import Objective
from sionna_fris.studies.definition.methods import ComparedMethod
from sionna_fris.studies.metrics import Metric

Stored = Channels | MIMOChannels
Source = Scenario | Stored
CHUNK_BLOCKS = 100


def has_direct_link(source: Source) -> bool:
    """Whether anything reaches the users while all ports are off."""
    if isinstance(source, Scenario):
        return source.direct_link
    return source.bs_ue is not None and bool(source.bs_ue.any())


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
    methods: dict[str, ComparedMethod]
    reference: str
    direction: str
    coupling: Coupling | None
    csi_delay: float
    coherence_symbols: float
    num_realizations: int
    chunk_size: int

    @property
    def rows_of_users(self) -> tuple[int, ...]:
        """The number of antennas of each user. Each row of stored channels counts as a user."""
        if not isinstance(self.source, Scenario):
            return (1,) * self.source.num_rows
        each = self.source.num_ue_ant
        return each if isinstance(each, tuple) else (each,) * self.source.num_users

    @property
    def has_pilots(self) -> bool:
        """Whether any method learns the channel from pilots."""
        return any(compared.pilots is not None for compared in self.methods.values())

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
        return any(point.has_pilots for point in self.points)

    @property
    def solves_each_snr(self) -> bool:
        """Whether the configurations differ from one SNR of the sweep to the next."""
        return len({point.snrs_db for point in self.points}) > 1
