"""The arguments of a layer as plain data, for ``get_config`` and ``.keras`` files."""

import base64
from typing import Any

import numpy as np

from sionna_fris import _checks
from sionna_fris._encoding import Encoder
from sionna_fris._settings import Table
from sionna_fris.hardware import HARDWARE
from sionna_fris.hardware.coupling import Coupling
from sionna_fris.knowledge import KNOWLEDGE
from sionna_fris.model.channels import Channels, MIMOChannels
from sionna_fris.model.codebook import Codebook
from sionna_fris.model.scenario import Scenario
from sionna_fris.model.surface import Surface
from sionna_fris.objectives.base import Function
from sionna_fris.shim.backend import is_tensor, keras, to_numpy
from sionna_fris.solvers.registry import METHODS, OBJECTIVES, STEPS, name_of
from sionna_fris.solvers.solution import MIMOSolution, Solution

FORMAT_VERSION = 3

_KINDS: dict[str, type] = {
    "channels": Channels,
    "mimo_channels": MIMOChannels,
    "scenario": Scenario,
    "surface": Surface,
    **HARDWARE,
    **KNOWLEDGE,
    **METHODS,
    **STEPS,
    **OBJECTIVES,
}


def to_config(arguments: Table) -> Table:
    """Return `arguments` as data that JSON can hold."""
    return {"format_version": FORMAT_VERSION, **_Config().table(arguments)}


def from_config(config: Table) -> Table:
    """Return the arguments that `to_config` was given."""
    arguments = dict(config)
    version = _checks.integer("format_version", arguments.pop("format_version", FORMAT_VERSION))
    if version > FORMAT_VERSION:
        raise ValueError(
            f"the layer was saved with format_version={version}, and this sionna_fris reads up to "
            f"{FORMAT_VERSION}: upgrade sionna_fris"
        )
    return _decode_all(arguments)


def _decode_all(values: Table) -> Table:
    return {name: _decode(value) for name, value in values.items()}


class _Config(Encoder):
    """Writes all that is needed to make each object again, with its ``kind``."""

    def __call__(self, value: object) -> object:
        value = to_numpy(value) if is_tensor(value) else value
        if isinstance(value, Solution | MIMOSolution):  # A start, of which only w is read.
            return self.array(np.asarray(value.w))
        return super().__call__(value.function if isinstance(value, Function) else value)

    def array(self, value: np.ndarray | complex) -> object:
        array = np.asarray(value)
        data = base64.b64encode(array.tobytes()).decode()
        return {"kind": "array", "dtype": array.dtype.str, "shape": list(array.shape), "data": data}

    def settings(self, value: object, fields: Table) -> object:
        if isinstance(value, Coupling):
            return {"kind": "coupling", **fields}
        if isinstance(value, Codebook):
            if value == Codebook.uniform(value.size):
                return {"kind": "codebook", "size": value.size}
            return {"kind": "codebook", "values": self(value.values), "sizes": value.sizes.tolist()}
        if type(value) not in _KINDS.values():
            return self.other(value)
        return {"kind": name_of(value, _KINDS), **self.table(fields)}

    def other(self, value: object) -> object:
        return keras.saving.serialize_keras_object(value)


def _decode(value: object) -> object:
    if isinstance(value, list):
        return [_decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "kind" not in value:
        return keras.saving.deserialize_keras_object(value)
    if value["kind"] == "coupling":
        return Coupling.from_dict({key: x for key, x in value.items() if key != "kind"})
    makers = {"array": _array, "codebook": _codebook, **_KINDS}
    fields = _decode_all(value)
    make: Any = makers[_checks.choice("kind", fields.pop("kind"), makers)]
    return make(**fields)


def _array(dtype: str, shape: list[int], data: str) -> np.ndarray:
    return np.frombuffer(base64.b64decode(data), dtype).reshape(shape)


def _codebook(size: int | None = None, **sets: np.ndarray) -> Codebook:
    if size is not None:
        return Codebook.uniform(size)
    values, sizes = sets["values"], sets["sizes"]
    # Amplifiers were pointed out when the codebook was first made.
    if values.ndim == 1:
        return Codebook(values, amplifying=True)
    rows = [row[:length] for row, length in zip(values, sizes, strict=True)]
    return Codebook(rows, amplifying=True)
