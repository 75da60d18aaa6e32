"""What the sensors measured in a flight and what the motors were told, from anyone's log.

It holds nothing that an estimator or the simulator worked out.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter, minimum_filter1d, uniform_filter1d
from scipy.spatial.transform import Rotation

from agile_control.config.schema import Config
from agile_control.core.messages import Array, Pose, topics
from agile_control.errors import InputError
from agile_control.estimation.sensors.mocap.frames import Frames
from agile_control.logs.bag import Bag
from agile_control.logs.flight import is_free_flight
from agile_control.logs.foreign import is_valid
from agile_control.logs.series import Mask as Mask
from agile_control.logs.series import held, interpolated, period, resampled, rotations
from agile_control.logs.table import Table

_Y_UP = Rotation.from_euler("x", 90, degrees=True)
_LONGEST_GAP = 3.5  # sample periods
_BUNCHING = 0.015  # s; samples that are stamped on arrival may come this far apart with none lost
_BREAK = 1.0  # s without a sample, which ends a stretch of the log
_OTHER_CLOCK = 0.5  # s between a stamp and its arrival
_STALE = 0.1  # s
_SPIKE = 0.1  # of the usual rotor speed
_CLIPPED = 0.98  # of a sensor's range
_LEAST_POSES = 10
_CLEAR_OF_FLOOR = 0.3  # m
_AT_REST = 0.05  # m in half a second
_STEADY = 0.03  # rad/s; only on the ground does a vehicle turn less
_IDLE = 0.6  # of the rotor speed or throttle that is usual in flight


@dataclass
class SensorLog:
    """Evenly spaced IMU samples in the IMU's frame, and the poses as they came, in our world.

    `inputs` has those of these that the log holds, with NaN in their gaps: `rotor_speeds` and
    `commands` [rad/s], `throttles` (one a rotor), `throttle`, `voltage` and `rate_commands`.
    """

    path: Path
    time: Array  # s
    accel: Array
    gyro: Array
    sound: Mask  # the IMU's sample is there and not clipped
    flying: Mask
    inputs: dict[str, Array]
    pose_time: Array
    positions: Array
    attitudes: Rotation
    has_markers: bool  # else the poses are another estimator's, of the body itself
    shares_clock: bool  # the poses' stamps are on the IMU's clock, so their delay has a meaning
    notices: list[str]
    has_poses: bool = True  # else those above stand still, and mean nothing
    start: float = 0.0  # s, of this part in the whole log

    @property
    def period(self) -> float:
        """Between samples [s]."""
        return float(self.time[1] - self.time[0])


def read_sensor_log(bag: Bag, config: Config, needs_poses: bool = True) -> SensorLog:
    """The longest unbroken stretch. Raises `InputError` if the IMU or the poses are missing."""
    samples, ours = bag.samples(), len(bag.table(topics.STATE)) > 0 and not bag.chosen.imu
    poses, has_markers = _poses(bag, config)
    if not (has_poses := needs_poses or bool(bag.chosen.pose) or len(poses) >= _LEAST_POSES):
        poses, has_markers = _standing(samples), False
    for table, option in ((samples, "--imu-topic"), (poses, "--pose-topic")):
        if len(table) < _LEAST_POSES:
            raise bag.lacks(f"too few {'poses' if table is poses else 'IMU samples'}", option)
    stamps = bag.times(topics.SENSORS) if ours else samples.times()
    rows = _longest_stretch(stamps)
    samples, stamps, notices = samples.rows(rows), stamps[rows], []
    if len(rows) < _LEAST_POSES:
        raise InputError(f"{bag.path}: the IMU's stamps do not advance in steps under a second")
    if len(rows) < 0.9 * len(bag.samples()):
        notices.append(f"The IMU's stamps break off; only {np.ptp(stamps):.0f} s of them are used.")
    steps = np.diff(stamps)
    step = float(steps[steps <= max(1.5 * np.median(steps), _BUNCHING)].mean())
    time = stamps[0] + np.arange(int(np.ptp(stamps) / step + 1e-3) + 1) * step
    longest = max(_LONGEST_GAP * step, _BUNCHING)
    readings = np.hstack([samples["accel"], samples["gyro"]])
    finite = np.isfinite(readings).all(axis=1)
    if finite.sum() < _LEAST_POSES:
        raise InputError(f"{bag.path}: the IMU's readings are empty or not numbers")
    even = resampled(time, stamps[finite], readings[finite])
    ranges = np.repeat([config.estimator.accel_range, config.estimator.gyro_range], 3)
    clipped = (np.abs(readings) >= _CLIPPED * ranges) & (np.abs(readings) <= ranges / _CLIPPED)
    marks = np.where(clipped.any(axis=1), np.nan, 0.0)[finite, None]
    sound = np.isfinite(interpolated(time, stamps[finite], marks, longest)[:, 0])

    inputs: dict[str, Array] = {
        name: interpolated(time, stamps, samples[name].reshape(len(stamps), -1), longest)
        for name in ("rotor_speeds", "throttles", "throttle", "voltage")
        if name in samples.columns
    }
    if found := bag.rotor_speeds() if bag.chosen.rotors or not ours else None:
        table, reading = found
        own, _ = _on_clock_of(table, samples["log_time"], stamps)
        inputs["rotor_speeds"] = interpolated(time, own, table["rotor_speeds"], _STALE)
        notices.append(reading)
    inputs |= _commands(bag, config, time, longest)
    pose_time, shares_clock = _on_clock_of(poses, samples["log_time"], stamps)
    order = np.argsort(pose_time, kind="stable")
    frames, pose_time = Frames(), np.array(pose_time)
    arrivals = zip(pose_time[order].tolist(), poses["position"][order].tolist(), strict=True)
    pose_time[order] = [(frames.place(*one) or one)[0] for one in arrivals]
    order = np.argsort(pose_time, kind="stable")
    order = order[(pose_time[order] > time[0]) & (pose_time[order] < time[-1])]
    if len(order) < _LEAST_POSES:
        raise InputError(f"{bag.path}: it has no poses from the time in which the IMU ran")
    pose_time, positions = pose_time[order], poses["position"][order]
    if commands := bag.timed(topics.THRUST_COMMAND):
        is_free = is_free_flight(commands["mode"]) & commands["airborne"]
        flying = held(time, commands["time"], is_free, _STALE) == 1
    elif has_poses:
        flying = _flying_by_look(time, _effort(inputs), pose_time, positions)
    elif (effort := _effort(inputs)) is not None:
        flying = _flying_by_feel(effort, even[:, 3:], step)
    else:
        raise bag.lacks("neither poses nor anything of the rotors", "--pose-topic")
    inputs = {name: values for name, values in inputs.items() if _is_there(values[flying])}
    if "rotor_speeds" in inputs:
        inputs["rotor_speeds"] = _without_spikes(inputs["rotor_speeds"], flying)
    attitudes = rotations(poses["attitude"][order])
    if has_markers and config.estimator.mocap_up_axis == "y":
        attitudes = _Y_UP * attitudes
    imu = time - time[0], even[:, :3], even[:, 3:], sound, flying, inputs
    mocap = pose_time - time[0], positions, attitudes, has_markers, shares_clock
    return SensorLog(bag.path, *imu, *mocap, notices, has_poses)


def _poses(bag: Bag, config: Config) -> tuple[Table, bool]:
    """Those that are valid and new, with positions in our world, and whether they are a mocap's."""
    has_markers = bool(poses := bag.poses())
    poses = poses or bag.table(topics.EXTERNAL_STATE) or bag.table(topics.STATE)
    poses = poses or bag.odometry().conformed(Pose)
    poses = poses.rows(is_valid(poses, and_new=has_markers))
    if has_markers and len(poses):
        positions = poses["position"] * config.estimator.mocap_scale
        is_y_up = config.estimator.mocap_up_axis == "y"
        poses.columns["position"] = _Y_UP.apply(positions) if is_y_up else positions
    return poses, has_markers


