"""The next flight of a lap: planned again, and aimed beside its path by what repeats."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from agile_control.analysis.learn import lessons
from agile_control.analysis.learn.laps import STEP, Lap
from agile_control.analysis.learn.retiming import slowed_to_fit
from agile_control.commander.fence import Fence
from agile_control.config.schema import Config
from agile_control.core.messages import Array
from agile_control.planning.planner import Planner
from agile_control.racing.planner import default_margin, plan_race, with_doubt
from agile_control.reference import Trajectory
from agile_control.reference.piecewise import Piecewise
from agile_control.reference.track import Track

PEAK = 2.0  # the largest error towards a frame, over a lap's RMS
UNSEEN = 0.015  # m more, for the estimate's own error, which no lap shows
REFITTED = 0.4  # of a lap's error, that even a perfect model leaves


class NextLap(NamedTuple):
    """`learned_from` counts the laps that its margins and its aim come from."""

    trajectory: Trajectory
    expected_rmse: float  # m
    learned_from: int


def next_lap(laps: list[Lap], config: Config, track: Track | None, share_left: float) -> NextLap:
    """`share_left` is that of the model's error, after its refit."""
    last, alike = laps[-1].trajectory, [lap for lap in laps if _flies_alike(lap.config, config)]
    expected = laps[-1].rmse * float(np.clip(share_left, REFITTED, 1))
    if alike:
        expected = lessons.correction(alike, last)[1]
    if config.link.takes_rates:  # the board's loop errs otherwise on a quicker lap
        expected = max(expected, laps[-1].rmse)

    def margins(times: Array) -> Array:
        # A board that takes rates does not show what the air's moments cost each rotor.
        least = default_margin(config) * config.link.takes_rates
        return np.maximum(with_doubt(lessons.margins(alike, times, last), config), least)

    if track := track or last.track:
        plan = plan_race(track, config, margins, last, PEAK * expected + UNSEEN).trajectory
    else:
        plan = slowed_to_fit(last, margins(last.times(STEP)), config.modelled_vehicle())
    return NextLap(_aimed(plan, alike, config) if alike else plan, expected, len(alike))


def _aimed(plan: Trajectory, laps: list[Lap], config: Config) -> Trajectory:
    """With as much of the aim as leaves room to brake. Its height tells most on that."""
    fence, aim = Fence.of(config), lessons.correction(laps, plan)[0]
    for share in ((1, 1, 1), (1, 1, 0), (0.5, 0.5, 0)):
        aimed = replace(plan, correction=Piecewise.hermite(plan.times(STEP), aim[:, None] * share))
        if not (fence and fence.plan_problem(Planner(config).plan(aimed, repair=False))):
            return aimed
    return plan


def _flies_alike(one: Config, other: Config) -> bool:
    """An error repeats only with the same model and the same controller."""
    models = [e.vehicle.model_dump(exclude={"thrust_sure", "air_reach"}) for e in (one, other)]
    is_tuned_alike = not one.differs(other, "features", "nmpc", "dfbc")
    return is_tuned_alike and one.controller == other.controller and models[0] == models[1]
