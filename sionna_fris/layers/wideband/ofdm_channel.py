"""The frequency-domain route, which never forms pairs of paths."""

import inspect
import math
from contextlib import AbstractContextManager
from typing import Any, Self

from sionna_fris import _checks
from sionna_fris.layers.assignable import Assignable, Config
from sionna_fris.layers.base import DTYPES, Layer, check_batch_size, check_precision, register
from sionna_fris.layers.surface_link import Recording, with_added_noise
from sionna_fris.layers.wideband.channel_model import FRISChannelModel
from sionna_fris.layers.wideband.dataset import FRISChannelDataset
from sionna_fris.link.pipeline import Noise, amplifiers_of
from sionna_fris.shim import backend
from sionna_fris.shim.backend import Block, Length, Tensor, keras, phy
from sionna_fris.shim.dispatch import norm, scaled, tiny

# The positional arguments of Sionna's ResourceGrid, up to its pilot pattern.
_GRID = list(inspect.signature(phy.ofdm.ResourceGrid).parameters)[:8]


@register
class FRISOFDMChannel(Assignable, phy.Block):
    r"""Sionna's ``OFDMChannel`` for a surface, with the same result in less time and memory.

    It takes each link to the subcarriers and joins them there, so its cost grows with the sum of
    the links' path counts, not their product. On subcarrier k of OFDM symbol t, the downlink is

    .. math:: y_{tk} = \big(H_{\text{bs,ue},tk} + H_{\text{ris,ue},tk} \, \text{diag}(w) \,
        H_{\text{bs,ris},tk}\big) \, x_{tk} + n_{tk},

    and the uplink has the transposed matrix.

    ``channel(x, no=None)`` takes `x` [batch_size, num_tx, num_tx_ant, num_ofdm_symbols, fft_size]
    and the noise power, which also goes to an objective or pilots that have none. It returns `y`
    [batch_size, num_rx, num_rx_ant, num_ofdm_symbols, fft_size], or ``(y, h_freq)`` with
    `return_channel`. With `Amplifiers`, the covariance of their noise at each receiver follows
    `h_freq` wherever that is returned: [batch_size, num_rx, num_ofdm_symbols, fft_size, num_rx_ant,
    num_rx_ant]. It is drawn apart for each receiver.

    Args:
        channel_model: The links and the surface: a `FRISChannelModel` or a `FRISChannelDataset`.
        resource_grid: A ``sionna.phy.ofdm.ResourceGrid``.
        normalize_channel: Whether each example is scaled to unit mean power, as in Sionna.
            That erases the gain of the surface, so give the model ``normalize="direct"`` instead.
        return_channel: Whether the response that `generate` drew is returned too.
        precision: ``"single"``, ``"double"``, or None for that of `channel_model`.
        device: None, or the device that Sionna is configured for.

    Example:
        >>> from sionna import phy
        >>> model = fris.FRISChannelModel(
        ...     phy.channel.RayleighBlockFading(1, 16, 1, 4),
        ...     phy.channel.RayleighBlockFading(3, 2, 1, 16),
        ...     optimizer=fris.FRISOptimizer(fris.Codebook.uniform(4), num_active=4),
        ... )
        >>> channel = fris.FRISOFDMChannel(model, phy.ofdm.ResourceGrid(14, 12, 30e3))
        >>> tuple(channel.generate(8).shape)  # Three users of two antennas each.
        (8, 3, 2, 1, 4, 14, 12)
    """

    normalize_channel: bool
    return_channel: bool

    def __init__(
        self,
        channel_model: FRISChannelModel | FRISChannelDataset,
        resource_grid: Block,
        *,
        normalize_channel: bool = False,
        return_channel: bool = False,
        precision: str | None = None,
        device: str | None = None,
    ) -> None:
        backend.check_device(device)
        example = "FRISChannelModel(bs_ris, ris_ue, bs_ue, optimizer=optimizer)"
        if not isinstance(channel_model, FRISChannelDataset):
            _checks.instance("channel_model", channel_model, FRISChannelModel, example)
        _checks.instance("resource_grid", resource_grid, phy.ofdm.ResourceGrid, "ResourceGrid(...)")
        super().__init__(precision=check_precision(precision) or channel_model.precision)
        self.channel_model, self.resource_grid = channel_model, resource_grid
        _checks.flag("return_channel", return_channel)
        if _checks.flag("normalize_channel", normalize_channel) and channel_model.optimizer:
            _checks.warn(
                "normalize_channel=True scales the gain of the surface away: leave it False, and "
                "give FRISChannelModel normalize='direct'"
            )
        self._apply_channel = phy.channel.ApplyOFDMChannel(precision=self.precision)
        frequencies = phy.channel.subcarrier_frequencies(
            resource_grid.fft_size, resource_grid.subcarrier_spacing, channel_model.precision
        )
        self._frequencies = backend.to_numpy(frequencies)
        if isinstance(channel_model, FRISChannelDataset):
            channel_model.check_subcarriers(self._frequencies)

    def generate(self, batch_size: Length | None = None, no: Noise = None) -> Tensor:
        """Draw a response, as Sionna's ``GenerateOFDMChannel`` does.

        Args:
            batch_size: None only for links that set their own, such as ``UMi``.
            no: The noise power of the call, for an objective or pilots that have none.

        Returns:
            `h_freq`, [batch_size, num_rx, num_rx_ant, num_tx, num_tx_ant, num_ofdm_symbols,
            fft_size]. With `Amplifiers`, the pair of that and the covariance of their noise.
        """
        drawn = self.channel_model.frequency_response(
            self._frequencies,
            None if batch_size is None else check_batch_size(batch_size),
            self.resource_grid.num_ofdm_symbols,
            1 / self.resource_grid.ofdm_symbol_duration,
            no,
        )
        if isinstance(drawn, tuple):
            if self.normalize_channel:
                raise ValueError(
                    "normalize_channel=True would not scale Amplifiers' noise: leave it out"
                )
            return tuple(backend.cast(x, DTYPES[self.precision][1]) for x in drawn)
        h_freq = backend.cast(drawn, DTYPES[self.precision][1])
        return _normalized(h_freq) if self.normalize_channel else h_freq

    @property
    def apply(self) -> Block:
        """Sionna's ``ApplyOFDMChannel``, so that ``apply(x, h_freq, no=None)`` returns `y`.

        With `Amplifiers` it takes the ``covariance`` of their noise too.
        """
        return self._noisily if amplifiers_of(self.channel_model.optimizer) else self._apply_channel

    def _noisily(self, x: Tensor, h: Tensor, no: Noise = None, covariance: Tensor = None) -> Tensor:
        y = backend.transpose(self._apply_channel(x, h, no), (0, 1, 3, 4, 2))
        y = with_added_noise(y, covariance, self.channel_model.optimizer)
        return backend.transpose(y, (0, 1, 4, 2, 3))

    def record(self) -> AbstractContextManager[Recording]:
        """Collect the configurations in use, as `FRISChannelModel.record` does."""
        return self.channel_model.record()

    def __call__(self, x: Tensor, no: Noise = None) -> Tensor:
        if isinstance(x, keras.KerasTensor):
            return OFDMLayer(self)(x, no)
        return super().__call__(x, no)

    def call(self, x: Tensor, no: Noise = None) -> Tensor | tuple[Tensor, ...]:
        drawn = self.generate(backend.shape(x)[0], no)
        h_freq, *added = drawn if isinstance(drawn, tuple) else (drawn,)
        y = self.apply(x, h_freq, no, *added)
        return (y, h_freq, *added) if self.return_channel else y

    def _arguments(self) -> Config:
        grid, pattern = self.resource_grid, self.resource_grid.pilot_pattern
        pilots = [backend.to_numpy(pattern.mask), backend.to_numpy(pattern.pilots)]
        saved = [backend.to_numpy(getattr(grid, name)).tolist() for name in _GRID]
        return super()._arguments() | {"resource_grid": [*saved, pilots]}

    @classmethod
    def _from_arguments(cls, **arguments: Any) -> Self:
        *settings, (mask, pilots) = arguments.pop("resource_grid")
        pattern = phy.ofdm.PilotPattern(mask.copy(), pilots.copy())
        return cls(resource_grid=phy.ofdm.ResourceGrid(*settings, pattern), **arguments)


