"""Fluid reconfigurable intelligent surfaces (FRIS) for Sionna link simulations.

Every public name is here, and the modules behind them are private. Each is imported on first use,
so importing the package loads no framework.
"""

import importlib
from typing import Any

from sionna_fris import _public_files, _public_layers, _public_studies, _public_wideband
from sionna_fris._version import __version__ as __version__

_MODULES = {
    "model.channels": ["Channels"],
    "model.codebook": ["Codebook"],
    "model.scenario": ["Scenario"],
    "model.surface": ["Surface"],
    "solvers.alternating": ["AlternatingOptimization"],
    "solvers.api": ["Support", "select_ports", "solve", "support_function"],
    "solvers.baselines": ["RandomPorts", "TopH"],
    "solvers.branch_and_bound": ["BranchAndBound"],
    "solvers.critical_angles": ["CriticalAnglesStep"],
    "solvers.cross_entropy": ["CrossEntropy"],
    "solvers.exact": ["ExactStep"],
    "solvers.exhaustive": ["Exhaustive"],
    "solvers.fixed_ports": ["FixedPorts"],
    "solvers.grid": ["GridStep"],
    "solvers.problem": ["Method", "Problem"],
    "solvers.refinement": ["SuccessiveRefinement"],
    "solvers.solution": ["Solution"],
    "solvers.steps": ["Step"],
    "solvers.vectors": ["mrt"],
    **_public_layers.MODULES,
    **_public_wideband.MODULES,
    **_public_files.MODULES,
    **_public_studies.MODULES,
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
