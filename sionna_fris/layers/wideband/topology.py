"""Placing a surface in the topology of Sionna's system-level models: UMi, UMa and RMa."""

from collections.abc import Mapping
from weakref import WeakKeyDictionary, WeakSet

import numpy as np

from sionna_fris.layers.base import check_values
from sionna_fris.shim import backend
from sionna_fris.shim.backend import Block, Tensor

_POSITIONS = ("ut_loc", "bs_loc", "ris_position")
_VECTORS = (*_POSITIONS, "bs_virtual_loc", "ut_orientations", "bs_orientations", "ut_velocities")
_SURFACE = ("ris_position", "ris_orientation")
_ABOUT_THE_BASE_STATION = ("bs_loc", "bs_orientations", "bs_virtual_loc", "los")
_OWN_MODEL = "which holds one topology: give each link a model of its own"
# The topologies that have placed each hop, since several models may be given the same object.
_SHARERS: "WeakKeyDictionary[object, WeakSet[Topology]]" = WeakKeyDictionary()


class Topology:
    """Sets the topology of each link, and remembers what the next call may leave out.

    The surface is an outdoor user at rest in ``bs_ris``, and the base station of ``ris_ue``.

    Attributes:
        lengths: [B, U, 1] in metres, of the way to each user through the surface (``ris_ue``) and
            of the straight one (``bs_ue``), for the links that have been placed.
        is_at_rest: Whether ``bs_ris`` was placed here, so that it is the same at every time step.
        los: The states of the line of sight that were given for ``bs_ris`` or ``ris_ue`` alone.
    """

    def __init__(self, dtype: str) -> None:
        self.lengths: dict[str, Tensor] = {}
        self.is_at_rest = False
        self.los: dict[str, Tensor | bool | str] = {}
        self._dtype = dtype
        self._known: dict[str, Tensor] = {}
        self._place = np.empty(0)
        self._is_displaced = False

    def update(
        self, models: Mapping[str, Block], own_los: Mapping[str, Tensor], **arguments: Tensor
    ) -> None:
        """Give each of the `models`, by name, its part of the `arguments` of ``set_topology``.

        `own_los` is the line of sight of each hop. Any value may be None, for no change.
        """
        given = {name: x for name, x in arguments.items() if x is not None}
        if "bs_loc" in given:
            self._known.pop("bs_virtual_loc", None)  # As Sionna does.
        for name in (*_VECTORS, *_SURFACE):
            if name in given:
                given[name] = self._known[name] = backend.cast(given[name], self._dtype)
        if "in_state" in given and not backend.is_tensor(given["in_state"]):
            given["in_state"] = backend.cast(given["in_state"], "bool")
        sionnas = {name: x for name, x in given.items() if name not in _SURFACE}
        hops = self._hops(models["bs_ris"], sionnas, given) if "bs_ris" in models else {}
        for name, topology in hops.items():
            topology["los"] = self._los(name, own_los[name], sionnas.get("los"))
        for name, topology in {"bs_ue": sionnas, **hops}.items():
            if name in models:
                models[name].set_topology(**topology)
        self.is_at_rest = bool(hops)
        is_placed = "ut_loc" in self._known and "bs_loc" in self._known
        if "bs_ue" in models and is_placed and self._known["bs_loc"].shape[1] == 1:
            self.lengths["bs_ue"] = _distance(self._known["bs_loc"], self._users())
        if hops and given.keys() & _POSITIONS:
            self._claim(models["bs_ris"], models["ris_ue"])

    def check_in_place(self) -> None:
        """Refuse to draw hops that another model has since moved to its own surface."""
        if self._is_displaced:
            raise RuntimeError(
                f"another FRISChannelModel has moved bs_ris or ris_ue, {_OWN_MODEL}, or give "
                "set_topology the ris_position again before each draw"
            )

    def _claim(self, *hops: object) -> None:
        """Tell the other models that have these `hops` whether their surface has been moved."""
        self._is_displaced = False
        if backend.is_eager():
            self._place = backend.to_numpy(self._at("ris_position"))
            for hop in hops:
                _SHARERS.setdefault(hop, WeakSet()).add(self)
                for other in _SHARERS[hop]:
                    other._is_displaced = not np.array_equal(other._place, self._place)

    def _los(self, name: str, own: Tensor, for_all: Tensor) -> Tensor:
        """Return the state to give a hop now, or None to leave it as it is."""
        if own is not None:
            self.los[name] = own
        if name in self.los:
            return None if own is None and for_all is None else self.los[name]
        is_for_each_user = len(getattr(for_all, "shape", ())) > 0
        return None if name == "bs_ris" and is_for_each_user else for_all

    def _users(self) -> Tensor:
        """Return [B, U, 3], where the users are as seen from the real base station.

        Wrap-around shows a user a copy of the whole site, in which the surface has moved too.
        """
        users, virtual = self._known["ut_loc"], self._known.get("bs_virtual_loc")
        return users if virtual is None else users - (virtual[:, 0] - self._known["bs_loc"])

    def _hops(
        self, bs_ris: object, sionnas: dict[str, Tensor], given: dict[str, Tensor]
    ) -> dict[str, dict[str, Tensor]]:
        """Return the arguments for the two links of the surface."""
        for name in (*_POSITIONS, "ris_orientation"):
            if name not in self._known:
                raise ValueError(f"{name} is not set: give it in the first call of set_topology")
        bs = self._known["bs_loc"]
        if tuple(bs.shape)[1:] != (1, 3):
            raise ValueError(
                f"bs_loc has shape {tuple(bs.shape)}: give [batch size, 1, 3], "
                "since a surface serves one base station"
            )
        position, orientation = self._at("ris_position"), self._at("ris_orientation")
        if backend.is_eager() and abs(backend.to_numpy(orientation)).max() > 2 * np.pi + 1e-6:
            raise ValueError("ris_orientation has an angle above 2 pi: give radians, not degrees")
        users = self._users()
        first = {name: x for name, x in sionnas.items() if name in ("bs_loc", "bs_orientations")}
        second = {name: x for name, x in sionnas.items() if name not in _ABOUT_THE_BASE_STATION}
        first["ut_orientations"] = second["bs_orientations"] = orientation
        # Sionna draws new large-scale parameters whenever it is given a position.
        if given.keys() & _POSITIONS:
            first["ut_loc"] = second["bs_loc"] = position
            first["bs_virtual_loc"] = _off_the_vertical(bs, position, "the base station")
            first.update(_at_rest(bs_ris, position))
        if given.keys() & {*_POSITIONS, "bs_virtual_loc"}:
            copies = position + (self._known["ut_loc"] - users)
            second["bs_virtual_loc"] = _off_the_vertical(copies, self._known["ut_loc"], "a user")
        self.lengths["ris_ue"] = _distance(bs, position) + _distance(position, users)
        return {"bs_ris": first, "ris_ue": second}

    def _at(self, name: str) -> Tensor:
        """Return the surface's position or orientation as [B, 1, 3]."""
        value, bs = self._known[name], self._known["bs_loc"]
        shape, size = tuple(value.shape), bs.shape[0]
        fits = shape[-1:] == (3,) and shape[1:-1] in ((), (1,))
        if not fits or (len(shape) > 1 and size is not None and shape[0] not in (1, size, None)):
            raise ValueError(f"{name} has shape {shape}: give [3], or [{size}, 3] for the batch")
        check_values(name, -backend.absolute(value), "finite numbers", -1e30)
        return backend.reshape(value, (-1, 1, 3)) + backend.zeros_like(bs)


