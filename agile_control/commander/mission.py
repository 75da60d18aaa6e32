"""The script of a whole flight: arm, take off, follow, land."""

import math

from agile_control.commander.fence import Fence
from agile_control.commander.requests import follow_request
from agile_control.commander.stage import BOARD_ANSWERS
from agile_control.commander.watch import BOARD_STOPPED
from agile_control.config import Config
from agile_control.core.messages.request import Reply, Request
from agile_control.core.messages.status import Response, Status
from agile_control.reference import Trajectory

ARMING_PATIENCE = 10.0  # s
SETTLE = 0.5  # s in hover before the next step


class Mission:
    """Turns each `Status` into the next `Request`. Poll it at about 10 Hz.

    When `done`, `outcome` is completed, failsafe or refused, and `reason` says why.
    """

    def __init__(self, config: Config, trajectory: Trajectory, settle: float = SETTLE) -> None:
        self.done = False
        self.outcome, self.reason = "completed", ""
        self._trajectory, self._settle = trajectory, settle
        self._asked = ""
        self._waiting = self._has_flown = self._has_followed = False
        self._mode, self._since = "", math.nan
        self._spin_up_time, self._spun_up = config.safety.spin_up_time, -math.inf
        fence = Fence.of(config)
        if fence and not trajectory.relative and (problem := fence.problem(trajectory)):
            self._end("refused", f"{trajectory.name} cannot be flown: {problem}")

    def step(self, status: Status) -> Request | None:
        """The request to send now, if any. Pass its reply to `on_reply`."""
        if self.done:
            return None
        if status.mode != self._mode or status.stamp < self._since:
            self._mode, self._since = status.mode, status.stamp
        self._has_flown = self._has_flown or status.armed or status.backup
        if status.failsafe != Response.CARRY_ON and self._has_flown:
            self.outcome, self.reason = "failsafe", status.failsafe_reason
        if status.mode == "killed":
            self._end("failsafe", self.reason or status.reason)
        elif status.mode == "disarmed" and self._has_flown:
            self.done = True
            if self.reason == BOARD_STOPPED and status.warning and status.stamp < self._spun_up:
                self._end("refused", f"arming was refused: {status.warning}")
        elif not self._waiting and not status.backup and (action := self._next_action(status)):
            self._asked, self._waiting = action, True
            return follow_request(self._trajectory) if action == "follow" else Request(action)
        return None

    def on_reply(self, reply: Reply) -> None:
        """Take the answer to the last request."""
        self._waiting = False
        if reply.accepted:
            self._has_flown = True
        elif self._asked in ("takeoff", "follow"):
            self._has_followed = True
            if self.outcome == "completed":
                self.outcome, self.reason = "refused", reply.reason

    def _next_action(self, status: Status) -> str:
        waited = status.stamp - self._since
        if status.mode == "disarmed":
            if status.can_arm:
                self._spun_up = status.stamp + self._spin_up_time + BOARD_ANSWERS
                return "arm"
            if waited > ARMING_PATIENCE:
                self._end("refused", f"arming was refused: {status.warning}")
        elif status.mode == "armed":
            if self.outcome != "completed":
                return "land"
            return "" if self._asked == "takeoff" else "takeoff"
        elif status.mode == "manual":
            if waited > ARMING_PATIENCE:
                self._end("failsafe", self.reason)
            return "" if self._asked == "resume" else "resume"
        elif status.mode == "hover" and waited >= self._settle:
            self._since = status.stamp
            if self._has_followed or self.outcome != "completed":
                return "land"
            self._has_followed = True
            return "follow"
        return ""

    def _end(self, outcome: str, reason: str) -> None:
        self.done, self.outcome, self.reason = True, outcome, reason
