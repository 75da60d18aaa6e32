"""What the adapters to real firmware share. The firmware is the user's own SITL build."""

import math
import os
import re
from abc import abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from agile_control.boards.twin.device import Device
from agile_control.boards.twin.safety_pilot import SafetyPilot
from agile_control.boards.twin.sandbox import Sandbox
from agile_control.config.schema import Config
from agile_control.config.text import MEGABYTE, quoted, read_text
from agile_control.core.messages import Array, Sensors
from agile_control.errors import InputError

NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"


class Build(NamedTuple):
    """A SITL program, and a file of parameters in that firmware's own format."""

    program: Path
    parameters: Path | None = None

    def lines(self) -> list[str]:
        """Those of the parameter file, if there is one."""
        return read_text(self.parameters, MEGABYTE).splitlines() if self.parameters else []

    def values(self, pattern: str, form: str) -> dict[str, float]:
        """The name and number that `pattern` finds in each line. `form` says it in words."""
        values = {}
        for number, line in enumerate(self.lines(), 1):
            found = re.fullmatch(pattern, line := line.partition("#")[0].strip())
            if found and math.isfinite(float(found[2])):
                values[found[1]] = float(found[2])
            elif line:
                place = f"--firmware-parameters {self.parameters}, line {number}"
                raise InputError(f"{place}: expected {form}, not {quoted(line)}")
        return values


class Sitl(Device):
    """A subclass starts its firmware in `_sandbox`, and gives `_exchange`, `emit` and `receive`."""

    name: ClassVar[str]
    signature: ClassVar[bytes]  # text that this firmware's program holds, and no other's

    def __init__(self, config: Config, idle: float, linearisation: float) -> None:
        """The last two are roughly the firmware's, for the pilot's first guess of a hover."""
        super().__init__(config, armed=False)
        hover, _ = self._motors.hover(*np.clip((idle, linearisation), 0, (0.3, 1)).tolist())
        self.pilot, self._sandbox = SafetyPilot(hover, self._period), Sandbox(self.name)

    @classmethod
    def check(cls, build: Build) -> None:
        """Refuse files that are missing, or are not this firmware's."""
        if not (build.program.is_file() and os.access(build.program, os.X_OK)):
            raise InputError(f"--firmware {build.program}: there is no such program")
        if cls.signature not in build.program.read_bytes():
            raise InputError(
                f"--firmware {build.program} is no SITL build of {cls.name}, which is the board"
                " that link.protocol and link.simulated_autopilot name"
            )
        cls.read(build)

    @staticmethod
    @abstractmethod
    def read(build: Build) -> Any:
        """What is taken of the parameter file: all but that about the user's own hardware."""

    def rotor_speed_commands(self, now: float) -> Array:
        try:
            drives = self._exchange(self.sensors, now)
        except ConnectionError:
            raise self._sandbox.failure("has ended") from None
        supply = self.sensors.voltage / self._motors.rated_voltage
        return self._motors.steady_speeds((np.clip(drives, 0, 1) * supply).tolist())

    def close(self) -> None:
        self._sandbox.close()

    @abstractmethod
    def _exchange(self, sensors: Sensors, now: float) -> Sequence[float]:
        """Run the firmware for one `step`. Returns each motor's drive [0 to 1], in our order."""
