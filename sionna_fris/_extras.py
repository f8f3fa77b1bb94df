"""Import of optional dependencies, with the install command when one is missing."""

import importlib
from types import ModuleType


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say which `extra` brings it and that `purpose` needs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"{purpose} needs {module}, and {error.name} is not installed: "
            f'run pip install ".[{extra}]" in the sionna_fris checkout'
        ) from None
