"""Users' methods: a change is noticed by solving again, and so is a generator of their own."""

import csv
import dataclasses
import shutil
import sys
import types
import warnings
from pathlib import Path

import numpy as np
import pytest

import sionna_fris as fris
from tests.studies.helpers import SMALL, snapshot

SAMPLES = Path(__file__).parent / "samples"


def study_of(method, **changes):
    fields = {"scenario": SMALL, "num_active": 1, "num_realizations": 20, "chunk_size": 5}
    return fris.Study(methods={"mine": method}, **fields | changes)


def with_a_helper(problem):
    import users_helper

    return problem.solution([users_helper.PORT], [0])


class Module:
    """As in PyTorch, `state_dict` holds the weights and leaves out the other attributes."""

    def __init__(self, port):
        self.port = port

    def state_dict(self):
        return {}

    def __call__(self, problem):
        return problem.solution([self.port], [0])


def step_with_a_helper(h, direct, codebook, num_active):
    import users_helper

    ports = np.full((len(h), 1), users_helper.PORT)
    return ports, np.zeros_like(ports)


@pytest.mark.parametrize(
    "make",
    [
        lambda port: with_a_helper,
        Module,
        lambda port: fris.AlternatingOptimization(step=step_with_a_helper, init="random"),
    ],
    ids=["helper", "module", "step"],
)
def test_a_changed_method_is_refused(tmp_path, monkeypatch, measure, make):
    def run(port):
        monkeypatch.setitem(sys.modules, "users_helper", types.SimpleNamespace(PORT=port))
        return measure(study_of(make(port)))

    assert run(0) == run(0)
    before = snapshot(tmp_path)
    with pytest.raises(
        ValueError, match=r"methods.mine, which has changed.* in the folder, .* now"
    ):
        run(1)
    assert snapshot(tmp_path) == before


def test_a_change_at_the_far_end_of_a_sweep_is_seen(measure):
    def study(last):
        def method(problem):
            ports = [0, last][: problem.num_active]
            return problem.solution(ports, [0] * len(ports))

        return study_of(method, sweep={"num_active": [1, 2]})

    measure(study(1))
    with pytest.raises(ValueError, match="which has changed"):
        measure(study(2))


def test_a_method_that_does_the_same_in_other_words_resumes(measure):
    first = measure(study_of(lambda problem: problem.solution([0], [0])))
    assert measure(study_of(lambda p: p.solution(np.arange(1), np.arange(1)))) == first


@dataclasses.dataclass
class Patient:
    patience: int = 3

    def __call__(self, problem):
        return problem.solution([0], [0])


def test_a_plain_setting_of_a_users_method_is_named(measure):
    measure(study_of(Patient()))
    with pytest.raises(ValueError, match=r"methods.mine.patience: 3 in the folder, 4 now"):
        measure(study_of(Patient(4)))


def drawing(draw):
    def method(problem):
        return problem.solution(draw(problem), [0])

    return method


def test_a_generator_of_the_methods_own_gets_a_warning_and_may_resume(measure):
    rng = np.random.default_rng(0)
    study = study_of(drawing(lambda problem: rng.integers(6, size=(problem.batch_size, 1))))
    for _ in range(2):
        with pytest.warns(UserWarning, match=r"'mine' does not repeat itself.*problem.seeds\(\)"):
            measure(study)


def test_a_generator_that_restarts_in_every_chunk_gets_a_warning(measure):
    method = drawing(lambda p: np.random.default_rng(0).integers(6, size=(p.batch_size, 1)))
    with pytest.warns(UserWarning, match="'mine' depends on the order"):
        measure(study_of(method))


def test_the_problems_seeds_get_no_warning(measure):
    method = drawing(lambda p: [np.random.default_rng(s).integers(6, size=1) for s in p.seeds()])
    with warnings.catch_warnings(action="error"):
        measure(study_of(method, estimation_error_db=-10, phase_noise_deg=20))


def first_ports(problem):
    ports = np.arange(problem.num_active)
    return problem.solution(ports, np.zeros_like(ports))


@pytest.mark.filterwarnings("ignore:.*other package versions")
def test_a_folder_of_release_0_1_with_a_users_method_resumes(tmp_path, measure):
    shutil.copytree(SAMPLES / "own_method_v1", tmp_path / "out")
    study = fris.Study(
        channels=fris.Channels(
            np.arange(1, 13).reshape(6, 2) * (1 + 0.5j),
            (np.arange(36).reshape(6, 6) % 7 - 3) * (0.25 - 0.5j),
            np.arange(12).reshape(6, 2) * 1j,
        ),
        codebook=fris.Codebook([1, -1]),
        methods={"mine": first_ports, "ao": "ao"},
        num_active=2,
        chunk_size=2,
        estimation_error_db=-10,
        phase_noise_deg=10,
        metrics=["rate", "optimality"],
    )

    def last_ports(problem):
        return problem.solution([4, 5], [0, 0])

    last_ports.__name__ = "first_ports"
    with pytest.raises(ValueError, match="which has changed"):
        measure(dataclasses.replace(study, methods={"mine": last_ports, "ao": "ao"}))
    old = csv.DictReader((SAMPLES / "own_method_v1/results.csv").read_text().splitlines())
    for row, expected in zip(measure(study), old, strict=True):
        for key in ("rate", "rate_difference", "optimality"):
            assert row[key] == pytest.approx(float(expected[key]), rel=1e-7)


def test_each_swept_function_has_chunks_of_its_own(measure):
    def step_to(port):
        return lambda h, *_: (np.full((len(h), 1), port), np.zeros((len(h), 1), int))

    def gains(ports, name):
        method = {"method": "ao", "init": "random"}
        study = study_of(method, sweep={"step": list(map(step_to, ports))})
        return [row["gain_db"] for row in measure(study, name)]

    expected = gains([0], "first") + gains([3], "second")
    assert expected[0] != expected[1]
    assert gains([0, 3], "both") == gains([0, 3], "both") == expected
