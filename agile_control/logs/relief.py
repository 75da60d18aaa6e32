"""Whether a flight that reached its end was flown by the controller that it is credited to."""

from collections.abc import Iterable

import numpy as np

from agile_control.core.messages import Array
from agile_control.core.messages.status import Event

# DFBC bridges one failed NMPC solve in about 0.08 s, so this allows for two or three.
BRIDGE, WINDOW = 0.25, 10.0  # s of DFBC's flying, within any so many s
STAND_IN = "DFBC is flying"  # as the commander's warnings and events say it
_EVENT_LAG = 2.0  # s; a fault that recurs sooner makes no new event


def relief(is_users: bool, times: Array, lengths: Array, events: Iterable[Event]) -> str:
    """Why the flight is not its controller's; empty if it is.

    Something else flew from each of `times` for `lengths` [s]. A user's class is allowed none of
    that, since it never gets the vehicle back.
    """
    total = np.concatenate([[0.0], np.cumsum(lengths)])
    firsts = np.searchsorted(times, times - WINDOW)
    over = np.flatnonzero(total[1:] - total[firsts] > (0.0 if is_users else BRIDGE))
    if not len(over):
        return ""
    began = times[firsts[over[0]]] - _EVENT_LAG
    causes = (e.reason for e in events if e.stamp >= began and STAND_IN in e.reason)
    cause = next(causes, "the controller did not answer")
    return f"{cause} ({total[-1]:.2f} s in all)"
