import pytest

from sionna_fris.studies.runner import tabulated
from sionna_fris.studies.running import in_process


@pytest.fixture
def measure(tmp_path):
    """Run a study without drawing its figures, and return its rows."""

    def run(study, name="out", compute=in_process):
        with tabulated(study, tmp_path / name, compute, progress=False) as tables:
            return tables.results

    return run
