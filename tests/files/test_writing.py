"""What is written, and what is never lost."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import sionna_fris as fris
from sionna_fris.cli.solve import check_results_size, write_solution
from sionna_fris.files.writing import atomic_write, csv_text, refuse_overwrite
from sionna_fris.solvers.solution import MIMOSolution

SAMPLES = Path(__file__).parent / "samples"


def opened(path):
    if path.suffix == ".npz":
        with np.load(path) as file:
            return dict(file)
    if path.suffix == ".mat":
        fields = scipy.io.loadmat(path, squeeze_me=True)
        return {name: value for name, value in fields.items() if not name.startswith("_")}
    rows = list(csv.DictReader(path.read_text().splitlines()))
    fields = {name: [row[name] for row in rows] for name in rows[0]}
    return {
        name: cells
        if name in ("method", "objective")
        else [json.loads(cell.lower().replace("inf", "Infinity")) for cell in cells]
        for name, cells in fields.items()
    }


@pytest.mark.parametrize("suffix", [".csv", ".npz", ".mat"])
def test_results_keep_the_fields_of_version_one(tmp_path, suffix):
    # With two phases, the best two of three real ports are the strongest, in step with the direct.
    channels = fris.Channels([[1], [2], [3]], [[1, 1, -1], [4, -1, 0]], [1])
    solution = fris.solve(channels, fris.Codebook.uniform(2), 2, method="global")
    write_solution(tmp_path / f"new{suffix}", solution, "global")
    new, sample = opened(tmp_path / f"new{suffix}"), opened(SAMPLES / f"results_v1{suffix}")
    assert list(new) == list(sample)
    for fields in (new, sample):
        np.testing.assert_allclose(fields["gain"], [36, 49])
        np.testing.assert_array_equal(fields["ports"], [[1, 2], [0, 1]])
        np.testing.assert_array_equal(fields["codewords"], [[0, 1], [0, 1]])
        assert np.all(fields["certified"])
        assert set(np.ravel(fields["index_base"])) == {0}
        assert set(np.ravel(fields["format_version"])) == {1}


def two_users_apart():
    """Two users with a port and an antenna each, for whom equal powers give 2 bit/s/Hz each."""
    ones = np.ones((2, 1, 1))
    return MIMOSolution(
        w=ones * [1, 1j, 0],
        ports=ones.astype(int) * [0, 1],
        codewords=ones.astype(int) * [0, 1],
        value=np.full((2, 1), 4.0),
        rates=ones * [2, 2],
        precoder=ones[..., None] * np.diag([1, -1j]) / 2**0.5,
        upper_bound=np.array([[4], [np.inf]]),
        certified=np.array([[True], [False]]),
        iterations=np.array([[3], [5]]),
    )


@pytest.mark.parametrize("suffix", [".csv", ".npz", ".mat"])
def test_results_keep_the_fields_of_version_two(tmp_path, suffix):
    solution = two_users_apart()
    write_solution(tmp_path / f"new{suffix}", solution, "exhaustive", "sum_rate")
    new, sample = opened(tmp_path / f"new{suffix}"), opened(SAMPLES / f"results_v2{suffix}")
    assert list(new) == list(sample)
    for fields in (new, sample):
        for name in set(solution._fields) - ({"w", "precoder"} if suffix == ".csv" else set()):
            np.testing.assert_allclose(fields[name], 1.0 * getattr(solution, name)[:, 0])
        assert set(np.ravel(fields["objective"])) == {"sum_rate"}
        assert set(np.ravel(fields["format_version"])) == {2}


def test_results_too_large_for_matlab_are_refused_beforehand():
    check_results_size("out.npz", 10**5, 10**4)
    with pytest.raises(ValueError, match="2 GiB"):
        check_results_size("out.mat", 10**5, 10**4)


def test_a_failed_write_leaves_the_old_file_whole(tmp_path):
    def fail():
        with atomic_write(path) as file:
            file.write(b"half")
            raise OSError(28, "No space left on device")

    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(OSError, match=r"No space.*out\.csv"):
        fail()
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_write_keeps_links_and_permissions(tmp_path):
    path, link = tmp_path / "out.csv", tmp_path / "link.csv"
    path.touch(0o600)
    link.symlink_to(path)
    with atomic_write(link) as file:
        file.write(b"new")
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", 0o600)


def test_an_input_is_known_under_any_name(tmp_path):
    path, link = tmp_path / "in.npz", tmp_path / "link.npz"
    path.touch()
    link.symlink_to(path)
    refuse_overwrite(tmp_path / "new.npz", [path, tmp_path, None])
    for inputs in ([path], [None, tmp_path]):
        with pytest.raises(ValueError, match="is an input"):
            refuse_overwrite(link, inputs)


@pytest.mark.parametrize("text", ["=1+1", "+1", "-x", "@SUM(A1)", "\t=1", " =1"])
def test_text_is_no_formula(text):
    assert csv_text(text) == "'" + text
