"""The table of flight modes."""

from typing import NamedTuple

from agile_control.messages.status import Mode


class Row(NamedTuple):
    """What holds in one mode. `kill` works in every mode, so it is in no row."""

    armed: bool  # the rotors may turn
    flying: bool  # the outer controller runs
    landing: bool  # it ends at touchdown
    settled: bool  # the controller may be switched
    accepts: tuple[str, ...]


_STEERING = ("hover", "land", "follow", "go-to")

MODES = {
    # armed, flying, landing, settled, accepts
    Mode.DISARMED: Row(False, False, False, True, ("arm",)),
    Mode.ARMED: Row(True, False, False, True, ("takeoff", "land")),
    Mode.TAKEOFF: Row(True, True, False, False, _STEERING),
    Mode.HOVER: Row(True, True, False, True, _STEERING),
    Mode.GO_TO: Row(True, True, False, False, _STEERING),
    Mode.LEAD_IN: Row(True, True, False, False, _STEERING),
    Mode.TRACK: Row(True, True, False, False, _STEERING),
    Mode.BRAKE: Row(True, True, False, False, _STEERING),
    Mode.LAND: Row(True, True, True, False, ("hover", "land")),
    Mode.DESCEND: Row(True, True, True, False, ()),
    Mode.KILLED: Row(False, False, False, False, ()),
}


class Refusal(Exception):
    """A request cannot be carried out now. The message says why."""
