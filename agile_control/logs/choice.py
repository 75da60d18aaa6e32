"""Which topics of another stack's bag are the vehicle's pose, IMU and rotor speeds.

One that the user named is taken as it is. Any other is judged by its name and its data, and the
notices name each that is assumed or passed over.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from agile_control.core.messages import topics
from agile_control.errors import InputError
from agile_control.logs import foreign, plausibility
from agile_control.logs.contents import Contents, Topic
from agile_control.logs.foreign import IMU_TYPE, ODOMETRY_TYPE, POSE_TYPES, TRANSFORM_TYPES
from agile_control.logs.schemas import Channel
from agile_control.logs.table import Table

Tables = dict[str, Table]
Objection = Callable[[Table], str]

_WISH = re.compile(
    r"set_?point|goal|target|desired|command|cmd|waypoint|initial_?pose|tf_static|/viz/"
    r"|(?<![a-z])(ref(erence)?|des|sp|plan(ned|ner)?|predict(ed|ion))(?![a-z])",
    re.IGNORECASE,
)
_ROTOR = re.compile(r"rotor(?<!quadrotor)(?<!multirotor)|motor|rpm|(?<![a-z])esc", re.IGNORECASE)
_NO_SPEED = re.compile(r"(pwm|throttle|thrust|temp|current|volt)[^/]*$", re.IGNORECASE)


class Chosen(NamedTuple):
    """The topics that the user named."""

    imu: str | None = None
    pose: str | None = None  # for a topic of transforms, TOPIC:CHILD_FRAME
    rotors: str | None = None  # TOPIC or TOPIC:FIELD

    def may_need(self, channel: Channel) -> bool:
        """Whether a topic may be transforms or rotor speeds, which are decoded only on demand."""
        return channel.type in TRANSFORM_TYPES or self.may_be_rotors(channel.topic)

    def may_be_rotors(self, name: str) -> bool:
        """By the topic's name."""
        if self.rotors:
            return _is_named(name, self.rotors)
        return bool(_ROTOR.search(name) and not _NO_SPEED.search(name))


def _is_named(name: str, asked: str) -> bool:
    return name.strip("/") == asked.partition(":")[0].strip("/")


class _Role(NamedTuple):
    what: str
    option: str
    usual: str  # our own name for it, which wins among several that fit


_POSE = _Role("the vehicle's pose", "--pose-topic", topics.POSE)
_ODOMETRY = _Role("the vehicle's odometry", "--pose-topic", topics.ODOMETRY)
_IMU = _Role("the vehicle's IMU", "--imu-topic", topics.IMU)
_ROTORS = _Role("the rotors' speeds", "--rotor-topic", "")


