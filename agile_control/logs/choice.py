"""Which topics of another stack's bag are the vehicle's pose, IMU and rotor speeds.

One that the user named is taken as it is. Any other is judged by its name and its data, and the
notices name each that is assumed or passed over.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from agile_control.core.messages import topics
from agile_control.errors import InputError
from agile_control.logs import foreign, plausibility
from agile_control.logs.loading import Contents
from agile_control.logs.schemas import Channel
from agile_control.logs.table import Table, empty_table

_WISH = re.compile(
    r"set_?point|goal|target|desired|command|cmd|waypoint|initial_?pose|tf_static|/viz/"
    r"|(?<![a-z])(ref(erence)?|des|sp|plan(ned|ner)?|predict(ed|ion))(?![a-z])",
    re.IGNORECASE,
)
_ROTOR = re.compile(r"rotor(?<!quadrotor)(?<!multirotor)|motor|rpm|(?<![a-z])esc", re.IGNORECASE)
_NO_SPEED = re.compile(r"pwm|throttle|thrust|temp|current|volt", re.IGNORECASE)


class Chosen(NamedTuple):
    """The topics that the user named."""

    imu: str | None = None
    pose: str | None = None  # for a topic of transforms, TOPIC:CHILD_FRAME
    rotors: str | None = None  # TOPIC or TOPIC:FIELD

    def holds_lists(self, channel: Channel) -> bool:
        """Whether it may be transforms or rotor speeds, which are decoded only when asked for."""
        return channel.type in foreign.TRANSFORM_TYPES or self.may_be_rotors(channel.topic)

    def may_be_rotors(self, name: str) -> bool:
        """By the topic's name."""
        return _is_named(name, self.rotors) if self.rotors else bool(_ROTOR.search(name))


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
    """Each table is empty unless exactly one topic fits. What is said goes to `notices`.

    `board` is our own `sensors` topic, which is the IMU wherever the bag has it.
    """

    path: Path
    contents: Contents
    namespace: str
    chosen: Chosen
    board: Table
    notices: list[str]

    @cached_property
    def poses(self) -> Table:
        """With the fields of `Pose`. Odometry is somebody's estimate, so it must be named."""
        if asked := self.chosen.pose:
            return self._granted(_POSE, asked, self._named_poses, self._against_poses)
        found = self._tables(*foreign.POSE_TYPES.keys() - {foreign.ODOMETRY_TYPE})
        if fitting := self._fitting(_POSE, found, self._against_poses):
            return self._only(_POSE, fitting)
        frames = {
            f"{name}:{frame}": poses
            for name in self._names(*foreign.TRANSFORM_TYPES)
            for frame, poses in foreign.transforms(self.contents.kept[name]).items()
            if foreign.moves(poses)
        }
        return self._only(_POSE, self._fitting(_POSE, frames, self._against_poses))

    @cached_property
    def odometry(self) -> Table:
        """With the twist in the body frame, as recorded."""
        found = self._tables(foreign.ODOMETRY_TYPE)
        return self._only(_ODOMETRY, self._fitting(_ODOMETRY, found, self._against_poses))

    @cached_property
    def imu(self) -> Table:
        """With the stamp, `accel` and `gyro`."""
        if asked := self.chosen.imu:
            return self._granted(_IMU, asked, self._imus[asked], plausibility.against_imu)
        return self.board or self._only(_IMU, self._imus)

    def rotor_speeds(self) -> tuple[Table, str] | None:
        """`rotor_speeds` and `stamp`, and a sentence on how they were read."""
        asked, kept = self.chosen.rotors, self.contents.kept
        names = [name for name in kept if self.chosen.may_be_rotors(name)]
        if asked and not names:
            raise InputError(
                f"{self.path}: --rotor-topic {asked}: the bag has no such topic. It has:"
                f" {listing(self.contents)}"
            )
        if asked:
            return foreign.rotor_speeds(kept[names[0]], asked.partition(":")[2], insist=True)
        read = {
            name: found
            for name in names
            if not _NO_SPEED.search(name.rpartition("/")[2])
            and (found := foreign.rotor_speeds(kept[name], "", insist=False))
        }
        fitting = self._fitting(
            _ROTORS,
            {name: table for name, (table, _) in read.items()},
            lambda rotors: plausibility.against_rotor_speeds(rotors, self.imu),
        )
        if len(fitting) > 1:
            raise InputError(f"{self.path}: choose one with --rotor-topic: {', '.join(fitting)}")
        return read[next(iter(fitting))] if self._only(_ROTORS, fitting) else None

    @cached_property
    def _imus(self) -> dict[str, Table]:
        """The one that was named, or all that fit."""
        if asked := self.chosen.imu:
            return {asked: self._table(self._named(_IMU, asked, foreign.IMU_TYPE))}
        if self.board:
            return {topics.SENSORS: self.board}

        def against(imu: Table) -> str:
            if reason := plausibility.against_imu(imu):
                return reason
            is_sound = self.chosen.pose and not plausibility.against_poses(self._named_poses)
            return plausibility.against_both(self._named_poses, imu) if is_sound else ""

        return self._fitting(_IMU, self._tables(foreign.IMU_TYPE), against)

    @cached_property
    def _named_poses(self) -> Table:
        asked = self.chosen.pose or ""
        name = self._named(_POSE, asked, *foreign.POSE_TYPES, *foreign.TRANSFORM_TYPES)
        if name in self.contents.tables:
            return self._table(name)
        frames = foreign.transforms(self.contents.kept[name])
        moving = [frame for frame, poses in frames.items() if foreign.moves(poses)]
        frame = asked.partition(":")[2].strip("/") or (moving[0] if len(moving) == 1 else None)
        if frame is None or frame not in frames:
            raise InputError(
                f"{self.path}: name the vehicle's frame, as in --pose-topic {name}:FRAME."
                f" These move: {', '.join(moving[:30]) or 'none'}"
            )
        return frames[frame]

    def _against_poses(self, poses: Table) -> str:
        if reason := plausibility.against_poses(poses):
            return reason
        reasons = {name: plausibility.against_both(poses, imu) for name, imu in self._imus.items()}
        if not all(reasons.values()):
            return ""
        return "; ".join(f"against {name}, {reason}" for name, reason in reasons.items())

    def _fitting(
        self, role: _Role, found: dict[str, Table], against: Callable[[Table], str]
    ) -> dict[str, Table]:
        fitting = {}
        for name, table in found.items():
            wish = _WISH.search(name)
            if reason := f"its name has `{wish[0]}`" if wish else against(table):
                self.notices.append(
                    f"{name} is not taken for {role.what}: {reason}."
                    f" `{role.option} {name}` takes it all the same."
                )
            else:
                fitting[name] = table
        usual = f"{self.namespace}/{role.usual}"
        return {usual: fitting[usual]} if usual in fitting else fitting

    def _only(self, role: _Role, fitting: dict[str, Table]) -> Table:
        names = ", ".join(fitting)
        if len(fitting) == 1:
            self.notices.append(f"{names} is assumed to be {role.what}.")
            return fitting[names]
        if fitting:
            self.notices.append(f"Any of {names} may be {role.what}: give {role.option}.")
        return empty_table()

    def _granted(
        self, role: _Role, name: str, table: Table, against: Callable[[Table], str]
    ) -> Table:
        if reason := against(table):
            self.notices.append(f"{name} is taken for {role.what}, as asked, although {reason}.")
        return table

    def _named(self, role: _Role, asked: str, *types: str) -> str:
        for name in self._names(*types):
            if _is_named(name, asked) or _is_named(name.removeprefix(self.namespace), asked):
                return name
        raise InputError(
            f"{self.path}: {role.option} {asked}: the bag has no such topic of type"
            f" {' or '.join(types)}. Those that fit: {listing(self.contents, *types)}"
        )

    def _names(self, *types: str) -> list[str]:
        return sorted(name for name, kind in self.contents.types.items() if kind in types)

    def _tables(self, *types: str) -> dict[str, Table]:
        return {name: table for name in self._names(*types) if (table := self._table(name))}

    def _table(self, name: str) -> Table:
        return foreign.converted(self.contents.tables[name], self.contents.types[name], self.path)


def listing(contents: Contents, *types: str) -> str:
    """Topics of these types, or of any, for an error message."""
    names = [f"{n} ({t})" for n, t in sorted(contents.types.items()) if not types or t in types]
    return ", ".join(names[:30]) or "none"
