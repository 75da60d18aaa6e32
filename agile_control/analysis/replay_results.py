"""How a replay differs from its recording, in figures and as a page."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from agile_control import __version__
from agile_control.analysis.page import Page
from agile_control.analysis.plots import TimePlots, line, lines, time_origin
from agile_control.analysis.replay import Replay
from agile_control.analysis.tables import printable
from agile_control.config.schema import keys
from agile_control.core.messages import Array, topics
from agile_control.core.messages.standard import join_stamp, split_stamp
from agile_control.errors import InputError
from agile_control.logs.flight import RecordedFlight, mode_name
from agile_control.logs.schemas import EXACT_STAMP
from agile_control.logs.series import peak, rms
from agile_control.logs.table import Table
from agile_control.stages import STAGES

TOLERANCE = 1e-6  # rad/s: above another build's rounding, and far below what the wire carries
_RAGGED_END = 1.0  # s; the topics of a recording do not all stop at the same tick
# The key in the result, its label and its unit.
_FIGURES = (
    ("max_command_difference", "Rotor commands, largest", "rad/s"),
    ("rms_command_difference", "Rotor commands, RMS", "rad/s"),
    ("max_rate_difference", "Rate commands, largest", "rad/s"),
    ("max_thrust_difference", "Rotor thrusts, largest", "N"),
    ("max_position_difference", "Position estimate, largest", "m"),
    ("max_velocity_difference", "Velocity estimate, largest", "m/s"),
    ("max_attitude_difference_deg", "Attitude estimate, largest", "deg"),
)


class _Pair(NamedTuple):
    """One stage's outputs, then and now."""

    recorded: Table
    replayed: Table
    time: Array

    def change(self, name: str) -> Array:
        then, now = self.recorded[name], self.replayed[name]
        same = (then == now) | (np.isnan(then) & np.isnan(now))
        return np.where(same, 0.0, np.nan_to_num(now - then, nan=np.finfo(float).max))

    def turn(self) -> Array:
        then, now = self.recorded["attitude"], self.replayed["attitude"]
        chord = np.minimum(np.linalg.norm(now - then, axis=1), np.linalg.norm(now + then, axis=1))
        return np.asarray(np.degrees(4 * np.arcsin(np.minimum(chord / 2, 1.0))))


