"""What can be wrong in a study flight. A condition changes the simulation, never the controller."""

from typing import Any, Literal, NamedTuple

import numpy as np

from agile_control.config.vehicle import VehicleConfig
from agile_control.sim.faults import Fault

DISTURBANCE_START, DISTURBANCE_LENGTH = 5.0, 5.0  # s
ROTOR_TO_YAW_INERTIA = 5e-6 / 0.0043  # an estimate for 5-inch rotors on the paper's vehicle
_DRAG = ("drag", "lift", "rotor_drag", "body_drag")
# The limits follow the coefficient, which leaves the range of rotor speeds as it was.
_THRUST = ("thrust_coefficient", "thrust_min", "thrust_max")


class Condition(NamedTuple):
    """Keys to override, faults to provoke, and where the controllers get their state."""

    overrides: dict[str, Any]
    faults: tuple[Fault, ...] = ()
    state: Literal["ekf", "truth"] = "truth"
    start: Literal["ground", "reference"] = "reference"


def all_conditions(plant: VehicleConfig) -> dict[str, Condition]:
    """By name, as changes to a simulated vehicle. `realistic` has each error's harder sign."""
    wrong = {
        **_scaled(plant, 1.05, "mass"),
        **_scaled(plant, 0.95, *_THRUST),
        **_scaled(plant, 1.2, *_DRAG, "inertia"),
        **_scaled(plant, 1.3, "motor_time_constant"),
        **_shifted(plant, 0.03),
        "plant.rotor_inertia": plant.rotor_inertia or ROTOR_TO_YAW_INERTIA * plant.inertia[2],
        "sensors.mocap_latency": 0.01,
        "simulation.command_delay": 0.005,
        "simulation.battery": {"charge": 0.9, "sag": 0.08, "hover_time": 600.0},
    }
    wind = {"simulation.wind": (2.4, 1.8, 0.0), "simulation.gust": 1.0}
    return {
        "lab": Condition({"simulation.world": "lab"}, state="ekf", start="ground"),
        "ideal": Condition({"simulation.world": "ideal"}, state="ekf", start="ground"),
        "realistic": Condition(wrong | wind, state="ekf"),
        "calm": Condition(wrong, state="ekf"),
    } | paper_conditions(plant)


def paper_conditions(plant: VehicleConfig) -> dict[str, Condition]:
    """The 20 of the robustness study."""

    def scaled(name: str, shares: tuple[int, int], *keys: str) -> dict[str, Condition]:
        return {f"{name}{n:+}": Condition(_scaled(plant, 1 + n / 100, *keys)) for n in shares}

    def pushed(name: str, value: float) -> Condition:
        return Condition({}, (Fault(name, DISTURBANCE_START, DISTURBANCE_LENGTH, float(value)),))

    return {
        "baseline": Condition({}),
        **scaled("drag", (50, 100), *_DRAG),
        **scaled("mass", (-30, 30), "mass"),
        **{f"cog{share}": Condition(_shifted(plant, share / 100)) for share in (10, 15)},
        **scaled("ct", (-30, 30), *_THRUST),
        **scaled("cq", (-30, 30), "torque_coefficient"),
        **{f"force{value}": pushed("force", value) for value in (5, 10, 15)},
        **{f"moment{value}": pushed("moment", value) for value in (0.1, 0.2, 0.3)},
        **{f"latency{ms}": Condition({"simulation.state_delay": ms / 1000}) for ms in (10, 30, 50)},
    }


def _scaled(plant: VehicleConfig, factor: float, *keys: str) -> dict[str, Any]:
    return {f"plant.{key}": np.multiply(getattr(plant, key), factor) for key in keys}


def _shifted(plant: VehicleConfig, share_of_arm: float) -> dict[str, Any]:
    x, y, z = plant.centre_of_gravity
    return {"plant.centre_of_gravity": (x + share_of_arm * plant.arm_length, y, z)}
