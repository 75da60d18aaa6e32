"""`Pilot` as someone else's simulator calls it."""

import importlib.util
import math
import re
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest
from commander_rig import circle, config_with

from agile_control.errors import InputError
from agile_control.pilot import Pilot
from agile_control.sim.world import World

LEVEL, STILL, WEIGHT = (1, 0, 0, 0), (0, 0, 0), (0, 0, 9.81)


class Stranger:
    """Its clock starts at zero, it has no floor or battery, and it passes lists and tuples."""

    def __init__(self, config, position, rate=500, pose_every=1):
        hover = config.vehicle.hover_speed
        start = np.array([*position, *LEVEL, *STILL, *STILL, *[hover] * 4], dtype=float)
        self.world = World(config.updated({"sample_rate": rate}), start=start, ideal=True)
        self.plant, self.pilot = self.world.plant, Pilot(config, airborne=True)
        self.ticks, self.rate, self.pose_every = 0, rate, pose_every

    @property
    def t(self):
        return self.ticks / self.rate

    def run_to(self, end):
        plant, pilot = self.plant, self.pilot
        while self.t < end:
            if self.ticks % self.pose_every == 0:
                pilot.on_pose(self.t, plant.position.tolist(), tuple(plant.attitude))
            speeds = pilot.step(
                self.t,
                plant.specific_force.tolist(),
                tuple(plant.body_rate),
                list(plant.rotor_speeds),
            )
            self.world.step(speeds)
            self.ticks += 1
        return self

    def error(self, trajectory, start_time):
        return math.dist(self.plant.position, trajectory.sample([self.t - start_time])[0, :3])


def test_it_holds_the_measured_rotor_speeds_before_the_first_pose():
    pilot, measured = Pilot(config_with(), airborne=True), [1000, 1100, 1200, 1300]
    for tick in range(600):
        assert pilot.step(tick / 500, WEIGHT, STILL, measured).tolist() == measured
    assert pilot.mode == "hover"


def test_on_the_ground_it_spins_nothing_until_it_is_armed():
    pilot = Pilot(config_with())
    assert not pilot.step(0.0, WEIGHT, STILL, [0] * 4).any()
    with pytest.raises(InputError, match="arm was refused: no mocap pose"):
        pilot.arm()


@pytest.mark.parametrize("position", [(0, 0, 0), (3, -2, 1.5), (1, 1, -4)])
def test_it_hovers_at_the_first_pose_wherever_that_is(position):
    stranger = Stranger(config_with(), position).run_to(2.0)
    assert stranger.pilot.mode == "hover"
    assert math.dist(stranger.plant.position, position) < 0.005


@pytest.mark.parametrize("controller", ["dfbc", "nmpc"])
@pytest.mark.parametrize(("rate", "pose_every"), [(100, 1), (333, 3), (1000, 20)])
def test_it_tracks_from_the_start_time_at_any_sample_rate(controller, rate, pose_every):
    config = config_with(controller=controller)
    lap = circle(config)
    stranger = Stranger(config, lap.sample([0.0])[0, :3], rate, pose_every)
    stranger.pilot.follow(lap, start_time=2.0)
    assert stranger.run_to(1.98).pilot.mode != "track"
    assert stranger.run_to(2.02).pilot.mode == "track"
    assert stranger.run_to(3.5).error(lap, 2.0) < 0.05
    assert stranger.run_to(6.0).pilot.mode == "hover"
    assert not stranger.pilot.status().failsafe


def test_it_leads_in_by_itself_to_a_trajectory_below_zero():
    config = config_with()
    lap = circle(config).shifted([0, 0, -9])
    stranger = Stranger(config, (0, 0, 0)).run_to(0.5)
    stranger.pilot.follow(lap)
    assert stranger.run_to(0.6).pilot.mode == "lead-in"
    start = stranger.pilot.track_start
    assert stranger.run_to(start + 1.0).error(lap, start) < 0.03


def test_a_start_time_too_near_for_a_lead_in_is_still_kept():
    config = config_with()
    lap = circle(config, 4.0)
    stranger = Stranger(config, lap.sample([0.0])[0, :3])
    stranger.pilot.follow(lap, start_time=0.1)
    assert stranger.run_to(4.0).error(lap, 0.1) < 0.05
    assert stranger.pilot.mode == "track"


