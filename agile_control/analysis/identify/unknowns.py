"""What is fitted: where each value starts, and what is believed of it before the flight."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from agile_control.analysis.identify.windows import Windows
from agile_control.config.schema import Config
from agile_control.core.messages import Array
from agile_control.core.model import AIR_KEYS, GRAVITY, MOMENT_KEYS
from agile_control.core.model.layout import Layout

# Those that are keys of the `vehicle` section, whole.
VEHICLE_KEYS = Layout(
    thrust_coefficient=1,
    torque_coefficient=1,
    drag=3,
    lift=1,
    rotor_drag=3,
    body_drag=3,
    wake_loss=2,
    rotor_moment=2,
    wake_moment=2,
    body_moment=2,
    inertia=3,
    motor_time_constant=1,
    rotor_inertia=1,
)
FITTED = Layout(
    **VEHICLE_KEYS.sizes,
    centre_of_gravity=2,
    rate_time_constant=1,
    command_delay=1,
    hover_throttle=1,
    imu_turn=3,  # rad, body frame, from the rough rotation
    imu_position=3,
    # Nuisances, which keep what the model lacks out of what it has.
    wind=2,  # m/s, world
    force_offset=2,  # m/s^2, body; what is left of the accelerometer's bias
    twist=1,  # m; yaw torque over thrust, from leaning or unequal motors
    damping=2,  # 1/s, of the roll and pitch rates and of the yaw rate
    force_lag=1,  # s, of the accelerometer behind the rotor speeds
    torque_lag=1,  # s, of the gyro
    command_gain=1,  # rotor speed reached, over that commanded
    throttle_curve=2,  # slope and bend of rotor speed against throttle, both over the hover's
    throttle_delay=1,  # s more, for a collective throttle; a board filters its accelerometer
    voltage_power=1,  # the power of the voltage that the throttle is multiplied by
)
DRAGS, MOMENTS = ("rotor_drag", "drag", "body_drag"), MOMENT_KEYS
BEYOND_THE_PAPER = ("rotor_drag", "body_drag", "wake_loss", *MOMENTS)
NUISANCES = tuple(FITTED.sizes)[tuple(FITTED.sizes).index("wind") :]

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


@dataclass(frozen=True)
class Unknown:
    """A part of `FITTED`. Each field is one number, or one for each axis."""

    before: Any  # in the configuration
    scale: Any  # a change this large would matter a lot
    usable: Any = True  # the logs hold what it acts on
    expected: Any = None  # the prior's mean, if not `before`
    doubt: Any = None  # the prior's standard deviation, if not `scale`
    least: Any = -np.inf
    # How far its effect must stand above the sensors' noise, which alone fits a wrong value.
    least_signal: Any = 0.0
    # The flights move enough for it. What fits a flight's small twitches says little of its turns.
    shown: Any = True

    def get(self, name: str) -> Any:
        """A field, or what stands in for it."""
        value = getattr(self, name)
        return {"expected": self.before, "doubt": self.scale}[name] if value is None else value


@dataclass
class Unknowns:
    """The fields of `Unknown`, each as a vector laid out by `FITTED`."""

    before: Array
    scale: Array
    usable: Array
    expected: Array
    doubt: Array
    least: Array
    least_signal: Array
    shown: Array
    # Terms that stand in for one another over a flight's speeds, and so are kept or left together.
    groups: dict[str, list[int]]


def unknowns(flights: list[Windows], config: Config, whole_air: bool = True) -> Unknowns:
    """Without `whole_air`, the air has only the terms of the paper's model."""
    parts = _vehicle(flights, config) | _air(flights, config, whole_air) | _others(flights, config)
    for name, shown in _shown(flights).items():
        parts[name] = replace(parts[name], shown=shown)
    if not any(one.log.has_poses for one in flights):
        for name in (*AIR_KEYS, "imu_turn", "imu_position", "wind"):
            parts[name] = replace(parts[name], usable=False)
    vectors = {
        name: FITTED.pack(**{part: one.get(name) for part, one in parts.items()})
        for name in (each.name for each in fields(Unknown))
    }
    kinds = {"drag along": DRAGS, "moment about": MOMENTS} if whole_air else {"drag": ("drag",)}
    groups = {
        f"{kind} {'xyz'[axis]}": [FITTED.starts[name] + axis for name in names]
        for kind, names in kinds.items()
        for axis in range(FITTED.sizes[names[0]])
    }
    groups["lift"] = [FITTED.lift, *FITTED.indices("wake_loss")[: 2 * whole_air].tolist()]
    return Unknowns(**vectors, groups=groups)


