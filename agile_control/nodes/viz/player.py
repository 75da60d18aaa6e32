"""Play a bag into rviz.

The recorded messages go straight to the picture and onto no topic, so a vehicle on the same
network cannot mistake them for its own.
"""

import math
import signal
import sys
import time
from collections.abc import Iterator, Sequence
from threading import Event
from typing import Any

import rclpy
from rclpy.signals import SignalHandlerOptions
from rclpy.utilities import remove_ros_args

from agile_control.arguments import Parser
from agile_control.config import load_config
from agile_control.core.messages import State, topics
from agile_control.errors import InputError
from agile_control.logs.bag import Bag
from agile_control.logs.flight import states_of
from agile_control.nodes.viz.scene import DRAW_PERIOD, Scene

_LONGEST_PAUSE = 1.0  # s; a longer gap in the stamps is not worth watching


def _until_stamp(bag: Bag, topic: str, scene: Scene) -> Iterator[Any]:
    """A topic's messages, with None whenever the next is later than the scene's state."""
    table = bag.table(topic)
    messages: Iterator[Any] = table.messages(topics.OWN_TYPES[topic])
    for stamp in table["stamp"].tolist():
        while stamp > scene.state.stamp:
            yield None
        yield next(messages)
    while True:
        yield None


def play(bag: Bag, scene: Scene) -> Iterator[float]:
    """Move the scene through the flight, state by state. Yields the seconds since the last."""
    commands, statuses, requests = (
        _until_stamp(bag, topic, scene)
        for topic in (topics.THRUST_COMMAND, topics.STATUS, topics.REQUESTS)
    )
    states, previous = states_of(bag), math.inf
    is_foreign = not len(bag.table(topics.STATE))
    for state in states.messages(State):
        if is_foreign:
            state.pose_age = 0.0
        scene.state = state
        scene.extend_trail()
        while command := next(commands):
            scene.command = command
        while status := next(statuses):
            scene.status = status
        while request := next(requests):
            scene.on_request(request)
        step, previous = state.time - previous, state.time
        yield min(step, _LONGEST_PAUSE) if step > 0 else 0.0


def _show(bag: Bag, scene: Scene, speed: float, stopping: Event) -> None:
    """Play once, paced to the wall clock."""
    due = drawn = time.monotonic()
    for step in play(bag, scene):
        due += step / speed
        if due - drawn >= DRAW_PERIOD:
            if stopping.wait(due - time.monotonic()):
                return
            drawn = due
            scene.draw()
    scene.draw()


def main(argv: Sequence[str]) -> int:
    """Play again and again until interrupted. `argv` begins with the program's name."""
    parser = Parser(prog="python -m agile_control.nodes.viz.player")
    parser.add_argument("bag")
    parser.add_argument("--speed", type=float, default=1.0, help="1 is as flown")
    args = parser.parse_args(remove_ros_args(list(argv))[1:])
    if not 0 < args.speed < math.inf:
        parser.error(f"--speed must be above 0, not {args.speed}")
    stopping = Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stopping.set())
    rclpy.init(args=list(argv), signal_handler_options=SignalHandlerOptions.NO)
    try:
        bag = Bag(args.bag)
        states_of(bag)  # adds the topics that are assumed to the notices
        for notice in bag.notices:
            print(f"Note: {notice}", file=sys.stderr)
        node = rclpy.create_node("player", start_parameter_services=False)  # it takes nothing in
        scene = Scene(node, bag.config() or load_config())
        while not stopping.is_set():
            _show(bag, scene, args.speed, stopping)
            stopping.wait(_LONGEST_PAUSE)
    except (InputError, OSError) as error:
        print(f"player: {error}", file=sys.stderr)
        return 2
    finally:
        rclpy.try_shutdown()
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv))
