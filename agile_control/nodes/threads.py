"""What runs for as long as a `with` block does: ROS, a thread, an executor."""

import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from threading import Event, Thread

import rclpy
from rclpy.executors import Executor
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions

from agile_control.nodes.launching.scheduling import schedule_thread

_AFTER_ERROR = 0.01  # s, so that an error that repeats cannot take a core
_IDLE = 2.0  # s for which an executor waits for work


@contextmanager
def in_ros(arguments: Sequence[str] = (), domain: int | None = None) -> Iterator[None]:
    """The signals stay ours."""
    rclpy.init(args=[*arguments], domain_id=domain, signal_handler_options=SignalHandlerOptions.NO)
    try:
        yield
    finally:
        rclpy.try_shutdown()


@contextmanager
def alongside(stopping: Event, *works: Callable[[], object]) -> Iterator[None]:
    """Do each on a thread of its own. At the end, set `stopping` and wait for them."""
    threads = [Thread(target=work) for work in works]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        stopping.set()
        for thread in threads:
            thread.join()


@contextmanager
def serving(executor: Executor, node: Node, stopping: Event, priority: int = 0) -> Iterator[None]:
    """Serve a node's callbacks `alongside`, at a real-time priority unless that is 0."""

    def spin() -> None:
        schedule_thread(priority, ())
        while not stopping.is_set():
            try:
                executor.spin_once(timeout_sec=_IDLE)
            except Exception:
                # One bad command must not take `land` and `kill` down with it.
                node.get_logger().error(traceback.format_exc())
                stopping.wait(_AFTER_ERROR)

    executor.add_node(node)
    with alongside(stopping, spin):
        try:
            yield
        finally:
            stopping.set()
            executor.wake()
