"""The next flight of a lap: planned again, and aimed beside its path by what repeats."""

from functools import partial
from pathlib import Path

import numpy as np

from agile_control.analysis.learn import lessons
from agile_control.analysis.learn.laps import STEP, Lap
from agile_control.analysis.learn.retiming import slowed_to_fit
from agile_control.config.schema import Config
from agile_control.logs.series import resampled
from agile_control.racing import plan_race
from agile_control.racing.planner import FILES
from agile_control.reference import planned
from agile_control.reference.flatness import flat_states
from agile_control.reference.formats.columns import DERIVATIVES, LEARNED
from agile_control.reference.track import Track

PEAK = 2.0  # the largest error towards a frame, over a lap's RMS
# rad/s. Quicker turns gain under 1 % of the time, and the heading would differ from plan to plan.
CALM_RATES = 11.0, 11.0, 2.0


class NextLap:
    """`share_left` is that of the model's error, after its refit."""

    def __init__(
        self, laps: list[Lap], config: Config, track: Track | None, share_left: float
    ) -> None:
        last, self._vehicle = laps[-1].trajectory, config.modelled_vehicle()
        # An error repeats only with the same model and the same controller.
        sections = ("vehicle", "features", "nmpc", "dfbc")
        alike = [
            lap
            for lap in laps
            if lap.config.controller == config.controller
            and not lap.config.differs(config, *sections)
        ]
        self.learned_from = len(alike)
        self.expected_rmse = laps[-1].rmse * max(min(share_left, 1), lessons.SCATTER)
        if alike:
            self.expected_rmse = lessons.correction(alike, last)[1]
        margins = partial(lessons.margins, alike, trajectory=last)
        self._race = None
        if track := track or last.track:
            rates = np.minimum(config.control.body_rate_max, CALM_RATES).tolist()
            calm = config.updated({"control.body_rate_max": rates})
            self._race = plan_race(track, calm, margins, last, PEAK * self.expected_rmse)
            self.trajectory = self._race.trajectory
        else:
            self.trajectory = slowed_to_fit(last, margins(last.times(STEP)), self._vehicle)
        self._times = self.trajectory.times(STEP)
        self._aim = np.zeros((len(self._times), 3))
        if alike:
            self._aim = lessons.correction(alike, self.trajectory)[0]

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
