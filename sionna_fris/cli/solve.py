"""``sionna-fris solve``: the best configuration for each realisation in a file."""

import argparse

import numpy as np

from sionna_fris import _checks
from sionna_fris._settings import decibels, snr_of_powers
from sionna_fris.cli import options
from sionna_fris.files import results
from sionna_fris.files.writing import refuse_overwrite
from sionna_fris.link.search import Search
from sionna_fris.objectives.base import Objective
from sionna_fris.solvers.api import choose_method, resolve_method
from sionna_fris.solvers.problem import Method
from sionna_fris.solvers.registry import METHODS, name_of
from sionna_fris.solvers.solution import MIMOSolution, Solution
from sionna_fris.studies.definition.methods import named_objective
from sionna_fris.studies.definition.system import coupling_of, groups_of, hardware_of


def run(args: argparse.Namespace) -> None:
    """Solve, write the results and print a summary."""
    if args.file is not None:
        if args.channels is not None:
            raise ValueError(f"both {args.file} and --channels {args.channels} are given: keep one")
        args.channels = args.file
    if args.out is not None:
        results.check_results_path(args.out)
    objective = _objective(args)
    method = _method(args, objective)
    described, coupling_files = options.coupling_from(args)
    channels, files = options.channels_from(args)
    if channels is None:
        raise ValueError("no channels are given: name a file or a folder, as in solve channels.mat")
    if not channels.num_realizations:
        raise ValueError(f"{args.channels}: it holds no realisation: give at least one")
    if args.no_direct:
        channels = channels.without_direct()
        print("  the direct link is blocked (--no-direct)")
    codebook = options.codebook_from(args, channels.num_ports)
    if args.out is not None:
        refuse_overwrite(args.out, [*files, *coupling_files, args.codebook])
        width = max(channels.num_ports, channels.num_bs_ant * channels.num_rows)
        results.check_results_size(args.out, channels.num_realizations, width)
    coupling = coupling_of(described, {}, None, channels.num_ports)
    ports, no = options.ports_from(args), 10 ** (-(args.snr_db or 0) / 10)
    hardware = hardware_of(ports.get("hardware"), channels, no)
    groups = groups_of(ports.get("groups"), channels, args.num_active)
    search = Search(codebook, args.num_active, method, objective, coupling, hardware, **groups)
    solution = search(channels)
    print(
        _summary(solution, args)
        if isinstance(solution, Solution)
        else _mimo_summary(solution, args)
    )
    if args.out is None:
        print("Nothing is written: give --out to keep the configurations")
    else:
        results.write_solution(args.out, solution, args.method, args.objective)
        print(f"Wrote {args.out}: {results.NUMBERING}")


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
        flag = f"--{name.replace('_', '-')}"
        _checks.warn(f"{flag} is taken, and --set {name} is dropped: give one")
    if args.max_nodes is not None:
        settings["max_nodes"] = args.max_nodes
    # Every method takes --seed, so that one command line serves for all of them.
    if args.seed is not None:
        seed = _checks.integer("--seed", args.seed, 0)
        settings |= {"seed": seed} if hasattr(plain, "seed") else {}
    return resolve_method(args.method, **settings)


def _mimo_summary(solution: MIMOSolution, args: argparse.Namespace) -> str:
    flat = solution.take(slice(None))
    unit, parts = ("", "gain") if args.objective == "power" else (" bit/s/Hz", "rate")
    unit = {"least_power": " dB below 1", "energy_efficiency": ""}.get(args.objective, unit)
    missed = np.isneginf(flat.value).sum()
    unit += f"; no power meets the targets in {missed} realisations" if missed else ""
    each = ", ".join(f"{part:.4g}" for part in flat.rates.mean(axis=0))
    return (
        f"{args.method}, {args.num_active} active: mean {args.objective} "
        f"{flat.value.mean():.6g}{unit}\n"
        f"Mean {parts} of each row or stream: {each}\n"
        f"Proved optimal: {flat.certified.sum()} of {flat.certified.size} realisations"
    )


def _summary(solution: Solution, args: argparse.Namespace) -> str:
    gain, bound = np.ravel(solution.gain), np.ravel(solution.upper_bound)
    certified = np.ravel(solution.certified)
    with np.errstate(divide="ignore"):
        mean_db = 10 * np.log10(gain.mean())
        gaps_db = 10 * np.log10(bound[~certified] / gain[~certified])
    lines = [
        f"{args.method}, {args.num_active} active: mean gain {gain.mean():.6e} ({mean_db:.2f} dB)",
        f"Proved optimal: {certified.sum()} of {certified.size} realisations",
    ]
    if gaps_db.size and args.coupling is None:
        fix = "raise --max-nodes" if args.method == "global" else "use --method global"
        lines[-1] += f"; the rest are within {gaps_db.max():.2f} dB of it ({fix} to prove more)"
    return "\n".join(lines)
