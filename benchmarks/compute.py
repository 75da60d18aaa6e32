"""The flight code's steps and the simulator's rate, beside RotorPy's."""

import json
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable
from time import perf_counter

import numpy as np
from rotorpy.controllers.quadrotor_control import SE3Control
from rotorpy.trajectories.circular_traj import ThreeDCircularTraj
from rotorpy.vehicles.hummingbird_params import quad_params
from rotorpy.vehicles.multirotor import Multirotor

from agile_control.config import load_config
from agile_control.pilot import Pilot
from agile_control.reference import load_trajectory
from agile_control.sim.lockstep import state_on_reference
from agile_control.sim.world import World
from benchmarks.results import Figure, Row

ROUNDS = 5  # everything takes turns, so that a slow spell of the computer falls on all alike
FEASIBLE = "ellipse:plane=horizontal,v=10,a=20,n=2"
INFEASIBLE = (
    "ellipse:plane=horizontal,v=20,a=60,n=1",
    "ellipse:plane=vertical,v=15,a=50,n=2",
    "ellipse:plane=horizontal,v=5,a=40,n=5",
    "track:lemniscate-c",
    "track:vertical-loop-c",
)
FLIGHT_TIME = 10.0  # s
ROTORPY_TIME = 2.0  # s
MICROSECONDS = 1e6

Samples = dict[str, list[float]]


def run() -> list[Row]:
    times: dict[str, Samples] = defaultdict(lambda: defaultdict(list))
    for turn in range(ROUNDS):
        fly_rotorpy(times["rotorpy"])
        for controller in ("dfbc", "nmpc"):
            fly_pilot(FEASIBLE, controller, "default", times[controller])
            times[controller]["rate"].append(sim_rate(controller))
        for preset in ("default", "paper"):
            fly_pilot(INFEASIBLE[turn], "nmpc", preset, times[preset])

    def duration(what: str, flight: str, name: str) -> Figure:
        return Figure.of(what, "µs", MICROSECONDS * np.array(times[flight][name]))

    def rate(what: str, flight: str) -> Figure:
        return Figure.of(what, "s/s", times[flight]["rate"], higher_is_better=True)

    update = duration("RotorPy's controller", "rotorpy", "step")
    peer_rate = rate("RotorPy", "rotorpy")
    nmpc = duration("NMPC step, references included", "nmpc", "solve")
    return [
        Row(duration("`Pilot.step` with DFBC", "dfbc", "step"), update, at_most=0.2),
        Row(duration("The same with `on_pose`, the EKF's update", "dfbc", "with pose"), update),
        Row(nmpc, update, at_most=1.0),
        Row(nmpc, duration("acados's own time", "nmpc", "acados"), at_most=1.2),
        Row(duration("`Pilot.step` with an NMPC step in it", "nmpc", "with solve"), update),
        *(
            Row(
                duration(f"NMPC step on infeasible references, `{preset}`: p99", preset, "solve"),
                Figure("its median", "µs", duration("", preset, "solve").median),
                at_most=4.0,
                tail=True,
            )
            for preset in ("default", "paper")
        ),
        Row(rate("`sim --state truth` with DFBC", "dfbc"), peer_rate, at_least=30),
        Row(rate("`sim --state truth` with NMPC", "nmpc"), peer_rate, at_least=10),
    ]


def fly_pilot(spec: str, controller: str, preset: str, times: Samples) -> None:
    """Time the public calls in closed loop, on noisy sensors with the EKF."""
    config = load_config(overrides={"controller": controller}, preset=preset)
    trajectory = load_trajectory(spec, config, duration=FLIGHT_TIME, ground=False)
    world = World(config, 0, (), start=state_on_reference(trajectory, config))
    pilot = Pilot(config, airborne=True)
    pilot.follow(trajectory, start_time=world.stamp)
    solves = times["solve"]
    if nmpc := pilot.controller.outer.nmpc:
        nmpc.solve = _timed(nmpc.solve, solves)
    for _ in range(int(trajectory.duration * config.sample_rate)):
        poses, sensors, solved = world.poses(), world.sensors, len(solves)
        arguments = sensors.stamp, sensors.accel, sensors.gyro, sensors.rotor_speeds
        before_poses = perf_counter()
        for pose in poses:
            pilot.on_pose(pose.stamp, pose.position, pose.attitude)
        before = perf_counter()
        speeds = pilot.step(*arguments)
        after = perf_counter()
        times["step"].append(after - before)
        if poses:
            times["with pose"].append(after - before_poses)
        if len(solves) > solved:
            times["with solve"].append(after - before)
            times["acados"].append(nmpc.solve_time)
        world.step(speeds)
    if spec == FEASIBLE and (status := pilot.status()).failsafe:
        raise RuntimeError(f"{controller} left {spec}: {status.failsafe_reason}")


def _timed(call: Callable[..., bool], durations: list[float]) -> Callable[..., bool]:
    def timed(*arguments: object) -> bool:
        before = perf_counter()
        result = call(*arguments)
        durations.append(perf_counter() - before)
        return result

    return timed


def fly_rotorpy(times: Samples) -> None:
    """RotorPy's plant and controller in the leanest loop: no sensors, wind or log."""
    period = 1 / load_config().sample_rate
    circle = ThreeDCircularTraj(radius=np.array([3, 3, 0]), freq=np.array([0.2, 0.2, 0]))
    start = circle.update(0.0)
    hover_speed = np.sqrt(quad_params["mass"] * 9.81 / 4 / quad_params["k_eta"])
    state = {"x": start["x"], "v": start["x_dot"], "q": np.array([0.0, 0.0, 0.0, 1.0])}
    state |= {"w": np.zeros(3), "wind": np.zeros(3), "rotor_speeds": np.full(4, hover_speed)}
    plant, controller = Multirotor(quad_params, state), SE3Control(quad_params)
    began = perf_counter()
    for t in np.arange(0.0, ROTORPY_TIME, period):
        reference = circle.update(t)
        before = perf_counter()
        control = controller.update(t, state, reference)
        times["step"].append(perf_counter() - before)
        state = plant.step(state, control, period)
    times["rate"].append(ROTORPY_TIME / (perf_counter() - began))


def sim_rate(controller: str) -> float:
    """The `realtime_factor` of the command itself, which records a bag as it flies."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "agile_control", "sim", FEASIBLE, "--state", "truth"]
        command += ["--controller", controller, "--out", folder, "--json"]
        finished = subprocess.run(command, capture_output=True, timeout=1800)
    if finished.returncode:
        raise RuntimeError(f"sim failed:\n{finished.stderr.decode()}")
    return json.loads(finished.stdout)["realtime_factor"]
