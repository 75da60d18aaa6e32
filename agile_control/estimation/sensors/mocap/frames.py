"""When a pose was captured, if its stamp says when it arrived.

Cameras take frames at even steps, and the network delays each by another time. At 15 m/s, a
millisecond of that is 15 mm. So the steps are fitted to the stamps, and each pose is put on one.
Frames get lost unseen, so which step that is has a probability. At speed, where it matters, the
distance from the last pose tells it.
"""

import struct
from collections.abc import Sequence

import casadi
from casadi import DM, SX, fabs, floor, fmax, fmin, if_else, sum1

from agile_control.core.codegen import Kernel, function, recipe, symbols
from agile_control.core.model.filters import clip
from agile_control.core.model.layout import Layout
from agile_control.estimation.ekf import GATE_SIGMAS

MEMORY = 30.0  # s for which the cameras' clock keeps its rate
PROBATION = 3.0  # s for which a fit must hold before it is used
BUNCHING = 3.0  # poses for each independent delay, at most: a late one holds up the next
_BRIEF = 16  # poses, about as many as the filter averages
_LOSSES = 0.002  # of the poses follow a gap. With many more at rest, the fit does not hold
_NEAR = range(-_BRIEF // 2 - 1, _BRIEF // 2 + 1)  # the frames about a stamp that may be its pose's

_POSE = Layout(stamp=1, position=3)
_FIT = Layout(
    position=3,
    stride=1,  # m from frame to frame
    unevenness=1,  # m^2, its change squared
    count=1,  # of the poses since the fit began
    time=1,  # s, of the last pose's likeliest frame
    step=1,  # s from frame to frame
    nearest=1,  # the frame nearest to the last stamp, counted from that one
    chances=len(_NEAR),  # of the frames about it
    scatter=1,  # of the misses: s^2, s and s^2
    drift=1,
    wander=1,
    slips=1,  # share of the poses for which only the stamps say that frames were lost
)
_pack_pose = struct.Struct(f"{_POSE.size}d").pack_into


def _steps_to(position: SX, fit: dict[str, SX]) -> SX:
    """From the last pose: one, unless the distance is clearly that of a few."""
    travel, stride = casadi.norm_2(position - fit["position"]), fit["stride"]
    steps = floor(travel / (stride + 1e-9) + 0.5)
    # The pace changes over a gap, so a longer way says less.
    is_clear = stride**2 >= (GATE_SIGMAS * steps) ** 2 * fit["unevenness"]
    steps = if_else((steps >= 2) * is_clear, steps, 1)
    fit["position"], fit["stride"] = position, travel / steps
    change = fit["stride"] - stride
    is_steady = fabs(change) < fit["stride"] / 2  # and not a long gap, or the start of a motion
    fit["unevenness"] += if_else(is_steady, (change**2 - fit["unevenness"]) / _BRIEF, 0)
    return steps


def _chances(stamp: SX, steps: SX, count: SX, fit: dict[str, SX]) -> tuple[SX, SX]:
    """The frame that is nearest to the stamp, counted from the last, and the chances about it."""
    place = (stamp - fit["time"]) / fit["step"]
    spread = casadi.sqrt(fit["scatter"] / fit["step"] ** 2 + 1 / count)
    nearest = floor(place + 0.5)
    frames, shift = nearest + DM(_NEAR), nearest - steps - fit["nearest"]
    follows = (shift == DM([[before - now for before in _NEAR] for now in _NEAR])) @ fit["chances"]
    # Frames get lost, but none comes twice. Allowing that would let too long a step fit.
    anew = (frames > 0) * _LOSSES / (2 * casadi.ceil(GATE_SIGMAS * spread))
    # A pose may be very late, but never very early.
    late = (place - frames) / spread
    surprise = if_else(late < 1, late**2, 2 * late - 1)
    chances = (follows + anew) * casadi.exp(-surprise / BUNCHING) + 1e-300
    return nearest, chances / sum1(chances)


@recipe
def frames_function() -> casadi.Function:
    """Extend the `fit` by a `pose`. `placed` is whether it holds, the time, and its variance."""
    given = symbols(pose=_POSE.size, fit=_FIT.size)
    (stamp, position), fit = _POSE.split(given["pose"]).values(), _FIT.split(given["fit"])
    seen, step = fit["count"] + 1, fit["step"]
    is_begun = (seen > 2 * _BRIEF) * (step > 0)
    count = if_else(is_begun, clip(MEMORY / step, _BRIEF, seen), seen)
    steps = _steps_to(position, fit)
    nearest, chances = _chances(stamp, steps, count, fit)
    nearest = if_else(is_begun, nearest, steps)
    fit["chances"] = chances = if_else(is_begun, chances, DM(_NEAR) == 0)
    off = casadi.dot(chances, DM(_NEAR))
    frame, doubt = nearest + off, casadi.dot(chances, (DM(_NEAR) - off) ** 2)
    likeliest, miss = floor(frame + 0.5), stamp - fit["time"] - frame * step
    fit["nearest"] = nearest - likeliest
    # A straight line through the stamps, by recursive least squares.
    gain = 2 * (2 * count - 1) / (count * (count + 1))
    fit["time"] += likeliest * step + gain * miss
    fit["step"] = step = (seen > 1) * (step + 6 / (count * (count + 1)) * miss)
    share = fmax(1 / fmax(count - _BRIEF + 1, 1), fmin(step / PROBATION, 1 / _BRIEF**2))
    fit["drift"] = (seen >= _BRIEF) * (fit["drift"] + 2 * (miss - fit["drift"]) / (_BRIEF + 1))
    shown = {"scatter": miss**2, "wander": fit["drift"] ** 2, "slips": likeliest != steps}
    for name, value in shown.items():
        fit[name] += share * (value - fit[name])
    is_tried = (count * step >= PROBATION) * (seen >= _BRIEF**2)
    # Wrong steps leave misses that last, or need many frames to have been lost.
    holds = (_BRIEF * fit["wander"] <= BUNCHING * fit["scatter"]) * (fit["slips"] <= 10 * _LOSSES)
    fit["count"] = if_else(is_tried * (1 - holds), 0, seen)
    time = fit["time"] + (frame - likeliest) * step
    variance = doubt * step**2 + gain * BUNCHING * fit["scatter"]
    placed = casadi.vertcat(is_tried * holds, time, variance)
    return function("mocap_frames", given, {"next_fit": _FIT.join(**fit), "placed": placed})


class Frames:
    """Give it every pose, in order. Their mean delay stays in the times that it gives."""

    def __init__(self) -> None:
        kernel = Kernel(frames_function(), fit=_FIT.pack(unevenness=1.0))
        self._pose, self._run, self._placed = kernel["pose"].data, kernel.run, kernel["placed"].data

    def place(self, stamp: float, position: Sequence[float]) -> tuple[float, float] | None:
        """The time [s] and its variance, or None while no even steps fit the stamps."""
        _pack_pose(self._pose, 0, stamp, *position)
        self._run()
        holds, time, variance = self._placed
        return (time, variance) if holds else None
