"""The driver that sets a disarmed Betaflight's motors, and closes their speed loop here."""

import math
from collections.abc import Sequence

from agile_control.boards.betaflight import msp, sensors
from agile_control.boards.betaflight.session import SLOW_FIX, MspSession
from agile_control.boards.driver import Driver
from agile_control.boards.speed_loop import Motor, SpeedLoop
from agile_control.config.schema import Config
from agile_control.core.messages import Sensors

_PARTS = (msp.RAW_IMU, msp.MOTOR_TELEMETRY, msp.ANALOG)
_MODES = slice(6, 10)  # of STATUS: the lowest bit is set while Betaflight is armed


def set_motor_frame(throttles: list[int]) -> bytes:
    """SET_MOTOR, moved by a count where needed to keep the byte 0x02 off the wire.

    After a damaged header Betaflight reads the rest as loose bytes, and that one opens its
    command line, where it takes no more motor commands and holds the last.
    """
    values = [value + (value & 0xFF == msp.OPENS_CLI) for value in throttles]
    fastest = values.index(max(values))
    direction = -1 if values[fastest] > (msp.STOP + msp.FULL_THROTTLE) / 2 else 1
    while True:
        data = msp.frame(msp.REQUEST, msp.SET_MOTOR, msp.THROTTLES.pack(*values))
        if msp.OPENS_CLI not in data:
            return data
        values[fastest] += direction


class BetaflightDriver(Driver):
    """Betaflight has neither stamps nor a watchdog, so both are kept on the caller's clock."""

    bytes_per_sample = 96  # the reply, SET_MOTOR's acknowledgement and a share of STATUS
    slow_fix, is_ready, next_poll = SLOW_FIX, False, -math.inf
    _imu: sensors.Imu  # once it `is_ready`

    def __init__(self, config: Config, armed: bool, host_time: bool) -> None:
        super().__init__(config, armed, host_time)
        self._keys, questions = config.link.betaflight, (*sensors.QUESTIONS, msp.STATUS)
        self._session = MspSession(self._period, self.counters, _PARTS, questions)
        self._session.only_question = msp.STATUS
        self._measured, self._throttles = [math.nan] * 4, [0.0] * 4
        self._sound_trims = [0.0] * 4  # of each loop, at its last new reading
        self._armed, self._command_stamp = armed, math.inf  # s, of the last armed command

    def configure(self, config: Config) -> None:
        super().configure(config)
        self._loops = [SpeedLoop(Motor.from_config(config)) for _ in range(4)]
        self._freezes = [sensors.FrozenSpeed(config) for _ in range(4)]

    def poll(self, now: float) -> bytes:
        data, self.next_poll = self._session.poll(now), self._session.next_poll
        if data is None:
            return b""
        if self._armed and now - self._command_stamp > self._watchdog:
            self._may_arm = False
        # Repeated, since one stop may be lost, or the motors may be turning from before.
        return data if self._may_arm else self.stop() + data

    def receive(self, data: bytes, now: float) -> list[Sensors]:
        replies, answers, samples = self._session.receive(data, now), self._session.answers, []
        if not self._session.has_begun:
            return []
        if not self.is_ready:
            self._imu = sensors.Imu(self._keys, answers)
            self.identity, self.is_ready = self._imu.identity, True
            self._object(self._imu.objections)
        if armed_by_radio := int.from_bytes(answers[msp.STATUS][_MODES], "little") & 1:
            self._may_arm = self._armed = False
        for nanoseconds, parts in replies:
            if readings := self._readings(parts):
                samples.append(self._sample(nanoseconds, readings, self._armed))
        if armed_by_radio:
            self.board_problem = "Betaflight is armed by its own receiver, so it ignores ours"
        return samples

    def _readings(self, parts: list[bytes]) -> tuple[float, ...] | None:
        if len(parts) != 3 or len(parts[0]) != msp.IMU.size or len(parts[2]) < msp.BATTERY.size:
            return None
        if len(parts[1]) != msp.MOTORS.size:
            self.board_problem = "Betaflight does not report four motors: set `mixer QUADX`"
            return None
        self.board_problem = ""
        speeds = sensors.rotor_speeds(parts[1], self._keys.motor_order)
        self._measured = [self._screened(rotor, speed) for rotor, speed in enumerate(speeds)]
        return (*self._imu.readings(parts[0]), *self._measured, sensors.voltage(parts[2]))

    def _screened(self, rotor: int, speed: float) -> float:
        loop, freeze = self._loops[rotor], self._freezes[rotor]
        if freeze.is_frozen(speed, self._throttles[rotor]):
            loop.trim = self._sound_trims[rotor]  # what it has learned since came from a dead value
            return math.nan
        if freeze.is_new:
            self._sound_trims[rotor] = loop.trim
        return math.nan if loop.is_missing(speed) else speed

    def _encode(self, stamp: float, values: Sequence[float] | None) -> bytes:
        if values and self._is_fresh(stamp):
            steps = [max(stamp - self._command_stamp, 0.0)] * 4
            self._armed, self._command_stamp = True, stamp
            self._throttles = [*map(SpeedLoop.step, self._loops, values, self._measured, steps)]
        else:
            self._may_arm = self._may_arm and not values
            self._armed, self._throttles = False, [0.0] * 4
            for loop in self._loops:
                loop.reset()
        outputs = [msp.STOP] * 4
        for motor, throttle in zip(self._keys.motor_order, self._throttles, strict=True):
            if throttle:
                outputs[motor - 1] += max(round(throttle * (msp.FULL_THROTTLE - msp.STOP)), 1)
        return set_motor_frame(outputs)
