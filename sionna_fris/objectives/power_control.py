"""Objectives that choose the power sent, each around a rate that is found at any one power."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from sionna_fris import _checks
from sionna_fris._compile import Complexes, Reals
from sionna_fris.objectives.base import Design, RateObjective, each_row
from sionna_fris.objectives.min_rate import MinRate
from sionna_fris.objectives.sum_rate import SumRate

_MAX_STEPS, _TOLERANCE = 60, 1e-10
_LONGEST_STEP = 10.0  # In the log of the power.
_MARGIN = 1e-9  # The targets are aimed at from this far above, so that rounding cannot miss them.
_LEAST_POWER, _TINY = 1e-30, 1e-150


@dataclass(frozen=True)
class PowerControl(RateObjective):
    """A function of the power p that is sent, and of the `rate` that `at_full_power` reaches by it.

    Any amplifiers on the surface send the power `amplified` besides.
    """

    most_power: ClassVar[float] = 1e30

    def worth(self, rate: Reals, power: Reals, amplified: Reals | float = 0.0) -> Reals:
        """Return the value."""
        raise NotImplementedError

    def next_power(self, rate: Reals, rise: Reals, power: Reals, amplified: Reals | float) -> Reals:
        """Return a better power, where `rise` is the slope of `rate` in the log of this one."""
        raise NotImplementedError

    def rate_worth(self, rate: Reals, rise: Reals, power: Reals) -> Reals:
        """Return the slope of the value in `rate`, at the best power."""
        raise NotImplementedError

    def price(self, rate: Reals, power: Reals, amplified: Reals) -> Reals:
        """Return the rate that a unit of `amplified` must add, to be worth its supply."""
        return np.zeros_like(rate)

    def design_bands(self, h: Complexes, wideband: bool) -> Design:
        value, root, _ = self._best(h)
        _, rates, precoder = self.at_full_power().design_bands(h * root, wideband)
        return Design(value, rates, precoder * root)

    def precoder(self, h: Complexes) -> Complexes:
        return self.design_bands(h, True).precoder

    def gradient(self, h: Complexes) -> tuple[Reals, Complexes]:
        value, _, slope = self._best(h)
        return value, slope

    def delivered(self, streams: Complexes, power: Reals | float = 1.0) -> tuple[Reals, Reals]:
        """Return the value and the rates of `streams`, whose precoder sends `power`."""
        rate, rates = self.at_full_power().delivered(streams)
        return self.worth(rate, np.asarray(power)), rates

    def has_best_precoder(self, band: int, num_rows: int, num_bs_ant: int) -> bool:
        return self.at_full_power().has_best_precoder(band, num_rows, num_bs_ant)

    def _best(self, h: Complexes) -> tuple[Reals, Reals, Complexes]:
        """Return the value, the root [B, 1, 1, 1] of its power and its slope, by secant steps."""
        inner, left = self.at_full_power(), np.arange(len(h))
        most, best, slopes = np.full(len(h), -np.inf), np.ones(len(h)), np.zeros_like(h)
        power, taken, before = np.ones(len(h)), np.zeros(len(h)), np.zeros(len(h))
        for _ in range(_MAX_STEPS):
            root = np.sqrt(power)[:, None, None, None]
            rate, slope = inner.gradient(h[left] * root)
            rise = (slope.conj() * h[left] * root).real.sum(axis=(1, 2, 3))
            value = self.worth(rate, power)
            slope *= root * self.rate_worth(rate, rise, power)[:, None, None, None]
            is_better = value > most[left]
            for kept, new in zip((most, best, slopes), (value, power, slope), strict=True):
                kept[left[is_better]] = new[is_better]
            step = np.log(self.next_power(rate, rise, power, 0.0) / power)
            stretch = np.divide(taken, before - step, out=np.ones(len(left)), where=before != step)
            taken = step * np.where(stretch > 0, stretch.clip(0.3, 30), 1)
            on = abs(step) > _TOLERANCE
            power = self.allowed(power * np.exp(taken.clip(-_LONGEST_STEP, _LONGEST_STEP)))
            left, power, taken, before = left[on], power[on], taken[on], step[on]
            if not len(left):
                break
        return most, np.sqrt(best)[:, None, None, None], slopes

    def allowed(self, power: Reals) -> Reals:
        """Return the nearest power that may be sent."""
        return power.clip(_LEAST_POWER, self.most_power)


@dataclass(frozen=True)
class LeastPower(PowerControl):
    r"""``"least_power"``: minus the least power, in dB, that gives every user its target rate.

    .. math:: -10 \log_{10} \min \Big\{ \sum_u \|p_u\|^2 : R_u \ge \text{rates}_u \ \forall u \Big\}

    The precoder sends that power, which may be above 1, so the value is the margin that a power of
    1 leaves. If no power suffices, as with more users than antennas and high targets, the value is
    ``-inf``, and the precoder comes as near to the targets as a power of 1 can. On a flat channel
    the power is the least possible; over a band the targets are mean rates, met as `MinRate` does.

    Args:
        no: The noise power at each user, or [R]; by default the link's. See `Objective`.
        rates: The target of every user in bit/s/Hz, or [R], that of each.

    Example:
        >>> fris.LeastPower(no=1, rates=[1, 2])([[5**0.5, 0], [0, 3.75**0.5]]).round(6).item() + 0
        0.0
        >>> fris.LeastPower(no=1, rates=2)([[1], [1]]).item()
        -inf
    """

    rates: float | Sequence[float] = field(kw_only=True)
    per_row = ("no", "rates")

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["rates"] = each_row("rates", self.rates)

    def at_full_power(self) -> RateObjective:
        return MinRate(self.no, self.rates)

    def worth(self, rate: Reals, power: Reals, amplified: Reals | float = 0.0) -> Reals:
        return np.where(rate >= 1 - 1e-12, -10 * np.log10(power), -np.inf)

    def next_power(self, rate: Reals, rise: Reals, power: Reals, amplified: Reals | float) -> Reals:
        # Newton's step in the rate from above, and in its log from below: neither overshoots.
        share = rate.clip(min=_TINY) / (1 + _MARGIN)
        step = np.where(share > 1, 1 - share, -share * np.log(share)) / rise.clip(min=_TINY)
        return self.allowed(power * np.exp(step.clip(-_LONGEST_STEP, _LONGEST_STEP)))

    def rate_worth(self, rate: Reals, rise: Reals, power: Reals) -> Reals:
        return 10 / math.log(10) / rise.clip(min=_TINY)


@dataclass(frozen=True)
class EnergyEfficiency(PowerControl):
    r"""``"energy_efficiency"``: the sum rate for each unit of power consumed, at the best power.

    .. math:: \frac{\sum_u R_u}{(p + p_a) / \eta + P_\text{static} + K P_\text{port}},
        \qquad p \le 1

    The precoder sends p, and any `Amplifiers` send :math:`p_a`. All powers are relative to the most
    that the base station may send. The rates are those of `SumRate`. `solve` and the links count
    the K ports that are on; a call on a channel alone counts none.

    Args:
        no: The noise power at each user, or [R]; by default the link's. See `Objective`.
        static_power: What is consumed whatever is sent, above 0.
        port_power: What each port consumes while it is on.
        amplifier_efficiency: :math:`\eta`, the power sent over its supply, at most 1.

    Example:
        >>> best = fris.EnergyEfficiency(no=0.1, static_power=0.1).design([[1]])
        >>> (abs(best.precoder) ** 2).round(4).item()  # (e - 1) / 10
        0.1718
    """

    static_power: float = field(kw_only=True)
    port_power: float = field(default=0.0, kw_only=True)
    amplifier_efficiency: float = field(default=1.0, kw_only=True)
    most_power = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.positive("static_power", self.static_power)
        _checks.real("port_power", self.port_power, 0)
        if _checks.positive("amplifier_efficiency", self.amplifier_efficiency) > 1:
            raise ValueError(
                f"amplifier_efficiency={self.amplifier_efficiency} is above 1: give a fraction"
            )

    def with_ports(self, num_active: int) -> Self:
        static = self.static_power + num_active * self.port_power
        return replace(self, static_power=static, port_power=0.0)

    def at_full_power(self) -> RateObjective:
        return SumRate(self.no)

    def worth(self, rate: Reals, power: Reals, amplified: Reals | float = 0.0) -> Reals:
        return rate / ((power + amplified) / self.amplifier_efficiency + self.static_power)

    def price(self, rate: Reals, power: Reals, amplified: Reals | float) -> Reals:
        return self.worth(rate, power, amplified) / self.amplifier_efficiency

    def next_power(self, rate: Reals, rise: Reals, power: Reals, amplified: Reals | float) -> Reals:
        return self.allowed((rise + _TINY) / (self.price(rate, power, amplified) + _TINY))

    def rate_worth(self, rate: Reals, rise: Reals, power: Reals) -> Reals:
        return self.worth(np.ones_like(rate), power)
