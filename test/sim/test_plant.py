"""The plant against an independent simulator, and against conservation laws."""

import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from agile_control.config.simulation import BatteryConfig, SimulationConfig
from agile_control.config.vehicle import VehicleConfig
from agile_control.core.model import GRAVITY
from agile_control.sim.plant import Plant, resting_state
from agile_control.sim.wind import winds

PERIOD = 0.002
NO_AIR = {"drag": (0, 0, 0), "lift": 0}
TINY = VehicleConfig(
    mass=0.035,
    inertia=(1.6e-5, 1.6e-5, 2.9e-5),
    arm_length=0.046,
    thrust_coefficient=2.3e-8,
    torque_coefficient=7.8e-10,
    thrust_max=0.15,
    drag=(0.01, 0.01, 0.01),
    lift=0,
)


def random_state(random):
    attitude = random.normal(size=4)
    return np.concatenate(
        [
            random.uniform(-10, 10, 3),
            attitude / np.linalg.norm(attitude),
            random.uniform(-15, 15, 3),
            random.uniform(-8, 8, 3),
            random.uniform(300, 2300, 4),
        ]
    )


def flying(vehicle, state, battery=None, period=PERIOD):
    plant = Plant(vehicle, battery or BatteryConfig(), period, floor=False)
    plant.place(state)
    return plant


def run(plant, seconds):
    for _ in range(round(seconds / plant.dt[0])):
        plant.advance()


def rotation(plant):
    return Rotation.from_quat(np.roll(plant.attitude, -1))


def rotorpy_vehicle(vehicle, aero=False, **extra):
    multirotor = pytest.importorskip("rotorpy.vehicles.multirotor")
    angle = math.radians(vehicle.arm_angle_deg)
    x, y = vehicle.arm_length * math.cos(angle), vehicle.arm_length * math.sin(angle)
    corners = np.array([[x, y, 0], [x, -y, 0], [-x, -y, 0], [-x, y, 0]])
    parameters = {
        "mass": vehicle.mass,
        **dict(zip(("Ixx", "Iyy", "Izz"), vehicle.inertia, strict=True)),
        **dict.fromkeys(("Ixy", "Ixz", "Iyz"), 0.0),
        "num_rotors": 4,
        "rotor_pos": dict(zip("1234", corners - vehicle.centre_of_gravity, strict=True)),
        "rotor_directions": np.array([1, -1, 1, -1]),
        "rotor_speed_min": 0.0,
        "rotor_speed_max": vehicle.speed_max,
        "k_eta": vehicle.thrust_coefficient,
        "k_m": vehicle.torque_coefficient,
        "tau_m": vehicle.motor_time_constant,
        **extra,
    }
    exact = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-11}
    return multirotor.Multirotor(parameters, aero=aero, integrator_kwargs=exact)


def rotorpy_state(plant):
    return {
        "x": plant.position.copy(),
        "v": plant.velocity.copy(),
        "q": np.roll(plant.attitude, -1),
        "w": plant.body_rate.copy(),
        "wind": plant.wind.copy(),
        "rotor_speeds": plant.rotor_speeds.copy(),
    }


@pytest.mark.parametrize("centre", [(0, 0, 0), (0.02, -0.01, 0.03)])
def test_moves_as_rotorpy_does_from_random_states(centre):
    vehicle = VehicleConfig(centre_of_gravity=centre, **NO_AIR)
    peer, random = rotorpy_vehicle(vehicle), np.random.default_rng(1)
    for _ in range(15):
        plant = flying(vehicle, random_state(random))
        plant.commands[:] = random.uniform(-100, 2600, 4)
        expected = peer.step(rotorpy_state(plant), {"cmd_motor_speeds": plant.commands}, 0.05)
        run(plant, 0.05)
        for name, value in rotorpy_state(plant).items():
            np.testing.assert_allclose(value, expected[name], atol=2e-5, err_msg=name)


def test_drag_lift_and_wind_give_the_force_that_rotorpy_gives():
    # RotorPy's drag is per rotor and grows with its speed: the two agree at equal rotor speeds.
    vehicle, speed = VehicleConfig(drag=(0.27, 0.27, 0.42)), 1500.0
    peer = rotorpy_vehicle(
        vehicle, aero=True, k_d=0.27 / (4 * speed), k_z=0.42 / (4 * speed), k_h=vehicle.lift / 4
    )
    random = np.random.default_rng(2)
    for _ in range(30):
        state = random_state(random)
        state[10:] = [0, 0, 0, *[speed] * 4]
        plant = flying(vehicle, state)
        plant.wind[:] = random.uniform(-5, 5, 3)
        plant.place(state)
        expected = peer.statedot(rotorpy_state(plant), {"cmd_motor_speeds": plant.commands}, 0)
        np.testing.assert_allclose(plant.acceleration, expected["vdot"], atol=1e-9)
        felt = rotation(plant).inv().apply(expected["vdot"] + [0, 0, GRAVITY])
        np.testing.assert_allclose(plant.specific_force, felt, atol=1e-9)


