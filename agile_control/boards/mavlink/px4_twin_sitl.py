"""PX4's own SITL build as the board, in lockstep by MAVLink's HIL messages."""

import fcntl
import math
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from pymavlink.dialects.v20 import common as mav

from agile_control.boards.mavlink.frames import KINDS, Codec, is_armed
from agile_control.boards.mavlink.px4 import SLOTS, Px4
from agile_control.boards.mavlink.px4_twin import Twin, lab_parameters
from agile_control.boards.mavlink.twin import imu_fields
from agile_control.boards.twin.sandbox import HOST, PATIENCE, TCP, UDP
from agile_control.boards.twin.sitl import NUMBER, Build, Sitl
from agile_control.config.schema import Config
from agile_control.core.messages import Sensors
from agile_control.core.model import quaternion
from agile_control.errors import InputError

_HIL_PORT, _ITS_PORT, _OUR_PORT = 4560, 14580, 14540
_STOCK_RATE = 200  # Hz, IMU_INTEG_RATE on a board
_INSTANCES = range(100, 200)  # clear of those that a user runs
_RADIO_EVERY, _SLOW_EVERY = 10, 20  # steps
_IMU_FIELDS, _SLOW_FIELDS = 0x003F, 0x1BC0
_FIELD = (0.21, 0.0, -0.43)  # gauss, with north along x
_PRESSURE, _PER_METRE = 1013.25, 0.12  # hPa
# In seconds of wall time. PX4 boots on the wall's clock, and its telemetry is not in lockstep.
_WHILE_SILENT, _FOR_CONTROLS, _FOR_TELEMETRY = 0.01, 2.0, 0.1
_LONGEST_HOLD_UP = 0.1  # s of simulated time, after which a ping is taken as lost
_IDLE = Twin.tune.idle
_MOST_LEAN, _LEAST_THROTTLE, _FULL_SINK = 45, 0.08, 1.0  # deg, and m/s at the stick's end
_LINE = rf"\d+\s+\d+\s+(\w+)\s+({NUMBER})\s+\d+"
# A file's other parameters are of the user's own hardware, such as calibrations and outputs.
_TAKEN = (
    *("MC_", "MPC_", "THR_", "IMU_", "COM_", "NAV_", "RC_MAP_"),
    *("MAN_", "FD_", "LNDMC_", "MAV_FWDEXTSP"),
)
_WIRING = {
    "PWM_MAIN_FUNC5": 2,  # a constant, which shows whether the outputs are live
    "MAV_SYS_ID": 1,
    "IMU_GYRO_RATEMAX": 1000,
    "SDLOG_BACKEND": 0,
    "SDLOG_MODE": -1,
    "SIM_BAT_DRAIN": 0,
    "SIM_BAT_ENABLE": 0,
    "RC_CHAN_CNT": 18,
    "RC3_TRIM": 1000,
    "RC_MAP_ROLL": 1,
    "RC_MAP_PITCH": 2,
    "RC_MAP_THROTTLE": 3,
    "RC_MAP_YAW": 4,
    # The sticks that the simulated pilot is used to.
    "MPC_MAN_TILT_MAX": _MOST_LEAN,
    "MPC_THR_CURVE": 1,
    "MPC_MANTHR_MIN": _LEAST_THROTTLE,
    "MPC_Z_VEL_MAX_DN": _FULL_SINK,
}
_CORNERS = ((1, -1, -1), (1, 1, 1), (-1, 1, -1), (-1, -1, 1))  # forward, right, anticlockwise
_LEVELLING, _OFFBOARD = (8, 0, 1, 2), 7  # in a slot: Stabilized, Manual, Altitude and Position
_CLIMBING = {2 << 16, 3 << 16}  # in a heartbeat: Altitude and Position
_MIXER = {"ROLL": 0.5**0.5, "PITCH": 0.5**0.5, "YAW": 1.0}  # a motor's throttle for a unit torque
_unrotate = quaternion.on_numbers(quaternion.unrotate, 4, 3)


def parameters(config: Config, build: Build) -> dict[str, float]:
    """What differs from stock. A file replaces all but the wiring, and the switches it omits."""
    values = lab_parameters(config)
    if build.parameters:
        values = {name: values[name] for name in values if name.startswith(("RC_MAP_", *SLOTS))}
        values |= Adapter.read(build)
    else:
        values |= {"IMU_GYRO_CUTOFF": 120, "IMU_DGYRO_CUTOFF": 60}
        for (axis, share), pid in zip(_MIXER.items(), Twin.tune.gains(config), strict=True):
            values |= {f"MC_{axis}RATE_{term}": pid[n] / share for n, term in enumerate("PID")}
    vehicle = config.plant_vehicle()
    angle, drag = math.radians(vehicle.arm_angle_deg), 0.05
    sizes = vehicle.arm_length * math.cos(angle), vehicle.arm_length * math.sin(angle), drag
    for rotor, signs in enumerate(_CORNERS):
        for name, sign, size in zip(("PX", "PY", "KM"), signs, sizes, strict=True):
            values[f"CA_ROTOR{rotor}_{name}"] = sign * size
    return values | _WIRING


