"""The estimator's output."""

import math
from dataclasses import dataclass

from agile_control.messages.fields import IDENTITY, Array, scalar, vector


@dataclass(slots=True)
class State:
    """The vehicle's state at one IMU sample."""

    stamp: float = scalar(0.0, "s, of the IMU sample, as the board gave it")
    time: float = scalar(0.0, "s, the stamp with repeats and wraps taken out; never runs back")
    valid_at: float = scalar(0.0, "s on `time`, when position, attitude and velocity hold")
    position: Array = vector(3, "m, world")
    attitude: Array = vector(IDENTITY, "wxyz, body to world")
    velocity: Array = vector(3, "m/s, world")
    body_rate: Array = vector(3, "rad/s, body, bias removed")
    specific_force: Array = vector(3, "m/s^2, body, bias removed")
    gyro_bias: Array = vector(3, "rad/s, body")
    accel_bias: Array = vector(3, "m/s^2, body")
    rotor_speeds: Array = vector(4, "rad/s, as measured; NaN where a reading is missing")
    voltage: float = scalar(math.nan, "V; NaN if not measured")
    board_armed: bool = scalar(True, "the board is following rotor commands")
    pose_age: float = scalar(math.inf, "s since the last accepted pose; infinite before the first")
    imu_outage: float = scalar(0.0, "s for which IMU samples have been invalid, and modelled")
    poses_seen: int = scalar(0, "poses handed to the estimator so far, accepted or not")
    poses_rejected: int = scalar(0, "those that were invalid, frozen or outside the gate")
    last_pose_stamp: float = scalar(0.0, "s, of the last pose handed in, as it came")
    position_innovation: Array = vector(3, "m, world, last pose minus its prediction")
    attitude_innovation: Array = vector(3, "rad, world, likewise")
    innovation_ratio: float = scalar(0.0, "their squares over those expected; about 1 if well")
    mocap_delay: float = scalar(0.0, "s, estimated, from a pose's capture to its stamp")
    mocap_delay_sigma: float = scalar(0.0, "s, its uncertainty; 0 while it is not being learned")
    resets: int = scalar(0, "times that the estimate has jumped to poses it had rejected")
    ready: bool = scalar(False, "settled and consistent, so fit for arming")
    problem: str = scalar("", "why it is not ready or what it is rejecting; empty if all is well")
