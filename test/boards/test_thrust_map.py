"""The map from thrust to throttle, against motors whose curve has another form."""

import math

import numpy as np
import pytest
from link_helpers import PERIOD, board_config

from agile_control.boards.thrust_map import ThrustMap

WEIGHT = 0.75 * 9.81


class Stand:
    """Thrust is a power of throttle and voltage, lags, and is felt through a real vibration."""

    def __init__(self, guess, hover=0.35, power=1.6):
        self.map = ThrustMap(board_config("px4", **{"link.hover_throttle": guess}), 0.055)
        self.voltage, self._hover, self._power = 16.0, hover, power
        self._speed, self._chance = 1.0, np.random.default_rng(0)

    def error(self, load):
        """The share by which the steady thrust would miss `load` times the weight."""
        return self._load(self.map.throttle(load * WEIGHT)) / load - 1

    def fly(self, seconds, load=lambda time: 1.0, felt=None):
        for time in np.arange(0, seconds, PERIOD):
            throttle = self.map.throttle(load(time) * WEIGHT)
            self._speed += PERIOD / 0.04 * (math.sqrt(self._load(throttle)) - self._speed)
            shaken = WEIGHT * self._speed**2 * (1 + 0.5 * self._chance.standard_normal())
            self.map.learn(throttle, shaken if felt is None else felt, self.voltage)

    def _load(self, throttle):
        return (throttle * self.voltage / 16 / self._hover) ** self._power


@pytest.mark.parametrize("guess", [0.25, 0.35, 0.46])
def test_a_rough_hover_throttle_is_corrected_within_a_second(guess):
    stand = Stand(guess)
    stand.fly(1.0)
    assert abs(stand.error(1.0)) < 0.05


@pytest.mark.parametrize("power", [1.1, 1.6, 2.0])
def test_the_curve_is_learned_from_manoeuvres(power):
    stand = Stand(0.4, 0.3, power)
    stand.fly(8.0, lambda time: 1.9 - 1.2 * math.cos(3 * time))
    assert [stand.error(load) for load in (1, 2, 3)] == pytest.approx([0, 0, 0], abs=0.05)


def test_a_draining_battery_is_allowed_for():
    stand = Stand(0.35)
    for stand.voltage in np.linspace(16.6, 14.0, 40):
        stand.fly(1.0)
    assert abs(stand.error(1.0)) < 0.04


def test_nothing_is_learned_on_the_floor():
    stand = Stand(0.35)
    before = stand.map.hover_throttle
    stand.fly(1.0, felt=math.nan)
    stand.fly(0.2, lambda time: 0.05, felt=math.nan)
    stand.fly(1.0, lambda time: 0.05, felt=WEIGHT)
    assert stand.map.hover_throttle == before


@pytest.mark.parametrize("felt", [-1e9, 0.0, 1e9])
def test_whatever_is_felt_more_thrust_means_more_throttle(felt):
    stand = Stand(0.35)
    stand.fly(5.0, lambda time: 2 + math.sin(time), felt)
    throttles = [stand.map.throttle(thrust) for thrust in np.linspace(0, 40, 50)]
    assert throttles == sorted(throttles) and throttles[0] == 0 and throttles[-1] <= 1
    assert 0.35 / 2.6 < stand.map.hover_throttle < 0.35 * 2.6
