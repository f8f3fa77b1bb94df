"""A whole link, from bits to bits."""

from contextlib import AbstractContextManager
from typing import Self

import numpy as np

from sionna_fris import _checks
from sionna_fris._settings import LinkSettings
from sionna_fris.hardware.coupling import Coupling
from sionna_fris.layers import flat_fading
from sionna_fris.layers.base import Config, Layer, register
from sionna_fris.layers.flat_fading import ChannelLayer, FRISFlatFadingChannel
from sionna_fris.layers.modem import Modem
from sionna_fris.layers.surface_link import Estimator, Recording
from sionna_fris.link.pipeline import Optimizer, check_precoder
from sionna_fris.model.channels import MIMOChannels
from sionna_fris.model.transmission import warn_if_not_interleaved
from sionna_fris.objectives.capacity import Capacity
from sionna_fris.objectives.secrecy_rate import SecrecyRate
from sionna_fris.shim import backend
from sionna_fris.shim.backend import Length, Tensor, keras
from sionna_fris.shim.dispatch import scaled

# The settings that belong to the layer in `FRISLink.fading`. Keras saves their weights under it.
_OF_FADING = (
    "channel",
    "optimizer",
    "estimator",
    "csi_delay",
    "phase_noise_deg",
    "coupling",
    "direction",
)


