"""The driver of the agile protocol."""

import math
from collections.abc import Sequence

from agile_control.boards.agile import protocol
from agile_control.boards.agile.protocol import CLOCK_WRAP, SEQUENCE_WRAP, Sample
from agile_control.boards.driver import STOPPED, Driver
from agile_control.config.schema import Config
from agile_control.core.messages import Sensors

_CLOCK_TOLERANCE = 0.25  # s by which a step of the stamps may differ from the expected one
_WINDOW = 1.0  # s; long enough to hold a sample that came with no delay
_MOST_SLEW = 1e-3  # ten times a poor crystal's error


class AgileDriver(Driver):
    """Samples come with the board's stamps, made continuous over wraps and restarts."""

    bytes_per_sample = protocol.SAMPLE_FRAME_SIZE

    def __init__(self, config: Config, armed: bool, host_time: bool) -> None:
        super().__init__(config, armed, host_time)
        self._deframer, self._sequence = protocol.Deframer(), 0
        self._last: Sample | None = None
        self._pace = 1.0  # of the stamps, over the board's clock
        self._last_arrival, self._least_delay, self._window_end = 0.0, math.inf, -math.inf  # s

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
            self._slew(samples[-1].stamp, now)
        self.counters.damaged_frames = self._deframer.damaged
        return samples

    def turnaround(self, latency: float) -> float:
        trip = self.counters.round_trip  # the board's own figure, which includes the wire
        return latency if math.isnan(trip) else trip

    def _accept(self, sample: Sample, now: float) -> Sensors:
        if self._last:
            stamp = self._nanoseconds + self._step(self._last, sample, now - self._last_arrival)
        else:
            stamp = 1000 * (round(now * 1e6) if self._host_time else sample.stamp)
        self._last, self._last_arrival = sample, now
        self.counters.commands_lost = sample.commands_lost
        known = sample.round_trip != protocol.NO_ROUND_TRIP
        self.counters.round_trip = sample.round_trip / 1e6 if known else math.nan
        tripped = sample.flags & protocol.WATCHDOG_TRIPPED
        self.board_problem = "the board's watchdog stopped the motors" if tripped else ""
        return self._sample(stamp, sample.readings, bool(sample.flags & protocol.ARMED))

    def _step(self, last: Sample, sample: Sample, waited: float) -> int:
        """That of the board's clock [ns], if the sequence number or our own clock bears it out."""
        frames = (sample.sequence - last.sequence) % SEQUENCE_WRAP
        counted, half = frames * self._period, CLOCK_WRAP // 2
        step = ((sample.stamp - last.stamp + half) % CLOCK_WRAP - half) / 1e6
        if abs(step - counted) < _CLOCK_TOLERANCE:
            self.counters.samples_lost += max(frames - 1, 0)
        elif abs(step - waited) >= _CLOCK_TOLERANCE or step < 0:
            self.counters.clock_steps += 1
            step = counted if counted < _CLOCK_TOLERANCE else max(waited, self._period)
        return round(step * self._pace * 1e9)

    def _slew(self, stamp: float, now: float) -> None:
        """Steer the stamps after the caller's clock. Two crystals part by 0.1 s in half an hour."""
        self._least_delay = min(self._least_delay, now - stamp)
        if now >= self._window_end:
            self._pace = 1 + min(max(self._least_delay / (2 * _WINDOW), -_MOST_SLEW), _MOST_SLEW)
            self._least_delay, self._window_end = math.inf, now + _WINDOW

    def _encode(self, stamp: float, values: Sequence[float] | None) -> bytes:
        self._sequence = (self._sequence + 1) % SEQUENCE_WRAP
        age = self._nanoseconds / 1e9 - stamp
        age = max(age, 0.0) if age < 60 else 60.0  # stale by any watchdog; so is NaN
        sent = (self._last.sent - round(age / self._pace * 1e6)) % CLOCK_WRAP if self._last else 0
        flags = protocol.ARMED if values else 0
        return protocol.encode_command(self._sequence, flags, sent, values or STOPPED)
