"""Finding the columns of a codebook: in a table at one frequency, or among a file's variables."""

import re
from functools import partial

import numpy as np

from sionna_fris import _checks
from sionna_fris.files import cells, inputs, limits
from sionna_fris.files.cells import QUANTITIES, Heading, heading
from sionna_fris.files.codebooks import columns
from sionna_fris.files.codebooks.columns import CodebookOptions, Column
from sionna_fris.files.inputs import Array, Variable, listing
from sionna_fris.files.text import Row, has_index, header_and_body, numbers_in, without_notes

_HEADER_ROWS = 200  # How far down a header is looked for.
_SUMMARIES = {"total", "sum", "mean", "average"}
_LEAST_HERTZ = 1e6  # Frequencies with no unit are in hertz only if they are this large.


def table_columns(rows: list[Row], options: CodebookOptions) -> tuple[list[Column], list[float]]:
    """Return the columns of a table, under the named headings or else under its own.

    If it states frequencies, only the rows nearest to the one asked for count; theirs is returned.
    """
    start, named = _find_header(rows), options.named
    if start is None:
        header, body = header_and_body(rows)
        headings: list[Heading] = []
    else:
        headings, body = _under_header(rows[start], rows[start + 1 :])
        if named is None:
            _refuse_swept_settings([row for row in rows if _repeats(row, rows[start])])
    width = max(len(row.cells) for row in body)
    if named is not None:
        headings = _for_width(named, width)
    elif start is None:
        headings = _without_header(body, header, width, options)
    elif wide := [row for row in body if any(map(cells.is_value, row.cells[len(headings) :]))]:
        raise ValueError(
            f"line {wide[0].line} has {len(wide[0].cells)} cells under {len(headings)} headings: "
            "head every column and, with decimal commas, separate the cells by semicolons"
        )
    body, used = _at_frequency(body, headings, options.frequency)
    found = [_column(body, index, title) for index, title in enumerate(headings)]
    _refuse_other_sweeps(body, headings)
    return found, used


def sheet_of(sheets: dict[str, list[Row]], name: str | None) -> list[Row]:
    """Return the sheet called `name`, or else the only one with a table."""
    if name is not None:
        return sheets[_checks.choice("variable", name, sheets)]
    filled = [title for title, rows in sheets.items() if any(row.has_value for row in rows)]
    titles = [title for title in sheets if _find_header(sheets[title]) is not None] or filled
    if len(titles) > 1:
        raise ValueError(
            f"the sheets {', '.join(titles[:8])} all hold tables: give one, as in "
            f'variable="{titles[0]}"'
        )
    return sheets[titles[0]] if titles else []


def _find_header(rows: list[Row]) -> int | None:
    """Return the index of the row whose headings name the most quantities, if any does."""
    scores = {}
    for index, row in enumerate(rows[:_HEADER_ROWS]):
        if index + 1 == len(rows) or any(cells.is_value(c) and c != "i" for c in row.cells):
            continue
        below = next((r for r in rows[index + 1 : index + 3] if _has_value(r)), None)
        # A title is narrower than the table under it.
        if below is not None and len(row.cells) >= min(2, sum(map(cells.is_value, below.cells))):
            scores[index] = sum(heading(cell).kind in QUANTITIES for cell in row.cells)
            if below is not rows[index + 1] and not _is_unit_row(rows[index + 1]):
                scores[index] *= rows[index + 1].is_note
    best = max(scores, key=scores.__getitem__, default=None)
    return best if best is not None and scores[best] else None


def _has_value(row: Row) -> bool:
    return row.has_value or "=" in row.cells  # A formula counts, to be refused by its place.


def _is_unit_row(row: Row) -> bool:
    return any(map(cells.is_unit, row.cells)) and not _has_value(row)


def _repeats(row: Row, header: Row) -> bool:
    """Return whether `row` is `header` again, perhaps with other settings."""
    is_like = len(row.cells) == len(header.cells) and row.cells[0][:1] == header.cells[0][:1]
    plain = cells.without_settings
    return is_like and [*map(plain, row.cells)] == [*map(plain, header.cells)]


