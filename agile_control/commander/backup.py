"""The inner loop's own way down, for when the controller or the estimator has stopped."""

import math

from agile_control.commander.last_resort import LastResort
from agile_control.commander.stage import ControllerStage
from agile_control.config import Config
from agile_control.core.messages import Sensors, State, ThrustCommand
from agile_control.core.messages.request import Request
from agile_control.core.messages.status import Event, Mode, Response, Status
from agile_control.estimation.reckoner import Reckoner

_STATE_TIMEOUT = 0.05  # s
_PROVISIONAL = 0.2  # s of its flight in which the controller may still take the vehicle back
_LANDED = Mode.DISARMED, "landed"
_NO_CONTROLLER = "the controller has stopped: the inner loop's backup is landing"
_NO_ESTIMATOR = (
    "the estimator has stopped, or its state is not a number: the inner loop's backup is"
    " descending on the IMU"
)


class Backup:
    """A second commander with DFBC, built ahead so that taking over compiles nothing.

    If that commander raises or gives no numbers, the last resort brings the vehicle down.
    """

    def __init__(self, config: Config) -> None:
        self.is_flying = self._is_blind = self._has_reported = False
        self.events: list[Event] = []
        self._commander = ControllerStage(_with_dfbc(config))
        self._reckoner = Reckoner(config)
        self.remnant = State(stamp=-math.inf)  # the newest state that was not all numbers
        self._last_resort = LastResort(config)
        self._gave_up = ""  # why the last resort is flying
        self._provisional_samples = math.ceil(_PROVISIONAL * config.sample_rate)
        self._samples, self._ground = 0, math.nan

    @property
    def is_provisional(self) -> bool:
        """Whether it has only just taken over, and has told nobody yet."""
        return self.is_flying and not self._has_reported

    def configure(self, config: Config) -> None:
        """Follow a change of configuration."""
        if config.differs(self._commander.config, "vehicle", "safety"):
            self._last_resort = LastResort(config)
        self._commander.configure(_with_dfbc(config))
        self._reckoner.configure(config)

    def status(self) -> Status | None:
        """The status from the take-over until the next arming; otherwise None."""
        if not self._has_reported:
            return None
        status = self._commander.status()
        status.failsafe_reason = self._gave_up or status.failsafe_reason
        status.backup, status.can_arm, status.warning = True, False, ""
        return status

    def measure(self, sensors: Sensors, state: State | None) -> State:
        """A board sample in the body frame, less the last state's biases. Give it every sample."""
        if state is not None and not self._is_blind:
            self._reckoner.follow(state)
        return self._reckoner.step(sensors)

    def start(self, ground: float, last: ThrustCommand, provisional: bool) -> None:
        """Take over, with the next `step`, a vehicle that stood at the height `ground` [m]."""
        self._commander.outer.inherit(last.inertia_factors)
        self.is_flying, self._is_blind, self._samples, self._ground = True, False, 0, ground
        self._has_reported = not provisional

    def step(self, sensors: Sensors, state: State) -> ThrustCommand | None:
        """The backup's command; None once it has landed."""
        was_blind, self._samples = self._is_blind, self._samples + 1
        state = self._trusted_state(sensors, state)
        command = None
        if not self._gave_up:
            command = self._fly_planned(state, self._samples == 1 or self._is_blind != was_blind)
        if command is None:
            command = self._last_resort.step(state)
            mode, reason = (Mode.DESCEND, self._gave_up) if command.armed else _LANDED
            self._commander.report(state.time, mode, reason, Response.CARRY_ON)
        self.is_flying = command.armed
        if self._has_reported or self._samples > self._provisional_samples or not command.armed:
            self._report()
        return command if command.armed else None

    def halt(self, time: float, reason: str, for_good: bool) -> None:
        """Report that the motors have been cut."""
        self.is_flying, self._gave_up = False, ""
        mode = Mode.KILLED if for_good else Mode.DISARMED
        self._commander.report(time, mode, reason, Response.CUT)
        self._report()

    def stand_by(self) -> None:
        """The controller has the vehicle again."""
        self._commander.request(Request("stand-down"))
        self._commander.events.clear()
        self.is_flying = self._is_blind = self._has_reported = False
        self._gave_up = ""

    def _trusted_state(self, sensors: Sensors, state: State) -> State:
        """The estimator's state, or from when it stops, its last one carried on by the IMU."""
        own, age = self._reckoner.state, sensors.stamp - state.stamp
        if not self._is_blind and age > _STATE_TIMEOUT:
            self._is_blind = True
            self._reckoner.resume_from(state, age)
        if not self._is_blind:
            return state
        remnant, age = self.remnant, own.stamp - self.remnant.stamp
        is_fresh = 0 <= age < _STATE_TIMEOUT and remnant.pose_age < _STATE_TIMEOUT
        self._reckoner.reckon(remnant if is_fresh else None)
        return own

    def _fly_planned(self, state: State, needs_route: bool) -> ThrustCommand | None:
        """The second commander's command; None if it has failed, and the last resort begins."""
        commander, reason = self._commander, _NO_ESTIMATOR if self._is_blind else _NO_CONTROLLER
        try:
            if needs_route:
                response = Response.DESCEND if self._is_blind else Response.LAND
                commander.take_over(state, self._ground, response, reason)
            command = commander.step(state)
            if math.isfinite(sum(command.thrusts.tolist())):
                return command
            failure = "its thrusts are not numbers"
        except Exception as error:  # whatever it is, the motors must go on being driven
            failure = f"{type(error).__name__}: {error}"
        reason += f"; that failed too ({failure}), so the last resort levels and sinks"
        self._gave_up = reason
        self._last_resort.start(self._ground)
        commander.report(state.time, Mode.DESCEND, reason, Response.DESCEND)
        return None

    def _report(self) -> None:
        self._has_reported = True
        if self._commander.events:
            self.events += self._commander.events
            self._commander.events.clear()


def _with_dfbc(config: Config) -> Config:
    return config.model_copy(update={"controller": "dfbc"})
