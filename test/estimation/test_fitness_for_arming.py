"""On the ground the estimator is ready only if its sensors agree, and names the key if not."""

import re

import numpy as np
import pytest
from estimation_rig import run
from scipy.spatial.transform import Rotation

from agile_control.config import load_config
from agile_control.core.messages import Pose, Sensors
from agile_control.estimation import Estimator


def standing(*faults, duration=1.2, **options):
    return run(*faults, duration=duration, rest=100, rotors_off=True, **options).state


def test_it_is_ready_once_it_has_settled():
    assert standing(duration=0.2).problem == "the estimator is settling"
    assert (standing().ready, standing().problem) == (True, "")


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("mocap-dropout@0+9", "no mocap pose has arrived"),
        ("mocap-dropout@1+9", "poses have stopped"),
        ("mocap-zero@0+9", "all zeros"),
        ("mocap-freeze@0.8+9", "frozen"),
        ("mocap-flip@0.8+9", "flipped"),
        ("imu-nan@1+9", "IMU samples are not numbers"),
    ],
)
def test_it_is_not_ready_without_fresh_and_sound_sensors(fault, words):
    state = standing(fault)
    assert (state.ready, words in state.problem) == (False, True)


@pytest.mark.parametrize(
    ("key", "configured", "true", "advice"),
    [
        ("mocap_up_axis", "z", "y", "set estimator.mocap_up_axis to y"),
        ("mocap_up_axis", "y", "z", "set estimator.mocap_up_axis to z"),
        ("mocap_scale", 1, 0.001, "set estimator.mocap_scale to 0.001"),
        ("mocap_scale", 0.001, 1, "set estimator.mocap_scale to 1 "),
        ("imu_rotation_deg", [0, 0, 0], [180, 0, 0], "correct estimator.imu_rotation_deg"),
        ("imu_rotation_deg", [0, 0, 0], [0, 90, 0], "correct estimator.imu_rotation_deg"),
        ("marker_rotation_deg", [0, 0, 0], [15, 0, 0], "set estimator.marker_rotation_deg"),
    ],
)
def test_a_wrong_mounting_names_the_key_and_that_key_fixes_it(key, configured, true, advice):
    key = f"estimator.{key}"
    state = standing(settings={key: configured}, truly={key: true})
    assert (state.ready, advice in state.problem) == (False, True)
    assert standing(settings={key: true}).ready


def rocked_by_hand(imu_yaw_deg, mocap_roll_deg):
    """The state at rest, after a second of turning to and fro about a slanted axis."""
    estimator, noise = Estimator(load_config()), np.random.default_rng(0)
    to_imu = Rotation.from_euler("z", -imu_yaw_deg, degrees=True)
    frame = Rotation.from_euler("x", mocap_roll_deg, degrees=True)
    phase, axis = 2 * np.pi * np.clip(np.arange(1500) / 500 - 0.5, 0, 1), np.array([1, 0, 0.7])
    body = Rotation.from_rotvec(np.outer(0.3 * (1 - np.cos(phase)), axis))
    gyro = to_imu.apply(np.outer(0.6 * np.pi * np.sin(phase), axis))
    accel = (to_imu * body.inv()).apply([0, 0, 9.81])
    seen = np.roll((frame.inv() * body * frame).as_quat(), 1, axis=1)
    for tick in range(1500):
        estimator.on_pose(Pose(1 + tick / 500, noise.normal([1, 1, 1], 1e-4), seen[tick]))
        state = estimator.step(Sensors(1 + tick / 500, accel[tick], gyro[tick]))
    return state


@pytest.mark.parametrize(
    ("wrong", "keys"),
    [
        ((90, 0), {"imu_rotation_deg", "marker_rotation_deg"}),
        ((180, 0), {"imu_rotation_deg", "marker_rotation_deg"}),
        ((0, 90), {"mocap_up_axis", "marker_rotation_deg"}),
    ],
)
def test_what_gravity_cannot_show_is_found_when_the_vehicle_is_turned_by_hand(wrong, keys):
    state = rocked_by_hand(*wrong)
    assert not state.ready
    assert set(re.findall(r"estimator\.(\w+)", state.problem)) == keys


def test_a_vehicle_that_is_mounted_as_configured_may_be_turned_by_hand():
    assert rocked_by_hand(0, 0).ready
