"""Spoils the estimate on its way to the controller, and leaves the estimator itself sound."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from agile_control.core.messages import Sensors
from agile_control.core.messages.state import State

SPOILED_FIELD = {"state-nan": "position", "state-nan-velocity": "velocity"}


class SpoiledEstimator:
    """Stands in for a pilot's estimator."""

    def __init__(self, estimator: Any) -> None:
        self._estimator = estimator
        self._active: list[str] = []

    def __getattr__(self, name: str) -> Any:
        return getattr(self._estimator, name)

    def act(self, name: str, begins: bool) -> None:
        """Begin or end a fault."""
        (self._active.append if begins else self._active.remove)(name)

    def step(self, sensors: Sensors) -> State:
        """The estimator's state, or a spoiled copy."""
        state: State = self._estimator.step(sensors)
        spoiled: dict[str, Any] = {
            SPOILED_FIELD[name]: np.full(3, math.nan) for name in self._active
        }
        return replace(state, **spoiled) if spoiled else state
