"""The surface in the place of Sionna's ``FlatFadingChannel``."""

from functools import partial
from typing import Any, Protocol, Self

import numpy as np

from sionna_fris import _checks
from sionna_fris.hardware.coupling import Coupling
from sionna_fris.layers.base import Config, check_batch_size, register
from sionna_fris.layers.flat_fading import ChannelLayer, FadingLayer, reference_gain_of, source_of
from sionna_fris.layers.surface_link import Estimator, noise_of_each_example, with_added_noise
from sionna_fris.link.pipeline import Noise, Optimizer
from sionna_fris.model.channels import Links, MIMOChannels
from sionna_fris.model.scenario import Scenario
from sionna_fris.objectives.capacity import Capacity
from sionna_fris.objectives.power import Power
from sionna_fris.shim import backend
from sionna_fris.shim.backend import Length, Tensor, in_pieces, phy
from sionna_fris.shim.dispatch import scaled

_SIDES = ("r_tx", "r_rx")
_SENDERS = {"downlink": "the base station's antennas", "uplink": "the users' antennas"}
# The links of a realisation can be twenty times the size of its `h`, and Sionna's links ask for a
# million realisations at once. So only this many entries of links are held at a time.
_MOST_ENTRIES = 2**22
_DEFAULT_PIECE = 4096  # Realisations, where a layer of the user's does not say how large they are.


class Kronecker(Protocol):
    """Sionna's ``KroneckerModel``."""

    r_tx: Tensor | None
    r_rx: Tensor | None


