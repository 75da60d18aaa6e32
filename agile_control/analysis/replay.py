"""Re-runs the flight code on a bag, handing each stage its inputs in the order that it saw them.

Each recorded output names the inputs behind it, so the stages can be run one after another, each
over the whole flight. Nothing here can reach a vehicle: it imports neither ROS nor the link.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from copy import deepcopy
from functools import partial
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from agile_control.config.schema import Config
from agile_control.core.messages import Array, Pose, Truth, cdr, topics
from agile_control.core.messages.request import Request
from agile_control.errors import InputError
from agile_control.logs.bag import Bag
from agile_control.logs.contents import Topic
from agile_control.logs.progress import progress
from agile_control.logs.schemas import RECORDED, ROS_TYPES, Channel
from agile_control.logs.series import SAME_INSTANT, Mask
from agile_control.logs.stamps import Finder, comparable, matching_rows
from agile_control.logs.table import Table
from agile_control.sim.lockstep import LateTruth
from agile_control.stages import ESTIMATOR, STAGES, WITH_EXTERNAL_STATE, Input, Stage

Rows = NDArray[np.int64]
_CHOICE = np.dtype([("row", "i8"), ("ok", "?")])  # of an input, and whether the stage had that one


class Rerun(NamedTuple):
    """A stage's outputs: what it gave this time for `rows` of the recorded topic."""

    table: Table
    rows: Rows
    ticks: Rows  # the rows of `sensors` that they answer
    lacking: Mask  # for each recorded row, whether the bag lacks one of its inputs


def feed(
    table: Table, kind: type, last_rows: Rows, take: Callable[[Any], object], every: bool
) -> Iterator[None]:
    """At each step, hands over the table's `every` message up to a row, or only that row's."""
    messages: Iterator[Any] = table.messages(kind)
    row = -1
    for last in last_rows.data:
        while row < last:
            row, message = row + 1, next(messages)
            if every or row == last:
                take(message)
        yield


