"""What a recorded flight shows of its lap, on the lap's own time."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from agile_control.config.schema import Config
from agile_control.core.messages import Array, topics
from agile_control.core.messages.status import Mode
from agile_control.errors import InputError
from agile_control.logs.bag import Bag
from agile_control.logs.score import ending_of
from agile_control.logs.series import held, interpolated
from agile_control.reference import Trajectory

STEP = 0.005  # s between samples
OTHER_LAP = 2.0  # m between two paths, in the median, from which they are not of one lap
_PACE = 2.0  # m/s; time counts as this much distance, which tells a place's two visits apart
_STALE = 0.1  # s


class Lap(NamedTuple):
    """One pass along a trajectory. Rows are at its `times(STEP)`, and NaN where not flown."""

    trajectory: Trajectory
    config: Config
    errors: Array  # m, of the estimated position: the filter's own errors are `identify`'s to mend
    thrusts: Array  # N, that the controller asked of each rotor
    thrust_share: float  # the greatest thrust that was found in flight, over the file's

    @property
    def rmse(self) -> float:
        """[m]"""
        return float(np.sqrt(np.nanmean(np.sum(self.errors**2, axis=1))))

    def at(self, times: Array, values: Array, trajectory: Trajectory) -> Array:
        """Rows of `values` where this lap comes nearest to another plan of it at some times."""
        return np.asarray(values[self._nearest(times, trajectory)[1]])

    def check_is_of(self, trajectory: Trajectory) -> None:
        """Raises `InputError` if that is another lap."""
        if (apart := np.median(self._nearest(trajectory.times(0.1), trajectory)[0])) > OTHER_LAP:
            raise InputError(
                f"{self.trajectory.name} and {trajectory.name} are not the same lap: they lie"
                f" {apart:.1f} m apart. `identify` takes flights of any kind"
            )

    def _nearest(self, times: Array, trajectory: Trajectory) -> tuple[Array, NDArray[np.intp]]:
        own = self.trajectory.times(STEP)
        here, there = (
            np.c_[path.sample(when)[:, :3], _PACE * own[-1] * when / path.duration]
            for path, when in ((self.trajectory, own), (trajectory, times))
        )
        distances, rows = KDTree(here).query(there)
        return distances, rows


def laps_of(bag: Bag) -> list[Lap]:
    """Each pass along the last trajectory that was flown."""
    status, states, commands = map(bag.table, (topics.STATUS, topics.STATE, topics.THRUST_COMMAND))
    tracked, config = status.rows(status["mode"] == "track"), bag.config()
    sent = map(Trajectory.from_bytes, filter(None, bag.table(topics.REQUESTS)["trajectory"]))
    flown = [one for one in sent if one.duration in tracked["track_duration"][-1:]]
    if config is None or not flown:
        raise InputError(
            f"{bag.path}: no trajectory was followed in it. `learn` takes what `sim`, `fly`, a"
            " launch or a Pilot recorded; for another log there is `identify`"
        )
    if (ending := ending_of(bag)).get("outcome") == "crashed":
        raise InputError(
            f"{bag.path}: it crashed ({ending['reason']}), and nothing of that repeats. Leave it"
            " out, and fly the lap with a larger --margin or --time-scale"
        )
    trajectory, stamps, laps = flown[-1], bag.times(topics.THRUST_COMMAND), []
    times, is_tracking = trajectory.times(STEP), commands["mode"] == Mode.TRACK
    starts, path = tracked["track_start"], trajectory.sample(times)[:, :3]
    for start in np.unique(starts[tracked["track_duration"] == trajectory.duration]):
        clock = start + times
        is_flown = held(clock, tracked["stamp"] - _STALE, starts, 3 * _STALE) == start
        is_flown &= held(clock, stamps, is_tracking, _STALE) == 1
        if not is_flown.any():
            continue
        aims = interpolated(clock, stamps, commands["reference_position"], _STALE)
        offsets = (aims - path)[is_flown]
        if not (
            trajectory.relative or np.linalg.norm(np.nanmedian(offsets, axis=0)) < OTHER_LAP / 4
        ):
            continue  # another trajectory of the same duration
        placed = trajectory.shifted(offsets[0]) if trajectory.relative else trajectory
        errors = interpolated(clock, states["valid_at"], states["position"], _STALE)
        errors -= placed.sample(times)[:, :3]
        thrusts = held(clock, stamps, commands["thrusts"], _STALE)
        errors[~is_flown] = thrusts[~is_flown] = np.nan
        share = float(np.median(held(clock, stamps, commands["thrust_share"], _STALE)[is_flown]))
        laps.append(Lap(replace(placed, notices=()), config, errors, thrusts, share))
    if not laps:
        raise InputError(f"{bag.path}: the flight ended before {trajectory.name} began")
    return laps
