"""The estimate under each fault of the mocap and the IMU, on an oval at up to 21 m/s."""

from functools import cache

import numpy as np
import pytest
from estimation_rig import HOVER, RACE, run
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

from agile_control.config import load_config
from agile_control.core.messages import Pose, Sensors
from agile_control.estimation import Estimator

SETTLED = 1.5  # s


@pytest.fixture(scope="module")
def healthy():
    return run()


def says(flown, words):
    return any(words in problem for problem in flown.problems)


@pytest.mark.parametrize(
    ("fault", "words", "rejected"),
    [
        ("mocap-dropout@2+0.3", "poses have stopped", 0),
        ("mocap-zero@2+0.1", "all zeros", 40),
        ("mocap-nan@2+0.1", "not numbers", 40),
        ("mocap-flip@2+0.02", "flipped", 8),
        ("mocap-jump@2+0.1:1", "position jumped", 40),
        ("mocap-freeze@2+0.2", "frozen", 79),
    ],
)
def test_bad_poses_are_rejected_and_it_coasts(healthy, fault, words, rejected):
    flown = run(fault)
    assert (flown.state.poses_rejected, flown.state.resets) == (rejected, 0)
    assert flown.worst("position", SETTLED) < 0.01
    for name in ("velocity", "attitude"):
        assert flown.worst(name, SETTLED) < 1.5 * healthy.worst(name, SETTLED)
    assert says(flown, words)
    assert not says(healthy, words)
    assert flown.state.problem == ""


def test_a_zero_position_with_a_unit_quaternion_is_never_followed():
    def hide(time, pose):
        if time > 2:
            pose.position, pose.attitude = np.zeros(3), np.array([1.0, 0, 0, 0])

    flown = run(alter=hide, duration=3)
    assert flown.worst("position", SETTLED) < 0.05
    assert flown.state.pose_age == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    "fault",
    [
        "mocap-burst@2:0.05",
        "mocap-repeat@2",
        "mocap-reorder@2",
        "mocap-sign@2",
        "mocap-unstamped@2",
        "mocap-clock@2:3600",
        "mocap-clock@2:-0.05",
        "imu-repeat@2+1",
        "imu-wrap@2",
        "rotor-dropout@2",
    ],
)
def test_untidy_samples_give_the_same_estimate(healthy, fault):
    flown = run(fault)
    assert flown.worst("position", SETTLED) < 0.003
    assert flown.worst("velocity", SETTLED) < 1.5 * healthy.worst("velocity", SETTLED)
    assert (flown.state.poses_rejected, flown.state.resets) == (0, 0)


@pytest.mark.parametrize("offset", [-0.5, 1.7e9])
def test_another_computers_clock_is_followed_from_the_start(offset):
    flown = run(settings={"sensors.mocap_clock_offset": offset}, duration=7, rest=1)
    assert flown.worst("position", 5) < 0.01
    assert flown.state.resets == 0


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("imu-nan@2+0.02", "not numbers"),
        ("imu-nan@2+0.5", "not numbers"),
        ("imu-clip@2+1", "clipping"),
        ("gyro-clip@2+1:2.1", "clipping"),
    ],
)
def test_bad_imu_samples_are_bridged(fault, words):
    flown = run(fault)
    assert flown.worst("position", SETTLED) < 0.01
    assert flown.worst("velocity", SETTLED) < 0.4
    assert flown.worst("attitude", SETTLED) < 2
    assert says(flown, words)


def test_a_coarse_imu_repeats_itself_without_being_taken_as_clipping():
    counts = 9.81 / 64, 0.004
    assert not says(run(counts=counts, duration=10, rest=1), "clipping")
    clipped = run("imu-clip@2+1", counts=counts)
    assert says(clipped, "clipping")
    assert clipped.worst("position", SETTLED) < 0.02


def test_unstamped_poses_are_told_of_once():
    flown = run("mocap-unstamped@2")
    assert (says(flown, "no stamps"), flown.state.problem) == (True, "")


