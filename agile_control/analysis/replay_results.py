"""How a replay differs from its recording, in figures and as a page."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from agile_control import __version__
from agile_control.analysis.page import Page
from agile_control.analysis.plots import TimePlots, line, lines, time_origin
from agile_control.analysis.replay import Replay
from agile_control.core.messages import Array, topics
from agile_control.errors import InputError
from agile_control.logs.bag import Bag
from agile_control.logs.flight import RecordedFlight, flight_of, mode_name
from agile_control.logs.schemas import EXACT_STAMP
from agile_control.logs.series import peak, rms
from agile_control.logs.stamps import in_ros_time
from agile_control.logs.table import Table
from agile_control.stages import STAGES

TOLERANCE = 1e-6  # rad/s: above another build's rounding, and far below what the wire carries
_TOPICS = (topics.STATE, topics.THRUST_COMMAND, topics.ROTOR_COMMAND)
_RAGGED_END = 1.0  # s; the topics of a recording do not all stop at the same tick
# The key in the result, its label and its unit.
FIGURES = (
    ("max_command_difference", "Rotor commands, largest", "rad/s"),
    ("rms_command_difference", "Rotor commands, RMS", "rad/s"),
    ("max_rate_difference", "Rate commands, largest", "rad/s"),
    ("max_thrust_difference", "Rotor thrusts, largest", "N"),
    ("max_position_difference", "Position estimate, largest", "m"),
    ("max_velocity_difference", "Velocity estimate, largest", "m/s"),
    ("max_attitude_difference_deg", "Attitude estimate, largest", "deg"),
)


@dataclass
class _Pair:
    """One stage's outputs, then and now."""

    recorded: Table
    replayed: Table
    stamps: Array

    def change(self, name: str) -> Array:
        then, now = self.recorded[name], self.replayed[name]
        same = (then == now) | (np.isnan(then) & np.isnan(now))
        return np.where(same, 0.0, np.nan_to_num(now - then, nan=np.finfo(float).max))


class Differences:
    """The replayed outputs less the recorded ones."""

    def __init__(self, bag: Bag, replay: Replay) -> None:
        self._bag = bag
        end = bag.times(topics.STATE).max(initial=-np.inf)
        lacking = [bag.times(topic)[rerun.lacking] for topic, rerun in replay.reruns.items()]
        missing = np.unique(np.concatenate(lacking))
        self._missing = missing[missing < end - _RAGGED_END]
        until = missing[missing >= end - _RAGGED_END].min(initial=np.inf)

        def pair(topic: str) -> _Pair:
            rerun, times = replay.reruns[topic], bag.times(topic)
            if not len(rows := rerun.rows[kept := times[rerun.rows] < until]):
                raise InputError(f"{bag.path}: it holds no `{topic}` that can be replayed")
            return _Pair(bag.table(topic).rows(rows), rerun.table.rows(kept), times[rows])

        self._states, self._thrusts, self._rotors = map(pair, _TOPICS)

    def summary(self) -> dict[str, Any]:
        """The figures of `replay --json`."""
        commands = np.abs(self._rotors.change("speeds"))
        rates = np.abs(self._rotors.change("body_rate"))
        differing = self._rotors.stamps[np.hstack([commands, rates]).max(axis=1) > TOLERANCE]
        position, velocity = map(self._states.change, ("position", "velocity"))
        return {
            "max_command_difference": peak(commands),
            "rms_command_difference": rms(commands),
            "max_rate_difference": peak(rates),
            "max_thrust_difference": peak(np.abs(self._thrusts.change("thrusts"))),
            "max_position_difference": peak(np.linalg.norm(position, axis=1)),
            "max_velocity_difference": peak(np.linalg.norm(velocity, axis=1)),
            "max_attitude_difference_deg": peak(self._attitude_change()),
            "first_difference_at": float(differing[0]) if len(differing) else None,
            "ticks": len(commands),
            "notices": [*self._bag.notices, *(self._causes() if len(differing) else [])],
        }

    def flight(self) -> RecordedFlight:
        """The flight with the replayed estimate and commands in place of the recorded ones."""
        for topic, pair in zip(_TOPICS, (self._states, self._thrusts, self._rotors), strict=True):
            self._bag.substitute(topic, pair.replayed)
        return flight_of(self._bag)

    def write_report(self, path: Path, summary: Mapping[str, Any]) -> None:
        """Write the page."""
        page = Page("Replay", f"Replayed less recorded, on the same sensor data · {self._bag.path}")
        page.tiles((label, f"{summary[key]:.3g} {unit}", "") for key, label, unit in FIGURES)
        page.remarks((notice, "warn") for notice in summary["notices"])
        if changes := summary["changes"]:
            rows = [(key, one["recorded"], one["replayed"]) for key, one in changes.items()]
            page.table(("Key", "Recorded", "Replayed"), rows)
        charts, states, rotors = TimePlots(page), self._states, self._rotors
        origin = time_origin(rotors.stamps)
        means = np.array([one["speeds"].mean(axis=1) for one in (rotors.recorded, rotors.replayed)])
        traces = lines(("recorded", "replayed"), rotors.stamps - origin, means.T)
        charts.add("Mean rotor command", "rad/s", traces)
        for title, unit, pair, name, axes in (
            ("rotor commands", "rad/s", rotors, "speeds", "1234"),
            ("rotor thrusts", "N", self._thrusts, "thrusts", "1234"),
            ("position estimate", "m", states, "position", "xyz"),
            ("velocity estimate", "m/s", states, "velocity", "xyz"),
        ):
            traces = lines(axes, pair.stamps - origin, pair.change(name))
            charts.add(f"Change in {title}", unit, traces)
        angle = line("angle", states.stamps - origin, self._attitude_change())
        charts.add("Change in attitude estimate", "deg", [angle])
        page.write(path)

    def _attitude_change(self) -> Array:
        then, now = self._states.recorded["attitude"], self._states.replayed["attitude"]
        chord = np.minimum(np.linalg.norm(now - then, axis=1), np.linalg.norm(now + then, axis=1))
        angles: Array = np.degrees(4 * np.arcsin(np.minimum(chord / 2, 1.0)))
        return angles

    def _causes(self) -> list[str]:
        """What else than a changed configuration may be behind a difference."""
        causes, starts = [], self._bag.notes("start")
        if len(self._missing):
            causes.append(
                f"The bag lacks an input of {len(self._missing)} ticks, the first at"
                f" {self._missing[0]:.3f} s: a message that a stage had in flight is not in it."
            )
        given = self._states.recorded["last_pose_stamp"]
        is_exact = any(
            name.endswith((EXACT_STAMP, topics.EXTERNAL_STATE)) for name in self._bag.topics
        )
        if not is_exact and (in_ros_time(given) != given).any():
            causes.append("The release that wrote the bag rounded poses' stamps to a nanosecond.")
        for stage in STAGES:
            if sum(note.stage == stage.name for note in starts) > 1:
                causes.append(
                    f"The {stage.node} node was restarted; a replay is exact only until then."
                )
        for release in {str(note.arguments.get("release")) for note in starts} - {__version__}:
            causes.append(f"The bag was flown with release {release}, and this is {__version__}.")
        then, now = self._thrusts.recorded["mode"], self._thrusts.replayed["mode"]
        if (then != now).any():
            row = int(np.argmax(then != now))
            causes.append(
                f"At {self._thrusts.stamps[row]:.3f} s the replay is in {mode_name(now[row])} mode"
                f" and the recording in {mode_name(then[row])}: from there the commands answer"
                " another reference than the one that the vehicle flew."
            )
        return causes
