"""The driver for stock Betaflight: it polls the sensors and closes the rotor speed loop here.

Betaflight's body axes are forward-left-up, as ours are, so only scales and motor order change.
"""

import math

from agile_control.config.schema import Config
from agile_control.link import msp
from agile_control.link.driver import Driver, make_sensors
from agile_control.link.speed_loop import Motor, SpeedLoop
from agile_control.messages import Sensors

RPM = math.tau / 60  # rad/s
_SAMPLE_REQUEST = msp.frame(msp.REQUEST, msp.MULTIPLE, msp.SAMPLE_CODES)
_STATUS_REQUEST = msp.frame(msp.REQUEST, msp.STATUS)
_STANDARD_GRAVITY = 9.80665  # m/s^2, the g of the sensors' data sheets
_STATUS_PERIOD = 0.1  # s
_OPENS_CLI = 0x02


def set_motor_frame(throttles: list[int]) -> bytes:
    """SET_MOTOR, moved by a count where needed to keep the byte 0x02 off the wire.

    After a damaged header Betaflight reads the rest as loose bytes, and that one opens its
    command line, where it takes no more motor commands and holds the last.
    """
    values = [value + (value & 0xFF == _OPENS_CLI) for value in throttles]
    fastest = values.index(max(values))
    direction = -1 if values[fastest] > (msp.STOP + msp.FULL_THROTTLE) / 2 else 1
    while _OPENS_CLI in (
        data := msp.frame(msp.REQUEST, msp.SET_MOTOR, msp.THROTTLES.pack(*values))
    ):
        values[fastest] += direction
    return data


class BetaflightDriver(Driver):
    """Betaflight has neither stamps nor a watchdog, so both are kept on the caller's clock."""

    bytes_per_sample = 96  # the reply, SET_MOTOR's acknowledgement and a share of STATUS
    slow_fix = "in Betaflight, `set serial_update_rate_hz = 2000`"

    def __init__(self, config: Config, armed: bool, host_time: bool) -> None:
        super().__init__(config, armed)
        self.next_poll = -math.inf
        self._deframer = msp.Deframer(msp.REPLY)
        settings = config.link.betaflight
        self._accel_scale = _STANDARD_GRAVITY / settings.accel_counts_per_g
        self._gyro_scale = math.radians(settings.gyro_range_deg) / 32768
        self._outputs = [number - 1 for number in settings.motor_order]
        self._measured = [math.nan] * 4
        self._armed = armed
        self._armed_by_radio = False
        self._command_stamp = math.inf  # s, of the last armed command
        self._requests = 0
        self._request_time = math.nan
        self._next_status = -math.inf

    def configure(self, config: Config) -> None:
        super().configure(config)
        self._loops = [SpeedLoop(Motor.from_config(config)) for _ in range(4)]

    def poll(self, now: float) -> bytes:
        if now < self.next_poll - self._period / 100:
            return b""
        late = now > self.next_poll + self._period / 2
        self.next_poll = (now if late else self.next_poll) + self._period
        self._requests += 1
        self._request_time = now
        data = _SAMPLE_REQUEST
        if now >= self._next_status:
            self._next_status = now + _STATUS_PERIOD
            data += _STATUS_REQUEST
        if self._armed and now - self._command_stamp > self._watchdog:
            self._may_arm = False
        # Repeated, since one stop may be lost, or the motors may be turning from before.
        return data if self._may_arm else self.stop() + data

    def receive(self, data: bytes, now: float) -> list[Sensors]:
        batch = []
        for code, payload in self._deframer.feed(data):
            if code == msp.MULTIPLE and (readings := self._readings(payload)):
                batch.append(readings)
            elif code == msp.STATUS and len(payload) >= msp.MODES.size:
                self._armed_by_radio = bool(msp.MODES.unpack_from(payload)[0] & 1)
        self.counters.damaged_frames = self._deframer.damaged
        if self._armed_by_radio:
            self.board_problem = "Betaflight is armed by its own receiver, so it ignores ours"
            self._may_arm = self._armed = False
        if batch:
            self.counters.samples += len(batch)
            self.counters.samples_lost = max(self._requests - self.counters.samples, 0)
            self.counters.round_trip = now - self._request_time
        samples = []
        for index, readings in enumerate(batch):
            # Replies that arrive together were asked for a period apart.
            taken = now - (len(batch) - 1 - index) * self._period
            self._nanoseconds = max(1000 * round(taken * 1e6), self._nanoseconds + 1000)
            samples.append(make_sensors(self._nanoseconds, readings, self._armed))
        return samples

    def _readings(self, payload: bytes) -> tuple[float, ...] | None:
        parts = msp.split_replies(payload)
        if len(parts) != 3 or len(parts[0]) != msp.IMU.size or len(parts[2]) < msp.BATTERY.size:
            return None
        imu, motors, battery = parts
        if len(motors) != msp.MOTORS.size:
            self.board_problem = "Betaflight does not report four motors: set `mixer QUADX`"
            return None
        self.board_problem = ""
        telemetry = msp.MOTORS.unpack(motors)[1:]
        for rotor, output in enumerate(self._outputs):
            rpm, invalid = telemetry[2 * output : 2 * output + 2]
            missing = invalid >= msp.ALL_INVALID or self._loops[rotor].is_missing(rpm)
            self._measured[rotor] = math.nan if missing else rpm * RPM
        counts = msp.IMU.unpack(imu)
        return (
            *(count * self._accel_scale for count in counts[:3]),
            *(count * self._gyro_scale for count in counts[3:]),
            *self._measured,
            msp.BATTERY.unpack_from(battery)[0] / 100 or math.nan,
        )

    def _encode(self, stamp: float, speeds: tuple[float, ...] | None) -> bytes:
        throttles = [msp.STOP] * 4
        fresh = abs(self._nanoseconds / 1e9 - stamp) <= self._watchdog
        if speeds and fresh:
            dt = max(stamp - self._command_stamp, 0.0)
            self._armed, self._command_stamp = True, stamp
            for output, loop, speed, measured in zip(
                self._outputs, self._loops, speeds, self._measured, strict=True
            ):
                throttle = loop.step(speed, measured, dt)
                if throttle:
                    throttles[output] += max(round(throttle * (msp.FULL_THROTTLE - msp.STOP)), 1)
        else:
            self._may_arm = self._may_arm and not speeds
            self._armed = False
            for loop in self._loops:
                loop.reset()
        return set_motor_frame(throttles)
