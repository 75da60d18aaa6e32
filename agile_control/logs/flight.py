"""A bag's streams on one time base: what `flight.csv` holds and the scores are taken from."""

from copy import copy
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agile_control.core.messages import Array, State, topics
from agile_control.core.messages.status import MODE_NAMES, Event, Mode
from agile_control.core.model import GRAVITY
from agile_control.logs.bag import Bag
from agile_control.logs.foreign import is_valid
from agile_control.logs.progress import progress
from agile_control.logs.series import Mask, held, interpolated, rotated, secant, slope, smoothed
from agile_control.logs.table import Table

UNKNOWN_MODE = -1
_AXES = {1: [""], 3: ["_x", "_y", "_z"], 4: ["_1", "_2", "_3", "_4"]}
_REACH = 0.01  # s either side, which spans the rows of a plan
_FORMS = {"rotor": "%.3f", "cmd": "%.3f", "torque": "%.4e"}  # a small vehicle's torques are tiny
_CSV_BLOCK = 8192  # rows
_STALE = 0.1  # s after which a stream counts as having stopped
_VIBRATION_WINDOW = 0.05  # s
_SLOPE_WINDOW = 0.1  # s over which poses give a velocity


class RecordedFlight:
    """One row a control tick, NaN where the bag is silent. SI units; rotor speeds in rad/s.

    The state is the simulator's truth if `simulated`, and else the estimate.
    """

    def __init__(self, bag: Bag) -> None:
        states, truth = states_of(bag), bag.table(topics.TRUTH)
        self.bag, self.simulated, source = bag, bool(truth), truth or states
        self.time = time = truth["stamp"] if truth else states["time"]
        self.position, self.attitude = source["position"], source["attitude"]
        self.velocity, self.body_rate = source["velocity"], source["body_rate"]
        self.acceleration = truth["acceleration"] if truth else _acceleration(states)
        self.rotor_speeds = source["rotor_speeds"]
        self.estimate = states.held("position", time, _STALE)
        self.commands = bag.timed(topics.ROTOR_COMMAND).held("speeds", time, _STALE)
        thrust = bag.timed(topics.THRUST_COMMAND)
        self.mode = mode = _modes(time, thrust.held("mode", time, _STALE), events_of(bag))
        self.tracking: Mask = mode == Mode.TRACK
        self.reference_attitude = thrust.held("reference_attitude", time, _STALE)
        self.reference = interpolated(time, thrust["time"], thrust["reference_position"], _STALE)
        self.reference[np.isin(mode, (Mode.DISARMED, Mode.KILLED))] = np.nan
        # A flight that starts in the air waits in hover for its first pose, and knows no place.
        is_lost = np.isinf(states.held("pose_age", time, _STALE)) & (mode == Mode.HOVER)
        self.reference[is_lost] = self.estimate[is_lost] = np.nan

    @property
    def speed(self) -> Array:
        """In m/s."""
        return np.asarray(np.linalg.norm(self.velocity, axis=1))

    @property
    def position_error(self) -> Array:
        """Distance from the reference as the user gave it [m]."""
        return np.asarray(np.linalg.norm(self.position - self.reference, axis=1))

    @property
    def heading_error(self) -> Array:
        """From the reference's attitude to the vehicle's [rad]."""
        return heading_errors(self.reference_attitude, self.attitude)

    @property
    def reference_velocity(self) -> Array:
        """The slope of the reference [m/s], as no bag holds its velocity."""
        return secant(self.time, self.reference, 2 * _REACH)

    def write_csv(self, path: Path) -> None:
        """Write `flight.csv`."""
        w, _, _, z = self.reference_attitude.T
        heading = np.arctan2(2 * w * z, w**2 - z**2)[:, None] + 0 * self.reference[:, :1]
        commands, states = self.bag.timed(topics.THRUST_COMMAND), self.bag.table(topics.STATE)
        columns = {"p": self.position, "q": self.attitude, "v": self.velocity, "w": self.body_rate}
        columns |= {"rotor": self.rotor_speeds, "cmd": self.commands, "ref": self.reference}
        columns |= {"est": self.estimate, "ref_v": self.reference_velocity, "ref_heading": heading}
        for name, table, field in (
            ("force", commands, "external_force"),
            ("torque", commands, "external_torque"),
            ("innovation_p", states, "position_innovation"),
            ("innovation_att", states, "attitude_innovation"),
        ):
            columns[name] = table.held(field, self.time, _STALE).astype("f4")  # to save memory
        forms = {"t": "%.6f", "mode": "%s"}
        for name, values in columns.items():
            axes = ["_w", *_AXES[3]] if name == "q" else _AXES[values.shape[1]]
            forms |= {name + axis: _FORMS.get(name, "%.6f") for axis in axes}
        form = ",".join(forms.values()) + "\n"
        with path.open("w", encoding="ascii") as file:
            file.write(",".join(forms) + "\n")
            for start in progress(range(0, len(self.time), _CSV_BLOCK), path.name):
                rows = slice(start, start + _CSV_BLOCK)
                numbers = np.hstack([values[rows] for values in columns.values()]).T.tolist()
                times, modes = self.time[rows].tolist(), map(mode_name, self.mode[rows].tolist())
                file.writelines(map(form.__mod__, zip(times, modes, *numbers, strict=True)))


