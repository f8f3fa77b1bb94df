"""Beyond the paper: what a fluid surface keeps once its ports couple and have to be measured."""

import math
from fractions import Fraction

from sionna_fris.paper.evidence import Evidence
from sionna_fris.plots.quantity import Row
from sionna_fris.studies.statistics import Estimate, with_interval

APERTURE = 2  # In wavelengths, as in gain_by_spacing.toml.
OFF_PORTS = {"absorbing": "Off ports absorb", "open": "Off ports are open circuits"}
# The swept column of each study of knowledge, and its label.
KNOWLEDGE = {
    "knowledge_by_block": ("coherence_block", "Coherence block (symbols)"),
    "knowledge_by_speed": ("speed", "Speed (m/s)"),
}
UNCOUPLED, _KNOWN, _UNKNOWN = "no coupling", "coupling known", "coupling unknown"


def gain_over_ris(evidence: Evidence, off: str) -> list[Row]:
    """Return rows with the ``spacing``, and the ``lead_db`` of each method over the ordinary RIS.

    That RIS is the first point of the sweep, where all ports are on. It has the same kind of
    coupling as the surface that it is compared with, and knows it. K fixed ports of the dense grid
    would flatter the fluid surface, since they would lose power to off ports that a RIS lacks.
    """

    def gains(method: str) -> dict[int, Estimate]:
        study = "gain_by_spacing_uncoupled" if method == UNCOUPLED else "gain_by_spacing"
        values = {"method": method} | ({} if method == UNCOUPLED else {"coupling_off": off})
        sides = (row["side"] for row in evidence.where(study, **values))
        return dict(zip(sides, evidence.curve(study, "gain_db", **values), strict=True))

    rows = []
    for method, ordinary in ((UNCOUPLED, UNCOUPLED), (_KNOWN, _KNOWN), (_UNKNOWN, _KNOWN)):
        first, ris = min(gains(ordinary).items())
        for side, gain in gains(method).items():
            is_the_ris = (method, side) == (ordinary, first)
            lead = Estimate(0.0, 0.0, 0.0) if is_the_ris else _difference(gain, ris)
            point = {"method": method, "side": side, "spacing": APERTURE / side}
            rows.append(point | with_interval("lead_db", lead))
    return rows


def rate_over_ris(evidence: Evidence, study: str) -> list[Row]:
    """Return the fluid surface's rows, with its ``lead`` over the RIS that learns likewise."""
    rates = zip(evidence.rows[study], evidence.curve(study, "rate"), strict=True)
    return [
        row
        | {"method": row["method"].removeprefix("FRIS, ")}
        | with_interval("lead", _difference(fluid, fixed))
        for (row, fluid), (_, fixed) in zip(rates, rates, strict=True)  # They take turns.
    ]


def spacing(row: Row) -> str:
    """Return the spacing of one of those rows in wavelengths, as in ``1/4``."""
    return str(Fraction(APERTURE, row["side"]))


def _difference(a: Estimate, b: Estimate) -> Estimate:
    """Return ``a - b``, for independent estimates."""
    value = a.value - b.value
    below = math.hypot(a.value - a.low, b.high - b.value)
    return Estimate(value, value - below, value + math.hypot(a.high - a.value, b.value - b.low))