def _shown(flights: list[Windows]) -> dict[str, Any]:
    """For the parts that need motion, whether the flights have enough of it about each axis."""
    seconds = np.zeros(_MOTIONS.size)
    for one in flights:
        velocity, rate = (one.imu_rotation.apply(one.motion[n]) for n in ("velocity", "body_rate"))
        drive = one.drive if one.drive is not None else np.ones((len(rate), 1))
        change = np.abs(one.slopes @ drive).mean(axis=1) / one.usual(drive)
        motions = np.column_stack([one.weights @ velocity, one.slopes @ rate, change])
        seconds += np.mean(np.abs(motions) > _BRISK, axis=0) * one.seconds
    enough = _MOTIONS.split(seconds > _LEAST_BRISK_TIME)
    moving, tilting = enough["velocity"], enough["turning"][:2]
    return {
        **dict.fromkeys(DRAGS, moving),
        **dict.fromkeys(MOMENTS, moving[1::-1]),
        **dict.fromkeys(("lift", "wake_loss"), moving[:2].any()),
        "inertia": (*tilting, tilting.all()),
        **dict.fromkeys(("torque_coefficient", "rotor_inertia"), enough["turning"][2]),
        **dict.fromkeys(("imu_turn", "imu_position", "rate_time_constant"), tilting.any()),
        **dict.fromkeys(("motor_time_constant", "command_delay"), enough["drive"]),
    }


def _has(flights: list[Windows], *inputs: str) -> bool:
    return any(name in flight.inputs for flight in flights for name in inputs)


def _by_throttle(flights: list[Windows]) -> list[Windows]:
    return [
        one
        for one in flights
        if _has([one], "throttles", "throttle") and not _has([one], "commands")
    ]


def _thrust_coefficient(flights: list[Windows], config: Config) -> float:
    """Roughly, so that the fit starts near however far off the file is."""
    for flight in flights:
        speeds = flight.inputs.get("rotor_speeds", flight.inputs.get("commands"))
        if speeds is not None:
            felt = np.linalg.norm(flight.weights @ flight.motion["specific_force"], axis=1)
            squares = np.maximum(flight.weights @ np.sum(speeds**2, axis=1), 1e-9)
            return config.vehicle.mass * float(np.median(felt / squares))
    return config.vehicle.thrust_coefficient


def _positive(before: Any, expected: Any, usable: bool, signal: Any) -> Unknown:
    return Unknown(
        before, expected, usable, expected, least=np.divide(expected, 20), least_signal=signal
    )


def _vehicle(flights: list[Windows], config: Config) -> dict[str, Unknown]:
    vehicle, thrust = config.vehicle, _thrust_coefficient(flights, config)
    turning = _has(flights, "rotor_speeds", "commands", "throttles")
    torque = vehicle.torque_coefficient * thrust / vehicle.thrust_coefficient
    hover = np.sqrt(vehicle.hover_thrust / thrust)
    driven = _has(flights, "commands", "throttles", "throttle")
    # A file that gives only the mass and the arms has the inertia of another vehicle.
    typical = _TYPICAL_INERTIA * vehicle.mass * vehicle.arm_length**2 / sum(vehicle.inertia)
    inertia = np.multiply(vehicle.inertia, 1.0 if 1 / 3 < typical < 3 else typical)
    lag, rate_lag = vehicle.motor_time_constant, vehicle.rate_time_constant
    return {
        "thrust_coefficient": _positive(
            vehicle.thrust_coefficient, thrust, _has(flights, "rotor_speeds", "commands"), 0
        ),
        "torque_coefficient": _positive(vehicle.torque_coefficient, torque, turning, 1.0),
        "inertia": _positive(vehicle.inertia, inertia, turning, (0.8, 0.8, 0.0)),
        "motor_time_constant": _positive(lag, lag, driven, 1.0),
        "rate_time_constant": _positive(rate_lag, rate_lag, _has(flights, "rate_commands"), 0.0),
        # At this scale, spinning up yaws the body as much as the rotors' drag does.
        "rotor_inertia": Unknown(
            vehicle.rotor_inertia, 2 * torque * hover * lag, turning, least=0, least_signal=1.0
        ),
        "centre_of_gravity": Unknown(
            vehicle.centre_of_gravity[:2], vehicle.arm_length / 10, turning
        ),
    }


