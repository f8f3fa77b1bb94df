"""One beamformed stream through the surface."""

from sionna_fris.hardware.coupling import Coupling
from sionna_fris.layers.base import check_fits, register
from sionna_fris.layers.fading import ChannelLayer, FadingLayer
from sionna_fris.layers.surface_link import Estimator, noise_of_each_example, with_added_noise
from sionna_fris.link.pipeline import Configured, Noise, Optimizer
from sionna_fris.model.channels import MIMOChannels
from sionna_fris.shim import backend
from sionna_fris.shim.backend import Length, Tensor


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
        configured = self.configured(batch_size, noise_of_each_example(no))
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
        configured = self._configure(
            true, no, None if precoder == "objective" else true.num_rows, others=others
        )
        self._report(self._judge(configured))
        return configured

    def call(self, x: Tensor, no: Noise = None) -> Tensor:
        x = backend.cast(x, self.cdtype)
        h, *added = self._drawn_for(x, no, "symbols")
        y = self._with_noise(h[:, 0] * x, no)
        if added:
            y = with_added_noise(y[..., None], added[0][:, None], self.optimizer)[..., 0]
        return (y, h, *added) if self.return_channel else y

    def compute_output_spec(self, x: Tensor, no: Noise = None) -> Tensor:
        return self._output_specs(x.shape, (x.shape[0], 1, 1))
