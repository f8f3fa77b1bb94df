"""The package's own optimizer, as the pipeline calls it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sionna_fris.hardware.base import Amplifiers, Hardware
from sionna_fris.hardware.coupling import Coupling
from sionna_fris.model.channels import Links
from sionna_fris.model.codebook import Codebook
from sionna_fris.model.transmission import mrt
from sionna_fris.objectives.base import Design, Objective
from sionna_fris.objectives.power import Power
from sionna_fris.shim.dispatch import Complexes, along_batch, operations
from sionna_fris.solvers.api import solve
from sionna_fris.solvers.problem import Method, Problem
from sionna_fris.solvers.solution import AnySolution
from sionna_fris.solvers.tuning.search import design_for


@dataclass(frozen=True)
class Search:
    """The settings of `solve`. `FRISOptimizer` has the same attributes and call, for tensors."""

    codebook: Codebook
    num_active: int
    method: Method
    objective: Objective
    coupling: Coupling | None = None
    hardware: Hardware | None = None
    groups: tuple[int, ...] | None = None
    group_sizes: tuple[int, ...] | None = None  # With `groups`; they sum to `num_active`.

    def __call__(
        self,
        channels: Links,
        wideband: bool = False,
        no: ArrayLike | None = None,
        known_ports: NDArray[np.bool_] | None = None,
        chosen: NDArray[np.int64] | None = None,
        ergodic: bool = False,
    ) -> AnySolution:
        """Solve `channels` of arrays.

        Args:
            channels: What is known.
            wideband: Whether their last batch axis is subcarriers.
            no: The noise power for an objective that has none: a number, or one for each entry of
                the first batch axis.
            known_ports: [M], which ports may be used, or None for all.
            chosen: [realisations, 2, K], ports and codewords that take the place of the search.
            ergodic: That of `solve`.
        """

        def as_chosen(problem: Problem) -> AnySolution:
            return problem.solution(*np.asarray(chosen)[problem.rows].swapaxes(0, 1))

        objective, channels = self._at_one_noise(channels, no)
        return solve(
            channels,
            self.codebook,
            self.group_sizes or self.num_active,
            self.method if chosen is None else as_chosen,
            objective=objective,
            wideband=wideband,
            ergodic=ergodic,
            coupling=self.coupling,
            known_ports=None if self.coupling else known_ports,  # Coupling involves every port.
            hardware=self.hardware,
            groups=self.groups,
        )

    def design(self, rows: Links, w: Complexes, wideband: bool, no: ArrayLike | None) -> Design:
        """Return the objective's design for the links `rows`, where `no` is that of a call.

        With amplifiers the ports keep `w`. Otherwise ``rows.bs_ue`` is the whole effective channel.
        """
        objective, rows = self._at_one_noise(rows, no)
        objective = objective.with_ports(self.num_active)
        if not isinstance(self.hardware, Amplifiers):
            return objective.design(np.asarray(rows.bs_ue), wideband)
        whole = rows, slice(None), self.codebook, 1, np.zeros(1, np.int64)
        problem = Problem(*whole, objective=objective, wideband=wideband)
        design = design_for(problem, self.hardware, w[:, None].astype(complex))
        return design if wideband else design._replace(precoder=design.precoder[:, 0])

    def _at_one_noise(self, channels: Links, no: ArrayLike | None) -> tuple[Objective, Links]:
        """Return the objective with one noise power, and channels that even the batch's out."""
        if no is None or not takes_noise(self.objective):
            return self.objective, channels
        powers = np.asarray(no, np.float64)
        if not np.ptp(powers):
            return self.objective.at_noise(float(powers.flat[0])), channels
        if not (powers > 0).all():
            raise ValueError(
                "the link's noise power is 0 for some of the batch and not for the rest: give "
                f"noise powers > 0, or {type(self.objective).__name__}(no=...) to design for one"
            )
        rank = len(channels.batch_shape) + len(channels.link_axes["ris_ue"])
        return self.objective.at_noise(1.0), channels.scaled(along_batch(powers**-0.5, rank))


def power_design(channel: Complexes, wideband: bool) -> Design:
    """Return what ``Power().design`` does for `channel` [..., (F,) R, N], by tensor operations."""
    ops = operations(channel)
    *batch, num_rows, num_bs_ant = ops.shape(channel)
    value, powers = Power().delivered(channel if wideband else channel[..., None, :, :])
    beams = mrt(ops.reshape(ops.matrix_transpose(channel), (*batch, num_bs_ant * num_rows)))
    precoder = ops.reshape(beams, (*batch, num_bs_ant, num_rows))
    return Design(value, powers, precoder)


def takes_noise(objective: Objective | None) -> bool:
    """Whether `objective` has left its noise power to the link."""
    return getattr(objective, "no", 0) is None
