"""What a trajectory asks of the vehicle, and how fast the vehicle could fly it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from agile_control.config.schema import Config
from agile_control.reference.flatness import FlatStates, flat_states, states_of
from agile_control.reference.piecewise import Array
from agile_control.reference.trajectory import FLAT, Trajectory
from agile_control.reference.yawing import keeps_heading

STEP = 0.002  # s between the instants that are checked
SCALE_RANGE = (0.01, 100.0)

_ORDERS = np.array([*np.repeat(np.arange(5), 3), 0, 1, 2])  # of each column of a flat output
_CHUNK = 100_000
_SEARCHED = 20_000  # of a long trajectory's instants: this many hard ones, and as many others
_STRIDE = 1.05


class Demand(NamedTuple):
    """One row an instant. `usage` is the share taken of the nearest limit: 0 in hover, 1 at it."""

    speed: Array  # (n,) m/s
    acceleration: Array  # (n,) m/s^2
    body_rate: Array  # (n, 3) rad/s
    thrusts: Array  # (n, 4) N
    usage: Array  # (n,)


def demand_of(trajectory: Trajectory, times: Array, config: Config) -> Demand:
    """What flying a trajectory exactly takes at some times, drag included."""
    parts = [
        _demand(trajectory.sample(some), flat_states(trajectory, some, config.vehicle), config)
        for some in np.split(times, range(_CHUNK, len(times), _CHUNK))
    ]
    return Demand(*map(np.concatenate, zip(*parts, strict=True)))


def fastest_scale(
    trajectory: Trajectory,
    config: Config,
    share: float = 1.0,
    allowed: Callable[[float], bool] = lambda scale: True,
) -> float | None:
    """The time scale nearest to 1 at which the usage just reaches `share`; None if none does.

    Slower is not always easier: a loop flown a little slower passes through free fall. A scale
    that is not `allowed` counts as too fast.
    """
    if trajectory.states and share == 1 and allowed(1.0):  # a race plan is as fast as it is meant
        return 1.0
    times = trajectory.times(STEP)
    if len(times) > 2 * _SEARCHED:
        hardest = np.argsort(demand_of(trajectory, times, config).usage)[-_SEARCHED:]
        times = np.concatenate([times[hardest], times[:: len(times) // _SEARCHED]])
    flat = trajectory.sample(times)

    def fits(scale: float) -> bool:
        scaled = flat / scale**_ORDERS
        states = states_of(scaled, trajectory.heading_is_nose, config.vehicle)
        if _demand(scaled, states, config).usage.max() > share or not allowed(scale):
            return False
        return not config.link.takes_rates or keeps_heading(trajectory.slowed(scale), config)

    fitted = fits(1.0)
    scale, stride = 1.0, 1 / _STRIDE if fitted else _STRIDE
    while fits(scale * stride) == fitted:
        scale *= stride
        if not SCALE_RANGE[0] < scale * stride < SCALE_RANGE[1]:
            return scale if fitted else None
    fast, slow = sorted([scale, scale * stride])
    for _ in range(6):
        middle = (fast + slow) / 2
        fast, slow = (fast, middle) if fits(middle) else (middle, slow)
    return slow


def _demand(flat: Array, states: FlatStates, config: Config) -> Demand:
    vehicle, hover = config.vehicle, config.vehicle.hover_thrust
    above = (states.thrusts.max(axis=1) - hover) / (vehicle.thrust_max - hover)
    below = (hover - states.thrusts.min(axis=1)) / (hover - vehicle.thrust_min)
    turning = (np.abs(states.body_rate) / config.control.body_rate_max).max(axis=1)
    usage = np.nan_to_num(np.maximum.reduce([above, below, turning]), nan=1e9)
    speed = np.linalg.norm(flat[:, FLAT.velocity], axis=1)
    acceleration = np.linalg.norm(flat[:, FLAT.acceleration], axis=1)
    return Demand(speed, acceleration, states.body_rate, states.thrusts, usage)
