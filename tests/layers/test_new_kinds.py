"""A new kind needs its own file and one line in its table, to reach files, flags and configs."""

import json
import sys

import pytest

import sionna_fris as fris
from sionna_fris import hardware, knowledge, objectives
from sionna_fris.cli import main
from sionna_fris.solvers.registry import OBJECTIVES
from sionna_fris.studies.definition.study import plan_of

ORACLE = """
from dataclasses import dataclass
from sionna_fris.knowledge.base import Knowledge

@dataclass(frozen=True)
class Oracle(Knowledge):
    price: int = 1
    no: float | None = None

    def num_slots(self, source, has_surface=True):
        return self.price
"""
DIMMED = """
from dataclasses import dataclass
from sionna_fris.hardware.base import Hardware

@dataclass(frozen=True)
class Dimmed(Hardware):
    amplitude: float

    def amplitudes(self, gains, costs):
        return 0 * gains + self.amplitude
"""
PLAIN_RATE = """
from sionna_fris.objectives.sum_rate import SumRate

class PlainRate(SumRate):
    pass
"""
KINDS = {
    "oracle": (knowledge, knowledge.KNOWLEDGE, "Oracle", ORACLE),
    "dimmed": (hardware, hardware.HARDWARE, "Dimmed", DIMMED),
    "plain_rate": (objectives, OBJECTIVES, "PlainRate", PLAIN_RATE),
}
STUDY = """
methods = ["local_search"]
num_active = 2
objective = {name = "plain_rate", equal_power = true}
pilots = {estimator = "oracle", price = 25}
hardware = {kind = "dimmed", amplitude = 0.5}
"""


@pytest.fixture(autouse=True)
def _new_kinds(tmp_path):
    with pytest.MonkeyPatch.context() as patch:
        for name, (package, table, kind, source) in KINDS.items():
            (tmp_path / f"{name}.py").write_text(source)
            patch.setattr(package, "__path__", [*package.__path__, str(tmp_path)])
            patch.setitem(table.paths, name, f"{name}.{kind}")
        yield
    for name, (package, *_) in KINDS.items():
        sys.modules.pop(f"{package.__name__}.{name}", None)
        vars(package).pop(name, None)


def new_parts(no=None):
    oracle, dimmed, rate = (table[name] for name, (_, table, *_) in KINDS.items())
    return oracle(25, no), dimmed(0.5), rate(no, equal_power=True)


def parts_of(study):
    pipeline = plan_of(study).points[0].methods["local_search"].pipeline
    return *pipeline.knowledge, pipeline.hardware, pipeline.search.objective


def test_in_a_study_file(tmp_path):
    (tmp_path / "study.toml").write_text("snr_db = 10" + STUDY)
    assert parts_of(fris.load_study(tmp_path / "study.toml")) == new_parts(no=0.1)
    (tmp_path / "study.toml").write_text(STUDY.replace("price", "prise"))
    with pytest.raises(ValueError, match="did you mean 'price'"):
        fris.load_study(tmp_path / "study.toml")


def test_a_study_charges_its_slots(tmp_path):
    study = fris.Study(
        channels=fris.Channels([[[1]]], [[1]]),
        methods=["top_h"],
        num_active=1,
        pilots={"estimator": "oracle", "price": 25},
        coherence_block=100,
    )
    (row,) = fris.run_study(study, tmp_path / "out", progress=False)
    assert (row["pilot_slots"], row["rate"]) == (25, pytest.approx(0.75))


def test_in_flags_and_their_help(monkeypatch, capsys):
    studies = []

    def stop(study, *_):
        studies.append(study)
        raise KeyboardInterrupt

    monkeypatch.setattr("sionna_fris.cli.studies.execute", stop)
    flags = "--pilots oracle price=25 --hardware dimmed amplitude=0.5 --methods local_search"
    flags += " --objective plain_rate --equal-power --snr-db 10"
    main(["ber", "--out", "unused", *flags.split()])
    assert parts_of(studies.pop()) == new_parts(no=0.1)
    main(["ber", "--help"])
    assert set(KINDS) <= set(capsys.readouterr().out.replace(",", " ").replace(";", " ").split())


def test_in_a_keras_config():
    def again(layer):
        return type(layer).from_config(json.loads(json.dumps(layer.get_config())))

    oracle, dimmed, rate = new_parts()
    codebook = fris.Codebook.uniform(4)
    optimizer = again(fris.FRISOptimizer(codebook, 2, objective=rate, hardware=dimmed))
    assert (optimizer.hardware, optimizer.objective) == (dimmed, rate)
    link = fris.FRISLink(fris.FRISChannel(fris.Scenario()), n=None, estimator=oracle)
    assert again(link).estimator == oracle
