"""The node that plays the vehicle: the board on a pseudo-terminal, motion capture on a topic."""

import time
from dataclasses import asdict, replace
from functools import partial
from itertools import count
from threading import Event
from typing import Any

from diagnostic_msgs.msg import DiagnosticStatus
from rclpy.qos import QoSProfile
from std_srvs.srv import Trigger

from agile_control.core import names
from agile_control.core.messages import Reply, Request, Status, cdr, standard, topics
from agile_control.errors import InputError
from agile_control.logs import journal
from agile_control.logs.relief import STAND_IN
from agile_control.nodes.base import FlightNode
from agile_control.nodes.controller.commands import TRIGGERS
from agile_control.nodes.launching.options import Options
from agile_control.nodes.launching.session import SimulatedTime
from agile_control.nodes.simulated.process_faults import ProcessFaults
from agile_control.nodes.simulated.wire import FreeWire, LockstepWire
from agile_control.nodes.transport import PATIENCE, Inbox, Outlet, lossless
from agile_control.reference import Trajectory
from agile_control.sim.board import Board, Build
from agile_control.sim.faults import Fault, parse_fault
from agile_control.sim.flight import POLL_PERIOD, Ending, WholeMission, start_position
from agile_control.sim.lockstep import solver_request
from agile_control.sim.pseudo_terminal import PseudoTerminal
from agile_control.sim.world import World
from agile_control.srv import Follow

_SLOW_START = 60.0  # s; a first start, which compiles the solvers, may take several


