import numpy as np
import pytest
from commander_rig import Rig, config_with

from agile_control.commander.descent import EARLY
from agile_control.commander.touchdown import Touchdown
from agile_control.config import load_config
from agile_control.control.allocation import effectiveness
from agile_control.core.messages import State
from agile_control.core.model import GRAVITY
from agile_control.sim.effects.situation import SURROUNDINGS


@pytest.mark.parametrize("landing_speed", [0.3, 1.0])
@pytest.mark.parametrize("is_on_the_ground", [True, False])
def test_a_blind_descent_probes_at_its_slowest_whatever_the_landing_speed(
    landing_speed, is_on_the_ground
):
    config = load_config(overrides={"safety.landing_speed": landing_speed})
    touchdown, state = Touchdown(config), State(time=1.0)
    climb = state.velocity[2] = -EARLY * config.safety.blind_speed
    touchdown.has_landed(state, climb, support=float(is_on_the_ground))
    assert touchdown.is_probing == is_on_the_ground


@pytest.mark.parametrize(("sag", "probes"), [(0.0, True), (0.3, False)])
def test_a_vehicle_that_stops_below_its_plan_is_only_waiting_for_it(sag, probes):
    touchdown = Touchdown(load_config())
    touchdown.has_landed(State(time=1.0), -0.4, sag=sag)
    assert touchdown.is_probing == probes


@pytest.mark.parametrize(("support", "is_free"), [(0.0, True), (1.0, False)])
def test_a_probe_allows_for_a_bounce_only_after_a_touch(support, is_free):
    touchdown = Touchdown(load_config())
    touchdown.probe(State(time=1.0))
    for time, height, climb, felt in ((1.05, 0.07, 0.0, support), (1.15, 0.02, -1.0, 0.0)):
        state = State(time=time, pose_age=0.0)
        state.position[2], state.velocity[2] = height, climb
        assert not touchdown.has_landed(state, -0.4, felt)
    assert touchdown.is_probing != is_free


def test_poses_that_return_during_a_probe_do_not_end_the_flight_in_the_air():
    rig = Rig(config_with(safety__takeoff_height=5), ["mocap-dropout@0+1.25"]).hovering()
    assert rig.start_faults().run(1.1).mode == "descend"
    rig.plant.force[2] = 7.0  # for a moment it seems to stand on something
    assert rig.run(0.17).controller.watch.touchdown.is_probing
    rig.plant.force[2] = 0.0
    rig.run_until("brake", limit=0.5)
    rig.run_until("disarmed")
    assert rig.plant.position[2] < 0.05
    assert rig.world.touchdown_speed < 1.0


THREE_KILOS = {"files": ["heavy"], "vehicle__mass": 3.0}


def pushed(rig, force, seconds):
    """`force` is over the weight."""
    rig.plant.force[:] = np.multiply(force, rig.plant.vehicle.mass * GRAVITY)
    rig.run(seconds).plant.force[:] = 0.0
    return rig


def assert_flies_down_to_the_floor(rig):
    assert rig.run_until("disarmed").plant.position[2] < 0.01
    assert not rig.world.crashed
    assert rig.world.touchdown_speed < 1.5


@pytest.mark.parametrize(
    ("keys", "faults", "force", "seconds"),
    [
        ({}, [], 0.8, 0.5),
        ({"controller": "nmpc"}, [], 1.0, 0.5),
        ({"files": ["crazyflie"]}, [], 1.2, 0.9),
        (THREE_KILOS, [], 1.3, 0.4),
        ({}, ["mocap-dropout@0+99"], 0.8, 0.5),
        ({}, ["mocap-dropout@0+99"], 1.25, 0.6),
    ],
    ids=str,
)
def test_a_push_from_below_in_a_landing_is_not_the_ground(keys, faults, force, seconds):
    rig = Rig(config_with(safety__takeoff_height=2, **keys), faults).hovering().start_faults()
    if not faults:
        rig.insist("land")
    while rig.plant.position[2] > 1.7:
        rig.run(0.01)
    assert_flies_down_to_the_floor(pushed(rig, [0, 0, force], seconds))


@pytest.mark.parametrize("files", [[], ["heavy"]], ids=str)
def test_a_probe_rights_a_tilted_vehicle_without_lifting_it(files):
    config, state = config_with(files=files), State()
    touchdown, vehicle = Touchdown(config), config.vehicle
    state.attitude[:] = np.cos(0.3), 0.6 * np.sin(0.3), 0.8 * np.sin(0.3), 0
    touchdown.probe(state)
    thrusts = touchdown.idle_thrusts(state)
    torque = (effectiveness(vehicle) @ thrusts)[1:3]
    assert torque / np.linalg.norm(torque) == pytest.approx([-0.6, -0.8], abs=0.2)
    assert thrusts.sum() < 0.3 * vehicle.mass * GRAVITY


@pytest.mark.parametrize("direction", [(1, 0, 0), (-0.2, -0.97, 0.1), (0.7, 0.7, 0)])
def test_a_heavy_vehicle_recovers_from_a_knock(direction):
    rig = Rig(config_with(safety__takeoff_height=1.5, **THREE_KILOS)).hovering()
    pushed(rig, np.multiply(direction, 3.0 / 0.03 / GRAVITY), 0.03).run(3.0)
    assert rig.mode == "hover"
    assert np.min(rig.positions, axis=0)[2] > 1.0


def test_a_knock_in_the_take_off_is_not_taken_for_wrong_wiring():
    rig = Rig(config_with()).armed().insist("takeoff").run(1.0)
    assert 0.1 < rig.plant.position[2] < 0.4
    assert pushed(rig, [10, 0, 2], 0.03).run(2.0).mode == "hover"


@pytest.mark.parametrize("dropped", [False, True])
def test_a_landing_before_lift_off_stops_the_rotors_only_on_the_ground(dropped):
    rig = Rig(config_with(), ["table@boot:1"]).armed().insist("takeoff").run(0.35)
    if dropped:  # the table is pulled away
        rig.plant.surroundings[SURROUNDINGS.table_height] = 0.0
        assert_flies_down_to_the_floor(rig.insist("land"))
    else:
        assert "before lift-off" in rig.insist("land").run_until("disarmed", 0.6).status.reason


def test_a_blind_descent_goes_on_until_it_meets_a_floor_however_deep():
    rig = Rig(config_with(), ["mocap-dropout@0+999"]).hovering()
    rig.plant.position[2] += 70  # it reckons that it is a metre up
    assert rig.start_faults().run_until("disarmed", limit=120).plant.position[2] < 0.05


def test_with_neither_poses_nor_an_imu_the_rotors_do_not_run_for_ever():
    rig = Rig(config_with(), ["mocap-dropout@0+99", "accel-stuck@0"]).hovering().start_faults()
    assert "neither poses nor" in rig.run_until("killed", limit=10).status.reason


def test_a_net_stops_the_rotors_without_poses_too():
    rig = Rig(config_with(), ["net@0", "mocap-dropout@0.1+99"]).hovering()
    rig.insist("go-to", position=np.array([6.0, 0, 2])).run(1.0).start_faults()
    assert not rig.run(3.0).status.armed