class Replay:
    """`alter` changes each recorded configuration before it is used."""

    def __init__(self, bag: Bag, alter: Callable[[Config], Config]) -> None:
        self.bag, self.alter = bag, alter
        self.reruns: dict[str, Rerun] = {}
        is_external = self._start(ESTIMATOR.name).get("external_state")
        for stage in WITH_EXTERNAL_STATE if is_external else STAGES:
            self.reruns[stage.gives] = self._run(stage)

    def _run(self, stage: Stage) -> Rerun:
        start, recorded = self._start(stage.name), self.bag.table(stage.gives)
        running = stage.build(self._config(start), bool(start.get("airborne")))
        source, source_ticks = self._source(stage.answers)
        answered = matching_rows(source["stamp"], recorded["stamp"])
        lacking = np.diff(answered, prepend=-1) == 0
        if lacking.all():
            raise InputError(
                f"{self.bag.path}: it holds no `{stage.gives}` that can be replayed from its"
                f" `{stage.answers}`"
            )
        rows, outputs = np.flatnonzero(~lacking), Topic(Channel("", ROS_TYPES[stage.gives]))
        ticks, feeds = source_ticks[answered[rows]], []
        for wanted in stage.inputs:
            own, is_complete = self._input(wanted, running, recorded.rows(rows), ticks)
            feeds.append(own)
            lacking[rows] |= ~is_complete

        def step(message: Any) -> None:
            outputs.add(cdr.encode(running.step(message)))

        feeds.append(feed(source, RECORDED[stage.answers], answered[rows], step, every=False))
        calls = self._calls(stage, rows)
        for number in progress(range(len(rows)), stage.node):
            for call in calls.get(number, ()):
                call(running)
            for each in feeds:
                next(each)
        return Rerun(outputs.decode(), rows, ticks, lacking)

    def _start(self, stage: str) -> dict[str, Any]:
        for note in self.bag.notes("start"):
            if note.stage in (stage, ""):
                return note.arguments
        if (settings := self.bag.settings()) is None:
            raise InputError(
                f"{self.bag.path}: it holds no configuration to replay with: record the topic"
                f" `{topics.JOURNAL}` too, or run the estimator alone with --imu-topic"
            )
        return {"config": settings}

    def _config(self, arguments: dict[str, Any]) -> Config:
        return self.alter(self.bag.parse_config(arguments.get("config", {})))

    def _source(self, topic: str) -> tuple[Table, Rows]:
        """An earlier stage's replayed outputs, or else the recorded messages, and their ticks."""
        if rerun := self.reruns.get(topic):
            return rerun.table, rerun.ticks
        return (table := self.bag.table(topic)), np.arange(len(table))

    def _calls(self, stage: Stage, rows: Rows) -> dict[int, list[methodcaller]]:
        """What was done to the stage before each step. Each names the step that it followed."""
        times, calls = self.bag.times(stage.gives), list[tuple[Any, methodcaller]]()
        notes = [n for n in self.bag.journal if n.stage == stage.name and n.kind in stage.calls]
        if not (is_timed := all("time" in note.arguments for note in notes)):
            times = self.bag.table(stage.gives)["stamp"]
        for stamp, _, kind, noted in notes:
            arguments = noted | ({"config": self._config(noted)} if "config" in noted else {})
            time = arguments.pop("time", None)
            call = methodcaller(stage.calls[kind], **arguments)
            calls.append((time if is_timed else stamp, call))
        if stage.takes_requests:
            requests = self.bag.table(topics.REQUESTS).messages(Request)
            calls += [(each.after, methodcaller("request", deepcopy(each))) for each in requests]
        steady, steps = np.maximum.accumulate(times), defaultdict(list)
        for after, call in calls:
            row = int(steady.searchsorted(after))
            steps[int(rows.searchsorted(row + (after in steady[row : row + 1])))].append(call)
        return steps

    def _input(
        self, wanted: Input, running: Any, outputs: Table, ticks: Rows
    ) -> tuple[Iterator[None], Mask]:
        """Its feed, and for each of the recorded outputs whether the bag has what that took."""
        take, kind = getattr(running, wanted.method), RECORDED.get(wanted.topic, Pose)
        table, own_ticks = (self.bag.poses(), ticks) if kind is Pose else self._source(wanted.topic)
        if wanted.stamp_field:
            newest = own_ticks.searchsorted(ticks, "right") - 1
            choices = _by_stamp(table["stamp"], outputs[wanted.stamp_field], newest)
        elif table or kind is Pose:
            choices = _by_count(table["stamp"], outputs)
        else:  # early bags lack the states that the pilot was given, but hold the truth behind them
            late = LateTruth(self._config(self._start(ESTIMATOR.name)))
            table, kind = self.bag.table(topics.TRUTH), Truth
            take = partial(late.deliver, pilot=running)
            due = table["stamp"].searchsorted(outputs["time"] - SAME_INSTANT)
            choices = zip(due.clip(max=len(table) - 1), due < len(table), strict=True)
        chosen = np.fromiter(choices, _CHOICE)
        return feed(table, kind, chosen["row"].copy(), take, not wanted.stamp_field), chosen["ok"]


def _by_stamp(stamps: Array, named: Array, newest: Rows) -> Iterator[tuple[int, bool]]:
    """The message that each output names. Of several with that stamp, the last up to `newest`."""
    finder = Finder(stamps := comparable(stamps))
    for stamp, last in zip(comparable(named).data, newest.data, strict=True):
        is_given = finder.row >= 0 and stamps[finder.row] == stamp
        is_found = not (is_given and finder.row >= last) and finder.advance(stamp, last)
        yield finder.row, is_found or is_given or finder.row < 0


def _by_count(stamps: Array, states: Table) -> Iterator[tuple[int, bool]]:
    """The last pose before each state.

    The estimator's own count is checked against the stamp of its last pose, since a recording
    may start late or lose some.
    """
    finder, offset = Finder(stamps := comparable(stamps)), -1
    for seen, last in zip(states["poses_seen"], comparable(states["last_pose_stamp"]), strict=True):
        row = seen + offset
        if fits := seen == 0 or (0 <= row < len(stamps) and stamps[row] == last):
            finder.row = row
        elif finder.advance(last):
            offset = finder.row - seen
        yield finder.row, fits
