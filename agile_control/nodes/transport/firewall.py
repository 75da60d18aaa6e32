"""The kernel's filter on this process's sockets, which drops a packet by where it comes from.

Unlike a rule in iptables it needs no root, ends with the process, and can treat two sockets on
DDS's shared multicast port differently. See SO_ATTACH_FILTER in socket(7).
"""

import ctypes
import os
import socket
import struct
from collections.abc import Iterable
from contextlib import suppress
from ipaddress import IPv4Address

from agile_control.errors import SetupError

_SO_ATTACH_FILTER = 26
_LOAD, _SKIP_UNLESS, _RETURN = 0x20, 0x15, 0x06  # classic BPF, from linux/filter.h
_SOURCE, _PACKET_TYPE, _DEVICE_TYPE = -0x100000 + 12, -0x1000 + 4, -0x1000 + 28
# Multicast that was looped back, and the loopback device. No packet from outside can be either.
_THIS_COMPUTER = ((_PACKET_TYPE, socket.PACKET_LOOPBACK), (_DEVICE_TYPE, 772))
_KEEP, _DROP = 0xFFFFFFFF, 0


def filter_sockets(admitted: Iterable[str], *, strangers: bool = False) -> list[int]:
    """Hear only this computer and the `admitted` addresses, or else only the `strangers`.

    Returns the sockets. The middleware does not say when it opens one, so call this often.
    Raises `SetupError` if one is of a kind that the filter does not cover.
    """
    known, other = (_DROP, _KEEP) if strangers else (_KEEP, _DROP)
    steps = []
    for field, value in (*_THIS_COMPUTER, *((_SOURCE, int(IPv4Address(a))) for a in admitted)):
        steps += [(_LOAD, 0, field % 2**32), (_SKIP_UNLESS, 1, value), (_RETURN, 0, known)]
    steps.append((_RETURN, 0, other))
    code = ctypes.create_string_buffer(b"".join(struct.pack("HxBI", *step) for step in steps))
    program = struct.pack("HP", len(steps), ctypes.addressof(code))

    filtered = []
    for descriptor in map(int, os.listdir("/proc/self/fd")):
        # The standard streams may be a remote shell's, and are not the middleware's.
        if descriptor > 2 and (each := _internet_socket(descriptor)):
            with each:
                if (each.family, each.type) != (socket.AF_INET, socket.SOCK_DGRAM):
                    raise SetupError(
                        "the middleware uses TCP or IPv6, on which strangers cannot be kept out."
                        " Give it UDP on IPv4 alone"
                    )
                each.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, program)
                filtered.append(descriptor)
    return filtered


def _internet_socket(descriptor: int) -> socket.socket | None:
    """A copy, for the caller to close, if the descriptor is an IP socket."""
    with suppress(OSError):
        probe = socket.socket(fileno=descriptor)
        try:
            return probe.dup() if probe.family in (socket.AF_INET, socket.AF_INET6) else None
        finally:
            probe.detach()
    return None
