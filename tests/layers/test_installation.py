"""Each case is a fresh process, in which the installed packages are mocked."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import sys
from importlib import metadata
from unittest.mock import MagicMock

def version(name):
    if name not in {versions}:
        raise metadata.PackageNotFoundError(name)
    return {versions}[name]

def keras(backend, release="3.16.0"):
    return MagicMock(__version__=release, **{{"backend.backend.return_value": backend}})

import sionna_fris
metadata.version = version
sys.modules.update(dict.fromkeys(["sionna", "keras", "tensorflow", "torch"]))
sys.modules.update({modules})
try:
    sionna_fris.FRISChannel
except ImportError as error:
    print(error)
"""
REINSTALL = 'pip uninstall -y sionna sionna-no-rt, then pip install ".[tf]"'
TWO, TORCH = {"sionna": "2.2.0"}, "torch=MagicMock()"
CASES = {
    "no Sionna": ({}, "", None, ['pip install ".[tf]"', 'pip install ".[torch]"']),
    "0.19": ({"sionna": "0.19.2"}, "", None, ["not sionna 0.19.2", REINSTALL]),
    "two Sionnas": ({**TWO, "sionna-no-rt": "1.2.2"}, "", None, ["both installed", REINSTALL]),
    "no framework": (TWO, "", None, ["torch is not installed", 'pip install ".[torch]"']),
    "no Keras": (TWO, TORCH, None, ['pip install ".[keras]"']),
    "Keras 2": (TWO, TORCH + ", keras=keras('torch', '2.15.0')", None, ["not 2.15.0", ".[keras]"]),
    "variable": (TWO, TORCH, "jax", ["KERAS_BACKEND=jax", "set KERAS_BACKEND=torch"]),
    "imported": (TWO, TORCH + ", keras=keras('jax')", None, ["KERAS_BACKEND=torch and start"]),
    "files gone": (TWO, TORCH + ", keras=keras('torch')", None, ["incomplete", REINSTALL]),
    "checkout": ({}, "**{'sionna.phy': MagicMock()}", "jax", ["set KERAS_BACKEND=torch"]),
}


@pytest.mark.parametrize(("versions", "modules", "variable", "parts"), CASES.values(), ids=CASES)
def test_the_message_gives_the_fix(versions, modules, variable, parts):
    script = SCRIPT.format(versions=versions, modules=f"dict({modules})")
    environment = {**os.environ, "KERAS_BACKEND": variable or ""}
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True
    )
    (line,) = done.stdout.splitlines() or [done.stderr]
    for part in parts:
        assert part in line


def run(script, **variables):
    inherited = {key: value for key, value in os.environ.items() if not key.startswith("TF_")}
    command = [sys.executable, "-c", script]
    return subprocess.run(command, env=inherited | variables, capture_output=True, text=True)


def test_the_framework_starts_in_silence():
    script = "import sionna_fris as fris; fris.FRISChannel(fris.Scenario(fris.Surface(2, 2)))(1)"
    done = run(script, TF_ENABLE_ONEDNN_OPTS="1")  # Otherwise only Intel's CPUs give this notice.
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


NOISY_START = """
import io, logging, os, sys
from sionna_fris.shim.startup import quietly

{before}
with quietly():
    os.write(2, b"from C++\\n")
    print("from Python", file=sys.stderr)
    log = logging.Logger("framework")
    log.addHandler(logging.StreamHandler())
    {during}
log.error("later")
os.write(2, b"and later\\n")
{after}
"""


@pytest.mark.parametrize(
    ("before", "during", "after", "stdout", "stderr"),
    [
        ("", "", "", "", "later\nand later\n"),
        # As in a notebook, where sys.stderr is not the descriptor.
        (
            "sys.stderr = io.StringIO()",
            "",
            "print(sys.stderr.getvalue())",
            "later\n\n",
            "and later\n",
        ),
        ("sys.excepthook = lambda *_: 0", "import missing", "", "", "from C++\nfrom Python\n"),
        ("", "os._exit(1)", "", "", "from C++\nfrom Python\n"),
    ],
    ids=["script", "notebook", "exception", "crash"],
)
def test_start_up_output_is_shown_only_after_a_failure(before, during, after, stdout, stderr):
    done = run(NOISY_START.format(before=before, during=during, after=after))
    assert (done.stdout, done.stderr) == (stdout, stderr)