def test_the_speeds_that_it_returns_are_the_callers_to_keep():
    pilot = Pilot(config_with(), airborne=True)
    first = pilot.step(0.0, WEIGHT, STILL, [1000] * 4)
    pilot.step(0.002, WEIGHT, STILL, [1200] * 4)
    assert first.tolist() == [1000] * 4


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((0.0, 9.81, STILL, [0] * 4), "accel must be 3 numbers"),
        ((0.0, WEIGHT, STILL, [0] * 3), "rotor_speeds must be 4 numbers"),
        ((0.0, WEIGHT, "abc", [0] * 4), "gyro must be 3 numbers"),
    ],
)
def test_an_argument_of_the_wrong_shape_is_named(arguments, words):
    with pytest.raises(InputError, match=words):
        Pilot(config_with(), airborne=True).step(*arguments)


@pytest.mark.parametrize("external_state", [False, True])
def test_it_flies_from_the_ground_on_noiseless_sensors_and_no_rotor_speeds(external_state):
    config = config_with()
    world = World(config, ideal=True)
    plant, pilot = world.plant, Pilot(config, external_state=external_state)

    def run(seconds):
        for _ in range(round(seconds * config.sample_rate)):
            pose = world.stamp, plant.position, plant.attitude
            pilot.on_state(*pose, plant.velocity) if external_state else pilot.on_pose(*pose)
            imu = plant.specific_force, plant.body_rate
            world.step(pilot.step(world.stamp, *imu, [math.nan] * 4))

    run(0.6)
    pilot.arm()
    pilot.takeoff()
    pilot.go_to([1, 0, 1], heading=0.5)
    run(5.0)
    assert math.dist(plant.position, [1, 0, 1]) < 0.02
    pilot.land()
    run(5.0)
    assert (pilot.mode, pilot.status().failsafe) == ("disarmed", 0)


def test_only_kill_is_taken_while_the_backup_flies():
    stranger = Stranger(config_with(), (0, 0, 3)).run_to(0.2)
    pilot = stranger.pilot
    pilot.controller.outer.step = lambda state, command, *_: command.thrusts.fill(math.nan)
    stranger.run_to(0.5)
    with pytest.raises(InputError, match="backup is landing"):
        pilot.hover()
    pilot.kill()
    assert stranger.run_to(0.51).pilot.mode == "killed"


def test_a_state_of_the_wrong_shape_is_named():
    pilot = Pilot(config_with(), external_state=True)
    with pytest.raises(InputError, match="velocity must be 3 numbers"):
        pilot.on_state(0.0, STILL, LEVEL, 0.0)


def test_the_manuals_example_runs_and_its_names_exist():
    page = (Path(__file__).parents[1] / "docs/python.md").read_text()
    scope = {}
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], scope)
    assert scope["speeds"] == pytest.approx(scope["rotor_speeds"], rel=0.3)
    for module, section in re.findall(r"^## `([\w.]+)`\n(.*?)(?=^## |\Z)", page, re.S | re.M):
        owner = scope["pilot"] if module.endswith("pilot") else importlib.import_module(module)
        cells = "".join(re.findall(r"^\| (`.*?) \|", section, re.M))
        names = re.findall(r"`([\w.]+)[^`]*`", cells)
        assert names
        for name in names:
            assert attrgetter(name)(owner) is not None


def test_a_file_name_in_place_of_a_trajectory_is_named():
    with pytest.raises(InputError, match="load_trajectory"):
        Pilot(config_with(), airborne=True).follow("lap.csv")


def test_stamps_may_count_from_the_epoch():
    config, epoch = config_with(), 1.8e9
    lap = circle(config)
    stranger = Stranger(config, lap.sample([0.0])[0, :3])
    stranger.ticks = round(epoch * stranger.rate)
    stranger.pilot.follow(lap, start_time=epoch + 2.0)
    assert stranger.run_to(epoch + 3.5).error(lap, epoch + 2.0) < 0.05


@pytest.mark.parametrize("controller", ["dfbc", "nmpc"])
def test_the_example_flies_rotorpys_plant(controller):
    pytest.importorskip("rotorpy")
    path = Path(__file__).parents[1] / "examples" / "rotorpy_plant.py"
    spec = importlib.util.spec_from_file_location("rotorpy_plant", path)
    example = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(example)
    assert example.fly(controller, "ellipse:plane=horizontal,v=5,a=10,n=1", duration=1.5) < 0.03
