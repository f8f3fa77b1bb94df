import warnings

import numpy as np
import pytest

import sionna_fris as fris
from sionna_fris.shim import backend
from sionna_fris.shim.backend import phy, to_numpy
from tests.layers.wideband.links import CODEBOOK, SUBCARRIERS, assert_close, resource_grid

tr38901 = phy.channel.tr38901
CARRIER = 3.5e9
# Triangles with whole sides: the detours are 30 + 40 - 50 m and 30 + 16 - 34 m.
BS, RIS, USERS = [0, 0, 10], [30, 0, 10], [[30, 40, 10], [30, -16, 10]]
SURFACE = {"ris_position": RIS, "ris_orientation": [np.pi, 0.1, 0]}


def system_level(kind, bs, ut, direction):
    bs, ut = (fris.Surface(1, n, 0.5).antenna_array(CARRIER) for n in (bs, ut))
    return getattr(tr38901, kind)(CARRIER, *["low"][: kind != "RMa"], ut, bs, direction)


def hops(kind="UMi"):
    return [system_level(kind, *ends, "uplink") for ends in [(2, 2), (2, 1)]]


def topology(users=USERS):
    """Sionna's six arguments, for a batch of two."""
    parts = users, [BS], np.zeros((2, 3)), [[0.2, 0, 0]], np.ones((2, 3))
    in_state = backend.cast(np.zeros((2, 2)), "bool")
    return [*(backend.cast(np.array([part] * 2), "float32") for part in parts), in_state]


def model_of(links, **options):
    options = {"optimizer": fris.FRISOptimizer(CODEBOOK, 2), "frequencies": SUBCARRIERS, **options}
    return fris.FRISChannelModel(*links, **options)


class Spy:
    """A link that keeps what its `set_topology` was last given."""

    def __call__(self, *arguments):
        raise NotImplementedError

    def set_topology(self, **arguments):
        self.given = {name: to_numpy(x) for name, x in arguments.items() if x is not None}


@pytest.mark.parametrize(
    ("kind", "direction"), [("UMi", "uplink"), ("UMa", "downlink"), ("RMa", "uplink")]
)
def test_each_users_reflection_comes_late_by_its_detour(kind, direction):
    model = model_of([system_level(kind, *ends, direction) for ends in [(2, 4), (4, 1), (2, 1)]])
    model.set_topology(*topology(), **SURFACE)
    a, tau = map(to_numpy, model(2, 2, 1e3))
    assert a.shape[:5] == ((2, 1, 2, 2, 1) if direction == "uplink" else (2, 2, 1, 1, 2))
    assert np.isfinite(a).all()
    tau = tau.reshape(2, 2, -1) * phy.SPEED_OF_LIGHT
    num_direct = int(tau.shape[-1] ** 0.5)  # P + P^2 paths in all.
    np.testing.assert_allclose(tau[..., :num_direct].min(-1), 0, atol=1e-3)
    np.testing.assert_allclose(tau[..., num_direct:].min(-1), [[20, 12]] * 2, atol=1e-3)


def test_each_of_two_surfaces_has_its_own_place_and_detour():
    inner = model_of([*hops(), system_level("UMi", 2, 1, "uplink")])
    outer, place = model_of([*hops(), inner]), np.array([-20, 10, 10])
    inner.set_topology(*topology(), **SURFACE)
    outer.set_topology(*topology(), ris_position=place, ris_orientation=[0, 0, 0])
    outer.set_topology(*topology(USERS[::-1]))  # This moves the users of both.
    tau = to_numpy(outer(2, 1, 1e3)[1]).reshape(2, 2, -1) * phy.SPEED_OF_LIGHT
    count = int((tau.shape[-1] / 2) ** 0.5)  # P + 2 P^2 paths in all.
    _, first, second = np.split(tau, [count, count + count**2], -1)
    to_users = np.linalg.norm(USERS[::-1] - place, axis=1)
    detours = np.linalg.norm(place - BS) + to_users - [34, 50]
    np.testing.assert_allclose(first.min(-1), [[12, 20]] * 2, atol=1e-3)
    np.testing.assert_allclose(second.min(-1), [detours] * 2, atol=1e-3)


def test_the_link_that_is_drawn_once_for_all_time_steps_is_indeed_at_rest():
    first, second = (system_level("UMi", *ends, "uplink") for ends in [(2, 4), (4, 1)])
    model_of([first, second]).set_topology(*topology(), **SURFACE)
    still, moving = (to_numpy(link(2, 2, 1e2)[0]) for link in (first, second))
    assert_close(still[..., 1], still[..., 0], 1e-6)
    assert abs(moving[..., 1] - moving[..., 0]).max() > 0.1 * abs(moving).max()


