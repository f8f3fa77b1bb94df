"""The three links of a surface-aided channel."""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sionna_fris import _checks

# The trailing axes of each link; the ones before them are batch axes.
LINK_AXES = {
    "bs_ris": ("ports", "antennas"),
    "ris_ue": ("ports",),
    "bs_ue": ("antennas",),
}


class _Links(NamedTuple):
    bs_ris: Any
    ris_ue: Any
    bs_ue: Any = None


class Channels(_Links):
    """The physical coefficients of the three links, with no conjugates.

    With coefficients `w` on the ports and a beamformer `f`, the user receives
    ``(bs_ue + (ris_ue * w) @ bs_ris) @ f``. Batch axes broadcast, so a link common to all
    realisations is stored once.

    It is a named tuple, and so passes through ``tf.function``, ``torch.compile`` and Keras models.
    Arrays are checked when it is made. The layers also take and return it with tensors; the
    methods that return new data need arrays.

    Args:
        bs_ris: [..., M, N], from each of N antennas to each of M ports.
        ris_ue: [..., M], from each port to the user.
        bs_ue: [..., N], the direct link, or None if it is blocked.

    Example:
        >>> channels = Channels(np.ones((4, 2)), np.ones((10, 4)))
        >>> channels.batch_shape, channels.num_ports, channels.num_bs_ant
        ((10,), 4, 2)
    """

    __slots__ = ()

    def __new__(cls, bs_ris: Any, ris_ue: Any, bs_ue: Any = None) -> Self:
        # Frameworks rebuild named tuples around tensors, shapes and placeholders too.
        if isinstance(bs_ris, np.ndarray | list) and isinstance(ris_ue, np.ndarray | list):
            return cls._make(checked_links(bs_ris, ris_ue, bs_ue))
        return super().__new__(cls, bs_ris, ris_ue, bs_ue)

    def _replace(self, **links: Any) -> Self:
        # The inherited one silently gives an empty tuple under torch.compile.
        for name in links:
            _checks.choice("link", name, self._fields)
        return type(self)._make([links.get(name, self[i]) for i, name in enumerate(self._fields)])

    @classmethod
    def from_hermitian(cls, G: ArrayLike, h_r: ArrayLike, h_d: ArrayLike | None = None) -> Self:
        """Return channels given in the paper's convention, ``(h_d^H + h_r^H diag(w) G) f``."""
        return cls(
            _checks.complex_array("G", G),
            _checks.complex_array("h_r", h_r).conj(),
            None if h_d is None else _checks.complex_array("h_d", h_d).conj(),
        )

    @classmethod
    def from_cascade(cls, cascade: ArrayLike, bs_ue: ArrayLike | None = None) -> Self:
        """Return channels given as `cascade` [..., M, N], each port's product of its two links."""
        cascade = _checks.complex_array("cascade", cascade)
        return cls(cascade, np.ones(cascade.shape[-2:-1], cascade.dtype), bs_ue)

    @property
    def num_ports(self) -> int:
        """The number of ports, M."""
        return int(self.bs_ris.shape[-2])

    @property
    def num_bs_ant(self) -> int:
        """The number of base station antennas, N."""
        return int(self.bs_ris.shape[-1])

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The batch axes of the three links, broadcast together."""
        return np.broadcast_shapes(*_batch_shapes(self).values())

    @property
    def num_realizations(self) -> int:
        """The product of `batch_shape`."""
        return math.prod(self.batch_shape)

    @property
    def reference_gain(self) -> float:
        """The mean power from one antenna to the user, direct or else through one port.

        It is 1 if every link is zero.
        """
        if self.bs_ue is not None and self.bs_ue.any():
            return float(_mean_power(self.bs_ue).mean())
        through_port = _mean_power(self.bs_ris) * _mean_power(self.ris_ue[..., None])
        return float(through_port.mean()) or 1.0

    def cascade(self) -> NDArray[Any]:
        """Return [..., M, N], the channel from each antenna to the user through each port."""
        return self.ris_ue[..., None] * self.bs_ris

    def effective(self, w: ArrayLike) -> NDArray[Any]:
        """Return [..., N], the channel from each antenna with `w` [..., M] on the ports."""
        w = _checks.complex_array("w", w)
        if w.shape[-1:] != (self.num_ports,):
            raise ValueError(f"w has shape {w.shape}: give [..., {self.num_ports}], one for a port")
        reflected = ((self.ris_ue * w)[..., None, :] @ self.bs_ris)[..., 0, :]
        return reflected if self.bs_ue is None else self.bs_ue + reflected

    def without_direct(self) -> Self:
        """Return the same channels with the direct link blocked."""
        return self._replace(bs_ue=None)

    def take(self, indices: slice | ArrayLike) -> Self:
        """Return some realisations, counted along the flattened batch, on one batch axis.

        Links common to all realisations are not copied, and nor is a slice of a single batch axis.
        """
        shape = self.batch_shape or (1,)
        where: tuple[Any, ...]
        if not isinstance(indices, slice):
            where = np.unravel_index(np.atleast_1d(np.asarray(indices)), shape)
        elif len(shape) > 1:
            where = np.unravel_index(np.arange(*indices.indices(math.prod(shape))), shape)
        else:
            where = (indices,)

        def pick(link: Any, rank: int, always: bool) -> Any:
            if link is None or (link.ndim == rank and not always):
                return link
            return np.broadcast_to(link, shape + link.shape[-rank:])[where]

        return type(self)._make(
            [pick(self.bs_ris, 2, False), pick(self.ris_ue, 1, True), pick(self.bs_ue, 1, False)]
        )

    def stack_axis(self, axis: int = -1) -> Self:
        """Return channels in which one batch axis has joined the antennas.

        Solving them gives one configuration for that whole axis (subcarriers, say), the one that
        maximises the power summed over it.

        Args:
            axis: Which of the batch axes.
        """
        shape = self.batch_shape
        if not -len(shape) <= axis < len(shape):
            raise ValueError(f"axis={axis} is not valid: give one of the batch axes {shape}")
        axis %= len(shape)
        kept = shape[:axis] + shape[axis + 1 :]
        cascade = np.broadcast_to(self.cascade(), shape + self.bs_ris.shape[-2:])
        cascade = np.moveaxis(cascade, axis, -2).reshape(*kept, self.num_ports, -1)
        if self.bs_ue is None:
            return self.from_cascade(cascade)
        direct = np.broadcast_to(self.bs_ue, (*shape, self.num_bs_ant))
        return self.from_cascade(cascade, np.moveaxis(direct, axis, -2).reshape(*kept, -1))


def checked_links(bs_ris: Any, ris_ue: Any, bs_ue: Any) -> Channels:
    """Return the links as `Channels` of finite complex arrays whose shapes agree."""
    channels = Channels._make(
        [
            _checks.complex_array("bs_ris", bs_ris),
            _checks.complex_array("ris_ue", ris_ue),
            None if bs_ue is None else _checks.complex_array("bs_ue", bs_ue),
        ]
    )
    check_shapes(channels)
    return channels


def check_shapes(channels: Channels) -> None:
    """Refuse links whose shapes disagree. Axes of unknown length (None) pass as batch axes."""
    shapes = {k: tuple(v.shape) for k, v in channels._asdict().items() if v is not None}
    if len(shapes["bs_ris"]) < 2 or 0 in shapes["bs_ris"][-2:]:
        raise ValueError(
            f"bs_ris has shape {shapes['bs_ris']}: give [..., ports, antennas], "
            "with at least one of each"
        )
    lengths = dict(zip(LINK_AXES["bs_ris"], shapes["bs_ris"][-2:], strict=True))
    for name, shape in shapes.items():
        axis = LINK_AXES[name][-1]
        if shape[-1:] != (lengths[axis],):
            raise ValueError(
                f"{name} has shape {shape} but bs_ris {shapes['bs_ris']} has {lengths[axis]} "
                f"{axis}: give {name} as [..., {lengths[axis]}]"
            )
    batches = _batch_shapes(channels)
    try:
        np.broadcast_shapes(*([1 if n is None else n for n in s] for s in batches.values()))
    except ValueError:
        found = ", ".join(f"{name} {shape}" for name, shape in batches.items())
        raise ValueError(
            f"the batch axes disagree ({found}): give each link the same realisations, "
            "or no batch axis if it is common to all"
        ) from None


def _batch_shapes(channels: Channels) -> dict[str, tuple[int, ...]]:
    return {
        name: tuple(link.shape)[: -len(LINK_AXES[name])]
        for name, link in channels._asdict().items()
        if link is not None
    }


def _mean_power(link: NDArray[Any]) -> NDArray[np.float64]:
    """Return the mean of |link|^2 over the last axis, in float64 and without a full-size copy."""
    parts = (np.einsum("...i,...i->...", p, p, dtype=np.float64) for p in (link.real, link.imag))
    return np.asarray(sum(parts) / link.shape[-1])
