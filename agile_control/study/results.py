"""A study's results are rows: one for each flight, and from those one for each case."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict
from operator import itemgetter as by
from typing import Any

import numpy as np

from agile_control.reference.builtin.tracks import TRACKS
from agile_control.study import published
from agile_control.study.protocol import Score
from agile_control.study.suites import Case

Row = dict[str, Any]
OUTCOMES = ("completed", "crashed", "failsafe", "relieved", "refused")
_CASE = by("suite", "condition", "controller", "inner_loop")


def flight_rows(case: Case, scores: Sequence[Score]) -> list[Row]:
    """With the peak speed and acceleration of a built-in reference."""
    config, rows = case.config, []
    for trial, score in zip(case.trials, scores, strict=True):
        spec = trial.trajectory
        known = published.ELLIPSES.get(spec) or TRACKS.get(spec.removeprefix("track:"))
        row = {
            "suite": case.suite,
            "condition": case.condition,
            "controller": config.controller,
            "inner_loop": "board" if config.link.takes_rates else config.inner_loop,
            "trajectory": spec,
            "speed": known and known.speed,
            "acceleration": known and known.acceleration,
            "seed": trial.seed,
            **asdict(score),
            "references": case.references,
            "state_delay": trial.config.simulation.state_delay,
        }
        rows.append(row)
    return rows


def grouped(rows: Iterable[Row], key: Callable[[Row], Any]) -> dict[Any, list[Row]]:
    """In the order in which the keys first come."""
    groups: dict[Any, list[Row]] = {}
    for row in rows:
        groups.setdefault(key(row), []).append(row)
    return groups


def completed(flights: Iterable[Row]) -> list[Row]:
    """Any other flight scores as a crash."""
    return [flight for flight in flights if flight["outcome"] == "completed"]


def mean(rows: Sequence[Row], column: str) -> float | None:
    """None where there are no rows."""
    return float(np.mean([row[column] for row in rows])) if rows else None


def case_rows(flights: Iterable[Row], *carried: str) -> list[Row]:
    """A row for each case, with some more of the columns that its flights share."""
    cases = grouped(flights, _CASE).values()
    return [pooled(case) | {name: case[0][name] for name in carried} for case in cases]


def pooled(flights: Sequence[Row]) -> Row:
    """The paper's columns, then ours. What was not measured or published is None."""
    first, finished = flights[0], completed(flights)
    position, heading, outcomes = zip(
        *map(by("position_rmse", "heading_rmse_deg", "outcome"), flights), strict=True
    )
    return {
        **{name: first[name] for name in ("condition", "controller", "inner_loop")},
        "position_rmse_mean": float(np.mean(position)),
        "position_rmse_sd": float(np.std(position)),
        "heading_rmse_mean": float(np.mean(heading)),
        "heading_rmse_sd": float(np.std(heading)),
        "crash_percent": 100 * (len(flights) - len(finished)) / len(flights),
        "flights": len(flights),
        "suite": first["suite"],
        "references": first["references"],
        "position_rmse_median": float(np.median(position)),
        "position_rmse_without_crashes": mean(finished, "position_rmse"),
        "heading_rmse_without_crashes": mean(finished, "heading_rmse_deg"),
        "command_rms_mean": mean(finished, "command_rms"),
        "errors": outcomes.count("error"),
        **published.columns_for(first),
        **{name: outcomes.count(name) for name in OUTCOMES},
        "bridged": sum(flight["fallback_duration"] > 0 for flight in finished),
    }


def acceleration_rows(flights: Iterable[Row]) -> list[Row]:
    """Errors and crash rates on ellipses, by their peak acceleration [m/s^2]."""
    return [
        {"acceleration": peak}
        | {name: value for name, value in pooled(part).items() if not name.startswith("published")}
        for case in grouped(flights, _CASE).values()
        for peak, part in sorted(grouped(case, by("acceleration")).items())
    ]


def feasibility_row(flight: Row, thrust_max: float) -> Row:
    """Our verdict on an ellipse beside the paper's. `thrust_max` [N] is the real limit."""
    peak = flight["peak_thrust"] if flight["outcome"] == "completed" else None
    return {
        "trajectory": flight["trajectory"],
        "peak_thrust": peak,
        "feasible": peak is not None and peak <= thrust_max,
        "published_feasible": published.ELLIPSES[flight["trajectory"]].feasible,
    }
