"""Betaflight's own SITL build as the board, with a safety pilot at its radio.

The program has no lockstep, so it is given one. Under `faketime` its clock moves only when it is
read. In a scratch copy, two of its imports from the C library are bound to others: its PID loop
then waits for each sample where it would have gone on without one, and nothing sleeps.
"""

import math
import os
import re
import select
import shutil
import socket
import struct
import sys
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from agile_control.boards.betaflight import msp, settings, twin_rates
from agile_control.boards.betaflight.session import MspSession
from agile_control.boards.betaflight.settings import SWITCH_STEPS
from agile_control.boards.betaflight.twin import ROTOR_OF_OUTPUT
from agile_control.boards.betaflight.twin_rates import FRAME_PERIOD, FRESH, REARMING_TIME
from agile_control.boards.driver import Counters
from agile_control.boards.objections import Objection
from agile_control.boards.twin.sandbox import HOST, PATIENCE, TCP, UDP, Sandbox
from agile_control.boards.twin.sitl import Build, Sitl
from agile_control.config.schema import Config
from agile_control.core.messages import Sensors
from agile_control.errors import InputError, SetupError

_REBOUND = {b"pthread_mutex_trylock": b"mtx_lock", b"nanosleep": b"labs"}
# The first run stores the settings. `faketime` would leave its files in a shared /dev/shm.
_SCRIPT = """
"$0" --ip 127.0.0.2 --config settings.txt > settings.log && mount -t tmpfs none /dev/shm &&
exec "$1" -m -f '@1970-01-02 00:00:00 i0.000004' sh -c '
read id rest < /proc/self/stat && echo $id > id && exec ./stepped'
"""
# A real board's wiring and calibration give way to the simulated board's.
_HARDWARE = re.compile(
    r"\s*(save|batch|serial|resource|timer|dma|board_name|manufacturer_id|mcu_id|signature"
    r"|feature -?RX_|set (motor_pwm_protocol|motor_output_reordering|align_board|yaw_motors_rev))",
    re.IGNORECASE,
)
_SIMULATED_HARDWARE = """
serial UART2 1 115200 57600 0 115200
feature -GPS
set pid_process_denom = 1
set pwr_on_arm_grace = 0
set acc_calibration = 0,0,0,1
"""
_STATE, _RADIO, _MOTORS = struct.Struct("<18d"), struct.Struct("<8x16H"), struct.Struct("<4f")
_BOOTS = 8
_NAP, _TRYING_TIME = 1e-5, 0.4  # s
_ANGLE, _ANGLE_LIMIT = 1, math.radians(60)


