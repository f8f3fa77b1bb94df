"""What the flags that commands share say: channels, codebook, objective, coupling and pilots."""

import argparse
import json
import re
import shlex
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sionna_fris import _checks, _settings
from sionna_fris._settings import CHANNEL_FILE, CODEBOOK_FILE, Table, flag_of, picked
from sionna_fris.files import limits
from sionna_fris.files.channels.loading import read_channels
from sionna_fris.files.codebooks.loading import read_codebook
from sionna_fris.files.coupling import read_coupling
from sionna_fris.files.inputs import Inputs
from sionna_fris.hardware.coupling import Coupling
from sionna_fris.model.codebook import Codebook
from sionna_fris.studies.definition.plan import Stored
from sionna_fris.studies.definition.system import off_coefficient


def given(args: argparse.Namespace, keys: Iterable[str], prefix: str = "") -> Table:
    """Return the values of those `keys` whose flags were given, each without any `prefix`."""
    return {key: x for key, x in picked(vars(args), keys, prefix).items() if x is not None}


def refuse(args: argparse.Namespace, keys: Iterable[str], reason: str) -> None:
    """Refuse the flag of any of `keys`."""
    for key in given(args, keys):
        raise ValueError(f"{flag_of(key)} {reason}")


def assignments(flag: str, texts: list[str], example: str) -> Table:
    """Return the value of each name: a number, a truth value, a word, or a list with commas."""
    table: Table = {}
    for text in texts:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not equals:
            raise ValueError(f"{flag} {text} is not valid: give NAME=VALUE, as in {example}")
        key, new = name.replace("-", "_"), parsed(value)
        if table.get(key, new) != new:
            message = f"{flag} {name} is given twice, so {table[key]} is dropped for {new}"
            _checks.warn(f"{message}: give it once")
        table[key] = new
    return table


def parsed(text: str) -> Any:
    """Return the number, truth value, word or list that `text` spells."""
    if text.startswith("[["):
        try:
            return json.loads(text)
        except (ValueError, RecursionError):
            return text
    if "," in text or text.startswith("["):
        return [parsed(item.strip()) for item in text.strip("[]").split(",")]
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return {"true": True, "false": False}.get(text.lower(), text)


def channels_from(args: argparse.Namespace, inputs: Inputs) -> Stored | None:
    """Return the stored channels, or None if the command names none."""
    options = given(args, CHANNEL_FILE)
    if args.channels is None and not options:
        return None
    if "conjugate" in options:
        options["conjugate"] = ",".join(options["conjugate"])
    objective, wants_direct = args.objective or "power", not args.no_direct
    with _in_flags(CHANNEL_FILE):
        channels = read_channels(inputs, args.channels, objective, wants_direct, **options)
    return channels if wants_direct else channels.without_direct()


def codebook_from(args: argparse.Namespace, inputs: Inputs, num_ports: int) -> Codebook:
    """Return the codebook for `num_ports` ports."""
    if args.codebook is None:
        refuse(args, CODEBOOK_FILE, "says how to read a file: give --codebook FILE too")
        size = _checks.integer("--phases", args.phases)
        limits.check_limit("--phases", size, limits.MAX_CODEWORDS, "codewords")
        return Codebook.uniform(size)
    options = given(args, CODEBOOK_FILE, "codebook_")
    with _in_flags(CODEBOOK_FILE):
        return read_codebook(inputs, args.codebook, num_ports=num_ports, **options)


def objective_from(args: argparse.Namespace, default: str = "power") -> Table:
    """Return the objective as a study takes it."""
    table = {"name": args.objective or default} | given(args, _settings.OBJECTIVE)
    return table | {"rates": args.rates[0]} if len(args.rates or ()) == 1 else table


def ports_from(args: argparse.Namespace) -> Table:
    """Return any ``hardware`` and ``groups`` as a study takes them."""
    table = {} if args.groups is None else {"groups": parsed(args.groups)}
    if args.hardware:
        settings = assignments("--hardware", args.hardware[1:], "max_gain_db=20")
        if isinstance(settings.get("behind"), int):
            settings["behind"] = [settings["behind"]]
        table["hardware"] = {"kind": args.hardware[0].lower(), **settings}
    return table


def coupling_from(args: argparse.Namespace, inputs: Inputs) -> Coupling | Table | None:
    """Return the coupling as a study takes it."""
    keys = _settings.COUPLING_MODEL | _settings.COUPLING_FILE
    if args.coupling is None:
        refuse(args, [*keys, "coupling_unknown"], "has no effect without coupling: give --coupling")
        return None
    is_file, options = Path(args.coupling).suffix != "", given(args, keys, "coupling_")
    own = _settings.COUPLING_FILE if is_file else _settings.COUPLING_MODEL
    kind = "a file" if is_file else "a model"
    refuse(args, sorted(keys.keys() - own.keys()), f"has no effect on {kind}: leave it out")
    if "off" in options:
        options["off"] = parsed(options["off"].lower())
    if is_file:
        options["off"] = off_coefficient(options.get("off", 0))
        with _in_flags(own):
            return read_coupling(inputs, args.coupling, **options)
    if "surface" in options:
        grid = parsed(options["surface"])
        if not isinstance(grid, list) or len(grid) != 3:
            raise ValueError(
                f"--coupling-surface {options['surface']} is not valid: give rows, columns and "
                "their spacing in wavelengths, as in 8,8,0.25"
            )
        options["surface"] = dict(zip(("rows", "cols", "spacing"), grid, strict=True))
    elif args.channels is not None:
        raise ValueError(
            "stored channels do not say where their ports are: "
            "give --coupling-surface, as in 8,8,0.25"
        )
    model = _checks.choice("--coupling", args.coupling.lower(), _settings.COUPLING_MODELS)
    return {"model": model, **options}


def pilots_from(args: argparse.Namespace) -> Table | None:
    """Return the pilots as a study takes them."""
    if args.pilots is None:
        keys = [*_settings.PILOTS, "coherence_block"]
        refuse(args, keys, "has no effect without pilots: give --pilots ls")
        return None
    name, *words = args.pilots
    settings = assignments("--pilots", words, "slots=16") | given(args, _settings.PILOTS, "pilot_")
    return {"estimator": name.lower(), **settings}


@contextmanager
def _in_flags(names: Iterable[str]) -> Iterator[None]:
    """Turn a loader's keywords, in its errors and warnings, into flags that can be pasted."""
    flags = {re.sub("^(codebook|coupling)_", "", name): flag_of(name) for name in names}
    keyword = "|".join(flags)
    value = r"""(?:"(?P<double>[^"]*)"|'(?P<single>[^']*)'|(?P<switch>True))?"""
    # The comma between two keywords has no place between two flags.
    pattern = re.compile(rf"(?<!\S)(?P<key>{keyword})={value}(?:,(?= (?:{keyword})=))?")

    def as_flag(match: re.Match[str]) -> str:
        flag, text = flags[match["key"]], match["double"] or match["single"]
        return flag if match["switch"] else f"{flag} {shlex.quote(text) if text else ''}"

    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    except ValueError as error:
        raise ValueError(pattern.sub(as_flag, str(error))) from None
    for warning in caught:
        _checks.warn(pattern.sub(as_flag, str(warning.message)))
