"""A link that loses frames or has gone silent, in words."""

import math

from agile_control.boards.driver import Counters
from agile_control.config.schema import Config

_SILENCE = 0.1  # s; beyond a USB adapter's batching
_WINDOW = 1.0  # s
_FEW_ERRORS = 3  # in a window; opening a port in the middle of a frame makes one or two
_NOISY = "the serial link is losing frames: check the cable and its ground"
_SILENT = "the link is lost: no samples come from the board"


class LinkHealth:
    """Judges a driver's counters."""

    def __init__(self, config: Config, counters: Counters) -> None:
        self._counters = counters
        self._silent = f"{_SILENT}, and {config.link.board.when_lost}"
        self._samples, self._heard = 0, math.inf
        self._errors_before = self._errors_at_window = 0
        self._window_end = -math.inf

    def look(self, now: float) -> str:
        """What is wrong, or nothing. Call it ten times a second or more, on a steady clock."""
        counters = self._counters
        if counters.samples != self._samples:
            self._samples, self._heard = counters.samples, now
        errors = counters.damaged_frames + counters.samples_lost + counters.commands_lost
        if now >= self._window_end:
            self._errors_before, self._errors_at_window = self._errors_at_window, errors
            self._window_end = now + _WINDOW
        if now - self._heard > _SILENCE:
            return self._silent
        return _NOISY if errors - self._errors_before > _FEW_ERRORS else ""
