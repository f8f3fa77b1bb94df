"""What two of the paper's figures show and no average does: AO's iterates, and one inner step."""

import dataclasses
import math
from typing import Any, NamedTuple, cast

import numpy as np

from sionna_fris._compile import Complexes, Reals
from sionna_fris.model.channels import Channels
from sionna_fris.model.codebook import Codebook
from sionna_fris.model.transmission import rate
from sionna_fris.solvers.api import solve
from sionna_fris.solvers.inner import select_ports, support_function
from sionna_fris.solvers.kernels.vectors import mrt
from sionna_fris.solvers.solution import Solution
from sionna_fris.studies.definition.plan import Point
from sionna_fris.studies.definition.study import Study, plan_of
from sionna_fris.studies.draws import GAINS, Chunk, reproducibly
from sionna_fris.studies.statistics import Moments

NUM_ITERATIONS, NUM_ANGLES = 10, 14_400


class Convergence(NamedTuple):
    """AO over all realisations of a study.

    `rates` are the moments of the rate at the start and after each iteration, `stopped` counts the
    realisations by the iterations they took, and `falls` counts iterations that lowered the gain.
    """

    rates: list[Moments]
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


def convergence(study: Study, direct_link: bool) -> Convergence:
    """Follow the method "ao" of `study` through its iterations."""
    (point,) = plan_of(dataclasses.replace(study, sweep={"direct_link": [direct_link]})).points
    rates, stopped, falls = [Moments()] * (NUM_ITERATIONS + 1), np.zeros(NUM_ITERATIONS + 1), 0
    for index, size in point.chunks():
        with reproducibly():
            channels = _drawn(point, study.seed, index, size)
            found = _solve(point, channels, trace=True)
            falls += _falls(point, channels)
        steps = rate(found.trace * 10 ** (study.snr_db / 10)).T
        rates = [sofar.merged(Moments.of(step)) for sofar, step in zip(rates, steps, strict=False)]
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
    return cast(Channels, Chunk.of(point, seed, GAINS, index, size).draw().true)


def _solve(point: Point, channels: Channels, **options: Any) -> Solution:
    method: Any = point.methods["ao"].method
    count = point.methods["ao"].num_active
    return solve(channels, point.codebook, count, dataclasses.replace(method, **options))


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
