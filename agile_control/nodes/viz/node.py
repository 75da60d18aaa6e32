"""The node that draws a live flight. It listens best-effort, so nothing ever waits for it."""

import time

from nav_msgs.msg import Path
from rclpy.serialization import deserialize_message

from agile_control.core import names
from agile_control.core.messages import cdr, topics
from agile_control.nodes.base import NOTE_DEPTH, FlightNode
from agile_control.nodes.launching.options import Options
from agile_control.nodes.launching.scheduling import yield_to_the_flight
from agile_control.nodes.transport import Inbox, best_effort, lossless
from agile_control.nodes.viz.scene import DRAW_PERIOD, Scene

_SILENCE = 1.0  # s without a state, after which the picture says so
_TAKEN = {
    topics.STATE: best_effort(128),
    topics.THRUST_COMMAND: best_effort(1),
    topics.STATUS: best_effort(1),
    topics.REQUESTS: lossless(NOTE_DEPTH),
}


class VizNode(FlightNode):
    """Looks at its subscriptions once a picture, instead of waking for each message."""

    def __init__(self, options: Options) -> None:
        super().__init__(names.VIZ, options)
        self._scene = Scene(self, self.config, self.frames)
        self._inboxes = {topic: Inbox(self, topic, qos) for topic, qos in _TAKEN.items()}
        self._predictions = Inbox(self, topics.PREDICTION, best_effort(1))

    def run(self) -> None:
        yield_to_the_flight()
        scene, heard = self._scene, dict.fromkeys(_TAKEN, -_SILENCE)
        while not self.options.stopping.wait(DRAW_PERIOD):
            for topic, inbox in self._inboxes.items():
                message = topics.OWN_TYPES[topic]()
                while data := inbox.take():
                    scene.take(cdr.decode_into(data, message))
                    heard[topic] = time.monotonic()
            if data := self._predictions.newest():
                scene.prediction = [p.pose.position for p in deserialize_message(data, Path).poses]
            scene.config = self.config
            scene.draw(silent=time.monotonic() - heard[topics.STATE] > _SILENCE)
            self.ticks += 1
