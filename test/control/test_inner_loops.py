import numpy as np
import pytest

from agile_control.config import load_config
from agile_control.control.allocation import effectiveness
from agile_control.control.inner import InnerLoop
from agile_control.core.messages import ThrustCommand
from agile_control.sim.plant import Plant


def run(
    overrides, torque=(0, 0, 0), outside=(0, 0, 0), seconds=0.5, lost_rotor=False, rate=(0, 0, 0)
):
    """Hold one command from hover; the plant afterwards."""
    config = load_config(overrides=overrides, preset="paper")
    vehicle, dt = config.vehicle, 1 / config.sample_rate
    plant = Plant(vehicle, config.plant_battery(), dt, floor=False)
    plant.place(np.r_[0, 0, 0, 1, np.zeros(9), np.full(4, vehicle.hover_speed)])
    plant.torque[:] = outside
    inner, command = InnerLoop(config), ThrustCommand()
    command.thrusts[:] = np.linalg.solve(
        effectiveness(vehicle), [4 * vehicle.hover_thrust, *torque]
    )
    command.body_rate[:] = rate
    for tick in range(round(seconds / dt)):
        readings = plant.rotor_speeds.copy()
        if lost_rotor and tick > 5:
            readings[2] = np.nan
        plant.commands[:] = inner.step(tick * dt, plant.body_rate, readings, command, True)
        plant.advance()
    return plant


@pytest.mark.parametrize("lost_rotor", [False, True])
@pytest.mark.parametrize("rotor_inertia", [0.0, 5e-6])
def test_indi_cancels_an_outside_torque(rotor_inertia, lost_rotor):
    overrides = {"vehicle.rotor_inertia": rotor_inertia}
    plant = run(overrides, outside=(0.05, -0.05, 0.01), lost_rotor=lost_rotor)
    assert np.abs(plant.angular_acceleration).max() < 0.2  # from 20 rad/s^2


def test_without_an_inner_loop_the_torque_goes_unopposed():
    plant = run({"inner_loop": "none"}, outside=(0.05, 0, 0), seconds=0.2)
    assert plant.angular_acceleration[0] == pytest.approx(20, rel=0.01)


@pytest.mark.parametrize("rotor_inertia", [0.0, 5e-6])
def test_yaw_torque_follows_the_motor_lag_whatever_the_rotor_inertia(rotor_inertia):
    plant = run({"vehicle.rotor_inertia": rotor_inertia}, torque=(0, 0, 0.02), seconds=0.06)
    expected = 0.02 / 0.0043 * (1 - np.exp(-2))
    assert plant.angular_acceleration[2] == pytest.approx(expected, rel=0.1)


def test_the_pid_reaches_its_rate_against_an_outside_torque():
    plant = run({"inner_loop": "pid"}, outside=(0.03, 0, 0), seconds=2, rate=(1, -1, 0.5))
    assert plant.body_rate == pytest.approx([1, -1, 0.5], abs=0.03)


def test_indi_does_not_fight_the_floor():
    config, command = load_config(), ThrustCommand()
    inner, speeds = InnerLoop(config), np.array([900.0, 500.0, 500.0, 500.0])
    command.thrusts[:] = 1.0
    for tick in range(500):
        asked = inner.step(tick / 500, np.zeros(3), speeds, command, False)
    assert asked == pytest.approx(np.sqrt(1 / config.vehicle.thrust_coefficient))
