"""Watches over a flight: runs the guards, and tells whether the vehicle is on the ground."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from agile_control.commander.advisories import Advisories
from agile_control.commander.fence import Fence
from agile_control.commander.guards import Alarm, Battery, EvidenceFilter, Situation, flight_guards
from agile_control.commander.guards.contact import UPSET
from agile_control.commander.guards.evidence import STEADY, TOUCHED
from agile_control.commander.guards.sensors import is_blind
from agile_control.commander.navigator import Navigator
from agile_control.commander.touchdown import LIFT_OFF, Touchdown
from agile_control.config import Config
from agile_control.control.outer import OuterLoop
from agile_control.control.plan import ROW
from agile_control.core.messages import Array, State, ThrustCommand
from agile_control.core.messages.status import Mode, Response

BOARD_STOPPED = "the board has stopped the motors: the link was lost, or it did not arm"
_PERIOD = 0.0199  # s; the guards need not run on every tick
_ARMING_SPEED = 0.5  # m/s
_LOADED = 0.1  # of the throttle, as when the safety pilot flies


class Watch:
    """Has the navigator respond to what the guards find."""

    def __init__(self, config: Config, navigator: Navigator, outer: OuterLoop) -> None:
        self._navigator, self._outer = navigator, outer
        self._advisories = Advisories()
        self._checked = self.due = -math.inf  # s, the last check and the next
        self._config = config
        self._build()

    def configure(self, config: Config) -> None:
        """Take a configuration, after the outer loop. The guards change only while disarmed."""
        old, self._config = self._config, config
        if not self._navigator.rules.armed and config.differs(old, "vehicle", "safety"):
            self._build()

    def reset(self) -> None:
        """Forget the last flight."""
        self.error = 0.0  # m, from the estimate to the planned position
        self.evidence.reset()
        self._guards = flight_guards(self._config, self._battery, self._fence)
        self.touchdown.reset()
        self._is_controlling = False
        self._control_began, self._support, self._thrust = math.inf, 0.0, 1.0
        self._own_rate = np.zeros(3)
        self._if_supported: Callable[[], None] | None = None  # ends the probe that was asked for
        self._warnings: dict[str, str] = {}  # by guard

    def _build(self) -> None:
        self._battery, self._fence = Battery(self._config), Fence.of(self._config)
        self.evidence, self.touchdown = EvidenceFilter(self._config), Touchdown(self._config)
        self.reset()

    def peaks(self) -> dict[str, float]:
        """How near each guard has come to tripping since arming: it trips above 1."""
        return {guard.name: guard.peak for guard in self._guards}

    def wait_a_period(self) -> None:
        """Give a flight that begins in the air time to get its route."""
        self._checked = self._navigator.now
        self.due = self._checked + _PERIOD

    def call_off(self, state: State, reason: str, response: Response = Response.CARRY_ON) -> None:
        """End a flight that may be on the ground, by request or for a `response`."""
        navigator, way_down = self._navigator, max(response, Response.LAND)
        outcome = Response.CUT if response else Response.CARRY_ON
        disarm = partial(navigator.give_up, Mode.DISARMED, reason, outcome)
        if not (self._is_controlling or self.touchdown.is_probing):
            disarm()  # it has only idled since it was armed at rest
            return
        # Wrong poses can hide a lift-off, so it lands unless the ground is found under it.
        if response:
            navigator.take_over(state, way_down, reason)
        else:
            navigator.fly(navigator.way_out(state, way_down, reason))
        self._probe(state, disarm, may_drop=2 * LIFT_OFF)

    def arming_problem(self, state: State) -> str:
        """Why the vehicle may not arm where it stands; empty if it may."""
        safety, fence = self._config.safety, self._fence
        if math.hypot(*state.velocity) > _ARMING_SPEED:
            return "the vehicle is moving"
        if fence is None and safety.fence_required:
            return "there is no geofence: set safety.fence_min and safety.fence_max"
        if fence and (wall := fence.outside(state.position.tolist())):
            return f"the vehicle stands outside the geofence: {wall}"
        return self._battery.arming_problem() if safety.guards else ""

    def warnings(self, state: State, command: ThrustCommand) -> list[str]:
        """The faults that the flight is carrying on through."""
        present = self._advisories.present(state, command, self._outer)
        return list(dict.fromkeys([*self._warnings.values(), *present.values()]))

    def check(self, state: State, command: ThrustCommand) -> None:
        """Run the guards if they are due. `command` is the last one sent."""
        if state.time < self.due:
            return
        dt = min(state.time - self._checked, 0.1)
        self._checked, self.due = state.time, state.time + _PERIOD
        navigator = self._navigator
        self._battery.update(state.voltage, dt, navigator.rules.armed or state.throttle > _LOADED)
        if not navigator.rules.armed:
            self._warnings = {}
            return
        if not state.board_armed and navigator.now >= navigator.spun_up:
            navigator.disarm(BOARD_STOPPED)
            return
        now = self._situation(state, command, dt)
        self._support = now.evidence.support
        self._thrust = sum(command.thrusts.tolist()) / (4 * self._config.vehicle.hover_thrust)
        self._run_guards(now, self.touchdown.is_probing)
        if not now.is_blind and navigator.response == Response.DESCEND:
            if not self.touchdown.is_probing:  # a brake would fight the ground
                navigator.see_again(state)
        elif not now.is_blind and navigator.has_lifted_off:
            self.touchdown.feel_for_ground(now)
        if self._is_controlling:
            for text in self._advisories.new(state, command, self._outer, self._warnings):
                if text != navigator.reason:
                    navigator.note(text)

    def may_control(self, state: State) -> bool:
        """Whether the controller flies this tick; if not, the rotors idle or stand still."""
        navigator, touchdown = self._navigator, self.touchdown
        was_controlling = self._is_controlling
        self._is_controlling = navigator.rules.flying and navigator.now >= navigator.spun_up
        if self._is_controlling and not was_controlling and not navigator.rules.landing:
            # The NMPC solves now, and then in step with the guards: they take the tick after.
            self.due = navigator.now + _PERIOD + 1 / self._config.sample_rate
        if navigator.rules.landing or (self._if_supported and navigator.rules.flying):
            row, was_probing = self._outer.row, touchdown.is_probing
            sag = row[ROW.position].item(2) - state.position.item(2)
            climb = row[ROW.velocity].item(2)
            if self._outer.lost_rotor:
                # Three rotors hold no speed closely. A probe in the air would upset them, and on
                # the floor they would skate, so the first touch alone decides.
                is_upright = math.hypot(*state.attitude[1:3]) < math.sin(UPSET / 4)
                climb = -self._config.safety.landing_speed * (
                    is_upright and self._support > TOUCHED
                )
            if touchdown.has_landed(state, climb, self._support, sag, self._thrust):
                (self._if_supported or partial(navigator.enter, Mode.DISARMED, "landed"))()
            elif was_probing and not touchdown.is_probing and navigator.rules.landing:
                navigator.land_afresh(state)
            self._is_controlling = not touchdown.is_probing
        else:
            touchdown.stop_probing()  # a brake can interrupt a landing
        if self._is_controlling:
            self._if_supported = None
        return self._is_controlling

    def is_airborne(self, state: State) -> bool:
        """Call while the controller flies."""
        navigator = self._navigator
        if not navigator.has_lifted_off:
            # It may also leave downwards, off the edge of a table.
            navigator.has_lifted_off = abs(state.position.item(2) - navigator.ground) > LIFT_OFF
        return navigator.has_lifted_off and not self.touchdown.is_set_down

    def _probe(self, state: State, if_supported: Callable[[], None], may_drop: float = 0) -> None:
        self.touchdown.probe(state, may_drop)
        self._if_supported = if_supported
        for guard in self._guards:
            guard.exceeded_for = 0.0  # if the vehicle is free, it gets time to recover

    def _situation(self, state: State, command: ThrustCommand, dt: float) -> Situation:
        navigator = self._navigator
        if self._control_began == math.inf and navigator.has_lifted_off:
            self._control_began = -math.inf  # it was taken over in the air
        elif self._is_controlling:
            self._control_began = min(self._control_began, state.time - dt)
        flown_for = max(state.time - self._control_began, 0.0)
        row = self._plan(state, command, dt) if flown_for else ROW.pack(position=state.position)
        position, velocity, planned = state.position.tolist(), state.velocity.tolist(), row.tolist()
        if flown_for and self._outer.estimate.is_observed:
            self.evidence.belief[:] = self._outer.estimate.belief
        self.error = math.dist(position, planned[ROW.position])
        return Situation(
            state,
            self.evidence.look(state, command, row, dt),
            self.evidence,
            dt,
            flown_for,
            navigator.mode,
            navigator.response,
            navigator.rules.landing,
            navigator.has_lifted_off,
            is_blind(state, self._config.safety.pose_timeout),
            self.touchdown.may_be_touching(navigator.now),
            position,
            velocity,
            math.hypot(*velocity),
            position[2] - navigator.ground,
            planned,
            navigator.wanted.row[ROW.jerk].tolist(),
            self.error,
            self._outer.lost_rotor,
        )

    def _plan(self, state: State, command: ThrustCommand, dt: float) -> Array:
        """The row being followed. For another node's plan, the smoothed flight stands in."""
        if self._navigator.mode != Mode.EXTERNAL:
            return self._outer.row
        self._own_rate += min(dt / STEADY, 1) * (state.body_rate - self._own_rate)
        row = self._outer.row.copy()
        row[ROW.body_rate], row[ROW.thrusts] = self._own_rate, command.thrusts
        return row

    def _run_guards(self, now: Situation, probing: bool) -> None:
        worst, warnings, failsafe_reason = None, {}, self._navigator.failsafe_reason
        for guard in self._guards:
            rests = (probing and not guard.watches_probes) or (now.is_blind and guard.needs_poses)
            rests = rests or (now.lost_rotor > 0 and guard.needs_all_rotors)
            if rests or (alarm := guard.check(now)) is None:
                continue
            if alarm.response > now.response:
                worst = alarm if worst is None or alarm.response > worst.response else worst
            elif alarm.response == Response.DESCEND and alarm.reason != failsafe_reason:
                # Poses that are rejected count as lost until the estimator has found out why.
                self._navigator.restate(alarm.reason)
            elif not alarm.response or (now.is_landing and alarm.reason != failsafe_reason):
                warnings[guard.name] = alarm.reason
        if worst is not None:
            self.respond(worst, now.state)
        if not probing:
            self._warnings = warnings

    def respond(self, alarm: Alarm, state: State) -> None:
        """Start a failsafe, unless one as severe is under way."""
        navigator, reason = self._navigator, alarm.reason
        if alarm.response <= navigator.response or not navigator.rules.armed:
            return
        if alarm.response == Response.CUT:
            # A cut is often only the end of a story, so its reason begins with the fault before.
            cause = navigator.failsafe_reason if navigator.response >= Response.LAND else ""
            cause = cause or next(iter(self._warnings.values()), "")
            reason = f"{cause}; then {reason}" if cause and cause != reason else reason
        if alarm.gives_way:
            # The observer has taken the answer to its own pull for a push from outside.
            self._outer.reset()
            navigator.give_way(state, reason)
        elif alarm.if_supported and alarm.response == Response.CUT:
            self._probe(state, partial(navigator.kill, reason))
        elif alarm.response == Response.CUT:
            navigator.kill(reason)
        elif navigator.has_lifted_off and not alarm.if_supported:
            navigator.take_over(state, alarm.response, reason)
        else:
            self.call_off(state, reason, alarm.response)
