import pytest
from commander_rig import Rig, config_with

from agile_control.commander.descent import EARLY
from agile_control.commander.touchdown import Touchdown
from agile_control.config import load_config
from agile_control.core.messages import State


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


@pytest.mark.parametrize(("sag", "probes"), [(0.0, True), (0.3, False)])
def test_a_vehicle_that_stops_below_its_plan_is_only_waiting_for_it(sag, probes):
    touchdown = Touchdown(load_config())
    touchdown.has_landed(State(time=1.0), -0.4, sag=sag)
    assert touchdown.is_probing == probes


def test_poses_that_return_during_a_probe_do_not_end_the_flight_in_the_air():
    rig = Rig(config_with(safety__takeoff_height=5), ["mocap-dropout@0+1.25"]).hovering()
    assert rig.start_faults().run(1.1).mode == "descend"
    rig.plant.force[2] = 7.0  # for a moment it seems to stand on something
    assert rig.run(0.17).inner.output.speeds.max() < 300
    rig.plant.force[2] = 0.0
    rig.run_until("brake", limit=0.5)
    rig.run_until("disarmed")
    assert rig.plant.position[2] < 0.05
    assert rig.world.touchdown_speed < 1.0
