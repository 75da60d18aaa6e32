"""A bag or another log read into memory with no ROS: ours or another's, whole or cut short."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from agile_control.config.schema import Config
from agile_control.core.messages import Array, Note, Pose, Sensors, topics
from agile_control.errors import InputError
from agile_control.logs import foreign
from agile_control.logs.choice import Choice, Chosen, listing
from agile_control.logs.imports import read_log
from agile_control.logs.journal import FORMAT_VERSION
from agile_control.logs.loading import load
from agile_control.logs.reader import is_other_log, storage_files
from agile_control.logs.schemas import EXACT_STAMP, FILE_NAME, RECORDED, ROS_TYPES, Channel
from agile_control.logs.stamps import mended, restored
from agile_control.logs.stored_config import stored_config
from agile_control.logs.table import Table, empty_table


class Entry(NamedTuple):
    """A note of the journal, with its arguments parsed."""

    stamp: float
    stage: str
    kind: str
    arguments: dict[str, Any]


NOTHING_CHOSEN = Chosen()
_OWN_TYPES = {ROS_TYPES[topic] for topic in RECORDED}


class Bag:
    """Give it a storage file, a bag's folder, a run's, or a log that `imports` reads.

    `bag.table(topics.STATE)["position"]` is an (n, 3) array. `notices` says what was lost,
    and which topics of another stack have been assumed so far.
    """

    def __init__(
        self,
        path: str | Path,
        namespace: str | None = None,
        unwritten: bytes = b"",
        chosen: Chosen = NOTHING_CHOSEN,
    ) -> None:
        self.path, self.chosen = Path(path), chosen
        if is_other_log(self.path):
            log = read_log(self.path)
            self._contents, self.notices = log.contents(), log.notices
        else:
            files = [self.path / FILE_NAME] if unwritten else storage_files(self.path)
            self._contents = load(files, _is_wanted, chosen.holds_lists, unwritten)
            self.notices = self._recovery(files[0], in_memory=bool(unwritten))
        self.types = self._contents.types
        if not self._contents.counts:
            raise InputError("; ".join([f"{path}: the bag holds no messages", *self.notices[:1]]))
        self.namespace = self._namespace(namespace)
        self._is_ours = not _OWN_TYPES.isdisjoint(self.types.values())
        self.journal = [self._entry(note) for note in self.table(topics.JOURNAL).messages(Note)]
        self._check_version()
        board = self.table(topics.SENSORS)
        self._choice = Choice(
            self.path, self._contents, self.namespace, chosen, board, self.notices
        )

    def table(self, topic: str) -> Table:
        """One of our own topics, with the fields of its dataclass; empty if it is absent."""
        name = f"{self.namespace}/{topic}"
        found = self.types.get(name) == ROS_TYPES[topic]
        table = self._contents.tables[name] if found else empty_table()
        try:
            return table.conformed(RECORDED[topic])
        except ValueError as error:
            raise InputError(f"{self.path}: {name}: {error}") from error

    def times(self, topic: str) -> Array:
        """When each message of `sensors`, `state` or a command topic holds, on one steady clock."""
        states = self.table(topics.STATE)
        return mended(self.table(topic)["stamp"], states["stamp"], states["time"])

    def substitute(self, topic: str, table: Table) -> None:
        """Put a table in place of one of our topics, in memory."""
        name = f"{self.namespace}/{topic}"
        self.types[name], self._contents.tables[name] = ROS_TYPES[topic], table

    def take_poses(self, export: Path) -> None:
        """Use those of a Motive export from the same flight, in place of any that the log has."""
        from agile_control.logs.imports.motive import poses_beside

        if len(imu := self.samples()) < 2:
            raise self.lacks("no IMU to match the poses with", "--imu-topic")
        name = "/motive"
        self._contents.tables[name], notices = poses_beside(imu, export)
        self.types[name] = ROS_TYPES[topics.POSE]
        self.chosen = self._choice.chosen = self.chosen._replace(pose=name)
        self.notices += notices

    def board_estimate(self) -> Table:
        """An autopilot's own poses, from its log; empty in any other, or if it had no position."""
        odometry = self._standard(topics.ODOMETRY)
        if not odometry or len(self.table(topics.STATE)):
            return empty_table()
        return odometry.rows(np.isfinite(odometry["position"]).all(axis=1))

    def poses(self) -> Table:
        """Motion-capture samples with the fields of `Pose`; empty if there are none."""
        poses = self._standard(topics.CONSUMED_POSE) or self._standard(topics.POSE)
        if self.chosen.pose or not poses:
            return self._choice.poses.conformed(Pose)
        if exact := self._contents.tables.get(f"{self.namespace}/{EXACT_STAMP}"):
            rows, stamps = np.arange(len(exact)), exact["data"]
        else:  # in older bags, each state has the stamp of the last pose before it
            states = self.table(topics.STATE)
            rows, stamps = states["poses_seen"] - 1, states["last_pose_stamp"]
        return Table(poses.columns | {"stamp": restored(poses["stamp"], rows, stamps)})

    def samples(self) -> Table:
        """The board's samples with the fields of `Sensors`: ours, or a sensor_msgs/Imu topic's."""
        imu = self._choice.imu
        unknown = np.broadcast_to(np.nan, (len(imu), 4))
        return Table({"rotor_speeds": unknown, **imu.columns}).conformed(Sensors)

    def rotor_speeds(self) -> tuple[Table, str] | None:
        """Another stack's `rotor_speeds` and `stamp`, and a sentence on how they were read."""
        return self._choice.rotor_speeds()

    def odometry(self) -> Table:
        """With the twist in the body frame, as recorded; empty if there is none."""
        return self._standard(topics.ODOMETRY) or self._choice.odometry

    def lacks(self, what: str, option: str) -> InputError:
        """The error for a bag in which no topic could be chosen, with the reasons."""
        return InputError(
            " ".join([f"{self.path}: it has {what}.", *self.notices])
            + f" In a bag, name the topic with {option}. It has: {listing(self._contents)}"
        )

    def notes(self, kind: str) -> list[Entry]:
        """The journal's entries of one kind."""
        return [entry for entry in self.journal if entry.kind == kind]

    def settings(self) -> dict[str, Any] | None:
        """The configuration with which the flight began, as stored; None in another's bag."""
        starts = sorted(self.notes("start"), key=lambda note: note.stage not in ("controller", ""))
        if starts:
            return dict(starts[0].arguments.get("config", {}))
        text = self._contents.metadata.get("config")
        return None if text is None else self._json_object(text, "the configuration")

    def config(self) -> Config | None:
        """That configuration. Keys that are younger than the bag are set to fly as it did."""
        settings = self.settings()
        return None if settings is None else self.parse_config(settings)

    def parse_config(self, settings: dict[str, Any]) -> Config:
        """A configuration that this bag holds."""
        try:
            return stored_config(settings)
        except InputError as error:
            raise InputError(f"{self.path}: the recorded configuration: {error}") from error

    def _standard(self, topic: str) -> Table:
        """A topic of a standard type, if our stack wrote it: another may use the same name."""
        name, kind = f"{self.namespace}/{topic}", ROS_TYPES[topic]
        if self._is_ours and self.types.get(name) == kind:
            return foreign.converted(self._contents.tables[name], kind, self.path)
        return empty_table()

    def _namespace(self, asked: str | None) -> str:
        found = {
            name.removesuffix(f"/{topic}")
            for name, kind in self.types.items()
            for topic in RECORDED
            if kind == ROS_TYPES[topic] and name.endswith(f"/{topic}")
        }
        choices = ", ".join(name or "/" for name in sorted(found))
        if asked is not None:
            namespace = f"/{asked.strip('/')}".rstrip("/")
            if found and namespace not in found:
                raise InputError(f"{self.path}: --namespace {asked}: the bag has only {choices}")
            return namespace
        if len(found) > 1:
            raise InputError(f"{self.path}: it holds several vehicles; give --namespace: {choices}")
        return found.pop() if found else ""

    def _recovery(self, file: Path, in_memory: bool) -> list[str]:
        damage = self._contents.damage
        if not damage:
            described = file.suffix == ".bag" or file.with_name("metadata.yaml").exists()
            if in_memory or described or self.path.is_file():
                return []
            damage = ["metadata.yaml is missing, as after a power loss"]
        times = [table["log_time"] for table in self._contents.tables.values() if len(table)]
        span = max(t.max() for t in times) - min(t.min() for t in times) if times else 0
        count = self._contents.counts.total()
        return [f"{'; '.join(damage)}: recovered {count} messages, covering {span / 1e9:.1f} s"]

    def _entry(self, note: Note) -> Entry:
        return Entry(note.stamp, note.stage, note.kind, self._json_object(note.text, "a note"))

    def _json_object(self, text: str, what: str) -> dict[str, Any]:
        try:
            value = json.loads(text)
        except (ValueError, RecursionError):
            value = None
        if not isinstance(value, dict):
            raise InputError(f"{self.path}: {what} is not a JSON object: {text[:60]!r}")
        return value

    def _check_version(self) -> None:
        versions = [entry.arguments.get("format_version") for entry in self.notes("start")]
        known = [str(number) for number in range(1, FORMAT_VERSION + 1)]
        for version in (*versions, self._contents.metadata.get("format_version")):
            if version is not None and str(version) not in known:
                raise InputError(
                    f"{self.path}: the bag has format version {version}, and this release reads up"
                    f" to {FORMAT_VERSION}: update agile_control"
                )


def _is_wanted(channel: Channel) -> bool:
    is_stamp = channel.topic.endswith(EXACT_STAMP) and channel.type == ROS_TYPES[EXACT_STAMP]
    return channel.type in _OWN_TYPES or channel.type in foreign.VECTORS or is_stamp