def _under_header(header: Row, rows: list[Row]) -> tuple[list[Heading], list[Row]]:
    texts = header.cells
    if _is_unit_row(rows[0]):
        texts = [f"{text} {rows[0].cell(index)}".strip() for index, text in enumerate(texts)]
        rows = rows[1:]
    # A field solver heads the sweep of each state anew. Other blocks might be anything.
    is_swept = any(heading(text).kind == "frequency" for text in texts)
    body = [
        row
        for row in without_notes(rows)
        if not (_repeats(row, header) if is_swept else row.cells == header.cells)
        and row.cells[0].lower() not in _SUMMARIES
    ]
    if not body:
        raise ValueError(f"no numbers follow the header on line {header.line}: give a row a state")
    # The mark of a comment may stand before the first heading.
    if texts[0] in ("#", "%") and len(texts) == len(body[0].cells) + 1:
        texts = texts[1:]
    return [heading(text.removeprefix("%")) for text in texts], body


def _without_header(
    body: list[Row], header: Row | None, width: int, options: CodebookOptions
) -> list[Heading]:
    first = int(width > 1 and has_index(body, header))
    index = heading(header.cells[0]) if header else Heading("", "label")
    if index.kind not in ("port", "state"):
        index = index._replace(kind="label")
    if header and any(header.cells) and width - first > 1 and not _is_complex(body, first, width):
        return [heading(header.cell(column)) for column in range(width)]
    unit = _cell_unit(body, first)
    if unit and width - first == 1:
        return [index] * first + [heading(unit)]
    kind = _unheaded(numbers_in(body, list(range(first, width))), options)
    texts = [header.cell(column) if header else "" for column in range(first, width)]
    return [index] * first + [kind._replace(text=text or kind.text) for text in texts]


def _is_complex(body: list[Row], first: int, width: int) -> bool:
    return any((cells.number(row.cell(c)) or 0j).imag for row in body for c in range(first, width))


def _at_frequency(
    body: list[Row], headings: list[Heading], frequency: float | None
) -> tuple[list[Row], list[float]]:
    """Return the rows nearest to `frequency`, and their frequency if it is known."""
    index = next((i for i, title in enumerate(headings) if title.kind == "frequency"), None)
    if index is None:
        return body, []
    title, texts = headings[index], {row.cell(index) for row in body} - {""}
    if frequency is None and len(texts) < 2:
        return body, []
    # A single frequency may be stated once, in the first row, as in merged cells.
    stated = body[:1] * len(body) if len(texts) == 1 else body
    sweep = numbers_in(stated, [index])[:, 0].real
    if not title.unit and sweep.max() < _LEAST_HERTZ:
        raise ValueError(
            f"{title} {'varies, and ' * (len(texts) > 1)}has no unit: head it Frequency (GHz) or "
            f"the like, and give the frequency in hertz; or {columns.ASK_FOR_COLUMNS}"
        )
    with np.errstate(over="ignore"):
        sweep = sweep * inputs.FREQUENCY_UNITS[title.unit or "hz"]
    used = float(sweep[inputs.nearest_frequency(sweep, frequency, str(title))])
    kept = [row for row, value in zip(body, sweep, strict=True) if value == used]
    if len(kept) < (most := np.unique(sweep, return_counts=True)[1].max()):
        raise ValueError(
            f"it has {len(kept)} rows at {inputs.in_words(used)} and {most} at another "
            "frequency: give every state the same frequencies"
        )
    return kept, [used]


