"""From the fitted vector to configuration keys, each with its uncertainty."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from agile_control.analysis.alignment import GROSS_TURN, angles_of, rotation_of
from agile_control.analysis.identify.fit import Fit
from agile_control.analysis.identify.smoother import Measured
from agile_control.analysis.identify.unknowns import FITTED, VEHICLE_KEYS
from agile_control.analysis.identify.windows import Windows
from agile_control.config.schema import Config

DIGITS = 5
_MOTORS, _RATES = "vehicle.motor_time_constant", "vehicle.rate_time_constant"
_POSES, _COMMANDS = "estimator.mocap_delay", "control.command_delay"
_KEYS = (*(f"vehicle.{name}" for name in (*VEHICLE_KEYS, "centre_of_gravity")), _RATES, _COMMANDS)
# For a turn [rad], an offset [m] and a delay [s] between the IMU and the markers: the least
# standard deviation that a mocap's own distortions allow, and the most that is of use.
_TURN, _OFFSET, _DELAY = (1e-3, 0.005), (5e-4, 0.004), (2e-4, 0.002)
# s. A racing board's filters delay the gyro by 1 to 2 ms; the key allows no more than the second.
USUAL_GYRO_DELAY, _SLOWEST_GYRO = 0.0015, 0.02
# A controller answers the accelerometer's noise, which misleads the smoother about the IMU's place
# by about this many of its standard deviations.
_FED_BACK = 2.5


@dataclass(frozen=True)
class Estimate:
    """One number of the configuration. `sigma` is one standard deviation."""

    key: str
    axis: int | None
    before: float
    value: float
    sigma: float
    excited: bool

    @property
    def name(self) -> str:
        """The key, and its axis if it has several."""
        return self.key if self.axis is None else f"{self.key}.{'xyz'[self.axis]}"


def estimates(fit: Fit, flights: list[Windows], config: Config) -> dict[str, Estimate]:
    """By name, those on which the logs bear at all."""
    found: list[Estimate] = []
    has_throttle = any("throttle" in one.inputs for one in flights)
    for key in (*_KEYS, *["link.hover_throttle"] * has_throttle):
        at = FITTED.indices(key.split(".")[1])
        rows = _rows(config, key, fit.values[at], fit.sigmas[at], fit.excited[at])
        found += [row for row, usable in zip(rows, fit.wanted.usable[at], strict=True) if usable]
    if flights[0].log.has_poses:
        found += _mounting(fit, flights, config)
    named = {one.name: one for one in found}
    return named | _slower_motors(named) | _shared_delays(named, config)


def unfitted_keys(found: dict[str, Estimate], config: Config) -> list[str]:
    """Those that this board's vehicle has, and of which `found` says nothing."""
    said = {_COMMANDS if config.link.takes_rates else _RATES, *(e.key for e in found.values())}
    return [key for key in _KEYS if key not in said]


def _slower_motors(found: dict[str, Estimate]) -> dict[str, Estimate]:
    """Behind a board, vibration may hide the motors' lag. A slow rate loop tells of slow motors.

    Taken too short, the lag makes the controllers ring. Taken too long, it only makes them late.
    """
    rates, motors = found.get(_RATES), found.get(_MOTORS)
    if not rates or not motors or motors.excited:
        return {}
    if rates.value <= max(rates.before + 2 * rates.sigma, motors.value):
        return {}
    sigma = (rates.value - motors.value) / 2
    return {_MOTORS: replace(motors, value=rates.value, sigma=sigma, excited=True)}


def _shared_delays(found: dict[str, Estimate], config: Config) -> dict[str, Estimate]:
    """A flight shows the poses' delay less the gyro's, and the commands' plus the gyro's.

    No pose is stamped before its capture, so poses that seem early show the gyro's delay. Late
    ones hide it. It is then taken as a share of the commands', which leaves the loop the same: a
    wrong share only makes the whole flight that much early or late.
    """
    seen = {name: one for name, one in found.items() if one.excited}
    poses, commands, gyro = seen.get(_POSES), seen.get(_COMMANDS), config.estimator.imu_delay
    shared = {}
    if poses and not gyro:
        if poses.value < -2 * poses.sigma:
            gyro, sigma = min(-poses.value, _SLOWEST_GYRO), poses.sigma
        elif poses.value > _DELAY[1] and commands:
            gyro = sigma = min(commands.value / 2, USUAL_GYRO_DELAY)
        if gyro:
            shared = {
                one.key: one for one in _rows(config, "estimator.imu_delay", gyro, sigma, True)
            }
    if poses:
        shared[_POSES] = replace(poses, value=round(poses.value + gyro, 6))
    if commands:
        shared[_COMMANDS] = replace(commands, value=round(max(commands.value - gyro, 0), 6))
    return shared


