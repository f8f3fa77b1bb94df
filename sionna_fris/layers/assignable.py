"""Settings that take effect when they are assigned, and that Keras can save."""

import base64
import functools
import inspect
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, ClassVar, Self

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
from sionna_fris.shim import backend
from sionna_fris.shim.backend import keras
from sionna_fris.solvers.registry import METHODS, OBJECTIVES, STEPS, name_of
from sionna_fris.solvers.solution import MIMOSolution, Solution

Config = dict[str, Any]
FORMAT_VERSION = 3
_MODEL_KINDS: dict[str, type] = {
    "channels": Channels,
    "mimo_channels": MIMOChannels,
    "scenario": Scenario,
    "surface": Surface,
}
_FIXED = ("precision", "device")


class Assignable:
    """Keeps each argument of the constructor as an attribute. Assigning one runs it again.

    So a new value is checked as the first was, and all that was derived from the old one follows.
    A constructor that runs again must not reset the framework's base class: it passes through
    this one's, which sees to that.
    """

    # The arguments that every call reads afresh, for which nothing need be made again.
    _read_at_each_call: ClassVar[tuple[str, ...]] = ()
    _set_up: ClassVar[Callable[..., None]]
    # Not a dictionary, since Keras would look for weights in one. None inside the constructor.
    _given: SimpleNamespace | None = None
    _is_made = False
    precision: str

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # Not for the abstract bases, nor for a user's subclass, which has other arguments.
        if cls.__module__.startswith(__package__) and cls.__name__.startswith("FRIS"):
            cls._set_up = cls.__init__ = _keeping_arguments(cls.__init__)  # type: ignore[method-assign]

    def __init__(self, **keywords: object) -> None:
        if not self._is_made:
            super().__init__(**keywords)
            self._keep(_is_made=True)

    def __setattr__(self, name: str, value: object) -> None:
        given = self._settings()
        if given and name in _FIXED:
            raise AttributeError(
                f"{name} cannot be changed: make a new {type(self).__name__} with that {name}"
            )
        if name not in given or name in self._read_at_each_call:
            backend.release(self, name)
            super().__setattr__(name, value)
            return
        given |= {key: getattr(self, key) for key in self._read_at_each_call}
        try:
            self._set_up(**given | {name: value})
        except Exception:
            self._set_up(**given)
            raise

    def _keep(self, **attributes: object) -> None:
        """Set attributes out of sight of Keras, which wraps Sionna's blocks and rebuilds tuples."""
        vars(self).update(attributes)

    def _settings(self) -> dict[str, object]:
        """Return the arguments as they were given, with any None that stands for a default."""
        return {} if self._given is None else vars(self._given) | {"precision": self.precision}

    def _arguments(self) -> Config:
        """Return the arguments as they are in use."""
        return {name: getattr(self, name) for name in self._settings()}

    @classmethod
    def _from_arguments(cls, **arguments: Any) -> Self:
        return cls(**arguments)

    def get_config(self) -> Config:
        """Return the constructor's arguments as plain data, with a format version."""
        return {"format_version": FORMAT_VERSION, **_Config().table(self._arguments())}

    @classmethod
    def from_config(cls, config: Config) -> Self:
        """Return the object that `get_config` describes."""
        saved = dict(config)
        version = _checks.integer("format_version", saved.pop("format_version", FORMAT_VERSION))
        if version > FORMAT_VERSION:
            raise ValueError(
                f"the layer was saved with format_version={version}, and this sionna_fris reads up "
                f"to {FORMAT_VERSION}: upgrade sionna_fris"
            )
        return cls._from_arguments(**{name: _decode(value) for name, value in saved.items()})


def _keeping_arguments(init: Callable[..., None]) -> Callable[..., None]:
    signature = inspect.signature(init)
    collected = [name for name, p in signature.parameters.items() if p.kind is p.VAR_KEYWORD]

    @functools.wraps(init)
    def initialize(self: Assignable, *arguments: object, **keywords: object) -> None:
        try:
            bound = signature.bind(self, *arguments, **keywords)
        except TypeError as error:
            raise TypeError(f"{type(self).__name__}() {error}") from None
        bound.apply_defaults()
        left_out = ("self", "name", *_FIXED, *collected)
        given = {name: x for name, x in bound.arguments.items() if name not in left_out}
        if self._is_made:
            for name in given:
                backend.release(self, name)
        self._keep(_given=None, **given)
        init(self, *arguments, **keywords)
        self._keep(_given=SimpleNamespace(**given))

    return initialize


def _kinds() -> dict[str, type]:
    """Return the classes that are saved as their fields, by the name of their ``kind``."""
    return {**_MODEL_KINDS, **HARDWARE, **KNOWLEDGE, **METHODS, **STEPS, **OBJECTIVES}


class _Config(Encoder):
    """Writes all that is needed to make each object again, with its ``kind``."""

    def __call__(self, value: object) -> object:
        value = backend.to_numpy(value) if backend.is_tensor(value) else value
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
        if type(value) not in _kinds().values():
            return self.other(value)
        return {"kind": name_of(value, _kinds()), **self.table(fields)}

    def other(self, value: object) -> object:
        return keras.saving.serialize_keras_object(value)


def _decode(value: object) -> object:
    if isinstance(value, list):
        return [_decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "kind" not in value:
        return keras.saving.deserialize_keras_object(value)
    fields = {key: x for key, x in value.items() if key != "kind"}
    if value["kind"] == "coupling":
        return Coupling.from_dict(fields)
    makers = {"array": _array, "codebook": _codebook, **_kinds()}
    make: Any = makers[_checks.choice("kind", value["kind"], makers)]
    return make(**{name: _decode(x) for name, x in fields.items()})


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
