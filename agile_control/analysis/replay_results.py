"""How a replay differs from its recording, in figures and as a page."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from agile_control import __version__
from agile_control.analysis.page import Page
from agile_control.analysis.plots import axis, line, lines, time_origin
from agile_control.analysis.replay import Replay, Rerun
from agile_control.core.messages import Array, topics
from agile_control.errors import InputError
from agile_control.logs.bag import Bag
from agile_control.logs.flight import RecordedFlight, flight_of, mode_name
from agile_control.logs.schemas import EXACT_STAMP, EXTERNAL_STATE
from agile_control.logs.series import peak, rms
from agile_control.logs.stamps import in_ros_time
from agile_control.logs.table import Table
from agile_control.stages import STAGES

TOLERANCE = 1e-9  # rad/s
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
        missing = {t for topic, rows in replay.missing.items() for t in bag.times(topic)[rows]}
        self._missing = sorted(time for time in missing if time < end - _RAGGED_END)
        until = min((s for s in missing if s >= end - _RAGGED_END), default=np.inf)

        def pair(rerun: Rerun) -> _Pair:
            kept = np.flatnonzero(bag.times(rerun.topic)[rerun.rows] < until)
            rows = np.array(rerun.rows, int)[kept]
            if not len(kept):
                raise InputError(f"{bag.path}: it holds no `{rerun.topic}` that can be replayed")
            recorded, times = bag.table(rerun.topic), bag.times(rerun.topic)
            return _Pair(recorded.rows(rows), rerun.table.rows(kept), times[rows])

        self._states = pair(replay.reruns[topics.STATE])
        self._thrusts = pair(replay.reruns[topics.THRUST_COMMAND])
        self._rotors = pair(replay.reruns[topics.ROTOR_COMMAND])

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
        self._bag.substitute(topics.STATE, self._states.replayed)
        self._bag.substitute(topics.THRUST_COMMAND, self._thrusts.replayed)
        self._bag.substitute(topics.ROTOR_COMMAND, self._rotors.replayed)
        return flight_of(self._bag)

    def write_report(self, path: Path, summary: Mapping[str, Any]) -> None:
        """Write the page."""
        page = Page("Replay", f"Replayed less recorded, on the same sensor data · {self._bag.path}")
        page.tiles((label, f"{summary[key]:.3g} {unit}", "") for key, label, unit in FIGURES)
        page.remarks((notice, "warn") for notice in summary["notices"])
        if changes := summary["changes"]:
            rows = [
                (key, change["recorded"], change["replayed"]) for key, change in changes.items()
            ]
            page.table(("Key", "Recorded", "Replayed"), rows)
        origin = time_origin(self._rotors.stamps)
        states, thrusts, rotors = self._states, self._thrusts, self._rotors
        at_states, at_thrusts, at_rotors = (p.stamps - origin for p in (states, thrusts, rotors))
        means = [
            line(name, at_rotors, table["speeds"].mean(axis=1))
            for name, table in (("recorded", rotors.recorded), ("replayed", rotors.replayed))
        ]
        for title, unit, traces in (
            ("Mean rotor command", "rad/s", means),
            (
                "Change in rotor commands",
                "rad/s",
                lines("1234", at_rotors, rotors.change("speeds")),
            ),
            ("Change in rotor thrusts", "N", lines("1234", at_thrusts, thrusts.change("thrusts"))),
            (
                "Change in position estimate",
                "m",
                lines("xyz", at_states, states.change("position")),
            ),
            (
                "Change in velocity estimate",
                "m/s",
                lines("xyz", at_states, states.change("velocity")),
            ),
            (
                "Change in attitude estimate",
                "deg",
                [line("angle", at_states, self._attitude_change())],
            ),
        ):
            layout = {"xaxis": {"ticksuffix": " s"}, "yaxis": axis(unit), "height": 250}
            page.plot(title, traces, layout | {"hovermode": "x unified"}, linked=True)
        page.write(path)

    def _attitude_change(self) -> Array:
        then, now = self._states.recorded["attitude"], self._states.replayed["attitude"]
        chord = np.minimum(np.linalg.norm(now - then, axis=1), np.linalg.norm(now + then, axis=1))
        angles: Array = np.degrees(4 * np.arcsin(np.minimum(chord / 2, 1.0)))
        return angles

    def _causes(self) -> list[str]:
        """What else than a changed configuration may be behind a difference."""
        causes, starts = [], self._bag.notes("start")
        if self._missing:
            causes.append(
                f"The bag lacks an input of {len(self._missing)} ticks, the first at"
                f" {self._missing[0]:.3f} s: a message that a stage had in flight is not in it."
            )
        given = self._states.recorded["last_pose_stamp"]
        is_exact = any(name.endswith((EXACT_STAMP, EXTERNAL_STATE)) for name in self._bag.types)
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
