"""The services and the action through which users command the vehicle."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from rclpy.action import ActionServer, CancelResponse
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.clock import Clock, ClockType
from rclpy.task import Future
from std_srvs.srv import Trigger

from agile_control.action import FollowTrajectory
from agile_control.control.plan import Plan
from agile_control.core.messages import Reply, Request
from agile_control.nodes.controller.loader import Loaded, Loader, load
from agile_control.nodes.controller.loop import ControllerLoop
from agile_control.reference import Trajectory
from agile_control.srv import Follow

TRIGGERS = ("arm", "takeoff", "hover", "land", "land_for_good", "resume")
SUPERSEDED = Reply(False, "a newer command came while the trajectory was loading")
_QUIET = 0.5  # s
_FEEDBACK_PERIOD = 0.1  # s
_FOLLOWING = ("takeoff", "lead-in", "track", "brake")


class Commands:
    """Turns each command into a request. A trajectory is loaded in another process meanwhile."""

    def __init__(self, node: ControllerLoop) -> None:
        self._node = node
        self._loader = Loader()
        self._accepted = self._loads = 0
        self.other_routes = 0  # accepted commands that steer, and are no set-points
        self.refusal, self._told = "", -math.inf
        file = node.options.session.trajectory_file
        self._given = Trajectory.from_bytes(file.read_bytes()) if file.exists() else None
        self._preloaded: tuple[object, Loaded] | None = None
        if self._given is None:
            self._loader.start()
        elif not self._given.relative:
            self._preloaded = node.config, load(node.config, self._given, node.hover_point())
        self._wake = node.create_guard_condition(lambda: None)
        # Reentrant, so that a newer command is heard while an older one is still loading.
        slow = ReentrantCallbackGroup()
        for action in TRIGGERS:
            node.create_service(Trigger, action, partial(self._on_trigger, action))
        node.create_service(Follow, "follow", self._on_follow, callback_group=slow)
        self._action = ActionServer(
            node,
            FollowTrajectory,
            "follow_trajectory",
            self._on_goal,
            cancel_callback=lambda _: CancelResponse.ACCEPT,
            callback_group=slow,
        )

    def close(self) -> None:
        """End the loader's process, and the action, which a node does not destroy itself."""
        if self._node.status.mode == "manual":
            self._node.get_logger().warning("the nodes end, and the safety pilot has the vehicle")
        self._loader.close()
        self._action.destroy()

    def send(self, request: Request, plan: Plan | None = None) -> Reply:
        """Make a request. If it is accepted, it replaces a trajectory that is loading or flown."""
        reply = self._node.request(request, plan)
        self._accepted += reply.accepted and request.action != "resume"
        self.other_routes += reply.accepted and request.action in ("follow", "go-to", "thrust")
        return reply

    def tell(self, topic: str, reply: Reply) -> None:
        """A topic has no reply, so a refusal is left in the status until the next command."""
        refusal = "" if reply.accepted else f"{topic} refused: {reply.reason}"
        is_news, self.refusal = refusal != self.refusal, refusal
        # A stream may be refused in new words at every message. The next round tells the last.
        if is_news and time.monotonic() > self._told + _QUIET:
            self._told = time.monotonic()
            self._node.report_soon()

    async def follow(
        self, source: str | bytes, is_cancelled: Callable[[], bool] = lambda: False
    ) -> Reply:
        """Load a trajectory and fly it. Only the node's executor may run this."""
        config = self._node.config
        if not source and self._given is None:
            return Reply(False, "name a trajectory: none was given at launch")
        self._loads += 1
        if not source and self._preloaded and self._preloaded[0] is config:
            loaded: Loaded | str = self._preloaded[1]
        else:
            ticket = self._accepted, self._loads

            def is_wanted() -> bool:
                return ticket == (self._accepted, self._loads) and not is_cancelled()

            loaded = await self._load(is_wanted, config, source or self._given)
            if not is_wanted():
                return SUPERSEDED
            if self._node.config.vehicle != config.vehicle:
                return Reply(False, "the vehicle changed while the trajectory was loading")
        if isinstance(loaded, str):
            return Reply(False, loaded)
        plan, data = loaded
        self.refusal = ""
        reply = self.send(Request("follow", trajectory=data), plan)
        return Reply(True, "; ".join(plan.trajectory.notices)) if reply.accepted else reply

    def _on_trigger(self, action: str, _: Trigger.Request, reply: Trigger.Response) -> Any:
        self.refusal = ""
        self._loads += 1
        reply.success, reply.message = self.send(Request(action.replace("_", "-")))
        return reply

    async def _on_follow(self, request: Follow.Request, reply: Follow.Response) -> Any:
        reply.success, reply.message = await self.follow(request.trajectory.strip())
        return reply

    async def _on_goal(self, goal: Any) -> FollowTrajectory.Result:
        """Every goal is accepted, since a rejection cannot carry its reason."""
        reply = await self.follow(goal.request.trajectory.strip(), lambda: goal.is_cancel_requested)
        if reply.accepted and (why_not := await self._watch(goal)):
            reply = Reply(False, why_not)
        if goal.is_cancel_requested:
            reply = Reply(False, "cancelled")
            goal.canceled()
        else:
            (goal.succeed if reply.accepted else goal.abort)()
        return FollowTrajectory.Result(success=reply.accepted, message=reply.reason)

    async def _watch(self, goal: Any) -> str:
        """Give feedback until the vehicle hovers at the end. Returns why it did not get there."""
        node = self._node
        accepted, events = self._accepted, len(node.stage.events)
        while True:
            status = node.status
            if failsafe := next((e for e in node.stage.events[events:] if e.response), None):
                return failsafe.reason
            if node.is_backup_flying:
                return "the backup has taken the vehicle"
            if accepted != self._accepted:
                return "a newer command took its place"
            if goal.is_cancel_requested:
                self.send(Request("hover"))
                return ""
            flown = (status.stamp - status.track_start) / max(status.track_duration, 1e-9)
            if status.mode not in _FOLLOWING:
                return "" if status.mode == "hover" and flown > 0.999 else status.reason
            progress, error = min(max(flown, 0.0), 1.0), float(status.tracking_error)
            goal.publish_feedback(
                FollowTrajectory.Feedback(mode=status.mode, progress=progress, tracking_error=error)
            )
            await self._pause(_FEEDBACK_PERIOD)

    def _pause(self, seconds: float) -> Future:
        node, future = self._node, Future(executor=self._node.executor)

        def ring() -> None:
            node.destroy_timer(timer)
            future.set_result(None)

        timer = node.create_timer(seconds, ring, clock=Clock(clock_type=ClockType.STEADY_TIME))
        return future

    def _load(self, is_wanted: Callable[[], bool], *job: Any) -> Future:
        future = Future(executor=self._node.executor)

        def finish(done: Any) -> None:
            if not done.cancelled():
                future.set_result(str(done.exception()) if done.exception() else done.result())
                self._wake.trigger()

        self._loader.submit(is_wanted, *job, self._node.hover_point()).add_done_callback(finish)
        return future
