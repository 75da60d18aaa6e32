"""A log's free flight, cut into short windows over which the equations are averaged."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.ndimage import uniform_filter1d
from scipy.spatial.transform import Rotation

from agile_control.analysis.alignment import Alignment, align, rotation_of
from agile_control.analysis.identify.parts import informative_parts
from agile_control.analysis.identify.smoother import Motion, smooth, unsmoothed
from agile_control.analysis.sensor_log import Mask, SensorLog
from agile_control.config.schema import Config
from agile_control.core.messages import Array
from agile_control.errors import InputError
from agile_control.logs.foreign import RPM
from agile_control.logs.progress import progress
from agile_control.logs.series import resampled

STEP = 0.008  # s between the samples that are kept
WINDOW = 0.08  # s; passes the vehicle's motion, and stops vibration and most noise
LEAST_WINDOWS = 100
LEAST_TIME = LEAST_WINDOWS * WINDOW / 2  # s
FRESH_POSE = 0.25  # s; the IMU bridges a gap of twice this
FASTEST_HOVER = 7000.0  # rad/s; beyond the smallest racing propeller
_NO_POSES = "It has no poses, so the air and the mounting are not fitted; --poses adds them."


class TooShort(InputError):
    """The log holds too little free flight to fit anything."""


@dataclass(frozen=True, eq=False)
class Windows:
    """Evenly spaced samples in the IMU's frame, and the weights of their means.

    An equation that holds at each sample also holds for its weighted mean over a window, where
    a derivative becomes a mean with other weights. So no noisy signal is ever differenced.
    """

    log: SensorLog
    time: Array  # s, of the samples
    motion: dict[str, Array]  # velocity, body_rate, specific_force, and the world's level axes
    inputs: dict[str, Array]  # as in `SensorLog`, with the gaps filled
    middles: Array  # s, of the windows
    weights: sparse.csr_matrix
    slopes: sparse.csr_matrix
    imu_rotation: Rotation  # in the body, roughly
    sensors: Motion

    @property
    def period(self) -> float:
        """Between samples [s]."""
        return float(self.time[1] - self.time[0])

    @property
    def seconds(self) -> float:
        """How much of the flight the windows cover."""
        return len(np.unique(self.weights.indices)) * self.period

    @property
    def drive(self) -> Array | None:
        """What the motors were told: speeds or else throttles, for each rotor or for all."""
        found = (self.inputs.get(name) for name in ("commands", "throttles", "throttle"))
        return next((values for values in found if values is not None), None)

    @property
    def throttle(self) -> Any:
        """The `drive`, unless that is of speeds."""
        return None if "commands" in self.inputs else self.drive

    @property
    def turning(self) -> Array:
        """Each window's angular acceleration [rad/s^2], roughly in the body frame."""
        return np.asarray(self.imu_rotation.apply(self.slopes @ self.motion["body_rate"]))

    def mean(self, name: str) -> Array:
        """Each window's mean of a `motion`, likewise."""
        return np.asarray(self.imu_rotation.apply(self.weights @ self.motion[name]))

    def means(self, level: Array, stored: Array) -> Array:
        """Each window's mean of `level` plus the rate of change of `stored`."""
        return np.asarray(self.weights @ level + self.slopes @ stored)

    def only(self, chosen: Mask) -> "Windows":
        """With some of the windows."""
        rows = {name: getattr(self, name)[chosen] for name in ("middles", "weights", "slopes")}
        return replace(self, **rows)

    def usual(self, values: Array) -> float:
        """The median in flight."""
        return float(np.median(self.weights @ values))


