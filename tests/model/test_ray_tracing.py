import functools
import importlib.util
import inspect
import platform
import runpy
import warnings
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.constants import speed_of_light
from scipy.spatial.transform import Rotation

import sionna_fris as fris
from sionna_fris.model import ray_tracing

if not (importlib.util.find_spec("sionna") and importlib.util.find_spec("sionna.rt")):
    pytest.skip("sionna-rt is not installed", allow_module_level=True)

import drjit
import mitsuba
from sionna import rt

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CARRIER = 3.5e9
WAVELENGTH = speed_of_light / CARRIER
SURFACE = fris.Surface(rows=2, cols=3, spacing=0.4)
BS, RIS, USERS = [30, -20, 10], [0, 0, 5], np.array([[20, 15, 1.5], [45, -3, 2]])
FACING = {
    (1, 0, 0): (0, 0, 0),
    (-1, 0, 0): (np.pi, 0, 0),
    (0, 1, 0): (np.pi / 2, 0, 0),
    (0, -1, 0): (-np.pi / 2, 0, 0),
    (0, 0, 1): (0, -np.pi / 2, 0),
    (0, 0, -1): (0, np.pi / 2, 0),
}


def make_scene(name=None):
    scene = rt.load_scene(name and getattr(rt.scene, name))
    scene.frequency = CARRIER
    return scene


def trace(scene, bs=BS, ris=RIS, users=USERS, **options):
    options = {"max_depth": 0, "samples_per_src": 2000, **options}
    return fris.trace_channels(scene, bs, SURFACE, ris, users, **options)


def antennas(centres, grid=None, orientation=(0, 0, 0)):
    """Vertically polarised antennas: their centres and offsets [D, 3], and their vertical axis."""
    rotation = Rotation.from_euler("ZYX", orientation)
    offsets = np.zeros((1, 3)) if grid is None else WAVELENGTH * rotation.apply(grid.positions)
    return *np.broadcast_arrays(centres, offsets), rotation.apply([0, 0, 1])


def friis(source, target, offset=0.0, plane_wave=True):
    """[target, source], the free-space coefficients of isotropic antennas, from the geometry."""
    rays, shifts = (target[part][:, None] - source[part] for part in range(2))
    if not plane_wave:
        rays, shifts = rays + shifts, 0
    distance = np.linalg.norm(rays, axis=-1)
    heading = rays / distance[..., None]
    fields = [np.cross(heading, end[2]) for end in (source, target)]
    sent, sensed = (field / np.linalg.norm(field, axis=-1, keepdims=True) for field in fields)
    turns = distance * (CARRIER + offset) / speed_of_light + (heading * shifts).sum(-1) / WAVELENGTH
    amplitude = WAVELENGTH / (4 * np.pi * distance) * (sent * sensed).sum(axis=-1)
    return amplitude * np.exp(-2j * np.pi * turns)


@pytest.mark.parametrize(
    ("normal", "orientation"), [*FACING.items(), (None, (0.7, -0.4, 0.3))], ids=str
)
def test_free_space_follows_friis_and_the_geometry(normal, orientation):
    rotation = Rotation.from_euler("ZYX", orientation)
    assert normal is None or np.allclose(rotation.apply([1, 0, 0]), normal)
    bs, *users = RIS + rotation.apply([[30, -20, 9], [25, 30, -8], [40, -5, 22], [-30, 4, 9]])
    scene, line = make_scene(), fris.Surface(1, 2, 0.5)
    scene.tx_array = line.planar_array()

    channels = trace(scene, bs, users=users, ris_orientation=orientation)

    station, ports = antennas(bs, line), antennas(RIS, SURFACE, orientation)
    ue = antennas(users)
    np.testing.assert_allclose(channels.bs_ris, friis(station, ports), rtol=1e-3)
    np.testing.assert_allclose(channels.bs_ue, friis(station, ue), rtol=1e-3)
    np.testing.assert_allclose(channels.ris_ue[:2], friis(ports, ue)[:2], rtol=1e-3)
    assert not channels.ris_ue[2].any()


