import math

import numpy as np
import pytest
from commander_rig import Rig, circle, config_with

from agile_control.commander import configure_request, follow_request
from agile_control.commander.modes import MODES
from agile_control.commander.route import Route
from agile_control.core.messages.status import Mode, Response
from agile_control.planning.planner import Planner
from agile_control.reference.transitions import at_rest


@pytest.fixture
def config():
    return config_with()


@pytest.fixture
def rig(config):
    return Rig(config).hovering()


def test_the_table_has_a_row_for_every_mode():
    assert set(MODES) == set(Mode)


def test_a_flight_passes_through_each_mode_in_turn(rig, config):
    rig.insist(follow_request(circle(config))).run_until("brake").run_until("hover")
    rig.insist("land").run_until("disarmed")
    assert [event.mode for event in rig.controller.events] == [
        *("armed", "takeoff", "hover", "lead-in", "track", "brake", "hover", "land", "disarmed")
    ]
    assert rig.world.touchdown_speed < 0.5
    assert not rig.world.crashed


def test_it_flies_again_after_landing(rig):
    rig.insist("land").run_until("disarmed").hovering().run(0.5)
    assert rig.plant.position[2] == pytest.approx(1.0, abs=0.02)


def test_nothing_turns_until_it_is_armed(config):
    rig = Rig(config).run(1.0)
    for action in ("takeoff", "hover", "land", "go-to", "follow", "loop-the-loop"):
        assert "disarmed" in rig.ask(action).reason
    assert not rig.run(0.5).plant.rotor_speeds.any()


def test_land_disarms_a_vehicle_that_has_not_left_the_ground(config):
    rig = Rig(config).armed().run(0.5)
    assert rig.plant.rotor_speeds.min() > 0
    assert rig.insist("land").run(0.01).mode == "disarmed"


def test_arming_is_refused_without_sensors_or_before_the_filter_settles(config):
    rig = Rig(config)
    assert "no sensor data" in rig.ask("arm").reason
    assert not rig.run(0.02).ask("arm").accepted
    assert "check the link" in rig.run(1.0).ask("arm", state_age=2.0).reason
    assert rig.ask("arm").accepted


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"safety__fence_required": True}, "safety.fence_min"),
        ({"safety__fence_min": [1, -5, 0], "safety__fence_max": [5, 5, 5]}, "outside the geofence"),
        ({"simulation__battery__charge": 0.05}, "low battery"),
        ({"link__protocol": "betaflight"}, "power"),
    ],
)
def test_arming_is_refused_with_the_reason(keys, words):
    rig = Rig(config_with(**keys)).run(1.0)
    status = rig.controller.status()
    assert words in rig.ask("arm").reason
    assert words in status.warning
    assert not status.can_arm


@pytest.mark.parametrize(
    "mode", ["disarmed", "armed", "takeoff", "hover", "lead-in", "track", "brake", "land"]
)
def test_kill_works_in_every_mode_and_latches(config, mode):
    rig = Rig(config).run(1.0)
    script = {"disarmed": "arm", "armed": "takeoff", "hover": follow_request(circle(config, 0.3))}
    if mode == "land":
        script["hover"] = "land"
    while rig.mode != mode:
        if rig.mode in script:
            rig.insist(script.pop(rig.mode))
        rig.run(0.02)
    rig.insist("kill").run(0.005)
    assert not rig.inner.output.armed
    assert not rig.inner.output.speeds.any()
    assert not rig.run(3.0).ask("arm").accepted
    assert rig.mode == "killed"


def test_go_to_reaches_the_goal_and_heading(rig):
    rig.insist("go-to", position=np.array([2.0, -1.0, 2.0]), heading=1.0)
    assert rig.mode == "go-to"
    rig.run_until("hover").run(0.3)
    assert rig.distance_to([2, -1, 2]) < 0.02
    w, _, _, z = rig.plant.attitude
    assert 2 * math.atan2(z, w) == pytest.approx(1.0, abs=0.02)


@pytest.mark.parametrize("controller", ["dfbc", "nmpc"])
def test_it_rests_on_the_floor_and_flies_on_or_lands_from_there(controller):
    rig = Rig(config_with(controller=controller)).hovering()
    for height in (0.0, 0.5, 0.0):
        rig.insist("go-to", position=np.array([1.0, 0.0, height])).run_until("hover").run(2.0)
        assert rig.distance_to([1, 0, height]) < 0.05
    rig.insist("land").run_until("disarmed", limit=1.0)
    assert rig.plant.attitude[0] > 0.999
    assert rig.controller.failsafe == Response.CARRY_ON


@pytest.mark.parametrize("goal", [[0, 0, -1], [math.nan, 0, 1], [1e9, 0, 1]])
def test_an_impossible_goal_is_refused_and_changes_nothing(rig, goal):
    assert not rig.ask("go-to", position=np.array(goal, dtype=float)).accepted
    assert rig.run(0.2).mode == "hover"
    assert rig.distance_to([0, 0, 1]) < 0.03


def test_new_commands_in_flight_blend_in_with_no_jump(rig, config):
    other = circle(config, spec="ellipse:plane=horizontal,v=5,a=10,n=2")
    rig.insist(follow_request(circle(config))).run_until("track").run(0.5)
    rig.insist(follow_request(other)).run_until("track").run(0.5)
    rig.insist("go-to", position=np.array([0.0, 0.0, 1.5])).run(0.7)
    rig.insist("go-to", position=np.array([3.0, 0.0, 2.5])).run(0.9)
    rig.insist("hover").run_until("hover").insist("land").run(1.0).insist("hover").run(1.0)
    assert rig.peak_reference_acceleration() < 40
    errors = np.linalg.norm(np.subtract(rig.positions, rig.references), axis=1)
    assert errors.max() < 0.15


