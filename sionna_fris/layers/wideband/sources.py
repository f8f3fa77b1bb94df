"""The Sionna models from which the three links are drawn: checking, saving and placing them."""

from collections.abc import Mapping
from weakref import WeakKeyDictionary, WeakSet

import numpy as np

from sionna_fris import _checks
from sionna_fris.layers.base import Config, check_values
from sionna_fris.link.pipeline import DIRECTIONS
from sionna_fris.shim import backend
from sionna_fris.shim.backend import Block, Tensor, phy, static_value

LINKS = ("bs_ris", "ris_ue", "bs_ue")
_RAYLEIGH = ("num_rx", "num_rx_ant", "num_tx", "num_tx_ant", "precision")
# Light covers 300 km in this time, in seconds.
_LONGEST_LIKELY_DELAY = 1e-3
# Carriers that differ by less than this share are one, rounded in two ways.
_CARRIER_TOLERANCE = 0.01
_POSITIONS = ("ut_loc", "bs_loc", "ris_position")
_ORIENTATIONS = ("ut_orientations", "bs_orientations", "ris_orientation")
_VECTORS = (*_POSITIONS, *_ORIENTATIONS, "bs_virtual_loc", "ut_velocities")
_SURFACE = ("ris_position", "ris_orientation", "bs_ris_los", "ris_ue_los")
_ARGUMENTS = (*_VECTORS, *_SURFACE, "in_state", "los")
_ABOUT_THE_BASE_STATION = ("bs_loc", "bs_orientations", "bs_virtual_loc", "los")
_OWN_MODEL = "which holds one topology: give each link a model of its own"
# The topologies that have placed each hop, since several models may be given the same object.
_SHARERS: "WeakKeyDictionary[object, WeakSet[Topology]]" = WeakKeyDictionary()


def check_delay(name: str, value: float) -> float:
    """Return `value` as a delay in seconds, with a warning if it looks like another unit."""
    delay = _checks.real(name, value, 0)
    if delay > _LONGEST_LIKELY_DELAY:
        _checks.warn(
            f"{name}={delay:g} is taken as seconds: for {delay:g} ns, give {delay * 1e-9:g}"
        )
    return delay


def common_direction(direction: str | None, models: Mapping[str, Block]) -> str:
    """Return the direction that the argument and the models agree on."""
    stated = {name: _setting(model, "direction") for name, model in models.items()}
    if direction is not None:
        stated["direction"] = _checks.choice("direction", direction, DIRECTIONS)
    known = {name: value for name, value in stated.items() if value in DIRECTIONS}
    if len(set(known.values())) > 1:
        found = ", ".join(f"{name} is {value!r}" for name, value in known.items())
        raise ValueError(f"the directions disagree ({found}): build every link for the same one")
    return str(next(iter(known.values()), "downlink"))


def check_carriers(models: Mapping[str, object]) -> None:
    """Warn if the `models`, by name, and their antenna arrays were built for several carriers."""
    carriers = {}
    for name, model in models.items():
        carriers[name] = static_value(_setting(model, "carrier_frequency"))
        for end in ("bs_array", "ut_array", "tx_array", "rx_array"):
            array = _setting(model, end)
            # The carrier scales an array's positions, so it is nothing to a lone antenna.
            if np.any(static_value(_setting(array, "ant_pos"))):
                wavelength = static_value(_setting(array, "lambda_0"))
                carriers[f"the {end} of {name}"] = wavelength and phy.SPEED_OF_LIGHT / wavelength
    known = {name: float(carrier) for name, carrier in carriers.items() if carrier}
    first = next(iter(known), "")
    for name, carrier in known.items():
        if abs(carrier / known[first] - 1) > _CARRIER_TOLERANCE:
            _checks.warn(
                f"{first} was built for {known[first] / 1e9:.4g} GHz but {name} for "
                f"{carrier / 1e9:.4g} GHz: give every link and array the same carrier_frequency"
            )
            return


def to_saved(name: str, model: Block | None) -> Block | list[object] | None:
    """Return the link `name` in a form that Keras can save."""
    if type(model) is phy.channel.RayleighBlockFading:
        return [getattr(model, setting) for setting in _RAYLEIGH]
    if model is not None and not hasattr(model, "get_config"):
        raise ValueError(
            f"{name} is a {type(model).__name__}, which does not tell what it was built with and "
            "so cannot be saved: build the link again in code, or give a subclass that has "
            "get_config and from_config and is registered with Keras"
        )
    return model


def from_saved(saved: Block | list[object] | None) -> Block | None:
    """Return the link whose `to_saved` this is."""
    return phy.channel.RayleighBlockFading(*saved) if isinstance(saved, list) else saved


def _setting(model: object, name: str) -> Tensor:
    """Return what a Sionna object was built with, or None.

    Few settings have public properties: CDL keeps its own, and UMi's are in its scenario.
    """
    owner = getattr(model, "_scenario", model)
    return getattr(owner, name, getattr(owner, f"_{name}", None))


class Topology:
    """Sets the topology of each UMi, UMa or RMa, and remembers what the next call may leave out.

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

    def update(self, models: Mapping[str, Block], scope: Config, **others: Tensor) -> None:
        """Give each of the `models` its part of the arguments in the `scope` of set_topology."""
        arguments = {name: scope[name] for name in _ARGUMENTS} | others
        given = {name: x for name, x in arguments.items() if x is not None}
        if "bs_loc" in given:
            self._known.pop("bs_virtual_loc", None)  # As Sionna does.
        for name in _VECTORS:
            if name in given:
                given[name] = self._known[name] = backend.cast(given[name], self._dtype)
        if "in_state" in given and not backend.is_tensor(given["in_state"]):
            given["in_state"] = backend.cast(given["in_state"], "bool")
        sionnas = {name: x for name, x in given.items() if name not in _SURFACE}
        hops = self._hops(models["bs_ris"], sionnas, given) if "bs_ris" in models else {}
        for name, topology in hops.items():
            topology["los"] = self._los(name, given.get(f"{name}_los"), given.get("los"))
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
            fix = "[batch size, 1, 3], since a surface serves one base station"
            raise _checks.wrong_shape("bs_loc", bs.shape, fix)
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
            raise _checks.wrong_shape(name, shape, f"[3], or [{size}, 3] for the batch")
        check_values(name, -backend.absolute(value), "finite numbers", -1e30)
        return backend.reshape(value, (-1, 1, 3)) + backend.zeros_like(bs)


def _distance(start: Tensor, end: Tensor) -> Tensor:
    return backend.sqrt(backend.reduce_sum((end - start) ** 2, -1, keepdims=True))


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


def check_placeable(models: Mapping[str, object]) -> None:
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
