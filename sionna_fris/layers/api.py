"""The narrowband layers together, so that importing one lets Keras load them all."""

from sionna_fris.layers.channel import FRISChannel
from sionna_fris.layers.estimator import FRISChannelEstimator
from sionna_fris.layers.flat_fading import FRISFlatFadingChannel
from sionna_fris.layers.link import FRISLink
from sionna_fris.layers.optimizer import FRISOptimizer
from sionna_fris.layers.reflection import FRISReflection

__all__ = [
    "FRISChannel",
    "FRISChannelEstimator",
    "FRISFlatFadingChannel",
    "FRISLink",
    "FRISOptimizer",
    "FRISReflection",
]
