"""What can be wrong in a study flight. A condition changes the simulation, never the controller."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from agile_control.config.vehicle import VehicleConfig
from agile_control.sim.faults import Fault

DISTURBANCE_START, DISTURBANCE_LENGTH = 5.0, 5.0  # s
ROTOR_TO_YAW_INERTIA = 5e-6 / 0.0043  # an estimate for 5-inch rotors on the paper's vehicle


@dataclass(frozen=True)
class Condition:
    """Keys to override, faults to provoke, and where the controllers get their state."""

    overrides: dict[str, Any] = field(default_factory=dict)
    faults: tuple[Fault, ...] = ()
    state: Literal["ekf", "truth"] = "truth"
    start: Literal["ground", "reference"] = "reference"


LAB = Condition({"simulation.world": "lab"}, state="ekf", start="ground")
IDEAL = Condition({"simulation.world": "ideal"}, state="ekf", start="ground")


def paper_conditions(plant: VehicleConfig) -> dict[str, Condition]:
    """The 20 conditions of the robustness study, as changes to a simulated vehicle."""
    changes = {f"drag+{share}": _drag(plant, 1 + share / 100) for share in (50, 100)}
    changes |= {f"mass{share:+}": _scaled(plant, 1 + share / 100, "mass") for share in (-30, 30)}
    changes |= {f"cog{share}": _shifted(plant, share / 100) for share in (10, 15)}
    changes |= {f"ct{share:+}": _thrust(plant, 1 + share / 100) for share in (-30, 30)}
    for share in (-30, 30):
        changes[f"cq{share:+}"] = _scaled(plant, 1 + share / 100, "torque_coefficient")
    conditions = {"baseline": Condition()} | {name: Condition(c) for name, c in changes.items()}
    for name, values in (("force", (5, 10, 15)), ("moment", (0.1, 0.2, 0.3))):
        for value in values:
            fault = Fault(name, DISTURBANCE_START, DISTURBANCE_LENGTH, float(value))
            conditions[f"{name}{value}"] = Condition(faults=(fault,))
    for delay in (10, 30, 50):
        conditions[f"latency{delay}"] = Condition({"simulation.state_delay": delay / 1000})
    return conditions


def realistic(plant: VehicleConfig, wind: bool = True) -> Condition:
    """The EKF in the loop and everything wrong at once, each error with its harder sign."""
    overrides = {
        **_scaled(plant, 1.05, "mass"),
        **_thrust(plant, 0.95),
        **_drag(plant, 1.2),
        **_scaled(plant, 1.2, "inertia"),
        **_scaled(plant, 1.3, "motor_time_constant"),
        **_shifted(plant, 0.03),
        "plant.rotor_inertia": plant.rotor_inertia or ROTOR_TO_YAW_INERTIA * plant.inertia[2],
        "sensors.mocap_latency": 0.01,
        "simulation.command_delay": 0.005,
        "simulation.battery": {"charge": 0.9, "sag": 0.08, "hover_time": 600.0},
    }
    if wind:
        overrides |= {"simulation.wind": (2.4, 1.8, 0.0), "simulation.gust": 1.0}
    return Condition(overrides, state="ekf")


def _scaled(plant: VehicleConfig, factor: float, *keys: str) -> dict[str, Any]:
    return {f"plant.{key}": np.multiply(getattr(plant, key), factor).tolist() for key in keys}


def _drag(plant: VehicleConfig, factor: float) -> dict[str, Any]:
    return _scaled(plant, factor, "drag", "lift", "rotor_drag", "body_drag")


def _thrust(plant: VehicleConfig, factor: float) -> dict[str, Any]:
    # The limits follow the coefficient, which leaves the range of rotor speeds as it was.
    return _scaled(plant, factor, "thrust_coefficient", "thrust_min", "thrust_max")


def _shifted(plant: VehicleConfig, share_of_arm: float) -> dict[str, Any]:
    x, y, z = plant.centre_of_gravity
    return {"plant.centre_of_gravity": (x + share_of_arm * plant.arm_length, y, z)}
