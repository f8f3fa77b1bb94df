"""One network, exported in many ways, against its scattering matrix in closed form."""

import contextlib
import io
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sionna_fris.files.coupling import load_coupling, read_coupling
from sionna_fris.files.inputs import Inputs
from tests.files import saving
from tests.files.saving import draw

pytestmark = pytest.mark.filterwarnings("error")


def impedances(ports):
    """A passive network that is not reciprocal, so that a transpose would show."""
    mixing = draw(ports, ports)
    return 20 * (mixing @ mixing.conj().T + np.eye(ports)) + 15j * (mixing + mixing.conj().T)


def scattering(z, reference):
    root = np.sqrt(np.broadcast_to(reference, len(z)))
    return np.diag(1 / root) @ (z - np.diag(root**2)) @ np.linalg.inv(z + np.diag(root**2)) * root


@settings(max_examples=60)
@given(
    ports=st.integers(1, 5),
    parameter=st.sampled_from("SYZ"),
    form=st.sampled_from(["RI", "MA", "DB"]),
    reference=st.sampled_from([50, 75]),
    keywords=st.sampled_from([None, [], ["[Matrix Format] Upper"]]),
    impedance=st.sampled_from([None, 50]),
)
def test_every_export_gives_the_same_network(
    ports, parameter, form, reference, keywords, impedance
):
    z = impedances(ports) + impedances(ports).T if keywords else impedances(ports)
    scaled = z / reference if keywords is None else z
    stored = {"S": scattering(z, reference), "Z": scaled, "Y": np.linalg.inv(scaled)}[parameter]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / (f"array.s{ports}p" if keywords is None else "array.ts")
        options = f"MHz {parameter} {form} R {reference}"
        saving.touchstone(path, [3e9, 3.5e9], [stored / 2, stored], options, keywords)
        inputs = Inputs(is_verbose=True)
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            found = read_coupling(inputs, path, frequency=3.5e9, off=1, impedance=impedance)
    description = printed.getvalue().rstrip()
    np.testing.assert_allclose(found.scattering, scattering(z, impedance or reference), atol=1e-9)
    assert found.off == 1
    assert f"{parameter} parameters at 3.5 GHz" in description
    assert description.endswith(f"{impedance or reference} ohms")


@pytest.mark.parametrize("place", ["keyword", "option line", "comment"])
def test_ports_with_their_own_references_get_a_common_one(tmp_path, place):
    z, path = impedances(3), tmp_path / "array.s3p"
    keywords = ["[Reference] 40 60 80"] if place == "keyword" else None
    options = "GHz S MA R 40 60 80" if place == "option line" else "GHz S MA"
    saving.touchstone(path, [1e9], [scattering(z, [40, 60, 80])], options, keywords)
    if place == "comment":  # As HFSS exports what it has not renormalised.
        path.write_text(path.read_text() + "! Gamma 0 1 0 1 0 1\n! Port Impedance 40 0 60 0 80 0\n")
    with pytest.warns(UserWarning, match="give impedance=50"):
        np.testing.assert_allclose(load_coupling(path).scattering, scattering(z, 50), atol=1e-9)
    found = load_coupling(path, impedance=73)
    np.testing.assert_allclose(found.scattering, scattering(z, 73), atol=1e-9)


REMARKS = [
    "Gamma is the reflection coefficient",
    "Gamma 0 1",
    "Port impedance: 50 ohm",
    "Port Impedance 75 0 75 0",
    "Port[7] = spare",
    "not 12_21, nor 21_12",
    "[Matrix Format] Lower, [Mixed-Mode Order], [Number of Ports] 9999, [End]",
    "# MHz Z DB R 1",
]


@pytest.mark.parametrize("remark", REMARKS)
@pytest.mark.parametrize("order", [None, "12_21", "21_12"])
def test_a_comment_changes_nothing_wherever_it_stands(tmp_path, remark, order):
    s, path = scattering(impedances(2), 50), tmp_path / ("pair.ts" if order else "pair.s2p")
    saving.touchstone(path, [1e9], [s.T if order == "12_21" else s], keywords=order and [])
    lines = path.read_text().replace("21_12", order or "").splitlines()
    for gap in " ", "\n":
        path.write_text("".join(f"{line}{gap}! {remark}\n" for line in ["", *lines]))
        np.testing.assert_allclose(load_coupling(path).scattering, s, atol=1e-12)


