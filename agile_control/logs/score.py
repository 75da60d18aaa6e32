"""The figures of `summary.json`. One that the bag cannot give is None."""

import math
from typing import Any

import numpy as np

from agile_control.control.loading import is_users
from agile_control.core.messages import Array, topics
from agile_control.logs.bag import Bag
from agile_control.logs.flight import RecordedFlight, events_of
from agile_control.logs.relief import relief
from agile_control.logs.series import held, peak, rms
from agile_control.logs.table import Table

SUMMARY_VERSION = 1
_LAST_TICKS = 0.025  # s
_FIGURES = """position_rmse position_max heading_rmse_deg max_speed max_acceleration estimate_rmse
solver_failures solves_at_limit fallback_duration realtime_factor duration track_duration
planned_duration flown_share"""


def unscored(bag: Bag | None) -> dict[str, Any]:
    """The summary of a run that holds no flight, or whose bag cannot be read."""
    ending, events = (ending_of(bag), events_of(bag)) if bag else ({}, [])
    return {
        "outcome": ending.get("outcome"),
        "reason": ending.get("reason", ""),
        **dict.fromkeys(_FIGURES.split()),
        "realtime_factor": ending.get("realtime_factor"),
        "events": [{"t": e.stamp, "mode": e.mode, "reason": e.reason} for e in events],
        "format_version": SUMMARY_VERSION,
    }


def summarise(flight: RecordedFlight) -> dict[str, Any]:
    """Errors cover the `track` mode. So do the peaks, unless the flight never got there."""
    bag, tracking, status = flight.bag, flight.tracking, flight.bag.table(topics.STATUS)
    peaks = tracking if tracking.any() else slice(None)
    error = flight.position_error[tracking]
    estimate_error = np.linalg.norm(flight.estimate - flight.position, axis=1)[tracking]
    tracked = round(float(np.diff(flight.time)[tracking[:-1]].sum()), 6)
    planned = round(tracked + _unflown(status, flight), 6)
    return unscored(bag) | {
        "position_rmse": rms(error),
        "position_max": peak(error),
        "heading_rmse_deg": rms(np.degrees(flight.heading_error[tracking])),
        "max_speed": peak(flight.speed[peaks]),
        "max_acceleration": peak(np.linalg.norm(flight.acceleration[peaks], axis=1)),
        "estimate_rmse": rms(estimate_error) if flight.simulated else None,
        "solver_failures": int(status["solver_failures"].max()) if status else None,
        "solves_at_limit": int(status["solves_at_limit"].max()) if status else None,
        "fallback_duration": round(float(_stand_ins(bag)[1].sum()), 6),
        "duration": round(float(flight.time[-1] - flight.time[0]), 6),
        "track_duration": tracked,
        "planned_duration": planned or None,
        "flown_share": tracked / planned if planned else None,
    }


def _unflown(status: Table, flight: RecordedFlight) -> float:
    """How much of the last trajectory was left when tracking ended [s]."""
    rows = np.flatnonzero(np.isfinite(status["track_start"]))
    if not len(rows):
        return 0.0
    start, duration = (float(status[name][rows[-1]]) for name in ("track_start", "track_duration"))
    flown = flight.time[flight.tracking & (flight.time >= start)]
    left = start + duration - float(flown[-1]) if len(flown) else duration
    return left if left > _LAST_TICKS else 0.0


def ending_of(bag: Bag) -> dict[str, Any]:
    """The `outcome` and `reason`. The commands tell who flew, whatever the runner has noted."""
    ends = bag.notes("end")
    ending = ends[-1].arguments if ends else _ending_by_status(bag)
    if ending.get("outcome") == "completed":
        users = any(map(is_users, _controllers(bag)))
        if reason := relief(users, *_stand_ins(bag), events_of(bag)):
            return ending | {"outcome": "relieved", "reason": reason}
    return ending


def _controllers(bag: Bag) -> set[str]:
    return set(bag.table(topics.STATUS)["controller"]) - {""}


def _stand_ins(bag: Bag) -> tuple[Array, Array]:
    """When, and for how long each time [s], something flew in the named controller's place."""
    thrust, rotors = bag.timed(topics.THRUST_COMMAND), bag.timed(topics.ROTOR_COMMAND)
    by_dfbc = thrust["fallback"] | (thrust["gentle"] & (_controllers(bag) != {"dfbc"}))
    stands_in = held(times := rotors["time"], thrust["time"], by_dfbc, np.inf) == 1
    if thrust and (config := bag.config()):
        # The inner loop's backup leaves no event if the controller soon answers again.
        patience = math.ceil(config.safety.command_timeout * config.sample_rate)
        answers = rotors["command_stamp"]
        stands_in[patience:] |= answers[patience:] == answers[:-patience]
    stands_in &= rotors["armed"]
    return times[stands_in], np.diff(times, append=times[-1:])[stands_in]


def _ending_by_status(bag: Bag) -> dict[str, Any]:
    status = bag.table(topics.STATUS)
    failsafes = status["failsafe_reason"][status["failsafe"] > 0]
    if bag.table(topics.TRUTH)["crashed"].any():
        return {"outcome": "crashed", "reason": "it hit the ground"}
    if len(failsafes):
        return {"outcome": "failsafe", "reason": failsafes[-1]}
    if not len(status):
        return {"reason": "the bag holds no status"}
    if status["armed"][-1]:
        return {"reason": f"the bag ends in {status['mode'][-1]} mode, before the flight did"}
    if not status["armed"].any():
        return {"outcome": "refused", "reason": status["warning"][-1] or "it was never armed"}
    return {"outcome": "completed"}


def latencies(bag: Bag) -> tuple[Array, Array]:
    """Times, and wall seconds from publishing each board sample to publishing its command.

    Both are empty for a run in one process, whose messages were never published.
    """
    sensors, commands = bag.table(topics.SENSORS), bag.timed(topics.ROTOR_COMMAND)
    origin = sensors["publish_time"][:1].sum()  # floats cannot hold an epoch's nanoseconds
    sent = held(commands["stamp"], sensors["stamp"], sensors["publish_time"] - origin, 0.0)
    delays = (commands["publish_time"] - origin - sent) / 1e9
    return commands["time"][delays > 0], delays[delays > 0]
