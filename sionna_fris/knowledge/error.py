"""Channel knowledge with a white error of a stated size."""

import math
from dataclasses import dataclass

import numpy as np

from sionna_fris._settings import decibels
from sionna_fris.knowledge.base import Knowledge, Sounding, warn_if_stand_in
from sionna_fris.model.links import Kind, running_batch_shape
from sionna_fris.shim.dispatch import Complexes, norm, scaled


@dataclass(frozen=True)
class EstimationError(Knowledge):
    """Each link plus white complex Gaussian error, `estimation_error_db` above its mean power.

    The power is that of the link's entries in one realisation, and for one row: a near user does
    not set the error of a far one. Every realisation has its own error, even on a common link.
    """

    estimation_error_db: float

    def __post_init__(self) -> None:
        decibels("estimation_error_db", self.estimation_error_db)

    def learn(self, true: Kind, sounding: Sounding) -> Kind:
        warn_if_stand_in(true)
        batch, size = running_batch_shape(true), 10 ** (self.estimation_error_db / 20)

        def estimate(link: Complexes, axes: tuple[str, ...]) -> Complexes:
            if isinstance(link, np.ndarray):
                link = link.astype(np.complex128, copy=False)
            entries = tuple(link.shape)[-len(axes) :]
            pooled = [i - len(axes) for i, axis in enumerate(axes) if axis != "rows"]
            ratio = size / math.sqrt(math.prod([entries[i] for i in pooled]))
            white = sounding.randomness.complex_normal((*batch, *entries))
            return link + scaled(white, ratio * norm(link, tuple(pooled)))

        links = zip(true, true.link_axes.values(), strict=True)
        return type(true)._make([None if x is None else estimate(x, axes) for x, axes in links])