def windows_of(log: SensorLog, config: Config) -> list[Windows]:
    """Of a short log, or of each chosen part of a long one. It adds to the log's `notices`.

    Raises `InputError` if the sensors disagree, or if there is too little free flight.
    """
    keys = config.estimator
    if log.has_poses:
        alignment = align(log, keys)
    else:
        rotation = rotation_of(keys.imu_rotation_deg)
        alignment = Alignment(1.0, 1.0, rotation, rotation.inv(), 0.0, [_NO_POSES], [])
    if alignment.faults:
        raise InputError(f"{log.path}: {' '.join(alignment.faults)}")
    log.notices += alignment.mended
    markers = np.multiply(keys.marker_position, log.has_markers)
    offset = rotation_of(keys.imu_rotation_deg).inv().apply(markers - keys.imu_position)
    usable = _usable(log, log.pose_time if log.has_poses else log.time)
    parts = informative_parts(_in_radians(log, config), usable, LEAST_TIME)
    flights = [_windows(part, alignment, offset) for part in progress(parts, "smoothing")]
    if not (flights := [one for one in flights if len(one.middles) >= LEAST_WINDOWS]):
        flown, sound = (np.count_nonzero(mask) * log.period for mask in (log.flying, usable))
        some = f", of which {sound:.1f} s have poses and every reading" if sound < flown else ""
        raise TooShort(
            f"{log.path}: it holds {flown:.1f} s of free flight{some}; {LEAST_TIME:g} s"
            " without a gap are needed. Fly track:identify."
        )
    if len(flights[0].log.time) < len(log.time):
        spans = (f"{one.log.start:.0f} to {one.log.start + one.time[-1]:.0f} s" for one in flights)
        log.notices.append(
            f"Of its {log.time[-1]:.0f} s, only the parts that move most are used:"
            f" {', '.join(spans)}."
        )
    return flights


def speeds_of(flights: list[Windows]) -> Array:
    """In each window [m/s]."""
    return np.concatenate([np.linalg.norm(one.mean("velocity"), axis=1) for one in flights])


def _windows(log: SensorLog, alignment: Alignment, marker_offset: Array) -> Windows:
    scaled = alignment.in_si_units(log)
    motion = smooth(scaled, alignment, marker_offset) if log.has_poses else unsmoothed(log)
    stride, sound = max(round(STEP / log.period), 1), _usable(log, motion.seen)
    time, period = log.time[::stride], stride * log.period
    width = max(round(WINDOW / period), 6)
    rows = np.arange(1, len(time) - width, width // 2)[:, None] + np.arange(width)
    whole = uniform_filter1d((~sound).astype(float), 2 * stride + 1)[::stride] < 1e-6
    rows = rows[whole[rows].all(axis=1)]

    def thinned(values: Array) -> Array:
        # Two passes keep the vibration from folding into the windows' band.
        once = uniform_filter1d(values, stride, axis=0, mode="nearest")
        twice = uniform_filter1d(once[::-1], stride, axis=0, mode="nearest")[::-1]
        return np.array(twice[::stride])

    def spread_over(weights: Array) -> sparse.csr_matrix:
        entries = np.tile(weights, len(rows)), rows.ravel(), width * np.arange(len(rows) + 1)
        return sparse.csr_matrix(entries, (len(rows), len(time)))

    phase = 2 * np.pi * (np.arange(width) + 0.5) / width
    measured = {name: getattr(motion, name) for name in ("velocity", "body_rate", "specific_force")}
    measured["level_axes"] = motion.attitude[:, :2].reshape(-1, 6)
    return Windows(
        log,
        time,
        {name: thinned(values) for name, values in measured.items()},
        {name: thinned(_filled(values)) for name, values in log.inputs.items()},
        time[rows].mean(axis=1),
        spread_over((1 - np.cos(phase)) / width),
        spread_over(np.sin(phase) / (np.sin(phase) @ np.arange(width) * period)),
        alignment.imu_rotation,
        motion,
    )


def _in_radians(log: SensorLog, config: Config) -> SensorLog:
    """Speeds that are ten times too high for the vehicle, or for any, are in rpm."""
    inputs = dict(log.inputs)
    for name in sorted(inputs.keys() & {"rotor_speeds", "commands"}):
        usual = np.nanmedian(inputs[name][log.flying])
        if 0.7 < usual * RPM / config.vehicle.hover_speed < 1.5 or usual > FASTEST_HOVER:
            inputs[name] = inputs[name] * RPM
            what = name.replace("_", " ")
            log.notices.append(f"The {what} are about {usual:.0f}: taken as rpm, not rad/s.")
    return replace(log, inputs=inputs)


def _usable(log: SensorLog, seen: Array) -> Mask:
    """The samples in flight that have every reading, and a pose `seen` near them."""
    after = np.clip(np.searchsorted(seen, log.time), 1, len(seen) - 1)
    near = np.minimum(abs(seen[after] - log.time), abs(log.time - seen[after - 1])) < FRESH_POSE
    read = (np.isfinite(one).all(axis=1) for name, one in log.inputs.items() if name != "voltage")
    return np.asarray(np.all([log.flying, log.sound, near, *read], axis=0))


def _filled(values: Array) -> Array:
    rows, known = np.arange(len(values), dtype=np.float64), np.isfinite(values).all(axis=1)
    return resampled(rows, rows[known], values[known]) if known.any() else np.ones_like(values)
