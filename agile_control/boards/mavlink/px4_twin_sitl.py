"""PX4's own SITL build as the board, in lockstep by MAVLink's HIL messages."""

import fcntl
import math
import os
import socket
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from pymavlink.dialects.v20 import common as mav

from agile_control.boards.mavlink.frames import Codec
from agile_control.boards.mavlink.px4_twin_setup import IDLE, Radio, parameters
from agile_control.boards.twin.sandbox import PATIENCE
from agile_control.boards.twin.sitl import Build, Sitl
from agile_control.config.schema import Config
from agile_control.core.messages import Sensors
from agile_control.core.model import quaternion
from agile_control.errors import InputError

_HOST, _HIL_PORT, _ITS_PORT, _OUR_PORT = "127.0.0.1", 4560, 14580, 14540
_STOCK_RATE = 200  # Hz, IMU_INTEG_RATE on a board
_INSTANCES = range(100, 200)  # clear of those that a user runs
_RADIO_EVERY, _SLOW_EVERY = 10, 20  # steps
_IMU_FIELDS, _SLOW_FIELDS = 0x003F, 0x1BC0
_FIELD = (0.21, 0.0, -0.43)  # gauss, with north along x
_PRESSURE, _PER_METRE = 1013.25, 0.12  # hPa
# In seconds of wall time. PX4 boots on the wall's clock, and its telemetry is not in lockstep.
_WHILE_SILENT, _FOR_CONTROLS, _FOR_TELEMETRY = 0.01, 2.0, 0.1
_LONGEST_HOLD_UP = 0.1  # s of simulated time, after which a ping is taken as lost
_unrotate = quaternion.on_numbers(quaternion.unrotate, 4, 3)


