"""Coupling and pilots in studies, against brute force and closed forms."""

import dataclasses
import itertools
import math

import numpy as np
import pytest

import sionna_fris as fris
from sionna_fris.cli import main
from sionna_fris.studies.definition.study import plan_of
from sionna_fris.studies.draws import GAINS, Delivery, chunk_of
from tests.studies.helpers import SMALL, by_method

RNG = np.random.default_rng(1)
CHANNELS = fris.Channels(*(RNG.normal(size=(7, *s, 2)) @ [1, 1j] for s in [(4, 2), (4,), (2,)]))
SURFACE = fris.Surface(2, 2, 0.2)
CHOICES = [np.array(w) for w in itertools.product([0, 1j, -1j], repeat=4) if w.count(0) == 2]
CODEBOOK = fris.Codebook([1j, -1j])


def gains(coupling=None):
    """[24, B], the gain of each choice of two ports and two phases."""
    return np.array([np.sum(abs(CHANNELS.effective(w, coupling)) ** 2, axis=1) for w in CHOICES])


def stored(**fields):
    common = {"channels": CHANNELS, "codebook": CODEBOOK, "num_active": 2, "chunk_size": 4}
    return fris.Study(**common | fields)


def drawn(**fields):
    common = {"scenario": SMALL, "num_active": 2, "num_realizations": 6, "snr_db": 70}
    return fris.Study(**common | fields)


def mean_gain(row):
    return 10 ** (row["gain_db"] / 10)


def test_methods_are_judged_with_the_coupling_whether_they_know_it_or_not(measure):
    study = stored(
        methods=["exhaustive", {"method": "global", "knows_coupling": False}, "no_surface"],
        coupling={"surface": SURFACE, "loss": 0.2},
        sweep={"coupling_off": ["absorbing", "open"]},
    )
    rows = measure(study)
    for off, (aware, unaware, bare) in zip((0, 1), (rows[:3], rows[3:]), strict=True):
        true = gains(fris.Coupling.isotropic(SURFACE, 0.2, off))
        assert mean_gain(aware) == pytest.approx(true.max(axis=0).mean())
        assert mean_gain(unaware) == pytest.approx(true[gains().argmax(axis=0), range(7)].mean())
        assert mean_gain(unaware) < mean_gain(aware)
        assert mean_gain(bare) == pytest.approx(np.sum(abs(CHANNELS.bs_ue) ** 2) / 7)
        assert (unaware["method"], unaware["certified"]) == ("global (coupling unknown)", 0)


def test_the_coupling_follows_the_spacing_and_none_is_a_study_without_it(measure):
    sweep = {"coupling": ["none", "dipoles", "isotropic"], "spacing": [0.2, 0.5]}
    study = drawn(methods=["global"], knows_coupling=False, coupling={"length": 0.1}, sweep=sweep)
    surfaces = [fris.Surface(2, 3, spacing) for spacing in sweep["spacing"]]
    assert [point.coupling for point in plan_of(study).points[2:]] == [
        *(fris.Coupling.dipoles(surface, 0.1) for surface in surfaces),
        *map(fris.Coupling.isotropic, surfaces),
    ]
    rows, plain = measure(study), measure(drawn(methods=["global"], sweep={"spacing": [0.2]}), "b")
    assert rows[0] == plain[0] | {"coupling": "none"}
    assert [row["certified"] for row in rows] == [6, 6, 0, 0, 0, 0]


