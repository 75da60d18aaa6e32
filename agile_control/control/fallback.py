"""One controller with another standing by."""

import math
from dataclasses import replace

import numpy as np

from agile_control.control.controller import Controller, ControllerFailure
from agile_control.control.estimate import Estimate
from agile_control.control.reference import Reference
from agile_control.core.messages import Array

PROBATION = 3  # good answers in a row before a failed controller is heard again
RETURN_TIME = 0.05  # s over which it then takes back the vehicle


class Fallback:
    """`backup` flies from the tick in which `primary` fails, until that has recovered.

    With no backup, the last thrusts are held, as in the paper. To rehearse a failure, set `spoil`:
    the primary is given a state of NaN until it has failed that many times.
    """

    def __init__(self, primary: Controller, backup: Controller | None, hover: float) -> None:
        self.primary, self.backup = primary, backup
        self.failures, self.reason, self.spoil = 0, "", 0
        self._held = np.full(4, hover)
        self._good_answers, self._trust = PROBATION, 1.0
        self.is_backing_up = self._is_final = False

    def update(self, state: Estimate, reference: Reference) -> Array | None:
        """The primary's thrusts, the backup's, or a blend while the one hands back to the other."""
        thrusts = None
        if not self._is_final:
            given = replace(state, vector=state.vector * math.nan) if self.spoil else state
            try:
                if (thrusts := self.primary.update(given, reference)) is not None:
                    self._held[:] = thrusts
                    self._good_answers += 1
            except ControllerFailure as failure:
                self.fail(failure)
                thrusts, self.spoil = self._held, max(self.spoil - 1, 0)
        self.is_backing_up = self._trust < 1.0
        if self.backup is None or not self.is_backing_up:
            return thrusts
        if self._good_answers >= PROBATION:
            self._trust = min(self._trust + state.dt / RETURN_TIME, 1.0)
        if (backup := self.backup.update(state, reference)) is None:
            return None
        return self._trust * self._held + (1 - self._trust) * backup

    def fail(self, failure: ControllerFailure) -> None:
        """Count a failure of the primary, which may also be an answer that came too late."""
        if self._is_final:
            return
        self.failures, self.reason, self._good_answers = self.failures + 1, str(failure), 0
        if self.backup is not None:
            self._trust, self._is_final = 0.0, failure.final

    def reset(self) -> None:
        """Give the primary a new flight."""
        self._good_answers, self._trust = PROBATION, 1.0
        self.is_backing_up = self._is_final = False
        try:
            self.primary.reset()
        except ControllerFailure as failure:
            self.fail(failure)