def test_planar_array_has_the_port_order():
    positions = SURFACE.planar_array().normalized_positions.numpy().T
    np.testing.assert_allclose(positions, SURFACE.positions, atol=1e-6)


def test_frequencies_are_offsets_from_the_carrier():
    offsets = [-5e6, 0, 1e6, 7e6]
    channels = trace(make_scene(), frequencies=offsets)
    assert channels.batch_shape == (2, 4)
    station, ports, ue = antennas(BS), antennas(RIS, SURFACE), antennas(USERS)
    for index, offset in enumerate(offsets):
        np.testing.assert_allclose(channels.bs_ris[index], friis(station, ports, offset), rtol=1e-3)
        np.testing.assert_allclose(channels.ris_ue[:, index], friis(ports, ue, offset), rtol=1e-3)
        np.testing.assert_allclose(channels.bs_ue[:, index], friis(station, ue, offset), rtol=1e-3)


def test_the_phase_holds_over_kilometres():
    users = np.array([[x, 700.0, 2.0] for x in range(1000, 2000, 100)])
    expected = friis(antennas(BS), antennas(users))
    # Three roundings of a float32 delay, over 25,000 wavelengths.
    np.testing.assert_allclose(trace(make_scene(), users=users).bs_ue, expected, rtol=0.03)


def test_the_near_field_is_traced_port_by_port():
    user = np.array([[0.3, 0.1, 5.05]])
    channels = trace(make_scene(), users=user, synthetic_array=False)
    expected = friis(antennas(RIS, SURFACE), antennas(user), plane_wave=False)
    np.testing.assert_allclose(channels.ris_ue, expected, rtol=1e-3)


@pytest.mark.parametrize("pattern", ["iso", "tr38901"])
def test_a_scenarios_near_field_is_that_of_an_empty_scene(pattern):
    scene, bs, turn = make_scene(), (0.9, -0.3, 5.2), (0.3, 0, 0)
    scene.tx_array = fris.Surface(1, 2, 0.5).planar_array()
    free_space = {"path_loss_exponent": 2, "gain_at_1m_db": 20 * np.log10(WAVELENGTH / 4 / np.pi)}
    ports = {"ris_orientation": turn, "element_pattern": pattern}
    scenario = fris.Scenario(SURFACE, 2, CARRIER, bs, RIS, near_field=True, **free_space, **ports)

    def traced(points):
        return trace(scene, bs, RIS, points, ris_orientation=turn, pattern=pattern, **spherical)

    grid, spherical = {"x": [0.3, 0.5], "y": [0, 0.6], "z": 5.1}, {"synthetic_array": False}
    maps = [
        fris.plot_coverage(x, np.ones(6), **grid, ax=Figure().gca()) for x in (traced, scenario)
    ]
    np.testing.assert_allclose(maps[0].values, maps[1].values, atol=0.01)
    points = maps[0].points
    for ours, sionnas in zip(scenario.line_of_sight(points), traced(points), strict=True):
        np.testing.assert_allclose(ours, sionnas, rtol=1e-3)


def test_a_grid_of_many_users_keeps_its_shape_and_order():
    x, y = np.meshgrid(np.linspace(-10, 50, 10), np.linspace(20, 40, 7))
    users = np.stack([x, y, np.ones_like(x)], axis=-1)
    channels = trace(make_scene(), users=users)
    assert channels.batch_shape == (7, 10)
    expected = friis(antennas(BS), antennas(users.reshape(-1, 3)))
    np.testing.assert_allclose(channels.bs_ue.reshape(-1, 1), expected, rtol=1e-3)
    np.testing.assert_array_equal(channels.ris_ue.any(axis=-1), x > 0)


def test_the_antennas_of_a_user_get_an_axis():
    scene, pair = make_scene(), fris.Surface(2, 1, 0.5)
    scene.rx_array = pair.planar_array()
    with pytest.warns(UserWarning, match="a surface of its own: pass mimo=True"):
        channels = trace(scene, users=USERS[0], frequencies=[0, 0, 0])
    assert trace(scene, mimo=False).batch_shape == (2, 2)
    assert channels.batch_shape == (2, 3)
    expected = friis(antennas(RIS, SURFACE), antennas(USERS[0], pair))
    np.testing.assert_allclose(channels.ris_ue[:, 1], expected, rtol=1e-3)


