"""From the fitted vector to configuration keys, each with its uncertainty."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from agile_control.analysis.alignment import GROSS_TURN, angles_of, rotation_of
from agile_control.analysis.identify.fit import Fit
from agile_control.analysis.identify.smoother import Measured
from agile_control.analysis.identify.unknowns import FITTED, VEHICLE_KEYS
from agile_control.analysis.identify.windows import Windows
from agile_control.config.schema import Config
from agile_control.messages import Array

DIGITS = 5
_KEYS = {
    name: f"vehicle.{name}"
    for name in (*VEHICLE_KEYS.sizes, "centre_of_gravity", "rate_time_constant")
} | {"command_delay": "control.command_delay"}
# For a turn [rad], an offset [m] and a delay [s] between the IMU and the markers: the least
# standard deviation that a mocap's own distortions allow, and the most that is of use.
_TURN, _OFFSET, _DELAY = (1e-3, 0.005), (5e-4, 0.004), (2e-4, 0.002)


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


def estimates(fit: Fit, flights: list[Windows], config: Config) -> list[Estimate]:
    """Those on which the logs bear at all."""
    found = []
    for name, key in _KEYS.items():
        at = FITTED.span(name, name)
        rows = _rows(key, fit.wanted.before[at], fit.values[at], fit.sigmas[at], fit.excited[at])
        found += [row for row, usable in zip(rows, fit.wanted.usable[at], strict=True) if usable]
    if any("throttle" in flight.inputs for flight in flights):
        at = FITTED.span("hover_throttle", "hover_throttle")
        if fit.wanted.usable[at].all():
            fitted = fit.values[at], fit.sigmas[at], fit.excited[at]
            found += _rows("link.hover_throttle", [config.link.hover_throttle], *fitted)
    return [*found, *_mounting(fit, flights, config)]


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


def _mounting(fit: Fit, flights: list[Windows], config: Config) -> Iterator[Estimate]:
    """The fit gives the IMU's place in the body, and the smoother the markers' from the IMU."""
    keys, turn, offset = config.estimator, FITTED.imu_turn, FITTED.imu_position
    imu = Rotation.from_rotvec(fit.values[turn]) * flights[0].imu_rotation
    # A turn that is left alone about one axis still changes all three angles a little.
    turned = [bool(fit.excited[turn].any()) or _differs(imu, keys.imu_rotation_deg)] * 3
    sigmas = np.degrees(fit.sigmas[turn])
    yield from _rows(
        "estimator.imu_rotation_deg", keys.imu_rotation_deg, angles_of(imu), sigmas, turned
    )
    position = fit.values[offset]
    yield from _rows(
        "estimator.imu_position",
        keys.imu_position,
        position,
        fit.sigmas[offset],
        fit.excited[offset],
    )

    if not (sensors := [flight.sensors for flight in flights if flight.has_markers]):
        return
    first = sensors[0].markers_in_imu
    turns = [
        Measured((one.markers_in_imu * first.inv()).as_rotvec(), one.marker_turn_sigma)
        for one in sensors
    ]
    between = _joined(turns, _TURN[0])
    markers = imu * Rotation.from_rotvec(between.value) * first
    sigmas = np.degrees(np.hypot(between.sigma, fit.sigmas[turn]))
    # The markers must keep their place beside the IMU, so they move whenever it does.
    turned = [
        turned[0]
        or bool((between.sigma < _TURN[1]).all())
        or _differs(markers, keys.marker_rotation_deg)
    ] * 3
    yield from _rows(
        "estimator.marker_rotation_deg",
        keys.marker_rotation_deg,
        angles_of(markers),
        sigmas,
        turned,
    )
    between = _joined([one.marker_offset for one in sensors], _OFFSET[0])
    spread = np.sqrt(imu.as_matrix() ** 2 @ between.sigma**2)
    yield from _rows(
        "estimator.marker_position",
        keys.marker_position,
        position + imu.apply(between.value),
        np.hypot(spread, fit.sigmas[offset]),
        (spread < _OFFSET[1]) | fit.excited[offset],
    )
    if delays := [one.sensors.delay for one in flights if one.has_markers and one.shares_clock]:
        delay = _joined(delays, _DELAY[0])
        yield from _rows(
            "estimator.mocap_delay",
            keys.mocap_delay,
            delay.value,
            delay.sigma,
            delay.sigma < _DELAY[1],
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
