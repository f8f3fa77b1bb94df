"""The study that the options of ``sionna-fris ber`` make."""

import pytest

import sionna_fris as fris
from sionna_fris.cli import main
from sionna_fris.studies.definition.study import plan_of


@pytest.fixture
def study_of(monkeypatch):
    studies = []

    def stop(study, *_):
        studies.append(study)
        raise KeyboardInterrupt

    def made(options):
        main(["ber", "--out", "unused", *options.split()])
        return studies.pop()

    monkeypatch.setattr("sionna_fris.cli.studies.execute", stop)
    return made


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (
            "--scenario side=4 num_bs_ant=2 --scenario ue-position=30,5,0 --no-direct",
            fris.Scenario.paper(
                surface=fris.Surface(4, 4, 0.5),
                num_bs_ant=2,
                ue_position=(30, 5, 0),
                direct_link=False,
            ),
        ),
        (
            "--scenario preset=physical rician_factor_db=-inf direct_link=False",
            fris.Scenario(rician_factor_db=float("-inf"), direct_link=False),
        ),
        (
            "--scenario near_field=true element_pattern=cos ris_orientation=-1.5,0,0",
            fris.Scenario.paper(
                near_field=True, element_pattern="cos", ris_orientation=(-1.5, 0, 0)
            ),
        ),
        ("--scenario ue_positions=[[1,2,3]]", fris.Scenario.paper(ue_positions=[(1, 2, 3)])),
    ],
)
def test_any_key_of_the_scenario_can_be_set(study_of, options, expected):
    assert study_of(options).scenario == expected


@pytest.mark.parametrize(
    ("options", "label"),
    [
        ("", "global"),
        ("--scenario num_users=2", "global for power"),
        ("--coupling isotropic", "global (coupling unknown)"),
        ("--coupling isotropic --coupling-unknown", "global"),
        ("--coupling dipoles --objective capacity", "global for power (coupling unknown)"),
    ],
)
def test_a_method_for_uncoupled_power_keeps_to_that_and_says_so(study_of, options, label):
    (point,) = plan_of(study_of(f"--methods local_search,global --max-nodes 7 {options}")).points
    assert list(point.methods) == ["local_search", label]
    assert point.methods[label][:4] == (fris.BranchAndBound(7), 8, fris.Power(), None)


def test_a_key_that_is_given_twice_gets_a_note(study_of, capsys):
    assert study_of("--scenario side=4 side=6").scenario.surface.rows == 6
    assert "side is given twice, so 4 is dropped for 6" in capsys.readouterr().err


def test_the_uplink_and_following_ebno_are_options(study_of):
    study = study_of("--direction Uplink --follow-ebno --pilots ls")
    assert (study.direction, plan_of(study).link.follow_ebno) == ("uplink", True)


def test_powers_in_dbm_replace_the_default_snr(study_of):
    study = study_of("--tx-power-dbm 20 --bandwidth 1e6 --noise-figure-db 9")
    assert plan_of(study).points[0].snrs_db == (125,)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("--pilots lmmse --slots 8 --known bs_ris", {"slots": 8, "known": "bs_ris"}),
        ("--pilots statistics --fadings 50 --coupling isotropic", {"fadings": 50}),
        ("--pilots conditional_mean --readings 9", {"readings": 9, "method": "conditional_mean"}),
    ],
)
def test_each_kind_of_knowledge_has_its_flags(study_of, options, expected):
    (point,) = plan_of(study_of(f"{options} --csi-delay 0.002 --scenario speed=3")).points
    assert (point.csi_delay, point.source.speed) == (0.002, 3)
    for compared in point.methods.values():
        assert expected.items() <= vars(compared.pilots).items()
