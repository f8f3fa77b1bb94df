"""A second bound, which knows that a port cannot align with the sum and with all its partners.

In the expansion of `pair_bound`, let each port hand the fraction s of its own term to its r - 1
partners in equal parts. The total is unchanged, and port m now holds

    (1 - s) own_m + sum_n [ Re(w_n (conj(w_m) <v_m, v_n> + 2 t <x, v_n>)) + t |w_n|^2 ||v_n||^2 ],

with t = s / (r - 1). For a given w_m, each bracket is at most its value with the modulus in place
of the real part and the largest |w_n|. The r - 1 largest of these, under the best w_m, bound
what port m holds.
"""

import math
from typing import NamedTuple

import numpy as np

from sionna_fris.solvers.book import Book, power, row_of
from sionna_fris.solvers.compile import Complexes, Integers, Reals, kernel, leaf
from sionna_fris.solvers.ranking import kth_largest
from sionna_fris.solvers.vectors import inner

# Any share is valid. This one gave the fewest nodes under Rayleigh fading.
_SHARE = 0.8
_MAX_CANDIDATES = 256
# With fewer codewords the modulus gives too much away, and with more the bound costs too much.
_MIN_SIZE, _MAX_SIZE = 3, 32


class Gram(NamedTuple):
    """<v_m, v_n> = products[slots[m], slots[n]], and room for one port's partners."""

    products: Complexes
    slots: Integers
    linear: Complexes
    work: Reals


@kernel
def new_gram(num_ports: int) -> Gram:
    """Room for the candidates among `num_ports` ports."""
    size = min(num_ports, _MAX_CANDIDATES)
    return Gram(
        np.empty((size, size), np.complex128),
        np.empty(num_ports, np.int64),
        np.empty(size, np.complex128),
        np.empty((8, size)),
    )


@leaf
def fill_gram(gram: Gram, candidates: Integers, v: Complexes, book: Book) -> bool:
    """Tabulate the `candidates` if this bound is worth its cost for them; return whether it is."""
    if len(candidates) > _MAX_CANDIDATES or not _MIN_SIZE <= book.table.shape[1] <= _MAX_SIZE:
        return False
    for i, m in enumerate(candidates):
        gram.slots[m] = i
        for j, n in enumerate(candidates):
            gram.products[i, j] = inner(v[m], v[n])
    return True


@leaf
def phase_terms(
    terms: Reals,
    candidates: Integers,
    num_partners: int,
    x: Complexes,
    v: Complexes,
    powers: Reals,
    book: Book,
    gram: Gram,
) -> None:
    """Write to `terms` the most that each of the `candidates` can hold."""
    count, t = len(candidates), _SHARE / num_partners
    work = gram.work
    # A bracket is |conj(w_m) a + b| + rest, with a = a_re + 1j a_im and b = b_re + 1j b_im.
    a_re, a_im, b_re, b_im = work[0], work[1], work[2], work[3]
    rest, radius, typical, scratch = work[4], work[5], work[6], work[7]
    for j, n in enumerate(candidates):
        radius[j] = book.radius[row_of(book, n)]
        gram.linear[j] = 2 * inner(x, v[n])
        b_re[j], b_im[j] = t * radius[j] * gram.linear[j].real, t * radius[j] * gram.linear[j].imag
        rest[j] = t * radius[j] ** 2 * powers[n]
    for i, m in enumerate(candidates):
        products = gram.products[gram.slots[m]]
        for j, n in enumerate(candidates):
            a = products[gram.slots[n]]
            a_re[j], a_im[j] = radius[j] * a.real, radius[j] * a.imag
        own_rest, rest[i] = rest[i], -np.inf  # A port is not its own partner.
        for j in range(count):
            a_power = radius[i] ** 2 * (a_re[j] ** 2 + a_im[j] ** 2)
            typical[j] = math.sqrt(a_power + b_re[j] ** 2 + b_im[j] ** 2) + rest[j]
        # For any level, the k largest values sum to at most k levels and all that exceeds it.
        level = kth_largest(typical, count, num_partners, scratch)
        terms[i] = -np.inf
        row = row_of(book, m)
        for w in book.table[row, : book.sizes[row]]:
            excess = 0.0
            for j in range(count):
                real = w.real * a_re[j] + w.imag * a_im[j] + b_re[j]
                imag = w.real * a_im[j] - w.imag * a_re[j] + b_im[j]
                over = math.sqrt(real * real + imag * imag) + rest[j] - level
                excess += over if over > 0 else 0.0
            own = (w * gram.linear[i]).real + power(w) * powers[m]
            terms[i] = max(terms[i], (1 - _SHARE) * own + num_partners * level + excess)
        rest[i] = own_rest