def _rows(
    config: Config, key: str, values: ArrayLike, sigmas: ArrayLike, excited: ArrayLike
) -> Iterator[Estimate]:
    before = np.atleast_1d(attrgetter(key)(config)).tolist()
    columns = (one.tolist() for one in np.broadcast_arrays(np.atleast_1d(values), sigmas, excited))
    for axis, (old, new, sigma, seen) in enumerate(zip(before, *columns, strict=False)):
        value = float(f"{new:.{DIGITS}g}") + 0.0 if seen else old
        yield Estimate(key, axis if len(before) > 1 else None, old, value, sigma, seen)


def _mounting(fit: Fit, flights: list[Windows], config: Config) -> Iterator[Estimate]:
    """The fit gives the IMU's place in the body, and the smoother the markers' from the IMU."""
    keys, turn, offset = config.estimator, FITTED.imu_turn, FITTED.imu_position
    imu = Rotation.from_rotvec(fit.values[turn]) * flights[0].imu_rotation
    # A turn that is left alone about one axis still changes all three angles a little.
    turned = bool(fit.excited[turn].any()) or _differs(imu, keys.imu_rotation_deg)
    sigmas = np.degrees(fit.sigmas[turn])
    yield from _rows(config, "estimator.imu_rotation_deg", angles_of(imu), sigmas, turned)
    place, sigma, placed = fit.values[offset], fit.sigmas[offset], fit.excited[offset]
    if not (marked := [one for one in flights if one.log.has_markers]):
        yield from _rows(config, "estimator.imu_position", place, sigma, placed)
        return

    # The fit places the point whose motion the smoother gave. If that is not quite the IMU, it is
    # still where the smoother had it from the markers.
    apart = _joined([one.sensors.marker_offset for one in marked], _OFFSET[0])
    sigmas = np.hypot(sigma, _FED_BACK * np.sqrt(imu.as_matrix() ** 2 @ apart.sigma**2))
    yield from _rows(config, "estimator.imu_position", place, sigmas, placed)
    place, sigmas = place + imu.apply(apart.value), np.hypot(sigma, _OFFSET[0])
    yield from _rows(config, "estimator.marker_position", place, sigmas, placed)

    first = marked[0].sensors.markers_in_imu
    turns = [
        Measured((each.markers_in_imu * first.inv()).as_rotvec(), each.marker_turn_sigma)
        for each in (one.sensors for one in marked)
    ]
    between = _joined(turns, _TURN[0])
    markers = imu * Rotation.from_rotvec(between.value) * first
    turned |= bool((between.sigma < _TURN[1]).all()) or _differs(markers, keys.marker_rotation_deg)
    sigmas = np.degrees(np.hypot(between.sigma, fit.sigmas[turn]))
    yield from _rows(config, "estimator.marker_rotation_deg", angles_of(markers), sigmas, turned)
    if delays := [one.sensors.delay for one in marked if one.log.shares_clock]:
        delay = _joined(delays, _DELAY[0])
        yield from _rows(config, _POSES, delay.value, delay.sigma, delay.sigma < _DELAY[1])


def _differs(rotation: Rotation, angles_deg: tuple[float, float, float]) -> bool:
    return bool((rotation.inv() * rotation_of(angles_deg)).magnitude() > GROSS_TURN)


def _joined(measured: list[Measured], least_sigma: float) -> Measured:
    """The weighted mean, which is no surer than the flights' agreement."""
    values = np.array([one.value for one in measured])
    weights = np.array([np.hypot(one.sigma, least_sigma) for one in measured]) ** -2
    mean = np.average(values, axis=0, weights=weights)
    scatter = np.average((values - mean) ** 2, axis=0, weights=weights) / max(len(values) - 1, 1)
    return Measured(mean, np.sqrt(np.maximum(1 / weights.sum(axis=0), scatter)))
