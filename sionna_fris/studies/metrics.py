"""The metrics: what each one needs, averages, reports and draws. `METRICS` names them."""

import itertools
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sionna_fris import _checks
from sionna_fris._compile import Complexes, Reals
from sionna_fris.plots.quantity import Quantity, Row
from sionna_fris.solvers.kernels.power import CERTIFICATE_TOLERANCE
from sionna_fris.solvers.solution import AnySolution, Solution
from sionna_fris.studies.statistics import Summary, in_db, proportion, ratio_of_means, with_interval

Series = dict[str, ArrayLike]  # Values [B] to average, by the name under which chunks keep them.
Means = Mapping[str, Summary]  # Their moments over all chunks.


class System(NamedTuple):
    """The objective's name, the number of rows and the coupling, which decide what is measured.

    Each method returns what is needed and missing, or None.
    """

    objective: str
    num_rows: int
    is_coupled: bool

    def lacks_objective(self, *names: str) -> str | None:
        """Ask for one of the objectives `names`."""
        if self.objective in names:
            return None
        return f"objective={' or '.join(map(repr, names))}, not {self.objective!r}"

    def lacks_rate(self) -> str | None:
        """Ask for a rate. Power gives that of one row, and does not say how to serve several."""
        if self.objective != "power" or self.num_rows == 1:
            return None
        return f"an objective that is a rate for {self.num_rows} rows, such as objective='sum_rate'"

    def lacks_user_rates(self) -> str | None:
        """Ask for rows that are decoded each on its own."""
        names = "sum_rate", "min_rate", "least_power", "energy_efficiency"
        return None if self.num_rows == 1 else self.lacks_objective(*names)

    def lacks_secrecy(self) -> str | None:
        """Ask for an eavesdropper."""
        return self.lacks_objective("secrecy_rate")

    def lacks_service(self) -> str | None:
        """Ask for rows that all get a stream."""
        if self.objective == "secrecy_rate" and self.num_rows > 1:
            return "rows that are all served, and under 'secrecy_rate' some are an eavesdropper's"
        return None

    def lacks_optimum(self) -> str | None:
        """Ask for a problem whose optimum can be proved."""
        if self.is_coupled:
            return "passive ports with no coupling, since only their optimum can be proved"
        several = f"one user with one antenna, not {self.num_rows} rows"
        return self.lacks_objective("power") or (several if self.num_rows > 1 else None)


class Performance(NamedTuple):
    """What one method delivers on the true channels of B realisations, at one SNR.

    Attributes:
        gain: [B], the power gain.
        rate: [B], in bit/s/Hz: the objective's value, or for power the rate of the one user.
        user_rates: [B, U], the rate of each user, summed over its rows.
        channel: [B, R, N], the effective channel, with any coupling and phase errors.
        snr_db: The transmit SNR.
        power: [B], what the base station sends.
        efficiency: [B], the value of `EnergyEfficiency`, under which `rate` is the sum rate.
        met: [B], whether the targets of `LeastPower` are met, under which it is too.
    """

    gain: Reals
    rate: Reals
    user_rates: Reals
    channel: Complexes
    snr_db: float
    power: Reals
    efficiency: Reals | None = None
    met: np.ndarray | None = None


MetricFunction = Callable[[Performance, AnySolution | None], ArrayLike]
MetricEntry = str | MetricFunction | Mapping[str, MetricFunction]


class Sample(NamedTuple):
    """A method and the reference on one chunk. ``optimum()`` solves its true channels for power."""

    own: Performance
    reference: Performance
    outage_rate: float
    optimum: Callable[[], Solution]
    solution: AnySolution | None = None


@dataclass(frozen=True)
class Metric:
    """A quantity of a study: `series` measures it, and `columns` reports it.

    Attributes:
        axis: Its column, and how that is drawn.
        lacks: Returns what it needs that a system does not have, or None.
        follows_snr: Whether `series` is to be called at every SNR.
        needs_link: Whether it is counted in a Sionna link, and drawn over Eb/N0.
        is_per_user: Whether its columns end in the users' numbers, each with a panel of its own.
    """

    axis: Quantity
    lacks: Callable[[System], str | None] = lambda _: None
    follows_snr: bool = True
    needs_link: bool = False
    is_per_user: bool = False

    def series(self, sample: Sample) -> Series:
        """Return the values to average."""
        return {}

    def columns(self, own: Means, reference: Means) -> Row:
        """Return the metric's cells in a row of ``results.csv``."""
        return {}

    def figures(self, name: str) -> dict[str, Quantity]:
        """Return what each figure shows, by the name of its file."""
        return {name: self.axis}


