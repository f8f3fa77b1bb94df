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
