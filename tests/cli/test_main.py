import subprocess
import sys

import pytest

from sionna_fris.cli import main

HELP = """
import sys
from sionna_fris.cli import main
for command in ([], ["ber"], ["solve"], ["run"], ["reproduce"]):
    assert main([*command, "--help"]) == 0
assert not {"numpy", "matplotlib", "tensorflow", "torch"} & set(sys.modules)
"""


def test_help_imports_nothing_heavy():
    done = subprocess.run([sys.executable, "-c", HELP], capture_output=True, text=True, check=True)
    assert "--estimation-error-db" in done.stdout


def test_no_command_prints_the_help_and_the_usual_flags_come_first(capsys):
    assert main([]) == 0
    assert "reproduce" in capsys.readouterr().out
    for command in ("ber", "solve"):
        main([command, "--help"])
        text = capsys.readouterr().out
        flags = ["--out", "--num-active", "--phases", "--objective", "--coupling", "--bs-ris"]
        assert sorted(flags, key=lambda flag: text.index(f"  {flag} ")) == flags


def test_the_module_runs_and_exits_with_the_status(tmp_path):
    command = [sys.executable, "-m", "sionna_fris", "run", "none.toml", "--out", "out"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "none.toml" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solv", "COMMAND"),
        ("ber", "--out"),
        ("ber --out o --fast", "unrecognized arguments: --fast"),
        ("solve set.npz --codebook 0.s1p 1.s1p", "give --codebook their folder"),
        ("ber --out o --methods ao,toph", "did you mean 'top_h'"),
        ("ber --out o --modulation 16qma", "did you mean '16qam'"),
        ("ber --out o --num-active 65", "more than the 64 ports"),
        ("ber --out o --phase-noise-deg -1", "phase_noise_deg=-1"),
        ("ber --out o --ebno-db 0 nan", "ebno_db=nan"),
        ("ber --out o --reference-gain 0", "--reference-gain=0"),
        ("ber --out o --uncoded --n 100", "--uncoded"),
        ("ber --out o --max-nodes 5", "add one of them"),
        ("ber --out o --no-direct --methods no_surface", "no direct link"),
        ("ber --out o --channels none.npz", "none.npz"),
        ("ber --out o --scenario sides=4", "did you mean 'side'"),
        ("ber --out o --scenario side", "give NAME=VALUE"),
        ("ber --out o --no-direct --scenario direct_link=true", "contradicts"),
        ("solve set.npz --objective sum_rate", "give --snr-db"),
        ("ber --out o --coupling isotropc", "did you mean 'isotropic'"),
        ("ber --out o --coupling none.s4p", "none.s4p"),
        ("ber --out o --coupling dipoles --pilots ls", "add --coupling-unknown"),
        ("ber --out o --coupling dipoles --coupling-off opn", "did you mean 'open'"),
        ("ber --out o --coupling dipoles --coupling-frequency 1e9", "no effect on a model"),
        ("ber --out o --coupling-off open", "give --coupling"),
        ("ber --out o --coupling-unknown", "give --coupling"),
        ("ber --out o --coherence-block 100", "give --pilots"),
        ("ber --out o --pilot-ports 9", "give --pilots"),
        ("solve set.npz --coupling isotropic", "give --coupling-surface"),
        ("solve set.npz --coupling isotropic --coupling-surface 8,8", "their spacing"),
        ("ber --out o --precoder zf", "no effect on one user"),
        ("ber --out o --scenario num_users=2 --precoder zff", "did you mean 'zf'"),
        ("ber --out o --scenario num_users=3 num_bs_ant=2 --precoder zf", "3 streams apart"),
        ("solve set.npz --snr-db 3", "no effect on power"),
        ("solve set.npz --objective capacity --snr-db 3 --weights 1 2", "unknown key 'weights'"),
        ("reproduce --out o --num-realizations 1", "--num-realizations=1"),
    ],
)
def test_bad_options_get_one_line(tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    assert main(arguments.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("command", "arguments", "name", "value", "notes"),
    [
        ("solve", "--num-active 2 --num-active 3", "num_active", 3, 1),
        ("solve", "--codebook a --codebook=b", "codebook", "b", 1),
        ("solve", "--num-active 3 --num-active 3", "num_active", 3, 0),
        ("solve", "--weights 1 2 --weights 3", "weights", [1, 2, 3], 0),
        ("ber", "--out o --methods ao --methods top_h", "methods", ["ao", "top_h"], 0),
        ("ber", "--out o --out p", "out", "p", 1),
        ("run", "study.toml --out o --out p", "out", "p", 1),
    ],
)
def test_a_flag_given_twice_drops_nothing_in_silence(
    monkeypatch, capsys, command, arguments, name, value, notes
):
    seen = []
    work = "solve.run" if command == "solve" else f"studies.{command}"
    monkeypatch.setattr(f"sionna_fris.cli.{work}", seen.append)
    assert main([command, *arguments.split()]) == 0
    assert getattr(seen[0], name) == value
    assert capsys.readouterr().err.count("is dropped") == notes


def test_ctrl_c_is_status_130(monkeypatch, capsys):
    def interrupt(args):
        raise KeyboardInterrupt

    monkeypatch.setattr("sionna_fris.cli.studies.run", interrupt)
    assert main(["run", "study.toml", "--out", "out"]) == 130
    assert capsys.readouterr().err == "sionna-fris: interrupted\n"
