import copy
import math
import subprocess
import sys

import numpy as np
import pytest
from commander_rig import CIRCLE, Rig, circle, config_with
from hypothesis import given, settings
from hypothesis import strategies as st

from agile_control.commander import ControllerStage, InnerStage, follow_request
from agile_control.core.messages import Sensors, State, ThrustCommand
from agile_control.estimation import Estimator
from agile_control.planning.planner import Planner

FAST = "ellipse:plane=horizontal,v=15,a=30,n=1"
LOOP = "ellipse:plane=vertical,v=10,a=20,n=1"


def tracking(config, spec, seconds):
    if spec != LOOP:  # a low lap is sooner reached and landed from
        config = config.updated({"trajectory.offset": [0, 0, -2.0]})
    request = follow_request(circle(config, 4.0, spec))
    return Rig(config).hovering().insist(request).run_until("track").run(seconds)


@pytest.mark.parametrize(("spec", "seconds"), [(FAST, 1.0), (LOOP, 0.8), (LOOP, 1.6)])
@pytest.mark.parametrize(("stage", "mode"), [("controller", "land"), ("estimator", "descend")])
def test_the_backup_brings_the_vehicle_down_when_a_stage_stops(stage, mode, spec, seconds):
    rig = tracking(config_with(), spec, seconds)
    setattr(rig, stage, None)
    assert rig.run(0.15).inner.status() is None  # it flies already, but may still hand back
    status = rig.run(0.2).inner.status()
    assert status.backup
    assert f"the {stage} has stopped" in status.reason
    rig.run_until(mode).run_until("disarmed")
    assert not rig.world.crashed
    assert rig.world.touchdown_speed < (1.5 if mode == "descend" else 0.5)
    assert rig.plant.position[2] < 0.01
    assert not rig.inner.output.speeds.any()


def test_the_backup_goes_on_blind_if_the_estimator_stops_too():
    rig = Rig(config_with()).hovering()
    rig.controller = None
    rig.run(0.5).estimator = None
    rig.run_until("descend").run_until("disarmed")
    assert rig.plant.position[2] < 0.01
    assert rig.world.touchdown_speed < 1.5


def test_a_short_stall_of_the_controller_is_flown_through():
    rig = tracking(config_with(), FAST, 0.5)
    controller, rig.controller = rig.controller, None
    rig.run(0.07).controller = controller
    assert rig.run(1.0).mode == "track"
    assert rig.controller.status().tracking_error < 0.1


@pytest.mark.parametrize("stage", ["controller", "estimator"])
def test_the_backup_hands_back_after_a_stall_of_200_ms(stage):
    rig = tracking(config_with(), CIRCLE, 0.5)
    stalled = getattr(rig, stage)
    setattr(rig, stage, None)
    for _ in range(100):
        if stage == "estimator":  # it catches up on its queue, as its node does
            stalled.step(rig.world.sensors)
        rig.tick()
    setattr(rig, stage, stalled)
    assert rig.run(1.5).mode == "track"
    assert not rig.inner.events
    assert rig.controller.status().tracking_error < 0.1


def test_samples_that_come_in_a_burst_start_no_landing():
    rig = Rig(config_with()).hovering()
    held, burst = rig.inner.output.speeds.copy(), []
    for _ in range(90):
        burst.append((copy.deepcopy(rig.world.poses()), copy.deepcopy(rig.world.sensors)))
        rig.world.step(held)
    for _, sensors in burst:
        rig.inner.step(sensors)
    for poses, sensors in burst:
        for pose in poses:
            rig.estimator.on_pose(pose)
        rig.estimator.step(sensors)
    assert rig.run(1.5).mode == "hover"
    assert not rig.inner.events
    assert rig.distance_to([0, 0, 1]) < 0.05


def test_a_controller_that_keeps_stalling_loses_the_vehicle():
    rig = Rig(config_with()).hovering()
    controller = rig.controller
    for _ in range(3):
        rig.controller = None
        rig.run(0.15).controller = controller
        rig.run(0.05)
    assert rig.run(0.2).inner.status().backup


