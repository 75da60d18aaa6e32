"""The vehicle filter in flight: what it finds, and what it must not take for the vehicle."""

import math

import numpy as np
import pytest

from agile_control.config import load_config
from agile_control.control.estimate import RESIDUALS
from agile_control.core.model.belief import BELIEF
from agile_control.reference import load_trajectory
from agile_control.sim.faults import parse_fault
from agile_control.sim.flight import fly
from agile_control.sim.lockstep import Lockstep
from benchmarks import first_flight

UNREAD = "rotor-dropout@boot+99"
SLOW_CIRCLE, CIRCLE = "ellipse:v=1,a=1", "ellipse:v=10,a=20"


def flown(spec, seconds, keys, *faults, files=(), spoil=None):
    """From a start in the air: the estimate, and each tick's belief, residuals and error [m]."""
    config = load_config(files=files, overrides={"controller": "dfbc", **keys})
    trajectory = load_trajectory(spec, config, duration=seconds, ground=False)
    beliefs, residuals, positions = [], [], []

    def watch(lockstep):
        if spoil:
            spoil(lockstep.world)
        estimate = lockstep.pilot.controller.outer.estimate
        beliefs.append(estimate.belief.copy())
        residuals.append(estimate.residuals.copy())
        positions.append(lockstep.world.plant.position.copy())

    faults = [parse_fault(fault) for fault in faults]
    flight = fly(config, trajectory, faults=faults, start="reference", watch=watch)
    times = np.arange(len(positions)) / config.sample_rate
    errors = np.linalg.norm(positions - trajectory.sample(times)[:, :3], axis=1)
    return flight, np.array(beliefs[2:]), np.array(residuals[2:]), errors[times < seconds - 0.1]


@pytest.mark.parametrize(
    ("controller", "inertia", "thrust", "lag", "delay", "is_read"),
    [
        ("nmpc", 1 / 3, 2.5, 0.02, 0.03, True),
        ("dfbc", 3.0, 0.4, 0.06, 0.04, True),
        ("dfbc", 1.5, 0.7, 0.12, 0.02, False),
    ],
)
def test_a_take_off_finds_a_vehicle_unlike_its_file(
    controller, inertia, thrust, lag, delay, is_read
):
    config = load_config()
    filed = config.vehicle
    plant = {
        "inertia": [inertia * each for each in filed.inertia],
        "thrust_coefficient": thrust * filed.thrust_coefficient,
        "thrust_max": thrust * filed.thrust_max,
        "motor_time_constant": lag,
    }
    guess = first_flight.Guess(plant, delay, is_read, controller)
    lockstep = first_flight.set_up(config, guess, seed=0, is_right=False)
    error, failure = first_flight.flown(lockstep)
    assert not failure and error < 0.02
    belief = lockstep.pilot.controller.outer.estimate.belief
    assert belief[BELIEF.mass] == pytest.approx(filed.mass / thrust, rel=0.05)
    assert belief[BELIEF.motor_time_constant] == pytest.approx(lag, rel=0.15)
    factors = lockstep.pilot.thrust_command.inertia_factors
    assert factors[:2] == pytest.approx([inertia / thrust] * 2, rel=0.2)
    assert belief[BELIEF.pace] == 1


@pytest.mark.parametrize("seed", [151, 211])
def test_a_light_and_late_vehicle_whose_rotors_push_back_in_yaw_takes_off(seed):
    config = load_config(overrides={"simulation.world": "lab"})
    lockstep = first_flight.set_up(config, first_flight.drawn(config, seed), seed, is_right=False)
    error, failure = first_flight.flown(lockstep)
    assert not failure and error < 0.06


def test_the_backup_lands_the_vehicle_that_was_found():
    plant = {"inertia": [0.4 * each for each in load_config().vehicle.inertia]}
    config = load_config(overrides={"simulation.world": "lab"})
    plant |= {"thrust_coefficient": 2 * config.vehicle.thrust_coefficient, "thrust_max": 17}
    lockstep = first_flight.set_up(config, first_flight.Guess(plant, 0.015, True, "dfbc"), 0, False)
    assert not first_flight.flown(lockstep)[1]
    pilot, rates = lockstep.pilot, []
    pilot.controller.step = lambda _: pilot.thrust_command
    for _ in range(750):
        lockstep.tick()
        rates.append(np.abs(lockstep.world.plant.body_rate).max())
    assert pilot.status().backup and max(rates) < 8


@pytest.mark.parametrize("is_protected", [True, False])
def test_the_trial_is_part_of_the_protection(is_protected):
    keys = {"dfbc.tilt_gain": 1500, "safety.protection": is_protected}
    _, beliefs, _, _ = flown("ellipse:v=0.3,a=0.1", 1.5, keys, "knock@0.1:1")
    assert (beliefs[:, BELIEF.pace].min() < 1) == is_protected


@pytest.mark.parametrize("controller", ["dfbc", "nmpc"])
@pytest.mark.parametrize(
    ("keys", "faults"),
    [
        ({"simulation.command_delay": 0.04}, []),
        ({"plant.motor_time_constant": 0.121, "vehicle.motor_time_constant": 0.03}, [UNREAD]),
    ],
    ids=["late", "slow and unread"],
)
def test_a_crazyflie_that_starts_in_the_air_learns_from_its_swinging(controller, keys, faults):
    keys = keys | {"controller": controller}
    flight, _, _, errors = flown(SLOW_CIRCLE, 5, keys, *faults, files=["crazyflie"])
    assert flight.outcome == "completed"
    assert errors.max() < 0.5 and errors[-250:].max() < 0.02