@dataclass(frozen=True)
class MeanMetric(Metric):
    """The mean of `values`, and its difference from the reference's on the same realisations."""

    values: Callable[[Performance], Reals] = lambda performance: performance.rate

    def series(self, sample: Sample) -> Series:
        own, reference = self.values(sample.own), self.values(sample.reference)
        return {self.axis.column: own, f"{self.axis.column}_difference": own - reference}

    def columns(self, own: Means, reference: Means) -> Row:
        return _estimates(own, [self.axis.column, f"{self.axis.column}_difference"])


@dataclass(frozen=True, kw_only=True)
class OwnMetric(Metric):
    """The mean of a user's `function`. Truth values make a share, with its exact interval."""

    function: MetricFunction

    def series(self, sample: Sample) -> Series:
        name, size = self.axis.column, len(sample.own.gain)
        values = np.asarray(self.function(sample.own, sample.solution) if size else [])
        is_real = values.dtype.kind in "biuf"
        if not (is_real and values.shape == (size,) and np.isfinite(values).all()):
            raise ValueError(
                f"the metric {name!r} returned {_checks.brief(values)}: return one finite real "
                f"number for each of the {size} realisations"
            )
        return {name: values, f"{name} is a share": np.full(size, values.dtype == bool)}

    def columns(self, own: Means, reference: Means) -> Row:
        name, found = self.axis.column, own[self.axis.column]
        is_share = own[f"{name} is a share"].mean == 1
        estimate = proportion(found.total, found.size) if is_share else found.estimate()
        return with_interval(name, estimate)


class Outage(Metric):
    """The share of realisations whose rate is under the study's `outage_rate`.

    Under `LeastPower`, it is the share that miss their targets.
    """

    def series(self, sample: Sample) -> Series:
        own = sample.own
        return {self.axis.column: own.rate < sample.outage_rate if own.met is None else ~own.met}

    def columns(self, own: Means, reference: Means) -> Row:
        outages = own[self.axis.column]
        return with_interval(self.axis.column, proportion(outages.total, outages.size))


class UserRates(Metric):
    """The mean rate of each user, counted from 0."""

    def series(self, sample: Sample) -> Series:
        return {f"user_rate_{user}": rates for user, rates in enumerate(sample.own.user_rates.T)}

    def columns(self, own: Means, reference: Means) -> Row:
        return _estimates(own, columns_of_users("user_rate", own))


class Gain(Metric):
    """The mean power gain in dB, and its ratio to the reference's on the same realisations."""

    def series(self, sample: Sample) -> Series:
        return {"gain": sample.own.gain, "gain_difference": sample.own.gain - sample.reference.gain}

    def columns(self, own: Means, reference: Means) -> Row:
        ratio = ratio_of_means(own["gain"], reference["gain"], own["gain_difference"])
        mean = with_interval("gain_db", in_db(own["gain"].estimate()))
        return mean | with_interval("relative_gain_db", in_db(ratio))

    def figures(self, name: str) -> dict[str, Quantity]:
        return {name: self.axis, "relative_gain": RELATIVE_GAIN}


class SentPower(Metric):
    """The mean power that the base station sends, in dB, where it meets any targets."""

    def series(self, sample: Sample) -> Series:
        met = np.ones(len(sample.own.power)) if sample.own.met is None else 1.0 * sample.own.met
        power = met * sample.own.power
        return {"sent": power, "met": met, "sent less met": power - met}

    def columns(self, own: Means, reference: Means) -> Row:
        mean = ratio_of_means(own["sent"], own["met"], own["sent less met"])
        return with_interval(self.axis.column, in_db(mean))


class Optimality(Metric):
    """The amplitude over the optimum's, which lies between the best found and its upper bound."""

    def series(self, sample: Sample) -> Series:
        gain, optimum = sample.own.gain, sample.optimum()
        return {
            "optimality": _amplitude_ratio(gain, optimum.upper_bound),
            "optimality_at_most": _amplitude_ratio(gain, np.maximum(optimum.gain, gain)),
            "optimal": gain * (1 + 2 * CERTIFICATE_TOLERANCE) >= optimum.upper_bound,
            "optimum_certified": optimum.certified,
        }

    def columns(self, own: Means, reference: Means) -> Row:
        estimate = own["optimality"].estimate()
        highest = own["optimality_at_most"].estimate().high
        shares = {
            f"{k}_share": own[k].total / own[k].size for k in ("optimal", "optimum_certified")
        }
        return with_interval("optimality", estimate._replace(high=highest)) | shares


def is_proved(row: Row) -> bool:
    """Whether the optimum that `row` refers to, if any, was certified for every realisation."""
    return bool(row.get("optimum_certified_share", 1) == 1)


