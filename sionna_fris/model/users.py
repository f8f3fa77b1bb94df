"""Checks of the fields that say how many users a `Scenario` has, and where."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from sionna_fris import _checks
from sionna_fris.model.geometry import Position, check_position

MAX_USERS = 4096

Value = TypeVar("Value")


def check_users(
    num_users: object, num_ue_ant: object, ue_positions: object, ue_radius: object
) -> dict[str, object]:
    """Return these fields as numbers and tuples that agree on the number of users."""
    positions = None if ue_positions is None else check_positions("ue_positions", ue_positions)
    if num_users is None:
        lists = [items for items in map(_items, (positions, num_ue_ant, ue_radius)) if items]
        num_users = len(lists[0]) if lists else 1
    count = _checks.integer("num_users", num_users)
    if count > MAX_USERS:
        raise ValueError(f"num_users={count} is above the limit: give at most {MAX_USERS}")
    if positions is not None:
        _check_count("ue_positions", len(positions), count)
    return {
        "num_users": count,
        "num_ue_ant": _one_or_each("num_ue_ant", num_ue_ant, count, _checks.integer),
        "ue_positions": positions,
        "ue_radius": _one_or_each("ue_radius", ue_radius, count, _length),
    }


def check_apart(
    centres: tuple[Position, ...], ue_radius: float | tuple[float, ...], **others: Position
) -> None:
    """Refuse users who can be where one of the `others` is, at an infinite path gain."""
    places, radii = np.broadcast_arrays(np.array(centres), np.reshape(ue_radius, (-1, 1)))
    for name, (x, y, z) in others.items():
        for place, radius in zip(places.tolist(), radii[:, 0], strict=True):
            if place[2] == z and math.hypot(place[0] - x, place[1] - y) <= radius:
                where = f"within ue_radius={radius:g} of" if radius else "at"
                raise ValueError(
                    f"{name}={(x, y, z)} is {where} the user at {tuple(place)}: move them apart"
                    + (", in height if you like" if radius else "")
                )


def _items(value: object) -> list[object] | None:
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        return list(value)
    return None


def check_positions(name: str, value: object) -> tuple[Position, ...]:
    """Return a list of points as a tuple."""
    items = _items(value)
    if not items or _items(items[0]) is None:
        raise ValueError(
            f"{name}={_checks.brief(value)} is not valid: give a list with an (x, y, z) for "
            f"each, or one place for all as {name[:-1]}"
        )
    return tuple(check_position(f"{name}[{i}]", item) for i, item in enumerate(items))


def _one_or_each(
    name: str, value: object, count: int, check: Callable[[str, object], Value]
) -> Value | tuple[Value, ...]:
    items = _items(value)
    if not items:
        return check(name, value)
    _check_count(name, len(items), count)
    return tuple(check(f"{name}[{i}]", item) for i, item in enumerate(items))


def _check_count(name: str, length: int, count: int) -> None:
    if length != count:
        raise ValueError(
            f"{name} is for {length} user{'s' * (length != 1)}, and num_users={count}: "
            f"give one entry for each user, or set num_users={length}"
        )


def _length(name: str, value: object) -> float:
    return _checks.real(name, value, 0)
