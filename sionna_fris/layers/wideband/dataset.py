"""Stored or ray-traced links as the source of an OFDM channel."""

import math
from collections.abc import Callable
from functools import partial
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sionna_fris import _checks
from sionna_fris.hardware.coupling import Coupling
from sionna_fris.layers.base import DTYPES, register
from sionna_fris.layers.channel import StoredLink
from sionna_fris.layers.surface_link import Estimator
from sionna_fris.layers.wideband.base import SEARCH_FREQUENCIES, Call, WidebandModel, stored_at
from sionna_fris.link.pipeline import Noise, Optimizer
from sionna_fris.model.channels import Channels, MIMOChannels, checked
from sionna_fris.shim import backend
from sionna_fris.shim.backend import Length, Tensor, static_value
from sionna_fris.shim.dispatch import Complexes


@register
class FRISChannelDataset(WidebandModel):
    r"""Stored or ray-traced links on the subcarriers, from which `FRISOFDMChannel` draws.

    Each example is a realisation i, picked at random with replacement by Sionna's generator. Its
    three links stay together, and the surface is configured for them:

    .. math:: H_k = H^{(i)}_{\text{bs,ue},k}
        + H^{(i)}_{\text{ris,ue},k} \, \text{diag}(w) \, H^{(i)}_{\text{bs,ris},k}

    on subcarrier k, in every OFDM symbol. The uplink has the transposed matrix.

    Args:
        channels: `Channels` or `MIMOChannels` of arrays, as `trace_channels` and `load_channels`
            return them. The last batch axis is `frequencies`, and the others are realisations.
        frequencies: [F], the offsets from the carrier in Hz at which `channels` hold. They must be
            the ``subcarrier_frequencies`` of the resource grid.
        optimizer: A `FRISOptimizer`, or None to leave the surface out.
        num_users: Among how many users the rows are divided, in order and equally. It may be left
            out for a single row.
        normalize: ``"direct"`` gives each user's direct link in each realisation unit mean power
            or, if ``channels.bs_ue`` is None, the mean link through one port. None keeps the
            path loss.
        direction: ``"downlink"`` or ``"uplink"``. `channels` are the downlink's in both cases.
        coupling, estimator, phase_noise_deg, no, ue_weights, search_frequencies, precision, device:
            As for `FRISChannelModel`.

    Example:
        >>> from sionna import phy
        >>> stored = fris.MIMOChannels(np.ones((12, 16, 4)), np.ones((100, 12, 2, 16)))
        >>> dataset = fris.FRISChannelDataset(
        ...     stored,  # 100 realisations of 12 subcarriers.
        ...     phy.channel.subcarrier_frequencies(12, 30e3),
        ...     optimizer=fris.FRISOptimizer(fris.Codebook.uniform(4), num_active=4),
        ...     num_users=2,
        ... )
        >>> h_freq = fris.FRISOFDMChannel(dataset, phy.ofdm.ResourceGrid(14, 12, 30e3)).generate(8)
        >>> tuple(h_freq.shape), float(np.abs(np.asarray(h_freq)).min())
        ((8, 2, 1, 1, 4, 14, 12), 4.0)
    """

    def __init__(
        self,
        channels: Channels | MIMOChannels,
        frequencies: ArrayLike,
        *,
        optimizer: Optimizer | None,
        num_users: int | None = None,
        normalize: str | None = None,
        direction: str = "downlink",
        coupling: Coupling | None = None,
        estimator: Estimator | None = None,
        phase_noise_deg: float = 0.0,
        no: Noise = None,
        ue_weights: ArrayLike | None = None,
        search_frequencies: int | None = SEARCH_FREQUENCIES,
        precision: str | None = None,
        device: str | None = None,
    ) -> None:
        super().__init__(precision, device)
        rows = _check_channels(channels, len(self._offsets))
        if optimizer is None and rows.bs_ue is None:
            raise ValueError("optimizer=None and no direct link leave no channel: give either")
        self._check_surface(rows.num_ports)
        if coupling is not None:
            coupling.dress(rows.take([0]))  # It warns if the two hops are stored as one cascade.
        links = _by_user(rows, num_users)
        if normalize:
            links[1:] = _normalized(*links)
        batch, cdtype = rows.batch_shape[:-1], DTYPES[self.precision][1]
        self._links = [StoredLink(link, 4, batch, cdtype) for link in links]
        self._count = math.prod(batch)

    def __call__(self, *arguments: object, **keywords: object) -> NoReturn:
        raise TypeError(
            "a FRISChannelDataset holds subcarriers, not paths, so Sionna's blocks cannot call it: "
            "give it to FRISOFDMChannel, which stands where OFDMChannel would"
        )

    @backend.without_dynamo
    @backend.without_autograph
    def check_subcarriers(self, frequencies: Tensor) -> None:
        """Refuse `frequencies` [F] in Hz that are not the stored ones, if they can be read."""
        wanted, stored = static_value(frequencies), self._offsets
        if wanted is None:
            return
        if wanted.shape != stored.shape or abs(wanted - stored).max() > 1e-6 * abs(stored).max():
            raise ValueError(
                f"the channels hold {_band(stored)} but the link has {_band(wanted)}: trace or "
                "store them at subcarrier_frequencies(fft_size, subcarrier_spacing)"
            )

    def _picked(self, count: Length) -> list[Tensor]:
        picks = backend.random_integers([count], self._count)
        return [link.take(picks) for link in self._links]

    def _on_subcarriers(self, call: Call) -> tuple[Tensor, Callable[[], Tensor]]:
        if call.batch_size is None:
            raise ValueError("batch_size=None is not valid: give the number of examples to draw")
        self.check_subcarriers(call.subcarriers)
        links = self._picked(call.batch_size)
        h = outgoing = links[-1]
        if self.optimizer is not None:
            incoming, outgoing = self._configured_hops(links, call.no)
            h = sum(links[2:], outgoing @ incoming)

        def held(x: Tensor) -> Tensor:
            x = backend.transpose(x, (0, 2, 3, 4, 1))[..., None, :]
            *ends, _, num_subcarriers = backend.shape(x)
            return backend.broadcast_to(x, (*ends, call.num_time_steps, num_subcarriers))

        return held(h), lambda: held(outgoing)

    def _configured_hops(self, links: list[Tensor], no: Noise) -> tuple[Tensor, Tensor]:
        """Return the links [B, F, U, X, Y] to and from the ports, with their reflection applied."""
        configured = self._configure_band(
            partial(stored_at, links), no, lambda count: partial(stored_at, self._picked(count))
        )
        assert configured.solution is not None
        bs_ris, ris_ue = links[:2]
        if self.coupling is None:
            w = self._on_antennas(configured, *ris_ue.shape[2:4])
            return bs_ris, ris_ue * backend.like(w, ris_ue)[:, None]
        w = backend.like(configured.taken, bs_ris)[:, None, None]
        leaving, arriving = self.coupling.factors(w, configured.solution.ports.shape[-1])
        return arriving @ bs_ris, ris_ue @ leaving


