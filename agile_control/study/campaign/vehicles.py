"""Random vehicles, and the boards that they may carry."""

import math
from typing import Any

import numpy as np

from agile_control.core.model import GRAVITY

# The keys that select each kind of board, and its share of the flights.
BOARDS: dict[str, tuple[float, dict[str, Any]]] = {
    "agile": (0.6, {}),
    "firmware": (0.08, {"link.simulated_board": "firmware"}),
    "betaflight": (0.08, {"link.protocol": "betaflight", "link.betaflight.power_cut_fitted": True}),
    "betaflight-rates": (0.08, {"link.protocol": "betaflight-rates"}),
    "px4": (0.08, {"link.protocol": "mavlink"}),
    "ardupilot": (
        0.08,
        {
            "link.protocol": "mavlink",
            "link.simulated_autopilot": "ardupilot",
            "safety.spin_up_time": 3.0,
        },
    ),
}


def log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    """Each factor of two in the range is as likely as any other."""
    return math.exp(random.uniform(math.log(low), math.log(high)))


def random_board(random: np.random.Generator) -> dict[str, Any]:
    """The keys of one of the `BOARDS`."""
    shares, keys = zip(*BOARDS.values(), strict=True)
    return dict(keys[random.choice(len(keys), p=shares)])


def random_vehicle(random: np.random.Generator) -> dict[str, Any]:
    """The `vehicle` keys of one of 30 g to 3 kg. The ranges span the three that are shipped."""
    uniform, mass = random.uniform, log_uniform(random, 0.03, 3.0)
    arm = 0.16 * mass**0.39 * uniform(0.85, 1.2)
    roll, pitch = mass * arm**2 * uniform(0.15, 0.22) * uniform(0.92, 1.08, 2)
    hover_speed = 1000 * (arm / 0.14) ** -0.7 * uniform(0.8, 1.15)
    thrust_coefficient = mass * GRAVITY / 4 / hover_speed**2
    keys = {
        "mass": mass,
        "inertia": [roll, pitch, (roll + pitch) * uniform(0.85, 0.95)],
        "arm_length": arm,
        "arm_angle_deg": uniform(42, 56),
        "thrust_coefficient": thrust_coefficient,
        "torque_coefficient": thrust_coefficient * arm * uniform(0.065, 0.135),
        "thrust_max": mass * GRAVITY / 4 * log_uniform(random, 1.8, 5.0),
        "drag": mass * uniform(0.22, 0.37) * np.array([1, 1, uniform(1.2, 1.7)]),
        "lift": mass * uniform(0, 0.014),
        "motor_time_constant": (lag := log_uniform(random, 0.02, 0.07)),
        "rate_time_constant": max(lag, 0.03),  # slow motors take softer gains
    }
    return {f"vehicle.{name}": np.asarray(value).tolist() for name, value in keys.items()}
