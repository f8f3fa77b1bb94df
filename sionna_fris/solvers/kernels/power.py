"""Received power as kernels see it, and what follows from a batch of configurations."""

from typing import NamedTuple

import numpy as np

from sionna_fris._compile import Complexes, Integers, Reals, kernel, leaf
from sionna_fris.solvers.kernels.codewords import CodewordTable, fill_lengths, row_of
from sionna_fris.solvers.kernels.ranking import sum_of_largest
from sionna_fris.solvers.kernels.vectors import add_scaled, copy, fill_mrt, power, squared_norm

CERTIFICATE_TOLERANCE = 1e-9


class PowerTask(NamedTuple):
    """A `Problem` for power: the largest ||c + sum_m w_m v_m||^2 over the codewords of `table`."""

    c: Complexes  # [B, N], where N counts subcarriers and rows as well as antennas
    v: Complexes  # [B, M, N]
    powers: Reals  # [B, M], ||v_m||^2
    table: CodewordTable
    groups: Integers  # [M]
    sizes: Integers  # [G], how many ports are on in each group
    stop: Integers  # [1]


class Progress(NamedTuple):
    """The best that a method has found so far. Methods change it in place, and hand it on."""

    ports: Integers  # [B, K], in any order
    codewords: Integers  # [B, K]
    value: Reals  # [B]
    bound: Reals  # [B], on the value of any configuration
    iterations: Integers  # [B]
    trace: Reals  # [B, T]

    def open_rows(self) -> Integers:
        """Return the realisations whose power is not yet proved to be the most."""
        return np.flatnonzero(self.bound > self.value * (1 + CERTIFICATE_TOLERANCE))


@leaf
def combine(out: Complexes, task: PowerTask, b: int, ports: Integers, codewords: Integers) -> float:
    """Write c + sum_m w_m v_m of realisation `b` to `out`, and return its gain."""
    table, v = task.table, task.v[b]
    copy(out, task.c[b])
    for k in range(len(ports)):
        add_scaled(out, table.values[row_of(table, ports[k]), codewords[k]], v[ports[k]])
    return squared_norm(out)


@kernel
def combine_rows(task: PowerTask, ports: Integers, codewords: Integers) -> tuple[Complexes, Reals]:
    """The effective channel and gain of each realisation."""
    x, gain = np.empty_like(task.c), np.empty(len(ports))
    for b in range(len(ports)):
        gain[b] = combine(x[b], task, b, ports[b], codewords[b])
    return x, gain


@kernel
def beamform_rows(task: PowerTask, rows: Integers, x: Complexes) -> tuple[Complexes, Complexes]:
    """The paper's h and d for the realisations `rows`, under the beamformer `mrt(x)`."""
    c, v = task.c, task.v
    h, d = np.empty((len(rows), v.shape[1]), np.complex128), np.zeros(len(rows), np.complex128)
    # Seen as real vectors, the parts of v @ f are two dot products, which vectorise far better.
    v_parts, weights = v.view(np.float64), np.empty((2, 2 * v.shape[2]))
    f = np.empty(v.shape[2], np.complex128)
    for i, b in enumerate(rows):
        fill_mrt(f, x[b])
        for n in range(len(f)):
            d[i] += c[b, n] * f[n]
            weights[0, 2 * n], weights[0, 2 * n + 1] = f[n].real, -f[n].imag
            weights[1, 2 * n], weights[1, 2 * n + 1] = f[n].imag, f[n].real
        for m in range(v.shape[1]):
            real = imag = 0.0
            for n in range(weights.shape[1]):
                real += weights[0, n] * v_parts[b, m, n]
                imag += weights[1, n] * v_parts[b, m, n]
            h[i, m] = complex(real, imag)
    return h, d


@kernel
def cascade_rows(bs_ris: Complexes, ris_ue: Complexes) -> tuple[Complexes, Reals]:
    """v_m [F R N] and ||v_m||^2, from `bs_ris` [B or 1, F, M, N] and `ris_ue` [B, F, R, M]."""
    count, band, num_rows, num_ports = ris_ue.shape
    v = np.empty((count, num_ports, band * num_rows * bs_ris.shape[3]), np.complex128)
    powers = np.zeros((count, num_ports))
    for b in range(count):
        for row in range(band * num_rows):
            incident = bs_ris[b if len(bs_ris) > 1 else 0, row // num_rows]
            outgoing, first = ris_ue[b, row // num_rows, row % num_rows], row * incident.shape[1]
            for m in range(num_ports):
                factor, out, total = outgoing[m], v[b, m, first:], 0.0
                for n in range(incident.shape[1]):
                    product = out[n] = factor * incident[m, n]
                    total += power(product)
                powers[b, m] += total
    return v, powers


@kernel
def sort_rows(ports: Integers, codewords: Integers, table: CodewordTable, num_ports: int) -> bool:
    """Sort each configuration by port, and return whether all of them are feasible."""
    for b in range(len(ports)):
        for k in range(ports.shape[1]):
            port, codeword, i = ports[b, k], codewords[b, k], k
            if not (0 <= port < num_ports and 0 <= codeword < table.sizes[row_of(table, port)]):
                return False
            while i > 0 and ports[b, i - 1] > port:
                ports[b, i], codewords[b, i] = ports[b, i - 1], codewords[b, i - 1]
                i -= 1
            ports[b, i], codewords[b, i] = port, codeword
            if i > 0 and ports[b, i - 1] == port:
                return False
    return True


@kernel
def triangle_rows(c: Complexes, powers: Reals, table: CodewordTable, num_active: int) -> Reals:
    """The gain if the direct link and the K longest terms were all in line."""
    bound, lengths, scratch = np.empty(len(c)), np.empty(powers.shape[1]), np.empty(powers.shape[1])
    for b in range(len(c)):
        fill_lengths(lengths, powers[b], table)
        longest, _ = sum_of_largest(lengths, len(lengths), num_active, scratch)
        bound[b] = (np.sqrt(squared_norm(c[b])) + longest) ** 2
    return bound