def _standing(samples: Table) -> Table:
    """Poses at the origin, to stand in for those that a log lacks."""
    rows = np.linspace(0, len(samples) - 1, min(len(samples), 10 * _LEAST_POSES)).astype(int)
    still = np.tile([0.0, 0, 0, 1, 0, 0, 0], (len(rows), 1))
    times = {name: samples[name][rows] for name in ("stamp", "log_time")}
    return Table({**times, "position": still[:, :3], "attitude": still[:, 3:]})


def _on_clock_of(table: Table, log_times: NDArray[np.int64], stamps: Array) -> tuple[Array, bool]:
    """A topic's stamps on the clock of another's, and whether they were on it already."""
    arrivals = table["log_time"] / 1e9 + np.median(stamps - log_times / 1e9)
    if not table["stamp"][1:].all():
        return arrivals, True
    offset = float(np.nanmedian(arrivals - table["stamp"]))
    is_shared = abs(offset) < _OTHER_CLOCK
    return table["stamp"] + (0.0 if is_shared else offset), is_shared


def _longest_stretch(stamps: Array) -> NDArray[np.intp]:
    """The rows of the longest run of stamps without a break, less those that do not advance."""
    breaks = np.flatnonzero(~(np.abs(np.diff(stamps)) < _BREAK)) + 1
    rows = max(np.split(np.arange(len(stamps)), breaks), key=len)
    return rows[stamps[rows] > np.maximum.accumulate(np.append(-np.inf, stamps[rows]))[:-1]]


