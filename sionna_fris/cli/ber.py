"""``sionna-fris ber``: a study of BER and BLER, made from options."""

import argparse
import itertools
import math
from pathlib import Path

from sionna_fris import _checks
from sionna_fris._settings import FLAT, LINK, OFDM, POWER_KEYS, SENDING_KEYS, STUDY, Table
from sionna_fris.cli import options
from sionna_fris.cli.flags import FOR_STREAMS
from sionna_fris.cli.run import execute
from sionna_fris.model.scenario import Scenario
from sionna_fris.model.transmission import MODULATIONS
from sionna_fris.plots.quantity import Row
from sionna_fris.solvers.registry import METHODS
from sionna_fris.studies.definition.methods import named_objective, setting_names
from sionna_fris.studies.definition.ofdm_study import ofdm_study, source_in, surface_scenario
from sionna_fris.studies.definition.plan import Source, Stored
from sionna_fris.studies.definition.study import Study, plan_of
from sionna_fris.studies.definition.system import scenario_from
from sionna_fris.studies.draws import reference_gain
from sionna_fris.studies.statistics import ebno_at

_QUOTED_BLER = 0.1


def run(args: argparse.Namespace) -> None:
    """Run the study, and print what it found."""
    channels, files = options.channels_from(args)
    coupling, coupling_files = options.coupling_from(args)
    files_read: list[str | Path | None] = [*files, *coupling_files, args.codebook]
    fields, figures = _fields(args, channels) | {"coupling": coupling}, "ber.png, bler.png"
    if args.link == FLAT:
        study = Study(**_for_flat_link(args, fields))
        rows, estimate, *_ = execute(study, args, files_read)
        _report(rows, estimate, study)
        figures += ", user_ber.png" * ("user_ber" in study.metrics)
        figures += ", estimate.csv" * bool(estimate)
    else:
        _report_link(execute(ofdm_study(args.link, fields), args, files_read).results)
    print(f"Wrote {figures} and results.csv in {args.out}")


def _fields(args: argparse.Namespace, channels: Stored | None) -> Table:
    """Return the arguments of a study, as far as they are the same for every kind of link."""
    source: Source
    if channels is None:
        key, source = "scenario", _scenario(args)
    elif args.scenario:
        raise ValueError(
            "--scenario changes the model, and --channels replaces it: give one of them"
        )
    else:
        key, source = "channels", channels.without_direct() if args.no_direct else channels
    link = options.given(args, [*LINK, *OFDM, *SENDING_KEYS])
    link |= {"coded": False} if args.uncoded else {}
    if args.modulation is not None:
        name = _checks.choice("--modulation", args.modulation, MODULATIONS)
        link["num_bits_per_symbol"] = MODULATIONS[name]
    for_flat = "power" if source.num_rows == 1 else FOR_STREAMS
    objective = options.objective_from(args, for_flat if args.link == FLAT else "sum_rate")
    return {
        key: source,
        "objective": objective,
        "codebook": options.codebook_from(args, source.num_ports),
        "knows_coupling": _knows_coupling(args),
        "pilots": options.pilots_from(args),
        "link": link,
        **options.ports_from(args),
        **_methods(args, objective["name"]),
        **options.given(args, STUDY),
    }


def _for_flat_link(args: argparse.Namespace, fields: Table) -> Table:
    """Return `fields` with the metrics and the SNR of the flat link."""
    link, source = fields["link"], source_in(fields)
    for key in sorted(link.keys() - {*LINK, "ebno_db"}):
        raise ValueError(
            f"--{key.replace('_', '-')} is for --link ofdm and pusch: give one of them, or "
            "describe the flat link with --scenario"
        )
    if args.uncoded and args.n is not None:
        raise ValueError("--n is the length of a code, and --uncoded has none: give one of them")
    is_single = source.num_rows == 1
    if is_single and "precoder" in link:
        raise ValueError(
            "--precoder has no effect on one user with one antenna: give more, as in "
            "--scenario num_users=4, or with --mimo for stored channels"
        )
    gain = link["reference_gain"] if "reference_gain" in link else reference_gain(source)
    # Rounded, so that the last bits of the gain do not make it another study on another machine.
    snr_db = round(-10 * math.log10(_checks.positive("--reference-gain", gain)), 6) + 0.0
    has_rate = is_single or fields["objective"]["name"] != "power"
    metrics = ["ber", "bler", "gain", *["rate"] * has_rate, *["user_ber"] * (not is_single)]
    noise = {} if options.given(args, POWER_KEYS) else {"snr_db": snr_db}
    return {"metrics": metrics, **noise, **fields}


def _scenario(args: argparse.Namespace) -> Scenario:
    table = options.assignments("--scenario", args.scenario, "side=16")
    if args.no_direct and table.setdefault("direct_link", False):
        raise ValueError("--no-direct contradicts --scenario direct_link: give one of them")
    if args.link != FLAT:
        return surface_scenario("--scenario", table)
    return scenario_from("--scenario", {"preset": "paper"} | table)


def _methods(args: argparse.Namespace, objective: str) -> Table:
    """Return the study's key ``methods``, or nothing for its default.

    A method that can serve only uncoupled power keeps to that, and its label says so.
    """
    names = " ".join(args.methods or ()).lower().replace(",", " ").split()
    searches = [name for name in METHODS if "max_nodes" in setting_names(name)]
    if args.max_nodes is not None and set(searches).isdisjoint(names):
        raise ValueError(f"--max-nodes limits {', '.join(searches)}: add one of them to --methods")
    limit, narrowed = options.given(args, ["max_nodes"]), Table()
    if objective != "power":
        narrowed["objective"] = "power"
    if args.coupling is not None and not args.coupling_unknown:
        narrowed["knows_coupling"] = False
    entries = []
    for name in names:
        own = (limit if name in searches else {}) | (narrowed if _for_power_only(name) else {})
        entries.append({"method": name, **own} if own else name)
    return {} if args.methods is None else {"methods": entries}


def _knows_coupling(args: argparse.Namespace) -> bool:
    if args.coupling is None and args.coupling_unknown:
        raise ValueError("--coupling-unknown has no effect without coupling: give --coupling")
    if args.coupling is not None and args.pilots in ("ls", "lmmse") and not args.coupling_unknown:
        raise ValueError(
            "no method can apply the coupling to an estimate from pilots: add --coupling-unknown"
        )
    return not args.coupling_unknown


def _for_power_only(name: str) -> bool:
    return name in METHODS and getattr(METHODS[name], "objectives", ()) is not None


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
