"""The simulated vehicle as it was really built, which the flight code is not told."""

from typing import Any

import numpy as np

from agile_control.config.estimator import EstimatorConfig
from agile_control.config.lab import LabConfig
from agile_control.config.schema import Config
from agile_control.core.messages import Array
from agile_control.sim.effects.air import rotor_radius
from agile_control.sim.effects.situation import ROTORS
from agile_control.sim.plant import Plant

FIVE_INCH_RADIUS = 0.065  # m
MOCAP_RATES = (100.0, 120.0, 180.0, 200.0, 240.0)  # Hz
MOUNTING_STEP = 45.0  # deg: what a builder intends is a multiple of this


def lab_part(config: Config, name: str) -> Any:
    """A section of `simulation.lab`, or None if it is not in force."""
    part = getattr(config.simulation.lab, name)
    return part if config.simulation.world == "lab" and part.enabled else None


def drawn(lab: LabConfig, what: str) -> np.random.Generator:
    """The random numbers of one part of a build, whatever the other parts draw."""
    return np.random.default_rng([lab.build, *what.encode()])


def make_plant(config: Config, floor: bool) -> Plant:
    """The plant of the configured world."""
    vehicle, battery = config.plant_vehicle(), config.plant_battery()
    if motors := lab_part(config, "motors"):
        inertia = motors.rotor_inertia * (rotor_radius(vehicle) / FIVE_INCH_RADIUS) ** 5
        vehicle = vehicle.model_copy(update={"rotor_inertia": vehicle.rotor_inertia or inertia})
        unset = [name for name in ("sag", "hover_time") if not getattr(battery, name)]
        battery = battery.model_copy(update={name: getattr(motors, name) for name in unset})
    plant = Plant(vehicle, battery, 1 / config.sample_rate, floor, lab_part(config, "air"))
    if motors:
        thrust, lag = drawn(config.simulation.lab, "motors").uniform(-1, 1, (2, 4))
        plant.rotors[ROTORS.grip] += motors.thrust_spread * thrust
        plant.rotors[ROTORS.spin_up_lag] *= 1 + motors.lag_spread * lag
        plant.rotors[ROTORS.braking_lag] = plant.rotors[ROTORS.spin_up_lag] * (1 + motors.braking)
    return plant


def command_delay(config: Config) -> float:
    """Until a rotor command reaches the motors [s]."""
    motors = lab_part(config, "motors")
    return config.simulation.command_delay + (motors.command_delay if motors else 0.0)


def mocap_rate(config: Config) -> float:
    """Poses a second."""
    if not (mocap := lab_part(config, "mocap")):
        return config.sensors.mocap_rate
    chosen = float(drawn(config.simulation.lab, "mocap").choice(MOCAP_RATES))
    return float(mocap.rate or min(chosen, config.sensors.mocap_rate))


def true_mounting(config: Config) -> EstimatorConfig:
    """How the sensors sit, as the `estimator` keys that would describe it.

    In the lab only a coarse rotation is taken from those keys, so a calibration that is written
    into them does not move the sensors.
    """
    if not (errors := lab_part(config, "mounting")):
        return config.estimator
    random, truth = drawn(config.simulation.lab, "mounting"), {}
    for sensor in ("imu", "marker"):
        intended = np.array(getattr(config.estimator, f"{sensor}_rotation_deg"))
        intended = MOUNTING_STEP * np.round(intended / MOUNTING_STEP)
        turn = errors.turn_deg * random.uniform(1 / 3, 1) * direction(random)
        offset = errors.offset * random.uniform(1 / 2, 1) * direction(random)
        truth[f"{sensor}_rotation_deg"] = tuple((intended + turn).tolist())
        truth[f"{sensor}_position"] = tuple(offset.tolist())
    return config.estimator.model_copy(update=truth)


def direction(random: np.random.Generator) -> Array:
    """A unit vector that points anywhere."""
    vector = random.standard_normal(3)
    return vector / np.linalg.norm(vector)