@dataclass
class Choice:
    """Each table is empty unless exactly one topic fits.

    `board` is our own `sensors` topic, which is the IMU wherever the bag has it.
    """

    contents: Contents
    namespace: str
    chosen: Chosen
    board: Table

    @cached_property
    def poses(self) -> Table:
        """With the fields of `Pose`. Odometry is somebody's estimate, so it must be named."""
        if asked := self.chosen.pose:
            return self._granted(_POSE, asked, self._named_poses, self._against_poses)
        fitting = self._fitting(_POSE, self._tables(*POSE_TYPES), self._against_poses)
        if not fitting:
            frames = {
                f"{name}:{frame}": poses
                for name, topic in self.contents.of_type(*TRANSFORM_TYPES).items()
                for frame, poses in foreign.transforms(topic.messages()).items()
                if foreign.moves(poses)
            }
            fitting = self._fitting(_POSE, frames, self._against_poses)
        return self._only(_POSE, fitting)

    @cached_property
    def odometry(self) -> Table:
        """With the twist in the body frame, as recorded."""
        found = self._tables(ODOMETRY_TYPE)
        return self._only(_ODOMETRY, self._fitting(_ODOMETRY, found, self._against_poses))

    @cached_property
    def imu(self) -> Table:
        """With the stamp, `accel` and `gyro`."""
        if asked := self.chosen.imu:
            return self._granted(_IMU, asked, self._imus[asked], plausibility.against_imu)
        return self.board or self._only(_IMU, self._imus)

    def rotor_speeds(self) -> tuple[Table, str] | None:
        """`rotor_speeds` and `stamp`, and a sentence on how they were read."""
        asked, contents = self.chosen.rotors, self.contents
        names = [name for name in contents if self.chosen.may_be_rotors(name)]
        if asked and not names:
            raise InputError(
                f"{contents.path}: --rotor-topic {asked}: the bag has no such topic. It has:"
                f" {contents.listing()}"
            )
        read = {name: found for name in names if (found := self._speeds(name))}
        if asked:
            return read[names[0]]
        tables = {name: table for name, (table, _) in read.items()}
        fitting = self._fitting(_ROTORS, tables, lambda t: plausibility.against_rotors(t, self.imu))
        if len(fitting) > 1:
            raise InputError(
                f"{contents.path}: choose one with --rotor-topic: {', '.join(fitting)}"
            )
        return read[next(iter(fitting))] if self._only(_ROTORS, fitting) else None

    def _speeds(self, name: str) -> tuple[Table, str] | None:
        """From the field that was named, or whose name tells."""
        asked = self.chosen.rotors or ""
        try:
            fields = foreign.fours(self.contents[name].messages())
        except InputError as error:  # before ROS 2 Iron, a bag held no definitions
            if asked:
                raise
            self.contents.notices.append(f"{name} is not taken for {_ROTORS.what}: {error}.")
            return None
        only = next(iter(fields)) if asked and len(fields) == 1 else ""
        field = asked.partition(":")[2] or next(filter(foreign.SPEED_FIELD.search, fields), only)
        if table := fields.get(field):
            is_rpm = "rpm" in f"{name} {field}".lower()
            unit, scale = ("rpm", foreign.RPM) if is_rpm else ("rad/s", 1)
            table.columns["rotor_speeds"] = scale * abs(table["rotor_speeds"])
            return table, f"The rotor speeds are `{field}` of {name}, taken as {unit}."
        if asked:
            raise InputError(
                f"{self.contents.path}: name the field that holds four rotor speeds, as in"
                f" --rotor-topic {name}:FIELD. Those with four numbers or more:"
                f" {', '.join(fields) or 'none'}"
            )
        return None

    @cached_property
    def _imus(self) -> Tables:
        """The one that was named, or all that fit."""
        if asked := self.chosen.imu:
            return {asked: self._named(_IMU, asked, IMU_TYPE).table}
        if self.board:
            return {topics.SENSORS: self.board}
        return self._fitting(_IMU, self._tables(IMU_TYPE), self._against_imu)

    @cached_property
    def _named_poses(self) -> Table:
        asked = self.chosen.pose or ""
        topic = self._named(_POSE, asked, *POSE_TYPES, ODOMETRY_TYPE, *TRANSFORM_TYPES)
        if topic.type not in TRANSFORM_TYPES:
            return topic.table
        frames = foreign.transforms(topic.messages())
        moving = [frame for frame, poses in frames.items() if foreign.moves(poses)]
        frame = asked.partition(":")[2].strip("/") or (moving[0] if len(moving) == 1 else "")
        if frame not in frames:
            raise InputError(
                f"{self.contents.path}: name the vehicle's frame, as in --pose-topic"
                f" {topic.channel.topic}:FRAME. These move: {', '.join(moving[:30]) or 'none'}"
            )
        return frames[frame]

    def _against_imu(self, imu: Table) -> str:
        if (reason := plausibility.against_imu(imu)) or not self.chosen.pose:
            return reason
        poses = self._named_poses
        return "" if plausibility.against_poses(poses) else plausibility.against_both(poses, imu)

    def _against_poses(self, poses: Table) -> str:
        if reason := plausibility.against_poses(poses):
            return reason
        reasons = {name: plausibility.against_both(poses, imu) for name, imu in self._imus.items()}
        if not all(reasons.values()):
            return ""
        return "; ".join(f"against {name}, {reason}" for name, reason in reasons.items())

    def _fitting(self, role: _Role, found: Tables, against: Objection) -> Tables:
        fitting = {}
        for name, table in found.items():
            wish = _WISH.search(name)
            if reason := f"its name has `{wish[0]}`" if wish else against(table):
                self.contents.notices.append(
                    f"{name} is not taken for {role.what}: {reason}."
                    f" `{role.option} {name}` takes it all the same."
                )
            else:
                fitting[name] = table
        usual = f"{self.namespace}/{role.usual}"
        return {usual: fitting[usual]} if usual in fitting else fitting

    def _only(self, role: _Role, fitting: Tables) -> Table:
        names = ", ".join(fitting)
        if len(fitting) == 1:
            self.contents.notices.append(f"{names} is assumed to be {role.what}.")
        elif fitting:
            self.contents.notices.append(f"Any of {names} may be {role.what}: give {role.option}.")
        return fitting.get(names, Table())

    def _granted(self, role: _Role, name: str, table: Table, against: Objection) -> Table:
        if table and (reason := against(table)):
            notice = f"{name} is taken for {role.what}, as asked, although {reason}."
            self.contents.notices.append(notice)
        return table

    def _named(self, role: _Role, asked: str, *kinds: str) -> Topic:
        for name, topic in self.contents.of_type(*kinds).items():
            if _is_named(name, asked) or _is_named(name.removeprefix(self.namespace), asked):
                return topic
        raise InputError(
            f"{self.contents.path}: {role.option} {asked}: the bag has no such topic of type"
            f" {' or '.join(kinds)}. Those that fit: {self.contents.listing(*kinds)}"
        )

    def _tables(self, *kinds: str) -> Tables:
        return {name: one.table for name, one in self.contents.of_type(*kinds).items() if one.table}