def _refuse_swept_settings(headers: list[Row]) -> None:
    """Refuse headings that are for several conditions or S parameters, and not for states."""
    texts = {text for row in headers for cell in row.cells for text in cells.settings_in(cell)}
    names = [text.partition("=")[0].strip() for text in texts if "=" in text]
    header = " ".join(headers[0].cells)
    entries = dict.fromkeys(map("".join, re.findall(r"(?<![A-Za-z])S\(?(\d),? ?(\d)", header)))
    if len(entries) > 1 and any(heading(cell).kind == "frequency" for cell in headers[0].cells):
        found = " and ".join(f"S{entry}" for entry in entries)
        raise ValueError(
            f"it holds {found}: to skip all but one of them, {columns.ASK_FOR_COLUMNS}"
        )
    for name in names:
        if names.count(name) > 1 and heading(name).kind in ("frequency", "incidence", "angle"):
            raise ValueError(
                f"{name} varies between its headings: keep one value of it or, to take each as a "
                f"state, {columns.ASK_FOR_COLUMNS}"
            )


def _refuse_other_sweeps(body: list[Row], headings: list[Heading]) -> None:
    """Refuse a table that lists each state several times, as at several angles of incidence."""
    has_phase = any(title.kind == "phase" for title in headings)
    conditions = ["frequency", "incidence"] + ["angle"] * has_phase
    for index, title in enumerate(headings):
        is_geometry = title.kind == "angle" and re.search("rotat|orient", title.text.lower())
        is_condition = title.kind in conditions and not is_geometry
        if is_condition and len({row.cell(index) for row in body} - {""}) > 1:
            raise ValueError(
                f"{title} varies: keep the rows for one value of it or, to "
                f"take every row as a state, {columns.ASK_FOR_COLUMNS}"
            )
    keys = [i for i, title in enumerate(headings) if title.kind in ("state", "port")]
    if not any(headings[i].kind == "state" for i in keys):
        return
    lines: dict[tuple[str, ...], int] = {}
    for row in body:
        key = tuple(row.cell(index) for index in keys)
        if all(key) and lines.setdefault(key, row.line) != row.line:
            raise ValueError(
                f"lines {lines[key]} and {row.line} are for the same state: keep one or, to take "
                f"every row as a state, {columns.ASK_FOR_COLUMNS}"
            )


def _cell_unit(body: list[Row], index: int) -> str:
    return heading(cells.split_unit(body[0].cell(index))[1]).unit


def _column(body: list[Row], index: int, title: Heading) -> Column:
    texts = [row.cell(index) for row in body]
    if title.kind not in (*QUANTITIES, "port"):
        # A column of text, or an unheaded count, cannot be half of a coefficient.
        if title.kind in ("", "state", "label") and _is_complex(body, index, index + 1):
            title = title._replace(kind="complex")
        elif title.kind in ("", "other") and not any(map(cells.is_value, texts)):
            title = title._replace(kind="label")
        elif not title.text and not cells.counts_up(texts) and any(map(cells.is_value, texts)):
            title = title._replace(kind="")
    if not title.unit and title.kind != "frequency":
        unit = _cell_unit(body, index)
        # Cells with a percent sign may stand among fractions.
        is_fraction = unit == "percent" and all(abs(cells.number(t) or 0) <= 1 for t in texts)
        title = title._replace(unit="linear" if is_fraction else unit)
    return Column(title, partial(_numbers, body, index, title))


def _numbers(body: list[Row], index: int, title: Heading) -> Array:
    rows, scales = [], np.ones(len(body))
    is_ratio = title.kind in ("amplitude", "real", "imag") and title.unit in ("", "linear")
    for place, row in enumerate(body):
        text, unit = cells.split_unit(row.cell(index))
        if unit == "%" and is_ratio:
            scales[place] = 100
        elif unit and heading(unit).unit != title.unit:
            raise ValueError(
                f"line {row.line}, column {index + 1} is {_checks.brief(row.cell(index))}: "
                f"give all of {title} in one unit"
            )
        if title.kind == "port":
            text = text.lower().removeprefix("port").strip(" _")
        rows.append(Row(row.line, [""] * index + [text]) if text != row.cell(index) else row)
    return numbers_in(rows, [index])[:, 0] / scales


