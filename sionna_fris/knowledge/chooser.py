"""Kinds of knowledge that choose the configuration themselves, with no estimate of the channel."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sionna_fris._compile import Complexes, Integers, Reals
from sionna_fris.hardware.coupling import Coupling
from sionna_fris.knowledge.base import Knowledge, heard_under, noise_power
from sionna_fris.model.channels import MIMOChannels
from sionna_fris.model.codebook import Codebook
from sionna_fris.objectives.base import Objective, squared
from sionna_fris.shim.dispatch import along_batch
from sionna_fris.shim.randomness import NumPyRandomness
from sionna_fris.solvers.problem import Method
from sionna_fris.solvers.solution import AnySolution


class Testbed(NamedTuple):
    """B realisations as a `Chooser` meets them: arrays, whatever the link runs on.

    Attributes:
        true: The links [B, F], with F = 1 on a flat channel. Only `read` may reveal them.
        no: The link's noise power, a number or [B], or None.
        coupling: The true coupling between the ports.
        rng: For everything random.
        codebook: This and the next three are the optimizer's.
        fadings: Further draws [D, B, F] with the same users, or [D, 1, F] for all realisations.
        solve_ergodic: Runs the optimizer on draws [B or 1, D, F], for the realisations listed.
    """

    true: MIMOChannels
    no: Reals | None
    coupling: Coupling | None
    rng: np.random.Generator
    codebook: Codebook
    num_active: int
    method: Method
    objective: Objective
    fadings: MIMOChannels | None
    solve_ergodic: Callable[[MIMOChannels, Integers], AnySolution]

    def read(self, w: Complexes, no: float | None = None) -> Reals:
        """Return [B, T], the power that is heard under the patterns `w`, [T, M] or [B, T, M].

        Each row in turn sends a pilot of unit power, and the power is summed over the rows, the
        antennas and the band. Each antenna adds noise of the power `no`, or else the link's.
        """
        heard = heard_under(self.true, w if w.ndim == 2 else w[:, None], self.coupling)
        deviation = along_batch(np.sqrt(noise_power("Readings", no, self.no)), heard.ndim)
        heard = heard + deviation * NumPyRandomness(self.rng).complex_normal(heard.shape)
        return squared(heard).sum(axis=(1, 2, 4))


class Chooser(Knowledge):
    """Knowledge that goes straight to a configuration.

    Once the surface is set, the base station measures the channel that results, and precodes for
    it. That takes a slot for each row, which `num_slots` must count.

    Attributes:
        fadings: How many further draws of the channel it needs.
    """

    fadings: int = 0

    def choose(self, testbed: Testbed) -> tuple[Integers, Integers]:
        """Return the ports and their codewords, each [B, K]."""
        raise NotImplementedError
