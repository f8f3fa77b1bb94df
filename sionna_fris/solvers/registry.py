"""Methods, steps and objectives by name, for `solve`, Keras configs, study files and flags."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from sionna_fris._settings import ClassTable

METHODS = ClassTable(
    "sionna_fris.solvers.methods",
    {
        "ao": "alternating.AlternatingOptimization",
        "global": "branch_and_bound.BranchAndBound",
        "exhaustive": "exhaustive.Exhaustive",
        "top_h": "baselines.TopH",
        "random_ports": "baselines.RandomPorts",
        "fixed_ports": "fixed_ports.FixedPorts",
        "cross_entropy": "cross_entropy.CrossEntropy",
        "refinement": "refinement.SuccessiveRefinement",
        "local_search": "local_search.LocalSearch",
        "particle_swarm": "particle_swarm.ParticleSwarm",
        "random_phases": "baselines.RandomPhases",
        "phase_gradient": "phase_gradient.PhaseGradient",
    },
)
STEPS = ClassTable(
    "sionna_fris.solvers.steps",
    {
        "exact": "exact.ExactStep",
        "grid": "paper.GridStep",
        "critical_angles": "paper.CriticalAnglesStep",
    },
)
OBJECTIVES = ClassTable(
    "sionna_fris.objectives",
    {
        "power": "power.Power",
        "capacity": "capacity.Capacity",
        "sum_rate": "sum_rate.SumRate",
        "min_rate": "min_rate.MinRate",
        "secrecy_rate": "secrecy_rate.SecrecyRate",
        "least_power": "power_control.LeastPower",
        "energy_efficiency": "power_control.EnergyEfficiency",
    },
)


def resolve(argument: str, given: Any, known: Mapping[str, type], /, **options: object) -> Any:
    """Return the object that `given` names or is, with the fields in `options` set."""
    from sionna_fris import _checks  # The command's help reads the tables, and needs no NumPy.

    if not callable(given) or isinstance(given, type):
        if given not in known.values():
            given = known[_checks.choice(argument, given, known)]
        given = given()
    fields = dataclasses.fields(given) if dataclasses.is_dataclass(given) else ()
    names = [field.name for field in fields]
    for key in options:
        if key not in names:
            fix = _checks.suggestion(key, names) if names else "it takes no settings"
            owner = name_of(given, known)
            raise TypeError(f"{key}={_checks.brief(options[key])} is unknown to {owner!r}: {fix}")
    return dataclasses.replace(given, **options) if options else given


def name_of(method: object, known: Mapping[str, type]) -> str:
    """Return the name of a built-in method, or else of the user's function or class."""
    names = [name for name, kind in known.items() if type(method) is kind]
    return names[0] if names else getattr(method, "__name__", type(method).__name__)


def is_builtin(thing: object, known: Mapping[str, type]) -> bool:
    """Whether `thing` is ours, and so is safe on several threads, which a user's may not be."""
    return type(thing) in known.values()
