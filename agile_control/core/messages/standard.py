"""Our messages as the CDR bytes of the standard ROS types, whose quaternions are xyzw."""

import math
import struct
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agile_control.core.messages.cdr import HEADER
from agile_control.core.messages.fields import Array
from agile_control.core.messages.sensors import Pose, Sensors
from agile_control.core.messages.state import State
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


@cache
def _packer(values: str, *frames: str) -> tuple[Callable[..., bytes], bytes]:
    """How to pack a stamp, these frame names and `values`; and the names, padded for a float64."""
    names = b""
    for name in map(str.encode, frames):
        names += bytes(-len(names) % 4) + struct.pack("<I", len(name) + 1) + name + b"\0"
    names += bytes(-len(names) % 8)
    return struct.Struct(f"<4siI{len(names)}s{values}").pack, names


_DIAGONAL = "48x".join("dddddd")  # of a 6 x 6 matrix
# Indexed by the header's second byte: other people's drivers may send either byte order.
_STAMP_AND_FRAME_SIZE = (struct.Struct(">iII"), struct.Struct("<iII"))
_POSE_VALUES = (struct.Struct(">7d"), struct.Struct("<7d"))
_PUT_3, _PUT_4 = struct.Struct("3d").pack_into, struct.Struct("4d").pack_into


def split_stamp(stamp: float) -> tuple[int, int]:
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
    seconds, nanoseconds = split_stamp(sensors.stamp)
    gyro, accel = sensors.gyro.tobytes(), sensors.accel.tobytes()
    pack, names = _packer("24xdd64x24s72x24s72x", frames.imu)
    return pack(HEADER, seconds, nanoseconds, names, 1.0, -1.0, gyro, accel)


def encode_imu_rows(samples: NDArray[np.void], frames: Frames = DEFAULT_FRAMES) -> list[bytes]:
    """`encode_imu` for an array with the fields stamp, accel and gyro."""
    blank = encode_imu(Sensors(), frames)
    size = len(blank)
    row = np.dtype(
        {
            "names": ["seconds", "nanoseconds", "gyro", "accel"],
            "formats": ["<i4", "<u4", "<3f8", "<3f8"],
            "offsets": [4, 8, size - 2 * 96, size - 96],  # a vector and its covariance: 96
            "itemsize": size,
        }
    )
    rows = np.frombuffer(bytearray(blank) * len(samples), row)
    stamps = samples["stamp"]
    stamps = np.where((stamps > -TIME_LIMIT) & (stamps < TIME_LIMIT - 1), stamps, 0.0)
    seconds, fractions = np.divmod(stamps, 1.0)
    carry, rows["nanoseconds"] = np.divmod(np.rint(fractions * 1e9), 1e9)
    rows["seconds"], rows["gyro"], rows["accel"] = (
        seconds + carry,
        samples["gyro"],
        samples["accel"],
    )
    messages: list[bytes] = rows.view(f"V{size}").tolist()
    return messages


def encode_pose(pose: Pose, frames: Frames = DEFAULT_FRAMES) -> bytes:
    """A geometry_msgs/PoseStamped."""
    seconds, nanoseconds = split_stamp(pose.stamp)
    w, x, y, z = pose.attitude.tolist()
    pack, names = _packer("24s4d", frames.world)
    return pack(HEADER, seconds, nanoseconds, names, pose.position.tobytes(), x, y, z, w)


def encode_pose_values(stamp: tuple[int, int], values: tuple[float, ...]) -> bytes:
    """The same, from a ROS time, a position and an xyzw quaternion."""
    pack, names = _packer("7d", WORLD_FRAME)
    return pack(HEADER, *stamp, names, *values)


def decode_pose_into(data: bytes, pose: Pose) -> Pose:
    """Fill a pose, in place, from a geometry_msgs/PoseStamped in any frame."""
    order = data[1] & 1
    seconds, nanoseconds, frame_size = _STAMP_AND_FRAME_SIZE[order].unpack_from(data, 4)
    start = 16 + frame_size + (4 - frame_size) % 8
    p_x, p_y, p_z, x, y, z, w = _POSE_VALUES[order].unpack_from(data, start)
    pose.stamp = join_stamp(seconds, nanoseconds)
    _PUT_3(pose.position.data, 0, p_x, p_y, p_z)
    _PUT_4(pose.attitude.data, 0, w, x, y, z)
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
    pack, names = _packer(f"24s4d{_DIAGONAL}3d24s{_DIAGONAL}", frames.world, frames.body)
    return pack(
        HEADER,
        *split_stamp(state.stamp),
        names,
        state.position.tobytes(),
        *(x, y, z, w),
        *[sigma * sigma for sigma in pose_sigmas],
        *[a * v_x + b * v_y + c * v_z for a, b, c in body_axes],
        state.body_rate.tobytes(),
        *[a * a * s_x + b * b * s_y + c * c * s_z for a, b, c in body_axes],
        *[state.gyro_noise * state.gyro_noise] * 3,
    )


def encode_battery(state: State, frames: Frames = DEFAULT_FRAMES) -> bytes:
    """A sensor_msgs/BatteryState. The voltage is all that a board measures."""
    data = HEADER + _header(state.stamp, frames.body)
    voltage = state.voltage if abs(state.voltage) < 1e6 else math.nan
    data += struct.pack("<7f3x?8x", voltage, *[math.nan] * 6, not math.isnan(voltage))
    return data + struct.pack("<I4xIx", 1, 1)  # two empty strings


def encode_path(stamp: float, points: Array, frames: Frames = DEFAULT_FRAMES) -> bytes:
    """A nav_msgs/Path in the world frame."""
    header = _header(stamp, frames.world)
    data = header + struct.pack("<I", len(points))
    for point in points.tolist():
        data += header
        data += bytes(-len(data) % 8) + struct.pack("<7d", *point, 0, 0, 0, 1)
    return HEADER + data


def encode_clock(stamp: float) -> bytes:
    """A rosgraph_msgs/Clock."""
    return HEADER + struct.pack("<iI", *split_stamp(stamp))


def _header(stamp: float, frame: str) -> bytes:
    name = frame.encode() + b"\0"
    return struct.pack("<iII", *split_stamp(stamp), len(name)) + name + bytes(-len(name) % 4)