def columns_of_users(name: str, known: Collection[str]) -> list[str]:
    """Return ``name_0``, ``name_1`` and so on, as far as they are `known`."""
    names = (f"{name}_{user}" for user in itertools.count())
    return list(itertools.takewhile(known.__contains__, names))


def _estimates(means: Means, names: list[str]) -> Row:
    return {k: x for name in names for k, x in with_interval(name, means[name].estimate()).items()}


def _amplitude_ratio(gain: Reals, to: Reals) -> Reals:
    return np.sqrt(np.divide(gain, to, out=np.ones_like(gain), where=to > 0))


def _error_rate(column: str, label: str, is_per_user: bool = False) -> Metric:
    axis = Quantity(column, label, is_probability=True, only_falls=True)
    return Metric(
        axis, System.lacks_service, follows_snr=False, needs_link=True, is_per_user=is_per_user
    )


RATE = Quantity("rate", "Mean rate (bit/s/Hz)")
RATE_DIFFERENCE = Quantity("rate_difference", "Rate difference (bit/s/Hz)")
RELATIVE_GAIN = Quantity("relative_gain_db", "Gain over {reference} (dB)", quotes_row=True)
OPTIMALITY = Quantity(
    "optimality", r"Amplitude over the optimum's, $\Delta_G$", is_proved=is_proved
)

# In the order of their columns in results.csv.
METRICS: dict[str, Metric] = {
    "rate": MeanMetric(RATE, System.lacks_rate),
    "outage": Outage(
        Quantity("outage", "Outage probability", is_probability=True), System.lacks_rate
    ),
    "sum_rate": MeanMetric(
        Quantity("sum_rate", "Mean sum rate (bit/s/Hz)"),
        System.lacks_user_rates,
        values=lambda performance: performance.user_rates.sum(axis=1),
    ),
    "min_rate": MeanMetric(
        Quantity("min_rate", "Mean least rate (bit/s/Hz)"),
        System.lacks_user_rates,
        values=lambda performance: performance.user_rates.min(axis=1),
    ),
    "user_rates": UserRates(
        Quantity("user_rate", RATE.label), System.lacks_user_rates, is_per_user=True
    ),
    "secrecy_rate": MeanMetric(
        Quantity("secrecy_rate", "Mean secrecy rate (bit/s/Hz)"), System.lacks_secrecy
    ),
    "secrecy_outage": Outage(
        Quantity("secrecy_outage", "Secrecy outage probability", is_probability=True),
        System.lacks_secrecy,
    ),
    "sent_power": SentPower(Quantity("sent_power_db", "Mean power sent (dB)"), System.lacks_rate),
    "energy_efficiency": MeanMetric(
        Quantity("energy_efficiency", "Mean sum rate for a unit of power (bit/s/Hz)"),
        lambda system: system.lacks_objective("energy_efficiency"),
        values=lambda performance: np.asarray(performance.efficiency),
    ),
    "gain": Gain(Quantity("gain_db", "Mean gain (dB)"), follows_snr=False),
    "optimality": Optimality(OPTIMALITY, System.lacks_optimum, follows_snr=False),
    "ber": _error_rate("ber", "Bit error rate"),
    "bler": _error_rate("bler", "Block error rate"),
    "user_ber": _error_rate("user_ber", "Bit error rate", is_per_user=True),
}


# The names of columns and files that the package writes.
_TAKEN = re.compile(
    r"method|reference(_gain)?|snr_db|ebno_db|realizations|certified|pilot_slots|format_version|"
    r"bits|blocks|(bit|block)_errors|(relative_)?gain(_db)?|user(_rate.*|_bl?er.*)?|"
    r"optimal(ity_at_most|_share)?|optimum_certified.*|.*_(low|high|difference)"
)


def chosen(entries: Collection[MetricEntry]) -> dict[str, Metric]:
    """Return by name the metrics that `entries` name, and then those that are the user's own."""
    words = (entry for entry in entries if not (callable(entry) or isinstance(entry, Mapping)))
    names = [_checks.choice("metrics", word, METRICS) for word in words]
    metrics = {name: metric for name, metric in METRICS.items() if name in names}
    for entry in entries:
        own = {getattr(entry, "__name__", ""): entry} if callable(entry) else entry
        for name, function in own.items() if isinstance(own, Mapping) else ():
            is_free = name not in METRICS | metrics and not _TAKEN.fullmatch(str(name).lower())
            if not (is_free and str(name).isidentifier() and callable(function)):
                raise ValueError(
                    f"metrics holds {_checks.brief(name)}, which is no function with a free name: "
                    "give one as in {'my_metric': function}"
                )
            metrics[name] = OwnMetric(Quantity(name, f"Mean of {name}"), function=function)
    return metrics