@register
class OFDMLayer(Layer):
    """What stands for a `FRISOFDMChannel`, which is a Sionna block, in a functional Keras model."""

    def __init__(self, block: FRISOFDMChannel, precision: None = None, name: str | None = None):
        super().__init__(precision=block.precision, name=name)
        self._keep(block=block)
        self.optimizer = block.channel_model.optimizer  # Keras trains and saves its weights.

    def call(self, x: Tensor, no: Noise = None) -> Tensor:
        return self.block(x, no)

    def compute_output_spec(self, x: Tensor, no: Noise = None) -> Tensor:
        y = keras.KerasTensor((x.shape[0], None, None, *x.shape[3:]), self.cdtype)
        h = keras.KerasTensor((*y.shape[:3], *x.shape[1:]), self.cdtype)
        covariance = keras.KerasTensor((*y.shape[:2], *x.shape[3:], None, None), self.cdtype)
        if not self.block.return_channel:
            return y
        return (y, h, covariance) if amplifiers_of(self.optimizer) else (y, h)

    def _arguments(self) -> Config:
        return {"block": self.block}


def _normalized(h_freq: Tensor) -> Tensor:
    """Return Sionna's `h_freq` with unit mean power between each transmitter and receiver."""
    axes = (2, 4, 5, 6)
    length = norm(h_freq, axes)
    unit = scaled(h_freq, 1 / backend.maximum(length, tiny(length)))
    count = math.prod([backend.shape(h_freq)[axis] for axis in axes])
    return scaled(unit, backend.sqrt(backend.like(count, length)))
