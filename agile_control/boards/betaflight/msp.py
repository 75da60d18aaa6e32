"""Frames of the MultiWii Serial Protocol, and the messages that Betaflight is asked."""

import re
import struct
from functools import reduce
from operator import xor

REQUEST, REPLY, ERROR = b"$M<", b"$M>", b"$M!"
STATUS, RAW_IMU, ANALOG, MOTOR_TELEMETRY, SET_MOTOR, MULTIPLE = 101, 102, 110, 139, 214, 230
API_VERSION, FC_VERSION, MODE_RANGES, FEATURES, RX_MAP, RC, RC_TUNING = 1, 3, 34, 36, 64, 105, 111
SET_ARMING_DISABLED, BOX_IDS, STATUS_EX, SET_RAW_RC, MODE_RANGES_EXTRA = 99, 119, 150, 200, 238
FAILSAFE, PID, ACTIVE_SENSORS, CLI_SETTING = 75, 112, 0x300A, 0x3010
Question = int | tuple[int, bytes] | str  # a code, one with a payload, or the name of a setting

THROTTLES = struct.Struct("<4H")  # SET_MOTOR, and the four sticks of SET_RAW_RC and RC
IMU = struct.Struct("<6h6x")  # accelerometer and gyro counts; the compass is not used
MOTORS = struct.Struct("<B" + "IH7x" * 4)  # count, then rpm and invalid share of each
BATTERY = struct.Struct("<7xH")  # ANALOG: 0.01 V

STOP, FULL_THROTTLE = 1000, 2000
ALL_INVALID = 10000  # invalid share of a motor's telemetry, in 0.01 %
OPENS_CLI = 0x02  # outside a frame, this byte opens a disarmed Betaflight's command line
_OVERHEAD = 6  # header, size, code and checksum
_VERSION_2, _VERSION_2_HEADER = 255, struct.Struct("<xHH")  # the outer code; inner code and size
_VALUE_ROOM = 16  # bytes


def frame(header: bytes, code: int, payload: bytes = b"") -> bytes:
    """One message as it goes on the wire. One of version 2 goes inside a frame of version 1."""
    if code > _VERSION_2:
        code, payload, crc = _VERSION_2, _VERSION_2_HEADER.pack(code, len(payload)) + payload, 0
        for byte in payload:
            crc ^= byte
            for _ in range(8):
                crc = (crc << 1) ^ 0x1D5 if crc & 0x80 else crc << 1
        payload += bytes((crc,))
    content = bytes((len(payload), code)) + payload
    return header + content + bytes((reduce(xor, content),))


def request(question: Question) -> tuple[int, bytes]:
    """Its code and payload. A setting's reply, `name = value`, is no longer than its request."""
    if not isinstance(question, str):
        return (question, b"") if isinstance(question, int) else question
    text = question.encode() + bytes(_VALUE_ROOM)
    while OPENS_CLI in frame(REQUEST, CLI_SETTING, text):
        text += b"\0"
    return CLI_SETTING, text


def split_replies(payload: bytes) -> list[bytes]:
    """The parts of a MULTIPLE reply; none if their lengths do not add up."""
    parts, start = [], 0
    while start < len(payload):
        end = start + 1 + payload[start]
        parts.append(payload[start + 1 : end])
        start = end
    return parts if start == len(payload) else []


class Deframer:
    """Finds the intact frames of one direction in a byte stream, however it is cut up.

    The board's refusal of a request counts as a reply with no payload.
    """

    def __init__(self, header: bytes) -> None:
        self.damaged = 0  # frames that failed their checksum, and runs of junk
        self.pending = b""  # never more than one frame
        headers = (REPLY, ERROR) if header == REPLY else (header,)
        self._find_header = re.compile(b"|".join(map(re.escape, headers))).search

    def feed(self, data: bytes) -> list[tuple[int, bytes]]:
        """The code and payload of each frame that `data` completes."""
        stream, messages = self.pending + data, []
        searched = good_until = 0
        while found := self._find_header(stream, searched):
            start = found.start()
            if len(stream) < start + _OVERHEAD:
                break
            end = start + _OVERHEAD + stream[start + 3]
            # The checksum would pass 1 in 256 frames that were cut short and run into the next.
            cut_short = self._find_header(stream, start + 1, end)
            if len(stream) < end and not cut_short:
                break
            if cut_short or reduce(xor, stream[start + 3 : end]):
                searched = start + 1
                continue
            self.damaged += start > good_until
            code, payload = stream[start + 4], stream[start + 5 : end - 1]
            if code == _VERSION_2 and len(payload) > (size := _VERSION_2_HEADER.size):
                code, payload = _VERSION_2_HEADER.unpack_from(payload)[0], payload[size:-1]
            messages.append((code, payload))
            searched = good_until = end
        else:
            start = max(good_until, len(stream) - len(REPLY) + 1)
        self.damaged += start > good_until
        self.pending = stream[start:]
        return messages
