"""Each feature in flight: what goes wrong without it, and how well it is put right."""

from dataclasses import replace

import numpy as np
import pytest

from agile_control.config import load_config
from agile_control.control.estimate import Observers
from agile_control.core.model.belief import STATE
from agile_control.reference import load_trajectory
from agile_control.sim.faults import parse_fault
from agile_control.sim.flight import fly
from agile_control.study.conditions import all_conditions

CIRCLE, ELLIPSE = "ellipse:v=10,a=20", "ellipse:v=15,a=30,n=2"
BOTH = pytest.mark.parametrize("controller", ["dfbc", "nmpc"])


def flown(spec, settings, *faults, files=(), state="truth", seconds=2.5):
    """The flight, its position errors, and the thrusts and fallback flag of each tick."""
    config = load_config(files=files, overrides=settings)
    trajectory, rows = load_trajectory(spec, config, duration=seconds, ground=False), []

    def watch(lockstep):
        command = lockstep.pilot.thrust_command
        rows.append([*lockstep.world.plant.position, *command.thrusts, command.fallback])

    faults = [parse_fault(fault) for fault in faults]
    flight = fly(config, trajectory, faults=faults, start="reference", state=state, watch=watch)
    rows = np.array(rows)[: round(seconds * config.sample_rate)]
    wanted = trajectory.sample(np.arange(len(rows)) / config.sample_rate)[:, :3]
    return flight, np.linalg.norm(rows[:, :3] - wanted, axis=1), rows[:, 3:]


def rmse(*arguments, **options):
    flight, errors, _ = flown(*arguments, **options)
    return np.sqrt(np.mean(errors**2)) if flight.outcome == "completed" else 5.0


@pytest.mark.parametrize(
    ("controller", "feature", "spec", "condition", "bound"),
    [
        ("dfbc", "drag_feedforward", ELLIPSE, {}, 0.002),
        ("nmpc", "drag_feedforward", ELLIPSE, {}, 0.002),
        ("dfbc", "motor_lag_compensation", ELLIPSE, {}, 0.002),
        ("nmpc", "motor_lag_compensation", ELLIPSE, {}, 0.002),
        ("dfbc", "disturbance_observer", CIRCLE, {"plant.mass": 0.975}, 0.03),
        ("nmpc", "disturbance_observer", CIRCLE, {"plant.drag": [0.52, 0.56, 0.84]}, 0.02),
        ("dfbc", "delay_compensation", ELLIPSE, {"simulation.state_delay": 0.05}, 0.002),
        ("nmpc", "delay_compensation", ELLIPSE, {"simulation.state_delay": 0.05}, 0.002),
        ("dfbc", "reference_repair", "ellipse:v=15,a=50", {}, 0.8),
    ],
)
def test_a_feature_at_least_halves_the_error(controller, feature, spec, condition, bound):
    settings = {"controller": controller, **condition}
    error = rmse(spec, settings)
    assert error < bound
    assert error < rmse(spec, settings | {f"features.{feature}": False}) / 2


@BOTH
def test_a_delay_of_20_ms_is_found_and_planned_for_as_if_it_were_known(controller):
    settings = {"controller": controller, "simulation.command_delay": 0.02}
    assert rmse(ELLIPSE, settings) < 0.004
    settings |= {"features.disturbance_observer": False}
    assert rmse(ELLIPSE, settings | {"control.command_delay": 0.02}) < rmse(ELLIPSE, settings) / 2


def test_the_observer_tells_a_push_from_a_wrong_mass():
    flight, _, _ = flown(CIRCLE, {"controller": "dfbc"}, "force@0.5+9:5")
    command = flight.pilot.thrust_command
    assert command.external_force == pytest.approx([5, 0, 0], abs=0.1)
    assert command.thrust_share == pytest.approx(1, abs=0.02)


@BOTH
def test_the_observer_does_not_wind_up_in_saturation(controller):
    settings = {"controller": controller, "plant.mass": 0.75 / 0.7}
    flight, errors, commands = flown("ellipse:v=15,a=40", settings, seconds=5)
    assert np.mean(commands[:, :4].max(axis=1) > 7.8) > 0.5
    assert flight.pilot.thrust_command.thrust_share == pytest.approx(0.7, abs=0.02)
    assert flight.outcome == "completed" and errors[-1000:].max() < 2


@pytest.mark.parametrize(("controller", "bound"), [("nmpc", 0.9), ("dfbc", 1.3)])
def test_a_vehicle_off_balance_flies_the_smaller_circle_that_it_has_thrust_for(controller, bound):
    settings = {"controller": controller, "plant.centre_of_gravity": [0.021, 0, 0]}
    flight, errors, _ = flown("ellipse:v=20,a=40", settings, seconds=8)
    front_rotors_load = 1 + 0.021 / (0.14 * np.cos(np.radians(56)))
    assert flight.pilot.thrust_command.thrust_share == pytest.approx(
        1 / front_rotors_load, abs=0.03
    )
    assert errors[2000:4000].max() < bound


def test_the_observer_finds_most_of_the_thrust_that_a_weak_battery_lacks():
    battery = {"simulation.battery": {"charge": 0.3}}
    flight, _, commands = flown("ellipse:v=15,a=40", battery, seconds=4)
    plant = flight.world.plant
    reached = plant.vehicle.thrust_coefficient * plant.rotor_speeds.max() ** 2
    share = flight.pilot.thrust_command.thrust_share
    # It stops short, since a few percent of speed may be an error of the motor model.
    assert reached / 8.5 < share < reached / 8.5 + 0.08 < 0.9
    assert commands[-500:, :4].max() < 0.9 * 8.5


