"""Re-runs the flight code on a bag, handing each stage its inputs in the order that it saw them.

Each recorded output names the inputs behind it, so the stages can be run one after another, each
over the whole flight. Nothing here can reach a vehicle: it imports neither ROS nor the link.
"""

import json
import math
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from copy import deepcopy
from operator import methodcaller
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from agile_control.config.schema import Config
from agile_control.core.messages import Array, Pose, Sensors, State, Truth, cdr, topics
from agile_control.core.messages.request import Request
from agile_control.errors import InputError
from agile_control.estimation import Estimator, ExternalEstimator
from agile_control.logs.bag import Bag, Entry
from agile_control.logs.contents import Topic
from agile_control.logs.progress import progress
from agile_control.logs.schemas import ROS_TYPES, Channel
from agile_control.logs.series import SAME_INSTANT
from agile_control.logs.stamps import Finder, comparable
from agile_control.logs.table import Table
from agile_control.sim.lockstep import LateTruth
from agile_control.stages import ESTIMATOR, STAGES, WITH_EXTERNAL_STATE, Input, Stage

Item = TypeVar("Item")
# Hands over the inputs for a row of a stage's output, and its tick. False if the bag lacks some.
Feed = Callable[[int, int], bool]


class Rerun(NamedTuple):
    """A stage's outputs: what it gave this time for `rows` of the recorded topic."""

    table: Table
    rows: NDArray[np.int64]
    ticks: NDArray[np.int64]  # the rows of `sensors` that they answer
    lacking: NDArray[np.bool_]  # for each recorded row, whether the bag lacks one of its inputs


class _Reader:
    """Goes forward through a stream. `ticks` are the rows of `sensors` that its messages answer."""

    def __init__(self, topic: str, table: Table, ticks: NDArray[np.int64]) -> None:
        self._stamps, self._ticks = comparable(table["stamp"]), ticks
        self._finder = Finder(self._stamps)
        self._messages: Any = enumerate(table.messages(topics.OWN_TYPES[topic]))
        self.message, self.tick = None, -1

    def advance(self, stamp: float, newest: int = -1) -> bool:
        """As `Finder.advance`."""
        if found := self._finder.advance(stamp, newest):
            self.message = next(each for row, each in self._messages if row == self._finder.row)
            self.tick = int(self._ticks[self._finder.row])
        return found

    def hand_over(self, stamp: float, tick: int, take: Callable[[Any], None]) -> bool:
        """Give the message with this stamp, unless that was done. False if there is none."""
        row, newest = self._finder.row, int(self._ticks.searchsorted(tick, "right")) - 1
        is_given = row >= 0 and self._stamps[row] == stamp
        if not (is_given and row >= newest) and self.advance(stamp, newest):
            take(self.message)
            return True
        return bool(row < 0 or is_given)


def _outputs(topic: str) -> Topic:
    return Topic(Channel(topic, ROS_TYPES[topic]), Path())


def _by_step(times: Array, items: Iterable[tuple[float, Item]]) -> dict[int, list[Item]]:
    """What was done to a stage before each step, given the time of the step that it followed."""
    steady, steps = np.maximum.accumulate(times), defaultdict(list)
    for after, item in items:
        row = int(np.searchsorted(steady, after))
        steps[row + int(row < len(steady) and steady[row] == after)].append(item)
    return steps


