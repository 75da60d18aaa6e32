"""A bag or a CSV log read into memory with no ROS: ours or another's, whole or cut short."""

import json
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from agile_control.config.schema import Config
from agile_control.core.messages import Array, Note, Pose, Sensors, standard, topics
from agile_control.errors import InputError
from agile_control.logs import foreign
from agile_control.logs.bag_writer import FILE_NAME
from agile_control.logs.csv_log import read_csv_log
from agile_control.logs.journal import FORMAT_VERSION
from agile_control.logs.loading import load
from agile_control.logs.reader import is_text_file, storage_files
from agile_control.logs.schemas import EXACT_STAMP, RECORDED, ROS_TYPES
from agile_control.logs.stamps import mended, restored
from agile_control.logs.storage import Channel
from agile_control.logs.stored_config import stored_config
from agile_control.logs.table import Table, empty_table

IMU_TYPE = "sensor_msgs/msg/Imu"
ODOMETRY_TYPE = "nav_msgs/msg/Odometry"
# Where each type keeps its position and its attitude.
POSE_TYPES = {
    "geometry_msgs/msg/PoseStamped": ("pose.position", "pose.orientation"),
    "geometry_msgs/msg/PoseWithCovarianceStamped": ("pose.pose.position", "pose.pose.orientation"),
    "geometry_msgs/msg/TransformStamped": ("transform.translation", "transform.rotation"),
    ODOMETRY_TYPE: ("pose.pose.position", "pose.pose.orientation"),
}

_NO_MEASUREMENT = re.compile(r"(command_pose|goal_pose|tf_static)$|/viz/")


class Entry(NamedTuple):
    """A note of the journal, with its arguments parsed."""

    stamp: float
    stage: str
    kind: str
    arguments: dict[str, Any]


class Chosen(NamedTuple):
    """The topics that the user named in another stack's bag."""

    imu: str | None = None
    pose: str | None = None  # for a topic of transforms, TOPIC:CHILD_FRAME
    rotors: str | None = None  # TOPIC or TOPIC:FIELD


NOTHING_CHOSEN = Chosen()


