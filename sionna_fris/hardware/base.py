"""The kinds of ports, passive, amplifying or with two sides, and the errors in their phases."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from sionna_fris import _checks
from sionna_fris.model import geometry
from sionna_fris.model.channels import Links, port_coefficients
from sionna_fris.shim.dispatch import Complexes, Randomness, Reals, operations, scaled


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

    def refuse_coupling(self, is_coupled: bool) -> None:
        """Refuse ports that are coupled."""
        if is_coupled:
            raise ValueError(
                f"{type(self).__name__} with coupling is not modelled, since the network is that "
                "of passive ports with one side: leave out one of them"
            )

    def on_rows(self, w: Complexes, num_rows: int) -> Complexes:
        """Return [..., R or 1, M], the coefficients that each row sees."""
        return w[..., None, :]

    def channel(self, channels: Links, w: ArrayLike | Complexes) -> Complexes:
        """Return [..., R, N], the effective channel with `w`, of arrays or of tensors."""
        rows = channels.as_mimo()
        through_ports = self.towards_rows(rows, w) @ rows.bs_ris
        return through_ports if rows.bs_ue is None else rows.bs_ue + through_ports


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


@dataclass(frozen=True)
class TwoSided(Hardware):
    r"""A surface with users on both sides, known as a STAR-RIS.

    `w` is [..., 2, M], and `codewords` [..., 2, K]: what a port reflects, then what it transmits to
    the rows behind it. With the share b of its power that it reflects, and two codewords,

    .. math:: w_\text{front} = \sqrt{b} \, c_0, \qquad w_\text{behind} = \sqrt{1 - b} \, c_1.

    The two codewords are chosen apart, and there is no coupling.

    Args:
        behind: The rows behind the surface, counted from 0, as `Scenario.rows_behind` gives them.
        mode: ``"split"`` lets a port share its power, and ``"switch"`` gives it all to one side.

    Example:
        >>> users, star = fris.MIMOChannels([[1]], [[1], [2]]), fris.TwoSided(behind=[1])
        >>> best = fris.solve(users, fris.Codebook([1]), 1, hardware=star)
        >>> abs(best.w).round(3).tolist(), star.channel(users, best.w).real.round(3).tolist()
        ([[0.0], [1.0]], [[0.0], [2.0]])
    """

    behind: Sequence[int]
    mode: str = "split"

    def __post_init__(self) -> None:
        if np.ndim(self.behind) != 1:
            raise _checks.invalid("behind", self.behind, "a list of rows")
        rows = {_checks.integer("a row in behind", row, 0) for row in self.behind}
        vars(self)["behind"] = tuple(sorted(rows))
        _checks.choice("mode", self.mode, ("split", "switch"))

    @classmethod
    def between(
        cls,
        bs: ArrayLike,
        ris_position: ArrayLike,
        ue_positions: ArrayLike,
        *,
        ris_orientation: ArrayLike = geometry.NO_ROTATION,
        num_ue_ant: int = 1,
        mode: str = "split",
    ) -> Self:
        """Return the surface of ``trace_channels(..., two_sided=True, mimo=True)`` at these places.

        Example:
            >>> fris.TwoSided.between([9, 0, 0], [0, 0, 0], [[5, 5, 0], [-5, 5, 0]]).behind
            (1,)
        """
        places = {"bs": bs, "ris_position": ris_position, "ris_orientation": ris_orientation}
        source, centre, turn = (geometry.check_position(*item) for item in places.items())
        users = geometry.check_positions("ue_positions", geometry.coordinates_last(ue_positions))
        antennas = _checks.integer("num_ue_ant", num_ue_ant)
        is_behind = geometry.is_behind(source, centre, turn, np.array(users))
        return cls(np.flatnonzero(is_behind.repeat(antennas)).tolist(), mode)

    def sides(self, num_rows: int) -> Reals:
        if max(self.behind, default=0) >= num_rows:
            raise ValueError(
                f"behind holds {self.behind[-1]}, but the channels have {num_rows} rows: "
                "count them from 0"
            )
        is_behind = np.array([row in self.behind for row in range(num_rows)], float)
        return np.stack([1 - is_behind, is_behind])

    def check(self, num_rows: int, num_active: int) -> None:
        self.sides(num_rows)

    def amplitudes(self, gains: Reals, costs: Reals) -> Reals:
        better = np.arange(2)[:, None] == gains.argmax(axis=-2, keepdims=True)
        if self.mode == "switch":
            return better.astype(float)
        shares = np.where(gains.max(axis=-2, keepdims=True) > 0, gains.clip(min=0), better)
        return shares / np.hypot.reduce(shares, axis=-2, keepdims=True)

    def on_rows(self, w: Complexes, num_rows: int) -> Complexes:
        if tuple(w.shape)[-2:-1] != (2,):
            raise _checks.wrong_shape("w", w.shape, "[..., 2, ports], for both sides")
        ops = operations(w)
        return ops.einsum("sr,...sm->...rm", ops.like(self.sides(num_rows), w), w)


def whitening(covariance: Complexes, together: Reals) -> Complexes:
    """Return W [..., R, R], after which a noise of ``I + covariance`` has the covariance I.

    Rows are mixed only where `together` [R, R] is 1, that is, where one receiver has both.
    """
    ops, count = operations(covariance), covariance.shape[-1]
    identity = ops.zeros_like(covariance) + ops.like(np.eye(count), covariance)
    # A little more on the diagonal keeps the sum definite where the I is lost in rounding.
    kept = ops.like(together + 1e-15 * count * np.eye(count), covariance)
    return ops.solve(ops.cholesky(identity + kept * covariance), identity)


def with_phase_noise(w: Complexes, spread_deg: float, randomness: Randomness) -> Complexes:
    """Return `w` times exp(j e), each e Gaussian with the standard deviation `spread_deg`."""
    if not spread_deg:
        return w
    ops = operations(w)
    error = math.radians(spread_deg) * randomness.normal(ops.shape(w))
    return w * ops.like(ops.make_complex(ops.cos(error), ops.sin(error)), w)
