"""A second bound, which knows that a port cannot align with the sum and with all its partners.

In the expansion of `pair_bound`, let each port hand the fraction s of its own term to its r - 1
partners in equal parts. The total is unchanged, and port m now holds

    (1 - s) own_m + sum_n [ Re(w_n (conj(w_m) <v_m, v_n> + 2 t <x, v_n>)) + t |w_n|^2 ||v_n||^2 ],

with t = s / (r - 1). For a given w_m, each bracket is at most its value with the modulus in place
of the real part and the largest |w_n|. The r - 1 largest of these, under the best w_m, bound
what port m holds.

The modulus supposes that a partner's strongest codeword can take any phase. Where amplitude depends
on phase, as in a measured codebook, that gives too much away, and its codewords are tried instead.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from sionna_fris._compile import Complexes, Integers, Reals, allocate, inlined, leaf
from sionna_fris.solvers.bounds.tree import Realisation, Tree, prune
from sionna_fris.solvers.kernels.codewords import best_codeword, row_of
from sionna_fris.solvers.kernels.ranking import kth_largest, sum_of_largest
from sionna_fris.solvers.kernels.vectors import inner, power

# Any share is valid. This one gave the fewest nodes under Rayleigh fading.
_SHARE = 0.8
_MAX_CANDIDATES = 256
# With fewer codewords the modulus gives too much away, and with more the bound costs too much.
_MIN_SIZE, _MAX_SIZE = 3, 32
# Codewords are tried if one is this much weaker than its port's strongest, and all the candidates
# together have at most this many, since the cost is the square of their number.
_WEAK, _MAX_TRIED = 0.8, 1536


class Brackets(NamedTuple):
    """One port's brackets, by the partner's place: each is at most |conj(w_m) a + b| + rest.

    Real and imaginary parts lie apart, so that the loops over them vectorise.
    """

    gram: Annotated[Complexes, "C C"]  # <v_m, v_n> = gram[slots[m], slots[n]]
    slots: Annotated[Integers, "M"]
    linear: Annotated[Complexes, "C"]  # 2 <x, v_n>
    a_real: Annotated[Reals, "C"]  # a = radius <v_m, v_n>
    a_imag: Annotated[Reals, "C"]
    b_real: Annotated[Reals, "C"]  # b = 2 t radius <x, v_n>
    b_imag: Annotated[Reals, "C"]
    rest: Annotated[Reals, "C"]  # t radius^2 ||v_n||^2
    radius: Annotated[Reals, "C"]  # the largest |w_n|
    w_real: Annotated[Reals, "L C"]  # each w_n over the radius, where codewords are tried
    w_imag: Annotated[Reals, "L C"]
    w_rest: Annotated[Reals, "L C"]  # what its bracket has apart from port m
    values: Annotated[Reals, "C"]
    scratch: Annotated[Reals, "C"]


def new_brackets(num_ports: int) -> Brackets:
    """Room for C candidates among `num_ports` ports."""
    sizes = {"M": num_ports, "C": min(num_ports, _MAX_CANDIDATES), "L": _MAX_SIZE}
    return allocate(Brackets, sizes)


@leaf
def fill_gram(brackets: Brackets, candidates: Integers, link: Realisation) -> bool:
    """Tabulate the `candidates` if this bound is worth its cost for them; return whether it is."""
    size = link.table.values.shape[1]
    if len(candidates) > _MAX_CANDIDATES or not _MIN_SIZE <= size <= _MAX_SIZE:
        return False
    for i, m in enumerate(candidates):
        brackets.slots[m] = i
        for j, n in enumerate(candidates):
            brackets.gram[i, j] = inner(link.v[m], link.v[n])
    return True


@inlined
def _face_sum(
    brackets: Brackets, candidates: Integers, x: Complexes, t: float, link: Realisation
) -> None:
    """Fill in the parts of the brackets that come from the sum `x`, which all ports share."""
    for j, n in enumerate(candidates):
        radius = brackets.radius[j] = link.table.radius[row_of(link.table, n)]
        linear = brackets.linear[j] = 2 * inner(x, link.v[n])
        brackets.b_real[j], brackets.b_imag[j] = t * radius * linear.real, t * radius * linear.imag
        brackets.rest[j] = t * radius**2 * link.powers[n]


@inlined
def _face_port(brackets: Brackets, candidates: Integers, m: int) -> None:
    """Fill in the parts of the brackets that come from port `m`."""
    products = brackets.gram[brackets.slots[m]]
    for j, n in enumerate(candidates):
        a, radius = products[brackets.slots[n]], brackets.radius[j]
        brackets.a_real[j], brackets.a_imag[j] = radius * a.real, radius * a.imag


@inlined
def _list_codewords(brackets: Brackets, candidates: Integers, t: float, link: Realisation) -> bool:
    """Fill in the codewords if they are few enough; return whether they are worth trying."""
    table, has_weak = link.table, False
    if table.is_uniform or len(candidates) * table.values.shape[1] > _MAX_TRIED:
        return False
    for j, n in enumerate(candidates):
        radius = brackets.radius[j]
        for k, w in enumerate(table.values[row_of(table, n)]):
            brackets.w_real[k, j], brackets.w_imag[k, j] = w.real / radius, w.imag / radius
            brackets.w_rest[k, j] = t * ((w * brackets.linear[j]).real + power(w) * link.powers[n])
            has_weak |= power(w) < (_WEAK * radius) ** 2
    return has_weak


@inlined
def _turned(brackets: Brackets, j: int, w: complex) -> tuple[float, float]:
    """The real and imaginary part of conj(w) a, for the partner at place `j`."""
    real, imag = brackets.a_real[j], brackets.a_imag[j]
    return w.real * real + w.imag * imag, w.real * imag - w.imag * real


@inlined
def _typical_level(brackets: Brackets, count: int, wanted: int, radius: float) -> float:
    """The `wanted`-th largest bracket if conj(w_m) a, with |w_m| = `radius`, stood across b."""
    for j in range(count):
        a_power = radius**2 * (brackets.a_real[j] ** 2 + brackets.a_imag[j] ** 2)
        length = math.sqrt(a_power + brackets.b_real[j] ** 2 + brackets.b_imag[j] ** 2)
        brackets.values[j] = length + brackets.rest[j]
    return kth_largest(brackets.values, count, wanted, brackets.scratch)


@inlined
def _excess(brackets: Brackets, count: int, w: complex, level: float) -> float:
    """Sum what the brackets, by their moduli, have above `level`, given port m's codeword `w`."""
    excess = 0.0
    for j in range(count):
        real, imag = _turned(brackets, j, w)
        real, imag = real + brackets.b_real[j], imag + brackets.b_imag[j]
        over = math.sqrt(real * real + imag * imag) + brackets.rest[j] - level
        excess += over if over > 0 else 0.0
    return excess