@register
class FRISLink(Layer):
    r"""A link with QAM, uncoded or with 5G LDPC, for Sionna's ``sim_ber`` and ``PlotBER``.

    With the effective channel H, a precoder F of unit power, and S streams of unit symbols x,

    .. math:: y = \sqrt{S / g} \; H F x + n, \qquad N_0 = \frac{1}{r \, m \, E_b / N_0},

    for the code rate r, m bits a symbol, and the `reference_gain` g. So Eb/N0 is what a stream of
    average power would deliver over a channel with the power gain g. A block has one channel
    realisation, and the receivers know H F, and the covariance of the noise of any `Amplifiers`.
    A precoder is scaled down where it would exceed their budget.

    ``link(batch_size, ebno_db)`` takes a number or [B] in dB, and returns the bits sent and the
    bits decided. Each is [B, k] for `Channels`, and [B, S, k] for `MIMOChannels`, where every
    stream has its own block: ``sim_ber`` counts the errors of all, and ``b[:, s]`` is stream s's.

    A rate objective or pilots without a noise power take the link's, at each Eb/N0. One that is
    given is physical, so an objective's stands for ``ebnodb2no(...) * reference_gain / S``.

    Args:
        channel: A `FRISChannel`, or any layer from a batch size to `Channels` or `MIMOChannels`.
        optimizer: A `FRISOptimizer`, or any layer from those channels to a solution. None is the
            link without a surface.
        num_bits_per_symbol: 1 for BPSK, or an even number for QAM. Random bits fill a block's last
            symbol, and their energy counts.
        k: Information bits in a block.
        n: Coded bits in a block, or None for no code.
        interleave: Whether the coded bits pass through the bit interleaver of 3GPP TS 38.212,
            section 5.4.2.2. It exists only if `num_bits_per_symbol` divides `n`.
        precoder: For `MIMOChannels`. ``"zf"`` is zero forcing, and ``"rzf"`` the same regularised
            by the link's noise; both send a stream of equal power to each row. ``"objective"``
            takes the optimizer's own precoder, which may give a stream no power at all.
        joint_detection: True decodes all streams from all rows, by LMMSE, as one user with several
            antennas can. With False, row s decodes stream s and takes the others for noise. None is
            True for the precoder of `Capacity`, and else False.
        reference_gain: By default ``channel.reference_gain``; 1 makes Eb/N0 the transmitted one.
        estimator: How the channel is learnt, such as `Pilots` or a `FRISChannelEstimator`. None is
            perfect knowledge. The configuration and the precoder are chosen from what is learnt.
        csi_delay: What is learnt is the channel of so many seconds ago, which has since changed
            with the scenario's ``speed``.
        phase_noise_deg: The standard deviation of independent Gaussian phase errors on the ports,
            in degrees, which the optimizer and the precoder do not know (Badiu and Coon,
            "Communication Through a Large Reflecting Surface With Phase Errors").
        coupling: The true `Coupling` between the ports, which the data and any pilots meet. The
            optimizer, and so ``precoder="objective"``, knows it only if it is given it too. Any
            other precoder is for the coupled channel, unless that is known from pilots alone.
        direction: ``"downlink"`` or ``"uplink"``. In the uplink every row sends a stream of unit
            power, with no precoder, and the base station decodes them by LMMSE.
        precision, name, trainable, device: As for `FRISChannel`.

    Example:
        >>> optimizer = fris.FRISOptimizer(fris.Codebook.uniform(8))
        >>> link = fris.FRISLink(fris.FRISChannel(fris.Scenario()), optimizer, k=100, n=None)
        >>> b, b_hat = link(32, -5.0)
        >>> tuple(b_hat.shape)
        (32, 100)
        >>> users = fris.FRISChannel(fris.Scenario(num_users=4))
        >>> tuple(fris.FRISLink(users, optimizer, k=100, n=None)(32, -5.0)[1].shape)
        (32, 4, 100)
    """

    def __init__(
        self,
        channel: ChannelLayer,
        optimizer: Optimizer | None = None,
        *,
        num_bits_per_symbol: int = LinkSettings.num_bits_per_symbol,
        k: int = LinkSettings.k,
        n: int | None = LinkSettings.n,
        interleave: bool = True,
        precoder: str = LinkSettings.precoder,
        joint_detection: bool | None = None,
        reference_gain: float | None = None,
        estimator: Estimator | None = None,
        csi_delay: float = 0.0,
        phase_noise_deg: float = 0.0,
        coupling: Coupling | None = None,
        direction: str = "downlink",
        precision: str | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(precision=precision, name=name)
        of_fading = {name: self.__dict__.pop(name) for name in _OF_FADING}
        self.fading = FRISFlatFadingChannel(**of_fading, precision=self.precision)
        self._reference_gain = reference_gain
        flat_fading.reference_gain_of(channel, reference_gain)
        objective, is_uplink = getattr(optimizer, "objective", None), direction == "uplink"
        self.precoder = check_precoder(precoder, direction, objective)
        if joint_detection is None:
            is_capacity = precoder == "objective" and isinstance(objective, Capacity)
            joint_detection = is_uplink or is_capacity
        self.joint_detection = _checks.flag("joint_detection", joint_detection)
        if is_uplink and not joint_detection:
            raise ValueError(
                "joint_detection=False is for separate receivers, and in the uplink the base "
                "station has all the antennas: leave it out"
            )
        modem = Modem(num_bits_per_symbol, k, n, interleave, self.precision)
        self._keep(_modem=modem)
        self.num_bits_per_symbol, self.k, self.n = modem.num_bits_per_symbol, modem.k, modem.n
        if modem.interleave and self.n is not None:
            warn_if_not_interleaved(self.num_bits_per_symbol, self.n)
        if precoder != "objective" and isinstance(objective, SecrecyRate):
            _checks.warn(
                f"precoder={precoder!r} sends a stream to every row, the eavesdropper's too: "
                "give precoder='objective'"
            )
        source = flat_fading.source_of(channel)
        if precoder == "rzf" and source is not None and source.num_rows > source.num_bs_ant:
            other_fix = "" if is_uplink else ", or precoder='objective'"
            _checks.warn(
                f"{source.num_bs_ant} antennas cannot keep {source.num_rows} streams apart, so the "
                f"error rate has a floor: give fewer rows{other_fix}"
            )

    def __getattr__(self, name: str) -> Tensor:
        if name in _OF_FADING:
            return getattr(self.fading, name)
        inherited: Tensor = getattr(super(), "__getattr__", self.__getattribute__)  # PyTorch's.
        return inherited(name)

    def _settings(self) -> dict[str, object]:
        settings = super()._settings()
        return settings and settings | {name: getattr(self.fading, name) for name in _OF_FADING}

    @property
    def reference_gain(self) -> float:
        """The power gain to which Eb/N0 refers."""
        return flat_fading.reference_gain_of(self.fading.channel, self._reference_gain)

    def record(self) -> AbstractContextManager[Recording]:
        """Collect the configurations in use, as `FRISChannelModel.record` does."""
        return self.fading.record()

    def call(self, batch_size: Length, ebno_db: Tensor | float) -> tuple[Tensor, Tensor]:
        no = backend.cast(self._modem.noise_power(ebno_db), "float64") * self.reference_gain
        done = self.fading.configured(batch_size, no, self.precoder)
        has_rows = isinstance(done.true, MIMOChannels)
        h = done.precoded(self.precoder, no) if has_rows else done.beamformed()[:, None, None]
        # Whitening is the first step of a receiver that knows the covariance of amplifiers' noise.
        h = done.whitened(h, no / h.shape[2], self.joint_detection or np.eye(h.shape[1]))
        return self.transmit(h if has_rows else h[:, 0, 0], ebno_db)

    def transmit(self, h: Tensor, ebno_db: Tensor | float) -> tuple[Tensor, Tensor]:
        """Send blocks over the given channels, and return ``(b, b_hat)``, each [B, k] or [B, S, k].

        Args:
            h: Effective channels in physical units, times a beamformer or precoder of unit power:
                [B], or [B, R, S] from S streams to R rows.
            ebno_db: A number or [B], in dB.

        Example:
            >>> link = fris.FRISLink(fris.FRISChannel(fris.Scenario()), n=None, reference_gain=1)
            >>> b, b_hat = link.transmit(np.ones(8), 20.0)
            >>> tuple(b.shape), bool(np.array_equal(b, b_hat))
            ((8, 512), True)
        """
        h = scaled(backend.cast(h, self.cdtype), self.reference_gain**-0.5)
        b, demapped = self._modem.demap(h, ebno_db, self.joint_detection)
        return b, demapped if self.n is None else self._modem.decoder(demapped)

    def compute_output_spec(self, batch_size: Length, ebno_db: Tensor) -> tuple[Tensor, ...]:
        shape = (None, *self._stream_axis(), self.k)
        return tuple(keras.KerasTensor(shape, self.rdtype) for _ in range(2))

    def _stream_axis(self) -> tuple[int | None, ...]:
        source = flat_fading.source_of(self.fading.channel)
        if source is None or not (isinstance(source, MIMOChannels) or source.num_rows > 1):
            return ()
        if self.precoder != "objective":
            return (source.num_rows,)
        objective = getattr(self.fading.optimizer, "objective", None)
        return (objective and objective.num_streams(source.num_rows, source.num_bs_ant),)

    @classmethod
    def from_config(cls, config: Config) -> Self:
        """Return the link that was saved. One saved by release 0.1.0 had no interleaver."""
        return super().from_config({"interleave": False, **config})
