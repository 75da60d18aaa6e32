"""The services and topics through which users command the vehicle."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from geometry_msgs.msg import PoseStamped
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.task import Future
from std_srvs.srv import Trigger
from trajectory_msgs.msg import MultiDOFJointTrajectory

from agile_control.control.plan import Plan
from agile_control.messages import Array, topics
from agile_control.messages.request import Reply, Request
from agile_control.nodes.base import FlightNode
from agile_control.nodes.loader import Job, Loaded, Loader, load
from agile_control.srv import Follow

TRIGGERS = ("arm", "takeoff", "hover", "land")


class Commands:
    """Turns each command into a request. A trajectory is loaded in another process meanwhile."""

    def __init__(
        self,
        node: FlightNode,
        hover_point: Callable[[], Array],
        request: Callable[[Request, Plan | None], Reply],
    ) -> None:
        self._node, self._hover_point, self._request = node, hover_point, request
        self._loader = Loader()
        self._commands = 0
        self.refusal = ""
        self._given = node.options.trajectory()
        self._preloaded: tuple[object, Loaded] | None = None
        if self._given is None:
            self._loader.start()
        elif not self._given.relative:
            self._preloaded = node.config, load(Job(node.config, self._given, hover_point()))
        self._wake = node.create_guard_condition(lambda: None)
        # Reentrant, so that a newer command is heard while an older one is still loading.
        slow = ReentrantCallbackGroup()
        for action in TRIGGERS:
            node.create_service(Trigger, action, partial(self._on_trigger, action))
        node.create_service(Follow, "follow", self._on_follow, callback_group=slow)
        node.create_subscription(PoseStamped, topics.COMMAND_POSE, self._on_pose, 1)
        node.create_subscription(
            MultiDOFJointTrajectory,
            topics.COMMAND_TRAJECTORY,
            self._on_trajectory,
            1,
            callback_group=slow,
            raw=True,
        )

    def close(self) -> None:
        """End the loader's process."""
        self._loader.close()

    def _send(self, request: Request, plan: Plan | None = None) -> Reply:
        self._commands += 1
        self.refusal = ""
        return self._request(request, plan)

    def _on_trigger(
        self, action: str, _: Trigger.Request, response: Trigger.Response
    ) -> Trigger.Response:
        response.success, response.message = self._send(Request(action))
        return response

    def _on_pose(self, goal: PoseStamped) -> None:
        point, turn = goal.pose.position, goal.pose.orientation
        # rviz's goal tool works in the plane z = 0, and nobody means to fly into the floor.
        height = point.z if point.z else float(self._hover_point()[2])
        if goal.header.frame_id in ("", topics.WORLD_FRAME):
            position = np.array([point.x, point.y, height])
            heading = 2 * math.atan2(turn.z, turn.w) if turn.z or turn.w else math.nan
            reply = self._send(Request("go-to", position=position, heading=heading))
        else:
            reply = Reply(False, f"its frame is {goal.header.frame_id}, not {topics.WORLD_FRAME}")
        self._tell(topics.COMMAND_POSE, reply)

    async def _on_trajectory(self, data: bytes) -> None:
        self._tell(topics.COMMAND_TRAJECTORY, await self._follow(data))

    async def _on_follow(
        self, request: Follow.Request, response: Follow.Response
    ) -> Follow.Response:
        response.success, response.message = await self._follow(request.trajectory.strip())
        return response

    async def _follow(self, source: str | bytes) -> Reply:
        config = self._node.config
        if not source and self._given is None:
            return Reply(False, "name a trajectory: none was given at launch")
        if not source and self._preloaded and self._preloaded[0] is config:
            loaded: Loaded | str = self._preloaded[1]
        else:
            self._commands += 1
            ticket = self._commands
            job = Job(config, source or self._given, self._hover_point())
            loaded = await self._load(job, lambda: ticket == self._commands)
            if ticket != self._commands:
                return Reply(False, "a newer command came while the trajectory was loading")
            if self._node.config.vehicle != config.vehicle:
                return Reply(False, "the vehicle changed while the trajectory was loading")
        if isinstance(loaded, str):
            return Reply(False, loaded)
        reply = self._send(Request("follow", trajectory=loaded.data), loaded.plan)
        return Reply(True, "; ".join(loaded.plan.trajectory.notices)) if reply.accepted else reply

    def _load(self, job: Job, is_wanted: Callable[[], bool]) -> Future:
        future = Future(executor=self._node.executor)

        def finish(result: Loaded | str) -> None:
            future.set_result(result)
            self._wake.trigger()

        self._loader.submit(job, is_wanted, finish)
        return future

    def _tell(self, topic: str, reply: Reply) -> None:
        """A topic has no reply, so a refusal is left in the status until the next command."""
        self.refusal = "" if reply.accepted else f"{topic} refused: {reply.reason}"
        self._node.report_soon()
