import pytest

from agile_control.commander.descent import EARLY
from agile_control.commander.touchdown import Touchdown
from agile_control.config import load_config
from agile_control.messages import State


@pytest.mark.parametrize("landing_speed", [0.3, 1.0])
@pytest.mark.parametrize("is_on_the_ground", [True, False])
def test_a_blind_descent_probes_at_its_slowest_whatever_the_landing_speed(
    landing_speed, is_on_the_ground
):
    config = load_config(overrides={"safety.landing_speed": landing_speed})
    touchdown, state = Touchdown(config), State(time=1.0)
    climb = state.velocity[2] = -EARLY * config.safety.blind_speed
    touchdown.has_landed(state, climb, support=float(is_on_the_ground))
    assert touchdown.is_probing == is_on_the_ground
