"""The commander and the outer controller as one stage."""

import math

import numpy as np

from agile_control.commander.external import External
from agile_control.commander.guards import Alarm
from agile_control.commander.modes import Refusal
from agile_control.commander.navigator import Navigator
from agile_control.commander.requests import check_change, requested_config
from agile_control.commander.route import measured_flat
from agile_control.commander.safety_pilot import NOT_HANDED_OVER, SafetyPilot
from agile_control.commander.steering import Steering, check_plan, check_start
from agile_control.commander.watch import Watch
from agile_control.config import Config
from agile_control.control.outer import OuterLoop
from agile_control.control.plan import ROW, Plan
from agile_control.core.messages import Array, State, ThrustCommand
from agile_control.core.messages.request import Reply, Request
from agile_control.core.messages.sensors import RADIO_STACK
from agile_control.core.messages.status import MODE_NAMES, Event, Mode, Response, Status
from agile_control.errors import InputError
from agile_control.reference import Trajectory

_STALE_STATE = 0.5  # s
BOARD_ANSWERS = 0.3  # s by which the status shows whether the board follows us
_ENDING = "the stack has been told to stop"


def is_finite(state: State) -> bool:
    """Whether all that the controllers feed back is finite."""
    pose = state.position.tolist() + state.attitude.tolist()
    return math.isfinite(sum(pose + state.velocity.tolist() + state.body_rate.tolist()))


