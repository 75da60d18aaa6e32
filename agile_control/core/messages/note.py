"""The journal: all that a replay or a report needs besides the streams."""

import math
from dataclasses import dataclass

from agile_control.core.messages.fields import scalar


@dataclass(slots=True)
class Note:
    """Something that was done to a stage between two of its steps, or a fact about the run."""

    stamp: float = scalar(-math.inf, "s, of the stage's last step; minus infinity before the first")
    stage: str = scalar("", "estimator, controller or inner; empty for the run as a whole")
    kind: str = scalar("", "start, configure, kill, delay, fault or end")
    text: str = scalar("{}", "the arguments, as a JSON object")