def test_a_transmitter_brings_its_orientation():
    scene, line, turn = make_scene(), fris.Surface(1, 2, 0.5), [1.0, 0.2, 0.1]
    scene.tx_array = line.planar_array()
    scene.add(rt.Transmitter("mast", position=BS, orientation=turn))
    expected = friis(antennas(BS, line, turn), antennas(USERS))
    for bs in "mast", scene.get("mast"):
        np.testing.assert_allclose(trace(scene, bs).bs_ue, expected, rtol=1e-3)


def test_mitsubas_points_are_not_transposed():
    users = np.array([*USERS, [9, 30, 4]])
    points, expected = mitsuba.Point3f(users.T), friis(antennas(RIS, SURFACE), antennas(users))
    places = [mitsuba.Point3f(*place) for place in (BS, RIS)]
    for given in points, [mitsuba.Point3f(*x) for x in users.tolist()], mitsuba.TensorXf(users):
        np.testing.assert_allclose(trace(make_scene(), *places, given).ris_ue, expected, rtol=1e-3)


def test_users_are_turned_by_their_receivers_or_by_angles():
    scene, line, turns = make_scene(), fris.Surface(1, 2, 0.5), [[1.0, 0.2, 0.1], [-2, 0, 0.7]]
    scene.rx_array = line.planar_array()
    for name, place, turn in zip("ab", USERS.tolist(), turns, strict=True):
        scene.add(rt.Receiver(name, position=place, orientation=turn))
    expected = [friis(antennas(BS), antennas(USERS[i], line, turns[i])) for i in range(2)]
    turned = {"users": USERS, "ue_orientations": turns}
    for options in {"users": scene.receivers}, {"users": ["a", scene.get("b")]}, turned:
        np.testing.assert_allclose(trace(scene, mimo=False, **options).bs_ue, expected, rtol=1e-3)
    np.testing.assert_allclose(trace(scene, users="b", mimo=False).bs_ue, expected[1], rtol=1e-3)


def test_a_deterministic_trace_finds_the_same_paths_or_names_the_version(street):
    options = {**STREET, "users": IN_STREET, "users_at_once": 4}
    plain = trace(street, deterministic=False, **options)
    if "deterministic" not in inspect.signature(rt.PathSolver).parameters:
        with pytest.raises(ValueError, match=f"unknown to sionna-rt {rt.__version__}: upgrade"):
            trace(street, deterministic=True, **options)
        return
    np.testing.assert_allclose(
        trace(street, deterministic=True, **options).bs_ue, plain.bs_ue, 1e-2
    )


def test_only_a_two_sided_surface_hears_and_serves_from_behind():
    options = {"ris_orientation": (np.pi, 0, 0)}
    with pytest.warns(UserWarning, match=r"faces \(-1, 0, 0\), with the base station and every"):
        channels = trace(make_scene(), **options)
    assert channels.bs_ue.all()
    assert not channels.bs_ris.any()
    assert not channels.ris_ue.any()

    channels = trace(make_scene(), two_sided=True, **options)
    ports = antennas(RIS, SURFACE, (np.pi, 0, 0))
    np.testing.assert_allclose(channels.bs_ris, friis(antennas(BS), ports), rtol=1e-3)
    np.testing.assert_allclose(channels.ris_ue, friis(ports, antennas(USERS)), rtol=1e-3)


def test_two_sided_ports_serve_the_users_that_a_one_sided_trace_leaves_out():
    users, turn = (
        np.array([[20, 15, 1.5], [-9, 4, 2], [2, 30, 2]]),
        {"ris_orientation": (-0.4, 0, 0)},
    )
    front = trace(make_scene(), users=users, mimo=True, **turn)
    hardware = fris.TwoSided.between(BS, RIS, users, **turn)
    assert hardware.behind == tuple(np.flatnonzero(~front.ris_ue.any(-1))) == (1, 2)
    both = trace(make_scene(), users=users, mimo=True, two_sided=True, **turn).without_direct()
    transmitting = np.array([[0], [1]]) * np.ones(6)
    assert hardware.channel(both, transmitting).any(-1).tolist() == [False, True, True]


