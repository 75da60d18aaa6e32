"""Who has the vehicle when things go wrong, on each board's twin and on its real firmware.

A real firmware flies if its variable in `link_helpers.FIRMWARE` names a SITL build.
"""

import numpy as np
import pytest
from link_helpers import RATE_BOARDS, board_config, firmware_of

from agile_control.boards.driver import make_driver
from agile_control.errors import InputError
from agile_control.sim.faults import parse_fault
from agile_control.sim.lockstep import Lockstep


class Rehearsal:
    """The whole stack, a board and a safety pilot, on the floor or hovering at a `height` [m]."""

    def __init__(self, board, firmware, faults, height=None, **overrides):
        self.config = board_config(board, controller="dfbc", sample_rate=250, **overrides)
        speeds, faults = [self.config.vehicle.hover_speed] * 4, [*map(parse_fault, faults)]
        start = np.array([0, 0, height, 1, *[0] * 9, *speeds]) if height else None
        self.lockstep = Lockstep(self.config, 0, faults, start=start, firmware=firmware)
        self.pilot, self.world = self.lockstep.pilot, self.lockstep.world
        self.plant = self.world.plant

    def run(self, seconds, until=lambda: False, tick=None):
        """Returns whether `until` came true. `heights` [m] are those of the time run."""
        self.heights = [self.plant.position[2]]
        for count in range(round(seconds * self.config.sample_rate)):
            if count % 5 == 0 and until():
                return True
            (tick or self.lockstep.tick)()
            self.heights.append(self.plant.position[2])
        return until()

    def reaches(self, mode, seconds):
        return self.run(seconds, lambda: self.pilot.mode == mode)

    def fault(self, name, active=True):
        self.world.board.set_fault(name, active)

    def take_off(self):
        assert self.run(10, lambda: self.pilot.status().can_arm), self.pilot.status().warning
        self.pilot.arm()
        assert self.reaches("armed", 5), self.pilot.status()
        self.pilot.takeoff()
        assert self.reaches("hover", 12), self.pilot.status()
        self.run(0.5)
        return self

    def without_the_computer(self):
        self.world.board.emit(self.world.sensors)
        self.world.step()

    def comes_down_whole(self, tick=None):
        world = self.world
        is_down = self.run(20, lambda: world.has_come_to_rest and not world.is_powered, tick)
        return is_down and not world.crashed


@pytest.fixture(params=[f"{board}:{kind}" for board in RATE_BOARDS for kind in ("twin", "real")])
def rehearse(request):
    board, kind = request.param.split(":")
    firmware, made = firmware_of(board) if kind == "real" else None, []

    def make(*faults, **overrides):
        made.append(Rehearsal(board, firmware, faults, **overrides))
        return made[-1]

    make.is_real = firmware is not None
    yield make
    for each in made:
        each.lockstep.close()


@pytest.fixture
def hovering(rehearse):
    return rehearse(**{"safety.takeoff_height": 2.0}).take_off()


@pytest.fixture
def aloft(rehearse):
    """For what needs no floor, a twin starts in mid-air. A real firmware cannot."""
    rig = rehearse(height=None if rehearse.is_real else 2.0, **{"safety.takeoff_height": 2.0})
    if rehearse.is_real:
        return rig.take_off()
    rig.run(0.5)
    assert rig.pilot.mode == "hover"
    return rig


def test_the_stack_lands_and_disarms(hovering):
    hovering.pilot.land()
    assert hovering.comes_down_whole() and hovering.reaches("disarmed", 1)
    assert not hovering.pilot.status().failsafe


def test_the_operators_kill_stops_the_motors(aloft):
    aloft.pilot.kill()
    assert aloft.run(0.1, lambda: not aloft.world.is_powered)
    assert not aloft.run(2, lambda: aloft.world.is_powered)


def test_the_pilots_kill_stops_the_motors_and_the_stack(aloft):
    aloft.fault("radio-kill")
    assert aloft.run(0.4, lambda: not aloft.world.is_powered)
    assert aloft.reaches("disarmed", 0.3) and "killed" in aloft.pilot.status().reason
    for request in (aloft.pilot.resume, aloft.pilot.arm):
        with pytest.raises(InputError, match="switch"):
            request()


def test_after_a_blip_of_the_kill_switch_the_stack_goes_by_what_the_board_did(aloft):
    aloft.fault("radio-kill")
    aloft.run(0.08)
    has_stopped = not aloft.world.is_powered
    aloft.fault("radio-kill", False)
    has_stopped |= aloft.run(0.5, lambda: not aloft.world.is_powered)
    assert aloft.pilot.status().armed != has_stopped
    assert has_stopped or np.ptp(aloft.heights) < 0.05


def test_the_pilot_takes_over_and_the_switch_alone_gives_nothing_back(hovering):
    hovering.fault("radio-takeover")
    assert hovering.reaches("manual", 0.3) and "taken over" in hovering.pilot.status().reason
    hovering.run(0.5)
    hovering.fault("radio-takeover", False)
    assert not hovering.run(1.5, lambda: hovering.pilot.mode != "manual")
    assert abs(np.array(hovering.heights) - 2).max() < 0.5
    assert hovering.comes_down_whole()


def test_it_resumes_from_where_the_pilot_has_flown(aloft):
    aloft.fault("radio-takeover")
    aloft.plant.force[0] = 3.0
    aloft.run(1.0)
    aloft.plant.force[0] = 0.0
    aloft.run(1.5)
    aloft.pilot.resume()
    assert not aloft.run(0.1, lambda: aloft.pilot.mode != "manual")
    aloft.fault("radio-takeover", False)
    assert aloft.run(2, lambda: aloft.pilot.status().armed)
    place = aloft.plant.position.copy()
    assert place[0] > 1
    assert not aloft.run(2, lambda: np.linalg.norm(aloft.plant.position - place) > 0.4)
    assert aloft.pilot.mode == "hover"


def test_the_pilot_lands_when_the_computer_dies(hovering):
    assert hovering.comes_down_whole(hovering.without_the_computer)


def test_the_pilot_keeps_the_vehicle_when_a_cut_cable_comes_back_until_resume(aloft):
    aloft.fault("link-loss")
    aloft.run(1.5)
    aloft.fault("link-loss", False)
    assert aloft.reaches("manual", 0.5)
    assert not aloft.run(1.0, lambda: aloft.pilot.mode != "manual")
    assert min(aloft.heights) > 1.2 and np.ptp(aloft.heights) < 0.5
    aloft.fault("radio-takeover")
    aloft.run(0.2)
    aloft.pilot.resume()
    aloft.fault("radio-takeover", False)
    assert aloft.reaches("hover", 4)


def test_a_restarted_driver_neither_takes_nor_stops_the_vehicle(hovering):
    hovering.run(0.5, tick=hovering.without_the_computer)
    hovering.lockstep.link.driver = make_driver(hovering.config)
    hovering.run(2.0)
    assert hovering.pilot.mode == "manual" and abs(np.array(hovering.heights) - 2).max() < 0.7
    assert hovering.comes_down_whole()


def test_nothing_arms_with_the_radio_off(rehearse):
    rig = rehearse("radio-off@boot")
    assert not rig.run(6, lambda: rig.pilot.status().can_arm or rig.world.is_powered)
    assert "radio" in rig.pilot.status().warning


def test_the_board_comes_down_by_itself_with_the_radio_off(hovering):
    hovering.fault("radio-off")
    assert hovering.run(2, lambda: not hovering.pilot.status().armed)
    assert hovering.comes_down_whole()
