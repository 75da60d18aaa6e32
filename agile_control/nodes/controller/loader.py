"""Loads and plans trajectories in a process of its own, where they cannot hold up the GIL."""

import os
import pickle
import signal
import sys
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from subprocess import PIPE, Popen
from typing import IO, Any

import numpy as np

from agile_control.commander.steering import fence_checked
from agile_control.config import Config
from agile_control.config.text import quoted
from agile_control.control.plan import Plan
from agile_control.core.messages import Array, topics
from agile_control.errors import InputError, SetupError
from agile_control.nodes.launching import scheduling
from agile_control.nodes.transport.commands import REMOTE, TrajectoryMessage
from agile_control.planning.planner import Planner
from agile_control.reference import Trajectory, from_points, load_trajectory
from agile_control.reference.loading import check_floor

TIME_LIMIT = 300  # s for one trajectory
Loaded = tuple[Plan, bytes]  # with its trajectory as the bag will hold it


def load(config: Config, trajectory: str | bytes | Trajectory, hover_point: Array) -> Loaded:
    """Of a TRAJECTORY string, a MultiDOFJointTrajectory or a trajectory. Raises `InputError`."""
    if isinstance(trajectory, str):
        if trajectory.startswith(REMOTE):
            trajectory = confined(trajectory.removeprefix(REMOTE), config.ros.trajectory_folder)
        trajectory = load_trajectory(trajectory, config)
    elif isinstance(trajectory, bytes):
        trajectory = from_message(trajectory, config)
    if trajectory.relative:
        trajectory = trajectory.shifted(hover_point)
    check_floor(trajectory, config)
    return fence_checked(Planner(config).plan(trajectory), config), trajectory.to_bytes()


def confined(spec: str, folder: str) -> str:
    """A built-in trajectory as it is, or the path of a file in `folder`. Raises `InputError`.

    The refusal is the same whether or not a file outside exists.
    """
    if spec.lower().startswith(("ellipse:", "track:")) and not os.path.exists(spec):
        return spec
    root = Path(os.path.realpath(os.path.expanduser(folder)))
    path = Path(os.path.realpath(root / spec))
    if not (path.is_relative_to(root) and os.path.isfile(path)):
        raise InputError(
            f"{quoted(spec)} is not a file in {root}, the only folder that is read for another"
            " computer (ros.trajectory_folder)"
        )
    return str(path)


def from_message(data: bytes, config: Config) -> Trajectory:
    """The trajectory in the CDR of a MultiDOFJointTrajectory. Raises `InputError`."""
    points = list(TrajectoryMessage(data, config.ros.world_frame).points())

    def rows(vectors: list[Array]) -> Array | None:
        is_given = vectors and not any(np.isnan(each).all() for each in vectors)
        return np.array(vectors) if is_given else None

    times = np.array([point.time for point in points])
    attitudes = np.roll(np.array([point.xyzw for point in points]).reshape(-1, 4), 1, axis=1)
    return from_points(
        times if times.any() else None,
        np.array([point.position for point in points]).reshape(-1, 3),
        velocities=rows([point.velocity for point in points]),
        accelerations=rows([point.acceleration for point in points]),
        attitudes=attitudes if attitudes.any() else None,
        config=config,
        name=topics.COMMAND_TRAJECTORY,
    )


class Loader:
    """Hands jobs to the child process one at a time, and starts it again if it dies."""

    def __init__(self) -> None:
        self._child: Any = None
        self._queue = ThreadPoolExecutor(max_workers=1, thread_name_prefix="loader")

    def start(self) -> None:
        """Start the child ahead of the first job, which then need not wait for its imports."""
        self._queue.submit(self._running_child)

    def submit(self, is_wanted: Callable[[], bool], *job: Any) -> "Future[Loaded | str]":
        """Have it `load`, unless that is no longer wanted. A text says why there is no result."""
        return self._queue.submit(lambda: self._do(job) if is_wanted() else "no longer wanted")

    def close(self) -> None:
        """End the child."""
        self._queue.shutdown(wait=False, cancel_futures=True)
        self._kill()

    def _kill(self) -> None:
        if self._child is not None:
            self._child.kill()
            self._child.wait()

    def _running_child(self) -> Any:
        if self._child is None or self._child.poll() is not None:
            scheduling.keep_priority_from_children()
            words = [sys.executable, "-c", f"from {__name__} import serve; serve()"]
            self._child = Popen(words, stdin=PIPE, stdout=PIPE, start_new_session=True)
        return self._child

    def _do(self, job: object) -> Any:
        try:
            child = self._running_child()
            _send(job, child.stdin)
            return pickle.load(child.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            self._kill()
            return f"the loader failed, ran out of memory, or took over {TIME_LIMIT} s"


def serve() -> None:
    """The child: answer each job on standard input until that closes."""
    scheduling.stop_with_parent()
    scheduling.yield_to_the_flight()
    with os.fdopen(os.dup(1), "wb") as answers, suppress(EOFError):
        os.dup2(2, 1)  # what a library prints must not get among the answers
        while job := pickle.load(sys.stdin.buffer):
            signal.alarm(TIME_LIMIT)
            try:
                _send(load(*job), answers)
            except (InputError, SetupError, OSError) as error:
                _send(str(error), answers)
            signal.alarm(0)


def _send(item: object, pipe: IO[bytes]) -> None:
    pickle.dump(item, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()
