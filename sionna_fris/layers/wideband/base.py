"""What the wideband models share: one configuration for a band, from the pipeline."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sionna_fris import _checks
from sionna_fris.hardware.base import Hardware
from sionna_fris.layers.base import DTYPES, check_precision
from sionna_fris.layers.reflection import check_coefficients
from sionna_fris.layers.surface_link import SurfaceLink, noise_of_each_example
from sionna_fris.layers.wideband.spectrum import Responses, Spectrum
from sionna_fris.link.pipeline import Configured, Noise, Others, amplifiers_of
from sionna_fris.model.ray_tracing import check_frequencies
from sionna_fris.objectives.base import Objective
from sionna_fris.shim import backend
from sionna_fris.shim.backend import Length, Tensor, phy
from sionna_fris.shim.dispatch import scaled

SEARCH_FREQUENCIES = 8
# A band that lies wholly this far above the carrier was surely given in absolute frequencies.
_LOWEST_CARRIER = 400e6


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
            batch_size: How many examples to draw.
            num_time_steps: How many time steps each has.
            sampling_frequency: That of the time steps, in Hz.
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

        def band(links: Responses) -> Spectrum:
            return Spectrum(links, len(self._offsets), DTYPES[self.precision][1], self._ue_weights)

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
        raise ValueError(
            f"ue_weights={_checks.brief(ue_weights)} is not valid: give [antennas, streams] or "
            "[users, antennas, streams], not all zero"
        )
    return weights.reshape(-1, *weights.shape[-2:])
