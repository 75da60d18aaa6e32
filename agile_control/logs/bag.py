"""A bag or another log, read with no ROS: ours or another's, whole or cut short."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from agile_control.config.schema import Config
from agile_control.core.messages import Array, Note, Pose, Sensors, topics
from agile_control.errors import InputError
from agile_control.logs import imports, storage
from agile_control.logs.choice import Choice, Chosen
from agile_control.logs.contents import Contents
from agile_control.logs.journal import FORMAT_VERSION
from agile_control.logs.schemas import EXACT_STAMP, OWN_TYPES, RECORDED, ROS_TYPES
from agile_control.logs.stamps import mended, restored
from agile_control.logs.stored_config import stored_config
from agile_control.logs.table import Table

NOTHING_CHOSEN = Chosen()


class Entry(NamedTuple):
    """A note of the journal, with its arguments parsed."""

    stamp: float
    stage: str
    kind: str
    arguments: dict[str, Any]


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
        self.topics = Contents(self.path, chosen.may_need)
        self.notices = self.topics.notices
        if storage.is_other_log(self.path):
            for name, table in imports.read_log(self.path, self.notices).items():
                self.topics.put(f"/{name}", ROS_TYPES.get(name, ROS_TYPES[topics.POSE]), table)
        else:
            storage.read_bag(self.topics, unwritten)
        if not self.topics:
            raise InputError("; ".join([f"{path}: the bag holds no messages", *self.notices[:1]]))
        self.namespace, self._is_ours = self._namespace(namespace), self.topics.of_type(*OWN_TYPES)
        self.journal = [
            Entry(note.stamp, note.stage, note.kind, self._json_object(note.text, "a note"))
            for note in self.table(topics.JOURNAL).messages(Note)
        ]
        self._check_version()
        self._choice = Choice(self.topics, self.namespace, chosen, self.table(topics.SENSORS))
        self.rotor_speeds = self._choice.rotor_speeds

    def table(self, topic: str) -> Table:
        """One of our own topics, with the fields of its dataclass; empty if it is absent."""
        try:
            return self._own(topic).conformed(RECORDED[topic])
        except ValueError as error:
            raise InputError(f"{self.path}: {self.namespace}/{topic}: {error}") from error

    def times(self, topic: str) -> Array:
        """When each message of `sensors`, `state` or a command topic holds, on one steady clock."""
        states = self.table(topics.STATE)
        return mended(self.table(topic)["stamp"], states["stamp"], states["time"])

    def timed(self, topic: str) -> Table:
        """Its `table`, with those as the column `time`."""
        return Table(self.table(topic).columns | {"time": self.times(topic)})

    def substitute(self, topic: str, table: Table) -> None:
        """Put a table in place of one of our topics, in memory."""
        self.topics.put(f"{self.namespace}/{topic}", ROS_TYPES[topic], table)

    def take_poses(self, export: Path) -> None:
        """Use those of a Motive export from the same flight, in place of any that the log has."""
        from agile_control.logs.imports.motive import poses_beside  # SciPy is slow to import

        if len(imu := self.samples()) < 2:
            raise self.lacks("no IMU to match the poses with", "--imu-topic")
        self.topics.put("/motive", ROS_TYPES[topics.POSE], poses_beside(imu, export, self.notices))
        self.chosen = self._choice.chosen = self.chosen._replace(pose="/motive")

    def board_estimate(self) -> Table:
        """An autopilot's own poses, from its log; empty in any other, or if it had no position."""
        if not (odometry := self._own(topics.ODOMETRY)) or self.table(topics.STATE):
            return Table()
        return odometry.rows(np.isfinite(odometry["position"]).all(axis=1))

    def poses(self) -> Table:
        """Motion-capture samples with the fields of `Pose`; empty if there are none."""
        poses = self._own(topics.CONSUMED_POSE) or self._own(topics.POSE)
        if self.chosen.pose or not poses:
            return self._choice.poses.conformed(Pose)
        if exact := self._own(EXACT_STAMP):
            rows, stamps = np.arange(len(exact)), exact["data"]
        else:  # in older bags, each state has the stamp of the last pose before it
            states = self.table(topics.STATE)
            rows, stamps = states["poses_seen"] - 1, states["last_pose_stamp"]
        return Table(poses.columns | {"stamp": restored(poses["stamp"], rows, stamps)})

    def samples(self) -> Table:
        """The board's samples with the fields of `Sensors`: ours, or a sensor_msgs/Imu topic's."""
        return self._choice.imu.conformed(Sensors, rotor_speeds=np.full(4, np.nan))

    def odometry(self) -> Table:
        """With the twist in the body frame, as recorded; empty if there is none."""
        return self._own(topics.ODOMETRY) or self._choice.odometry

    def lacks(self, what: str, option: str) -> InputError:
        """The error for a bag in which no topic could be chosen, with the reasons."""
        return InputError(
            " ".join([f"{self.path}: it has {what}.", *self.notices])
            + f" In a bag, name the topic with {option}. It has: {self.topics.listing()}"
        )

    def notes(self, kind: str) -> list[Entry]:
        """The journal's entries of one kind."""
        return [entry for entry in self.journal if entry.kind == kind]

    def settings(self) -> dict[str, Any] | None:
        """The configuration with which the flight began, as stored; None in another's bag."""
        starts = sorted(self.notes("start"), key=lambda note: note.stage not in ("controller", ""))
        if starts:
            return dict(starts[0].arguments.get("config", {}))
        text = self.topics.metadata.get("config")
        return None if text is None else self._json_object(text, "the configuration")

    def config(self) -> Config | None:
        """That configuration. Keys that are younger than the bag are set to fly as it did."""
        settings = self.settings()
        return None if settings is None else self.parse_config(settings)

    def controllers(self) -> list[str]:
        """The one that the flight began with, then those that requests asked for."""
        names = [str((self.settings() or {}).get("controller", "nmpc"))]
        for text in filter(None, self.table(topics.REQUESTS)["settings"].tolist()):
            with suppress(ValueError, TypeError, KeyError, RecursionError):
                names.append(str(json.loads(text)["controller"]))
        return names

    def parse_config(self, settings: dict[str, Any]) -> Config:
        """A configuration that this bag holds."""
        try:
            return stored_config(settings)
        except InputError as error:
            raise InputError(f"{self.path}: the recorded configuration: {error}") from error

    def _own(self, topic: str) -> Table:
        """As our stack wrote it. Another may use the same name and a standard type."""
        found = self.topics.get(f"{self.namespace}/{topic}")
        is_ours = self._is_ours or topic in RECORDED
        return found.table if found and found.type == ROS_TYPES[topic] and is_ours else Table()

    def _namespace(self, asked: str | None) -> str:
        found = {
            name.removesuffix(f"/{topic}")
            for topic in RECORDED
            for name in self.topics.of_type(ROS_TYPES[topic])
            if name.endswith(f"/{topic}")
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

    def _json_object(self, text: str, what: str) -> dict[str, Any]:
        with suppress(ValueError, RecursionError):
            if isinstance(value := json.loads(text), dict):
                return value
        raise InputError(f"{self.path}: {what} is not a JSON object: {text[:60]!r}")

    def _check_version(self) -> None:
        known = [str(number) for number in range(1, FORMAT_VERSION + 1)]
        for source in (*(note.arguments for note in self.notes("start")), self.topics.metadata):
            if str(version := source.get("format_version", 1)) not in known:
                raise InputError(
                    f"{self.path}: the bag has format version {version}, and this release reads up"
                    f" to {FORMAT_VERSION}: update agile_control"
                )
