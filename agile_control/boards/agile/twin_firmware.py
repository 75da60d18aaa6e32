"""The C library in firmware/ as the simulated board, driving motors by throttle."""

import ctypes
import struct
from functools import cache
from pathlib import Path

from agile_control.boards.agile import protocol
from agile_control.boards.agile.twin_device import AgileDevice
from agile_control.boards.speed_loop import Motor
from agile_control.boards.twin.motors import ThrottleMotors
from agile_control.config.schema import Config
from agile_control.core.codegen import build_library
from agile_control.core.messages import Array
from agile_control.resources import share_path

_SIZE_SOURCE = '#include "agile_link.h"\nconst size_t board_size = sizeof(agile_board);\n'
_SENSORS = struct.Struct("I11f")  # agile_sensors
_Floats = ctypes.c_float * 4


@cache
def _library() -> ctypes.CDLL:
    files = {path.name: path.read_text() for path in share_path("firmware").glob("agile_*.[ch]")}
    files["size.c"] = _SIZE_SOURCE

    def write(folder: Path) -> list[Path]:
        for name, text in files.items():
            (folder / name).write_text(text)
        return sorted(folder.glob("*.c"))

    path = build_library("firmware", repr(sorted(files.items())), write, ["-std=c99"])
    library = ctypes.CDLL(str(path))
    pointer, clock = ctypes.c_void_p, ctypes.c_uint32
    library.agile_board_init.argtypes = [pointer, pointer, clock]
    library.agile_board_receive.argtypes = [pointer, pointer, ctypes.c_size_t, clock]
    library.agile_board_sample.argtypes = [pointer, pointer, clock, pointer]
    library.agile_board_throttles.argtypes = [pointer, pointer, clock, pointer]
    return library


class FirmwareDevice(AgileDevice):
    """Calls the library as a flight controller's main loop would."""

    def __init__(self, config: Config, armed: bool) -> None:
        super().__init__()
        self._library = _library()
        self._board = ctypes.create_string_buffer(
            ctypes.c_size_t.in_dll(self._library, "board_size").value
        )
        self._motors = ThrottleMotors(config)
        self._frame = ctypes.create_string_buffer(protocol.SAMPLE_FRAME_SIZE)
        self._measured, self._throttles = _Floats(), _Floats()
        self._library.agile_board_init(
            self._board, _Floats(*Motor.from_config(config)), round(config.link.watchdog * 1e6)
        )
        if armed:
            stop = protocol.Command(0, 0, 0, (0.0,) * 4)
            self.receive(protocol.encode_command(stop), 0.0)

    def _encode(self, stamp: int, now: int, readings: tuple[float, ...]) -> bytes:
        self._measured[:] = list(readings[6:10])
        sensors = _SENSORS.pack(stamp, *readings)
        self._library.agile_board_sample(self._board, sensors, now, self._frame)
        return self._frame.raw

    def receive(self, data: bytes, now: float) -> bytes:
        self._library.agile_board_receive(self._board, data, len(data), protocol.microseconds(now))
        return b""

    def rotor_speed_commands(self, now: float) -> Array:
        self._library.agile_board_throttles(
            self._board, self._measured, protocol.microseconds(now), self._throttles
        )
        return self._motors.steady_speeds(self._throttles)
