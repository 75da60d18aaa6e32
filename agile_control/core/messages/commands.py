"""What a controller asks of the inner loop, and the inner loop of the board."""

import math
from dataclasses import dataclass

from agile_control.core.messages.fields import IDENTITY, Array, scalar, vector


@dataclass(slots=True)
class ThrustCommand:
    """The outer controller's answer to one state."""

    stamp: float = scalar(0.0, "s, of the state that it answers")
    armed: bool = scalar(False, "the rotors may turn")
    airborne: bool = scalar(False, "off the ground, so disturbances can be measured")
    mode: int = scalar(0, "flight mode, numbered as in Status")
    thrusts: Array = vector(4, "N a rotor, by the vehicle file's thrust coefficient")
    body_rate: Array = vector(3, "rad/s, body, set point of the PID inner loop or the board's")
    reference_position: Array = vector(3, "m, world, as the user gave it")
    reference_attitude: Array = vector(IDENTITY, "wxyz, of that reference, by flatness")
    external_force: Array = vector(3, "N, world, all that the vehicle file does not explain")
    external_torque: Array = vector(3, "N m, body, all but the thrusts' torque; they allow for it")
    thrust_share: float = scalar(1.0, "thrust really available, over the vehicle file's")
    solve_time: float = scalar(0.0, "s, reported by acados; 0 on a tick with no solve")
    fallback: bool = scalar(False, "DFBC is flying in place of the chosen controller")
    gentle: bool = scalar(False, "the loop has oscillated, so the gains are lowered")
    inertia_factors: Array = vector(
        (1, 1, 1), "the inertia found in an oscillation, over the file's"
    )

    @property
    def is_on_three_rotors(self) -> bool:
        """Whether one is lost. No thrust is then free of torque, so `thrust_share` is 0."""
        return not self.thrust_share


@dataclass(slots=True)
class RotorCommand:
    """The inner loop's answer to one board sample."""

    stamp: float = scalar(0.0, "s, of the board sample")
    armed: bool = scalar(False, "the rotors may turn")
    speeds: Array = vector(4, "rad/s")
    command_stamp: float = scalar(0.0, "s, of the newest thrust command seen")
    state_stamp: float = scalar(0.0, "s, of the newest state seen")
    thrust: float = scalar(0.0, "N, collective, for a board that takes thrust and body rates")
    body_rate: Array = vector(3, "rad/s, body, for such a board")
    felt_thrust: float = scalar(math.nan, "N, collective, by the accelerometer; NaN if unknown")


@dataclass(slots=True)
class ThrustSetpoint:
    """Rotor thrusts, or collective thrust and body rates, for the inner loop to follow."""

    stamp: float = scalar(0.0, "s, of the state that it answers; for the sender's own records")
    thrusts: Array = vector(4, "N a rotor; ignored with use_body_rate")
    use_body_rate: bool = scalar(False, "follow collective and body_rate in place of thrusts")
    collective: float = scalar(0.0, "N, of all four rotors")
    body_rate: Array = vector(3, "rad/s, body")
