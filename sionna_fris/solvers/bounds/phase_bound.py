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
from sionna_fris.solvers.kernels.codewords import best_codeword, power, row_of
from sionna_fris.solvers.kernels.ranking import kth_largest, sum_of_largest
from sionna_fris.solvers.kernels.vectors import inner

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

    a_real: Annotated[Reals, "C"]  # a = radius <v_m, v_n>
    a_imag: Annotated[Reals, "C"]
    b_real: Annotated[Reals, "C"]  # b = 2 t radius <x, v_n>
    b_imag: Annotated[Reals, "C"]
    rest: Annotated[Reals, "C"]  # t radius^2 ||v_n||^2
    radius: Annotated[Reals, "C"]  # The largest |w_n|.
    values: Annotated[Reals, "C"]
    scratch: Annotated[Reals, "C"]


class Choices(NamedTuple):
    """Each w_n over its radius, and what its bracket has apart from port m."""

    real: Annotated[Reals, "L C"]
    imag: Annotated[Reals, "L C"]
    rest: Annotated[Reals, "L C"]


class Gram(NamedTuple):
    """<v_m, v_n> = products[slots[m], slots[n]], and room to bound one node."""

    products: Annotated[Complexes, "C C"]
    slots: Annotated[Integers, "M"]
    linear: Annotated[Complexes, "C"]  # By place, 2 <x, v_n>.
    brackets: Brackets
    choices: Choices


def new_gram(num_ports: int) -> Gram:
    """Room for C candidates among `num_ports` ports."""
    sizes = {"M": num_ports, "C": min(num_ports, _MAX_CANDIDATES), "L": _MAX_SIZE}
    brackets, choices = allocate(Brackets, sizes), allocate(Choices, sizes)
    return allocate(Gram, sizes, brackets=brackets, choices=choices)


@leaf
def fill_gram(gram: Gram, candidates: Integers, link: Realisation) -> bool:
    """Tabulate the `candidates` if this bound is worth its cost for them; return whether it is."""
    size = link.table.values.shape[1]
    if len(candidates) > _MAX_CANDIDATES or not _MIN_SIZE <= size <= _MAX_SIZE:
        return False
    for i, m in enumerate(candidates):
        gram.slots[m] = i
        for j, n in enumerate(candidates):
            gram.products[i, j] = inner(link.v[m], link.v[n])
    return True


@inlined
def _face_sum(gram: Gram, candidates: Integers, x: Complexes, t: float, link: Realisation) -> None:
    """Fill in the parts of the brackets that come from the sum `x`, which all ports share."""
    brackets = gram.brackets
    for j, n in enumerate(candidates):
        radius = brackets.radius[j] = link.table.radius[row_of(link.table, n)]
        linear = gram.linear[j] = 2 * inner(x, link.v[n])
        brackets.b_real[j], brackets.b_imag[j] = t * radius * linear.real, t * radius * linear.imag
        brackets.rest[j] = t * radius**2 * link.powers[n]


@inlined
def _face_port(gram: Gram, candidates: Integers, m: int) -> None:
    """Fill in the parts of the brackets that come from port `m`."""
    brackets, products = gram.brackets, gram.products[gram.slots[m]]
    for j, n in enumerate(candidates):
        a, radius = products[gram.slots[n]], brackets.radius[j]
        brackets.a_real[j], brackets.a_imag[j] = radius * a.real, radius * a.imag


@inlined
def _list_choices(gram: Gram, candidates: Integers, t: float, link: Realisation) -> bool:
    """Fill in `gram.choices` if they are few enough; return whether they are worth trying."""
    table, choices, has_weak = link.table, gram.choices, False
    if table.is_uniform or len(candidates) * table.values.shape[1] > _MAX_TRIED:
        return False
    for j, n in enumerate(candidates):
        radius = gram.brackets.radius[j]
        for k, w in enumerate(table.values[row_of(table, n)]):
            choices.real[k, j], choices.imag[k, j] = w.real / radius, w.imag / radius
            choices.rest[k, j] = t * ((w * gram.linear[j]).real + power(w) * link.powers[n])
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
def _try_choices(gram: Gram, count: int, size: int, w: complex) -> None:
    """Value each bracket at the best of its `size` codewords, given port m's codeword `w`."""
    values, choices = gram.brackets.values, gram.choices
    values[:count] = -np.inf
    for k in range(size):
        c_real, c_imag, rest = choices.real[k], choices.imag[k], choices.rest[k]
        for j in range(count):
            real, imag = _turned(gram.brackets, j, w)
            value = c_real[j] * real - c_imag[j] * imag + rest[j]
            values[j] = value if value > values[j] else values[j]


@inlined
def _most_held(
    gram: Gram, candidates: Integers, i: int, wanted: int, tries: bool, link: Realisation
) -> float:
    """The most that the candidate at place `i` can hold, with `wanted` partners."""
    brackets, table, count, m = gram.brackets, link.table, len(candidates), candidates[i]
    # For any level, the k largest values sum to at most k levels and all that exceeds it.
    level = _typical_level(brackets, count, wanted, brackets.radius[i])
    most, row = -np.inf, row_of(table, m)
    size = table.sizes[row]
    first = best_codeword(table, m, gram.linear[i], link.powers[m])[0] if tries else 0
    for turn in range(first, first + size):  # The likeliest first, which spares trying others.
        w = table.values[row, turn - size * (turn >= size)]
        kept = (1 - _SHARE) * ((w * gram.linear[i]).real + power(w) * link.powers[m])
        received = wanted * level + _excess(brackets, count, w, level)
        if tries and kept + received > most:
            _try_choices(gram, count, table.values.shape[1], w)
            brackets.values[i] = -np.inf
            received = sum_of_largest(brackets.values, count, wanted, brackets.scratch)[0]
        most = max(most, kept + received)
    return most


@leaf
def prune_by_phases(tree: Tree, k: int, gram: Gram, link: Realisation, target: float) -> None:
    """Bound level `k`, and drop the ports that are in no completion above `target`."""
    candidates, wanted = tree.order[: tree.counts[k]], len(tree.ports) - k - 1
    _face_sum(gram, candidates, tree.sums[k], _SHARE / wanted, link)
    tries, rest = _list_choices(gram, candidates, _SHARE / wanted, link), gram.brackets.rest
    for i, m in enumerate(candidates):
        _face_port(gram, candidates, m)
        own_rest, rest[i] = rest[i], -np.inf  # A port is not its own partner.
        tree.terms[i] = _most_held(gram, candidates, i, wanted, tries, link)
        rest[i] = own_rest
    prune(tree, k, target)