class ControllerStage:
    """Turns each state into a thrust command. With `airborne`, it starts in hover."""

    def __init__(self, config: Config, airborne: bool = False) -> None:
        self.config = config
        self.outer = OuterLoop(config)
        self.command = ThrustCommand()
        self._navigator = navigator = Navigator(config, self.outer)
        self.events: list[Event] = navigator.events
        self.watch = Watch(config, navigator, self.outer)
        self._steering, self._external = Steering(navigator), External(navigator)
        self._safety_pilot = SafetyPilot(navigator)
        self._handed_over = -math.inf
        self._refused = "", -math.inf
        self._warnings: dict[str, str] = {}
        self._state, self._is_sound = State(), True
        self._after = self._next_decision = -math.inf
        self._awaiting_pose = airborne
        self._is_ending = False
        self._first_request: tuple[Request, Plan | None] | None = None
        if airborne:
            navigator.enter(Mode.HOVER, "waiting for the first pose")
            self.events.clear()

    @property
    def mode(self) -> str:
        """The flight mode's name."""
        return MODE_NAMES[self._navigator.mode]

    @property
    def failsafe(self) -> Response:
        """The most severe response since arming."""
        return self._navigator.failsafe

    @property
    def track_start(self) -> float:
        """When the newest trajectory's zero is flown [s]; NaN if there is none."""
        return self._navigator.track_start

    @property
    def hover_point(self) -> Array:
        """Where a relative trajectory is flown from [m]."""
        return self._navigator.hover_point(self._state)

    def step(self, state: State) -> ThrustCommand:
        """Answer one state."""
        navigator, command, now = self._navigator, self.command, state.time
        command.stamp = state.stamp
        self._is_sound = is_finite(state)
        if not self._is_sound:
            # The inner loop takes this for silence, and its backup lands without the estimator.
            command.thrusts.fill(math.nan if command.armed else 0.0)
            return command
        self._state, self._after, navigator.now = state, now, now
        is_due = now >= self._next_decision or state.radio or self.outer.lost_rotor
        if is_due and not self._decide(state):
            self._idle(state)
            return command
        self.watch.evidence.add(state.specific_force)
        self.outer.step(state, command, command.airborne, self._external.command)
        if self._external.command:
            self._show(state.position, state.attitude)
        else:
            wanted = navigator.wanted.at(now)
            self._show(wanted[ROW.position], wanted[ROW.attitude])
        return command

    def prepare(self, trajectory: Trajectory) -> Plan:
        """Plan a trajectory. This is slow, and safe to call off the control loop."""
        return self._steering.prepare(trajectory, self._state)

    def request(self, request: Request, plan: Plan | None = None) -> Reply:
        """Carry out a request, or say why not. `plan` spares a `follow` the time to `prepare`."""
        # Between which two states it came, so that a replay can repeat it.
        request.stamp, request.after = self._navigator.now, self._after
        self._next_decision = -math.inf
        return self._answer(request, plan)

    def configure(self, config: Config) -> None:
        """Take a configuration. Send a `configure` request instead, to have the change checked."""
        self.outer.configure(config)
        self.watch.configure(config)
        self.config = config
        self._navigator.configure(config)

    def take_over(self, state: State, ground: float, response: Response, reason: str) -> None:
        """Start a failsafe on a vehicle that another controller has been flying."""
        self._state, self._navigator.now = state, state.time
        self.watch.wait_a_period()
        self._begin(ground, spin_up=0.0)
        self._navigator.has_lifted_off = True
        self._navigator.take_over(state, response, reason)

    def report(self, time: float, mode: Mode, reason: str, response: Response) -> None:
        """Show in the status what another part has done with the motors."""
        self._navigator.now, self._next_decision = time, -math.inf
        self._navigator.give_up(mode, reason, response)

    def warn(self, source: str, text: str) -> None:
        """Show a fault from outside the stages, such as the link's, until `text` is empty."""
        if text and text != self._warnings.get(source):
            self._navigator.note(text)
        self._warnings[source] = text

    def status(self) -> Status:
        """Where the flight stands."""
        navigator, failures = self._navigator, self.outer.solver_failures
        problem = self._arming_problem() if navigator.mode == Mode.DISARMED else None
        warnings = [problem] if problem else self.watch.warnings(self._state, self.command)
        return Status(
            stamp=navigator.now,
            mode=self.mode,
            reason=navigator.reason,
            armed=navigator.rules.armed,
            can_arm=problem == "",
            warning="; ".join(filter(None, [*warnings, *self._warnings.values()])),
            failsafe=int(navigator.failsafe),
            failsafe_reason=navigator.failsafe_reason,
            controller=self.config.controller,
            solver_failures=failures,
            solves_at_limit=self.outer.solves_at_limit,
            tracking_error=self.watch.error,
            track_start=navigator.track_start,
            track_duration=navigator.track_duration,
        )

    def _decide(self, state: State) -> bool:
        """The commander's turn. Returns whether the controller flies, or else the rotors idle."""
        navigator, command, watch = self._navigator, self.command, self.watch
        self._choose_mode(state)
        is_controlling = watch.may_control(state)
        command.armed, command.mode = navigator.rules.armed, navigator.mode
        command.airborne = is_controlling and watch.is_airborne(state)
        # Along a route in the open air, it has no work until the guards or the next leg are due.
        is_busy = self._steering.is_flying or navigator.mode == Mode.EXTERNAL
        is_calm = command.airborne and not (is_busy or navigator.rules.landing)
        self._next_decision = min(watch.due, navigator.next_change) if is_calm else -math.inf
        return is_controlling

    def _choose_mode(self, state: State) -> None:
        """The safety pilot outranks the guards, and they outrank a stream."""
        navigator, steering, external = self._navigator, self._steering, self._external
        if self._safety_pilot.watch(state):
            self._take_from_pilot(state)
        if navigator.mode == Mode.EXTERNAL:
            # With no plan, the guards take the vehicle to be where it should be.
            self.outer.reference[:] = external.step(state)
        if self._awaiting_pose:
            self._start_in_the_air(state)
        elif state.board_armed or navigator.now > self._handed_over + BOARD_ANSWERS:
            self.watch.check(state, self.command)
        if self._is_ending and not self._awaiting_pose:
            self.watch.respond(Alarm(Response.LAND, _ENDING), state)
        if self.outer.lost_rotor and navigator.rules.flying:
            navigator.land_on_three(state, self.outer.lost_rotor)
        if external.command and navigator.mode != Mode.EXTERNAL:
            external.command = None
            steering.overrule("the failsafe")
        if navigator.response:
            # It may be the cause, and a failsafe must be flown by a controller that we know.
            self.outer.relieve_user("is relieved by the failsafe")
        if steering.is_flying:
            steering.step(state)
        if navigator.now >= navigator.next_change:
            navigator.advance()

    def _answer(self, request: Request, plan: Plan | None) -> Reply:
        try:
            self._carry_out(request, plan)
        except (Refusal, InputError) as refusal:
            action, now = request.action, self._navigator.now
            # Of a stream's refusals, the first will do.
            is_stream = self._steering.is_streamed(request)
            if not (is_stream and self._refused[0] == action and now - self._refused[1] < 1):
                self._navigator.note(f"{action} refused: {refusal}")
            self._refused = action, now
            return Reply(False, str(refusal))
        return Reply(True)

    def _carry_out(self, request: Request, plan: Plan | None) -> None:
        navigator, action = self._navigator, request.action
        if not self._awaiting_pose:
            self._steering.hear(request)
        if action == "kill":
            navigator.kill("killed on request")
        elif action == "overrun":
            self.outer.report_overrun()
        elif action == "corrupt-solves":  # only a simulator asks; DFBC has no solver to spoil
            if self.outer.fallback:
                self.outer.fallback.spoil = request.count
        elif action == "delay":
            self.outer.report_delay(request.count / 1e6)
        elif action == "stand-down":
            if navigator.rules.armed:
                navigator.enter(Mode.DISARMED, "the controller leaves the vehicle to the backup")
        elif action == "land-for-good":
            self._is_ending = True
        elif self._is_ending and action != "land":
            raise Refusal(f"{_ENDING}; only kill is possible")
        elif not self._is_sound:
            raise Refusal("the estimator's state is not a number")
        elif action == "configure":
            self._change(requested_config(request, self.config))
        elif action == "resume" and navigator.rules.armed:
            self._steering.release()
        elif action == "land" and (navigator.response >= Response.LAND or navigator.is_coming_down):
            pass
        elif action not in navigator.rules.accepts:
            raise Refusal(f"{action} is not possible in the mode {self.mode} ({navigator.reason})")
        elif navigator.response >= Response.LAND:
            raise Refusal(f"a failsafe is bringing the vehicle down ({navigator.reason})")
        elif navigator.is_coming_down and action != "hover":
            raise Refusal("the vehicle is about to land; hover calls that off")
        elif action == "arm":
            self._arm(request.state_age)
        elif action == "resume":
            self._safety_pilot.offer(self._state)
        else:
            self._steer(request, plan)

    def _steer(self, request: Request, plan: Plan | None) -> None:
        navigator = self._navigator
        if self._awaiting_pose:
            self._keep_for_the_first_pose(request, plan)
        elif request.action in ("hover", "land") and not navigator.has_lifted_off:
            self.watch.call_off(self._state, f"{request.action} requested before lift-off")
        elif request.action == "thrust":
            self._external.take(request)
            self._steering.stop_stream()
        else:
            self._steering.steer(request, plan, self._state)
            self._external.command = None

    def _keep_for_the_first_pose(self, request: Request, plan: Plan | None) -> None:
        if request.action == "follow":
            check_start(request)
            if plan is None and not (path := Trajectory.from_bytes(request.trajectory)).relative:
                plan = self.prepare(path)
            if plan is not None:
                check_plan(plan, self._navigator)
        self._first_request = request, plan

    def _take_from_pilot(self, state: State) -> None:
        navigator, self._handed_over = self._navigator, self._navigator.now
        self._begin(self._safety_pilot.ground, spin_up=0.0)
        navigator.has_lifted_off = True
        navigator.fly(navigator.way_out(state, Response.HOVER, "the safety pilot has handed over"))
        self._steering.overrule("the hand-over")

    def _change(self, config: Config) -> None:
        check_change(self.config, config, self._navigator.mode)
        is_switch = config.controller != self.config.controller
        self.configure(config)
        if is_switch:
            self._navigator.note(f"switched to {config.controller}")

    def _arming_problem(self) -> str:
        state = self._state
        if self._is_ending:
            return _ENDING
        if problem := self.config.link.arming_problem:
            return problem
        if self._after == -math.inf:
            return "no sensor data has come from the board"
        if state.radio != RADIO_STACK:
            return NOT_HANDED_OVER
        if not state.ready:
            return state.problem or "the estimator has not settled"
        if np.any(state.rotor_speeds > 0.6 * self.config.vehicle.hover_speed):
            return "the rotors are already turning"
        return self.watch.arming_problem(state)

    def _arm(self, state_age: float) -> None:
        if self._after > -math.inf and state_age > _STALE_STATE:
            raise Refusal(f"no state has come for {state_age:.1f} s: check the link and estimator")
        if problem := self._arming_problem():
            raise Refusal(problem)
        self._begin(float(self._state.position[2]), self.config.safety.spin_up_time)
        self._navigator.enter(Mode.ARMED, "armed on request")

    def _begin(self, ground: float, spin_up: float) -> None:
        self._next_decision = -math.inf
        self._navigator.begin(ground, spin_up)
        self.watch.reset()
        self.outer.reset()

    def _start_in_the_air(self, state: State) -> None:
        navigator = self._navigator
        if state.pose_age == math.inf or not navigator.rules.flying:
            return
        self._awaiting_pose = False
        self.watch.wait_a_period()
        navigator.begin(math.nan, spin_up=0.0)
        navigator.has_lifted_off = True
        route = navigator.route_from(navigator.now, measured_flat(state, moving=False))
        navigator.fly(route.hover("holding the first pose"))
        if self._first_request is not None:
            self._answer(*self._first_request)

    def _show(self, position: Array, attitude: Array) -> None:
        self.command.reference_position[...] = position
        self.command.reference_attitude[...] = attitude

    def _idle(self, state: State) -> None:
        command = self.command
        command.fallback, command.solve_time = False, 0.0
        command.thrusts[:] = self.watch.touchdown.idle_thrusts(state) if command.armed else 0.0
        command.body_rate.fill(0.0)
        command.external_torque.fill(0.0)
        self._show(state.position, state.attitude)
