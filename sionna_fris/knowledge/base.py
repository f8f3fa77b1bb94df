"""What every kind of knowledge is, and the two simplest: perfect, or with a stated error."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sionna_fris import _checks
from sionna_fris._settings import decibels
from sionna_fris.hardware.coupling import Coupling
from sionna_fris.model.channels import Kind, Links, running_batch_shape
from sionna_fris.model.scenario import Scenario
from sionna_fris.shim.dispatch import Complexes, Randomness, Reals, norm, operations, scaled


class Sounding(NamedTuple):
    """The conditions under which a channel is measured.

    Attributes:
        randomness: The source of the errors.
        no: The link's noise power at each antenna, in the units of the channels, for a symbol of
            unit power: a number, or one for each entry of the first batch axis. None if not given.
        coupling: The true coupling between the ports.
        has_surface: False if only the direct link is to be learnt.
    """

    randomness: Randomness
    no: Reals | float | None = None
    coupling: Coupling | None = None
    has_surface: bool = True


class Knowledge:
    """A way from the true channels to those from which the surface is configured.

    This base is perfect knowledge, which costs nothing.

    Attributes:
        includes_coupling: Whether the effect of any coupling is already in what is learnt.
    """

    includes_coupling: ClassVar[bool] = False

    @property
    def omits_ports(self) -> bool:
        """Whether `known_ports` may leave some out."""
        return False

    @property
    def budget(self) -> str:
        """The setting by which the user chose the number of slots, if there is one."""
        return ""

    def learn(self, true: Kind, sounding: Sounding) -> Kind:
        """Return what is known of the `true` channels, as the same kind of channels."""
        return true

    def known_ports(self, num_ports: int) -> NDArray[np.bool_]:
        """Return [M], whether anything is learnt of each port, so that it may be used."""
        return np.ones(num_ports, bool)

    def num_slots(self, source: Links | Scenario, has_surface: bool = True) -> int:
        """Return the symbols spent on learning one realisation of `source`."""
        return 0

    def net_rate_factor(self, source: Links | Scenario, coherence_block: float) -> float:
        """Return ``1 - num_slots / coherence_block``, the share of a rate that is left for data.

        It is 0 if the slots do not fit, unless their number was chosen, which is an error.

        Args:
            source: Channels, or the scenario that draws them.
            coherence_block: The symbols for which the channel stays the same.

        Example:
            >>> fris.Pilots(fris.Codebook.uniform(4), 8).net_rate_factor(fris.Scenario(), 260)
            0.75
        """
        symbols = _checks.real("coherence_block", coherence_block, 1, infinite=True)
        slots = self.num_slots(source)
        if self.budget and slots > symbols:
            raise ValueError(
                f"{self.budget} takes {slots} slots, more than coherence_block={symbols:g}: "
                "give fewer, or a longer block"
            )
        return max(0.0, 1 - slots / symbols)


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


def checked_noise(no: float | None) -> float | None:
    """Return a noise power as a number, or None. Sionna's ``ebnodb2no`` gives a tensor."""
    return None if no is None else _checks.positive("no", _checks.scalar(no))


def noise_power(owner: str, own: float | None, of_link: Reals | float | None) -> Reals | float:
    """Return the noise power that `owner` was given, or else the link's."""
    if own is None and of_link is None:
        raise ValueError(
            f"the {owner.lower()} have no noise power: give {owner}(..., no=...), or use them in a "
            "link that is given one"
        )
    return of_link if own is None else own


def heard_under(rows: Links, patterns: Complexes, coupling: Coupling | None) -> Complexes:
    """Return [..., R, T, N], the effective channel under each of `patterns`, an array [..., T, M].

    This order of products keeps no copy of `bs_ris` for each pattern.
    """
    ops = operations(*rows)
    if coupling is None:
        weighted = rows.ris_ue[..., None, :] * ops.like(patterns[..., None, :, :], rows.bs_ris)
        reflected = weighted @ rows.bs_ris[..., None, :, :]
    else:
        outgoing, incoming = (ops.like(x, rows.bs_ris) for x in coupling.factors(patterns))
        if len(outgoing.shape) == 2:  # Every port is on in some pattern.
            outgoing = ops.broadcast_to(outgoing, (patterns.shape[-2], *outgoing.shape))
        leaving = ops.einsum("...rm,...tmk->...rtk", rows.ris_ue, outgoing)
        arriving = ops.einsum("...tkm,...mn->...tkn", incoming, rows.bs_ris)
        reflected = ops.einsum("...rtk,...tkn->...rtn", leaving, arriving)
    return reflected if rows.bs_ue is None else rows.bs_ue[..., None, :] + reflected


def warn_if_stand_in(channels: Links) -> None:
    """Warn if `channels` are not physical ones, so that an estimate of them means nothing."""
    if channels.is_stand_in:
        _checks.warn(
            "these channels only stand for the power of a whole band, and their antennas are made "
            "up, so an estimate of them is wrong: give estimator= to the wideband model instead"
        )
