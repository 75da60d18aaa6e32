"""ArduPilot's binary log, through pymavlink."""

import struct
from collections.abc import Callable
from contextlib import closing
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from pymavlink.DFReader import DFReader_binary, null_term
from scipy.spatial.transform import Rotation

from agile_control.logs.foreign import RPM
from agile_control.logs.imports.autopilot import NOTHING, AutopilotLog, Stream, our_order
from agile_control.logs.series import quaternions

_ADVICE = "For more, add Fast Attitude and Fast IMU to LOG_BITMASK, and use ESC telemetry."
_QUADROTOR, _FIRST_MOTOR = 1, 33  # FRAME_CLASS; SERVOn_FUNCTION
# By FRAME_TYPE: each motor's bearing from the nose [deg], and whether they turn against ours.
_FRAMES = {
    1: ((45, -135, -45, 135), False),
    3: ((45, -135, -45, 135), True),
    12: ((135, 45, -135, -45), False),
    13: ((45, -45, -135, 135), False),
    14: ((45, 135, -135, -45), False),
    18: ((135, 45, -135, -45), True),
}
_HAS_POSITION = 1 << 3 | 1 << 4  # in the filter's status: relative, or absolute
_SLACK = 528  # bytes that may follow the last message of a whole log, by pymavlink's rule


class _Reader(DFReader_binary):  # type: ignore[misc]
    """Indexes the log. Its messages are then taken a column at a time, which is far quicker."""

    def init_clock(self) -> None:
        """The time of day is not needed, and without a GPS its search reads every message."""

    def columns(self, name: str) -> dict[str, Any]:
        """Each field of the messages of one name, in its logged unit."""
        if name not in self.name_to_id:
            return {}
        layout = self.formats[self.name_to_id[name]]
        unpack, last = struct.Struct(layout.msg_struct).unpack_from, self.data_len - layout.len
        rows = [unpack(self.data_map, at + 3) for at in self.offsets[layout.type] if at <= last]
        fields = zip(layout.columns, zip(*rows, strict=True), layout.msg_mults, strict=False)
        return {key: np.array(one) * unit if unit else np.array(one) for key, one, unit in fields}


def read(path: Path, notices: list[str]) -> AutopilotLog:
    """All that is intact of the log."""
    with closing(_Reader(str(path))) as reader:
        log = _gathered(cache(reader.columns), notices)
        intact = sum(one.len * len(reader.offsets[n]) for n, one in reader.formats.items())
    if (lost := reader.data_len - intact) > _SLACK:
        notices.append(f"The log is damaged: {lost} of {reader.data_len} bytes were not read.")
    return log


def _gathered(columns: Callable[[str], dict[str, Any]], notices: list[str]) -> AutopilotLog:
    def stream(name: str, fields: str, instance: str = "", number: int = 0) -> Stream:
        found = columns(name)
        if not all(field in found for field in ("TimeUS", *fields.split())):
            return NOTHING
        rows = found[instance] == number if instance in found else slice(None)
        values = np.array([found[field][rows] for field in fields.split()], float).T
        return Stream(found["TimeUS"][rows] / 1e6, values)

    def scaled(stream: Stream, factor: float, zero: float = 0.0) -> Stream:
        return Stream(stream.time, (stream.values - zero) * factor)

    named = columns("PARM")
    names = [null_term(name) for name in named.get("Name", np.zeros(0)).tolist()]
    parameters = dict(zip(names, named.get("Value", ()), strict=True))
    outputs = _outputs(parameters, notices)
    low, high = parameters.get("MOT_PWM_MIN") or 1000, parameters.get("MOT_PWM_MAX") or 2000
    angles = "R P Y" if "R" in columns("VISP") else "Roll Pitch Yaw"
    position, status = stream("XKF1", "PN PE PD VN VE VD", "C"), stream("XKF4", "SS", "C")
    if len(position.time) and len(status.time):
        has_position = status.values[:, 0].astype(int) & _HAS_POSITION > 0
        valid = np.interp(position.time, status.time, has_position) == 1
        position = Stream(position.time[valid], position.values[valid])
    return AutopilotLog(
        _ADVICE,
        imu=stream("IMU", "AccX AccY AccZ GyrX GyrY GyrZ", "I"),
        poses=_with_quaternion(stream("VISP", f"PX PY PZ {angles}")),
        position=position,
        attitude=_with_quaternion(stream("ATT", "Roll Pitch Yaw")),
        rotor_speeds=[scaled(stream("ESC", "RPM", "Instance", one - 1), RPM) for one in outputs],
        throttles=[scaled(stream("RCOU", f"C{one}"), 1 / (high - low), low) for one in outputs],
        throttle=stream("RATE", "AOut"),
        rate_commands=scaled(stream("RATE", "RDes PDes YDes"), np.pi / 180),
        voltage=stream("BAT", "Volt", "Inst" if "Inst" in columns("BAT") else "Instance"),
    )


def _outputs(parameters: dict[str, float], notices: list[str]) -> list[int]:
    """The numbers of the outputs that drive our four rotors, if any do."""
    frame = parameters.get("FRAME_TYPE", -1) if parameters.get("FRAME_CLASS") == _QUADROTOR else -1
    bearings, is_reversed = _FRAMES.get(int(frame), ((), False))
    angles = np.radians(bearings)
    order = our_order(np.cos(angles), np.sin(angles), [is_reversed] * 4, notices)
    by_function = {parameters.get(f"SERVO{n}_FUNCTION"): n for n in range(32, 0, -1)}
    return [by_function.get(_FIRST_MOTOR + motor, motor + 1) for motor in order]


def _with_quaternion(stream: Stream) -> Stream:
    """In place of the last three columns, which are roll, pitch and yaw in degrees."""
    time, values = stream.sound()
    if not len(time):
        return NOTHING
    turns = Rotation.from_euler("xyz", values[:, -3:], degrees=True)
    return Stream(time, np.hstack([values[:, :-3], quaternions(turns)]))
