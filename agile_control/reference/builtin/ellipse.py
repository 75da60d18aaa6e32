"""The ellipses of Sun et al."""

import math

import numpy as np

from agile_control.config.text import quoted, suggestion
from agile_control.errors import InputError
from agile_control.reference.piecewise import Piecewise
from agile_control.reference.trajectory import TURN, Trajectory, check_size

DURATION = 20.0  # s
CENTRE_HEIGHT = 5.0  # m

_EXAMPLE = "ellipse:plane=horizontal,v=15,a=30,n=1"
_RANGES = {"v": (0.01, 100.0), "a": (0.01, 500.0), "n": (1.0, 20.0)}


def parse_ellipse(text: str, duration: float | None = None, laps: int = 0) -> Trajectory:
    """The ellipse that `plane=…,v=…,a=…,n=…` names: for `duration` [s], or else for `laps`."""
    spec = f"ellipse:{text}"
    given: dict[str, str] = {}
    for part in filter(str.strip, text.split(",")):
        name, _, value = (word.strip().lower() for word in part.partition("="))
        if name not in (*_RANGES, "plane"):
            hint = suggestion(name, [*_RANGES, "plane"]) or f"; write it like {_EXAMPLE}"
            raise InputError(f"{spec}: unknown parameter {quoted(name)}{hint}")
        if name in given:
            raise InputError(f"{spec}: {name} is given twice")
        given[name] = value
    given = {"plane": "horizontal", "n": "1"} | given
    if given["plane"] not in ("horizontal", "vertical"):
        raise InputError(f"{spec}: plane is horizontal or vertical, not {quoted(given['plane'])}")
    numbers = []
    for name, (low, high) in _RANGES.items():
        try:
            numbers.append(float(given[name]))
        except (KeyError, ValueError):
            raise InputError(f"{spec}: {name} needs a number, as in {_EXAMPLE}") from None
        if not low <= numbers[-1] <= high:
            raise InputError(f"{spec}: {name} must be from {low:g} to {high:g}")
    speed, acceleration, ellipticity = numbers
    duration = duration or laps * TURN * speed / acceleration or DURATION
    return ellipse(given["plane"], speed, acceleration, ellipticity, duration)


def ellipse(
    plane: str, speed: float, acceleration: float, ellipticity: float, duration: float = DURATION
) -> Trajectory:
    """An ellipse by its peak speed [m/s] and acceleration [m/s^2], and the ratio of its axes.

    A horizontal one keeps the nose on its centre; a vertical one keeps it along x.
    """
    name = f"ellipse:plane={plane},v={speed:g},a={acceleration:g},n={ellipticity:g}"
    radius, rate = speed**2 / acceleration, acceleration / speed
    laps = rate * duration / TURN
    check_size(name, duration, 32 * ellipticity * laps)

    times = np.linspace(0, duration, math.ceil(12 * laps) + 1)
    orders = np.arange(5)
    phases = rate * times[:, None] + orders * TURN / 4
    knots = np.zeros((len(times), 5, 3))
    knots[:, :, 0] = radius * rate**orders * np.sin(phases)
    across = 2 if plane == "vertical" else 1
    knots[:, :, across] = radius / ellipticity * rate**orders * np.cos(phases)
    path = Piecewise.hermite(times, knots).plus([0, 0, CENTRE_HEIGHT])
    if plane == "vertical":
        return Trajectory(path, Piecewise.constant(0, duration), name, heading_is_nose=True)

    times = np.linspace(0, duration, math.ceil(32 * ellipticity * laps) + 1)
    sine, cosine = np.sin(rate * times), np.cos(rate * times)
    spread = (ellipticity * sine) ** 2 + cosine**2
    heading = np.unwrap(np.arctan2(-cosine, -ellipticity * sine))
    heading_rate = -rate * ellipticity / spread
    heading_acceleration = -heading_rate * 2 * rate * (ellipticity**2 - 1) * sine * cosine / spread
    knots = np.stack([heading, heading_rate, heading_acceleration], axis=1)[:, :, None]
    return Trajectory(path, Piecewise.hermite(times, knots), name, heading_is_nose=True)
