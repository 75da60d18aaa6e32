"""The faults that a flight carries on through, in words."""

import math

from agile_control.control.outer import OuterLoop
from agile_control.core.messages import State, ThrustCommand

_QUIET = 2.0  # s without a fault before it counts as a new one


class Advisories:
    """Tells of each kind of fault once, however often it recurs."""

    def __init__(self) -> None:
        self._last_seen: dict[str, float] = {}
        self._solver_failures = 0

    def present(self, state: State, command: ThrustCommand, outer: OuterLoop) -> dict[str, str]:
        """The faults now, by kind. Each of the estimator's problems is a kind of its own."""
        faults = {state.problem: state.problem} if state.problem else {}
        if state.vibration_warning:
            faults["vibration"] = state.vibration_warning
        if command.fallback:
            faults["solver"] = f"{outer.failure}; DFBC is flying"
        elif outer.solver_failures != self._solver_failures:
            faults["solver"] = outer.failure
        return faults

    def new(
        self, state: State, command: ThrustCommand, outer: OuterLoop, more: dict[str, str]
    ) -> list[str]:
        """The faults that have just begun, with those among `more`, which are by kind too."""
        begun = []
        for kind, text in (more | self.present(state, command, outer)).items():
            if state.time - self._last_seen.get(kind, -math.inf) > _QUIET:
                begun.append(text)
            self._last_seen[kind] = state.time
        self._solver_failures = outer.solver_failures
        return begun
