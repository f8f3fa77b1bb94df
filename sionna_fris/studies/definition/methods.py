"""The methods that a study compares, each with its objective and its knowledge of the channel."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sionna_fris import _checks
from sionna_fris._encoding import check_keys, fields_of, from_table, keywords
from sionna_fris._settings import (
    DEFAULT_METHODS,
    NONE,
    PILOTS,
    POWER,
    STUDY,
    Table,
    decibels,
    picked,
)
from sionna_fris.files.channels.loading import load_channels
from sionna_fris.knowledge import KNOWLEDGE, VARIANTS, estimator_names
from sionna_fris.knowledge.base import EstimationError, Knowledge
from sionna_fris.link.pipeline import Pipeline
from sionna_fris.link.search import takes_noise
from sionna_fris.model.scenario import Scenario
from sionna_fris.model.surface import Surface, check_num_active
from sionna_fris.objectives.base import Objective
from sionna_fris.objectives.power import Power
from sionna_fris.objectives.sum_rate import SumRate
from sionna_fris.solvers.api import choose_method, resolve_method, resolve_objective
from sionna_fris.solvers.methods.fixed_ports import FixedPorts, layout
from sionna_fris.solvers.problem import Method
from sionna_fris.solvers.registry import METHODS, OBJECTIVES, name_of
from sionna_fris.studies.definition.plan import NO_SURFACE, ComparedMethod, Point, Source
from sionna_fris.studies.definition.system import groups_of, hardware_of

_OWN_KEYS = ("objective", "knows_coupling", "pilots", "hardware", "groups", "phase_noise_deg")
_FROM_THE_STUDY = ("codebook", "num_active", "no", "scenario")  # Fields of a kind of knowledge.


class NamedObjective(NamedTuple):
    """An objective whose noise is left to the study, and the shortest form that stands for it."""

    name: str
    objective: Objective
    plain: object

    @property
    def needs_snr(self) -> bool:
        """Whether the best configuration depends on the SNR."""
        return takes_noise(self.objective)

    def towards(self, direction: str) -> Objective:
        """Return the objective in a `direction`. In the uplink, all rows send the same power."""
        if direction == "uplink" and type(self.objective) is SumRate:
            return dataclasses.replace(self.objective, equal_power=True)
        return self.objective


def named_objective(given: object) -> NamedObjective:
    """Read an objective, a function, a name, or a dict with ``name`` and any settings."""
    if type(given) in OBJECTIVES.values():
        settings = {key: x for key, x in fields_of(given).items() if x is not None}
        given = {"name": name_of(given, OBJECTIVES), **settings}
    if callable(given) and not isinstance(given, type):
        return NamedObjective(name_of(given, OBJECTIVES), resolve_objective(given), given)
    options = dict(given) if isinstance(given, Mapping) else {"name": given}
    if "no" in options:
        raise ValueError(
            f"objective={_checks.brief(given)} is not valid in a study, where the noise follows "
            "from snr_db: leave no out"
        )
    if "name" not in options:
        raise ValueError(f"objective={_checks.brief(given)} has no key 'name': add one")
    name = _checks.choice("objective", options.pop("name"), OBJECTIVES)
    check_keys(f"the objective {name!r}", options, ["name", *keywords(OBJECTIVES[name], "no")])
    objective = from_table(f"the objective {name!r}", OBJECTIVES[name], options)
    options = {key: getattr(objective, key) for key in options}
    return NamedObjective(name, objective, {"name": name, **options} if options else name)


class Entry(NamedTuple):
    """One of a study's `methods`, taken apart.

    Attributes:
        names: The names of all the settings that `method` has.
        options: Those of them that are given.
        own: The settings of the study that are replaced for this method.
    """

    method: Any
    names: list[str]
    options: Table
    own: Table

    @property
    def objective(self) -> NamedObjective | None:
        """The objective that it names in place of the study's, if it does."""
        return named_objective(self.own["objective"]) if "objective" in self.own else None

    def follows_snr(self, study: Table, swept: Table) -> bool:
        """Whether the SNR decides what it chooses, through a rate or through the pilots' noise."""
        objectives = named_objective((study | swept)["objective"]), self.objective
        if any(each and each.needs_snr for each in objectives):
            return True
        table = _pilot_table(study["pilots"], swept, self.own.get("pilots"))
        return bool(table) and "snr_db" not in table and "no" in keywords(_variant(table)[0])


