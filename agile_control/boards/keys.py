"""What a board's folder tells the configuration."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from agile_control.core.keys import Section


@dataclass(frozen=True)
class Protocol:
    """What a board takes and gives. Other code asks this, and never the board's name."""

    driver: str  # module:Class, built from (config, armed, host_time)
    twin: Callable[[Any], str]  # module:Class by the `link` keys, built from (config, armed)
    takes_rates: bool  # collective thrust and body rates, in place of rotor speeds
    gives_rotor_speeds: bool
    when_lost: str  # what follows when the computer or the cable fails
    has_clock: bool = True  # it stamps its samples
    arming_problem: Callable[[Any], str] = lambda keys: ""  # why the board's keys forbid arming
    sitl: Callable[[Any], str] = lambda keys: ""  # module:Class, the adapter to real firmware


class BoardKeys(Section):
    """A board's keys under `link`, and the values that it adds to `link.protocol`."""

    protocols: ClassVar[dict[str, Protocol]]
