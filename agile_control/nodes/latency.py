"""How long the board waits for the answer to each sample."""

import math
import time
from array import array
from collections import deque
from collections.abc import Callable
from typing import Any

from agile_control.core.messages import RotorCommand
from agile_control.nodes.timing import Durations

_MINUTE = 60.0
_DELIVERIES = 2 * 2000  # numbers, in pairs


class Latency:
    """Append each sample's stamp and time of arrival to `reads`, and call `on_write` after it."""

    def __init__(self, sample_rate: float) -> None:
        self.reads: deque[tuple[float, float]] = deque(maxlen=round(sample_rate))
        self._all = Durations(1 / sample_rate)
        self._minute, self._minute_end = Durations(math.inf), time.monotonic() + _MINUTE
        self._medians: deque[float | None] = deque(maxlen=120)
        self._deliveries: deque[float] = deque(maxlen=_DELIVERIES)
        self._delivered = -math.inf

    def on_write(self, command: RotorCommand, turnaround: Callable[[float], float]) -> None:
        """A command has just gone out. `turnaround` is the driver's."""
        while self.reads and self.reads[0][0] <= command.stamp:
            stamp, arrival = self.reads.popleft()
            if stamp == command.stamp:
                self._all.add(latency := time.monotonic() - arrival)
                self._minute.add(latency)
                if command.command_stamp != self._delivered:
                    self._delivered = command.command_stamp
                    self._deliveries += self._delivered, stamp + turnaround(latency)
                break

    def take_deliveries(self) -> "array[float]":
        """When the board had each thrust command since the last call: see `DelayMeter`."""
        pairs = array("d", self._deliveries)
        self._deliveries.clear()
        return pairs

    def figures(self) -> dict[str, Any]:
        """The values for `/diagnostics`."""
        if time.monotonic() > self._minute_end:
            self._medians.append(self._minute.summary("latency").get("latency_median_ms"))
            self._minute, self._minute_end = Durations(math.inf), self._minute_end + _MINUTE
        return {
            **self._all.summary("latency"),
            "missed_deadlines": self._all.missed,
            "latency_median_ms_by_minute": list(self._medians),
        }
