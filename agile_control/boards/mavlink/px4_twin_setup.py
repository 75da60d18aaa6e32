"""How the simulated lab sets up a real PX4: its wiring, its parameters and the pilot's radio."""

import math
import re
from pathlib import Path
from typing import Any

from pymavlink.dialects.v20 import common as mav

from agile_control.boards.mavlink.px4 import Px4
from agile_control.boards.mavlink.px4_twin import lab_parameters
from agile_control.boards.mavlink.twin import TUNE
from agile_control.boards.twin.rate_board import gains
from agile_control.boards.twin.safety_pilot import SafetyPilot
from agile_control.boards.twin.sitl import LARGEST_FILE
from agile_control.config.schema import Config
from agile_control.config.text import read_text
from agile_control.errors import InputError

IDLE = TUNE.idle
_MOST_LEAN, _LEAST_THROTTLE, _FULL_SINK = 45, 0.08, 1.0  # deg, and m/s at the stick's end
# A file's other parameters are of the user's own hardware, such as calibrations and outputs.
_TAKEN = (
    *("MC_", "MPC_", "THR_", "IMU_", "COM_", "NAV_", "RC_MAP_"),
    *("MAN_", "FD_", "LNDMC_", "MAV_FWDEXTSP"),
)
_LINE = re.compile(r"\d+\s+\d+\s+(\w+)\s+([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s+\d+")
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


def parameters(config: Config, file: Path | None) -> dict[str, float]:
    """What differs from stock. A file replaces all but the wiring, and the switches it omits."""
    values = lab_parameters(config)
    if file:
        switches = ("RC_MAP_", "COM_FLTMODE")
        values = {name: value for name, value in values.items() if name.startswith(switches)}
        values |= _read(file)
    else:
        values |= {"IMU_GYRO_CUTOFF": 120, "IMU_DGYRO_CUTOFF": 60}
        mixer = (math.sqrt(0.5), math.sqrt(0.5), 1.0)  # a motor's throttle for a unit of torque
        for axis, pid, share in zip(
            ("ROLL", "PITCH", "YAW"), gains(config, TUNE), mixer, strict=True
        ):
            values |= {f"MC_{axis}RATE_{term}": pid[n] / share for n, term in enumerate("PID")}
    vehicle = config.plant_vehicle()
    angle, drag = math.radians(vehicle.arm_angle_deg), 0.05
    sizes = vehicle.arm_length * math.cos(angle), vehicle.arm_length * math.sin(angle), drag
    for rotor, signs in enumerate(_CORNERS):
        for name, sign, size in zip(("PX", "PY", "KM"), signs, sizes, strict=True):
            values[f"CA_ROTOR{rotor}_{name}"] = sign * size
    return values | _WIRING


def _read(file: Path) -> dict[str, float]:
    values = {}
    for number, line in enumerate(read_text(file, LARGEST_FILE).splitlines(), 1):
        if found := _LINE.fullmatch(line := line.partition("#")[0].strip()):
            values[found[1]] = float(found[2])
        elif line:
            raise InputError(
                f"--firmware-parameters {file}, line {number}: expected QGroundControl's vehicle,"
                f" component, name, value and type, not {line[:60]!r}"
            )
    return {name: value for name, value in values.items() if name.startswith(_TAKEN)}


class Radio:
    """The pilot's sticks and switches, on the channels that the parameters name."""

    def __init__(self, values: dict[str, float]) -> None:
        # Before its first set-point, Offboard runs no controller, and so leaves the lockstep.
        self.has_computer = False
        slots = [values[f"COM_FLTMODE{slot}"] for slot in range(1, 7)]
        # With neither kind of slot, the driver or the pilot finds that out in the flight.
        manual = next((slots.index(mode) for mode in _LEVELLING if mode in slots), 0)
        ours = slots.index(_OFFBOARD) if _OFFBOARD in slots else manual
        self._slots = {True: manual / 2.5 - 1, False: ours / 2.5 - 1}
        self._switches = [
            round(values[f"RC_MAP_{each}"]) for each in ("FLTMODE", "OFFB_SW", "KILL_SW")
        ]

    def channels(self, pilot: SafetyPilot, heartbeat: Any) -> list[int]:
        """The 18 pulses [us]. Call it once a step."""
        positions = dict(enumerate(self._sticks(pilot, heartbeat), 1))
        is_manual = pilot.takes_over or not self.has_computer
        switches = self._slots[is_manual], 1 - 2 * is_manual, 2 * pilot.kills - 1
        positions |= zip(self._switches, switches, strict=True)
        return [round(1500 + 500 * min(max(positions.get(n, -1), -1), 1)) for n in range(1, 19)]

    def _sticks(self, pilot: SafetyPilot, heartbeat: Any) -> tuple[float, ...]:
        """Right, forward, throttle and yaw, from -1 to 1."""
        is_armed = heartbeat and heartbeat.base_mode & mav.MAV_MODE_FLAG_SAFETY_ARMED
        if is_armed and heartbeat.custom_mode in Px4.pilot_modes:
            throttle = pilot.fly()[0]
        else:
            pilot.rest()
            throttle, pilot.lean = pilot.hover_throttle if is_armed else 0.0, (0.0, 0.0)
        stick = 2 * (throttle - _LEAST_THROTTLE) / (1 - _LEAST_THROTTLE) - 1
        if throttle and heartbeat.custom_mode in _CLIMBING:
            stick = pilot.climb / _FULL_SINK
        forward, left = (math.degrees(angle) / _MOST_LEAN for angle in pilot.lean)
        return -left, forward, stick, -pilot.has_landed  # the last is the gesture that disarms