def _distance(start: Tensor, end: Tensor) -> Tensor:
    return backend.sqrt(backend.reduce_sum((end - start) ** 2, -1, True))


def _off_the_vertical(starts: Tensor, ends: Tensor, who: str) -> Tensor:
    """Return `starts` as [B, 1, U, 3], each moved by 1 cm if it is straight above or below its end.

    Sionna 1 divides by their horizontal distance.
    """
    if backend.is_eager() and not backend.to_numpy(_distance(starts, ends)).all():
        raise ValueError(f"ris_position is the place of {who}: move them apart")
    is_vertical = backend.like(_distance(starts[..., :2], ends[..., :2]) < 1e-6, starts)
    return (starts + is_vertical * backend.like([0.01, 0, 0], starts))[:, None]


def _at_rest(bs_ris: object, position: Tensor) -> dict[str, Tensor]:
    """Return the state of a surface that stands still, with no wall or car around it."""
    kind = getattr(getattr(bs_ris, "_scenario", None), "scenario_kind", None)
    never = backend.cast(backend.zeros_like(position[..., 0]), "bool")
    # In Sionna 2, halls hold everything indoors, and RMa puts whoever is outdoors in a car.
    state = {"in_state": ~never if kind in ("inh", "inf") else never}
    if kind == "rma":
        state["in_car"] = never
    return {"ut_velocities": backend.zeros_like(position), **state}


def check_models(models: Mapping[str, object]) -> None:
    """Refuse `models`, by name, that cannot each hold a topology of their own."""
    names: dict[int, str] = {}
    for name, model in models.items():
        if not hasattr(model, "set_topology"):
            raise TypeError(
                f"{name} is a {type(model).__name__}, which has no topology: give UMi, UMa or RMa "
                "for every link, or call set_topology on the links that have one"
            )
        if names.setdefault(id(model), name) != name:
            raise ValueError(f"{names[id(model)]} and {name} are one object, {_OWN_MODEL}")
