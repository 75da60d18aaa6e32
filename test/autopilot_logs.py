"""One of our flights, written as PX4, ArduPilot and Motive would have kept it.

The frames are changed here component by component, and not as the readers do it.
"""

import struct

import numpy as np
from foreign_logs import group
from scipy.spatial.transform import Rotation

_DATAFLASH_CODES = {"Q": "Q", "B": "B", "f": "f", "H": "H", "I": "I", "N": "16s", "c": "h"}


def down(vectors):
    """Forward-left-up to forward-right-down."""
    return vectors * [1, -1, -1]


def north_east_down(columns):
    """The times, positions and rotation matrices of the poses."""
    posed = np.isfinite(columns["p_x"])
    east, north, up = group(columns, "p")[posed].T
    ours = Rotation.from_quat(group(columns, "q", "xyzw")[posed]).as_matrix()
    theirs = ours[:, [1, 0, 2]] * [[1], [1], [-1]] * [1, -1, -1]
    return columns["t"][posed], np.column_stack([north, east, -up]), Rotation.from_matrix(theirs)


def write_ulog(path, columns, poses="vehicle_visual_odometry", esc_step=2, **parameters):
    """By default, motors 1 to 4 are front right, rear left, front left, rear right."""
    time, (pose_time, position, attitude) = columns["t"], north_east_down(columns)
    wxyz, rpm = np.roll(attitude.as_quat(), 1, axis=1), group(columns, "rotor", "2413") * 30 / np.pi
    velocity = np.gradient(position, pose_time, axis=0)
    imu = np.hstack([down(group(columns, "gyro")), down(group(columns, "accel"))])
    # The ESCs report in another order than the motors' numbers.
    escs = np.column_stack([c for m in (3, 0, 1, 2) for c in (rpm[:, m], 101 + m + 0 * time)])
    estimate = np.column_stack([position, velocity, np.full(len(position), poses is not None)])
    streams = {
        "sensor_combined": ("float[3] gyro_rad;float[3] accelerometer_m_s2;", time, imu),
        "esc_status": ("esc_report[4] esc;", time[::esc_step], escs[::esc_step]),
        "vehicle_attitude": ("float[4] q;", pose_time, wxyz),
        "vehicle_local_position": (
            "".join(f"float {name};" for name in ["x", "y", "z", "vx", "vy", "vz", "xy_valid"]),
            pose_time[::4],
            estimate[::4],
        ),
    }
    if poses:
        streams[poses] = "float[3] position;float[4] q;", pose_time, np.hstack([position, wxyz])

    def message(kind, body):
        return struct.pack("<HB", len(body), ord(kind)) + body

    parts = [b"ULog\x01\x12\x35\x01" + bytes(8)]
    parts.append(message("F", b"esc_report:float esc_rpm;float actuator_function;"))
    for name, (fields, *_) in streams.items():
        parts.append(message("F", f"{name}:uint64_t timestamp;{fields}".encode()))
    for name, value in ({"MAV_TYPE": 2} | parameters).items():
        key = f"float {name}".encode()
        parts.append(message("P", bytes([len(key)]) + key + struct.pack("<f", value)))
    rows = []
    for number, (name, (_, times, values)) in enumerate(streams.items()):
        parts.append(message("A", struct.pack("<BH", 0, number) + name.encode()))
        for t, row in zip(times, values.astype("<f4"), strict=True):
            rows.append(
                (t, message("D", struct.pack("<HQ", number, round(t * 1e6)) + row.tobytes()))
            )
    rows += [(t, message("S", bytes.fromhex("2f731320250cbb12"))) for t in time[::10]]  # sync
    path.write_bytes(b"".join(parts + [data for _, data in sorted(rows)]))
    return path


def write_dataflash(path, columns, frame=12, order="3241"):
    """`order` has our numbers of motors 1 to 4, which are on outputs 9 to 12. IMU 1 is dead."""
    time, (pose_time, position, attitude) = columns["t"], north_east_down(columns)
    angles = attitude.as_euler("ZYX", degrees=True)[:, ::-1]
    imu = np.hstack([down(group(columns, "gyro")), down(group(columns, "accel"))])
    rpm = group(columns, "rotor", order) * 30 / np.pi
    settings = {"FRAME_CLASS": 1, "FRAME_TYPE": frame}
    settings |= {f"SERVO{9 + motor}_FUNCTION": 33 + motor for motor in range(4)}
    streams = {
        ("PARM", "QNf", "Name,Value"): [(0, k.encode(), v) for k, v in settings.items()],
        ("IMU", "QBffffff", "I,GyrX,GyrY,GyrZ,AccX,AccY,AccZ"): [
            (t, unit, *row * (1 - unit))
            for t, row in zip(time, imu, strict=True)
            for unit in (0, 1)
        ],
        ("VISP", "Qffffff", "PX,PY,PZ,R,P,Y"): np.column_stack([pose_time, position, angles]),
        ("ATT", "Qccc", "Roll,Pitch,Yaw"): [
            (t, *np.rint(100 * row).astype(int)) for t, row in zip(pose_time, angles, strict=True)
        ],
        ("ESC", "QBf", "Instance,RPM"): [
            (t, 8 + motor, row[motor])
            for t, row in zip(time, rpm, strict=True)
            for motor in range(4)
        ],
    }
    parts, rows = [], []
    for number, ((name, codes, fields), messages) in enumerate(streams.items(), 1):
        layout = struct.Struct("<3B" + "".join(map(_DATAFLASH_CODES.get, codes)))
        texts = name.encode(), codes.encode(), f"TimeUS,{fields}".encode()
        parts.append(struct.pack("<5B4s16s64s", 0xA3, 0x95, 0x80, number, layout.size, *texts))
        rows += [(t, layout.pack(0xA3, 0x95, number, round(t * 1e6), *r)) for t, *r in messages]
    path.write_bytes(b"".join(parts + [data for _, data in sorted(rows)]))
    return path


def motive_text(columns, early=0.0, y_up=True):
    """In millimetres, with a parked body before the vehicle and a marker after it.

    Its clock is `early` seconds behind the flight's. The markers are hidden in the tenth frame.
    """
    posed = np.isfinite(columns["p_x"])
    time, (x, y, z) = columns["t"][posed] - early, 1000 * group(columns, "p")[posed].T
    qx, qy, qz, qw = group(columns, "q", "xyzw")[posed].T
    body = (qx, qz, -qy, qw, x, z, -y) if y_up else (qx, qy, qz, qw, x, y, z)
    lines = [
        "Format Version,1.25,Take Name,Take 3,Take Notes,,Rotation Type,Quaternion,"
        "Length Units,Millimeters,Coordinate Space,Global",
        "",
        ",Type" + ",Rigid Body" * 15 + ",Rigid Body Marker" * 3,
        ",Name" + ",Gate" * 7 + ",Quad 1" * 8 + ",Quad 1:Marker1" * 3,
        ",ID" + ",7" * 7 + ",8" * 11,
        ",Parent" + "," * 18,
        "," + (",Rotation" * 4 + ",Position" * 3) * 2 + ",Mean Marker Error" + ",Position" * 3,
        "Frame,Time (Seconds),X,Y,Z,W,X,Y,Z,X,Y,Z,W,X,Y,Z,,X,Y,Z",
    ]
    for frame, (t, *pose) in enumerate(zip(time, *body, strict=True)):
        cells = [""] * 11 if frame == 9 else [f"{one:.6f}" for one in (*pose, 0.2, 1, 2, 3)]
        lines.append(f"{frame},{t:.6f},0,0,0,1,500,900,700,{','.join(cells)}")
    return "\n".join(lines) + "\n"
