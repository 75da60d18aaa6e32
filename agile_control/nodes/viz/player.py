"""Play a bag into rviz.

The recorded messages go straight to the picture and onto no topic, so a vehicle on the same
network cannot mistake them for its own.
"""

import heapq
import math
import sys
import time
from collections.abc import Iterator
from itertools import repeat
from typing import Any

import rclpy

from agile_control.arguments import Parser
from agile_control.config import load_config
from agile_control.core.messages import State, topics
from agile_control.errors import InputError
from agile_control.logs.bag import Bag
from agile_control.logs.flight import states_of
from agile_control.nodes.launching.signals import Signals
from agile_control.nodes.threads import in_ros
from agile_control.nodes.viz.scene import DRAW_PERIOD, Scene

_LONGEST_PAUSE = 1.0  # s; a longer gap in the stamps is not worth watching


def _messages(bag: Bag) -> Iterator[Any]:
    """In the order of their stamps. A table reuses its message, so none is read ahead."""
    tables = {t: bag.table(t) for t in (topics.THRUST_COMMAND, topics.STATUS, topics.REQUESTS)}
    streams: list[Any] = [
        zip(table["stamp"].tolist(), repeat(table.messages(topics.OWN_TYPES[topic])))
        for topic, table in (tables | {topics.STATE: states_of(bag)}).items()
    ]
    return (next(messages) for _, messages in heapq.merge(*streams, key=lambda pair: pair[0]))


def _play(bag: Bag, scene: Scene, speed: float, signals: Signals) -> None:
    """Play once, paced to the wall clock."""
    due = drawn = time.monotonic()
    is_foreign, previous = not len(bag.table(topics.STATE)), math.inf
    for message in _messages(bag):
        if isinstance(message, State):
            message.pose_age = 0.0 if is_foreign else message.pose_age
            step, previous = message.time - previous, message.time
            due += min(step, _LONGEST_PAUSE) / speed if step > 0 else 0.0
        scene.take(message)
        if due - drawn >= DRAW_PERIOD:
            drawn = due
            signals.wait(max(due - time.monotonic(), 0.0))
            if signals.first:
                return
            scene.draw()
    scene.draw()
    signals.wait(_LONGEST_PAUSE)


def main() -> None:
    """Play again and again until interrupted."""
    parser = Parser(prog="player")
    parser.add_argument("bag")
    parser.add_argument("--speed", type=float, default=1.0, help="1 is as flown")
    args = parser.parse_args(rclpy.utilities.remove_ros_args()[1:])
    if not 0 < args.speed < math.inf:
        parser.error(f"--speed must be above 0, not {args.speed}")
    try:
        with Signals() as signals, in_ros(sys.argv):
            states_of(bag := Bag(args.bag))  # adds the topics that are assumed to the notices
            for notice in bag.notices:
                print(f"Note: {notice}", file=sys.stderr)
            node = rclpy.create_node("player", start_parameter_services=False)  # it takes nothing
            scene = Scene(node, bag.config() or load_config())
            while not signals.first:
                _play(bag, scene, args.speed, signals)
    except (InputError, OSError) as error:
        parser.exit(2, f"player: {error}\n")


if __name__ == "__main__":
    main()
