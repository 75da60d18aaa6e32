"""Whether Betaflight's gains suit the vehicle, and lower ones if they do not.

With a plant k / (s (lag s + 1)) and a small delay, the loop's damping ratio is

    (1 + k D - k P delay) / (2 sqrt(lag k P))

Stock gains suit quick motors. On slower ones they hover well, and ring up at high throttle.
"""

import math
from collections.abc import Iterator

from agile_control.boards.objections import Objection
from agile_control.boards.thrust_map import ThrustMap
from agile_control.config.schema import Config

_P_UNIT, _I_UNIT, _D_UNIT = (math.degrees(x) / 1000 for x in (0.032029, 0.244381, 0.000529))
_DELAY = 0.009  # s, of filters and speed controllers
_LEAST_DAMPING, _GOOD_DAMPING = 0.45, 0.55
_INTEGRAL_PACE = 0.15  # I over P, times the motors' lag
_YAW_PACE, _YAW_I_UNIT = 0.3, 2.5 * _I_UNIT  # the same for yaw, whose loop is unstable from 1 on
_FEED_FORWARD = 2.2  # over P, in Betaflight's numbers
# As they come, these weaken only D at high throttle, and raise gains at each move of a stick.
_STEADY_GAINS = (
    *("set simplified_pids_mode = OFF", "set tpa_mode = PD", "set tpa_rate = 35"),
    *("set anti_gravity_gain = 0", "set feedforward_boost = 0"),
)


def gain_objections(gains: bytes, config: Config, curve: ThrustMap) -> Iterator[Objection]:
    """`gains` are P, I and D of roll, pitch and yaw. D stays: more could burn the motors."""
    vehicle, lag = config.vehicle, config.vehicle.motor_time_constant
    weight, angle = curve.weight, math.radians(vehicle.arm_angle_deg)
    slope = max(curve.throttle(1.05 * weight) - curve.throttle(0.95 * weight), 1e-3)
    torque = 0.1 * weight / slope * vehicle.arm_length  # N m for each unit of throttle
    for index, (axis, lever) in enumerate((("roll", math.sin(angle)), ("pitch", math.cos(angle)))):
        k = torque * lever / vehicle.inertia[index]
        p, _, d = gains[3 * index : 3 * index + 3]
        if p > _most_p(_LEAST_DAMPING, k, d, lag):
            p = math.ceil(_most_p(_GOOD_DAMPING, k, d, lag))
            i = min(round(_INTEGRAL_PACE / lag * p * _P_UNIT / _I_UNIT), 250)
            lower = {"p": p, "i": i, "f": round(_FEED_FORWARD * p)}
            lines = [f"set {term}_{axis} = {value}" for term, value in lower.items()]
            detail = f"with motors that lag {lag:g} s, the {axis} gains may ring up and crash it"
            fix = f"load the settings file, which lowers p_{axis} to {p}"
            yield Objection(detail, fix, False, (*_STEADY_GAINS, *lines))
    p, i = gains[6:8]
    if i > 2 * (good := math.ceil(_YAW_PACE / lag * p * _P_UNIT / _YAW_I_UNIT)):
        detail = f"with motors that lag {lag:g} s, the yaw gains may ring up"
        lines = [_STEADY_GAINS[0], f"set i_yaw = {good}"]
        yield Objection(detail, f"`{lines[1]}`", False, tuple(lines))


def _most_p(damping: float, k: float, d: int, lag: float) -> float:
    half = damping * math.sqrt(lag)
    root = (math.sqrt(half**2 + _DELAY * (1 + k * d * _D_UNIT)) - half) / _DELAY
    return root**2 / (k * _P_UNIT)
