"""Drawing the three links."""

import math

import numpy as np

from sionna_fris import _checks
from sionna_fris.layers.base import Layer, check_batch_size, register
from sionna_fris.model.channels import Channels, Links, MIMOChannels, links_of
from sionna_fris.model.fading import Drop, Fading, Places
from sionna_fris.model.propagation import Rician, in_unit_disc
from sionna_fris.model.scenario import Scenario
from sionna_fris.shim import backend
from sionna_fris.shim.backend import Length, Tensor, keras


@register
class FRISChannel(Layer):
    """Draws realisations of the three links, with Sionna's random generator.

    `Scenario` states the law of the fading, and its source. The coefficients are physical ones,
    with the path loss in them.

    ``channel(batch_size)`` returns `Channels` of tensors: ``bs_ris`` [B, M, N], ``ris_ue`` [B, M]
    and ``bs_ue`` [B, N], or None if it is blocked. For R > 1 receive antennas, or stored
    `MIMOChannels`, it returns `MIMOChannels`, with ``ris_ue`` [B, R, M] and ``bs_ue`` [B, R, N].

    Args:
        source: A `Scenario`, or stored channels. Stored realisations are drawn uniformly, with
            replacement, their links staying together; a ``bs_ris`` common to all stays [M, N].
        precision: ``"single"``, ``"double"``, or None for ``sionna.phy.config.precision``.
        name: The layer's name in a Keras model.
        trainable: Keras's flag. False freezes any layer of yours inside one of ours.
        device: Sionna 2's argument; it must be None or ``sionna.phy.config.device``.

    Example:
        >>> channels = fris.FRISChannel(fris.Scenario.paper())(32)
        >>> tuple(channels.bs_ris.shape)
        (32, 64, 16)
        >>> tuple(fris.FRISChannel(fris.Scenario(num_users=4, ue_radius=10))(32).ris_ue.shape)
        (32, 4, 64)
    """

    def __init__(
        self,
        source: Scenario | Channels | MIMOChannels,
        *,
        precision: str | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(precision=precision, name=name)
        if isinstance(source, Scenario):
            self._keep(source=source, _draw=_Fading(source.fading, self.rdtype, self.cdtype))
        elif isinstance(source, Channels | MIMOChannels):
            links = [x if x is None else backend.to_numpy(x) for x in source]
            source = type(source)(links[0], links[1], links[2])
            self._keep(source=source, _draw=_Stored(source, self.cdtype))
        else:
            raise TypeError(
                f"source={_checks.brief(source)} is not a Scenario or Channels: "
                "give one, e.g. Scenario() or load_channels(path)"
            )
        self._reference_gain = float(source.reference_gain)

    @property
    def reference_gain(self) -> float:
        """The mean power from one antenna to one of a user's, direct or else through one port."""
        return self._reference_gain

    def __call__(self, *args: object, **kwargs: object) -> Channels | MIMOChannels:
        # A functional model allows no None among its outputs, and so lists the links that exist.
        return links_of(self._draw.kind, super().__call__(*args, **kwargs))

    def call(self, batch_size: Length) -> Links:
        return self._draw(check_batch_size(batch_size))

    def drop(self, batch_size: Length) -> Drop:
        """Draw from the scenario as a call does, and keep the places of the users."""
        draw = self._draw
        links, places = draw.placed(check_batch_size(batch_size), None)
        return Drop(self.source.fading, links, places, lambda *asked: draw.placed(*asked)[0])

    def compute_output_spec(self, batch_size: Length) -> list[Tensor]:
        return [keras.KerasTensor(shape, self.cdtype) for shape in self._draw.shapes]


class _Fading:
    """Draws tensors from the `Fading` of a scenario.

    The real and imaginary parts of what is scattered lie on a first axis, each with half the power.
    """

    def __init__(self, fading: Fading, dtype: str, cdtype: str) -> None:
        fading.check_size(1)
        self._others = [_Fading(other, dtype, cdtype) for other in fading.others]
        m = fading.surface.num_ports * (1 + len(self._others))
        n, r = fading.num_bs_ant, sum(fading.num_ue_ant)
        self.kind = Channels if r == 1 else MIMOChannels
        rows = () if r == 1 else (r,)
        self.shapes = [(None, m, n), (None, *rows, m), (None, *rows, n)][: 2 + bool(fading.direct)]
        self._dtype, self._cdtype, self._sizes = dtype, cdtype, (n, r)
        self._root = backend.cast(fading.surface.correlation_root.T * math.sqrt(0.5), dtype)
        self._bs_ris = self._constant(fading.bs_ris)
        links = [link for link in (fading.ris_ue, fading.bs_ue) if link is not None]
        self._num_dropped = len(fading.radii) if fading.users_move else 0
        if fading.users_move:
            self._moving = [link.converted(lambda x: backend.cast(x, dtype)) for link in links]
        else:
            self._fixed = [self._constant(link.at_centres()) for link in links]

    def __call__(self, count: Length) -> Links:
        return self.placed(count, None)[0]

    def placed(self, count: Length, places: Places) -> tuple[Links, Places]:
        """Return realisations for users at `places`, or at new ones, and those places."""
        n, r = self._sizes
        at_ports = backend.transpose(self._correlated(count, n), (0, 1, 3, 2))
        scattered = [at_ports, self._correlated(count, r)]
        if len(self.shapes) == 3:
            scattered.append(self._white(count, r, n))
        if self._num_dropped and places is None:
            white = self._white(count, self._num_dropped)
            places = in_unit_disc(white[0], white[1])
        to_users = self._fixed if places is None else [link.at(*places) for link in self._moving]
        rows = links_of(MIMOChannels, map(_faded, [self._bs_ris, *to_users], scattered))
        drawn: Links = rows.row(0) if r == 1 else rows
        for other in self._others:
            drawn = drawn.joined(other.placed(count, places)[0])
        return drawn, places

    def _constant(self, link: Rician) -> Rician:
        """Return `link` as tensors."""
        mean = None if link.mean is None else backend.cast(link.mean, self._cdtype)
        return Rician(mean, backend.cast(np.asarray(link.std), self._dtype))

    def _white(self, *shape: Length) -> Tensor:
        return backend.normal((2, *shape), self._dtype) * math.sqrt(0.5)

    def _correlated(self, count: Length, width: int) -> Tensor:
        """Return [2, count, width, M], from a single matrix product."""
        num_ports = self._root.shape[0]
        white = backend.normal((2 * count * width, num_ports), self._dtype)
        return backend.reshape(white @ self._root, (2, count, width, num_ports))


def _faded(link: Rician, scattered: Tensor) -> Tensor:
    parts = link.std * scattered
    faded = backend.make_complex(parts[0], parts[1])
    if link.mean is not None:
        faded += link.mean
    return faded


class StoredLink:
    """The distinct values of a link of `rank` axes, and which of them each realisation has."""

    def __init__(self, link: np.ndarray, rank: int, batch: tuple[int, ...], dtype: str) -> None:
        self.values = backend.cast(link.reshape(-1, *link.shape[-rank:]), dtype)
        rows = np.arange(len(self.values)).reshape(link.shape[:-rank])
        self._rows = backend.cast(np.broadcast_to(rows, batch).ravel(), "int64")

    def take(self, realizations: Tensor) -> Tensor:
        """Return the link of each of the `realizations` [B], counted along the flattened batch."""
        return backend.take(self.values, backend.take(self._rows, realizations))


class _Stored:
    """Draws from stored channels. A `bs_ris` that is common to all keeps no batch axis."""

    def __init__(self, channels: Channels | MIMOChannels, dtype: str) -> None:
        self.kind, self._count = type(channels), channels.num_realizations
        if not self._count:
            raise ValueError("source holds no realisations: give at least one")
        self._links = [
            StoredLink(link, len(axes), channels.batch_shape, dtype)
            for link, axes in zip(channels, channels.link_axes.values(), strict=True)
            if link is not None
        ]
        self._has_common_hop = len(self._links[0].values) == 1
        self.shapes = [(None, *link.values.shape[1:]) for link in self._links]
        self.shapes[0] = self.shapes[0][self._has_common_hop :]

    def __call__(self, count: Length) -> Links:
        drawn, (first, *others) = backend.random_integers((count,), self._count), self._links
        bs_ris = first.values[0] if self._has_common_hop else first.take(drawn)
        return links_of(self.kind, [bs_ris, *(link.take(drawn) for link in others)])
