"""Each claim of the paper's results section, decided from a run.

The thresholds give the paper's words their plain meaning. They are not fitted to the results.
All the claims can hold at once. So the paper's remark that the rate fluctuates around its final
value is not among them: it is the opposite of its claim that no iteration lowers the rate.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from sionna_fris.paper.evidence import NUM_ANGLES, NUM_ITERATIONS, Evidence, difference
from sionna_fris.studies.statistics import Estimate

NOTICEABLE_DB = 0.1
NEAR_OPTIMAL = 0.99
CLEARLY_LOWER = 0.01
TYPICAL = 0.95
SATURATED = 0.1  # Of the rise so far.
KNEE_APERTURE = 4
_BENCHMARKS = ("top_h", "random_ports")


class Claim(NamedTuple):
    """A claim, the figure that it is about, what was measured, and the verdict."""

    figure: str
    text: str
    measured: str
    holds: bool


def claims(evidence: Evidence) -> list[Claim]:
    """Return the claims in the paper's order."""
    parts = _iterations, _support, _rates, _optimality
    return [claim for part in parts for claim in part(evidence)]


def _iterations(evidence: Evidence) -> Iterator[Claim]:
    figure, (rates, stopped, falls) = "rate_by_iteration", evidence.convergence[True]
    share = stopped[:NUM_ITERATIONS].sum() / stopped.sum()
    first = (rates[1].mean - rates[0].mean) / (rates[-1].mean - rates[0].mean)
    measured = f"{share:.1%} stop in under ten; the first brings {first:.1%} of the rise"
    yield Claim(figure, "AO typically needs fewer than ten iterations", measured, share >= TYPICAL)
    measured = f"{falls} of {(NUM_ITERATIONS - 1) * rates[0].size} iterations lowered the gain"
    yield Claim(figure, "No iteration lowers the rate", measured, falls == 0)


def _support(evidence: Evidence) -> Iterator[Claim]:
    figure = "support_function"
    general, polygon = evidence.profiles["general"], evidence.profiles["polygon"]
    miss = max(general.peak_error, polygon.peak_error)
    measured = f"peak and optimum differ by at most {miss:.0e} of the optimum"
    yield Claim(figure, "The peak of the support function is the optimum", measured, miss < 1e-6)
    slope = max(general.slope, polygon.slope)
    measured = (
        f"{general.kinks} kinks (general) and {polygon.kinks} (polygon) among {NUM_ANGLES} angles; "
        f"the steepest step is {slope:.2f} of what continuity allows"
    )
    holds = slope <= 1 and max(general.kinks, polygon.kinks) < NUM_ANGLES / 10
    yield Claim(figure, "It is continuous, with finitely many kinks", measured, holds)
    measured = (
        f"a turn by 2π/M_p changes its reflected part by {polygon.aperiodicity:.2%} (polygon) "
        f"and {general.aperiodicity:.2%} (general)"
    )
    holds = polygon.aperiodicity < 1e-9 < general.aperiodicity
    yield Claim(figure, "A polygon codebook makes it regular", measured, holds)


def _rates(evidence: Evidence) -> Iterator[Claim]:
    figure = "rate_by_ports"
    for method in ("ao", *_BENCHMARKS):
        curve = evidence.lead(figure, "no_surface", method)
        yield Claim(figure, f"The rate of {method} rises with M", _added(curve), rises(curve))
    for other in _BENCHMARKS:
        gap = evidence.lead(figure, other)
        measured = f"lead: {_span(gap)} bit/s/Hz"
        yield Claim(figure, f"The lead of ao over {other} grows with M", measured, rises(gap))

    figure = "rate_by_active_ports"
    curve = evidence.lead(figure, "no_surface")
    yield Claim(figure, "The rate rises with M_o", _added(curve), rises(curve))
    yield _is_ahead(evidence, figure, "M_o")
    for other in _BENCHMARKS:
        gaps = evidence.leads_db(figure, other)
        text = f"{other} is noticeably worse, and more so at large M_o"
        measured = f"it is {gaps[0]:.3f} dB behind at the least M_o, {gaps[-1]:.3f} dB at the most"
        yield Claim(figure, text, measured, gaps[-1] >= NOTICEABLE_DB and gaps[-1] > gaps[0])

    figure = "rate_by_aperture"
    curve = evidence.lead(figure, "no_surface")
    knee = [row["aperture"] for row in evidence.where(figure, method="ao")].index(KNEE_APERTURE)
    text = f"The rate rises with W_x, and saturates beyond W_x = {KNEE_APERTURE}"
    yield Claim(figure, text, _added(curve), saturates(curve, knee))
    yield _is_ahead(evidence, figure, "W_x")

    figure = "rate_by_phases"
    curve = evidence.lead(figure, "no_surface")
    text = "The rate rises with M_p, and saturates"
    yield Claim(figure, text, _added(curve), saturates(curve, len(curve) - 2))
    yield _is_ahead(evidence, figure, "M_p")
    yield _is_ahead(evidence, "rate_by_snr", "SNR")


def _optimality(evidence: Evidence) -> Iterator[Claim]:
    def curve(figure: str, method: str) -> list[Estimate]:
        return evidence.curve(figure, "optimality", method=method, direct_link=True)

    figure = "optimality_by_active_ports"
    own = curve(figure, "ao")
    measured = f"Δ_G: {_span(own, '.5f')}"
    holds = min(point.value for point in own) >= NEAR_OPTIMAL
    yield Claim(figure, "At M = 5, ao is near the optimum", measured, holds)
    for other in _BENCHMARKS:
        theirs = curve(figure, other)
        gap = max(a.value - b.value for a, b in zip(own, theirs, strict=True))
        measured = f"Δ_G: {_span(theirs, '.5f')}; at most {gap:.5f} below ao"
        text = f"{other} has a significantly lower Δ_G"
        yield Claim(figure, text, measured, gap >= CLEARLY_LOWER)
    figure = "optimality_by_phases"
    own = curve(figure, "ao")
    measured = f"Δ_G: {_span(own, '.6f')}"
    holds = own[-1].value >= NEAR_OPTIMAL and exceeds(own[-1], own[0])
    yield Claim(figure, "Δ_G climbs to one as M_p grows", measured, holds)
    holds = own[0].value >= NEAR_OPTIMAL
    yield Claim(figure, "ao is near the optimum even at small M_p", measured, holds)


def _is_ahead(evidence: Evidence, figure: str, symbol: str) -> Claim:
    spans = []
    for other in _BENCHMARKS:
        gaps = evidence.leads_db(figure, other)
        ends = dict.fromkeys(f"{gap:.3f}" for gap in (min(gaps), max(gaps)))
        spans.append(f"{' to '.join(ends)} dB over {other}")
    holds = all(point.low > 0 for other in _BENCHMARKS for point in evidence.lead(figure, other))
    return Claim(figure, f"ao has the highest rate at every {symbol}", "; ".join(spans), holds)


def _added(curve: list[Estimate]) -> str:
    return f"rate over no surface: {_span(curve)} bit/s/Hz"


def _span(curve: list[Estimate], form: str = ".2e") -> str:
    return ", ".join(format(point.value, form) for point in curve)


def exceeds(a: Estimate, b: Estimate) -> bool:
    """Whether `a` is above `b` by more than their intervals allow for."""
    return difference(a, b).low > 0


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
