"""When a pose was captured, if its stamp says when it arrived.

Cameras take frames at even steps, and the network delays each by another time. At 15 m/s, a
millisecond of that is 15 mm. So the steps are fitted to the stamps, and each pose is put on one.
Frames get lost unseen, so which step that is has a probability. At speed, where it matters, the
distance from the last pose tells it.
"""

import math
from collections.abc import Sequence

MEMORY = 30.0  # s for which the cameras' clock keeps its rate
PROBATION = 3.0  # s for which a fit must hold before it is used
BUNCHING = 3.0  # poses for each independent delay, at most: a late one holds up the next
_BRIEF = 16  # poses, about as many as the filter averages
_REACH = 5.0  # standard deviations of the delay, within which a pose's frame is looked for
_LOSSES = 0.002  # of the poses follow a gap. With many more at rest, the fit does not hold


class Frames:
    """Give it every pose, in order. Their mean delay stays in the times that it gives."""

    def __init__(self) -> None:
        self._position: Sequence[float] = (0.0, 0.0, 0.0)
        self._stride, self._unevenness = 0.0, 1.0  # from frame to frame, and its change squared
        self._restart()

    def _restart(self) -> None:
        self._count, self._time, self._step = 0, 0.0, 0.0  # the likeliest last frame's time [s]
        self._chances = {0: 1.0}  # of the last pose's frame, counted from that one
        self._scatter = self._drift = self._wander = 0.0  # of the misses: s^2, s and s^2
        self._slips = 0.0  # share of the poses for which only the stamps say that frames were lost

    def place(self, stamp: float, position: Sequence[float]) -> tuple[float, float] | None:
        """The time [s] and its variance, or None while no even steps fit the stamps."""
        self._count += 1
        is_begun = self._count > 2 * _BRIEF and self._step > 0
        count = min(self._count, max(MEMORY / self._step, _BRIEF)) if is_begun else self._count
        steps = self._steps_to(position)
        frame, doubt = self._numbered(stamp, steps, count) if is_begun else (steps, 0.0)
        miss = stamp - self._time - frame * self._step
        # A straight line through the stamps, by recursive least squares.
        gain = 2 * (2 * count - 1) / (count * (count + 1))
        self._time += round(frame) * self._step + gain * miss
        self._step += (self._count > 1) * 6 / (count * (count + 1)) * miss
        if self._count < _BRIEF:
            return None
        share = max(1 / (count - _BRIEF + 1), min(self._step / PROBATION, 1 / _BRIEF**2))
        self._scatter += share * (miss**2 - self._scatter)
        self._drift += 2 * (miss - self._drift) / (_BRIEF + 1)
        self._wander += share * (self._drift**2 - self._wander)
        self._slips += share * ((round(frame) != steps) - self._slips)
        if count * self._step < PROBATION or self._count < _BRIEF**2:
            return None
        # Wrong steps leave misses that last, or need many frames to have been lost.
        if _BRIEF * self._wander > BUNCHING * self._scatter or self._slips > 10 * _LOSSES:
            self._restart()
            return None
        time = self._time + (frame - round(frame)) * self._step
        return time, doubt * self._step**2 + gain * BUNCHING * self._scatter

    def _steps_to(self, position: Sequence[float]) -> int:
        """From the last pose: one, unless the distance is clearly that of a few."""
        travel, self._position = math.dist(position, self._position), position
        steps = round(travel / (self._stride + 1e-9))
        # The pace changes over a gap, so a longer way says less.
        if steps < 2 or self._stride**2 < (_REACH * steps) ** 2 * self._unevenness:
            steps = 1
        change, self._stride = travel / steps - self._stride, travel / steps
        if abs(change) < self._stride / 2:  # or else it is a long gap, or the start of a motion
            self._unevenness += (change**2 - self._unevenness) / _BRIEF
        return steps

    def _numbered(self, stamp: float, steps: int, count: float) -> tuple[float, float]:
        """The mean and variance of the steps from the last frame to this one."""
        place = (stamp - self._time) / self._step
        spread = math.sqrt(self._scatter / self._step**2 + 1 / count)
        reach, last = min(math.ceil(_REACH * spread), _BRIEF), self._chances
        # Most poses follow on, and only their two neighbours need watching. That saves time.
        if last.get(0, 0.0) > 1 - 10 * _LOSSES and abs(place - steps) < _REACH / 2 * spread:
            frames = range(steps - 1, steps + 2)
        else:
            frames = range(round(place) - reach - 1, round(place) + reach + 1)
        chances, total, first, second, anew = [], 0.0, 0.0, 0.0, _LOSSES / (2 * reach)
        for frame in frames:
            # A pose may be very late, but never very early.
            late = (place - frame) / spread
            surprise = late * late if late < 1 else 2 * late - 1
            # Frames get lost, but none comes twice. Allowing that would let too long a step fit.
            chance = last.get(frame - steps, 0.0) + anew * (frame > 0)
            chance = chance * math.exp(-surprise / BUNCHING) + 1e-300
            chances.append(chance)
            total += chance
            first += chance * frame
            second += chance * frame * frame
        mean, start = first / total, frames.start - round(first / total)
        self._chances = {frame: chance / total for frame, chance in enumerate(chances, start)}
        return mean, max(second / total - mean * mean, 0.0)
