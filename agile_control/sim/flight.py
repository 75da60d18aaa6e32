"""A whole simulated flight, without ROS."""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from agile_control.boards.twin.sitl import Build
from agile_control.commander import Mission, follow_request
from agile_control.commander.mission import SETTLE
from agile_control.config.schema import Config
from agile_control.control.loading import is_users
from agile_control.control.plan import Plan
from agile_control.core.messages import Array, topics
from agile_control.core.messages.request import Reply, Request
from agile_control.core.messages.status import Status
from agile_control.logs import Recorder, journal
from agile_control.logs.relief import relief
from agile_control.pilot import Pilot
from agile_control.reference import Trajectory
from agile_control.sim.faults import Fault
from agile_control.sim.lockstep import Lockstep, state_on_reference
from agile_control.sim.world import World

POLL_PERIOD = 0.1  # s between looks at the status
CRASH_MARGIN = 5.0  # m around the reference's bounding box
SPARE_TIME = 180.0  # s for all that is not tracking
AFTERMATH = 2.0  # s that a crashed vehicle is watched while its rotors are driven
TABLE_CLEARANCE = 1.5  # m from a table's middle to the trajectory's bounding box
IDEAL_GYRO_RANGE = 1000.0  # rad/s: an ideal gyro never clips, and a reference may start at 200

Ending = tuple[str, str]  # outcome and reason


@dataclass(frozen=True)
class FlightResult:
    """How a flight ended: `completed`, `relieved`, `failsafe`, `crashed` or `refused`."""

    outcome: str
    reason: str
    realtime_factor: float
    world: World
    pilot: Pilot
    fallback_duration: float  # s that DFBC flew in the named controller's place


def start_position(trajectory: Trajectory, faults: Iterable[Fault] = ()) -> tuple[float, float]:
    """Where the vehicle stands: under the trajectory's start, or on a table out of its way."""
    if trajectory.relative:
        return 0.0, 0.0
    x, y = trajectory.sample(np.zeros(1))[0, :2]
    if any(fault.name == "table" for fault in faults):
        x = trajectory.bounds()[1][0] + TABLE_CLEARANCE
    return float(x), float(y)


def crash_box(trajectory: Trajectory) -> tuple[Array, Array]:
    """The lowest and highest corner [m] that a flight with no floor must stay between."""
    low, high = trajectory.bounds()
    return low - CRASH_MARGIN, high + CRASH_MARGIN


def fly(
    config: Config,
    trajectory: Trajectory,
    *,
    seed: int = 0,
    faults: Sequence[Fault] = (),
    start: Literal["ground", "reference"] = "ground",
    state: Literal["ekf", "truth"] = "ekf",
    plan: Plan | None = None,
    recorder: Recorder | None = None,
    watch: Callable[[Lockstep], None] | None = None,
    on_status: Callable[[Status], None] | None = None,
    until: Callable[[World], Ending | None] = lambda world: None,
    settle: float = SETTLE,
    firmware: Build | None = None,
) -> FlightResult:
    """Fly from the ground and back, or else only the trajectory, starting on it.

    `plan` saves planning the trajectory again. `watch` is called before each tick, and
    `on_status` ten times a simulated second, as is `until`, which may end the flight early.
    It hovers for `settle` [s] before each step. `firmware` flies in place of the board's twin.
    """
    on_reference = start == "reference"
    if state == "truth":
        config = config.updated({"estimator.gyro_range": IDEAL_GYRO_RANGE})
    if on_reference and trajectory.relative:
        trajectory = trajectory.shifted(np.zeros(3))
    lockstep = Lockstep(
        config,
        seed,
        faults,
        position=start_position(trajectory, faults),
        start=state_on_reference(trajectory, config) if on_reference else None,
        true_state=state == "truth",
        recorder=recorder,
        trajectory_name=trajectory.name,
        firmware=firmware,
    )
    world, pilot, tick = lockstep.world, lockstep.pilot, lockstep.tick
    send = partial(lockstep.request, plan=plan)
    script = (
        _TrackOnly(world, trajectory, send)
        if on_reference
        else WholeMission(world, config, trajectory, send, settle)
    )
    poll_ticks = range(round(POLL_PERIOD * config.sample_rate))
    first_stamp, began = world.stamp, time.perf_counter()
    stand_ins: list[float] = []  # the ticks in which DFBC flew for another controller
    while True:
        status = pilot.status()
        if recorder is not None:
            status.warning = status.warning or recorder.warning
        if on_status is not None:
            on_status(status)
        if ending := script.step(status) or until(world):
            break
        for _ in poll_ticks:
            if watch is not None:
                watch(lockstep)
            tick()
            command = pilot.thrust_command
            if command.fallback and command.armed:
                stand_ins.append(pilot.state.time)
    outcome, reason = ending
    lengths = np.full(len(stand_ins), 1 / config.sample_rate)
    why = relief(is_users(config.controller), np.array(stand_ins), lengths, pilot.events)
    if why and outcome == "completed":
        outcome, reason = "relieved", why
    realtime_factor = (world.stamp - first_stamp) / (time.perf_counter() - began)
    lockstep.close()
    if recorder is not None:
        recorder.write(topics.JOURNAL, journal.end(world.stamp, outcome, realtime_factor, reason))
    stood_in = float(lengths.sum())
    return FlightResult(outcome, reason, realtime_factor, world, pilot, stood_in)