def test_a_reflection_counts_only_if_it_meets_the_front():
    """A metal plate lies at the origin; the surface above it faces up, then down."""
    scene = make_scene("simple_reflector")
    places = {"bs": [-4, 0, 6], "ris": [0.3, 0, 0.5], "users": [0.4, 0.3, 2]}
    up = {"ris_orientation": FACING[0, 0, 1], **places}
    line_of_sight, bounced = trace(scene, **up), trace(scene, max_depth=1, **up)
    both_sides = trace(scene, max_depth=1, two_sided=True, **up)
    for link in range(2):
        np.testing.assert_allclose(bounced[link], line_of_sight[link], rtol=1e-5)
        assert (abs(both_sides[link] / line_of_sight[link] - 1) > 0.3).all()

    with pytest.warns(UserWarning, match="serves nobody"):
        down = trace(scene, max_depth=1, ris_orientation=FACING[0, 0, -1], **places)
    assert not down.bs_ris.any()
    assert not down.ris_ue.any()


def test_pattern_and_polarization_are_those_of_the_ports():
    places = {"bs": [30, 0, 5], "users": [20, 0, 5]}
    plain = trace(make_scene(), **places)
    sector = trace(make_scene(), pattern="tr38901", **places)
    with warnings.catch_warnings(action="ignore"):  # What leaks may round to no path at all.
        crossed = trace(make_scene(), polarization="H", **places)
    np.testing.assert_allclose(sector.cascade(), 10 ** (8 / 10) * plain.cascade(), rtol=1e-4)
    assert abs(crossed.ris_ue).max() < 1e-5 * abs(plain.ris_ue).max()


def test_links_without_a_path_are_zero():
    with pytest.warns(UserWarning, match="cut off from the base station and every user"):
        channels = trace(make_scene(), los=False)
    assert [link.shape for link in channels] == [(6, 1), (2, 6), (2, 1)]
    assert not any(link.any() for link in channels)


def test_the_scene_is_left_as_it_was_even_on_error(monkeypatch):
    def state():
        return {
            k: list(v.items()) if isinstance(v, dict) else id(v) for k, v in vars(scene).items()
        }

    @functools.wraps(rt.PathSolver.__call__)
    def interrupt(self, scene, **options):
        raise KeyboardInterrupt

    scene = make_scene("simple_reflector")
    for kind, name in (rt.Transmitter, "b"), (rt.Transmitter, "a"), (rt.Receiver, "c"):
        scene.add(kind(name, position=[1, 2, 3]))
    before = state()
    assert trace(scene).batch_shape == (2,)
    assert state() == before
    monkeypatch.setattr(rt.PathSolver, "__call__", interrupt)
    with pytest.raises(KeyboardInterrupt):
        trace(scene)
    assert state() == before


def test_mimo_rows_are_the_antennas_user_by_user():
    scene, pair, offsets = make_scene(), fris.Surface(2, 1, 0.5), [-5e6, 0, 7e6]
    scene.rx_array = pair.planar_array()
    groups = np.array([USERS, USERS + 3, USERS + 5, USERS + 6])
    channels = trace(scene, users=groups, frequencies=offsets, mimo=True)
    assert isinstance(channels, fris.MIMOChannels)
    assert (channels.batch_shape, channels.num_rows) == ((4, 3), 4)
    for link, source in (channels.ris_ue, antennas(RIS, SURFACE)), (channels.bs_ue, antennas(BS)):
        expected = [friis(source, antennas(user, pair), offsets[2]) for user in groups[1]]
        np.testing.assert_allclose(link[1, 2], np.vstack(expected), rtol=1e-3)
    assert trace(scene, users=USERS[0], mimo=True).ris_ue.shape == (2, 6)


STREET = {"bs": [-25, 0, 10], "ris": [30, -7, 6], "ris_orientation": (2.4, 0, 0), "max_depth": 1}
IN_STREET = np.array([[x, 3.0, 1.5] for x in (10, 0, -10, 20)])