@pytest.mark.parametrize("field", ["position", "velocity", "attitude", "body_rate"])
def test_a_state_that_is_not_a_number_is_descended_from_on_the_imu(field):
    rig = tracking(config_with(), CIRCLE, 0.5)
    step = rig.estimator.step

    def spoilt(sensors):
        state = copy.deepcopy(step(sensors))
        getattr(state, field)[1] = math.nan
        return state

    rig.estimator.step = spoilt
    assert "not a number" in rig.run_until("descend").inner.status().failsafe_reason
    rig.run_until("disarmed")
    assert not rig.world.crashed
    assert rig.world.touchdown_speed < 1.5


@pytest.mark.parametrize(
    ("vehicle", "spec", "stage"),
    [
        ("paper", FAST, "controller"),
        ("paper", LOOP, "estimator"),
        ("crazyflie", "ellipse:plane=horizontal,v=4,a=8,n=1", "estimator"),
        ("heavy", CIRCLE, "controller"),
    ],
)
def test_the_last_resort_lands_when_the_backups_planner_raises(vehicle, spec, stage, monkeypatch):
    rig = tracking(config_with([vehicle]), spec, 0.8)
    monkeypatch.setattr(Planner, "lazy", lambda *_, **__: 1 / 0)
    setattr(rig, stage, None)
    status = rig.run(0.35).inner.status()
    assert (status.mode, status.armed) == ("descend", True)
    assert "ZeroDivisionError" in status.failsafe_reason
    assert "last resort" in rig.inner.events[-1].reason
    rig.run_until("disarmed")
    assert not rig.world.crashed
    assert rig.plant.position[2] < 0.01
    assert rig.world.touchdown_speed < 1.5


def test_a_new_vehicle_waits_until_the_backup_has_landed():
    config = config_with()
    rig = Rig(config).hovering()
    rig.controller = None
    rig.run(0.35).inner.configure(config.updated({"vehicle.mass": 0.2, "vehicle.thrust_max": 1}))
    rig.run_until("disarmed")
    assert rig.world.touchdown_speed < 0.5


def test_a_restarted_controller_neither_cuts_the_backup_nor_arms():
    config = config_with()
    rig = Rig(config).hovering()
    rig.controller = None
    rig.run(0.35).controller = ControllerStage(config)
    assert "already turning" in rig.run(0.3).ask("arm").reason
    rig.run_until("disarmed")
    assert rig.world.touchdown_speed < 0.5
    assert not rig.run(1.0).inner.output.armed
    rig.armed().insist("takeoff").run_until("hover")
    assert rig.plant.position[2] > 0.9


def test_a_restarted_estimator_is_not_trusted_in_the_air():
    config = config_with()
    rig = Rig(config).hovering()
    rig.estimator = None
    rig.run(0.3).estimator = Estimator(config)
    rig.run_until("disarmed")
    assert rig.world.touchdown_speed < 1.5
    assert not rig.run(1.0).inner.output.armed


def test_a_restarted_inner_loop_spins_nothing():
    config = config_with()
    rig = Rig(config).hovering()
    rig.inner = InnerStage(config)
    for _ in range(100):
        rig.tick()
        assert not rig.inner.output.speeds.any()


def test_kill_reaches_the_motors_with_no_controller():
    rig = Rig(config_with()).hovering()
    rig.controller = None
    rig.run(0.3).inner.kill()
    assert not rig.run(0.002).inner.output.speeds.any()
    assert rig.mode == "killed"


def test_kill_in_a_healthy_flight_is_given_as_the_cause():
    rig = Rig(config_with()).armed()
    rig.inner.kill()
    assert rig.status.failsafe_reason == "killed on request"


def test_a_controller_that_stops_on_the_ground_stops_the_motors():
    rig = Rig(config_with()).armed()
    rig.controller = None
    assert not rig.run(0.2).inner.output.armed
    assert "before lift-off" in rig.inner.status().reason


def test_a_controller_that_sends_nan_is_replaced_by_the_backup():
    rig = Rig(config_with()).hovering()
    step = rig.controller.step

    def spoilt(state):
        command = step(state)
        command.thrusts[1] = math.nan
        return command

    rig.controller.step = spoilt
    assert rig.run(0.2).inner.status().backup
    assert not rig.run(4.0).inner.output.armed
    assert rig.world.touchdown_speed < 0.5


