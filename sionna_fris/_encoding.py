"""Settings objects from plain data and back, for study files, Keras configs and records."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import TypeVar

import numpy as np

from sionna_fris import _checks
from sionna_fris._settings import Table
from sionna_fris.hardware.coupling import Coupling
from sionna_fris.model.channels import Channels, MIMOChannels
from sionna_fris.model.codebook import Codebook

_Scalar = str | int | float | complex | None
_Made = TypeVar("_Made")
_signature = cache(inspect.signature)  # A study asks for the same few at every point.


def check_keys(name: str, table: object, known: Iterable[str]) -> Table:
    """Return a copy of `table`, if all its keys are `known`."""
    if not isinstance(table, Mapping):
        raise TypeError(f"{name}={_checks.brief(table)} is not valid: give a table (a dict)")
    known = list(known)
    for key in table:
        if key not in known:
            fix = _checks.suggestion(key, known)
            raise ValueError(f"{name} has the unknown key {_checks.brief(key)}: {fix}")
    return dict(table)


def from_table(name: str, make: Callable[..., _Made], table: object) -> _Made:
    """Call `make` with the entries of `table`."""
    known = _signature(make).parameters
    options = check_keys(name, table, known)
    if missing := [key for key, x in known.items() if x.default is x.empty and key not in options]:
        raise ValueError(f"{name} needs {' and '.join(missing)}: give that too")
    return make(**options)


def keywords(make: Callable[..., object], *left_out: str) -> list[str]:
    """Return the names of the arguments of `make`, but for those `left_out`."""
    return [name for name in _signature(make).parameters if name not in left_out]


def is_ours(value: object) -> bool:
    """Whether `value` is one of this package's settings objects, whose fields say all about it."""
    return dataclasses.is_dataclass(value) and type(value).__module__.startswith("sionna_fris.")


def fields_of(value: object) -> Table:
    """Return the fields of a dataclass by name, and none of anything else."""
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    return {field.name: getattr(value, field.name) for field in fields}


def has_own_code(value: object) -> bool:
    """Whether `value` is or holds something of the user's, which no record can describe."""
    if is_ours(value):
        value = fields_of(value)
    if isinstance(value, Mapping | list | tuple):
        return any(map(has_own_code, value.values() if isinstance(value, Mapping) else value))
    return not isinstance(value, np.ndarray | np.generic | Codebook | Coupling | _Scalar | range)


class Encoder:
    """Takes our objects apart. A subclass says how the parts are written."""

    def __call__(self, value: object) -> object:
        match value.item() if isinstance(value, np.generic) else value:
            case str() | int() | float() | None as scalar:
                return scalar
            case np.ndarray() | complex() as array:
                return self.array(array)
            case Channels() | MIMOChannels() as channels:
                return self.settings(value, channels._asdict())
            case Codebook() as codebook:
                return self.settings(value, {"values": codebook.values, "sizes": codebook.sizes})
            case Coupling() as coupling:
                return self.settings(value, coupling.to_dict())
            case tuple() | list() | range() as items:
                return [self(item) for item in items]
        return self.settings(value, fields_of(value)) if is_ours(value) else self.other(value)

    def table(self, values: Mapping[str, object]) -> Table:
        """Return `values` with each of them encoded."""
        return {str(name): self(value) for name, value in values.items()}

    def array(self, value: np.ndarray | complex) -> object:
        """Write an array or a complex number."""
        raise NotImplementedError

    def settings(self, value: object, fields: Table) -> object:
        """Write one of our objects, which has these `fields`."""
        raise NotImplementedError

    def other(self, value: object) -> object:
        """Write anything else."""
        raise NotImplementedError
