"""Our messages as the CDR bytes of the standard ROS types, whose quaternions are xyzw."""

import struct

import numpy as np
from numpy.typing import NDArray

from agile_control.messages.cdr import HEADER
from agile_control.messages.sensors import Pose, Sensors
from agile_control.messages.state import State
from agile_control.messages.topics import BODY_FRAME, IMU_FRAME, WORLD_FRAME

TIME_LIMIT = 2**31  # s, of builtin_interfaces/Time


def _frames(*names: str) -> bytes:
    """The frame names that follow a stamp, padded up to the first float64."""
    data = b""
    for name in names:
        data += bytes(-len(data) % 4) + struct.pack("<I", len(name) + 1) + name.encode() + b"\0"
    return data + bytes(-len(data) % 8)


_IMU_FRAMES = _frames(IMU_FRAME)
_POSE_FRAMES = _frames(WORLD_FRAME)
_ODOMETRY_FRAMES = _frames(WORLD_FRAME, BODY_FRAME)
_IMU = struct.Struct(f"<4siI{len(_IMU_FRAMES)}s24xdd64x24s72x24s72x")
_IMU_ROW = np.dtype(
    {
        "names": ["seconds", "nanoseconds", "gyro", "accel"],
        "formats": ["<i4", "<u4", "<3f8", "<3f8"],
        "offsets": [4, 8, _IMU.size - 2 * 96, _IMU.size - 96],  # a vector and its covariance: 96
        "itemsize": _IMU.size,
    }
)
_POSE = struct.Struct(f"<4siI{len(_POSE_FRAMES)}s24s4d")
_ODOMETRY = struct.Struct(f"<4siI{len(_ODOMETRY_FRAMES)}s24s4d288x3d24s288x")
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


def encode_imu(sensors: Sensors) -> bytes:
    """A sensor_msgs/Imu. Its first orientation covariance is -1, for no orientation."""
    seconds, nanoseconds = split_stamp(sensors.stamp)
    gyro, accel = sensors.gyro.tobytes(), sensors.accel.tobytes()
    return _IMU.pack(HEADER, seconds, nanoseconds, _IMU_FRAMES, 1.0, -1.0, gyro, accel)


def encode_imu_rows(samples: NDArray[np.void]) -> list[bytes]:
    """`encode_imu` for an array with the fields stamp, accel and gyro."""
    rows = np.frombuffer(bytearray(encode_imu(Sensors())) * len(samples), _IMU_ROW)
    stamps = samples["stamp"]
    stamps = np.where((stamps > -TIME_LIMIT) & (stamps < TIME_LIMIT - 1), stamps, 0.0)
    seconds, fractions = np.divmod(stamps, 1.0)
    carry, rows["nanoseconds"] = np.divmod(np.rint(fractions * 1e9), 1e9)
    rows["seconds"], rows["gyro"], rows["accel"] = (
        seconds + carry,
        samples["gyro"],
        samples["accel"],
    )
    messages: list[bytes] = rows.view(f"V{_IMU.size}").tolist()
    return messages


def encode_pose(pose: Pose) -> bytes:
    """A geometry_msgs/PoseStamped."""
    seconds, nanoseconds = split_stamp(pose.stamp)
    w, x, y, z = pose.attitude.tolist()
    position = pose.position.tobytes()
    return _POSE.pack(HEADER, seconds, nanoseconds, _POSE_FRAMES, position, x, y, z, w)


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


def encode_odometry(state: State) -> bytes:
    """A nav_msgs/Odometry, with the twist in the body frame and the covariances unknown."""
    w, x, y, z = state.attitude.tolist()
    v_x, v_y, v_z = state.velocity.tolist()
    t_x, t_y, t_z = 2 * (z * v_y - y * v_z), 2 * (x * v_z - z * v_x), 2 * (y * v_x - x * v_y)
    return _ODOMETRY.pack(
        HEADER,
        *split_stamp(state.stamp),
        _ODOMETRY_FRAMES,
        state.position.tobytes(),
        *(x, y, z, w),
        v_x + w * t_x + z * t_y - y * t_z,
        v_y + w * t_y + x * t_z - z * t_x,
        v_z + w * t_z + y * t_x - x * t_y,
        state.body_rate.tobytes(),
    )
