"""A user's class as a controller that can harm nothing but its own flight."""

import math
from dataclasses import fields
from typing import Any

import numpy as np

from agile_control.config.schema import Config
from agile_control.control import loading
from agile_control.control.controller import ControllerFailure
from agile_control.control.estimate import Estimate
from agile_control.control.external import ExternalCommand, Trim
from agile_control.control.reference import Reference
from agile_control.core.messages import Array, State
from agile_control.core.model.belief import STATE
from agile_control.errors import InputError

_FIELDS = [field.name for field in fields(State)]


class UsersController:
    """Hands the class copies, checks its answer, and turns what it raises into a failure.

    Every failure is final: after one, nobody knows what state the class is in.
    """

    def __init__(self, config: Config) -> None:
        self.name, kind = config.controller, loading.loaded(config.controller)
        self._trim = Trim(config)
        try:
            self._theirs = kind(config)
        except (Exception, SystemExit) as error:
            problem = loading.describe(error)
            raise InputError(f"controller {self.name}: making it raised {problem}") from None

    def update(self, state: Estimate, reference: Reference) -> Array:
        """Its thrusts [N], trimmed and within the rotors' limits."""
        answer = self._call("update", _as_message(state, reference.time), reference)
        try:
            thrusts = np.asarray(answer)
            is_sound = thrusts.dtype.kind in "fiu" and thrusts.size == 4
            is_sound = is_sound and all(map(math.isfinite, thrusts.ravel().tolist()))
        except Exception:
            is_sound = False
        if not is_sound:
            shown = " ".join(repr(answer).split())
            raise self.failure(f"returned {shown:.80}, not four finite numbers")
        return self._trim.thrusts(ExternalCommand(thrusts.ravel(), None), state)

    def reset(self) -> None:
        """Call its `reset`, if it has one."""
        if hasattr(self._theirs, "reset"):
            self._call("reset")

    def failure(self, what: str) -> ControllerFailure:
        """A failure that names this controller."""
        return ControllerFailure(f"the controller {self.name} {what}", final=True)

    def _call(self, method: str, *arguments: Any) -> Any:
        try:
            return getattr(self._theirs, method)(*arguments)
        except (Exception, SystemExit) as error:
            raise self.failure(f"raised {loading.describe(error)}") from None


def _as_message(estimate: Estimate, time: float) -> State:
    """A copy of the state, with the motion that it will have at `time`, when the command acts."""
    values = [getattr(estimate.measured, name) for name in _FIELDS]
    copies: list[Any] = [value.copy() if type(value) is np.ndarray else value for value in values]
    state = State(*copies)
    for name in ("position", "velocity", "attitude", "body_rate"):
        getattr(state, name)[:] = estimate.vector[getattr(STATE, name)]
    state.valid_at = time
    return state
