"""The outer loop: observers, then the NMPC or DFBC, with DFBC standing by for the NMPC."""

import math
from collections.abc import Sequence
from functools import cache

import casadi
import numpy as np
from casadi import SX

from agile_control.codegen import Kernel, function, symbols
from agile_control.config.schema import Config
from agile_control.control import derating
from agile_control.control.dfbc import Dfbc
from agile_control.control.foresight import Foresight
from agile_control.control.nmpc import Nmpc
from agile_control.control.plan import Segment, Timeline
from agile_control.estimation import motors, observer
from agile_control.messages import Array, State, ThrustCommand
from agile_control.model import vehicle
from agile_control.model.belief import BELIEF, STATE, Belief
from agile_control.reference.trajectory import FLAT

LONGEST_STEP = 0.1  # s; a longer gap between states is treated as this
PROBATION = 3  # good solves in a row before a failed NMPC is heard again
RETURN_TIME = 0.05  # s over which it then takes back the vehicle


class OuterLoop:
    """Turns each state into rotor thrusts that follow the timeline."""

    def __init__(self, config: Config) -> None:
        self.solver_failures = 0
        self._timeline, self._retreats = Timeline(), Timeline(derated=True)
        self._shortfall, self._may_retreat = np.zeros(1), False
        self.reference = self._timeline.row[: FLAT.size]
        self._state, self._belief = np.zeros(STATE.size), np.zeros(BELIEF.size)
        self._position, self._velocity = self._state[STATE.position], self._state[STATE.velocity]
        self._attitude, self._rate = self._state[STATE.attitude], self._state[STATE.body_rate]
        self._specific_force, self._measured = np.zeros(3), np.zeros(4)
        self._commands, self._dt = np.zeros(4), np.zeros(1)
        self._motor_memory = motors.fresh_memory(self._measured)
        self._observer_memory = observer.fresh_memory()
        self._time: float | None = None
        self._corrupt_solves = 0
        self.configure(config)

    def configure(self, config: Config) -> None:
        """Take new gains, a new vehicle or the other controller. What was learnt is kept."""
        features, nominal = config.features, vehicle.pack(config.modelled_vehicle())
        self._config, self._period = config, 1 / config.sample_rate
        self._undisturbed = np.concatenate([nominal, np.zeros(6)])
        self._belief[:] = self._undisturbed
        self._delay = config.control.command_delay if features.delay_compensation else 0.0
        self._foresight = None
        if self._delay > 1e-6:
            self._foresight = Foresight(
                self._delay, self._period, self._commands, self._state, self._belief
            )
        self._motors = motors.MotorTracker(
            self._motor_memory,
            commands=self._foresight.acting if self._foresight else self._commands,
            measured=self._measured,
            dt=self._dt,
            nominal=nominal,
            thrusts=self._state[STATE.thrusts],
        )
        self._observer = None
        if features.disturbance_observer:
            self._observer = observer.DisturbanceObserver(
                config,
                self._observer_memory,
                self._belief,
                state=self._state,
                specific_force=self._specific_force,
                rotor_speeds=self._motors.speeds,
                ceiling=self._motors.ceiling,
                dt=self._dt,
                nominal=nominal,
            )
        self._observing = True  # so that a first step on the ground clears the observer
        self._rate_set_point = None
        if config.inner_loop == "pid":
            self._rate_set_point = Kernel(
                _rate_set_point(),
                state=self._state,
                commands=self._commands,
                belief=self._belief,
                gain=np.array(config.control.pid_proportional),
            )
        self._dfbc = Dfbc(config, self._state, self._timeline.row, nominal, self._belief)
        self._retreat, self._shortfall[0] = None, self._shortfall[0] * bool(self._observer)
        if self._observer:
            self._retreat = Kernel(
                derating.present(),
                row=self._retreats.row,
                thrust_share=self._observer.thrust_share,
                shortfall=self._shortfall,
                next_shortfall=self._shortfall,
                dt=self._dt,
                offsets=self._dfbc.offsets,
            )
        self._nmpc = None
        if config.controller == "nmpc":
            self._nmpc = Nmpc(
                config,
                self._timeline,
                self._state,
                nominal,
                self._belief,
                self._retreats,
                self._shortfall,
            )
        self._solve_period, self._safeguards = 1 / config.nmpc.rate, features.nmpc_safeguards
        self._next_solve, self._good_solves, self._trust = -math.inf, PROBATION, 1.0

    @property
    def prediction(self) -> Array:
        """The positions that the NMPC expects [m], one a row; none with DFBC."""
        return self._nmpc.prediction if self._nmpc else np.zeros((0, 3))

    def follow(self, segments: Sequence[Segment]) -> None:
        """Replace the timeline."""
        self._timeline.set(segments)
        self._retreats.set(segments)
        self._may_retreat = any(segment.plan.derated is not derating.NONE for segment in segments)
        self._dfbc.offsets[:] = 0.0

    def reset(self) -> None:
        """Forget the last flight."""
        self._time, self._shortfall[0] = None, 0.0
        self._observer_memory[:] = observer.fresh_memory()
        self._belief[:] = self._undisturbed
        self._next_solve, self._good_solves, self._trust = -math.inf, PROBATION, 1.0
        if self._nmpc:
            self._nmpc.reset()

    def corrupt_next_solves(self, count: int) -> None:
        """For fault injection: start this many solves from a guess that is not a number."""
        self._corrupt_solves = count

    def report_overrun(self) -> None:
        """The last solve came too late, which counts as a failure."""
        if self._nmpc:
            self._fail()

    def step(self, state: State, command: ThrustCommand, airborne: bool) -> None:
        """Fill in the thrusts, the disturbances and the solver's figures of `command`."""
        self._take(state)
        self._motors.step()
        if self._observer and airborne:
            self._observer.step()
            self._observing = True
            command.external_force[:] = self._observer.force
            command.thrust_share = self._observer.thrust_share.item()
        elif self._observing:
            # The ground's push would be learnt as lift.
            self._observing = False
            self._observer_memory[:] = observer.fresh_memory()
            self._belief[:] = self._undisturbed
            command.external_force[:] = command.external_torque[:] = 0.0
            command.thrust_share = 1.0
        if self._foresight:
            self._foresight.advance()
        self._timeline.time[0] = state.valid_at + self._delay
        self._timeline.sample()
        if self._may_retreat and self._retreat and airborne:
            self._retreats.time[0] = self._timeline.time[0]
            self._retreats.sample()
            self._retreat.run()

        command.solve_time, command.fallback = 0.0, False
        if self._nmpc is None:
            self._commands[:] = self._dfbc.step()
        elif not self._predictive_step(self._nmpc, state.time, command):
            command.thrusts[:] = self._commands
            return
        command.thrusts[:] = self._commands
        if self._observer and airborne:
            command.external_torque[:] = self._observer.torque
        if self._rate_set_point:
            self._rate_set_point.run()
            command.body_rate[:] = self._rate_set_point["set_point"]

    def _take(self, state: State) -> None:
        self._position[:] = state.position
        self._velocity[:] = state.velocity
        self._attitude[:] = state.attitude
        self._rate[:] = state.body_rate
        self._specific_force[:] = state.specific_force
        self._measured[:] = state.rotor_speeds
        if self._time is None:
            dt, nominal = self._period, self._config.vehicle
            speeds = np.where(np.isfinite(self._measured), self._measured, nominal.hover_speed)
            self._motor_memory[:] = motors.fresh_memory(speeds)
            self._commands[:] = nominal.thrust_coefficient * speeds**2
        else:
            dt = state.time - self._time
        if dt < 0:
            self._next_solve = -math.inf
        if self._foresight:
            self._foresight.remember(math.inf if self._time is None else dt)
        self._time = state.time
        self._dt[0] = min(dt, LONGEST_STEP) if dt > 0 else self._period

    def _predictive_step(self, nmpc: Nmpc, time: float, command: ThrustCommand) -> bool:
        """Solve if it is time, and blend with DFBC after a failure. Whether the thrusts are new."""
        due = time >= self._next_solve
        if due:
            self._next_solve = time + self._solve_period - self._dt.item() / 2
            if self._corrupt_solves:
                self._corrupt_solves -= 1
                nmpc.corrupt()
            if nmpc.step():
                self._fail()
            else:
                self._good_solves += 1
                command.solve_time = nmpc.solve_time.item()
        if self._trust < 1.0:
            if self._good_solves >= PROBATION:
                self._trust = min(self._trust + self._dt.item() / RETURN_TIME, 1.0)
            self._commands[:] = self._trust * nmpc.thrusts + (1 - self._trust) * self._dfbc.step()
            command.fallback = True
            return True
        if due:
            self._commands[:] = nmpc.thrusts
        return due

    def _fail(self) -> None:
        """Without the safeguards the last thrusts are held, as in the paper."""
        self.solver_failures += 1
        self._good_solves = 0
        if self._safeguards:
            self._trust = 0.0


@cache
def _rate_set_point() -> casadi.Function:
    """The body rate that the thrusts would give within the PID's time constant."""
    given, belief = symbols(state=STATE.size, commands=4, gain=3), Belief()
    rate: SX = given["state"][STATE.body_rate]
    set_point = rate + belief.angular_acceleration(rate, given["commands"]) / given["gain"]
    return function("rate_set_point", {**given, "belief": belief.vector}, {"set_point": set_point})
