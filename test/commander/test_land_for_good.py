"""The request that a signal makes of the commander."""

import numpy as np
import pytest
from commander_rig import Rig, circle, config_with

from agile_control.commander import follow_request


@pytest.mark.parametrize("mode", ["armed", "takeoff", "track", "land"])
def test_it_ends_every_flight_on_the_floor_and_nothing_arms_again(mode):
    config = config_with()
    rig = Rig(config).armed()
    script = {"armed": "takeoff", "hover": follow_request(circle(config, 0.5))}
    if mode == "land":
        script["hover"] = "land"
    while rig.mode != mode or (mode == "takeoff" and rig.plant.position[2] < 0.3):
        if rig.mode in script:
            rig.insist(script.pop(rig.mode))
        rig.run(0.02)
    rig.insist("land-for-good")
    assert not rig.ask("hover").accepted
    rig.run_until("disarmed")
    assert rig.plant.position[2] < 0.02 and not rig.world.crashed
    assert not rig.run(2.0).status.can_arm
    assert "told to stop" in rig.ask("arm").reason


@pytest.mark.parametrize("action", ["set-point", "thrust"])
def test_a_stream_that_goes_on_does_not_hold_the_vehicle_up(action):
    config = config_with()
    rig = Rig(config).hovering()
    wanted = {"position": np.array([0.0, 0.0, 1.0]), "collective": 4 * config.vehicle.hover_thrust}
    for _ in range(10):
        rig.insist(action, **wanted).run(0.02)
    assert rig.mode in ("stream", "external")
    rig.insist("land-for-good")
    for _ in range(400):
        assert not rig.ask(action, **wanted).accepted
        rig.run(0.02)
    assert (rig.mode, rig.status.reason) == ("disarmed", "landed")


def test_kill_still_works():
    rig = Rig(config_with()).hovering().insist("land-for-good").run(0.2).insist("kill").run(0.01)
    assert rig.mode == "killed" and not rig.inner.output.armed
