"""The impedance matrices of a grid of antennas, and the scattering matrix that goes with one."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sionna_fris import _checks
from sionna_fris.model.surface import Surface

Matrix = NDArray[np.complex128]

_FREE_SPACE_OHMS = 376.730313
_WAVENUMBER = 2 * np.pi  # Lengths are in wavelengths.
_THIN = 1e-6  # The radius of a wire, as a share of its length.
_MATCHED = 1e-9  # A resistance this near the reference differs from it by rounding alone.
_BYTES_PER_PAIR = 160  # Ten complex matrices exist at one time while a coupling is made.


def isotropic_impedance(surface: Surface) -> Matrix:
    """Return [M, M], the mutual impedances of isotropic radiators over their own resistance."""
    across, along = _offsets(surface)
    angle = _WAVENUMBER * np.hypot(across, along)
    np.fill_diagonal(angle, 1)
    mutual = 1j * np.exp(-1j * angle) / angle
    np.fill_diagonal(mutual, 0)
    return mutual


def dipole_grid_impedance(surface: Surface, length: float) -> Matrix:
    """Return [M, M], the mutual impedances of dipoles along z over their own resistance."""
    across, along = _offsets(surface)
    steps = np.round((across + 1j * along) / surface.spacing)
    distinct, index = np.unique(steps.ravel(), return_inverse=True)
    apart = surface.spacing * distinct[1:]  # The first is a port with itself.
    mutual = np.zeros(len(distinct), np.complex128)
    if apart.size:
        resistance = dipole_impedance(length, _THIN * length, 0).real
        mutual[1:] = dipole_impedance(length, apart.real, apart.imag) / resistance
    return mutual[index].reshape(steps.shape)


def dipole_impedance(length: float, across: ArrayLike, along: ArrayLike) -> Matrix:
    """Return the impedance in ohms between the feeds of two thin, parallel dipoles.

    This is the induced-EMF method: the near field of a sinusoidal current on one wire, integrated
    against the current on the other. With `across` the wire's radius and `along` 0, it is the
    impedance of one dipole alone.

    Args:
        length: Of each dipole, in wavelengths.
        across: The distance between their axes, in wavelengths.
        along: The distance between their centres along those axes, in wavelengths.
    """
    from scipy.integrate import quad_vec

    half = length / 2

    def wave(height: float) -> Matrix:
        distance = np.hypot(across, np.add(along, height))
        return np.asarray(np.exp(-1j * _WAVENUMBER * distance) / distance)

    def reaction(z: float) -> Matrix:
        field = wave(z - half) + wave(z + half) - 2 * np.cos(_WAVENUMBER * half) * wave(z)
        return np.asarray(field * np.sin(_WAVENUMBER * (half - abs(z))))

    integral, _ = quad_vec(reaction, -half, half, epsrel=1e-9, points=[0], limit=300)
    feed_current = np.sin(_WAVENUMBER * half)
    return np.asarray(1j * _FREE_SPACE_OHMS / (4 * np.pi * feed_current**2) * integral)


def matched_scattering(mutual: Matrix, loss: float) -> Matrix:
    """Return ``(Z + I)^-1 (Z - I)`` for ports that are each matched when alone.

    Args:
        mutual: [M, M], the mutual impedances over the radiation resistance; 0 on the diagonal.
        loss: The loss resistance of a port over its radiation resistance.
    """
    mutual = mutual / (1 + loss)
    return np.linalg.solve(mutual + 2 * np.eye(len(mutual)), mutual).astype(np.complex128)


def own_resistances(scattering: Matrix) -> NDArray[np.float64]:
    """Return [M], the real part of each port's own impedance over the reference impedance."""
    identity = np.eye(len(scattering))
    # A mode that is an open circuit takes no current, and the pseudo-inverse leaves it out.
    inverse = np.linalg.pinv(identity - scattering, rcond=1e-14)
    resistances = np.maximum(np.einsum("mk,km->m", identity + scattering, inverse).real, 0)
    return np.where(np.abs(resistances - 1) < _MATCHED, 1.0, resistances)


def _offsets(surface: Surface) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the distances [M, M] between ports along y and along z."""
    size = _BYTES_PER_PAIR * surface.num_ports**2
    _checks.memory(f"the coupling of {surface.num_ports:,} ports", size)
    _, y, z = surface.positions.T
    return np.abs(y[:, None] - y), np.abs(z[:, None] - z)
