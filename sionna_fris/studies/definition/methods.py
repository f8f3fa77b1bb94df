"""The methods that a study compares, each with its objective and its pilots."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sionna_fris import _checks
from sionna_fris._encoding import fields_of, is_ours
from sionna_fris._settings import ESTIMATORS, LEARNING, PILOTS, Table, decibels
from sionna_fris.files.channels.loading import load_channels
from sionna_fris.hardware.coupling import Coupling
from sionna_fris.knowledge.choosers import Beams, Readings, Statistics
from sionna_fris.knowledge.pilots import Pilots
from sionna_fris.link.pipeline import Pipeline
from sionna_fris.link.search import Search, takes_noise
from sionna_fris.model.codebook import Codebook
from sionna_fris.model.links import Links
from sionna_fris.model.scenario import Scenario
from sionna_fris.model.surface import Surface
from sionna_fris.objectives.base import Objective
from sionna_fris.objectives.sum_rate import SumRate
from sionna_fris.solvers.api import choose_method, resolve_method, resolve_objective
from sionna_fris.solvers.methods.fixed_ports import FixedPorts, layout
from sionna_fris.solvers.problem import Method
from sionna_fris.solvers.registry import METHODS, OBJECTIVES, name_of
from sionna_fris.studies.definition.checks import NONE, check_keys, from_table

POWER = "power"
NO_SURFACE = "no_surface"
_OWN_KEYS = ("objective", "knows_coupling", "pilots", "hardware", "groups", "phase_noise_deg")
SWEPT_PILOTS = {"pilots": "estimator"} | {f"pilot_{key}": key for key in PILOTS}
SWEPT_PILOTS |= {key: key for key in LEARNING}
_ALL = "all"
Estimator = Pilots | Statistics | Readings | Beams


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
    if is_ours(given) and type(given) in OBJECTIVES.values():
        settings = {key: x for key, x in fields_of(given).items() if x is not None}
        return named_objective({"name": name_of(given, OBJECTIVES), **settings})
    if callable(given) and not isinstance(given, type):
        return NamedObjective(name_of(given, OBJECTIVES), resolve_objective(given), given)
    if isinstance(given, Mapping) and "no" in given:
        raise ValueError(
            f"objective={_checks.brief(given)} is not valid in a study, where the noise follows "
            "from snr_db: leave no out"
        )
    table = dict(given) if isinstance(given, Mapping) else {"name": given}
    if "name" not in table:
        raise ValueError(f"objective={_checks.brief(given)} has no key 'name': add one")
    name = _checks.choice("objective", table["name"], OBJECTIVES)
    known = [field.name for field in dataclasses.fields(OBJECTIVES[name]) if field.name != "no"]
    options = check_keys(f"the objective {name!r}", table, ["name", *known])
    del options["name"]
    objective = from_table(f"the objective {name!r}", OBJECTIVES[name], options)
    options = {key: getattr(objective, key) for key in options}
    return NamedObjective(name, objective, {"name": name, **options} if options else name)


def warn_if_misread(name: str, rows_of_users: tuple[int, ...]) -> None:
    """Warn if the objective `name` takes the rows for something other than a scenario's users."""
    if name == "capacity" and len(rows_of_users) > 1:
        fault = f"takes the antennas of all {len(rows_of_users)} users for those of one receiver"
        fix = "use 'sum_rate' for users that do not cooperate"
    elif name == "secrecy_rate" and rows_of_users[0] > 1:
        fault = "takes all but the user's first antenna for the eavesdropper's"
        fix = "give num_ue_ant=[1, E] for an eavesdropper with E antennas"
    else:
        return
    _checks.warn(f"objective={name!r} {fault}: {fix}")


