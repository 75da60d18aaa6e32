"""From scores to rows, and their files."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass
from typing import Any, TypeVar

import numpy as np

from agile_control.reference.builtin.tracks import TRACKS
from agile_control.study import published
from agile_control.study.protocol import Score, Trial
from agile_control.study.suites import Case
from agile_control.study.tables import OUTCOMES, Row, label

Item = TypeVar("Item")
MEASURES = (
    "position_rmse_mean",
    "position_rmse_sd",
    "heading_rmse_mean",
    "heading_rmse_sd",
    "crash_percent",
)


@dataclass(frozen=True)
class Result:
    """A case and the score of each of its trials."""

    case: Case
    scores: Sequence[Score]

    @property
    def labels(self) -> Row:
        """What tells its row from the others of a suite."""
        config = self.case.config
        return {
            "condition": self.case.condition,
            "controller": config.controller,
            "inner_loop": "board" if config.link.takes_rates else config.inner_loop,
        }

    @property
    def label(self) -> str:
        """Such as `DFBC+INDI, no drag model`."""
        return label(self.labels)

    @property
    def method(self) -> str:
        """Such as `nmpc+indi`."""
        return "{controller}+{inner_loop}".format(**self.labels)

    def row(self) -> Row:
        """The paper's columns, then ours. What was not measured or published is None."""
        case, scores = self.case, self.scores
        finished = [score for score in scores if not score.crashed]
        position = [score.position_rmse for score in scores]
        heading = [score.heading_rmse_deg for score in scores]
        crashes = 100 * (len(scores) - len(finished)) / len(scores)
        measured = [float(f(errors)) for errors in (position, heading) for f in (np.mean, np.std)]
        return {
            **self.labels,
            **dict(zip(MEASURES, [*measured, crashes], strict=True)),
            "flights": len(scores),
            "suite": case.suite,
            "references": case.references,
            "position_rmse_median": float(np.median(position)),
            "position_rmse_without_crashes": mean(score.position_rmse for score in finished),
            "heading_rmse_without_crashes": mean(score.heading_rmse_deg for score in finished),
            "command_rms_mean": mean(score.command_rms for score in finished),
            "errors": sum(score.outcome == "error" for score in scores),
            **self._published(),
            **{name: sum(score.outcome == name for score in scores) for name in OUTCOMES},
            "bridged": sum(score.fallback_duration > 0 for score in finished),
        }

    def _published(self) -> Row:
        case, figures = self.case, published.figures()
        position = heading = crashes = source = None
        if case.references == "feasible ellipses":
            if found := figures["robustness"].get(case.condition, {}).get(self.method):
                position, _, heading, _, crashes = found
                source = "simulation"
        elif case.references == "infeasible ellipses":
            if case.condition == "infeasible" and (found := figures["infeasible"].get(self.method)):
                (position, heading), source = found, "simulation, without crashes"
        elif case.references.endswith("tracks"):
            variant = "" if case.suite == "lab" else case.condition.partition("/")[2]
            table = variant or case.references.split()[0]
            if found := figures["real_means"].get(table, {}).get(self.method):
                (position, heading), source = found, "real flight"
        return {
            "published_position_rmse": position,
            "published_heading_rmse": heading,
            "published_crash_percent": crashes,
            "published_from": source,
        }

    def flights(self) -> list[Row]:
        """A row for each flight, with the reference's peak speed and acceleration."""
        return [
            {
                "suite": self.case.suite,
                **self.labels,
                "trajectory": trial.trajectory,
                **peaks(trial.trajectory),
                "seed": trial.seed,
                **asdict(score),
            }
            for trial, score in zip(self.case.trials, self.scores, strict=True)
        ]

    def split(self, key: Callable[[Trial], Any]) -> dict[Any, "Result"]:
        """Its flights in groups of the same key."""
        groups = grouped(zip(self.case.trials, self.scores, strict=True), lambda one: key(one[0]))
        return {name: Result(self.case, [s for _, s in group]) for name, group in groups.items()}


def grouped(items: Iterable[Item], key: Callable[[Item], Any]) -> dict[Any, list[Item]]:
    """In the order in which the keys first come."""
    groups: dict[Any, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def mean(values: Iterable[float]) -> float | None:
    """None where there are no values."""
    listed = list(values)
    return float(np.mean(listed)) if listed else None


def peaks(trajectory: str) -> Row:
    """The top speed and acceleration of a built-in reference."""
    known = published.ELLIPSES.get(trajectory) or TRACKS.get(trajectory.removeprefix("track:"))
    return {"speed": known and known.speed, "acceleration": known and known.acceleration}


def acceleration_rows(results: Iterable[Result]) -> list[Row]:
    """Errors and crash rates on ellipses, by their peak acceleration [m/s^2]."""
    return [
        {"acceleration": peak}
        | {name: value for name, value in part.row().items() if not name.startswith("published")}
        for result in results
        for peak, part in sorted(
            result.split(lambda t: peaks(t.trajectory)["acceleration"]).items()
        )
    ]


def feasibility_rows(results: Iterable[Result], thrust_max: float) -> list[Row]:
    """Our verdict on each ellipse beside the paper's. `thrust_max` [N] is the real limit."""
    return [
        {
            "trajectory": trial.trajectory,
            "peak_thrust": None if score.crashed else score.peak_thrust,
            "feasible": not score.crashed and score.peak_thrust <= thrust_max,
            "published_feasible": published.ELLIPSES[trial.trajectory].feasible,
        }
        for result in results
        if result.case.suite == "feasibility"
        for trial, score in zip(result.case.trials, result.scores, strict=True)
    ]
