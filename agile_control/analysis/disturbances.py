"""Findings that say what is behind a force or torque that the vehicle's file does not explain.

Several causes are fitted at once, each with a size that it may well have. A cause is named only if
the flight tells it from the others: on a steady circle, a heavier vehicle and less lift look alike.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from agile_control.analysis.case import FORCE_WINDOW, Case, modelled
from agile_control.analysis.plots import thinned
from agile_control.config.vehicle import VehicleConfig
from agile_control.core.messages import Array
from agile_control.core.model import GRAVITY
from agile_control.logs.series import period, rotated, smoothed
from agile_control.logs.table import Table

_FORCE = 0.04  # share of the weight that is worth a finding
_TORQUE = 0.02  # share of the weight times the arm
_LEAST_TIME = 1.0  # s of flight from which to call something steady
_INDEPENDENT = 30  # errors in a flight, however long: the model's own repeat with the manoeuvre
_IDENTIFY = "`agile-control identify` fits it."


class _Cause(NamedTuple):
    """Its fitted sizes, and the effect that they have in the brisker part of the flight."""

    sizes: Array
    effect: float
    is_clear: bool


def _fit(
    observed: Array, causes: Mapping[str, tuple[float, list[Array]]], errors: Array
) -> dict[str, _Cause]:
    """Each cause has a likely size and its effects for a size of one. `errors` go with the rows."""
    columns = np.stack(
        [likely * e for likely, effects in causes.values() for e in effects], axis=-1
    )
    usable = np.isfinite(observed).all(axis=1) & np.isfinite(columns).all(axis=(1, 2))
    columns, observed = columns[usable], observed[usable]
    weights = np.sqrt(_INDEPENDENT / max(usable.sum(), 1)) / errors[usable, None]
    trust = np.ones_like(weights)
    for _ in range(3):  # a knock, or an estimate that has not settled, is no steady cause
        design = (columns * (weights * trust)[..., None]).reshape(-1, columns.shape[-1])
        covariance = np.linalg.inv(design.T @ design + np.eye(design.shape[1]))
        shares = covariance @ design.T @ (observed * weights * trust).ravel()
        misses = np.linalg.norm(observed - columns @ shares, axis=1) / errors[usable]
        trust = 1 / (1 + (misses[:, None] / 3) ** 2)
    found, start = {}, 0
    for name, (likely, effects) in causes.items():
        at = slice(start, start := start + len(effects))
        effect = np.linalg.norm(columns[..., at] @ shares[at], axis=1)
        clear = shares[at] @ np.linalg.solve(covariance[at, at], shares[at]) > 3**2
        found[name] = _Cause(
            likely * shares[at], float(np.quantile(effect, 0.8)) if len(effect) else 0, clear
        )
    return found


def disturbances(case: Case) -> Iterator[str]:
    """Of the force, and of the torque if the observer was on."""

    def is_long(states: Table) -> bool:
        return len(states) > 1 and len(states) * period(states["time"]) >= _LEAST_TIME

    if case.config and is_long(case.unexplained_force[0]):
        yield from _of_force(*case.unexplained_force, case.config.vehicle.mass)
    states = case.states.rows(thinned(np.flatnonzero(case.in_flight(case.states))))
    if case.config and is_long(states) and case.commands["external_torque"].any():
        yield from _of_torque(states, case.commands, case.config.vehicle)


def _of_force(states: Table, force: Array, mass: float) -> Iterator[str]:
    """A wrong mass, a push, a tilted IMU or the air."""
    time, velocity, attitude = states["time"], states["velocity"], states["attitude"]
    weight, speed = mass * GRAVITY, np.linalg.norm(velocity, axis=1)
    felt = smoothed(time, mass * rotated(attitude, states["specific_force"]), FORCE_WINDOW)
    expected = felt - force  # free of the accelerometer's noise, which `force` shares with `felt`
    axes = [np.tile(one, (len(time), 1)) for one in np.eye(3)]
    forward, left, up = (rotated(attitude, one) for one in axes)
    thrust, axial = (np.sum(one * up, axis=1, keepdims=True) for one in (expected, velocity))
    causes = _fit(
        force,
        {
            "mass": (0.3, [expected]),
            "push": (0.3 * weight, axes[:2]),
            "tilt": (0.03, [thrust * forward, thrust * left]),
            "drag": (0.4 * mass, [-velocity]),
            "inflow": (0.1 * mass, [-axial * up, (speed[:, None] ** 2 - axial**2) * up / 10]),
        },
        0.01 * weight * (1 + speed / 3),
    )
    excess = 1 - 1 / max(1 + causes["mass"].sizes[0], 0.1)
    if causes["mass"].is_clear and abs(excess) > _FORCE:
        yield (
            f"A steady force of {abs(excess) * weight:.2g} N {'up' if excess > 0 else 'down'}"
            f" suggests a wrong mass: the vehicle flies like {mass * (1 - excess):.3g} kg, and"
            f" vehicle.mass is {mass:.3g} kg. If that is its weighed mass, the thrust coefficient"
            f" is off, and {_IDENTIFY}"
        )
    if (push := causes["push"]).effect > _FORCE * weight:
        x, y = push.sizes
        other = "" if push.is_clear else ", or an IMU that is tilted against the rotors"
        yield (
            f"A steady sideways force of {push.effect:.2g} N (x {x:+.2g}, y {y:+.2g}) suggests"
            f" wind or a tether{other}."
        )
    if causes["tilt"].is_clear and (tilt := np.linalg.norm(causes["tilt"].sizes)) > _FORCE:
        yield (
            f"The thrust is felt {np.degrees(tilt):.1f} degrees off the body's z: the IMU is"
            f" tilted against the rotors. {_IDENTIFY}"
        )
    if (drag := causes["drag"]).effect > 2 * _FORCE * weight:
        yield (
            f"Drag is about {abs(drag.sizes[0]):.2g} kg/s {'more' if drag.sizes[0] > 0 else 'less'}"
            f" than the vehicle's file says. {_IDENTIFY}"
        )
    if (inflow := causes["inflow"]).effect > 2 * _FORCE * weight:
        yield (
            f"The airflow changes the thrust by {inflow.effect:.2g} N more than the vehicle's file"
            f" says. {_IDENTIFY}"
        )


def _of_torque(states: Table, commands: Table, vehicle: VehicleConfig) -> Iterator[str]:
    """A torque that goes with the thrust is the centre of gravity's; with airspeed, the air's."""
    torque = commands.held("external_torque", states["time"], FORCE_WINDOW)
    torque -= modelled(states, commands.held("thrusts", states["time"], FORCE_WINDOW), vehicle)[1]
    usual = vehicle.mass * GRAVITY * vehicle.arm_length
    airspeed = rotated(states["attitude"] * [1, -1, -1, -1], states["velocity"])
    load = smoothed(states["time"], states["specific_force"][:, 2:], FORCE_WINDOW) / GRAVITY
    tipping, axes = np.cross(airspeed, [0, 0, 1])[:, :2] * np.sqrt(np.abs(load)), np.eye(2)
    causes = _fit(
        torque[:, :2],
        {
            "offset": (0.05 * usual, [load * one for one in axes]),
            "air": (0.02 * usual, [tipping * one for one in axes]),
        },
        0.005 * usual * (1 + np.linalg.norm(airspeed, axis=1) / 3),
    )
    offset, air = causes["offset"], causes["air"]
    if offset.is_clear and np.linalg.norm(offset.sizes) > _TORQUE * usual:
        x, y = offset.sizes * np.nanmedian(load)
        yield (
            f"A steady torque of {np.hypot(x, y):.2g} N m (x {x:+.2g}, y {y:+.2g}) suggests that"
            " the centre of gravity is not where vehicle.centre_of_gravity puts it, or a damaged"
            " rotor."
        )
    if air.effect > 2 * _TORQUE * usual:
        yield (
            f"The air tips the vehicle with {air.effect:.2g} N m that its file does not explain."
            f" That grows with the airspeed, and uses up thrust. {_IDENTIFY}"
        )