@register
class FRISFlatMIMOChannel(FadingLayer):
    r"""A configured surface, with the call and the shapes of Sionna's ``FlatFadingChannel``.

    .. math:: y = H x + n, \qquad H_\text{downlink} = H_\text{uplink}^T = \big(H_\text{bs,ue}
        + H_\text{ris,ue} \, \text{diag}(w) \, H_\text{bs,ris}\big) / \sqrt{g}

    ``layer(x, no)`` takes vectors `x` [B, num_tx_ant] and returns `y` [B, num_rx_ant], or with
    `return_channel` also `h` [B, num_rx_ant, num_tx_ant]. The noise power `no` is a number, [B] or
    [B, num_rx_ant]; with None there is no noise. In the downlink the base station's N antennas send
    and the users' R antennas receive. No precoder is applied.

    The `reference_gain` g gives the direct link unit mean power, as Sionna's channel has, and the
    surface's gain comes on top. A rate objective or pilots without a noise power take `no`. One
    that an objective is given stands for ``no / S``, since Sionna has unit power in each stream.

    With `Amplifiers`, the covariance [B, R, R] of their noise follows `h` wherever that is
    returned. Their budget holds under the precoder that ``record()`` gives, times the root of S.

    Args:
        channel: A `FRISChannel`, or any layer from a batch size to `MIMOChannels` or `Channels`.
        optimizer: A `FRISOptimizer`, or any layer from those channels to a solution with `w`
            [B, M]. None removes the surface.
        direction: ``"downlink"`` or ``"uplink"``.
        spatial_corr: Sionna's ``KroneckerModel``, or None. It acts on the whole of H, the paths
            through the surface included, before the surface is configured.
        coherence_block: The vectors of symbols for which the channel stays the same. With 1,
            as in Sionna, the surface is configured anew for every vector.
        reference_gain: By default ``channel.reference_gain``; 1 leaves `h` in physical units.
        estimator, csi_delay, phase_noise_deg, coupling: As for `FRISLink`. `h` is the true channel.
        return_channel: True returns ``(y, h)``.
        precision, name, trainable, device: As for `FRISChannel`.

    Example:
        >>> channel = fris.FRISChannel(fris.Scenario(num_users=4, num_bs_ant=16))
        >>> objective = fris.SumRate(equal_power=True)
        >>> optimizer = fris.FRISOptimizer(fris.Codebook.uniform(4), 8, objective=objective)
        >>> mimo = FRISFlatMIMOChannel(channel, optimizer, direction="uplink", return_channel=True)
        >>> y, h = mimo(np.ones((10, 4)), 0.1)
        >>> tuple(y.shape), tuple(h.shape)
        ((10, 16), (10, 16, 4))
    """

    spatial_corr: Kronecker | None

    def __init__(
        self,
        channel: ChannelLayer,
        optimizer: Optimizer | None = None,
        *,
        direction: str = "downlink",
        spatial_corr: Kronecker | None = None,
        coherence_block: int = 1,
        reference_gain: float | None = None,
        estimator: Estimator | None = None,
        csi_delay: float = 0.0,
        phase_noise_deg: float = 0.0,
        coupling: Coupling | None = None,
        return_channel: bool = False,
        precision: str | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(precision=precision, name=name)
        self._check_fading()
        _check_kronecker(spatial_corr)
        self.coherence_block = _checks.integer("coherence_block", coherence_block)
        self._reference_gain = reference_gain
        reference_gain_of(channel, reference_gain)

    @property
    def reference_gain(self) -> float:
        """The power gain that `h` is divided by."""
        return reference_gain_of(self.channel, self._reference_gain)

    def generate(self, batch_size: Length, no: Noise = None) -> Tensor:
        """Draw channels and configure the surface; return `h` [B, num_rx_ant, num_tx_ant].

        Args:
            batch_size: B.
            no: The noise power of the call, for an objective or pilots that have none.

        Example:
            >>> channel = fris.FRISChannel(fris.Scenario(num_users=4, num_bs_ant=16))
            >>> tuple(FRISFlatMIMOChannel(channel).generate(10).shape)
            (10, 4, 16)
        """
        count, block = check_batch_size(batch_size), self.coherence_block
        num_blocks, noise = (count + block - 1) // block, noise_of_each_example(no)

        def piece(start: Length, size: Length) -> tuple[Tensor, ...]:
            if noise is None or not len(noise.shape):
                return self._realizations(size, noise)
            firsts = (backend.arange(size) + backend.cast(start, "int64")) * block
            last = backend.cast(count - 1, "int64")
            return self._realizations(size, backend.take(noise, backend.minimum(firsts, last)))

        def held(x: Tensor) -> Tensor:
            if block == 1:
                return x
            matrix = backend.shape(x)[1:]
            blocks = backend.broadcast_to(x[:, None], (num_blocks, block, *matrix))
            return backend.reshape(blocks, (-1, *matrix))[:count]

        h, *rest = in_pieces(piece, num_blocks, self._largest_piece())
        self._report(rest.pop() if self._recordings else None)
        return (held(h), held(*rest)) if rest else held(h)

    def _largest_piece(self) -> int:
        """Return how many realisations to hold at once."""
        source = source_of(self.channel)
        if source is None:
            return _DEFAULT_PIECE
        m, n, r = source.num_ports, source.num_bs_ant, source.num_rows
        users_move = isinstance(source, Scenario) and source.fading.users_move
        draws = 1 + users_move * getattr(self.estimator, "fadings", 0)
        return max(1, _MOST_ENTRIES // (draws * (m * n + r * (m + n))))

    def _realizations(self, count: Length, no: Noise) -> tuple[Tensor, ...]:
        """Return `h`, any covariance of added noise, and the solution if it is recorded."""
        seen = partial(_correlated, self.spatial_corr, self.direction)
        true, others = self._draw(count, seen)
        gain, is_downlink = self.reference_gain, self.direction == "downlink"
        # With no precoder, every antenna sends a stream.
        objective = getattr(self.optimizer, "objective", Power())
        num_streams = true.num_bs_ant if is_downlink and isinstance(objective, Capacity) else None
        physical_no = None if no is None else no * gain
        configured = self._configure(true, others, physical_no, num_streams, gain)
        h, solution = scaled(configured.channel(), gain**-0.5), self._judge(configured)
        h = h if is_downlink else backend.matrix_transpose(h)
        added = configured.added_noise()
        if added is not None:
            added = scaled(added, (num_streams or objective.num_streams(*h.shape[1:])) / gain)
        return tuple(x for x in (h, added, solution) if x is not None)

    def apply(self, x: Tensor, h: Tensor, no: Noise = None, covariance: Tensor = None) -> Tensor:
        """Return ``h x`` plus noise, [..., num_rx_ant], as Sionna's ``ApplyFlatFadingChannel``.

        Args:
            x: [..., num_tx_ant].
            h: [..., num_rx_ant, num_tx_ant]. Batch axes broadcast, so that ``h[:, None]`` holds
                one realisation for a whole block `x` [B, symbols, num_tx_ant].
            no: The noise power, whose axes are the first of the result's; None for no noise.
            covariance: That of the noise of `Amplifiers`, with the batch axes of `h`.

        Example:
            >>> mimo = FRISFlatMIMOChannel(fris.FRISChannel(fris.Scenario(num_users=4)))
            >>> tuple(mimo.apply(np.ones((10, 100, 16)), mimo.generate(10)[:, None], 0.1).shape)
            (10, 100, 4)
        """
        x, h = backend.cast(x, self.cdtype), backend.cast(h, self.cdtype)
        if tuple(x.shape)[-1:] not in (tuple(h.shape)[-1:], (None,)):
            raise ValueError(
                f"x has shape {tuple(x.shape)}, but in the {self.direction} "
                f"{_SENDERS[self.direction]} send: give [..., {h.shape[-1]}], or another direction"
            )
        y = self._with_noise(backend.reduce_sum(h * x[..., None, :], -1), no)
        return with_added_noise(y, covariance, self.optimizer)

    def call(self, x: Tensor, no: Noise = None) -> Tensor:
        x = backend.cast(x, self.cdtype)
        h, *added = self._drawn_for(x, no, "num_tx_ant")
        y = self.apply(x, h, no, *added)
        return (y, h, *added) if self.return_channel else y

    def compute_output_spec(self, x: Tensor, no: Noise = None) -> Tensor:
        receivers = "num_rows" if self.direction == "downlink" else "num_bs_ant"
        shape = x.shape[0], getattr(source_of(self.channel), receivers, None), x.shape[1]
        return self._output_specs(shape[:2], shape)

    def _arguments(self) -> Config:
        matrices = self.spatial_corr and _matrices_of(self.spatial_corr)
        return super()._arguments() | {"spatial_corr": matrices}

    @classmethod
    def _from_arguments(cls, **arguments: Any) -> Self:
        if matrices := arguments.get("spatial_corr"):
            tensors = [None if x is None else backend.cast(x, x.dtype.name) for x in matrices]
            is_double = any(x is not None and x.dtype == np.complex128 for x in matrices)
            precision = "double" if is_double else "single"
            arguments["spatial_corr"] = phy.channel.KroneckerModel(*tensors, precision=precision)
        return cls(**arguments)


def _check_kronecker(spatial_corr: Kronecker | None) -> None:
    """Refuse a `spatial_corr` that is not None or a ``KroneckerModel`` of correlation matrices."""
    if spatial_corr is None:
        return
    _checks.instance(
        "spatial_corr", spatial_corr, phy.channel.KroneckerModel, "KroneckerModel(r_tx, r_rx)"
    )
    for side, matrix in zip(_SIDES, _matrices_of(spatial_corr), strict=True):
        if matrix is not None and not _is_positive_definite(matrix):
            raise ValueError(
                f"spatial_corr.{side}, of shape {matrix.shape}, has no Cholesky factor: give one "
                "Hermitian, positive definite matrix, such as exp_corr_mat(0.7, antennas)"
            )


def _matrices_of(spatial_corr: Kronecker) -> list[np.ndarray | None]:
    """Return ``r_tx`` and ``r_rx``, each an array or None."""
    matrices = (getattr(spatial_corr, side) for side in _SIDES)
    return [None if matrix is None else backend.to_numpy(matrix) for matrix in matrices]


def _correlated(spatial_corr: Kronecker | None, direction: str, links: Links) -> Links:
    """Return links whose effective channel, for any w, is ``spatial_corr`` of that of `links`."""
    if spatial_corr is None:
        return links
    bs_ris, ris_ue, bs_ue = links.as_mimo()
    at_bs, at_rows = _SIDES if direction == "downlink" else _SIDES[::-1]
    right = _factor(spatial_corr, at_bs, links.num_bs_ant, bs_ris)
    left = _factor(spatial_corr, at_rows, links.num_rows, bs_ris)
    right = backend.matrix_transpose(right)
    direct = None if bs_ue is None else left @ bs_ue @ right
    rows = MIMOChannels._make([bs_ris @ right, left @ ris_ue, direct])
    return rows if isinstance(links, MIMOChannels) else rows.row(0)


def _factor(spatial_corr: Kronecker, side: str, size: int, like: Tensor) -> Tensor:
    """Return [size, size], which multiplies a vector over the antennas at one end."""
    matrix = getattr(spatial_corr, side)
    if matrix is None:
        return backend.like(np.eye(size), like)
    if tuple(matrix.shape) != (size, size):
        raise ValueError(
            f"spatial_corr.{side} has shape {tuple(matrix.shape)} but that end has {size} "
            f"antennas: give [{size}, {size}], or another direction"
        )
    factor = backend.cholesky(backend.like(matrix, like))
    return backend.conj(factor) if side == "r_tx" else factor


def _is_positive_definite(matrix: np.ndarray) -> bool:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not np.isfinite(matrix).all():
        return False
    is_hermitian = np.abs(matrix - matrix.conj().T).max() <= 1e-5 * np.abs(matrix).max()
    return bool(is_hermitian and np.linalg.eigvalsh(matrix)[0] > 0)
