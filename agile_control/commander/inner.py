"""The inner loop as a stage, with the checks and the backup that need no other process."""

import math
from operator import attrgetter

import numpy as np

from agile_control.commander.backup import Backup
from agile_control.commander.stage import is_finite
from agile_control.config import Config
from agile_control.control.inner import InnerLoop, RateCommand
from agile_control.core.messages import Array, RotorCommand, Sensors, State, ThrustCommand
from agile_control.core.messages.sensors import RADIO_KILL
from agile_control.core.messages.status import Event, Mode, Status
from agile_control.estimation.filters.observer import TIPPING

_KILLED, _TAKEOFF = int(Mode.KILLED), int(Mode.TAKEOFF)
_STALE = 0.03  # s; beyond a USB adapter's batching, and a torque held this long upsets
_KEEP_EVERY = 10  # samples, at which the state is copied in case a later one is not a number
_RELAPSE = 2.0  # s; a controller that stops again this soon does not get the vehicle back
# The vectors that dead reckoning needs to carry on from a state.
_motion_of = attrgetter(
    *("position", "attitude", "velocity", "specific_force"),
    *("gyro_bias", "accel_bias", "imu_rotation", "imu_position"),
)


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
        self._steady, self._kept_state = ThrustCommand(), State(stamp=-math.inf)
        self._samples = 0
        self._may_arm = self._awaiting_pose = self.output.armed = airborne
        self._is_killed = self._may_have_lifted = self._is_tipping = self._reads_imu = False
        self._output_was_finite, self._has_new_state = False, True
        self._unanswered = 0  # samples since the controller's last command that could be flown
        self._collective = 0.0  # N, of that command
        self._ground = math.nan  # m, where it stood
        self._handed_back = -math.inf  # s, when the backup last gave way to the controller
        self._put_off: Config | None = None
        self.configure(config)

    def configure(self, config: Config) -> None:
        """Take a configuration that the controller stage has accepted, once no backup is flying."""
        if self._backup.is_flying:
            self._put_off = config
            return
        self._config, self._put_off = config, None
        self._loop.configure(config)
        self._backup.configure(config)
        self._rates = RateCommand(config) if config.link.takes_rates else None
        self._lifting = 2 * config.vehicle.hover_thrust  # N: half the weight
        self._lowest, self._highest = config.vehicle.speed_min, config.vehicle.speed_max
        # Samples are counted, not seconds, since a gap in the link delays both processes alike.
        self._stale_after = math.ceil(_STALE * config.sample_rate)
        self._backup_after = math.ceil(config.safety.command_timeout * config.sample_rate)

    def wants_state(self) -> bool:
        """Whether the next step has use for a late state. Only the backup needs every one."""
        is_alert = self._unanswered > self._stale_after or self._backup.is_flying
        return is_alert or self._samples % _KEEP_EVERY == 0

    def on_state(self, state: State) -> None:
        """Keep the newest state."""
        self._state, self._has_new_state = state, True

    def on_command(self, command: ThrustCommand) -> None:
        """Keep the newest thrust command."""
        self._command = command

    def allow_for(self, own_delay: float) -> None:
        """Take the stack's measured share [s] of the command delay."""
        self._loop.allow_for(own_delay)

    def kill(self) -> None:
        """Cut the motors until the program is restarted."""
        self._is_killed = True
        self._backup.halt(self._state.time, "killed on request", for_good=True)

    def status(self) -> Status | None:
        """The status, from the time that the backup or `kill` takes over; None before."""
        return self._backup.status()

    def step(self, sensors: Sensors) -> RotorCommand:
        """Answer one board sample."""
        is_fresh, has_numbers = self._hear_controller(sensors.stamp)
        if self._is_killed or self._command.mode == _KILLED:
            return self._stay_killed()
        self._screen_state(has_numbers)
        measured = self._measure(sensors)
        if sensors.radio:
            return self._yield_to_pilot(sensors.radio, is_fresh)
        command = self._choose_command(sensors, is_fresh, has_numbers)
        if command is None:
            return self._stop()
        if self._awaiting_pose:
            if self._state.pose_age == math.inf:
                return self._hold(sensors.rotor_speeds)
            self._awaiting_pose = False
        airborne = self._is_airborne(command, measured)
        self._send(
            self._loop.step(
                measured.time, measured.body_rate, measured.rotor_speeds, command, airborne
            )
        )
        if self._rates:
            self._send_rates(self._rates, command, measured)
        return self.output

    def _hear_controller(self, stamp: float) -> tuple[bool, bool]:
        """Whether its newest command is new, and whether its thrusts are finite."""
        output, command = self.output, self._command
        is_fresh = command.stamp != output.command_stamp or command.stamp == stamp
        if has_numbers := math.isfinite(collective := sum(command.thrusts.tolist())):
            self._collective = collective
        is_answered = is_fresh and has_numbers and self._output_was_finite
        self._unanswered = 0 if is_answered else self._unanswered + 1
        output.stamp, output.command_stamp = stamp, command.stamp
        if self._state is not self._kept_state:
            output.state_stamp = self._state.stamp
        return is_fresh, has_numbers

    def _screen_state(self, has_numbers: bool) -> None:
        """A state that is not finite counts as one that never came."""
        state, is_due = self._state, self._samples % _KEEP_EVERY == 0
        self._samples += 1
        is_flown_on = has_numbers and self._command.armed and self._command.stamp == state.stamp
        if not is_due and (is_flown_on or not self._has_new_state):
            return
        if not is_finite(state):
            self._backup.remnant, self._state = state, self._kept_state
        elif is_due:
            kept = self._kept_state
            kept.stamp, kept.time = state.stamp, state.time
            kept.valid_at, kept.pose_age = state.valid_at, state.pose_age
            for copy, vector in zip(_motion_of(kept), _motion_of(state), strict=True):
                copy[...] = vector

    def _measure(self, sensors: Sensors) -> State:
        """This sample's body rate and rotor speeds: the estimator's, if it has got that far."""
        state = self._state
        is_late = state.stamp != sensors.stamp
        if is_late or self._reads_imu:
            # Once it has been needed it stays on, since dead reckoning wants every sample.
            self._reads_imu = True
            own = self._backup.measure(sensors, state if self._has_new_state else None)
            self._has_new_state = False
            return own if is_late else state
        return state

    def _choose_command(
        self, sensors: Sensors, is_fresh: bool, has_numbers: bool
    ) -> ThrustCommand | None:
        """The controller's command, else a stand-in, else the backup's; None stops the motors."""
        backup, command = self._backup, self._command
        if backup.is_flying and not self._hands_back():
            return backup.step(sensors, self._state)
        if self._put_off is not None:
            self.configure(self._put_off)
        if not command.armed:
            self._may_arm = self._may_arm or is_fresh
            return None
        if has_numbers and self._unanswered <= self._stale_after:
            if self._may_arm and not self.output.armed:
                self._start()
            return command if self.output.armed else None
        if not self.output.armed:
            return None
        if self._unanswered <= self._backup_after:
            return self._without_torque(command)
        self._may_arm = False
        if not self._may_have_lifted:
            backup.halt(self._state.time, "the controller stopped before lift-off", for_good=False)
            return None
        is_mere_silence = has_numbers and self._output_was_finite
        is_first = self._state.time - self._handed_back > _RELAPSE
        backup.start(self._ground, command, provisional=is_mere_silence and is_first)
        return backup.step(sensors, self._state)

    def _hands_back(self) -> bool:
        """After a mere stall, or samples that came in a burst, the controller answers again."""
        if self._unanswered or not (self._command.armed and self._backup.is_provisional):
            return False
        self._handed_back = self._state.time
        self._backup.stand_by()
        return True

    def _without_torque(self, command: ThrustCommand) -> ThrustCommand:
        if command.is_on_three_rotors and math.isfinite(sum(command.thrusts.tolist())):
            return command  # on three rotors even thrusts would tip it, and a held torque spins
        steady = self._steady
        steady.airborne, steady.inertia_factors = command.airborne, command.inertia_factors
        steady.thrusts.fill(self._collective / 4)
        steady.body_rate[:] = 0.0 if self._rates else command.body_rate
        return steady

    def _is_airborne(self, command: ThrustCommand, measured: State) -> bool:
        # Wrong poses can hide a lift-off, so only a vehicle that has merely idled is surely down.
        self._may_have_lifted |= command.airborne or self._collective > self._lifting
        if command.airborne:
            return True
        if command.mode != _TAKEOFF:
            return False
        # Off balance, a vehicle tips before it rises, and needs INDI from that moment.
        self._is_tipping |= math.hypot(*measured.body_rate[:2]) > TIPPING
        return self._is_tipping

    def _start(self) -> None:
        self.output.armed, self._may_have_lifted, self._is_tipping = True, False, False
        # The safety pilot may hand the vehicle over in the air.
        self._ground = 0.0 if self._command.airborne else float(self._state.position[2])
        self._loop.reset()
        self._backup.stand_by()

    def _send(self, speeds: Array) -> None:
        """Clip the speeds, or keep the last ones if any is not a number."""
        values, output = speeds.tolist(), self.output
        self._output_was_finite = math.isfinite(sum(values))
        if not self._output_was_finite:
            speeds, values = output.speeds, output.speeds.tolist()
            self._loop.reset()
        values.sort()
        is_within = self._lowest <= values[0] and values[3] <= self._highest
        output.speeds[...] = speeds if is_within else speeds.clip(self._lowest, self._highest)

    def _send_rates(self, rates: RateCommand, command: ThrustCommand, measured: State) -> None:
        """Thrust and body rates, for a board that takes those. Never a NaN."""
        output = self.output
        rates.fill(output, command, measured)
        if not math.isfinite(output.thrust + sum(output.body_rate.tolist())):
            output.thrust, output.body_rate[:] = self._collective, 0.0
            self._output_was_finite = False

    def _hold(self, measured: Array) -> RotorCommand:
        vehicle = self._config.vehicle
        self._send(np.where(np.isfinite(measured), measured, vehicle.hover_speed))
        if self._rates:
            self.output.thrust = 4 * vehicle.hover_thrust
        return self.output

    def _yield_to_pilot(self, radio: int, is_fresh: bool) -> RotorCommand:
        """Only a disarmed command, and then an armed one, takes the vehicle again."""
        self._may_arm = not self._command.armed and (self._may_arm or is_fresh)
        if self._backup.is_flying:
            deed = "killed the motors" if radio == RADIO_KILL else "taken over"
            self._backup.halt(self._state.time, f"the safety pilot has {deed}", for_good=False)
        return self._stop()

    def _stay_killed(self) -> RotorCommand:
        self._is_killed = True
        if self._backup.is_flying:
            self._backup.halt(self._state.time, "killed by the controller", for_good=True)
        return self._stop()

    def _stop(self) -> RotorCommand:
        output, self._output_was_finite = self.output, True
        output.armed, output.thrust, output.felt_thrust = False, 0.0, math.nan
        output.speeds.fill(0.0)
        output.body_rate.fill(0.0)
        return output
