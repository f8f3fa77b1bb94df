"""What the wideband models share: their links over a band, and one configuration for all of it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sionna_fris import _checks
from sionna_fris.hardware.base import Hardware
from sionna_fris.layers.base import DTYPES, cast_links, check_precision
from sionna_fris.layers.reflection import check_coefficients
from sionna_fris.layers.surface_link import SurfaceLink, noise_of_each_example
from sionna_fris.link.pipeline import Configured, Noise, Others, amplifiers_of
from sionna_fris.model.channels import Channels, Links, MIMOChannels, links_of, stacked
from sionna_fris.model.ray_tracing import check_frequencies
from sionna_fris.objectives.base import Objective, adjoint
from sionna_fris.shim import backend
from sionna_fris.shim.backend import Length, Tensor, phy
from sionna_fris.shim.dispatch import scaled

SEARCH_FREQUENCIES = 8
# A band that lies wholly this far above the carrier was surely given in absolute frequencies.
_LOWEST_CARRIER = 400e6
# From F indices to the links in complex128: [B, F, 1, M, N], [B, F, U, A, M] and, if there is a
# direct one, [B, F, U, A, N].
Responses = Callable[[Tensor], list[Tensor]]
# Entries for each port that exist at one time.
_PIECE_LENGTH = 512
# Correlated ports make the Gram matrix singular. Each vector's power is raised by this fraction,
# which is above the rounding in float64 and under the tolerance of `Solution.certified`.
_RIDGE = 1e-11


class Call(NamedTuple):
    """What a draw is asked for. `subcarriers` is None for an impulse response.

    With a `delay`, one more time step comes first, which lies so many seconds before the others.
    """

    batch_size: Length
    num_time_steps: Length
    sampling_frequency: Tensor | float
    no: Noise = None
    subcarriers: Tensor | None = None
    delay: float = 0.0

    @property
    def first(self) -> int:
        """The time step that is the present."""
        return int(self.delay > 0)

    def rates(self, dtype: str) -> Tensor | float:
        """Return the sampling frequency. Sionna puts step k at k over it, so each may have its own.

        The steps within the `delay`, which would take far more memory, are then never drawn.
        """
        if not self.delay:
            return self.sampling_frequency
        steps = backend.cast(backend.arange(self.num_time_steps), dtype)
        times = self.delay + steps / backend.cast(self.sampling_frequency, dtype)
        return backend.concat([backend.cast([1.0], dtype), (steps + 1) / times], 0)


class _StandIn(Channels):
    """Flat channels that have the gain of a band, from antennas that do not exist."""

    __slots__ = ()

    is_stand_in = True


class LazyBand(NamedTuple):
    """The pipeline's `Band`: the links at their first time step, as the objective sees them.

    Attributes:
        size: The number of frequencies.
        cdtype: That of the link.
        ue_weights: [U or 1, A, S], which turn each user's A antennas into S rows, or None.
        responses: Works the links out where they are asked for.
    """

    size: int
    cdtype: str
    ue_weights: NDArray[np.complex128] | None
    responses: Responses

    def at(self, indices: ArrayLike | Tensor) -> MIMOChannels:
        links = list(map(backend.stop_gradient, self.responses(backend.cast(indices, "int64"))))
        if self.ue_weights is not None:
            users, antennas = links[1].shape[2:4]
            if len(self.ue_weights) not in (1, users) or self.ue_weights.shape[1] != antennas:
                raise ValueError(
                    f"ue_weights does not fit {users} users of {antennas} antennas each: "
                    f"give [{antennas}, streams] or [{users}, {antennas}, streams]"
                )
            weights = backend.cast(self.ue_weights.swapaxes(1, 2), "complex128")
            links[1:] = [weights @ link for link in links[1:]]
        return links_of(MIMOChannels, [backend.merge_axes(link, 2) for link in links])

    def rounded(self, links: Links) -> Links:
        return cast_links(links, self.cdtype)

    def holding(self, links: Links) -> "LazyBand":
        of_one_user = [link[:, :, None] for link in links if link is not None]
        return LazyBand(links.ris_ue.shape[1], self.cdtype, None, partial(stored_at, of_one_user))

    def equivalent(self) -> Channels:
        """Return channels whose gain is the power of all antennas and rows, averaged over the band.

        Stacking those three axes gives the solvers' vectors c and v_m. They can be very long, but
        the gain depends on their inner products alone, and vectors of M + 1 entries can have the
        same ones: the rows of the Cholesky factor of their Gram matrix.
        """
        sample = self.at([0])
        num_ports, per_frequency = sample.num_ports, sample.num_rows * sample.num_bs_ant
        if per_frequency * self.size <= num_ports + 1:
            rows = _vectors(self.at(np.arange(self.size)))
        else:
            at_once = _PIECE_LENGTH // min(per_frequency, num_ports)
            rows = _factor(self._gram(max(at_once, 1)))
        rows = backend.cast(scaled(rows, self.size**-0.5), self.cdtype)
        cascade, direct = rows[:, -num_ports:], None if sample.bs_ue is None else rows[:, 0]
        return _StandIn(cascade, backend.ones_like(cascade[..., 0]), direct)

    def _gram(self, at_once: int) -> Tensor:
        """Return [B, V, V], the inner products of the `_vectors`, summed piece by piece."""
        first = self.size % at_once or at_once  # The pieces of a loop must be equally long.
        gram = _inner_products(self.at(np.arange(first)))
        if first == self.size:
            return gram

        def add_piece(state: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
            piece, total = state
            return piece + at_once, total + _inner_products(self.at(piece))

        start = backend.arange(at_once) + first, gram
        return backend.while_loop(lambda state: state[0][0] < self.size, add_piece, start)[1]


class WidebandModel(SurfaceLink, phy.channel.ChannelModel):
    """A Sionna ``ChannelModel`` whose surface has one configuration for all its `frequencies`."""

    _read_at_each_call = ("no",)
    frequencies: ArrayLike | None
    normalize: str | None
    ue_weights: ArrayLike | None
    no: Noise

    def __init__(self, precision: str | None, device: str | None) -> None:
        backend.check_device(device)
        super().__init__(precision=check_precision(precision))
        self._offsets = _check_offsets(self.frequencies)
        self._ue_weights = _check_ue_weights(self.ue_weights)
        if self.normalize is not None:
            _checks.choice("normalize", self.normalize, ["direct"])
        noise_of_each_example(self.no)

    def frequency_response(
        self,
        frequencies: Tensor,
        batch_size: Length,
        num_time_steps: Length,
        sampling_frequency: Tensor | float,
        no: Noise = None,
    ) -> Tensor:
        """Draw the links, configure the surface, and return the channel on the subcarriers.

        For a `FRISChannelModel` that is what ``cir_to_ofdm_channel`` would make of a call's result,
        but no pairs of paths are formed. A `FRISChannelDataset` is the same at every time step.

        Args:
            frequencies: [F], offsets from the carrier in Hz. A dataset needs its stored ones. A
                model that has none of its own averages ``normalize="direct"`` over these.
            batch_size, num_time_steps, sampling_frequency: As for any Sionna ``ChannelModel``.
            no: Sionna's noise power, in place of the model's.

        Returns:
            [batch_size, num_rx, num_rx_ant, num_tx, num_tx_ant, num_time_steps, F]. With
            `Amplifiers`, also the covariance of their noise, as `FRISOFDMChannel` describes it.
        """
        call = Call(batch_size, num_time_steps, sampling_frequency, no, frequencies)
        h, outgoing = self._on_subcarriers(call)
        amplifiers = amplifiers_of(self.optimizer)
        if amplifiers is None:
            return self._as_sionna(h)
        rows = h.shape[1] * self._rows_of_a_user(h.shape[2])
        streams = getattr(self.optimizer, "objective", Objective()).num_streams(rows, h.shape[3])
        from_ports = backend.transpose(outgoing(), (0, 1, 4, 5, 2, 3))
        return self._as_sionna(h), scaled(amplifiers.covariance_through(from_ports), streams)

    def _on_subcarriers(self, call: Call) -> tuple[Tensor, Callable[[], Tensor]]:
        """Draw the channel [B, U, A, N, T, F], and a way to get that from the ports' inputs."""
        raise NotImplementedError

    @backend.without_dynamo
    @backend.without_autograph
    def _configure_band(
        self,
        responses: Responses,
        no: Noise,
        fadings: Callable[[int], Responses],
        earlier: Responses | None = None,
    ) -> Configured:
        """Configure the surface for links on the `frequencies`; the last two are `Others`."""
        band = partial(LazyBand, len(self._offsets), DTYPES[self.precision][1], self._ue_weights)
        others = Others(band(earlier) if earlier else None, lambda count: band(fadings(count)))
        no = noise_of_each_example(self.no if no is None else no)
        configured = self._configure(band(responses), others, no)
        if configured.pipeline.search is None and configured.pipeline.hardware is None:
            check_coefficients(configured.told, getattr(self.optimizer, "codebook", None))
        self._report(self._judge(configured))
        return configured

    def _on_antennas(self, configured: Configured, users: int, antennas: int) -> Tensor:
        """Return [B, U or 1, A or 1, M], the coefficients that the users' antennas see."""
        rows = self._rows_of_a_user(antennas)
        w = (configured.pipeline.hardware or Hardware()).on_rows(configured.taken, users * rows)
        w = w[:, None] if w.shape[1] == 1 else backend.reshape(w, (-1, users, rows, w.shape[2]))
        return w if self._ue_weights is None else w[:, :, :1]

    def _rows_of_a_user(self, antennas: int) -> int:
        return antennas if self._ue_weights is None else self._ue_weights.shape[2]

    def _as_sionna(self, x: Tensor) -> Tensor:
        """Turn [B, U, A, N, *, *] into [B, num_rx, num_rx_ant, num_tx, num_tx_ant, *, *]."""
        if self.direction == "uplink":
            return backend.transpose(x, (0, 3, 1, 2, 4, 5))[:, None]
        return x[:, :, :, None]


