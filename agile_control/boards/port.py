"""A serial port that never blocks, and says so when it is gone."""

import errno
import fcntl
import os
import termios
from contextlib import suppress

import serial

_READ_SIZE = 4096
_PSEUDO_TERMINALS = "/dev/pts/"  # they hold nothing back
_FIXES = {
    errno.ENOENT: "it does not exist. Plug in the board, and check link.port",
    errno.EACCES: "permission denied. Run `sudo usermod -aG dialout $USER` and log in again",
    errno.EAGAIN: "another program holds it. Stop that program",
    errno.EBUSY: "another program holds it. Stop that program",
}
_NO_PORT = "it is no serial port, or not at this speed. Check link.port and link.baud"


class SerialPort:
    """An open port, held exclusively and set to low latency where the device knows that.

    Every failure is an OSError whose text names the device and the fix.
    """

    def __init__(self, device: str, baud: int, stop_bits: int = 1) -> None:
        self._device = device
        try:
            self._serial = serial.Serial(
                device, baud, stopbits=stop_bits, timeout=0, exclusive=True
            )
            self._descriptor: int = self._serial.fileno()
            # pyserial's lock only binds those who ask for it. This one binds all but root.
            fcntl.ioctl(self._descriptor, termios.TIOCEXCL)
        except (OSError, ValueError, termios.error) as error:
            cause = _FIXES.get(getattr(error, "errno", 0), _NO_PORT)
            raise OSError(f"cannot open {device}: {cause}") from error
        self.unsent = b""  # the end of a frame that did not fit
        self.warning = ""
        try:
            self._serial.set_low_latency_mode(True)
        except (ValueError, NotImplementedError):
            if not os.path.realpath(device).startswith(_PSEUDO_TERMINALS):
                self.warning = (
                    f"{device} refused low latency, and a USB adapter then holds input back for"
                    " 16 ms: check the round trip with `agile-control doctor`"
                )

    def fileno(self) -> int:
        """The descriptor to wait on."""
        return self._descriptor

    def read(self) -> bytes:
        """What has arrived, perhaps nothing."""
        try:
            # pyserial's own read costs a select and a timer on every call.
            if data := os.read(self._descriptor, _READ_SIZE):
                return data
            # An idle port and an unplugged one both read as empty; only the latter fails this.
            _ = self._serial.in_waiting
        except BlockingIOError:
            pass
        except OSError as error:
            raise self._lost(error) from error
        return b""

    def write(self, data: bytes) -> int:
        """Send whole frames, and say how many bytes went out.

        Frames that have begun are finished by later calls. Until then new ones are dropped,
        since a late command would be worse than none.
        """
        finished = 0
        if self.unsent:
            finished = self._send(self.unsent)
            self.unsent = self.unsent[finished:]
        if self.unsent or not data:
            return finished
        if sent := self._send(data):
            self.unsent = data[sent:]
        return finished + sent

    def discard_input(self) -> None:
        """Drop all that has arrived so far."""
        with suppress(termios.error):
            self._serial.reset_input_buffer()

    def close(self) -> None:
        """Release the device."""
        with suppress(OSError):
            fcntl.ioctl(self._descriptor, termios.TIOCNXCL)
        with suppress(OSError):
            self._serial.close()

    def _send(self, data: bytes) -> int:
        try:
            return os.write(self._descriptor, data)
        except BlockingIOError:
            return 0
        except OSError as error:
            raise self._lost(error) from error

    def _lost(self, error: OSError) -> OSError:
        return OSError(f"lost {self._device} ({error.strerror}). Check the cable")
