"""A serial port that never blocks, and says so when it is gone."""

import errno
import os
import termios
from contextlib import suppress

import serial

_READ_SIZE = 4096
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

    def __init__(self, device: str, baud: int) -> None:
        self._device = device
        try:
            self._serial = serial.Serial(device, baud, timeout=0, exclusive=True)
        except (OSError, ValueError) as error:
            cause = _FIXES.get(getattr(error, "errno", 0), _NO_PORT)
            raise OSError(f"cannot open {device}: {cause}") from error
        self._descriptor: int = self._serial.fileno()
        # USB adapters otherwise hold input back for 16 ms. Other devices refuse the request.
        with suppress(ValueError, NotImplementedError):
            self._serial.set_low_latency_mode(True)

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
        """Send what fits, and say how much. A late command would be worse than none."""
        try:
            return os.write(self._descriptor, data)
        except BlockingIOError:
            return 0
        except OSError as error:
            raise self._lost(error) from error

    def discard_input(self) -> None:
        """Drop all that has arrived so far."""
        with suppress(termios.error):
            self._serial.reset_input_buffer()

    def close(self) -> None:
        """Release the device."""
        with suppress(OSError):
            self._serial.close()

    def _lost(self, error: OSError) -> OSError:
        return OSError(f"lost {self._device} ({error.strerror}). Check the cable")
