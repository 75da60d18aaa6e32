"""PX4's ULog, through pyulog."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from pyulog import ULog

from agile_control.logs.foreign import RPM
from agile_control.logs.imports.autopilot import NOTHING, AutopilotLog, Stream, our_order

_ADVICE = "For more, add High rate and Computer Vision to SDLOG_PROFILE, and use ESC telemetry."
_POSES = ("vehicle_mocap_odometry", "vehicle_visual_odometry", "att_pos_mocap")
_TOPICS = [
    *_POSES,
    *("sensor_combined", "vehicle_local_position", "vehicle_attitude", "vehicle_rates_setpoint"),
    *("esc_status", "actuator_motors", "battery_status"),
]
_QUADROTOR, _FIRST_MOTOR, _ESC_SLOTS = 2, 101, 12  # MAV_TYPE; an output's function; in esc_status


def read(path: Path, notices: list[str]) -> AutopilotLog:
    """All that is intact of the log."""
    log = ULog(str(path), _TOPICS)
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
        function, slots = _FIRST_MOTOR + motor, _each("esc", _ESC_SLOTS)
        time, rpm = _longest(
            stream("esc_status", f"{at}.esc_rpm", where=f"{at}.actuator_function", equals=function)
            for at in slots
        )
        return Stream(time, np.abs(rpm) * RPM)

    order, quaternion = _rotors(log.initial_parameters, notices), _each("q", 4)
    if log.file_corruption:
        notices.append("The log is damaged, and what is intact was read.")
    thrust = stream("vehicle_rates_setpoint", "thrust_body[2]")
    return AutopilotLog(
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
    )


def _rotors(parameters: dict[str, Any], notices: list[str]) -> list[int]:
    """As `our_order` gives them. Before 1.13, PX4 logged no geometry."""
    if parameters.get("MAV_TYPE") != _QUADROTOR:
        return our_order([], [], [], notices)
    forward, right, turn = (
        [parameters.get(f"CA_ROTOR{motor}_{name}", usual) for motor, usual in enumerate(values)]
        for name, values in (("PX", (1, -1, 1, -1)), ("PY", (1, -1, -1, 1)), ("KM", (1, 1, -1, -1)))
    )
    return our_order(forward, right, [one > 0 for one in turn], notices)


def _each(name: str, count: int) -> list[str]:
    return [f"{name}[{index}]" for index in range(count)]


def _longest(streams: Iterable[Stream]) -> Stream:
    return max(streams, key=lambda stream: len(stream.time))
