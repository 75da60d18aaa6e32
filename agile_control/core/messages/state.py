"""The estimator's output."""

import math
from dataclasses import dataclass
from enum import IntFlag

from agile_control.core.messages.fields import IDENTITY, Array, scalar, vector


class Witness(IntFlag):
    """The sensors that check each other: the bits of `State.distrusted`."""

    POSES = 1
    GYRO = 2
    ACCELEROMETER = 4
    ROTOR_SPEEDS = 8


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
    radio: int = scalar(0, "0 the stack has the vehicle, 1 the safety pilot has it, 2 has killed")
    throttle: float = scalar(math.nan, "0 to 1, the collective throttle in force; NaN if unknown")
    distrusted: int = scalar(0, "bits: 1 poses, 2 gyro, 4 accelerometer, 8 rotor speeds")
    disagreement: float = scalar(0.0, "of poses and IMU, over its limit; above 1 one is distrusted")
    accel_vibration: float = scalar(0.0, "m/s^2, RMS above about 30 Hz on the worst axis")
    gyro_vibration: float = scalar(0.0, "rad/s, likewise")
    accel_noise: float = scalar(0.0, "m/s^2, RMS noise left in `specific_force`, on one axis")
    gyro_noise: float = scalar(0.0, "rad/s, likewise in `body_rate`")
    clipping: float = scalar(0.0, "share of the last second's IMU samples that clipped")
    position_sigma: Array = vector(3, "m, world, uncertainty on each axis; 0 if unknown")
    attitude_sigma: Array = vector(3, "rad, about the world's axes, likewise")
    velocity_sigma: Array = vector(3, "m/s, world, likewise")
    imu_rotation: Array = vector(IDENTITY, "wxyz, IMU to body, as configured and then learned")
    imu_position: Array = vector(3, "m, body, from the centre of gravity, likewise")
    marker_rotation: Array = vector(IDENTITY, "wxyz, mocap's rigid body to body, likewise")
    marker_position: Array = vector(3, "m, body, from the centre of gravity, likewise")
    vibration_warning: str = scalar("", "words for high vibration or clipping; else empty")
    distrust_reason: str = scalar("", "the likely cause of `distrusted`; empty if that is 0")