class SimNode(FlightNode):
    """Given a trajectory, it also flies the whole flight through the services, and then ends.

    The script lives here and not on board, so that no onboard node can ever arm by itself.
    """

    def __init__(self, options: Options) -> None:
        super().__init__(names.SIM, options)
        self._session, config = options.session, self.config
        file = self._session.trajectory_file
        path = Trajectory.from_bytes(file.read_bytes()) if file.exists() else None
        self._trajectory = path
        firmware = Build(*options.firmware) if options.firmware else None
        self._board = Board(config, options.seed, firmware=firmware)
        faults = [parse_fault(text) for text in options.faults]
        start = start_position(path, faults) if path else (0.0, 0.0)
        self._world = World(config, options.seed, faults, board=self._board, position=start)
        self._world.on_fault = self._on_fault
        clock = SimulatedTime(self._session, 1 / config.sample_rate, create=True)
        clock.tick(self._world.stamp)
        self._port = PseudoTerminal(self._session.port)
        wire = LockstepWire if options.lockstep else partial(FreeWire, clock=clock)
        self._wire = wire(self, self._port)
        self._process_faults = ProcessFaults(self._session, self._port, self.wait_until)
        self._poses_out, self._truth_out = self.stream(topics.POSE), self.stream(topics.TRUTH)
        self._clock_out = config.ros.clock and Outlet(self, topics.CLOCK, QoSProfile(depth=1))
        self._faults_out = Outlet(self, topics.FAULT, lossless(10))
        self._status_in, self._status = Inbox(self, topics.STATUS, lossless(100)), Status()
        self._had_stand_in = False
        self._clients_of = {name: self.create_client(Trigger, name) for name in TRIGGERS}
        self._clients_of["follow"] = self.create_client(Follow, "follow")
        name = path.name if path else ""
        facts: dict[str, Any] = {"trajectory": name, "seed": options.seed, "faults": options.faults}
        self.note(journal.start("sim", config, **facts))

    def run(self) -> None:
        if not self._wait_for_the_stack():
            return
        world, stopping, trajectory = self._world, self.options.stopping, self._trajectory
        mission = WholeMission(world, self.config, trajectory, self._call) if trajectory else None
        poll_ticks = round(POLL_PERIOD * self.config.sample_rate)
        first_stamp, began = world.stamp, time.monotonic()
        for self.ticks in count():
            if stopping.is_set():
                return
            if self.ticks % poll_ticks == 0 and (ending := self._poll(mission)):
                self._end(ending, (world.stamp - first_stamp) / (time.monotonic() - began))
                return
            self._tick()

    def close(self) -> None:
        self._process_faults.close()
        self._port.close()
        self._board.device.close()

    def health(self) -> tuple[bytes, str]:
        # Not a `problem`, which would tell the controller what only the simulator knows.
        if crashed := self._world.crashed:
            return DiagnosticStatus.ERROR, f"the simulated vehicle {crashed}"
        return super().health()

    def figures(self) -> dict[str, Any]:
        return self._wire.figures

    def _wait_for_the_stack(self) -> bool:
        peers = [*self.options.peers, *[names.GATEWAY] * self.options.network]

        def missing() -> list[str]:
            found = {name: self._session.has_announced(name) for name in peers}
            found |= {name: client.service_is_ready() for name, client in self._clients_of.items()}
            found[topics.STATUS] = self._status_in.writers() >= 2
            found[topics.POSE] = self._poses_out.readers() > 0
            return [name for name, is_there in found.items() if not is_there]

        while not self.wait_until(lambda: not missing(), _SLOW_START):
            if self.options.stopping.is_set():
                return False
            self.get_logger().warning(f"still waiting for {', '.join(missing())}")
        if self._status_in.writers() > 2:
            raise InputError(
                f"another vehicle runs in the namespace {self.get_namespace()}, and would get"
                " this one's commands. Stop it, or use another namespace or ROS_DOMAIN_ID"
            )
        return True

    def _tick(self) -> None:
        world = self._world
        if self._clock_out:
            self._clock_out.publish(standard.encode_clock(world.stamp))
        for pose in world.poses():
            self._poses_out.publish(standard.encode_pose(pose, self.frames))
        self._truth_out.publish(cdr.encode(world.truth))
        data = self._board.emit(world.sensors, now=world.stamp)
        self._wire.exchange(world.stamp, data, lambda got: self._board.receive(got, world.stamp))
        world.step()

    def _poll(self, mission: WholeMission | None) -> Ending | None:
        while (data := self._status_in.take()) is not None:
            status = cdr.decode_into(data, Status())
            # A controller that was restarted knows nothing of what the backup is doing.
            if status.backup or not self._status.backup:
                self._status = status
            self._had_stand_in |= status.solver_failures > 0 or STAND_IN in status.warning
        self._session.post("status", asdict(self._status))
        return mission.step(self._status) if mission else None

    def _call(self, request: Request) -> Reply:
        """Call the service for a request. The simulated clock stands still meanwhile."""
        client, answered = self._clients_of[request.action], Event()
        future = client.call_async(client.srv_type.Request())
        future.add_done_callback(lambda _: answered.set())
        while not answered.wait(PATIENCE) and not future.done():
            if self.options.stopping.is_set() or not self._session.is_alive(names.CONTROLLER):
                return Reply(False, "the controller is gone")
        return Reply(future.result().success, future.result().message)

    def _on_fault(self, fault: Fault, begins: bool) -> None:
        self.note(journal.fault(self._world.stamp, fault.name, begins))
        if fault.name == "clock-step":  # motion capture is stamped by the wall clock
            self._world.sensor_model.act(replace(fault, name="mocap-clock"), begins)
        if fault.target == "process":
            self._process_faults.act(fault, begins)
        elif request := solver_request(fault, begins, self.config):
            self._faults_out.publish(cdr.encode(request))

    def _end(self, ending: Ending, realtime_factor: float) -> None:
        outcome, reason = ending
        self.note(journal.end(self._world.stamp, outcome, realtime_factor, reason))
        result = {"outcome": outcome, "reason": reason, "realtime_factor": realtime_factor}
        self._session.post("result", result)
        if outcome == "completed" and self._had_stand_in:
            outcome, reason = "landed", "DFBC stood in; `agile-control analyze` gives the outcome"
        self.get_logger().info(f"{outcome}: {reason}" if reason else outcome)
