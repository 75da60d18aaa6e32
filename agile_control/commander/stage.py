"""The commander and the outer controller as one stage."""

import math

import numpy as np

from agile_control.commander.advisories import Advisories
from agile_control.commander.flight import Flight
from agile_control.commander.guards import Guards
from agile_control.commander.modes import Refusal
from agile_control.commander.requests import check_change, requested_config
from agile_control.commander.route import measured_flat
from agile_control.commander.steering import check_follow, route_for
from agile_control.commander.touchdown import LIFT_OFF, Touchdown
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
_IDLE_SHARE = 0.05  # of the hover thrust


class ControllerStage:
    """Turns each state into a thrust command. With `airborne`, it starts in hover."""

    def __init__(self, config: Config, airborne: bool = False) -> None:
        self.config = config
        self.outer = OuterLoop(config)
        self.command = ThrustCommand()
        self._flight = flight = Flight(config, self.outer)
        self.events: list[Event] = flight.events
        self._wanted_position = flight.wanted.row[POSITION]
        self._wanted_attitude = flight.wanted.row[ATTITUDE]
        self._guards, self._touchdown = Guards(config), Touchdown(config)
        self._advisories = Advisories()
        self._warnings: dict[str, str] = {}
        self._state = State()
        self._after = self._watched = -math.inf
        self._is_controlling = False
        self._awaiting_pose = airborne
        self._first_request: tuple[Request, Plan | None] | None = None
        if airborne:
            flight.enter(Mode.HOVER, "waiting for the first pose")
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
    def track_start(self) -> float:
        """When the newest trajectory's zero is flown [s]; NaN if there is none."""
        return self._flight.track_start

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
        is_controlling = flight.row.flying and now >= flight.spun_up
        if flight.row.landing:
            is_controlling = not self._is_touching_down(state)
        self._is_controlling = is_controlling
        command.armed, command.mode = flight.row.armed, flight.mode
        if not is_controlling:
            self._idle(state)
            return command
        if not flight.has_lifted_off:
            flight.has_lifted_off = bool(state.position[2] - flight.ground > LIFT_OFF)
        command.airborne = flight.has_lifted_off and not self._touchdown.is_set_down
        if math.hypot(*state.specific_force.tolist()) > self._guards.knock_limit:
            self._guards.knocked()
        self.outer.step(state, command, command.airborne)
        flight.wanted.time[0] = now
        flight.wanted.sample()
        command.reference_position[:] = self._wanted_position
        command.reference_attitude[:] = self._wanted_attitude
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
        return self._answer(request, plan)

    def configure(self, config: Config) -> None:
        """Take a configuration. Send a `configure` request instead, to have the change checked."""
        self.outer.configure(config)
        if not self._flight.row.armed:
            self._guards = Guards(config)
        self.config = config
        self._flight.configure(config)

    def take_over(self, state: State, ground: float, response: Response, reason: str) -> None:
        """Start a failsafe on a vehicle that another controller has been flying."""
        self._state, self._flight.now, self._watched = state, state.time, state.time
        self._begin(ground, spin_up=0.0)
        self._flight.has_lifted_off = True
        self._flight.take_over(state, response, reason)

    def halt(self, time: float, reason: str, for_good: bool) -> None:
        """Report motors that another stage has cut."""
        self._flight.now = time
        (self._flight.kill if for_good else self._flight.disarm)(reason)

    def warn(self, source: str, text: str) -> None:
        """Show a fault from outside the stages, such as the link's, until `text` is empty."""
        if text and text != self._warnings.get(source):
            self._flight.note(text)
        self._warnings[source] = text

    def status(self) -> Status:
        """Where the flight stands."""
        flight, failures = self._flight, self.outer.solver_failures
        problem = self._arming_problem() if flight.mode == Mode.DISARMED else None
        faults = self._advisories.present(self._state, self.command, failures)
        warnings = [problem] if problem else list(faults.values())
        return Status(
            stamp=flight.now,
            mode=self.mode,
            reason=flight.reason,
            armed=flight.row.armed,
            can_arm=problem == "",
            warning="; ".join(filter(None, [*warnings, *self._warnings.values()])),
            failsafe=int(flight.failsafe),
            failsafe_reason=flight.failsafe_reason,
            controller=self.config.controller,
            solver_failures=failures,
            tracking_error=self._guards.error,
            track_start=flight.track_start,
            track_duration=flight.track_duration,
        )

    def _answer(self, request: Request, plan: Plan | None) -> Reply:
        try:
            self._carry_out(request, plan)
        except (Refusal, InputError) as refusal:
            self._flight.note(f"{request.action} refused: {refusal}")
            return Reply(False, str(refusal))
        return Reply(True)

    def _carry_out(self, request: Request, plan: Plan | None) -> None:
        flight, action = self._flight, request.action
        if action == "kill":
            flight.kill("killed on request")
        elif action == "configure":
            self._change(requested_config(request, self.config))
        elif action == "overrun":
            self.outer.report_overrun()
        elif action == "stand-down":
            if flight.row.armed:
                flight.enter(Mode.DISARMED, "the controller leaves the vehicle to the backup")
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
        else:
            self._steer(request, plan)

    def _steer(self, request: Request, plan: Plan | None) -> None:
        flight = self._flight
        if request.action == "follow" and plan is None:
            trajectory = Trajectory.from_bytes(request.trajectory)
            if not (trajectory.relative and self._awaiting_pose):
                plan = self.prepare(trajectory)
        if self._awaiting_pose:
            if plan is not None:
                check_follow(request, plan, flight)
            self._first_request = request, plan
        elif request.action in ("hover", "land") and not flight.has_lifted_off:
            flight.enter(Mode.DISARMED, f"{request.action} requested before lift-off")
        else:
            flight.fly(route_for(request, plan, flight, self._state))
            self._touchdown.on_trial = False

    def _change(self, config: Config) -> None:
        check_change(self.config, config, self._flight.mode)
        if config.controller != self.config.controller:
            self._flight.note(f"switched to {config.controller}")
        self.configure(config)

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
        self._begin(float(self._state.position[2]), _SPIN_UP)
        self._flight.enter(Mode.ARMED, "armed on request")

    def _begin(self, ground: float, spin_up: float) -> None:
        self._flight.begin(ground, spin_up)
        self._guards.reset()
        self._touchdown, self._is_controlling = Touchdown(self.config), False
        self.outer.reset()

    def _start_in_the_air(self, state: State) -> None:
        flight = self._flight
        if state.pose_age == math.inf or not flight.row.flying:
            return
        self._awaiting_pose, self._watched = False, flight.now
        flight.begin(math.nan, spin_up=0.0)
        flight.has_lifted_off = True
        route = flight.route_from(flight.now, measured_flat(state, moving=False))
        flight.fly(route.hover("holding the first pose"))
        if self._first_request is not None:
            self._answer(*self._first_request)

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
        if not state.board_armed and flight.now >= flight.spun_up:
            flight.disarm("the board has stopped the motors: the link was lost, or it did not arm")
        elif state.pose_age > self.config.safety.pose_timeout:
            flight.respond(Response.DESCEND, "motion capture is lost", state)
        elif flight.response == Response.DESCEND:
            flight.see_again(state)
        elif self._is_controlling:
            planned, height = self.outer.reference.tolist(), state.position.item(2)
            if flight.has_lifted_off:
                self._touchdown.watch_floor(height, planned, flight.ground, flight.row.landing)
            alarm = guards.check(state, planned, flight, dt)
            if alarm is not None:
                flight.respond(alarm.response, alarm.reason, state)
        if self._is_controlling:
            for text in self._advisories.new(state, self.command, self.outer.solver_failures):
                flight.note(text)
