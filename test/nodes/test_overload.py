"""A port that fills at 500 Hz, emptied by a computer of a given speed. Nothing here is timed."""

import pytest

from agile_control.config import load_config
from agile_control.nodes.overload import OVERLOADED, Overload

PERIOD = 0.002


def serve(cost, burst=1, count=5000):
    """The samples answered, the longest wait for an answer [s], and the warning at the end."""
    overload, now, first, answered, longest = Overload(PERIOD), 0.0, 0, [], 0.0
    while first < count:
        end = max(int(now / PERIOD) // burst * burst, first + burst)
        now = max(now, end * PERIOD)
        kept = overload.thinned(list(range(first, end)), now)
        assert kept[-1] == end - 1
        for took in map(cost, kept):
            overload.note(took)
            now += took
        longest, first = max(longest, now - kept[0] * PERIOD), end
        answered += kept
    return answered, longest, overload.problem(now)


@pytest.mark.parametrize("burst", [1, 8])
def test_a_computer_that_keeps_up_answers_every_sample_through_bursts_and_a_stall(burst):
    answered, _, problem = serve(lambda sample: 0.1 if sample == 1000 else 0.5 * PERIOD, burst)
    assert answered == list(range(len(answered))) and not problem


@pytest.mark.parametrize("load", [1.05, 1.5, 3.0])
def test_one_that_cannot_skips_samples_says_so_and_stays_clear_of_the_watchdog(load):
    answered, longest, problem = serve(lambda _: load * PERIOD)
    assert longest < load_config().link.watchdog / 2 and problem == OVERLOADED
    assert len(answered) > 0.7 * 5000 / load
