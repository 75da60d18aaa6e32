"""What the controller node knows of the others: their warnings, their silence, and the backup."""

import time

from std_msgs.msg import Empty

from agile_control.core.messages import Note, Request, Status, cdr, topics
from agile_control.core.names import BRIDGE, ESTIMATOR, INNER_LOOP, RECORDER, RELAY
from agile_control.nodes.controller.loop import ControllerLoop
from agile_control.nodes.gateway.channel import NAMESAKE
from agile_control.nodes.transport import Inbox, lossless

_LOOKING = "the gateways have not yet looked for another vehicle of this name"
_WATCHED = (BRIDGE, ESTIMATOR, INNER_LOOP, RECORDER, RELAY)
_MISSED_ROUNDS = 3


class Peers:
    """Silence is counted in rounds and not seconds, so that a pause of our own accuses nobody."""

    def __init__(self, node: ControllerLoop) -> None:
        self._node = node
        self._missed: dict[str, int] = {}
        self._warnings: dict[str, str] = {}
        self._minds_namesakes = node.options.network and not node.options.simulated
        node.network_objection = _LOOKING if self._minds_namesakes else ""
        node.listener.add(Inbox(node, topics.WARNINGS, lossless(100)), self._on_warning)
        node.listener.add(Inbox(node, topics.STATUS, lossless(10)), self._on_status)
        node.create_subscription(Empty, topics.KILLED, self._on_killed, lossless(1))
        node.each_round(self._call_the_roll)

    def _on_killed(self, _: Empty) -> None:
        self._node.request(Request("kill"))

    def _on_status(self, data: bytes) -> None:
        """After a mere stall, the controller would go on with a flight that nobody is flying."""
        status = cdr.decode_into(data, Status())
        if status.backup and status.armed:
            self._node.backup_heard = time.monotonic()
            if self._node.status.armed:
                self._node.request(Request("stand-down"))

    def _on_warning(self, data: bytes) -> None:
        """Each node sends one a round, empty if all is well."""
        note = cdr.decode_into(data, Note())
        if note.stage in _WATCHED:
            self._missed[note.stage] = 0
        if note.stage == RELAY and self._minds_namesakes:
            self._node.network_objection = NAMESAKE if NAMESAKE in note.text else ""
        self._warn(note.stage, note.text)

    def _call_the_roll(self) -> None:
        for name in list(self._missed):  # another thread adds to it
            self._missed[name] += 1
            if self._missed[name] >= _MISSED_ROUNDS:
                self._warn(name, f"the {name} node does not answer: it is frozen or dead")

    def _warn(self, name: str, text: str) -> None:
        if text != self._warnings.get(name, ""):
            self._warnings[name] = text
            self._node.warn(name, text)
