"""What an outer controller is: the NMPC, DFBC and a user's class all have this shape."""

from typing import Protocol

from agile_control.control.estimate import Estimate
from agile_control.control.reference import Reference
from agile_control.core.messages import Array


class Controller(Protocol):
    """Made from a `Config`, and called once for each state."""

    def update(self, state: Estimate, reference: Reference) -> Array | None:
        """Four rotor thrusts [N], or None to keep the last. May raise `ControllerFailure`."""

    def reset(self) -> None:
        """Forget the last flight."""


class ControllerFailure(Exception):
    """A controller has no answer. Unless that is `final`, it may have one next time."""

    def __init__(self, reason: str, final: bool = False) -> None:
        super().__init__(reason)
        self.final = final