@pytest.fixture(scope="module")
def street():
    return make_scene("simple_street_canyon")


@pytest.mark.parametrize("synthetic_array", [True, False])
def test_only_a_long_trace_shows_its_progress(street, synthetic_array, capsys, monkeypatch):
    options = {**STREET, "users": [*IN_STREET, [0, 0, -5]], "synthetic_array": synthetic_array}
    monkeypatch.setattr(ray_tracing, "_QUIET_SECONDS", 10**6)
    trace(street, **options)
    assert "tracing" not in capsys.readouterr().err
    monkeypatch.setattr(ray_tracing, "_QUIET_SECONDS", 0)
    trace(street, **options)
    bars = [line.split("\r")[-1] for line in capsys.readouterr().err.strip().split("\n")]
    assert len(bars) == 3
    assert all(bar.startswith("tracing") and "100%" in bar for bar in bars)


@pytest.mark.parametrize("users_at_once", [1, 4])
def test_users_do_not_share_the_cap(street, users_at_once):
    options = {**STREET, "max_num_paths_per_src": 16}
    together = trace(street, users=IN_STREET, users_at_once=users_at_once, **options)
    alone = trace(street, users=IN_STREET[3], **options)
    # Which ray finds a path first can change the last bit of its float32 delay.
    np.testing.assert_allclose(together.bs_ue[3], alone.bs_ue, rtol=1e-3)
    np.testing.assert_allclose(together.ris_ue[3], alone.ris_ue, rtol=1e-3)


@pytest.fixture
def calls(monkeypatch):
    """The numbers of sources and of targets in each call of Sionna's solver."""
    seen, solve = [], rt.PathSolver.__call__

    @functools.wraps(solve)
    def recorded(self, scene, **options):
        synthetic = options.get("synthetic_array", True)
        seen.append([ends(synthetic, False)[0].shape[1] for ends in (scene.sources, scene.targets)])
        return solve(self, scene, **options)

    monkeypatch.setattr(rt.PathSolver, "__call__", recorded)
    return seen


def test_users_do_not_share_a_table_of_paths_and_a_reached_cap_warns(street, calls):
    with pytest.warns(UserWarning, match="station to a user reached max_num_paths_per_src=2,"):
        trace(street, users=IN_STREET[0], max_num_paths_per_src=2, **STREET)
    trace(street, users=IN_STREET[:2], **STREET)
    assert calls == [[1, 1]] * (3 + 5)


def test_ports_are_traced_a_few_at_a_time(calls):
    """Memory grows with the sources of a call; the targets share the cap."""
    scene, surface = make_scene(), fris.Surface(4, 4, 0.5)
    bs, user = np.array([0.9, -0.3, 5.2]), np.array([0.4, 0.1, 5.05])
    options = {"max_depth": 0, "max_num_paths_per_src": 9, "synthetic_array": False}
    channels = fris.trace_channels(scene, bs, surface, RIS, user, **options)
    assert np.max(calls, axis=0).tolist() == [8, 8]
    ports = antennas(RIS, surface)
    np.testing.assert_allclose(channels.bs_ris, friis(antennas(bs), ports, 0, False), rtol=1e-3)
    np.testing.assert_allclose(channels.ris_ue, friis(ports, antennas(user), 0, False)[0], 1e-3)


def test_polarisations_keep_their_order_when_an_array_is_traced_in_parts(monkeypatch):
    monkeypatch.setattr("sionna_fris.model.ray_tracing._MAX_INTERACTIONS", 1)
    scene = make_scene()
    scene.tx_array = scene.rx_array = rt.PlanarArray(
        num_rows=1, num_cols=2, pattern="iso", polarization="cross"
    )
    options = {"users": USERS[0], "mimo": True}
    in_parts = {"synthetic_array": False, "max_num_paths_per_src": 2}
    plane, parts = trace(scene, **options).bs_ue, trace(scene, **options, **in_parts).bs_ue
    np.testing.assert_allclose(parts, plane, atol=0.01 * abs(plane).max())


