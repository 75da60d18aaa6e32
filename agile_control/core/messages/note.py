"""What only a recording needs: its journal, and the batches in which the streams reach it."""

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


@dataclass(slots=True)
class Batch:
    """Consecutive messages of one topic, on their way to the recorder."""

    topic: str = scalar("", "relative to the namespace")
    first: int = scalar(0, "how many of them the sender had published before these")
    sizes: bytes = scalar(b"", "of each message, as uint32")
    published: bytes = scalar(b"", "ns on the wall clock, of each message, as int64")
    messages: bytes = scalar(b"", "their CDR, end to end")
