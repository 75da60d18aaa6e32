"""How any process on this computer knows whether the stack is driving a vehicle's rotors.

The bridge holds a lock on a file for that long. Unlike a topic, it needs no discovery, and it
cannot outlast a bridge that dies.
"""

import fcntl
import math
import os
from contextlib import suppress

from agile_control.nodes.launching.local import claim_file
from agile_control.nodes.launching.session import Session, is_locked

_SPIN_DOWN = 0.5  # s after disarming, so that the bag shows the rotors stop
_SILENCE = 3.0  # s without a command, by when the board's failsafe or the pilot has the vehicle


class RotorFlag:
    """The bridge's side: `hear` each command that goes to the board, and `update` often."""

    def __init__(self, domain: int, namespace: str, session: Session | None) -> None:
        self._path = claim_file(domain, f"{namespace.rstrip('/')}/rotors")
        flags = os.O_RDONLY | os.O_NOFOLLOW | (0 if self._path.exists() else os.O_CREAT)
        self._file = os.fdopen(os.open(self._path, flags, 0o644))
        if session is not None:
            session.rotor_flag.unlink(missing_ok=True)
            session.rotor_flag.symlink_to(self._path)
        self._now = self._until = -math.inf
        self._is_up = False

    def hear(self, armed: bool) -> None:
        """Note a command."""
        self._until = self._now + _SILENCE if armed else min(self._until, self._now + _SPIN_DOWN)

    def update(self, now: float) -> None:
        """Raise or lower the flag. `now` [s] is any steady clock."""
        self._now = now
        if (now < self._until) != self._is_up:
            with suppress(BlockingIOError):  # somebody is looking at it: the next call will do
                change = fcntl.LOCK_UN if self._is_up else fcntl.LOCK_EX | fcntl.LOCK_NB
                fcntl.flock(self._file, change)
                self._is_up = not self._is_up

    def close(self) -> None:
        """Lower it for good."""
        self._file.close()
        with suppress(OSError):
            self._path.unlink()


def rotors_turn(domain: int, namespace: str) -> bool:
    """Whether the flag is up, for a process that has no session."""
    return is_locked(claim_file(domain, f"{namespace.rstrip('/')}/rotors"))
