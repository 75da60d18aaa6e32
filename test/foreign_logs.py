"""One of our flights, written out again as other people's loggers would have kept it."""

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from agile_control.core.messages import topics
from agile_control.logs.imports.csv_log import HEADER

EPOCH = 1_700_000_000.0  # s
ESC_TYPE = "their_msgs/msg/EscStatus"
_ESC = "std_msgs/Header header\nEscItem[] items\n" + "=" * 80 + "\nMSG: their_msgs/EscItem\n"
_ESC += "float32 voltage\nint32 rpm\n"


def columns_of(bag, start=0.0, end=np.inf):
    """The columns of a CSV log by name. A pose is on the row of the next sample."""
    sensors, poses = bag.table(topics.SENSORS), bag.poses()
    time = sensors["stamp"]
    pose = np.full((len(time) + 1, 7), np.nan)
    rows = np.searchsorted(time, poses["stamp"] - 1e-9)
    pose[rows] = np.hstack([poses["position"], poses["attitude"]])
    parts = [time, sensors["accel"], sensors["gyro"], pose[:-1], sensors["rotor_speeds"]]
    table = np.column_stack([*parts, bag.table(topics.ROTOR_COMMAND)["speeds"]])
    names = [*HEADER.split(","), *(f"cmd_{number}" for number in "1234")]
    return dict(zip(names, table[(time >= start) & (time < end)].T, strict=True))


def group(columns, stem, ends="xyz"):
    return np.column_stack([columns[f"{stem}_{end}"] for end in ends])


def as_text(columns):
    """Empty cells stand for NaN."""
    rows = np.column_stack(list(columns.values())).tolist()
    lines = [",".join(columns), *(",".join(f"{cell:.6f}" for cell in row) for row in rows)]
    return "\n".join(lines).replace("nan", "") + "\n"


def write_csv(path, columns):
    path.write_text(as_text(columns))
    return path


def write_bag(path, columns, ros1=False, order="1234"):
    """`/fcu/imu`, the frames `quad` and `wand` on `/tf`, and rpm in `order` on `/fcu/esc`."""
    store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_JAZZY)
    store.register(get_types_from_msg(_ESC, ESC_TYPE))
    if ros1:
        transforms = "geometry_msgs/TransformStamped[] transforms"
        store.register(get_types_from_msg(transforms, "tf2_msgs/msg/TFMessage"))

    def make(kind, *fields):
        return store.types[kind.replace("/", "/msg/")](*fields)

    def header(time):
        stamp = make(
            "builtin_interfaces/Time", int(EPOCH + time // 1), round(time % 1 * 1e9) % 10**9
        )
        return make("std_msgs/Header", *[0] * ros1, stamp, "world")

    def transform(time, frame, position, wxyz):
        turn = make("geometry_msgs/Quaternion", *wxyz[1:], wxyz[0])
        moved = make("geometry_msgs/Transform", make("geometry_msgs/Vector3", *position), turn)
        return make("geometry_msgs/TransformStamped", header(time), frame, moved)

    kinds = {
        "/fcu/imu": "sensor_msgs/msg/Imu",
        "/tf": "tf2_msgs/msg/TFMessage",
        "/fcu/esc": ESC_TYPE,
    }
    encode, unknown = store.serialize_ros1 if ros1 else store.serialize_cdr, np.zeros(9)
    streams = [columns["t"], *(group(columns, stem) for stem in ("accel", "gyro", "p"))]
    streams += [group(columns, "q", "wxyz"), group(columns, "rotor", order) * 30 / np.pi]
    with rosbag1.Writer(path) if ros1 else rosbag2.Writer(path, version=9) as writer:
        links = {t: writer.add_connection(t, kind, typestore=store) for t, kind in kinds.items()}
        for row, (time, accel, gyro, position, wxyz, rpm) in enumerate(zip(*streams, strict=True)):
            time, level = round(time, 6), make("geometry_msgs/Quaternion", 0, 0, 0, 1)
            gyro, accel = (make("geometry_msgs/Vector3", *one) for one in (gyro, accel))
            imu = header(time), level, unknown, gyro, unknown, accel, unknown
            messages = {"/fcu/imu": make("sensor_msgs/Imu", *imu)}
            if np.isfinite(position).all():
                still = transform(time, "wand", [1, 2, 3], [1, 0, 0, 0])
                frames = [still, transform(time, "quad", position, wxyz)]
                messages["/tf"] = make("tf2_msgs/TFMessage", frames)
            if row % 2 == 0:
                items = [make("their_msgs/EscItem", 16.0, round(one)) for one in rpm]
                messages["/fcu/esc"] = make("their_msgs/EscStatus", header(time), items)
            for topic, message in messages.items():
                logged = round((EPOCH + time) * 1e9)
                writer.write(links[topic], logged, encode(message, kinds[topic]))
    return path
