"""What the vehicle and the motion-capture system measure."""

import math
from dataclasses import dataclass

from agile_control.core.messages.fields import IDENTITY, Array, scalar, vector

RADIO_STACK, RADIO_PILOT, RADIO_KILL = 0, 1, 2  # values of `Sensors.radio`


@dataclass(slots=True)
class Sensors:
    """One sample from the flight controller board. It drives one tick of the signal path."""

    stamp: float = scalar(0.0, "s, when the board took the sample")
    accel: Array = vector(3, "m/s^2, specific force in the IMU frame")
    gyro: Array = vector(3, "rad/s, IMU frame")
    rotor_speeds: Array = vector(4, "rad/s; NaN where a reading is missing")
    voltage: float = scalar(math.nan, "V; NaN if not measured")
    board_armed: bool = scalar(True, "the board is following rotor commands")
    radio: int = scalar(0, "0 the stack has the vehicle, 1 the safety pilot has it, 2 has killed")
    throttle: float = scalar(math.nan, "0 to 1, the collective throttle in force; NaN if unknown")


@dataclass(slots=True)
class Pose:
    """One motion-capture sample, as it arrived."""

    stamp: float = scalar(0.0, "s; 0 if unstamped")
    position: Array = vector(3, "motion-capture frame and unit")
    attitude: Array = vector(IDENTITY, "wxyz, marker body to motion-capture frame")