def test_the_surface_is_the_user_of_one_link_and_the_base_station_of_the_other():
    first, second, direct = links = Spy(), Spy(), Spy()
    model = model_of(links)
    model.set_topology(*topology(), False, **SURFACE, bs_ris_los=True)
    expected = {
        first: ([RIS], [BS], [[np.pi, 0.1, 0]], [[0.2, 0, 0]], [[0, 0, 0]], [False]),
        second: (USERS, [RIS], np.zeros((2, 3)), [[np.pi, 0.1, 0]], np.ones((2, 3)), [False] * 2),
        direct: (USERS, [BS], np.zeros((2, 3)), [[0.2, 0, 0]], np.ones((2, 3)), [False] * 2),
    }
    names = "ut_loc", "bs_loc", "ut_orientations", "bs_orientations", "ut_velocities", "in_state"
    for link, values in expected.items():
        for name, value in zip(names, values, strict=True):
            np.testing.assert_array_equal(link.given[name], np.float32([value] * 2))
    assert [link.given["los"] for link in links] == [True, False, False]

    model.set_topology(*topology(USERS[::-1]))  # The surface stays where it was.
    np.testing.assert_array_equal(second.given["bs_loc"], [[RIS]] * 2)
    np.testing.assert_array_equal(second.given["ut_loc"], [USERS[::-1]] * 2)


def test_a_topology_may_be_set_in_compiled_code(compiled):
    class Keeper(Spy):
        def set_topology(self, **arguments):
            self.given = arguments

    second = Keeper()
    model = model_of([Keeper(), second])

    def place(*arguments):
        model.set_topology(*arguments, **SURFACE)
        return second.given["bs_loc"], second.given["ut_loc"]

    surface, users = map(to_numpy, compiled(place)(*topology()))
    np.testing.assert_array_equal(surface, [[RIS]] * 2)
    np.testing.assert_array_equal(users, [USERS] * 2)


def test_with_no_surface_the_draw_is_sionnas_own():
    ours, sionnas = (system_level("UMi", 2, 1, "uplink") for _ in range(2))
    model = model_of([Spy(), Spy(), ours], optimizer=None, normalize="direct")
    responses = []
    for channel, normalize in (model, False), (sionnas, True):
        backend.set_seed(4)
        channel.set_topology(*topology())
        responses.append(phy.channel.GenerateOFDMChannel(channel, resource_grid(), normalize)(2))
    assert_close(*responses, 1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ris_position": None}, "ris_position is not set"),
        ({"ris_position": [1, 2]}, r"ris_position has shape \(2,\)"),
        ({"ris_position": np.ones((3, 3))}, r"give \[3\], or \[2, 3\]"),
        ({"ris_position": [0, 0, np.nan]}, "ris_position=nan"),
        ({"ris_orientation": [180, 0, 0]}, "give radians"),
        ({"bs_loc": np.ones((2, 3, 3))}, "one base station"),
    ],
)
def test_a_bad_topology_is_refused(arguments, message):
    valid = {"ut_loc": [USERS] * 2, "bs_loc": [[BS]] * 2, **SURFACE}
    with pytest.raises(ValueError, match=message):
        model_of([Spy(), Spy()]).set_topology(**{**valid, **arguments})


def test_links_that_cannot_hold_their_topology_are_refused():
    with pytest.raises(TypeError, match="ris_ue is a RayleighBlockFading, which has no topology"):
        model_of([Spy(), phy.channel.RayleighBlockFading(1, 1, 1, 1)]).set_topology(*topology())
    with pytest.raises(ValueError, match="ris_ue and bs_ue are one object"):
        model_of([Spy(), *[Spy()] * 2]).set_topology(*topology())


def first_arrivals(model, parts):
    """[parts, U] in metres, for a model whose paths are `parts` equal blocks."""
    return to_numpy(model(2, 1, 1e3)[1])[0].reshape(2, parts, -1).min(-1).T * phy.SPEED_OF_LIGHT


def test_with_no_direct_link_delays_count_from_the_shorter_of_two_reflections():
    inner = model_of(hops())
    outer = model_of([*hops(), inner])
    inner.set_topology(*topology(), **SURFACE)
    outer.set_topology(*topology(), ris_position=[0, 40, 10], ris_orientation=[0, 0, 0])
    # The ways are 70 and 46 m by the inner surface, and 70 and 40 + hypot(30, 56) m by the outer.
    late = np.hypot(30, 56) - 6
    np.testing.assert_allclose(first_arrivals(outer, 2), [[0, 0], [0, late]], atol=1e-3)
    inner.set_topology(ris_position=[0, -16, 10])
    np.testing.assert_allclose(first_arrivals(outer, 2), [[late - 48, 0], [0, late]], atol=1e-3)


