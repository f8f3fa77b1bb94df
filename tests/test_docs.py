"""The code in the README, manual, docstrings and notebooks runs, and the manual builds."""

import doctest
import importlib
import pkgutil
import re
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

import sionna_fris as fris
from sionna_fris import cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# Those on learning need PyTorch, and run with the tests of that subject.
NOTEBOOKS = [path for path in sorted(ROOT.glob("examples/*.ipynb")) if "learn" not in path.name]
MODULES = [
    module.name
    for module in pkgutil.walk_packages(fris.__path__, "sionna_fris.")
    if not module.ispkg
    and ">>>" in Path(module.module_finder.find_spec(module.name).origin).read_text("utf-8")
]


def blocks(page, languages):
    return re.findall(rf"^```(?:{languages})\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def ends_in_a_picture(notebook):
    *_, last = (cell for cell in notebook.cells if cell.cell_type == "code")
    return any("image/png" in output.get("data", {}) for output in last.outputs)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_on_a_page_runs(page):
    namespace = {"__name__": "__main__"}
    for number, code in enumerate(blocks(page, "python"), 1):
        exec(compile(code, f"{page.name}, block {number}", "exec"), namespace)


def test_commands_on_the_pages_parse():
    text = "\n".join(code for page in PAGES for code in blocks(page, "sh|bash|console"))
    commands = re.findall(r"^(?:\$ )?sionna-fris (.*)", text.replace("\\\n", " "), re.M)
    assert len(commands) > 5
    for command in commands:
        assert cli._parsed(shlex.split(command, comments=True)).run


@pytest.mark.parametrize("name", MODULES)
def test_docstring_examples(name):
    result = doctest.testmod(importlib.import_module(name), extraglobs={"np": np, "fris": fris})
    assert result.attempted > 0
    assert result.failed == 0


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.name)
def test_notebook_runs_small(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    (size,) = [cell for cell in notebook.cells if "QUICK = False" in cell.source]
    size.source = size.source.replace("QUICK = False", "QUICK = True")
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert ends_in_a_picture(notebook)


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.ipynb")), ids=lambda p: p.name)
def test_notebook_is_saved_with_its_last_picture(path):
    assert ends_in_a_picture(nbformat.read(path, as_version=4))


def test_manual_builds_without_warnings_and_lists_every_public_name(tmp_path):
    sphinx = [sys.executable, "-m", "sphinx", "-W", "--keep-going", "-q"]
    built = subprocess.run([*sphinx, ROOT / "docs", "site/html"], capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    api = (tmp_path / "site/html/api.html").read_text("utf-8")
    assert [name for name in fris.__all__ if f'id="sionna_fris.{name}"' not in api] == []
