"""The settings of a study's link."""

from dataclasses import dataclass

from sionna_fris import _checks
from sionna_fris.studies.tables import decibels, distinct_list


@dataclass(frozen=True)
class LinkSettings:
    """The modulation, the code, the Eb/N0 points (None: found from the gains) and when to stop."""

    num_bits_per_symbol: int = 2
    k: int = 512
    n: int = 1024
    coded: bool = True
    ebno_db: tuple[float, ...] | None = None
    reference_gain: float | None = None
    target_block_errors: int = 100
    max_blocks: int = 2000

    def __post_init__(self) -> None:
        for name in ("num_bits_per_symbol", "k", "n", "target_block_errors", "max_blocks"):
            vars(self)[name] = _checks.integer(name, getattr(self, name))
        vars(self)["coded"] = _checks.flag("coded", self.coded)
        if self.num_bits_per_symbol not in (1, 2, 4, 6, 8, 10, 12):
            raise ValueError(
                f"num_bits_per_symbol={self.num_bits_per_symbol} is not valid: "
                "give 1 (BPSK), 2 (QPSK), 4 (16-QAM), 6, 8, 10 or 12"
            )
        if self.coded and self.k >= self.n:
            raise ValueError(f"k={self.k} is not below n={self.n}: give k < n, or use no code")
        if self.ebno_db is not None:
            points = distinct_list("ebno_db", self.ebno_db)
            vars(self)["ebno_db"] = tuple(sorted(decibels("ebno_db", p) for p in points))
        if self.reference_gain is not None:
            vars(self)["reference_gain"] = _checks.positive("reference_gain", self.reference_gain)