class _TrackOnly:
    """Tracks from the first tick to the trajectory's end. Leaving the box is a crash."""

    def __init__(
        self, world: World, trajectory: Trajectory, send: Callable[[Request], Reply]
    ) -> None:
        self._world = world
        self._end = world.stamp + trajectory.duration
        self._box = list(zip(*(corner.tolist() for corner in crash_box(trajectory)), strict=True))
        self._reply = send(follow_request(trajectory, start_time=world.stamp))
        world.start_faults(world.stamp)

    def step(self, status: Status) -> Ending | None:
        if not self._reply.accepted:
            return "refused", self._reply.reason
        position = self._world.plant.position.tolist()
        if not all(low <= x <= high for x, (low, high) in zip(position, self._box, strict=True)):
            return "crashed", f"strayed over {CRASH_MARGIN:g} m outside the reference's bounds"
        if status.failsafe:
            return "failsafe", status.failsafe_reason
        return ("completed", "") if self._world.stamp >= self._end else None


class WholeMission:
    """Arms, takes off, follows and lands, by requests to `send`. Hitting the floor is a crash."""

    def __init__(
        self,
        world: World,
        config: Config,
        trajectory: Trajectory,
        send: Callable[[Request], Reply],
        settle: float = SETTLE,
    ) -> None:
        self._world, self._send = world, send
        self._mission = Mission(config, trajectory, settle)
        self._deadline = world.stamp + trajectory.duration + SPARE_TIME
        self._crash: tuple[float, str] | None = None  # when it was seen, and what was said then

    def step(self, status: Status) -> Ending | None:
        """Act on a status. Returns the outcome and its reason once the flight is over."""
        world, mission = self._world, self._mission
        if world.crashed:
            return self._after_crash(status)
        if math.isfinite(status.track_start):
            world.start_faults(status.track_start)
        if (request := mission.step(status)) is not None:
            mission.on_reply(self._send(request))
        # The mission also ends when the motors stop in the air, and the fall is still to come.
        if mission.done and world.has_come_to_rest and not world.is_powered:
            return mission.outcome, mission.reason
        if world.stamp > self._deadline:
            return "failsafe", f"still in {status.mode} mode {SPARE_TIME:g} s after it was due"
        return None

    def _after_crash(self, status: Status) -> Ending | None:
        """Go on until the rotors are stopped, so that the recording shows how that came about."""
        world, said = self._world, status.failsafe_reason or status.warning
        seen, cause = self._crash = self._crash or (world.stamp, said)
        powered = world.is_powered
        if powered and world.stamp < seen + AFTERMATH:
            return None
        story = [cause, world.crashed, "" if said == cause else said]
        story.append(f"the rotors still ran {AFTERMATH:g} s later" if powered else "")
        return "crashed", ", then ".join(filter(None, story))
