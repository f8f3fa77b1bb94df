"""What `Channels` and `MIMOChannels` share: three links, their shapes, and their sum."""

import math
from collections.abc import Iterable
from typing import ClassVar, NamedTuple, Protocol, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sionna_fris import _checks
from sionna_fris.shim.dispatch import Complexes, Reals, Tensor, is_tensor, operations, scaled

Link: TypeAlias = ArrayLike | Tensor
_TAKE = "for some of the realisations, use channels.take(slice(10)) or channels.take([0, 5])"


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
        return int(self.ris_ue.shape[-2]) if self._has_rows else 1

    @property
    def _has_rows(self) -> bool:
        return "rows" in self.link_axes["ris_ue"]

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
            >>> fris.Channels([[1], [2]], [1, 1], [5]).reference_gain
            25.0
        """
        ops = operations(*self)
        if not ops.is_eager():
            raise ValueError(
                "reference_gain reads the values of the channels, which a compiled function does "
                "not have: compute it outside, from eager channels or the Scenario"
            )
        links: list[Complexes] = [x if x is None else ops.to_numpy(x) for x in self._with_rows()]
        bs_ris, ris_ue, bs_ue = links
        if bs_ue is not None and bs_ue.any():
            return float(_mean_power(bs_ue).mean())
        through_port = _mean_power(bs_ris) * _mean_power(np.swapaxes(ris_ue, -1, -2))
        return float(through_port.mean()) or 1.0

    def _with_rows(self) -> tuple[Complexes, Complexes, Complexes | None]:
        """Return the links [..., M, N], [..., R, M] and [..., R, N] or None."""
        if self._has_rows:
            return self.bs_ris, self.ris_ue, self.bs_ue
        direct = None if self.bs_ue is None else self.bs_ue[..., None, :]
        return self.bs_ris, self.ris_ue[..., None, :], direct

    def as_mimo(self) -> "Links":
        """Return the same links as `MIMOChannels`."""
        raise NotImplementedError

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
            >>> fris.Channels([[1], [2]], [1, 1j], [5]).effective([1, 1j]).tolist()
            [(4+0j)]
        """
        on_ports = operations(*self).like(port_coefficients(w, self.num_ports), self.bs_ris)
        bs_ris, ris_ue, bs_ue = self._with_rows()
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
        return total if self._has_rows else total[..., 0, :]

    def scaled(self, factor: Reals | float) -> Self:
        """Return channels whose effective channel is a real `factor` times that of these."""
        direct = None if self.bs_ue is None else scaled(self.bs_ue, factor)
        return self._replace(ris_ue=scaled(self.ris_ue, factor), bs_ue=direct)

    def joined(self, *others: "Links") -> Self:
        """Return the ports of these and of `others` as one surface, with the direct link of these.

        No wave passes from one surface to another.

        Example:
            >>> fris.Channels([[1]], [1], [5]).joined(fris.Channels([[2]], [3])).effective([1, 1])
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
            >>> fris.Channels([[1], [2]], [1, 1], [5]).without_direct().effective([1, 1]).tolist()
            [(3+0j)]
        """
        return self._replace(bs_ue=None)

    def take(self, indices: slice | ArrayLike) -> Self:
        """Return some realisations, counted along the flattened batch, on one batch axis.

        Links common to all realisations are not copied, and nor is a slice of a single batch axis.

        Args:
            indices: A slice, an integer or a list of integers.

        Example:
            >>> fris.Scenario().sample(100, seed=0).take([0, 5]).batch_shape
            (2,)
        """
        shape = self.batch_shape or (1,)
        where: tuple[slice | NDArray[np.intp], ...]
        if not isinstance(indices, slice):
            where = np.unravel_index(np.atleast_1d(np.asarray(indices)), shape)
        elif len(shape) > 1:
            where = np.unravel_index(np.arange(*indices.indices(math.prod(shape))), shape)
        else:
            where = (indices,)

        def pick(name: str, link: Complexes | None) -> Complexes | None:
            rank = len(self.link_axes[name])
            if link is None or (link.ndim == rank and name != "ris_ue"):
                return link
            return np.broadcast_to(link, shape + tuple(link.shape)[-rank:])[where]

        return type(self)._make([pick(name, link) for name, link in self._asdict().items()])


Kind = TypeVar("Kind", bound=Links)


def links_of(kind: type[Kind], links: Iterable[Complexes | None]) -> Kind:
    """Return two or three `links` as channels of `kind`, unchecked. Two have no direct link."""
    return kind._make([*links, None][:3])


def checked(channels: Kind) -> Kind:
    """Return the same kind of channels, as finite complex arrays whose shapes agree."""
    bs_ris, ris_ue, bs_ue = channels
    channels = type(channels)._make(
        [
            _checks.complex_array("bs_ris", bs_ris),
            _checks.complex_array("ris_ue", ris_ue),
            None if bs_ue is None else _checks.complex_array("bs_ue", bs_ue),
        ]
    )
    check_shapes(channels)
    return channels


def check_shapes(channels: Links) -> None:
    """Refuse links whose shapes disagree. Axes of unknown length (None) pass as batch axes."""
    shapes = {k: tuple(v.shape) for k, v in channels._asdict().items() if v is not None}
    if len(shapes["bs_ris"]) < 2 or 0 in shapes["bs_ris"][-2:]:
        raise ValueError(
            f"bs_ris has shape {shapes['bs_ris']}: give [..., ports, antennas], "
            "with at least one of each"
        )
    lengths = dict(zip(channels.link_axes["bs_ris"], shapes["bs_ris"][-2:], strict=True))
    if "rows" in channels.link_axes["ris_ue"]:
        lengths["rows"] = _num_rows(shapes)
    for name, shape in shapes.items():
        axes = channels.link_axes[name]
        wanted = ", ".join(str(lengths[axis]) for axis in axes)
        if shape[-1:] != (lengths[axes[-1]],):
            raise ValueError(
                f"{name} has shape {shape} but bs_ris {shapes['bs_ris']} has {lengths[axes[-1]]} "
                f"{axes[-1]}: give {name} as [..., {wanted}]"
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


def _num_rows(shapes: dict[str, tuple[int, ...]]) -> int:
    """Return the number of rows, on which the two links to them must agree."""
    ris_ue, bs_ue = shapes["ris_ue"], shapes.get("bs_ue")
    if len(ris_ue) < 2 or ris_ue[-2] == 0:
        raise ValueError(
            f"ris_ue has shape {ris_ue}: give [..., rows, ports] with at least one row, "
            "or use Channels for a single receive antenna"
        )
    if bs_ue is not None and bs_ue[-2:-1] != ris_ue[-2:-1]:
        raise ValueError(
            f"bs_ue has shape {bs_ue} but ris_ue {ris_ue} has {ris_ue[-2]} rows: "
            f"give bs_ue as [..., {ris_ue[-2]}, {shapes['bs_ris'][-1]}]"
        )
    return ris_ue[-2]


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
        raise ValueError(f"w has shape {tuple(w.shape)}: give [..., {num_ports}], one for a port")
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
