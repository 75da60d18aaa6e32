"""The inner loop's own way down, for when the controller or the estimator has stopped."""

import copy
import math

from agile_control.commander.stage import ControllerStage
from agile_control.config import Config
from agile_control.estimation import ExternalEstimator
from agile_control.messages import Sensors, State, ThrustCommand
from agile_control.messages.status import Event, Response, Status

_STATE_TIMEOUT = 0.05  # s
_NO_CONTROLLER = "the controller has stopped: the inner loop's backup is landing"
_NO_ESTIMATOR = "the estimator has stopped: the inner loop's backup is descending on the IMU"


class Backup:
    """A second commander with DFBC, built ahead so that taking over compiles nothing."""

    def __init__(self, config: Config) -> None:
        self.is_flying = self._is_blind = self._has_taken_over = False
        self._commander = ControllerStage(_with_dfbc(config))
        self.events: list[Event] = self._commander.events
        self._reckoner = ExternalEstimator(config)
        self._ground = math.nan

    def configure(self, config: Config) -> None:
        """Follow a change of configuration."""
        self._commander.configure(_with_dfbc(config))
        self._reckoner.configure(config)

    def status(self) -> Status | None:
        """The status from the take-over until the next arming; otherwise None."""
        if not self._has_taken_over:
            return None
        status = self._commander.status()
        status.backup, status.can_arm, status.warning = True, False, ""
        return status

    def measure(self, sensors: Sensors, state: State) -> State:
        """A board sample in the body frame, less the estimator's biases. Give it every sample."""
        own = self._reckoner.state
        if not self._is_blind:
            own.gyro_bias[:], own.accel_bias[:] = state.gyro_bias, state.accel_bias
        return self._reckoner.step(sensors)

    def start(self, stamp: float, state: State, ground: float) -> None:
        """Take over a vehicle that stood at the height `ground` [m]."""
        self._ground, self._is_blind = ground, False
        self.is_flying = self._has_taken_over = True
        if stamp - state.stamp <= _STATE_TIMEOUT:
            self._commander.take_over(state, ground, Response.LAND, _NO_CONTROLLER)

    def step(self, sensors: Sensors, state: State) -> ThrustCommand | None:
        """The backup's command; None once it has landed. A stopped estimator is trusted no more."""
        own, age = self._reckoner.state, sensors.stamp - state.stamp
        if not self._is_blind and age > _STATE_TIMEOUT:
            self._is_blind = True
            # The two processes may have mended the board's clock differently.
            last = copy.copy(state)
            last.valid_at += own.time - state.time - age
            self._reckoner.resume_from(last)
            self._reckoner.step(sensors)
            self._commander.take_over(own, self._ground, Response.DESCEND, _NO_ESTIMATOR)
        if self._is_blind:
            state = own
            state.pose_age, state.problem = math.inf, ""
        command = self._commander.step(state)
        self.is_flying = command.armed
        return command if command.armed else None

    def halt(self, time: float, reason: str, for_good: bool) -> None:
        """Report that the motors have been cut."""
        self.is_flying, self._has_taken_over = False, True
        self._commander.halt(time, reason, for_good)

    def stand_by(self) -> None:
        """The controller has the vehicle again."""
        self._has_taken_over = self._is_blind = False


def _with_dfbc(config: Config) -> Config:
    return config.model_copy(update={"controller": "dfbc"})
