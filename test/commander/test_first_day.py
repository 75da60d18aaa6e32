"""Faults whose data is plausible and wrong, and healthy flights that look like them."""

import math

import numpy as np
import pytest
from commander_rig import Rig, circle, config_with

from agile_control.commander import configure_request, follow_request
from agile_control.commander.guards.base import Guard
from agile_control.core.messages.status import Response
from agile_control.study.campaign import draw, judge

LAP = "ellipse:plane=horizontal,v=5,a=12,n=1"
FENCE = {"safety__fence_min": [-2, -2, 0], "safety__fence_max": [2, 2, 3]}


def on_lap(config, *faults, seconds=4.0):
    rig = Rig(config, faults).hovering().insist(follow_request(circle(config, seconds, LAP)))
    return rig.run_until("track").start_faults()


def go_to(rig, *goal):
    return rig.insist("go-to", position=np.array(goal, dtype=float)).run_until("hover")


def highest(rig):
    return np.max(rig.positions, axis=0)[2]


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("motor-dead@boot:2", "rotor 2 idles at 0%"),
        ("motor-weak@boot:0.4", "rotor 3 idles at 40%"),
        ("rotor-scale@boot:2", "pole count"),
        ("rotor-scale@boot:0.01", "0.01 times"),
    ],
)
@pytest.mark.parametrize("takes_off", [True, False])
def test_rotors_that_idle_wrongly_keep_it_on_the_ground(fault, words, takes_off):
    rig = Rig(config_with(), [fault]).armed()
    if takes_off:
        rig.insist("takeoff")
    assert words in rig.run_until("disarmed", limit=2.0).status.failsafe_reason
    assert highest(rig) < 0.005


def test_a_motor_that_is_slow_to_start_is_waited_for():
    rig = Rig(config_with(), ["motor-dead@0+0.8"]).run(1.0).start_faults().insist("arm").run(1.0)
    assert rig.insist("takeoff").run_until("hover").status.failsafe == Response.CARRY_ON


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("motors-swapped@boot:1", "order"),
        ("motors-swapped@boot:2", "order"),
        ("motors-swapped@boot:3", "order"),
        ("spin-reversed@boot", "direction"),
        ("propeller-reversed@boot", "propellers"),
        ("imu-turned@boot:90", "imu_rotation_deg"),
        ("imu-turned@boot:180", "imu_rotation_deg"),
    ],
)
def test_a_take_off_that_turns_against_its_rotors_is_stopped_near_the_ground(fault, words):
    rig = Rig(config_with(), [fault]).armed().insist("takeoff").run(2.0)
    assert not rig.status.armed
    assert words in rig.status.failsafe_reason
    assert highest(rig) < 0.35


def test_a_take_off_that_swings_on_unequal_rotors_is_not_cut():
    lab = config_with(simulation__world="lab")
    sortie = draw(lab, 5080)
    assert sortie.faults == ("rotor-scale@boot:1.24",)
    assert judge(lab, sortie).guard_levels["take-off response"] < 1


@pytest.mark.parametrize("controller", ["dfbc", "nmpc"])
def test_the_rotors_stop_within_three_seconds_in_a_soft_net(controller):
    rig = on_lap(config_with(controller=controller), "net@0.5").run(3.5)
    assert not rig.inner.output.speeds.any()
    assert "held" in rig.status.failsafe_reason


def test_a_short_tether_is_warned_of_and_then_landed_from():
    rig = Rig(config_with(), ["tether@boot:0.6"]).hovering().run(1.5)
    assert "limit" in rig.status.warning
    assert rig.run_until("disarmed", limit=8.0).status.failsafe == Response.LAND
    assert not rig.world.crashed


def test_a_vehicle_that_climbs_to_the_end_of_a_long_tether_lands_under_power():
    rig = Rig(config_with(simulation__world="lab"), ["tether@boot:3"]).hovering()
    rig.insist("go-to", position=np.array([0.0, 0.0, 8.0])).run_until("land").run(2.0).forget()
    assert "held" in rig.run_until("disarmed").status.failsafe_reason
    assert rig.world.touchdown_speed < 0.6
    # A probe in the air must not set off the next one, and so on down to the floor.
    assert -np.diff(np.array(rig.positions)[:, 2]).min() * 500 < 0.7


