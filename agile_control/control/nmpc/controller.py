"""acados's real-time iteration as a controller, with one C call a phase."""

import ctypes
import math
import weakref
from collections.abc import Sequence
from functools import partial

import numpy as np

from agile_control.config.control import NmpcConfig
from agile_control.config.schema import Config
from agile_control.control.controller import ControllerFailure
from agile_control.control.estimate import Estimate
from agile_control.control.nmpc import problem, solver
from agile_control.control.nmpc.solver import EXCHANGE, GIVEN
from agile_control.control.plan import Segment
from agile_control.control.reference import Reference
from agile_control.core.codegen import routine
from agile_control.core.messages import Array
from agile_control.core.model.vehicle import pack

SOLVER_FAILED = "the NMPC solver failed or overran"


def node_times(settings: NmpcConfig) -> Array:
    """Seconds from now of each node: steps that grow evenly from the first."""
    first = min(settings.first_step, settings.horizon / settings.steps)
    steps = np.linspace(first, 2 * settings.horizon / settings.steps - first, settings.steps)
    return np.concatenate([[0.0], np.cumsum(steps)])


def _structure(config: Config) -> tuple[object, ...]:
    """What a solver and its last solution are only good for."""
    nmpc, vehicle = config.nmpc, config.vehicle
    grid = nmpc.steps, nmpc.horizon, nmpc.first_step
    return grid, nmpc.iterations, nmpc.try_unconstrained, config.features, vehicle


class Nmpc:
    """Solves `nmpc.rate` times a second, and releases the interpreter lock while it does.

    `thrusts` [N] and `prediction` [m] are those of the last good solve. `solve_time` [s] is zero
    after an update with no good solve.
    """

    def __init__(self, config: Config) -> None:
        settings, self._structure = config.nmpc, _structure(config)
        self.solve_time, self.solves_at_limit = 0.0, 0
        self.prediction = np.zeros((settings.steps + 1, 3))
        self._period, self._last_time, self._next_solve = 1 / settings.rate, -math.inf, -math.inf
        self._exchange = EXCHANGE.pack(
            nominal=pack(config.modelled_vehicle()),
            settings=problem.settings_of(config),
            thrusts=config.vehicle.hover_thrust,
        )
        self.thrusts = self._exchange[EXCHANGE.thrusts]
        self._fill = routine(*GIVEN.split(self._exchange).values())
        self._prepares_ahead = settings.prepare_ahead
        self._prepared_for: Sequence[Segment] | None = None

        library = ctypes.CDLL(str(solver.library(config.features.motor_lag_compensation)))
        library.nmpc_create.restype = ctypes.c_void_p
        arrays = node_times(settings).ctypes, self._exchange.ctypes, self.prediction.ctypes
        options = settings.steps, settings.iterations, settings.try_unconstrained
        memory = ctypes.c_void_p(library.nmpc_create(*options, *arrays))
        # Not at exit: another thread may still be solving.
        weakref.finalize(self, library.nmpc_destroy, memory).atexit = False
        self._prepare = partial(library.nmpc_prepare, memory)
        self._step = partial(library.nmpc_step, memory)
        self._reset = partial(library.nmpc_reset, memory)

    def retune(self, config: Config) -> bool:
        """Take new weights, limits and rate, and keep the solution. False if more has changed."""
        if _structure(config) != self._structure:
            return False
        self._period, self._prepares_ahead = 1 / config.nmpc.rate, config.nmpc.prepare_ahead
        self._prepared_for = None
        self._exchange[EXCHANGE.nominal] = pack(config.modelled_vehicle())
        self._exchange[EXCHANGE.settings] = problem.settings_of(config)
        return True

    def update(self, state: Estimate, reference: Reference) -> Array | None:
        """Solve if it is time, and prepare if it will be at the next state."""
        time, self.solve_time = state.measured.time, 0.0
        is_due = time >= self._next_solve or time < self._last_time
        self._last_time = time
        if not is_due:
            if self._prepares_ahead and time + state.dt >= self._next_solve:
                self.prepare(state, reference)
            return None
        self._next_solve = time + self._period - state.dt / 2
        if not self.solve(state.vector, state.belief, reference):
            raise ControllerFailure(SOLVER_FAILED)
        return self.thrusts

    def prepare(self, state: Estimate, reference: Reference) -> None:
        """All of the next iteration that needs no state, for one tick from now."""
        time, timeline = reference.time + state.dt, reference.timeline
        self._fill(time, state.vector, state.belief, reference.shortfall[0])
        self._prepare(timeline.pointer, reference.derated.pointer)
        self._prepared_for = timeline.segments

    def solve(self, state: Array, belief: Array, reference: Reference) -> bool:
        """One iteration, and whether it succeeded. After a failure, the next starts afresh.

        It first prepares, unless that was done for these plans and about this time.
        """
        exchange, timeline = self._exchange, reference.timeline
        self._fill(reference.time, state, belief, reference.shortfall[0])
        holds = timeline.segments is self._prepared_for
        if self._step(timeline.pointer, reference.derated.pointer, holds):
            return False
        self.solve_time = exchange.item(EXCHANGE.solve_time)
        self.solves_at_limit += exchange.item(EXCHANGE.at_limit) > 0
        return True

    def reset(self) -> None:
        """Forget the last solution."""
        self._next_solve = -math.inf
        self._reset()
