"""Re-runs the flight code on a bag, handing each stage its inputs in the order that it saw them.

Each recorded output names the inputs behind it, so the stages can be run one after another, each
over the whole flight. Nothing here can reach a vehicle: it imports neither ROS nor the link.
"""

import json
import math
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from agile_control.commander import ControllerStage, InnerStage
from agile_control.config.schema import Config
from agile_control.core.messages import (
    Array,
    Pose,
    Sensors,
    State,
    ThrustCommand,
    Truth,
    cdr,
    topics,
)
from agile_control.core.messages.request import Request
from agile_control.errors import InputError
from agile_control.estimation import Estimator, ExternalEstimator
from agile_control.logs.bag import Bag, Entry
from agile_control.logs.loading import table_of
from agile_control.logs.schemas import EXTERNAL_STATE
from agile_control.logs.series import SAME_INSTANT
from agile_control.logs.stamps import Finder, comparable
from agile_control.logs.table import Table
from agile_control.sim.lockstep import LateTruth
from agile_control.sim.solver_faults import pass_request

Item = TypeVar("Item")
Progress = Callable[[Iterable[Any], str, int], Iterable[Any]]  # items, stage, how many
STAGES = ("estimator", "controller", "inner")


@dataclass
class Rerun:
    """A stage's outputs: `rows` of the recorded topic, and what the stage gave this time."""

    topic: str
    rows: list[int] = field(default_factory=list)
    ticks: list[int] = field(default_factory=list)  # the rows of `sensors` that they answer
    stamps: list[float] = field(default_factory=list)
    messages: list[bytes] = field(default_factory=list)

    def add(self, row: int, tick: int, stamp: float, message: Any) -> None:
        """Keep one output."""
        self.rows.append(row)
        self.ticks.append(tick)
        self.stamps.append(stamp)
        self.messages.append(cdr.encode(message))

    def table(self) -> Table:
        """The outputs as columns."""
        return table_of(self.topic, self.messages)


class _Feed:
    """Hands the inner stage the newest message that it had seen of another stage's."""

    def __init__(self, source: Rerun, message: Any, deliver: Callable[[Any], None]) -> None:
        self._source, self._message, self._deliver = source, message, deliver
        self._stamps = comparable(np.array(source.stamps))
        self._finder = Finder(self._stamps)

    def catch_up(self, stamp: float, tick: int) -> bool:
        """False if the bag lacks that message."""
        source, finder = self._source, self._finder
        newest = bisect_right(source.ticks, tick) - 1
        if finder.row >= max(newest, 0) and self._stamps[finder.row] == stamp:
            return True
        if finder.advance(stamp, newest):
            self._deliver(cdr.decode_into(source.messages[finder.row], self._message))
            return True
        return finder.row < 0 or self._stamps[finder.row] == stamp


def _by_step(times: Array, items: Iterable[tuple[float, Item]]) -> dict[int, list[Item]]:
    """What was done to a stage before each step, given the time of the step that it followed."""
    steady, steps = np.maximum.accumulate(times), defaultdict(list)
    for after, item in items:
        row = int(np.searchsorted(steady, after))
        steps[row + int(row < len(steady) and steady[row] == after)].append(item)
    return steps