class Adapter(Sitl):
    """The serial port is one MAVLink instance, with the mode and rate that docs/boards.md gives."""

    name, signature = "PX4", b"PX4 server already running"
    step, boot_time = 0.001, 5.0

    def __init__(self, config: Config, build: Build) -> None:
        program = build.program.resolve()
        if not (data := program.parent.parent / "etc").is_dir():
            raise InputError(f"--firmware {program} must stay in its build folder: it needs {data}")
        values = parameters(config, build.parameters)
        self._radio = Radio(values)
        super().__init__(config, build, IDLE, values.get("THR_MDL_FAC", 0.0))
        sandbox, instance = self._sandbox, self._free_instance()
        port = f"-u {_ITS_PORT} -o {_OUR_PORT} -m minimal -r {config.link.baud // 20}"
        # The start-up script changes this default after it has read our parameters.
        again = f"param set IMU_INTEG_RATE {values.get('IMU_INTEG_RATE', _STOCK_RATE):.0f}"
        (sandbox.folder / "px4-rc.mavlink").write_text(f"{again}\nmavlink start {port}\n")
        listener = sandbox.new_socket(socket.SOCK_STREAM)
        listener.bind((_HOST, _HIL_PORT + instance))
        listener.listen()
        self._line = sandbox.new_socket(socket.SOCK_DGRAM)
        self._line.bind((_HOST, _OUR_PORT))
        sandbox.start(
            [program, "-d", "-i", instance, "-w", ".", data],
            PATH=os.pathsep.join((str(sandbox.folder), str(program.parent), os.defpath)),
            PX4_SYS_AUTOSTART="10016",
            **{f"PX4_PARAM_{name}": f"{value:.10g}" for name, value in values.items()},
        )
        if not sandbox.is_readable(listener, 4 * PATIENCE):
            raise sandbox.failure("has not connected")
        self._hil = sandbox.resources.enter_context(listener.accept()[0])
        self._hil.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._hil_codec = Codec(
            1, mav.MAV_COMP_ID_USER1, [mav.MAVLINK_MSG_ID_HIL_ACTUATOR_CONTROLS]
        )
        wanted = (mav.MAVLINK_MSG_ID_HEARTBEAT, mav.MAVLINK_MSG_ID_PING)
        self._line_codec = Codec(1, mav.MAV_COMP_ID_USER1, wanted)
        self._incoming = Codec(0, 0, [mav.MAVLINK_MSG_ID_SET_ATTITUDE_TARGET])
        self._sent, self._drives = b"", [0.0] * 4
        self._heartbeat: mav.MAVLink_heartbeat_message | None = None
        self._is_in_step, self._steps, self._pinged = False, 0, -math.inf

    def emit(self, sensors: Sensors, now: float) -> bytes:
        if self._heartbeat is None:
            raise self._sandbox.failure("has not booted")
        data, self._sent = self._sent, b""
        return data

    def receive(self, data: bytes, now: float) -> bytes:
        """Whole frames go in, so that ours fit between. A ping shows that PX4 has read them."""
        stream = self._incoming.pending + data
        self._radio.has_computer |= bool(self._incoming.feed(data))
        self._tell(stream[: len(stream) - len(self._incoming.pending)])
        if now > self._pinged + _LONGEST_HOLD_UP:
            self._pinged = now
            self._tell(self._line_codec.pack(mav.MAVLink_ping_message(0, 0, 0, 0)))
            while self._pinged == now and self._listen(_FOR_TELEMETRY):
                pass
        return b""

    def _exchange(self, sensors: Sensors, now: float) -> Sequence[float]:
        self._steps += 1
        stamp, pack = round(now * 1e6), self._hil_codec.pack
        data, channels = b"", self._radio.channels(self._pilot, self._heartbeat)
        if self._steps % _RADIO_EVERY == 0 and not self._pilot.radio_is_off:
            data = pack(mav.MAVLink_rc_channels_message(0, len(channels), *channels, 100))
        self._hil.sendall(data + pack(self._hil_sensor(sensors, stamp)))
        self._await_controls(stamp)
        if self._steps % _SLOW_EVERY == 0 and self._heartbeat is not None:
            self._tell_battery_and_ask_for_mode(sensors.voltage)
        while self._listen(0.0):
            pass
        if self._steps * self.step < self.boot_time:
            self._sent = b""
        return self._drives

    def _await_controls(self, stamp: int) -> None:
        patience = _FOR_CONTROLS if self._is_in_step else _WHILE_SILENT
        self._is_in_step = False
        while not self._is_in_step and self._sandbox.is_readable(self._hil, patience):
            for message in self._hil_codec.feed(self._sandbox.receive(self._hil)):
                self._is_in_step = message.time_usec >= stamp
                *motors, is_live = message.controls[:5]
                self._drives = [(is_live > 0) * (IDLE + (1 - IDLE) * each) for each in motors]

    def _hil_sensor(self, sensors: Sensors, stamp: int) -> mav.MAVLink_message:
        truth, is_slow = self._pilot.truth, self._steps % _SLOW_EVERY == 0
        field = _unrotate(truth.attitude, _FIELD).tolist() if is_slow else _FIELD
        # PX4 takes a reading that never changes for a dead sensor's.
        flicker = 1e-3 * math.sin(self._steps)
        vectors = sensors.accel, sensors.gyro, [part + flicker for part in field]
        readings = (
            sign * part for each in vectors for sign, part in zip((1, -1, -1), each, strict=True)
        )
        pressure = _PRESSURE - _PER_METRE * truth.position[2] + flicker
        fields = _IMU_FIELDS | _SLOW_FIELDS * is_slow
        return mav.MAVLink_hil_sensor_message(stamp, *readings, pressure, 0, 0, 20, fields)

    def _tell_battery_and_ask_for_mode(self, voltage: float) -> None:
        cells = [round(1000 * voltage) if 0 < voltage < 65 else 0] + [0xFFFF] * 9
        battery = mav.MAVLink_battery_status_message(0, 0, 0, 2000, cells, -1, -1, -1, 100)
        ask = mav.MAV_CMD_REQUEST_MESSAGE, 0, mav.MAVLINK_MSG_ID_HEARTBEAT, *[0] * 6
        request = mav.MAVLink_command_long_message(1, 1, *ask)
        self._tell(self._line_codec.pack(battery) + self._line_codec.pack(request))

    def _tell(self, data: bytes) -> None:
        if data:
            self._line.sendto(data, (_HOST, _ITS_PORT))

    def _listen(self, timeout: float) -> bool:
        """Take one datagram from the serial port, if there is one in time."""
        if not self._sandbox.is_readable(self._line, timeout):
            return False
        self._sent += (data := self._line.recv(65536))
        for message in self._line_codec.feed(data):
            if message.get_msgId() == mav.MAVLINK_MSG_ID_HEARTBEAT:
                self._heartbeat = message
            else:
                self._pinged = -math.inf
        return True

    def _free_instance(self) -> int:
        """PX4 names a lock and a socket in /tmp by this number, so no two may share it."""
        for instance in _INSTANCES:
            path = Path(f"/tmp/px4_lock-{instance}")
            with suppress(OSError):
                lock = self._sandbox.resources.enter_context(path.open("a"))
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                return instance
        raise self._sandbox.failure("has no free instance number")
