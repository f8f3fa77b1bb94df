"""The methods that have a tensor form."""

from typing import Any

from sionna_fris.solvers.alternating import AlternatingOptimization
from sionna_fris.solvers.api import METHODS
from sionna_fris.solvers.settings import name_of

solve: Any = None


def obstacle(method: Any) -> str | None:
    """Return the argument that keeps `method` from running on tensors, or None."""
    return f"method={name_of(method, METHODS)!r}"


def trace_length(method: Any) -> int:
    """Return the length of the last axis of `Solution.trace`."""
    return (
        method.max_iterations + 1
        if isinstance(method, AlternatingOptimization) and method.trace
        else 0
    )
