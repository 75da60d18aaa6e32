"""Watches over a flight: runs the guards, and tells whether the vehicle is on the ground."""

import math

from agile_control.commander.advisories import Advisories
from agile_control.commander.fence import Fence
from agile_control.commander.guards import Battery, Situation, flight_guards
from agile_control.commander.guards.sensors import NOT_FINITE, is_finite
from agile_control.commander.navigator import Navigator
from agile_control.commander.touchdown import LIFT_OFF, Touchdown
from agile_control.config import Config
from agile_control.control.outer import OuterLoop
from agile_control.control.plan import ROW
from agile_control.messages import State, ThrustCommand
from agile_control.messages.status import Mode, Response
from agile_control.model import GRAVITY

_PERIOD = 0.0099  # s; the guards need not run on every tick
_ARMING_SPEED = 0.5  # m/s


class Watch:
    """Has the navigator respond to what the guards find."""

    def __init__(self, config: Config, navigator: Navigator, outer: OuterLoop) -> None:
        self._navigator, self._outer = navigator, outer
        self._advisories = Advisories()
        self._checked = -math.inf
        self.state_problem = ""  # why the newest state cannot be flown on
        self.configure(config)

    def configure(self, config: Config) -> None:
        """Take a configuration. The guards' limits change only while disarmed."""
        self._config, vehicle = config, config.vehicle
        if not self._navigator.rules.armed:
            self._battery, self._fence = Battery(config), Fence.of(config)
            # Neither thrust nor drag gives this much, even on a vehicle lighter than its file.
            self._knock = 1.5 * 4 * vehicle.thrust_max / vehicle.mass + 2 * GRAVITY
            self.reset()

    def reset(self) -> None:
        """Forget the last flight."""
        self.error = 0.0  # m, from the estimate to the planned position
        self._guards = flight_guards(self._config, self._battery, self._fence)
        self._touchdown, self._is_controlling = Touchdown(self._config), False
        self._since_knock = math.inf

    def peaks(self) -> dict[str, float]:
        """How near each guard has come to tripping since arming: it trips above 1."""
        return {guard.name: guard.peak for guard in self._guards}

    def wait_a_period(self) -> None:
        """Give a flight that begins in the air time to get its route."""
        self._checked = self._navigator.now

    def on_new_route(self) -> None:
        """A request has replaced the route."""
        self._touchdown.is_probing = False

    def arming_problem(self, state: State) -> str:
        """Why the vehicle may not arm where it stands; empty if it may."""
        safety, fence, battery = self._config.safety, self._fence, self._battery
        if math.hypot(*state.velocity) > _ARMING_SPEED:
            return "the vehicle is moving"
        if fence is None and safety.fence_required:
            return "there is no geofence: set safety.fence_min and safety.fence_max"
        if fence and (wall := fence.outside(state.position.tolist())):
            return f"the vehicle stands outside the geofence: {wall}"
        if safety.guards and battery.cell_voltage < (least := safety.cell_voltage_arm):
            return f"{battery.complaint()}; safety.cell_voltage_arm is {least:g} V"
        return ""

    def warnings(self, state: State, command: ThrustCommand) -> list[str]:
        """The faults that the flight is carrying on through."""
        return list(self._advisories.present(state, command, self._outer).values())

    def is_sound(self, state: State) -> bool:
        """Whether a state can be flown on. If not, `state_problem` says why."""
        self.state_problem = "" if is_finite(state) else NOT_FINITE
        return not self.state_problem

    def check(self, state: State, command: ThrustCommand) -> None:
        """Run the guards if they are due. `command` is the last one sent."""
        if (elapsed := state.time - self._checked) < _PERIOD:
            return
        self._checked, dt = state.time, min(elapsed, 0.1)
        navigator = self._navigator
        self._battery.update(state.voltage, dt, navigator.rules.armed)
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
            self._run_guards(self._situation(state, dt))
        if self._is_controlling:
            for text in self._advisories.new(state, command, self._outer):
                navigator.note(text)

    def may_control(self, state: State) -> bool:
        """Whether the controller flies this tick; if not, the rotors idle or stand still."""
        navigator, touchdown = self._navigator, self._touchdown
        self._is_controlling = navigator.rules.flying and navigator.now >= navigator.spun_up
        if navigator.rules.landing:
            if touchdown.has_landed(navigator.now, state.velocity[2], self._outer.reference[5]):
                navigator.enter(Mode.DISARMED, "landed")
            self._is_controlling = not touchdown.is_probing
        return self._is_controlling

    def is_airborne(self, state: State) -> bool:
        """Call on each tick that the controller flies."""
        navigator = self._navigator
        if not navigator.has_lifted_off:
            navigator.has_lifted_off = bool(state.position[2] - navigator.ground > LIFT_OFF)
        if math.hypot(*state.specific_force.tolist()) > self._knock:
            self._since_knock = 0.0
        return navigator.has_lifted_off and not self._touchdown.is_set_down

    def _situation(self, state: State, dt: float) -> Situation:
        navigator, planned = self._navigator, self._outer.reference.tolist()
        position, velocity = state.position.tolist(), state.velocity.tolist()
        self.error = math.dist(position, planned[ROW.position])
        self._since_knock += dt
        return Situation(
            state,
            dt,
            navigator.mode,
            navigator.response,
            navigator.rules.landing,
            position,
            velocity,
            math.hypot(*velocity),
            position[2] - navigator.ground,
            planned,
            navigator.wanted.row[ROW.jerk].tolist(),
            self.error,
            self._since_knock,
        )

    def _run_guards(self, now: Situation) -> None:
        navigator = self._navigator
        if navigator.has_lifted_off:
            self._touchdown.watch_floor(
                now.position[2], now.planned, navigator.ground, now.is_landing
            )
        if alarms := [alarm for guard in self._guards if (alarm := guard.check(now))]:
            worst = max(alarms, key=lambda alarm: alarm.response)
            navigator.respond(worst.response, worst.reason, now.state)
