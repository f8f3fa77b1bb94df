"""Finding the links, and this package's own format."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import sionna_fris as fris
from tests.files import saving
from tests.files.saving import draw

G, H_R, H_D = draw(6, 3), draw(6), draw(3)
PAPER = fris.Channels.from_hermitian(G, H_R, H_D)


def assert_equal(found, expected):
    for link, wanted in zip(found, expected, strict=True):
        np.testing.assert_array_equal(link, wanted, strict=True)


@pytest.mark.parametrize("batch", [(), (1,), (0,), (3,), (3, 3), (2, 1, 3)])
@pytest.mark.parametrize("has_direct", [True, False])
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_own_format_round_trips(tmp_path, batch, has_direct, dtype):
    links = [draw(*batch[1:], 3, 3), draw(*batch, 3), draw(*batch, 3, seed=1)]
    channels = fris.Channels(*(link.astype(dtype) for link in links[: 2 + has_direct]))
    fris.save_channels(tmp_path / "set.npz", channels)
    assert_equal(fris.load_channels(tmp_path / "set.npz"), channels)


def test_a_zero_direct_link_of_one_antenna_round_trips(tmp_path):
    channels = fris.Channels(draw(4, 1), draw(4), np.zeros(1))
    fris.save_channels(tmp_path / "set.npz", channels)
    assert_equal(fris.load_channels(tmp_path / "set.npz"), channels)


def test_version_one_still_opens():
    expected = fris.Channels([[1, 2j], [3, 4j], [5, 6j]], [[1, 1j, -1], [2, 2j, -2]], [1j, 1])
    assert_equal(fris.load_channels(Path(__file__).parent / "samples/channels_v1.npz"), expected)


def test_a_newer_version_is_refused_whatever_it_holds(tmp_path):
    path = saving.npz(tmp_path, {"links": G, "sionna_fris_format_version": 3})
    with pytest.raises(ValueError, match=r"set\.npz: its format version is 3.*upgrade"):
        fris.load_channels(path)


def test_saving_refuses_what_could_not_be_loaded(tmp_path):
    with pytest.raises(ValueError, match=r"ends in \.npz"):
        fris.save_channels(tmp_path / "set.mat", PAPER)
    with pytest.raises(TypeError, match="not a Channels"):
        fris.save_channels(tmp_path / "set.npz", G)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "names", [("G", "hr", "hd"), ("g", "H_R", "Hd"), ("H_BI_ALL", "H_IU_ALL", "H_BU_ALL")]
)
def test_usual_names_in_any_case(tmp_path, names):
    path = saving.mat(tmp_path, dict(zip(names, (G, H_R, H_D), strict=True)))
    with pytest.warns(UserWarning, match='name alone.*conjugate="ris_ue,bs_ue"'):
        assert_equal(fris.load_channels(path), PAPER)


def test_other_variables_do_no_harm(tmp_path):
    others = {
        "g": draw(6),
        "hr": 1.5,
        "cells": np.array([G, "text"], object),
        "mask": np.ones(3, bool),
        "sparse": scipy.sparse.eye(4).tocsc(),
        "params": {"G": 3.0, "empty": np.empty((0, 0)), "name": "run"},
        "runs": np.zeros(2, [("snr", float)]),
    }
    for is_compressed in (False, True):
        arrays = {**others, "G": G, "h_r": H_R, "h_d": H_D}
        scipy.io.savemat(tmp_path / "set.mat", arrays, do_compression=is_compressed)
        assert_equal(fris.load_channels(tmp_path / "set.mat"), PAPER)


@pytest.mark.parametrize(
    ("h_d", "message"),
    [
        (np.array([H_D, "text"], object), "h_d is a cell array"),
        (scipy.sparse.csc_matrix(H_D), "h_d is sparse"),
        (np.ones(3, bool), "h_d is logical"),
        ("none", "h_d is text"),
        (np.array([1, np.nan, 3]), r"h_d\[0, 1\] is \(nan"),
    ],
)
def test_a_direct_link_that_cannot_be_read_is_not_dropped(tmp_path, h_d, message):
    scipy.io.savemat(tmp_path / "set.mat", {"G": G, "h_r": H_R, "h_d": h_d})
    with pytest.raises(ValueError, match=rf"set\.mat: {message}"):
        fris.load_channels(tmp_path / "set.mat")


@pytest.mark.parametrize("h_d", [0, np.empty((0, 0))])
def test_a_blocked_direct_link(tmp_path, h_d):
    path = saving.mat(tmp_path, {"G": G, "h_r": H_R, "h_d": h_d})
    assert_equal(fris.load_channels(path), PAPER.without_direct())


@pytest.mark.parametrize("dtype", [np.uint8, np.int16, np.float32, np.complex64])
def test_small_matlab_types(tmp_path, dtype):
    path = saving.mat(tmp_path, {"G": np.array([[1, 2]], dtype), "h_r": np.array([3], dtype)})
    assert fris.load_channels(path, allow_real=True).cascade().tolist() == [[3, 6]]


def test_unknown_names_are_named_and_their_conjugates_asked_for(tmp_path):
    path = saving.hdf5(tmp_path, {"A": G, "b": H_R, "c": H_D})
    with pytest.raises(ValueError, match=r"bs_ris=.*holds run\.A \(6, 3\), run\.b \(6,\), run\.c"):
        fris.load_channels(path)
    names = {"bs_ris": "A", "ris_ue": "run/b", "bs_ue": "run.C"}
    with pytest.raises(ValueError, match='conjugate="none"'):
        fris.load_channels(path, **names)
    assert_equal(fris.load_channels(path, **names, conjugate="ris_ue,bs_ue"), PAPER)
    assert_equal(fris.load_channels(path, **names, conjugate=False), (G, H_R, H_D))


def test_a_file_for_each_link(tmp_path):
    np.save(tmp_path / "first.npy", G)
    scipy.io.savemat(tmp_path / "second.mat", {"h_r": H_R, "fc": 3.5})
    np.savez(tmp_path / "third.npz", h_d=H_D, other=G)
    files = {"bs_ris": "first.npy", "ris_ue": "second.mat", "bs_ue": "third.npz:h_d"}
    assert_equal(fris.load_channels(tmp_path, **files), PAPER)
    assert_equal(fris.load_channels(**{k: tmp_path / v for k, v in files.items()}), PAPER)


def test_a_folder_lends_its_file_names_and_holds_other_things(tmp_path):
    for name, array in {"G": G, "HR": H_R, "h_d": H_D}.items():
        scipy.io.savemat(tmp_path / f"{name}.mat", {"data": array})
    for name in ("._G.mat", "notes.txt", "results.csv", "LICENSE"):
        (tmp_path / name).write_text("not a channel")
    assert_equal(fris.load_channels(tmp_path, conjugate=True), PAPER)


def test_two_sets_in_one_file(tmp_path):
    sets = {"a": {"G": 2 * G, "h_r": 2 * H_R}, "b": {"G": G, "h_r": H_R, "h_d": H_D}}
    scipy.io.savemat(tmp_path / "set.mat", sets)
    with pytest.raises(ValueError, match=r'bs_ris="a\.G"'):
        fris.load_channels(tmp_path / "set.mat")
    assert_equal(fris.load_channels(tmp_path / "set.mat", bs_ris="b.G"), PAPER)
    assert fris.load_channels(tmp_path / "set.mat", bs_ris="a.G").bs_ue is None


# The real and the imaginary part are stored apart, and both are held while they are joined.
@pytest.mark.parametrize(
    ("writer", "copies"), [(saving.npy, 1), (saving.mat, 2), (saving.mat73, 1)]
)
def test_reading_makes_no_needless_copy(tmp_path, writer, copies):
    arrays = {"G": np.full((64, 16, 2000), 1j), "h_r": np.full((64, 2000), 1j)}
    path = writer(tmp_path, arrays)
    fris.load_channels(path)  # So that imports are not counted.
    tracemalloc.start()
    channels = fris.load_channels(path)
    fris.save_channels(tmp_path / "copy.npz", channels.take(slice(100)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (copies + 0.25) * sum(array.nbytes for array in arrays.values())
