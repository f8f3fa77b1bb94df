"""Ports that amplify."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from sionna_fris import _checks
from sionna_fris.hardware.base import Hardware
from sionna_fris.model.channels import Links, port_coefficients
from sionna_fris.shim.dispatch import Complexes, Reals, operations, scaled


@dataclass(frozen=True, kw_only=True)
class Amplifiers(Hardware):
    r"""An active surface: each port that is on has a gain of its own, and adds noise before it.

    `w` is a codeword times the port's gain. With G for ``bs_ris``, A for ``ris_ue`` and the
    precoder P, the rows' noise grows by this covariance, and the ports keep to this budget:

    .. math:: N_a \, A \, \text{diag}(|w|^2) \, A^H, \qquad
        \sum_m |w_m|^2 \big(\|G_m P\|^2 + N_a\big) \le \text{power}

    So the precoder may send less than the base station's power of 1, to which all powers are
    relative. Over a band they are means. The model is that of Zhang et al., "Active RIS vs. Passive
    RIS: Which Will Prevail in 6G?". It covers the downlink without coupling, for a rate objective.

    Args:
        max_gain_db: The highest gain of a port, or ``inf``.
        no: :math:`N_a`, the noise power of each amplifier at its input.
        power: The most that all ports together may send, noise included.

    Example:
        >>> active = fris.Amplifiers(max_gain_db=20, no=1, power=8)
        >>> one_port, rate = fris.Channels([[1]], [1]), fris.Capacity(no=4)
        >>> best = fris.solve(one_port, fris.Codebook([1]), 1, objective=rate, hardware=active)
        >>> best.w.round(6).tolist(), round(2 ** best.value.item() - 1, 6)  # The gain, and the SNR.
        ([(2+0j)], 0.5)
    """

    max_gain_db: float = field()
    no: float = field()
    power: float = field()

    def __post_init__(self) -> None:
        vars(self).update(
            max_gain_db=_checks.real("max_gain_db", self.max_gain_db, 0, infinite=True),
            no=_checks.real("no", self.no, 0),
            power=_checks.positive("power", self.power),
        )

    def check(self, num_rows: int, num_active: int) -> None:
        if num_active * self.no >= self.power:
            raise ValueError(
                f"the noise of {num_active} amplifiers, {num_active * self.no:g} before any gain, "
                f"uses up power={self.power:g}: give a larger power, or a smaller no; both are "
                "relative to the base station's 1"
            )

    def amplitudes(self, gains: Reals, costs: Reals) -> Reals:
        return np.clip(gains / costs, 0, 10 ** min(self.max_gain_db / 20, 50))

    def covariance(self, channels: Links, w: ArrayLike | Complexes) -> Complexes:
        """Return [..., R, R], the covariance of the amplifiers' noise at the rows."""
        return self.covariance_through(self.towards_rows(channels, w))

    def covariance_through(self, paths: Complexes) -> Complexes:
        """Return `covariance`, given the channel `paths` [..., R, M] from the ports' inputs."""
        ops, spread = operations(paths), scaled(paths, self.no**0.5)
        return spread @ ops.conj(ops.matrix_transpose(spread))

    def sent(self, channels: Links, w: ArrayLike | Complexes, precoder: Complexes) -> Reals:
        """Return [...], the power that the ports send under `precoder` [..., N, S]."""
        ops, bs_ris = operations(*channels), channels.bs_ris
        taken_in = ops.reduce_sum(ops.absolute(bs_ris @ ops.like(precoder, bs_ris)) ** 2, -1)
        gains = ops.absolute(ops.like(port_coefficients(w, channels.num_ports), bs_ris)) ** 2
        return ops.reduce_sum(gains * (taken_in + self.no), -1)


def whitening(covariance: Complexes, together: Reals) -> Complexes:
    """Return W [..., R, R], after which a noise of ``I + covariance`` has the covariance I.

    Rows are mixed only where `together` [R, R] is 1, that is, where one receiver has both.
    """
    ops, count = operations(covariance), covariance.shape[-1]
    identity = ops.zeros_like(covariance) + ops.like(np.eye(count), covariance)
    # A little more on the diagonal keeps the sum definite where the I is lost in rounding.
    kept = ops.like(together + 1e-15 * count * np.eye(count), covariance)
    return ops.solve(ops.cholesky(identity + kept * covariance), identity)
