import numpy as np
import pytest
from casadi import SX, evalf

from agile_control.config import Config
from agile_control.config.vehicle import VehicleConfig
from agile_control.core.model import air, dynamics
from agile_control.core.model.vehicle import Vehicle, pack
from agile_control.reference import load_trajectory
from agile_control.reference.flatness import states_of
from agile_control.reference.trajectory import FLAT

RICH = VehicleConfig(
    drag=(0.02, 0.03, 0.05),
    rotor_drag=(1.5e-4, 1.7e-4, 2.5e-4),
    body_drag=(0.004, 0.005, 0.02),
    wake_loss=(0.02, 0.1),
    rotor_moment=(6e-6, 8e-6),
    wake_moment=(0.009, 0.012),
    body_moment=(-3e-4, -1e-3),
)


def value(expression):
    return evalf(expression).full().squeeze()


def wrench(vehicle, airspeed, collective):
    given = SX(airspeed), SX(collective), Vehicle(SX(pack(vehicle)))
    return value(air.force(*given)), value(air.torque(*given))


def test_without_the_further_keys_the_air_is_the_papers():
    force, torque = wrench(VehicleConfig(), [10, -4, 3], 20)
    assert force == pytest.approx([-2.6, 1.12, -1.26 + 1.16])
    assert not torque.any()


@pytest.mark.parametrize("key", ["rotor_moment", "wake_moment"])
def test_a_positive_moment_lifts_the_side_that_meets_the_air(key):
    vehicle = VehicleConfig(**{key: getattr(RICH, key)})
    nose_up, left_up = (wrench(vehicle, airspeed, 8)[1] for airspeed in ([5, 0, 0], [0, 5, 0]))
    assert np.cross(nose_up, [1, 0, 0])[2] > 0.01
    assert np.cross(left_up, [0, 1, 0])[2] > 0.01


def test_rotor_drag_doubles_with_the_rotor_speed():
    vehicle = VehicleConfig(drag=(0, 0, 0), lift=0, rotor_drag=RICH.rotor_drag)
    slow, fast = (wrench(vehicle, [5, 2, 3], collective)[0] for collective in (6, 24))
    assert (slow < 0).all()
    assert fast == pytest.approx(2 * slow)


def test_switching_the_drag_model_off_leaves_no_air():
    config = Config(vehicle=RICH).updated({"control.drag_model": False})
    assert not np.any(wrench(config.modelled_vehicle(), [10, -4, 3], 20))


@pytest.mark.parametrize("name", ["ellipse:v=15,a=30,n=2", "ellipse:plane=vertical,v=10,a=25,n=1"])
def test_flat_states_solve_the_equations_of_motion(name):
    trajectory = load_trajectory(name, Config(vehicle=RICH), ground=False)
    flat = trajectory.sample(np.linspace(0, trajectory.duration, 15))
    states, vehicle = states_of(flat, trajectory.heading_is_nose, RICH), Vehicle(SX(pack(RICH)))
    for row, *state in zip(flat, *vars(states).values(), strict=True):
        attitude, rate, rate_change, thrusts = map(SX, state)
        flow = attitude, SX(row[FLAT.velocity]), SX(state[3].sum()), vehicle
        acceleration = dynamics.acceleration(attitude, dynamics.specific_force(*flow))
        torque = dynamics.thrust_torque(thrusts, vehicle) + dynamics.air_torque(*flow)
        assert value(acceleration) == pytest.approx(row[FLAT.acceleration], abs=0.02)
        assert value(dynamics.angular_acceleration(rate, torque, vehicle)) == pytest.approx(
            value(rate_change), abs=1e-6
        )
