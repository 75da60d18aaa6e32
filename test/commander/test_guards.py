import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from commander_rig import Rig, circle, config_with

from agile_control.commander import Mission, follow_request
from agile_control.commander.fence import Fence, room_needed
from agile_control.commander.guards.tracking import Geofence
from agile_control.commander.route import Route
from agile_control.core.messages.status import Mode, Response
from agile_control.planning.planner import Planner
from agile_control.reference.transitions import at_rest, join
from agile_control.sim.faults import parse_fault
from agile_control.sim.flight import fly


def fenced(half_width, **keys):
    low, high = [-half_width, -half_width, 0], [half_width, half_width, 6]
    return config_with(safety__fence_min=low, safety__fence_max=high, **keys)


@pytest.mark.parametrize(("half_width", "words"), [(3, "leaves the geofence"), (4.3, "to brake")])
def test_a_trajectory_that_does_not_fit_the_fence_is_refused_before_it_starts(half_width, words):
    config = fenced(half_width)
    mission = Mission(config, circle(config, 4.0))
    assert (mission.done, mission.outcome) == (True, "refused")
    assert words in mission.reason
    assert "safety.fence_m" in mission.reason
    rig = Rig(config).hovering()
    assert words in rig.ask(follow_request(circle(config, 4.0))).reason
    assert rig.run(0.1).mode == "hover"


def test_a_goal_outside_the_fence_is_refused():
    rig = Rig(fenced(3)).hovering()
    assert "geofence" in rig.ask("go-to", position=np.array([3.5, 0.0, 1.0])).reason
    assert rig.ask("go-to", position=np.array([2.0, 0.0, 1.0])).accepted


@pytest.mark.parametrize(
    ("velocity", "error", "trips"),
    [([21, 0, 0], 0.1, False), ([21, 0, 0], 1.0, True), ([20, 1.5, 0], 0.1, True)],
)
def test_the_geofence_forgives_only_a_small_lead_along_the_plan(velocity, error, trips):
    config = config_with(safety__fence_min=[-50, -9, 0], safety__fence_max=[50, 0.4, 9])
    fence, planned = Fence.of(config), [0, 0, 3, 20] + [0] * 14
    x = fence.room_to_brake(planned[:12])[0] - 0.1
    now = SimpleNamespace(mode=Mode.TRACK, is_landing=False, planned_jerk=[0, 0, 0], dt=0)
    now.planned, now.position, now.velocity, now.error = planned, [x, 0, 3], velocity, error
    assert (Geofence(config, fence).level(now) > 1) == trips


def test_a_vehicle_pushed_towards_the_fence_brakes_inside_it():
    rig = Rig(fenced(1.1)).hovering()
    rig.plant.force[0] = 40.0
    rig.run(0.065)
    rig.plant.force[0] = 0.0
    rig.run(2.0)
    assert "geofence" in rig.controller.status().failsafe_reason
    assert rig.mode == "hover"
    assert np.max(rig.positions, axis=0)[0] < 1.1


@pytest.mark.parametrize("vehicle", ["paper", "crazyflie", "heavy"])
def test_a_failsafe_brake_stays_in_the_room_that_the_fence_allows_for(vehicle):
    config = config_with([vehicle])
    planner = Planner(config)
    for speed, climb in itertools.product((1, 5, 12), (-3, 0, 4)):
        flat = at_rest([0, 0, 30])
        flat[3:6] = speed, 0, climb
        onward = flat.copy()
        onward[:3] += 0.01 * flat[3:6]
        _, high = room_needed(join(flat, onward, config, 0.01), config)
        leg = Route(config, planner, 0.0, flat, 0.0).stop("", hard=True).legs[0]
        reached = leg.segment.plan.trajectory.bounds()[1]
        assert (reached <= high - config.safety.fence_margin).all(), (speed, climb)


def test_a_large_tracking_error_brakes_and_then_new_commands_are_taken():
    rig = Rig(config_with(safety__tracking_error=0.3)).hovering()
    rig.plant.force[0] = 60.0
    rig.run(0.08)
    rig.plant.force[0] = 0.0
    status = rig.run(3.0).controller.status()
    assert (status.mode, status.failsafe) == ("hover", Response.HOVER)
    assert "tracking error" in status.failsafe_reason
    assert rig.ask("go-to", position=np.array([0.0, 0.0, 1.0])).accepted


def test_a_low_battery_lands_and_no_command_can_stop_that():
    rig = Rig(config_with()).hovering()
    rig.plant.charge[0] = 0.01
    rig.run_until("land")
    assert "failsafe" in rig.ask("hover").reason
    assert "low battery" in rig.run_until("disarmed").controller.status().failsafe_reason
    assert rig.world.touchdown_speed < 0.5


def test_the_most_severe_response_wins():
    config = config_with()
    faults = [parse_fault("battery-low@0:0"), parse_fault("mocap-dropout@2.5+100")]
    flight = fly(config, circle(config, 4.0), faults=faults)
    responses = [event.response for event in flight.pilot.events if event.response]
    assert responses == [Response.LAND, Response.DESCEND]
    assert flight.outcome == "failsafe"


def test_a_vehicle_that_flies_into_a_net_cuts_its_motors():
    config = config_with()
    rig = Rig(config).hovering().insist(follow_request(circle(config))).run_until("track")
    for _ in range(600):
        rig.plant.force[:] = -100 * rig.plant.velocity
        rig.tick()
    assert rig.mode == "killed"
    assert "impact" in rig.controller.status().reason


def test_a_knock_that_it_flies_on_from_cuts_nothing():
    rig = Rig(config_with()).hovering()
    rig.plant.force[1] = 90.0
    rig.run(0.02)
    rig.plant.force[1] = 0.0
    assert rig.run(3.0).mode == "hover"
    assert rig.distance_to([0, 0, 1]) < 0.05


def test_a_vehicle_too_heavy_to_lift_off_gives_up():
    rig = Rig(config_with()).armed().insist("takeoff")
    rig.plant.force[2] = -40.0
    assert "stuck" in rig.run_until("killed", limit=4).controller.status().reason


@pytest.mark.parametrize(
    "keys",
    [
        {"plant__mass": 0.525},
        {"plant__mass": 0.975},
        {"plant__centre_of_gravity": [0.015, 0, 0]},
        {"simulation__wind": [4, 0, 0], "simulation__gust": 2.0},
        {"files": ["crazyflie"]},
        {"files": ["heavy"]},
        {"controller": "nmpc"},
        {"inner_loop": "none"},
    ],
    ids=str,
)
def test_it_takes_off_and_lands_softly(keys):
    rig = Rig(config_with(**keys)).hovering().insist("land").run_until("disarmed")
    assert rig.plant.position[2] < 0.01
    assert rig.world.touchdown_speed < 0.8
    assert not rig.world.crashed
    assert rig.controller.failsafe == Response.CARRY_ON
