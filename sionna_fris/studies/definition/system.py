"""The scenario, the codebook and the ports that a study's tables describe."""

import dataclasses
from collections.abc import Callable, Mapping
from functools import lru_cache

import numpy as np

from sionna_fris import _checks, _settings
from sionna_fris._encoding import check_keys, from_table, keywords
from sionna_fris._settings import FLAT, NONE, OFDM, Table, flag_of, picked
from sionna_fris.files import limits
from sionna_fris.hardware import HARDWARE
from sionna_fris.hardware.base import Hardware
from sionna_fris.hardware.coupling import Coupling
from sionna_fris.model.channels import Links
from sionna_fris.model.codebook import Codebook, check_codebook
from sionna_fris.model.scenario import Scenario
from sionna_fris.model.surface import Surface
from sionna_fris.solvers.methods.fixed_ports import layout
from sionna_fris.solvers.methods.particle_swarm import sub_areas
from sionna_fris.solvers.problem import check_groups

SURFACE_KEYS = ("side", "aperture", "rows", "cols", "spacing")
KEYS_OF_ANY_LINK = (*SURFACE_KEYS, "direct_link")
SCENARIO_KEYS = (*SURFACE_KEYS, *keywords(Scenario, "surface"))
_PRESETS: dict[str, Callable[[], Scenario]] = {"physical": Scenario, "paper": Scenario.paper}
_CODEBOOKS = ("uniform", "random", "phase_dependent")  # Constructors of `Codebook`.
_MATRIX = "matrix"
_COUPLING_KEYS = {
    "isotropic": ("surface", "loss", "off"),
    "dipoles": ("surface", "length", "loss", "off"),
    _MATRIX: ("scattering", "off"),
}
_OFF_PORTS = {"absorbing": 0, "open": 1, "short": -1}


def scenario_from(name: str, table: object, link: str, preset: str = "physical") -> Scenario:
    """Return the ``preset``, changed by `table`. Only the flat `link` takes more than a surface."""
    if link != FLAT and isinstance(table, Mapping):
        for key in sorted(OFDM.keys() & table.keys()):
            fix = f"give {flag_of(key)}, or {key} in [link]"
            raise ValueError(f"{key} in {name} is for the flat link: {fix}")
        return varied(Scenario(), check_keys(f"{name}, with this link,", table, KEYS_OF_ANY_LINK))
    changes = check_keys(name, table, ["preset", *SCENARIO_KEYS])
    preset = _checks.choice("preset", changes.get("preset", preset), _PRESETS)
    return varied(_PRESETS[preset](), changes)


def varied(scenario: Scenario, changes: Table) -> Scenario:
    """Return a new scenario, with those of the `changes` that are among `SCENARIO_KEYS`.

    ``side`` keeps the aperture, as in the paper; ``rows`` and ``cols`` keep the spacing.
    """
    for one, other in (("side", "rows"), ("side", "cols"), ("aperture", "spacing")):
        if one in changes and other in changes:
            raise ValueError(f"{one} and {other} are both set: give one of them")
    old = scenario.surface
    if "side" in changes:
        old = Surface.square(changes["side"], old.cols * old.spacing)
    surface = dataclasses.replace(old, **picked(changes, ["rows", "cols", "spacing"]))
    if "aperture" in changes:
        spacing = _checks.positive("aperture", changes["aperture"]) / surface.cols
        surface = dataclasses.replace(surface, spacing=spacing)
    limits.check_limit("the surface", surface.num_ports, limits.MAX_PORTS, "ports")
    fields = picked(changes, keywords(Scenario, "surface"))
    if scenario.num_users == 1:
        fields.setdefault("num_users", None)  # A list with an entry for each user may then set it.
    return dataclasses.replace(scenario, surface=surface, **fields)


def codebook_of(given: Codebook | Mapping, size: object, num_ports: int, seed: int) -> Codebook:
    """Return the codebook that `given` is or describes, at the swept `size` if there is one."""
    if not isinstance(given, Mapping):
        check_codebook(given, num_ports)
        if size is not None:
            raise ValueError(
                "sweep.codebook_size cannot resize a given codebook: give its kind instead, "
                "such as 'uniform'"
            )
        return given
    kind = _checks.choice("codebook kind", given.get("kind", "uniform"), _CODEBOOKS)
    make: Callable[..., Codebook] = getattr(Codebook, kind)
    options: Table = {"size": _settings.CODEBOOK_SIZE, "num_ports": num_ports, "seed": seed}
    options |= check_keys("codebook", given, ["kind", *keywords(make, "num_ports")])
    if size is not None:
        options["size"] = size
    count = _checks.integer("codebook size", options["size"])
    limits.check_limit("the codebook", count, limits.MAX_CODEWORDS, "codewords")
    entries = count * num_ports if kind == "random" else count
    limits.check_limit("the codebook", entries, limits.MAX_CODEBOOK_ENTRIES, "entries")
    return make(**picked(options, keywords(make)))


