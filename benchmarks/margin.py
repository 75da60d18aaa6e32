"""The real-time flight against the lockstep one, and an estimate for a slower computer."""

import math
from collections import deque
from copy import deepcopy

import numpy as np

from agile_control.config import Config, load_config
from agile_control.launching.graph import Graph
from agile_control.messages import RotorCommand, Sensors, ThrustCommand
from agile_control.messages.status import Mode
from agile_control.pilot import Pilot
from agile_control.reference import Trajectory, load_trajectory
from agile_control.sim.flight import fly
from agile_control.sim.lockstep import Lockstep
from benchmarks import nodes, processes
from benchmarks.results import Figure, Row

SLOWER = 5
# A sample's frame and a command's. A pseudo-terminal takes no time over them, and a wire does.
WIRE_BITS = 10 * (67 + 32)
LONGEST_DELAY = 0.1  # s; the most that `control.command_delay` takes
CENTIMETRES = 100


class LateController:
    """`Pilot.tick` as the nodes run it in real time, with a controller that takes `delay` [s].

    The inner loop answers each sample at once with the newest thrusts that have arrived. The
    controller is `busy` [s] with each new answer, and skips the states that come meanwhile.
    """

    def __init__(self, pilot: Pilot, delay: float, busy: float) -> None:
        self._pilot, self._delay, self._busy = pilot, delay, busy
        self._under_way: deque[tuple[float, ThrustCommand]] = deque()
        self._free_at = -math.inf

    def __call__(self, sensors: Sensors) -> RotorCommand:
        pilot, now = self._pilot, sensors.stamp
        pilot.state = state = pilot.estimator.step(sensors)
        if now >= self._free_at:
            command = deepcopy(pilot.controller.step(state))
            self._under_way.append((now + self._delay, command))
            if command.solve_time or pilot.config.controller == "dfbc":
                self._free_at = now + self._busy
        while self._under_way and self._under_way[0][0] <= now:
            pilot.inner.on_command(self._under_way.popleft()[1])
        pilot.inner.on_state(state)
        return pilot.inner.step(sensors)


def simulated_rmse(
    config: Config,
    trajectory: Trajectory,
    inner: float = 0.0,
    outer: float = 0.0,
    busy: float = 0.0,
) -> float:
    """Position RMSE [cm] with these delays [s]; infinite unless the flight is completed."""
    errors: list[float] = []

    def watch(lockstep: Lockstep) -> None:
        pilot, world = lockstep.pilot, lockstep.world
        if outer and not isinstance(pilot.tick, LateController):
            pilot.tick = LateController(pilot, outer, busy)
        if pilot.thrust_command.mode == Mode.TRACK:
            wanted = trajectory.sample([world.stamp - pilot.track_start])[0, :3]
            errors.append(math.dist(world.truth.position, wanted))

    flight = fly(config.updated({"simulation.command_delay": inner}), trajectory, watch=watch)
    if flight.outcome != "completed":
        return math.inf
    return CENTIMETRES * math.sqrt(np.mean(np.square(errors)))


def slowed_rmse(
    config: Config, trajectory: Trajectory, inner_ms: float, outer_ms: float, is_told: bool
) -> float:
    """Position RMSE [cm] with both delays `SLOWER` times as long.

    With `is_told`, `control.command_delay` is set to their sum, as a user who measured it would.
    """
    inner = SLOWER * inner_ms / 1e3 + WIRE_BITS / config.link.baud
    # The thrusts have one more hop to go, of the inner path's two.
    outer = SLOWER * (outer_ms + inner_ms / 2) / 1e3 if outer_ms else 0.0
    if is_told:
        config = config.updated({"control.command_delay": min(inner + outer, LONGEST_DELAY)})
    return simulated_rmse(config, trajectory, inner, outer, busy=SLOWER * outer_ms / 1e3)


def measure(spec: str, controller: str, composed: bool) -> list[Row]:
    config = load_config(overrides={"controller": controller})
    name = f"{controller.upper()}, {'composed' if composed else 'separate'}"
    trajectory = load_trajectory(spec, config)
    flown = processes.fly(Graph(config, True, trajectory, realtime=True, composed=composed))
    inner = nodes.latency(f"{name}: IMU frame in to command frame out", flown)
    outer = Figure.of(f"{name}: sample to thrusts published", "ms", 1e3 * flown.outer_delays)
    lockstep = Figure("lockstep", "cm", simulated_rmse(config, trajectory))

    def estimate(what: str, is_told: bool) -> Row:
        delays = (inner.median, outer.median), (inner.p99, outer.p99)
        if composed and controller == "dfbc":
            # There the inner loop waits for the thrusts, so its delay holds the controller's.
            delays = (inner.median, 0.0), (inner.p99, 0.0)
        errors = [slowed_rmse(config, trajectory, *pair, is_told) for pair in delays]
        return Row(Figure(f"{name}, × {SLOWER}: {what}", "cm", *errors), lockstep)

    excess = CENTIMETRES * flown.summary["position_rmse"] - lockstep.median
    missed = 100 * flown.summary["missed_deadlines"] / flown.summary["samples"]
    onboard = ["onboard"] if composed else ["bridge", "estimator", "controller", "inner_loop"]
    busiest = SLOWER * np.array(max((flown.meter.cpu[node] for node in onboard), key=np.median))
    return [
        Row(inner),
        Row(outer),
        Row(Figure(f"{name}: missed deadlines", "% of samples", missed)),
        Row(Figure(f"{name}: real-time RMSE, off lockstep's by", "cm", abs(excess)), at_most=2),
        estimate("RMSE", is_told=False),
        estimate("RMSE with `command_delay` set", is_told=True),
        Row(Figure.of(f"{name}, × {SLOWER}: busiest process", "% of a core", busiest)),
    ]


def run(spec: str) -> list[Row]:
    return [
        row
        for controller in ("nmpc", "dfbc")
        for composed in (True, False)
        for row in measure(spec, controller, composed)
    ]
