"""Each fault does to the world what the catalogue says, with no flight code in the loop."""

import math

import numpy as np
import pytest

from agile_control.config import load_config
from agile_control.errors import InputError
from agile_control.sim.faults import parse_fault
from agile_control.sim.plant import STATE
from agile_control.sim.world import START, World

CONFIG = load_config()
HOVER, OFF = np.full(4, CONFIG.vehicle.hover_speed), np.zeros(4)
UNEVEN = HOVER * [1.02, 1.0, 1.04, 0.98]


def world_with(*faults, config=CONFIG, **state):
    """On the floor, or given any part of a state, hovering with no floor."""
    hovering = {"attitude": (1, 0, 0, 0), "rotor_speeds": HOVER}
    start = STATE.pack(**hovering | state) if state else None
    world = World(config, 0, map(parse_fault, faults), start=start, ideal=True)
    world.start_faults(START)
    return world


def run(world, seconds, speeds=HOVER):
    """The poses that arrive, each with the time of its arrival."""
    poses = []
    for _ in range(round(seconds / world.plant.dt[0])):
        world.step(speeds)
        poses += [(world.stamp, pose) for pose in world.poses()]
    return poses


def tilt_deg(world):
    return math.degrees(2 * math.asin(min(math.hypot(*world.plant.attitude[1:3]), 1)))


def test_a_fault_from_power_up_needs_no_tracking_and_is_reported():
    world = World(CONFIG, 0, map(parse_fault, ("motor-dead@boot:2", "rotor-scale@5", "net@0")))
    told = []
    world.on_fault = lambda fault, begins: told.append((fault.name, begins))
    run(world, 0.5, HOVER / 10)
    assert told == [("motor-dead", True), ("rotor-scale", True)]
    np.testing.assert_allclose(world.sensors.rotor_speeds / HOVER, [0.7, 0, 0.7, 0.7], atol=0.01)


def test_a_process_cannot_be_killed_before_it_starts():
    with pytest.raises(InputError, match="START in seconds"):
        parse_fault("controller-kill@boot")


@pytest.mark.parametrize("wiring", [1, 2, 3])
def test_swapped_motors_read_as_commanded_while_other_rotors_turn(wiring):
    world = world_with(f"motors-swapped@0:{wiring}", position=0)
    run(world, 0.4, UNEVEN)
    np.testing.assert_allclose(world.sensors.rotor_speeds, UNEVEN, rtol=1e-4)
    assert not np.allclose(world.plant.rotor_speeds, UNEVEN, rtol=0.01)


@pytest.mark.parametrize(
    ("fault", "turning", "lift"),
    [
        ("spin-reversed@0", (1, 1, -1), 1),
        ("inertia@0:2", (0.5, 0.5, 0.5), 1),
        ("payload-drop@0:0.2", (1, 1, 1), 1.25),
    ],
)
def test_a_changed_vehicle_answers_the_same_commands_in_proportion(fault, turning, lift):
    sound, changed = (world_with(*faults, rotor_speeds=UNEVEN) for faults in ((), (fault,)))
    for world in (sound, changed):
        world.step(UNEVEN)
    np.testing.assert_allclose(changed.plant.body_rate / sound.plant.body_rate, turning, rtol=0.01)
    assert changed.sensors.accel[2] / sound.sensors.accel[2] == pytest.approx(lift, rel=0.01)


@pytest.mark.parametrize(
    "fault",
    ["motor-dead", "motor-weak", "propeller-damaged", "propeller-lost", "propeller-reversed"],
)
def test_the_rear_right_corner_drops_when_its_rotor_fails(fault):
    world = world_with(f"{fault}@0", position=0)
    run(world, 0.06)
    assert world.plant.body_rate[0] > 0.02 and world.plant.body_rate[1] < -0.02


def test_a_second_lost_propeller_does_not_bring_the_first_back():
    world = world_with("propeller-lost@0:1", "propeller-lost@0:3", position=0)
    run(world, 0.02)
    assert np.abs(world.plant.body_rate[:2]).max() < 1e-6 and world.plant.velocity[2] < -0.09


def test_each_stuck_or_missing_speed_reading_is_its_own_rotors():
    faults = ("rotor-stuck@0:1", "rotor-stuck@0.1:2", "rotor-dropout@0:3", "rotor-dropout@0:4")
    world = world_with(*faults, position=0)
    run(world, 0.1, HOVER * 1.1)
    run(world, 0.1, HOVER)
    assert world.sensors.rotor_speeds / HOVER == pytest.approx(
        [1, 1.1, math.nan, math.nan], abs=0.01, nan_ok=True
    )


def test_commands_come_later_only_while_that_fault_lasts():
    world = world_with("command-delay@0+0.1:0.02", position=0)
    run(world, 0.02, OFF)
    np.testing.assert_allclose(world.plant.rotor_speeds, HOVER)
    run(world, 0.3, OFF)
    world.step(HOVER)
    assert world.plant.rotor_speeds.min() > 50


@pytest.mark.parametrize("name", ["paper", "crazyflie"])
def test_a_net_stops_a_vehicle_and_holds_it_up_until_it_is_taken_away(name):
    config = load_config(name)
    world = world_with("net@0+3", config=config, velocity=(5, 0, 0), body_rate=5, rotor_speeds=0)
    run(world, 2.9, OFF)
    assert math.hypot(*world.plant.position) < 0.2 and world.has_come_to_rest
    run(world, 0.6, OFF)
    assert world.plant.position[2] < -1 and not world.has_come_to_rest


