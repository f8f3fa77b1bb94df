"""The commands that run studies: ``run``, ``reproduce``, and ``ber``, which makes one of flags."""

import argparse
import itertools
import math
import os
from pathlib import Path

from sionna_fris import _checks
from sionna_fris._encoding import keywords
from sionna_fris._settings import FLAT, LINK, OFDM, POWER_KEYS, SENDING_KEYS, STUDY, Table
from sionna_fris.cli import FOR_STREAMS, options
from sionna_fris.files.inputs import Inputs
from sionna_fris.files.limits import as_path
from sionna_fris.files.writing import refuse_overwrite
from sionna_fris.model.scenario import Scenario
from sionna_fris.model.transmission import MODULATIONS
from sionna_fris.paper.report import reproduce
from sionna_fris.plots.quantity import Row
from sionna_fris.solvers.registry import METHODS
from sionna_fris.studies.definition.link_study import LinkStudy, ofdm_study
from sionna_fris.studies.definition.methods import for_power, named_objective
from sionna_fris.studies.definition.plan import Source
from sionna_fris.studies.definition.study import Study, plan_of
from sionna_fris.studies.definition.study_file import read_study
from sionna_fris.studies.definition.system import scenario_from
from sionna_fris.studies.draws import reference_gain
from sionna_fris.studies.runner import Tables, run_to_tables
from sionna_fris.studies.running import mapper
from sionna_fris.studies.statistics import ebno_at

_QUOTED_BLER = 0.1


def run(args: argparse.Namespace) -> None:
    """Run or resume the study in a file."""
    inputs = Inputs(is_verbose=True)
    rows, estimate, *_ = execute(read_study(inputs, args.study), args, inputs)
    tables = f"results.csv ({len(rows)} rows)" + ", estimate.csv" * bool(estimate)
    print(f"Wrote {tables}, figures and record.json in {args.out}")


def paper(args: argparse.Namespace) -> None:
    """Draw the paper's figures, and print the verdict on each of its claims."""
    if args.num_realizations is not None:
        _checks.integer("--num-realizations", args.num_realizations, 2)
    with mapper(args.workers, args.scheduler) as compute:
        claims = reproduce(as_path("--out", args.out), compute, args.num_realizations)
    for claim in claims:
        text = claim.text.replace("Δ", "Delta")  # Not every console has Greek.
        print(f"{'holds' if claim.holds else 'does not hold':>13}  {claim.figure}: {text}")
    held = sum(claim.holds for claim in claims)
    print(f"\n{held} of {len(claims)} claims hold. Wrote claims.md and the figures in {args.out}")


def execute(study: Study | LinkStudy, args: argparse.Namespace, inputs: Inputs) -> Tables:
    """Run `study` as `args` say, without overwriting any of its `inputs`."""
    for name in "results.csv", "estimate.csv":
        refuse_overwrite(Path(args.out).expanduser() / name, inputs.files)
    # TensorFlow's C++ log, which is all start-up noise; its errors still arrive as exceptions.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    return run_to_tables(study, args.out, args.workers, args.scheduler)


def ber(args: argparse.Namespace) -> None:
    """Run the study of BER and BLER that the flags describe, and print what it found."""
    inputs = Inputs(is_verbose=True)
    channels = options.channels_from(args, inputs)
    if channels is not None and args.scenario:
        raise ValueError("--scenario changes the model, and --channels replaces it: give only one")
    source = channels or _scenario(args)
    fields, written = _fields(args, source, inputs), "ber.png, bler.png"
    if args.link == FLAT:
        study = Study(**_for_flat_link(args, source, fields["objective"]["name"]) | fields)
        rows, estimate, *_ = execute(study, args, inputs)
        _report(rows, estimate, study)
        written += ", user_ber.png" * ("user_ber" in study.metrics)
        written += ", estimate.csv" * bool(estimate)
    else:
        _report_link(execute(ofdm_study(args.link, fields), args, inputs).results)
    print(f"Wrote {written} and results.csv in {args.out}")


def _fields(args: argparse.Namespace, source: Source, inputs: Inputs) -> Table:
    """Return the arguments of a study, as far as they are the same for every kind of link."""
    link = options.given(args, [*LINK, *OFDM, *SENDING_KEYS])
    if args.modulation is not None:
        name = _checks.choice("--modulation", args.modulation, MODULATIONS)
        link["num_bits_per_symbol"] = MODULATIONS[name]
    for_flat = "power" if source.num_rows == 1 else FOR_STREAMS
    objective = options.objective_from(args, for_flat if args.link == FLAT else "sum_rate")
    pilots, is_known = options.pilots_from(args), not args.coupling_unknown
    if args.coupling and is_known and pilots and pilots["estimator"] in ("ls", "lmmse"):
        raise ValueError(
            "no method can apply the coupling to an estimate from pilots: add --coupling-unknown"
        )
    return {
        "scenario" if isinstance(source, Scenario) else "channels": source,
        "objective": objective,
        "coupling": options.coupling_from(args, inputs),
        "codebook": options.codebook_from(args, inputs, source.num_ports),
        "knows_coupling": is_known,
        "pilots": pilots,
        "link": link,
        **options.ports_from(args),
        **_methods(args, objective["name"]),
        **options.given(args, STUDY),
    }


