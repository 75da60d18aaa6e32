"""The inner loop as a stage, with the checks and the backup that need no other process."""

import math

import numpy as np

from agile_control.commander.backup import Backup
from agile_control.config import Config
from agile_control.control.inner import InnerLoop
from agile_control.messages import Array, RotorCommand, Sensors, State, ThrustCommand
from agile_control.messages.status import Event, Mode, Status

_KILLED, _TAKEOFF = int(Mode.KILLED), int(Mode.TAKEOFF)
_TIPPING = 0.3  # rad/s
_STALE = 0.03  # s; beyond a USB adapter's batching, and a torque held this long upsets


class InnerStage:
    """Answers each board sample with rotor speeds that are finite and within the limits.

    Unless `airborne`, it arms only after it has seen a disarmed command, so a restart in the
    middle of a flight spins nothing.
    """

    def __init__(self, config: Config, airborne: bool = False) -> None:
        self.output = RotorCommand(command_stamp=-math.inf, state_stamp=-math.inf)
        self._loop = InnerLoop(config)
        self._backup = Backup(config)
        self.events: list[Event] = self._backup.events
        self._state, self._command = State(stamp=-math.inf), ThrustCommand(stamp=-math.inf)
        self._steady = ThrustCommand()
        self._may_arm = self._awaiting_pose = self.output.armed = airborne
        self._is_killed = self._has_lifted_off = self._was_sound = self._reads_imu = False
        self._unanswered, self._collective, self._is_tipping = 0, 0.0, False
        self._ground = math.nan
        self.configure(config)

    def configure(self, config: Config) -> None:
        """Take a configuration that the controller stage has accepted."""
        self._loop.configure(config)
        self._backup.configure(config)
        self._lowest, self._highest = config.vehicle.speed_min, config.vehicle.speed_max
        self._hover_speed = config.vehicle.hover_speed
        # Samples are counted, not seconds, since a gap in the link delays both processes alike.
        self._stale = math.ceil(_STALE * config.sample_rate)
        self._patience = math.ceil(config.safety.command_timeout * config.sample_rate)

    def on_state(self, state: State) -> None:
        """Keep the newest state."""
        self._state = state

    def on_command(self, command: ThrustCommand) -> None:
        """Keep the newest thrust command."""
        self._command = command

    def kill(self) -> None:
        """Cut the motors until the program is restarted."""
        self._is_killed = True
        self._backup.halt(self._state.time, "killed on request", for_good=True)

    def status(self) -> Status | None:
        """The status, from the time that the backup or `kill` takes over; None before."""
        return self._backup.status()

    def step(self, sensors: Sensors) -> RotorCommand:
        """Answer one board sample."""
        output, command, state = self.output, self._command, self._state
        stamp = output.stamp = sensors.stamp
        is_fresh = command.stamp != output.command_stamp or command.stamp == stamp
        is_sound = math.isfinite(collective := sum(command.thrusts.tolist()))
        if is_sound:
            self._collective = collective
        self._unanswered = 0 if is_fresh and is_sound and self._was_sound else self._unanswered + 1
        output.command_stamp, output.state_stamp = command.stamp, state.stamp
        if self._is_killed or command.mode == _KILLED:
            self._is_killed = True
            if self._backup.is_flying:
                self._backup.halt(state.time, "killed by the controller", for_good=True)
            return self._stop()
        measured = state
        if self._reads_imu or state.stamp != stamp:
            # Once it has been needed it stays on, since dead reckoning wants every sample.
            self._reads_imu = True
            own = self._backup.measure(sensors, state)
            measured = state if state.stamp == stamp else own
        is_usable = is_sound and command.armed and self._unanswered <= self._stale
        if self._backup.is_flying or not is_usable:
            if (chosen := self._choose(sensors, is_fresh)) is None:
                return self._stop()
            command = chosen
        elif not output.armed:
            if not self._may_arm:
                return self._stop()
            self._start()
        if self._awaiting_pose:
            if state.pose_age == math.inf:
                return self._hold(sensors.rotor_speeds)
            self._awaiting_pose = False
        if airborne := command.airborne:
            self._has_lifted_off = True
        elif command.mode == _TAKEOFF:
            # Off balance, a vehicle tips before it rises, and needs INDI from that moment.
            self._is_tipping |= math.hypot(*measured.body_rate[:2]) > _TIPPING
            airborne = self._is_tipping
        speeds = self._loop.step(
            measured.time, measured.body_rate, measured.rotor_speeds, command, airborne
        )
        a, b, c, d = speeds.tolist()
        low, high = self._lowest, self._highest
        self._was_sound = True
        if low <= a <= high and low <= b <= high and low <= c <= high and low <= d <= high:
            output.speeds[:] = speeds
        else:
            self._mend(speeds)
        return output

    def _choose(self, sensors: Sensors, is_fresh: bool) -> ThrustCommand | None:
        """The command to fly when the controller's will not do; None to stop the motors."""
        backup, command = self._backup, self._command
        if not backup.is_flying:
            if not command.armed:
                self._may_arm = self._may_arm or is_fresh
                return None
            if not self.output.armed:
                return None
            if self._unanswered <= self._patience:
                return self._without_torque(command)
            self._may_arm = False
            if not self._has_lifted_off:
                backup.halt(
                    self._state.time, "the controller stopped before lift-off", for_good=False
                )
                return None
            backup.start(sensors.stamp, self._state, self._ground)
        command = backup.step(sensors, self._state)
        return command if command.armed else None

    def _without_torque(self, command: ThrustCommand) -> ThrustCommand:
        steady = self._steady
        steady.airborne = command.airborne
        steady.thrusts.fill(self._collective / 4)
        steady.body_rate[:] = command.body_rate
        return steady

    def _start(self) -> None:
        self.output.armed, self._has_lifted_off, self._is_tipping = True, False, False
        self._ground = float(self._state.position[2])
        self._loop.reset()
        self._backup.stand_by()

    def _stop(self) -> RotorCommand:
        self.output.armed, self._was_sound = False, True
        self.output.speeds.fill(0.0)
        return self.output

    def _hold(self, measured: Array) -> RotorCommand:
        known = np.where(np.isfinite(measured), measured, self._hover_speed)
        np.clip(known, self._lowest, self._highest, out=self.output.speeds)
        self._was_sound = True
        return self.output

    def _mend(self, speeds: Array) -> None:
        """Clip, or keep the last speeds in place of any that is not a number."""
        self._was_sound = bool(np.isfinite(speeds).all())
        kept = speeds if self._was_sound else self.output.speeds
        np.clip(kept, self._lowest, self._highest, out=self.output.speeds)
        if not self._was_sound:
            self._loop.reset()
