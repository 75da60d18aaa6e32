"""Fly RotorPy's Hummingbird through `Pilot`: a pattern for any simulator of your own.

pip install rotorpy
python examples/rotorpy_plant.py --controller dfbc
"""

import argparse
import math

import numpy as np
from rotorpy.vehicles.hummingbird_params import quad_params
from rotorpy.vehicles.multirotor import Multirotor
from scipy.spatial.transform import Rotation

from agile_control.config import load_config
from agile_control.pilot import Pilot
from agile_control.reference import load_trajectory

RATE = 500.0  # Hz
START_TIME = 2.0  # s, which leaves time for the lead-in
GRAVITY = np.array([0.0, 0.0, -9.81])


def vehicle_keys(params: dict) -> dict:
    """RotorPy's parameters as ours. The rotors' order and directions are already the same."""
    x, y, _ = params["rotor_pos"]["r1"]
    hover_speed = math.sqrt(params["mass"] * 9.81 / 4 / params["k_eta"])
    return {
        "mass": params["mass"],
        "inertia": [params["Ixx"], params["Iyy"], params["Izz"]],
        "arm_length": math.hypot(x, y),
        "arm_angle_deg": math.degrees(math.atan2(y, x)),
        "thrust_coefficient": params["k_eta"],
        "torque_coefficient": params["k_m"],
        "thrust_max": params["k_eta"] * params["rotor_speed_max"] ** 2,
        # RotorPy's drag grows with the rotor speed; ours is its value in hover.
        "drag": [4 * hover_speed * params[name] for name in ("k_d", "k_d", "k_z")],
        "lift": 4 * params["k_h"],
        "motor_time_constant": params["tau_m"],
    }


def fly(controller: str, spec: str, duration: float) -> float:
    """Hover, lead in and track. Returns the position RMSE of the tracking [m]."""
    config = load_config(overrides={"controller": controller, "vehicle": vehicle_keys(quad_params)})
    trajectory = load_trajectory(spec, config, duration=duration)
    state = {
        "x": trajectory.sample([0.0])[0, :3],
        "v": np.zeros(3),
        "q": np.array([0.0, 0.0, 0.0, 1.0]),  # RotorPy's order is xyzw
        "w": np.zeros(3),
        "wind": np.zeros(3),
        "rotor_speeds": np.full(4, config.vehicle.hover_speed),
    }
    plant = Multirotor(quad_params, state)
    control = {"cmd_motor_speeds": state["rotor_speeds"]}

    pilot = Pilot(config, airborne=True)
    pilot.follow(trajectory, start_time=START_TIME)
    errors = []
    for t in np.arange(0, START_TIME + trajectory.duration, 1 / RATE):
        acceleration = plant.statedot(state, control, 1 / RATE)["vdot"]
        accel = Rotation.from_quat(state["q"]).inv().apply(acceleration - GRAVITY)
        pilot.on_pose(t, state["x"], np.roll(state["q"], 1))
        control = {"cmd_motor_speeds": pilot.step(t, accel, state["w"], state["rotor_speeds"])}
        if pilot.mode == "track":
            errors.append(math.dist(state["x"], trajectory.sample([t - START_TIME])[0, :3]))
        state = plant.step(state, control, 1 / RATE)
    if pilot.status().failsafe:
        raise SystemExit(f"failsafe: {pilot.status().failsafe_reason}")
    return math.sqrt(np.mean(np.square(errors)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("trajectory", nargs="?", default="ellipse:plane=horizontal,v=5,a=10,n=1")
    parser.add_argument("--controller", choices=("nmpc", "dfbc"), default="nmpc")
    parser.add_argument("--duration", type=float, default=5.0, help="seconds of tracking")
    args = parser.parse_args()
    print(f"position RMSE {fly(args.controller, args.trajectory, args.duration):.4f} m")