def test_dfbc_takes_over_in_the_tick_of_a_failed_solve_and_hands_back_smoothly():
    flight, errors, commands = flown(ELLIPSE, {}, "solver-nan@1+0.5")
    fallback = np.flatnonzero(commands[:, 4]) / flight.pilot.config.sample_rate
    assert flight.pilot.status().solver_failures == 50
    assert fallback[0] == pytest.approx(1, abs=0.012) and 1.5 < fallback[-1] < 1.65
    assert errors.max() < 0.005
    assert np.abs(np.diff(commands[100:, :4], axis=0)).max() < 0.3


def test_without_the_safeguards_failed_solves_lose_the_path():
    _, errors, _ = flown(ELLIPSE, {"features.nmpc_safeguards": False}, "solver-nan@1+0.5")
    assert errors.max() > 0.2


def test_the_nmpc_comes_back_from_a_push_that_it_cannot_resist():
    flight, errors, _ = flown(CIRCLE, {"safety.guards": False}, "force@1+0.4:60", seconds=6)
    assert errors.max() > 1.5
    assert flight.outcome == "completed" and errors[-1] < 0.02


@pytest.mark.parametrize(
    "spec", ["ellipse:plane=horizontal,v=5,a=60,n=5", "ellipse:plane=vertical,v=10,a=50,n=5"]
)
def test_dfbc_survives_a_start_that_turns_faster_than_the_vehicle_can(spec):
    assert rmse(spec, {"controller": "dfbc"}, seconds=5) < 1.5


def test_the_true_state_is_not_clipped_to_the_range_of_a_gyro():
    """DFBC stands in at the start, whose rates fail some solves."""
    flight, errors, _ = flown(
        "ellipse:plane=vertical,v=5,a=60,n=5", {"controller": "nmpc"}, seconds=5
    )
    assert flight.outcome in ("completed", "relieved") and np.sqrt(np.mean(errors**2)) < 1


@BOTH
@pytest.mark.parametrize("vehicle", ["paper", "heavy", "crazyflie"])
def test_one_set_of_gains_flies_each_vehicle_with_everything_wrong(controller, vehicle):
    settings = all_conditions(load_config(files=[vehicle]).vehicle)["realistic"].overrides
    settings |= {"controller": controller}
    assert rmse("ellipse:v=4,a=7,n=2", settings, files=[vehicle], state="ekf") < 0.06


def test_solves_that_stop_at_the_iteration_limit_are_counted():
    for iterations, is_limited in ((1, True), (50, False)):
        settings = {"nmpc.iterations": iterations, "nmpc.try_unconstrained": False}
        flight, _, _ = flown(CIRCLE, settings, seconds=0.5)
        assert (flight.pilot.status().solves_at_limit > 0) == is_limited


RICH_AIR = {
    "drag": [0.03, 0.03, 0.05],
    "rotor_drag": [1.7e-4, 1.8e-4, 2.5e-4],
    "body_drag": [0.004, 0.004, 0.02],
    "rotor_moment": [6e-6, 8e-6],
    "wake_moment": [0.009, 0.012],
}


@BOTH
@pytest.mark.parametrize("observer", [True, False])
def test_the_air_in_the_vehicles_file_is_allowed_for_exactly_once(controller, observer):
    settings = {"controller": controller, "features.disturbance_observer": observer}
    assert rmse(ELLIPSE, settings | {"vehicle": RICH_AIR}) < 0.004


@BOTH
@pytest.mark.parametrize("rotor_speeds", [True, False])
def test_air_that_the_file_lacks_is_learnt_in_flight(controller, rotor_speeds, monkeypatch):
    update = Observers.update

    def unread(self, state, airborne):
        return update(self, replace(state, rotor_speeds=np.full(4, np.nan)), airborne)

    if not rotor_speeds:
        monkeypatch.setattr(Observers, "update", unread)
    settings = {"controller": controller, "plant": RICH_AIR}
    learnt, unlearnt = (
        flown(ELLIPSE, settings | {"features.disturbance_observer": on}, seconds=4)[1][1500:].max()
        for on in (True, False)
    )
    assert learnt < min(0.03, unlearnt / 5)


def test_a_repair_is_no_worse_than_plain_feedback_where_lift_exceeds_the_push():
    circle = "ellipse:plane=vertical,v=20,a=10,n=1"
    plain = rmse(circle, {"controller": "dfbc", "features.reference_repair": False}, seconds=4)
    for controller in ("dfbc", "nmpc"):
        assert rmse(circle, {"controller": controller}, seconds=4) < 1.02 * plain


def test_under_vibration_the_controllers_velocity_is_calmer_than_the_estimators(monkeypatch):
    update, velocities = Observers.update, []

    def noting(self, state, airborne):
        estimate = update(self, state, airborne)
        velocities.append([state.velocity.copy(), estimate.vector[STATE.velocity].copy()])
        return estimate

    monkeypatch.setattr(Observers, "update", noting)
    settings = {"controller": "dfbc", "sensors.accel_noise": 4.0}
    _, errors, _ = flown("ellipse:v=5,a=10", settings, state="ekf", seconds=5)
    estimators, controllers = np.diff(velocities[1000:2500], 2, axis=0).std(axis=(0, 2))
    assert controllers < estimators / 3
    assert errors[2000:].max() < 0.04


def test_the_floors_blow_at_touchdown_fails_no_solve():
    config = load_config()
    flight = fly(config, load_trajectory("ellipse:v=1,a=1", config, duration=0.5), seed=2)
    assert (flight.outcome, flight.pilot.status().solver_failures) == ("completed", 0)
