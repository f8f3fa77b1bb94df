"""What the flat-fading layers share, and the one that sends a beamformed stream."""

from collections.abc import Callable
from typing import TypeAlias, cast

from sionna_fris import _checks
from sionna_fris.hardware.coupling import Coupling
from sionna_fris.layers import surface_link
from sionna_fris.layers.base import Layer, as_tensors, check_fits, check_values, register
from sionna_fris.layers.channel import FRISChannel
from sionna_fris.layers.surface_link import Estimator, SurfaceLink
from sionna_fris.link.pipeline import Configured, Noise, Optimizer, Others, amplifiers_of
from sionna_fris.model.channels import Links, MIMOChannels, Shape
from sionna_fris.model.scenario import Scenario
from sionna_fris.shim import backend
from sionna_fris.shim.backend import Length, Tensor, keras, phy

ChannelLayer: TypeAlias = Callable[[Length], Links]


class FadingLayer(SurfaceLink, Layer):
    """A layer that draws flat channels, has the surface configured for them, and adds noise."""

    channel: ChannelLayer
    return_channel: bool

    def _check_fading(self) -> None:
        surface_link.check_callable("channel", self.channel, "FRISChannel(scenario)")
        self.channel, source = self.channel, source_of(self.channel)
        self._check_surface(None if source is None else source.num_ports)
        if getattr(self.optimizer, "wideband", False):
            raise ValueError(
                "the optimizer has wideband=True, and would take the realisations of a flat "
                "channel for subcarriers: leave that out"
            )
        if self.csi_delay and not _has_scenario(self.channel):
            raise ValueError(
                "csi_delay needs to know how the channel changes in time: give "
                "FRISChannel(Scenario(speed=...)), or leave it out"
            )
        _checks.flag("return_channel", self.return_channel)
        self._keep(_awgn=phy.channel.AWGN(precision=self.precision))

    def _draw(
        self, batch_size: Length, seen: Callable[[Links], Links] = lambda links: links
    ) -> tuple[Links, Others]:
        """Return the true channels, and those of other times, each as `seen`."""
        channel, earlier = self.channel, None
        fadings: ChannelLayer = channel

        def finished(links: Links) -> Links:
            return seen(as_tensors(links, self.cdtype))

        if (self.csi_delay or getattr(self.estimator, "fadings", 0)) and _has_scenario(channel):
            drop = cast(FRISChannel, channel).drop(batch_size)
            true, fadings = drop.channels, drop.fadings
            if self.csi_delay:
                earlier = finished(backend.eagerly(drop.at, [-self.csi_delay])[0])
        else:
            true = channel(batch_size)
        return finished(true), Others(earlier, lambda count: finished(fadings(count)))

    def generate(self, batch_size: Length, no: Noise = None) -> Tensor:
        """Return the channel `h` of a call, or it and the covariance of amplifiers' noise."""
        raise NotImplementedError

    def _with_noise(self, y: Tensor, no: Noise) -> Tensor:
        if no is None:
            return y
        no = backend.cast(no, self.rdtype)
        check_values("no", no, "a noise power >= 0")
        check_fits("no", no, y)
        return self._awgn(y, no)

    def _drawn_for(self, x: Tensor, no: Noise, last_axis: str) -> tuple[Tensor, ...]:
        """Return `h`, and the covariance of any amplifiers' noise, for the signal `x` of a call."""
        if len(x.shape) != 2:
            raise _checks.wrong_shape("x", x.shape, f"[batch size, {last_axis}]")
        no = surface_link.noise_of_each_example(no)
        if no is not None:
            check_fits("no", no, x)
        drawn = self.generate(backend.shape(x)[0], no)
        return drawn if isinstance(drawn, tuple) else (drawn,)

    def _output_specs(self, y: Shape, h: Shape) -> Tensor:
        """Return what a call does, given the shapes of the signal and of the channel."""
        covariance = [(*h[:2], h[1])] if amplifiers_of(self.optimizer) else []
        specs = tuple(keras.KerasTensor(shape, self.cdtype) for shape in (y, h, *covariance))
        return specs if self.return_channel else specs[0]