def entry_of(given: object) -> Entry:
    """Read a method, its name, or a dict with ``method`` and any settings."""
    table = dict(given) if isinstance(given, Mapping) else {"method": given}
    if "method" not in table:
        raise ValueError(
            f"methods holds {_checks.brief(given)}, with no key 'method': add one, such as 'ao'"
        )
    method, _ = table.pop("method"), table.pop("label", None)
    kind = METHODS.get(method) if isinstance(method, str) else method
    names = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    # A user's method may have a setting with the name of one of the study's.
    own = picked(table, ["num_active", *(key for key in _OWN_KEYS if key not in names)])
    return Entry(method, names, {key: x for key, x in table.items() if key not in own}, own)


def for_power(name: str, is_rate: bool, is_coupled: bool) -> Table:
    """Return the entry by which a method keeps to uncoupled power, in a study of something else."""
    entry: Table = {"method": name, "objective": POWER} if is_rate else {"method": name}
    return entry | {"knows_coupling": False} if is_coupled else entry


def _default_methods(study: Table) -> Sequence[object]:
    sweep = study["sweep"] if isinstance(study["sweep"], Mapping) else {}
    is_rate = study["objective"] != POWER
    is_coupled = study["coupling"] not in (None, NONE) or "coupling" in sweep
    if study["hardware"] not in (None, NONE) or "hardware" in sweep:
        return "local_search", "fixed_ports", "random_phases", NO_SURFACE
    if is_coupled and (study["knows_coupling"] or "knows_coupling" in sweep):
        return "local_search", for_power("ao", is_rate, True), "random_phases", NO_SURFACE
    if is_rate or "objective" in sweep:
        return "local_search", for_power("ao", True, False), "random_phases", NO_SURFACE
    return DEFAULT_METHODS


def labelled(study: Table) -> Table:
    """Return the methods of a `study`, or else those that suit it, by their labels."""
    methods = _default_methods(study) if study["methods"] is DEFAULT_METHODS else study["methods"]
    if isinstance(methods, Mapping):
        pairs = list(methods.items())
    elif isinstance(methods, Sequence) and not isinstance(methods, str):
        pairs = [(_label(entry), entry) for entry in methods]
    else:
        raise TypeError(f"methods={_checks.brief(methods)} is not valid: give a list, in brackets")
    if not pairs:
        raise ValueError("methods is empty: give at least one, such as 'ao'")
    entries = {}
    for label, entry in pairs:
        if not isinstance(label, str) or not label.strip():
            raise _checks.invalid("label", label, "some text")
        if label in entries:
            raise ValueError(f"methods holds {label!r} twice: give each a label of its own")
        entries[label] = entry
    return entries


def _label(given: object) -> object:
    entry = entry_of(given)
    if isinstance(given, Mapping) and "label" in given:
        return given["label"]
    method = entry.method
    name = method if isinstance(method, str) else name_of(resolve_method(method), METHODS)
    if entry.objective is not None:
        name += f" for {entry.objective.name}"
    if entry.own.get("knows_coupling") is False:
        name += " (coupling unknown)"
    return name


def compared_at(point: Point, entry: Entry, study: Table) -> ComparedMethod | None:
    """Resolve `entry`, or return None if it has neither a surface nor a direct link.

    Its own settings replace the swept ones, which replace those of the `study`.
    """
    given, source = study | point.values | entry.own, point.source
    for key in "knows_coupling", "phase_noise_deg", "estimation_error_db":
        given[key] = STUDY[key].checked(key, given[key])
    method, no = _method(entry, point, study["seed"]), 10 ** (-point.snrs_db[0] / 10)
    if method is None and not point.has_direct_link:
        return None
    objective = entry.objective.towards(point.direction) if entry.objective else point.objective
    count = check_num_active(given["num_active"], source.num_ports)
    error_db = given["estimation_error_db"]
    table = _pilot_table(study["pilots"], point.values, entry.own.get("pilots"))
    if table and error_db is not None:
        raise ValueError("pilots and estimation_error_db are both set: give one of them")
    is_product = bool(table) and _variant(table)[0].includes_coupling
    coupling = point.coupling if given["knows_coupling"] and not is_product else None
    shared = Pipeline(
        knowledge=() if error_db is None else (EstimationError(error_db),),
        phase_noise_deg=given["phase_noise_deg"],
        coupling=point.coupling,
        direction=point.direction,
    )
    compared = ComparedMethod(
        method, count, objective, coupling, None, point.codebook, shared, no, {}
    )
    compared = compared._replace(pilots=_knowledge(table, compared, source) if table else None)
    if method is None:
        return compared

    _check_serves(method, objective, coupling is not None)
    if is_product and given["knows_coupling"] and point.coupling is not None:
        raise ValueError(
            "pilots measure only the product of the two hops, to which no method can apply the "
            "coupling: set knows_coupling=False"
        )
    hardware = hardware_of(given["hardware"], source, no)
    ports = {"hardware": hardware, **groups_of(given["groups"], source, count)}
    compared = compared._replace(ports=ports)
    if compared.pipeline.amplifiers and objective != point.objective:
        raise ValueError("amplifiers are tuned with the precoder: give them the study's objective")
    if hardware is not None:
        choose_method(method, objective, hardware=hardware)
        hardware.check(source.num_rows, count)
    return compared