def heading_errors(references: Array, attitudes: Array) -> Array:
    """The twist, about body z, of the rotation from each reference to its attitude [rad]."""
    (a, b, c, d), (w, x, y, z) = references.T, attitudes.T
    twist = 2 * np.arctan2(a * z - d * w - b * y + c * x, a * w + b * x + c * y + d * z)
    return np.asarray((twist + np.pi) % (2 * np.pi) - np.pi)


def is_free_flight(modes: NDArray[Any]) -> Mask:
    """Which of these numbered modes are flown clear of the ground, with a sound estimate."""
    others = (Mode.DISARMED, Mode.ARMED, Mode.TAKEOFF, Mode.LAND, Mode.DESCEND, Mode.KILLED)
    return ~np.isin(modes, (UNKNOWN_MODE, *others))


def mode_name(number: int) -> str:
    """The name of a numbered mode."""
    return MODE_NAMES[number] if 0 <= number < len(MODE_NAMES) else "unknown"


def events_of(bag: Bag) -> list[Event]:
    """Changes of mode and faults, in order of time."""
    return sorted(map(copy, bag.table(topics.EVENTS).messages(Event)), key=lambda one: one.stamp)


def _modes(time: Array, commanded: Array, events: list[Event]) -> NDArray[np.int64]:
    """By the thrust commands; where they stop, as when a backup takes over, by the events."""
    known = [event for event in events if event.mode in MODE_NAMES]
    stamps = np.array([event.stamp for event in known])
    told = held(time, stamps, np.array([MODE_NAMES.index(event.mode) for event in known]), np.inf)
    modes = np.where(np.isnan(commanded) | (told == Mode.KILLED), told, commanded)
    return np.nan_to_num(modes, nan=UNKNOWN_MODE).astype(np.int64)


def _acceleration(states: Table) -> Array:
    world = rotated(states["attitude"], states["specific_force"]) - [0.0, 0.0, GRAVITY]
    return smoothed(states["time"], world, _VIBRATION_WINDOW)


def states_of(bag: Bag) -> Table:
    """The estimates; in another stack's bag, its odometry or else its motion capture."""
    states = bag.table(topics.STATE)
    if len(states) or len(bag.table(topics.TRUTH)):
        return states
    found = bag.poses() if bag.chosen.pose else bag.odometry() or bag.poses()
    if found and (valid := is_valid(found)).any():
        found = found.rows(valid)
    samples = bag.table(topics.SENSORS)
    if not found and samples:
        bag.notices.append("The log has no poses, so only its IMU and rotors are analysed.")
        found = Table({name: samples[name] for name in ("log_time", "stamp")})
        found.columns["body_rate"] = samples["gyro"]
    if not found:
        raise bag.lacks("no state, odometry or pose of the vehicle", "--pose-topic")
    speeds = held(
        found["log_time"] / 1e9, samples["log_time"] / 1e9, samples["rotor_speeds"], _STALE
    )
    unknown = dict.fromkeys(("position", "body_rate", "specific_force"), np.full(3, np.nan))
    states = Table(found.columns | {"time": found.times(), "rotor_speeds": speeds})
    states = states.conformed(State, attitude=np.full(4, np.nan), **unknown)
    if "body_velocity" in found.columns:
        states.columns["velocity"] = rotated(found["attitude"], found["body_velocity"])
    else:
        states.columns["velocity"] = slope(states["time"], states["position"], _SLOPE_WINDOW)
    return states
