"""The three links of a surface-aided channel, to one receive antenna or to several."""

import math
from collections.abc import Iterable
from typing import ClassVar, NamedTuple, Protocol, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sionna_fris import _checks
from sionna_fris.shim.dispatch import Complexes, Reals, Tensor, is_tensor, operations, scaled

Link: TypeAlias = ArrayLike | Tensor
Shape: TypeAlias = tuple[int | None, ...]
_TAKE = "for some of the realisations, use channels.take(slice(10)) or channels.take([0, 5])"
_BS_RIS_AXES = ("ports", "antennas")


class CoupledPorts(Protocol):
    """What the channels need from a `Coupling`."""

    def reflect(self, channels: "Links", w: Complexes, num_active: int | None = None) -> Complexes:
        """Return [..., R, N], what the surface adds to the direct link."""


class _Fields(NamedTuple):
    bs_ris: Complexes
    ris_ue: Complexes
    bs_ue: Complexes | None = None


class Links(_Fields):
    """The base of `Channels` and `MIMOChannels`, which differ in the axes of their links."""

    __slots__ = ()

    # The trailing axes of each link; the ones before them are batch axes.
    link_axes: ClassVar[dict[str, tuple[str, ...]]]
    # Whether these are not physical links, but only have the gain of others.
    is_stand_in: ClassVar[bool] = False

    def __new__(cls, bs_ris: Link, ris_ue: Link, bs_ue: Link | None = None) -> Self:
        # Frameworks rebuild named tuples around tensors, shapes and placeholders too.
        if isinstance(bs_ris, (np.ndarray, list)) and isinstance(ris_ue, (np.ndarray, list)):
            return checked(cls._make([bs_ris, ris_ue, bs_ue]))
        return super().__new__(cls, bs_ris, ris_ue, bs_ue)

    def _replace(self, **links: Complexes | None) -> Self:
        # The inherited one silently gives an empty tuple under torch.compile.
        for name in links:
            _checks.choice("link", name, self._fields)
        return type(self)._make([links.get(name, getattr(self, name)) for name in self._fields])

    def __getitem__(self, index: Tensor) -> Tensor:
        links = (self.bs_ris, self.ris_ue, self.bs_ue)
        if isinstance(index, slice):
            if max(abs(index.start or 0), abs(index.stop or 0), abs(index.step or 0)) > 3:
                _checks.warn(f"a slice counts the three links: {_TAKE}")
            return links[index]
        try:
            return links[index]
        except (IndexError, TypeError) as error:
            raise type(error)(f"an index counts the three links: {_TAKE}") from None

    def __repr__(self) -> str:
        try:
            check_shapes(self)
            lengths = f"{self.num_ports} ports, {self.num_bs_ant} antennas"
        except (AttributeError, TypeError, ValueError):  # Not links, or not consistent ones.
            return super().__repr__()
        shapes = (
            f"{name} {'blocked' if link is None else list(link.shape)}"
            for name, link in self._asdict().items()
        )
        kind = f"{'tensors' if is_tensor(self.bs_ris) else 'arrays'} {', '.join(shapes)}"
        return f"<{type(self).__name__} of {lengths}: {kind}>"

    @property
    def num_ports(self) -> int:
        """The number of ports, M."""
        return int(self.bs_ris.shape[-2])

    @property
    def num_bs_ant(self) -> int:
        """The number of base station antennas, N."""
        return int(self.bs_ris.shape[-1])

    @property
    def num_rows(self) -> int:
        """The number of receive antennas, R, which is 1 for `Channels`."""
        return int(self.ris_ue.shape[-2]) if isinstance(self, MIMOChannels) else 1

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The batch axes of the three links, broadcast together."""
        return np.broadcast_shapes(*batch_shapes(self).values())

    @property
    def num_realizations(self) -> int:
        """The product of `batch_shape`."""
        return math.prod(self.batch_shape)

    @property
    def reference_gain(self) -> float:
        """The mean power from one antenna to one row, direct or else through one port.

        It is 1 if every link is zero. Tensors must be eager, for their values to be read.

        Example:
            >>> Channels([[1], [2]], [1, 1], [5]).reference_gain
            25.0
        """
        ops = operations(*self)
        if not ops.is_eager():
            raise ValueError(
                "reference_gain reads the values of the channels, which a compiled function does "
                "not have: compute it outside, from eager channels or the Scenario"
            )
        links: list[Complexes] = [x if x is None else ops.to_numpy(x) for x in self.as_mimo()]
        bs_ris, ris_ue, bs_ue = links
        if bs_ue is not None and bs_ue.any():
            return float(_mean_power(bs_ue).mean())
        through_port = _mean_power(bs_ris) * _mean_power(np.swapaxes(ris_ue, -1, -2))
        return float(through_port.mean()) or 1.0

    def as_mimo(self) -> "MIMOChannels":
        """Return the same links as `MIMOChannels`, without copying them. `Channels` give one row.

        Example:
            >>> Channels(np.ones((4, 2)), np.ones((10, 4))).as_mimo().ris_ue.shape
            (10, 1, 4)
        """
        if isinstance(self, MIMOChannels):
            return self
        direct = None if self.bs_ue is None else self.bs_ue[..., None, :]
        return MIMOChannels._make([self.bs_ris, self.ris_ue[..., None, :], direct])

    def cascade(self) -> Complexes:
        """Return [..., (R,) M, N], the channel from each antenna through each port, to each row.

        Example:
            >>> Channels([[1, 2], [3, 4]], [1, 10]).cascade().real.tolist()
            [[1.0, 2.0], [30.0, 40.0]]
        """
        bs_ris = self.bs_ris[..., None, :, :] if isinstance(self, MIMOChannels) else self.bs_ris
        return self.ris_ue[..., None] * bs_ris

    def effective(
        self, w: ArrayLike | Complexes, coupling: CoupledPorts | None = None
    ) -> Complexes:
        """Return the channel from each antenna, ``bs_ue + (ris_ue * w) @ bs_ris``.

        Channels of tensors give a tensor, through which gradients flow to `w` and to the links.

        Args:
            w: [..., M], the coefficient of each port, 0 where it is off.
            coupling: The `Coupling` between the ports, whose equation then holds instead.

        Returns:
            [..., N] for `Channels`, and [..., R, N] for `MIMOChannels`.

        Example:
            >>> Channels([[1], [2]], [1, 1j], [5]).effective([1, 1j]).tolist()
            [(4+0j)]
        """
        on_ports = operations(*self).like(port_coefficients(w, self.num_ports), self.bs_ris)
        bs_ris, ris_ue, bs_ue = self.as_mimo()
        if coupling is None:
            reflected = (ris_ue * on_ports[..., None, :]) @ bs_ris
        elif hasattr(coupling, "reflect"):
            reflected = coupling.reflect(self, on_ports)
        else:
            raise TypeError(
                f"coupling={_checks.brief(coupling)} is not a Coupling: "
                "give one, e.g. Coupling.isotropic(surface) or Coupling(scattering)"
            )
        total = reflected if bs_ue is None else bs_ue + reflected
        return total if isinstance(self, MIMOChannels) else total[..., 0, :]

    def scaled(self, factor: Reals | float) -> Self:
        """Return channels whose effective channel is a real `factor` times that of these."""
        direct = None if self.bs_ue is None else scaled(self.bs_ue, factor)
        return self._replace(ris_ue=scaled(self.ris_ue, factor), bs_ue=direct)

    def joined(self, *others: "Links") -> Self:
        """Return the ports of these and of `others` as one surface, with the direct link of these.

        No wave passes from one surface to another.

        Example:
            >>> Channels([[1]], [1], [5]).joined(Channels([[2]], [3])).effective([1, 1])
            array([12.+0.j])
        """
        parts, ops = list[Links]([self, *others]), operations(*self)
        if len({(x.link_axes["ris_ue"], x.num_rows, x.num_bs_ant) for x in parts}) > 1:
            raise ValueError(
                f"{parts} do not join: give one kind of channels, with the same antennas and rows"
            )

        def along(name: str, axis: int) -> Complexes:
            links, rank = [getattr(x, name) for x in parts], len(self.link_axes[name])
            batch = ops.zeros_like(sum(x[(..., *[slice(1)] * rank)] for x in links))
            return ops.concat([x + batch for x in links], axis)

        return self._replace(bs_ris=along("bs_ris", -2), ris_ue=along("ris_ue", -1))

    def without_direct(self) -> Self:
        """Return the same channels with the direct link blocked.

        Example:
            >>> Channels([[1], [2]], [1, 1], [5]).without_direct().effective([1, 1]).tolist()
            [(3+0j)]
        """
        return self._replace(bs_ue=None)

    def take(self, indices: slice | ArrayLike) -> Self:
        """Return some realisations, on one batch axis.

        The `indices` count along the flattened batch: a slice, an integer or a list of integers.
        Links common to all realisations are not copied, and nor is a slice of a single batch axis.

        Example:
            >>> fris.Scenario().sample(100, seed=0).take([0, 5]).batch_shape
            (2,)
        """
        shape = self.batch_shape or (1,)
        if isinstance(indices, slice) and len(shape) > 1:
            indices = np.arange(*indices.indices(math.prod(shape)))
        if not isinstance(indices, slice):
            indices = np.unravel_index(np.atleast_1d(indices), shape)

        def pick(name: str, link: Complexes | None) -> Complexes | None:
            rank = len(self.link_axes[name])
            if link is None or (link.ndim == rank and name != "ris_ue"):
                return link
            return np.broadcast_to(link, shape + tuple(link.shape)[-rank:])[indices]

        return type(self)._make([pick(name, link) for name, link in self._asdict().items()])


class Channels(Links):
    r"""The three links from a base station to one receive antenna: direct, and through a surface.

    With coefficients `w` [M] on the ports and a beamformer `f` [N], a symbol s arrives as

    .. math:: y = \big(h_\text{bs,ue} + h_\text{ris,ue} \operatorname{diag}(w) H_\text{bs,ris}\big)
        f s + n.

    The links are the physical coefficients, with no conjugates: complex ratios of amplitudes, path
    loss included. Batch axes broadcast, so a link common to all realisations is stored once.

    It is a named tuple, and so passes through ``tf.function``, ``torch.compile`` and Keras models.
    Arrays are checked when it is made. The layers also take and return it with tensors, on which
    all but `take` and `stack_axis` work too. As a tuple it is indexed by link: ``len(channels)``
    is 3, and ``channels[:2]`` is two links. Use ``channels.take(slice(2))`` for two realisations.

    Args:
        bs_ris: [..., M, N], from each of N antennas to each of M ports.
        ris_ue: [..., M], from each port to the user.
        bs_ue: [..., N], the direct link, or None if it is blocked.

    Example:
        >>> channels = Channels(np.ones((4, 2)), np.ones((10, 4)))
        >>> channels.batch_shape, channels.num_ports, channels.num_bs_ant
        ((10,), 4, 2)
        >>> channels.take(slice(3))
        <Channels of 4 ports, 2 antennas: arrays bs_ris [4, 2], ris_ue [3, 4], bs_ue blocked>
    """

    __slots__ = ()

    link_axes: ClassVar = {"bs_ris": _BS_RIS_AXES, "ris_ue": ("ports",), "bs_ue": ("antennas",)}

    @classmethod
    def from_hermitian(cls, G: ArrayLike, h_r: ArrayLike, h_d: ArrayLike | None = None) -> Self:
        """Return channels given in the paper's convention, ``(h_d^H + h_r^H diag(w) G) f``.

        Args:
            G: [..., M, N], which becomes `bs_ris`.
            h_r: [..., M], whose conjugate becomes `ris_ue`.
            h_d: [..., N], whose conjugate becomes `bs_ue`, or None.

        Example:
            >>> Channels.from_hermitian([[1.0]], h_r=[2 + 1j]).ris_ue.tolist()
            [(2-1j)]
        """
        return cls(
            _checks.complex_array("G", G),
            _checks.complex_array("h_r", h_r).conj(),
            None if h_d is None else _checks.complex_array("h_d", h_d).conj(),
        )

    @classmethod
    def from_cascade(cls, cascade: ArrayLike, bs_ue: ArrayLike | None = None) -> Self:
        """Return channels of which only each port's product of its two links is known.

        Without coupling, nothing depends on how that product splits. So `bs_ris` holds all of it,
        and `ris_ue` is 1.

        Args:
            cascade: [..., M, N], from each antenna to the user through each port.
            bs_ue: [..., N], the direct link, or None if it is blocked.

        Example:
            >>> Channels.from_cascade([[1], [2j]], bs_ue=[3]).effective([1, -1j]).tolist()
            [(6+0j)]
        """
        cascade = _checks.complex_array("cascade", cascade)
        return cls(cascade, np.ones(cascade.shape[-2:-1], cascade.dtype), bs_ue)

    def stack_axis(self, axis: int = -1) -> Self:
        """Return channels in which the batch axis `axis` has joined the antennas.

        Solving them gives one configuration for that whole axis (subcarriers, say), the one that
        maximises the power summed over it.

        Example:
            >>> band = Channels(np.ones((10, 12, 4, 2)), np.ones((10, 12, 4)))  # 12 subcarriers
            >>> band.stack_axis().bs_ris.shape
            (10, 4, 24)
        """
        shape = self.batch_shape
        if not -len(shape) <= axis < len(shape):
            raise ValueError(f"axis={axis} is not valid: give one of the batch axes {shape}")
        whole = select(self.as_mimo(), ())
        moved = [x if x is None else np.moveaxis(x, axis % len(shape), -3) for x in whole]
        cascade, _, direct = stacked(MIMOChannels._make(moved))
        return self.from_cascade(cascade, direct)


class MIMOChannels(Links):
    r"""The three links to R receive antennas, the rows: those of one user, or of many.

    With coefficients `w` [M] on the ports and a precoder `F` [N, S], the symbols s of S streams
    arrive at the rows as

    .. math:: y = \big(H_\text{bs,ue} + H_\text{ris,ue} \operatorname{diag}(w) H_\text{bs,ris}\big)
        F s + n.

    Whether the rows are users or the antennas of one user is up to the objective that `solve` is
    given. All else is as for `Channels`: use `take` to pick realisations, and `row` to pick a row.

    Args:
        bs_ris: [..., M, N], from each of N antennas to each of M ports.
        ris_ue: [..., R, M], from each port to each row.
        bs_ue: [..., R, N], the direct link, or None if it is blocked.

    Example:
        >>> channels = MIMOChannels(np.ones((4, 2)), np.ones((10, 3, 4)))
        >>> channels.batch_shape, channels.num_rows, channels.effective([1, 0, 0, 1]).shape
        ((10,), 3, (10, 3, 2))
    """

    __slots__ = ()

    link_axes: ClassVar = {
        "bs_ris": _BS_RIS_AXES,
        "ris_ue": ("rows", "ports"),
        "bs_ue": ("rows", "antennas"),
    }

    def row(self, index: int) -> Channels:
        """Return the `Channels` to one row, counted from 0, without copying them.

        Example:
            >>> MIMOChannels(np.ones((4, 2)), np.ones((10, 3, 4))).row(2).ris_ue.shape
            (10, 4)
        """
        if _checks.integer("index", index, -self.num_rows) >= self.num_rows:
            raise ValueError(f"index={index} is not valid: give a row below {self.num_rows}")
        direct = None if self.bs_ue is None else self.bs_ue[..., index, :]
        return Channels._make([self.bs_ris, self.ris_ue[..., index, :], direct])


Kind = TypeVar("Kind", bound=Links)


def links_of(kind: type[Kind], links: Iterable[Complexes | None]) -> Kind:
    """Return two or three `links` as channels of `kind`, unchecked. Two have no direct link."""
    return kind._make([*links, None][:3])


def checked(channels: Kind) -> Kind:
    """Return the same kind of channels, as finite complex arrays whose shapes agree."""
    bs_ris = _checks.complex_array("bs_ris", channels.bs_ris)
    ris_ue = _checks.complex_array("ris_ue", channels.ris_ue)
    bs_ue = None if channels.bs_ue is None else _checks.complex_array("bs_ue", channels.bs_ue)
    channels = type(channels)._make([bs_ris, ris_ue, bs_ue])
    check_shapes(channels)
    return channels


def check_shapes(channels: Links) -> None:
    """Refuse links whose shapes disagree. Axes of unknown length (None) pass as batch axes."""
    shapes = {k: tuple(v.shape) for k, v in channels._asdict().items() if v is not None}
    if len(shapes["bs_ris"]) < 2 or 0 in shapes["bs_ris"][-2:]:
        fix = "[..., ports, antennas], with at least one of each"
        raise _checks.wrong_shape("bs_ris", shapes["bs_ris"], fix)
    lengths = dict(zip(_BS_RIS_AXES, shapes["bs_ris"][-2:], strict=True))
    if isinstance(channels, MIMOChannels):
        if len(shapes["ris_ue"]) < 2 or shapes["ris_ue"][-2] == 0:
            raise ValueError(
                f"ris_ue has shape {shapes['ris_ue']}: give [..., rows, ports] with at least one "
                "row, or use Channels for a single receive antenna"
            )
        lengths["rows"] = shapes["ris_ue"][-2]
    for name, shape in shapes.items():
        axes = channels.link_axes[name]
        padded = (0, 0, *shape)  # A missing axis has no length.
        for axis, length in zip(axes, padded[-len(axes) :], strict=True):
            if length != lengths[axis]:
                other = "ris_ue" if axis == "rows" else "bs_ris"
                raise ValueError(
                    f"{name} has shape {shape} but {other} {shapes[other]} has {lengths[axis]} "
                    f"{axis}: give {name} as [..., {', '.join(str(lengths[x]) for x in axes)}]"
                )
    batches = batch_shapes(channels)
    try:
        np.broadcast_shapes(*([1 if n is None else n for n in s] for s in batches.values()))
    except ValueError:
        found = ", ".join(f"{name} {shape}" for name, shape in batches.items())
        raise ValueError(
            f"the batch axes disagree ({found}): give each link the same realisations, "
            "or no batch axis if it is common to all"
        ) from None


def select(channels: Kind, index: slice | NDArray[np.intp] | tuple[slice | int, ...]) -> Kind:
    """Return arrays that have all batch axes, at an `index` into those."""
    shape, ranks = channels.batch_shape, map(len, channels.link_axes.values())
    return type(channels)._make(
        x if x is None else np.broadcast_to(x, (*shape, *x.shape[-rank:]))[index]
        for x, rank in zip(channels, ranks, strict=True)
    )


def static_batch_shape(channels: Links, *others: Shape) -> Shape:
    """Broadcast the batch shapes of the links with `others`. Unknown lengths are None."""
    shapes = [*batch_shapes(channels).values(), *others]
    rank = max(map(len, shapes))
    padded = [(1,) * (rank - len(shape)) + tuple(shape) for shape in shapes]
    return tuple(
        next((n for n in lengths if n not in (1, None)), None if None in lengths else 1)
        for lengths in zip(*padded, strict=True)
    )


def batch_shapes(channels: Links) -> dict[str, tuple[int, ...]]:
    """Return the batch axes of each link that exists."""
    return {
        name: tuple(link.shape)[: -len(channels.link_axes[name])]
        for name, link in zip(channels._fields, channels, strict=True)
        if link is not None
    }


def port_coefficients(w: Link, num_ports: int) -> Complexes:
    """Return `w` [..., num_ports] as a finite complex array, or a complex tensor if it is one."""
    if is_tensor(w):
        ops = operations(w)
        is_double = ops.dtype_of(w) in ("float64", "complex128")
        w = ops.cast(w, "complex128" if is_double else "complex64")
    else:
        w = _checks.complex_array("w", w)
    if tuple(w.shape)[-1:] != (num_ports,):
        raise _checks.wrong_shape("w", w.shape, f"[..., {num_ports}], one for a port")
    return w


def running_batch_shape(channels: Links) -> tuple[int | Tensor, ...]:
    """Return the broadcast batch axes, with a scalar tensor for each length that is not static."""
    corners = [
        link[..., 0] if len(axes) == 1 else link[..., 0, 0]
        for link, axes in zip(channels, channels.link_axes.values(), strict=True)
        if link is not None
    ]
    return tuple(operations(*channels).shape(sum(corners[1:], corners[0])))


def _mean_power(link: Complexes) -> Reals:
    """Return the mean of |link|^2 over the last axis, in float64 and without a full-size copy."""
    parts = (np.einsum("...i,...i->...", p, p, dtype=np.float64) for p in (link.real, link.imag))
    return np.asarray(sum(parts) / link.shape[-1])


def stacked(band: MIMOChannels) -> Channels:
    """Return `Channels` whose antennas are the subcarriers, rows and antennas of `band` [..., F].

    Their gain is the power of `band`, summed over all three.
    """
    ops = operations(*band)
    *batch, size = running_batch_shape(band)
    rows, ports, antennas = band.num_rows, band.num_ports, band.num_bs_ant
    cascade = ops.broadcast_to(band.cascade(), (*batch, size, rows, ports, antennas))
    cascade = ops.reshape(cascade, (*batch, size * rows, ports, antennas))
    length = size * rows * antennas
    cascade = ops.reshape(ops.einsum("...rmn->...mrn", cascade), (*batch, ports, length))
    direct = band.bs_ue
    if direct is not None:
        direct = ops.broadcast_to(direct, (*batch, size, rows, antennas))
        direct = ops.reshape(direct, (*batch, length))
    return Channels._make([cascade, ops.ones_like(cascade[..., 0]), direct])
