"""Version 1 frames of the MultiWii Serial Protocol, and the messages that Betaflight is asked."""

import struct
from functools import reduce
from operator import xor

REQUEST, REPLY = b"$M<", b"$M>"
STATUS, RAW_IMU, ANALOG, MOTOR_TELEMETRY, SET_MOTOR, MULTIPLE = 101, 102, 110, 139, 214, 230
SAMPLE_CODES = bytes((RAW_IMU, MOTOR_TELEMETRY, ANALOG))  # what one MULTIPLE request asks for

THROTTLES = struct.Struct("<4H")  # SET_MOTOR
IMU = struct.Struct("<6h6x")  # accelerometer and gyro counts; the compass is not used
MOTORS = struct.Struct("<B" + "IH7x" * 4)  # count, then rpm and invalid share of each
BATTERY = struct.Struct("<7xH")  # ANALOG: 0.01 V
MODES = struct.Struct("<6xI")  # how STATUS begins: bit 0 is set while Betaflight is armed

STOP, FULL_THROTTLE = 1000, 2000
ALL_INVALID = 10000  # invalid share of a motor's telemetry, in 0.01 %
_OVERHEAD = 6  # header, size, code and checksum


def frame(header: bytes, code: int, payload: bytes = b"") -> bytes:
    """One message as it goes on the wire."""
    content = bytes((len(payload), code)) + payload
    return header + content + bytes((reduce(xor, content),))


def join_replies(payloads: list[bytes]) -> bytes:
    """The payload of a MULTIPLE reply."""
    return b"".join(bytes((len(payload),)) + payload for payload in payloads)


def split_replies(payload: bytes) -> list[bytes]:
    """The parts of a MULTIPLE reply; none if their lengths do not add up."""
    parts, start = [], 0
    while start < len(payload):
        end = start + 1 + payload[start]
        parts.append(payload[start + 1 : end])
        start = end
    return parts if start == len(payload) else []


class Deframer:
    """Finds the intact frames of one direction in a byte stream, however it is cut up."""

    def __init__(self, header: bytes) -> None:
        self.damaged = 0  # frames that failed their checksum, and runs of junk
        self.pending = b""  # never more than one frame
        self._header = header

    def feed(self, data: bytes) -> list[tuple[int, bytes]]:
        """The code and payload of each frame that `data` completes."""
        stream, messages = self.pending + data, []
        searched = good_until = 0
        while (start := stream.find(self._header, searched)) >= 0:
            if len(stream) < start + _OVERHEAD:
                break
            end = start + _OVERHEAD + stream[start + 3]
            # The checksum would pass 1 in 256 frames that were cut short and run into the next.
            cut_short = self._header in stream[start + 1 : end]
            if len(stream) < end and not cut_short:
                break
            if cut_short or reduce(xor, stream[start + 3 : end]):
                searched = start + 1
                continue
            self.damaged += start > good_until
            messages.append((stream[start + 4], stream[start + 5 : end - 1]))
            searched = good_until = end
        if start < 0:
            start = max(good_until, len(stream) - len(self._header) + 1)
        self.damaged += start > good_until
        self.pending = stream[start:]
        return messages
