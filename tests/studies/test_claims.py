"""The rules that decide a claim, on made-up evidence whose verdicts are known."""

import math
from pathlib import Path

import numpy as np
import pytest

import sionna_fris as fris
from sionna_fris import paper
from sionna_fris.paper.claims import claims, rises, saturates, trend
from sionna_fris.paper.evidence import (
    APERTURE,
    NUM_ANGLES,
    NUM_ITERATIONS,
    Convergence,
    Evidence,
    InnerStep,
    Profile,
    profile,
    spacing,
)
from sionna_fris.studies.statistics import Estimate, Summary

APERTURES = [1, 2, 4, 8]
AHEAD = {"ao": [3, 6, 9, 9.1], "top_h": [2, 4, 6, 6], "random_ports": [1, 2, 3, 3]}
NEAR = {"ao": [0.991, 0.995, 0.998, 1], "top_h": [0.9] * 4, "random_ports": [0.8] * 4}
RATES = ["rate_by_ports", "rate_by_active_ports", "rate_by_aperture", "rate_by_phases"]
# A world as the paper describes it. A curve is the rate over no surface, or else Delta_G.
AS_CLAIMED = {
    **dict.fromkeys([*RATES, "rate_by_snr"], AHEAD),
    "optimality_by_active_ports": NEAR,
    "optimality_by_phases": NEAR,
    "iterations": {"slow": 5, "falls": 0},
    "general": {"peak_error": 1e-9, "kinks": 90, "slope": 0.5, "aperiodicity": 0.1},
    "polygon": {"peak_error": 1e-9, "kinks": 80, "slope": 0.5, "aperiodicity": 0},
}
# Each claim, and changes to that world which refute it and no other claim.
AGAINST = {
    "AO typically needs fewer than ten iterations": [("iterations", {"slow": 6})],
    "No iteration lowers the rate": [("iterations", {"falls": 1})],
    "The peak of the support function is the optimum": [
        (kind, {"peak_error": 1e-5}) for kind in ("general", "polygon")
    ],
    "It is continuous, with finitely many kinks": [
        (kind, change)
        for kind in ("general", "polygon")
        for change in ({"slope": 1.1}, {"kinks": NUM_ANGLES})
    ],
    "A polygon codebook makes it regular": [
        ("polygon", {"aperiodicity": 0.01}),
        ("general", {"aperiodicity": 0}),
    ],
    "The rate of top_h rises with M": [("rate_by_ports", {"top_h": [2, 2, 2, 2]})],
    "The rate of random_ports rises with M": [("rate_by_ports", {"random_ports": [1, 3, 2, 2]})],
    "The lead of ao over top_h grows with M": [("rate_by_ports", {"top_h": [2, 5, 8, 8.1]})],
    "The lead of ao over random_ports grows with M": [
        ("rate_by_ports", {"random_ports": [1, 5, 9, 9.1]})
    ],
    "The rate rises with M_o": [("rate_by_active_ports", {"ao": [3, 10, 9, 9.1]})],
    "ao has the highest rate at every M_o": [("rate_by_active_ports", {"top_h": [2, 7, 6, 6]})],
    "top_h is noticeably worse, and more so at large M_o": [
        ("rate_by_active_ports", {"top_h": [2.99, 5.98, 8.95, 9.05]}),
        ("rate_by_active_ports", {"top_h": [1, 5, 8, 8.5]}),
    ],
    "random_ports is noticeably worse, and more so at large M_o": [
        ("rate_by_active_ports", {"random_ports": [1, 5, 8, 8.5]})
    ],
    "The rate rises with W_x, and saturates beyond W_x = 4": [
        ("rate_by_aperture", {"ao": [3, 6, 9, 12]}),
        ("rate_by_aperture", {"ao": [12, 10, 9, 9]}),
    ],
    "ao has the highest rate at every W_x": [("rate_by_aperture", {"random_ports": [4, 2, 3, 3]})],
    "The rate rises with M_p, and saturates": [
        ("rate_by_phases", {"ao": [3, 6, 9, 12]}),
        ("rate_by_phases", {"ao": [9, 9, 9, 9]}),
    ],
    "ao has the highest rate at every M_p": [("rate_by_phases", {"top_h": [2, 4, 6, 9.2]})],
    # A lead that is smaller than the intervals is none.
    "ao has the highest rate at every SNR": [("rate_by_snr", {"top_h": [2, 5.9999, 6, 6]})],
    "At M = 5, ao is near the optimum": [("optimality_by_active_ports", {"ao": [1, 1, 0.98, 1]})],
    "top_h has a significantly lower Δ_G": [("optimality_by_active_ports", {"top_h": [0.995] * 4})],
    "random_ports has a significantly lower Δ_G": [
        ("optimality_by_active_ports", {"random_ports": [0.995] * 4})
    ],
    "Δ_G climbs to one as M_p grows": [("optimality_by_phases", {"ao": [0.995] * 4})],
    "ao is near the optimum even at small M_p": [
        ("optimality_by_phases", {"ao": [0.9, 0.95, 0.99, 1]})
    ],
}
# If a benchmark rises and so does the lead over it, ao must rise: this one cannot fail alone.
AO_RISES = "The rate of ao rises with M"


