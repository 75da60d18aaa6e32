"""A figure of eight on other people's simulators, with their controllers and ours.

python -m benchmarks.peers. On first use it installs crazyflow into an environment of its own, since
that brings another `casadi`.
"""

import argparse
import json
import math
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from rotorpy.controllers.quadrotor_control import SE3Control
from rotorpy.vehicles.multirotor import Multirotor
from scipy.spatial.transform import Rotation

from agile_control.config import Config, load_config
from agile_control.logs.foreign import RPM
from agile_control.pilot import Pilot
from agile_control.reference import Trajectory, from_points
from examples.rotorpy_plant import vehicle_keys

RATE, HEIGHT = 500, 3.0  # Hz, m
SETTLING, RAMP, LAPS = 1.0, 3.0, 2  # s of hover; s to reach full speed; those that are scored
LOST = 2.0  # m from the reference
TIME_LIMIT = 1800  # s, of a child process
# The nearest of RotorPy's vehicles, whose gains its controller takes, and the laps' periods [s].
VEHICLES = {
    "rotorpy": ("crazyfliebrushless", (3.0, 2.0, 1.8)),
    "cf21B_500": ("crazyfliebrushless", (6.0, 4.0, 3.0)),
    "cf2x_L250": ("crazyflie", (6.0, 4.0, 3.0)),
    "cf2x_T350": ("crazyflie", (6.0, 4.0, 3.0)),
}
CONTROLLERS = ("mellinger", "se3", "nmpc", "dfbc")
_THEIR_ROTORS = [3, 0, 1, 2]  # crazyflow's numbers of ours

State = dict[str, Any]  # as RotorPy has it


class Plant(NamedTuple):
    """`step` takes rotor speeds, or for crazyflow's own controller a set-point."""

    keys: dict[str, Any]
    step: Callable[[np.ndarray], State]


def hovering(speed: float) -> State:
    """Level and at rest."""
    still = {name: np.zeros(3) for name in ("v", "w", "wind")}
    pose = {"x": np.array([0.0, 0.0, HEIGHT]), "q": np.array([0.0, 0.0, 0.0, 1.0])}
    return still | pose | {"rotor_speeds": np.full(4, speed)}


def rotorpy_plant(parameters: dict[str, Any]) -> Plant:
    """RotorPy's vehicle with its aerodynamics."""
    keys = vehicle_keys(parameters)
    state = hovering(load_config(overrides={"vehicle": keys}).vehicle.hover_speed)
    vehicle = Multirotor(parameters, state)

    def step(speeds: np.ndarray) -> State:
        state.update(vehicle.step(state, {"cmd_motor_speeds": speeds}, 1 / RATE))
        return dict(state)

    return Plant(keys, step)


@contextmanager
def crazyflow_plant(python: Path, drone: str, own_controller: bool) -> Iterator[Plant]:
    """Its rotors' polynomials become our coefficients at hover, and its lag that of speeding up."""
    script, mode = (
        Path(__file__).with_name("crazyflow_plant.py"),
        "state" if own_controller else "rotor_vel",
    )
    words = ["timeout", TIME_LIMIT, python, "-IWignore", script, drone, mode, RATE, HEIGHT]
    pipe = subprocess.PIPE
    with subprocess.Popen(
        [*map(str, words)], stdin=pipe, stdout=pipe, text=True, bufsize=1
    ) as child:
        given = json.loads(child.stdout.readline())
        hover, (rise, square, *_) = given["hover"], given["rotor_dyn_coef"]
        thrust, torque = (
            np.polyval(given[name][::-1], hover) / (hover * RPM) ** 2
            for name in ("rpm2thrust", "rpm2torque")
        )
        top = np.roots(np.subtract(given["rpm2thrust"], [given["thrust_max"], 0, 0])[::-1]).max()
        keys = {
            "mass": given["mass"],
            "inertia": np.diag(given["J"]),
            "arm_length": math.sqrt(2) * given["L"],
            "arm_angle_deg": 45.0,
            "thrust_coefficient": thrust,
            "torque_coefficient": torque,
            "thrust_min": given["thrust_min"],
            "thrust_max": thrust * (top * RPM) ** 2,
            "drag": -np.diag(given["drag_matrix"]),
            "lift": 0.0,
            "motor_time_constant": 1 / (rise + 2 * square * hover),
            "rotor_inertia": given["prop_inertia"],
        }

        def step(command: np.ndarray) -> State:
            sent = command if own_controller else command[np.argsort(_THEIR_ROTORS)] / RPM
            print(json.dumps(sent.tolist()), file=child.stdin)
            *motion, rpm = map(np.array, json.loads(child.stdout.readline()))
            return dict(zip("xvqw", motion, strict=True), rotor_speeds=rpm[_THEIR_ROTORS] * RPM)

        yield Plant(keys, step)