def test_a_right_file_is_flown_at_once_and_as_it_is():
    _, beliefs, residuals, _ = flown(CIRCLE, 2.5, {}, "knock@1:5", "moment@1.5+9:0.2")
    filed = load_config().vehicle
    assert np.all(beliefs[:, BELIEF.pace] == 1) and np.all(beliefs[:, BELIEF.effectiveness] == 1)
    assert np.abs(beliefs[:, BELIEF.inertia] / filed.inertia - 1).max() < 0.05
    assert np.abs(residuals[100:450]).max() < 3
    assert np.abs(residuals[490:520, RESIDUALS.torque]).max() > 3


@pytest.mark.parametrize("faults", [[], [UNREAD]], ids=["read", "unread"])
def test_what_a_false_tone_in_the_gyro_has_taught_is_withdrawn(faults):
    def spoil(world):
        world.sensors.gyro += np.sin(50 * world.stamp) * np.array([1, 0.6, 0.2])

    flight, beliefs, _, errors = flown(SLOW_CIRCLE, 4, {}, *faults, spoil=spoil)
    filed, last = load_config().vehicle, beliefs[-1]
    assert last[BELIEF.inertia] == pytest.approx(filed.inertia, rel=0.25)
    assert last[BELIEF.motor_time_constant] == pytest.approx(filed.motor_time_constant, rel=0.25)
    assert (
        last[BELIEF.pace] == 1
        and errors.max() < (0.6 if faults else 0.15)
        and not flight.world.crashed
    )


def take_off(keys, seconds, *faults, spoil=lambda world: None):
    """In the lab: the greatest tilt [deg] and error [m]."""
    config = load_config(overrides={"controller": "dfbc", "simulation.world": "lab", **keys})
    lockstep = Lockstep(config, keys["simulation.lab.build"], [*map(parse_fault, faults)])
    pilot, plant, peaks = lockstep.pilot, lockstep.world.plant, []
    while not pilot.status().can_arm:
        lockstep.tick()
    pilot.arm()
    pilot.takeoff()
    for _ in range(round(seconds * config.sample_rate)):
        spoil(lockstep.world)
        lockstep.tick()
        tilt = math.degrees(2 * math.asin(math.hypot(*plant.attitude[1:3])))
        peaks.append((tilt, math.dist(plant.position, pilot.thrust_command.reference_position)))
    return np.max(peaks, axis=0)


@pytest.mark.parametrize(("hertz", "size"), [(5, 0.3), (8, 0.3), (10, 1.0)])
def test_a_take_off_with_unread_rotors_learns_nothing_from_a_tone_that_the_poses_lack(hertz, size):
    def spoil(world):
        tone = size * math.sin(math.tau * hertz * world.stamp) * np.array([1, 0.6, 0.2])
        world.sensors.gyro += (world.plant.position[2] > 0.05) * tone

    tilt, error = take_off({"simulation.lab.build": 1}, 4, UNREAD, spoil=spoil)
    assert tilt < 15 and error < 0.15


@pytest.mark.parametrize(
    ("fault", "left", "within"),
    [
        ("propeller-lost@1:3", 0.0, 0.04),
        ("motor-dead@1:3", 0.0, 0.06),
        ("motor-weak@1:0.8", 0.64, 0.3),
        ("propeller-damaged@1:0.5", 0.5, 1.2),
    ],
)
def test_a_rotors_loss_is_found_quickly_and_charged_to_it_alone(fault, left, within):
    _, beliefs, _, _ = flown(SLOW_CIRCLE, 1.1 + within, {"safety.protection": False}, fault)
    found = beliefs[round(500 * (1 + within))]
    assert found[BELIEF.effectiveness] == pytest.approx([1, 1, left, 1], abs=0.1)
    assert found[BELIEF.mass] == pytest.approx(0.75, rel=0.08)


def test_the_ceiling_follows_a_shortfall_within_a_tenth_of_a_second():
    speeds, keys = [], {"simulation.battery.charge": 0.05, "safety.guards": False}

    def note(world):
        speeds.append(world.plant.rotor_speeds.max())

    _, beliefs, _, _ = flown(SLOW_CIRCLE, 1.6, keys, "force@1+9:30", spoil=note)
    thrusts = load_config().vehicle.thrust_coefficient * np.array(speeds[:800]) ** 2
    met = np.argmax(thrusts > 0.98 * thrusts.max())
    assert beliefs[490, BELIEF.ceiling] == pytest.approx([8.5] * 4) and thrusts.max() < 6
    assert beliefs[met + 50, BELIEF.ceiling] == pytest.approx([thrusts.max()] * 4, rel=0.07)
    assert beliefs[:800, BELIEF.effectiveness].min() > 0.9


def test_the_gains_follow_a_boards_rate_loop_that_is_slower_than_its_file():
    keys = {"link.protocol": "betaflight-rates", "plant.motor_time_constant": 0.1}
    config = load_config(overrides={"controller": "dfbc", "sample_rate": 250, **keys})
    flight = fly(config, load_trajectory(SLOW_CIRCLE, config, duration=1))
    belief = flight.pilot.controller.outer.estimate.belief
    assert flight.outcome == "completed"
    assert belief[BELIEF.rate_lag] > 1.5 and belief[BELIEF.pace] < 0.8
    assert belief[BELIEF.inertia] == pytest.approx(config.vehicle.inertia)


def test_a_boards_loop_does_not_ring_up_on_a_delay_that_the_file_lacks():
    keys = {"link.protocol": "mavlink", "simulation.command_delay": 0.025}
    config = load_config(overrides={"controller": "dfbc", **keys})
    lap, errors = load_trajectory("track:lemniscate-a", config, duration=3, ground=False), []

    def watch(lockstep):
        errors.append(lockstep.pilot.controller.watch.error)

    fly(config, lap, start="reference", state="truth", watch=watch)
    assert max(errors) < 0.2