def test_a_failing_propeller_is_named_and_then_landed_on():
    rig = Rig(config_with(), ["propeller-damaged@0"]).hovering().start_faults().run(2.5)
    assert (rig.mode, rig.status.warning[:26]) == ("hover", "rotor 3 stays at its limit")
    assert "rotor 3" in rig.run_until("disarmed", limit=8.0).status.failsafe_reason
    assert rig.world.touchdown_speed < 1.0


def test_a_spinning_vehicle_is_cut_at_the_fence_even_without_poses():
    fence = {"safety__fence_min": [-1, -1, 0], "safety__fence_max": [1, 1, 9]}
    config = config_with(safety__takeoff_height=6, **fence)
    rig = Rig(config, ["mocap-dropout@0+99"]).hovering().start_faults().run(0.5)
    rig.plant.torque[2], rig.plant.force[0] = 0.2, 25.0
    for _ in range(300):
        assert not rig.run(0.01).inner.output.armed or rig.plant.position[0] < 1.5
    assert "through the geofence" in rig.status.failsafe_reason


def test_a_motor_that_stops_is_named_and_no_rotor_is_driven_outside_the_fence():
    fence = {"safety__fence_min": [-4, -4, 0], "safety__fence_max": [4, 4, 7]}
    rig = on_lap(config_with(**fence), "motor-dead@0.5:2")
    while rig.inner.output.armed:
        assert np.abs(rig.run(0.01).plant.position[:2]).max() < 4
        assert rig.world.stamp < rig.controller.track_start + 10
    assert rig.status.failsafe_reason.startswith("rotor 2 has failed")


def test_a_spin_that_the_rotors_cannot_stop_ends_the_flight():
    rig = Rig(config_with()).hovering()
    rig.plant.torque[2] = 0.2
    assert "spins" in rig.run(1.5).status.failsafe_reason
    assert not rig.run(4.0).inner.output.speeds.any()


@pytest.mark.parametrize("fault", ["accel-stuck@0", "mocap-dropout@0+99"])
def test_a_vehicle_on_its_back_is_cut_although_a_sensor_has_failed(fault):
    rig = Rig(config_with(), [fault]).hovering().start_faults().run(0.3)
    rig.plant.force[2], rig.plant.torque[0] = -60.0, 2.5
    while rig.plant.attitude[0] > 0.3:
        rig.tick()
    rig.plant.torque[0] = 0.0
    assert rig.run(0.5).world.crashed
    assert "impact" in rig.run(1.5).status.failsafe_reason
    assert not rig.inner.output.speeds.any()


def test_a_vehicle_that_is_thrown_to_the_floor_stays_there():
    rig = Rig(config_with()).hovering()
    rig.plant.force[2] = -90.0
    rig.run(0.08).plant.force[2] = 0.0
    assert "met the floor" in rig.run_until("disarmed", limit=2.0).status.failsafe_reason


def test_a_vehicle_that_tips_over_on_a_table_is_cut():
    rig = go_to(Rig(config_with(), ["table@boot:1"]).hovering(), 0, 0, 1).run(0.5)
    rig.plant.force[2] = -40.0  # as by a foot, which keeps it from leaping off
    rig.plant.torque[0] = 8.0
    rig.run(0.08).plant.torque[0] = 0.0
    rig.run(0.1).plant.force[2] = 0.0
    assert "impact" in rig.run(0.8).status.failsafe_reason
    assert not rig.inner.output.speeds.any()


def test_gains_that_are_too_high_are_eased_while_the_vehicle_swings():
    rig = Rig(config_with()).hovering().insist(configure_request({"dfbc.tilt_gain": 1500}))
    assert max(rig.run(0.1).distance_to([0, 0, 1]) for _ in range(50)) < 0.3
    assert max(rig.run(0.1).distance_to([0, 0, 1]) for _ in range(30)) < 0.05
    assert rig.status.failsafe == Response.CARRY_ON


def test_an_oscillation_that_nothing_calms_is_named_and_landed():
    rig = Rig(config_with()).hovering()
    while rig.mode != "disarmed" and rig.world.stamp < 15:
        rig.plant.torque[0] = 0.2 * np.sin(50 * rig.world.stamp) * (rig.mode == "hover")
        rig.run(0.004)
    assert rig.status.failsafe_reason.startswith("the roll loop oscillates")
    assert not rig.world.crashed