def coupling_of(
    given: object, swept: Table, surface: Surface | None, num_ports: int
) -> Coupling | None:
    """Return the coupling that `given` is or describes, with those `swept` values that are its own.

    `surface` is the scenario's, and None for stored channels.
    """
    table, changes = _as_table(given), picked(swept, _settings.COUPLING_MODEL, "coupling_")
    if changes and given is None and "coupling" not in swept:
        name = f"sweep.coupling_{min(changes)}"
        raise ValueError(f"{name} has no coupling to change: set coupling='isotropic'")
    named = swept.get("coupling", table.pop("model"))
    model = _checks.choice("coupling", NONE if named is None else named, [*_COUPLING_KEYS, NONE])
    table |= changes
    if "coupling" in swept:  # The settings of the sweep's other models play no part.
        check_keys("coupling", table, [*_COUPLING_KEYS["dipoles"], "scattering"])
        table = picked(table, _COUPLING_KEYS.get(model, ()))
    if model == NONE:
        return None
    options = check_keys(f"the coupling {model!r}", table, _COUPLING_KEYS[model])
    options["off"] = off_coefficient(options.get("off", 0))
    if model == _MATRIX:
        coupling = _of_matrix(given, options, swept, surface)
    else:
        limits.check_limit("the coupling", num_ports, limits.MAX_COUPLED_PORTS, "ports")
        grid = _layout(options.pop("surface", None), surface, num_ports)
        for key in options.keys() - {"off"}:
            _checks.real(key, options[key], 0)
        coupling = _of_model(model, grid, num_ports // grid.num_ports, **options)
    coupling.check_ports(num_ports)
    return coupling


def hardware_of(given: object, source: Scenario | Links, no: float) -> Hardware | None:
    """Return the ports that `given` is or describes. Any noise of theirs is `no` by default."""
    if given is None or given == NONE or isinstance(given, Hardware):
        return given if isinstance(given, Hardware) else None
    table = dict(given) if isinstance(given, Mapping) else {"kind": given}
    kind = _checks.choice("hardware kind", table.pop("kind", None), HARDWARE)
    left_out = keywords(HARDWARE[kind], *table)
    if "behind" in left_out and isinstance(source, Scenario):
        table["behind"] = source.rows_behind
    table |= picked({"no": no}, left_out)
    return from_table(f"the hardware {kind!r}", HARDWARE[kind], table)


def groups_of(given: object, source: Scenario | Links, num_active: int) -> Table:
    """Return `groups` and `group_sizes` for `num_active` ports, shared evenly, or nothing."""
    count, surface = source.num_ports, getattr(source, "surface", None)
    given = getattr(source, "groups", NONE) if given is None else given
    if isinstance(given, int):
        labels = np.arange(count) * _checks.integer("groups", given) // count
    elif not isinstance(given, str):
        labels = np.asarray(given)
    elif _checks.choice("groups", given, (NONE, "sub_areas")) == NONE:
        return {}
    else:
        corners, sizes = sub_areas(layout(surface, count), num_active)
        cells = np.divmod(np.arange(count), layout(surface, count).rows)[::-1]
        offsets = np.transpose(cells)[:, None] - corners
        labels = ((offsets >= 0) & (offsets < sizes)).all(axis=2).argmax(axis=1)
    each, rest = divmod(num_active, num_groups := len(np.unique(labels)) or 1)
    if rest:
        raise ValueError(
            f"num_active={num_active} is not valid: give a multiple of the {num_groups} groups"
        )
    labels, sizes = check_groups(labels, [each] * num_groups, count)
    groups = {"groups": tuple(labels.tolist()), "group_sizes": tuple(sizes.tolist())}
    return groups if num_groups > 1 else {}


def off_coefficient(given: object) -> complex:
    """Return the reflection coefficient of an off port, from a word, a number or [real, imag]."""
    if isinstance(given, str):
        return _OFF_PORTS[_checks.choice("off", given, _OFF_PORTS)]
    if isinstance(given, list | tuple) and len(given) == 2:
        return complex(*(_checks.real("off", part) for part in given))
    return given if isinstance(given, complex) else _checks.real("off", given)


def _as_table(given: object) -> Table:
    if isinstance(given, Coupling):
        return {"model": _MATRIX, "scattering": given.scattering, "off": given.off}
    if isinstance(given, Mapping):
        return {"model": _MATRIX if "scattering" in given else "isotropic", **given}
    if given is not None:
        _checks.instance("coupling", given, str, "'isotropic', a dict or a Coupling")
    return {"model": given}


def _of_matrix(given: object, options: Table, swept: Table, surface: Surface | None) -> Coupling:
    fix = "give the name of a model, such as coupling='isotropic', which follows the surface"
    if "scattering" not in options:
        raise ValueError("the coupling 'matrix' has no key 'scattering': add it, or give a file")
    for name in picked(swept, SURFACE_KEYS):
        raise ValueError(f"sweep.{name} moves the ports, but coupling is one matrix: {fix}")
    if not isinstance(given, Coupling):
        return Coupling(**options)
    made_for = given.to_dict().get("surface")
    if surface is not None and made_for is not None and Surface(**made_for) != surface:
        raise ValueError(f"coupling is {given!r}, but the scenario has {surface}: {fix}")
    return given if options["off"] == given.off else Coupling(**options)


def _layout(given: object, of_scenario: Surface | None, num_ports: int) -> Surface:
    if of_scenario is not None:
        if given is not None:
            raise ValueError("coupling has a surface, and so has the scenario: remove the first")
        return of_scenario
    if given is None:
        raise ValueError(
            "stored channels do not say where their ports are: give the coupling a surface, "
            "with its rows, cols and spacing in wavelengths"
        )
    name = "the coupling's surface"
    surface = given if isinstance(given, Surface) else from_table(name, Surface, given)
    if isinstance(given, Mapping) and "spacing" not in given:
        raise ValueError(f"{name} has no spacing: give it, in wavelengths")
    if surface.num_ports != num_ports:
        raise ValueError(f"{name} is {surface}: give one with {num_ports} ports")
    return surface


@lru_cache(maxsize=8)
def _of_model(model: str, surface: Surface, count: int, **options: object) -> Coupling:
    """Return one object for all the points that share it, since it holds [M, M] matrices."""
    coupling: Coupling = getattr(Coupling, model)(surface, **options)
    return coupling.joined(*[coupling] * (count - 1)) if count > 1 else coupling
