"""Checks that the IMU and the mocap agree while the rotors stand still."""

import math
from collections import deque

import numpy as np

from agile_control.config.estimator import EstimatorConfig
from agile_control.core.messages import Array
from agile_control.core.model import GRAVITY, quaternion
from agile_control.estimation.layouts import MOTION, SAMPLE

WINDOW = 8  # looks over which the vehicle must have stood still
TILT_TOLERANCE = math.radians(10)
LEVEL = math.radians(25)  # a vehicle may stand on a slope, but on no steeper one
GRAVITY_TOLERANCE = 0.15
LARGEST_ROOM, HIGHEST_START = 150.0, 15.0  # m
LARGEST_SCATTER = 0.1  # m between looks, for a vehicle at rest
# Metres read as millimetres shrink the room, and the noise to less than any mocap has.
SMALLEST_ROOM, LEAST_SCATTER = 0.03, 5e-6  # m
STILL_RATE, STILL_FORCE = 0.15, 0.5  # rad/s, m/s^2
TELLING_TURN = 0.03  # rad between looks
TURNS_TO_DECIDE = 6

_unrotate = quaternion.on_numbers(quaternion.unrotate, 4, 3)
_to_matrix = quaternion.on_numbers(lambda q: quaternion.to_matrix(quaternion.normalised(q)), 4)
# The body-frame rotation vector between two attitudes [rad].
_turn = quaternion.on_numbers(
    lambda *ends: quaternion.to_rotation_vector(quaternion.between(*ends)), 4, 4
)


class ArmingCheck:
    """Looks a few times a second, and names the likely cause of a disagreement and its key."""

    def __init__(self, config: EstimatorConfig) -> None:
        self._config = config
        self._looks: deque[tuple[Array, Array, Array, Array]] = deque(maxlen=WINDOW)
        self._wrong_turns = 0
        self._sample: Array | None = None

    def look(self, position: Array, attitude: Array, sample: Array, accel_bias: Array) -> str:
        """What is wrong, or an empty string.

        `position` is as the mocap sent it, and `attitude` the body's by the mocap alone.
        `sample` is the IMU's newest, whose track has had `accel_bias` taken off.
        """
        before, self._sample = self._sample, sample.copy()
        elapsed = 0.0 if before is None else sample[SAMPLE.time] - before[SAMPLE.time]
        if before is not None and elapsed > 0:
            track, earlier = (MOTION.split(row[SAMPLE.track]) for row in (self._sample, before))
            gained = (track["velocity"] - earlier["velocity"]) / elapsed
            force = _unrotate(track["attitude"], gained) + accel_bias
            self._looks.append((position, attitude, force, track["attitude"]))
        if len(self._looks) < WINDOW:
            return "the estimator is settling"
        positions, attitudes, forces, gyro_attitudes = map(np.array, zip(*self._looks, strict=True))
        seen, felt = _turn(*attitudes[-2:]), _turn(*gyro_attitudes[-2:])
        if min(np.linalg.norm(seen), np.linalg.norm(felt)) > TELLING_TURN:
            wrong = np.linalg.norm(seen - felt) > np.linalg.norm(seen) / 2
            self._wrong_turns = min(max(self._wrong_turns + (1 if wrong else -1), 0), 2 * WINDOW)
        if self._wrong_turns >= TURNS_TO_DECIDE:
            return (
                "the gyro and the mocap turned about different axes or by different angles: check"
                " estimator.imu_rotation_deg, estimator.marker_rotation_deg and"
                " estimator.mocap_up_axis, and that the gyro is in rad/s"
            )
        turned = np.linalg.norm(_turn(gyro_attitudes[0], gyro_attitudes[-1]))
        if turned > STILL_RATE or forces.std(axis=0).max() > STILL_FORCE:
            return "the IMU says that the vehicle is moving: set it down and let it rest"
        return self._scale_problem(positions) or self._frame_problem(attitude, forces.mean(axis=0))

    def forget(self) -> None:
        """Start the window anew. A disagreement in turning is kept."""
        self._looks.clear()
        self._sample = None

    def _scale_problem(self, positions: Array) -> str:
        scale = self._config.mocap_scale
        scatter = scale * np.median(np.linalg.norm(np.diff(positions, axis=0), axis=1))
        x, y, z = scale * positions[-1]
        if self._config.mocap_up_axis == "y":
            y, z = z, y
        if scale < 1 and math.hypot(x, y, z) < SMALLEST_ROOM and 0 < scatter < LEAST_SCATTER:
            return (
                "the mocap puts the vehicle at the origin with hardly any noise, so it probably"
                f" sends metres: set estimator.mocap_scale to 1 (it is {scale:g})"
            )
        if max(abs(x), abs(y)) < LARGEST_ROOM and z < HIGHEST_START and scatter < LARGEST_SCATTER:
            return ""
        return (
            "the mocap puts the resting vehicle too far away or moves it about, so it probably"
            f" sends millimetres: set estimator.mocap_scale to 0.001 (it is {scale:g})"
        )

    def _frame_problem(self, attitude: Array, force: Array) -> str:
        size = float(np.linalg.norm(force))
        if abs(size / GRAVITY - 1) > GRAVITY_TOLERANCE:
            return (
                f"the accelerometer reads {size:.0f} m/s^2 at rest, not 9.8: check the board's"
                " accelerometer scale"
            )
        to_world, felt_up = _to_matrix(attitude), force / size
        if to_world[2] @ felt_up > math.cos(TILT_TOLERANCE):
            return ""
        imu_level, mocap_level = felt_up[2] > math.cos(LEVEL), to_world[2, 2] > math.cos(LEVEL)
        if mocap_level and not imu_level:
            axis = int(np.abs(felt_up).argmax())
            return (
                f"the IMU finds up along body {'-' if felt_up[axis] < 0 else '+'}{'xyz'[axis]}"
                " while the mocap finds the vehicle level, so the IMU is probably mounted"
                " otherwise than configured: correct estimator.imu_rotation_deg"
            )
        # A y-up world shows as up along y, or, with a y-up rigid body, as a turn about y.
        y_up = max(abs((to_world @ felt_up)[1]), to_world[1, 1]) > math.cos(TILT_TOLERANCE)
        if imu_level and not mocap_level and y_up:
            other = "y" if self._config.mocap_up_axis == "z" else "z"
            return (
                f"the mocap's world is probably {other}-up: set estimator.mocap_up_axis to {other},"
                " and if its rigid body is y-up, estimator.marker_rotation_deg to [90, 0, 0];"
                " if the world is right, the rigid body is not level"
            )
        return (
            "the IMU and the mocap disagree on which way is up: level the mocap's rigid body or"
            " set estimator.marker_rotation_deg, and check estimator.imu_rotation_deg"
        )
