"""The flight code's steps and the simulator's rate, beside RotorPy's."""

import json
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable
from time import perf_counter
from typing import Any
from unittest.mock import patch

import numpy as np
from rotorpy.controllers.quadrotor_control import SE3Control
from rotorpy.trajectories.circular_traj import ThreeDCircularTraj
from rotorpy.vehicles.hummingbird_params import quad_params
from rotorpy.vehicles.multirotor import Multirotor

from agile_control.config import load_config
from agile_control.control.allocation import Allocator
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
        fly_pilot(INFEASIBLE[turn], "dfbc", "default", times["saturated"])
        for preset in ("default", "paper"):
            fly_pilot(INFEASIBLE[turn], "nmpc", preset, times[preset])

    def duration(what: str, flight: str, name: str) -> Figure:
        return Figure.of(what, "µs", MICROSECONDS * np.array(times[flight][name]))

    def rate(what: str, flight: str) -> Figure:
        return Figure.of(what, "s/s", times[flight]["rate"], higher_is_better=True)

    update = duration("RotorPy's controller", "rotorpy", "step")
    peer_rate = rate("RotorPy", "rotorpy")
    ticks = (
        ("A DFBC tick", "dfbc", "step", None),
        ("A DFBC tick with the EKF's update", "dfbc", "with pose", 0.2),
        ("The same with the rotors saturated", "saturated", "with pose and QP", None),
        ("A tick with an NMPC step, preparation added", "nmpc", "with solve", 0.8),
        ("From a new state to the NMPC's thrusts", "nmpc", "state to thrusts", None),
    )
    return [
        *(Row(duration(*tick), update, at_most=target) for *tick, target in ticks),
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
        Row(rate("`sim --state truth` with NMPC", "nmpc"), peer_rate, at_least=18),
    ]


def fly_pilot(spec: str, controller: str, preset: str, times: Samples) -> None:
    """Time the public calls in closed loop, in the `lab` world with the EKF."""
    overrides = {"controller": controller, "simulation.world": "lab"}
    config = load_config(overrides=overrides, preset=preset)
    trajectory = load_trajectory(spec, config, duration=FLIGHT_TIME, ground=False)
    world = World(config, 0, (), start=state_on_reference(trajectory, config))
    pilot = Pilot(config, airborne=True)
    pilot.follow(trajectory, start_time=world.stamp)
    answers, preparations, solves, allocations = [], [], [], []
    if nmpc := pilot.controller.outer.nmpc:
        pilot.controller.step = _timed(pilot.controller.step, answers)
        nmpc.prepare, nmpc.solve = _timed(nmpc.prepare, preparations), _timed(nmpc.solve, solves)
    with patch.object(Allocator, "allocate", _timed(Allocator.allocate, allocations)):
        for _ in range(int(trajectory.duration * config.sample_rate)):
            poses, sensors = world.poses(), world.sensors
            arguments = sensors.stamp, sensors.accel, sensors.gyro, sensors.rotor_speeds
            before = perf_counter()
            for pose in poses:
                pilot.on_pose(pose.stamp, pose.position, pose.attitude)
            speeds = pilot.step(*arguments)
            took = perf_counter() - before
            times["step"].append(took)
            if poses:
                times["with pose and QP" if allocations else "with pose"].append(took)
            if solves:
                times["with solve"].append(took + sum(preparations))
                times["solve"].append(solves.pop() + sum(preparations))
                times["state to thrusts"].append(answers[-1])
                preparations.clear()
            allocations.clear()
            world.step(speeds)
            if not pilot.thrust_command.airborne and pilot.status().failsafe:
                break
    if spec == FEASIBLE and (status := pilot.status()).failsafe:
        raise RuntimeError(f"{controller} left {spec}: {status.failsafe_reason}")


def _timed(call: Callable[..., Any], durations: list[float]) -> Callable[..., Any]:
    def timed(*arguments: object) -> Any:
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
