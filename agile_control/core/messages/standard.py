"""Our messages as the CDR bytes of the standard ROS types, whose quaternions are xyzw."""

import math
from typing import NamedTuple

import numpy as np

from agile_control.core.messages import Array, Pose, Sensors, State, cdr
from agile_control.core.messages.topics import BODY_FRAME, IMU_FRAME, WORLD_FRAME

TIME_LIMIT = 2**31  # s, of builtin_interfaces/Time


class Frames(NamedTuple):
    """The frame names in standard messages."""

    world: str = WORLD_FRAME
    body: str = BODY_FRAME
    imu: str = IMU_FRAME

    def within(self, namespace: str) -> "Frames":
        """Vehicles share /tf and the world, so each one's own frames begin with its namespace."""
        body, imu = (f"{namespace}/{name}".lstrip("/") for name in (self.body, self.imu))
        return Frames(self.world, body, imu)


DEFAULT_FRAMES = Frames()
_DIAGONAL = " 48x ".join("dddddd")  # of a 6 x 6 matrix


def split_stamp(stamp: float) -> cdr.Time:
    """Seconds and nanoseconds of a time [s]; zero, or unstamped, if ROS cannot hold it."""
    if not -TIME_LIMIT < stamp < TIME_LIMIT - 1:
        return 0, 0
    # Splitting first keeps the digits that a product with 1e9 would round away.
    seconds, fraction = divmod(stamp, 1.0)
    carry, nanoseconds = divmod(round(fraction * 1e9), 1_000_000_000)
    return int(seconds) + carry, nanoseconds


def join_stamp(seconds: int, nanoseconds: int) -> float:
    """The time [s] that `split_stamp` took apart, to the last bit."""
    return (seconds * 1_000_000_000 + nanoseconds) / 1_000_000_000


def encode_imu(sensors: Sensors, frames: Frames = DEFAULT_FRAMES) -> bytes:
    """A sensor_msgs/Imu. Its first orientation covariance is -1, for no orientation."""
    pack = cdr.stamped("24x d d 64x 3d 72x 3d 72x", frames.imu)
    return pack(split_stamp(sensors.stamp), 1, -1, *sensors.gyro.tolist(), *sensors.accel.tolist())


def imus_of(samples: list[bytes], frames: Frames = DEFAULT_FRAMES) -> list[bytes]:
    """`encode_imu` for the CDR of many `Sensors`, in a fraction of the time."""
    fields = np.frombuffer(b"".join([sample[4:60] for sample in samples])).reshape(-1, 7)
    stamps, blank = fields[:, 0], np.frombuffer(encode_imu(Sensors(), frames), np.uint8)
    seconds, fraction = np.divmod(np.where(abs(stamps + 0.5) < TIME_LIMIT - 0.5, stamps, 0), 1)
    carry, nanoseconds = np.divmod(np.rint(fraction * 1e9), 1e9)
    imus = np.tile(blank, (len(samples), 1))
    imus[:, 4:12].view("<i4")[:] = np.column_stack([seconds + carry, nanoseconds])
    # A message ends in the gyro and the accelerometer, each with nine covariances after it.
    imus[:, -192:].view("<f8")[:, [12, 13, 14, 0, 1, 2]] = fields[:, 1:]
    return list(imus.view(f"V{len(blank)}")[:, 0].tolist())


def encode_pose(pose: Pose, frames: Frames = DEFAULT_FRAMES) -> bytes:
    """A geometry_msgs/PoseStamped."""
    w, x, y, z = pose.attitude.tolist()
    pack = cdr.stamped("7d", frames.world)
    return pack(split_stamp(pose.stamp), *pose.position.tolist(), x, y, z, w)


def decode_pose_into(data: bytes, pose: Pose) -> Pose:
    """Fill a pose, in place, from a geometry_msgs/PoseStamped in any frame."""
    cursor, at, turn = cdr.Cursor(data), pose.position, pose.attitude
    time, _ = cursor.header()
    at[0], at[1], at[2], turn[1], turn[2], turn[3], turn[0] = cursor.pose()
    pose.stamp = join_stamp(*time)
    return pose


def encode_odometry(state: State, frames: Frames = DEFAULT_FRAMES) -> bytes:
    """A nav_msgs/Odometry, with the twist in the body frame. The covariances are diagonal."""
    w, x, y, z = state.attitude.tolist()
    body_axes = (
        (1 - 2 * (y * y + z * z), 2 * (x * y + w * z), 2 * (x * z - w * y)),
        (2 * (x * y - w * z), 1 - 2 * (x * x + z * z), 2 * (y * z + w * x)),
        (2 * (x * z + w * y), 2 * (y * z - w * x), 1 - 2 * (x * x + y * y)),
    )
    v_x, v_y, v_z = state.velocity.tolist()
    s_x, s_y, s_z = (sigma * sigma for sigma in state.velocity_sigma.tolist())
    pose_sigmas = state.position_sigma.tolist() + state.attitude_sigma.tolist()
    return cdr.stamped(f"7d {_DIAGONAL} 6d {_DIAGONAL}", frames.world, frames.body)(
        split_stamp(state.stamp),
        *state.position.tolist(),
        *(x, y, z, w),
        *[sigma * sigma for sigma in pose_sigmas],
        *[a * v_x + b * v_y + c * v_z for a, b, c in body_axes],
        *state.body_rate.tolist(),
        *[a * a * s_x + b * b * s_y + c * c * s_z for a, b, c in body_axes],
        *[state.gyro_noise * state.gyro_noise] * 3,
    )


def encode_battery(state: State, frames: Frames = DEFAULT_FRAMES) -> bytes:
    """A sensor_msgs/BatteryState. The voltage is all that a board measures."""
    voltage = state.voltage if abs(state.voltage) < 1e6 else math.nan
    values = voltage, *[math.nan] * 6, 0, 0, 0, not math.isnan(voltage), 0, 0
    data = cdr.stamped("7f 3B ? I I", frames.body)(split_stamp(state.stamp), *values)
    return cdr.with_string(cdr.with_string(data, ""), "")


def encode_path(stamp: float, points: Array, frames: Frames = DEFAULT_FRAMES) -> bytes:
    """A nav_msgs/Path in the world frame."""
    time = split_stamp(stamp)
    data = cdr.stamped("I", frames.world)(time, len(points))
    for point in points.tolist():
        data = cdr.with_string(cdr.extended(data, "i I", *time), frames.world)
        data = cdr.extended(data, "7d", *point, 0, 0, 0, 1)
    return data


def encode_clock(stamp: float) -> bytes:
    """A rosgraph_msgs/Clock."""
    return cdr.stamped("")(split_stamp(stamp))
