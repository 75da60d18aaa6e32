"""The longest tick of the controller and of the inner loop, over everything that a flight asks.

One flight in the `lab` world is taped. Each stage then runs alone through its tape, in a new
process as on a vehicle, so that the first use of every path counts. A tick is all that the node
does under its lock between two samples: requests, live changes, decoding, the step, the status
and encoding. DDS is left out. The work is the same in every run, so a tick's time is the least of
`RUNS`, which takes out what other programs add.
"""

import gc
import math
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from time import thread_time

import numpy as np

from agile_control.commander import ControllerStage, InnerStage, configure_request, follow_request
from agile_control.commander.requests import requested_config
from agile_control.config import Config, load_config
from agile_control.control.plan import Plan
from agile_control.core.messages import RotorCommand, Sensors, State, ThrustCommand, cdr, topics
from agile_control.core.messages.request import Request
from agile_control.core.messages.status import Event, Status
from agile_control.stages import AS_IN_REAL_TIME, Pipeline
from benchmarks.results import Figure, Row

RUNS = 3
SETTINGS = {
    "simulation.world": "lab",
    "safety.fence_min": [-15, -15, 0],
    "safety.fence_max": [15, 15, 8],
}
GAINS = {"dfbc.tilt_gain": 110, "nmpc.weights.thrust": 2.5, "control.indi_cutoff": [18, 18, 5]}
LAP = "ellipse:plane=horizontal,v=6,a=12,n=2"
GOAL_RATE = 50  # Hz
STATUS_RATE = 10  # Hz
PATIENCE = 20.0  # s for one part of the flight


@dataclass
class Tick:
    """What reached the two nodes for one sample, as it does on the wire."""

    part: str
    requests: list[tuple[Request, Plan | None]] = field(default_factory=list)
    changed: str = ""  # the configuration as JSON, after a live change
    sensors: bytes = b""
    state: bytes = b""
    command: bytes = b""  # empty once the controller has stopped


def run() -> list[Row]:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for controller, stages in (("dfbc", ["inner", "controller"]), ("nmpc", ["controller"])):
            config = load_config(overrides=SETTINGS | {"controller": controller})
            # The inner loop's work is the same under either controller.
            ticks = Flight(config).fly(with_backup="inner" in stages)
            tape = Path(folder, controller)
            tape.write_bytes(pickle.dumps((config, ticks)))
            period = Figure("The period", "µs", 1e6 / config.sample_rate)
            for stage in stages:
                runs = 1e6 * np.array([_timed_alone(stage, tape) for _ in range(RUNS)])
                times, is_inner = runs.min(axis=0), stage == "inner"
                name = "the inner loop" if is_inner else f"the controller, {controller.upper()}"
                what = f"Longest tick of {name} ({ticks[times.argmax()].part})"
                longest = Figure(what, "µs", float(times.max()))
                single = float(np.median(runs.max(axis=1)))
                rows += [
                    Row(longest, period, at_most=1.0),
                    Row(
                        Figure("The same in one run, other programs included", "µs", single), period
                    ),
                ]
    return rows


class Flight:
    """The stages wired as separate nodes are: the inner loop has the last sample's command."""

    def __init__(self, config: Config) -> None:
        from agile_control.sim.world import World

        self._world, self._stages = World(config), Pipeline(config, table=AS_IN_REAL_TIME)
        self._controller, self._inner = self._stages.controller, self._stages.inner
        self._ticks, self._next = [], Tick("on the ground")
        self._has_poses = True

    def fly(self, with_backup: bool) -> list[Tick]:
        """Requests, a live change and a failsafe; then a flight that the backup ends."""
        from agile_control.reference import load_trajectory

        controller = self._controller
        self._take_off()
        self._begin("a goal", _goal(2, 1, 1.5))
        self._wait(1.0)
        self._begin("a goal in motion", _goal(-1, 2, 2))
        self._wait_for("hover")
        self._begin("streamed goals")
        for count in range(2 * GOAL_RATE):
            angle = count / GOAL_RATE
            self._ask(_goal(-1 + 2 * math.sin(angle), 2 * math.cos(angle), 2))
            if count == GOAL_RATE:
                self._begin("a live gain change", configure_request(GAINS))
            self._wait(1 / GOAL_RATE)
            self._begin("streamed goals")
        self._wait(0.5)
        self._begin("hover on request", Request("hover"))
        self._wait_for("hover")
        lap = load_trajectory(LAP, controller.config, duration=4.0)
        self._begin("a trajectory")
        self._ask(follow_request(lap), controller.prepare(lap))
        self._wait_for("track")
        self._wait(0.5)
        self._begin("a failsafe")
        self._has_poses = False
        self._wait_until(lambda: controller.failsafe)
        self._wait(0.3)
        self._has_poses = True
        self._wait_for("land")
        self._begin("the landing")
        self._wait_for("disarmed")
        if with_backup:
            self._take_off()
            self._begin("a goal", _goal(6, 0, 2))
            self._wait(2.0)
            self._begin("the backup")
            self._stages.controller = None
            self._wait_until(lambda: not self._inner.output.armed)
        if self._world.crashed:
            raise RuntimeError(f"the flight crashed: {self._world.crashed}")
        return self._ticks

    def _take_off(self) -> None:
        self._wait_until(lambda: self._controller.status().can_arm)
        self._begin("arming", Request("arm"))
        self._wait(0.1)
        self._begin("the take-off", Request("takeoff"))
        self._wait_for("hover")

    def _begin(self, part: str, request: Request | None = None) -> None:
        self._next.part = part
        if request:
            self._ask(request)

    def _ask(self, request: Request, plan: Plan | None = None) -> None:
        self._next.requests.append((request, plan))
        if not (reply := self._controller.request(request, plan)).accepted:
            raise RuntimeError(f"{request.action} was refused: {reply.reason}")
        if request.action == "configure":
            self._next.changed = self._controller.config.model_dump_json()
            self._inner.configure(self._controller.config)

    def _wait_for(self, mode: str) -> None:
        self._wait_until(lambda: self._controller.mode == mode)

    def _wait(self, seconds: float) -> None:
        end = self._world.stamp + seconds - 1e-9
        self._wait_until(lambda: self._world.stamp >= end)

    def _wait_until(self, is_done: Callable[[], object]) -> None:
        end = self._world.stamp + PATIENCE
        while not is_done():
            if self._world.stamp > end:
                raise RuntimeError(f"stuck in {self._next.part}: {self._controller.status()}")
            self._tick()

    def _tick(self) -> None:
        world, stages, tick = self._world, self._stages, self._next
        for pose in world.poses():
            if self._has_poses:
                stages.deliver(topics.POSE, pose)
        speeds = stages.tick(world.sensors).speeds
        tick.sensors, tick.state = (
            cdr.encode(world.sensors),
            cdr.encode(stages.newest[topics.STATE]),
        )
        if command := stages.newest.get(topics.THRUST_COMMAND):
            tick.command = cdr.encode(command)
        world.step(speeds)
        self._ticks.append(tick)
        self._next = Tick(tick.part)