def _for_flat_link(args: argparse.Namespace, source: Source, objective: str) -> Table:
    """Return the metrics and the default SNR of the flat link."""
    of_ofdm = sorted({*OFDM, *SENDING_KEYS} - {*LINK})
    fix = "give one of them, or describe the flat link with --scenario"
    options.refuse(args, of_ofdm, f"is for --link ofdm and pusch: {fix}")
    if args.coded is False:
        options.refuse(args, ["n"], "is the length of a code, and --uncoded has none: drop one")
    if is_single := source.num_rows == 1:
        fix = "give more, as in --scenario num_users=4, or with --mimo for stored channels"
        options.refuse(args, ["precoder"], f"has no effect on one user with one antenna: {fix}")
    gain = reference_gain(source) if args.reference_gain is None else args.reference_gain
    # Rounded, so that the last bits of the gain do not make it another study on another machine.
    snr_db = round(-10 * math.log10(_checks.positive("--reference-gain", gain)), 6) + 0.0
    has_rate = is_single or objective != "power"
    metrics = ["ber", "bler", "gain", *["rate"] * has_rate, *["user_ber"] * (not is_single)]
    return {"metrics": metrics} | ({} if options.given(args, POWER_KEYS) else {"snr_db": snr_db})


def _scenario(args: argparse.Namespace) -> Scenario:
    table = options.assignments("--scenario", args.scenario, "side=16")
    if args.no_direct and table.setdefault("direct_link", False):
        raise ValueError("--no-direct contradicts --scenario direct_link: give one of them")
    return scenario_from("--scenario", table, args.link, "paper")


def _methods(args: argparse.Namespace, objective: str) -> Table:
    """Return the study's key ``methods``, or nothing for its default.

    A method that can serve only uncoupled power keeps to that, and its label says so.
    """
    names = " ".join(args.methods or ()).lower().replace(",", " ").split()
    searches = [name for name, kind in METHODS.items() if "max_nodes" in keywords(kind)]
    if args.max_nodes is not None and set(searches).isdisjoint(names):
        raise ValueError(f"--max-nodes limits {', '.join(searches)}: add one of them to --methods")
    is_coupled, entries = args.coupling is not None and not args.coupling_unknown, []
    for name in names:
        entry: Table = {"method": name}
        if getattr(METHODS.get(name), "objectives", None) is not None:
            entry = for_power(name, objective != "power", is_coupled)
        entry |= options.given(args, ["max_nodes"] if name in searches else [])
        entries.append(entry if len(entry) > 1 else name)
    return {} if args.methods is None else {"methods": entries}


def _report(rows: list[Row], estimate: list[Row], study: Study) -> None:
    """Print a line for each method, and what its numbers refer to."""
    first, objective = rows[0], named_objective(study.objective)
    rate = objective.name if objective.needs_snr else "rate"
    rate = f"net {rate}" if study.coherence_block else rate
    gains = ["mean gain (dB)", f"over {first['reference']} (dB)"]
    lines = [["method", *gains, f"mean {rate} (bit/s/Hz)", f"Eb/N0 at BLER {_QUOTED_BLER:g} (dB)"]]
    curves = {label: list(own) for label, own in itertools.groupby(rows, lambda r: r["method"])}
    for label, curve in curves.items():
        numbers = [curve[0].get(key) for key in ("gain_db", "relative_gain_db", "rate")]
        numbers.append(ebno_at(curve, "bler", _QUOTED_BLER).value)
        lines.append([label, *map(_cell, numbers, (".2f", "+.2f", ".4g", ".1f"))])
    link = plan_of(study).link
    if link is not None and link.down_to is not None:
        lines[0].append(f"at BER {link.down_to:g} (dB)")
        for line in lines[1:]:
            own = [row for row in estimate if row["method"] == line[0]]
            known = itertools.takewhile(lambda row: _is_within(row, link.tolerance), own)
            line.append(_cell(ebno_at(list(known), "ber", link.down_to).value))
    _print_table(lines)
    gain = first["reference_gain"]
    print(f"\nEb/N0 refers to a power gain of {gain:.4g} ({10 * math.log10(gain):.2f} dB).")
    print(
        f"Gain and rate are means over {first['realizations']} realisations, "
        f"the rate at a transmit SNR of {first['snr_db']:.2f} dB."
    )
    if link is not None and estimate:
        caveat = ", which assumes that the code has no error floor" * link.coded
        print(f"The last column is an estimate{caveat}.")
    if "global" in curves and study.coupling is None:
        proved = curves["global"][0]["certified"]
        print(f"global proved {proved} of {first['realizations']} realisations optimal.")


def _report_link(rows: list[Row]) -> None:
    """Print the Eb/N0 that each method needs in a study of an OFDM link."""
    lines = [["method", f"Eb/N0 at BLER {rows[0]['target_bler']:g} (dB)", "95% from", "to"]]
    for label, row in {row["method"]: row for row in rows}.items():
        cells = (row[f"ebno_db_at_target{end}"] for end in ("", "_low", "_high"))
        lines.append([label, *map(_cell, cells)])
    _print_table(lines)


def _is_within(row: Row, tolerance: float) -> bool:
    value = row["ber"]
    return bool(max(row["ber_high"] - value, value - row["ber_low"]) <= tolerance * value)


def _cell(number: float | None, form: str = ".1f") -> str:
    return "-" if number is None or math.isnan(number) else format(number, form)


def _print_table(lines: list[list[str]]) -> None:
    """Print `lines` in columns, the first flush left and the others flush right."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for first, *rest in lines:
        cells = (cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True))
        print(first.ljust(widths[0]), *cells, sep="   ")
