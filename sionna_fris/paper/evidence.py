"""What the verdicts on the paper rest on: its studies' results, AO's iterates and an inner step."""

import dataclasses
import math
from fractions import Fraction
from typing import NamedTuple, cast

import numpy as np

from sionna_fris._compile import Complexes, Reals
from sionna_fris.model.channels import Channels
from sionna_fris.model.codebook import Codebook
from sionna_fris.model.transmission import rate
from sionna_fris.plots.quantity import Row
from sionna_fris.solvers.api import resolve_method, solve
from sionna_fris.solvers.inner import select_ports, support_function
from sionna_fris.solvers.kernels.vectors import mrt
from sionna_fris.solvers.solution import Solution
from sionna_fris.studies.definition.plan import Point
from sionna_fris.studies.definition.study import Study, plan_of
from sionna_fris.studies.draws import GAINS, chunk_of, reproducibly
from sionna_fris.studies.statistics import Estimate, Summary, with_interval

NUM_ITERATIONS, NUM_ANGLES = 10, 14_400
APERTURE = 2  # In wavelengths, as in gain_by_spacing.toml.
UNCOUPLED, _KNOWN, _UNKNOWN = "no coupling", "coupling known", "coupling unknown"


class Convergence(NamedTuple):
    """AO over all realisations of a study.

    `rates` are the moments of the rate at the start and after each iteration, `stopped` counts the
    realisations by the iterations they took, and `falls` counts iterations that lowered the gain.
    """

    rates: list[Summary]
    stopped: Reals
    falls: int


class InnerStep(NamedTuple):
    """The arguments of `select_ports` for one realisation."""

    h: Complexes
    codebook: Codebook
    num_active: int
    direct: complex


class Profile(NamedTuple):
    """What a support function shows on a grid of `NUM_ANGLES` angles.

    Attributes:
        peak_error: The distance of its peak from the optimal amplitude, as a share of that.
        kinks: The angles at which the furthest vertex changes.
        slope: Its steepest step over the length of the longest vertex, which bounds the slope of
            any continuous support function.
        aperiodicity: How much a turn by 2 pi / M_p changes its reflected part, over its peak.
    """

    peak_error: float
    kinks: int
    slope: float
    aperiodicity: float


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

    def leads_db(self, study: str, over: str) -> list[float]:
        """Return the gain of "ao" less that of the method `over`."""
        return [-row["relative_gain_db"] for row in self.where(study, method=over)]

    def gain_over_ris(self, off: str) -> list[Row]:
        """Return rows with the ``spacing``, and each method's ``lead_db`` over the ordinary RIS.

        That RIS is the first point of the sweep, where all ports are on. It has the coupling of the
        surface that it is compared with, and knows it. K fixed ports of the dense grid would
        flatter the fluid surface, since they would lose power to off ports that a RIS lacks.
        """

        def gains(method: str) -> dict[int, Estimate]:
            study = "gain_by_spacing_uncoupled" if method == UNCOUPLED else "gain_by_spacing"
            values = {"method": method} | ({} if method == UNCOUPLED else {"coupling_off": off})
            sides = (row["side"] for row in self.where(study, **values))
            return dict(zip(sides, self.curve(study, "gain_db", **values), strict=True))

        rows = []
        for method, ordinary in ((UNCOUPLED, UNCOUPLED), (_KNOWN, _KNOWN), (_UNKNOWN, _KNOWN)):
            first, ris = min(gains(ordinary).items())
            for side, gain in gains(method).items():
                is_the_ris = (method, side) == (ordinary, first)
                lead = Estimate(0.0, 0.0, 0.0) if is_the_ris else difference(gain, ris)
                point = {"method": method, "side": side, "spacing": APERTURE / side}
                rows.append(point | with_interval("lead_db", lead))
        return rows

    def rate_over_ris(self, study: str) -> list[Row]:
        """Return the fluid surface's rows, with its ``lead`` over the RIS that learns likewise."""
        rates = zip(self.rows[study], self.curve(study, "rate"), strict=True)
        return [
            row
            | {"method": row["method"].removeprefix("FRIS, ")}
            | with_interval("lead", difference(fluid, fixed))
            for (row, fluid), (_, fixed) in zip(rates, rates, strict=True)  # They take turns.
        ]