def array_columns(variables: list[Variable], options: CodebookOptions) -> list[Column]:
    """Return the columns of the codebook among `variables`, under the named headings or its own."""
    variables, named = _chosen(variables, options), options.named
    arrays = [_array(variable) for variable in variables]
    if named is not None and len(named) > 1:
        table = np.atleast_2d(arrays[0])
        table = table.T if table.shape[1] != len(named) == len(table) else table
        headings = _for_width(named, table.shape[1])
        return [Column(h, partial(np.asarray, c)) for h, c in zip(headings, table.T, strict=True)]
    headings = named or [heading(variable.leaf) for variable in variables]
    is_real = not (arrays[0].imag.any() or _may_be_pairs(arrays[0]))
    is_phases = headings[0].kind == "phase" and is_real
    if len(arrays) == 1 and not named and not is_phases:
        headings = [_unheaded(arrays[0], options)]
    return [Column(h, partial(np.asarray, a)) for h, a in zip(headings, arrays, strict=True)]


def _chosen(variables: list[Variable], options: CodebookOptions) -> list[Variable]:
    """Return the variable that is the codebook, or the two that are its halves."""
    if (name := options.variable) is not None:
        chosen = [v for v in variables if name in (v.name, v.leaf)]
        inside = [v for v in variables if v.name.startswith(f"{name}.")]
        if not chosen and not inside:
            raise ValueError(f"variable={name!r} is not in it: it holds {listing(variables, 60)}")
        variables = chosen or inside
    if len(variables) == 1:
        return variables
    arrays = [v for v in variables if v.reader is not None and v.size > 1]
    called = [v for v in arrays if v.leaf.lower() == "codebook"]
    headed = [v for v in arrays if heading(v.leaf).kind in QUANTITIES]
    kinds = sorted(heading(v.leaf).kind for v in headed)
    if len(called or arrays) == 1:
        return called or arrays
    halves = ["imag", "real"], ["amplitude", "phase"], ["amplitude", "angle"], ["loss", "phase"]
    if options.named is None and kinds in halves:
        return headed
    if kinds == ["complex"] or (kinds == ["phase"] and all(heading(v.leaf).kind for v in arrays)):
        return headed
    example = (arrays or variables)[0].name if variables else "codebook"
    raise ValueError(
        f'it holds {listing(variables, 60)}: name the codebook, as in variable="{example}"'
    )


def _array(variable: Variable) -> Array:
    variable.check()
    limits.check_limit(variable.name, variable.size, limits.MAX_CODEBOOK_ENTRIES, "entries")
    if not variable.size or sum(length > 1 for length in variable.shape) > 2:
        raise ValueError(f"{variable.name} has shape {variable.shape}: give a vector or a matrix")
    return _checks.complex_array(variable.name, np.atleast_1d(variable.read().squeeze()))


def _for_width(headings: list[Heading], width: int) -> list[Heading]:
    """Return a named heading for each of `width` columns; a single one stands for all."""
    if len(headings) not in (1, width):
        raise ValueError(f"it has {width} columns, not {len(headings)}: {columns.ASK_FOR_COLUMNS}")
    return headings * (width // len(headings))


def _unheaded(values: Array, options: CodebookOptions) -> Heading:
    """Return the heading that numbers without one must have."""
    if values.imag.any() or (options.phase_unit is None and np.isin(values, (1, -1)).all()):
        return Heading("complex", "complex")
    if options.phase_unit and not options.amplitude_unit and not _may_be_pairs(values):
        return Heading("phase", "phase")
    for_vector = f'give {columns.PHASE_UNITS} for phases, or else columns="complex"'
    fix = columns.ASK_FOR_COLUMNS if np.squeeze(values).ndim > 1 else for_vector
    raise ValueError(f"its numbers are real and have no heading: {fix}")


def _may_be_pairs(values: Array) -> bool:
    """Return whether `values` has two rows or two columns, as amplitudes and phases would."""
    return values.ndim == 2 and min(values.shape) == 2