def test_a_command_during_take_off_waits_for_the_climb(config):
    rig = Rig(config).armed().insist("takeoff").run_until("takeoff").run(0.2)
    rig.insist("go-to", position=np.array([2.0, 0.0, 1.0])).run_until("go-to")
    assert rig.distance_to([0, 0, 1]) < 0.05


def test_arm_takeoff_and_follow_may_be_asked_for_in_one_breath(config):
    rig = Rig(config).run(1.0).insist("arm").insist("takeoff")
    rig.insist(follow_request(circle(config))).run_until("track").run(0.5)
    assert rig.controller.status().tracking_error < 0.05


def test_a_stream_of_refused_requests_is_one_event(config):
    rig = Rig(config)
    for _ in range(20):
        rig.run(0.01).ask("go-to")
    assert len(rig.controller.events) == 1


def test_a_start_time_is_kept_or_refused(rig, config):
    lap, now = circle(config), rig.world.stamp
    assert "lead-in takes" in rig.ask(follow_request(lap, now + 0.5)).reason
    rig.insist(follow_request(lap, now + 7.0)).run_until("track")
    assert rig.controller.track_start == now + 7.0
    assert rig.distance_to(lap.sample([rig.world.stamp - now - 7.0])[0, :3]) < 0.05


def test_a_relative_trajectory_starts_from_the_hover_point():
    config = config_with(trajectory__relative=True)
    rig = Rig(config).hovering().insist("go-to", position=np.array([1.0, 2.0, 1.5]))
    rig.run_until("hover").insist(follow_request(circle(config))).run_until("track")
    assert rig.distance_to([1, 2, 1.5]) < 0.25


def test_gains_change_while_tracking_but_the_vehicle_and_controller_do_not(rig, config):
    rig.insist(follow_request(circle(config))).run_until("track")
    rig.insist(configure_request({"control.indi_cutoff": [25, 25, 25]}))
    assert rig.controller.config.control.indi_cutoff == (25, 25, 25)
    for key, value, words in [
        ("vehicle.mass", 0.8, "only while disarmed"),
        ("controller", "nmpc", "only in hover"),
        ("sample_rate", 400, "restart"),
        ("control.indi_cutof", 1, "indi_cutoff"),
        ("control.indi_cutoff", [-1, 1, 1], "indi_cutoff"),
    ]:
        assert words in rig.ask(configure_request({key: value})).reason
    assert rig.controller.config.vehicle == config.vehicle


@pytest.mark.parametrize("controller", ["dfbc", "nmpc"])
def test_gains_that_are_changed_live_fly_as_if_they_had_been_there_from_the_start(controller):
    gains = {"dfbc.tilt_gain": 90, "nmpc.weights.thrust": 9, "control.observer_bandwidth": 5}
    gains |= {"control.indi_cutoff": [12, 12, 4], "control.command_delay": 0.004}
    config = config_with(controller=controller)
    changed = Rig(config).insist(configure_request(gains))
    changed.inner.configure(changed.controller.config)
    as_given, live, unchanged = (
        np.array(rig.armed().insist("takeoff").run(1.0).positions)
        for rig in (Rig(config.updated(gains)), changed, Rig(config))
    )
    assert np.array_equal(live, as_given)
    assert not np.array_equal(live, unchanged)


def test_a_plan_is_checked_again_if_the_fence_has_changed_since_it_was_made(config):
    rig, lap = Rig(config).run(0.1), circle(config)
    plan = rig.controller.prepare(lap)
    rig.insist(configure_request({"safety.fence_min": [-2, -2, 0], "safety.fence_max": [2, 2, 3]}))
    rig.hovering()
    for made in (plan, rig.controller.prepare(lap)):
        assert "leaves the geofence" in rig.controller.request(follow_request(lap), made).reason


def test_the_vehicle_changes_while_disarmed(config):
    rig = Rig(config).run(0.1).insist(configure_request({"vehicle.mass": 0.8}))
    assert rig.controller.config.vehicle.mass == 0.8


def test_the_controller_is_switched_in_hover_without_a_bump(rig):
    for name in ("nmpc", "dfbc"):
        rig.insist(configure_request({"controller": name})).run(1.0)
        assert rig.controller.status().controller == name
        assert len(rig.controller.outer.prediction) > 0 or name == "dfbc"
    assert np.abs(np.subtract(rig.positions, [0, 0, 1])).max() < 0.02


@pytest.mark.parametrize("way_down", [Route.land, Route.descend])
@pytest.mark.parametrize(("height", "speed"), [(1, 0), (32, 20), (5000, 900)])
def test_the_work_of_planning_a_way_out_does_not_grow_with_the_height(way_down, height, speed):
    config, flat = config_with(), at_rest([0, 0, height])
    flat[3] = speed
    route = way_down(Route(config, Planner(config), 0.0, flat, 0.0).stop("", hard=True), 0.0, "")
    assert sum(leg.segment.plan.rows for leg in route.legs) <= 2000
    for leg in route.legs[bool(speed) :]:
        plan, time = leg.segment.plan, 0.377 * leg.segment.plan.duration
        error = plan.flat(time)[:3] - plan.trajectory.sample(time)[0, :3]
        assert abs(error).max() < 0.001 + 1e-5 * height