class Replay:
    """`alter` changes each recorded configuration before it is used."""

    def __init__(self, bag: Bag, alter: Callable[[Config], Config]) -> None:
        self._bag, self._alter = bag, alter
        self.reruns: dict[str, Rerun] = {}
        is_external = self._start(ESTIMATOR.name).arguments.get("external_state")
        for stage in WITH_EXTERNAL_STATE if is_external else STAGES:
            self.reruns[stage.gives] = self._run(stage)

    def _run(self, stage: Stage) -> Rerun:
        start, outputs = self._start(stage.name), _outputs(stage.gives)
        running = stage.build(self._config(start), bool(start.arguments.get("airborne")))
        source, calls = self._reader(stage.answers), self._calls(stage)
        feeds = [self._feed(stage, each, running) for each in stage.inputs]
        stamps = self._bag.table(stage.gives)["stamp"]
        ticks, lacking = np.full(len(stamps), -1), np.ones(len(stamps), bool)
        for row, stamp in enumerate(progress(stamps, stage.node)):
            for call in calls.get(row, ()):
                call(running)
            if source.advance(stamp):
                ticks[row] = source.tick
                lacking[row] = False in [feed(row, source.tick) for feed in feeds]
                outputs.add(cdr.encode(running.step(source.message)))
        rows = np.flatnonzero(ticks >= 0)
        return Rerun(outputs.decode(), rows, ticks[rows], lacking)

    def _start(self, stage: str) -> Entry:
        for note in self._bag.notes("start"):
            if note.stage in (stage, ""):
                return note
        if (settings := self._bag.settings()) is None:
            raise InputError(
                f"{self._bag.path}: it holds no configuration to replay with: record the topic"
                f" `{topics.JOURNAL}` too, or run the estimator alone with --imu-topic"
            )
        return Entry(-math.inf, stage, "start", {"config": settings})

    def _config(self, note: Entry) -> Config:
        return self._alter(self._bag.parse_config(note.arguments.get("config", {})))

    def _reader(self, topic: str) -> _Reader:
        """An earlier stage's outputs as they were replayed, or else the recorded messages."""
        if rerun := self.reruns.get(topic):
            return _Reader(topic, rerun.table, rerun.ticks)
        return _Reader(topic, table := self._bag.table(topic), np.arange(len(table)))

    def _calls(self, stage: Stage) -> dict[int, list[methodcaller]]:
        if stage.takes_requests:
            requests = self._bag.table(topics.REQUESTS).messages(Request)
            calls = [(each.after, methodcaller("request", deepcopy(each))) for each in requests]
            return _by_step(self._bag.times(stage.gives), calls)
        notes = [n for n in self._bag.journal if n.stage == stage.name and n.kind in stage.calls]
        is_timed, calls = all("time" in note.arguments for note in notes), []
        for note in notes:
            arguments = dict(note.arguments)
            time = arguments.pop("time", None)
            if "config" in arguments:
                arguments["config"] = self._config(note)
            call = methodcaller(stage.calls[note.kind], **arguments)
            calls.append((time if is_timed else note.stamp, call))
        steps = self._bag.times(stage.gives) if is_timed else self._bag.table(stage.gives)["stamp"]
        return _by_step(steps, calls)

    def _feed(self, stage: Stage, wanted: Input, running: Any) -> Feed:
        recorded, take = self._bag.table(stage.gives), getattr(running, wanted.method)
        if wanted.stamp_field:
            reader, stamps = self._reader(wanted.topic), comparable(recorded[wanted.stamp_field])
            return lambda row, tick: reader.hand_over(stamps[row], tick, take)
        kind: type
        if wanted.topic == topics.POSE:
            given, kind = self._bag.poses(), Pose
        elif len(given := self._bag.table(wanted.topic)):
            kind = State
        else:
            return self._feed_truth(running, self._config(self._start(stage.name)))
        return _counted(given.messages(kind), *_poses_before(recorded, given["stamp"]), take)

    def _feed_truth(self, estimator: ExternalEstimator, config: Config) -> Feed:
        """Early bags lack the states that the pilot was given, but hold the truth behind them."""
        truth, stamps = self._bag.table(topics.TRUTH), self._bag.times(topics.STATE) - SAME_INSTANT
        counts, late = np.searchsorted(truth["stamp"], stamps) + 1, LateTruth(config)
        return _counted(
            truth.messages(Truth),
            np.minimum(counts, len(truth)),
            counts <= len(truth),
            lambda each: late.deliver(each, estimator),
        )


def _counted(waiting: Any, counts: Any, complete: Any, take: Callable[[Any], None]) -> Feed:
    """Before each row, hands over messages until as many have gone as `counts` says."""
    handed = 0

    def feed(row: int, _: int) -> bool:
        nonlocal handed
        while handed < counts[row]:
            take(next(waiting))
            handed += 1
        return bool(complete[row])

    return feed


def _poses_before(states: Table, pose_stamps: Array) -> tuple[Sequence[int], Sequence[bool]]:
    """For each state, how many of the bag's poses preceded it, and whether none is missing.

    The estimator's own count is checked against the stamp of its last pose, since a recording
    may start late or lose some.
    """
    pose_stamps = comparable(pose_stamps)
    finder, counts, complete, offset = Finder(pose_stamps), array("q"), [], 0
    for seen, last in zip(states["poses_seen"], comparable(states["last_pose_stamp"]), strict=True):
        count = seen + offset
        fits = seen == 0 or (0 < count <= len(pose_stamps) and pose_stamps[count - 1] == last)
        if fits:
            finder.row = count - 1
        elif finder.advance(last):
            offset = finder.row + 1 - seen
        counts.append(finder.row + 1)
        complete.append(bool(fits))
    return counts, complete


def controllers_named(bag: Bag) -> list[str]:
    """The controller that the flight began with, then those that requests asked for."""
    names = [str((bag.settings() or {}).get("controller", "nmpc"))]
    for text in filter(None, bag.table(topics.REQUESTS)["settings"].tolist()):
        with suppress(ValueError, TypeError, KeyError, RecursionError):
            names.append(str(json.loads(text)["controller"]))
    return names


def estimate_alone(imu: Table, poses: Table, config: Config) -> Table:
    """The estimator's states for any IMU and pose topics, taken in the order of recording."""
    estimator, outputs = Estimator(config, airborne=True), _outputs(topics.STATE)
    has_speeds, arrivals = np.isfinite(imu["rotor_speeds"]).any(), imu["log_time"]
    counts = np.searchsorted(np.maximum.accumulate(poses["log_time"]), arrivals, "right")
    feed = _counted(poses.messages(Pose), counts, np.ones(len(imu), bool), estimator.on_pose)
    for row, sensors in progress(enumerate(imu.messages(Sensors)), "estimator", len(imu)):
        feed(row, row)
        sensors.stamp = sensors.stamp or int(arrivals[row]) / 1e9
        if not has_speeds:
            sensors.rotor_speeds[:] = 0.0  # NaN would be reported as a fault on every tick
        outputs.add(cdr.encode(estimator.step(sensors)))
    states = outputs.decode()
    if not has_speeds:
        states.columns["rotor_speeds"] = np.broadcast_to(np.nan, (len(states), 4))
    return states
