"""Channel knowledge that is paid for with pilots."""

from typing import Self

from sionna_fris import _checks
from sionna_fris.hardware.coupling import Coupling, check_coupling
from sionna_fris.knowledge.base import Sounding
from sionna_fris.knowledge.pilots import Pilots
from sionna_fris.layers.base import Config, register
from sionna_fris.layers.estimator import EstimatorLayer
from sionna_fris.link.pipeline import Noise
from sionna_fris.model.channels import Links
from sionna_fris.shim.backend import SionnaRandomness

_PILOT_FIELDS = ("codebook", "num_active", "no", "scenario", "ports", "repeats")


@register
class FRISPilotEstimator(EstimatorLayer):
    r"""Estimates the channels from pilots, as `Pilots.estimate` does.

    From what the antennas hear under each pattern :math:`w_t`,

    .. math:: y_t = d + \sum_m w_{t,m} c_m + n_t,

    it estimates the direct link d and the cascade :math:`c_m` through each port.

    ``estimator(channels)`` takes `Channels` or `MIMOChannels` with any batch axes, and returns the
    same kind, in the same units. The noise comes from Sionna's generator, and for pilots that have
    no noise power it is ``estimator(channels, no=...)``. A link takes the `Pilots` themselves as
    its `estimator`, so this layer is needed only in a Keras model of your own.

    Args:
        pilots: The patterns, the noise and the kind of estimate.
        coupling: The true coupling, which the pilots meet and the estimator does not know.
        precision, name, trainable, device: As for `FRISChannel`.

    Example:
        >>> pilots = fris.Pilots(fris.Codebook.uniform(4), num_active=8, no=1e-9)
        >>> channels = fris.FRISChannel(fris.Scenario())(32)
        >>> tuple(fris.FRISPilotEstimator(pilots)(channels).cascade().shape)
        (32, 64, 16)
    """

    pilots: Pilots
    coupling: Coupling | None

    def __init__(
        self,
        pilots: Pilots,
        *,
        coupling: Coupling | None = None,
        precision: str | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(precision=precision, name=name)
        _checks.instance("pilots", pilots, Pilots, "Pilots(codebook, num_active=8, no=1e-9)")
        check_coupling(coupling)

    def call(self, channels: Links, coupling: Coupling | None = None, no: Noise = None) -> Links:
        if None not in (coupling, self.coupling) and coupling != self.coupling:
            raise ValueError("the estimator's coupling is not the channel's: give only the latter")
        sounding = Sounding(SionnaRandomness(self.precision), no, coupling or self.coupling)
        return self.pilots.learn(self._links(channels), sounding)

    @classmethod
    def from_config(cls, config: Config) -> Self:
        """Return the layer that was saved. Up to version 2, the pilots' fields were the layer's."""
        if "pilots" not in config:
            own = {key: x for key, x in config.items() if key not in _PILOT_FIELDS}
            config = own | {"pilots": {"kind": "pilots"} | {x: config[x] for x in _PILOT_FIELDS}}
        return super().from_config(config)
