"""PX4's ULog, through pyulog."""

import io
from collections.abc import Iterable
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np
from pyulog import ULog

from agile_control.errors import InputError
from agile_control.logs.foreign import RPM
from agile_control.logs.imports.autopilot import (
    NOTHING,
    AutopilotLog,
    Stream,
    frame_notices,
    our_order,
)
from agile_control.logs.imports.topics import Imported

_ADVICE = "For more, add High rate and Computer Vision to SDLOG_PROFILE, and use ESC telemetry."
_POSES = ("vehicle_mocap_odometry", "vehicle_visual_odometry", "att_pos_mocap")
_TOPICS = [
    *_POSES,
    *("sensor_combined", "vehicle_local_position", "vehicle_attitude", "vehicle_rates_setpoint"),
    *("esc_status", "actuator_motors", "battery_status"),
]
_QUADROTOR, _FIRST_MOTOR, _ESC_SLOTS = 2, 101, 12  # MAV_TYPE; an output's function; in esc_status


def read(path: Path) -> Imported:
    """All that is intact of the log."""
    try:
        with redirect_stdout(io.StringIO()):  # it prints a line for each damaged message
            log = ULog(str(path), _TOPICS)
    except Exception as error:  # pyulog raises whatever a damaged definition leads to
        raise InputError(f"{path}: this PX4 log cannot be read: {error}") from error
    data = {one.name: one.data for one in log.data_list if one.multi_id == 0}

    def stream(name: str, *fields: str, where: str = "", equals: int = 1) -> Stream:
        found = data.get(name, {})
        if not all(field in found for field in (*fields, where or "timestamp")):
            return NOTHING
        rows = found[where] == equals if where else slice(None)
        sampled = found.get("timestamp_sample", found["timestamp"])
        time = (sampled if sampled.all() else found["timestamp"]) / 1e6
        with np.errstate(invalid="ignore"):  # PX4 leaves signalling NaNs
            return Stream(time[rows], np.array([found[one][rows] for one in fields], float).T)

    def speed(motor: int) -> Stream:
        time, rpm = _longest(
            stream(
                "esc_status",
                f"esc[{slot}].esc_rpm",
                where=f"esc[{slot}].actuator_function",
                equals=_FIRST_MOTOR + motor,
            )
            for slot in range(_ESC_SLOTS)
        )
        return Stream(time, np.abs(rpm) * RPM)

    parameters, quaternion = log.initial_parameters, _each("q", 4)
    order, is_reversed = _rotors(parameters)
    notices = frame_notices(order, is_reversed)
    order = [] if notices else order
    if log.file_corruption:
        notices.append("The log is damaged, and what is intact was read.")
    thrust = stream("vehicle_rates_setpoint", "thrust_body[2]")
    return AutopilotLog(
        path,
        _ADVICE,
        imu=stream("sensor_combined", *_each("accelerometer_m_s2", 3), *_each("gyro_rad", 3)),
        poses=_longest(
            stream(name, *position, *quaternion)
            for name in _POSES
            for position in (_each("position", 3), "xyz")
        ),
        position=stream("vehicle_local_position", *"xyz", "vx", "vy", "vz", where="xy_valid"),
        attitude=stream("vehicle_attitude", *quaternion),
        rotor_speeds=[speed(motor) for motor in order],
        throttles=[stream("actuator_motors", f"control[{motor}]") for motor in order],
        throttle=Stream(thrust.time, -thrust.values),
        rate_commands=stream("vehicle_rates_setpoint", "roll", "pitch", "yaw"),
        voltage=stream("battery_status", "voltage_v"),
        notices=notices,
    ).imported()


def _rotors(parameters: dict[str, Any]) -> tuple[list[int], bool]:
    """Their order, and whether they are reversed. Before 1.13, PX4 logged no geometry."""
    if parameters.get("MAV_TYPE") != _QUADROTOR:
        return [], False
    forward, right, turn = (
        [parameters.get(f"CA_ROTOR{motor}_{name}", usual) for motor, usual in enumerate(values)]
        for name, values in (("PX", (1, -1, 1, -1)), ("PY", (1, -1, -1, 1)), ("KM", (1, 1, -1, -1)))
    )
    order = our_order(forward, right)
    return order, bool(order) and turn[order[0]] > 0


def _each(name: str, count: int) -> list[str]:
    return [f"{name}[{index}]" for index in range(count)]


def _longest(streams: Iterable[Stream]) -> Stream:
    return max(streams, key=lambda stream: len(stream.time))
