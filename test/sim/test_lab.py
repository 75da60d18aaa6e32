"""The lab world against physics, and against what real logs show."""

import math

import numpy as np
import pytest
from scipy.signal import periodogram

from agile_control.config import load_config
from agile_control.core.model import GRAVITY
from agile_control.sim.effects.air import DENSITY, rotor_radius
from agile_control.sim.lab.build import mocap_rate, true_mounting
from agile_control.sim.plant import STATE, Plant
from agile_control.sim.world import World
from agile_control.study.plant_residuals import residuals

LAB = load_config(overrides={"simulation.world": "lab"})
VEHICLE, HOVER = LAB.vehicle, LAB.vehicle.hover_speed
GROUPS = ("air", "motors", "imu", "mounting", "mocap")


def lab(**keys):
    return LAB.updated({"simulation.lab": keys})


def level(speed=HOVER, velocity=(0, 0, 0), height=0.0):
    return STATE.pack(
        position=(0, 0, height), attitude=(1, 0, 0, 0), velocity=velocity, rotor_speeds=speed
    )


def wrench(state, vehicle=VEHICLE, floor=False, **air):
    plant = Plant(vehicle, LAB.plant_battery(), 0.002, floor, lab(air=air).simulation.lab.air)
    plant.place(state)
    return plant.specific_force * vehicle.mass, plant.angular_acceleration * vehicle.inertia


def held(config, seconds, speed=HOVER, seed=0, spin=0.0):
    """The samples and the poses of a vehicle on a test stand."""
    state = level(speed)
    state[STATE.body_rate][2] = spin
    world, samples, poses = World(config, seed, start=state), [], []
    for _ in range(round(seconds * config.sample_rate)):
        world.plant.motion[: STATE.size] = state
        world.step(state[STATE.rotor_speeds])
        sensors = world.sensors
        samples.append([*sensors.accel, *sensors.gyro, *sensors.rotor_speeds])
        poses += world.poses()
    return np.array(samples), poses


@pytest.mark.parametrize("name", ["paper", "crazyflie", "heavy"])
def test_any_vehicle_hovers_at_the_speed_that_its_file_gives(name):
    vehicle = load_config(name).vehicle
    force, torque = wrench(level(vehicle.hover_speed), vehicle)
    np.testing.assert_allclose(force / vehicle.mass, [0, 0, GRAVITY], atol=1e-4)
    np.testing.assert_allclose(torque, 0, atol=1e-9)


@pytest.mark.parametrize("climb", [2.0, 10.0])
def test_thrust_in_a_climb_satisfies_both_momentum_and_blade_element_theory(climb):
    thrust = wrench(level(velocity=(0, 0, climb)), body_drag=(0, 0, 0))[0][2] / 4
    two_rho_a = 2 * DENSITY * math.pi * rotor_radius(VEHICLE) ** 2
    induced = math.sqrt(climb**2 / 4 + thrust / two_rho_a) - climb / 2
    hovering = math.sqrt(VEHICLE.hover_thrust / two_rho_a)
    share = 1 - LAB.simulation.lab.air.inflow * (climb + induced - hovering) / hovering
    assert thrust == pytest.approx(share * VEHICLE.hover_thrust, rel=1e-4) and share < 0.95


@pytest.mark.parametrize("speed", [0, 100, HOVER, VEHICLE.speed_max])
def test_the_air_has_no_step_from_a_fast_climb_through_the_vortex_ring_to_a_dive(speed):
    plant = Plant(VEHICLE, LAB.plant_battery(), 0.002, False, LAB.simulation.lab.air)
    for edgewise in (0, 3, 25):
        felt = []
        for climb in np.arange(-40, 40, 0.1):
            plant.place(level(speed, (edgewise, 0, climb)))
            felt.append(plant.specific_force[2])
        assert np.abs(np.diff(felt)).max() < 0.6


@pytest.mark.parametrize("airspeed", [3, 10])
def test_the_disc_tilts_away_from_the_airspeed_as_strongly_as_in_real_flights(airspeed):
    nose_up = -wrench(level(velocity=(airspeed, 0, 0)))[1][1]
    left_side_up = wrench(level(velocity=(0, airspeed, 0)))[1][0]
    assert 0.012 < nose_up / airspeed < 0.021 and 0.012 < left_side_up / airspeed < 0.021


@pytest.mark.parametrize("size", ["hub_moment", "rotor_height", "wake"])
def test_hubs_rotor_plane_and_wake_each_raise_the_nose(size):
    state = level(velocity=(8, 0, 0))
    assert wrench(state)[1][1] < wrench(state, **{size: 0})[1][1] - 0.001


def test_rotor_drag_goes_with_rotor_speed_and_body_drag_with_the_square_of_airspeed():
    stopped, slow, fast = (wrench(level(k * HOVER, (5, 0, 0)))[0][0] for k in (0, 1, 2))
    assert fast - stopped == pytest.approx(2 * (slow - stopped)) and slow < stopped < 0
    assert wrench(level(0, (10, 0, 0)))[0][0] == pytest.approx(4 * stopped)


def test_the_air_holds_a_vehicle_on_two_rotors_to_a_real_ones_spin():
    def yaw_torque(spin):
        state = level(math.sqrt(2) * HOVER * np.array([1, 0, 1, 0]))
        state[STATE.body_rate][2] = spin
        return wrench(state)[1][2]

    assert yaw_torque(20) > 0 > yaw_torque(30)


def test_in_a_spin_the_poses_thin_out_and_the_gyro_clips():
    (_, still), (_, turning), (samples, spinning) = (held(LAB, 1, spin=s) for s in (0, 12, 40))
    assert len(turning) == len(still) and 0.05 < len(spinning) / len(still) < 0.25
    assert samples[20:, 5] == pytest.approx(math.radians(2000), abs=0.01)


