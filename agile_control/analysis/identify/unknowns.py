"""What is fitted: where each value starts, and what is believed of it before the flight."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from agile_control.analysis.identify.windows import Windows
from agile_control.config.schema import Config
from agile_control.config.vehicle import VehicleConfig
from agile_control.core.model import AIR_KEYS, GRAVITY, MOMENT_KEYS
from agile_control.core.model.layout import Layout
from agile_control.core.model.vehicle import VEHICLE

# Those that are keys of the `vehicle` section, whole.
VEHICLE_KEYS = (
    *("thrust_coefficient", "torque_coefficient", *AIR_KEYS),
    *("inertia", "motor_time_constant", "rotor_inertia"),
)
# These keep what the model lacks out of what it has.
NUISANCES = Layout(
    wind=2,  # m/s, world
    force_offset=2,  # m/s^2, body; what is left of the accelerometer's bias
    twist=1,  # m; yaw torque over thrust, from leaning or unequal motors
    damping=2,  # 1/s, of the roll and pitch rates and of the yaw rate
    force_lag=1,  # s, of the measured force behind the rotor speeds
    torque_lag=1,  # s, of the gyro
    command_gain=1,  # rotor speed reached, over that commanded
    throttle_curve=2,  # slope and bend of rotor speed against throttle, both over the hover's
    throttle_delay=1,  # s more, for a collective throttle; a board filters its accelerometer
    voltage_power=1,  # the power of the voltage that the throttle is multiplied by
)
FITTED = Layout(
    **{name: VEHICLE.sizes[name] for name in VEHICLE_KEYS},
    centre_of_gravity=2,
    rate_time_constant=1,
    command_delay=1,
    hover_throttle=1,
    imu_turn=3,  # rad, body frame, from the rough rotation
    imu_position=3,
    **NUISANCES.sizes,
)
DRAGS = ("rotor_drag", "drag", "body_drag")
# Terms that stand in for one another over a flight's speeds, and so are kept or left together.
GROUPS = {
    f"{kind} {'xyz'[axis]}": np.array([FITTED.starts[name] + axis for name in names])
    for kind, names in (("drag along", DRAGS), ("moment about", MOMENT_KEYS))
    for axis in range(FITTED.sizes[names[0]])
} | {"lift": FITTED.indices("lift", "wake_loss")}

_TYPICAL_DRAG, _TYPICAL_LIFT = 0.35, 0.013  # 1/s and 1/m, over the mass
_TYPICAL_INERTIA = 0.6  # the three together, over the mass and the arm squared
_TYPICAL_MOMENT = 0.015  # s/m; torque over airspeed, weight and arm
_TYPICAL_WAKE_LOSS = 0.1  # of the thrust
_FAST = 15.0  # m/s, at which a body's drag is about that of its rotors
_INDUCED = 7.0  # m/s
# Body velocity [m/s], angular acceleration [rad/s^2] and the change of the motors' commands [1/s].
_MOTIONS = Layout(velocity=3, turning=3, drive=1)
_BRISK = _MOTIONS.pack(velocity=0.7, turning=(1.5, 1.5, 0.7), drive=0.25)
_LEAST_BRISK_TIME = 1.5  # s


@dataclass
class Unknown:
    """A part of `FITTED`, or all of it. Each field is one number, or one for each entry."""

    before: Any  # in the configuration
    scale: Any  # a change this large would matter a lot
    usable: Any = True  # the logs hold what it acts on
    # The flights move enough for it. What fits a flight's small twitches says little of its turns.
    shown: Any = True
    expected: Any = None  # the prior's mean, if not `before`
    doubt: Any = None  # the prior's standard deviation, if not `scale`
    least: Any = -np.inf
    # How far its effect must stand above the sensors' noise, which alone fits a wrong value.
    least_signal: Any = 0.0

    def __post_init__(self) -> None:
        self.expected = self.before if self.expected is None else self.expected
        self.doubt = self.scale if self.doubt is None else self.doubt


class _Evidence:
    """What the logs hold, and about which axes their flights move briskly for long enough."""

    def __init__(self, flights: list[Windows]) -> None:
        self.inputs = inputs = {name for one in flights for name in one.inputs}
        self.has_speeds = bool(inputs & {"rotor_speeds", "commands"})
        self.has_torque = self.has_speeds or "throttles" in inputs
        self.has_thrust = self.has_torque or "throttle" in inputs
        self.has_poses = flights[0].log.has_poses
        seconds = np.zeros(_MOTIONS.size)
        for one in flights:
            drive = one.drive if one.drive is not None else np.ones((len(one.time), 1))
            change = np.abs(one.slopes @ drive).mean(axis=1) / one.usual(drive)
            motions = np.column_stack([one.mean("velocity"), one.turning, change])
            seconds += np.mean(np.abs(motions) > _BRISK, axis=0) * one.seconds
        self.moves, turns, self.drives = _MOTIONS.split(seconds > _LEAST_BRISK_TIME).values()
        self.tilts, self.yaws = turns[:2], turns[2]


def unknowns(flights: list[Windows], config: Config, whole_air: bool = True) -> Unknown:
    """Without `whole_air`, the air has only the terms of the paper's model."""
    logs, thrust = _Evidence(flights), _thrust_coefficient(flights, config.vehicle)
    hover = np.sqrt(config.vehicle.hover_thrust / thrust)
    parts = _vehicle(logs, config.vehicle, thrust, hover) | _others(logs, flights, config)
    parts |= _air(logs, config.vehicle, hover, whole_air)
    columns = ({p: getattr(one, f.name) for p, one in parts.items()} for f in fields(Unknown))
    return Unknown(*(FITTED.pack(**column) for column in columns))


