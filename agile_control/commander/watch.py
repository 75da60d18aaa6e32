"""Watches over a flight: runs the guards, and tells whether the vehicle is on the ground."""

import math

from agile_control.commander.advisories import Advisories
from agile_control.commander.guards import Guards
from agile_control.commander.navigator import Navigator
from agile_control.commander.touchdown import LIFT_OFF, Touchdown
from agile_control.config import Config
from agile_control.control.outer import OuterLoop
from agile_control.messages import State, ThrustCommand
from agile_control.messages.status import Mode, Response

_PERIOD = 0.0099  # s; the guards need not run on every tick


class Watch:
    """Has the navigator respond to what the guards find."""

    def __init__(self, config: Config, navigator: Navigator, outer: OuterLoop) -> None:
        self._config, self._navigator, self._outer = config, navigator, outer
        self._guards, self._touchdown = Guards(config), Touchdown(config)
        self._advisories = Advisories()
        self._checked = -math.inf
        self._is_controlling = False

    @property
    def error(self) -> float:
        """From the estimate to the planned position [m]."""
        return self._guards.error

    def configure(self, config: Config) -> None:
        """Take a configuration. The guards' limits change only while disarmed."""
        self._config = config
        if not self._navigator.rules.armed:
            self._guards = Guards(config)

    def reset(self) -> None:
        """Forget the last flight."""
        self._guards.reset()
        self._touchdown, self._is_controlling = Touchdown(self._config), False

    def wait_a_period(self) -> None:
        """Give a flight that begins in the air time to get its route."""
        self._checked = self._navigator.now

    def on_new_route(self) -> None:
        """A request has replaced the route."""
        self._touchdown.on_trial = False

    def arming_problem(self, state: State) -> str:
        """Why the vehicle may not arm where it stands; empty if it may."""
        return self._guards.arming_problem(state)

    def warnings(self, state: State, command: ThrustCommand) -> list[str]:
        """The faults that the flight is carrying on through."""
        return list(self._advisories.present(state, command, self._outer.solver_failures).values())

    def check(self, state: State, command: ThrustCommand) -> None:
        """Run the guards if they are due. `command` is the last one sent."""
        if (elapsed := state.time - self._checked) < _PERIOD:
            return
        self._checked, dt = state.time, min(elapsed, 0.1)
        navigator, guards = self._navigator, self._guards
        guards.battery.update(state.voltage, dt, navigator.rules.armed)
        if not navigator.rules.armed:
            return
        if not state.board_armed and navigator.now >= navigator.spun_up:
            navigator.disarm(
                "the board has stopped the motors: the link was lost, or it did not arm"
            )
        elif state.pose_age > self._config.safety.pose_timeout:
            navigator.respond(Response.DESCEND, "motion capture is lost", state)
        elif navigator.response == Response.DESCEND:
            navigator.see_again(state)
        elif self._is_controlling:
            planned, height = self._outer.reference.tolist(), state.position.item(2)
            if navigator.has_lifted_off:
                landing = navigator.rules.landing
                self._touchdown.watch_floor(height, planned, navigator.ground, landing)
            if (alarm := guards.check(state, planned, navigator, dt)) is not None:
                navigator.respond(alarm.response, alarm.reason, state)
        if self._is_controlling:
            for text in self._advisories.new(state, command, self._outer.solver_failures):
                navigator.note(text)

    def may_control(self, state: State) -> bool:
        """Whether the controller flies this tick; if not, the rotors idle or stand still."""
        navigator, touchdown = self._navigator, self._touchdown
        self._is_controlling = navigator.rules.flying and navigator.now >= navigator.spun_up
        if navigator.rules.landing:
            if touchdown.has_landed(navigator.now, state.velocity[2], self._outer.reference[5]):
                navigator.enter(Mode.DISARMED, "landed")
            self._is_controlling = not touchdown.on_trial
        return self._is_controlling

    def is_airborne(self, state: State) -> bool:
        """Call on each tick that the controller flies."""
        navigator = self._navigator
        if not navigator.has_lifted_off:
            navigator.has_lifted_off = bool(state.position[2] - navigator.ground > LIFT_OFF)
        if math.hypot(*state.specific_force.tolist()) > self._guards.knock_limit:
            self._guards.knocked()
        return navigator.has_lifted_off and not self._touchdown.is_set_down
