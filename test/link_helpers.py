"""What the tests of the link, the firmware and the pre-flight checks share."""

import os
import select
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from hypothesis import strategies as st

from agile_control.config import load_config
from agile_control.core.messages import RotorCommand, Sensors
from agile_control.core.messages.truth import Truth
from agile_control.sim.board import Board, Build, Loopback
from agile_control.sim.pseudo_terminal import PseudoTerminal

PERIOD = 0.002
BOARDS = {
    "ideal": {},
    "firmware": {"link.simulated_board": "firmware"},
    "betaflight": {"link.protocol": "betaflight", "link.betaflight.power_cut_fitted": True},
}
RATE_BOARDS = {
    "betaflight-rates": {"link.protocol": "betaflight-rates"},
    "px4": {"link.protocol": "mavlink"},
    "ardupilot": {
        "link.protocol": "mavlink",
        "link.simulated_autopilot": "ardupilot",
        "safety.spin_up_time": 3.0,
    },
}
FIRMWARE = {  # the variables that name SITL builds
    "betaflight-rates": "AGILE_BETAFLIGHT_SITL",
    "px4": "AGILE_PX4_SITL",
    "ardupilot": "AGILE_ARDUPILOT_SITL",
}
cuts = st.lists(st.integers(1, 90), max_size=30)


def board_config(board, **overrides):
    return load_config(overrides=(BOARDS | RATE_BOARDS)[board] | overrides)


def firmware_of(board, parameters=None):
    """The board's real firmware. Without one, the test is skipped."""
    if not (program := os.environ.get(FIRMWARE[board])):
        pytest.skip(f"needs a SITL build: set {FIRMWARE[board]} to its program")
    return Build(Path(program).absolute(), parameters)


def pieces(data, sizes):
    """`data` cut into pieces of these sizes, and the rest."""
    edges = [0, *np.cumsum(sizes, dtype=int), None]
    return [data[start:end] for start, end in zip(edges, edges[1:], strict=False)]


class Motors:
    """First-order rotors on a vehicle that stands still."""

    def __init__(self, config):
        self.speeds = np.zeros(4)
        self._approach = 1 - np.exp(-1 / config.sample_rate / config.vehicle.motor_time_constant)

    def sensors(self, stamp):
        return Sensors(stamp, np.array([0, 0, 9.81]), np.zeros(3), self.speeds.copy(), 16.0)

    def step(self, commands):
        self.speeds += self._approach * (commands - self.speeds)


class Rig:
    """Runs a `Loopback` tick by tick, answering each sample with the same command."""

    def __init__(self, loopback, config, start=1.0):
        self.loopback, self.motors = loopback, Motors(config)
        self.samples = []
        self._start, self._tick = start, 0

    def run(self, ticks, speeds=None, answer=True):
        """`speeds` of None is a disarmed command. Returns the last set points of the motors."""
        for _ in range(ticks):
            now = self._start + self._tick * PERIOD
            self._tick += 1
            for sample in self.loopback.up(self.motors.sensors(now)):
                self.samples.append(sample)
                if answer:
                    wanted = np.zeros(4) + (0 if speeds is None else np.array(speeds))
                    self.loopback.down(RotorCommand(sample.stamp, speeds is not None, wanted))
            commands = self.loopback.board.rotor_speed_commands(now).copy()
            self.motors.step(commands)
        return commands


class RateRig:
    """A board that takes rates on a test stand. If `flying`, it begins under our command."""

    def __init__(self, board, prepare=lambda device: None, flying=False, **overrides):
        self.config = board_config(board, **overrides)
        self.loopback = Loopback(self.config, armed=flying)
        self.board, self.driver = self.loopback.board, self.loopback.driver
        self.device, self.truth = self.board.device, Truth()
        self.device.pilot.truth = self.truth
        prepare(self.device)
        self.sensors = Motors(self.config).sensors(1.0)
        self.samples = []
        if flying:
            self.truth.position[2] = 2.0
            self.run(0.1, 4 * self.config.vehicle.hover_thrust)

    def run(self, seconds, thrust=None, rates=(0, 0, 0), answer=True):
        """A `thrust` [N] of None is a disarmed command. Returns the motors' last set points."""
        for _ in range(round(seconds / PERIOD)):
            self.sensors.stamp = now = round(self.sensors.stamp + PERIOD, 6)
            for sample in self.loopback.up(self.sensors):
                self.samples.append(sample)
                command = RotorCommand(sample.stamp, thrust is not None, thrust=thrust or 0.0)
                command.body_rate[:] = rates
                if answer:
                    self.loopback.down(command)
            commands = self.board.rotor_speed_commands(now).copy()
        return commands

    def flip(self, switch, active, thrust=None):
        """Move one of the radio's switches, and run until the board takes it."""
        self.board.set_fault(f"radio-{switch}", active)
        if self.config.link.simulated_autopilot == "ardupilot":
            self.run(0.2, thrust)

    @property
    def radio(self):
        return self.samples[-1].radio


@contextmanager
def board_on_a_port(config, path, tamper=lambda sensors: None):
    """Play a board on a new pseudo-terminal. Its clock waits for each answer, as in SITL.

    Yields the set points that its motors were given, one row a tick.
    """
    terminal, board, motors = PseudoTerminal(path), Board(config), Motors(config)
    history, done = [], threading.Event()

    def play():
        used = False
        while True:
            last_round = done.is_set()
            now = 1 + len(history) / config.sample_rate
            sensors = motors.sensors(now)
            tamper(sensors)
            terminal.write(board.emit(sensors))
            # Until somebody opens the port, nobody answers; after that the wait is for them.
            while not (heard := select.select([terminal], [], [], 0.05)[0]) and used:
                if done.is_set():
                    break
            if heard:
                used = True
                terminal.write(board.receive(terminal.read(), now))
            history.append(board.rotor_speed_commands(now).copy())
            motors.step(history[-1])
            if last_round:
                return

    thread = threading.Thread(target=play, daemon=True)
    thread.start()
    try:
        yield history
    finally:
        done.set()
        thread.join(30)
        terminal.close()


@contextmanager
def board_in_real_time(board, config):
    """Play a board at `link.port` on the computer's clock, for a driver that asks by that clock."""
    terminal, done, motors = PseudoTerminal(config.link.port), threading.Event(), Motors(config)

    def play():
        due = time.monotonic()
        while not done.is_set():
            select.select([terminal], [], [], max(due - time.monotonic(), 0))
            now = time.monotonic()
            terminal.write(board.receive(terminal.read(), now))
            if now >= due:
                due = max(due + 1 / config.sample_rate, now)
                terminal.write(board.emit(motors.sensors(now)))
                board.rotor_speed_commands(now)

    thread = threading.Thread(target=play, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join(30)
        terminal.close()
