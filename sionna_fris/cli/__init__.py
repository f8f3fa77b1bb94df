"""The ``sionna-fris`` command and its flags.

The module that does a command's work is imported only when it runs, so ``--help`` answers at once.
"""

import argparse
import io
import pkgutil
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

from sionna_fris import _settings
from sionna_fris._settings import DEEP_KEYS, LINK, POWER_KEYS, STUDY, Kind, Setting, Table, picked
from sionna_fris._version import __version__
from sionna_fris.hardware import HARDWARE
from sionna_fris.knowledge import estimator_names
from sionna_fris.solvers.registry import METHODS, OBJECTIVES

Group = argparse._ActionsContainer  # A parser, or a group of its options.
FOR_STREAMS = "min_rate"  # The weakest stream makes most of the errors.
_REFUSED, _INTERRUPTED = 2, 130
# How argparse reads each kind of setting that is not one float.
_READ_AS: dict[object, Table] = {
    **{kind: {"type": int} for kind in (Kind.COUNT, Kind.INDEX)},
    **{kind: {} for kind in (Kind.TEXT, Kind.SWITCH)},
    Kind.TEXTS: {"action": "append"},
    **{kind: {"type": float, "nargs": "+"} for kind in (Kind.NUMBERS, Kind.POINTS)},
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command that `argv` names, and return its exit status."""
    # A console such as cp1252 has no Greek, and a label or a path may hold any character.
    if isinstance(sys.stdout, io.TextIOWrapper) and "utf" not in sys.stdout.encoding.lower():
        sys.stdout.reconfigure(errors="backslashreplace")
    argv = sys.argv[1:] if argv is None else argv
    try:
        args = _parsed(argv or ["--help"])
    except SystemExit as done:
        return int(done.code or 0)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_note
            pkgutil.resolve_name(f"{__name__}.{args.run}")(args)
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        print(f"sionna-fris: error: {_one_line(error)}", file=sys.stderr)
        return _REFUSED
    except KeyboardInterrupt as stop:
        said = ["sionna-fris: interrupted", *getattr(stop, "__notes__", ())]
        print(*said, sep=". ", file=sys.stderr)
        return _INTERRUPTED
    return 0


def _show_note(message: Warning | str, *_: object, **__: object) -> None:
    print(f"sionna-fris: note: {_one_line(message)}", file=sys.stderr)


def _one_line(error: Exception | str) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    return " ".join(str(error).split()) or type(error).__name__


class _Store(argparse.Action):
    """Keeps a flag's value. Given again, it is replaced with a note."""

    _is_given = False

    def __call__(
        self, _: object, args: argparse.Namespace, value: object, flag: str | None = None
    ) -> None:
        if self._is_given and (earlier := getattr(args, self.dest)) != value:
            _show_note(f"{flag} takes one value, so {earlier} is dropped for {value}: give it once")
        self._is_given = True
        setattr(args, self.dest, value)


class _Parser(argparse.ArgumentParser):
    """The parser of the command, and of each of its subcommands."""

    def error(self, message: str) -> NoReturn:
        self.exit(_REFUSED, f"sionna-fris: error: {message} (see {self.prog} --help)\n")


def _parsed(argv: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="sionna-fris",
        description="Simulate and optimise fluid reconfigurable surfaces.",
        epilog="To begin: sionna-fris ber --out results. Each command has its own --help.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, (add_flags, work, summary) in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=add_flags.__doc__)
        command.set_defaults(run=work)
        add_flags(command)
    args, unknown = parser.parse_known_args(argv)
    if unknown:
        message = f"unrecognized arguments: {' '.join(unknown)}"
        if getattr(args, "codebook", None) and not unknown[0].startswith("-"):
            message += "; for a codebook with a file for each state, give --codebook their folder"
        parser.error(message)
    return args


def _ber(parser: _Parser) -> None:
    """Compare methods on the same realisations and noise, and write ber.png and results.csv."""
    parser.usage = "%(prog)s --out DIR [options]"
    _add_run(parser, usual := parser.add_argument_group("usual options"))
    text = f"{', '.join(METHODS)} (default for power: {' '.join(_settings.DEFAULT_METHODS)})"
    _add(usual, "--methods NAME", text, nargs="+")
    kinds = [_settings.FLAT, *_settings.LINK_DEFAULTS]
    text = "flat fading (the default), a MIMO OFDM downlink, or the 5G NR uplink"
    _add(usual, "--link " + "|".join(kinds), text, type=str.lower, default=kinds[0], choices=kinds)
    _add_settings(usual, STUDY | LINK, "num_active", "down_to")
    text = "any key of [scenario] (default: the paper's), as in side=16 ue_position=30,5,0"
    _add(usual, "--scenario KEY=VALUE", text, nargs="+", default=[])

    link = parser.add_argument_group("link")
    _add(link, "--modulation NAME", "bpsk, qpsk (the default), 16qam and so on", type=str.lower)
    _add(link, "--uncoded", "send the k bits with no code", dest="coded", const=False)
    _add(link, "--no-interleave", "omit the 5G bit interleaver", dest="interleave", const=False)
    _add_settings(link, STUDY, "direction")
    _add_settings(link, {key: LINK[key] for key in LINK if key not in DEEP_KEYS})
    _add_settings(parser.add_argument_group("with --down-to"), LINK, *DEEP_KEYS[1:])
    _add_ofdm(parser.add_argument_group("with --link ofdm or pusch"))
    _add_objective(parser, f"power; {FOR_STREAMS} for streams; sum_rate for OFDM")

    known = parser.add_argument_group("imperfections and pilots")
    _add_settings(known, STUDY, "estimation_error_db", "phase_noise_deg")
    text = f"learn by {', '.join(estimator_names())}; any KEY=VALUE of that kind may follow"
    _add(known, "--pilots NAME", text, nargs="+", action=_Store)
    _add_settings(known, _settings.PILOTS | picked(STUDY, ["coherence_block", "csi_delay"]))
    _add(_add_surface(parser), "--coupling-unknown", "the methods choose as if there were none")

    study = parser.add_argument_group("the study")
    _add_settings(study, STUDY, "snr_db", *POWER_KEYS, "num_realizations", "seed")
    _add(study, "--max-nodes COUNT", "where global and fixed_ports stop searching", type=int)
    _add_files(parser, usual)


def _solve(parser: _Parser) -> None:
    """Choose ports, codewords and beamformer for each stored realisation. Needs no Sionna."""
    parser.usage = "%(prog)s FILE [--out PATH] [options]"
    usual = parser.add_argument_group("usual options")
    _add(usual, "file FILE", "the channels: the same as --channels", nargs="?")
    _add(usual, "--out PATH", "a .csv, .npz or .mat file for the results")
    _add_settings(usual, STUDY, "num_active")
    parser.set_defaults(num_active=STUDY["num_active"].default)

    method = parser.add_argument_group("method")
    text = f"{', '.join(METHODS)} (default: ao for uncoupled power, else local_search)"
    _add(method, "--method NAME", text, default="auto")
    _add_settings(method, STUDY, "seed")
    _add(method, "--max-nodes COUNT", "where global gives up on a proof", type=int)
    text = "any other setting of the method, as in num_starts=4 or ports=0,9,18; may be repeated"
    _add(method, "--set NAME=VALUE", text, action="append", default=[])

    objective = _add_objective(parser, "power")
    _add(objective, "--snr-db DB", "for a rate: the power sent over the noise", type=float)
    _add_settings(objective, STUDY, *POWER_KEYS)
    _add_surface(parser)
    _add_files(parser, usual)


def _run(parser: _Parser) -> None:
    """Run the study in a TOML file, and write results.csv, figures and a record."""
    _add(parser, "study STUDY.toml", "the study file")
    _add_run(parser, parser)


def _reproduce(parser: _Parser) -> None:
    """Draw every result figure of the paper, and write claims.md. Needs no Sionna."""
    text = f"for each point (default: {_settings.NUM_REALIZATIONS})"
    _add(parser, "--num-realizations R", text, type=int)
    _add_run(parser, parser)


# For each command: what adds its flags and describes it, what does its work, and a summary.
_COMMANDS: dict[str, tuple[Callable[[_Parser], None], str, str]] = {
    "ber": (_ber, "studies:ber", "simulate the BER of several methods in a Sionna link"),
    "solve": (_solve, "solve:run", "choose ports and phases for stored channels"),
    "run": (_run, "studies:run", "run or resume a study file"),
    "reproduce": (_reproduce, "studies:paper", "draw the paper's figures, and test its claims"),
}


def _add(group: Group, usage: str, text: str, **more: Any) -> None:
    """Add a flag as the help shows it, as in ``--out DIR``.

    A switch is None unless it is given. A flag with several values gains more when it is repeated.
    """
    flag, _, value = usage.partition(" ")
    form: Table = {"action": "store_const", "const": True}
    if value:
        form = {"metavar": value, "action": "extend" if more.get("nargs") == "+" else _Store}
    group.add_argument(flag, help=text, **form | more)


def _add_settings(group: Group, table: Mapping[str, Setting], *keys: str) -> None:
    """Add a flag for each of `keys`, or for all the settings in `table` that have help."""
    for key in keys or [key for key, each in table.items() if each.help]:
        default, kind, metavar, text, _ = table[key]
        form = _READ_AS.get(kind, {"type": float})
        if isinstance(kind, tuple):
            form, text = {"type": str.lower}, f"{text}: {', '.join(kind)}"
        if not (default is None or kind is Kind.SWITCH or "default" in text):
            text += f" (default: {default})"
        _add(group, f"{_settings.flag_of(key)} {metavar}", text, **form)


def _add_run(parser: _Parser, usual: Group) -> None:
    text = "the folder of results; a stopped run resumes, and one that asks for more continues"
    _add(usual, "--out DIR", text, required=True)
    either = parser.add_mutually_exclusive_group()
    _add(either, "--workers N", "start N local Dask workers (default: this process)", type=int)
    _add(either, "--scheduler ADDRESS", "use a running Dask cluster")


def _add_ofdm(group: Group) -> None:
    sending = _settings.settings_of(_settings.SendingSettings)
    table = _settings.OFDM | picked(sending, ["batch_size", "target_bler"])
    for key, each in table.items():
        ofdm, pusch = (own.get(key, each.default) for own in _settings.LINK_DEFAULTS.values())
        if each.help and (ofdm, pusch) != (each.default,) * 2:
            table[key] = each._replace(help=f"{each.help} (default: {ofdm}, pusch {pusch})")
    _add_settings(group, table)


def _add_objective(parser: _Parser, default: str) -> Group:
    group = parser.add_argument_group("objective")
    text = f"what to maximise: {', '.join(OBJECTIVES)} (default: {default})"
    _add(group, "--objective NAME", text, type=str.lower)
    _add_settings(group, _settings.OBJECTIVE)
    return group


def _add_surface(parser: _Parser) -> Group:
    group = parser.add_argument_group("other surfaces, and mutual coupling")
    text = f"{', '.join(HARDWARE)}, then its settings, as in: two_sided behind=2,3 mode=switch"
    _add(group, "--hardware WORD", text, nargs="+", action=_Store)
    _add(group, "--groups COUNT", "share the active ports among equal runs of ports, or sub_areas")
    text = f"{', '.join(_settings.COUPLING_MODELS)}, or a Touchstone or matrix file (default: none)"
    _add(group, "--coupling MODEL", text)
    _add_settings(group, _settings.COUPLING_MODEL | _settings.COUPLING_FILE)
    return group


def _add_files(parser: _Parser, usual: Group) -> None:
    _add(usual, "--channels PATH", "an .npz, .npy, .mat, HDF5 or CSV file, or a folder")
    _add(usual, "--no-direct", "block the direct link")
    # A default in text is converted later, so the same number, if typed, still counts as given.
    either, size = usual.add_mutually_exclusive_group(), str(_settings.CODEBOOK_SIZE)
    _add(either, "--phases L", f"equally spaced phases (default: {size})", type=int, default=size)
    text = "a CSV, .xlsx, .mat or .npy file, or a folder with a Touchstone file for each state"
    _add(either, "--codebook PATH", text)
    for what, table in ("channels", _settings.CHANNEL_FILE), ("codebooks", _settings.CODEBOOK_FILE):
        _add_settings(parser.add_argument_group(f"reading {what} (if a file is unclear)"), table)