class ComparedMethod(NamedTuple):
    """A method with all its settings (None for no surface), its K, and what it maximises.

    Attributes:
        coupling: The coupling that it allows for.
        pilots: How it learns the channel.
        shared: The part of its pipeline that all methods have.
        no: The noise of `objective` and `pilots`, if they have none of their own.
        ports: Any ``hardware``, ``groups`` and ``group_sizes`` of its `Search`.
    """

    method: Method | None
    num_active: int
    objective: Objective
    coupling: Coupling | None
    pilots: Estimator | None
    codebook: Codebook
    shared: Pipeline
    no: float
    ports: Table

    @property
    def takes_noise(self) -> bool:
        """Whether the SNR decides what it chooses."""
        return takes_noise(self.objective) or getattr(self.pilots, "no", 0) is None

    @property
    def pipeline(self) -> Pipeline:
        """Its way from the drawn channels to the signal, at the study's SNR."""
        pilots = self.pilots
        if isinstance(pilots, Pilots | Readings | Beams) and pilots.no is None:
            pilots = dataclasses.replace(pilots, no=self.no)
        fixed = self._replace(objective=self.objective.at_noise(self.no), pilots=pilots)
        return fixed.at_link_noise()

    def at_link_noise(self) -> Pipeline:
        """Return the pipeline that takes the link's noise at each call."""
        search = self.method and Search(
            self.codebook, self.num_active, self.method, self.objective, self.coupling, **self.ports
        )
        knowledge = (*filter(None, [self.pilots]), *self.shared.knowledge)
        return dataclasses.replace(self.shared, optimizer=search, knowledge=knowledge)


def labelled(methods: object) -> Table:
    """Return `methods` as a dict from label to entry."""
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
            raise ValueError(f"label={_checks.brief(label)} is not valid: give some text")
        if label in entries:
            raise ValueError(f"methods holds {label!r} twice: give each a label of its own")
        entries[label] = entry
    return entries


