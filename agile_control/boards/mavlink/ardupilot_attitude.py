"""ArduCopter's attitude loop, which cannot be switched off.

It integrates our rates into a target attitude, and adds a correction for its error from that.
Under our own attitude loop this rings, and from 30 degrees of error on it fades our rates out.
"""

import math
from collections.abc import Mapping, Sequence

Parameters = Mapping[str, float]
AXES = ("RLL", "PIT", "YAW")
_SAFE_ERROR, _UNWINDING = math.radians(20), 20.0  # 1/s, at which more error is taken back
# With an acceleration limit, a correction is never more than can be braked at these.
_BRAKING = (math.radians(720), math.radians(720), math.radians(120))


def correction(error: float, axis: int, parameters: Parameters) -> float:
    """What it adds to our rate [rad/s] for an error [rad]."""
    gain, braking = parameters[f"ATC_ANG_{AXES[axis]}_P"], _BRAKING[axis]
    if parameters.get(f"ATC_ACCEL_{AXES[axis][0]}_MAX") == 0 or abs(error) * gain**2 <= braking:
        return gain * error
    return math.copysign(math.sqrt(2 * braking * abs(error) - (braking / gain) ** 2), error)


def cancelled(
    rates: Sequence[float], error: Sequence[float], parameters: Parameters
) -> list[float]:
    """What to send so that its rate loop gets `rates`, as far as the error stays safe."""
    excess = 1 - _SAFE_ERROR / max(math.hypot(*error[:2]), _SAFE_ERROR)
    return [
        rate - correction(angle, axis, parameters) - (axis < 2) * _UNWINDING * excess * angle
        for axis, (rate, angle) in enumerate(zip(rates, error, strict=True))
    ]


def attitude_error(body: Sequence[float], target: Sequence[float]) -> list[float]:
    """From one quaternion to the other: a tilt about the body's x and y, then a yaw [rad]."""
    (a, b, c, d), (e, f, g, h) = body, target
    w, x = a * e + b * f + c * g + d * h, a * f - b * e - c * h + d * g
    y, z = a * g + b * h - c * e - d * f, a * h - b * g + c * f - d * e
    if not (w and math.isfinite(w + x + y + z)):
        return [0.0] * 3
    tilt = 2 * math.atan2(math.hypot(x, y), math.hypot(w, z))
    direction = math.atan2(w * y + x * z, w * x - y * z)
    return [tilt * math.cos(direction), tilt * math.sin(direction), 2 * math.atan(z / w)]
