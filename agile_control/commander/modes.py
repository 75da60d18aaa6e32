"""The table of flight modes."""

from typing import NamedTuple

from agile_control.messages.status import Mode


class Rules(NamedTuple):
    """What holds in one mode. `kill` works in every mode, so it is in no row."""

    armed: bool  # the rotors may turn
    flying: bool  # the outer controller runs
    landing: bool  # it ends at touchdown
    settled: bool  # the controller may be switched
    accepts: tuple[str, ...]


_STEERING = ("hover", "land", "follow", "go-to")

MODES = {
    # armed, flying, landing, settled, accepts
    Mode.DISARMED: Rules(False, False, False, True, ("arm",)),
    Mode.ARMED: Rules(True, False, False, True, ("takeoff", "land")),
    Mode.TAKEOFF: Rules(True, True, False, False, _STEERING),
    Mode.HOVER: Rules(True, True, False, True, _STEERING),
    Mode.GO_TO: Rules(True, True, False, False, _STEERING),
    Mode.LEAD_IN: Rules(True, True, False, False, _STEERING),
    Mode.TRACK: Rules(True, True, False, False, _STEERING),
    Mode.BRAKE: Rules(True, True, False, False, _STEERING),
    Mode.LAND: Rules(True, True, True, False, ("hover", "land")),
    Mode.DESCEND: Rules(True, True, True, False, ()),
    Mode.KILLED: Rules(False, False, False, False, ()),
}


class Refusal(Exception):
    """A request cannot be carried out now. The message says why."""