def _thrust_coefficient(flights: list[Windows], vehicle: VehicleConfig) -> float:
    """Roughly, so that the fit starts near however far off the file is."""
    for flight in flights:
        speeds = flight.inputs.get("rotor_speeds", flight.inputs.get("commands"))
        if speeds is not None:
            felt = np.linalg.norm(flight.mean("specific_force"), axis=1)
            squares = np.maximum(flight.weights @ np.sum(speeds**2, axis=1), 1e-9)
            return vehicle.mass * float(np.median(felt / squares))
    return vehicle.thrust_coefficient


def _positive(before: Any, size: Any, usable: Any, shown: Any = True, signal: Any = 0) -> Unknown:
    return Unknown(before, size, usable, shown, size, least=size / 20, least_signal=signal)


def _vehicle(
    logs: _Evidence, vehicle: VehicleConfig, thrust: float, hover: float
) -> dict[str, Unknown]:
    torque = vehicle.torque_coefficient * thrust / vehicle.thrust_coefficient
    # A file that gives only the mass and the arms has the inertia of another vehicle.
    typical = _TYPICAL_INERTIA * vehicle.mass * vehicle.arm_length**2 / sum(vehicle.inertia)
    inertia = np.multiply(vehicle.inertia, 1.0 if 1 / 3 < typical < 3 else typical)
    lag, rate_lag = vehicle.motor_time_constant, vehicle.rate_time_constant
    spinning = 2 * torque * hover * lag  # then spinning up yaws the body as much as drag does
    turns, tilts = logs.has_torque, (*logs.tilts, logs.tilts.all())
    is_driven = bool(logs.inputs & {"commands", "throttles", "throttle"})
    has_rates = "rate_commands" in logs.inputs
    return {
        "thrust_coefficient": _positive(vehicle.thrust_coefficient, thrust, logs.has_speeds),
        "torque_coefficient": _positive(vehicle.torque_coefficient, torque, turns, logs.yaws, 1),
        "inertia": _positive(vehicle.inertia, inertia, turns, tilts, (0.8, 0.8, 0.0)),
        "motor_time_constant": _positive(lag, lag, is_driven, logs.drives, 1),
        "rate_time_constant": _positive(rate_lag, rate_lag, has_rates, any(tilts)),
        "rotor_inertia": Unknown(
            vehicle.rotor_inertia, spinning, turns, logs.yaws, least=0, least_signal=1
        ),
        "centre_of_gravity": Unknown(vehicle.centre_of_gravity[:2], vehicle.arm_length / 10, turns),
    }


