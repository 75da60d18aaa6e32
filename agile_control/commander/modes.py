"""The table of flight modes."""

from typing import NamedTuple

from agile_control.core.messages.status import Mode


class Rules(NamedTuple):
    """What holds in one mode. `kill` works in every mode, so it is in no row."""

    armed: bool  # the rotors may turn
    flying: bool  # the outer controller runs
    landing: bool  # it ends at touchdown
    settled: bool  # the controller may be switched
    accepts: tuple[str, ...]


_STEERING = ("hover", "land", "follow", "go-to", "set-point")
_IN_THE_AIR = (*_STEERING, "thrust")

MODES = {
    # armed, flying, landing, settled, accepts
    Mode.DISARMED: Rules(False, False, False, True, ("arm", "resume")),
    Mode.ARMED: Rules(True, False, False, True, ("takeoff", "land")),
    Mode.TAKEOFF: Rules(True, True, False, False, _STEERING),
    Mode.HOVER: Rules(True, True, False, True, _IN_THE_AIR),
    Mode.GO_TO: Rules(True, True, False, False, _IN_THE_AIR),
    Mode.LEAD_IN: Rules(True, True, False, False, _IN_THE_AIR),
    Mode.TRACK: Rules(True, True, False, False, _IN_THE_AIR),
    Mode.BRAKE: Rules(True, True, False, False, _IN_THE_AIR),
    Mode.LAND: Rules(True, True, True, False, ("hover", "land")),
    Mode.DESCEND: Rules(True, True, True, False, ()),
    Mode.STREAM: Rules(True, True, False, False, _IN_THE_AIR),
    Mode.EXTERNAL: Rules(True, True, False, False, _IN_THE_AIR),
    Mode.MANUAL: Rules(False, False, False, True, ("resume",)),
    Mode.KILLED: Rules(False, False, False, False, ()),
}


class Refusal(Exception):
    """A request cannot be carried out now. The message says why."""


class TooLate(Refusal):
    """There is no time to lead in to a trajectory before its start."""
