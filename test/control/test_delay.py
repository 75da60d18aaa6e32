"""The stack's measurement of its own delay, and what the controller makes of it."""

from copy import deepcopy

import numpy as np
import pytest

from agile_control.config import load_config
from agile_control.control.delay import DelayCompensator, DelayMeter
from agile_control.control.estimate import Observers
from agile_control.core.messages import ThrustCommand
from agile_control.core.model.belief import STATE, as_filed

PERIOD = 0.002


def window(meter, start, delays):
    """A solve at every fifth sample, each overtaken by a held command two samples later."""
    stamps = start + 5 * PERIOD * np.arange(len(delays))
    for stamp in stamps:
        meter.on_command(ThrustCommand(stamp, armed=True, solve_time=1e-3), by_nmpc=True)
        meter.on_command(ThrustCommand(stamp + 2 * PERIOD, armed=True), by_nmpc=True)
    return meter.update(np.column_stack([stamps + 2 * PERIOD, stamps + delays]))


def test_the_delay_is_that_of_new_thrusts_and_a_stall_or_jitter_changes_nothing():
    meter, delays = DelayMeter(), np.full(100, 0.007)
    assert window(meter, 0.0, delays)
    assert meter.delay == pytest.approx(0.007)
    delays[40:50] = 0.2
    assert not window(meter, 1.0, delays + 0.0005)
    assert not window(meter, 2.0, np.full(5, 0.05))
    assert meter.delay == pytest.approx(0.007)
    assert window(meter, 3.0, np.tile([0.008, 0.010], 50))
    assert meter.delay == pytest.approx(0.009, abs=1e-4)


@pytest.mark.parametrize(
    ("settings", "delay"),
    [
        ({}, 0.006),
        ({"control.command_delay": 0.01}, 0.01),
        ({"control.command_delay": 0.004}, 0.006),
        ({"features.delay_compensation": False}, 0.0),
    ],
)
def test_a_delay_in_the_file_is_not_counted_twice(settings, delay):
    config = load_config(overrides=settings)
    observers = Observers(config)
    observers.allow_for(0.006)
    assert observers.delay == delay
    observers.configure(config)
    assert observers.delay == delay


def test_a_new_delay_keeps_the_commands_that_are_on_their_way():
    line = DelayCompensator(PERIOD)
    line.delay_by(3 * PERIOD)
    for thrust in (1.0, 2.0, 3.0):
        line.acting(np.full(4, thrust), PERIOD)
    line.delay_by(2 * PERIOD)
    assert line.acting(np.full(4, 4.0), PERIOD) == pytest.approx(np.full(4, 2.0))


def test_a_deep_copy_remembers_its_own_commands():
    state = STATE.pack(attitude=[1, 0, 0, 0], thrusts=1.0)
    belief = as_filed(load_config().vehicle)
    original = DelayCompensator(PERIOD)
    original.delay_by(3 * PERIOD)
    original.acting(np.ones(4), np.inf)
    twin = deepcopy(original)
    twin.acting(np.full(4, 5.0), 4 * PERIOD)
    assert twin.advance(state, belief)[STATE.thrusts].min() > 1.3
    assert original.advance(state, belief)[STATE.thrusts] == pytest.approx(np.ones(4))
    assert original.acting(np.ones(4), PERIOD) == pytest.approx(np.ones(4))