def test_a_touchstone_file_serves_a_study_file_and_the_solve_command(tmp_path, measure, capsys):
    coupling = fris.Coupling.isotropic(SURFACE, off=1)
    lines = [" ".join(f"{s.real:.17g} {s.imag:.17g}" for s in row) for row in coupling.scattering]
    (tmp_path / "Array.s4p").write_text("# GHz S RI R 50\n3.5 " + "\n".join(lines))
    fris.save_channels(tmp_path / "set.npz", CHANNELS)
    (tmp_path / "book.csv").write_text("real,imag\n0,1\n0,-1\n")
    (tmp_path / "study.toml").write_text(
        "methods = ['exhaustive']\nnum_active = 2\nchannels.file = 'set.npz'\n"
        "codebook.file = 'book.csv'\n[coupling]\nfile = 'Array.s4p'\noff = 'Open'\n"
    )
    study, best = fris.load_study(tmp_path / "study.toml"), gains(coupling).max(axis=0).mean()
    assert mean_gain(measure(study)[0]) == pytest.approx(best)
    with pytest.raises(ValueError, match=r"coupling\.scattering: an array"):
        measure(dataclasses.replace(study, coupling=fris.Coupling(coupling.scattering / 2, 1)))
    common = ["solve", str(tmp_path / "set.npz"), "--codebook", str(tmp_path / "book.csv")]
    common += [
        "--num-active",
        "2",
        "--method",
        "exhaustive",
        "--coupling-off",
        "open",
        "--coupling",
    ]
    for given in [str(tmp_path / "Array.s4p")], ["isotropic", "--coupling-surface", "2,2,0.2"]:
        assert main([*common, *given]) == 0
        assert f"mean gain {best:.6e}" in capsys.readouterr().out


def test_rates_are_net_of_each_methods_own_slots(measure):
    few = {"method": "exhaustive", "label": "few", "pilots": {"ports": [0, 1, 3]}}
    free = {"method": "exhaustive", "label": "free", "pilots": "none"}
    study = stored(
        methods=["exhaustive", few, free, "fixed_ports", "no_surface"],
        pilots={"snr_db": 200, "repeats": 2},
        sweep={"coherence_block": [math.inf, 20, 9]},
    )
    rows, slots = measure(study), np.array([10, 8, 0, 6, 2])
    assert [row["pilot_slots"] for row in rows[:5]] == slots.tolist()
    gross, *net = np.reshape([row["rate"] for row in rows], (3, 5))
    assert net == pytest.approx(gross * (1 - slots / [[20], [9]]).clip(min=0))
    best, among_few = gains().max(axis=0), gains()[[w[2] == 0 for w in CHOICES]].max(axis=0)
    assert gross[:3] == pytest.approx([np.log2(1 + g).mean() for g in (best, among_few, best)])


def test_the_pilots_have_the_least_squares_error_of_their_snr():
    study = drawn(methods=["ao", "no_surface"], pilots="ls", sweep={"snr_db": [60, 80]})
    for point, no in zip(plan_of(study).points, (1e-6, 1e-8), strict=True):
        draw = chunk_of(point, 0, GAINS, 0, 2000)()
        error = draw.run(point.methods["no_surface"].pipeline).known.bs_ue - draw.true.bs_ue
        assert np.mean(abs(error) ** 2) == pytest.approx(no, rel=0.06)
    blocked = dataclasses.replace(SMALL, direct_link=False)
    (point,) = plan_of(drawn(scenario=blocked, pilots={"snr_db": 80})).points
    draw = chunk_of(point, 0, GAINS, 0, 500)()
    error = draw.run(point.methods["ao"].pipeline).known.cascade() - draw.true.cascade()
    assert np.mean(abs(error) ** 2) == pytest.approx(1e-8 / 2, rel=0.06)


def test_users_rates_rise_with_the_pilots_snr_to_those_of_perfect_knowledge(measure):
    study = drawn(
        scenario=dataclasses.replace(SMALL, num_users=2),
        objective="sum_rate",
        snr_db=90,
        methods=["exhaustive", {"method": "exhaustive", "label": "perfect", "pilots": "none"}],
        codebook={"size": 2},
        metrics=["rate", "user_rates"],
        pilots="lmmse",
        coherence_block=28,
        sweep={"pilot_snr_db": [60, 180]},
    )
    poor, _, good, perfect = measure(study)
    assert poor["rate"] < 0.8 * good["rate"]
    for column in ("rate", "user_rate_1"):
        assert good[column] == pytest.approx(perfect[column] * (1 - 2 * 7 / 28), rel=1e-3)


def test_methods_switch_on_only_ports_that_were_measured():
    # Where a port helps the eavesdropper, one that seems to have no channel looks better.
    study = drawn(
        scenario=dataclasses.replace(SMALL, num_users=2, direct_link=False),
        objective="secrecy_rate",
        methods=["random_ports", "random_phases", "local_search", "exhaustive"],
        codebook={"size": 2},
        pilots={"ports": [1, 4, 5]},
    )
    (point,) = plan_of(study).points
    for label in point.methods:
        solution = Delivery(chunk_of(point, 0, GAINS, 0, 30)(), label).configured.solution
        assert set(solution.ports.ravel()) == {1, 4, 5}
        assert np.array_equal(np.nonzero(solution.w)[1], solution.ports.ravel())


