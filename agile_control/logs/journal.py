"""The notes that a runner writes to the `journal` topic.

Each `stamp` is that of the stage's last step before the call, or minus infinity before its first.
A `stage` is estimator, controller or inner; empty means all of them.
"""

import json
import math
from typing import Any

from pydantic_core import to_jsonable_python

from agile_control import __version__
from agile_control.config.schema import Config
from agile_control.core.messages import Note

# Adding topics, fields, notes or keys keeps the version. Changing a meaning raises it.
FORMAT_VERSION = 1


def start(
    stage: str, config: Config, airborne: bool = False, external_state: bool = False, **facts: Any
) -> Note:
    """A stage was built. `facts`, such as the seed, are kept for whoever reads the bag."""
    return call(
        -math.inf,
        stage,
        "start",
        format_version=FORMAT_VERSION,
        release=__version__,
        config=config,
        airborne=airborne,
        external_state=external_state,
        facts=facts,
    )


def call(stamp: float, stage: str, kind: str, **arguments: Any) -> Note:
    """One of a stage's recorded calls was made, or a fact is noted."""
    return Note(stamp, stage, kind, json.dumps(arguments, default=to_jsonable_python))


def fault(stamp: float, name: str, begins: bool) -> Note:
    """A simulated fault began or ended."""
    return call(stamp, "", "fault", name=name, begins=begins)


def end(stamp: float, outcome: str, realtime_factor: float, reason: str = "") -> Note:
    """The run is over."""
    return call(stamp, "", "end", outcome=outcome, realtime_factor=realtime_factor, reason=reason)
