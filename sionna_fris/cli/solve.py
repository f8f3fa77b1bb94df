"""``sionna-fris solve``: the best configuration for each realisation in a file, and its output."""

import argparse
import csv
import io
import math
from typing import BinaryIO

import numpy as np

from sionna_fris import _checks
from sionna_fris._settings import decibels, flag_of, snr_of_powers
from sionna_fris.cli import options
from sionna_fris.files.inputs import Array, Inputs
from sionna_fris.files.limits import PathLike, as_path
from sionna_fris.files.writing import atomic_write, check_writable, csv_text, refuse_overwrite
from sionna_fris.link.search import Search
from sionna_fris.objectives.base import Objective
from sionna_fris.solvers.api import choose_method, resolve_method
from sionna_fris.solvers.problem import Method
from sionna_fris.solvers.registry import METHODS, name_of
from sionna_fris.solvers.solution import MIMOSolution, Solution
from sionna_fris.studies.definition.methods import named_objective
from sionna_fris.studies.definition.system import coupling_of, groups_of, hardware_of

# A file has the lowest version that can hold it.
FORMAT_VERSION, MIMO_FORMAT_VERSION, TWO_SIDED_FORMAT_VERSION = 1, 2, 3
NUMBERING = "realisations, ports and codewords count from 0, in the order of the input"

_FIELDS = ("gain", "upper_bound", "certified", "ports", "codewords", "iterations", "w", "f")
_MIMO_FIELDS = ("value", "rates", *_FIELDS[1:-1], "precoder")
_NOT_IN_CSV = ("w", "f", "precoder", "numbering")
_SUFFIXES = (".csv", ".npz", ".mat")
_ROWS_AT_ONCE = 4096
_MAT_VARIABLE_BYTES = 2**31 - 2**10

_Notes = dict[str, str | int]  # What is the same for all realisations.


def run(args: argparse.Namespace) -> None:
    """Solve, write the results and print a summary."""
    if args.file is not None:
        if args.channels is not None:
            raise ValueError(f"both {args.file} and --channels {args.channels} are given: keep one")
        args.channels = args.file
    if args.out is not None:  # Refused now, so that no work is done in vain.
        if as_path("--out", args.out).suffix.lower() not in _SUFFIXES:
            fix = f"end its name in {', '.join(_SUFFIXES)}"
            raise ValueError(f"{args.out} has no known format: {fix}")
        check_writable(args.out)
    objective = _objective(args)
    method = _method(args, objective)
    inputs = Inputs(is_verbose=True)
    described = options.coupling_from(args, inputs)
    channels = options.channels_from(args, inputs)
    if channels is None:
        raise ValueError("no channels are given: name a file or a folder, as in solve channels.mat")
    if not channels.num_realizations:
        raise ValueError(f"{args.channels}: it holds no realisation: give at least one")
    if args.no_direct:
        print("  the direct link is blocked (--no-direct)")
    codebook = options.codebook_from(args, inputs, channels.num_ports)
    if args.out is not None:
        refuse_overwrite(args.out, inputs.files)
        width = max(channels.num_ports, channels.num_bs_ant * channels.num_rows)
        check_results_size(args.out, channels.num_realizations, width)
    coupling = coupling_of(described, {}, None, channels.num_ports)
    ports, no = options.ports_from(args), 10 ** (-(args.snr_db or 0) / 10)
    hardware = hardware_of(ports.get("hardware"), channels, no)
    groups = groups_of(ports.get("groups"), channels, args.num_active)
    search = Search(codebook, args.num_active, method, objective, coupling, hardware, **groups)
    solution = search(channels)
    print(f"{args.method}, {args.num_active} active: {_summary(solution, args)}")
    if args.out is None:
        print("Nothing is written: give --out to keep the configurations")
    else:
        write_solution(args.out, solution, args.method, args.objective)
        print(f"Wrote {args.out}: {NUMBERING}")


def _objective(args: argparse.Namespace) -> Objective:
    named = named_objective(options.objective_from(args))
    args.objective = named.name
    if (snr_db := snr_of_powers(vars(args), args.snr_db is not None)) is not None:
        args.snr_db = snr_db
    if named.needs_snr and args.snr_db is None:
        raise ValueError(
            f"--objective {named.name} depends on the noise: give --snr-db, the power sent over "
            "the noise at one receive antenna, or --tx-power-dbm and --noise-dbm"
        )
    if not named.needs_snr and args.snr_db is not None:
        raise ValueError(f"an SNR or a power has no effect on {named.name}: give --objective")
    return named.objective.at_noise(10 ** (-decibels("--snr-db", args.snr_db or 0) / 10))


