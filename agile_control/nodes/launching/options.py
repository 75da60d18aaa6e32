"""What a node is started with."""

from dataclasses import dataclass, field
from pathlib import Path
from threading import Event

from agile_control.config import Config
from agile_control.nodes.launching.session import Session
from agile_control.reference import Trajectory

BRIDGE = "bridge"
ESTIMATOR = "estimator"
CONTROLLER = "controller"
INNER_LOOP = "inner_loop"
STAGES = (BRIDGE, ESTIMATOR, CONTROLLER, INNER_LOOP)
ONBOARD = "onboard"  # the four stages, composed in one process
SIM = "sim"
RECORDER = "recorder"
VIZ = "viz"
GATEWAY = "gateway"
OPEN_GATEWAY = "open_gateway"
RELAY = "relay"


@dataclass(frozen=True)
class Options:
    """The command line of a node, read. `stopping` is set when its process is to end."""

    config: Config
    session: Session | None = None
    simulated: bool = False
    lockstep: bool = False
    recorded: bool = False
    network: bool = False
    composed: bool = False
    seed: int = 0
    faults: tuple[str, ...] = ()
    firmware: tuple[Path, ...] = ()
    out: Path = Path()
    stopping: Event = field(default_factory=Event)

    def trajectory(self) -> Trajectory | None:
        """The trajectory that was given at launch, if any."""
        if self.session is None or not self.session.trajectory_file.exists():
            return None
        return Trajectory.from_bytes(self.session.trajectory_file.read_bytes())