def test_the_floor_adds_thrust_within_a_few_rotor_radii():
    near, far = (wrench(level(height=z), floor=True)[0][2] / VEHICLE.mass for z in (0.02, 1))
    assert near > 1.05 * GRAVITY and far == pytest.approx(GRAVITY, rel=0.001)


def test_the_lab_explains_real_flights_better_than_the_papers_model(shared):
    logs = sorted((shared / "data" / "logs").glob("neurobem_*.csv"))
    ours, papers = (
        residuals(logs, LAB.updated({"vehicle.mass": 0.772, "simulation.world": world}))[:, -1]
        for world in ("lab", "ideal")
    )
    assert ours[0] < 0.95 * papers[0] and ours[1] < 0.55 * papers[1]


def test_motors_are_late_unequal_and_slower_to_brake():
    def covered(step):
        world, shares = World(LAB, start=level()), []
        for _ in range(15):
            world.step(np.full(4, HOVER + step))
            shares.append((world.plant.rotor_speeds - HOVER) / step)
        return np.array(shares)

    up, down = covered(300), covered(-300)
    assert not up[0].any() and up[1].all()
    assert np.all(down[-1] < 0.9 * up[-1]) and np.ptp(up[-1]) > 0.01


def test_the_accelerometer_shakes_as_a_real_one_does_in_hover_and_at_full_throttle():
    hover, full = (held(LAB, 1, speed)[0].std(axis=0) for speed in (HOVER, VEHICLE.speed_max))
    assert np.all((hover[:3] > 4) & (hover[:3] < 7)) and 27 < full[:3].mean() < 45
    assert 0.014 < hover[3:6].mean() < 0.055


def test_a_rotor_faster_than_half_the_sample_rate_aliases_and_a_filter_weakens_it():
    speed = 2 * math.pi * 320
    raw, filtered = (held(lab(imu={"accel_cutoff": hz}), 1, speed)[0][:, 2] for hz in (500, 60))
    frequencies, power = periodogram(raw, LAB.sample_rate)
    assert frequencies[power.argmax()] == pytest.approx(500 - 320, abs=1)
    assert filtered.std() < raw.std() / 3


def test_poses_come_with_jitter_gaps_and_glitches_and_speed_readings_with_spikes():
    samples, poses = held(LAB, 40)
    steps = np.diff([pose.stamp for pose in poses])
    assert steps.min() > 0 and steps[steps < 0.03].std() > 0.003 and 0.05 < steps.max() < 0.22
    turns = np.degrees(2 * np.arccos([min(abs(pose.attitude[0]), 1) for pose in poses]))
    assert 0 < np.mean(turns > 25) < 0.005 and np.median(turns) < 4
    errors = np.abs(samples[:, 6:] / HOVER - 1)
    assert 0 < np.mean(errors > 0.2) < 0.001 and np.median(errors) < 0.01


@pytest.mark.parametrize("build", range(5))
def test_sensors_sit_a_little_wrong_and_a_calibration_does_not_move_them(build):
    config = lab(build=build)
    truth = true_mounting(config)
    for sensor in ("imu", "marker"):
        assert 0.01 <= math.hypot(*getattr(truth, f"{sensor}_position")) <= 0.02
        assert 1 <= math.hypot(*getattr(truth, f"{sensor}_rotation_deg")) <= 3
    assert true_mounting(config.updated({"estimator": truth})) == truth
    assert truth != true_mounting(lab(build=build + 1)) and 100 <= mocap_rate(config) <= 240


def test_a_board_that_is_meant_to_be_upside_down_stays_so():
    samples, _ = held(LAB.updated({"estimator.imu_rotation_deg": [180, 0, 0]}), 0.5)
    assert samples[:, 2].mean() == pytest.approx(-GRAVITY, abs=0.7)


def test_with_every_group_off_the_lab_is_the_ideal_world_and_each_group_changes_it():
    def readings(config):
        world, rows = World(config, start=level(velocity=(3, 0, 0))), []
        for _ in range(30):
            world.step(np.array([1000.0, 1100, 1200, 1300]))
            rows += [*world.sensors.accel, *world.sensors.gyro, *world.sensors.rotor_speeds]
            rows += [x for pose in world.poses() for x in (pose.stamp, *pose.position)]
        return rows

    ideal, off = readings(load_config()), {name: {"enabled": False} for name in GROUPS}
    assert readings(lab(**off)) == ideal
    for name in GROUPS:
        assert readings(lab(**off | {name: {"enabled": True}})) != ideal


def test_plant_keys_make_the_lab_vehicle_differ_from_its_file():
    state = level(velocity=(5, 0, 0))
    plain, heavy, draggy = (
        World(LAB.updated({"plant": plant}), start=state).plant.specific_force
        for plant in ({}, {"mass": 1.5}, {"drag": [1.04, 1.12, 0.42]})
    )
    assert (heavy[2] / plain[2], draggy[0] / plain[0]) == pytest.approx((0.5, 4))


def test_each_build_has_its_own_gyro_delay_so_that_no_calibration_can_assume_it():
    def delay(build):
        config = lab(build=build, imu={"gyro_vibration": 0}, mounting={"enabled": False})
        world = World(config, 0, start=level())
        world.plant.torque[2] = 200 * VEHICLE.inertia[2]
        for _ in range(5):
            world.step(np.full(4, HOVER))
        return (world.plant.body_rate[2] - world.sensors.gyro[2]) / 200

    delays = [delay(build) for build in range(4)]
    assert min(delays) > 0.0009 and max(delays) < 0.0024 and np.ptp(delays) > 0.0005