class Bag:
    """Give it a storage file, a bag's folder, a run's, or a flight log as CSV.

    `bag.table(topics.STATE)["position"]` is an (n, 3) array. `notices` says what was lost.
    """

    def __init__(
        self,
        path: str | Path,
        namespace: str | None = None,
        unwritten: bytes = b"",
        chosen: Chosen = NOTHING_CHOSEN,
    ) -> None:
        self.path, self.chosen = Path(path), chosen
        if is_text_file(self.path):
            self._contents, self.notices = read_csv_log(self.path)
        else:
            files = [self.path / FILE_NAME] if unwritten else storage_files(self.path)
            self._contents = load(files, _is_wanted, self._is_kept, unwritten)
            self.notices = self._recovery(files[0], in_memory=bool(unwritten))
        self.types = self._contents.types
        if not self._contents.counts:
            raise InputError("; ".join([f"{path}: the bag holds no messages", *self.notices[:1]]))
        self.namespace = self._namespace(namespace)
        self.journal = [self._entry(note) for note in self.table(topics.JOURNAL).messages(Note)]
        self._check_version()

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

    def poses(self) -> Table:
        """Motion-capture samples with the fields of `Pose`; empty if there are none."""
        consumed = f"{self.namespace}/{topics.CONSUMED_POSE}" in self.types
        usual = topics.CONSUMED_POSE if consumed else topics.POSE
        asked, _, frame = (self.chosen.pose or "").partition(":")
        types = [*POSE_TYPES, *foreign.TRANSFORM_TYPES] if asked else list(POSE_TYPES)
        name = self._choose(asked, usual, types, "--pose-topic")
        if name is None and not self._candidates(POSE_TYPES):
            name = self._choose(None, "tf", foreign.TRANSFORM_TYPES, "--pose-topic")
        if name is None:
            return empty_table().conformed(Pose)
        if name in self._contents.kept:
            return foreign.transforms(self._contents.kept[name], frame, insist=bool(asked))
        table, (position, attitude) = self._contents.tables[name], POSE_TYPES[self.types[name]]
        if "position" in table.columns:
            return table
        poses = self._converted(table, position=f"{position}.xyz", attitude=f"{attitude}.wxyz")
        if exact := self._contents.tables.get(f"{self.namespace}/{EXACT_STAMP}"):
            rows, stamps = np.arange(len(exact)), exact["data"]
        else:  # in older bags, each state has the stamp of the last pose before it
            states = self.table(topics.STATE)
            rows, stamps = states["poses_seen"] - 1, states["last_pose_stamp"]
        return Table(poses.columns | {"stamp": restored(poses["stamp"], rows, stamps)})

    def samples(self) -> Table:
        """The board's samples with the fields of `Sensors`: ours, or a sensor_msgs/Imu topic's."""
        if not self.chosen.imu and len(ours := self.table(topics.SENSORS)):
            return ours
        name = self._choose(self.chosen.imu, topics.IMU, [IMU_TYPE], "--imu-topic")
        if name is None:
            return empty_table().conformed(Sensors)
        table = self._converted(
            self._contents.tables[name],
            accel="linear_acceleration.xyz",
            gyro="angular_velocity.xyz",
        )
        table.columns["rotor_speeds"] = np.broadcast_to(np.nan, (len(table), 4))
        return table.conformed(Sensors)

    def rotor_speeds(self) -> tuple[Table, str] | None:
        """Another stack's `rotor_speeds` and `stamp`, and a sentence on how they were read."""
        asked, _, field = (self.chosen.rotors or "").partition(":")
        held = {n: kept for n, kept in self._contents.kept.items() if self._is_rotor_topic(n)}
        if asked and not held:
            raise InputError(
                f"{self.path}: --rotor-topic {asked}: the bag has no such topic. It has:"
                f" {self.listing()}"
            )
        if len(held) > 1:
            raise InputError(f"{self.path}: choose one with --rotor-topic: {', '.join(held)}")
        return foreign.rotor_speeds(held.popitem()[1], field, bool(asked)) if held else None

    def odometry(self) -> Table | None:
        """`odom`, or the only topic of its type, with the twist in the body frame as recorded."""
        names = [name for name, kind in self.types.items() if kind == ODOMETRY_TYPE]
        usual = f"{self.namespace}/{topics.ODOMETRY}"
        if usual not in names and len(names) != 1:
            return None
        return self._converted(
            self._contents.tables[usual if usual in names else names[0]],
            position="pose.pose.position.xyz",
            attitude="pose.pose.orientation.wxyz",
            body_velocity="twist.twist.linear.xyz",
            body_rate="twist.twist.angular.xyz",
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

    def listing(self, types: Collection[str] | None = None) -> str:
        """Topics with their types, for an error message."""
        chosen = [f"{n} ({t})" for n, t in sorted(self.types.items()) if not types or t in types]
        return ", ".join(chosen[:30]) or "none"

    def _choose(
        self, asked: str | None, usual: str, types: Collection[str], option: str
    ) -> str | None:
        fitting = [name for name, kind in self.types.items() if kind in types]
        topic = (asked or usual).strip("/")
        for name in fitting:
            if name.strip("/") in (topic, f"{self.namespace}/{topic}".strip("/")):
                return name
        if asked:
            raise InputError(
                f"{self.path}: {option} {asked}: the bag has no such topic of type"
                f" {' or '.join(types)}. Those that fit: {self.listing(types)}"
            )
        others = self._candidates(types)
        return others[0] if len(others) == 1 else None

    def _candidates(self, types: Collection[str]) -> list[str]:
        """A goal is a pose too, and odometry is somebody's estimate."""
        return [
            name
            for name, kind in self.types.items()
            if kind in types and kind != ODOMETRY_TYPE and not _NO_MEASUREMENT.search(name)
        ]

    def _is_kept(self, channel: Channel) -> bool:
        return channel.type in foreign.TRANSFORM_TYPES or self._is_rotor_topic(channel.topic)

    def _is_rotor_topic(self, name: str) -> bool:
        if self.chosen.rotors:
            return name.strip("/") == self.chosen.rotors.partition(":")[0].strip("/")
        return foreign.sounds_like_rotor_speeds(name)

    def _converted(self, table: Table, **vectors: str) -> Table:
        """The stamp in seconds, and vectors named as `field.xyz`."""
        columns: dict[str, NDArray[Any]] = {n: table[n] for n in ("log_time", "publish_time")}
        try:
            parts = table["header.stamp.sec"].tolist(), table["header.stamp.nanosec"].tolist()
            columns["stamp"] = np.fromiter(map(standard.join_stamp, *parts), float, len(table))
            for name, source in vectors.items():
                stem, _, axes = source.rpartition(".")
                columns[name] = np.column_stack([table[f"{stem}.{axis}"] for axis in axes])
        except KeyError as error:
            raise InputError(f"{self.path}: a standard message lacks its field {error}") from error
        return Table(columns)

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
    own = (ROS_TYPES[topic] for topic in RECORDED)
    return channel.type in (IMU_TYPE, *POSE_TYPES, *own) or (
        channel.topic.endswith(EXACT_STAMP) and channel.type == ROS_TYPES[EXACT_STAMP]
    )
