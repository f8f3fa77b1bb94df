"""Ports that transmit as well as reflect."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from sionna_fris import _checks
from sionna_fris.hardware.base import Hardware
from sionna_fris.model.geometry import (
    NO_ROTATION,
    check_position,
    check_positions,
    coordinates_last,
    is_behind,
)
from sionna_fris.shim.dispatch import Complexes, Reals, operations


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
            raise ValueError(
                f"behind={_checks.brief(self.behind)} is not valid: give a list of rows"
            )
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
        ris_orientation: ArrayLike = NO_ROTATION,
        num_ue_ant: int = 1,
        mode: str = "split",
    ) -> Self:
        """Return the surface of ``trace_channels(..., two_sided=True, mimo=True)`` at these places.

        Example:
            >>> fris.TwoSided.between([9, 0, 0], [0, 0, 0], [[5, 5, 0], [-5, 5, 0]]).behind
            (1,)
        """
        places = {"bs": bs, "ris_position": ris_position, "ris_orientation": ris_orientation}
        source, centre, turn = (check_position(*item) for item in places.items())
        users = np.array(check_positions("ue_positions", coordinates_last(ue_positions)))
        antennas = _checks.integer("num_ue_ant", num_ue_ant)
        rows = np.flatnonzero(is_behind(source, centre, turn, users).repeat(antennas))
        return cls(rows.tolist(), mode)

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
            raise ValueError(f"w has shape {tuple(w.shape)}: give [..., 2, ports], for both sides")
        ops = operations(w)
        return ops.einsum("sr,...sm->...rm", ops.like(self.sides(num_rows), w), w)
