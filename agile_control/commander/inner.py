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
        self._loop, self._backup = InnerLoop(config), Backup(config)
        self.events: list[Event] = self._backup.events
        self._state, self._command = State(stamp=-math.inf), ThrustCommand(stamp=-math.inf)
        self._steady = ThrustCommand()
        self._may_arm = self._awaiting_pose = self.output.armed = airborne
        self._is_killed = self._has_lifted_off = self._is_tipping = self._reads_imu = False
        self._output_was_finite = False
        self._unanswered = 0  # samples since the controller's last command that could be flown
        self._collective = 0.0  # N, of that command
        self._ground = math.nan  # m, where it stood
        self.configure(config)

    def configure(self, config: Config) -> None:
        """Take a configuration that the controller stage has accepted."""
        self._loop.configure(config)
        self._backup.configure(config)
        self._lowest, self._highest = config.vehicle.speed_min, config.vehicle.speed_max
        self._hover_speed = config.vehicle.hover_speed
        # Samples are counted, not seconds, since a gap in the link delays both processes alike.
        self._stale_after = math.ceil(_STALE * config.sample_rate)
        self._backup_after = math.ceil(config.safety.command_timeout * config.sample_rate)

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
        is_fresh, is_finite = self._hear_controller(sensors.stamp)
        if self._is_killed or self._command.mode == _KILLED:
            return self._stay_killed()
        measured = self._measure(sensors)
        command = self._choose_command(sensors, is_fresh, is_finite)
        if command is None:
            return self._stop()
        if self._awaiting_pose:
            if self._state.pose_age == math.inf:
                return self._hold(sensors.rotor_speeds)
            self._awaiting_pose = False
        airborne = self._is_airborne(command, measured)
        return self._send(
            self._loop.step(
                measured.time, measured.body_rate, measured.rotor_speeds, command, airborne
            )
        )

    def _hear_controller(self, stamp: float) -> tuple[bool, bool]:
        """Whether its newest command is new, and whether it is finite."""
        output, command = self.output, self._command
        is_fresh = command.stamp != output.command_stamp or command.stamp == stamp
        if is_finite := math.isfinite(collective := sum(command.thrusts.tolist())):
            self._collective = collective
        is_answered = is_fresh and is_finite and self._output_was_finite
        self._unanswered = 0 if is_answered else self._unanswered + 1
        output.stamp, output.command_stamp = stamp, command.stamp
        output.state_stamp = self._state.stamp
        return is_fresh, is_finite

    def _measure(self, sensors: Sensors) -> State:
        """This sample's body rate and rotor speeds: the estimator's, if it has got that far."""
        state = self._state
        is_late = state.stamp != sensors.stamp
        if is_late or self._reads_imu:
            # Once it has been needed it stays on, since dead reckoning wants every sample.
            self._reads_imu = True
            own = self._backup.measure(sensors, state)
            return own if is_late else state
        return state

    def _choose_command(
        self, sensors: Sensors, is_fresh: bool, is_finite: bool
    ) -> ThrustCommand | None:
        """The controller's command, else a stand-in, else the backup's; None stops the motors."""
        backup, command = self._backup, self._command
        if backup.is_flying:
            return backup.step(sensors, self._state)
        if not command.armed:
            self._may_arm = self._may_arm or is_fresh
            return None
        if is_finite and self._unanswered <= self._stale_after:
            if self._may_arm and not self.output.armed:
                self._start()
            return command if self.output.armed else None
        if not self.output.armed:
            return None
        if self._unanswered <= self._backup_after:
            return self._without_torque(command)
        self._may_arm = False
        if not self._has_lifted_off:
            backup.halt(self._state.time, "the controller stopped before lift-off", for_good=False)
            return None
        backup.start(sensors.stamp, self._state, self._ground)
        return backup.step(sensors, self._state)

    def _without_torque(self, command: ThrustCommand) -> ThrustCommand:
        steady = self._steady
        steady.airborne = command.airborne
        steady.thrusts.fill(self._collective / 4)
        steady.body_rate[:] = command.body_rate
        return steady

    def _is_airborne(self, command: ThrustCommand, measured: State) -> bool:
        if command.airborne:
            self._has_lifted_off = True
            return True
        if command.mode != _TAKEOFF:
            return False
        # Off balance, a vehicle tips before it rises, and needs INDI from that moment.
        self._is_tipping |= math.hypot(*measured.body_rate[:2]) > _TIPPING
        return self._is_tipping

    def _start(self) -> None:
        self.output.armed, self._has_lifted_off, self._is_tipping = True, False, False
        self._ground = float(self._state.position[2])
        self._loop.reset()
        self._backup.stand_by()

    def _send(self, speeds: Array) -> RotorCommand:
        """Clip the speeds, or keep the last ones if any is not a number."""
        a, b, c, d = speeds.tolist()
        low, high, output = self._lowest, self._highest, self.output
        if low <= a <= high and low <= b <= high and low <= c <= high and low <= d <= high:
            self._output_was_finite, output.speeds[:] = True, speeds
            return output
        self._output_was_finite = bool(np.isfinite(speeds).all())
        np.clip(speeds if self._output_was_finite else output.speeds, low, high, out=output.speeds)
        if not self._output_was_finite:
            self._loop.reset()
        return output

    def _hold(self, measured: Array) -> RotorCommand:
        return self._send(np.where(np.isfinite(measured), measured, self._hover_speed))

    def _stay_killed(self) -> RotorCommand:
        self._is_killed = True
        if self._backup.is_flying:
            self._backup.halt(self._state.time, "killed by the controller", for_good=True)
        return self._stop()

    def _stop(self) -> RotorCommand:
        self.output.armed, self._output_was_finite = False, True
        self.output.speeds.fill(0.0)
        return self.output
