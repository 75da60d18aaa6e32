"""The first process of a firmware's namespaces. When it ends, the kernel ends all the others.

It is run as a script, with a socket to the simulator as its standard input, and the scratch
folder as its argument.
"""

import fcntl
import json
import os
import shutil
import signal
import socket
import struct
import subprocess
import sys

LIFETIME = 4 * 3600  # s
_SET_INTERFACE_FLAGS, _UP = 0x8914, 1


def main() -> None:
    """Hand out sockets and start the firmware, until that ends or the simulator is gone."""
    for ending in (signal.SIGCHLD, signal.SIGALRM):
        signal.signal(ending, lambda *_: os._exit(1))
    signal.alarm(LIFETIME)
    with socket.socket() as any_socket:
        fcntl.ioctl(any_socket, _SET_INTERFACE_FLAGS, struct.pack("16sH22x", b"lo", _UP))
    simulator = socket.socket(fileno=0)
    while message := simulator.recv(1 << 20):
        request = json.loads(message)
        if "type" in request:
            with socket.socket(**request) as made:
                socket.send_fds(simulator, [b"."], [made.fileno()])
        else:
            subprocess.Popen(**request, stdin=subprocess.DEVNULL)
    shutil.rmtree(sys.argv[1], ignore_errors=True)  # a simulator that was killed cannot


if __name__ == "__main__":
    main()
