"""Whatever stamps a `Pilot` is given, its bag replays to the last bit."""

import math

import numpy as np
import pytest
from recorded_flights import command, rewrite

from agile_control.config import load_config
from agile_control.logs.bag import Bag
from agile_control.pilot import Pilot
from agile_control.sim.world import World

HOVERING = np.array([0, 0, 2, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, *[1104.0] * 4])


def same(t, _):
    return t


def jittered(t, random):
    return t + random.uniform(0, 0.002)


def shifted(offset):
    return lambda t, random: jittered(t, random) + offset


def now_and_then(stamp):
    return lambda t, random: stamp if random.random() < 0.1 else t


def coarse(t, _):
    return round(t, 2)


def shuffled(t, random):
    return t - random.uniform(0, 0.01)


def wrapping(t, _):
    return round(t % 0.2, 6)


# The stamps of the poses or states, and of the IMU's samples.
CLOCKS = {
    "jitter": (jittered, same),
    "epoch": (shifted(1.7e9), lambda t, _: t + 1.7e9),
    "beyond ROS time": (shifted(3.9e9), lambda t, _: t + 3.9e9),
    "negative": (shifted(-50), lambda t, _: t - 50),
    "through zero": (shifted(-1.2), lambda t, _: round(t - 1.2, 6)),
    "another clock": (shifted(-1e12), same),
    "equal": (coarse, coarse),
    "out of order": (shuffled, shuffled),
    "wrapping": (wrapping, wrapping),
    "NaN": (now_and_then(math.nan), now_and_then(math.nan)),
    "infinite": (now_and_then(math.inf), now_and_then(-math.inf)),
}


def fly(folder, pose_clock, imu_clock, external_state=False, copies=2):
    """Each pose is given `copies` times, so a state does not name them all."""
    config, random = load_config(overrides={"controller": "dfbc"}), np.random.default_rng(0)
    world = World(config, 0, start=HOVERING)
    with Pilot(config, airborne=True, external_state=external_state, record=folder) as pilot:
        for tick in range(200):
            truth, sensors = world.truth, world.sensors
            for pose in list(world.poses())[:1] * copies:
                stamp = pose_clock(pose.stamp, random)
                if external_state:
                    pilot.on_state(stamp, truth.position, truth.attitude, truth.velocity)
                else:
                    pilot.on_pose(stamp, pose.position + random.normal(0, 1e-4, 3), pose.attitude)
            if tick == 152:
                pilot.configure({"control.indi_cutoff": [10, 10, 5]})
            stamp = imu_clock(sensors.stamp, random)
            world.step(pilot.step(stamp, sensors.accel, sensors.gyro, sensors.rotor_speeds))
    return folder / "bag"


@pytest.mark.parametrize("external_state", [False, True], ids=["on_pose", "on_state"])
@pytest.mark.parametrize("clocks", CLOCKS)
def test_the_flight_is_reproduced(tmp_path, clocks, external_state):
    bag = fly(tmp_path, *CLOCKS[clocks], external_state)
    status, result = command("replay", bag)
    assert (status, result["ticks"], result["notices"]) == (0, 200, [])
    assert result["max_command_difference"] == result["max_position_difference"] == 0


def without_exact_stamps(bag):
    return rewrite(bag, bag.with_name("older"), rename=lambda name: name != "/mocap/stamp" and name)


def test_an_older_bag_has_the_exact_stamps_in_its_states(tmp_path):
    bag = fly(tmp_path, jittered, same, copies=1)
    older = without_exact_stamps(bag)
    assert Bag(older).poses()["stamp"].tolist() == Bag(bag).poses()["stamp"].tolist()
    assert command("replay", older)[1]["max_command_difference"] == 0


def test_an_older_bag_that_rounded_some_says_so_and_has_lost_no_message(tmp_path):
    older = without_exact_stamps(fly(tmp_path, jittered, same))
    _, result = command("replay", older, "--out", tmp_path)
    assert 0 < result["max_command_difference"] < 0.1
    assert ["nanosecond" in notice for notice in result["notices"]] == [True]