@register
class FRISFlatFadingChannel(FadingLayer):
    r"""Sends a block of symbols to one user, through a beamformer and a configured surface.

    .. math:: y = h x + n, \qquad
        h = \big(h_\text{bs,ue} + h_\text{ris,ue} \, \text{diag}(w) \, H_\text{bs,ris}\big) f

    ``layer(x, no)`` takes symbols `x` [B, S] and returns ``(y, h)``: the received symbols [B, S],
    and the effective channel [B, 1, 1], in physical units and in Sionna's shape for one stream.
    Each row of `x` has one realisation. The noise power `no` is a number, [B], [B, 1] or [B, S];
    with None there is no noise. For vectors from several antennas, use `FRISFlatMIMOChannel`.
    With `Amplifiers`, the variance [B, 1, 1] of their noise follows `h` wherever that is returned.

    Args:
        channel: A `FRISChannel`, or any layer from a batch size to `Channels`.
        optimizer: A `FRISOptimizer`, or any layer from `Channels` to a `Solution`. None removes the
            surface, and the beamformer then serves the direct link.
        estimator, csi_delay, phase_noise_deg, coupling: As for `FRISLink`. `h` is the true channel.
        direction: ``"downlink"``, or ``"uplink"``, in which the user sends and the base station
            combines its antennas by maximum ratio.
        return_channel: False returns `y` alone.
        precision, name, trainable, device: As for `FRISChannel`.

    Example:
        >>> optimizer = fris.FRISOptimizer(fris.Codebook.uniform(8))
        >>> fading = fris.FRISFlatFadingChannel(fris.FRISChannel(fris.Scenario()), optimizer)
        >>> y, h = fading(np.ones((32, 100)), 1e-4)
        >>> tuple(y.shape), tuple(h.shape)
        ((32, 100), (32, 1, 1))
    """

    def __init__(
        self,
        channel: ChannelLayer,
        optimizer: Optimizer | None = None,
        *,
        estimator: Estimator | None = None,
        csi_delay: float = 0.0,
        phase_noise_deg: float = 0.0,
        coupling: Coupling | None = None,
        direction: str = "downlink",
        return_channel: bool = True,
        precision: str | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(precision=precision, name=name)
        self._check_fading()

    def generate(self, batch_size: Length, no: Noise = None) -> Tensor:
        """Draw channels and configure the surface; return the effective channel [B, 1, 1].

        Args:
            batch_size: B.
            no: The noise power of the call, for an objective or pilots that have none.

        Example:
            >>> fading = fris.FRISFlatFadingChannel(fris.FRISChannel(fris.Scenario()))
            >>> tuple(fading.generate(32).shape)
            (32, 1, 1)
        """
        configured = self.configured(batch_size, surface_link.noise_of_each_example(no))
        h, added = configured.beamformed()[:, None, None], configured.added_noise()
        return h if added is None else (h, added)

    def configured(self, batch_size: Length, no: Noise, precoder: str | None = None) -> Configured:
        """Draw channels and configure the surface. Several rows need the name of a `precoder`."""
        true, others = self._draw(batch_size)
        if precoder is None and isinstance(true, MIMOChannels):
            raise TypeError(
                f"channel gives MIMOChannels of {true.num_rows} rows, and this layer sends "
                "one stream to one antenna: use FRISFlatMIMOChannel"
            )
        if precoder is not None and no is not None:
            check_fits("ebno_db", no, true.as_mimo().ris_ue[..., 0, 0])
        num_streams = None if precoder == "objective" else true.num_rows
        configured = self._configure(true, others, no, num_streams)
        self._report(self._judge(configured))
        return configured

    def call(self, x: Tensor, no: Noise = None) -> Tensor:
        x = backend.cast(x, self.cdtype)
        h, *added = self._drawn_for(x, no, "symbols")
        y = self._with_noise(h[:, 0] * x, no)
        if added:
            covariance = added[0][:, None]
            y = surface_link.with_added_noise(y[..., None], covariance, self.optimizer)[..., 0]
        return (y, h, *added) if self.return_channel else y

    def compute_output_spec(self, x: Tensor, no: Noise = None) -> Tensor:
        return self._output_specs(x.shape, (x.shape[0], 1, 1))


def _has_scenario(channel: ChannelLayer) -> bool:
    return isinstance(channel, FRISChannel) and isinstance(channel.source, Scenario)


def source_of(channel: ChannelLayer) -> Scenario | Links | None:
    """Return the scenario or the stored channels from which `channel` draws, if it says."""
    source = getattr(channel, "source", None)
    return source if isinstance(source, Scenario | Links) else None


def reference_gain_of(channel: ChannelLayer, given: float | None) -> float:
    """Return the `given` reference gain, or else the one that `channel` has now."""
    found = getattr(channel, "reference_gain", None) if given is None else given
    return (
        found if type(found) is float and found > 0 else _checks.positive("reference_gain", found)
    )
