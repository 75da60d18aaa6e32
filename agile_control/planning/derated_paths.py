"""The nearest paths for a few lower thrusts, which `control/derating.py` blends in flight."""

import numpy as np

from agile_control.config.vehicle import VehicleConfig
from agile_control.control.derating import LEVELS, NONE, OFFSETS, WEAKEST
from agile_control.core.messages.fields import Array
from agile_control.planning.point_mass import PointMass, corrected
from agile_control.reference import Trajectory

STRIDE = 10  # rows of a plan for each point at which the limit is held
SMOOTHING = 0.2  # s; DFBC needs gentler corrections than the torque repair does
MARGIN = 0.2  # of the missing thrust, given up besides, to leave some for catching up


def tabulate(
    wanted: Array, planned: Array, trajectory: Trajectory, vehicle: VehicleConfig
) -> Array:
    """Offsets from the `planned` flat outputs to those nearest the `wanted` ones."""
    nose = trajectory.heading_is_nose
    needed = min(PointMass(vehicle, nose).share_needed(wanted), 1.0)
    if needed <= WEAKEST or WEAKEST * vehicle.thrust_max < 1.3 * vehicle.hover_thrust:
        return NONE
    columns = [np.full((len(wanted), 1), needed)]
    for level in LEVELS:
        share = needed - (1 + MARGIN) * level * (needed - WEAKEST)
        # Against a heavier vehicle, the lift shrinks along with the thrust.
        weaker = vehicle.model_copy(
            update={"thrust_max": share * vehicle.thrust_max, "lift": share * vehicle.lift}
        )
        path = corrected(wanted, trajectory.duration, PointMass(weaker, nose), STRIDE, SMOOTHING)
        columns.append((path - planned)[:, :OFFSETS])
    return np.hstack(columns)
