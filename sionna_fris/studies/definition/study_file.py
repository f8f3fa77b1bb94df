"""Reading a study from a TOML file, also as it is typed on Windows or left by a word processor."""

import re
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from sionna_fris import _checks
from sionna_fris._encoding import check_keys, keywords
from sionna_fris._settings import FLAT, LINK_DEFAULTS, POWER, Table, picked
from sionna_fris.files import limits
from sionna_fris.files.channels.loading import load_channels, read_channels
from sionna_fris.files.codebooks.loading import load_codebook, read_codebook
from sionna_fris.files.coupling import load_coupling, read_coupling
from sionna_fris.files.inputs import Inputs
from sionna_fris.files.text import read_text
from sionna_fris.studies.definition.link_study import LinkStudy, ofdm_study, source_in
from sionna_fris.studies.definition.methods import named_objective
from sionna_fris.studies.definition.plan import Stored
from sionna_fris.studies.definition.study import Study, plan_of
from sionna_fris.studies.definition.system import off_coefficient, scenario_from

VERSION = 2  # Version 2 adds objectives, users, coupling and pilots to the keys of version 1.
_LINKS = ("bs_ris", "ris_ue", "bs_ue", "cascade")
# The values of these keys are the user's own words. All others may come in any letter case.
_FREE_TEXT = ("label", "reference", "file", "prior", "variable", "axes", *_LINKS)
# Strings and comments come first, so that nothing inside them is taken for anything else.
_TOKENS = re.compile(
    r"""
      (?P<kept>\"\"\"[\s\S]*?\"\"\" | '''[\s\S]*?''' | '[^'\n]*' | \#.*)
    | (?P<escaped>"(?:[^"\\\n] | \\["\\] | \\u[0-9a-fA-F]{4} | \\U[0-9a-fA-F]{8})*")
    | ["\u201c\u201e](?P<literal>[^"\u201c\u201d\n]*)["\u201c\u201d]
    | \u2018(?P<curly>[^\u2019\n]*)\u2019
    | (?P<word>\b(?i:true|false|inf)\b)
    | (?P<minus>[\u2212\u2013])
    | (?P<space>[\u00a0\u202f\u200b\ufeff])
    """,
    re.VERBOSE,
)


def load_study(path: limits.PathLike) -> Study | LinkStudy:
    r"""Return the `Study` in a TOML file, whose keys are the arguments of `Study`.

    Files that it names are found from its own folder, and are read at once. With ``kind =
    "ofdm"`` or ``"pusch"`` under ``[link]``, it is a `LinkStudy` of that link.

    Args:
        path: The study file, of format version 1 or 2.

    Returns:
        The study, checked and ready for `run_study`.

    Raises:
        ValueError: If a key is unknown or a value is not valid. The message names the fix.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("example.toml").write_text("methods = ['ao']\n[sweep]\nnum_active = [2, 4]")
        >>> load_study("example.toml").sweep
        {'num_active': [2, 4]}
    """
    return read_study(Inputs(), path)


def read_study(inputs: Inputs, path: limits.PathLike) -> Study | LinkStudy:
    """Return what `load_study` does. The file and its data files become some of these `inputs`."""
    path = limits.as_path("path", path)
    inputs.files.append(path)
    with limits.naming(path):
        try:
            return _study(_arguments(_lowered(parse_toml(read_text(path)))), path.parent, inputs)
        except (TypeError, OverflowError) as error:
            raise ValueError(error) from None


def _study(fields: Table, folder: Path, inputs: Inputs) -> Study | LinkStudy:
    methods = fields["methods"] if isinstance(fields.get("methods"), list) else []
    for owner in fields, *methods:
        pilots = owner.get("pilots") if isinstance(owner, dict) else None
        if isinstance(pilots, dict) and "prior" in pilots:
            inputs.files.append(_located(folder, pilots["prior"]))
            pilots["prior"] = load_channels(inputs.files[-1])
    kind = fields["link"].pop("kind", FLAT) if isinstance(fields.get("link"), dict) else FLAT
    is_flat = _checks.choice("link.kind", kind, [FLAT, *LINK_DEFAULTS]) == FLAT
    if "scenario" in fields:
        fields["scenario"] = scenario_from("[scenario]", fields["scenario"], kind)
    if "channels" in fields:
        fields["channels"] = _channels(fields, folder, inputs)
    if options := _take_file(fields, "coupling", load_coupling, folder):
        options["off"] = off_coefficient(options.get("off", 0))
        fields["coupling"] = read_coupling(inputs, **options)
    if options := _take_file(fields, "codebook", load_codebook, folder):
        source = plan_of(Study(**fields)).points[0].source if is_flat else source_in(fields)
        fields["codebook"] = read_codebook(inputs, **options, num_ports=source.num_ports)
    return Study(**fields) if is_flat else ofdm_study(kind, fields)


