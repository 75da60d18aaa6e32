"""The C library in firmware/ as the simulated board."""

import ctypes
import struct
from functools import cache
from pathlib import Path

import numpy as np

from agile_control.boards.agile import protocol
from agile_control.boards.driver import STOPPED
from agile_control.boards.speed_loop import Motor
from agile_control.boards.twin.device import Device
from agile_control.config.schema import Config
from agile_control.core.codegen import build_library
from agile_control.core.messages import Array, Sensors
from agile_control.resources import share_path

_LAYOUT = """#include "agile_link.h"
const size_t layout[] = {sizeof(agile_board), offsetof(agile_board, command.speed)};
"""
_SENSORS = struct.Struct("I11f")  # agile_sensors
_Floats = ctypes.c_float * 4
_FLOAT32_MAX = float(np.finfo(np.float32).max)
_WRAP_NOTICE = 100_000  # us from the `link-wrap` fault until the counter wraps


@cache
def _library() -> ctypes.CDLL:
    files = {path.name: path.read_text() for path in share_path("firmware").glob("agile_*.[ch]")}
    files["layout.c"] = _LAYOUT

    def write(folder: Path) -> list[Path]:
        for name, text in files.items():
            (folder / name).write_text(text)
        return sorted(folder.glob("*.c"))

    path = build_library("firmware", repr(sorted(files.items())), write, ["-std=c99"])
    return ctypes.PyDLL(str(path))


def _clock(time: float) -> ctypes.c_uint32:
    """A time [s] as the board's wrapping count of microseconds."""
    return ctypes.c_uint32(round(time * 1e6))


class FirmwareDevice(Device):
    """Calls the library as a flight controller's main loop would, and drives motors by throttle."""

    def __init__(self, config: Config, armed: bool) -> None:
        super().__init__(config, armed)
        self._library = library = _library()
        size, place = (ctypes.c_size_t * 2).in_dll(library, "layout")
        self._board = ctypes.create_string_buffer(size)
        self._commanded = np.frombuffer(memoryview(self._board), np.float32, 4, place)
        self._frame = ctypes.create_string_buffer(protocol.SAMPLE_FRAME_SIZE)
        self._measured, self._throttles = _Floats(), _Floats()
        self._stamp = self._stamp_offset = 0  # us
        motor = _Floats(*Motor.from_config(config))
        library.agile_board_init(self._board, motor, _clock(config.link.watchdog))
        if armed:
            self.receive(protocol.encode_command(0, 0, 0, STOPPED), 0.0)

    def emit(self, sensors: Sensors, now: float) -> bytes:
        row = np.concatenate((sensors.accel, sensors.gyro, sensors.rotor_speeds, [sensors.voltage]))
        readings = row.clip(-_FLOAT32_MAX, _FLOAT32_MAX).tolist()
        self._stamp, self._measured[:] = round(sensors.stamp * 1e6), readings[6:10]
        packed = _SENSORS.pack((self._stamp + self._stamp_offset) % protocol.CLOCK_WRAP, *readings)
        self._library.agile_board_sample(self._board, packed, _clock(now), self._frame)
        return self._frame.raw

    def receive(self, data: bytes, now: float) -> bytes:
        size = ctypes.c_size_t(len(data))
        self._library.agile_board_receive(self._board, data, size, _clock(now))
        return b""

    def rotor_speed_commands(self, now: float) -> Array:
        throttles = self._throttles
        self._library.agile_board_throttles(self._board, self._measured, _clock(now), throttles)
        return self._motors.steady_speeds(throttles[:])

    def wrap_stamps(self) -> None:
        self._stamp_offset = -self._stamp - _WRAP_NOTICE


class IdealDevice(FirmwareDevice):
    """Its speed controllers hold the commanded speeds themselves, and perfectly."""

    is_transparent = True

    def rotor_speed_commands(self, now: float) -> Array:
        self.receive(b"", now)  # for its watchdog
        return self._commanded.astype(float)