def _check_channels(channels: Channels | MIMOChannels, num_frequencies: int) -> MIMOChannels:
    if not isinstance(channels, MIMOChannels):
        _checks.instance("channels", channels, Channels, "trace_channels(..., frequencies=...)")
    arrays = [link if link is None else backend.to_numpy(link) for link in channels]
    rows: MIMOChannels = checked(type(channels)._make(arrays)).as_mimo()
    if rows.batch_shape[-1:] != (num_frequencies,) or not rows.num_realizations:
        raise ValueError(
            f"channels has the batch axes {rows.batch_shape} but there are {num_frequencies} "
            f"frequencies: give [..., {num_frequencies}], with one realisation or more"
        )
    return rows


def _by_user(rows: MIMOChannels, num_users: int | None) -> list[Complexes]:
    """Return [..., F, 1, M, N], [..., F, U, A, M] and, if there is one, [..., F, U, A, N]."""
    num_rows = rows.num_rows
    if num_users is None and num_rows > 1:
        raise ValueError(
            f"the channels have {num_rows} rows: give num_users=1 if they are one user's antennas, "
            f"or num_users={num_rows} if each is a user"
        )
    count = 1 if num_users is None else _checks.integer("num_users", num_users)
    if num_rows % count:
        raise ValueError(f"num_users={count} is not valid: give a divisor of the {num_rows} rows")
    links = []
    for link, users in zip(rows, (1, count, count), strict=True):
        if link is not None:
            link = np.broadcast_to(link, (*link.shape[:-3], rows.batch_shape[-1], *link.shape[-2:]))
            links.append(link.reshape(*link.shape[:-2], users, -1, link.shape[-1]))
    return links


def _normalized(bs_ris: Complexes, ris_ue: Complexes, bs_ue: Complexes = None) -> list[Complexes]:
    """Return the links [..., F, U, X, Y] to the users, times each one's `direct_factor`."""
    if bs_ue is None:
        incoming = np.square(abs(bs_ris), dtype=float).mean(-1)[..., None, :]
        powers = incoming * np.square(abs(ris_ue), dtype=float)
    else:
        powers = np.square(abs(bs_ue), dtype=float)
    power = powers.mean((-4, -2, -1), keepdims=True)
    if not power.all():
        raise ValueError(
            f"normalize='direct' has nothing to refer to for {np.sum(power == 0)} users, whose "
            f"{'link through the surface' if bs_ue is None else 'direct link'} is zero: leave "
            "normalize out and give the link a noise power in the channels' units"
        )
    return [link * power**-0.5 for link in (ris_ue, bs_ue) if link is not None]


def _band(frequencies: NDArray[np.float64]) -> str:
    return f"{frequencies.size} subcarriers from {frequencies[0]:g} to {frequencies[-1]:g} Hz"
