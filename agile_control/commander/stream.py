"""Commands that a planner sends many times a second, and the operator's say over them."""

import math
from collections.abc import Callable

import numpy as np

from agile_control.commander.modes import Refusal
from agile_control.core.messages import Array
from agile_control.core.messages.request import Request
from agile_control.planning.stream import TARGET_TIMES
from agile_control.reference import Trajectory
from agile_control.reference.trajectory import FLAT

STREAMED = ("go-to", "follow", "set-point", "thrust")
SLOWEST = 1.6  # s; commands further apart than this are no stream
_PATIENCE = 2.5  # intervals without a sample, after which a stream has stopped
_LEAST_TIMEOUT = 0.25  # s
_PAUSE = 0.99  # s of silence, at least, that end the operator's hold
_JERK_SMOOTHING = 0.02  # s
_JERK_LIFE = 0.25  # s over which the present jerk is taken to fade
_JUMP = 1.0  # m/s off the last sample's course, which makes a sample the start of a new one
_FAST = 0.15  # s; samples further apart say nothing of the jerk

Targets = Callable[[float], Array]  # from a time, the flat outputs at `TARGET_TIMES` after it


class Cadence:
    """Tells a stream of one action from single commands, and holds it once it is overruled."""

    def __init__(self, action: str) -> None:
        # Two goals or trajectories may be a change of mind; three are a stream.
        self._least = 3 if action in ("go-to", "follow") else 1
        self.count = 0  # commands in a row
        self.interval = math.inf  # s between them: the longest of late
        self._last, self._held_by = -math.inf, ""

    @property
    def is_stream(self) -> bool:
        """Whether the last command was part of a stream."""
        return self.count >= self._least

    @property
    def timeout(self) -> float:
        """The silence [s] after which the stream has stopped."""
        return min(max(_PATIENCE * self.interval, _LEAST_TIMEOUT), SLOWEST)

    def hear(self, now: float) -> None:
        """Count a command. Raises `Refusal` while its stream is held."""
        gap, pause = now - self._last, max(self.timeout, _PAUSE)
        if gap > (pause if self._held_by else SLOWEST):
            self.count, self.interval, self._held_by = 0, math.inf, ""
        elif self.count == 1:
            self.interval = gap
        else:
            self.interval = max(gap, self.interval - (self.interval - gap) * min(gap, 1.0))
        self.count, self._last = self.count + 1, now
        if self._held_by:
            raise Refusal(f"{self._held_by} holds until the stream pauses, or until resume")

    def overrule(self, by: str) -> None:
        """Hold the present stream, if there is one. After single commands, the next is a first."""
        if self.is_stream:
            self._held_by = by
        else:
            self.count, self._last = 0, -math.inf

    def release(self) -> None:
        """Let a held stream fly again."""
        self._held_by = ""


class SetPoints:
    """Where a stream of goals or set-points is heading."""

    def __init__(self, heading: float) -> None:
        self._flat, self._stamp = FLAT.pack(heading=heading), -math.inf
        self._from, self._glide = np.zeros(3), 0.0
        self._has_acceleration = False

    def take(self, request: Request, stamp: float, now: float, interval: float) -> None:
        """One more sample, which holds at `stamp` if that is about now. The first is at rest."""
        last, is_first = self._flat, self._stamp == -math.inf
        stamp = stamp if abs(stamp - now) < _LEAST_TIMEOUT else now
        heading = last[FLAT.heading] if math.isnan(request.heading) else request.heading
        flat = FLAT.pack(position=request.position, heading=heading)
        if is_first:
            self._glide = 0.0
        elif np.isnan(request.velocity).any():
            # Steps would shake the vehicle, so the target glides from one goal to the next.
            self._from, self._glide = self(now)[0, FLAT.position], min(interval, 1.0)
        else:
            self._glide = 0.0
            flat[FLAT.velocity] = request.velocity
            flat[FLAT.acceleration] = np.nan_to_num(request.acceleration)
            gap = max(stamp - self._stamp, 0.0)
            expected = last[FLAT.velocity] + gap * last[FLAT.acceleration]
            is_smooth = math.dist(expected, request.velocity) < _JUMP
            if interval < _FAST and self._has_acceleration and is_smooth:
                change = flat[FLAT.acceleration] - last[FLAT.acceleration]
                flat[FLAT.jerk] = (_JERK_SMOOTHING * last[FLAT.jerk] + change) / (
                    _JERK_SMOOTHING + gap
                )
        self._flat, self._stamp = flat, stamp
        self._has_acceleration = not (is_first or self._glide)

    def __call__(self, now: float) -> Array:
        targets = np.tile(self._flat, (len(TARGET_TIMES), 1))
        t, flat = (now - self._stamp + TARGET_TIMES)[:, None], self._flat
        if self._glide:
            left = np.clip(1 - t / self._glide, 0.0, 1.0)
            targets[:, FLAT.position] += left * (self._from - flat[FLAT.position])
            return targets
        velocity, acceleration, jerk = flat[FLAT.velocity], flat[FLAT.acceleration], flat[FLAT.jerk]
        life, fading = _JERK_LIFE, np.exp(-t / _JERK_LIFE)
        once = life * (1 - fading)
        twice = life * (t - once)
        thrice = life * (t**2 / 2 - twice)
        targets[:, FLAT.position] += velocity * t + acceleration * t**2 / 2 + jerk * thrice
        targets[:, FLAT.velocity] += acceleration * t + jerk * twice
        targets[:, FLAT.acceleration] += jerk * once
        targets[:, FLAT.jerk] = jerk * fading
        return targets


def along(trajectory: Trajectory, start_time: float) -> Targets:
    """The targets of a trajectory whose zero is at `start_time` [s]. Past an end, it coasts."""

    def targets(now: float) -> Array:
        times = now - start_time + TARGET_TIMES
        flat = trajectory.sample(times)
        beyond = times - np.clip(times, 0.0, trajectory.duration)
        flat[:, FLAT.position] += beyond[:, None] * flat[:, FLAT.velocity]
        flat[beyond != 0, FLAT.span("acceleration", "snap")] = 0.0
        flat[beyond != 0, FLAT.span("heading_rate", "heading_acceleration")] = 0.0
        return flat

    return targets
