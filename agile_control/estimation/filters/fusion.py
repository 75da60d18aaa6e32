"""Feeds poses to the filter, and brings it back to those that its gate keeps rejecting."""

import math
from enum import Enum, auto

from agile_control.config.estimator import EstimatorConfig
from agile_control.estimation.filters.navigation import Checkpoint, Filter
from agile_control.estimation.inertial import History
from agile_control.estimation.layouts import ERROR, MEAN
from agile_control.estimation.sensors.mocap.screening import (
    RejectedAttitudes,
    RejectedPositions,
    could_drift,
)

SETTLING_TIME = 0.2  # s until the velocity is known well enough to learn the delay
SOUND_TIME = 0.1  # s for which the IMU must have been sound by then
RESTING_SPEED_SIGMA, FLYING_SPEED_SIGMA = 0.5, 20.0  # m/s
REGAINED_SPEED_SIGMA = 0.2  # m/s
CLOCK_STEP_SIGMA, GYRO_LAG_SIGMA = 0.1, 0.4  # of `mocap_delay_sigma`
TELLING_JITTER = 0.001  # s; stamps that are given at capture are steadier
TRIAL_AFTER = 0.4  # of `reacquire_after`; the rest is for the poses to show that they are ours
ATTITUDE_PATIENCE = 4  # times `reacquire_after`; the gyro alone holds the heading for long
HARMLESS_HEADING = math.radians(45)  # the vehicle still flies with a heading this wrong


class Fused(Enum):
    """What became of a pose."""

    WHOLE = auto()
    POSITION_ONLY = auto()
    REJECTED = auto()
    REGAINED = auto()  # the filter had drifted, and has jumped to it
    RESUMED = auto()  # the filter has begun again from it, after a gap in the IMU's samples
    FAR = auto()  # it is one of a steady stream further off than the filter can have drifted


