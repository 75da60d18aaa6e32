"""Standing down for the safety pilot and taking the vehicle again, through the simulated boards."""

import numpy as np
import pytest
from link_helpers import board_config

from agile_control.errors import InputError
from agile_control.sim.lockstep import Lockstep
from agile_control.sim.plant import MOTION, resting_state

BOARDS = ["betaflight-rates", "px4"]


class Lab:
    """A hover at 2 m, with a pilot at the radio."""

    def __init__(self, board, **overrides):
        config = board_config(board, controller="dfbc", sample_rate=250, **overrides)
        start = resting_state(0.0, 0.0)
        start[2], start[MOTION.rotor_speeds] = 2.0, config.vehicle.hover_speed
        self._lockstep = Lockstep(config, start=start)
        self.pilot, self.plant = self._lockstep.pilot, self._lockstep.world.plant
        self.run(0.5)

    def run(self, seconds):
        for _ in range(round(seconds * 250)):
            self._lockstep.tick()

    def cable(self, is_whole):
        self._lockstep.world.board.set_fault("link-loss", not is_whole)

    def switch(self, name, on):
        self._lockstep.world.board.set_fault(f"radio-{name}", on)
        self.run(0.1)


@pytest.mark.parametrize("board", BOARDS)
def test_it_stands_down_and_resumes_from_where_the_pilot_has_flown(board):
    lab = Lab(board)
    lab.switch("takeover", True)
    status = lab.pilot.status()
    assert (status.mode, status.armed) == ("manual", False)
    assert "taken over" in status.reason
    with pytest.raises(InputError, match="manual"):
        lab.pilot.hover()
    lab.plant.force[:] = (3.0, 0.0, 0.0)
    lab.run(1.0)
    lab.plant.force[:] = 0.0
    lab.run(1.5)
    lab.pilot.resume()
    lab.run(0.1)
    assert lab.pilot.mode == "manual"

    handed_over = lab.plant.position.copy()
    lab.switch("takeover", False)
    assert lab.pilot.status().armed and handed_over[0] > 1.5
    for _ in range(15):
        lab.run(0.1)
        assert np.linalg.norm(lab.plant.position - handed_over) < 0.3
    assert lab.pilot.mode == "hover"


@pytest.mark.parametrize("board", BOARDS)
def test_the_pilots_switch_alone_does_not_give_the_stack_the_vehicle(board):
    lab = Lab(board)
    lab.switch("takeover", True)
    lab.run(0.4)
    lab.switch("takeover", False)
    lab.run(1.0)
    assert lab.pilot.mode == "manual"
    assert abs(lab.plant.position[2] - 2) < 0.3


@pytest.mark.parametrize(("board", "cut"), [("px4", 2.0), ("px4", 0.8), ("betaflight-rates", 2.0)])
def test_it_resumes_although_the_pilot_climbed_and_turned_while_the_cable_was_cut(board, cut):
    lab = Lab(board)
    lab.cable(False)
    lab.run(cut - 0.3)
    lab.plant.position[2] += 5
    lab.plant.attitude[:] = (0.5, 0, 0, 0.75**0.5)
    lab.run(0.3)
    lab.cable(True)
    lab.switch("takeover", True)
    lab.run(0.4)
    state = lab.pilot.state
    assert np.linalg.norm(state.position - lab.plant.position) < 0.02 and not state.problem
    assert abs(state.attitude @ lab.plant.attitude) > 0.999
    lab.pilot.resume()
    lab.switch("takeover", False)
    lab.run(1.5)
    assert lab.pilot.mode == "hover"


def test_after_a_kill_nothing_arms_or_resumes():
    lab = Lab("px4")
    lab.switch("kill", True)
    assert lab.pilot.mode == "disarmed" and "killed" in lab.pilot.status().reason
    for request in (lab.pilot.resume, lab.pilot.arm):
        with pytest.raises(InputError, match="switch"):
            request()


def test_it_does_not_take_a_vehicle_outside_the_fence():
    lab = Lab("px4", **{"safety.fence_min": [-1.5, -1.5, -1], "safety.fence_max": [1.5, 1.5, 4]})
    lab.switch("takeover", True)
    lab.plant.force[:] = (5.0, 0.0, 0.0)
    lab.run(1.2)
    with pytest.raises(InputError, match="outside the geofence"):
        lab.pilot.resume()