def _air(flights: list[Windows], config: Config, whole: bool) -> dict[str, Unknown]:
    """Where the flight cannot tell the terms apart, the prior shares their sum as physics does.

    Most of a multirotor's drag is its rotors', and nothing in the air's force is linear in the
    airspeed alone. That decides how a slow flight's fit carries over to a fast one.
    """
    vehicle = config.vehicle
    hover = np.sqrt(vehicle.hover_thrust / _thrust_coefficient(flights, config))
    weight, drag = vehicle.mass * GRAVITY, _TYPICAL_DRAG * vehicle.mass
    moment = _TYPICAL_MOMENT * weight * vehicle.arm_length
    axial = _has(flights, "rotor_speeds", "commands", "throttles", "throttle")
    turning, axes = _has(flights, "rotor_speeds", "commands", "throttles"), (True, True, axial)

    def term(name: str, scale: float, usable: Any, prior: Any, least: float) -> Unknown:
        """`prior` is the mean and the standard deviation, as shares of the scale."""
        if not whole and name in BEYOND_THE_PAPER:
            return Unknown(0.0, scale, False)
        expected, doubt = np.multiply(prior if whole else (1.0, 1.0), scale)
        return Unknown(getattr(vehicle, name), scale, usable, expected, doubt, least)

    lift = _TYPICAL_LIFT * vehicle.mass
    return {
        "drag": term("drag", drag, axes, (0, 0.2), 0),
        "rotor_drag": term("rotor_drag", drag / hover, axes, (0.7, 1), 0),
        "body_drag": term("body_drag", drag / _FAST, axes, ((0.3, 0.3, 1), (0.25, 0.25, 1)), 0),
        "lift": Unknown(vehicle.lift, 2 * lift, axial, 1.5 * lift, least=0),
        "wake_loss": term("wake_loss", _TYPICAL_WAKE_LOSS, axial, (0, 0.5), -np.inf),
        "rotor_moment": term("rotor_moment", moment / hover, turning, (0, 1), -np.inf),
        "wake_moment": term("wake_moment", moment * _INDUCED / weight, turning, (0, 1), -np.inf),
        "body_moment": term("body_moment", moment / _FAST, turning, (0, 1), -np.inf),
    }


def _others(flights: list[Windows], config: Config) -> dict[str, Unknown]:
    throttled, measured = _by_throttle(flights), _has(flights, "rotor_speeds")
    turning = _has(flights, "rotor_speeds", "commands", "throttles")
    usual = [one.usual(one.drive) for one in throttled if one.drive is not None]
    hover = float(np.mean(usual)) if usual else 0.5
    both = [one for one in flights if {"rotor_speeds", "commands"} <= one.inputs.keys()]
    arm = config.vehicle.arm_length
    return {
        "command_delay": Unknown(
            config.control.command_delay + config.estimator.imu_delay,
            0.01,
            _has(flights, "commands", "throttles"),
            least_signal=0.3,
        ),
        "hover_throttle": _positive(hover, hover, bool(throttled), 0),
        "imu_turn": Unknown(0.0, 0.06, (True, True, turning)),
        "imu_position": Unknown(config.estimator.imu_position, max(arm / 4, 0.02)),
        "wind": Unknown(0.0, 1.0),
        "force_offset": Unknown(0.0, 0.05),
        "twist": Unknown(0.0, arm / 100, turning),
        "damping": Unknown(0.0, 1.0, turning),
        "force_lag": Unknown(0.0, 0.004, turning),
        "torque_lag": Unknown(0.0, 0.004, measured),
        "command_gain": Unknown(1.0, 0.1, bool(both)),
        "throttle_curve": Unknown((0.8, 0.0), 0.3, bool(throttled)),
        "throttle_delay": Unknown(0.01, 0.01, _has(throttled, "throttle")),
        "voltage_power": Unknown(1.0, 0.3, _has(throttled, "voltage")),
    }
