"""What a node is started with."""

from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from threading import Event
from typing import Any

from agile_control.config import Config
from agile_control.nodes.launching.session import Session


@dataclass
class Flight:
    """What every node of a flight is told. The bag goes in `out`."""

    config: Config
    simulated: bool = False
    _: KW_ONLY
    out: Path | None = None
    realtime: bool = False
    composed: bool = False
    network: bool = False
    seed: int = 0
    faults: tuple[str, ...] = ()
    firmware: tuple[Any, ...] = ()  # a SITL program, and its parameters

    @property
    def lockstep(self) -> bool:
        """Whether the simulated clock waits for each rotor command."""
        return self.simulated and not self.realtime


@dataclass(kw_only=True)
class Options(Flight):
    """With what belongs to one process. `stopping` is set when that is to end."""

    session: Session
    peers: tuple[str, ...] = ()  # the nodes to wait for; none if it was started alone
    pipes: dict[str, int] = field(default_factory=dict)  # inherited, by who has the other end
    stopping: Event = field(default_factory=Event)
