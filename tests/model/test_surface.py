import numpy as np
import pytest
from scipy.special import spherical_jn

import sionna_fris as fris


def test_ports_are_numbered_by_column_from_the_top():
    expected = [[0, y, z] for y in (-0.5, 0, 0.5) for z in (0.25, -0.25)]
    np.testing.assert_allclose(fris.Surface(2, 3, 0.5).positions, expected)


def test_square_divides_the_aperture_by_the_side():
    assert fris.Surface.square(side=8, aperture=2.0) == fris.Surface(8, 8, 0.25)


@pytest.mark.parametrize("surface", [fris.Surface(16, 16, 0.125), fris.Surface(1, 9, 0.3)])
def test_correlation_is_j0_and_has_a_root_even_when_singular(surface):
    distance = np.linalg.norm(surface.positions[:, None] - surface.positions, axis=-1)
    expected, root = spherical_jn(0, 2 * np.pi * distance), surface.correlation_root
    np.testing.assert_allclose(surface.correlation, expected, atol=1e-14)
    np.testing.assert_allclose(root @ root, expected, atol=1e-12)


@pytest.mark.parametrize(("rows", "cols"), [(1, 1), (1, 7), (7, 1), (8, 8), (3, 10), (10, 3)])
def test_any_number_of_ports_can_be_spread(rows, cols):
    for count in range(1, rows * cols + 1):
        ports = fris.Surface(rows, cols).spread_ports(count).tolist()
        assert len(ports) == count
        assert ports == sorted(set(ports) & set(range(rows * cols)))


@pytest.mark.parametrize(
    "fields", [{"rows": 0}, {"cols": 2.5}, {"spacing": 0}, {"spacing": np.nan}]
)
def test_bad_fields_are_named(fields):
    ((name, value),) = fields.items()
    with pytest.raises(ValueError, match=f"{name}={value} .*give"):
        fris.Surface(**fields)


@pytest.mark.parametrize(("rows", "cols"), [(4, 6), (5, 3), (4, 7), (3, 2), (1, 9), (8, 1), (1, 1)])
@pytest.mark.parametrize("spacing", [0.125, 0.6])
def test_four_blocks_give_the_root_of_the_whole(monkeypatch, rows, cols, spacing):
    eigenvalues, vectors = np.linalg.eigh(fris.Surface(rows, cols, spacing).correlation)
    expected = vectors @ np.diag(np.sqrt(eigenvalues.clip(min=0))) @ vectors.T
    monkeypatch.setattr("sionna_fris.model.surface._MAX_WHOLE_PORTS", 0)
    monkeypatch.setattr("sionna_fris.model.surface._ENTRIES_AT_ONCE", 150)
    surface = fris.Surface(rows, cols, spacing)
    root = surface.correlation_root
    # The root of an eigenvalue that is zero but for rounding is about 1e-8.
    np.testing.assert_allclose(root, expected, atol=2e-7)
    np.testing.assert_allclose(root @ root, surface.correlation, atol=1e-13)
    white = np.random.default_rng(0).standard_normal((2, 3, rows * cols, 4))
    for columns in white, white.view(complex):
        np.testing.assert_allclose(surface.correlate(columns), root @ columns, atol=1e-13)


def test_a_large_surface_is_decomposed_in_quarters(monkeypatch):
    sizes, eigh = [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda a: sizes.append(len(a)) or eigh(a))
    fris.Scenario.paper(surface=fris.Surface(33, 32), num_bs_ant=1).sample(1)
    assert sizes == [17 * 16, 16 * 16] * 2


def test_a_huge_surface_has_ports_but_no_correlation():
    surface = fris.Surface(1000, 1000)
    assert len(surface.spread_ports(4)) == 4
    for name in "correlation", "correlation_root":
        with pytest.raises(ValueError, match=r"1,000,000 ports.*the limit is.*fewer rows"):
            getattr(surface, name)
