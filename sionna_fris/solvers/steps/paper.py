"""The paper's two steps, which keep the best vertex along a list of directions."""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from sionna_fris import _checks
from sionna_fris._compile import Complexes, Integers, Reals, kernel, leaf
from sionna_fris.model.codebook import Codebook
from sionna_fris.solvers.kernels.codewords import CodewordTable, table_of
from sionna_fris.solvers.steps.support import Selection, furthest_vertex, new_pool, probe_rows

_MAX_PORTS = 1024


@dataclass(frozen=True)
class GridStep:
    r"""``"grid"``: the best vertex along n equally spaced directions.

    The amplitude :math:`|d + \sum_m w_m h_m|` that it finds is at least :math:`\cos(\pi / n)` of
    the optimum's. This is Algorithm 1 of H.-B. Jeon, "Beamforming Gain Maximization for Fluid
    Reconfigurable Intelligent Surface: A Minkowski Geometry Approach". It is called as every
    `Step` is.

    Args:
        num_directions: The number of directions, n.

    Example:
        >>> best = fris.select_ports([1, 2j, -3], fris.Codebook.uniform(4), 2, method=GridStep(4))
        >>> best.gain.round(9).item(), best.upper_bound.round(9).item()
        (25.0, 25.0)
    """

    num_directions: int = 64

    def __post_init__(self) -> None:
        _checks.integer("num_directions", self.num_directions)

    def __call__(
        self, h: Complexes, d: Complexes, codebook: Codebook, num_active: int
    ) -> Selection:
        count = self.num_directions
        directions = np.exp(2j * np.pi * np.arange(count) / count)[None]
        ports, codewords, support = probe_rows(h, d, table_of(codebook), num_active, directions)
        # Some direction lies within pi / count of the optimum, and sees that much of it.
        bound = (support[:, 0] / np.cos(np.pi / count)) ** 2 if count > 2 else np.inf
        return Selection(ports[:, 0], codewords[:, 0], bound, count)


@dataclass(frozen=True)
class CriticalAnglesStep:
    r"""``"critical_angles"``: one probe between each two directions at which the vertex changes.

    It maximises :math:`|d + \sum_m w_m h_m|` exactly, for uniform codebooks and up to 1,024 ports.
    This is Algorithm 2 of H.-B. Jeon, "Beamforming Gain Maximization for Fluid Reconfigurable
    Intelligent Surface: A Minkowski Geometry Approach". The breakpoints are the quantisation
    boundaries and every crossing of two ports' scores; the paper's Remark 1 leaves out the
    crossings between boundaries, and can then miss the optimum. It is called as every `Step` is.

    Example:
        >>> h, d, step = [3 + 6j, 2 - 7j, -2 - 3j], -3 - 1j, CriticalAnglesStep()
        >>> fris.select_ports(h, fris.Codebook.uniform(2), 1, d, step).gain.round(9).item()
        85.0
    """

    def __call__(
        self, h: Complexes, d: Complexes, codebook: Codebook, num_active: int
    ) -> Selection:
        if not (codebook.is_uniform or codebook == Codebook.uniform(1)):
            raise ValueError(
                f"codebook={codebook} is not uniform, as 'critical_angles' needs: "
                "use 'exact', which takes any codebook"
            )
        if h.shape[1] > _MAX_PORTS:
            raise ValueError(
                f"{h.shape[1]} ports are too many for 'critical_angles' (at most {_MAX_PORTS}): "
                "use 'exact', which gives the same gain"
            )
        return Selection(*_critical_rows(h, d, table_of(codebook), num_active))


@leaf
def _breakpoints(out: Reals, h: Complexes, start: float, width: float) -> int:
    """Write the breakpoints in a sector of one codeword's `width`, as angles from its `start`."""
    turn = cmath.rect(1.0, width)
    out[0], out[1] = 0.0, width
    count = 2
    for m in range(len(h)):
        out[count] = (cmath.phase(h[m]) + width / 2 - start) % width
        count += 1
        for n in range(m):
            # Scores tie at a right angle to the difference of the two ports' points. The points
            # are then under one codeword apart in phase, which leaves two pairs up to rotation.
            apart = (cmath.phase(h[m]) - cmath.phase(h[n])) % width
            behind = cmath.rect(abs(h[n]), cmath.phase(h[m]) - apart)
            for point in (behind, behind * turn):
                for side in (-math.pi / 2, math.pi / 2):
                    tie = cmath.phase(h[m] - point) + side
                    offset = (tie - cmath.phase(h[m]) + math.pi) % (2 * math.pi) - math.pi
                    if abs(offset) <= width / 2:
                        out[count] = (tie - start) % width
                        count += 1
    return count


@kernel
def _critical_rows(
    h: Complexes, d: Complexes, table: CodewordTable, num_active: int
) -> tuple[Integers, Integers, Reals, Integers]:
    count, num_ports = h.shape
    ports = np.empty((count, num_active), np.int64)
    codewords = np.empty_like(ports)
    gain, probes = np.empty(count), np.empty(count, np.int64)
    pool = new_pool(np.zeros(num_ports, np.int64), np.full(1, num_active))
    angles = np.empty(2 * num_ports**2 + 2)
    directions = np.empty(len(angles), np.complex128)
    # The reflected sum repeats every codeword, so the sector about arg d holds the optimum.
    width = 2 * math.pi / table.sizes[0]
    for b in range(count):
        start = cmath.phase(d[b]) - width / 2
        probes[b] = _breakpoints(angles, h[b], start, width) - 1
        angles[: probes[b] + 1].sort()
        for i in range(probes[b]):
            directions[i] = cmath.rect(1.0, start + (angles[i] + angles[i + 1]) / 2)
        # Each probe finds the paper's C_l for its interval, and the longest one is the optimum.
        gain[b], _ = furthest_vertex(
            ports[b], codewords[b], h[b], d[b], table, directions[: probes[b]], pool
        )
    return ports, codewords, gain, probes
