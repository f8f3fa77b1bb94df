"""What a study is."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from sionna_fris import _checks
from sionna_fris._settings import DEEP_KEYS, SWEPT, LinkSettings, StudySettings, check_fields
from sionna_fris.hardware.base import Hardware
from sionna_fris.hardware.coupling import Coupling
from sionna_fris.model.channels import Channels, MIMOChannels, checked
from sionna_fris.model.codebook import Codebook
from sionna_fris.model.scenario import Scenario
from sionna_fris.model.transmission import check_bits_per_symbol
from sionna_fris.objectives.power import Power
from sionna_fris.solvers.api import AnyObjective
from sionna_fris.solvers.methods.branch_and_bound import BranchAndBound
from sionna_fris.studies.definition.checks import NONE, distinct_list, ebno_points, from_table
from sionna_fris.studies.definition.methods import POWER, labelled, named_objective
from sionna_fris.studies.definition.plan import StudyPlan
from sionna_fris.studies.definition.sweep import check_streams, check_sweep, points_of
from sionna_fris.studies.metrics import MetricEntry, chosen

_FOR_POWER = ("ao", "top_h", "random_ports", "no_surface")
_FOR_RATES = ("local_search", {"method": "ao", "objective": POWER}, "random_phases", "no_surface")


@dataclass(frozen=True, kw_only=True, eq=False)
class Study(StudySettings):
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
            ``"sum_rate"``, ``"min_rate"`` or ``"secrecy_rate"``, or a dict with ``name`` and that
            objective's settings. Its noise follows from `snr_db`. It may also be an `Objective` or
            a function of your own, whose value is then the ``"rate"``. A method with an objective
            of its own chooses the surface for that, and gets the precoder for this one.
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
            ``slots``, ``known``, ``prior`` (channels or their file), ``fadings`` or ``readings``.
            None is perfect knowledge at no cost.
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
        metrics: Any of ``"rate"``, ``"outage"``, ``"sum_rate"``, ``"min_rate"``,
            ``"user_rates"``, ``"secrecy_rate"``, ``"secrecy_outage"``, ``"gain"``,
            ``"optimality"``, ``"ber"``, ``"bler"`` and ``"user_ber"``. The last three need Sionna.
            Your own is a function ``(delivered, solution)`` that returns a value for each
            realisation, or a dict from column to such a function.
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

    methods: Any = _FOR_POWER
    objective: AnyObjective | Mapping[str, object] = POWER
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
        check_fields(self, skipped=frozenset(SWEPT))  # Those are checked at each point.
        metrics = distinct_list("metrics", self.metrics)
        objective = named_objective(self.objective)
        methods = (
            self._default_methods(objective.objective != Power())
            if self.methods is _FOR_POWER
            else self.methods
        )
        vars(self).update(
            methods=labelled(methods),
            objective=objective.plain,
            metrics=tuple(metrics),
            optimum_max_nodes=_checks.integer("optimum_max_nodes", self.optimum_max_nodes, 0),
        )
        if self.reference is not None:
            alike = [k for k in self.methods if k.casefold() == str(self.reference).casefold()]
            label = alike[0] if len(alike) == 1 else self.reference
            vars(self)["reference"] = _checks.choice("reference", label, self.methods)
        self._check_source()
        vars(self)["sweep"] = check_sweep(vars(self))
        for name in sorted(chosen(self.metrics).keys() & self.sweep.keys()):
            raise ValueError(f"the metric {name!r} has the name of a swept parameter: rename it")
        vars(self)["_plan"] = StudyPlan(
            link=self._link_settings(),
            points=points_of(vars(self)),
            labels=list(self.methods),
            sweep=vars(self)["sweep"],
            metrics=chosen(self.metrics),
            outage_rate=self.outage_rate,
            optimum_max_nodes=self.optimum_max_nodes,
            seed=self.seed,
        )
        if (link := plan_of(self).link) is not None:
            for point in plan_of(self).points:
                check_streams(point, link)
            compared = [each for point in plan_of(self).points for each in point.methods.values()]
            if link.follow_ebno and not any(each.takes_noise for each in compared):
                raise ValueError(
                    "follow_ebno has no effect, since nothing depends on the noise: give a rate "
                    "as the objective, or pilots with no snr_db of their own"
                )

    def _default_methods(self, is_rate: bool) -> Sequence[object]:
        sweep = self.sweep if isinstance(self.sweep, Mapping) else {}
        if self.hardware not in (None, NONE) or "hardware" in sweep:
            return ("local_search", "fixed_ports", "random_phases", "no_surface")
        is_coupled = self.coupling not in (None, NONE) or "coupling" in sweep
        if is_coupled and (self.knows_coupling or "knows_coupling" in sweep):
            unaware = {"method": "ao", "knows_coupling": False} | (
                {"objective": POWER} if is_rate else {}
            )
            return ("local_search", unaware, "random_phases", "no_surface")
        return _FOR_RATES if is_rate or "objective" in sweep else _FOR_POWER

    def _link_settings(self) -> LinkSettings | None:
        if any(metric.needs_link for metric in chosen(self.metrics).values()):
            link = from_table("link", LinkSettings, self.link)
            for name in DEEP_KEYS[1:] if link.down_to is None else ():
                if name in self.link:
                    raise ValueError(f"{name} has no effect without down_to: give that too")
            check_bits_per_symbol(link.num_bits_per_symbol)
            return replace(
                link, n=link.n if link.coded else link.k, ebno_db=ebno_points(link.ebno_db)
            )
        if self.link:
            raise ValueError("link is set but metrics has neither 'ber' nor 'bler': add one")
        return None

    def _check_source(self) -> None:
        if self.scenario is not None:
            _checks.instance("scenario", self.scenario, Scenario, "Scenario.paper()")
        if self.channels is None:
            return
        if self.scenario is not None:
            raise ValueError("scenario and channels are both set: give one of them")
        if not isinstance(self.channels, MIMOChannels):
            _checks.instance("channels", self.channels, Channels, "load_channels(path)")
        stored = checked(self.channels)
        vars(self)["channels"] = stored
        if stored.num_realizations < (self.num_realizations or 1):
            raise ValueError(
                f"num_realizations={self.num_realizations or 1} is more than the "
                f"{stored.num_realizations} in channels: leave it out to use them all"
            )


def plan_of(study: Study) -> StudyPlan:
    """Return what `study` was resolved into when it was made."""
    plan: StudyPlan = vars(study)["_plan"]
    return plan
