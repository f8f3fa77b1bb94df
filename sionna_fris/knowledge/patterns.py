"""Reflection patterns for pilots, made of nothing but a codebook's coefficients and off ports."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from sionna_fris import _checks
from sionna_fris.hardware.impedance import Matrix
from sionna_fris.model.channels import Channels
from sionna_fris.model.codebook import Codebook
from sionna_fris.model.moments import Moments, root_of
from sionna_fris.solvers.api import solve

_DIRECT = (1 + 0j,)  # The direct link is heard in every slot, as it is.
_TIE = 1e-9  # Choices this close are equal, so that every machine makes the same one.
_MOST_SWEEPS = 30
_BYTES_PER_ENTRY = 80  # The patterns, their inverse, and the copies that inverting takes.
_SMALL_BLOCK, _RANDOM_STARTS = 32, 4


def pilot_patterns(
    codebook: Codebook, num_ports: int, ports: Sequence[int], num_active: int, direct_link: bool
) -> Matrix:
    """Return [T, num_ports], the coefficients in each of as many slots as there are unknowns.

    The `ports` are measured in the fewest groups of at most `num_active`, and the direct link with
    the first group. The groups are as equal as can be, since a port's error falls with their size.
    """
    size = _BYTES_PER_ENTRY * len(ports) * num_ports
    _checks.memory(f"the pilots of {len(ports):,} ports", size, "measure fewer, with ports=")
    sets = np.broadcast_to(codebook.values, (num_ports, codebook.size))
    patterns = np.zeros((len(ports) + direct_link, num_ports), np.complex128)
    slot = 0
    for block in np.array_split(ports, math.ceil(len(ports) / num_active)):
        columns = [(*sets[port].tolist(), 0j) for port in block]
        if direct_link and not slot:
            columns.insert(0, _DIRECT * (codebook.size + 1))
        patterns[slot : slot + len(columns), block] = _design(tuple(columns))[:, -len(block) :]
        slot += len(columns)
    return patterns


def aimed_patterns(
    codebook: Codebook,
    num_active: int,
    count: int,
    ports: Sequence[int],
    moments: Moments,
    knows_first_hop: bool,
) -> Matrix:
    """Return [count, M]. Each pattern hears most of what the earlier ones leave uncertain.

    They are designed for an SNR of 0 dB through one port, so that they suit every noise power.
    """
    hop, offered = moments.bs_ris_mean, np.isin(range(len(moments.bs_ris_mean)), ports)
    if knows_first_hop:
        doubt = moments.ris_ue_covariance
        kernel = hop @ hop.conj().T / hop.shape[1] + moments.bs_ris_covariance
    else:
        doubt, kernel = moments.cascade_covariance(), np.ones((len(hop), len(hop)))
    levels = np.einsum("rmm,mm->r", doubt, kernel).real / len(hop) + np.finfo(float).tiny
    # Equal choices would be settled by rounding, which differs between machines.
    ties = np.diag(1e-4 * np.random.default_rng(0).random(len(hop)))
    doubt, patterns = np.mean(doubt / levels[:, None, None], 0), []
    for _ in range(count):
        heard = Channels.from_cascade(root_of(doubt * kernel + ties))
        patterns.append(w := solve(heard, codebook, num_active, known_ports=offered).w)
        information = (kernel * np.outer(w, w.conj())).conj() * hop.shape[1]
        doubt = np.linalg.inv(np.eye(len(hop)) + doubt @ information) @ doubt
    return np.array(patterns)


@lru_cache(maxsize=256)
def _design(columns: tuple[tuple[complex, ...], ...]) -> Matrix:
    """Return a square matrix of low least-squares error, column m taking values in `columns[m]`."""
    allowed = np.array(columns)
    size = len(allowed)
    # Orthogonal columns of the largest modulus reach this, and nothing does better.
    least = np.sum(1 / np.abs(allowed).max(1) ** 2) / size
    starts = [start for start in _starts(allowed) if _error(start) < math.inf]
    for start in starts:
        if _error(start) <= least * (1 + _TIE):
            return start
    if size > _SMALL_BLOCK:
        starts = [starts[_first_least(np.array([_error(start) for start in starts]))]]
    found = [_improved(start, allowed) for start in starts]
    return found[_first_least(np.array([_error(matrix) for matrix in found]))]


def _starts(allowed: Matrix) -> Iterator[Matrix]:
    """Yield Hadamard and DFT matrices in the nearest allowed values, then other beginnings."""
    size = len(allowed)
    column = np.arange(size)
    # Turning a whole column keeps it orthogonal, so each starts from its own strongest value.
    strongest = allowed[column, _first_least(-np.abs(allowed))]
    for factors in (_prime_factors(size), [size]):
        ideal = strongest * _dft_product(factors)
        yield allowed[column, _first_least(np.abs(ideal[..., None] - allowed))]
    # One port at a time, which any codebook can do and which is never singular.
    yield np.where(np.eye(size, dtype=bool), strongest, allowed[:, -1])
    # Ports on and off by the core of a Hadamard matrix, which suits a codebook of close phases.
    is_on = _dft_product([2] * size.bit_length()).real[1 : size + 1, 1 : size + 1] < 0
    yield np.where(is_on, strongest, allowed[:, -1])
    rng = np.random.default_rng(0)
    for _ in range(_RANDOM_STARTS):
        yield allowed[column, rng.integers(allowed.shape[1], size=(size, size))]


def _improved(matrix: Matrix, allowed: Matrix) -> Matrix:
    """Make the best change of one entry in each row in turn, until none lowers the error."""
    matrix = matrix.copy()
    for _ in range(_MOST_SWEEPS):
        inverse, has_changed = np.linalg.inv(matrix), False
        for slot, row in enumerate(matrix):
            # Adding d to entry (slot, m) takes s u inverse[m] from the inverse, where u is its
            # column `slot` and s = d / (1 + d u[m]), by the Sherman-Morrison formula.
            u, powers = inverse[:, slot], np.sum(np.abs(inverse) ** 2, 1)
            steps = allowed - row[:, None]
            pivots = 1 + steps * u[:, None]
            s = np.divide(steps, pivots, np.zeros_like(steps), where=np.abs(pivots) > 1e-6)
            cross = inverse @ (inverse.conj().T @ u)
            growth = np.abs(s) ** 2 * np.vdot(u, u).real * powers[:, None]
            errors = powers.sum() + growth - 2 * (s * cross[:, None]).real
            m, choice = np.unravel_index(_first_least(errors.ravel()), errors.shape)
            if errors[m, choice] < powers.sum() * (1 - 1e-6):
                inverse = inverse - s[m, choice] * np.outer(u, inverse[m])
                row[m], has_changed = allowed[m, choice], True
        if not has_changed:
            break
    return matrix


def _error(matrix: Matrix) -> float:
    """Return the summed least-squares error at unit noise, or infinity if `matrix` is singular."""
    singular = np.linalg.svd(matrix, compute_uv=False)
    return float(np.sum(singular**-2.0)) if singular[-1] > 1e-12 * singular[0] else math.inf


def _first_least(values: NDArray[np.float64]) -> NDArray[np.intp]:
    least = values.min(-1, keepdims=True)
    return np.argmax(values <= least + _TIE * np.abs(least), -1)


def _dft_product(sizes: list[int]) -> Matrix:
    """Return the Kronecker product of the DFT matrices of these `sizes`."""
    product: Matrix = np.ones((1, 1), np.complex128)
    for size in sizes:
        dft = np.exp(2j * np.pi * np.outer(np.arange(size), np.arange(size)) / size)
        product = np.asarray(np.kron(product, dft), np.complex128)
    return product


def _prime_factors(number: int) -> list[int]:
    first = next((p for p in range(2, number + 1) if number % p == 0), None)
    return [] if first is None else [first, *_prime_factors(number // first)]
