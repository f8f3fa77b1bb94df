"""What a study is, and the points of its sweep."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

from sionna_fris import _checks, _settings
from sionna_fris._encoding import check_keys, fields_of, from_table
from sionna_fris._settings import PILOTS, SWEPT, LinkSettings, Table, decibels, picked
from sionna_fris.hardware.base import Hardware
from sionna_fris.hardware.coupling import Coupling
from sionna_fris.model.channels import Channels, MIMOChannels, checked
from sionna_fris.model.codebook import Codebook
from sionna_fris.model.scenario import Scenario
from sionna_fris.model.transmission import check_bits_per_symbol
from sionna_fris.solvers.api import AnyObjective
from sionna_fris.solvers.methods.branch_and_bound import BranchAndBound
from sionna_fris.studies.definition.methods import compared_at, entry_of, labelled, named_objective
from sionna_fris.studies.definition.plan import Point, Source, StudyPlan, check_plan
from sionna_fris.studies.definition.system import SCENARIO_KEYS, codebook_of, coupling_of, varied
from sionna_fris.studies.metrics import MetricEntry, chosen

_MOST_POINTS = 10_000
_CHUNK_SIZE, _CHUNK_BYTES = 250, 32 * 2**20


@dataclass(frozen=True, kw_only=True, eq=False)
class Study(_settings.StudySettings):
    r"""A comparison of methods on the same realisations, over a sweep. `run_study` runs it.

    In each realisation, a method chooses the reflection w and the precoder F from the channels that
    it knows, and is judged on the true channel H, with its coupling and phase errors. For one user
    with one antenna, the rate in bit/s/Hz is

    .. math:: R = \max(0, 1 - T_p / T_c) \, \log_2(1 + \mathrm{SNR} \, |H(w) F|^2),

    where pilots take :math:`T_p` of the :math:`T_c` symbols of a coherence block. For several rows
    the objective's value takes the place of the logarithm.

    All of a study is checked when it is made. ``dataclasses.replace`` gives a variation.

    Args:
        methods: A list, or a dict from label to method. A method is what `solve` takes;
            ``"no_surface"``; or a dict with ``method`` and any of ``label``, ``num_active``,
            ``objective``, ``knows_coupling``, ``pilots``, ``phase_noise_deg`` and its settings.
            By default ``"ao"``, ``"top_h"``, ``"random_ports"`` and ``"no_surface"``; for a rate
            or a known coupling: ``"local_search"``, ``"ao"`` for uncoupled power,
            ``"random_phases"`` and ``"no_surface"``.
        objective: What the methods and the precoder maximise: ``"power"``, ``"capacity"``,
            ``"sum_rate"``, ``"min_rate"``, ``"secrecy_rate"``, ``"least_power"`` or
            ``"energy_efficiency"``, or a dict with ``name`` and that objective's settings. Its
            noise follows from `snr_db`. It may also be an `Objective` or a function of your own,
            whose value is then the ``"rate"``. A method with an objective of its own chooses the
            surface for that, and gets the precoder for this one.
        scenario: The model to draw realisations from; by default ``Scenario()``.
        channels: Stored realisations, in place of a scenario.
        codebook: A `Codebook`, or a dict from which one is made for each point of the sweep:
            ``kind`` (``"uniform"``, ``"random"`` or ``"phase_dependent"``), ``size``, and the
            other arguments of that constructor. By default 8 uniform phases.
        num_active: How many ports are on.
        snr_db: The transmit SNR: all the power sent, over the noise at one receive antenna.
        tx_power_dbm: All the power sent. With the noise, it takes the place of `snr_db`.
        noise_dbm: The noise power at one receive antenna.
        bandwidth: In Hz, for a noise of -174 dBm/Hz in place of `noise_dbm`.
        noise_figure_db: Added to that noise.
        direction: ``"downlink"`` or ``"uplink"``. In the uplink all rows send the same power, and
            the base station receives by LMMSE, or under ``"capacity"`` decodes them jointly.
        estimation_error_db: The normalised mean squared error of each link as the methods see it;
            None is perfect knowledge.
        phase_noise_deg: The standard deviation of the ports' phase errors, which no method knows.
        coupling: The mutual coupling of the ports, with which every method is judged. It is a
            `Coupling`; ``"isotropic"`` or ``"dipoles"``, which follow the surface through a sweep;
            or a dict with ``model`` and any of ``loss``, ``length``, ``off`` (``"absorbing"``,
            ``"open"``, ``"short"`` or a coefficient) and, for stored channels, ``surface``.
        knows_coupling: Whether the methods allow for it when they choose ports and phases.
        pilots: How the channel is learnt: ``"ls"``, ``"lmmse"``, ``"statistics"``, ``"readings"``,
            ``"conditional_mean"`` or ``"beams"``. Or a dict with that ``estimator``, its ``snr_db``
            (by default the study's), ``ports`` (how many to measure, or which), ``repeats``,
            ``slots``, ``known``, ``prior`` (channels or their file), ``fadings``, ``readings``
            or another argument of that kind's class. None is perfect knowledge at no cost.
        csi_delay: The age of what is learnt, in seconds, for a scenario with a ``speed``.
        coherence_block: The symbols for which a channel lasts. Rates are multiplied by
            ``1 - pilot slots / coherence_block``; None leaves the pilots' slots uncharged.
        hardware: `Amplifiers`, `TwoSided`, or a dict with ``kind`` (``"amplifiers"`` or
            ``"two_sided"``) and that class's arguments. By default ``no`` is the receivers' noise,
            and ``behind`` the scenario's. None or ``"none"`` is passive.
        groups: Groups of ports that share `num_active` evenly: each port's label, a number of
            equal runs, ``"sub_areas"`` for those of `ParticleSwarm`, or ``"none"``. By default
            each of the scenario's surfaces is one.
        sweep: A list of values for each parameter to vary; every combination is run.
        metrics: Any of ``"rate"``, ``"outage"``, ``"sum_rate"``, ``"min_rate"``, ``"user_rates"``,
            ``"secrecy_rate"``, ``"secrecy_outage"``, ``"sent_power"``, ``"energy_efficiency"``,
            ``"gain"``, ``"optimality"``, ``"ber"``, ``"bler"`` and ``"user_ber"``. The last three
            need Sionna. Your own is a function ``(delivered, solution)`` that returns a value for
            each realisation, or a dict from column to such a function.
        reference: The label of the method that the others are compared with. By default
            ``"no_surface"`` or, without it, the last method.
        outage_rate: A rate below this is an outage, in bit/s/Hz.
        optimum_max_nodes: The ``max_nodes`` of the search that ``"optimality"`` refers to.
        link: For BER and BLER, a dict with any of ``num_bits_per_symbol``, ``k``, ``n``,
            ``coded``, ``interleave``, ``precoder`` (for several rows: ``"rzf"``, ``"zf"`` or
            ``"objective"``), ``ebno_db``, ``reference_gain``, ``target_block_errors``,
            ``max_blocks`` and ``follow_ebno``, by which objectives and pilots have the noise of
            each Eb/N0. With one row, ``down_to`` also estimates the curves down to that BER,
            within ``tolerance``, on a budget of ``max_table_blocks`` and ``max_draws``.
        num_realizations: By default 1,000 of a scenario, or all the stored ones.
        seed: For everything random.
        chunk_size: Realisations in one unit of work; by default 250, or fewer on a large surface.
            The realisations drawn depend on it.

    Example:
        >>> study = Study(methods=["ao", "no_surface"], sweep={"num_active": [2, 4, 8]})
        >>> list(study.methods), study.metrics
        (['ao', 'no_surface'], ('rate', 'gain'))
    """

    methods: Any = _settings.DEFAULT_METHODS
    objective: AnyObjective | Mapping[str, object] = _settings.POWER
    scenario: Scenario | None = None
    channels: Channels | MIMOChannels | None = None
    codebook: Codebook | Mapping[str, object] = field(default_factory=dict)
    coupling: Coupling | str | Mapping[str, object] | None = None
    pilots: str | Mapping[str, object] | None = None
    hardware: Hardware | str | Mapping[str, object] | None = None
    groups: int | str | Sequence[int] | None = None
    sweep: Mapping[str, Sequence[object]] = field(default_factory=dict)
    metrics: Sequence[MetricEntry] = ("rate", "gain")
    reference: str | None = None
    optimum_max_nodes: int = BranchAndBound.max_nodes
    link: Mapping[str, object] = field(default_factory=dict)

    def __post_init__(self) -> None:
        _settings.check_fields(self, skipped=SWEPT)  # Those are checked at each point.
        vars(self)["objective"] = named_objective(self.objective).plain
        vars(self).update(
            methods=labelled(vars(self)),
            metrics=tuple(_settings.distinct_list("metrics", self.metrics)),
            optimum_max_nodes=_checks.integer("optimum_max_nodes", self.optimum_max_nodes, 0),
        )
        if self.reference is not None:
            alike = [k for k in self.methods if k.casefold() == str(self.reference).casefold()]
            label = alike[0] if len(alike) == 1 else self.reference
            vars(self)["reference"] = _checks.choice("reference", label, self.methods)
        self._check_source()
        vars(self)["sweep"] = sweep = self._checked_sweep()
        vars(self)["_plan"] = plan = StudyPlan(
            link=self._link_settings(),
            points=self._points(),
            labels=list(self.methods),
            sweep=sweep,
            metrics=chosen(self.metrics),
            outage_rate=self.outage_rate,
            optimum_max_nodes=self.optimum_max_nodes,
            seed=self.seed,
        )
        self._check_pilots_are_used(plan)
        check_plan(plan)

    def _check_source(self) -> None:
        if self.scenario is not None:
            _checks.instance("scenario", self.scenario, Scenario, "Scenario.paper()")
        if self.channels is None:
            return
        if self.scenario is not None:
            raise ValueError("scenario and channels are both set: give one of them")
        if not isinstance(self.channels, MIMOChannels):
            _checks.instance("channels", self.channels, Channels, "load_channels(path)")
        vars(self)["channels"] = stored = checked(self.channels)
        if stored.num_realizations < (self.num_realizations or 1):
            raise ValueError(
                f"num_realizations={self.num_realizations or 1} is more than the "
                f"{stored.num_realizations} in channels: leave it out to use them all"
            )

    def _checked_sweep(self) -> dict[str, list[object]]:
        of_methods = {name for each in self.methods.values() for name in entry_of(each).names}
        of_source = SCENARIO_KEYS if self.channels is None else ("direct_link",)
        known = [*SWEPT, *of_source, *sorted(of_methods - {"seed", "surface", "trace"})]
        sweep = swept_lists(check_keys("sweep", self.sweep, known))
        if any(map(callable, sweep.get("objective", ()))):
            raise ValueError(
                "sweep.objective takes names and dicts: give an object to a method instead, as in "
                "{'method': 'local_search', 'objective': mine}"
            )
        for name in picked(sweep, chosen(self.metrics)):
            raise ValueError(f"the metric {name!r} has the name of a swept parameter: rename it")
        return sweep

    def _link_settings(self) -> LinkSettings | None:
        if not any(metric.needs_link for metric in chosen(self.metrics).values()):
            if self.link:
                raise ValueError("link is set but metrics has neither 'ber' nor 'bler': add one")
            return None
        link = from_table("link", LinkSettings, self.link)
        for name in _settings.DEEP_KEYS[1:]:
            if name in self.link and link.down_to is None:
                raise ValueError(f"{name} has no effect without down_to: give that too")
        check_bits_per_symbol(link.num_bits_per_symbol)
        return link if link.coded else replace(link, n=link.k)

    def _points(self) -> list[Point]:
        """Return a point for each combination. SNRs share one if they share its configurations."""
        axes = dict(self.sweep)
        snrs = tuple(decibels("snr_db", snr) for snr in axes.pop("snr_db", [self.snr_db]))
        pairs = itertools.product(map(entry_of, self.methods.values()), combinations(axes))
        follows_snr = (entry.follows_snr(vars(self), values) for entry, values in pairs)
        groups = [(snr,) for snr in snrs] if len(snrs) > 1 and any(follows_snr) else [snrs]
        points = (self._point(values, group) for values in combinations(axes) for group in groups)
        return [self._with_methods(point) for point in points]

    def _point(self, values: Table, snrs_db: tuple[float, ...]) -> Point:
        """Return what all methods share at the swept `values`."""
        given = vars(self) | values
        given |= {key: x.checked(key, given[key]) for key, x in _settings.STUDY.items() if x.label}
        of_powers = _settings.snr_of_powers(given, "snr_db" in self.sweep or any(snrs_db))
        source: Source
        if self.channels is None:
            source, count = varied(self.scenario or Scenario(), values), _settings.NUM_REALIZATIONS
        elif given["csi_delay"]:
            raise ValueError("stored channels do not change in time: leave csi_delay out")
        else:
            has_direct = _checks.flag("direct_link", values.get("direct_link", True))
            source = self.channels if has_direct else self.channels.without_direct()
            count = source.num_realizations
        num_ports, surface = source.num_ports, getattr(source, "surface", None)
        return Point(
            values=values,
            snrs_db=snrs_db if of_powers is None else (of_powers,),
            source=source,
            objective=named_objective(given["objective"]).towards(given["direction"]),
            codebook=codebook_of(self.codebook, values.get("codebook_size"), num_ports, self.seed),
            direction=given["direction"],
            coupling=coupling_of(self.coupling, values, surface, num_ports),
            csi_delay=given["csi_delay"],
            coherence_symbols=given["coherence_block"] or math.inf,
            num_realizations=self.num_realizations or count,
        )

    def _with_methods(self, point: Point) -> Point:
        """Return `point` with its methods, their reference and the size of chunk that they need."""
        found = {k: compared_at(point, entry_of(x), vars(self)) for k, x in self.methods.items()}
        methods = {label: compared for label, compared in found.items() if compared}
        if not methods:
            raise ValueError(
                "methods holds only 'no_surface', and there is no direct link: add 'ao'"
            )
        bare = [label for label, compared in methods.items() if compared.method is None]
        reference = str(self.reference) if self.reference in methods else (bare or [*methods])[-1]
        source = point.source
        row_bytes = 16 * source.num_ports * max(source.num_bs_ant, source.num_rows)
        if isinstance(source, Scenario) and source.fading.users_move:
            row_bytes *= max(getattr(each.pilots, "fadings", 1) or 1 for each in methods.values())
        size = self.chunk_size or max(1, min(_CHUNK_SIZE, _CHUNK_BYTES // row_bytes))
        return replace(point, methods=methods, reference=reference, chunk_size=size)

    def _check_pilots_are_used(self, plan: StudyPlan) -> None:
        """Refuse a setting of pilots that no method takes."""
        if not plan.has_pilots:
            swept = [f"sweep.{key}" for key in picked(plan.sweep, ["pilots", *PILOTS])]
            is_net = self.coherence_block is not None or "coherence_block" in plan.sweep
            for key in swept + ["coherence_block"] * is_net:
                raise ValueError(f"{key} has no effect without pilots: set pilots='ls', or drop it")
        given = {*picked(plan.sweep, PILOTS, "pilot_")}
        given.update(self.pilots if isinstance(self.pilots, Mapping) else ())
        used = [fields_of(each.pilots) for point in plan.points for each in point.methods.values()]
        for key in sorted(given - {"estimator", "snr_db", "ports", "repeats"}):
            if all(fields.get(key) is None for fields in used):
                raise ValueError(f"{key} has no effect on these pilots: change them, or remove it")


def plan_of(study: Study) -> StudyPlan:
    """Return what `study` was resolved into when it was made."""
    return cast(StudyPlan, vars(study)["_plan"])


def swept_lists(sweep: Mapping[str, object]) -> dict[str, list[object]]:
    """Return `sweep` as plain lists, unless no run could finish all their combinations."""
    lists = {name: _settings.distinct_list(f"sweep.{name}", x) for name, x in sweep.items()}
    if (count := math.prod(map(len, lists.values()))) > _MOST_POINTS:
        raise ValueError(f"sweep has {count} combinations: give at most {_MOST_POINTS}")
    return lists


def combinations(sweep: Mapping[str, Sequence[object]]) -> list[Table]:
    """Return each combination of the swept values, by name."""
    return [dict(zip(sweep, values, strict=True)) for values in itertools.product(*sweep.values())]
