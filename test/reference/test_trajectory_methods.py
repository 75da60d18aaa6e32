"""What a user may do with a trajectory, and what is refused."""

from math import inf, nan

import pytest

from agile_control.errors import InputError
from agile_control.reference import load_trajectory

REFUSED = {
    "slowed": (0, -1, nan, inf, 1e-300, 1e9, [1, 2], "fast", None),
    "shifted": ([0, 0, nan], [inf, 0, 0], 1.0, [1, 2], "up"),
    "sample": (nan, [0, inf], "now"),
}


@pytest.mark.parametrize(
    ("method", "value"), [(method, value) for method in REFUSED for value in REFUSED[method]]
)
def test_a_value_that_gives_no_flight_is_refused(method, value):
    with pytest.raises(InputError, match=r"must be|over the limit"):
        getattr(load_trajectory("ellipse:v=3,a=4"), method)(value)


def test_a_slowed_copy_takes_longer_and_times_outside_it_are_clamped():
    slow = load_trajectory("ellipse:v=3,a=4").slowed(2)
    assert (slow.duration, slow.sample(0)[0, 3]) == pytest.approx((40, 1.5))
    assert (slow.sample([-1, 41]) == slow.sample([0, 40])).all()
