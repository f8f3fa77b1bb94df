"""The public edge of the inner step, which serves one antenna."""

from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from sionna_fris import _checks
from sionna_fris._compile import Complexes, Integers, Reals
from sionna_fris.model.channels import Channels
from sionna_fris.model.codebook import Codebook, check_codebook
from sionna_fris.model.surface import check_num_active
from sionna_fris.solvers.api import solve_in_pieces
from sionna_fris.solvers.kernels.codewords import table_of
from sionna_fris.solvers.problem import Problem
from sionna_fris.solvers.registry import STEPS, is_builtin, resolve
from sionna_fris.solvers.solution import AnySolution, Solution
from sionna_fris.solvers.steps.support import Selection, Step, probe_rows


def select_ports(
    h: ArrayLike,
    codebook: Codebook,
    num_active: int,
    direct: ArrayLike | None = None,
    method: str | Step = "exact",
    **options: object,
) -> Solution:
    r"""Choose the ports and their codewords for one antenna, or under a given beamformer.

    .. math:: \max_w \Big| d + \sum_m w_m h_m \Big|^2, \qquad K \text{ of the } w_m \ne 0

    This is the inner step of H.-B. Jeon, "Beamforming Gain Maximization for Fluid Reconfigurable
    Intelligent Surface: A Minkowski Geometry Approach".

    Args:
        h: [..., M], the channel through each port, as complex amplitudes.
        codebook: The coefficients that a port can take.
        num_active: How many ports are on, K.
        direct: [...], the direct link d, or None.
        method: ``"exact"``, ``"grid"`` or ``"critical_angles"``; the settings object of one of
            them; or a `Step` of your own.
        options: Fields of the method's settings.

    Returns:
        A `Solution` for one antenna, whose `iterations` are the directions probed.

    Example:
        >>> best = select_ports([3 + 6j, 2 - 7j, -2 - 3j], Codebook.uniform(2), 1, direct=-3 - 1j)
        >>> best.ports.tolist(), best.codewords.tolist(), round(float(best.gain))
        ([0], [1], 85)
    """
    step = resolve("method", method, STEPS, **options)
    h, d = _scalar_channels(h, direct)

    def one_step(problem: Problem) -> AnySolution:
        found = step(problem.cascade[..., 0], problem.direct[:, 0], codebook, problem.num_active)
        return problem.solution(**Selection(*found)._asdict())

    channels = Channels._make([np.ones((h.shape[-1], 1), np.complex128), h, d[..., None]])
    whole = Problem(channels, slice(None), codebook, num_active, np.zeros(1, np.int64))
    return cast(Solution, solve_in_pieces(one_step, whole, is_builtin(step, STEPS)))


class Support(NamedTuple):
    """The support function at A angles, and what attains it.

    Attributes:
        value: [..., A], the largest projection of a feasible sum on each direction.
        vertex: [..., A], that sum: a vertex of the feasible polygon.
        ports: [..., A, K], its active ports, ascending.
        codewords: [..., A, K], their codewords.

    Example:
        >>> fris.support_function([1, 2j], fris.Codebook.uniform(2), 1, np.pi / 2).ports.tolist()
        [1]
    """

    value: Reals
    vertex: Complexes
    ports: Integers
    codewords: Integers


def support_function(
    h: ArrayLike,
    codebook: Codebook,
    num_active: int,
    angles: ArrayLike,
    direct: ArrayLike | None = None,
) -> Support:
    r"""Return how far the feasible sums reach along each direction, and what reaches furthest.

    .. math:: \max_w \Re\Big\{ e^{-j\phi} \Big( d + \sum_m w_m h_m \Big) \Big\},
        \qquad K \text{ of the } w_m \ne 0

    Its peak over :math:`\phi` is the amplitude that `select_ports` finds.

    Args:
        h, codebook, num_active, direct: As in `select_ports`, where `h` is [..., M].
        angles: [A], or any shape in its place: the directions :math:`\phi` in radians.

    Returns:
        A `Support`, whose `value` is [..., A].

    Example:
        >>> support_function([1, 2j], Codebook.uniform(2), 1, [0, np.pi / 2]).value.tolist()
        [1.0, 2.0]
    """
    h, d = _scalar_channels(h, direct)
    check_codebook(codebook, h.shape[-1])
    count = check_num_active(num_active, h.shape[-1])
    phi = _checks.complex_array("angles", angles)
    if phi.imag.any():
        raise ValueError(f"angles={_checks.brief(angles)} is complex: give real angles in radians")
    batch = np.broadcast_shapes(h.shape[:-1], d.shape)
    h = np.full((*batch, h.shape[-1]), h, np.complex128).reshape(-1, h.shape[-1])
    d = np.full(batch, d, np.complex128).reshape(-1)
    directions = np.exp(1j * phi.astype(np.complex128)).reshape(-1, 1)
    ports, codewords, value = probe_rows(h, d, table_of(codebook), count, directions)
    points = np.take_along_axis(h[:, None], ports, 2) * codebook.coefficients(ports, codewords)
    fields = value, d[:, None] + points.sum(axis=2), ports, codewords
    return Support._make(a.reshape(batch + phi.shape + a.shape[2:]) for a in fields)


def _scalar_channels(h: ArrayLike, direct: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
    h = _checks.complex_array("h", h)
    d = _checks.complex_array("direct", 0 if direct is None else direct)
    if not h.ndim or not h.shape[-1]:
        raise _checks.wrong_shape("h", h.shape, "[..., ports], with at least one port")
    try:
        np.broadcast_shapes(h.shape[:-1], d.shape)
        fits = h.ndim == 1 or d.ndim < h.ndim  # [B, 1] against [B, M] would pair all with all.
    except ValueError:
        fits = False
    if not fits:
        raise ValueError(
            f"direct has shape {d.shape} but h has {h.shape}: give direct as {h.shape[:-1]}, "
            "one number for each realisation"
        )
    return h, d
