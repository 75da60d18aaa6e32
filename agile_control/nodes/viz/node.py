"""The node that draws a live flight. It listens best-effort, so nothing ever waits for it."""

import time

from nav_msgs.msg import Path
from rclpy.serialization import deserialize_message

from agile_control.core.messages import cdr, topics
from agile_control.core.messages.request import Request
from agile_control.nodes.base import NOTE_DEPTH, FlightNode
from agile_control.nodes.launching import scheduling
from agile_control.nodes.launching.options import VIZ, Options
from agile_control.nodes.transport import Inbox, best_effort, lossless
from agile_control.nodes.viz.scene import DRAW_PERIOD, Scene

_STATE_DEPTH = 128
_SILENCE = 1.0  # s without a state, after which the picture says so


class VizNode(FlightNode):
    """Looks at its subscriptions once a picture, instead of waking for each message."""

    def __init__(self, options: Options) -> None:
        super().__init__(VIZ, options)
        self._scene = Scene(self, self.config, self.frames)
        self._states = Inbox(self, topics.STATE, best_effort(_STATE_DEPTH))
        self._commands = Inbox(self, topics.THRUST_COMMAND, best_effort(1))
        self._statuses = Inbox(self, topics.STATUS, best_effort(1))
        self._predictions = Inbox(self, topics.PREDICTION, best_effort(1))
        self._requests = Inbox(self, topics.REQUESTS, lossless(NOTE_DEPTH))

    def run(self) -> None:
        scheduling.yield_to_the_flight()
        scene, heard = self._scene, -_SILENCE
        while not self.options.stopping.wait(DRAW_PERIOD):
            while data := self._states.take():
                cdr.decode_into(data, scene.state)
                scene.extend_trail()
                heard = time.monotonic()
            if data := self._commands.newest():
                cdr.decode_into(data, scene.command)
            if data := self._statuses.newest():
                cdr.decode_into(data, scene.status)
            if data := self._predictions.newest():
                scene.prediction = [p.pose.position for p in deserialize_message(data, Path).poses]
            while data := self._requests.take():
                scene.on_request(cdr.decode_into(data, Request()))
            scene.config = self.config
            scene.draw(silent=time.monotonic() - heard > _SILENCE)
            self.ticks += 1
