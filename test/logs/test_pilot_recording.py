"""A `Pilot` in somebody's own loop leaves a bag that every command takes."""

import gc

import numpy as np
import pytest
from recorded_flights import command

from agile_control.config import load_config
from agile_control.core.messages import topics
from agile_control.core.messages.request import Request
from agile_control.core.messages.status import Mode
from agile_control.logs.bag import Bag
from agile_control.pilot import Pilot
from agile_control.sim.world import World

HOVERING = np.array([0, 0, 2, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, *[1104.0] * 4])
MINE = """
from pathlib import Path

Path(__file__).with_suffix(".imported").touch()


class Mine:
    def __init__(self, config):
        self.mass = config.vehicle.mass

    def update(self, state, reference):
        below = reference.at(0.0).position[2] - state.position[2]
        return [self.mass * (9.81 + 4 * below) / 4] * 4
"""


def fly(folder, script, settings=None, external_state=False, ticks=400):
    """`script` has what to do to the pilot before some of the ticks."""
    config = load_config(overrides={"controller": "dfbc", **(settings or {})})
    world = World(config, 0, start=HOVERING)
    pilot = Pilot(config, airborne=True, external_state=external_state, record=folder)
    for tick in range(ticks):
        truth, sensors = world.truth, world.sensors
        if not external_state:
            for pose in world.poses():
                pilot.on_pose(pose.stamp, pose.position, pose.attitude)
        elif tick % 5 == 0:
            pilot.on_state(truth.stamp, truth.position, truth.attitude, truth.velocity)
        if tick in script:
            script[tick](pilot)
        world.step(pilot.step(sensors.stamp, sensors.accel, sensors.gyro, sensors.rotor_speeds))
    return pilot


@pytest.mark.parametrize("external_state", [False, True])
def test_its_flight_is_analysed_and_replayed_exactly(tmp_path, external_state):
    script = {
        150: lambda pilot: pilot.configure({"control.indi_cutoff": [10, 10, 5]}),
        200: lambda pilot: pilot.go_to([0.3, 0, 2]),
    }
    fly(tmp_path, script, external_state=external_state).close()
    status, result = command("replay", tmp_path)
    assert (status, result["ticks"], result["max_command_difference"]) == (0, 400, 0)
    _, summary = command("analyze", tmp_path, "--out", tmp_path)
    assert (summary["events"][-1]["mode"], summary["notices"]) == ("go-to", [])


def test_streamed_set_points_and_thrusts_are_replayed_exactly(tmp_path):
    def set_point(pilot):
        pilot.set_point([0.2 * (pilot.state.time - 1.3), 0, 2], velocity=[0.2, 0, 0])

    def thrust(pilot):
        assert pilot.request(Request("thrust", thrusts=np.full(4, 1.84))).accepted

    script = dict.fromkeys(range(150, 300, 5), set_point) | dict.fromkeys(
        range(300, 360, 2), thrust
    )
    fly(tmp_path, script).close()
    modes = Bag(tmp_path).table(topics.THRUST_COMMAND)["mode"]
    assert {Mode.STREAM, Mode.EXTERNAL} <= set(modes.tolist())
    status, result = command("replay", tmp_path)
    assert (status, result["max_command_difference"]) == (0, 0)


def test_a_pilot_that_is_never_closed_still_leaves_a_whole_bag(tmp_path):
    fly(tmp_path, {}, ticks=50)
    gc.collect()
    bag = Bag(tmp_path)
    assert (len(bag.table(topics.SENSORS)), bag.notices) == (50, [])


@pytest.mark.parametrize("from_the_start", [True, False])
def test_a_controller_that_only_the_bag_names_is_not_imported(cli, tmp_path, from_the_start):
    (tmp_path / "mine.py").write_text(MINE)
    mine, mark = {"controller": f"{tmp_path}/mine.py:Mine"}, tmp_path / "mine.imported"
    script = {} if from_the_start else {150: lambda pilot: pilot.configure(mine)}
    fly(tmp_path, script, mine if from_the_start else None, ticks=200).close()
    mark.unlink()
    refused = cli("replay", tmp_path)
    assert (refused.returncode, "--controller" in refused.stderr, mark.exists()) == (2, True, False)
    status, result = command(
        "replay", tmp_path, "--controller", mine["controller"], "--out", tmp_path
    )
    assert (status, result["max_command_difference"], result["changes"]) == (0, 0, {})