def _check_offsets(frequencies: ArrayLike | None) -> NDArray[np.float64]:
    """Return [F], `frequencies` as offsets from the carrier in Hz; None is the carrier alone."""
    is_tensor = backend.is_tensor(frequencies)
    offsets = check_frequencies(backend.to_numpy(frequencies) if is_tensor else frequencies)
    if offsets.min() > _LOWEST_CARRIER:
        raise ValueError(
            f"frequencies start at {offsets.min():g} Hz: give offsets from the carrier, "
            "as subcarrier_frequencies does, not absolute frequencies"
        )
    return offsets


def _check_ue_weights(ue_weights: ArrayLike | None) -> NDArray[np.complex128] | None:
    """Return `ue_weights` as [U or 1, A, S], or None."""
    if ue_weights is None:
        return None
    values = backend.to_numpy(ue_weights) if backend.is_tensor(ue_weights) else ue_weights
    weights = _checks.complex_array("ue_weights", values).astype(np.complex128)
    if weights.ndim not in (2, 3) or not weights.any():
        fix = "[antennas, streams] or [users, antennas, streams], not all zero"
        raise _checks.invalid("ue_weights", ue_weights, fix)
    return weights.reshape(-1, *weights.shape[-2:])


def stored_at(links: list[Tensor], indices: Tensor) -> list[Tensor]:
    """The `Responses` of `links` that are given whole."""
    swap = (1, 0, 2, 3, 4)
    chosen = [backend.take(backend.transpose(link, swap), indices) for link in links]
    return [backend.cast(backend.transpose(link, swap), "complex128") for link in chosen]


