"""The notes that a runner writes to the `journal` topic.

Each `stamp` is that of the stage's last step before the call, or minus infinity before its first.
A `stage` is estimator, controller or inner; empty means all of them.
"""

import json
import math
from typing import Any

from agile_control import __version__
from agile_control.config.schema import Config
from agile_control.core.messages import Note

# Adding topics, fields, notes or keys keeps the version. Changing a meaning raises it.
FORMAT_VERSION = 1


def _note(stamp: float, stage: str, kind: str, **arguments: Any) -> Note:
    return Note(stamp, stage, kind, json.dumps(arguments))


def start(
    stage: str, config: Config, airborne: bool = False, external_state: bool = False, **facts: Any
) -> Note:
    """A stage was built. `facts`, such as the seed, are kept for whoever reads the bag."""
    return _note(
        -math.inf,
        stage,
        "start",
        format_version=FORMAT_VERSION,
        release=__version__,
        config=config.model_dump(mode="json"),
        airborne=airborne,
        external_state=external_state,
        facts=facts,
    )


def configure(stamp: float, stage: str, config: Config, time: float | None = None) -> Note:
    """The estimator or the inner stage was given another configuration.

    `time` is `State.time` at `stamp`. It names the step even if the stamps repeat or wrap.
    """
    when = {} if time is None else {"time": time}
    return _note(stamp, stage, "configure", config=config.model_dump(mode="json"), **when)


def kill(stamp: float) -> Note:
    """The inner stage was told to cut the motors."""
    return _note(stamp, "inner", "kill")


def delay(stamp: float, own_delay: float) -> Note:
    """The inner stage was told the stack's own share [s] of the command delay."""
    return _note(stamp, "inner", "delay", own_delay=own_delay)


def fault(stamp: float, name: str, begins: bool) -> Note:
    """A simulated fault began or ended."""
    return _note(stamp, "", "fault", name=name, begins=begins)


def end(stamp: float, outcome: str, realtime_factor: float, reason: str = "") -> Note:
    """The run is over."""
    return _note(stamp, "", "end", outcome=outcome, realtime_factor=realtime_factor, reason=reason)