def _commands(bag: Bag, config: Config, time: Array, longest: float) -> dict[str, Array]:
    """What the board was sent: rotor speeds, or else body rates."""
    table, stamps = bag.table(topics.ROTOR_COMMAND), bag.times(topics.ROTOR_COMMAND)
    columns = {"commands": "speeds", "rate_commands": "body_rate"}
    if (recorded := bag.config() or (config if len(bag.table(topics.STATE)) else None)) is not None:
        del columns["commands" if recorded.link.takes_rates else "rate_commands"]
    return {
        name: interpolated(time, stamps, table[column], longest)
        for name, column in columns.items()
        if column in table.columns
    }


def _is_there(values: Array) -> bool:
    """Loggers fill a column that they lack with zeros."""
    is_known = np.isfinite(values).all(axis=1)
    return bool(is_known.sum() > len(values) / 2 and values[is_known].any())


def _without_spikes(speeds: Array, flying: Mask) -> Array:
    usual = median_filter(np.nan_to_num(speeds), size=(5, 1), mode="nearest")
    wild = np.abs(speeds - usual) > _SPIKE * np.nanmedian(speeds[flying])
    return np.where(wild, usual, speeds)


def _effort(inputs: dict[str, Array]) -> Array | None:
    efforts = (inputs.get(name) for name in ("rotor_speeds", "commands", "throttles", "throttle"))
    return next((one.mean(axis=1) for one in efforts if one is not None and _is_there(one)), None)


def _flying_by_feel(effort: Array, gyro: Array, step: float) -> Mask:
    """With no poses: a second clear of any time at which it idles, or does not turn at all."""
    size = round(1 / step)
    turning = np.linalg.norm(uniform_filter1d(gyro, max(size // 10, 1), axis=0), axis=1)
    moves = uniform_filter1d(turning, size) > _STEADY
    effort = uniform_filter1d(np.nan_to_num(effort), size)
    driven = effort > _IDLE * np.median(effort[moves] if moves.any() else effort)
    return np.asarray(minimum_filter1d(moves & driven, 2 * size))


def _flying_by_look(time: Array, effort: Array | None, pose_time: Array, positions: Array) -> Mask:
    """Clear of the floor, which is where the vehicle rests with its rotors slow.

    If the log tells nothing of the rotors, it is where the vehicle rests at its lowest.
    """
    before, now, after = (resampled(time + d, pose_time, positions) for d in (-0.25, 0, 0.25))
    height, still = now[:, 2], np.linalg.norm(after - before, axis=1) < _AT_REST
    if effort is None:
        grounded = still & (height < np.quantile(height, 0.01) + _AT_REST)
        # A pause in a level flight is a hover.
        grounded &= still.mean() > 0.5 or np.ptp(height) > _CLEAR_OF_FLOOR
    else:
        grounded = still & (effort < _IDLE * np.nanmedian(effort[~still | still.all()]))
    if grounded.sum() * period(time) < _STALE:
        return np.ones(len(time), bool)
    return np.asarray(~grounded & (height > np.median(height[grounded]) + _CLEAR_OF_FLOOR))