@pytest.mark.parametrize("sweep", [[1, 2, 3], [3, 2, 1], [2, 3, 1], [2]])
@pytest.mark.parametrize("noise", [[], [1, 2], [2], "last"])
def test_two_ports_in_any_order_and_with_noise_data(tmp_path, sweep, noise):
    s = scattering(impedances(2), 50)
    path = saving.touchstone(tmp_path / "a.s2p", np.multiply(sweep, 1e9), [s / f for f in sweep])
    lines = [f"{f} 0.7 0.6 45 0.4\n" for f in (sweep[-1:] if noise == "last" else noise)]
    path.write_text(path.read_text() + "".join(lines))
    for f in sweep:
        np.testing.assert_allclose(load_coupling(path, frequency=f * 1e9).scattering, s / f)


def test_complex_references_as_a_field_solver_wraps_them(tmp_path):
    z, references = impedances(2), np.array([40 + 5j, 60 - 8j])
    normalised = z / np.sqrt(np.outer(references, references))  # For travelling waves.
    s = (normalised - np.eye(2)) @ np.linalg.inv(normalised + np.eye(2))
    path = saving.touchstone(tmp_path / "pair.s2p", [1e9], [s], "GHz S MA R 50")
    blocks = "! Gamma ! 0 1\n! 0 1\n! Port Impedance40 5\n!   60 -8\n"
    path.write_text(f"!Data is not renormalized\n{path.read_text()}{blocks}")
    np.testing.assert_allclose(load_coupling(path, impedance=50).scattering, scattering(z, 50))


@pytest.mark.parametrize("writer", [saving.npz, saving.mat, saving.mat73, saving.hdf5])
def test_a_bare_matrix(tmp_path, writer):
    z = impedances(3)
    path = writer(tmp_path, {"Z": z, "S": scattering(z, 50), "A": np.linalg.inv(z), "f": [3.5]})
    for options in {}, {"variable": "Z"}, {"variable": "A", "parameter": "y"}:
        found = load_coupling(path, **options, impedance=50 if options else None)
        np.testing.assert_allclose(found.scattering, scattering(z, 50), atol=1e-12)


@pytest.mark.parametrize(
    ("arrays", "options", "warning"),
    [
        ({"Ymat": np.eye(2) / 50j}, {}, 'parameter="Y"'),
        ({"S": np.eye(2) / 2}, {}, "purely real"),
        ({"S": np.eye(2) / 2j}, {"frequency": 1e9}, "no frequency is stored"),
        ({"S": np.eye(2) / 2j}, {"impedance": 75}, "no effect"),
    ],
)
def test_warnings(tmp_path, arrays, options, warning):
    with pytest.warns(UserWarning, match=warning):
        load_coupling(saving.npz(tmp_path, arrays), **options)


@pytest.mark.parametrize(
    ("arrays", "options", "message"),
    [
        ({"Z": impedances(2)}, {}, "impedance=50"),
        ({"Z": -np.eye(2)}, {"impedance": 1}, "not passive"),
        ({"S": 2j * np.eye(2)}, {}, "not passive"),
        ({"S": 1.03j * np.eye(2)}, {}, "not passive"),
        ({"S": draw(2, 2, 5)}, {}, "for one frequency"),
        ({"A": draw(2, 2), "B": draw(3, 3)}, {}, r'B \(3, 3\).*variable="A"'),
        ({"S": np.eye(2) / 2j}, {"num_ports": 3}, "2 ports"),
    ],
)
def test_refusals(tmp_path, arrays, options, message):
    with pytest.raises(ValueError, match=rf"set\.npz: .*{message}"):
        load_coupling(saving.npz(tmp_path, arrays), **options)
