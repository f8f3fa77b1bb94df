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

from sionna_fris import _checks
from sionna_fris._settings import COUPLING_FILE, COUPLING_MODEL, LEARNING, PILOTS, Table
from sionna_fris.cli.flags import CHANNEL_FLAGS, CODEBOOK_FLAGS, COUPLING_MODELS, Flags
from sionna_fris.files import limits
from sionna_fris.files.channels.loading import read_channels
from sionna_fris.files.codebooks.loading import read_codebook
from sionna_fris.files.coupling import read_coupling
from sionna_fris.hardware.coupling import Coupling
from sionna_fris.model.channels import Channels, MIMOChannels
from sionna_fris.model.codebook import Codebook
from sionna_fris.studies.definition.system import off_coefficient


def given(args: argparse.Namespace, keys: Iterable[str], prefix: str = "") -> Table:
    """Return the values of those `keys` whose flags were given."""
    found = {key: getattr(args, prefix + key, None) for key in keys}
    return {key: value for key, value in found.items() if value is not None}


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


def channels_from(args: argparse.Namespace) -> tuple[Channels | MIMOChannels | None, list[Path]]:
    """Load the channels, print the reading taken, and return them with the files they came from.

    The channels are None if the command names none.
    """
    options = given(args, CHANNEL_FLAGS)
    if args.channels is None and not options:
        return None, []
    if "conjugate" in options:
        options["conjugate"] = ",".join(options["conjugate"])
    objective = args.objective or "power"
    with _in_flags(CHANNEL_FLAGS):
        reading = read_channels(
            args.channels, objective, wants_direct=not args.no_direct, **options
        )
    print(reading.description, flush=True)
    return reading.channels, reading.files


def codebook_from(args: argparse.Namespace, num_ports: int) -> Codebook:
    """Return the codebook for `num_ports` ports, and print how its file was read, if it has one."""
    options = given(args, CODEBOOK_FLAGS, "codebook_")
    if args.codebook is None:
        if options:
            flag = CODEBOOK_FLAGS[next(iter(options))][0].split()[0]
            raise ValueError(f"{flag} says how to read a file: give --codebook FILE too")
        size = _checks.integer("--phases", args.phases)
        limits.check_limit("--phases", size, limits.MAX_CODEWORDS, "codewords")
        return Codebook.uniform(size)
    with _in_flags(CODEBOOK_FLAGS):
        codebook, description = read_codebook(args.codebook, num_ports=num_ports, **options)
    print(description, flush=True)
    return codebook


def objective_from(args: argparse.Namespace, default: str = "power") -> Table:
    """Return the objective as a study takes it."""
    names = [
        "weights",
        "equal_power",
        "rates",
        "static_power",
        "port_power",
        "amplifier_efficiency",
    ]
    table = {"name": args.objective or default} | given(args, names)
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


def coupling_from(args: argparse.Namespace) -> tuple[Coupling | Table | None, list[str]]:
    """Return the coupling as a study takes it, and its file; print how that was read."""
    options = given(args, COUPLING_MODEL | COUPLING_FILE, "coupling_")
    if args.coupling is None:
        for key in options:
            raise ValueError(f"--coupling-{key} has no effect without coupling: give --coupling")
        return None, []
    is_file = Path(args.coupling).suffix != ""
    for key in sorted(options.keys() - (COUPLING_FILE if is_file else COUPLING_MODEL).keys()):
        kind = "a file" if is_file else "a model"
        raise ValueError(f"--coupling-{key} has no effect on {kind}: leave it out")
    if "off" in options:
        options["off"] = parsed(options["off"].lower())
    if is_file:
        options["off"] = off_coefficient(options.get("off", 0))
        coupling, description = read_coupling(args.coupling, **options)
        print(description, flush=True)
        return coupling, [args.coupling]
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
    model = _checks.choice("--coupling", args.coupling.lower(), COUPLING_MODELS)
    return {"model": model, **options}, []


def pilots_from(args: argparse.Namespace) -> Table | None:
    """Return the pilots as a study takes them."""
    options = given(args, PILOTS, "pilot_")
    if args.pilots is not None:
        return {"estimator": args.pilots, **options, **given(args, LEARNING)}
    for key in given(args, [*(f"pilot_{key}" for key in options), *LEARNING, "coherence_block"]):
        raise ValueError(
            f"--{key.replace('_', '-')} has no effect without pilots: give --pilots ls"
        )
    return None


@contextmanager
def _in_flags(flags: Flags) -> Iterator[None]:
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    except ValueError as error:
        raise ValueError(_reworded(str(error), flags)) from None
    for warning in caught:
        _checks.warn(_reworded(str(warning.message), flags))


def _reworded(message: str, flags: Flags) -> str:
    """Return a message in which the loader's keywords are flags, ready to be pasted."""
    keyword = rf"(?<!\S)(?P<key>{'|'.join(flags)})="
    value = r"""(?:"(?P<double>[^"]*)"|'(?P<single>[^']*)'|(?P<switch>True))?"""

    def as_flag(match: re.Match[str]) -> str:
        flag, text = flags[match["key"]][0].split()[0], match["double"] or match["single"]
        return flag if match["switch"] else f"{flag} {shlex.quote(text) if text else ''}"

    # The comma between two keywords has no place between two flags.
    return re.sub(rf"{keyword}{value}(?:,(?= (?:{'|'.join(flags)})=))?", as_flag, message)