def _method(args: argparse.Namespace, objective: Objective) -> Method:
    name = "local_search" if args.hardware and args.method == "auto" else args.method
    plain = choose_method(name, objective, args.coupling is not None)
    args.method = name_of(plain, METHODS)
    settings = options.assignments("--set", args.set, "num_starts=4")
    for name in sorted(settings.keys() & {"method", "trace"}):
        raise ValueError(f"--set {name} is not valid: the command has no setting {name}")
    if "ports" in settings and not isinstance(settings["ports"], list):
        settings["ports"] = [settings["ports"]]
    for name in sorted(settings.keys() & options.given(args, ["max_nodes", "seed"]).keys()):
        _checks.warn(f"{flag_of(name)} is taken, and --set {name} is dropped: give one")
    settings |= options.given(args, ["max_nodes"])
    # Every method takes --seed, so that one command line serves for all of them.
    if args.seed is not None:
        seed = _checks.integer("--seed", args.seed, 0)
        settings |= {"seed": seed} if hasattr(plain, "seed") else {}
    return resolve_method(args.method, **settings)


def _summary(solution: Solution | MIMOSolution, args: argparse.Namespace) -> str:
    certified = np.ravel(solution.certified)
    proved = f"Proved optimal: {certified.sum()} of {certified.size} realisations"
    if isinstance(solution, MIMOSolution):
        return f"{_mean_values(solution.take(slice(None)), args.objective)}\n{proved}"
    gain, bound = np.ravel(solution.gain), np.ravel(solution.upper_bound)
    with np.errstate(divide="ignore"):
        mean_db = 10 * np.log10(gain.mean())
        gaps_db = 10 * np.log10(bound[~certified] / gain[~certified])
    if gaps_db.size and args.coupling is None:
        fix = "raise --max-nodes" if args.method == "global" else "use --method global"
        proved += f"; the rest are within {gaps_db.max():.2f} dB of it ({fix} to prove more)"
    return f"mean gain {gain.mean():.6e} ({mean_db:.2f} dB)\n{proved}"


def _mean_values(flat: MIMOSolution, objective: str) -> str:
    unit, parts = ("", "gain") if objective == "power" else (" bit/s/Hz", "rate")
    unit = {"least_power": " dB below 1", "energy_efficiency": ""}.get(objective, unit)
    missed = np.isneginf(flat.value).sum()
    unit += f"; no power meets the targets in {missed} realisations" if missed else ""
    mean = f"mean {objective} {flat.value.mean():.6g}{unit}"
    each = ", ".join(f"{part:.4g}" for part in flat.rates.mean(axis=0))
    return f"{mean}\nMean {parts} of each row or stream: {each}"


def check_results_size(path: PathLike, num_realizations: int, width: int) -> None:
    """Refuse results whose widest field, of `width` complex numbers, the format cannot hold."""
    is_mat = as_path("path", path).suffix.lower() == ".mat"
    if is_mat and 16 * num_realizations * width > _MAT_VARIABLE_BYTES:
        raise ValueError(f"{path} would pass MATLAB's 2 GiB for a variable: write .npz or .csv")


def write_solution(
    path: PathLike, solution: Solution | MIMOSolution, method: str, objective: str = ""
) -> None:
    """Write a row for each realisation, counted along the flattened batch.

    A `Solution` is written as version 1. A `MIMOSolution` is written with the name of its
    `objective` as version 2, or as version 3 if `w` and `codewords` have an axis for two sides.
    """
    is_mimo = isinstance(solution, MIMOSolution)
    rank, count = np.ndim(solution.certified), np.size(solution.certified)
    arrays = {k: np.asarray(getattr(solution, k)) for k in (_MIMO_FIELDS if is_mimo else _FIELDS)}
    fields = {name: a.reshape(count, *a.shape[rank:]) for name, a in arrays.items()}
    check_results_size(path, count, max(math.prod(a.shape[1:]) for a in fields.values()))
    notes: _Notes = {"method": method, "objective": objective} if is_mimo else {"method": method}
    version = MIMO_FORMAT_VERSION if is_mimo else FORMAT_VERSION
    version = TWO_SIDED_FORMAT_VERSION if fields["w"].ndim > 2 else version
    notes |= {"index_base": 0, "numbering": NUMBERING, "format_version": version}
    suffix = as_path("path", path).suffix.lower()
    with atomic_write(path) as file:
        if suffix == ".csv":
            _write_csv(file, fields, notes)
        elif suffix == ".npz":
            np.savez(file, **fields, **notes)  # type: ignore[arg-type]
        else:
            from scipy.io import savemat  # It is slow to import.

            savemat(file, {**fields, **notes}, oned_as="column")


def _write_csv(file: BinaryIO, fields: dict[str, Array], notes: _Notes) -> None:
    fields = {name: field for name, field in fields.items() if name not in _NOT_IN_CSV}
    notes = {name: note for name, note in notes.items() if name not in _NOT_IN_CSV}
    same = [csv_text(note) if isinstance(note, str) else note for note in notes.values()]
    text = io.TextIOWrapper(file, encoding="utf-8", newline="")
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["realization", *fields, *notes])
    for start in range(0, len(fields["certified"]), _ROWS_AT_ONCE):
        # A list is written in brackets, which no spreadsheet takes for a date or a number.
        columns = [field[start : start + _ROWS_AT_ONCE].tolist() for field in fields.values()]
        for index, row in enumerate(zip(*columns, strict=True), start):
            writer.writerow([index, *row, *same])
    text.detach()