def _air(logs: _Evidence, vehicle: VehicleConfig, hover: float, whole: bool) -> dict[str, Unknown]:
    """Where the flight cannot tell the terms apart, the prior shares their sum as physics does.

    Most of a multirotor's drag is its rotors', and nothing in the air's force is linear in the
    airspeed alone. That decides how a slow flight's fit carries over to a fast one.
    """
    weight, drag = vehicle.mass * GRAVITY, _TYPICAL_DRAG * vehicle.mass
    moment = _TYPICAL_MOMENT * weight * vehicle.arm_length
    drags = np.array([True, True, logs.has_thrust]), logs.moves
    lifts, moments = (logs.has_thrust, logs.moves[:2].any()), (logs.has_torque, logs.moves[1::-1])
    # The scale, whether it is usable and shown, and in scales: its mean, its doubt and its least.
    terms: dict[str, tuple[Any, ...]] = {
        "drag": (drag, *drags, *((0, 0.2) if whole else (1, 1)), 0),
        "lift": (2 * _TYPICAL_LIFT * vehicle.mass, *lifts, 0.75, 1, 0),
        "rotor_drag": (drag / hover, *drags, 0.7, 1, 0),
        "body_drag": (drag / _FAST, *drags, (0.3, 0.3, 1), (0.25, 0.25, 1), 0),
        # Below zero it is the lift of edgewise flow, which levels off at speed.
        "wake_loss": (_TYPICAL_WAKE_LOSS, *lifts, 0, 0.5, -np.inf),
        "rotor_moment": (moment / hover, *moments, 0, 1, -np.inf),
        "wake_moment": (moment * _INDUCED / weight, *moments, 0, 1, 0),
        "body_moment": (moment / _FAST, *moments, 0, 1, -np.inf),
    }
    parts = {}
    for name, (scale, usable, shown, *shares) in terms.items():
        prior = (np.multiply(share, scale) for share in shares)
        parts[name] = Unknown(getattr(vehicle, name), scale, usable & logs.has_poses, shown, *prior)
        if not (whole or name in ("drag", "lift")):
            parts[name] = Unknown(0.0, scale, usable=False)
    return parts


def _others(logs: _Evidence, flights: list[Windows], config: Config) -> dict[str, Unknown]:
    throttled = [one for one in flights if one.throttle is not None]
    inputs = {name for one in throttled for name in one.inputs}
    hover = np.mean([one.usual(one.throttle) for one in throttled] or 0.5)
    has_both = any({"rotor_speeds", "commands"} <= one.inputs.keys() for one in flights)
    is_timed = bool(logs.inputs & {"commands", "throttles"})
    keys, arm, turns = config.estimator, config.vehicle.arm_length, logs.has_torque
    delay, posed = config.control.command_delay + keys.imu_delay, logs.has_poses
    return {
        "command_delay": Unknown(delay, 0.01, is_timed, logs.drives, least_signal=0.3),
        "hover_throttle": _positive(hover, hover, bool(throttled)),
        "imu_turn": Unknown(0.0, 0.06, (posed, posed, posed and turns), logs.tilts.any()),
        "imu_position": Unknown(keys.imu_position, max(arm / 4, 0.02), posed, logs.tilts.any()),
        "wind": Unknown(0.0, 1.0, posed),
        "force_offset": Unknown(0.0, 0.05),
        "twist": Unknown(0.0, arm / 100, turns),
        "damping": Unknown(0.0, 1.0, turns),
        "force_lag": Unknown(0.0, 0.004, turns),
        "torque_lag": Unknown(0.0, 0.004, "rotor_speeds" in logs.inputs),
        "command_gain": Unknown(1.0, 0.1, has_both),
        "throttle_curve": Unknown((0.8, 0.0), 0.3, bool(throttled)),
        "throttle_delay": Unknown(0.01, 0.01, "throttle" in inputs),
        "voltage_power": Unknown(1.0, 0.3, "voltage" in inputs),
    }
