"""Reading a codebook from one file, or from a file for each state."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sionna_fris.files import limits
from sionna_fris.files.codebooks.columns import CodebookOptions, coefficients, sets_of
from sionna_fris.files.codebooks.tables import array_columns, sheet_of, table_columns
from sionna_fris.files.formats import touchstone
from sionna_fris.files.formats.archives import read_sheets
from sionna_fris.files.formats.detection import TEXT_SUFFIXES, format_of, variables_in
from sionna_fris.files.inputs import Array, Inputs, frequency_warnings, span_of
from sionna_fris.files.text import read_table
from sionna_fris.model.codebook import Codebook, check_codebook

Source = limits.PathLike | Sequence[limits.PathLike]

_LARGEST_PASSIVE = 1.001  # Tables round their numbers.
_SAME_IMPEDANCE = 1e-3  # Relative: a field solver finds each run's reference anew.


class _Contents(NamedTuple):
    """Coefficients as `Codebook` takes them, and how they were read."""

    sets: Array | list[Array]
    reading: str
    frequencies: list[float]
    guesses: list[str]
    impedance: complex | None = None  # The reference in ohms, if the file has one.


def load_codebook(
    path: Source,
    *,
    variable: str | None = None,
    columns: str | None = None,
    ports: str | None = None,
    amplitude_unit: str | None = None,
    phase_unit: str | None = None,
    num_ports: int | None = None,
    frequency: float | None = None,
    impedance: float | None = None,
) -> Codebook:
    """Read a codebook from Touchstone, CSV, TSV, ``.xlsx``, ``.mat`` or ``.npy`` files.

    The headings say whether a table holds complex values, real and imaginary parts, or
    amplitudes and phases, and in which units. What they leave open is asked for. Codewords are
    numbered from 0, in the order of the file or the files.

    Args:
        path: The file. Or a file for each state, Touchstone or tables: a list, taken in its order,
            or a folder, taken in natural order (``state2`` before ``state10``).
        variable: The variable or the sheet that holds the codebook; for Touchstone files, the
            parameter, which is ``"S11"`` if left out.
        columns: What each column holds, in place of the headings: ``complex``, ``real``,
            ``imag``, ``amplitude`` (linear), ``amplitude_db``, ``phase_deg``, ``phase_rad``,
            ``port``, ``frequency_hz``, ``frequency_mhz``, ``frequency_ghz`` or ``skip``, joined
            by commas. A single word stands for all columns.
        ports: ``"rows"`` or ``"columns"``: which of them are the ports, in a matrix.
        amplitude_unit: ``"linear"`` or ``"db"`` (20 log10), if the heading has none.
        phase_unit: ``"deg"`` or ``"rad"``, if the heading has none.
        num_ports: The number of ports, M. A codebook for each port must have as many sets.
        frequency: In hertz, if the files sweep it. The nearest sample is taken, with a warning
            that names it if it is not this frequency.
        impedance: The reference in ohms to which Touchstone files are renormalised. If left out,
            they keep their own, which must then be the same for all states.

    Returns:
        The codebook: L coefficients for all ports, or a set for each of M ports.

    Raises:
        ValueError: If a file is damaged, past a limit, or can be read in two ways, or if
            `frequency` is outside the sweep.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     for state, s11 in enumerate(["0.9 0", "0 -0.8"]):
        ...         lines = ["# GHz S RI R 50", "3.4 1 0", f"3.5 {s11}"]
        ...         _ = pathlib.Path(folder, f"state{state}.s1p").write_text("\\n".join(lines))
        ...     load_codebook(folder, frequency=3.5e9).values.tolist()
        [(0.9+0j), -0.8j]
    """
    return read_codebook(Inputs(), **locals())


def read_codebook(inputs: Inputs, path: Source, **keywords: Any) -> Codebook:
    """Return what `load_codebook` does, as one of these `inputs`."""
    options = CodebookOptions(**keywords)
    files = limits.as_paths("path", path)
    label = f"{files[0]} and {len(files) - 1} more" if files[1:] else files[0]
    with limits.naming(label):
        if files[1:] or files[0].is_dir():
            contents = _read_states(files if files[1:] else _state_files(files[0]), options)
        else:
            contents = _read_file(files[0], options)
        codebook = _codebook(contents.sets)
        check_codebook(codebook, options.num_ports)
    moduli = np.abs(np.hstack(sets) if isinstance(sets := contents.sets, list) else sets)
    span = " to ".join(dict.fromkeys(f"{value:.4g}" for value in (moduli.min(), moduli.max())))
    texts = [*contents.guesses, *frequency_warnings(options.frequency, contents.frequencies)]
    if moduli.max() > _LARGEST_PASSIVE:
        texts.append(
            f"its amplitudes, read from {contents.reading}, are {span}, and a passive surface's "
            "are at most 1: unless the surface amplifies, check the columns and their units"
        )
    owners = "all" if codebook.num_ports is None else f"each of {codebook.num_ports}"
    count = f"{codebook.size} codeword{'s' * (codebook.size > 1)}"
    at = f" at {span_of(contents.frequencies)}" if contents.frequencies else ""
    reading = f"{count} for {owners} ports, from {contents.reading}{at}; amplitudes {span}"
    reading += f", for {contents.impedance:.5g} ohms" if contents.impedance else ""
    inputs.files += files
    inputs.report("Codebook", label, reading, texts)
    return codebook


def _codebook(sets: Array | list[Array]) -> Codebook:
    is_shared = np.ndim(sets[0]) == 0
    count, size = (1, len(sets)) if is_shared else (len(sets), max(map(len, sets)))
    limits.check_limit("the codebook", count, limits.MAX_PORTS, "ports")
    limits.check_limit("the codebook", size, limits.MAX_CODEWORDS, "codewords")
    limits.check_limit("the codebook", count * size, limits.MAX_CODEBOOK_ENTRIES, "entries")
    with warnings.catch_warnings(action="ignore"):  # Ours about amplitudes also names the file.
        return Codebook(sets)


def _state_files(folder: Path) -> list[Path]:
    """Return the Touchstone files of a folder, or else its tables, in natural order."""
    files = [f for f in folder.iterdir() if f.is_file() and not f.name.startswith((".", "~"))]
    networks = [file for file in files if touchstone.SUFFIX.fullmatch(file.suffix)]
    tables = [file for file in files if file.suffix.lower() in TEXT_SUFFIXES]
    if not (networks or tables):
        raise ValueError("it holds no Touchstone files or tables: give one file for each state")
    return sorted(networks or tables, key=lambda file: (_natural_key(file.stem), file.name))


def _natural_key(name: str) -> list[str | float]:
    """Return a key that sorts the numbers in names by their values.

    Example:
        >>> sorted(["v10", "v2.5", "v2.25", "V1"], key=_natural_key)
        ['V1', 'v2.25', 'v2.5', 'v10']
    """
    parts = re.split(r"([0-9]+(?:\.[0-9]+)?)", name.lower())
    return [float(part) if index % 2 else part for index, part in enumerate(parts)]


def _read_states(files: Sequence[Path], options: CodebookOptions) -> _Contents:
    """Return one codeword from each file, in their order."""
    limits.check_limit("the codebook", len(files), limits.MAX_CODEWORDS, "codewords")
    states = []
    for file in files:
        with limits.naming(file):
            states.append(_read_file(file, options))
            if (count := sum(map(np.size, states[-1].sets))) != 1:
                raise ValueError(
                    f"it holds {count} coefficients, and of several files each is one state: "
                    "give this file alone, or list the files of the states"
                )
    names = [file.name for file in files]
    known = [(n, s.impedance) for n, s in zip(names, states, strict=True) if s.impedance]
    for name, impedance in known:
        if not np.isclose(impedance, known[0][1], rtol=_SAME_IMPEDANCE):
            raise ValueError(
                f"{known[0][0]} is for {known[0][1]:.5g} ohms and {name} for {impedance:.5g}: give "
                f"one reference for all states, as in impedance={known[0][1].real:.5g}"
            )
    shown = ", ".join(names if len(names) <= 8 else [*names[:6], "...", names[-1]])
    return _Contents(
        np.ravel([state.sets for state in states]),
        f"{states[0].reading} of {shown}",
        [frequency for state in states for frequency in state.frequencies],
        [text for state in states for text in state.guesses],
        known[0][1] if known else None,
    )


def _read_file(path: Path, options: CodebookOptions) -> _Contents:
    """Return the coefficients in one file."""
    kind, variable = format_of(path), options.variable
    if kind == "touchstone":
        return _reflection(path, options)
    if kind == "text" and variable is not None:
        raise ValueError(f"a text file has no variables: leave out variable={variable!r}")
    if kind == "text":
        rows = read_table(path, len(options.named) if options.named else None)
        columns, frequencies = table_columns(rows, options)
    elif kind == "workbook":
        columns, frequencies = table_columns(sheet_of(read_sheets(path), variable), options)
    else:
        columns, frequencies = array_columns(variables_in(path), options), []
    values, reading = coefficients(columns, options)
    sets = sets_of(values, columns, options)
    is_matrix = isinstance(sets, np.ndarray) and sets.ndim == 2
    texts = _idle_options(options, reading, is_matrix)
    for title, read in columns if "amplitude (" in reading else ():
        if (title.kind, title.unit) == ("amplitude", "percent") and np.abs(read()).max() <= 1:
            texts.append(
                f"{title} is read in percent, and so is 0.01 at most: if it holds fractions, take "
                "the % out of its heading"
            )
    texts += limits.idle_options("a table has no reference", impedance=options.impedance)
    return _Contents(sets, reading, frequencies, texts)


def _reflection(path: Path, options: CodebookOptions) -> _Contents:
    """Return the one coefficient that a Touchstone file has at the frequency."""
    network = touchstone.read_network(path, options.frequency).referred_to(options.impedance)
    size, name = len(network.scattering), (options.variable or "S11").upper()
    entry = re.fullmatch(r"S(\d)(\d)|S\((\d{1,6}), ?(\d{1,6})\)", name)
    row, column = (int(digits) for digits in entry.groups() if digits) if entry else (0, 0)
    if not (1 <= row <= size and 1 <= column <= size):
        raise ValueError(
            f"variable={options.variable!r} is no S parameter of this {size}-port Touchstone file: "
            'give one such as variable="S11"'
        )
    guesses = _idle_options(options, name, is_matrix=False)
    if options.named is not None:
        guesses.append("the columns have no effect on a Touchstone file: leave them out")
    if size > 1 and options.variable is None:
        guesses.append(
            f'S11 is taken from {size} ports: give variable="S11" to confirm that, or another '
            f'such as variable="S22"'
        )
    value = network.scattering[row - 1, column - 1]
    impedance = np.real_if_close(network.impedances[row - 1]).item()
    return _Contents(np.array([value]), name, [network.frequency], guesses, impedance)


def _idle_options(options: CodebookOptions, reading: str, is_matrix: bool) -> list[str]:
    texts = [] if is_matrix else limits.idle_options("no matrix is read", ports=options.ports)
    for quantity, unit in ("amplitude", options.amplitude_unit), ("phase", options.phase_unit):
        if f"{quantity} (" not in reading:
            texts += limits.idle_options(f"no {quantity}s are read", **{f"{quantity}_unit": unit})
    return texts
