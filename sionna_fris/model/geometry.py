"""Positions and orientations in space, and warnings of those that are legal but probably wrong."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sionna_fris import _checks

SPEED_OF_LIGHT = 299_792_458.0

Position = tuple[float, float, float]
Floats = NDArray[np.float64]

NO_ROTATION = (0.0, 0.0, 0.0)

_MAX_ERROR_DB = 1.0  # Of a beam that is made for a plane wave.
_POINTS_CHECKED = 32


def check_position(name: str, value: object) -> Position:
    """Return `value` as three finite floats."""
    coordinates = np.asarray(coordinates_last(value), object)
    if coordinates.shape != (3,):
        raise _checks.invalid(name, value, "three numbers (x, y, z)")
    x, y, z = (_checks.real(name, coordinate) for coordinate in coordinates)
    return x, y, z


def check_positions(name: str, value: object) -> tuple[Position, ...]:
    """Return a list of points as a tuple."""
    points = items_of(value)
    if not points or not items_of(points[0]):
        fix = f"a list with an (x, y, z) for each, or one place for all as {name[:-1]}"
        raise _checks.invalid(name, value, fix)
    return tuple(check_position(f"{name}[{i}]", point) for i, point in enumerate(points))


def items_of(value: object) -> list[object]:
    """Return the items of a list, tuple or array, and none of anything else."""
    is_list = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim)
    return list(cast(Iterable[object], value)) if is_list else []


def check_reals(name: str, value: object, fix: str, is_valid: Callable[[Floats], bool]) -> Floats:
    """Return `value` as a real array that `is_valid`, or else refuse it and ask for `fix`."""
    array = _checks.complex_array(name, coordinates_last(value))
    if array.imag.any() or not array.size or not is_valid(array.real):
        raise _checks.invalid(name, value, fix)
    return array.real.astype(np.float64)


def check_points(name: str, value: object) -> Floats:
    """Return `value` as [..., 3], one point or more."""
    fix = "[..., 3], one (x, y, z) or more"
    return check_reals(name, value, fix, lambda x: x.shape[-1:] == (3,))


def coordinates_last(value: object) -> ArrayLike:
    """Return `value` with each of Mitsuba's points and vectors, which are [3, n], as [n, 3]."""
    if isinstance(value, list | tuple):
        value = [coordinates_last(item) for item in value]
    kind = type(value)
    if kind.__module__.startswith(("mitsuba", "drjit")) and "Tensor" not in kind.__name__:
        return np.asarray(value).T.squeeze()
    return cast(ArrayLike, value)


def axes(orientations: ArrayLike) -> Floats:
    """Return [..., 3, 3], whose rows are the x, y and z of a device with `orientations` [..., 3].

    Those are Sionna's rotations about z, y and x, in radians.
    """
    angles = np.moveaxis(np.asarray(orientations, float), -1, 0)
    (cos_z, cos_y, cos_x), (sin_z, sin_y, sin_x) = np.cos(angles), np.sin(angles)
    normal = np.stack([cos_z * cos_y, sin_z * cos_y, -sin_y], -1)
    level = np.stack([-sin_z, cos_z, np.zeros_like(cos_z)], -1)
    side = cos_x[..., None] * level + sin_x[..., None] * np.cross(normal, level)
    return np.stack([normal, side, np.cross(normal, side)], -2)


def is_behind(
    source: ArrayLike,
    centre: ArrayLike,
    orientation: ArrayLike,
    users: Floats,
    radii: ArrayLike = 0,
) -> NDArray[np.bool_]:
    """Return [U], whether the plane of a surface lies between `source` and each of `users` [U, 3].

    Each user may be anywhere in a horizontal disc, of one of `radii`.
    """
    normal = axes(orientation)[0]
    ahead = np.subtract(users, centre) @ normal * np.sign(np.subtract(source, centre) @ normal)
    if (np.abs(ahead) <= np.multiply(radii, np.hypot(*normal[:2]))).any():
        raise ValueError(
            "a user or the base station can be in the plane of the surface, and so has no one "
            "side: move it, turn the surface, or give a smaller ue_radius"
        )
    return ahead < 0


