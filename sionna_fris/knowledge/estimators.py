"""From what the antennas hear in the pilot slots to estimates of the links.

The unknowns of one antenna are x = [direct link, cascade of each port], and it hears
``regressors @ x`` plus noise. A blocked direct link is left out of x.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sionna_fris.hardware.impedance import Matrix
from sionna_fris.model.channels import Channels, Links, MIMOChannels
from sionna_fris.model.moments import Moments
from sionna_fris.objectives.base import adjoint, squared
from sionna_fris.shim.dispatch import Complexes, Reals, norm, operations, scaled, tiny

_ROUNDING = 1e-15  # Of the largest eigenvalue; a smaller one is lost in its rounding.
_SHRINKAGE = 1.0  # A cluster has so many more samples, with the covariance of all.
_SQUARINGS = 10  # A power of 1,024 separates all singular values that are not practically equal.
_SAMPLES_IN_A_CLUSTER, _MOST_CLUSTERS = 32, 512

# From what is heard [..., R, T, N], its noise power (a number, or [B, 1, ...] with as many axes)
# and the true channels, to their estimate.
Estimator = Callable[[Complexes, Reals, Links], MIMOChannels]


def least_squares(regressors: Matrix) -> Estimator:
    """Return the estimator that inverts `regressors` [T, unknowns]; what none measures is 0."""
    measured = regressors.any(0)
    inverse = np.linalg.inv if measured.sum() == len(regressors) else np.linalg.pinv
    weights = np.zeros(regressors.shape[::-1], np.complex128)
    weights[measured] = inverse(regressors[:, measured])
    return lambda heard, no, true: _as_links(operations(heard).like(weights, heard) @ heard, true)


class _Wiener:
    """Wiener filters in the eigenvectors of what is heard, so that they serve any noise power.

    There is one for each of the C Gaussians of a mixture, weighted by how well it explains what is
    heard (Koller, Fesl, Turan and Utschick, "An Asymptotically MSE-Optimal Estimator Based on
    Gaussian Mixture Models").

    Attributes:
        analysis: [R, C T, T], from the slots to those modes.
        powers: [R, C T, 1], the power of each mode without noise.
        synthesis: [R, unknowns, C T], from the modes to the unknowns, without noise.
        log_weights: [R, C], the logarithm of each Gaussian's share over the product of its powers.
    """

    def __init__(self, regressors: Matrix, seen: Matrix, shares: Reals = 1.0) -> None:
        """Make them from `seen` [R, C, T, unknowns], which is `regressors` times covariances."""
        powers, modes = np.linalg.eigh(seen @ regressors.conj().T)
        powers = np.maximum(powers, _ROUNDING * powers[..., -1:] + np.finfo(float).tiny)
        rows, _, count, unknowns = seen.shape
        whitened = adjoint(modes) @ seen / powers[..., None]
        self.analysis = adjoint(modes).reshape(rows, -1, count)
        self.powers = powers.reshape(rows, -1, 1)
        self.synthesis = adjoint(whitened.reshape(rows, -1, unknowns))
        self.log_weights = np.log(shares) - np.log(powers).sum(-1)

    def __call__(self, heard: Complexes, no: Reals) -> Complexes:
        ops = operations(heard)
        modes, powers = ops.like(self.analysis, heard) @ heard, ops.cast(self.powers, "float64")
        modes = modes * ops.like(powers / (powers + no), heard)
        count = self.log_weights.shape[1]
        if count > 1:  # Then N is 1.
            strengths = ops.cast(ops.absolute(modes), "float64") / powers
            surprises = strengths**2 * (powers + no) + ops.log1p(no / powers)
            apart = (*ops.shape(modes)[:-2], count, heard.shape[-2])
            scores = ops.cast(self.log_weights, "float64")[..., None]
            scores = scores - ops.reduce_sum(ops.reshape(surprises, apart), -1, keepdims=True)
            odds = math.e ** (scores - ops.reduce_max(scores, -2, keepdims=True))
            weights = ops.like(odds / ops.reduce_sum(odds, -2, keepdims=True), heard)
            modes = ops.reshape(ops.reshape(modes, apart) * weights, ops.shape(modes))
        return ops.like(self.synthesis, heard) @ modes


@dataclass(frozen=True, eq=False)
class MMSE:
    """For each row, the `Estimator` of least mean squared error, which for a scenario is linear.

    The line of sight to the surface ties the antennas together. Where it is a plane wave it lies
    in one beam, and that beam and the others then decouple exactly.

    Attributes:
        mean: [R, unknowns, N].
        heard_mean: [R, T, N].
        beam: [N, 1], the direction at the antennas of the line of sight to the surface.
        along_beam: The filter for what is heard from that direction.
        elsewhere: The filter for the rest.
    """

    mean: Matrix
    heard_mean: Matrix
    beam: Matrix
    along_beam: _Wiener
    elsewhere: _Wiener

    @classmethod
    def of(cls, regressors: Matrix, moments: Moments) -> "MMSE":
        """Return the estimator for `regressors` [T, unknowns], under the prior `moments`."""
        los, num_rows = moments.bs_ris_mean, len(moments.ris_ue_mean)
        beam = np.linalg.svd(los, full_matrices=False).Vh[:1].conj().T
        inside = los @ beam
        outside = los - inside @ beam.conj().T
        outer = moments.ris_ue_mean[:, :, None] * moments.ris_ue_mean[:, None].conj()
        scattered = (moments.ris_ue_covariance + outer) * moments.bs_ris_covariance
        mean, direct = moments.cascade_mean(), np.zeros(num_rows)
        has_direct = regressors.shape[1] > len(los)
        if has_direct and moments.bs_ue_mean is not None and moments.bs_ue_covariance is not None:
            mean = np.concatenate([moments.bs_ue_mean[:, None], mean], 1)
            direct = np.einsum("rnn->r", moments.bs_ue_covariance).real / len(beam)

        def wiener(los_moment: Matrix) -> _Wiener:
            covariance = scattered + moments.ris_ue_covariance * los_moment
            if has_direct:
                covariance = np.pad(covariance, [(0, 0), (1, 0), (1, 0)])
                covariance[:, 0, 0] = direct
            return _Wiener(regressors, (regressors @ covariance)[:, None])

        elsewhere = wiener(outside @ outside.conj().T / max(len(beam) - 1, 1))
        return cls(mean, regressors @ mean, beam, wiener(inside @ inside.conj().T), elsewhere)

    @classmethod
    def of_samples(cls, regressors: Matrix, prior: Links) -> "MMSE":
        """Return the estimator under a mixture of Gaussians that is fitted to sample channels."""
        rows, first = prior.as_mimo(), regressors.shape[1] - prior.num_ports
        samples = np.asarray(rows.cascade(), np.complex128)
        pooled = samples.reshape(-1, prior.num_bs_ant)
        beam = np.linalg.eigh(adjoint(pooled) @ pooled).eigenvectors[:, -1:]
        if first:
            samples = np.insert(samples, 0, np.asarray(rows.bs_ue), axis=2)
        mean = samples.mean(0)
        samples = (samples - mean).swapaxes(0, 1)
        inside = samples @ beam
        outside = samples - inside * adjoint(beam)
        rest = outside.swapaxes(2, 3).reshape(len(mean), 1, -1, mean.shape[1])

        def seen(x: Matrix) -> Matrix:
            return regressors @ x.swapaxes(-1, -2) @ x.conj()

        sums, counts = [], []
        for x in inside[..., 0]:
            members, common = _clusters_of(x[:, first:]), _SHRINKAGE * seen(x) / len(x)
            sums.append([seen(x[chosen]) + common for chosen in members.T])
            counts.append(members.sum(0) + _SHRINKAGE)
        along_beam = _Wiener(regressors, sums / np.array(counts)[..., None, None], counts)
        others = seen(rest) / (samples.shape[1] * max(len(beam) - 1, 1))
        return cls(mean, regressors @ mean, beam, along_beam, _Wiener(regressors, others))

    def __call__(self, heard: Complexes, no: Reals, true: Links) -> MIMOChannels:
        ops = operations(heard)
        mean, beam = ops.like(self.mean, heard), ops.like(self.beam, heard)
        surprise = heard - ops.like(self.heard_mean, heard)
        inside, to_antennas = surprise @ beam, ops.conj(beam[:, 0])
        rest = self.elsewhere(surprise - inside * to_antennas, no)
        return _as_links(mean + self.along_beam(inside, no) * to_antennas + rest, true)


def given_first_hop(
    patterns: Matrix, moments: Moments, heard: Complexes, no: Reals, true: Links
) -> MIMOChannels:
    """With `patterns` and `moments`, the `Estimator` by LMMSE that knows the true ``bs_ris``."""
    ops, (count, antennas), ports = operations(heard), heard.shape[-2:], true.num_ports
    hop = ops.matrix_transpose(ops.cast(true.bs_ris, "complex128"))[..., None, None, :, :]
    regressors = ops.like(patterns[:, None], hop) * hop
    mean, covariance = moments.ris_ue_mean, moments.ris_ue_covariance
    if true.bs_ue is not None:
        ones = ops.ones_like(regressors[..., :1])
        regressors = ops.concat([regressors, ones * ops.like(np.eye(antennas), hop)], -1)
        mean = np.hstack([mean, np.asarray(moments.bs_ue_mean)])
        covariance = np.pad(covariance, [(0, 0), (0, antennas), (0, antennas)])
        covariance[:, ports:, ports:] = moments.bs_ue_covariance
    regressors = ops.reshape(regressors, (*ops.shape(regressors)[:-3], -1, mean.shape[1]))
    column = ops.reshape(ops.like(heard, hop), (*ops.shape(heard)[:-2], count * antennas, 1))
    expected = ops.like(mean[..., None], hop)
    synthesis = ops.like(covariance, hop) @ adjoint(regressors)
    surprise, size = column - regressors @ expected, min(count * antennas, mean.shape[1])
    is_short = size == count * antennas  # Of two equal forms, take the smaller system.
    gram = regressors @ synthesis if is_short else synthesis @ regressors
    loading = ops.like(no + 1e3 * _ROUNDING * norm(gram, (-2, -1)), hop)
    right = surprise if is_short else synthesis @ surprise
    system = gram + loading * ops.like(np.eye(size), hop) + ops.zeros_like(right)
    solved = ops.solve(system, right)
    found = ops.like(expected + (synthesis @ solved if is_short else solved), heard)[..., 0]
    direct = None if true.bs_ue is None else found[..., ports:]
    return MIMOChannels._make([true.bs_ris, found[..., :ports], direct])


def _as_links(unknowns: Complexes, true: Links) -> MIMOChannels:
    """Return the links that `unknowns` [..., R, unknowns, N] stand for, like the `true` ones."""
    cascade = unknowns[..., -true.num_ports :, :]
    direct = None if true.bs_ue is None else unknowns[..., 0, :]
    if isinstance(true, Channels):
        ones = operations(cascade).ones_like(cascade[..., 0])
        return MIMOChannels._make([cascade[..., 0, :, :], ones, direct])
    return MIMOChannels._make([*_shared_hop(cascade), direct])


def _shared_hop(cascade: Complexes) -> tuple[Complexes, Complexes]:
    """Return the `bs_ris` [..., M, N] and `ris_ue` [..., R, M] nearest to `cascade` [..., R, M, N].

    All rows share the first hop, so each port's [R, N] matrix has rank one. Its largest singular
    pair is found by squaring, which every framework can compile.
    """
    ops = operations(cascade)
    by_port = ops.einsum("...rmn->...mrn", cascade)
    unit = _unit(by_port, (-2, -1))
    projector = unit @ adjoint(unit)
    for _ in range(_SQUARINGS):
        projector = _unit(projector @ projector, (-2, -1))
    strongest = ops.top_k(norm(projector)[..., 0], 1)
    chosen = ops.like(strongest == ops.cast(np.arange(projector.shape[-1]), "int64"), cascade)
    direction = _unit(ops.reduce_sum(projector * chosen[..., None, :], -1), -1)
    bs_ris = ops.reduce_sum(ops.conj(direction)[..., None] * by_port, -2)
    return bs_ris, ops.matrix_transpose(direction)


def _unit(z: Complexes, axes: int | tuple[int, ...]) -> Complexes:
    length = norm(z, axes)
    return scaled(z, 1 / operations(z).maximum(length, tiny(length)))


def _clusters_of(samples: Complexes) -> np.ndarray:
    """Return [S, C], which cluster holds each of `samples` [S, M]: by direction, not by phase."""
    count = min(-(-len(samples) // _SAMPLES_IN_A_CLUSTER), _MOST_CLUSTERS)
    centres = samples[:: len(samples) // count][:count]
    for _ in range(4):
        overlaps = samples @ centres.conj().T
        closeness = squared(overlaps) / (squared(centres).sum(1) + np.finfo(float).tiny)
        members = closeness.argmax(1)[:, None] == range(count)
        centres = np.where(members, np.exp(-1j * np.angle(overlaps)), 0).T @ samples
    return members
