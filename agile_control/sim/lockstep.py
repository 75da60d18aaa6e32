"""The flight code and the simulated world, taking turns in one process."""

import math
from collections import deque
from collections.abc import Sequence
from copy import deepcopy

import numpy as np

from agile_control.boards.twin.sitl import Build
from agile_control.config.schema import Config
from agile_control.core.messages import Array, RotorCommand, topics
from agile_control.core.messages.request import Request
from agile_control.core.messages.truth import Truth
from agile_control.errors import InputError
from agile_control.estimation import ExternalEstimator
from agile_control.logs import Recorder, journal
from agile_control.logs.pilot_recording import PilotRecording
from agile_control.pilot import Pilot
from agile_control.reference import Trajectory
from agile_control.reference.flatness import flat_states
from agile_control.sim.board import Loopback, needs_bytes
from agile_control.sim.disk_faults import FaultyDisk
from agile_control.sim.faults import Fault
from agile_control.sim.state_faults import SpoiledEstimator
from agile_control.sim.world import World


def state_on_reference(trajectory: Trajectory, config: Config) -> Array:
    """The plant's state at a trajectory's start, by flatness for the controller's vehicle."""
    vehicle, times = config.vehicle, np.zeros(1)
    flat, states = trajectory.sample(times)[0], flat_states(trajectory, times, vehicle)
    thrusts = np.clip(states.thrusts[0], vehicle.thrust_min, vehicle.thrust_max)
    speeds = np.sqrt(thrusts / vehicle.thrust_coefficient)
    return np.concatenate([flat[:3], states.attitude[0], flat[3:6], states.body_rate[0], speeds])


def check_faults(faults: Sequence[Fault], true_state: bool) -> None:
    """Refuse the faults that could not act in this loop."""
    for fault in faults:
        if fault.target == "process":
            raise InputError(f"--fault {fault.name} needs separate processes: use `fly`")
        if true_state and fault.name.startswith("mocap"):
            raise InputError(f"--fault {fault.name} does nothing with --state truth: use ekf")


def solver_request(fault: Fault, begins: bool, config: Config) -> Request | None:
    """What to send the commander at either end of a fault, if it is one of the solver's."""
    if fault.name == "solver-nan":
        solves = math.ceil(min(fault.length * config.nmpc.rate, 1e9)) if begins else 0
        return Request("corrupt-solves", count=solves)
    return Request("overrun") if fault.name == "solver-overrun" and begins else None


class LateTruth:
    """Hands a pilot the true pose and velocity, `simulation.state_delay` late."""

    def __init__(self, config: Config) -> None:
        self._ticks = math.ceil(round(config.simulation.state_delay * config.sample_rate, 6))
        self._history: deque[tuple[float, Array, Array, Array]] = deque()

    def deliver(self, truth: Truth, pilot: Pilot | ExternalEstimator) -> None:
        """Call before each tick. The first state comes at once, so that the flight can begin."""
        if not self._ticks:
            pilot.on_state(truth.stamp, truth.position, truth.attitude, truth.velocity)
            return
        history = self._history
        history.append(
            (truth.stamp, truth.position.copy(), truth.attitude.copy(), truth.velocity.copy())
        )
        if len(history) == 1:
            pilot.on_state(*history[0])
        elif len(history) > self._ticks + 1:
            history.popleft()
            pilot.on_state(*history[0])


class Lockstep:
    """A `Pilot` in a `World`. `position` and `start` are the world's.

    With `true_state`, the sensors are ideal and the truth stands in for the EKF. The serial
    link's bytes are only simulated where the configuration or a fault makes them matter.
    """

    def __init__(
        self,
        config: Config,
        seed: int = 0,
        faults: Sequence[Fault] = (),
        *,
        position: tuple[float, float] = (0.0, 0.0),
        start: Array | None = None,
        true_state: bool = False,
        recorder: Recorder | None = None,
        trajectory_name: str = "",
        firmware: Build | None = None,
    ) -> None:
        check_faults(faults, true_state)
        airborne = start is not None
        wired = needs_bytes(config) or any(fault.target == "link" for fault in faults)
        self.link = Loopback(config, seed, airborne, firmware) if wired or firmware else None
        board = self.link.board if self.link else None
        self.world = World(
            config,
            seed,
            faults,
            board=board,
            position=position,
            start=start,
            ideal=true_state,
            delays_commands=board is None,
        )
        self.world.on_fault = self._on_fault
        # Late commands wait before a board, since its own loops are no later for them.
        self._delay, self._late = 0.0, deque[tuple[float, RotorCommand]]()
        facts = {"trajectory": trajectory_name, "seed": seed, "faults": list(map(str, faults))}
        recording = recorder and PilotRecording(recorder, config, airborne, true_state, **facts)
        self.pilot = Pilot(config, airborne, true_state, record=recording)
        # Unless it is to be recorded, the truth needs none of the pilot's checks and copies.
        self._state_taker = self.pilot if recorder else self.pilot.estimator
        self.request = self.pilot.request
        self._late_truth = LateTruth(config) if true_state else None
        self._recorder = recorder
        targets = {fault.target for fault in faults}
        self._disk = FaultyDisk(recorder) if recorder and "recorder" in targets else None
        if "state" in targets:
            self.pilot.estimator = SpoiledEstimator(self.pilot.estimator)

    def tick(self) -> None:
        """One sample up, one command down, and the world moves on."""
        world, pilot, link = self.world, self.pilot, self.link
        if self._late_truth is not None:
            self._late_truth.deliver(world.truth, self._state_taker)
        else:
            for pose in world.poses():
                pilot.on_pose(pose.stamp, pose.position, pose.attitude)
        if self._recorder is not None:
            self._recorder.write(topics.TRUTH, world.truth)
        if link is None:
            world.step(pilot.tick(world.sensors).speeds)
            return
        for sensors in link.up(world.sensors, world.stamp):
            command = pilot.tick(sensors)
            if self._delay or self._late:
                self._late.append((world.stamp + self._delay, deepcopy(command)))
            else:
                link.down(command)
        while self._late and self._late[0][0] <= world.stamp:
            link.down(self._late.popleft()[1])
        pilot.controller.warn("link", link.problem(world.stamp))
        world.step()

    def close(self) -> None:
        """Finish the pilot's recording, and end the firmware."""
        self.pilot.close()
        if self.link is not None:
            self.link.board.device.close()

    def _on_fault(self, fault: Fault, begins: bool) -> None:
        recorder = self._recorder
        if recorder is not None:
            recorder.write(topics.JOURNAL, journal.fault(self.world.stamp, fault.name, begins))
        if self._disk is not None:
            self._disk.act(fault.name, begins)
        if fault.name == "command-delay":
            self._delay = begins * fault.value
        if fault.target == "state":
            self.pilot.estimator.act(fault.name, begins)
        if (request := solver_request(fault, begins, self.pilot.config)) is not None:
            self.request(request)
