"""The textbook rules that steer and focus a surface."""

from dataclasses import dataclass

import numpy as np

from sionna_fris.model.codebook import nearest_codewords
from sionna_fris.model.surface import Surface
from sionna_fris.solvers.methods.base import MethodSettings
from sionna_fris.solvers.methods.fixed_ports import layout, nearest_known
from sionna_fris.solvers.problem import Problem
from sionna_fris.solvers.solution import AnySolution


@dataclass(frozen=True)
class PhaseGradient(MethodSettings):
    r"""``"phase_gradient"``: a linear phase profile or a lens, rounded to the nearest codewords.

    .. math:: \theta_m = \theta_0 + a \, \text{column}_m + b \, \text{row}_m,
        \qquad \text{or for a lens} \quad \theta_m = \theta_0 - \arg h_m

    The gradient undoes the mean step in phase from one port to the next, along the rows and along
    the columns. On `Scenario.line_of_sight` that is the generalised law of reflection. A lens
    undoes each port's own phase, which there is the length of its path. Both are turned to add to
    the direct link, and use the K ports of `Surface.spread_ports`. Of several antennas or users,
    they serve the strongest combination. Amplitudes, coupling and the objective play no part.

    Args:
        lens: Whether to focus, and not only steer.
        surface: The layout. By default a square if M is a square number, and else a single row.

    Example:
        >>> channels = fris.Channels.from_cascade([[1], [1j], [-1]])
        >>> fris.solve(channels, fris.Codebook.uniform(4), 3, "phase_gradient").codewords.tolist()
        [0, 3, 2]
    """

    lens: bool = False
    surface: Surface | None = None

    def __call__(self, problem: Problem) -> AnySolution:
        if not (self.lens or problem.known_ports.all()):
            raise ValueError(
                "a phase gradient is read from neighbouring ports, and some were not measured: "
                "measure all ports, or give lens=True"
            )
        surface = layout(self.surface, len(problem.known_ports))
        ports = nearest_known(problem, surface, surface.spread_ports(problem.num_active))
        beam = np.linalg.svd(problem.cascade, full_matrices=False)[2][:, 0].conj()
        h, direct = (problem.cascade @ beam[..., None])[..., 0], (problem.direct * beam).sum(-1)
        if self.lens:
            phases = -np.angle(h[:, ports])
        else:
            grid = h.reshape(-1, surface.cols, surface.rows)
            per_col = (grid[:, :-1] * grid[:, 1:].conj()).sum((1, 2))
            per_row = (grid[..., :-1] * grid[..., 1:].conj()).sum((1, 2))
            phases = np.angle(np.stack([per_col, per_row], -1)) @ np.divmod(ports, surface.rows)
        reflected = (h[:, ports] * np.exp(1j * phases)).sum(-1)
        # With no direct link any common phase will do, and the first port gets 0.
        phases += np.where(direct == 0, -phases[:, 0], np.angle(direct * reflected.conj()))[:, None]
        return problem.solution(ports, nearest_codewords(problem.codebook, ports, phases))