def test_pilots_that_fill_the_block_get_a_note(tmp_path):
    study = drawn(methods=["ao"], pilots="ls", coherence_block=7, metrics=["rate"])
    with pytest.warns(UserWarning, match="pilots of ao fill the coherence block"):
        rows = fris.run_study(study, tmp_path)
    assert by_method(rows)["ao"]["rate"] == 0


def test_a_folder_is_refused_for_what_one_method_knows(measure):
    measure(drawn(methods={"a": "random_phases"}, coupling="isotropic"))
    unaware = {"a": {"method": "random_phases", "knows_coupling": False}}
    with pytest.raises(ValueError, match=r"methods\.a\.knows_coupling: not set in the folder"):
        measure(drawn(methods=unaware, coupling="isotropic"))


OF_SMALL = fris.Coupling.isotropic(SMALL.surface)
ON_STORED = {"scenario": None, "channels": CHANNELS}


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"coupling": {"model": ""}}, "coupling='' is unknown"),
        ({"pilots": ""}, "pilots='' is unknown"),
        ({"coupling": "dipole"}, "did you mean 'dipoles'"),
        ({"coupling": True}, "coupling=True|coupling is"),
        ({"coupling": {"length": 0.1}}, "'isotropic' has the unknown key 'length'"),
        ({"coupling": {"off": 2}}, "modulus at most 1"),
        ({"coupling": {"scattering": 2 * np.eye(6)}}, "not passive"),
        ({"coupling": {"scattering": np.zeros((4, 4))}}, "for 4 ports"),
        ({"coupling": "isotropic", "methods": ["ao"]}, "'knows_coupling': False"),
        ({"coupling": "isotropic", "metrics": ["optimality"]}, "no coupling"),
        ({"coupling": "isotropic", "pilots": "ls"}, "set knows_coupling=False"),
        ({"coupling": OF_SMALL, "sweep": {"spacing": [0.1]}}, "moves the ports"),
        ({"coupling": fris.Coupling.isotropic(fris.Surface(3, 2))}, "but the scenario has"),
        ({"coupling": "isotropic", **ON_STORED}, "where their ports are"),
        ({"coupling": {"surface": {"rows": 2, "cols": 2}}, **ON_STORED}, "no spacing"),
        ({"sweep": {"coupling_off": [0, 1]}}, "no coupling to change"),
        ({"pilots": "mmse"}, "did you mean 'lmmse'"),
        ({"pilots": {"snr": 3}}, "did you mean 'snr_db'"),
        ({"pilots": {"ports": 1}}, "fewer than num_active"),
        ({"pilots": {"ports": 7}}, "give up to 6"),
        ({"pilots": {"ports": [0, 6]}}, "indices below 6"),
        ({"pilots": "lmmse", **ON_STORED}, "use 'ls'"),
        ({"pilots": "ls", "estimation_error_db": -10}, "both set"),
        ({"pilots": "ls", "coherence_block": 0}, "coherence_block=0"),
        ({"coherence_block": 100}, "no effect without pilots"),
        ({"sweep": {"pilot_snr_db": [0]}}, "no effect without pilots"),
    ],
)
def test_hardware_that_makes_no_sense_is_refused(fields, message):
    with pytest.raises((ValueError, TypeError), match=message):
        drawn(**fields)


def test_a_method_may_have_phase_noise_of_its_own(tmp_path):
    def gains(name, **fields):
        study = fris.Study(num_realizations=20, metrics=["gain"], **fields)
        return [row["gain_db"] for row in fris.run_study(study, tmp_path / name, progress=False)]

    own = gains("own", methods={"exact": "ao", "noisy": {"method": "ao", "phase_noise_deg": 40}})
    assert own == gains("swept", methods=["ao"], sweep={"phase_noise_deg": [0, 40]})
    assert own[1] < own[0]