@pytest.mark.parametrize(
    ("fault", "response", "words"),
    [
        ("mocap-wrong-body@boot", Response.DESCEND, "another rigid body"),
        ("mocap-turned@boot:180", Response.DESCEND, "yaw of estimator.marker_rotation_deg"),
        ("imu-turned@boot:90", Response.CUT, "yaw of estimator.imu_rotation_deg"),
        ("accel-stuck@0", Response.LAND, "accelerometer"),
    ],
)
def test_a_contradicted_sensor_ends_the_flight_gently(fault, response, words):
    rig = Rig(config_with(simulation__world="lab", **FENCE), [fault]).armed().insist("takeoff")
    rig.run(2.5).start_faults()
    status = (rig.run_until("disarmed", limit=10.0) if rig.status.armed else rig).status
    assert status.failsafe == response
    assert words in status.failsafe_reason
    assert np.abs(rig.positions).max() < 2
    assert rig.world.touchdown_speed < 1.5


def test_a_chipped_propeller_is_warned_of():
    rig = Rig(config_with(), ["propeller-unbalanced@0:30"]).hovering().start_faults().run(2.0)
    assert (rig.mode, rig.status.failsafe) == ("hover", Response.CARRY_ON)
    assert "vibrat" in rig.status.warning


def test_beside_a_table_at_its_height_a_gust_is_flown_through():
    rig = Rig(config_with(), ["table@boot:1"]).hovering()
    go_to(go_to(rig, 2, 0, 2), 2, 0, 1).run(0.5).forget().plant.force[0] = 10.0
    for _ in range(100):
        assert rig.run(0.02).controller.command.airborne
    assert rig.mode == "hover"
    assert np.max(rig.positions, axis=0)[0] < 2.4


def test_it_rests_on_a_floor_below_its_take_off_and_flies_on():
    rig = Rig(config_with(), ["table@boot:1"]).hovering()
    assert not go_to(go_to(rig, 2, 0, 2), 2, 0, 0).run(2.0).controller.command.airborne
    assert go_to(rig, 2, 0, 0.5).controller.command.airborne
    assert rig.status.failsafe == Response.CARRY_ON


def test_a_dropped_payload_is_not_taken_for_the_ground():
    rig = Rig(config_with(), ["payload-drop@0:0.45"]).hovering().run(0.5).start_faults()
    for _ in range(100):
        assert rig.run(0.02).controller.command.airborne
    assert rig.distance_to([0, 0, 1]) < 0.03


def test_a_push_towards_the_fence_during_a_landing_is_answered():
    near = FENCE | {"safety__fence_max": [1.2, 2, 3]}
    rig = Rig(config_with(**near)).hovering().insist("land").run(0.2)
    rig.plant.force[0] = 40.0
    rig.run(0.07).plant.force[0] = 0.0
    assert "geofence" in rig.run_until("disarmed").status.failsafe_reason
    assert np.max(rig.positions, axis=0)[0] < 1.2
    assert not rig.world.crashed


def test_a_vehicle_that_is_carried_out_of_the_fence_is_cut():
    rig = go_to(Rig(config_with(**FENCE)).hovering(), 0, 0, 2)
    rig.plant.force[:] = 40.0, 0.0, 7.0
    assert "runs away" in rig.run_until("killed", limit=2.0).status.reason


@pytest.mark.parametrize(
    ("faults", "keys"),
    [
        (["slope@boot:20"], {}),
        (["imu-turned@boot:10"], {}),
        (["force@0+1.5:15"], {}),
        (["force@0+1.5:15"], {"features__disturbance_observer": False}),
        (["knock@0"], {}),
        ([], {"plant__centre_of_gravity": [0.021, 0, 0]}),
    ],
    ids=str,
)
def test_an_awkward_but_healthy_flight_trips_no_guard(faults, keys):
    rig = Rig(config_with(**keys), faults).hovering().start_faults().run(2.5)
    peaks = rig.insist("land").run_until("disarmed").controller.watch.peaks()
    assert max(level for name, level in peaks.items() if name != "battery") < 0.9, peaks
    assert not rig.world.crashed


def test_a_guards_peak_is_the_highest_level_that_lasted():
    class Scripted(Guard):
        patience = 0.25

        def level(self, now):
            return now.level

    guard = Scripted(config_with())
    for level in (0.1, 0.9, 0.5, 0.6, 0.7, 0.8, 0.2, 3.0, 3.0, 0.1, math.nan):
        assert guard.check(type("Now", (), {"level": level, "dt": 0.1})) is None
    assert guard.peak == 0.6
