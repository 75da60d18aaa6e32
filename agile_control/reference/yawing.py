"""How far behind a trajectory's heading a board that takes body rates would fall."""

import math

import numpy as np

from agile_control.config.schema import Config
from agile_control.core.model import GRAVITY
from agile_control.reference.flatness import flat_states
from agile_control.reference.piecewise import Array
from agile_control.reference.trajectory import Trajectory

# Of the yaw torque that the present thrust allows. A board's mixer gives yaw the same rank as tilt,
# and would add thrust to get more. Its yaw loop also overshoots a fast change, and rings.
YAW_SHARE = 0.125
MOST_LAG = 15.0  # deg
_STEP = 0.01  # s
_BANDWIDTH = 3.0  # rad/s, with which the controllers take back a heading error


def heading_lags(trajectory: Trajectory, config: Config) -> tuple[Array, Array]:
    """Times [s], and the heading's error [deg] at each. Other boards have none."""
    if not config.link.takes_rates:
        return np.zeros(1), np.zeros(1)
    times, vehicle = trajectory.times(_STEP), config.vehicle
    lags = np.zeros(len(times))
    states, step = flat_states(trajectory, times, vehicle), times[1]
    collective = np.maximum(states.thrusts.sum(axis=1), vehicle.mass * GRAVITY / 2)
    lever = vehicle.torque_coefficient / vehicle.thrust_coefficient
    changes = (YAW_SHARE * lever * collective / vehicle.inertia[2] * step).tolist()
    wanted = np.nan_to_num(states.body_rate[:, 2]).tolist()
    rate, lag = wanted[0], 0.0
    for index, (target, most) in enumerate(zip(wanted, changes, strict=True)):
        rate += min(max(target + _BANDWIDTH * lag - rate, -most), most)
        lags[index] = lag = math.remainder(lag + (target - rate) * step, math.tau)
    return times, np.degrees(np.abs(lags))


def keeps_heading(trajectory: Trajectory, config: Config) -> bool:
    """Whether the board keeps within `MOST_LAG` of it."""
    return bool(heading_lags(trajectory, config)[1].max() <= MOST_LAG)


def yaw_notices(trajectory: Trajectory, config: Config) -> list[str]:
    """What to tell whoever is about to fly it, if the board cannot keep up."""
    times, lags = heading_lags(trajectory, config)
    notice = (
        f"{trajectory.name}: a board that takes body rates cannot yaw so fast, and will be about"
        f" {lags.max():.0f} degrees off at t = {times[lags.argmax()]:.1f} s; see `check`"
    )
    return [notice] if lags.max() > MOST_LAG else []