def test_the_backup_stands_down_for_the_safety_pilot_and_stays_down():
    stage = InnerStage(config_with(link__protocol="betaflight-rates"), airborne=True)
    state = State(pose_age=0.0, position=np.array([0, 0, 3.0]))
    stage.on_state(state)
    stage.on_command(ThrustCommand(0.0, True, True, 3, np.full(4, 2.0), np.array([1.0, 0, 0])))
    sent = []
    for tick in range(300):
        state.stamp = state.time = state.valid_at = tick / 500
        sensors = Sensors(tick / 500, np.array([0, 0, 9.81]), radio=int(200 <= tick < 250))
        sent.append(copy.deepcopy(stage.step(sensors)))
    assert (sent[1].thrust, sent[1].body_rate[0]) == (8.0, 1.0)
    assert (sent[30].thrust, sent[30].body_rate[0]) == (8.0, 0.0)
    assert sent[199].armed and 0 < sent[199].thrust != 8.0
    assert not any(command.armed or command.thrust for command in sent[200:])
    assert "safety pilot has taken over" in stage.status().reason


any_numbers = st.lists(st.floats(), min_size=14, max_size=14)


@settings(max_examples=40)
@given(st.lists(any_numbers, min_size=1, max_size=6), st.sampled_from(["indi", "pid", "none"]))
def test_no_input_gets_a_bad_command_to_the_wire(samples, inner_loop):
    config = config_with(inner_loop=inner_loop, vehicle__thrust_min=0.1)
    stage, vehicle = InnerStage(config, airborne=True), config.vehicle
    for tick, numbers in enumerate(np.array(samples)):
        stamp = 1 + tick / 500
        stage.on_state(State(stamp=stamp - tick % 2, pose_age=0.0, body_rate=numbers[:3]))
        stage.on_command(ThrustCommand(stamp, True, True, 3, numbers[3:7], numbers[:3]))
        speeds = stage.step(Sensors(stamp, gyro=numbers[7:10], rotor_speeds=numbers[10:])).speeds
        assert ((speeds >= vehicle.speed_min) & (speeds <= vehicle.speed_max)).all()


FIRST_USE = """
import sys
import numpy as np
from agile_control.commander import InnerStage
from agile_control.commander.requests import variants
from agile_control.config import load_config
from agile_control.core.messages import Sensors, State, ThrustCommand

def forbid(event, arguments):
    assert event not in ("import", "subprocess.Popen"), (event, arguments[0])

def build_nothing_more():
    from agile_control.core.codegen import compiler
    compiler.cache_directory = None  # every look for compiled code calls it
    sys.addaudithook(forbid)

config = load_config(preset="paper")
stage = InnerStage(config, airborne=True)
"""
TAKE_OVER = """
build_nothing_more()
state = State(pose_age=0.0, position=np.array([0, 0, 3.0]), velocity=np.array([15.0, 0, 0]))
stage.on_state(state)
stage.on_command(ThrustCommand(0.0, True, True, 3, np.ones(4)))
for tick in range(200):
    if tick < 100:
        state.stamp = state.time = state.valid_at = tick / 500
    stage.step(Sensors(tick / 500, np.array([0, 0, 9.81])))
reason = stage.status().reason
assert "the estimator has stopped" in reason and "last resort" not in reason, reason
"""
CHANGE = """
changes = [{f"features.{name}": not is_on} for name, is_on in config.features]
changes += [{"inner_loop": "pid"}, {"inner_loop": "none"}, {"control.command_delay": 0.004}]
configs = [config := config.updated(change) for change in changes]
for variant in variants(config):
    InnerStage(variant)
build_nothing_more()
for config in configs:
    stage.configure(config)
"""


@pytest.mark.parametrize("script", [TAKE_OVER, CHANGE], ids=["take-over", "change"])
def test_in_a_new_process_nothing_is_built_or_imported_in_flight(script):
    subprocess.run([sys.executable, "-c", FIRST_USE + script], check=True, timeout=500)


def test_the_backup_lands_on_only_the_states_that_the_inner_loop_asks_for():
    rig = Rig(config_with()).hovering()
    inner, take, taken = rig.inner, rig.inner.on_state, []
    inner.on_state = lambda state: (
        inner.wants_state() and (taken.append(1), take(copy.deepcopy(state)))
    )
    rig.insist(follow_request(circle(rig.controller.config))).run_until("track")
    taken.clear()
    rig.run(1.0)
    assert 45 <= len(taken) <= 55
    assert math.dist(rig.positions[-1], rig.references[-1]) < 0.05
    rig.controller = None
    rig.run(0.5).run_until("disarmed")
    assert rig.status.reason == "landed" and not rig.world.crashed
