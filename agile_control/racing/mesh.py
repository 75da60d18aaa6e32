"""The nodes on which a race is solved."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from casadi import DM
from numpy.typing import NDArray

from agile_control.config import Config
from agile_control.config.vehicle import VehicleConfig
from agile_control.control import target
from agile_control.core.messages import Array
from agile_control.core.model import GRAVITY, dynamics
from agile_control.core.model.belief import STATE
from agile_control.core.model.vehicle import Vehicle, pack
from agile_control.errors import InputError
from agile_control.racing.model import LEAST_THRUST, NODE, STAGE
from agile_control.reference import Trajectory, planned
from agile_control.reference.flatness import flat_states
from agile_control.reference.track import Track

Margin = float | Callable[[Array], Array]  # a share of the thrust, or that share by the time
_LONGEST = 500.0  # s; each takes 4 MB while it is solved
_FEWEST = 5  # intervals from one gate to the next
_LOW_SHARE = 0.5  # of the margin, that is also kept above the least thrust
# A plan with a margin is for flying, and gives a little time for calm. From `_CALM_MARGIN` on, its
# roll and pitch acceleration leave DFBC two fifths of what it will ask for.
_CALM_MARGIN, _MOST_TURNING = 0.12, 0.6 * target.DFBC.most_tilt_acceleration
# rad/s. The air's forces then turn no faster than the observer follows them. Yaw gains little
# time, and would differ from one plan to the next, and with it the errors that `learn` counts on.
_MOST_RATES = np.array([8.0, 8.0, 1.3])
_RATE_LAG = 0.03  # s; a board that lags more is turned more slowly, in proportion
_LEAST_ROUGHNESS, _ROUGHNESS = 2e-6, 4e-3  # s^2, with no margin and from the next one on
_SMOOTH_MARGIN = 0.025  # smooth thrusts and little yaw cost next to no time, so they come first


@dataclass
class Mesh:
    """One row a node. The last one's interval is not flown."""

    nodes: Array
    stages: Array
    gates: NDArray[np.intp]  # the node at each
    roughness: Array  # s^2, the cost of each thrust's squared rate
    hover: Array  # the thrusts at rest

    @property
    def spans(self) -> Array:
        """Of each interval [s]."""
        return np.asarray(self.stages[:, STAGE.step] * self.nodes[:, NODE.stretch])

    @property
    def times(self) -> Array:
        """Of each node [s]."""
        return np.asarray(np.cumsum(self.spans) - self.spans)

    def path(self, config: Config) -> tuple[Trajectory, Array]:
        """Through the nodes, and its times at the gates [s]."""
        rows = self.nodes[:, : STATE.size].copy()
        rows[:, STATE.thrusts] *= config.vehicle.thrust_max
        return planned.from_rows(self.times, rows, config, "a mesh"), self.times[self.gates]

    def legs(self, nodes: NDArray[np.intp]) -> set[int]:
        """The legs that these nodes begin intervals of, each by how many gates come before it."""
        return set(np.searchsorted(self.gates, nodes, "right").tolist())

    def wrong_way_legs(self, track: Track) -> set[int]:
        """Those that go backwards through an opening, unless that is another gate's way."""
        path = self.nodes[::-1, NODE.position]
        misses = [gate.approach(path)[1][::-1] for gate in track.gates if not gate.radius]
        wrong = np.flatnonzero(np.min([*misses, np.ones(len(path) - 1)], axis=0) < 0)
        return self.legs(np.setdiff1d(wrong, [self.gates - 1, self.gates]))


def mesh_along(
    path: Trajectory, passages: Array, step: float, config: Config, margin: Margin
) -> Mesh:
    """With nodes about a `step` [s] apart, and one at each time that the path passes a gate."""
    (times, gates), vehicle = _spaced(passages, path.duration, step), config.vehicle
    found = flat_states(path, times, vehicle)
    thrusts = np.clip(found.thrusts / vehicle.thrust_max, LEAST_THRUST, 1)
    nodes, stages = np.zeros((len(times), NODE.size)), np.zeros((len(times), STAGE.size))
    states = np.c_[path.sample(times)[:, :6], found.attitude, found.body_rate, thrusts]
    nodes[:, : STATE.size], nodes[:, NODE.stretch] = states, 1
    nodes[:-1, NODE.change] = np.diff(thrusts, axis=0)

    share = margin(times) if callable(margin) else np.full(len(times), margin)
    hover = hover_thrusts(vehicle) / vehicle.thrust_max
    kept, least = np.maximum(share, 0), vehicle.thrust_min / vehicle.thrust_max
    calm, slow = np.minimum(kept / _CALM_MARGIN, 1), sluggishness(config)
    smooth = np.minimum(kept / _SMOOTH_MARGIN, 1)
    calm_rates = _MOST_RATES / np.maximum(np.c_[calm * slow, calm * slow, smooth], 1e-3)
    free_rates = np.outer(1 - kept, config.control.body_rate_max)
    stages[:, STAGE.step] = np.append(np.diff(times), times[-1] - times[-2])
    stages[:, STAGE.most] = 1 - share
    stages[:, STAGE.least] = least + np.minimum(kept * _LOW_SHARE, (hover.min() - least) / 2)
    stages[:, STAGE.rate_limit] = np.minimum(calm_rates, free_rates)
    stages[:, STAGE.rate_lag] = vehicle.rate_time_constant * config.link.takes_rates
    stages[:, STAGE.turning_scale] = calm * slow**2 / _MOST_TURNING
    return Mesh(nodes, stages, gates, _LEAST_ROUGHNESS + _ROUGHNESS * smooth**2, hover)


def sluggishness(config: Config) -> float:
    """How many times slower a board's rate loop is than the one for which the limits hold."""
    return max(config.link.takes_rates * config.vehicle.rate_time_constant / _RATE_LAG, 1.0)


def hover_thrusts(vehicle: VehicleConfig) -> Array:
    """Of each rotor [N]."""
    thrusts = dynamics.thrusts_for(vehicle.mass * GRAVITY, DM.zeros(3), Vehicle(DM(pack(vehicle))))
    return np.asarray(thrusts.full().ravel())


def _spaced(passages: Array, duration: float, step: float) -> tuple[Array, NDArray[np.intp]]:
    """The nodes' times [s], and the node at each passage."""
    if duration > _LONGEST:
        raise InputError(
            f"this track is too long to plan: a first, gentle guess takes {duration:.0f} s, and"
            f" the limit is {_LONGEST:g} s"
        )
    edges = np.r_[0, passages, duration] + 1e-4 * np.arange(len(passages) + 2)
    ends = np.cumsum([0, *np.maximum(np.ceil(np.diff(edges) / step), _FEWEST)]).astype(np.intp)
    # Leaving the hover and regaining it are abrupt, so the first and last intervals are split.
    places = np.r_[0, 0.15, 0.5, 1 : ends[-1], ends[-1] - np.array([0.5, 0.15, 0])]
    return np.interp(places, ends, edges), ends[1:-1] + 2
