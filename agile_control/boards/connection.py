"""A driver on a serial port that may come and go."""

import errno
import fcntl
import math
import os
import select
import termios
from contextlib import suppress

import serial

from agile_control.boards.driver import make_driver
from agile_control.config.schema import Config
from agile_control.core.messages import RotorCommand, Sensors
from agile_control.errors import InputError

_START_AND_DATA_BITS, _READ_SIZE = 9, 4096
_RETRY_PERIOD = 0.1  # s
_STOP_REPEATS = 3  # nothing follows the last stop, so it must not hang on one frame
_PSEUDO_TERMINALS = "/dev/pts/"  # they hold nothing back
_FIXES = {
    errno.ENOENT: "it does not exist. Plug in the board, and check link.port",
    errno.EACCES: "permission denied. Run `sudo usermod -aG dialout $USER` and log in again",
    errno.EAGAIN: "another program holds it. Stop that program",
    errno.EBUSY: "another program holds it. Stop that program",
}
_NO_PORT = "it is no serial port, or not at this speed. Check link.port and link.baud"


class Connection:
    """Holds the device alone, and opens it again, disarmed, whenever it was lost.

    Only `wait` blocks. Call `read` after it, and at `deadline` at the latest.
    """

    def __init__(self, config: Config, device: str, *, host_time: bool = False) -> None:
        if not device:
            raise InputError("link.port: no serial device is given, such as /dev/ttyTHS2")
        self.driver, link = make_driver(config, host_time=host_time), config.link
        bits = self.driver.bytes_per_sample * (_START_AND_DATA_BITS + link.stop_bits)
        if (needed := bits * config.sample_rate) > link.baud:
            raise InputError(
                f"link.baud: {config.sample_rate:g} samples a second need {needed:.0f} baud, not"
                f" {link.baud}. Raise link.baud or lower sample_rate"
            )
        self.descriptor: int | None = None  # while the device is gone
        self.bytes_read = self.bytes_written = 0
        self.warning = ""  # what may make the port slow
        self._port = serial.Serial(None, link.baud, stopbits=link.stop_bits, exclusive=True)
        self._port.port = device
        self._has_backlog = host_time  # of unknown age, which would set the stamps off
        self._unsent = b""  # the end of a frame that did not fit
        self._next_attempt, self._port_problem = -math.inf, ""
        self._open()

    @property
    def problem(self) -> str:
        """What is wrong with the port or the board; empty if nothing is known to be."""
        return self._port_problem or self.driver.problem

    @property
    def deadline(self) -> float:
        """When `read` is due even if no byte comes [s]: infinite for never, or long past."""
        return self._next_attempt if self.descriptor is None else self.driver.next_poll

    def wait(self, timeout: float) -> None:
        """Until bytes come, or for `timeout` [s]. Another thread may `send` meanwhile."""
        ports = [] if (port := self.descriptor) is None else [port]
        with suppress(OSError):  # that thread has just lost the port, as `read` will find
            select.select(ports, [], [], max(timeout, 0))

    def read(self, now: float) -> list[Sensors]:
        """The samples that have arrived. `now` [s] is any steady clock."""
        if self.descriptor is None and now >= self._next_attempt:
            self._next_attempt = now + _RETRY_PERIOD
            self._open()
        if self.descriptor is None:
            return []
        try:
            if self._has_backlog:
                self._has_backlog = False
                self._port.reset_input_buffer()
            # pyserial's own read costs a select and a timer on every call.
            if not (data := os.read(self.descriptor, _READ_SIZE)):
                _ = self._port.in_waiting  # an unplugged port also reads as empty, but fails this
        except BlockingIOError:
            data = b""
        except (OSError, termios.error) as error:
            self._release(error)
            return []
        self.bytes_read += len(data)
        samples = self.driver.receive(data, now)
        self._write(self.driver.poll(now))
        return samples

    def send(self, command: RotorCommand) -> None:
        """Pass a command to the board, if it is there."""
        if self.descriptor is not None:
            self._write(self.driver.encode(command))

    def close(self) -> None:
        """Stop the motors, or leave them to a safety pilot, and release the device."""
        for _ in range(_STOP_REPEATS):
            self._write(self.driver.stop())
        self._release()
        self._next_attempt = math.inf

    def _open(self) -> None:
        device = self._port.port
        try:
            self._port.open()
            # pyserial's lock only binds those who ask for it. This one binds all but root.
            fcntl.ioctl(self._port.fileno(), termios.TIOCEXCL)
        except (OSError, ValueError, termios.error) as error:
            self._port.close()
            cause = _FIXES.get(getattr(error, "errno", 0), _NO_PORT)
            self._port_problem = f"cannot open {device}: {cause}"
            return
        self.descriptor, self._port_problem = self._port.fileno(), ""
        try:
            self._port.set_low_latency_mode(True)
        except ValueError:
            if not os.path.realpath(device).startswith(_PSEUDO_TERMINALS):
                self.warning = (
                    f"{device} refused low latency, and a USB adapter then holds input back for"
                    " 16 ms: check the round trip with `agile-control doctor`"
                )
        if self.driver.counters.samples:
            self.driver.counters.reconnects += 1
            self._write(self.driver.stop())

    def _write(self, data: bytes) -> None:
        """New frames are dropped until those begun are out: a late command is worse than none."""
        finished = self._put(self._unsent)  # if that loses the port, the rest is forgotten
        self._unsent = self._unsent[finished:]
        if not self._unsent and (sent := self._put(data)) and self.descriptor is not None:
            self._unsent = data[sent:]

    def _put(self, data: bytes) -> int:
        sent = 0
        try:
            if data and self.descriptor is not None:
                self.bytes_written += (sent := os.write(self.descriptor, data))
        except OSError as error:
            if error.errno != errno.EAGAIN:
                self._release(error)
        return sent

    def _release(self, error: Exception | None = None) -> None:
        if error:
            self._port_problem = f"lost {self._port.port} ({error.args[-1]}). Check the cable"
        self.descriptor, self._unsent = None, b""
        with suppress(OSError):
            fcntl.ioctl(self._port.fileno(), termios.TIOCNXCL)
        with suppress(OSError):
            self._port.close()
