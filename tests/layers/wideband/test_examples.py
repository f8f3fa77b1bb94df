import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[3] / "examples"


@pytest.mark.parametrize("name", ["ofdm_downlink", "pusch_uplink"])
def test_the_surface_lowers_the_block_error_rate(name, tmp_path):
    main = runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"]
    no_surface, *_, fluid = main(["--quick", "--out", str(tmp_path)]).values()
    assert no_surface[0] >= 0.75
    assert fluid[0] <= no_surface[0] - 0.25
    assert no_surface[1] == fluid[1] == 0
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
