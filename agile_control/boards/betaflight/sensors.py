"""From Betaflight's counts to SI units. Its body axes are forward-left-up, as ours are."""

import math
from collections.abc import Mapping

from agile_control.boards.betaflight import msp
from agile_control.boards.betaflight.keys import BetaflightConfig
from agile_control.boards.counts import RAIL, STANDARD_GRAVITY, Counts
from agile_control.boards.objections import Objection
from agile_control.config.schema import Config

RPM = math.tau / 60  # rad/s
QUESTIONS = (msp.API_VERSION, msp.FC_VERSION, msp.ACTIVE_SENSORS)
Answers = Mapping[msp.Question, bytes]
_MOSTLY_INVALID = msp.ALL_INVALID // 2
_LEAST_FREEZE = 0.01  # s; longer than a motor's delay
_TELLING_THROTTLE = 0.015  # moves a motor by several steps of its reading

# Betaflight numbers its sensors in this order, after a few old ones. By the API that added them:
_SENSORS = {
    46: "MPU6000 MPU6500 MPU9250 ICM20601 ICM20602 ICM20608G ICM20649 ICM20689 ICM42605 ICM42688P"
    " BMI160 BMI270 LSM6DSO LSM6DSV16X",
    47: "IIM42653 ICM45605 ICM45686 ICM40609D IIM42652",
    48: "LSM6DSK320X ICM42622P ICM42686P",
    49: "ICM56686",
}
_OLD_IN_46 = ("? ? MPU6050 L3G4200D MPU3050 L3GD20", "? ? ? MPU6050 ? ? ?")  # gyros, accelerometers
_OLD = ("? ? MPU6050 L3GD20", "? ? MPU6050")
_USUAL_RANGE, _USUAL_COUNTS = 2000.0, 2048.0  # deg/s at 32768 counts; counts a g
_COUNTS_BEFORE_46 = 512.0  # those versions scale every accelerometer down
_RANGES = dict.fromkeys(("L3GD20", "LSM6DSO", "LSM6DSV16X", "LSM6DSK320X"), 0.07 * RAIL)
_RANGES["IIM42653"] = 4000.0
_COUNTS = {"BMI160": 4096.0, "IIM42653": 1024.0, "virtual": 256.0}
_UNSURE = ("?", "L3G4200D", "ICM20649", "ICM42686P")  # the last two have two ranges


def api_version(answers: Answers) -> int:
    """The minor version of the board's API; 0 if it is not Betaflight's."""
    api = answers[msp.API_VERSION]
    return api[2] if len(api) >= 3 and api[1] == 1 else 0


def _sensor(api: int, numbers: bytes, kind: int) -> str:
    newer = (names for since, names in _SENSORS.items() if since <= api)
    names = " ".join([(_OLD_IN_46 if api == 46 else _OLD)[kind], *newer, "virtual"]).split()
    is_known = api in _SENSORS and kind < len(numbers) and numbers[kind] < len(names)
    return names[numbers[kind]] if is_known else "?"


class Imu:
    """The scales of the board's IMU, by the `answers` to `QUESTIONS` unless the `keys` set them."""

    def __init__(self, keys: BetaflightConfig, answers: Answers) -> None:
        api, version = api_version(answers), list(answers[msp.FC_VERSION][:3])
        gyro, accel = (_sensor(api, answers[msp.ACTIVE_SENSORS], kind) for kind in (0, 1))
        if api >= 47 and version:
            version[0] += 2000
        self.identity = f"Betaflight {'.'.join(map(str, version))}"
        self.identity += f", {gyro} gyro" if gyro != "?" else ""
        if api == 47:  # it drives the IIM-42652 as an IIM-42653
            gyro, accel = (name.replace("42652", "42653") for name in (gyro, accel))
        counts = _COUNTS.get(accel, _USUAL_COUNTS) if api >= 46 else _COUNTS_BEFORE_46
        gyro_range = keys.gyro_range_deg or _RANGES.get(gyro, _USUAL_RANGE)
        accel_scale = STANDARD_GRAVITY / (keys.accel_counts_per_g or counts)
        self._counts = Counts([accel_scale] * 3 + [math.radians(gyro_range) / RAIL] * 3)
        self.objections = []
        fix = "set link.betaflight.gyro_range_deg"
        if api > max(_SENSORS) and not (keys.gyro_range_deg and keys.accel_counts_per_g):
            fix += " and accel_counts_per_g; most are 2000 and 2048"
            self.objections = [Objection(f"the sensors of Betaflight's API {api} are unknown", fix)]
        elif gyro in _UNSURE and not keys.gyro_range_deg:
            detail = f"Betaflight does not tell its gyro's scale, so {gyro_range:g} deg/s is taken"
            self.objections = [Objection(detail, f"{fix}; it is 2293.76 for an LSM6DSO", False)]

    def readings(self, payload: bytes) -> list[float]:
        """Accelerometer [m/s^2] and gyro [rad/s] from RAW_IMU."""
        return self._counts.readings(msp.IMU.unpack(payload))


def rotor_speeds(payload: bytes, motor_order: tuple[int, ...]) -> list[float]:
    """Speeds [rad/s] in our order from MOTOR_TELEMETRY; NaN where Betaflight doubts its own."""
    telemetry = msp.MOTORS.unpack(payload)
    return [
        telemetry[2 * motor - 1] * RPM if telemetry[2 * motor] < _MOSTLY_INVALID else math.nan
        for motor in motor_order
    ]


def voltage(payload: bytes) -> float:
    """The battery's [V] from ANALOG; NaN if it is not measured."""
    return msp.BATTERY.unpack_from(payload)[0] / 100 or math.nan


class FrozenSpeed:
    """Notices the last speed of a silent speed controller, which Betaflight goes on reporting.

    A steady motor also repeats a reading, but not while its throttle moves.
    """

    def __init__(self, config: Config) -> None:
        self.is_new = False  # the latest reading differs from the one before
        self._approach = 1 - math.exp(-1 / config.sample_rate / config.vehicle.motor_time_constant)
        self._patience = _LEAST_FREEZE * config.sample_rate
        self._speed, self._repeats, self._is_frozen = math.nan, 0, False
        self._drive = self._drive_then = 0.0  # the throttle after the motor's lag

    def is_frozen(self, speed: float, throttle: float) -> bool:
        """Take a reading [rad/s], and the throttle [0 to 1] that the motor has."""
        self._drive += self._approach * (throttle - self._drive)
        self.is_new = speed != self._speed
        if self.is_new or not speed:
            self._speed, self._drive_then = speed, self._drive
            self._repeats, self._is_frozen = 0, False
        else:
            self._repeats += 1
            moved = abs(self._drive - self._drive_then) > _TELLING_THROTTLE
            self._is_frozen |= moved and self._repeats >= self._patience
        return self._is_frozen
