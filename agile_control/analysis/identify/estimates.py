"""From the fitted vector to configuration keys, each with its uncertainty."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from agile_control.analysis.alignment import GROSS_TURN, angles_of, rotation_of
from agile_control.analysis.identify.equations import Equations
from agile_control.analysis.identify.fit import Fit
from agile_control.analysis.identify.smoother import Measured, markers_from_centre
from agile_control.analysis.identify.unknowns import FITTED, VEHICLE_KEYS
from agile_control.config.schema import Config
from agile_control.core.messages import Array

DIGITS = 5
_KEYS = {
    name: f"vehicle.{name}"
    for name in (*VEHICLE_KEYS.sizes, "centre_of_gravity", "rate_time_constant")
} | {"command_delay": "control.command_delay"}
# For a turn [rad], an offset [m] and a delay [s] between the IMU and the markers: the least
# standard deviation that a mocap's own distortions allow, and the most that is of use.
_TURN, _OFFSET, _DELAY = (1e-3, 0.005), (5e-4, 0.004), (2e-4, 0.002)
_DELAYS = "estimator.mocap_delay", "control.command_delay"
# s. A board's low-pass is of second order at 150 Hz, or slower; the key allows no more than this.
LEAST_GYRO_DELAY, _SLOWEST_GYRO = 0.0015, 0.02
# A controller answers the accelerometer's noise, which misleads the smoother about the offset by
# up to this many of its standard deviations.
_FED_BACK = 5.0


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


def flyable(values: Array) -> Array:
    """Noise may take a value a little past what can be; this brings it back."""
    values = values.copy()
    values[FITTED.command_delay] = max(values[FITTED.command_delay], 0.0)
    inertia = values[FITTED.inertia]
    inertia[2] = np.clip(inertia[2], abs(inertia[0] - inertia[1]), 1.05 * (inertia[0] + inertia[1]))
    return values


def estimates(fit: Fit, flights: list[Equations], config: Config) -> list[Estimate]:
    """Those on which the logs bear at all."""
    found = []
    for name, key in _KEYS.items():
        at = FITTED.span(name, name)
        rows = _rows(key, fit.wanted.before[at], fit.values[at], fit.sigmas[at], fit.excited[at])
        found += [row for row, usable in zip(rows, fit.wanted.usable[at], strict=True) if usable]
    if any("throttle" in one.flight.inputs for one in flights):
        at = FITTED.span("hover_throttle", "hover_throttle")
        if fit.wanted.usable[at].all():
            fitted = fit.values[at], fit.sigmas[at], fit.excited[at]
            found += _rows("link.hover_throttle", [config.link.hover_throttle], *fitted)
    if flights[0].flight.log.has_poses:
        found += _mounting(fit, flights, config)
    return _with_imu_delay(_with_motors_lag(found), config)


def _with_motors_lag(found: list[Estimate]) -> list[Estimate]:
    """Behind a board, vibration may hide the motors' lag. A slow rate loop tells of slow motors.

    Taken too short, the lag makes the controllers ring. Taken too long, it only makes them late.
    """
    rates = next((one for one in found if one.key == _KEYS["rate_time_constant"]), None)
    if rates is None or rates.value < rates.before + 2 * rates.sigma:
        return found

    def slower(one: Estimate) -> Estimate:
        if one.key != _KEYS["motor_time_constant"] or one.excited or one.value >= rates.value:
            return one
        return replace(one, value=rates.value, sigma=(rates.value - one.value) / 2, excited=True)

    return [slower(one) for one in found]


def unfitted_keys(found: list[Estimate], config: Config) -> list[str]:
    """Those that this board's vehicle has, and of which `found` says nothing."""
    unused = "control.command_delay" if config.link.takes_rates else "vehicle.rate_time_constant"
    return [key for key in _KEYS.values() if key not in {unused, *(one.key for one in found)}]


def _with_imu_delay(found: list[Estimate], config: Config) -> list[Estimate]:
    """A flight shows the poses' delay less the gyro's, and the commands' plus the gyro's.

    No pose is stamped before its capture, so poses that seem early show the gyro's delay. Late
    ones hide it. It is then taken as a share of the commands', which leaves the loop the same.
    """
    poses, commands = (
        next((one for one in found if one.key == key and one.excited), None) for key in _DELAYS
    )
    before = gyro = config.estimator.imu_delay
    if poses and not before:
        hidden = min(commands.value / 2, LEAST_GYRO_DELAY) if commands else 0.0
        is_early = poses.value < -2 * poses.sigma
        gyro = hidden if poses.value > _DELAY[1] else is_early * min(-poses.value, _SLOWEST_GYRO)
        if gyro:
            sigma = poses.sigma if is_early else gyro
            found = [*found, *_rows("estimator.imu_delay", before, gyro, sigma, True)]

    def shared(one: Estimate) -> Estimate:
        if one.key not in _DELAYS:
            return one
        if one.key == _DELAYS[0]:
            return replace(one, value=round(one.value + gyro * one.excited, 6))
        own = config.control.command_delay
        return replace(
            one, before=own, value=round(max(one.value - gyro, 0), 6) if commands else own
        )

    return [shared(one) for one in found]


