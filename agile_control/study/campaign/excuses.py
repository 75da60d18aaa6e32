"""The physical rules for what a fault leaves no protection able to prevent."""

import math

from agile_control.config import Config
from agile_control.core.model import GRAVITY
from agile_control.reference.agility import Agility
from agile_control.sim.faults import Fault
from agile_control.sim.world import CRASH_TILT

RESERVE = 1.2  # thrust over weight, below which nothing is left to steer with
THREE_ROTOR_HEIGHT = 3.0  # m, from which a vehicle that loses a rotor has time to spin up


def is_beyond_saving(fault: Fault, config: Config, height: float) -> bool:
    """Whether it takes away the means of control. It began `height` [m] above the floor."""
    agility, vehicle = Agility(config.vehicle), config.vehicle
    match fault.name:
        case "net" | "tether":
            return True
        case "link-loss":
            return fault.length > config.link.watchdog
        case "gyro-stuck" | "imu-nan":
            return fault.length > agility.response_time
        case "command-delay":
            return fault.value > agility.response_time / 2
        case "knock":
            stopping = abs(fault.value) / agility.tilt_acceleration / 2
            return abs(fault.value) * (vehicle.motor_time_constant + stopping) > CRASH_TILT
        case "force":
            return math.hypot(fault.value / vehicle.mass, RESERVE * GRAVITY) > agility.thrust
    flies_on_two = agility.thrust / 2 > RESERVE * GRAVITY and not config.link.takes_rates
    has_time = height >= THREE_ROTOR_HEIGHT
    return _thrust_left(fault, config) < RESERVE * GRAVITY and not (flies_on_two and has_time)


def spoils_the_brake(fault: Fault, config: Config) -> bool:
    """Whether it leaves less thrust than the brake takes that the fence has room for."""
    return _thrust_left(fault, config) < Agility(config.vehicle).thrust_at(
        config.safety.brake_share
    )


def _thrust_left(fault: Fault, config: Config) -> float:
    """With no torque, and against any push [m/s^2]."""
    shares = {"motor-weak": fault.value**2, "propeller-damaged": fault.value}
    share = 0.0 if fault.name in ("motor-dead", "propeller-lost") else shares.get(fault.name, 1.0)
    push = abs(fault.value) / config.vehicle.mass if fault.name == "force" else 0.0
    return share * Agility(config.vehicle).thrust - push
