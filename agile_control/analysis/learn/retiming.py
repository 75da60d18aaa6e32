"""A trajectory with no gates keeps its path, and is slowed where the thrust falls short."""

from dataclasses import replace

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from agile_control.analysis.learn.laps import STEP
from agile_control.config.vehicle import VehicleConfig
from agile_control.core.messages import Array
from agile_control.errors import InputError
from agile_control.reference import Trajectory
from agile_control.reference.flatness import flat_states
from agile_control.reference.smoothing import Smoother

ROUNDS, TOLERANCE = 20, 0.01  # of the thrust
EASING = 0.4  # s over which the pace changes; quicker changes would take thrust of their own
SLOWEST = 3.0  # times as long


def slowed_to_fit(trajectory: Trajectory, margins: Array, vehicle: VehicleConfig) -> Trajectory:
    """`margins` are the shares of the thrust to keep free at its `times(STEP)`."""
    own, slower = trajectory.times(STEP), replace(trajectory, correction=None)
    times, stretch, curves = own, np.ones(len(own)), (trajectory.path, trajectory.heading)
    limits = np.maximum((1 - margins) * vehicle.thrust_max, 1.1 * vehicle.hover_thrust)
    for _ in range(ROUNDS):
        thrusts = flat_states(slower, times, vehicle).thrusts
        thrusts = gaussian_filter1d(thrusts, vehicle.motor_time_constant / STEP, axis=0)
        needed = np.clip(thrusts.max(axis=1) / limits, 1, 1.5)
        if needed.max() < 1 + TOLERANCE:
            return slower
        # Thrust goes with the square of the pace.
        needed = maximum_filter1d(needed, round(2 * EASING / STEP))
        stretch *= np.sqrt(gaussian_filter1d(needed, EASING / STEP, mode="nearest"))
        if stretch.max() > SLOWEST:
            break
        times = cumulative_trapezoid(stretch, own, initial=0)
        splines = [Smoother(times, one.derivatives(own, 1)[:, 0]) for one in curves]
        path, heading = (one.curve(one.smoothest(0.0005)) for one in splines)
        slower = replace(slower, path=path, heading=heading, states=None)
    raise InputError(
        f"{trajectory.name}: no pace fits the thrust at {own[needed.argmax()]:.1f} s; `check` says"
        " why. Give its gates with --track"
    )