def setting_names(entry: object) -> list[str]:
    """Return the names of the settings that the method of `entry` has."""
    method = _split(entry)[0]
    kind = METHODS.get(method) if isinstance(method, str) else method
    return [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []


def own_settings(entry: object) -> Table:
    """Return the settings of the study that `entry` replaces for its own method."""
    options, taken = _split(entry)[1], setting_names(entry)  # A user's method may use such a name.
    return {key: options[key] for key in _OWN_KEYS if key in options and key not in taken}


def objective_of(entry: object) -> NamedObjective | None:
    """Return the objective that `entry` names in place of the study's, if it does."""
    own = own_settings(entry)
    return named_objective(own["objective"]) if "objective" in own else None


def resolved(
    entry: object,
    swept: Table,
    default: ComparedMethod,
    seed: int,
    surface: Surface | None,
) -> ComparedMethod:
    """Resolve `entry`, with those of the `swept` values that are settings of its method.

    It has the coupling of `default`, and its K and objective too unless it has its own.
    """
    method, options = _split(entry)
    count = options.pop("num_active", default.num_active)
    if isinstance(method, str):
        _checks.choice("method", method, [*METHODS, NO_SURFACE])
        if method == NO_SURFACE:
            if options:
                raise ValueError(f"{next(iter(options))} is unknown to {NO_SURFACE!r}: remove it")
            return default._replace(num_active=count)
        if "seed" in setting_names(entry):
            options.setdefault("seed", seed)
    own = objective_of(entry)
    objective = default.objective if own is None else own.towards(default.shared.direction)
    options = {key: value for key, value in options.items() if key not in own_settings(entry)}
    if isinstance(options.get("surface"), Mapping):
        options["surface"] = from_table("surface", Surface, options["surface"])
    options |= {name: swept[name] for name in setting_names(entry) if name in swept}
    chosen: Any = resolve_method(method, **options)
    if is_ours(chosen) and getattr(chosen, "surface", ...) is None:
        chosen = dataclasses.replace(chosen, surface=surface)
    _check_serves(chosen, objective, False, "an objective of its own", "'objective': 'power'")
    if default.coupling is not None:
        _check_serves(chosen, objective, True, "no knowledge of it", "'knows_coupling': False")
    return default._replace(method=chosen, num_active=count, objective=objective)


def _check_serves(
    method: Method, objective: Objective, is_coupled: bool, remedy: str, setting: str
) -> None:
    try:
        choose_method(method, objective, is_coupled)
    except ValueError as error:
        raise ValueError(
            f"{str(error).partition(': ')[0]}: use 'local_search', or give the method {remedy}, "
            f"as in {{'method': {name_of(method, METHODS)!r}, {setting}}}"
        ) from None


def _split(entry: object) -> tuple[Any, Table]:
    """Return the method of `entry`, and its options."""
    if not isinstance(entry, Mapping):
        return entry, {}
    if "method" not in entry:
        raise ValueError(
            f"methods holds {_checks.brief(entry)}, with no key 'method': add one, such as 'ao'"
        )
    return entry["method"], {k: v for k, v in entry.items() if k not in ("method", "label")}


def _label(entry: object) -> object:
    method = _split(entry)[0]
    if isinstance(entry, Mapping) and "label" in entry:
        return entry["label"]
    name = method if isinstance(method, str) else name_of(resolve_method(method), METHODS)
    if (objective := objective_of(entry)) is not None:
        name += f" for {objective.name}"
    if own_settings(entry).get("knows_coupling") is False:
        name += " (coupling unknown)"
    return name


def pilot_table(given: object, swept: Table, own: object = None) -> Table | None:
    """Return the study's settings, changed by the sweep and then by a method's `own`, or None."""
    changes = {key: swept[name] for name, key in SWEPT_PILOTS.items() if name in swept}
    if given is None and own is None and "estimator" not in changes:
        return None
    table = {"estimator": "ls"} | _as_table(given) | changes | _as_table(own)
    if table["estimator"] is None:
        return None
    return (
        None if _checks.choice("pilots", table["estimator"], (*ESTIMATORS, NONE)) == NONE else table
    )


def pilots_of(table: Table, compared: ComparedMethod, source: Scenario | Links) -> Estimator:
    """Return how one method learns the channel, with no noise unless `table` has an SNR."""
    name, snr_db, prior = table["estimator"], table.get("snr_db"), table.get("prior")
    no = None if snr_db is None else 10 ** (-decibels("the pilots' snr_db", snr_db) / 10)
    scenario = source if isinstance(source, Scenario) else None
    if name == "statistics":
        return Statistics(table.get("fadings", Statistics.fadings))
    if name in ("readings", "conditional_mean"):
        count = table.get("readings", Readings.readings)
        return Readings(count, no, "fit" if name == "readings" else name)
    if scenario is None and (name == "beams" or (name == "lmmse" and prior is None)):
        fix = "use 'ls'" + ", or give the pilots other channels as their prior" * (name == "lmmse")
        raise ValueError(f"pilots={name!r} needs a scenario, and stored channels have none: {fix}")
    if scenario is not None and name == "beams":
        return Beams(scenario, no=no)
    ports = _ports(table.get("ports", _ALL), scenario, source.num_ports)
    if isinstance(compared.method, FixedPorts):  # An ordinary RIS has no other ports to measure.
        ports = compared.method.choose(source.num_ports, compared.num_active)
    of_lmmse: Table = {"known": table.get("known"), "scenario": scenario}
    if prior is not None:
        samples = load_channels(prior) if isinstance(prior, str | Path) else prior
        of_lmmse |= {"scenario": None, "prior": samples}
    pilots = Pilots(
        compared.codebook,
        compared.num_active,
        no,
        ports=None if compared.method is None else ports,
        repeats=table.get("repeats", PILOTS["repeats"].default),
        slots=table.get("slots"),
        **(of_lmmse if name == "lmmse" else {}),
    )
    pilots.num_slots(source)  # Refuses ports that the surface does not have.
    return pilots


def _as_table(given: object) -> Table:
    if given is None or isinstance(given, str):
        return {} if given is None else {"estimator": given}
    return check_keys("pilots", given, SWEPT_PILOTS.values())


def _ports(given: object, scenario: Scenario | None, num_ports: int) -> Any:
    """Return the ports to measure: None for all, those listed, or a number spread evenly."""
    if isinstance(given, list | tuple | range | np.ndarray):
        return given
    if given == _ALL:
        return None
    count = _checks.integer("the pilots' ports", given)
    if count > num_ports:
        raise ValueError(
            f"the pilots' ports={count} is more than there are: give up to {num_ports}"
        )
    return layout(None if scenario is None else scenario.surface, num_ports).spread_ports(count)
