"""What the flat-fading layers share: a channel layer, and the noise after it."""

from collections.abc import Callable
from typing import TypeAlias, cast

from sionna_fris import _checks
from sionna_fris.layers.base import Layer, Shape, as_tensors, check_fits, check_values
from sionna_fris.layers.channel import FRISChannel
from sionna_fris.layers.surface_link import SurfaceLink, check_callable, noise_of_each_example
from sionna_fris.link.pipeline import Noise, Others, amplifiers_of
from sionna_fris.model.channels import Links
from sionna_fris.model.scenario import Scenario
from sionna_fris.shim import backend
from sionna_fris.shim.backend import Length, Tensor, keras, phy

ChannelLayer: TypeAlias = Callable[[Length], Links]


class FadingLayer(SurfaceLink, Layer):
    """A layer that draws flat channels, has the surface configured for them, and adds noise."""

    channel: ChannelLayer
    return_channel: bool

    def _check_fading(self) -> None:
        check_callable("channel", self.channel, "FRISChannel(scenario)")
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
            raise ValueError(f"x has shape {tuple(x.shape)}: give [batch size, {last_axis}]")
        no = noise_of_each_example(no)
        if no is not None:
            check_fits("no", no, x)
        drawn = self.generate(backend.shape(x)[0], no)
        return drawn if isinstance(drawn, tuple) else (drawn,)

    def _output_specs(self, y: Shape, h: Shape) -> Tensor:
        """Return what a call does, given the shapes of the signal and of the channel."""
        covariance = [(*h[:2], h[1])] if amplifiers_of(self.optimizer) else []
        specs = tuple(keras.KerasTensor(shape, self.cdtype) for shape in (y, h, *covariance))
        return specs if self.return_channel else specs[0]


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
