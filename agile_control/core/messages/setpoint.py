"""What a controller in another node sends."""

from dataclasses import dataclass

from agile_control.core.messages.fields import Array, scalar, vector


@dataclass(slots=True)
class ThrustSetpoint:
    """Rotor thrusts, or collective thrust and body rates, for the inner loop to follow."""

    stamp: float = scalar(0.0, "s, of the state that it answers; for the sender's own records")
    thrusts: Array = vector(4, "N a rotor; ignored with use_body_rate")
    use_body_rate: bool = scalar(False, "follow collective and body_rate in place of thrusts")
    collective: float = scalar(0.0, "N, of all four rotors")
    body_rate: Array = vector(3, "rad/s, body")