def energy(plant):
    vehicle = plant.vehicle
    spin = vehicle.inertia @ plant.body_rate**2 / 2
    return spin + vehicle.mass * (plant.velocity @ plant.velocity / 2 + GRAVITY * plant.position[2])


def test_a_tumbling_body_keeps_its_energy_without_air_and_only_loses_it_to_drag():
    state = random_state(np.random.default_rng(3))
    state[13:] = 0
    vacuum, air = flying(VehicleConfig(**NO_AIR), state), flying(VehicleConfig(lift=0), state)
    before = energy(vacuum)
    run(vacuum, 5)
    assert energy(vacuum) == pytest.approx(before, abs=1e-8)
    for _ in range(500):
        air.advance()
        assert energy(air) < before
        before = energy(air)


def test_body_and_rotors_keep_their_angular_momentum_while_the_rotors_change_speed():
    # Without air on the blades, all that remains are the spin-up and gyroscopic torques.
    vehicle = VehicleConfig(
        rotor_inertia=5e-6, thrust_coefficient=1e-30, torque_coefficient=1e-40, **NO_AIR
    )
    random = np.random.default_rng(4)
    plant = flying(vehicle, random_state(random))

    def momentum():
        # Rotors 1 and 3 yaw the body about +z, so they turn about -z themselves.
        rotors = -vehicle.rotor_inertia * plant.rotor_speeds @ [1, -1, 1, -1]
        return rotation(plant).apply(vehicle.inertia * plant.body_rate + [0, 0, rotors])

    before, rate_before = momentum(), plant.body_rate.copy()
    for _ in range(20):
        plant.commands[:] = random.uniform(0, 2300, 4)
        run(plant, 0.1)
        np.testing.assert_allclose(momentum(), before, atol=1e-8)
    assert np.abs(plant.body_rate - rate_before).max() > 1


@pytest.mark.parametrize("lag", [0.002, 0.03])
def test_motors_are_first_order_even_when_quicker_than_the_step(lag):
    plant = flying(VehicleConfig(motor_time_constant=lag), resting_state(0, 0), period=0.01)
    plant.commands[:] = 1000
    run(plant, 0.03)
    np.testing.assert_allclose(plant.rotor_speeds, 1000 * (1 - math.exp(-0.03 / lag)))


@pytest.mark.parametrize("period", [0.01, 0.002])
@pytest.mark.parametrize("vehicle", [VehicleConfig(), TINY])
def test_a_dropped_vehicle_comes_to_rest_level_on_the_floor(vehicle, period):
    plant = Plant(vehicle, BatteryConfig(), period)
    plant.place(np.array([0, 0, 0.2, math.cos(0.2), math.sin(0.2), 0, 0, 1, 0, 0, *[0] * 7]))
    run(plant, 2)
    still = [plant.position[2], *plant.attitude[1:3], *plant.velocity, *plant.body_rate]
    np.testing.assert_allclose(still, 0, atol=1e-6)
    np.testing.assert_allclose(plant.specific_force, [0, 0, GRAVITY], atol=1e-6)


def test_the_floor_lets_go_when_thrust_exceeds_weight():
    heights = []
    for share in (0.98, 1.02):
        plant = Plant(VehicleConfig(), BatteryConfig(), PERIOD)
        plant.commands[:] = share * plant.vehicle.hover_speed
        run(plant, 2)
        heights.append(plant.position[2])
    assert heights[0] < 0.005 and heights[1] > 0.3


def test_a_battery_empties_in_its_hover_time_and_then_limits_the_rotors():
    vehicle = VehicleConfig()
    state = resting_state(0, 0)
    state[13:] = vehicle.hover_speed
    plant = flying(vehicle, state, BatteryConfig(cells=4, hover_time=20, sag=0.08))
    fresh = plant.voltage
    run(plant, 10)
    assert plant.charge[0] == pytest.approx(0.5)
    hovering = plant.voltage
    plant.commands[:] = vehicle.speed_max
    run(plant, 0.3)
    assert 16.8 > fresh > hovering > plant.voltage + 0.5
    assert 0.85 < plant.rotor_speeds[0] / vehicle.speed_max < 0.95


def test_gusts_have_the_configured_mean_strength_and_correlation_time():
    simulation = SimulationConfig(wind=(3, 0, 0), gust=1.5, gust_time=0.5)
    air = winds(simulation, 0.05, seed=0)
    samples = np.array([next(air) for _ in range(20000)])
    np.testing.assert_allclose(samples.mean(axis=0), [3, 0, 0], atol=0.1)
    np.testing.assert_allclose(samples.std(axis=0), 1.5, rtol=0.05)
    correlation = np.corrcoef(samples[:-10, 1], samples[10:, 1])[0, 1]
    assert correlation == pytest.approx(math.exp(-1), abs=0.1)
    assert not np.allclose(next(winds(simulation, 0.05, seed=1)), samples[0])
