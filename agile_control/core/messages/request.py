"""What a user asks of the commander. With the sensors, these are all that a replay needs."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from agile_control.core.messages.fields import Array, scalar, vector

_UNKNOWN = (math.nan,) * 4


@dataclass(slots=True)
class Request:
    """One command. The commander fills in `stamp` and `after`, so record it afterwards."""

    action: str = scalar(
        "",
        "arm, takeoff, hover, land, kill, follow, go-to, set-point, thrust, resume, configure,"
        " land-for-good, stand-down, overrun, delay or corrupt-solves",
    )
    stamp: float = scalar(0.0, "s, State.time of the newest state; 0 before the first")
    after: float = scalar(-math.inf, "s, the same, but minus infinity before the first state")
    state_age: float = scalar(0.0, "s since that state arrived, by the sender's clock")
    trajectory: bytes = field(default=b"", metadata={"doc": "follow: Trajectory.to_bytes()"})
    start_time: float = scalar(math.nan, "follow: s, when its zero is flown; NaN for when ready")
    position: Array = vector(3, "go-to, set-point: m, world")
    heading: float = scalar(math.nan, "go-to, set-point: rad; NaN keeps the present heading")
    settings: str = scalar("", "configure: a JSON object of dotted keys and their values")
    count: int = scalar(0, "delay: us, the stack's own; corrupt-solves: how many solves to spoil")
    velocity: Array = vector(_UNKNOWN[:3], "set-point: m/s, world; NaN if not given")
    acceleration: Array = vector(_UNKNOWN[:3], "set-point: m/s^2, world; NaN if not given")
    thrusts: Array = vector(_UNKNOWN, "thrust: N a rotor; NaN to use the next two fields")
    collective: float = scalar(math.nan, "thrust: N, of all rotors")
    body_rate: Array = vector(3, "thrust: rad/s, body")


class Reply(NamedTuple):
    """The commander's answer to a request."""

    accepted: bool
    reason: str = ""
