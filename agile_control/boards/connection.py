"""A driver on a serial port that may come and go."""

import math

from agile_control.boards.driver import make_driver
from agile_control.boards.port import SerialPort
from agile_control.config.schema import Config
from agile_control.core.messages import RotorCommand, Sensors
from agile_control.errors import InputError

_START_AND_DATA_BITS = 9
_RETRY_PERIOD = 0.1  # s
_STOP_REPEATS = 3  # nothing follows the last stop, so it must not hang on one frame


class Connection:
    """Opens the device, and opens it again, disarmed, whenever it was lost. It never blocks.

    Call `read` when `fileno()` is readable, and at `deadline` at the latest.
    """

    def __init__(self, config: Config, device: str, *, host_time: bool = False) -> None:
        if not device:
            raise InputError("link.port: no serial device is given, such as /dev/ttyTHS2")
        self.driver = make_driver(config, host_time=host_time)
        bits = self.driver.bytes_per_sample * (_START_AND_DATA_BITS + config.link.stop_bits)
        needed = bits * config.sample_rate
        if needed > config.link.baud:
            raise InputError(
                f"link.baud: {config.sample_rate:g} samples a second need {needed:.0f} baud, not"
                f" {config.link.baud}. Raise link.baud or lower sample_rate"
            )
        self.bytes_read = self.bytes_written = 0
        self._device, self._settings = device, config.link
        self._port: SerialPort | None = None
        self._port_problem = ""
        self._has_backlog = host_time  # of unknown age, which would set the stamps off
        self._next_attempt = -math.inf
        self._open()

    @property
    def problem(self) -> str:
        """What is wrong with the port or the board; empty if nothing is known to be."""
        return self._port_problem or self.driver.problem

    @property
    def warning(self) -> str:
        """What may make the port slow; empty if nothing is known to."""
        return self._port.warning if self._port else ""

    @property
    def deadline(self) -> float:
        """When `read` is due even if no byte comes [s]: infinite for never, or long past."""
        return self.driver.next_poll if self._port else self._next_attempt

    def fileno(self) -> int | None:
        """The descriptor to wait on, or None while the device is gone."""
        return self._port.fileno() if self._port else None

    def read(self, now: float) -> list[Sensors]:
        """The samples that have arrived. `now` [s] is any steady clock."""
        if not self._port and now >= self._next_attempt:
            self._next_attempt = now + _RETRY_PERIOD
            self._open()
        if not self._port:
            return []
        if self._has_backlog:
            self._has_backlog = False
            self._port.discard_input()
        try:
            data = self._port.read()
        except OSError as error:
            self._drop(error)
            return []
        self.bytes_read += len(data)
        samples = self.driver.receive(data, now)
        if (due := self.driver.poll(now)) or self._port.unsent:
            self._write(due)
        return samples

    def send(self, command: RotorCommand) -> None:
        """Pass a command to the board, if it is there."""
        if self._port:
            self._write(self.driver.encode(command))

    def stop(self) -> None:
        """Stop the motors, or leave them to a safety pilot, until a disarmed command is sent."""
        self._write(self.driver.stop())

    def close(self) -> None:
        """`stop`, and release the device."""
        for _ in range(_STOP_REPEATS):
            self.stop()
        if self._port:
            self._port.close()
        self._port, self._next_attempt = None, math.inf

    def _open(self) -> None:
        try:
            self._port = SerialPort(self._device, self._settings.baud, self._settings.stop_bits)
        except OSError as error:
            self._port_problem = str(error)
            return
        self._port_problem = ""
        if self.driver.counters.samples:
            self.driver.counters.reconnects += 1
            self.stop()

    def _write(self, data: bytes) -> None:
        if self._port:
            try:
                self.bytes_written += self._port.write(data)
            except OSError as error:
                self._drop(error)

    def _drop(self, error: OSError) -> None:
        self._port_problem = str(error)
        if self._port:
            self._port.close()
        self._port = None
