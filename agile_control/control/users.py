"""A user's class as a controller that can harm nothing but its own flight."""

import math
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from agile_control.config.schema import Config
from agile_control.control import loading
from agile_control.control.controller import ControllerFailure
from agile_control.control.estimate import Estimate
from agile_control.control.external import FASTEST, ExternalCommand, Trim
from agile_control.control.reference import Reference
from agile_control.core.messages import Array, State
from agile_control.core.model.belief import STATE
from agile_control.errors import InputError

_FIELDS = [field.name for field in fields(State)]
_NEITHER = "not four finite numbers nor a mapping of thrust and body_rate"


class UsersController:
    """Hands the class copies, checks its answer, and turns what it raises into a failure.

    Every failure is final: after one, nobody knows what state the class is in.
    """

    def __init__(self, config: Config) -> None:
        self.name, kind = config.controller, loading.loaded(config.controller)
        self._trim = Trim(config)
        self.body_rate: Array | None = None  # rad/s, if its last answer asked for one
        try:
            self._theirs = kind(config)
        except (Exception, SystemExit) as error:
            problem = loading.describe(error)
            raise InputError(f"controller {self.name}: making it raised {problem}") from None

    def update(self, state: Estimate, reference: Reference) -> Array:
        """Its thrusts [N], trimmed and within the rotors' limits."""
        answer = self._call("update", _as_message(state, reference.time), reference)
        try:
            command = _as_command(answer)
        except Exception as error:
            shown = " ".join(repr(answer).split())
            raise self.failure(f"returned {shown:.80}, {error}") from None
        self.body_rate = command.body_rate
        return self._trim.thrusts(command, state)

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


def _as_command(answer: Any) -> ExternalCommand:
    """Raises `ValueError` with what is wrong."""
    if not isinstance(answer, Mapping):
        return ExternalCommand(_numbers(answer, 4, _NEITHER), None)
    if answer.keys() != {"thrust", "body_rate"}:
        raise ValueError("whose keys must be thrust and body_rate")
    thrust = _numbers(answer["thrust"], 1, "whose thrust is not one finite number")
    body_rate = _numbers(answer["body_rate"], 3, "whose body_rate is not three finite numbers")
    if math.hypot(*body_rate) >= FASTEST:
        raise ValueError(f"whose body_rate is over {FASTEST:g} rad/s")
    return ExternalCommand(thrust.repeat(4) / 4, body_rate)


def _numbers(given: Any, count: int, otherwise: str) -> Array:
    try:
        values = np.asarray(given).ravel()
    except Exception as error:  # as from a tensor that is on a GPU, whose message says what to do
        raise ValueError(f"{otherwise} ({loading.describe(error)})") from None
    is_numeric = values.dtype.kind in "fiu" and values.size == count
    if not (is_numeric and all(map(math.isfinite, values.tolist()))):
        raise ValueError(otherwise)
    return values.astype(float)


def _as_message(estimate: Estimate, time: float) -> State:
    """A copy of the state, with the motion that it will have at `time`, when the command acts."""
    values = [getattr(estimate.measured, name) for name in _FIELDS]
    copies: list[Any] = [value.copy() if type(value) is np.ndarray else value for value in values]
    state = State(*copies)
    for name in ("position", "velocity", "attitude", "body_rate"):
        getattr(state, name)[:] = estimate.vector[getattr(STATE, name)]
    state.valid_at = time
    return state
