"""The first bound of branch and bound, from the largest cross term of each pair of ports.

Let x be the sum so far, with r ports still to choose from the candidates. Then

    ||x + sum_m w_m v_m||^2 = ||x||^2 + sum_m (own_m + sum_{n != m} Re <w_m v_m, w_n v_n>),

where own_m = 2 Re(w_m <x, v_m>) + |w_m|^2 ||v_m||^2. Port m has r - 1 partners, and no cross term
exceeds q_mn, its maximum over both codebooks. So m contributes at most its best own_m plus its
r - 1 largest q_mn among the candidates, and no completion beats ||x||^2 plus the r largest such.

Each port lists its largest q_mn in descending order. Making the lists is most of the work of a
short search. So every loop runs across the ports, where it vectorises: a partner meets all ports at
once, and one sorting network orders all lists. An entry is one integer, which holds q_mn, rounded
up to a whole number of units, above the bits of n. Sorting then moves half the memory. The unit is
under M / 2^61 of the largest ||w v||^2.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from sionna_fris._compile import Integers, Reals, allocate, inlined, leaf
from sionna_fris.solvers.bounds.tree import ROOT, Realisation, Tree, count_room, prune
from sionna_fris.solvers.kernels.codewords import CodewordTable, best_value, fill_lengths, row_of
from sionna_fris.solvers.kernels.ranking import kth_largest, sum_of_largest
from sionna_fris.solvers.kernels.vectors import inner, power

# Beyond this many pairs of codewords, their largest moduli bound q_mn.
_MAX_PAIRS = 1024
# Up to this many uniform phases, trying each on all ports at once is cheaper than arctangents.
_MAX_PHASES = 64
# A port's list of partners is cut at the larger of these and twice K, so memory grows as M K.
_MIN_LIST = 64
# Loops across the ports run to a multiple of this, which leaves them no remainder.
_LANES = 8
_LAST = -(2**63)  # An entry that sorts after all others.
_TINY = float(np.finfo(float).tiny)


class Partners(NamedTuple):
    """Port m's i-th partner is in entries[i, slots[m]].

    The rows past the lists' `length` are room for partners that have yet to be sorted in.
    """

    entries: Annotated[Integers, "rows slots"]
    slots: Annotated[Integers, "M"]
    length: Annotated[Integers, "1"]
    port_bits: int
    unit: Annotated[Reals, "1"]
    lengths: Annotated[Reals, "M"]  # each port's largest ||w v||
    cross: Annotated[Reals, "terms"]  # one port's q_mn, with room for K more
    scratch: Annotated[Reals, "terms"]
    v_real: Annotated[Reals, "even slots"]  # N rows, and one of zeros if N is odd
    v_imag: Annotated[Reals, "even slots"]
    real: Annotated[Reals, "slots"]  # one partner's inner product with each port
    imag: Annotated[Reals, "slots"]
    q: Annotated[Reals, "slots"]  # and its cross term


def new_partners(num_ports: int, num_active: int, length: int) -> Partners:
    """Room for the lists of `num_ports` ports, whose vectors have `length` entries."""
    # The spare slots keep the entries of one list from competing for the same lines of the cache.
    width = num_ports - num_ports % -_LANES + _LANES
    rows = min(num_ports, max(_MIN_LIST, 2 * num_active) + _MIN_LIST)
    sizes = {"M": num_ports, "rows": rows, "slots": width}
    sizes |= {"terms": num_ports + num_active, "even": length + length % 2}
    return allocate(Partners, sizes, port_bits=(num_ports - 1).bit_length())


@inlined
def _largest_cross_term(table: CodewordTable, m: int, n: int, product: complex) -> float:
    """q_mn: at least Re(conj(w_m) w_n product) for all codewords of ports m and n."""
    if table.is_uniform:
        return best_value(table, n, product, 0.0)
    row, other = row_of(table, m), row_of(table, n)
    if table.sizes[row] * table.sizes[other] > _MAX_PAIRS:
        return math.sqrt(power(product)) * table.radius[row] * table.radius[other]
    most = -np.inf
    for j in range(table.sizes[row]):
        most = max(most, best_value(table, n, table.values[row, j].conjugate() * product, 0.0))
    return most


@inlined
def _padded(count: int) -> int:
    return count - count % -_LANES


@inlined
def _load(partners: Partners, candidates: Integers, link: Realisation) -> None:
    """Give each of the `candidates` a slot, and choose a unit at which no entry overflows."""
    largest = 0.0
    for slot, m in enumerate(candidates):
        partners.slots[m] = slot
        largest = max(largest, link.powers[m] * link.table.radius[row_of(link.table, m)] ** 2)
        for n, entry in enumerate(link.v[m]):
            partners.v_real[n, slot], partners.v_imag[n, slot] = entry.real, entry.imag
    partners.unit[0] = max(largest / (1 << (62 - partners.port_bits)), _TINY)


@inlined
def _products(partners: Partners, own_slot: int, width: int) -> None:
    """Write <x, v> for the port in each slot, where x is that of `own_slot`."""
    real, imag = partners.real, partners.imag
    for slot in range(width):
        real[slot] = imag[slot] = 0.0
    for n in range(0, len(partners.v_real), 2):  # Two at a time, since storing is what costs.
        a, b = partners.v_real[n], partners.v_imag[n]
        c, d = partners.v_real[n + 1], partners.v_imag[n + 1]
        x, y = complex(a[own_slot], -b[own_slot]), complex(c[own_slot], -d[own_slot])
        for slot in range(width):
            product = x * complex(a[slot], b[slot]) + y * complex(c[slot], d[slot])
            real[slot] += product.real
            imag[slot] += product.imag


@inlined
def _cross_terms(partners: Partners, m: int, candidates: Integers, table: CodewordTable) -> None:
    """Write port m's q with each of the `candidates`, from their inner products."""
    real, imag, q, size = partners.real, partners.imag, partners.q, table.sizes[0]
    if len(table.sizes) > 1 or (size > _MAX_PHASES if table.is_uniform else size**2 > _MAX_PAIRS):
        for slot, n in enumerate(candidates):
            q[slot] = _largest_cross_term(table, m, n, complex(real[slot], imag[slot]))
        return
    width = _padded(len(candidates))
    for slot in range(width):
        q[slot] = -np.inf
    # Each turn is tried with its conjugate, which swapping the two codewords gives.
    for i in range(1 if table.is_uniform else size):
        for j in range(i, size // 2 + 1 if table.is_uniform else size):
            turn = table.values[0, i].conjugate() * table.values[0, j]
            for slot in range(width):
                q[slot] = np.fmax(q[slot], turn.real * real[slot] + abs(turn.imag * imag[slot]))


@inlined
def _exchange(first: Integers, second: Integers, width: int) -> None:
    """In every slot, put the larger of two entries in the `first` row."""
    for slot in range(width):
        a, b = first[slot], second[slot]
        swap = (a ^ b) * (b > a)  # With max and min, the compiler would mask the stores: slower.
        first[slot], second[slot] = a ^ swap, b ^ swap


@leaf
def _sort(entries: Integers, length: int, width: int) -> None:
    """Order the first `length` entries of every list, by Batcher's merge exchange."""
    top = 1
    while 2 * top < length:
        top *= 2
    bit = top
    while bit > 0:
        span, distance, wanted = top, bit, 0
        while distance > 0:
            for i in range(length - distance):
                if i & bit == wanted:
                    _exchange(entries[i], entries[i + distance], width)
            span, distance, wanted = span // 2, span - bit, bit
        bit //= 2


@leaf
def list_partners(partners: Partners, candidates: Integers, link: Realisation) -> None:
    """Fill the lists of the `candidates` with each other."""
    entries, count, length = partners.entries, len(candidates), 0
    fits = count <= len(entries)  # Then q_mn is worked out once, for both of its lists.
    kept = count - 1 if fits else len(entries) - _MIN_LIST
    _load(partners, candidates, link)
    unit = partners.unit[0]
    for own_slot, m in enumerate(candidates):
        if link.stop[0]:
            return
        others = candidates[: own_slot if fits else count]
        _products(partners, own_slot, _padded(len(others)))
        _cross_terms(partners, m, others, link.table)
        for slot, n in enumerate(others):
            units = math.ceil(partners.q[slot] / unit) << partners.port_bits
            entries[length, slot] = units | m
            if fits:
                entries[slot, own_slot] = units | n
        entries[length, own_slot] = _LAST  # A port is not its own partner.
        length += 1
        if length == len(entries) or own_slot == count - 1:
            _sort(entries, length, _padded(count))
            length = kept
    partners.length[0] = kept


@inlined
def _partner_sum(partners: Partners, m: int, wanted: int, places: Integers, count: int) -> float:
    """Bound the `wanted` largest q_mn over the candidates n: the ports with places[n] < count."""
    # An unsigned index is not checked for counting from the end.
    slot, mask = np.uint64(partners.slots[m]), (1 << partners.port_bits) - 1
    total = q = 0
    for i in range(partners.length[0]):
        if wanted == 0:
            break
        entry = partners.entries[i, slot]
        q, is_candidate = entry >> partners.port_bits, places[np.uint64(entry & mask)] < count
        total += q * is_candidate
        wanted -= is_candidate
    # No partner past the end of the list exceeds the last in it.
    return float((total + wanted * q) * partners.unit[0])


@leaf
def _partner_sum_by_groups(partners: Partners, m: int, tree: Tree, k: int) -> float:
    """`_partner_sum` at level `k`, where a partner counts only while its group has room."""
    count_room(tree, k)
    tree.room[tree.groups[m]] -= 1
    total, q, wanted = 0, 0, len(tree.ports) - k - 1
    for entry in partners.entries[: partners.length[0], partners.slots[m]]:
        if wanted == 0:
            break
        q, n = entry >> partners.port_bits, entry & ((1 << partners.port_bits) - 1)
        if tree.places[n] < tree.counts[k] and tree.room[tree.groups[n]] > 0:
            total, wanted = total + q, wanted - 1
            tree.room[tree.groups[n]] -= 1
    return float((total + wanted * q) * partners.unit[0])


@inlined
def _strong_sum(partners: Partners, m: int, wanted: int, strong: float, link: Realisation) -> float:
    """Bound the `wanted` largest q_mn, by their true values for ports longer than `strong`."""
    size = 0
    for n, length in enumerate(partners.lengths):
        if length > strong and n != m:
            product = inner(link.v[m], link.v[n])
            partners.cross[size] = _largest_cross_term(link.table, m, n, product)
            size += 1
    partners.cross[size : size + wanted] = partners.lengths[m] * strong  # No weaker gives more.
    return sum_of_largest(partners.cross, size + wanted, wanted, partners.scratch)[0]


@leaf
def prune_root(tree: Tree, partners: Partners, link: Realisation, target: float) -> None:
    """Drop the ports that are plainly in nothing better, before any list is made.

    Mostly q_mn is replaced by its bound ||w_m v_m|| ||w_n v_n||. Only the 2 K strongest ports,
    which decide the total, get their true q_mn with each other.
    """
    count, num_active, lengths = len(tree.order), len(tree.ports), partners.lengths
    fill_lengths(lengths, link.powers, link.table)
    total, least = sum_of_largest(lengths, count, num_active, partners.scratch)
    strong = np.inf
    if 2 < 2 * num_active < count:
        strong = kth_largest(lengths, count, 2 * num_active + 1, partners.scratch)
    for m in range(count):
        cross = lengths[m] * (total - max(lengths[m], least))
        if lengths[m] > strong and not link.stop[0]:
            cross = _strong_sum(partners, m, num_active - 1, strong, link)
        tree.terms[m] = tree.own[ROOT, m] + cross
    prune(tree, ROOT, target)


@inlined
def prune_by_pairs(tree: Tree, k: int, partners: Partners, target: float) -> float:
    """Bound level `k`, again as long as dropping ports tightens the cross terms."""
    bound, count, wanted = np.inf, -1, len(tree.ports) - k
    while count != tree.counts[k]:
        count = tree.counts[k]
        if len(tree.group_sizes) > 1:
            for place, m in enumerate(tree.order[:count]):
                tree.terms[place] = tree.own[k, m] + _partner_sum_by_groups(partners, m, tree, k)
        else:
            for place, m in enumerate(tree.order[:count]):
                cross = _partner_sum(partners, m, wanted - 1, tree.places, count)
                tree.terms[place] = tree.own[k, m] + cross
        bound = prune(tree, k, target)
    return bound
