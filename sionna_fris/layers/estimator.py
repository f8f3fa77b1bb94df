"""Imperfect knowledge of the channel."""

from sionna_fris.knowledge.base import EstimationError, Sounding
from sionna_fris.layers.base import LinksLayer, register
from sionna_fris.model.channels import Links, links_of, static_batch_shape
from sionna_fris.shim.backend import SionnaRandomness, Tensor, keras


class EstimatorLayer(LinksLayer):
    """A layer from `Channels` or `MIMOChannels` to the same kind, with every batch axis filled."""

    def __call__(self, channels: Links, *args: object, **kwargs: object) -> Links:  # type: ignore[override]
        # A functional model allows no None among its outputs, and so lists the links that exist.
        return links_of(self._kind(channels), super().__call__(channels, *args, **kwargs))

    def compute_output_spec(self, channels: Links, *args: object, **kwargs: object) -> list[Tensor]:
        links = self._built_on(channels)
        batch = static_batch_shape(links)
        return [
            keras.KerasTensor(batch + tuple(link.shape)[-len(axes) :], self.cdtype)
            for link, axes in zip(links, links.link_axes.values(), strict=True)
            if link is not None
        ]


@register
class FRISChannelEstimator(EstimatorLayer):
    r"""Adds an estimation error of a stated size to each link.

    .. math:: \hat h = h + \sqrt{\text{NMSE} \cdot \text{mean}(|h|^2)} \; z,
        \qquad z \sim \mathcal{CN}(0, I)

    The mean is over that link's entries in one realisation, and to one row. This is the statistical
    error of Zhou, Pan, Ren, Wang and Nallanathan, "A Framework of Robust Transmission Design for
    IRS-Aided MISO Communications With Imperfect Cascaded Channels", on each hop in place of their
    product. For an estimate that follows from pilots and their noise, use `FRISPilotEstimator`.

    ``estimator(channels)`` takes `Channels` or `MIMOChannels` with any batch axes, and returns the
    same kind, in the same units. Every realisation has its own error, even on a link that is common
    to all.

    Args:
        estimation_error_db: The normalised mean squared error (NMSE), in dB.
        precision, name, trainable, device: As for `FRISChannel`.

    Example:
        >>> channels = fris.FRISChannel(fris.Scenario())(32)
        >>> tuple(fris.FRISChannelEstimator(-10)(channels).ris_ue.shape)
        (32, 64)
    """

    def __init__(
        self, estimation_error_db: float, *, precision: str | None = None, name: str | None = None
    ) -> None:
        super().__init__(precision=precision, name=name)
        self._keep(_error=EstimationError(estimation_error_db))

    def call(self, channels: Links) -> Links:
        return self._error.learn(self._links(channels), Sounding(SionnaRandomness(self.precision)))
