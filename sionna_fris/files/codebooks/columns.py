"""From columns or arrays of measurements, in their units, to reflection coefficients."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sionna_fris import _checks
from sionna_fris._settings import Kind, check_fields, setting
from sionna_fris.files import limits
from sionna_fris.files.cells import Heading, settings_in
from sionna_fris.files.inputs import Array

# What the `columns` option may call a column.
NAMED = {
    "complex": ("complex", ""),
    "real": ("real", ""),
    "imag": ("imag", ""),
    "amplitude": ("amplitude", "linear"),
    "amplitude_db": ("amplitude", "db"),
    "phase_deg": ("phase", "deg"),
    "phase_rad": ("phase", "rad"),
    "port": ("port", ""),
    "frequency_hz": ("frequency", "hz"),
    "frequency_mhz": ("frequency", "mhz"),
    "frequency_ghz": ("frequency", "ghz"),
    "skip": ("label", ""),
}
_WORDS = "ports", "amplitude_unit", "phase_unit"  # Options in any letter case.
PHASE_UNITS = 'phase_unit="deg" or phase_unit="rad"'
# People paste examples, and numbers alone cannot tell a frequency from a bias: so none is guessed.
ASK_FOR_COLUMNS = (
    f'say what each column holds, as in columns="KIND,KIND,..." (choose from {", ".join(NAMED)})'
)


@dataclass(frozen=True)
class CodebookOptions:
    """The options of `load_codebook`. The units are for columns whose headings have none."""

    variable: str | None = None
    columns: str | None = None
    ports: str | None = setting(None, ("rows", "columns"))
    amplitude_unit: str | None = setting(None, ("linear", "db"))
    phase_unit: str | None = setting(None, ("deg", "rad"))
    num_ports: int | None = setting(None, Kind.COUNT)
    frequency: float | None = setting(None, Kind.POSITIVE)
    impedance: float | None = setting(None, Kind.POSITIVE)
    named: list[Heading] | None = field(default=None, init=False)  # What `columns` lists.

    def __post_init__(self) -> None:
        vars(self).update({k: str(vars(self)[k]).lower() for k in _WORDS if vars(self)[k]})
        check_fields(self)
        if self.variable is not None:
            _checks.instance("variable", self.variable, str, '"codebook"')
        if self.columns is not None:
            _checks.instance("columns", self.columns, str, '"amplitude_db,phase_deg"')
            words = (word.strip().lower() for word in self.columns.split(","))
            names = (_checks.choice("columns", word, NAMED) for word in words)
            vars(self)["named"] = [Heading(name, *NAMED[name]) for name in names]


class Column(NamedTuple):
    """A heading, and a function that returns the numbers under it."""

    heading: Heading
    read: Callable[[], Array]


def coefficients(columns: list[Column], options: CodebookOptions) -> tuple[list[Array], str]:
    """Return the coefficients in each column or pair of columns, and how they were read."""

    def of(*kinds: str) -> list[Column]:
        return [column for column in columns if column.heading.kind in kinds]

    real, imag, plain = of("real"), of("imag"), of("complex")
    amplitudes, phases = of("amplitude") or of("loss"), of("phase") or of("angle")
    if real and len(real) == len(imag):
        parts = _paired(real, imag)
        return [_real(a) + 1j * _real(b) for a, b in parts], "real and imaginary parts"
    if phases and len(amplitudes) == len(phases):
        pairs = [
            (_amplitude(a, options.amplitude_unit), _phasor(p, options.phase_unit))
            for a, p in _paired(amplitudes, phases)
        ]
        if any(a.shape != p.shape for (a, _), (p, _) in pairs):
            raise ValueError("its amplitudes and phases differ in shape: give one for each")
        (_, amplitude_unit), (_, phase_unit) = pairs[0]
        reading = f"amplitude ({amplitude_unit}) and phase ({phase_unit})"
        return [a * p for (a, _), (p, _) in pairs], reading
    # A column that is not understood may be the other half of a coefficient.
    if not (real or imag or amplitudes or of("", "other")):
        if phases and not plain:
            phasors = [_phasor(column, options.phase_unit) for column in phases]
            return [p for p, _ in phasors], f"phase ({phasors[0][1]}), with amplitude 1"
        if plain and not phases:
            return _complex(plain), "complex values"
    texts = ", ".join(str(column.heading) for column in columns[:6])
    raise ValueError(f"the headings {texts} do not tell the coefficients: {ASK_FOR_COLUMNS}")


def sets_of(
    values: list[Array], columns: list[Column], options: CodebookOptions
) -> Array | list[Array]:
    """Return the coefficients as `Codebook` takes them."""
    table = values[0] if len(values) == 1 else np.stack(values, axis=1)
    if labels := [column for column in columns if column.heading.kind == "port"]:
        return _by_port(table, labels[0])
    if table.ndim == 1 or 1 in table.shape:
        return table.ravel()
    headings = [column.heading for column in columns]
    ports = options.ports or _port_axis(table.shape, headings, options.num_ports)
    return table if ports == "rows" else table.T


def _port_axis(shape: tuple[int, ...], headings: list[Heading], num_ports: int | None) -> str:
    for word, axis in ("port", "columns"), ("state", "rows"):
        if sum(bool(re.search(rf"{word}[ _]?\d", h.text.lower())) for h in headings) >= shape[1]:
            return axis
    rows_are_states = any(title.kind == "state" for title in headings)
    if shape[1] == num_ports and (rows_are_states or shape[0] != num_ports):
        return "columns"
    if shape[0] == num_ports != shape[1] and not rows_are_states:
        return "rows"
    if num_ports is None or shape == (num_ports, num_ports):
        fix = 'say which are the ports, with ports="rows" or ports="columns"'
    else:
        fix = f"give a set for each of the {num_ports} ports"
    raise ValueError(
        f"its coefficients fill {shape[0]} rows and {shape[1]} columns: {fix}; or, for a single "
        f"set, skip the other columns: {ASK_FOR_COLUMNS}"
    )


def _by_port(table: Array, column: Column) -> Array | list[Array]:
    labels, owner, sizes = np.unique(column.read(), return_inverse=True, return_counts=True)
    name = column.heading
    if len(labels) == 1:
        return table.ravel()
    if labels[0] not in (0, 1) or (np.diff(labels) != 1).any():
        raise ValueError(f"{name} does not count the ports: number them from 0 or 1, without gaps")
    if table.size == len(labels):
        raise ValueError(
            f"{name} gives each port a single coefficient: give each a row for every state or, "
            "if these are the states of all ports, head the column 'state'"
        )
    limits.check_limit("the codebook", len(labels), limits.MAX_PORTS, "ports")
    groups = np.split(table[np.argsort(owner, kind="stable")], np.cumsum(sizes)[:-1])
    return [group.ravel() for group in groups]


def _paired(first: list[Column], second: list[Column]) -> list[tuple[Column, Column]]:
    """Pair the halves of coefficients by the settings in their headings, or else in order."""
    wanted = [settings_in(column.heading.text) for column in first]
    halves = {settings_in(column.heading.text): column for column in second}
    if len(halves) == len(first) > 1 and len(set(wanted)) > 1:
        if halves.keys() != set(wanted):
            raise ValueError(f"its headings do not pair up, state by state: {ASK_FOR_COLUMNS}")
        second = [halves[settings] for settings in wanted]
    return list(zip(first, second, strict=True))


def _complex(columns: list[Column]) -> list[Array]:
    values = [column.read() for column in columns]
    is_declared = all(column.heading.text == "complex" for column in columns)
    if not is_declared and not any(v.imag.any() or np.isin(v, (1, -1)).all() for v in values):
        name = columns[0].heading
        raise ValueError(f"{name} holds real numbers, which may be anything: {ASK_FOR_COLUMNS}")
    return values


def _real(column: Column) -> Array:
    values = column.read()
    if values.imag.any():
        name = column.heading
        raise ValueError(f"{name} holds complex numbers, not real ones: {ASK_FOR_COLUMNS}")
    return values.real.astype(np.float64)


def _unit(title: Heading, option: str, given: str | None, known: tuple[str, ...]) -> str | None:
    if title.unit and (title.unit not in known or given not in (None, title.unit)):
        other = f"but {option} is {given}" if given else "which does not suit it"
        raise ValueError(f"{title} is in {title.unit}, {other}: {ASK_FOR_COLUMNS}")
    return title.unit or given


def _amplitude(column: Column, given: str | None) -> tuple[Array, str]:
    values, name = _real(column), column.heading
    unit = _unit(column.heading, "amplitude_unit", given, ("db", "linear", "percent"))
    if column.heading.kind == "loss":
        if unit != "db" or values.min() < 0 < values.max():
            raise ValueError(f"{name} is not clearly a loss in dB: {ASK_FOR_COLUMNS}")
        values = -np.abs(values)
    if unit is None and not (values.min() > 0 and values.max() <= 1):
        raise ValueError(
            f"{name} has no unit, and runs from {values.min():g} to {values.max():g}: "
            'give amplitude_unit="db" or amplitude_unit="linear"'
        )
    if unit == "db":
        return 10 ** (values.clip(max=6000) / 20), "dB"
    if values.min() < 0:
        raise ValueError(f"{name} holds {values.min():g}: a linear amplitude is not negative")
    return (values / 100, "%") if unit == "percent" else (values, "linear")


def _phasor(column: Column, given: str | None) -> tuple[Array, str]:
    unit = _unit(column.heading, "phase_unit", given, ("deg", "rad"))
    if unit is None:
        raise ValueError(f"{column.heading} has no unit: give {PHASE_UNITS}")
    if unit == "deg":
        return np.exp(1j * np.deg2rad(_real(column))), "degrees"
    return np.exp(1j * _real(column)), "radians"