def _take_file(fields: Table, name: str, load: Callable[..., object], folder: Path) -> Table:
    """Remove the table `name` if it names a file, and return it as the arguments of `load`."""
    if not (isinstance(fields.get(name), Mapping) and "file" in fields[name]):
        return {}
    known = ["file", *keywords(load, "path", "num_ports")]
    options = check_keys(f"[{name}]", fields.pop(name), known)
    return {"path": _located(folder, options.pop("file")), **options}


def _channels(fields: Table, folder: Path, inputs: Inputs) -> Stored:
    known = ["file", "direct_link", *keywords(load_channels, "path")]
    options = check_keys("[channels]", fields["channels"], known)
    has_direct = _checks.flag("direct_link", options.pop("direct_link", True))
    path = _located(folder, options.pop("file")) if "file" in options else None
    options |= {link: _link_source(folder, x) for link, x in picked(options, _LINKS).items()}
    objective = named_objective(fields.get("objective", POWER)).name
    channels = read_channels(inputs, path, objective, **options)
    return channels if has_direct else channels.without_direct()


def _arguments(table: Table) -> Table:
    """Return the arguments of `Study` in a file's `table`, if each is known and in its place."""
    if not table:
        raise ValueError("it is empty: give at least a line such as methods = ['ao', 'top_h']")
    version = _checks.integer("version", table.get("version", VERSION))
    if version > VERSION:
        raise ValueError(
            f"it has version {version}, and this sionna_fris reads up to {VERSION}: upgrade it"
        )
    fields = picked(check_keys("the study", table, ["version", *keywords(Study)]), keywords(Study))
    if isinstance(fields.get("methods"), Mapping):
        raise ValueError("methods is a table: give a list, or head each method with [[methods]]")
    for name, keys in fields.items():  # TOML gives a key that follows a heading to that table.
        own = {"codebook": ["seed"], "pilots": ["snr_db"]}.get(name, [])
        if isinstance(keys, dict) and name != "sweep":
            for key in picked(keys, keywords(Study, *own)):
                raise ValueError(f"{key} is under [{name}]: it belongs above the first heading")
    return fields


def _link_source(folder: Path, text: object) -> object:
    """Return a link's FILE or FILE:VARIABLE with the file located, or its VARIABLE as it is."""
    if not isinstance(text, str):  # A list has a place for each user.
        return [_link_source(folder, each) for each in text] if isinstance(text, list) else text
    name, colon, variable = text.rpartition(":")
    for file, rest in ((text, ""), (name, colon + variable)):
        if "." in file and (found := _located(folder, file)).is_file():
            return f"{found}{rest}"
    return text


def _located(folder: Path, name: Any) -> Path:
    """Return the file `name`, read as Windows would read it if no file has just that name."""
    exact = folder / limits.as_path("file", name)
    if exact.exists():
        return exact
    found = folder
    for part in Path(name.replace("\\", "/")).expanduser().parts:
        if not (found / part).exists() and found.is_dir():
            matches = [p.name for p in found.iterdir() if p.name.casefold() == part.casefold()]
            part = matches[0] if len(matches) == 1 else part
        found /= part
    return found


def _lowered(value: object, key: str = "") -> Any:
    """Return `value` with its keys, and the words that are ours, in lower case."""
    if isinstance(value, list):
        return [_lowered(item, key) for item in value]
    if isinstance(value, str) and key not in _FREE_TEXT:
        return value.strip().lower()
    if not isinstance(value, dict):
        return value
    table = {}
    for name, item in value.items():
        name = name.strip().lower()
        if name in table:
            raise ValueError(f"the key {name!r} is there twice, in different letter case")
        table[name] = _lowered(item, name)
    return table


def parse_toml(text: str) -> Table:
    r"""Return the tables in `text`, forgiving what can be read in only one way.

    A string in double quotes keeps its backslashes, unless each of them starts ``\\``, ``\"`` or a
    Unicode escape. So ``"data\new.npz"`` is a path, and holds no newline.

    Example:
        >>> parse_toml(r'file = "data\new.npz"' + "\nflag = True")
        {'file': 'data\\new.npz', 'flag': True}
    """
    try:
        return tomllib.loads(_TOKENS.sub(_standard, text))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"it is not valid TOML: {error}") from None
    except RecursionError:
        raise ValueError("it is nested too deeply to be a study") from None


def _standard(token: re.Match[str]) -> str:
    kind = token.lastgroup
    if kind in ("literal", "curly"):
        return '"' + token[kind].replace("\\", "\\\\").replace('"', '\\"') + '"'
    if kind == "word":
        return token[0].lower()
    return {"minus": "-", "space": " "}.get(kind or "", token[0])