class Differences:
    """The replayed outputs less the recorded ones. `summary` is what `replay --json` prints."""

    def __init__(self, replay: Replay) -> None:
        self._bag = bag = replay.bag
        end = bag.times(topics.STATE).max(initial=-np.inf)
        lacking = [bag.times(topic)[rerun.lacking] for topic, rerun in replay.reruns.items()]
        missing = np.unique(np.concatenate(lacking))
        until = missing[missing >= end - _RAGGED_END].min(initial=np.inf)
        self._pairs = {}
        for topic, (table, rows, *_) in replay.reruns.items():
            if not (kept := (time := bag.times(topic)[rows]) < until).any():
                raise InputError(f"{bag.path}: it holds no `{topic}` that can be replayed")
            self._pairs[topic] = _Pair(
                bag.table(topic).rows(rows[kept]), table.rows(kept), time[kept]
            )
        states, thrusts, rotors = self._pairs.values()
        speeds, rates = (np.abs(rotors.change(name)) for name in ("speeds", "body_rate"))
        differing = rotors.time[np.maximum(speeds.max(axis=1), rates.max(axis=1)) > TOLERANCE]
        causes = self._causes(missing[missing < until]) if len(differing) else ()
        now = replay.alter(then := bag.parse_config(bag.settings() or {}))
        self.summary: dict[str, Any] = {
            "max_command_difference": peak(speeds),
            "rms_command_difference": rms(speeds),
            "max_rate_difference": peak(rates),
            "max_thrust_difference": peak(np.abs(thrusts.change("thrusts"))),
            "max_position_difference": peak(np.linalg.norm(states.change("position"), axis=1)),
            "max_velocity_difference": peak(np.linalg.norm(states.change("velocity"), axis=1)),
            "max_attitude_difference_deg": peak(states.turn()),
            "first_difference_at": float(differing[0]) if len(differing) else None,
            "ticks": len(speeds),
            "notices": [*bag.notices, *causes],
            "changes": {
                key.name: {"recorded": key.value(then), "replayed": key.value(now)}
                for key in keys()
                if key.value(then) != key.value(now)
            },
            "reproduced": not len(differing),
        }

    def describe(self) -> str:
        """Lines for a terminal."""
        texts = [f"{key:<29}{self._figure(key, unit)}" for key, _, unit in _FIGURES]
        if (first := self.summary["first_difference_at"]) is None:
            texts.append(f"All {self.summary['ticks']} commands were reproduced.")
        else:
            texts.append(f"The commands differ from {first:.3f} s on.")
        return "\n".join(texts + [printable(f"- {text}") for text in self.summary["notices"]])

    def write(self, folder: Path) -> None:
        """The page, and the flight with the replayed estimate and commands in it."""
        page = Page("Replay", f"Replayed less recorded, on the same sensor data · {self._bag.path}")
        page.tiles((label, self._figure(key, unit), "") for key, label, unit in _FIGURES)
        page.remarks((notice, "warn") for notice in self.summary["notices"])
        if rows := [(key, *one.values()) for key, one in self.summary["changes"].items()]:
            page.table(("Key", "Recorded", "Replayed"), rows)
        states, thrusts, rotors = self._pairs.values()
        charts = TimePlots(page, origin=time_origin(rotors.time))
        means = np.array([one["speeds"].mean(axis=1) for one in rotors[:2]]).T
        charts.add("Mean rotor command", "rad/s", lines(rotors._fields[:2], rotors.time, means))
        for title, unit, pair, name, axes in (
            ("rotor commands", "rad/s", rotors, "speeds", "1234"),
            ("rotor thrusts", "N", thrusts, "thrusts", "1234"),
            ("position estimate", "m", states, "position", "xyz"),
            ("velocity estimate", "m/s", states, "velocity", "xyz"),
        ):
            charts.add(f"Change in {title}", unit, lines(axes, pair.time, pair.change(name)))
        angle = line("angle", states.time, states.turn())
        charts.add("Change in attitude estimate", "deg", [angle])
        page.write(folder / "report.html")
        for topic, pair in self._pairs.items():
            self._bag.substitute(topic, pair.replayed)
        RecordedFlight(self._bag).write_csv(folder / "flight.csv")

    def _figure(self, key: str, unit: str) -> str:
        return "n/a" if self.summary[key] is None else f"{self.summary[key]:.3g} {unit}"

    def _causes(self, missing: Array) -> Iterator[str]:
        """What else than a changed configuration may be behind a difference."""
        starts, thrusts = self._bag.notes("start"), self._pairs[topics.THRUST_COMMAND]
        if len(missing):
            yield (
                f"The bag lacks an input of {len(missing)} ticks, the first at {missing[0]:.3f} s:"
                " a message that a stage had in flight is not in it."
            )
        given = self._pairs[topics.STATE].recorded["last_pose_stamp"]
        exact = [n for n in self._bag.topics if n.endswith((EXACT_STAMP, topics.EXTERNAL_STATE))]
        if not exact and any(join_stamp(*split_stamp(one)) != one for one in given.data):
            yield "The release that wrote the bag rounded poses' stamps to a nanosecond."
        for stage in STAGES:
            if sum(note.stage == stage.name for note in starts) > 1:
                yield f"The {stage.node} node was restarted; a replay is exact only until then."
        for release in {str(note.arguments.get("release")) for note in starts} - {__version__}:
            yield f"The bag was flown with release {release}, and this is {__version__}."
        then, now = thrusts.recorded["mode"], thrusts.replayed["mode"]
        for row in np.flatnonzero(then != now)[:1]:
            yield (
                f"At {thrusts.time[row]:.3f} s the replay is in {mode_name(now[row])} mode and the"
                f" recording in {mode_name(then[row])}: from there the commands answer another"
                " reference than the one that the vehicle flew."
            )