def test_a_tether_stops_a_climb_at_its_length():
    world = world_with("tether@boot:0.6")
    run(world, 2, 1.3 * HOVER)
    assert 0.6 < world.plant.position[2] < 0.65


def test_a_vehicle_stands_still_on_a_slope():
    world = world_with("slope@0:15")
    run(world, 3, OFF)
    assert tilt_deg(world) == pytest.approx(15, abs=0.5) and not world.crashed
    assert math.hypot(*world.plant.position) < 0.005 and math.hypot(*world.plant.velocity) < 1e-3


def test_a_table_carries_a_vehicle_until_it_slides_over_the_edge():
    world = world_with("table@0:1", "force@1+0.6:9")
    run(world, 1, OFF)
    assert world.plant.position[2] == pytest.approx(1, abs=1e-3) and world.has_come_to_rest
    run(world, 2, OFF)
    assert world.plant.position[2] < 0.1 and world.crashed


@pytest.mark.parametrize("rate", [100, 500])
@pytest.mark.parametrize("world_name", ["ideal", "lab"])
def test_thrust_on_one_side_tips_it_over_and_it_comes_to_rest_on_its_feet_or_its_back(
    world_name, rate
):
    config = CONFIG.updated({"simulation.world": world_name, "sample_rate": rate})
    world = world_with(config=config)
    while tilt_deg(world) < 80:
        world.step(1.3 * HOVER * [1, 0, 0, 1])
    run(world, 3, OFF)
    assert abs(tilt_deg(world) - 90) > 89 and world.crashed and world.has_come_to_rest
    assert math.hypot(*world.plant.velocity, *world.plant.body_rate) < 0.01


@pytest.mark.parametrize(("name", "age"), [("mocap-late", 0.0), ("mocap-backlog", 0.2)])
def test_late_poses_show_where_it_was_and_are_stamped_as_the_fault_says(name, age):
    still = CONFIG.updated({"plant.drag": [0, 0, 0], "plant.lift": 0})
    arrival, pose = run(world_with(f"{name}@0:0.2", config=still, velocity=(1, 0, 0)), 0.5)[-1]
    assert pose.position[0] == pytest.approx(0.3, abs=0.005)
    assert arrival - pose.stamp == pytest.approx(age, abs=0.003)


def test_another_bodys_poses_replace_ours_only_while_that_fault_lasts():
    poses = run(world_with("mocap-wrong-body@0.1+0.1:2", position=(0, 0, 3)), 0.3)
    before, during, after = (poses[index][1].position for index in (20, 60, 100))
    np.testing.assert_allclose([before, after], [[0, 0, 3]] * 2, atol=1e-3)
    np.testing.assert_allclose(during, [math.sqrt(2), math.sqrt(2), 0])
    carried = run(world_with("mocap-moving-body@boot:2"), 0.1, OFF)
    assert math.dist(carried[0][1].position, carried[-1][1].position) == pytest.approx(0.2, 0.05)


@pytest.mark.parametrize(
    ("fault", "position", "attitude"),
    [
        ("mocap-turned@0", (1, 2, 3), (0, 0, -0.6, 0.8)),
        ("mocap-inverse@0", (1, 2, 3), (0.8, -0.6, 0, 0)),
        ("mocap-mirrored@0", (1, -2, 3), (0.8, 0.6, 0, 0)),
        ("mocap-y-up-body@0", (1, 3, -2), (0.8, 0.6, 0, 0)),
    ],
)
def test_wrong_frames_give_the_poses_that_such_a_mocap_would(fault, position, attitude):
    (pose,) = world_with(fault, position=(1, 2, 3), attitude=(0.8, 0.6, 0, 0)).poses()
    np.testing.assert_allclose([*pose.position, *pose.attitude], [*position, *attitude], atol=1e-9)


def test_a_turned_or_wrongly_scaled_imu_reads_so_from_its_first_sample():
    sensors = world_with(
        "imu-turned@0", "gyro-scale@0:2", "accel-scale@0:0.1", body_rate=(1, 0, 0)
    ).sensors
    np.testing.assert_allclose([*sensors.gyro, sensors.accel[2]], [0, -2, 0, 0.981], atol=1e-9)


@pytest.mark.parametrize(
    ("name", "reading"), [("accel", "accel"), ("gyro", "gyro"), ("rotor", "rotor_speeds")]
)
def test_a_stuck_sensor_keeps_its_value_and_then_recovers(name, reading):
    world, values = world_with(f"{name}-stuck@0.02+0.05", velocity=(3, 0, 0)), []
    for _ in range(4):
        run(world, 0.02, UNEVEN)
        values.append(getattr(world.sensors, reading)[0])
    assert values[0] == values[1] == values[2] != values[3]


def test_an_unbalanced_propeller_shakes_the_accelerometer_in_the_rotor_plane():
    world = world_with("propeller-unbalanced@0:15", position=0)
    for _ in range(10):
        world.step(HOVER)
        assert math.hypot(*world.sensors.accel[:2]) == pytest.approx(15)


def test_a_knock_sets_it_spinning():
    assert world_with("knock@0:7", position=0).plant.body_rate[0] == 7