def _rows(key: str, *columns: ArrayLike) -> list[Estimate]:
    before, values, sigmas, excited = (np.atleast_1d(one).tolist() for one in columns)
    return [
        Estimate(
            key,
            axis if len(before) > 1 else None,
            old,
            float(f"{new:.{DIGITS}g}") + 0.0 if seen else old,
            sigma,
            seen,
        )
        for axis, (old, new, sigma, seen) in enumerate(
            zip(before, values, sigmas, excited, strict=True)
        )
    ]


def _mounting(fit: Fit, flights: list[Equations], config: Config) -> Iterator[Estimate]:
    """The fit gives the IMU's rotation in the body, and the smoother the markers' from the IMU."""
    keys, turn, offset = config.estimator, FITTED.imu_turn, FITTED.imu_position
    imu = Rotation.from_rotvec(fit.values[turn]) * flights[0].flight.imu_rotation
    # A turn that is left alone about one axis still changes all three angles a little.
    turned = bool(fit.excited[turn].any()) or _differs(imu, keys.imu_rotation_deg)
    angles = angles_of(imu), np.degrees(fit.sigmas[turn]), [turned] * 3
    yield from _rows("estimator.imu_rotation_deg", keys.imu_rotation_deg, *angles)
    at_imu, marked = (
        Measured(fit.values[offset], fit.sigmas[offset]),
        [one for one in flights if one.flight.log.has_markers],
    )
    placed = fit.excited[offset]
    if marked:
        at_imu, at_markers = _positions(fit, marked, imu)
        # The two must keep their place beside each other, so both move or neither does.
        placed = placed | (at_markers.sigma < _OFFSET[1])
    yield from _rows(
        "estimator.imu_position", keys.imu_position, at_imu.value, at_imu.sigma, placed
    )
    if not marked:
        return

    sensors = [one.flight.sensors for one in marked]
    first = sensors[0].markers_in_imu
    turns = [
        Measured((one.markers_in_imu * first.inv()).as_rotvec(), one.marker_turn_sigma)
        for one in sensors
    ]
    between = _joined(turns, _TURN[0])
    markers = imu * Rotation.from_rotvec(between.value) * first
    turned |= bool((between.sigma < _TURN[1]).all()) or _differs(markers, keys.marker_rotation_deg)
    angles = angles_of(markers), np.degrees(np.hypot(between.sigma, fit.sigmas[turn])), [turned] * 3
    yield from _rows("estimator.marker_rotation_deg", keys.marker_rotation_deg, *angles)
    yield from _rows(
        "estimator.marker_position",
        keys.marker_position,
        at_markers.value,
        at_markers.sigma,
        placed,
    )
    if delays := [one.flight.sensors.delay for one in marked if one.flight.log.shares_clock]:
        delay = _joined(delays, _DELAY[0])
        seen = delay.sigma < _DELAY[1]
        yield from _rows("estimator.mocap_delay", keys.mocap_delay, delay.value, delay.sigma, seen)


def _positions(fit: Fit, flights: list[Equations], imu: Rotation) -> tuple[Measured, Measured]:
    """The IMU's and the markers', in the body.

    Three sides of a triangle are measured: centre of gravity to IMU, IMU to markers, and centre
    of gravity to markers. Each gives way by its variance until the triangle closes.
    """

    def in_body(measured: list[Measured]) -> tuple[Array, Array]:
        joined = _joined(measured, _OFFSET[0])
        return imu.apply(joined.value), imu.as_matrix() ** 2 @ joined.sigma**2

    to_imu, first = fit.values[FITTED.imu_position], fit.sigmas[FITTED.imu_position] ** 2
    between, second = in_body([one.flight.sensors.marker_offset for one in flights])
    second *= _FED_BACK**2
    guess = imu.inv().apply(to_imu + between)
    to_markers, third = in_body(
        [
            markers_from_centre(
                one.flight.log, one.flight.sensors, one.specific_force(fit.values), guess
            )
            for one in flights
        ]
    )
    total = first + second + third
    gap = (to_markers - to_imu - between) / total
    return (
        Measured(to_imu + first * gap, np.sqrt(first * (1 - first / total))),
        Measured(to_markers - third * gap, np.sqrt(third * (1 - third / total))),
    )


def _differs(rotation: Rotation, angles_deg: tuple[float, float, float]) -> bool:
    return bool((rotation.inv() * rotation_of(angles_deg)).magnitude() > GROSS_TURN)


def _joined(measured: list[Measured], least_sigma: float) -> Measured:
    """The weighted mean, which is no surer than the flights' agreement."""
    values = np.array([one.value for one in measured])
    weights = np.array([np.hypot(one.sigma, least_sigma) for one in measured]) ** -2
    mean = np.average(values, axis=0, weights=weights)
    scatter = np.average((values - mean) ** 2, axis=0, weights=weights) / max(len(values) - 1, 1)
    return Measured(mean, np.sqrt(np.maximum(1 / weights.sum(axis=0), scatter)))
