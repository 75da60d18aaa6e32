"""Spoil a controller's answers from outside, for `--fault solver-nan` and for replaying it."""

import math
from dataclasses import replace

from agile_control.commander import ControllerStage
from agile_control.control.controller import Controller, ControllerFailure
from agile_control.control.estimate import Estimate
from agile_control.control.plan import Plan
from agile_control.control.reference import Reference
from agile_control.core.messages import Array
from agile_control.core.messages.request import Reply, Request

CORRUPT = "corrupt-solves"


class Spoiled:
    """A controller that is given a state of NaN, until it has failed `count` times."""

    def __init__(self, controller: Controller, count: int) -> None:
        self.controller, self.count = controller, count

    def update(self, state: Estimate, reference: Reference) -> Array | None:
        """What the controller makes of it."""
        if not self.count:
            return self.controller.update(state, reference)
        try:
            return self.controller.update(replace(state, vector=state.vector * math.nan), reference)
        except ControllerFailure:
            self.count -= 1
            raise

    def reset(self) -> None:
        """Forget the last flight."""
        self.controller.reset()


def pass_request(stage: ControllerStage, request: Request, plan: Plan | None = None) -> Reply:
    """`stage.request`, which also acts out the request for a fault. DFBC has no solver to spoil."""
    if request.action != CORRUPT:
        return stage.request(request, plan)
    stage.stamp(request)
    if (fallback := stage.outer.fallback) is not None:
        primary = fallback.primary
        sound = primary.controller if isinstance(primary, Spoiled) else primary
        fallback.primary = Spoiled(sound, request.count)
    return Reply(True)