class Replay:
    """`alter` changes each recorded configuration before it is used."""

    def __init__(self, bag: Bag, alter: Callable[[Config], Config], progress: Progress) -> None:
        self._bag, self._alter, self._progress = bag, alter, progress
        self._sensors = bag.table(topics.SENSORS)
        self.missing: dict[str, list[int]] = defaultdict(list)
        """For each topic, the rows for which the bag lacks an input."""
        self.states = self._run_estimator()
        self.thrust_commands = self._run_controller()
        self.rotor_commands = self._run_inner_loop()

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

    def _calls(self, stage: str, topic: str) -> dict[int, list[Entry]]:
        notes = [note for note in self._bag.journal if note.stage == stage and note.kind != "start"]
        if all("time" in note.arguments for note in notes):
            return _by_step(self._bag.times(topic), ((n.arguments["time"], n) for n in notes))
        return _by_step(self._bag.table(topic)["stamp"], ((note.stamp, note) for note in notes))

    def _answers(self, topic: str, stage: str) -> Iterator[tuple[int, int, Sensors]]:
        """For each recorded output, its row, and the row and content of its board sample."""
        stamps = self._bag.table(topic)["stamp"].tolist()
        finder = Finder(self._sensors["stamp"])
        samples = enumerate(self._sensors.messages(Sensors))
        for row, stamp in self._progress(enumerate(stamps), stage, len(stamps)):
            if finder.advance(stamp):
                yield row, finder.row, next(s for tick, s in samples if tick == finder.row)
            else:
                self.missing[topic].append(row)

    def _run_estimator(self) -> Rerun:
        start, rerun = self._start("estimator"), Rerun(topics.STATE)
        config = self._config(start)
        estimator: Estimator | ExternalEstimator
        if start.arguments.get("external_state"):
            estimator = ExternalEstimator(config)
            deliver = self._external_feed(estimator, config)
        else:
            estimator = Estimator(config, airborne=bool(start.arguments.get("airborne")))
            deliver = self._counted_feed(self._bag.poses(), Pose, estimator.on_pose)
        calls = self._calls("estimator", topics.STATE)
        for row, tick, sensors in self._answers(topics.STATE, "estimator"):
            for note in calls.get(row, ()):
                if note.kind == "configure":
                    estimator.configure(self._config(note))
            if not deliver(row):
                self.missing[rerun.topic].append(row)
            rerun.add(row, tick, sensors.stamp, estimator.step(sensors))
        return rerun

    def _counted_feed(
        self, inputs: Table, kind: type[Item], hand_over: Callable[[Item], None]
    ) -> Callable[[int], bool]:
        """For a row of `state`, hands over the inputs that it had seen. False if some are lost."""
        counts, complete = _poses_before(self._bag.table(topics.STATE), inputs["stamp"])
        waiting, handed = inputs.messages(kind), 0

        def deliver(row: int) -> bool:
            nonlocal handed
            while handed < counts[row]:
                hand_over(next(waiting))
                handed += 1
            return complete[row]

        return deliver

    def _external_feed(self, estimator: ExternalEstimator, config: Config) -> Callable[[int], bool]:
        """The states that the pilot was given. Early bags hold only the truth behind them."""
        if len(given := self._bag.table(EXTERNAL_STATE)):
            return self._counted_feed(
                given,
                State,
                lambda one: estimator.on_state(one.stamp, one.position, one.attitude, one.velocity),
            )
        truth, stamps = self._bag.table(topics.TRUTH), self._bag.times(topics.STATE) - SAME_INSTANT
        counts = np.searchsorted(truth["stamp"], stamps) + 1
        waiting, late, handed = truth.messages(Truth), LateTruth(config), 0

        def deliver(row: int) -> bool:
            nonlocal handed
            while handed < min(counts[row], len(truth)):
                late.deliver(next(waiting), estimator)
                handed += 1
            return bool(counts[row] <= len(truth))

        return deliver

    def _run_controller(self) -> Rerun:
        start, rerun = self._start("controller"), Rerun(topics.THRUST_COMMAND)
        stage = ControllerStage(self._config(start), bool(start.arguments.get("airborne")))
        recorded = self._bag.table(topics.REQUESTS).messages(Request)
        requests = _by_step(
            self._bag.times(topics.THRUST_COMMAND),
            ((request.after, deepcopy(request)) for request in recorded),
        )
        stamps = self._bag.table(topics.THRUST_COMMAND)["stamp"].tolist()
        finder, state = Finder(np.array(self.states.stamps)), State()
        for row, stamp in self._progress(enumerate(stamps), "controller", len(stamps)):
            for request in requests.get(row, ()):
                pass_request(stage, request)
            if finder.advance(stamp):
                command = stage.step(cdr.decode_into(self.states.messages[finder.row], state))
                rerun.add(row, self.states.ticks[finder.row], stamp, command)
            else:
                self.missing[rerun.topic].append(row)
        return rerun

    def _run_inner_loop(self) -> Rerun:
        start, rerun = self._start("inner"), Rerun(topics.ROTOR_COMMAND)
        stage = InnerStage(self._config(start), bool(start.arguments.get("airborne")))
        recorded = self._bag.table(topics.ROTOR_COMMAND)
        calls = self._calls("inner", topics.ROTOR_COMMAND)
        states = _Feed(self.states, State(), stage.on_state)
        commands = _Feed(self.thrust_commands, ThrustCommand(), stage.on_command)
        seen = comparable(np.column_stack([recorded["state_stamp"], recorded["command_stamp"]]))
        for row, tick, sensors in self._answers(topics.ROTOR_COMMAND, "inner loop"):
            for note in calls.get(row, ()):
                if note.kind == "kill":
                    stage.kill()
                elif note.kind == "delay":
                    stage.allow_for(note.arguments["own_delay"])
                elif note.kind == "configure":
                    stage.configure(self._config(note))
            has_state = states.catch_up(seen[row, 0], tick)
            has_command = commands.catch_up(seen[row, 1], tick)
            if not (has_state and has_command):
                self.missing[rerun.topic].append(row)
            rerun.add(row, tick, sensors.stamp, stage.step(sensors))
        return rerun


def _poses_before(states: Table, pose_stamps: Array) -> tuple[list[int], list[bool]]:
    """For each state, how many of the bag's poses preceded it, and whether none is missing.

    The estimator's own count is checked against the stamp of its last pose, since a recording
    may start late or lose some.
    """
    pose_stamps = comparable(pose_stamps)
    finder, counts, complete, offset = Finder(pose_stamps), [], [], 0
    lasts = comparable(states["last_pose_stamp"]).tolist()
    for seen, last in zip(states["poses_seen"].tolist(), lasts, strict=True):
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


def estimate_alone(imu: Table, poses: Table, config: Config, progress: Progress) -> Table:
    """The estimator's states for any IMU and pose topics, taken in the order of recording."""
    estimator, messages = Estimator(config, airborne=True), []
    has_speeds = np.isfinite(imu["rotor_speeds"]).any()
    arrivals = np.maximum.accumulate(poses["log_time"]).tolist()
    waiting, handed = poses.messages(Pose), 0
    samples = zip(imu["log_time"].tolist(), imu.messages(Sensors), strict=True)
    for arrival, sensors in progress(samples, "estimator", len(imu)):
        while handed < bisect_left(arrivals, arrival + 1):
            estimator.on_pose(next(waiting))
            handed += 1
        sensors.stamp = sensors.stamp or arrival / 1e9
        if not has_speeds:
            sensors.rotor_speeds[:] = 0.0  # NaN would be reported as a fault on every tick
        messages.append(cdr.encode(estimator.step(sensors)))
    states = table_of(topics.STATE, messages)
    if not has_speeds:
        states["rotor_speeds"][:] = np.nan
    return states