def test_the_state_tells_how_long_the_imu_has_been_out():
    assert run("imu-nan@1+9", duration=1.3).state.imu_outage == pytest.approx(0.3)
    assert run("imu-nan@1+0.2", duration=1.3).state.imu_outage == 0


def test_a_rotor_that_reads_zero_in_flight_counts_as_missing():
    estimator = Estimator(load_config(), airborne=True)
    for tick, speeds in enumerate(([1100.0] * 4, [1100.0, 0.0, 1100.0, 1100.0])):
        state = estimator.step(Sensors(tick / 500, rotor_speeds=np.array(speeds)))
    assert np.isnan(state.rotor_speeds).tolist() == [False, True, False, False]


def test_poses_are_taken_again_after_a_long_dropout():
    flown = run("mocap-dropout@1+4", duration=6)
    assert flown.worst("position", 4.9, 5) > 0.05
    assert flown.worst("position", 5.3) < 0.005


def test_a_lasting_jump_is_followed_without_a_velocity_spike():
    flown = run("mocap-jump@2+99:1")
    assert flown.worst("position", SETTLED, 2.45) < 0.01
    assert flown.position[-1] == pytest.approx(1, abs=0.005)
    assert flown.worst("velocity", SETTLED) < 0.5
    assert flown.state.resets == 1


@pytest.mark.parametrize("pace", [RACE, HOVER])
@pytest.mark.parametrize("fault", ["mocap-flip@0+0.02", "mocap-jump@0+0.02"])
def test_a_start_on_bad_poses_does_not_lock_the_good_ones_out(fault, pace):
    flown = run(fault, pace=pace, duration=5)
    assert flown.worst("position", 4) < 0.005
    assert flown.worst("attitude", 4) < 0.5


@pytest.mark.parametrize("pace", [RACE, HOVER])
def test_a_lasting_flip_is_not_followed_in_flight(pace):
    flown = run("mocap-flip@2.5+99", pace=pace, duration=8)
    assert flown.worst("attitude", SETTLED) < 2
    assert flown.worst("position", SETTLED) < 0.005
    assert "flipped" in flown.state.problem


wild = st.floats() | st.floats(-20, 20)


@cache
def hovering():
    """With noise, since an IMU that has moved, and then repeats exactly, is rightly found stuck."""
    noise, hover = np.random.default_rng(0), ([0, 0, 9.81], [0, 0, 0], [1100.0] * 4)
    times = (1 + np.arange(1200) / 500).tolist()
    poses = [Pose(time, noise.normal([1, 2, 3], 1e-4)) for time in times]
    return [(one, Sensors(one.stamp, *(noise.normal(x, 1e-3) for x in hover))) for one in poses]


@settings(max_examples=40, phases=[Phase.explicit, Phase.generate])  # shrinking takes minutes
@example([(False, [0, 0, 0, 0, x, 0, z, 0, 0, 0, 0]) for x, z in ((0, 70), (10, 0), (70, 0))])
@given(st.lists(st.tuples(st.booleans(), st.lists(wild, min_size=11, max_size=11)), max_size=8))
def test_any_few_samples_leave_it_finite_and_able_to_recover(strays):
    estimator = Estimator(load_config(), airborne=True)
    for stray, (pose, sensors) in enumerate(hovering(), -100):
        if 0 <= stray < len(strays):
            is_pose, (stamp, *values) = strays[stray]
            if is_pose:
                pose = Pose(stamp, np.array(values[:3]), np.array(values[3:7]))
            else:
                sensors = Sensors(stamp, *np.split(np.array(values), [3, 6]))
        estimator.on_pose(pose)
        state = estimator.step(sensors)
        vectors = state.position, state.attitude, state.velocity, state.body_rate
        assert np.isfinite(np.concatenate([*vectors, state.specific_force, [state.time]])).all()
    assert state.position == pytest.approx([1, 2, 3], abs=0.01)
    assert state.pose_age < 0.01