def short(vector: Iterable[float]) -> str:
    """Return `vector` as text, to two decimals."""
    return f"({', '.join(f'{round(x, 2) + 0.0:g}' for x in vector)})"


class End(NamedTuple):
    """D devices at one end of a link, with `elements` [E, 3] in wavelengths from their centres."""

    name: str
    elements: Floats
    positions: Floats
    orientations: Floats


def warn_of_degrees(name: str, orientations: ArrayLike) -> None:
    """Warn if one of the `orientations` [..., 3] is more than a full turn."""
    if (largest := np.abs(orientations).max()) > 2 * np.pi + 1e-6:
        _checks.warn(
            f"the orientation of {name} holds {largest:g}, which is more than a full turn: angles "
            "are in radians, so convert degrees with numpy.deg2rad"
        )


def warn_if_behind(normal: Floats, to_station: Floats, to_users: Floats, other_fix: str) -> bool:
    """Warn, and return True, if the vector to the station or all to users [U, 3] lead behind."""
    sides = {"the base station": to_station, "every user": to_users}
    behind = [who for who, vectors in sides.items() if np.max(vectors @ normal) <= 0]
    if behind:
        _checks.warn(
            f"the surface serves nobody: it faces {short(normal)}, with {' and '.join(behind)} "
            f"behind it; turn it with ris_orientation, in radians, or {other_fix}"
        )
    return bool(behind)


def warn_if_near(ends: list[End], shares: list[ArrayLike], wavelength: float, fix: str) -> None:
    """Warn of the worst use of a plane wave, if a beam made for it is off by 1 dB.

    Args:
        ends: The base station, the surface and the users.
        shares: For ``bs_ris``, ``ris_ue`` and ``bs_ue``, the share of the power that is in the
            line of sight: a number, or one for each user.
        wavelength: In metres.
        fix: What the warning advises.
    """
    station, surface, users = ends
    hops = (station, surface), (surface, users), (station, users)
    worst, where, incoming = _MAX_ERROR_DB, "", np.ones(1, complex)
    for (source, targets), given in zip(hops, shares, strict=True):
        outwards = (targets.positions - source.positions) / wavelength
        distances, share = np.linalg.norm(outwards, axis=-1), np.broadcast_to(given, len(outwards))
        order = np.argsort(distances)
        for i in order[share[order] > 0][:_POINTS_CHECKED]:
            for array, other, device, sign in (source, targets, 0, 1), (targets, source, i, -1):
                point = axes(array.orientations[device]) @ (sign * outwards[i])
                ratios = share[i] * _true_over_plane(array.elements, point) + 1 - share[i]
                if targets is surface and array is surface:
                    incoming = ratios
                elif array is surface:  # Both hops bend the wave over the same ports.
                    ratios = ratios * incoming
                error = round(abs(20 * np.log10(abs(ratios.mean()))), 1)
                if error > worst:
                    worst = error
                    where = f"{other.name}, {distances[i] * wavelength:.3g} m from {array.name},"
    if where:
        _checks.warn(
            f"{where} is in its near field, where a beam made for a plane wave is off by "
            f"{worst:.1f} dB: {fix}"
        )


def _true_over_plane(elements: Floats, point: Floats) -> NDArray[np.complex128]:
    """Return [E], the spherical wave to `point` over the plane one, less their common phase."""
    distance = np.linalg.norm(point)
    true = np.linalg.norm(point - elements, axis=-1).clip(min=1e-9)
    ratios = distance / true * np.exp(2j * np.pi * (distance - elements @ point / distance - true))
    return np.asarray(ratios * np.exp(-1j * np.angle(ratios.mean())))
