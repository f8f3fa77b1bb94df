"""The paper's Algorithm 2 in vectorised NumPy, with every crossing: the exact step's yardstick."""

import numpy as np


def algorithm2(h, d, num_phases, num_active):
    """Return the largest |d + sum w_m h_m|^2 for one realisation and a uniform codebook."""
    width = 2 * np.pi / num_phases
    codebook = np.exp(1j * width * np.arange(num_phases))
    phase = np.angle(h)
    # Crossings of port m's first point with every point of port n, where both are the nearest.
    m, n = np.triu_indices(len(h), 1)
    points = h[n, None] * codebook
    ties = np.angle(h[m, None] - points)[..., None] + [-np.pi / 2, np.pi / 2]
    nearest = np.cos(width / 2) - 1e-12
    is_real = np.cos(ties - phase[m, None, None]) >= nearest
    is_real &= np.cos(ties - np.angle(points)[..., None]) >= nearest
    # These and the quantisation boundaries repeat with every codeword.
    breaks = np.concatenate([phase + width / 2, ties[is_real]])[:, None] + np.angle(codebook)
    breaks = np.sort(breaks.ravel() % (2 * np.pi))
    probes = (breaks + np.append(breaks[1:], breaks[0] + 2 * np.pi))[:, None] / 2
    steps = np.round((probes - phase) / width)
    scores = np.abs(h) * np.cos(probes - phase - width * steps)
    ports = np.argpartition(-scores, num_active - 1, axis=1)[:, :num_active]
    codewords = np.take_along_axis(steps, ports, 1).astype(int) % num_phases
    return np.max(np.abs(d + (h[ports] * codebook[codewords]).sum(axis=1)) ** 2)
