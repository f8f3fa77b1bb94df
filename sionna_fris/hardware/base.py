"""What every kind of port is, and the errors in the phases that it takes."""

import math

import numpy as np
from numpy.typing import ArrayLike

from sionna_fris.model.channels import Links, port_coefficients
from sionna_fris.shim.dispatch import Complexes, Randomness, Reals, operations


class Hardware:
    """Ports whose coefficient, on each of S sides, is a codeword times an amplitude of their own.

    This base is the passive port, which has one side and the amplitude 1.

    Attributes:
        no: The noise power that a port adds to what it takes in.
        power: The most that all ports together may send.
    """

    no: float = 0.0
    power: float = math.inf

    def sides(self, num_rows: int) -> Reals:
        """Return [S, R], which is 1 where a row lies on a side, and else 0."""
        return np.ones((1, num_rows))

    def amplitudes(self, gains: Reals, costs: Reals) -> Reals:
        """Return the allowed a [..., S, M] that maximise the sum of ``2 gains a - costs a^2``."""
        return np.ones_like(gains)

    def check(self, num_rows: int, num_active: int) -> None:
        """Refuse a problem that these ports do not fit."""

    def towards_rows(self, channels: Links, w: ArrayLike | Complexes) -> Complexes:
        """Return [..., R, M], the channel from what each port takes in to each row."""
        ris_ue, w = channels.as_mimo().ris_ue, port_coefficients(w, channels.num_ports)
        return ris_ue * operations(*channels).like(self.on_rows(w, channels.num_rows), ris_ue)

    def on_rows(self, w: Complexes, num_rows: int) -> Complexes:
        """Return [..., R or 1, M], the coefficients that each row sees."""
        return w[..., None, :]

    def channel(self, channels: Links, w: ArrayLike | Complexes) -> Complexes:
        """Return [..., R, N], the effective channel with `w`, of arrays or of tensors."""
        rows = channels.as_mimo()
        through_ports = self.towards_rows(rows, w) @ rows.bs_ris
        return through_ports if rows.bs_ue is None else rows.bs_ue + through_ports


def refuse_coupling(hardware: Hardware, is_coupled: bool) -> None:
    """Refuse `hardware` whose ports are coupled."""
    if is_coupled:
        raise ValueError(
            f"{type(hardware).__name__} with coupling is not modelled, since the network is that "
            "of passive ports with one side: leave out one of them"
        )


def with_phase_noise(w: Complexes, spread_deg: float, randomness: Randomness) -> Complexes:
    """Return `w` times exp(j e), each e Gaussian with the standard deviation `spread_deg`."""
    if not spread_deg:
        return w
    ops = operations(w)
    error = math.radians(spread_deg) * randomness.normal(ops.shape(w))
    return w * ops.like(ops.make_complex(ops.cos(error), ops.sin(error)), w)
