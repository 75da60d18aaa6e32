"""A bag's streams on one time base: what `flight.csv` holds and the scores are taken from."""

from dataclasses import dataclass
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
from agile_control.logs.series import held, interpolated, rotated, secant, slope, smoothed
from agile_control.logs.table import Table

UNKNOWN_MODE = -1
_AXES = {1: [""], 3: ["_x", "_y", "_z"], 4: ["_1", "_2", "_3", "_4"]}
_REACH = 0.01  # s either side, which spans the rows of a plan
_FORMS = {"rotor": "%.3f", "cmd": "%.3f", "torque": "%.4e"}  # a small vehicle's torques are tiny
_CSV_BLOCK = 8192  # rows
_STALE = 0.1  # s after which a stream counts as having stopped
_VIBRATION_WINDOW = 0.05  # s
_SLOPE_WINDOW = 0.1  # s over which poses give a velocity


@dataclass
class RecordedFlight:
    """One row a control tick, NaN where the bag is silent. SI units; rotor speeds in rad/s.

    The state is the simulator's truth if `simulated`, and else the estimate.
    """

    bag: Bag
    simulated: bool
    time: Array
    mode: NDArray[np.int64]
    position: Array
    attitude: Array
    velocity: Array
    acceleration: Array
    body_rate: Array
    rotor_speeds: Array
    commands: Array
    reference: Array
    reference_attitude: Array
    estimate: Array

    @property
    def tracking(self) -> NDArray[np.bool_]:
        """The ticks in `track` mode."""
        tracking: NDArray[np.bool_] = self.mode == Mode.TRACK
        return tracking

    @property
    def speed(self) -> Array:
        """In m/s."""
        speed: Array = np.linalg.norm(self.velocity, axis=1)
        return speed

    @property
    def position_error(self) -> Array:
        """Distance from the reference as the user gave it [m]."""
        distance: Array = np.linalg.norm(self.position - self.reference, axis=1)
        return distance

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
        heading = np.arctan2(2 * w * z, w**2 - z**2) + 0 * self.reference[:, 0]
        columns = {
            "p": self.position,
            "q": self.attitude,
            "v": self.velocity,
            "w": self.body_rate,
            "rotor": self.rotor_speeds,
            "cmd": self.commands,
            "ref": self.reference,
            "est": self.estimate,
            "ref_v": self.reference_velocity,
            "ref_heading": heading[:, None],
            "force": self.signal(topics.THRUST_COMMAND, "external_force"),
            "torque": self.signal(topics.THRUST_COMMAND, "external_torque"),
            "innovation_p": self.signal(topics.STATE, "position_innovation"),
            "innovation_att": self.signal(topics.STATE, "attitude_innovation"),
        }
        forms: dict[str, str] = {}
        for name, values in columns.items():
            axes = ["_w", *_AXES[3]] if name == "q" else _AXES[values.shape[1]]
            forms |= {name + axis: _FORMS.get(name, "%.6f") for axis in axes}
        form = ",".join(["%.6f", "%s", *forms.values()]) + "\n"
        with path.open("w", encoding="ascii") as file:
            file.write(",".join(["t", "mode", *forms]) + "\n")
            for start in progress(range(0, len(self.time), _CSV_BLOCK), path.name):
                rows = slice(start, start + _CSV_BLOCK)
                numbers = np.hstack([values[rows] for values in columns.values()])
                lines = zip(
                    self.time[rows].tolist(),
                    map(mode_name, self.mode[rows].tolist()),
                    *numbers.T.tolist(),
                    strict=True,
                )
                file.writelines(map(form.__mod__, lines))

    def signal(self, topic: str, name: str) -> Array:
        """A field of one of the bag's topics at each tick, in single precision to save memory."""
        values = held(self.time, self.bag.times(topic), self.bag.table(topic)[name], _STALE)
        return values.astype(np.float32)


def heading_errors(references: Array, attitudes: Array) -> Array:
    """The twist, about body z, of the rotation from each reference to its attitude [rad]."""
    (a, b, c, d), (w, x, y, z) = references.T, attitudes.T
    twist = 2 * np.arctan2(a * z - d * w - b * y + c * x, a * w + b * x + c * y + d * z)
    return np.asarray((twist + np.pi) % (2 * np.pi) - np.pi)


def is_free_flight(modes: NDArray[Any]) -> NDArray[np.bool_]:
    """Which of these numbered modes are flown clear of the ground, with a sound estimate."""
    others = (Mode.DISARMED, Mode.ARMED, Mode.TAKEOFF, Mode.LAND, Mode.DESCEND, Mode.KILLED)
    return ~np.isin(modes, (UNKNOWN_MODE, *others))


def mode_name(number: int) -> str:
    """The name of a numbered mode."""
    return MODE_NAMES[number] if 0 <= number < len(MODE_NAMES) else "unknown"


def events_of(bag: Bag) -> list[Event]:
    """Changes of mode and faults, in order of time."""
    table = bag.table(topics.EVENTS)
    events = [Event(e.stamp, e.mode, e.reason, e.response) for e in table.messages(Event)]
    return sorted(events, key=lambda event: event.stamp)


def flight_of(bag: Bag) -> RecordedFlight:
    """The flight in a bag."""
    states = states_of(bag)
    truth, thrust = bag.table(topics.TRUTH), bag.table(topics.THRUST_COMMAND)
    source = truth if len(truth) else states
    time = truth["stamp"] if len(truth) else states["time"]
    thrust_times, rotor_times = map(bag.times, (topics.THRUST_COMMAND, topics.ROTOR_COMMAND))
    reference = interpolated(time, thrust_times, thrust["reference_position"], _STALE)
    mode = _modes(time, held(time, thrust_times, thrust["mode"], _STALE), events_of(bag))
    reference[np.isin(mode, (Mode.DISARMED, Mode.KILLED))] = np.nan
    estimate = held(time, states["time"], states["position"], _STALE)
    # A flight that starts in the air waits in hover for its first pose, and knows no place.
    is_lost = np.isinf(held(time, states["time"], states["pose_age"], _STALE)) & (
        mode == Mode.HOVER
    )
    reference[is_lost] = estimate[is_lost] = np.nan
    return RecordedFlight(
        bag=bag,
        simulated=source is truth,
        time=time,
        mode=mode,
        position=source["position"],
        attitude=source["attitude"],
        velocity=source["velocity"],
        acceleration=truth["acceleration"] if source is truth else _acceleration(states),
        body_rate=source["body_rate"],
        rotor_speeds=source["rotor_speeds"],
        commands=held(time, rotor_times, bag.table(topics.ROTOR_COMMAND)["speeds"], _STALE),
        reference=reference,
        reference_attitude=held(time, thrust_times, thrust["reference_attitude"], _STALE),
        estimate=estimate,
    )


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
