"""The path from any motion to rest.

The acceleration ramps from its present value to a steady one, holds, and ramps to zero. The
vertical and horizontal parts hold for different times, so that a dive can be ended first. A few
dozen choices of ramp and urgency are scored at once, and the best is built.
"""

import numpy as np

from agile_control.model import GRAVITY
from agile_control.reference.agility import Agility
from agile_control.reference.piecewise import Array, Piecewise, hermite_coefficients, power_basis

FLOOR_MARGIN = 0.5  # m that a transition keeps above the floor where it can

# The choices: the first ramp's length in response times; how sharply the present jerk is
# stopped; and the urgency, which is the share of the upward acceleration spent on a dive. At
# zero urgency the brake is a straight line, and below zero it is that much gentler.
_RAMPS, _SHARPNESS, _URGENCIES = (
    grid.ravel() for grid in np.meshgrid(np.geomspace(0.6, 5, 7), [0, 9], [-0.6, 0, 0.45, 0.9])
)
_RELEASE = 2.5  # response times in which the acceleration returns to zero
_SLOW = 2.0  # m/s; any faster, a gentle brake would overrun the distance the geofence allows
_CLIMB_DECELERATION = 0.5 * GRAVITY  # leaves thrust to steer with
_RAMP_BASIS = power_basis(np.linspace(0, 1, 13), 5, 8).reshape(-1, 8)
_TWICE_INTEGRATED = 1 / (np.arange(1, 7) * np.arange(2, 8))[:, None]


def stopping_path(
    motion: Array, agility: Agility, share: float, floor: float, run_up: bool = False
) -> Piecewise:
    """From position to snap (5, 3) to rest, at about `share` of the vehicle's limits.

    A `run_up` will be flown backwards, so that drag works against the rotors.
    """
    drag = -agility.drag if run_up else agility.drag
    ramps, release = _RAMPS * agility.response_time, _RELEASE * agility.response_time
    # What the steady acceleration must cancel: the velocity, and what the first ramp adds.
    carried = (ramps**2 * (1 / 10 - _SHARPNESS / 120))[:, None] * motion[3]
    momentum = motion[1] + ramps[:, None] * motion[2] / 2 + carried
    spans = _spans(momentum, (ramps + release) / 2, agility, share, max(-drag, 0))
    steady = np.zeros((len(ramps), 3, 3))
    steady[:, 0] = -momentum / spans
    holds = spans - (ramps[:, None] + release) / 2

    present = np.repeat(motion[None, 2:], len(ramps), axis=0)
    present[:, 2] = -(_SHARPNESS / ramps)[:, None] * motion[3]
    first = _integrated(hermite_coefficients(present, steady, ramps))
    first[:, :2] = motion[:2]
    powers = np.vander(ramps, 8, increasing=True)[:, :, None]
    samples = (_RAMP_BASIS @ (first * powers)).reshape(len(ramps), -1, 5, 3) / powers[:, None, :5]
    load = agility.load(samples, drag)
    height, climb, lift = samples[:, -1, :3, 2].T
    hold = holds[:, 2]
    final = height + climb * hold + lift * (hold**2 / 2 - release**2 / 7)
    lowest = np.minimum(samples[:, :, 0, 2].min(axis=1), final)

    overload = np.maximum(load - max(load[:, 0].min(), 1), 0).max(axis=1)
    effort = (np.maximum(load - share, 0) ** 2).mean(axis=1)
    shortfall = np.maximum(min(floor + FLOOR_MARGIN, motion[0, 2]) - lowest, 0)
    preference = ramps + holds.max(axis=1) + np.abs(_URGENCIES) + _SHARPNESS / 100
    cost = preference + 10 * effort + 20 * overload + 100 * shortfall
    if not run_up and np.linalg.norm(motion[1]) > _SLOW:
        cost[_URGENCIES < 0] = np.inf
    best = int(np.argmin(cost))
    return _built(first[best], ramps[best], samples[best, -1], holds[best], release)


def _spans(momentum: Array, shortest: Array, agility: Agility, share: float, drag: float) -> Array:
    """For each choice and axis, the momentum over the steady acceleration [s]."""
    sideways, upward = np.hypot(momentum[:, 0], momentum[:, 1]), momentum[:, 2]
    left = agility.thrust - drag * np.hypot(sideways, upward)
    thrust = np.clip(left, agility.thrust_at(share / 4), agility.thrust_at(share))
    # In a straight line, |gravity - momentum / span| = thrust.
    spare, weight = thrust**2 - GRAVITY**2, GRAVITY * upward
    straight = (np.sqrt(weight**2 + spare * (sideways**2 + upward**2)) - weight) / spare
    straight = np.maximum(np.maximum(straight, shortest), upward / _CLIMB_DECELERATION)
    gentle = straight / (1 + np.minimum(_URGENCIES, 0))

    urgent = np.maximum(
        -upward / np.maximum(_URGENCIES * (agility.thrust - GRAVITY), 1e-9), shortest
    )
    vertical = np.where(upward < 0, np.minimum(urgent, straight), straight)
    lifting = GRAVITY - upward / vertical
    thrust = np.maximum(thrust, np.minimum(1.2 * lifting, agility.thrust) * (vertical < straight))
    level = np.maximum(sideways / np.sqrt(np.maximum(thrust**2 - lifting**2, 1e-3)), shortest)
    # Once the dive has ended, the same sideways push must not tip the vehicle too far.
    level = np.maximum(level, sideways / np.sqrt(spare))
    spans = np.stack([level, level, vertical], axis=1)
    return np.where(_URGENCIES[:, None] < 0, gentle[:, None], spans)


def _integrated(acceleration: Array) -> Array:
    """Position coefficients, starting from rest at zero, from those of the acceleration."""
    position = np.zeros((len(acceleration), 8, 3))
    position[:, 2:] = acceleration * _TWICE_INTEGRATED
    return position


def _built(first: Array, ramp: float, reached: Array, holds: Array, release: float) -> Piecewise:
    """The first ramp, then from the motion `reached` each axis's hold and release."""
    # np.unique would import a module during the first failsafe.
    breaks = np.array(sorted(set(np.round([0, *holds, *(holds + release)], 9).tolist())))
    middles = (breaks[:-1] + breaks[1:]) / 2
    fading = np.array([1, 0, 0, -10, 15, -6]) / release ** np.arange(6)
    acceleration = np.zeros((len(middles), 6, 3))
    for axes in (slice(0, 2), slice(2, 3)):
        hold = holds[axes.start]
        shape = power_basis(breaks[:-1] - hold, 6, 6) @ fading / [1, 1, 2, 6, 24, 120]
        shape[middles < hold] = [1, 0, 0, 0, 0, 0]
        shape[middles > hold + release] = 0
        acceleration[:, :, axes] = shape[:, :, None] * reached[2, axes]
    rest = _integrated(acceleration)
    state = reached[:2]
    for piece, basis in zip(rest, power_basis(np.diff(breaks), 2, 8), strict=True):
        piece[:2] = state
        state = basis @ piece
    return Piecewise(np.concatenate([[0], ramp + breaks]), np.concatenate([first[None], rest]))