def eight(period: float, config: Config) -> Trajectory:
    """2 m by 1 m, from rest. It goes on for a while after the laps that are scored."""
    time = np.arange(0, RAMP + LAPS * period + 1, 0.005)
    share = np.minimum(time / RAMP, 1)
    gone = RAMP * share**4 * (2.5 - 3 * share + share**2) + np.maximum(time - RAMP, 0)
    phase = 2 * np.pi * gone / period
    path = np.column_stack([np.sin(phase), 0.5 * np.sin(2 * phase), HEIGHT + 0 * time])
    velocity = np.gradient(path, time, axis=0, edge_order=2)
    return from_points(time, path, velocity, config=config, name=f"eight in {period:g} s")


def se3(config: Config, nearest: dict[str, Any]) -> SE3Control:
    """RotorPy's controller, told the same of the vehicle as ours are."""
    vehicle = config.vehicle
    scale = vehicle.arm_length / np.linalg.norm(nearest["rotor_pos"]["r1"])
    told = dict(zip(("Ixx", "Iyy", "Izz"), vehicle.inertia, strict=True), mass=vehicle.mass)
    told |= {"k_eta": vehicle.thrust_coefficient, "k_m": vehicle.torque_coefficient}
    told["rotor_pos"] = {name: scale * place for name, place in nearest["rotor_pos"].items()}
    return SE3Control(nearest | told)


def fly(plant: Plant, controller: str, period: float, nearest: dict[str, Any]) -> float:
    """The position RMSE [m]; infinite if it strays or gives up.

    Theirs get the true state. Ours estimate it, from poses and an IMU without noise.
    """
    is_ours = controller in ("nmpc", "dfbc")
    config = load_config(
        overrides={"vehicle": plant.keys, "controller": controller if is_ours else "dfbc"}
    )
    trajectory = eight(period, config)
    times = np.arange(0, SETTLING + RAMP + LAPS * period, 1 / RATE)
    wanted = trajectory.sample(np.maximum(times - SETTLING, 0))
    state = before = hovering(config.vehicle.hover_speed)
    if is_ours:
        pilot = Pilot(config, airborne=True)
        pilot.follow(trajectory, start_time=1 + SETTLING)
    theirs, errors = se3(config, nearest), []
    for t, row in zip(times, wanted, strict=True):
        if is_ours:
            felt = (state["v"] - before["v"]) * RATE + [0, 0, 9.81]
            accel = Rotation.from_quat(state["q"]).inv().apply(felt)
            pilot.on_pose(1 + t, state["x"], np.roll(state["q"], 1))
            command = pilot.step(1 + t, accel, state["w"], state["rotor_speeds"])
        elif controller == "se3":
            flat = {"x": row[:3], "x_dot": row[3:6], "x_ddot": row[6:9], "yaw": 0, "yaw_dot": 0}
            command = theirs.update(t, state, flat)["cmd_motor_speeds"]
        else:
            command = np.array([*row[:9], 0, 0, 0, 1, 0, 0, 0])
        errors.append(math.dist(state["x"], row[:3]))
        if not errors[-1] < LOST:
            return math.inf
        before, state = state, plant.step(command)
    if is_ours and pilot.status().failsafe:
        return math.inf
    return math.sqrt(np.mean(np.square(errors)[times >= SETTLING + RAMP]))


def crazyflow_python(folder: Path) -> Path:
    """That of crazyflow's environment, which is made if it is missing."""
    if not any(folder.glob("lib/*/site-packages/crazyflow")):
        subprocess.run([sys.executable, "-m", "venv", folder], check=True, timeout=TIME_LIMIT)
        install = [folder / "bin" / "pip", "install", "--quiet", "crazyflow~=0.4.0"]
        subprocess.run(install, check=True, timeout=TIME_LIMIT)
    return folder / "bin" / "python"


def score(name: str, controller: str, period: float, environment: Path) -> float:
    """Of one flight; NaN where that controller has no such vehicle."""
    nearest = import_module(f"rotorpy.vehicles.{VEHICLES[name][0]}_params").quad_params
    if name != "rotorpy":
        with crazyflow_plant(crazyflow_python(environment), name, controller == "mellinger") as one:
            return fly(one, controller, period, nearest)
    if controller == "mellinger":
        return math.nan
    return fly(rotorpy_plant(nearest), controller, period, nearest)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--vehicles", nargs="+", choices=VEHICLES, default=list(VEHICLES))
    add("--controllers", nargs="+", choices=CONTROLLERS, default=CONTROLLERS)
    add("--environment", type=Path, default=Path(sys.prefix) / "crazyflow", metavar="DIR")
    args = parser.parse_args()
    print("| Vehicle | Period [s] |", " | ".join(f"{name} [mm]" for name in args.controllers), "|")
    for name in args.vehicles:
        for period in VEHICLES[name][1]:
            scores = [score(name, one, period, args.environment) for one in args.controllers]
            cells = [
                f"{1000 * one:.0f}".replace("inf", "lost").replace("nan", "") for one in scores
            ]
            print(f"| {name} | {period:g} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