def columns(name, value):
    return {name: value, f"{name}_low": value - 1e-3, f"{name}_high": value + 1e-3}


def rows_of(curves):
    return [
        {"method": method, "aperture": aperture, "direct_link": True}
        | columns("rate_difference", value - best)
        | columns("relative_gain_db", value - best)
        | columns("optimality", value)
        for method, curve in (curves | {"no_surface": [0] * 4}).items()
        for aperture, value, best in zip(APERTURES, curve, curves["ao"], strict=True)
    ]


def verdicts(part="iterations", **change):
    world = AS_CLAIMED | {part: AS_CLAIMED[part] | change}
    stopped = np.zeros(NUM_ITERATIONS + 1)
    stopped[[9, 10]] = 100 - world["iterations"]["slow"], world["iterations"]["slow"]
    rates = [Summary(100, 1 - 0.1**t) for t in range(NUM_ITERATIONS + 1)]
    evidence = Evidence(
        {name: rows_of(curves) for name, curves in world.items() if "ao" in curves},
        {True: Convergence(rates, stopped, world["iterations"]["falls"])},
        {kind: Profile(**world[kind]) for kind in ("general", "polygon")},
    )
    return [(claim.text, claim.holds) for claim in claims(evidence)]


def refuted(part, change):
    return [text for text, holds in verdicts(part, **change) if not holds]


def test_all_claims_can_hold_at_once():
    assert sorted(verdicts()) == sorted((text, True) for text in [*AGAINST, AO_RISES])


@pytest.mark.parametrize("text", AGAINST)
def test_evidence_against_a_claim_refutes_it_alone(text):
    for part, change in AGAINST[text]:
        assert refuted(part, change) == [text]


def test_a_rate_that_falls_with_the_ports_is_noticed():
    leads = [f"The lead of ao over {other} grows with M" for other in ("top_h", "random_ports")]
    assert refuted("rate_by_ports", {"ao": [9, 8, 7, 7]}) == [AO_RISES, *leads]


def test_the_profile_of_one_port_is_that_of_its_polygon():
    square = profile(InnerStep(np.array([np.exp(0.3j)]), fris.Codebook.uniform(4), 1, 0))
    assert square == pytest.approx((0, 4, math.sin(math.pi / 4), 0), abs=1e-3)
    # With the codewords 1 and j, half a turn takes the support from 1 to 0, or from 0.7 to -0.7.
    segment = profile(InnerStep(np.array([1 + 0j]), fris.Codebook([1, 1j]), 1, 0))
    assert (segment.kinks, segment.aperiodicity) == pytest.approx((2, math.sqrt(2)), abs=1e-3)


@pytest.mark.parametrize(
    ("values", "shape", "does_rise", "does_saturate"),
    [
        ([1, 2, 3, 3.1], "rises", True, True),
        ([1, 2, 3, 4], "rises", True, False),
        ([1, 2, 3, 2], "rises, then falls", False, False),
        ([4, 3, 2, 2], "falls", False, False),
        ([1, 1.02, 1.05, 1.05], "flat", False, False),
    ],
)
def test_shapes(values, shape, does_rise, does_saturate):
    curve = [Estimate(value, value - 0.1, value + 0.1) for value in values]
    assert (trend(curve), rises(curve), saturates(curve, 2)) == (shape, does_rise, does_saturate)


def test_each_surface_is_compared_with_the_ris_that_has_its_coupling():
    def rows(method, gains, **values):
        return [
            {"method": method, "side": side, **values} | columns("gain_db", gain)
            for side, gain in zip((4, 8), gains, strict=True)
        ]

    coupled = [
        *rows("coupling known", [20, 18], coupling_off="absorbing"),
        *rows("coupling known", [30, 33], coupling_off="open"),
        *rows("coupling unknown", [29, 25], coupling_off="open"),
    ]
    studies = {"gain_by_spacing_uncoupled": rows("no coupling", [10, 15])}
    found = Evidence(studies | {"gain_by_spacing": coupled}, {}, {}).gain_over_ris("open")
    assert [row["lead_db"] for row in found] == [0, 5, 0, 3, -1, -5]
    assert [spacing(row) for row in found[:2]] == ["1/2", "1/4"]
    widths = [row["lead_db_high"] - row["lead_db_low"] for row in found[:2]]
    assert widths == pytest.approx([0, 2e-3 * math.sqrt(2)])


@pytest.mark.parametrize("name", ["gain_by_spacing", "gain_by_spacing_uncoupled"])
def test_the_first_spacing_is_an_ordinary_ris(name):
    study = fris.load_study(Path(paper.__file__).with_name(f"{name}.toml"))
    surface, side = study.scenario.surface, min(study.sweep["side"])
    assert surface.cols * surface.spacing == APERTURE
    assert (side**2, APERTURE / side) == (study.num_active, 0.5)