def _vectors(links: MIMOChannels) -> Tensor:
    """Return [B, V, F R N]: the direct link, if any, then the channel through each port."""
    cascade, _, direct = stacked(links)
    return cascade if direct is None else backend.concat([direct[:, None], cascade], 1)


def _inner_products(links: MIMOChannels) -> Tensor:
    """Return [B, V, V], by whichever way forms less for each port: R N entries, or M."""
    if links.num_rows * links.num_bs_ant <= links.num_ports:
        return _outer(_vectors(links))
    # A port's channel is the outer product of its two links, so inner products factor.
    bs_ris, ris_ue, bs_ue = links
    ports = backend.reduce_sum(_outer(bs_ris) * _outer(backend.matrix_transpose(ris_ue)), 1)
    if bs_ue is None:
        return ports
    mixed = backend.conj(ris_ue) * (bs_ue @ adjoint(bs_ris))
    cross = backend.reduce_sum(mixed, (1, 2))
    own = backend.reduce_sum(bs_ue * backend.conj(bs_ue), (1, 2, 3))
    first = backend.concat([own[:, None], cross], 1)
    others = backend.concat([backend.conj(cross)[..., None], ports], 2)
    return backend.concat([first[:, None], others], 1)


def _outer(rows: Tensor) -> Tensor:
    return rows @ adjoint(rows)


def _factor(gram: Tensor) -> Tensor:
    """Return [B, V, V], rows with the inner products `gram`, however unequal their lengths."""
    identity = backend.cast(np.eye(gram.shape[-1]), "float64")
    lengths = backend.sqrt(backend.reduce_sum(backend.real(gram) * identity, -1, keepdims=True))
    inverse = 1 / backend.nonzero(lengths)
    cosines = scaled(gram, inverse * backend.matrix_transpose(inverse))
    ridge = backend.cast(_RIDGE * identity, "complex128")
    return scaled(backend.cholesky(cosines + ridge), lengths)