def _method(entry: Entry, point: Point, seed: int) -> Method | None:
    """Return the method with its settings. One of ours gets the study's seed and surface."""
    options = entry.options | picked(point.values, entry.names)
    if isinstance(entry.method, str):
        if _checks.choice("method", entry.method, [*METHODS, NO_SURFACE]) == NO_SURFACE:
            for key in [*options, *picked(entry.own, _OWN_KEYS)]:
                raise ValueError(f"{key} is unknown to {NO_SURFACE!r}: remove it")
            return None
        options = picked({"seed": seed}, entry.names) | options
    if isinstance(options.get("surface"), Mapping):
        options["surface"] = from_table("surface", Surface, options["surface"])
    method = resolve_method(entry.method, **options)
    if type(method) in METHODS.values() and getattr(method, "surface", ...) is None:
        return resolve_method(method, surface=getattr(point.source, "surface", None))
    return method


def _check_serves(method: Method, objective: Objective, is_coupled: bool) -> None:
    try:
        choose_method(method, objective, is_coupled)
    except ValueError as error:
        entry = for_power(name_of(method, METHODS), type(objective) is not Power, is_coupled)
        fault = str(error).partition(": ")[0]
        raise ValueError(f"{fault}: use 'local_search', or give the method as {entry}") from None


def _pilot_table(of_study: object, swept: Table, own: object) -> Table:
    """Return the study's table, changed by the sweep and then by a method's `own`, or nothing."""
    if of_study is None and own is None and "pilots" not in swept:
        return {}
    changes = picked(swept, PILOTS, "pilot_")
    if "pilots" in swept:
        changes["estimator"] = swept["pilots"]
    table = {"estimator": "ls"} | _as_table(of_study) | changes | _as_table(own)
    if table["estimator"] is None:
        return {}
    name = _checks.choice("pilots", table["estimator"], [*estimator_names(), NONE])
    return {} if name == NONE else table


def _as_table(given: object) -> Table:
    if given is None or isinstance(given, str):
        return {} if given is None else {"estimator": given}
    fields = (key for kind in KNOWLEDGE.values() for key in keywords(kind, *_FROM_THE_STUDY))
    return check_keys("pilots", given, dict.fromkeys(["estimator", "snr_db", *fields]))


def _variant(table: Table) -> tuple[type[Knowledge], Table]:
    """Return the kind of knowledge that `table` names, and the fields that this name fixes."""
    name, fixed = VARIANTS.get(table["estimator"], (table["estimator"], {}))
    return KNOWLEDGE[name], fixed


def _knowledge(table: Table, compared: ComparedMethod, source: Source) -> Knowledge:
    """Return how one method learns the channel, with no noise unless `table` has an SNR."""
    (kind, fixed), snr_db = _variant(table), table.get("snr_db")
    offered = {
        "codebook": compared.codebook,
        "num_active": compared.num_active,
        "no": None if snr_db is None else 10 ** (-decibels("the pilots' snr_db", snr_db) / 10),
        "scenario": source if isinstance(source, Scenario) else None,
    }
    fields = picked(offered | table | fixed, names := keywords(kind))
    if "ports" in names:
        fields["ports"] = _measured_ports(table.get("ports", "all"), compared, source)
    if (prior := fields.get("prior")) is not None:
        samples = load_channels(prior) if isinstance(prior, str | Path) else prior
        fields |= {"scenario": None, "prior": samples}
    elif "scenario" in fields.keys() - fixed.keys() and fields["scenario"] is None:
        fix = "use 'ls'" + ", or give the pilots other channels as their prior" * ("prior" in names)
        raise ValueError(
            f"pilots={table['estimator']!r} needs a scenario, and stored channels have none: {fix}"
        )
    return from_table(f"pilots={table['estimator']!r}", kind, fields)


def _measured_ports(given: object, compared: ComparedMethod, source: Source) -> object:
    """Return the ports to measure: None for all, those listed, or a number spread evenly."""
    ports, total = given, source.num_ports
    if isinstance(given, str) and given == "all":
        ports = None
    elif not isinstance(given, list | tuple | range | np.ndarray):
        if (count := _checks.integer("the pilots' ports", given)) > total:
            raise ValueError(f"the pilots' ports={count} are too many: give up to {total}")
        ports = layout(getattr(source, "surface", None), total).spread_ports(count)
    if isinstance(compared.method, FixedPorts):  # An ordinary RIS has no other ports to measure.
        return compared.method.choose(total, compared.num_active)
    return None if compared.method is None else ports
