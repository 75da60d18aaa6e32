"""What the commander reports."""

import math
from dataclasses import dataclass
from enum import IntEnum

from agile_control.core.messages.fields import scalar


class Mode(IntEnum):
    """Flight modes. Bags hold the numbers, so new modes go at the end."""

    DISARMED = 0
    ARMED = 1
    TAKEOFF = 2
    HOVER = 3
    LEAD_IN = 4
    TRACK = 5
    BRAKE = 6
    LAND = 7
    GO_TO = 8
    DESCEND = 9
    KILLED = 10
    STREAM = 11
    EXTERNAL = 12
    MANUAL = 13


MODE_NAMES = tuple(mode.name.lower().replace("_", "-") for mode in Mode)


class Response(IntEnum):
    """What a fault makes the vehicle do, from the mildest to the most severe."""

    CARRY_ON = 0
    HOVER = 1
    LAND = 2
    DESCEND = 3
    CUT = 4


@dataclass(slots=True)
class Event:
    """A change of mode, or a fault that the flight carries on through."""

    stamp: float = scalar(0.0, "s, on State.time")
    mode: str = scalar("disarmed", "flight mode from then on")
    reason: str = scalar("", "what happened")
    response: int = scalar(0, "failsafe that it started, numbered as in Status; 0 for none")


@dataclass(slots=True)
class Status:
    """Where the flight stands."""

    stamp: float = scalar(0.0, "s, State.time of the newest state")
    mode: str = scalar("disarmed", "numbered from 0 elsewhere: " + ", ".join(MODE_NAMES))
    reason: str = scalar("", "why it is in this mode")
    armed: bool = scalar(False, "the rotors may turn")
    can_arm: bool = scalar(False, "a request to arm would be accepted")
    warning: str = scalar("", "why it cannot arm, or a fault it is flying through; else empty")
    failsafe: int = scalar(0, "worst since arming: 0 none, 1 hover, 2 land, 3 descend, 4 cut")
    failsafe_reason: str = scalar("", "the cause of that failsafe")
    backup: bool = scalar(False, "sent by the inner loop's backup, which has taken over")
    controller: str = scalar("", "nmpc, dfbc or a class of the user's")
    solver_failures: int = scalar(0, "failures and overruns of the controller so far")
    tracking_error: float = scalar(0.0, "m, from the estimate to the planned position")
    track_start: float = scalar(math.nan, "s, when the newest trajectory's zero is flown; or NaN")
    track_duration: float = scalar(0.0, "s, of that trajectory")
    solves_at_limit: int = scalar(0, "NMPC solves so far that used all of nmpc.iterations")
