"""The command topics, which a planner may publish on many times a second."""

import math
import struct
from functools import partial

from agile_control.core.messages import Reply, Request, topics
from agile_control.errors import InputError
from agile_control.nodes.controller.commands import SUPERSEDED, Commands
from agile_control.nodes.controller.horizon import Horizon
from agile_control.nodes.controller.loop import STREAM_GAP, ControllerLoop
from agile_control.nodes.transport import commands as messages

_SINGLES = 2  # the first of them, which may yet be a trajectory and its correction
_GAPS_FLOWN = 3  # a stream has stopped when this many of its messages have not come
_LEAST_FLOWN = 0.3  # s
_SAME_CLOCK = 0.5  # s; a stamp further from the flight's time is from another clock
_PLAY_PERIOD = 0.0099  # s
_AFTER_STAMP = slice(12, None)


class CommandStreams:
    """Turns the newest message of each command topic into a request."""

    def __init__(self, node: ControllerLoop, commands: Commands) -> None:
        self._node, self._commands = node, commands
        inboxes = messages.command_inboxes(node).items()
        self.listeners = {inbox: partial(self._on_message, topic) for topic, inbox in inboxes}
        self._horizon: Horizon | None = None
        self._heard = self._played = -math.inf
        self._in_a_row = self._other_routes = 0
        self._taken = b""

    def is_due(self, now: float) -> bool:
        """Whether `play` has something to do."""
        return self._horizon is not None and now - self._played >= _PLAY_PERIOD

    def play(self, now: float) -> None:
        """Call after each step: a streamed trajectory is flown as set-points along it."""
        if (horizon := self._horizon) is None or not self.is_due(now):
            return
        self._played = now
        if self._other_routes != self._commands.other_routes:
            return
        try:
            if point := horizon.at(now):
                reply = self._commands.send(point.request(now))
                self._commands.tell(topics.COMMAND_TRAJECTORY, reply)
        except (InputError, struct.error) as error:
            self._commands.tell(topics.COMMAND_TRAJECTORY, Reply(False, str(error)))

    def _on_message(self, topic: str, data: bytes) -> None:
        try:
            request = self._request_in(topic, data)
        except (InputError, struct.error) as error:
            self._commands.tell(topic, Reply(False, str(error)))
        else:
            if request:
                self._commands.tell(topic, self._commands.send(request))

    def _request_in(self, topic: str, data: bytes) -> Request | None:
        """None for a trajectory, whose requests come later."""
        node = self._node
        if topic == topics.COMMAND_THRUST:
            return messages.thrust_request(data)
        if topic == topics.COMMAND_POSE:
            return messages.goal_request(data, node.frames.world, float(node.hover_point()[2]))
        message = messages.TrajectoryMessage(data, node.frames.world)
        if message.count != 1:
            self._take_trajectory(message, data)
            return None
        self._horizon, point = None, next(message.points())
        return point.request(message.stamp + point.time if message.stamp else math.nan)

    def _take_trajectory(self, message: messages.TrajectoryMessage, data: bytes) -> None:
        now = self._node.message.time
        gap, self._heard = now - self._heard, now
        if gap > STREAM_GAP:
            self._in_a_row, self._taken = 0, b""
        elif self._in_a_row <= _SINGLES and data[_AFTER_STAMP] == self._taken:
            return  # sent again to be sure, as `ros2 topic pub` does
        self._in_a_row, self._taken = self._in_a_row + 1, data[_AFTER_STAMP]
        self._horizon = None
        if self._in_a_row <= _SINGLES:
            self._node.executor.create_task(self._follow, data)
            return
        self._other_routes = self._commands.other_routes
        start = message.stamp if message.stamp and abs(message.stamp - now) < _SAME_CLOCK else now
        self._horizon = Horizon(message.points(), start, now + max(_GAPS_FLOWN * gap, _LEAST_FLOWN))

    async def _follow(self, data: bytes) -> None:
        reply = await self._commands.follow(data, lambda: self._in_a_row > _SINGLES)
        if reply != SUPERSEDED:
            self._commands.tell(topics.COMMAND_TRAJECTORY, reply)
            if not reply.accepted and self._in_a_row <= _SINGLES:
                self._in_a_row, self._taken = 0, b""
