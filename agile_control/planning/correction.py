"""A plan moved by what `learn` found, so that the errors which repeat bring it onto its path."""

import numpy as np
from casadi import DM, SX

from agile_control.config.vehicle import VehicleConfig
from agile_control.control.plan import ROW
from agile_control.core.messages.fields import Array
from agile_control.core.model import GRAVITY, dynamics
from agile_control.core.model.vehicle import Vehicle, pack
from agile_control.reference.flatness import keep_sign
from agile_control.reference.piecewise import Piecewise

SMOOTHING = 0.02  # s, before each derivative; it hides the file's rows


def aimed(table: Array, correction: Piecewise, vehicle: VehicleConfig) -> Array:
    """The table along its path plus the correction, with the tilt and thrusts that this takes.

    A correction is centimetres, so its first order will do, and the plan's own turns are kept.
    """
    # Imported late, since SciPy is slow to load and most plans need none of it.
    from scipy.ndimage import gaussian_filter1d
    from scipy.spatial.transform import Rotation

    times, dt = np.linspace(0.0, correction.duration, len(table), retstep=True)

    def rate(values: Array) -> Array:
        smooth = gaussian_filter1d(values, SMOOTHING / dt, axis=0, mode="nearest")
        return np.asarray(np.gradient(smooth, dt, axis=0))

    moves = [correction.derivatives(times, 1)[:, 0]]
    for _ in range(4):
        moves.append(rate(moves[-1]))
    attitude = Rotation.from_quat(np.roll(table[:, ROW.attitude], -1, axis=1))
    push = attitude.inv().apply(moves[2])
    # Near free fall, no tilt would give that push.
    thrust = np.hypot(table[:, ROW.thrusts].sum(axis=1, keepdims=True) / vehicle.mass, GRAVITY / 2)
    tilt = np.cross([0, 0, 1], push) / thrust
    turning = rate(tilt) + np.cross(table[:, ROW.body_rate], tilt)
    filed = Vehicle(SX(pack(vehicle)))
    mixer = np.hstack([DM(dynamics.thrusts_for(row[0], SX(row[1:]), filed)) for row in np.eye(4)])
    more = np.c_[vehicle.mass * push[:, 2], vehicle.inertia * rate(turning)] @ mixer.T

    table, tilted = table.copy(), attitude * Rotation.from_rotvec(tilt)
    table[:, ROW.span("position", "snap")] += np.hstack(moves)
    table[:, ROW.attitude] = np.roll(tilted.as_quat(), 1, axis=1)
    keep_sign(table[:, ROW.attitude])
    table[:, ROW.body_rate] += turning
    table[:, ROW.body_acceleration] += rate(turning)
    inputs = ROW.span("thrusts", "commands")
    table[:, inputs] += np.hstack([more, more + vehicle.motor_time_constant * rate(more)])
    table[:, inputs] = np.clip(table[:, inputs], vehicle.thrust_min, vehicle.thrust_max)
    return table
