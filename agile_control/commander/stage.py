"""The commander and the outer controller as one stage."""

import math

import numpy as np

from agile_control.commander.flight import Flight
from agile_control.commander.guards import Guards
from agile_control.commander.modes import Refusal
from agile_control.commander.requests import check_change, requested_config
from agile_control.commander.route import Route, measured_flat
from agile_control.commander.touchdown import Touchdown
from agile_control.config import Config
from agile_control.control.outer import OuterLoop
from agile_control.control.plan import ATTITUDE, POSITION, Plan
from agile_control.errors import InputError
from agile_control.messages import Array, State, ThrustCommand
from agile_control.messages.request import Reply, Request
from agile_control.messages.status import MODE_NAMES, Event, Mode, Response, Status
from agile_control.reference import Trajectory
from agile_control.reference.loading import check_floor

_WATCH_PERIOD = 0.0099  # s; the guards need not run on every tick
_STALE_STATE = 0.5  # s
_SPIN_UP = 0.3  # s at idle before a take-off, in which the board must confirm that it is armed
_LIFT_OFF = 0.05  # m
_IDLE_SHARE = 0.05  # of the hover thrust
_WARNING_PERIOD = 2.0  # s between events about one kind of fault
_FURTHEST_GOAL = 1000.0  # m


class ControllerStage:
    """Turns each state into a thrust command. With `airborne`, it starts in hover."""

    def __init__(self, config: Config, airborne: bool = False) -> None:
        self.config = config
        self.outer = OuterLoop(config)
        self.command = ThrustCommand()
        self.track_start, self._track_duration = math.nan, 0.0
        self._flight = Flight(config, self.outer)
        wanted = self._flight.wanted.row
        self._wanted_position, self._wanted_attitude = wanted[POSITION], wanted[ATTITUDE]
        self._guards, self._touchdown = Guards(config), Touchdown(config)
        self._has_lifted_off = airborne
        self._state = State()
        self._after = self._watched = self._armed_at = -math.inf
        self._warned: dict[str, float] = {}
        self._solver_failures = 0
        self._awaiting_pose = airborne
        self._first_request: tuple[Request, Plan | None] | None = None
        self.events: list[Event] = self._flight.events
        if airborne:
            self._flight.enter(Mode.HOVER, "waiting for the first pose")
            self.events.clear()

    @property
    def mode(self) -> str:
        """The flight mode's name."""
        return MODE_NAMES[self._flight.mode]

    @property
    def failsafe(self) -> Response:
        """The most severe response since arming."""
        return self._flight.failsafe

    @property
    def hover_point(self) -> Array:
        """Where a relative trajectory is flown from [m]."""
        point = self._flight.hover_point()
        return self._state.position.copy() if point is None else point

    def step(self, state: State) -> ThrustCommand:
        """Answer one state."""
        flight, command, now = self._flight, self.command, state.time
        self._state, self._after = state, now
        flight.now, command.stamp = now, state.stamp
        if self._awaiting_pose:
            self._start_in_the_air(state)
        elif now - self._watched >= _WATCH_PERIOD:
            self._watch(state, min(now - self._watched, 0.1))
            self._watched = now
        if now >= flight.next_change:
            flight.advance()
        is_flying = flight.row.flying and not self._awaiting_pose
        if flight.row.landing:
            is_flying = not self._is_touching_down(state)
        command.armed, command.mode = flight.row.armed, flight.mode
        if is_flying:
            if not command.airborne:
                self._has_lifted_off |= not state.position[2] - flight.ground < _LIFT_OFF
                command.airborne = self._has_lifted_off
            if math.hypot(*state.specific_force.tolist()) > self._guards.knock_limit:
                self._guards.knocked()
            self.outer.step(state, command, command.airborne)
            flight.wanted.time[0] = now
            flight.wanted.sample()
            command.reference_position[:] = self._wanted_position
            command.reference_attitude[:] = self._wanted_attitude
        else:
            self._idle(state)
        return command

    def prepare(self, trajectory: Trajectory) -> Plan:
        """Plan a trajectory. This is slow, and safe to call off the control loop."""
        if trajectory.relative:
            trajectory = trajectory.shifted(self.hover_point)
            if not math.isnan(self._flight.ground):
                check_floor(trajectory, self.config)
        return self._flight.planner.plan(trajectory)

    def request(self, request: Request, plan: Plan | None = None) -> Reply:
        """Carry out a request, or say why not. `plan` spares a `follow` the time to `prepare`."""
        request.stamp, request.after = self._flight.now, self._after
        try:
            self._carry_out(request, plan)
        except (Refusal, InputError) as refusal:
            self._flight.note(f"{request.action} refused: {refusal}")
            return Reply(False, str(refusal))
        return Reply(True)

    def configure(self, config: Config) -> None:
        """Change the configuration. Raises `InputError` if a key may not change in this mode."""
        try:
            check_change(self.config, config, self._flight.mode)
        except Refusal as refusal:
            raise InputError(str(refusal)) from None
        if config.controller != self.config.controller:
            self._flight.note(f"switched to {config.controller}")
        self.adopt(config)

    def adopt(self, config: Config) -> None:
        """Take a configuration that has already been allowed."""
        self.outer.configure(config)
        if not self._flight.row.armed:
            self._guards = Guards(config)
        self.config = config
        self._flight.configure(config)

    def take_over(self, state: State, ground: float, response: Response, reason: str) -> None:
        """Start a failsafe on a vehicle that another controller has been flying."""
        self._state, self._flight.now, self._watched = state, state.time, state.time
        self._begin(ground)
        self._has_lifted_off = True
        self._flight.take_over(state, response, reason)

    def halt(self, stamp: float, reason: str, for_good: bool) -> None:
        """Report motors that another stage has cut."""
        self._flight.now = stamp
        (self._flight.kill if for_good else self._flight.disarm)(reason)
        self.command.armed = False

    def status(self) -> Status:
        """Where the flight stands."""
        flight, state = self._flight, self._state
        problem = self._arming_problem() if flight.mode == Mode.DISARMED else None
        return Status(
            stamp=flight.now,
            mode=self.mode,
            reason=flight.reason,
            armed=flight.row.armed,
            can_arm=problem == "",
            warning=problem or "; ".join(self._faults(state).values()),
            failsafe=int(flight.failsafe),
            failsafe_reason=flight.failsafe_reason,
            controller=self.config.controller,
            solver_failures=self.outer.solver_failures,
            tracking_error=self._guards.error,
            track_start=self.track_start,
            track_duration=self._track_duration,
        )

    def _carry_out(self, request: Request, plan: Plan | None) -> None:
        flight, action = self._flight, request.action
        if action == "kill":
            flight.kill("killed on request")
        elif action == "configure":
            self.configure(requested_config(request, self.config))
        elif action == "overrun":
            self.outer.report_overrun()
        elif action == "corrupt-solves":
            self.outer.corrupt_next_solves(request.count)
        elif action == "land" and (flight.response >= Response.LAND or flight.row.landing):
            pass
        elif action not in flight.row.accepts:
            raise Refusal(f"{action} is not possible in the mode {self.mode} ({flight.reason})")
        elif flight.response >= Response.LAND:
            raise Refusal(f"a failsafe is bringing the vehicle down ({flight.reason})")
        elif action == "arm":
            self._arm(request.state_age)
        elif self._awaiting_pose:
            self._first_request = request, plan
        elif action == "land" and not self._has_lifted_off:
            flight.enter(Mode.DISARMED, "disarmed on request")
        else:
            flight.fly(self._route_for(request, plan))
            self._touchdown.on_trial = False

    def _route_for(self, request: Request, plan: Plan | None) -> Route:
        flight, state = self._flight, self._state
        if request.action == "takeoff":
            start = max(flight.now, self._armed_at + _SPIN_UP)
            route = flight.route_from(start, measured_flat(state, moving=False))
            return route.take_off().hover("took off")
        if request.action == "hover":
            return flight.way_out(state, Response.HOVER, "hover requested")
        if request.action == "land":
            return flight.way_out(state, Response.LAND, "landing requested")
        if request.action == "go-to":
            goal, heading = request.position, request.heading
            if not math.dist(goal, state.position) < _FURTHEST_GOAL or math.isinf(heading):
                raise Refusal(f"the goal must be finite and within {_FURTHEST_GOAL:g} m")
            return flight.route_onward(state, goal[2]).go_to(goal, heading).hover("at the goal")
        return self._route_along(
            plan or self.prepare(Trajectory.from_bytes(request.trajectory)), request.start_time
        )

    def _route_along(self, plan: Plan, start_time: float) -> Route:
        flight, fence, trajectory = self._flight, self._guards.fence, plan.trajectory
        if math.isinf(start_time):
            raise Refusal("the start time must be finite")
        if fence and (problem := fence.plan_problem(plan)):
            raise Refusal(f"{trajectory.name} cannot be flown: {problem}")
        route = flight.route_onward(self._state, float(trajectory.bounds()[0][2]))
        route.follow(plan, start_time, may_jump=math.isnan(flight.ground))
        self.track_start = next(leg.begins for leg in route.legs if leg.mode == Mode.TRACK)
        self._track_duration = plan.duration
        return route.hover("the trajectory has ended")

    def _arming_problem(self) -> str:
        state = self._state
        if problem := self.config.link.arming_problem:
            return problem
        if self._after == -math.inf:
            return "no sensor data has come from the board"
        if not state.ready:
            return state.problem or "the estimator has not settled"
        if np.any(state.rotor_speeds > 0.6 * self.config.vehicle.hover_speed):
            return "the rotors are already turning"
        return self._guards.arming_problem(state)

    def _arm(self, state_age: float) -> None:
        if self._after > -math.inf and state_age > _STALE_STATE:
            raise Refusal(f"no state has come for {state_age:.1f} s: check the link and estimator")
        if problem := self._arming_problem():
            raise Refusal(problem)
        self._begin(float(self._state.position[2]))
        self._flight.enter(Mode.ARMED, "armed on request")

    def _begin(self, ground: float) -> None:
        self._flight.begin(ground)
        self._armed_at = self._flight.now
        self.track_start = math.nan
        self._guards.reset()
        self._touchdown, self._has_lifted_off = Touchdown(self.config), False
        self.outer.reset()

    def _start_in_the_air(self, state: State) -> None:
        flight = self._flight
        if state.pose_age == math.inf or not flight.row.flying:
            return
        self._awaiting_pose = False
        self._armed_at = self._watched = flight.now
        route = flight.route_from(flight.now, measured_flat(state, moving=False))
        flight.fly(route.hover("holding the first pose"))
        if self._first_request is not None:
            try:
                flight.fly(self._route_for(*self._first_request))
            except (Refusal, InputError) as refusal:
                flight.note(f"{self._first_request[0].action} refused: {refusal}")

    def _is_touching_down(self, state: State) -> bool:
        flight = self._flight
        if self._touchdown.has_landed(flight.now, state.velocity[2], self.outer.reference[5]):
            flight.enter(Mode.DISARMED, "landed")
        return self._touchdown.on_trial

    def _idle(self, state: State) -> None:
        command, vehicle = self.command, self.config.vehicle
        idle = max(vehicle.thrust_min, _IDLE_SHARE * vehicle.hover_thrust)
        command.airborne = command.fallback = False
        command.solve_time = 0.0
        command.thrusts.fill(idle if command.armed else 0.0)
        command.body_rate.fill(0.0)
        command.external_torque.fill(0.0)
        command.reference_position[:] = state.position
        command.reference_attitude[:] = state.attitude

    def _watch(self, state: State, dt: float) -> None:
        flight, guards = self._flight, self._guards
        guards.battery.update(state.voltage, dt, flight.row.armed)
        if not flight.row.armed:
            return
        if not state.board_armed and flight.now - self._armed_at >= _SPIN_UP:
            flight.disarm("the board has stopped the motors: the link was lost, or it did not arm")
            return
        if not self._touchdown.on_trial:
            self._warn(state)
        if state.pose_age > self.config.safety.pose_timeout:
            flight.respond(Response.DESCEND, "motion capture is lost", state)
        elif flight.response == Response.DESCEND:
            flight.see_again(state)
        # The outer loop has no reference before its first step.
        if flight.row.flying and self.command.mode != Mode.ARMED:
            alarm = guards.check(state, self.outer.reference.tolist(), flight, dt)
            if alarm is not None:
                flight.respond(alarm.response, alarm.reason, state)

    def _warn(self, state: State) -> None:
        now = self._flight.now
        for kind, text in self._faults(state).items():
            if now - self._warned.get(kind, -math.inf) > _WARNING_PERIOD:
                self._flight.note(text)
            self._warned[kind] = now
        self._solver_failures = self.outer.solver_failures

    def _faults(self, state: State) -> dict[str, str]:
        """The faults that the flight carries on through, by kind."""
        faults = {}
        if state.problem:
            faults["sensors"] = state.problem
        if self.command.fallback or self.outer.solver_failures != self._solver_failures:
            faults["solver"] = "the NMPC solver failed or overran" + (
                "; DFBC is flying" if self.config.features.nmpc_safeguards else ""
            )
        return faults