@inlined
def _try_codewords(brackets: Brackets, count: int, size: int, w: complex) -> None:
    """Value each bracket at the best of its `size` codewords, given port m's codeword `w`."""
    values = brackets.values
    values[:count] = -np.inf
    for k in range(size):
        w_real, w_imag, rest = brackets.w_real[k], brackets.w_imag[k], brackets.w_rest[k]
        for j in range(count):
            real, imag = _turned(brackets, j, w)
            value = w_real[j] * real - w_imag[j] * imag + rest[j]
            values[j] = value if value > values[j] else values[j]


@inlined
def _most_held(
    brackets: Brackets, candidates: Integers, i: int, wanted: int, tries: bool, link: Realisation
) -> float:
    """The most that the candidate at place `i` can hold, with `wanted` partners."""
    table, count, m = link.table, len(candidates), candidates[i]
    # For any level, the k largest values sum to at most k levels and all that exceeds it.
    level = _typical_level(brackets, count, wanted, brackets.radius[i])
    most, row = -np.inf, row_of(table, m)
    size = table.sizes[row]
    first = best_codeword(table, m, brackets.linear[i], link.powers[m])[0] if tries else 0
    for turn in range(first, first + size):  # The likeliest first, which spares trying others.
        w = table.values[row, turn - size * (turn >= size)]
        kept = (1 - _SHARE) * ((w * brackets.linear[i]).real + power(w) * link.powers[m])
        received = wanted * level + _excess(brackets, count, w, level)
        if tries and kept + received > most:
            _try_codewords(brackets, count, table.values.shape[1], w)
            brackets.values[i] = -np.inf
            received = sum_of_largest(brackets.values, count, wanted, brackets.scratch)[0]
        most = max(most, kept + received)
    return most


@leaf
def prune_level(tree: Tree, k: int, brackets: Brackets, link: Realisation, target: float) -> None:
    """Bound level `k`, and drop the ports that are in no completion above `target`."""
    candidates, wanted = tree.order[: tree.counts[k]], len(tree.ports) - k - 1
    _face_sum(brackets, candidates, tree.sums[k], _SHARE / wanted, link)
    tries, rest = _list_codewords(brackets, candidates, _SHARE / wanted, link), brackets.rest
    for i, m in enumerate(candidates):
        _face_port(brackets, candidates, m)
        own_rest, rest[i] = rest[i], -np.inf  # A port is not its own partner.
        tree.terms[i] = _most_held(brackets, candidates, i, wanted, tries, link)
        rest[i] = own_rest
    prune(tree, k, target)
