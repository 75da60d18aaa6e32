"""Rotors that give less than the file says, down to nothing."""

import math

import numpy as np
import pytest
from commander_rig import Rig, circle, config_with

from agile_control.commander import follow_request
from agile_control.control import loading
from agile_control.core.messages.status import Response
from agile_control.sim.faults import parse_fault
from agile_control.sim.flight import fly

FENCE = {"safety__fence_min": [-12, -12, 0], "safety__fence_max": [12, 12, 8]}
USERS = "examples/my_controller.py:MyController"


def on_lap(config, spec, *faults):
    lap = circle(config, 4.0, spec).shifted([0, 0, -2])
    rig = Rig(config, faults).hovering().insist(follow_request(lap))
    return rig.run_until("track").start_faults().forget()


def limit_speeds(rig, share_of_hover):
    """From now on no motor passes this share of a hover's speed, a function of the seconds."""
    step, began, hover = rig.world.step, rig.world.stamp, rig.plant.vehicle.hover_speed
    rig.world.step = lambda speeds: step(
        np.minimum(speeds, hover * share_of_hover(rig.world.stamp - began))
    )


def most_tilt_deg(rig, seconds):
    tilts = [math.hypot(*rig.run(0.02).plant.attitude[1:3]) for _ in range(round(seconds / 0.02))]
    return math.degrees(2 * math.asin(max(tilts)))


@pytest.mark.parametrize(
    ("controller", "world", "speed", "fault", "rotor"),
    [
        ("nmpc", "lab", 10, "propeller-lost", 1),
        ("dfbc", "lab", 10, "motor-dead", 4),
        (USERS, "ideal", 3, "motor-dead", 3),  # nothing damps the spin here
    ],
)
def test_a_lost_rotor_is_named_and_landed_on(controller, world, speed, fault, rotor):
    if controller == USERS:
        loading.load(USERS)
    config = config_with(controller=controller, simulation__world=world, **FENCE)
    rig = on_lap(config, f"ellipse:v={speed},a={speed**2 / 5}", f"{fault}@0.5:{rotor}").run(0.65)
    assert rig.status.failsafe_reason.startswith(f"rotor {rotor} has failed")
    assert not rig.ask("hover").accepted and rig.inner.output.speeds[rotor - 1] == 0
    assert 15 < abs(rig.run(2.0).plant.body_rate[2]) < config.estimator.gyro_range
    assert rig.run_until("disarmed", limit=5.0).run(0.01).status.failsafe == Response.LAND
    assert rig.world.touchdown_speed < 1 and not rig.world.crashed
    assert np.abs(rig.positions).max() < 12 and not rig.inner.output.speeds.any()


@pytest.mark.parametrize("fault", ["knock@0:20", "moment@0+0.5:0.3", "rotor-stuck@0", "net@0"])
def test_no_rotor_is_given_up_for_a_fault_that_only_looks_alike(fault):
    rig = Rig(config_with(safety__takeoff_height=2), [fault]).hovering().start_faults().run(1.0)
    assert rig.controller.outer.lost_rotor == 0


@pytest.mark.parametrize("controller", ["nmpc", "dfbc"])
def test_rotors_short_of_their_top_speed_give_up_the_path_and_keep_the_height(controller):
    rig = Rig(config_with(controller=controller, safety__takeoff_height=5))
    limit_speeds(rig, lambda seconds: 1.25)
    rig.hovering().insist(follow_request(circle(rig.controller.config, 4.0, "ellipse:v=6,a=18")))
    rig.run_until("track")
    assert most_tilt_deg(rig, 3.0) < 80
    assert np.min(rig.positions, axis=0)[2] > 4.7


@pytest.mark.parametrize("controller", ["nmpc", "dfbc"])
def test_a_vehicle_that_can_no_longer_hover_sinks_level_and_stops_its_rotors(controller):
    rig = Rig(config_with(controller=controller)).hovering()
    limit_speeds(rig, lambda seconds: max(1.01 - 0.04 * seconds, 0.97))
    assert most_tilt_deg(rig, 3.0) < 10
    rig.run_until("disarmed", limit=4.0)
    assert np.abs(rig.positions).max(axis=0)[:2].max() < 0.3 and rig.world.touchdown_speed < 1.3


def test_on_a_board_that_takes_body_rates_the_rotors_are_cut_before_the_fall_ends():
    config = config_with(link__protocol="betaflight-rates")
    heights = []

    def watch(lockstep):
        if lockstep.world.faults_in_force and lockstep.world.is_powered:
            heights.append(lockstep.world.plant.position[2])

    lap, faults = circle(config, 1.0, "ellipse:v=3,a=3"), [parse_fault("propeller-lost@0.1")]
    flight = fly(config, lap, faults=faults, watch=watch)
    assert "its board cannot turn it" in flight.reason and min(heights) > 2
