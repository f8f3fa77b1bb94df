"""``sionna-fris run`` and ``sionna-fris reproduce``, which run study files."""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path

from sionna_fris import _checks
from sionna_fris.files.limits import as_path
from sionna_fris.files.writing import refuse_overwrite
from sionna_fris.paper.reproduce import reproduce
from sionna_fris.studies.definition.link_study import LinkStudy
from sionna_fris.studies.definition.study import Study
from sionna_fris.studies.definition.study_file import read_study
from sionna_fris.studies.runner import Tables, run_to_tables
from sionna_fris.studies.running import mapper


def run(args: argparse.Namespace) -> None:
    """Run or resume the study in a file."""
    study, readings, files = read_study(args.study)
    for reading in readings:
        print(reading, flush=True)
    rows, estimate, *_ = execute(study, args, files)
    tables = f"results.csv ({len(rows)} rows)" + ", estimate.csv" * bool(estimate)
    print(f"Wrote {tables}, figures and record.json in {args.out}")


def run_paper(args: argparse.Namespace) -> None:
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


def execute(
    study: Study | LinkStudy, args: argparse.Namespace, inputs: Sequence[str | Path | None]
) -> Tables:
    """Run `study` as `args` say, without overwriting any of the files `inputs`."""
    for name in "results.csv", "estimate.csv":
        refuse_overwrite(Path(args.out).expanduser() / name, inputs)
    # TensorFlow's C++ log, which is all start-up noise; its errors still arrive as exceptions.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    return run_to_tables(study, args.out, args.workers, args.scheduler)
