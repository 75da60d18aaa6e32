"""The nonlinear model predictive controller: acados's real-time iteration, one C call a step."""

import ctypes
import weakref
from functools import partial

import numpy as np

from agile_control.config.control import NmpcConfig
from agile_control.config.schema import Config
from agile_control.control import nmpc_problem
from agile_control.control.plan import Timeline
from agile_control.messages.fields import Array


def node_times(settings: NmpcConfig) -> Array:
    """Seconds from now of each node: steps that grow evenly from the first."""
    first = min(settings.first_step, settings.horizon / settings.steps)
    steps = np.linspace(first, 2 * settings.horizon / settings.steps - first, settings.steps)
    return np.concatenate([[0.0], np.cumsum(steps)])


class Nmpc:
    """Reads the timeline at its own time, and the arrays that it is given.

    `step()` returns 0 and fills `thrusts` [N], `prediction` [m] and `solve_time[0]` [s]; or it
    returns another number, leaves them as they were and starts afresh next time. It releases the
    interpreter lock while it solves.
    """

    def __init__(
        self,
        config: Config,
        timeline: Timeline,
        state: Array,
        nominal: Array,
        belief: Array,
        derated: Timeline | None = None,
        shortfall: Array | None = None,
    ) -> None:
        settings, features = config.nmpc, config.features
        weights = settings.weights
        self.thrusts, self.solve_time = np.full(4, config.vehicle.hover_thrust), np.zeros(1)
        self.prediction = np.zeros((settings.steps + 1, 3))
        self._retreats = derated or Timeline(derated=True)
        shortfall = np.zeros(1) if shortfall is None else shortfall
        values = np.array(
            [
                *weights.position,
                *weights.velocity,
                *weights.attitude,
                *weights.body_rate,
                weights.thrust,
                *config.control.body_rate_max,
                settings.error_bound,
                features.nmpc_safeguards,
                features.drag_feedforward,
            ]
        )
        inputs = timeline.time, state, nominal, belief, values, shortfall
        self._shared = (*inputs, self.thrusts, self.prediction, self.solve_time)

        library = ctypes.CDLL(str(nmpc_problem.library(features.motor_lag_compensation)))
        library.nmpc_create.restype = ctypes.c_void_p
        solver = ctypes.c_void_p(
            library.nmpc_create(
                settings.steps,
                node_times(settings).ctypes,
                settings.iterations,
                (ctypes.c_void_p * len(self._shared))(
                    *(array.ctypes.data for array in self._shared)
                ),
            )
        )
        # Not at exit: another thread may still be solving.
        weakref.finalize(self, library.nmpc_destroy, solver).atexit = False
        self.step = partial(library.nmpc_step, solver, timeline.pointer, self._retreats.pointer)
        self.reset = partial(library.nmpc_reset, solver)
        self.corrupt = partial(library.nmpc_corrupt, solver)