class Adapter(Sitl):
    """The computer has the first UART. The pilot learns the set-up on the second."""

    name, signature = "Betaflight", b"Betaflight SITL"
    step, boot_time = 0.001, 2.0  # the step is that of its simulated gyro

    def __init__(self, config: Config, build: Build, factory_fresh: bool = False) -> None:
        lines = self.read(build) if build.parameters or factory_fresh else _doctors(config, build)
        super().__init__(config, idle=0.055, linearisation=0.0)
        self.pilot.period = FRAME_PERIOD
        # Its TCP thread may free a port that is just being opened, which then stays deaf.
        for attempt in range(1, _BOOTS + 1):
            if self._boot(build.program, lines):
                break
            if attempt == _BOOTS:
                raise self._sandbox.failure("does not serve its UARTs")
            self._sandbox.close()
            self._sandbox = Sandbox(self.name)
        self._session = MspSession(FRAME_PERIOD, Counters(), (), settings.QUESTIONS)
        self.setup: settings.Setup | None = None
        self._deframer = msp.Deframer(msp.REQUEST)
        self._next_frame = self._sticks_sent = -math.inf
        self._arming_time = math.inf

    @staticmethod
    def read(build: Build) -> list[str]:
        return [line for line in build.lines() if not _HARDWARE.match(line)]

    def emit(self, sensors: Sensors, now: float) -> bytes:
        if self._arming_time == math.inf:
            self._arming_time = now + twin_rates.ARMING_TIME
        return self._read(self._line)

    def receive(self, data: bytes, now: float) -> bytes:
        for code, payload in self._deframer.feed(data):
            if code == msp.SET_RAW_RC:
                self._sticks_sent = now
            elif code == msp.SET_ARMING_DISABLED and any(payload):
                # The SITL is built without this command, so the switch stands in for it.
                self._arming_time = now + REARMING_TIME
        self._settle()
        self._line.sendall(data)
        return b""

    def _boot(self, program: Path, lines: list[str]) -> bool:
        if not (faketime := shutil.which("faketime")):
            raise SetupError("Betaflight's SITL needs a stepped clock: `sudo apt install faketime`")
        sandbox, folder, code = self._sandbox, self._sandbox.folder, program.read_bytes()
        for old, new in _REBOUND.items():
            code = code.replace(b"\0%b\0" % old, b"\0%b\0" % new.ljust(len(old), b"\0"), 1)
        (folder / "stepped").write_bytes(code)
        (folder / "stepped").chmod(0o700)
        (folder / "settings.txt").write_text("\n".join(lines) + _SIMULATED_HARDWARE, "utf-8")
        self._udp = sandbox.open(UDP, 9002)
        sandbox.start(["unshare", "--mount", "sh", "-c", _SCRIPT, program, faketime])
        sandbox.wait_for(self._udp).recv(_MOTORS.size)  # the first pass of its loop
        _report((folder / "settings.log").read_text(errors="replace"))
        states = Path("/proc", (folder / "id").read_text().strip(), "task").glob("*/stat")
        self._threads = [sandbox.resources.enter_context(path.open("rb")) for path in states]
        try:
            self._line, self._second_line = sandbox.open(TCP, 0, 5761), sandbox.open(TCP, 0, 5762)
        except ConnectionRefusedError:
            return False
        self._settle()
        return sandbox.log.read_bytes().count(b"[NEW]UART") == 2

    def _settle(self) -> None:
        """Wait until each of its threads has done all that it can."""
        for _ in range(round(PATIENCE / _NAP)):
            if all(b") S " in os.pread(thread.fileno(), 64, 0) for thread in self._threads):
                return
            select.select([], [], [], _NAP)
        raise self._sandbox.failure("hangs")

    def _read(self, line: socket.socket) -> bytes:
        self._settle()
        self._second_line.sendall(b"\0")  # it sends its replies only when some byte comes
        self._settle()
        return self._sandbox.read(line)

    def _exchange(self, sensors: Sensors, now: float) -> Sequence[float]:
        if now >= self._next_frame - self.step / 2:
            self._next_frame = now + FRAME_PERIOD
            self._settle()
            if self.setup is None:
                self._learn_setup(now)
            elif not self.pilot.radio_is_off:
                self._udp.sendto(_RADIO.pack(*self._channels(self.setup, now)), (HOST, 9004))
        (p, q, r), truth = sensors.gyro.tolist(), self.pilot.truth
        w, x, y, z = truth.attitude.tolist()
        # A time that stands still keeps it from changing its clock's pace.
        state = (0, p, -q, r, *-sensors.accel, w, x, -y, -z, 0, 0, 0, 0, 99, truth.position[2], 0)
        self._settle()
        self._udp.sendto(_STATE.pack(*state), (HOST, 9003))
        outputs = _MOTORS.unpack(self._sandbox.wait_for(self._udp).recv(_MOTORS.size))
        self._is_armed = any(outputs)
        return [outputs[ROTOR_OF_OUTPUT.index(rotor)] for rotor in range(4)]

    def _learn_setup(self, now: float) -> None:
        session = self._session
        session.receive(self._read(self._second_line), now)
        if not session.is_complete:
            self._second_line.sendall(session.poll(now) or b"")
            return
        try:
            self.setup = settings.Setup(session.answers)
        except Objection as objection:
            raise InputError(f"--firmware: {objection}") from None

    def _channels(self, setup: settings.Setup, now: float) -> list[int]:
        """One frame of the radio, in the receiver's order."""
        pilot, is_fresh = self.pilot, now - self._sticks_sent <= FRESH
        may_try = not is_fresh and pilot.sees_it_still and now < self._arming_time + _TRYING_TIME
        if pilot.kills or pilot.has_landed:
            self._arming_time = now + REARMING_TIME
        elif now >= self._arming_time and not (self._is_armed or may_try):
            self._arming_time = now + _TRYING_TIME
        wanted = {settings.ARM: now >= self._arming_time, settings.OVERRIDE: not pilot.takes_over}
        switches: dict[int, frozenset[int]] = {}
        for mode, is_on in wanted.items():
            for switch, steps in setup.ranges(mode).items():
                shared = switches.get(switch, SWITCH_STEPS) & steps
                switches[switch] = (shared if is_on else SWITCH_STEPS - steps) or SWITCH_STEPS
        positions = {switch: sorted(steps)[len(steps) // 2] for switch, steps in switches.items()}
        if self._is_armed and (pilot.takes_over or not is_fresh):
            throttle, rates = pilot.fly()
        else:
            pilot.rest()
            is_up = self._is_armed and not pilot.sees_it_standing
            throttle, rates = pilot.hover_throttle * is_up, [0.0, 0.0, 0.0]
        if any(positions.get(switch, 4) in steps for switch, steps in setup.ranges(_ANGLE).items()):
            forward, left = pilot.lean
            rates = (setup.fastest * (-left, forward, 0) / _ANGLE_LIMIT).tolist()
        others = (912 + 25 * positions.get(switch, 4) for switch in range(12))  # us
        return [*setup.in_order(setup.sticks(throttle, rates)), *others]


def _doctors(config: Config, build: Build) -> list[str]:
    """The settings that `doctor` would write for a factory-fresh board."""
    with closing(Adapter(config, build, factory_fresh=True)) as fresh:
        for step in range(round(fresh.boot_time / fresh.step)):
            fresh.rotor_speed_commands(step * fresh.step)
            if fresh.setup:
                return [line for each in fresh.setup.objections(config) for line in each.lines]
    raise InputError(f"--firmware {build.program} does not answer as Betaflight 2026.6 does")


def _report(log: str) -> None:
    """Refuse bad settings. A name that the SITL lacks may be a real board's, so it is only told."""
    errors = re.findall(r"(?:# )?([^\n]*)\n+###ERROR IN \w+: (.*)###", log)
    for line, error in errors:
        if not error.startswith(("INVALID NAME", "UNKNOWN COMMAND")):
            raise InputError(f"--firmware-parameters: Betaflight says {error} of `{line}`")
    if lacking := ", ".join(f"`{line}`" for line, _ in errors):
        print(f"Note: this build of Betaflight does not know {lacking}", file=sys.stderr)