def test_the_near_field_warns_by_how_much_a_plane_wave_is_off():
    surface, near, far = fris.Surface(32, 32, 0.5), [2.0, 0.9, 5.0], [90.0, 9.0, 5.0]
    ports, user = antennas(RIS, surface), antennas(near)
    plane, true = friis(ports, user)[0], friis(ports, user, plane_wave=False)[0]
    error_db = 20 * np.log10(np.vdot(plane, plane).real / abs(np.vdot(plane, true)))
    for bs, ue, who in (far, near, "a user"), (near, far, "the base station"):
        with pytest.warns(UserWarning, match=f"{who}, 2.19 m from the surface, is in") as caught:
            fris.trace_channels(make_scene(), bs, surface, RIS, ue, max_depth=0)
        stated = float(str(caught[0].message).split("off by ")[1].split()[0])
        assert stated == pytest.approx(error_db, abs=0.5)
        assert caught[0].filename == __file__


def test_degrees_warn_even_if_the_surface_happens_to_face_the_users():
    with pytest.warns(UserWarning, match="convert degrees"):
        assert trace(make_scene(), ris_orientation=(-45, 0, 0), users=[30, -9, 2]).ris_ue.all()


def test_an_llvm_that_would_abort_python_is_refused(monkeypatch):
    monkeypatch.setattr(drjit, "__version__", "1.5.0")
    monkeypatch.setattr(mitsuba, "variant", lambda: "llvm_ad_mono_polarized")
    monkeypatch.setattr(platform, "machine", lambda: "x86_64")
    monkeypatch.setattr(drjit.detail, "llvm_version", lambda: (16, 0, 6))
    with pytest.raises(ImportError, match=r"abort Python on LLVM 16.*sionna-rt<2\.1.*LLVM 17"):
        trace(None)
    monkeypatch.setattr(drjit.detail, "llvm_version", lambda: (19, 1, 7))
    assert SURFACE.planar_array().num_ant == 6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scene": "munich"}, "scene='munich' is not a Scene"),
        ({"bs": "mast"}, "the scene has no transmitter"),
        ({"bs": [BS, BS]}, "bs=.* give three numbers"),
        ({"ris": BS}, "bs and ris_position are both at"),
        ({"users": [USERS[0], RIS]}, "ris_position and ue_positions are both at"),
        ({"users": USERS.T}, r"ue_positions=.* give \[..., 3\]"),
        ({"users": np.zeros((0, 3))}, r"one \(x, y, z\) or more"),
        ({"users": [1, np.nan, 2]}, r"ue_positions\[1\] is"),
        ({"users": "phone"}, "the scene has no receiver"),
        ({"ue_orientations": np.zeros((3, 3))}, r"give \[3\], or \(2, 3\)"),
        ({"ris_orientation": 90}, "ris_orientation=90"),
        ({"frequencies": [3.5e9]}, "not absolute frequencies"),
        ({"frequencies": []}, "one or more offsets"),
        ({"pattern": "isotropic"}, "pattern='isotropic' is unknown"),
        ({"polarization": "VH"}, "polarization='VH' is unknown"),
        ({"mimo": "yes"}, "mimo='yes'"),
        ({"users_at_once": 0}, "users_at_once=0"),
        ({"max_num_paths_per_src": 0}, "max_num_paths_per_src=0"),
        ({"users": np.ones((10**5, 3)), "frequencies": np.zeros(10**6)}, "fewer users or freq"),
        ({"max_dept": 2}, "did you mean 'max_depth'"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        trace(**{"scene": make_scene(), **options})


def test_the_example_maps_a_street_that_only_the_surface_reaches(tmp_path):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "rate_map.py"))
    without, with_surface = example["main"](["--quick", "--out", str(tmp_path)])
    outdoors = ~np.isnan(without)
    assert 0.2 < outdoors.mean() < 0.8
    assert (with_surface >= without - 1e-9)[outdoors].all()
    assert (with_surface[without == 0] > 2).any()
    assert (tmp_path / "rate_map.png").read_bytes().startswith(b"\x89PNG")
