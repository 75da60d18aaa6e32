"""The driver of the agile protocol."""

import math

from agile_control.boards.agile import protocol
from agile_control.boards.driver import STOPPED, Driver, make_sensors
from agile_control.config.schema import Config
from agile_control.core.messages import Sensors

_CLOCK_TOLERANCE = 0.25  # s by which a step of the stamps may differ from the expected one
_WINDOW = 1.0  # s; long enough to hold a sample that came with no delay
_MOST_SLEW = 1e-3  # ten times a poor crystal's error


class _Slew:
    """Steers the stamps after the caller's clock. Two crystals part by 0.1 s in half an hour."""

    def __init__(self) -> None:
        self.rate = 1.0  # of the stamps, over the board's clock
        self._least_delay = math.inf
        self._window_end = -math.inf

    def observe(self, stamp: float, now: float) -> None:
        """Take the newest stamp and its time of arrival [s]."""
        self._least_delay = min(self._least_delay, now - stamp)
        if now >= self._window_end:
            self.rate = 1 + min(max(self._least_delay / (2 * _WINDOW), -_MOST_SLEW), _MOST_SLEW)
            self._least_delay, self._window_end = math.inf, now + _WINDOW


class AgileDriver(Driver):
    """Samples come with the board's stamps, made continuous over wraps and restarts."""

    bytes_per_sample = protocol.SAMPLE_FRAME_SIZE

    def __init__(self, config: Config, armed: bool, host_time: bool) -> None:
        super().__init__(config, armed)
        self._host_time = host_time
        self._slew = _Slew()
        self._deframer = protocol.Deframer()
        self._sequence = 0
        self._last: protocol.Sample | None = None
        self._last_arrival = 0.0

    def receive(self, data: bytes, now: float) -> list[Sensors]:
        samples, bodies = [], self._deframer.feed(data)
        if self._host_time and not self._last:
            del bodies[:-1]  # only the newest is known to be from about now
        for body in bodies:
            if sample := protocol.decode_sample(body):
                samples.append(self._accept(sample, now))
            elif body[0] != protocol.VERSION:
                self.board_problem = (
                    f"the board speaks version {body[0]} of the protocol and this computer"
                    f" version {protocol.VERSION}: update the older one"
                )
        if samples and self._host_time:
            self._slew.observe(samples[-1].stamp, now)
        self.counters.damaged_frames = self._deframer.damaged
        return samples

    def turnaround(self, latency: float) -> float:
        trip = self.counters.round_trip  # the board's own figure, which includes the wire
        return latency if math.isnan(trip) else trip

    def _accept(self, sample: protocol.Sample, now: float) -> Sensors:
        if self._last:
            self._advance(self._last, sample, now - self._last_arrival)
        else:
            self._nanoseconds = 1000 * (round(now * 1e6) if self._host_time else sample.stamp)
        self._last, self._last_arrival = sample, now
        self.counters.samples += 1
        self.counters.commands_lost = sample.commands_lost
        known = sample.round_trip != protocol.NO_ROUND_TRIP
        self.counters.round_trip = sample.round_trip / 1e6 if known else math.nan
        tripped = sample.flags & protocol.WATCHDOG_TRIPPED
        self.board_problem = "the board's watchdog stopped the motors" if tripped else ""
        return make_sensors(self._nanoseconds, sample.readings, bool(sample.flags & protocol.ARMED))

    def _advance(self, last: protocol.Sample, sample: protocol.Sample, waited: float) -> None:
        """Move on by the board's clock, if the sequence number or our own clock bears it out."""
        frames = (sample.sequence - last.sequence) % protocol.SEQUENCE_WRAP
        step = protocol.elapsed(last.stamp, sample.stamp) / 1e6
        if abs(step - frames * self._period) < _CLOCK_TOLERANCE:
            self.counters.samples_lost += max(frames - 1, 0)
        elif abs(step - waited) >= _CLOCK_TOLERANCE or step < 0:
            self.counters.clock_steps += 1
            counted = frames * self._period
            step = counted if counted < _CLOCK_TOLERANCE else max(waited, self._period)
        self._nanoseconds += round(step * self._slew.rate * 1e9)

    def _encode(self, stamp: float, values: tuple[float, ...] | None) -> bytes:
        self._sequence = (self._sequence + 1) % protocol.SEQUENCE_WRAP
        answers = 0
        if self._last:
            age = self._nanoseconds / 1e9 - stamp
            age = max(age, 0.0) if age < 60 else 60.0  # stale by any watchdog; so is NaN
            answers = (self._last.sent - round(age / self._slew.rate * 1e6)) % protocol.CLOCK_WRAP
        flags = protocol.ARMED if values else 0
        command = protocol.Command(self._sequence, flags, answers, values or STOPPED)
        return protocol.encode_command(command)
