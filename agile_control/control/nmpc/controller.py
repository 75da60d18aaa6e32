"""The NMPC: one real-time iteration each time that it is due."""

import math
from collections.abc import Sequence

import numpy as np

from agile_control.config.schema import Config
from agile_control.control.controller import ControllerFailure
from agile_control.control.estimate import Estimate
from agile_control.control.nmpc.horizon import Horizon
from agile_control.control.nmpc.solver import Solver
from agile_control.control.plan import Segment
from agile_control.control.reference import Reference
from agile_control.core.messages import Array
from agile_control.core.model.belief import BELIEF, RIGID_STATES, STATE

SOLVER_FAILED = "the NMPC solver failed or overran"
LONGEST_HOLD = 0.04  # s that thrusts are expected to be held, at most
LEAST_RANGE = 0.01  # m/s^2 between a stopped motor's bounds, for the interior-point iterations
MOST_SKEW = 0.003  # s between a state and the time that was prepared for


def _structure(config: Config) -> tuple[object, ...]:
    """What a solver and its last solution are only good for."""
    nmpc, vehicle = config.nmpc, config.vehicle
    grid = nmpc.steps, nmpc.horizon, nmpc.first_step
    return grid, nmpc.iterations, nmpc.try_unconstrained, config.features, vehicle


class Nmpc:
    """Solves `nmpc.rate` times a second, and releases the interpreter lock while acados works.

    `thrusts` [N] and `prediction` [m] are those of the last good solve. `solve_time` [s] is zero
    after an update with no good solve.
    """

    def __init__(self, config: Config) -> None:
        motor_lag, count = config.features.motor_lag_compensation, config.nmpc.steps + 1
        self._horizon, self._solver = Horizon(config), Solver(config.nmpc, motor_lag)
        self._structure, self._mass = _structure(config), config.vehicle.mass
        self._units = np.array([1.0] * RIGID_STATES + [self._mass] * 4 * motor_lag)  # of a state
        self.thrusts = np.full(4, config.vehicle.hover_thrust)
        self.prediction = np.zeros((count, 3))
        self.solve_time, self.solves_at_limit = 0.0, 0
        self._last_time = self._next_solve = -math.inf
        # The last guess or solution, and when it starts [s]; NaN if there is none.
        self._nodes, self._time = np.zeros((count, len(self._units) + 4)), math.nan
        self._costates = np.zeros((count, len(self._units)))
        self._solved_at, self._interval = math.nan, 0.0  # s, and since the solve before that
        self._prepared_for: Sequence[Segment] | None = None
        self.retune(config)

    def retune(self, config: Config) -> bool:
        """Take new weights, limits and rate, and keep the solution. False if more has changed."""
        if _structure(config) != self._structure:
            return False
        self._period, self._prepares_ahead = 1 / config.nmpc.rate, config.nmpc.prepare_ahead
        self._prepared_for = None
        self._horizon.configure(config)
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
        if self._can_shift(time := reference.time + state.dt):
            self._linearise(reference, time, state.belief, None)

    def solve(self, state: Array, belief: Array, reference: Reference) -> bool:
        """One iteration, and whether it succeeded. After a failure, the next starts afresh.

        It first prepares, unless that was done for these plans and about this time.
        """
        time, start = reference.time, state[: len(self._units)] / self._units
        is_prepared = reference.timeline.segments is self._prepared_for
        if not (is_prepared and abs(time - self._time) < MOST_SKEW):
            self._linearise(reference, time, belief, start)
        self._prepared_for = None
        start = self._horizon.start(start, self._nodes, time - self._time)
        solution = self._solver.feed_back(start)
        if solution is None or not self._horizon.is_plausible(solution.nodes):
            self._forget()
            return False
        self._nodes, self._costates = solution.nodes, solution.costates
        self.prediction, self.solve_time = solution.nodes[:, STATE.position], solution.seconds
        self.solves_at_limit += solution.is_at_limit
        lowest, highest = belief.item(BELIEF.thrust_min), belief[BELIEF.ceiling]
        self.thrusts = np.minimum(np.maximum(self._held_input(time) * self._mass, lowest), highest)
        return True

    def reset(self) -> None:
        """Forget the last solution."""
        self._next_solve = -math.inf
        self._forget()

    def _forget(self) -> None:
        self._time = self._solved_at = math.nan
        self._costates = np.zeros_like(self._costates)
        self._solver.reset()

    def _can_shift(self, time: float) -> bool:
        return abs(time - self._time) < self._horizon.times.item(-1) / 4

    def _linearise(
        self, reference: Reference, time: float, belief: Array, start: Array | None
    ) -> None:
        """With no `start`, the last solution says where the vehicle will be."""
        horizon = self._horizon
        horizon.look_ahead(reference, time, belief)
        if start is not None and not self._can_shift(time):
            self._nodes, self._time = horizon.first_guess(start), time
        guess, parameters = horizon.set_up(self._nodes, time - self._time, self._costates, start)
        lowest = belief.item(BELIEF.thrust_min) / self._mass
        highest = np.maximum(belief[BELIEF.ceiling] / self._mass, lowest + LEAST_RANGE)
        self._solver.prepare(guess, parameters, lowest, highest)
        self._nodes, self._time, self._prepared_for = guess, time, reference.timeline.segments

    def _held_input(self, time: float) -> Array:
        """The planned mean until the next solve: the first step's would overshoot in a long hold.

        One late solve is a stall, and two are the pace.
        """
        interval = 0.0 if math.isnan(self._solved_at) else time - self._solved_at
        hold = min(interval, self._interval, LONGEST_HOLD)
        self._solved_at, self._interval = time, interval
        times, inputs = self._horizon.times, self._nodes[:-1, -4:]
        if hold < times.item(1) + MOST_SKEW:
            return inputs[0]
        return np.average(inputs, axis=0, weights=np.diff(np.minimum(times, hold)))