def spacing(row: Row) -> str:
    """Return the spacing of a row of `gain_over_ris` in wavelengths, as in ``1/4``."""
    return str(Fraction(APERTURE, row["side"]))


def difference(a: Estimate, b: Estimate) -> Estimate:
    """Return ``a - b``, for independent estimates."""
    value = a.value - b.value
    below = math.hypot(a.value - a.low, b.high - b.value)
    return Estimate(value, value - below, value + math.hypot(a.high - a.value, b.value - b.low))


def convergence(study: Study, direct_link: bool) -> Convergence:
    """Follow the method "ao" of `study` through its iterations."""
    (point,) = plan_of(dataclasses.replace(study, sweep={"direct_link": [direct_link]})).points
    rates, stopped, falls = [Summary()] * (NUM_ITERATIONS + 1), np.zeros(NUM_ITERATIONS + 1), 0
    for index, size in point.chunks():
        with reproducibly():
            channels = _drawn(point, study.seed, index, size)
            found = _solve(point, channels, trace=True)
            falls += _falls(point, channels)
        steps = rate(found.trace * 10 ** (study.snr_db / 10)).T
        rates = [sofar.merged(Summary.of(step)) for sofar, step in zip(rates, steps, strict=False)]
        np.add.at(stopped, found.iterations.clip(max=NUM_ITERATIONS), 1)
    return Convergence(rates, stopped, falls)


def inner_step(study: Study) -> InnerStep:
    """Return the inner step of the first realisation, at the beamformer where "ao" ends."""
    (point,) = plan_of(study).points
    with reproducibly():
        channels = _drawn(point, study.seed, 0, 1)
        f = _solve(point, channels).f
        # The common phase of f is free, and that of MRT would always put the optimum at angle 0.
        h, direct = _under(channels, f * np.exp(-1j * np.angle(f[:, :1])))
    return InnerStep(h[0], point.codebook, study.num_active, complex(direct[0]))


def profile(step: InnerStep) -> Profile:
    """Measure the support function of `step`."""
    h, codebook, count, direct = step
    angles = np.linspace(0, 2 * np.pi, NUM_ANGLES, endpoint=False)
    whole = support_function(h, codebook, count, angles, direct)
    both = angles, angles + 2 * np.pi / codebook.size
    reflected, turned = support_function(h, codebook, count, both).value
    return Profile(
        peak_error=abs(float(whole.value.max()) / math.sqrt(select_ports(*step).gain) - 1),
        kinks=int(np.count_nonzero(whole.vertex != np.roll(whole.vertex, 1))),
        slope=float(np.abs(np.diff(whole.value)).max() / angles[1] / np.abs(whole.vertex).max()),
        aperiodicity=float(np.abs(turned - reflected).max() / reflected.max()),
    )


def _drawn(point: Point, seed: int, index: int, size: int) -> Channels:
    return cast(Channels, chunk_of(point, seed, GAINS, index, size)().true)


def _solve(point: Point, channels: Channels, **options: object) -> Solution:
    method, count, *_ = point.methods["ao"]
    return solve(channels, point.codebook, count, resolve_method(method or "ao", **options))


def _under(channels: Channels, f: Complexes) -> tuple[Complexes, Complexes]:
    """Return h [B, M] and d [B] under the beamformers `f` [B, N]."""
    direct = channels.effective(np.zeros(channels.num_ports))
    return np.einsum("bmn,bn->bm", channels.cascade(), f), np.sum(direct * f, axis=-1)


def _falls(point: Point, channels: Channels) -> int:
    """Alternate with no safeguard: the method keeps its best iterate, so its trace cannot fall."""
    first = _solve(point, channels, max_iterations=1)
    f, gain, falls = first.f, first.gain, 0
    for _ in range(NUM_ITERATIONS - 1):
        h, direct = _under(channels, f)
        x = channels.effective(select_ports(h, point.codebook, first.ports.shape[-1], direct).w)
        f, before, gain = mrt(x), gain, np.sum(np.abs(x) ** 2, axis=-1)
        falls += int(np.count_nonzero(gain < before * (1 - 1e-12)))
    return falls
