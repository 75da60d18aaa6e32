"""ArduCopter's own SITL build, in lockstep through its JSON back end."""

import json
import math
import re
import struct
from collections.abc import Sequence

import numpy as np
from pymavlink.dialects.v20 import common as mav

from agile_control.boards.mavlink.ardupilot import SLOTS, ArduPilot, kill_channels
from agile_control.boards.mavlink.ardupilot_twin import STABILIZE, ModeSwitch, lab_parameters
from agile_control.boards.mavlink.frames import AUTOPILOT, EVEN_IN_FLIGHT, KINDS, Codec, is_armed
from agile_control.boards.twin.sandbox import HOST, TCP, UDP
from agile_control.boards.twin.sitl import NUMBER, Build, Sitl
from agile_control.config.schema import Config
from agile_control.core.messages import Array, Sensors

_PHYSICS, _RADIO, _CABLE, _STATION = 9002, 5501, 5760, 5762
# Its number, and the pulses [us] of the front right, rear left, front left and rear right motor.
_FRAME = struct.Struct("<4xI4H")
_STEPS_A_FRAME, _STEPS_A_VOLTAGE = 20, 200  # of the radio; between settings of the battery
_ROUNDING = 1.0005  # it cuts each step down to whole microseconds
_FASTEST_LOOP = 500  # Hz; with SITL's 1 kHz gyro, it refuses to arm at a faster one
_SAG = 0.7  # V that SITL takes off the battery at full throttle
_MODE_PULSES = (1100, 1300, 1425, 1555, 1685, 1900)  # us, of FLTMODE1 to 6
_MOST_LEAN = math.radians(30)  # at full stick
_STICKS = np.linspace(0, 1, 41)
# Mission Planner's and MAVProxy's NAME,VALUE, or QGroundControl's five columns.
_LINE = rf"(?:\d+\s+\d+\s+)?([A-Z]\w{{0,15}})[\s,=]+({NUMBER})(?:\s+\d+)?"
# What a file says of the real vehicle's wiring, sensors and calibration does not hold here.
_HARDWARE = re.compile(
    r"(SERIAL\d|SERVO|BRD_|CAN_|COMPASS_|BARO|GPS|RNGFND|FLOW_|VISO_|SIM_|LOG_|FRAME_|RCMAP_|RC_"
    r"|AHRS_(ORIENT|TRIM)|MOT_PWM|BATT\d*_(MONITOR|VOLT_|CURR_|AMP_)|RC\d+_(MIN|MAX|TRIM|REV|DZ)"
    r"|INS\d*_(ACC\d?(OFFS|SCAL|_ID)|GYR\d?(OFFS|_ID)|POS|USE|ENABLE_MASK|TCAL)|ANGLE_MAX"
    r"|ATC_ANGLE_MAX|SYSID_|MAV_SYSID|FORMAT_VERSION)"
)
_STOCK = {
    "MOT_SPIN_MIN": 0.15,
    "MOT_THST_EXPO": 0.65,
    "MOT_THST_HOVER": 0.35,
    "FLTMODE_CH": 5,
    "SCHED_LOOP_RATE": 400,
}
_VEHICLE = {
    "FRAME_CLASS": 1,
    "FRAME_TYPE": 1,
    "BATT_MONITOR": 4,
    "LOG_BACKEND_TYPE": 0,
    "SIM_RATE_HZ": 2000,
    "SIM_IMU_COUNT": 1,
    "SIM_BARO_RND": 0,
    "GPS1_TYPE": 0,
    "GPS_TYPE": 0,
    "INS_GYR_CAL": 1,
    "SERIAL0_BAUD": 921,
    "RC3_MIN": 1000,
    "RC3_MAX": 2000,
    **{f"RC{stick}_DZ": 0 for stick in (1, 2, 3)},
    # It arms only with sensors that look calibrated.
    **{f"COMPASS_OFS{unit}_X": 5 for unit in ("", 2, 3)},
    **{f"INS_ACCOFFS_{axis}": 0.001 for axis in "XYZ"},
    **{f"INS_ACCSCAL_{axis}": 1.001 for axis in "XYZ"},
    **{f"INS_ACC2{kind}_{axis}": 0 for kind in ("OFFS", "SCAL") for axis in "XYZ"},
}


