"""The rotor speed loop in both languages, on motors that differ from its settings."""

import math

import numpy as np
import pytest
from link_helpers import BOARDS, PERIOD, Motors, Rig

from agile_control.boards.speed_loop import Motor, SpeedLoop
from agile_control.config import load_config
from agile_control.sim.board import Loopback


@pytest.mark.parametrize("board", ["firmware", "betaflight"])
@pytest.mark.parametrize("vehicle", ["paper", "crazyflie", "heavy"])
def test_rotors_follow_steps_with_the_lag_that_the_controllers_expect(board, vehicle):
    config = load_config([vehicle], BOARDS[board])
    hover, rig = config.vehicle.hover_speed, Rig(Loopback(config), config)
    rig.run(2)
    rig.run(400, hover)
    assert rig.motors.speeds == pytest.approx(hover, rel=0.002)
    expected = Motors(config)
    expected.speeds[:] = hover
    for command in np.repeat([1.15 * hover, 0.7 * hover, hover], 100):
        rig.run(1, command)
        expected.step(command)
        assert rig.motors.speeds == pytest.approx(expected.speeds, abs=0.01 * hover)


def run(loop, speed, commands, strength):
    """A motor that reaches `strength` of the speed its throttle should give."""
    for command in commands:
        throttle = loop.step(command, speed, PERIOD)
        speed += (2000 * strength * throttle - speed) * (1 - math.exp(-PERIOD / 0.03))
    return speed


def test_a_sagging_battery_is_made_up_for():
    assert run(SpeedLoop(Motor(2000, 0, 0.03, 80)), 0, [1000] * 300, 0.75) == pytest.approx(1000)


def test_a_long_time_at_full_throttle_winds_nothing_up():
    loop = SpeedLoop(Motor(2000, 0, 0.03, 80))
    speed = run(loop, 0, [1000] * 300 + [2000] * 1000, 0.9)
    assert run(loop, speed, [1000] * 75, 0.9) == pytest.approx(1000, rel=0.02)


@pytest.mark.parametrize("reading", [math.nan, 0.0, 1e9])
def test_without_a_reading_the_throttle_is_the_curves(reading):
    loop = SpeedLoop(Motor(2000, 0.2, 0.03, 80))
    assert [loop.step(1000, reading, PERIOD) for _ in range(100)] == pytest.approx([0.45] * 100)