class Fusion:
    """The filter, and when it last accepted a position and an attitude."""

    def __init__(self, config: EstimatorConfig, period: float, airborne: bool) -> None:
        self.filter = Filter(config, period)
        self.started = False
        self.position_accepted = self.attitude_accepted = self.last_offered = -math.inf
        self._upset = -math.inf
        self.gap_ended = -math.inf  # s; while it is set, the filter's motion is out of date
        self.innovation_ratio, self.delay = 0.0, float(self.filter.mean[MEAN.delay])
        self._config, self._airborne = config, airborne
        self._positions, self._attitudes = RejectedPositions(config), RejectedAttitudes()
        self.started_at, self._learn_delay_at = -math.inf, math.inf

    def fuse(
        self,
        history: History,
        time: float,
        time_variance: float,
        values: list[float],
        now: float,
        powered: bool,
    ) -> Fused:
        """Take a pose that was captured at `time`, and use up the `history` until then."""
        kalman, self.last_offered = self.filter, now
        kalman.advance(history, time - self.delay)
        kalman.load(time, time_variance, values)
        if not self.started:
            self._start(now)
            return Fused.WHOLE
        if self.gap_ended > -math.inf:
            self._regain_attitude(now)
            self._regain_position(now, FLYING_SPEED_SIGMA)
            self.started_at, self.gap_ended = now, -math.inf
            return Fused.RESUMED
        position_passed, attitude_passed, self.innovation_ratio, self.delay = kalman.correct()
        if attitude_passed:
            self.attitude_accepted = now
        if not position_passed:
            hidden = powered and not any(values[:3])
            return Fused.REJECTED if hidden else self._doubt_position(now, powered)
        self.position_accepted = now
        return Fused.WHOLE if attitude_passed else self._doubt_attitude(now, powered)

    def review(self, now: float, clock_stepped: bool, jitter: float, upset: float) -> None:
        """Open the delays to learning when the filter has settled, or the clock has stepped.

        `upset` is the time of the last IMU sample that cannot be trusted.
        """
        self._upset = upset
        self.filter.weigh_lessons(jitter > TELLING_JITTER)
        # A garbled sample would be taken for a delay.
        if now >= self._learn_delay_at and now - upset > SOUND_TIME:
            self._learn_delay_at = math.inf
            self.filter.doubt_delay(self._config.mocap_delay_sigma)
            if not self.filter.sigmas[ERROR.gyro_lag]:
                self.filter.doubt_gyro_lag(GYRO_LAG_SIGMA * self._config.mocap_delay_sigma)
        if clock_stepped:
            self.filter.doubt_delay(CLOCK_STEP_SIGMA * self._config.mocap_delay_sigma)

    @property
    def is_young(self) -> bool:
        """Whether whole poses have yet to agree with the first, which may have been a bad one."""
        accepted = min(self.position_accepted, self.attitude_accepted)
        return accepted - self.started_at <= SETTLING_TIME

    def restart(self, now: float, known: Checkpoint, speed_sigma: float) -> None:
        """Jump to the last pose, with the biases, mounting and delay that were `known`."""
        self.filter.unlearn(known)
        self.delay = float(self.filter.mean[MEAN.delay])
        self._regain_attitude(now)
        self._regain_position(now, speed_sigma)

    def _start(self, now: float) -> None:
        self.filter.start(FLYING_SPEED_SIGMA if self._airborne else RESTING_SPEED_SIGMA)
        self.started, self._learn_delay_at = True, now + SETTLING_TIME
        self.started_at = self.position_accepted = self.attitude_accepted = now
        self.delay = float(self.filter.mean[MEAN.delay])

    def _doubt_position(self, now: float, powered: bool) -> Fused:
        patience, accepted = self._config.reacquire_after, self.position_accepted
        run = self._positions.add(now, self.filter.position_innovation, accepted)
        if run is None:
            return Fused.REJECTED
        if not could_drift(run.distance, run.began - accepted):
            # The filter itself may be far off after a start on bad poses, or a blow to the IMU.
            if powered and not self.is_young and accepted - self._upset > SETTLING_TIME:
                return Fused.FAR if now - accepted > TRIAL_AFTER * patience else Fused.REJECTED
            if now - accepted <= patience:
                return Fused.REJECTED
        if self.is_young:
            self._start(now)
            return Fused.REGAINED
        if now - self.attitude_accepted > patience:
            self._regain_attitude(now)
        self._regain_position(now, REGAINED_SPEED_SIGMA + run.speed)
        # The jump may have been a small step of the mocap's clock.
        self._learn_delay_at = now
        return Fused.REGAINED

    def _doubt_attitude(self, now: float, powered: bool) -> Fused:
        lasting = now - self.attitude_accepted > self._config.reacquire_after
        if self._own_attitude_is_wrong(now) if powered else lasting:
            (self._start if self.is_young else self._regain_attitude)(now)
            return Fused.REGAINED
        return Fused.POSITION_ONLY

    def _own_attitude_is_wrong(self, now: float) -> bool:
        """In flight, where following a flipped pose would turn the controller's feedback round."""
        kalman, accepted = self.filter, self.attitude_accepted
        attitudes = kalman.body_pose()[1], kalman.mean[MEAN.attitude], kalman.gyro_attitude.copy()
        if self._attitudes.are_true(now, accepted, *attitudes):
            return True
        # A level hover tells nothing. But positions would not pass if our tilt were wrong.
        x, y, z = kalman.attitude_innovation
        patience = ATTITUDE_PATIENCE * self._config.reacquire_after
        if now - self._attitudes.began < patience or abs(z) < 2 * math.hypot(x, y):
            return False
        return bool(abs(z) < HARMLESS_HEADING or accepted - self.started_at < patience)

    def _regain_position(self, now: float, speed_sigma: float) -> None:
        self.filter.regain_position(self._config.position_gate, speed_sigma)
        self.position_accepted = now

    def _regain_attitude(self, now: float) -> None:
        self.filter.regain_attitude(math.radians(self._config.attitude_gate_deg))
        self.attitude_accepted = now