class Adapter(Sitl):
    """The pilot flies in Stabilize, and has a ground station on a second port."""

    name, signature = "ArduCopter", b"ArduCopter V"
    step, boot_time = 0.0005, 6.0

    def __init__(self, config: Config, build: Build) -> None:
        given = self.read(build) if build.parameters else lab_parameters(config)
        parameters = _STOCK | given | _VEHICLE
        parameters["SCHED_LOOP_RATE"] = min(parameters["SCHED_LOOP_RATE"], _FASTEST_LOOP)
        super().__init__(config, parameters["MOT_SPIN_MIN"], parameters["MOT_THST_EXPO"])
        self._set_up_radio(parameters)
        sandbox = self._sandbox
        lines = (f"{name} {value:f}\n" for name, value in parameters.items())
        (sandbox.folder / "vehicle.parm").write_text("".join(lines))
        self._physics, self._radio = sandbox.open(UDP, _PHYSICS), sandbox.open(UDP)
        self._codec = Codec(254, mav.MAV_COMP_ID_MISSIONPLANNER, "HEARTBEAT")
        self._switch, self._steps, self._mode = ModeSwitch(self.pilot), 0, STABILIZE
        self._connected_from = round((self.boot_time - 0.5) / self.step)  # step
        ports = ["--serial0=tcp:0", *(f"--serial{port}=none" for port in range(2, 9))]
        options = ["--wipe", "--model=JSON", "--home=47,8,400,0", "--defaults=vehicle.parm"]
        sandbox.start([build.program.absolute(), *options, *ports])

    @staticmethod
    def read(build: Build) -> dict[str, float]:
        values = build.values(_LINE, "NAME,VALUE")
        return {name: value for name, value in values.items() if not _HARDWARE.match(name)}

    def emit(self, sensors: Sensors, now: float) -> bytes:
        return self._sandbox.read(self._cable)

    def receive(self, data: bytes, now: float) -> bytes:
        if data:
            self._switch.heard = now
            self._cable.sendall(data)
        return b""

    def _set_up_radio(self, parameters: dict[str, float]) -> None:
        """Find the switches. The first manual mode becomes Stabilize."""
        modes = [parameters.get(slot, STABILIZE) for slot in SLOTS]
        manual = next((slot for slot in range(6) if modes[slot] in ArduPilot.pilot_modes), None)
        ours = next((slot for slot in range(6) if modes[slot] in ArduPilot.our_modes), 0)
        if manual is not None:
            parameters[SLOTS[manual]] = STABILIZE
        self._mode_pulses = (_MODE_PULSES[ours], _MODE_PULSES[manual or 0])
        self._mode_channel = round(parameters["FLTMODE_CH"])
        self._kill_channels = kill_channels(parameters)
        bend = min(max((0.5 - parameters["MOT_THST_HOVER"]) / 0.375, -0.5), 1.0)
        self._throttles = _STICKS * (1 - bend + bend * _STICKS**2)

    def _exchange(self, sensors: Sensors, now: float) -> Sequence[float]:
        packet, firmware = self._sandbox.wait_for(self._physics).recvfrom(256)
        number, *pulses = _FRAME.unpack_from(packet)
        if self._steps and number != self._steps:  # after a second's wait it repeats a frame
            return self._exchange(sensors, now)
        right, rear_left, left, rear_right = (max(pulse / 1000 - 1, 0.0) for pulse in pulses)
        drives = (left, right, rear_right, rear_left)
        if not self._steps:
            self._first_time = now + self.step
        self._operate(sensors.voltage + _SAG * sum(drives) / 4, now)
        truth = self.pilot.truth
        w, x, y, z = truth.attitude.tolist()
        state = {
            "timestamp": self._first_time + self._steps * self.step * _ROUNDING,
            "imu": {"gyro": _down(sensors.gyro), "accel_body": _down(sensors.accel)},
            "position": _down(truth.position),
            "quaternion": [w, x, -y, -z],
            "velocity": _down(truth.velocity),
            "no_time_sync": 1,
        }
        self._physics.sendto(f"\n{json.dumps(state, separators=(',', ':'))}\n".encode(), firmware)
        self._steps += 1
        return drives

    def _operate(self, open_voltage: float, now: float) -> None:
        """What the pilot does in this step, by radio and at the ground station."""
        pilot, steps, codec = self.pilot, self._steps, self._codec
        if self._is_armed and self._mode == STABILIZE and not pilot.kills:
            throttle, _ = pilot.fly()
        else:
            pilot.rest()
            throttle = pilot.hover_throttle * (not pilot.sees_it_standing)
        if steps % _STEPS_A_FRAME:
            return
        channels = self._channels(throttle, now)
        self._radio.sendto(struct.pack("<16H", *channels), (HOST, _RADIO))
        if steps < self._connected_from:
            return
        if steps == self._connected_from:
            self._cable, self._station = (self._sandbox.open(TCP, 0, n) for n in (_CABLE, _STATION))
        for heartbeat in codec.feed(self._sandbox.read(self._station)):
            if heartbeat.get_srcComponent() == AUTOPILOT:
                self._mode, self._is_armed = heartbeat.custom_mode, is_armed(heartbeat)
        if steps % _STEPS_A_VOLTAGE == 0:
            battery = {"param_id": b"SIM_BATT_VOLTAGE", "param_value": open_voltage}
            data = codec.pack("PARAM_SET", param_type=mav.MAV_PARAM_TYPE_REAL32, **battery)
            data += codec.command(mav.MAV_CMD_SET_MESSAGE_INTERVAL, KINDS["HEARTBEAT"].id, 50_000)
            if pilot.has_landed:
                data += codec.command(mav.MAV_CMD_COMPONENT_ARM_DISARM, 0, EVEN_IN_FLIGHT)
            self._station.sendall(data)

    def _channels(self, throttle: float, now: float) -> list[int]:
        """The receiver's pulses [us]. Without the radio, it signals a throttle below the least."""
        forward, left = self.pilot.lean if self._mode == STABILIZE else (0.0, 0.0)
        sticks = 1500 - 500 * np.clip(np.array([left, forward]) / _MOST_LEAN, -1, 1)
        stick = 1000 + 1000 * np.interp(throttle, self._throttles, _STICKS)
        channels = dict(enumerate([*sticks, 900 if self.pilot.radio_is_off else stick, 1500], 1))
        is_manual = self._switch.is_manual(now, self._mode, self._is_armed)
        channels[self._mode_channel] = self._mode_pulses[is_manual]
        channels |= dict.fromkeys(self._kill_channels, 1000 + 1000 * self.pilot.kills)
        return [round(channels.get(number, 1000)) for number in range(1, 17)]


def _down(vector: Array) -> list[float]:
    """From forward-left-up to forward-right-down. It would end at a number that is not finite."""
    forward, left, up = (value if abs(value) < 1e6 else 0.0 for value in vector.tolist())
    return [forward, -left, -up]
