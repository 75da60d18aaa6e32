"""The baseline for the nodes: a ring of four empty nodes on rclpy's stock executor.

`python -m benchmarks.relay N` is node N. The first sends our own sensor message at 500 Hz, and
prints the round trips [s] as JSON.
"""

import json
import sys
import time

import rclpy
from rclpy.executors import SingleThreadedExecutor

from agile_control.core.messages import topics
from agile_control.nodes.transport import ros_class

HOPS = 4
PERIOD = 0.002  # s
DURATION = 10.0  # s


def main(number: int) -> None:
    rclpy.init()
    node, kind = rclpy.create_node(f"relay_{number}"), ros_class(topics.SENSORS)
    publisher = node.create_publisher(kind, f"hop_{(number + 1) % HOPS}", 10)
    executor = SingleThreadedExecutor()
    executor.add_node(node)
    if number:
        node.create_subscription(kind, f"hop_{number}", publisher.publish, 10)
        executor.spin()
        return

    message, round_trips = kind(), []

    def send() -> None:
        message.stamp = time.perf_counter()
        publisher.publish(message)

    node.create_timer(PERIOD, send)
    node.create_subscription(
        kind, "hop_0", lambda back: round_trips.append(time.perf_counter() - back.stamp), 10
    )
    for goal in (500, 500 + DURATION / PERIOD):
        while len(round_trips) < goal:
            executor.spin_once()
        print(json.dumps(round_trips[500:]), flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]))
