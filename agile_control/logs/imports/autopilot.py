"""From what PX4 and ArduPilot both log to our topics, frames and rotor order."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation, Slerp

from agile_control.core.messages import Array, topics
from agile_control.errors import InputError
from agile_control.logs.series import interpolated, period, quaternions, resampled, rotations
from agile_control.logs.table import Table, stamped

# Each is its own inverse: forward-right-down to forward-left-up, and north-east-down to
# east-north-up. The second undoes what MAVROS does to a mocap's poses.
_BODY = Rotation.from_rotvec([np.pi, 0, 0])
_WORLD = Rotation.from_rotvec(np.pi * np.sqrt([0.5, 0.5, 0]))
_SLOWEST_INPUT = 30.0  # Hz; between slower samples, the motors' lag cannot be seen
_GAP = 3.5  # periods


class Stream(NamedTuple):
    """One row of values for each time [s, on the autopilot's clock]."""

    time: Array
    values: Array

    def sound(self) -> "Stream":
        """Without rows that are not finite, or whose time is out of order, as in a damaged log."""
        time = np.where(np.isfinite(self.values).all(axis=1), self.time, np.nan)
        # A damaged stamp far in the future must not hide all that follows it.
        time[:-1][np.diff(time) < 0] = np.nan
        kept = time > np.fmax.accumulate(np.append(-np.inf, time[:-1]))
        return Stream(self.time[kept], self.values[kept])


NOTHING = Stream(np.zeros(0), np.zeros((0, 1)))


@dataclass
class AutopilotLog:
    """In SI units and the autopilot's frames, with quaternions wxyz. Rotors are in our order."""

    advice: str  # how to log poses, and everything at a high rate
    imu: Stream  # specific force, then body rate
    poses: Stream  # from outside the autopilot: position, then attitude
    position: Stream  # the autopilot's estimate where it is valid: position, then velocity
    attitude: Stream
    rotor_speeds: Sequence[Stream]
    throttles: Sequence[Stream]
    throttle: Stream
    rate_commands: Stream
    voltage: Stream

    def tables(self, path: Path, notices: list[str]) -> dict[str, Table]:
        """The topics. The autopilot's estimate becomes the odometry."""
        time, imu = self.imu.sound()
        if len(time) < 2:
            raise InputError(f"{path}: it holds no IMU samples, as if cut short or damaged")
        lacks: list[str] = []

        def at_samples(
            what: str, *streams: Stream, slowest: float = _SLOWEST_INPUT
        ) -> Array | None:
            sound = [stream.sound() for stream in streams]
            if not sound or not all(stream.values.any() for stream in sound):
                lacks.append(f"no {what}")
            elif (step := max(period(stream.time) for stream in sound)) * slowest > 1:
                lacks.append(f"{what} at only {1 / step:.0f} Hz, which are left out")
            else:
                return np.hstack([interpolated(time, *stream, _GAP * step) for stream in sound])
            return None

        gyro, unknown = _BODY.apply(imu[:, 3:]), np.full((len(time), 4), np.nan)
        speeds = at_samples("rotor speeds", *self.rotor_speeds)
        throttle = at_samples("throttle commands", self.throttle)
        voltage = at_samples("voltage readings", self.voltage, slowest=0.5)
        tables = {
            topics.SENSORS: stamped(
                time,
                accel=_BODY.apply(imu[:, :3]),
                gyro=gyro,
                rotor_speeds=unknown if speeds is None else speeds,
                throttles=at_samples("motor commands", *self.throttles),
                throttle=None if throttle is None else throttle[:, 0],
                voltage=None if voltage is None else voltage[:, 0],
            )
        }
        if (rates := at_samples("rate commands", self.rate_commands)) is not None:
            tables[topics.ROTOR_COMMAND] = stamped(
                time, speeds=unknown, body_rate=_BODY.apply(rates)
            )
        pose_time, poses = self.poses.sound()
        valid = np.linalg.norm(poses[:, 3:], axis=1) > 0.5
        if valid.any():
            attitude = quaternions(_in_our_frames(poses[valid, 3:]))
            position = _WORLD.apply(poses[valid, :3])
            tables[topics.POSE] = stamped(pose_time[valid], position=position, attitude=attitude)
        elif len(self.position.time):
            lacks.append("no poses, so the autopilot's own estimate stands in for them")
        else:
            lacks.append("no poses, and no valid estimate of the position")
        if odometry := self._odometry(Stream(time, gyro)):
            tables[topics.ODOMETRY] = odometry
        if (rate := 1 / period(time)) < 100:
            lacks.append(f"IMU samples at only {rate:.0f} Hz")
        notices += [f"The log has {'; '.join(lacks)}. {self.advice}"] if lacks else []
        return tables

    def _odometry(self, gyro: Stream) -> Table | None:
        """At the position's times. Without one, at the attitude's, and with NaN in its place."""
        known, wxyz = self.attitude.sound()
        valid = np.linalg.norm(wxyz, axis=1) > 0.5
        if valid.sum() < 2:
            return None
        known, (time, motion) = known[valid], self.position.sound()
        if not len(time):
            time, motion = known, np.full((len(known), 6), np.nan)
        attitude = Slerp(known, _in_our_frames(wxyz[valid]))(time.clip(known[0], known[-1]))
        return stamped(
            time,
            position=_WORLD.apply(motion[:, :3]),
            attitude=quaternions(attitude),
            body_velocity=(attitude.inv() * _WORLD).apply(motion[:, 3:]),
            body_rate=resampled(time, *gyro),
        )


def our_order(
    forward: ArrayLike, right: ArrayLike, is_reversed: Sequence[bool], notices: list[str]
) -> list[int]:
    """Which rotors are front left, front right, rear right and rear left, if any are.

    Only the front-left rotor's `is_reversed` counts: ours turns clockwise.
    """
    corners = list(zip(np.sign(forward).tolist(), np.sign(right).tolist(), strict=True))
    ours, cause = [(1, -1), (1, 1), (-1, 1), (-1, -1)], "is not a quadrotor in X form"
    if sorted(corners) == sorted(ours):
        if not is_reversed[corners.index(ours[0])]:
            return [corners.index(corner) for corner in ours]
        cause = "has its rotors turning the other way"
    notices.append(f"By its parameters the vehicle {cause}, so its single rotors are left out.")
    return []


def _in_our_frames(wxyz: Array) -> Rotation:
    return _WORLD * rotations(wxyz) * _BODY