def test_surfaces_that_share_a_hop_cannot_move_each_other():
    shared = Spy()
    with pytest.raises(ValueError, match=r"bs_ris and bs_ue\.bs_ris are one object"):
        model_of([shared, Spy(), model_of([shared, Spy()])]).set_topology(*topology(), **SURFACE)
    links = hops()
    one, other = model_of(links), model_of(links)
    for model in one, other:
        model.set_topology(*topology(), **SURFACE)
    one(2, 1, 1e3)  # Two models of one surface, as for comparing optimizers.
    other.set_topology(ris_position=[5, 5, 5])
    with pytest.raises(RuntimeError, match="another FRISChannelModel has moved"):
        one(2, 1, 1e3)
    one.set_topology(ris_position=RIS)
    one(2, 1, 1e3)


def test_a_hop_keeps_its_own_line_of_sight():
    links = Spy(), Spy(), Spy()
    model = model_of(links)
    model.set_topology(*topology(), **SURFACE, bs_ris_los=True, ris_ue_los=True)
    model.set_topology(*topology(), False)
    assert [link.given["los"] for link in links] == [True, True, False]
    model.reset_topology()
    model.set_topology(*topology(), False)
    assert [link.given["los"] for link in links] == [False] * 3


def test_a_virtual_base_station_takes_its_surface_along():
    model = model_of([*hops(), system_level("UMi", 2, 1, "uplink")])
    shifts = np.array([[500, 0, 0], [-200, 300, 0]])
    virtual = np.array([[BS + shifts]] * 2)
    model.set_topology(*topology(USERS + shifts), None, virtual, **SURFACE)
    model.set_topology(ris_position=RIS)  # The virtual places are kept, as in Sionna.
    np.testing.assert_allclose(to_numpy(model.ris_ue._scenario.distance_3d), [[[40, 16]]] * 2)
    tau = to_numpy(model(2, 1, 1e3)[1]).reshape(2, 2, -1) * phy.SPEED_OF_LIGHT
    np.testing.assert_allclose(tau[..., int(tau.shape[-1] ** 0.5) :].min(-1), [[20, 12]] * 2, 1e-4)
    model.set_topology(*topology())  # And they are dropped with a new bs_loc.
    np.testing.assert_allclose(to_numpy(model.ris_ue._scenario.distance_3d), [[[40, 16]]] * 2)


@pytest.mark.parametrize("kind", ["UMi", "RMa"])
def test_a_surface_may_hang_straight_above_a_user_and_below_the_base_station(kind):
    model = model_of(hops(kind))
    model.set_topology(*topology([[0, 0, 1.5], USERS[0]]), **{**SURFACE, "ris_position": [0, 0, 6]})
    assert np.isfinite(to_numpy(model(2, 1, 1e3)[0])).all()
    with pytest.raises(ValueError, match="ris_position is the place of a user"):
        model.set_topology(ris_position=USERS[0])


@pytest.mark.skipif(backend.FRAMEWORK != "torch", reason="only Sionna 2 has cars and buffers")
def test_the_users_may_be_in_cars_but_the_surface_is_not():
    model = model_of(hops("RMa"))
    model.allocate_topology_tensors(2, 1, 2)
    shapes = [tuple(link._scenario.ut_loc.shape) for link in (model.bs_ris, model.ris_ue)]
    assert shapes == [(2, 1, 3), (2, 2, 3)]
    model.set_topology(*topology(), **SURFACE)
    assert not model.bs_ris._scenario.in_car.any()
    assert model.ris_ue._scenario.in_car.all()
    with pytest.raises(ValueError, match="num_bs=3"):
        model.allocate_topology_tensors(2, 3, 2)


def test_links_and_arrays_of_different_carriers_are_warned_of():
    def cdl(carrier, array_carrier, length=2):
        array = fris.Surface(1, length, 0.5).antenna_array(array_carrier)
        return tr38901.CDL("A", 1e-7, carrier, array, array, "uplink")

    low, high = hops()[0], cdl(28e9, 28e9)
    with pytest.warns(UserWarning, match=r"bs_ris was built for 3\.5 GHz but ris_ue for 28 GHz"):
        model_of([low, high])
    with pytest.warns(UserWarning, match=r"28 GHz but the tx_array of ris_ue for 3\.5 GHz"):
        model_of([high, cdl(28e9, CARRIER)])
    with pytest.warns(UserWarning, match=r"but bs_ue\.bs_ris for 3\.5 GHz"):
        model_of([high, high, model_of([tr38901.TDL("A", 1e-7, CARRIER), low])])
    with warnings.catch_warnings(action="error"):
        model_of([high, cdl(28e9, CARRIER, length=1)])
