"""How any process on this computer knows whether the stack is driving a vehicle's rotors.

The bridge holds a lock on a file for that long. Unlike a topic, it needs no discovery, and it
cannot outlast a bridge that dies.
"""

import math
from contextlib import ExitStack, suppress

from agile_control.errors import InputError
from agile_control.nodes.launching.local import claim_file, sole_node
from agile_control.nodes.launching.session import Session, is_locked

_SPIN_DOWN = 0.5  # s after disarming, so that the bag shows the rotors stop
_SILENCE = 3.0  # s without a command, by when the board's failsafe or the pilot has the vehicle


class RotorFlag:
    """The bridge's side: `hear` each command that goes to the board, and `update` often."""

    def __init__(self, domain: int, namespace: str, session: Session | None) -> None:
        self._claim, self._held = (domain, _name(namespace)), ExitStack()
        if session is not None:
            session.rotor_flag.unlink(missing_ok=True)
            session.rotor_flag.symlink_to(claim_file(*self._claim))
        self._now = self._until = -math.inf
        self._is_up = False

    def hear(self, armed: bool) -> None:
        """Note a command."""
        self._until = self._now + _SILENCE if armed else min(self._until, self._now + _SPIN_DOWN)

    def update(self, now: float) -> None:
        """Raise or lower the flag. `now` [s] is any steady clock."""
        self._now = now
        if self._is_up and now >= self._until:
            self.close()
        elif not self._is_up and now < self._until:
            with suppress(InputError, OSError):  # somebody is looking at it: the next call will do
                self._held.enter_context(sole_node(*self._claim))
                self._is_up = True

    def close(self) -> None:
        """Lower it."""
        self._held.close()
        self._is_up = False


def rotors_turn(domain: int, namespace: str) -> bool:
    """Whether the flag is up, for a process that has no session."""
    return is_locked(claim_file(domain, _name(namespace)))


def _name(namespace: str) -> str:
    return f"{namespace.rstrip('/')}/rotors"
