"""Room for kernels to work in, made from the shapes that a record declares."""

from functools import cache
from typing import TypeVar, cast, get_args, get_type_hints

import numpy as np
from numpy.typing import NDArray

from sionna_fris._compile import Complexes, Integers, Reals

Masks = NDArray[np.bool_]

_Record = TypeVar("_Record")
_DTYPES: dict[object, type] = {Complexes: complex, Reals: float, Integers: np.int64, Masks: bool}


def allocate(record: type[_Record], sizes: dict[str, int], **fields: object) -> _Record:
    """Return a `record` with the given `fields`, and zeros for the others.

    Those declare their axes, as in ``Annotated[Reals, "F 2 M"]``, and `sizes` gives the letters.
    """
    for name, dtype, axes in _declared_arrays(cast(type, record)):
        if name not in fields:
            fields[name] = np.zeros([int(sizes.get(axis, axis)) for axis in axes], dtype)
    return record(**fields)


@cache
def _declared_arrays(record: type) -> list[tuple[str, type, list[str]]]:
    hints = get_type_hints(record, include_extras=True).items()
    declared = [(name, *get_args(hint)) for name, hint in hints if hasattr(hint, "__metadata__")]
    return [(name, _DTYPES[kind], axes.split()) for name, kind, axes in declared]
