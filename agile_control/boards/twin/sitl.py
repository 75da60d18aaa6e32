"""What the adapters to real firmware share. The firmware is the user's own SITL build."""

import os
from abc import abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import ClassVar, NamedTuple

import numpy as np

from agile_control.boards.twin.device import Device
from agile_control.boards.twin.motors import ThrottleMotors
from agile_control.boards.twin.safety_pilot import SafetyPilot
from agile_control.boards.twin.sandbox import Sandbox
from agile_control.config.schema import Config
from agile_control.config.text import read_text
from agile_control.core.messages import Array, Sensors
from agile_control.core.messages.truth import Truth
from agile_control.errors import InputError

LARGEST_FILE = 1 << 20  # bytes


class Build(NamedTuple):
    """A SITL program, and a file of parameters in that firmware's own format."""

    program: Path
    parameters: Path | None = None


class Sitl(Device):
    """A subclass starts its firmware in `_sandbox`, and gives `_exchange`, `emit` and `receive`."""

    name: ClassVar[str]
    signature: ClassVar[bytes]  # text that this firmware's program holds, and no other's

    def __init__(self, config: Config, build: Build, idle: float, linearisation: float) -> None:
        """The last two are roughly the firmware's, for the pilot's first guess of a hover."""
        self._motors = ThrottleMotors(config)
        hover = self._motors.hover_throttle(config.plant_vehicle().hover_speed, idle, linearisation)
        self._pilot = SafetyPilot(hover, min(self.step, 1 / config.sample_rate))
        self._sensors = Sensors()
        self._parameters = read_text(build.parameters, LARGEST_FILE) if build.parameters else ""
        self._sandbox = Sandbox(self.name)

    @classmethod
    def check(cls, build: Build) -> None:
        """Refuse files that are missing, or are not this firmware's."""
        program, parameters = build
        if not (program.is_file() and os.access(program, os.X_OK)):
            raise InputError(f"--firmware {program}: there is no such program")
        if cls.signature not in program.read_bytes():
            raise InputError(
                f"--firmware {program} is no SITL build of {cls.name}, which is the board that"
                " link.protocol and link.simulated_autopilot name"
            )
        if parameters:
            read_text(parameters, LARGEST_FILE)

    def watch(self, truth: Truth, sensors: Sensors | None = None) -> None:
        self._pilot.truth, self._sensors = truth, sensors or self._sensors

    def set_switch(self, name: str, active: bool) -> None:
        self._pilot.set_switch(name, active)

    def rotor_speed_commands(self, now: float) -> Array:
        try:
            drives = self._exchange(self._sensors, now)
        except ConnectionError:
            raise self._sandbox.failure("has ended") from None
        supply = self._sensors.voltage / self._motors.rated_voltage
        return self._motors.steady_speeds((np.clip(drives, 0, 1) * supply).tolist())

    def close(self) -> None:
        self._sandbox.close()

    @abstractmethod
    def _exchange(self, sensors: Sensors, now: float) -> Sequence[float]:
        """Run the firmware for one `step`. Returns each motor's drive [0 to 1], in our order."""
