"""The node between the serial port and the topics."""

import math
import time
from collections.abc import Callable
from threading import Lock
from typing import Any

from std_msgs.msg import Float64MultiArray

from agile_control.boards.connection import Connection
from agile_control.config import Config
from agile_control.core.messages import RotorCommand, Sensors, Tick, cdr, standard, topics
from agile_control.core.names import BRIDGE, INNER_LOOP
from agile_control.nodes.base import Upstream
from agile_control.nodes.latency import Latency
from agile_control.nodes.launching.claims import RotorFlag
from agile_control.nodes.launching.options import Options
from agile_control.nodes.launching.session import SimulatedTime
from agile_control.nodes.overload import Overload
from agile_control.nodes.signal_path import PathNode
from agile_control.nodes.threads import alongside
from agile_control.nodes.transport import PATIENCE

_START_PATIENCE = 60.0  # s; a recording that misses the first samples cannot be replayed
_CHORE_PERIOD = 0.02  # s; code that runs for each sample costs most, since the cache is cold


class BridgeNode(PathNode):
    """Publishes each board sample, and writes each rotor command to the board."""

    def __init__(self, options: Options) -> None:
        super().__init__(BRIDGE, options)
        # The wall clock is read once, so that a step of it cannot reach the stamps.
        device, epoch = self.config.link.port, time.time() - time.monotonic()
        self._now = lambda: epoch + time.monotonic()
        if options.simulated:
            device = str(options.session.port)
            self.wait_until(options.session.port.exists)
            if not self.config.link.board.has_clock and not options.stopping.is_set():
                self._now = SimulatedTime(options.session, 1 / self.config.sample_rate).now
        self._connection = Connection(self.config, device, host_time=not options.simulated)
        if warning := self._connection.warning:
            self.get_logger().warning(warning)
        self._lock, self._vehicle = Lock(), self.config.vehicle
        self._rotors = RotorFlag(self.address)
        self._sensors_out = self.path_stream(topics.SENSORS)
        self._imu_out = self.for_users(topics.IMU, 100)
        self._encode = cdr.encoder(Sensors)
        self._command, self._decode = RotorCommand(), cdr.decoder(RotorCommand)
        self._problem = self._connection.problem
        self._latency, self._next_chores = Latency(self.config.sample_rate), -math.inf
        self._overload = Overload(math.inf if options.lockstep else 1 / self.config.sample_rate)
        self.backlog = 0  # samples that have been read, and wait behind the one being answered
        if options.lockstep:
            self._ticks_in = self.inbox(topics.TICK)
            self._ticks_out = self.stream(topics.TICK_DONE)
        else:
            self._deliveries_out = self.create_publisher(Float64MultiArray, topics.DELIVERIES, 1)
            self.each_round(self._publish_deliveries)

    def run(self) -> None:
        commands = self.inbox(topics.ROTOR_COMMAND)
        if self.options.lockstep:
            inner_loop = Upstream(self.options, INNER_LOOP, commands)

            def exchange(sensors: Sensors) -> None:
                self.publish(sensors)
                self._send_raw(inner_loop.answer())

            self.serve(exchange)
            return

        def write() -> None:
            while not self.options.stopping.is_set():
                self._send_raw(commands.wait())

        with alongside(self.options.stopping, write):
            self.serve(self.publish)

    def serve(self, on_sample: Callable[[Sensors], None]) -> None:
        """Hand on each sample from the board until the process is to stop; then stop the motors."""
        options, patience = self.options, math.inf if self.options.simulated else _START_PATIENCE
        try:
            self.wait_until(lambda: options.session.has_announced(*options.peers), patience)
            while not options.stopping.is_set():
                if options.lockstep:
                    self._take_turn(on_sample)
                else:
                    self._connection.wait(min(self._connection.deadline - self._now(), PATIENCE))
                    self._read(self._now(), on_sample)
        finally:
            # Other threads may be slow to end, or hung, and Betaflight has no watchdog.
            self.close()

    def publish(self, sensors: Sensors) -> None:
        """Publish one sample."""
        self._sensors_out.publish(self._encode(sensors))
        if self._imu_out.is_read:
            self._imu_out.publish(standard.encode_imu(sensors, self.frames))

    def send(self, command: RotorCommand) -> None:
        """Write one command to the board."""
        with self._lock:
            self._connection.send(command)
            self._rotors.hear(command.armed)
            self._latency.on_write(command, self._connection.driver.turnaround)

    def reconfigure(self, config: Config) -> None:
        if config.vehicle != self._vehicle:  # other keys change in flight, and must reset nothing
            self._vehicle = config.vehicle
            with self._lock:
                self._connection.driver.configure(config)

    def close(self) -> None:
        with self._lock:
            self._connection.close()
            self._rotors.close()
        super().close()

    def problem(self) -> str:
        if self.options.session.read("result"):
            return ""  # the simulated flight is over, and its port has gone with it
        return self._problem

    def figures(self) -> dict[str, Any]:
        driver, figures = self._connection.driver, self._latency.figures()
        figures["missed_deadlines"] += max(self.ticks - driver.counters.commands - 1, 0)
        return driver.figures() | figures

    def _publish_deliveries(self) -> None:
        with self._lock:
            pairs = self._latency.take_deliveries()
        if pairs:
            self._deliveries_out.publish(Float64MultiArray(data=pairs))

    def _send_raw(self, data: bytes | None) -> None:
        if data is not None:
            self._decode(data, self._command)
            self.send(self._command)

    def _read(self, now: float, on_sample: Callable[[Sensors], None]) -> None:
        with self._lock:
            arrival = time.monotonic()
            samples = self._connection.read(now)
            for sensors in samples:
                self._latency.reads.append((sensors.stamp, arrival))
        if samples:
            kept, ended = self._overload.thinned(samples, now), arrival
            self.backlog, self.ticks = len(kept), self.ticks + len(samples) - len(kept)
            for sensors in kept:
                self.ticks += 1
                self.backlog -= 1
                on_sample(sensors)
                began, ended = ended, time.monotonic()
                self._overload.note(ended - began)
        if now >= self._next_chores:
            self._do_chores(now)

    def _do_chores(self, now: float) -> None:
        self._next_chores = now + _CHORE_PERIOD
        with self._lock:
            self._rotors.update(now)
        self.flush_if_due()
        health = self._connection.driver.link_problem(now) or self._overload.problem(now)
        if (problem := self._connection.problem or health) != self._problem:
            self._problem = problem
            self.report_soon()

    def _take_turn(self, on_sample: Callable[[Sensors], None]) -> None:
        """Read just the bytes that the simulator says it wrote, answer them, and say so."""
        if (data := self._ticks_in.wait()) is None:
            return
        connection, stopping = self._connection, self.options.stopping
        cdr.decode_into(data, tick := Tick())
        due, written = connection.bytes_read + tick.serial_bytes, connection.bytes_written
        self._read(tick.stamp, on_sample)
        while connection.bytes_read < due and connection.descriptor and not stopping.is_set():
            connection.wait(PATIENCE)
            self._read(tick.stamp, on_sample)
        tick.serial_bytes = connection.bytes_written - written
        tick.connected = connection.descriptor is not None
        self._ticks_out.publish(cdr.encode(tick))
