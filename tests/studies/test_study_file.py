"""Study files, as editors leave them."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import sionna_fris as fris
from sionna_fris.studies.definition.study_file import parse_toml
from sionna_fris.studies.record import describe
from tests.studies.helpers import SMALL

SAMPLE = Path(__file__).parent / "samples" / "study_v1.toml"
TEXT = SAMPLE.read_text(encoding="utf-8")
LABEL = "Größte |h|"
ODD_VALUES = "0 -1 1.5 nan -inf true '' 'x' [] [[1]] ['x'] [{}] {} {a=1} 2020-01-01 [{method=[]}]"


def load(folder, text, encoding="utf-8"):
    (folder / "study.toml").write_bytes(text.encode(encoding))
    return fris.load_study(folder / "study.toml")


def test_the_sample_is_the_study_that_python_would_write():
    study = fris.Study(
        scenario=fris.Scenario.paper(
            surface=fris.Surface(2, 3), num_bs_ant=2, rician_factor_db=-1.5
        ),
        methods={LABEL: fris.TopH(), "no_surface": "no_surface"},
        codebook={"kind": "uniform"},
        sweep={"codebook_size": [2, 4]},
        metrics=["rate", "outage", "gain"],
        **{"seed": 3, "num_realizations": 20, "chunk_size": 10, "num_active": 2},
        **{"snr_db": 60.5, "outage_rate": 2},
    )
    assert describe(fris.load_study(SAMPLE)) == describe(study)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TEXT.replace("\n", "\r\n"), "utf-8-sig"),
        (TEXT.replace("\n", "\r\n"), "utf-16"),
        (TEXT.replace("\n", "\r"), "cp1252"),
        (TEXT.upper().replace(LABEL.upper(), LABEL), "utf-8"),
        (TEXT.replace("true", "True").replace(" = ", "\u00a0=\t"), "utf-8"),
        (TEXT.replace('"paper"', "\u201cpaper\u201d").replace("-1.5", "\u22121.5"), "utf-8"),
    ],
    ids=["mark", "utf-16", "code page", "upper case", "spaces", "word processor"],
)
def test_an_editor_changes_nothing(tmp_path, text, encoding):
    assert describe(load(tmp_path, text, encoding)) == describe(fris.load_study(SAMPLE))


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        (r'"data\new\table.npz"', r"data\new\table.npz"),
        (r'"C:\Users\ann\a.mat"', r"C:\Users\ann\a.mat"),
        (r'"\\server\share"', r"\\server\share"),
        (r'"data\\new.npz"', r"data\new.npz"),
        ('"data\\"', "data\\"),
        (r"'data\new.npz'", r"data\new.npz"),
        (r'"a \"True\" # \u00e9"', 'a "True" # é'),
    ],
)
def test_backslashes_mean_what_was_meant(typed, meant):
    text = f"file = {typed}\nnext = 'x' # it's \"fine\n"
    assert parse_toml(text) == {"file": meant, "next": "x"}


def test_files_are_found_from_the_study_as_windows_finds_them(tmp_path):
    channels = SMALL.sample(4, seed=0)
    fris.save_channels(tmp_path / "Data" / "new.npz", channels)
    (tmp_path / "Data" / "book.csv").write_text("real,imag\n1,0\n0,0.5\n")
    study = load(
        tmp_path,
        'num_active = 2\n[channels]\nfile = "data\\NEW.npz"\ndirect_link = false\n'
        '[codebook]\nfile = "Data\\book.csv"\n',
    )
    np.testing.assert_array_equal(study.channels.bs_ris, channels.bs_ris)
    assert study.channels.bs_ue is None
    assert study.codebook == fris.Codebook([1, 0.5j])


def test_a_file_for_each_link_is_found_from_the_study(tmp_path):
    channels = SMALL.sample(4, seed=0)
    np.save(tmp_path / "a.npy", channels.bs_ris)
    np.savez(tmp_path / "b.npz", Second=channels.ris_ue)
    links = 'bs_ris = "a.npy"\nris_ue = "b.npz:Second"\nconjugate = "none"'
    study = load(tmp_path, f"num_active = 2\n[channels]\n{links}")
    np.testing.assert_array_equal(study.channels.cascade(), channels.cascade())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("num_realisations = 5", "did you mean 'num_realizations'"),
        ("[scenario]\nrician_db = 5", "did you mean 'rician_factor_db'"),
        ("[channels]\nfiel = 'a.npz'", "did you mean 'file'"),
        ("[codebook]\nfile = 'a.csv'\nphase_units = 'deg'", "did you mean 'phase_unit'"),
        ("[scenario]\nseed = 1", "belongs above the first"),
        ("scenario = 'paper'", "give a table"),
        ("[methods]\nmethod = 'ao'", r"\[\[methods\]\]"),
        ("version = 3\nnew_key = 1", "version 3.*upgrade"),
        ("seed = 1\nSEED = 2", "twice"),
        ("snr_db = 1,5", "not valid TOML.*line 1"),
        ("# nothing", "empty"),
    ],
)
def test_a_bad_file_is_refused_by_name(tmp_path, text, message):
    with pytest.raises(ValueError, match=rf"study\.toml: .*{message}"):
        load(tmp_path, text)


@settings(max_examples=300, suppress_health_check=list(HealthCheck))
@given(
    line=st.sampled_from([line for line in TEXT.splitlines() if " = " in line]),
    value=st.sampled_from([*ODD_VALUES.split(), "9" * 400]),
)
def test_any_value_gives_a_study_or_a_one_line_refusal(tmp_path, line, value):
    try:
        outcome = load(tmp_path, TEXT.replace(line, f"{line.split(' = ')[0]} = {value}"))
    except ValueError as error:
        outcome = str(error)
    assert isinstance(outcome, fris.Study) or ("study.toml: " in outcome and "\n" not in outcome)


def test_users_may_come_from_separate_files(tmp_path):
    for name, value in {"g": [[1j], [2]], "near": [3j, 4], "far": [5j, 6]}.items():
        np.save(tmp_path / f"{name}.npy", value)
    lines = "bs_ris = 'g.npy'", "ris_ue = ['near.npy', 'far.npy']", "conjugate = 'none'"
    (tmp_path / "study.toml").write_text(
        "\n".join(["num_active = 1", "metrics = ['gain']", "[channels]", *lines])
    )
    rows = fris.load_study(tmp_path / "study.toml").channels.ris_ue
    assert rows.reshape(2, 2).tolist() == [[3j, 4], [5j, 6]]
