"""Running the paper's studies."""

import dataclasses
from contextlib import ExitStack
from pathlib import Path
from typing import cast

from sionna_fris.files.writing import atomic_write
from sionna_fris.paper import figures, iterations
from sionna_fris.paper.claims import Claim, claims
from sionna_fris.paper.evidence import Evidence
from sionna_fris.paper.report import report
from sionna_fris.studies.definition.study import Study
from sionna_fris.studies.definition.study_file import load_study
from sionna_fris.studies.folder import remove_partial_files
from sionna_fris.studies.runner import folder_of, tabulated
from sionna_fris.studies.running import Mapper


def reproduce(out: Path, compute: Mapper, num_realizations: int | None = None) -> list[Claim]:
    """Write the figures and ``claims.md`` in `out`, and each study's results in a folder of it."""
    paths = sorted(Path(__file__).parent.glob("*.toml"))
    studies = {path.stem: cast(Study, load_study(path)) for path in paths}
    if num_realizations is not None:
        for name, study in studies.items():
            studies[name] = dataclasses.replace(study, num_realizations=num_realizations)
    iterated = studies.pop("rate_by_iteration")
    pictured = {kind: studies.pop(f"support_{kind}") for kind in ("general", "polygon")}
    for name, study in studies.items():
        folder_of(study, out / name).check()  # Refuses before anything is written.
    with ExitStack() as held:
        rows = {
            name: held.enter_context(tabulated(study, out / name, compute, progress=True)).results
            for name, study in studies.items()
        }
        remove_partial_files(out)
        steps = {kind: iterations.inner_step(study) for kind, study in pictured.items()}
        evidence = Evidence(
            rows,
            {direct: iterations.convergence(iterated, direct) for direct in (True, False)},
            {kind: iterations.profile(step) for kind, step in steps.items()},
        )
        figures.save_all(evidence, steps, out)
        verdicts = claims(evidence)
        with atomic_write(out / "claims.md") as file:
            file.write(report(evidence, verdicts).encode())
    return verdicts
