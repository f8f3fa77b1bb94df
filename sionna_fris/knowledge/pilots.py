"""Learning the channel from pilots, and the slots that this costs."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, lru_cache, partial
from typing import ClassVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sionna_fris import _checks
from sionna_fris._encoding import fields_of
from sionna_fris._settings import PILOTS, check_fields, setting
from sionna_fris.hardware.coupling import Coupling, check_coupling
from sionna_fris.hardware.impedance import Matrix
from sionna_fris.knowledge import base
from sionna_fris.knowledge.base import Knowledge, Sounding
from sionna_fris.knowledge.estimators import MMSE, Estimator, given_first_hop, least_squares
from sionna_fris.knowledge.patterns import aimed_patterns, pilot_patterns
from sionna_fris.model.channels import Channels, Kind, Links, checked, running_batch_shape
from sionna_fris.model.codebook import Codebook, check_codebook
from sionna_fris.model.moments import moments_of_samples
from sionna_fris.model.scenario import Scenario
from sionna_fris.model.surface import check_num_active
from sionna_fris.shim.arrays import NumPyRandomness
from sionna_fris.shim.dispatch import Complexes, Randomness, along_batch, is_tensor, operations

_MISMATCH_DB = 20

Seed = int | np.random.SeedSequence | np.random.Generator | None


@dataclass(frozen=True, eq=False)
class Pilots(Knowledge):
    r"""Estimates the channel from uplink pilots, while the surface steps through patterns.

    In slot t the user sends a pilot of unit power, the ports take the pattern :math:`w_t`, and the
    antennas hear :math:`y_t = d + \sum_m w_{t,m} c_m + n_t`. Here d is the direct link, and
    :math:`c_m` the cascade through port m. By default there is a pattern for each measured port,
    and one more for a direct link. Several rows take turns.

    Args:
        codebook: The coefficients that a port can take, in the patterns too.
        num_active: The most ports that are on in a slot, K.
        no: The noise power at each antenna, for a pilot of unit power over the physical channels.
            None takes the noise of the link in which they are sent, at each call.
        scenario: The prior of an LMMSE estimate. None gives least squares.
        ports: The ports to measure, such as ``surface.spread_ports(16)``, or None for all. Least
            squares estimates the others as 0, and LMMSE predicts them from their neighbours.
        repeats: How many slots each pattern lasts, which divides the noise.
        slots: The most symbols to spend, on all rows and repeats together. With fewer than the
            default, the patterns are aimed at the prior, which must be given.
        prior: Sample channels in place of `scenario`, thousands of them and none that is judged.
            One row stands for all. Unless a hop is known, a mixture of Gaussians is fitted to them.
        known: ``"bs_ris"`` if that hop is known, at no charge. A slot then gives N equations for
            the other hop, and by default there are M / K patterns.

    Example:
        >>> channels = fris.Scenario(direct_link=False).sample(50, seed=0)
        >>> pilots = Pilots(fris.Codebook.uniform(4), num_active=8, no=channels.reference_gain)
        >>> error = pilots.estimate(channels, seed=1).cascade() - channels.cascade()
        >>> round(float(pilots.no / np.mean(np.abs(error) ** 2)))
        8
        >>> pilots.num_slots(channels), pilots.net_rate_factor(channels, coherence_block=256)
        (64, 0.75)
    """

    codebook: Codebook
    num_active: int
    no: float | None = None
    _: KW_ONLY
    scenario: Scenario | None = None
    ports: Sequence[int] | None = None
    repeats: int = setting(*PILOTS["pilot_repeats"])
    slots: int | None = setting(*PILOTS["slots"])
    prior: Links | None = None
    known: str | None = None
    includes_coupling: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_codebook(self.codebook)
        check_fields(self)
        num_active = _checks.integer("num_active", self.num_active)
        vars(self).update(
            num_active=num_active,
            no=base.checked_noise(self.no),
            ports=None if self.ports is None else _check_ports(self.ports, num_active),
        )
        if self.scenario is not None:
            _checks.instance("scenario", self.scenario, Scenario, "Scenario()")
        if self.prior is not None:
            if self.scenario is not None:
                raise ValueError("scenario and prior are both set: give one of them")
            vars(self)["prior"] = _checked_samples(self.prior)
        if self._prior is not None:
            self._measured(self._prior.num_ports)
        if self.known is not None:
            _checks.choice("known", self.known, ["bs_ris"])
            if self._prior is None:
                raise ValueError(
                    "known='bs_ris' needs a prior for the other hop: give scenario= or prior="
                )

    @cached_property
    def _key(self) -> tuple[object, ...]:
        """The fields, with a digest in place of the prior's arrays."""
        digests = [x if x is None else hashlib.sha1(x.tobytes()).digest() for x in self.prior or ()]
        return *(fields_of(self) | {"prior": None}).values(), *digests

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pilots) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def patterns(self, source: Links | Scenario) -> Matrix:
        """Return [T, M], each pattern's coefficients, for channels or the scenario that draws them.

        Example:
            >>> scenario = fris.Scenario(fris.Surface(2, 2), direct_link=False)
            >>> Pilots(fris.Codebook([1, -1]), 2, no=1e-9).patterns(scenario).real
            array([[ 1.,  1.,  0.,  0.],
                   [ 1., -1.,  0.,  0.],
                   [ 0.,  0.,  1.,  1.],
                   [ 0.,  0.,  1., -1.]])
        """
        return self._design(source)[0].copy()

    def num_slots(self, source: Links | Scenario, has_surface: bool = True) -> int:
        """Return the symbols spent on one estimate: patterns, times rows, times `repeats`.

        `source` is as for `patterns`. If `has_surface` is False, only the direct link is counted.

        Example:
            >>> Pilots(fris.Codebook.uniform(4), 8, no=1e-9).num_slots(fris.Scenario(num_users=2))
            130
        """
        count = self._num_patterns(source) if has_surface else _has_direct_link(source)
        return count * source.num_rows * self.repeats

    @property
    def budget(self) -> str:
        return f"slots={self.slots}" if self.slots else ""

    @property
    def omits_ports(self) -> bool:
        return self.ports is not None and self._prior is None

    @property
    def _prior(self) -> Scenario | Links | None:
        return self.scenario or self.prior

    def known_ports(self, num_ports: int) -> NDArray[np.bool_]:
        """Return [M], whether an estimate says anything of each port, so that it may be used.

        Example:
            >>> Pilots(fris.Codebook.uniform(4), 2, no=1e-9, ports=[0, 3]).known_ports(4).tolist()
            [True, False, False, True]
        """
        return np.isin(np.arange(num_ports), self._measured(num_ports)) | (not self.omits_ports)

    def estimate(
        self, channels: Kind, seed: Seed = None, *, coupling: Coupling | None = None
    ) -> Kind:
        """Send the pilots through `channels`, and return the estimate as the same kind of channels.

        Only the product of the two hops can be measured. So the estimate's ``cascade()`` and
        ``effective(w)`` have a meaning, but its `bs_ris` and `ris_ue` have none by themselves.

        Args:
            channels: The true `Channels` or `MIMOChannels`, of arrays or tensors.
            seed: For the noise on arrays. That on tensors follows ``sionna.phy.config.seed``.
            coupling: The true coupling, which the pilots meet and the estimator does not know.

        Example:
            >>> channels = fris.Scenario(num_users=2).sample(10, seed=0)
            >>> known = Pilots(fris.Codebook.uniform(4), 8, no=1e-20).estimate(channels, seed=0)
            >>> bool(np.allclose(known.cascade() / channels.cascade(), 1, atol=1e-3))
            True
        """
        if not isinstance(channels, Links):
            _checks.instance("channels", channels, Channels, "Scenario().sample(100)")
        check_coupling(coupling, channels.num_ports)
        return self.learn(channels, Sounding(_randomness(channels, seed), coupling=coupling))

    def learn(self, true: Kind, sounding: Sounding) -> Kind:
        # The patterns are designed in NumPy, by a search that torch.compile could not capture.
        return operations(*true).eagerly(self._learn, true, sounding)

    def _learn(self, true: Kind, sounding: Sounding) -> Kind:
        base.warn_if_stand_in(true)
        ops, batch = operations(*true), running_batch_shape(true)
        no = ops.cast(base.noise_power("Pilots", self.no, sounding.no), "float64") / self.repeats

        def with_noise(heard: Complexes, rank: int) -> Complexes:
            white = sounding.randomness.complex_normal((*batch, *tuple(heard.shape)[-rank:]))
            return heard + white * ops.like(along_batch(ops.sqrt(no), len(batch) + rank), white)

        if not sounding.has_surface:  # One pattern's slots show the direct link.
            rank = len(true.link_axes["bs_ue"])
            return true if true.bs_ue is None else true._replace(bs_ue=with_noise(true.bs_ue, rank))
        if self._prior is not None:
            _check_fits(self._prior, true)
        patterns, estimator = self._design(true)
        heard = with_noise(base.heard_under(true.as_mimo(), patterns, sounding.coupling), 3)
        rows = estimator(heard, along_batch(no, len(batch) + 3), true)
        return cast(Kind, rows.row(0) if isinstance(true, Channels) else rows)

    def _measured(self, num_ports: int) -> Sequence[int]:
        """Check that the pilots suit a surface of `num_ports`, and return the ports to measure."""
        check_codebook(self.codebook, num_ports)
        check_num_active(self.num_active, num_ports)
        if self.ports is not None and max(self.ports) >= num_ports:
            raise ValueError(f"ports holds {max(self.ports)}: give indices below {num_ports}")
        return range(num_ports) if self.ports is None else self.ports

    def _num_patterns(self, source: Links | Scenario) -> int:
        direct_link, num_ports = _has_direct_link(source), len(self._measured(source.num_ports))
        unknowns, each = num_ports + direct_link, source.num_rows * self.repeats
        if self.slots is None:
            return -(-num_ports // self.num_active) if self.known else unknowns
        least = each * (1 if self._prior is not None else unknowns)
        if self.slots < least:
            raise ValueError(
                f"slots={self.slots} is too few: give {least} or more, since each pattern takes "
                f"{each}"
                + (", or a scenario= or prior= for fewer slots than unknowns" * (least > each))
            )
        return self.slots // each

    def _design(self, source: Links | Scenario) -> tuple[Matrix, Estimator]:
        """Return the patterns for `source`, and the estimator that goes with them."""
        count = self._num_patterns(source)
        return _shared_design(self, source.num_ports, _has_direct_link(source), count)


@lru_cache(maxsize=16)
def _shared_design(
    pilots: Pilots, num_ports: int, direct_link: bool, count: int
) -> tuple[Matrix, Estimator]:
    codebook, num_active, ports = pilots.codebook, pilots.num_active, pilots._measured(num_ports)
    moments = pilots.scenario.moments() if pilots.scenario else None
    if pilots.prior is not None:
        moments = moments_of_samples(pilots.prior)
    if moments and (pilots.known or count < len(ports) + direct_link):
        patterns = aimed_patterns(codebook, num_active, count, ports, moments, bool(pilots.known))
    else:
        complete = pilot_patterns(codebook, num_ports, ports, num_active, direct_link)
        patterns = np.resize(complete, (count, num_ports))
    regressors = np.insert(patterns, 0, 1, axis=1) if direct_link else patterns
    if moments is None:
        return patterns, least_squares(regressors)
    if pilots.known:
        return patterns, partial(given_first_hop, patterns, moments)
    if pilots.prior is None:
        return patterns, MMSE.of(regressors, moments)
    return patterns, MMSE.of_samples(regressors, pilots.prior)


def _randomness(channels: Links, seed: Seed) -> Randomness:
    if not is_tensor(channels.bs_ris):
        return NumPyRandomness(_checks.generator(seed))
    if seed is not None:
        raise ValueError("seed is for arrays: for tensors, set sionna.phy.config.seed instead")
    ops = operations(*channels)
    is_single = ops.dtype_of(channels.bs_ris) == "complex64"
    return ops.SionnaRandomness("single" if is_single else "double")


def _check_ports(ports: ArrayLike, num_active: int) -> tuple[int, ...]:
    indices = np.asarray(ports)
    if indices.ndim != 1 or indices.dtype.kind not in "iu" or (indices < 0).any():
        fix = "a list of indices from 0, such as surface.spread_ports(16)"
        raise _checks.invalid("ports", ports, fix)
    if len(np.unique(indices)) < len(indices):
        raise ValueError("ports holds a port twice: give distinct ports, or use repeats")
    if len(indices) < num_active:
        raise ValueError(
            f"ports lists {len(indices)}, fewer than num_active={num_active}: "
            "measure at least as many ports as will be on"
        )
    return tuple(sorted(indices.tolist()))


def _checked_samples(prior: Links) -> Links:
    """Return sample channels as arrays, with one batch axis."""
    _checks.instance("prior", prior, Links, "scenario.sample(10000, seed=1)")
    arrays = [x if x is None else operations(x).to_numpy(x) for x in prior]
    samples = checked(type(prior)._make(arrays)).take(slice(None))
    if samples.num_realizations < samples.num_ports:
        _checks.warn(
            f"prior has {samples.num_realizations} samples, too few to show the correlation of "
            f"{samples.num_ports} ports: give many times as many as there are ports"
        )
    return samples


def _check_fits(prior: Scenario | Links, channels: Links) -> None:
    """Refuse a `prior` of another size than `channels`, and warn of one of another strength."""
    name = "scenario" if isinstance(prior, Scenario) else "prior"
    if (prior.num_ports, prior.num_bs_ant) != (channels.num_ports, channels.num_bs_ant):
        raise ValueError(
            f"{name} has {prior.num_ports} ports and {prior.num_bs_ant} antennas but the "
            f"channels have {channels.num_ports} and {channels.num_bs_ant}: give their {name}"
        )
    if prior.num_rows not in (1, channels.num_rows):
        raise ValueError(
            f"{name} has {prior.num_rows} receive antennas but the channels have "
            f"{channels.num_rows}: give their {name}, or that of one user to stand for all"
        )
    if channels.bs_ue is not None and not _has_direct_link(prior):
        raise ValueError(
            f"{name} blocks the direct link but the channels have one: give a {name} with "
            "direct_link=True, or channels.without_direct()"
        )
    if not is_tensor(channels.bs_ris) and channels.num_realizations >= 10:
        if isinstance(prior, Scenario):
            expected = prior.path_gains[0] * prior.path_gains[1]
        else:
            expected = prior.without_direct().reference_gain
        gap_db = 10 * math.log10(channels.without_direct().reference_gain / expected)
        if abs(gap_db) > _MISMATCH_DB:
            _checks.warn(
                f"the channels' cascade is {gap_db:+.0f} dB from that of the {name}, which "
                "misleads LMMSE: match its path gains, or leave it out for least squares"
            )


def _has_direct_link(source: Scenario | Links) -> bool:
    if isinstance(source, Links):
        return source.bs_ue is not None
    _checks.instance("source", source, Scenario, "Scenario(), or the channels themselves")
    return source.direct_link
