"""The driver that sets a disarmed Betaflight's motors, and closes their speed loop here."""

import math

from agile_control.boards.betaflight import msp, sensors
from agile_control.boards.betaflight.sensors import FrozenSpeed, Imu
from agile_control.boards.betaflight.session import SLOW_FIX, MspSession
from agile_control.boards.driver import Driver, make_sensors
from agile_control.boards.speed_loop import Motor, SpeedLoop
from agile_control.config.schema import Config
from agile_control.core.messages import Sensors

_QUESTIONS = sensors.QUESTIONS | {"status": msp.frame(msp.REQUEST, msp.STATUS)}


def set_motor_frame(throttles: list[int]) -> bytes:
    """SET_MOTOR, moved by a count where needed to keep the byte 0x02 off the wire.

    After a damaged header Betaflight reads the rest as loose bytes, and that one opens its
    command line, where it takes no more motor commands and holds the last.
    """
    values = [value + (value & 0xFF == msp.OPENS_CLI) for value in throttles]
    fastest = values.index(max(values))
    direction = -1 if values[fastest] > (msp.STOP + msp.FULL_THROTTLE) / 2 else 1
    while msp.OPENS_CLI in (
        data := msp.frame(msp.REQUEST, msp.SET_MOTOR, msp.THROTTLES.pack(*values))
    ):
        values[fastest] += direction
    return data


class BetaflightDriver(Driver):
    """Betaflight has neither stamps nor a watchdog, so both are kept on the caller's clock."""

    bytes_per_sample = 96  # the reply, SET_MOTOR's acknowledgement and a share of STATUS
    slow_fix = SLOW_FIX

    def __init__(self, config: Config, armed: bool, host_time: bool) -> None:
        super().__init__(config, armed)
        self.next_poll = -math.inf
        self._keys = config.link.betaflight
        self._session = MspSession(self._period, self.counters, msp.SAMPLE_CODES, _QUESTIONS)
        self._session.only_question = "status"
        self._imu: Imu | None = None
        self._measured, self._throttles = [math.nan] * 4, [0.0] * 4
        self._sound_trims = [0.0] * 4  # of each loop, at its last new reading
        self._armed = armed
        self._command_stamp = math.inf  # s, of the last armed command

    def configure(self, config: Config) -> None:
        super().configure(config)
        self._loops = [SpeedLoop(Motor.from_config(config)) for _ in range(4)]
        lag = config.vehicle.motor_time_constant
        self._freezes = [FrozenSpeed(self._period, lag) for _ in range(4)]

    @property
    def is_ready(self) -> bool:
        return self._session.has_begun

    def poll(self, now: float) -> bytes:
        data, self.next_poll = self._session.poll(now), self._session.next_poll
        if data is None:
            return b""
        if self._armed and now - self._command_stamp > self._watchdog:
            self._may_arm = False
        # Repeated, since one stop may be lost, or the motors may be turning from before.
        return data if self._may_arm else self.stop() + data

    def receive(self, data: bytes, now: float) -> list[Sensors]:
        replies = self._session.receive(data, now)
        if not self._session.has_begun:
            return []
        answers = self._session.answers
        if self._imu is None:
            self._imu = Imu(self._keys, answers)
            self.identity = self._imu.identity
            self._object(self._imu.objections)
        status = answers["status"]
        armed_by_radio = len(status) >= msp.MODES.size and msp.MODES.unpack_from(status)[0] & 1
        if armed_by_radio:
            self._may_arm = self._armed = False
        samples = []
        for nanoseconds, parts in replies:
            if readings := self._readings(self._imu, parts):
                self._nanoseconds = nanoseconds
                samples.append(make_sensors(nanoseconds, readings, self._armed))
        self.counters.samples += len(samples)
        if armed_by_radio:
            self.board_problem = "Betaflight is armed by its own receiver, so it ignores ours"
        return samples

    def _readings(self, imu: Imu, parts: list[bytes]) -> tuple[float, ...] | None:
        if len(parts) != 3 or len(parts[0]) != msp.IMU.size or len(parts[2]) < msp.BATTERY.size:
            return None
        if len(parts[1]) != msp.MOTORS.size:
            self.board_problem = "Betaflight does not report four motors: set `mixer QUADX`"
            return None
        self.board_problem = ""
        speeds = sensors.rotor_speeds(parts[1], self._keys.motor_order)
        self._measured = [self._screened(rotor, speed) for rotor, speed in enumerate(speeds)]
        return (*imu.readings(parts[0]), *self._measured, sensors.voltage(parts[2]))

    def _screened(self, rotor: int, speed: float) -> float:
        loop, freeze = self._loops[rotor], self._freezes[rotor]
        if freeze.is_frozen(speed, self._throttles[rotor]):
            loop.trim = self._sound_trims[rotor]  # what it has learned since came from a dead value
            return math.nan
        if freeze.is_new:
            self._sound_trims[rotor] = loop.trim
        return math.nan if loop.is_missing(speed) else speed

    def _encode(self, stamp: float, values: tuple[float, ...] | None) -> bytes:
        outputs = [msp.STOP] * 4
        fresh = abs(self._nanoseconds / 1e9 - stamp) <= self._watchdog
        if values and fresh:
            dt = max(stamp - self._command_stamp, 0.0)
            self._armed, self._command_stamp = True, stamp
            self._throttles = [
                loop.step(speed, measured, dt)
                for loop, speed, measured in zip(self._loops, values, self._measured, strict=True)
            ]
            for motor, throttle in zip(self._keys.motor_order, self._throttles, strict=True):
                if throttle:
                    outputs[motor - 1] += max(round(throttle * (msp.FULL_THROTTLE - msp.STOP)), 1)
        else:
            self._may_arm = self._may_arm and not values
            self._armed, self._throttles = False, [0.0] * 4
            for loop in self._loops:
                loop.reset()
        return set_motor_frame(outputs)
