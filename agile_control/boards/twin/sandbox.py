"""A scratch folder, and a network with only a loopback, for a program that listens everywhere."""

import json
import os
import select
import socket
import subprocess
import sys
import tempfile
import weakref
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from agile_control.boards.twin import keeper
from agile_control.errors import SetupError

HOST, TCP, UDP = "127.0.0.1", socket.SOCK_STREAM, socket.SOCK_DGRAM
PATIENCE = 30.0  # s of wall time for one answer
_UNSHARE = ("unshare", "--map-root-user", "--net", "--pid", "--kill-child")
_QUOTED_LINES = 12


class Sandbox:
    """What runs in it ends at `close`, or with this process however that ends."""

    def __init__(self, name: str) -> None:
        self._name = name
        self.resources = resources = ExitStack()  # closed with it
        self.close = weakref.finalize(self, resources.close)
        self.folder = Path(resources.enter_context(tempfile.TemporaryDirectory(prefix="firmware-")))
        self.log = self.folder / "output.log"
        self._keeper, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs, self.log.open("wb") as log:
            process = subprocess.Popen(
                [*_UNSHARE, sys.executable, "-IS", keeper.__file__, self.folder],
                cwd=self.folder,
                stdin=theirs.fileno(),
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        resources.callback(process.wait)
        resources.enter_context(self._keeper)

    def open(self, kind: socket.SocketKind, own_port: int = 0, its_port: int = 0) -> socket.socket:
        """A new socket on the sandbox's loopback, bound and connected to these ports, if given."""
        try:
            self._keeper.send(json.dumps({"type": kind}).encode())
            (descriptor,) = socket.recv_fds(self._keeper, 1, 1)[1]
        except (OSError, ValueError):
            raise self.failure("has ended, or could not get a network namespace") from None
        os.set_inheritable(descriptor, False)
        made = self.resources.enter_context(socket.socket(fileno=descriptor))
        if kind == TCP:
            made.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # `accept` passes it on
        if own_port:
            made.bind((HOST, own_port))
        if its_port:
            made.connect((HOST, its_port))
        return made

    def start(self, command: Sequence[object], **environment: str) -> None:
        """Run the one program of this sandbox, in `folder`. `environment` is added to a PATH."""
        request = {"args": [*map(str, command)], "env": {"PATH": os.defpath, **environment}}
        self._keeper.send(json.dumps(request).encode())

    def is_readable(self, source: socket.socket, timeout: float) -> bool:
        """Wait up to `timeout` [s] for something to read. Raises if the program has ended."""
        ready = select.select([source, self._keeper], [], [], timeout)[0]
        if self._keeper in ready:
            raise self.failure("has ended")
        return bool(ready)

    def wait_for(self, source: socket.socket, patience: float = PATIENCE) -> socket.socket:
        """The source, once it is readable. Raises if the program has ended or hangs."""
        if not self.is_readable(source, patience):
            raise self.failure(f"has not answered for {patience:g} s")
        return source

    def read(self, source: socket.socket, timeout: float = 0.0) -> bytes:
        """What comes from the program within `timeout` [s], perhaps nothing."""
        if not self.is_readable(source, timeout):
            return b""
        if not (data := source.recv(65536)):
            raise self.failure("has ended")
        return data

    def failure(self, what: str) -> SetupError:
        """An error that quotes the end of the program's output."""
        lines = self.log.read_text(errors="replace").splitlines()[-_QUOTED_LINES:]
        return SetupError("\n  ".join([f"{self._name} {what}. Its last output was:", *lines]))
