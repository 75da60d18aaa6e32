"""Giving the vehicle up to the pilot's radio, and taking it again."""

import math

from agile_control.commander.fence import Fence
from agile_control.commander.modes import Refusal
from agile_control.commander.navigator import Navigator
from agile_control.commander.steering import CLEAR
from agile_control.core.messages import State
from agile_control.core.messages.sensors import RADIO_KILL, RADIO_STACK
from agile_control.core.messages.status import Mode, Response
from agile_control.estimation.sensors.imu.front_end import IDLE_THROTTLE

NOT_HANDED_OVER = "the board has not handed the vehicle over: see the radio's switches"
OFFER_TIME = 10.0  # s for which a `resume` waits for the pilot's switch
_STILL = 0.2  # m/s
_AT_REST = 0.2  # s; at the top of a climb with the throttle cut, it is still for less


class SafetyPilot:
    """The stack stands down at once, and flies again only after `resume`."""

    def __init__(self, navigator: Navigator) -> None:
        self.ground = 0.0  # m, where the vehicle last rested
        self._navigator = navigator
        self._offered_until = self._last_moved = -math.inf

    def watch(self, state: State) -> bool:
        """Call for each state. Whether the stack is to take the vehicle now."""
        navigator = self._navigator
        if navigator.rules.armed:
            self._last_moved = navigator.now
            if state.radio != RADIO_STACK:
                self._stand_down(state)
            return False
        is_idle = state.throttle < IDLE_THROTTLE
        if not (is_idle and state.ready and math.hypot(*state.velocity.tolist()) < _STILL):
            self._last_moved = navigator.now
        elif navigator.now > self._last_moved + _AT_REST:
            self.ground = state.position.item(2)
            if navigator.mode == Mode.MANUAL:
                navigator.enter(Mode.DISARMED, "the safety pilot has landed")
        if self._offered_until == -math.inf:
            return False
        problem = "" if "resume" in navigator.rules.accepts else navigator.reason
        if state.radio == RADIO_KILL:
            problem = "the safety pilot has killed the motors"
        elif state.radio == RADIO_STACK:
            problem = problem or self._problem(state)
        elif navigator.now > self._offered_until:
            problem = f"the pilot did not hand over within {OFFER_TIME:g} s"
        elif not problem:
            return False
        self._offered_until = -math.inf
        if problem:
            navigator.note(f"resume refused: {problem}")
        return not problem

    def offer(self, state: State) -> None:
        """Take the vehicle as soon as the radio allows it."""
        if state.radio == RADIO_KILL:
            raise Refusal("the radio's kill switch is on")
        if problem := self._problem(state):
            raise Refusal(problem)
        self._offered_until = self._navigator.now + OFFER_TIME
        if state.radio != RADIO_STACK:
            self._navigator.note("ready for the safety pilot to hand over")

    def _problem(self, state: State) -> str:
        config = self._navigator.config
        if not config.link.takes_rates:
            return "this board has no safety pilot: use arm and takeoff"
        if state.pose_age > config.safety.pose_timeout or state.distrusted:
            return state.distrust_reason or "motion capture is lost"
        if not state.position[2] - self.ground > CLEAR:
            return "the vehicle is on the ground: use arm and takeoff"
        if (fence := Fence.of(config)) is None:
            return "there is no geofence" if config.safety.fence_required else ""
        wall = fence.outside(state.position.tolist())
        return wall and f"the vehicle is outside the geofence: {wall}"

    def _stand_down(self, state: State) -> None:
        navigator = self._navigator
        if not math.isnan(navigator.ground):
            self.ground = navigator.ground
        if state.radio == RADIO_KILL:
            navigator.disarm("the safety pilot has killed the motors")
        else:
            navigator.give_up(Mode.MANUAL, "the safety pilot has taken over", Response.HOVER)