class Adapter(Sitl):
    """The serial port is one MAVLink instance, with the mode and rate that docs/boards.md gives."""

    name, signature = "PX4", b"PX4 server already running"
    step, boot_time = 0.001, 5.0

    def __init__(self, config: Config, build: Build) -> None:
        program = build.program.resolve()
        if not (data := program.parent.parent / "etc").is_dir():
            raise InputError(f"--firmware {program} must stay in its build folder: it needs {data}")
        self._values = values = parameters(config, build)
        super().__init__(config, _IDLE, values.get("THR_MDL_FAC", 0.0))
        sandbox, instance = self._sandbox, self._free_instance()
        port = f"-u {_ITS_PORT} -o {_OUR_PORT} -m minimal -r {config.link.baud // 20}"
        # The start-up script changes this default after it has read our parameters.
        again = f"param set IMU_INTEG_RATE {values.get('IMU_INTEG_RATE', _STOCK_RATE):.0f}"
        (sandbox.folder / "px4-rc.mavlink").write_text(f"{again}\nmavlink start {port}\n")
        listener, self._line = sandbox.open(TCP, _HIL_PORT + instance), sandbox.open(UDP, _OUR_PORT)
        listener.listen()
        sandbox.start(
            [program, "-d", "-i", instance, "-w", ".", data],
            PATH=os.pathsep.join((str(sandbox.folder), str(program.parent), os.defpath)),
            PX4_SYS_AUTOSTART="10016",
            **{f"PX4_PARAM_{name}": f"{value:.10g}" for name, value in values.items()},
        )
        self._hil, _ = sandbox.wait_for(listener, 4 * PATIENCE).accept()
        sandbox.resources.enter_context(self._hil)
        self._hil_codec = Codec(1, mav.MAV_COMP_ID_USER1, "HIL_ACTUATOR_CONTROLS")
        self._line_codec = Codec(1, mav.MAV_COMP_ID_USER1, "HEARTBEAT", "PING")
        self._incoming = Codec(0, 0, "SET_ATTITUDE_TARGET")
        self._sent, self._drives, self._steps, self._pinged = b"", [0.0] * 4, 0, -math.inf
        self._heartbeat: Any = None
        self._is_in_step = self._has_computer = False

    @staticmethod
    def read(build: Build) -> dict[str, float]:
        values = build.values(_LINE, "QGroundControl's vehicle, component, name, value and type")
        return {name: value for name, value in values.items() if name.startswith(_TAKEN)}

    def emit(self, sensors: Sensors, now: float) -> bytes:
        if self._heartbeat is None:
            raise self._sandbox.failure("has not booted")
        data, self._sent = self._sent, b""
        return data

    def receive(self, data: bytes, now: float) -> bytes:
        """Whole frames go in, so that ours fit between. A ping shows that PX4 has read them."""
        stream = self._incoming.pending + data
        self._has_computer |= bool(self._incoming.feed(data))
        self._tell(stream.removesuffix(self._incoming.pending))
        if now > self._pinged + _LONGEST_HOLD_UP:
            self._pinged = now
            self._tell(self._line_codec.pack("PING", target_system=0, target_component=0))
            while self._pinged == now and self._listen(_FOR_TELEMETRY):
                pass
        return b""

    def _exchange(self, sensors: Sensors, now: float) -> Sequence[float]:
        self._steps += 1
        stamp, data, sticks = round(now * 1e6), b"", self._sticks()
        if self._steps % _RADIO_EVERY == 0 and not self.pilot.radio_is_off:
            data = self._radio_frame(sticks)
        self._hil.sendall(data + self._hil_sensor(sensors, stamp))
        patience, self._is_in_step = _FOR_CONTROLS if self._is_in_step else _WHILE_SILENT, False
        while not self._is_in_step and (data := self._sandbox.read(self._hil, patience)):
            for message in self._hil_codec.feed(data):
                self._is_in_step = message.time_usec >= stamp
                *motors, is_live = message.controls[:5]
                self._drives = [(is_live > 0) * (_IDLE + (1 - _IDLE) * each) for each in motors]
        if self._steps % _SLOW_EVERY == 0 and self._heartbeat is not None:
            self._tell_battery_and_ask_for_mode()
        while self._listen(0.0):
            pass
        if self._steps * self.step < self.boot_time:
            self._sent = b""
        return self._drives

    def _sticks(self) -> tuple[float, ...]:
        """Right, forward, throttle and yaw, from -1 to 1. Call it once a step."""
        pilot, heartbeat = self.pilot, self._heartbeat
        self._is_armed = heartbeat is not None and is_armed(heartbeat)
        if self._is_armed and heartbeat.custom_mode in Px4.pilot_modes:
            throttle = pilot.fly()[0]
        else:
            pilot.rest()
            throttle, pilot.lean = pilot.hover_throttle * self._is_armed, (0.0, 0.0)
        stick = 2 * (throttle - _LEAST_THROTTLE) / (1 - _LEAST_THROTTLE) - 1
        if throttle and heartbeat.custom_mode in _CLIMBING:
            stick = pilot.climb / _FULL_SINK
        forward, left = (math.degrees(angle) / _MOST_LEAN for angle in pilot.lean)
        return -left, forward, stick, -pilot.has_landed  # the last is the gesture that disarms

    def _radio_frame(self, sticks: tuple[float, ...]) -> bytes:
        """The switches are on the channels that the parameters name."""
        values, slots = self._values, [self._values[slot] for slot in SLOTS]
        # Before its first set-point, Offboard runs no controller, and so leaves the lockstep.
        is_manual = self.pilot.takes_over or not self._has_computer
        # With neither kind of slot, the driver or the pilot finds that out in the flight.
        wanted = _LEVELLING if is_manual else (_OFFBOARD, *_LEVELLING)
        slot = next((slots.index(mode) for mode in wanted if mode in slots), 0)
        positions = dict(enumerate(sticks, 1))
        positions[round(values["RC_MAP_FLTMODE"])] = slot / 2.5 - 1
        positions[round(values["RC_MAP_OFFB_SW"])] = -1 if is_manual else 1
        positions[round(values["RC_MAP_KILL_SW"])] = 1 if self.pilot.kills else -1
        clipped = {f"chan{n}_raw": min(max(positions.get(n, -1), -1), 1) for n in range(1, 19)}
        pulses = {name: round(1500 + 500 * position) for name, position in clipped.items()}
        return self._hil_codec.pack("RC_CHANNELS", chancount=18, rssi=100, **pulses)

    def _hil_sensor(self, sensors: Sensors, stamp: int) -> bytes:
        fields, truth = imu_fields([*sensors.accel, *sensors.gyro]), self.pilot.truth
        fields |= {"time_usec": stamp, "fields_updated": _IMU_FIELDS, "temperature": 20}
        if self._steps % _SLOW_EVERY == 0:
            # PX4 takes a reading that never changes for a dead sensor's.
            flicker = 1e-3 * math.sin(self._steps)
            x, y, z = _unrotate(truth.attitude, _FIELD) + flicker
            fields["abs_pressure"] = _PRESSURE - _PER_METRE * truth.position[2] + flicker
            fields.update(xmag=x, ymag=-y, zmag=-z, fields_updated=_IMU_FIELDS | _SLOW_FIELDS)
        return self._hil_codec.pack("HIL_SENSOR", **fields)

    def _tell_battery_and_ask_for_mode(self) -> None:
        codec, volts = self._line_codec, self.sensors.voltage
        cells = [round(1000 * volts) if 0 < volts < 65 else 0] + [0xFFFF] * 9
        rest = dict.fromkeys(("current_battery", "current_consumed", "energy_consumed"), -1)
        rest |= {"temperature": 2000, "battery_remaining": 100}
        data = codec.pack("BATTERY_STATUS", voltages=cells, **rest)
        self._tell(data + codec.command(mav.MAV_CMD_REQUEST_MESSAGE, KINDS["HEARTBEAT"].id))

    def _tell(self, data: bytes) -> None:
        if data:
            self._line.sendto(data, (HOST, _ITS_PORT))

    def _listen(self, timeout: float) -> bytes:
        """Take one datagram from the serial port, if there is one in time."""
        self._sent += (data := self._sandbox.read(self._line, timeout))
        for message in self._line_codec.feed(data):
            if message.msgname == "HEARTBEAT":
                self._heartbeat = message
            else:
                self._pinged = -math.inf
        return data

    def _free_instance(self) -> int:
        """PX4 names a lock and a socket in /tmp by this number, so no two may share it."""
        for instance in _INSTANCES:
            path = Path(f"/tmp/px4_lock-{instance}")
            with suppress(OSError):
                lock = self._sandbox.resources.enter_context(path.open("a"))
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                return instance
        raise self._sandbox.failure("has no free instance number")