def _goal(*position: float) -> Request:
    return Request("go-to", position=np.array(position, float))


def controller_times(config: Config, ticks: list[Tick]) -> Iterator[float]:
    """CPU seconds for each sample, doing what `nodes/controller/loop.py` does."""
    stage, state, taped, told = ControllerStage(config), State(), ThrustCommand(), 0
    decode, encode = cdr.decoder(State), cdr.encoder(ThrustCommand)
    stage.status()
    _finish_start_up()
    for count, tick in enumerate(tick for tick in ticks if tick.command):
        # The node tries a change on another thread, before it takes the lock.
        for request, _ in tick.requests:
            if request.action == "configure":
                requested_config(request, stage.config)
        began = thread_time()
        for request, plan in tick.requests:
            stage.request(request, plan)
            if request.action != "go-to" or told < len(stage.events):
                told = _publish_status(stage, told)
            cdr.encode(request)
        decode(tick.state, state)
        command = stage.step(state)
        if count % (config.sample_rate // STATUS_RATE) == 0 or told < len(stage.events):
            told = _publish_status(stage, told)
        encode(command)
        yield thread_time() - began
        if not np.array_equal(cdr.decode_into(tick.command, taped).thrusts, command.thrusts):
            raise RuntimeError(f"the controller left its tape in {tick.part}")


def inner_times(config: Config, ticks: list[Tick]) -> Iterator[float]:
    """CPU seconds for each sample, doing what `nodes/inner_loop.py` does."""
    stage, told = InnerStage(config), 0
    sensors, state, command = Sensors(), State(), ThrustCommand()
    decode_sensors, decode_state, decode_command = map(cdr.decoder, (Sensors, State, ThrustCommand))
    encode = cdr.encoder(RotorCommand)
    _finish_start_up()
    for count, (last, tick) in enumerate(zip([Tick(""), *ticks], ticks, strict=False)):
        # The node parses a change on another thread, before it takes the lock.
        changed = tick.changed and Config.model_validate_json(tick.changed)
        began = thread_time()
        if changed:
            stage.configure(changed)
        decode_sensors(tick.sensors, sensors)
        if last.state:
            decode_state(last.state, state)
            stage.on_state(state)
        if last.command:
            decode_command(last.command, command)
            stage.on_command(command)
        output = stage.step(sensors)
        if count % (config.sample_rate // STATUS_RATE) == 0 or told < len(stage.events):
            told = _publish_status(stage, told)
        encode(output)
        yield thread_time() - began
    if not stage.events or stage.events[-1].reason != "landed":
        raise RuntimeError(f"the backup did not land: {stage.events}")


def _publish_status(stage: ControllerStage | InnerStage, told: int) -> int:
    for message in filter(None, [stage.status(), *stage.events[told:]]):
        cdr.encode(message)
    return len(stage.events)


def _finish_start_up() -> None:
    """What else a node has done by the time that it is built."""
    load_config()
    for message_type in (Request, Status, Event):
        cdr.encoder(message_type)
    gc.collect()
    gc.freeze()


def _timed_alone(stage: str, tape: Path) -> np.ndarray:
    command = [sys.executable, "-m", __name__, stage, str(tape)]
    finished = subprocess.run(command, capture_output=True, timeout=600)
    if finished.returncode:
        raise RuntimeError(f"timing the {stage} failed:\n{finished.stderr.decode()}")
    return np.frombuffer(finished.stdout)


if __name__ == "__main__":
    timed = {"controller": controller_times, "inner": inner_times}[sys.argv[1]]
    seconds = np.fromiter(timed(*pickle.loads(Path(sys.argv[2]).read_bytes())), float)
    sys.stdout.buffer.write(seconds.tobytes())
