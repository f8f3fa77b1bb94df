"""The results of the paper's studies, and the tests that a curve is put to."""

import itertools
import math
from typing import NamedTuple

from sionna_fris.paper.iterations import Convergence, Profile
from sionna_fris.plots.quantity import Row
from sionna_fris.studies.statistics import Estimate

SATURATED = 0.1  # Of the rise so far.


class Evidence(NamedTuple):
    """All that the verdicts rest on.

    Attributes:
        rows: The results of each study, by its name.
        convergence: AO's iterations, with the direct link (True) and without.
        profiles: The support functions of a "general" and a "polygon" codebook.
    """

    rows: dict[str, list[Row]]
    convergence: dict[bool, Convergence]
    profiles: dict[str, Profile]

    def where(self, study: str, **values: object) -> list[Row]:
        """Return the rows of `study` that have these `values`."""
        return [r for r in self.rows[study] if all(r[key] == v for key, v in values.items())]

    def curve(self, study: str, column: str, **values: object) -> list[Estimate]:
        """Return `column` of those rows, with its limits."""
        names = column, f"{column}_low", f"{column}_high"
        return [Estimate(*(row[name] for name in names)) for row in self.where(study, **values)]

    def lead(self, study: str, over: str, method: str = "ao") -> list[Estimate]:
        """Return the rate of `method` less that of `over`, on the same realisations.

        No surface has the same mean rate all along these sweeps. So a lead over it has the trend
        of the mean rate itself, without the noise of the direct link's fading.
        """
        ahead, behind = (self.curve(study, "rate_difference", method=m) for m in (method, over))
        return [
            Estimate(a.value - b.value, a.low - b.high, a.high - b.low)
            for a, b in zip(ahead, behind, strict=True)
        ]


def exceeds(a: Estimate, b: Estimate) -> bool:
    """Whether `a` is above `b` by more than their intervals allow for."""
    return a.value - b.value > math.hypot(a.value - a.low, b.high - b.value)


def rises(curve: list[Estimate]) -> bool:
    """Whether `curve` ends above its start, and no point is above a later one."""
    falls = any(exceeds(a, b) for a, b in itertools.combinations(curve, 2))
    return exceeds(curve[-1], curve[0]) and not falls


def saturates(curve: list[Estimate], knee: int) -> bool:
    """Whether `curve` rises up to the point `knee`, and changes little after it."""
    rise = curve[knee].value - curve[0].value
    rest = max(abs(point.value - curve[knee].value) for point in curve[knee:])
    return rises(curve[: knee + 1]) and rest < SATURATED * rise


def trend(curve: list[Estimate]) -> str:
    """Return the shape of `curve` in a few words."""
    peak = max(curve, key=lambda point: point.value)
    up, down = exceeds(peak, curve[0]), exceeds(peak, curve[-1])
    return [["flat", "falls"], ["rises", "rises, then falls"]][up][down]
