"""The next flight of a lap: planned again, and aimed beside its path by what repeats."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from agile_control.analysis.learn import lessons
from agile_control.analysis.learn.laps import STEP, Lap
from agile_control.analysis.learn.retiming import slowed_to_fit
from agile_control.commander.fence import Fence
from agile_control.config.schema import Config
from agile_control.core.messages import Array
from agile_control.logs.series import resampled
from agile_control.planning.planner import Planner
from agile_control.racing import plan_race
from agile_control.racing.planner import FILES, default_margin, with_doubt
from agile_control.reference import planned
from agile_control.reference.flatness import flat_states
from agile_control.reference.formats.columns import DERIVATIVES, LEARNED
from agile_control.reference.piecewise import Piecewise
from agile_control.reference.track import Track

PEAK = 2.0  # the largest error towards a frame, over a lap's RMS


class NextLap:
    """`share_left` is that of the model's error, after its refit."""

    def __init__(
        self, laps: list[Lap], config: Config, track: Track | None, share_left: float
    ) -> None:
        last, self._vehicle = laps[-1].trajectory, config.modelled_vehicle()
        alike = [lap for lap in laps if _flies_alike(lap.config, config)]
        self.learned_from = len(alike)
        self.expected_rmse = laps[-1].rmse * max(min(share_left, 1), lessons.SCATTER)
        if alike:
            self.expected_rmse = lessons.correction(alike, last)[1]

        def margins(times: Array) -> Array:
            # A board that takes rates does not show what the air's moments cost each rotor.
            least = default_margin(config) * config.link.takes_rates
            return np.maximum(with_doubt(lessons.margins(alike, times, last), config), least)

        self._race = None
        if track := track or last.track:
            self._race = plan_race(track, config, margins, last, PEAK * self.expected_rmse)
            self.trajectory = self._race.trajectory
        else:
            self.trajectory = slowed_to_fit(last, margins(last.times(STEP)), self._vehicle)
        self._times = self.trajectory.times(STEP)
        self._aim = np.zeros((len(self._times), 3))
        if alike:
            self._aim = self._within_fence(lessons.correction(alike, self.trajectory)[0], config)

    def _within_fence(self, aim: Array, config: Config) -> Array:
        """As much of the aim as leaves room to brake. Its height tells most on that."""
        fence, planner = Fence.of(config), Planner(config)
        for share in ((1, 1, 1), (1, 1, 0), (0.5, 0.5, 0)):
            correction = Piecewise.hermite(self._times, (aim * share)[:, None])
            aimed = replace(self.trajectory, correction=correction)
            if not (fence and fence.plan_problem(planner.plan(aimed, repair=False))):
                return np.asarray(aim * share)
        return 0 * aim

    def write(self, folder: Path) -> None:
        """Write `trajectory.csv`, and its track if it has one."""
        times = self._race.times if self._race else self._times
        extra = dict(zip(LEARNED, resampled(times, self._times, self._aim).T, strict=True))
        if self._race:
            self._race.write(folder, extra)
            return
        flat = self.trajectory.sample(times)
        states = flat_states(self.trajectory, times, self._vehicle)
        rows = np.c_[flat[:, :6], states.attitude, states.body_rate, states.thrusts]
        extra = dict(zip(DERIVATIVES[2], flat[:, 6:9].T, strict=True)) | extra
        planned.write_trajectory(folder / FILES[0], times, rows, extra)


def _flies_alike(one: Config, other: Config) -> bool:
    """An error repeats only with the same model and the same controller."""
    models = [
        each.vehicle.model_dump(exclude={"thrust_sure", "air_reach"}) for each in (one, other)
    ]
    is_tuned_alike = not one.differs(other, "features", "nmpc", "dfbc")
    return is_tuned_alike and one.controller == other.controller and models[0] == models[1]
