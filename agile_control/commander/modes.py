"""The table of flight modes."""

from typing import NamedTuple

from agile_control.messages.status import Mode


class Row(NamedTuple):
    """What holds in one mode. `kill` works in every mode, so it is in no row."""

    armed: bool  # the rotors may turn
    flying: bool  # the outer controller runs
    settled: bool  # the controller may be switched
    accepts: tuple[str, ...]


_STEERING = ("hover", "land", "follow", "go-to")

MODES = {
    Mode.DISARMED: Row(armed=False, flying=False, settled=True, accepts=("arm",)),
    Mode.ARMED: Row(armed=True, flying=False, settled=True, accepts=("takeoff", "land")),
    Mode.TAKEOFF: Row(armed=True, flying=True, settled=False, accepts=_STEERING),
    Mode.HOVER: Row(armed=True, flying=True, settled=True, accepts=_STEERING),
    Mode.GO_TO: Row(armed=True, flying=True, settled=False, accepts=_STEERING),
    Mode.LEAD_IN: Row(armed=True, flying=True, settled=False, accepts=_STEERING),
    Mode.TRACK: Row(armed=True, flying=True, settled=False, accepts=_STEERING),
    Mode.BRAKE: Row(armed=True, flying=True, settled=False, accepts=_STEERING),
    Mode.LAND: Row(armed=True, flying=True, settled=False, accepts=("hover", "land")),
    Mode.DESCEND: Row(armed=True, flying=True, settled=False, accepts=()),
    Mode.KILLED: Row(armed=False, flying=False, settled=False, accepts=()),
}


class Refusal(Exception):
    """A request cannot be carried out now. The message says why."""
