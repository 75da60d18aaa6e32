"""Decides which of the poses, the IMU and the rotor speeds to believe.

The filter always follows the poses. While they are not believed, the estimate is the IMU's alone,
carried on from a checkpoint before the trouble, and the filter only tests whether they can be
believed again.
"""

import math
from collections import deque

from agile_control.config.estimator import EstimatorConfig
from agile_control.estimation import diagnosis
from agile_control.estimation.diagnosis import Look, Verdict
from agile_control.estimation.disagreement import Disagreement, DisagreementMeter
from agile_control.estimation.filter import Checkpoint
from agile_control.estimation.fusion import FLYING_SPEED_SIGMA, REGAINED_SPEED_SIGMA, Fusion
from agile_control.estimation.layouts import ESTIMATE, MEAN
from agile_control.estimation.pose_faults import could_drift
from agile_control.messages.state import Witness

LOOKS = 24  # kept for a diagnosis; the estimate goes back to the oldest
QUIET_TIME = 0.3  # s after a start, a blow or a long gap, in which the filter is still settling
LONG_GAP = 0.3  # s
PROOF_TIME = 1.0  # s for which a witness that has been contradicted must then agree
GYRO_STEP = 0.3  # rad/s by which a distrusted gyro's bias may have moved
FAR = Verdict(Witness.POSES, diagnosis.JUMPED)


class CrossCheck:
    """`coast_from` is set while the estimate is the IMU's alone, and `verdict` while one is wrong.

    `replaced` holds the IMU's sensors that the vehicle's model must stand in for.
    """

    def __init__(self, config: EstimatorConfig) -> None:
        self.coast_from: Checkpoint | None = None
        self.verdict: Verdict | None = None
        self.replaced = 0
        self.disagreement = 0.0
        self._patience, self._meter = config.reacquire_after, DisagreementMeter()
        self._looks: deque[tuple[Look, Checkpoint]] = deque(maxlen=LOOKS)
        self._known: Checkpoint  # from before the trouble
        self._looked = self._agreed_since = self._coasting_since = -math.inf
        self._quiet_until = math.inf
        self._turn_borne_out = self._speed_borne_out = False

    def on_far_pose(self, fusion: Fusion, now: float) -> bool:
        """Put the filter on poses that have jumped far. Whether they are the true ones, back."""
        kalman, was_coasting = fusion.filter, self.coast_from is not None
        if not was_coasting:
            self._known = self.coast_from = kalman.checkpoint()
            self._coasting_since = fusion.position_accepted
            self._looks.clear()
        coasted = kalman.present(kalman.sample, self.coast_from)
        distance = math.dist(coasted[ESTIMATE.position], kalman.body_pose()[0])
        kalman.mean[MEAN.velocity] = coasted[ESTIMATE.velocity]
        another_body = self.verdict is None or self.verdict.reason in diagnosis.ANOTHER_BODY
        is_back = was_coasting and another_body
        is_back = is_back and could_drift(distance, now - self._coasting_since)
        fusion.restart(now, self._known, REGAINED_SPEED_SIGMA + now - self._coasting_since)
        self._begin_trial(now, 0.0)
        if is_back:
            self._believe()
        return is_back

    def look(
        self, fusion: Fusion, now: float, powered: bool, thrust: float, silent: int, sound: bool
    ) -> bool:
        """Compare the witnesses. Returns whether the estimate has just gone back to the poses.

        `thrust` is the rotors' specific thrust or NaN, `silent` the IMU's sensors that only
        repeat, and `sound` whether its samples since the last look were all true readings.
        """
        kalman = fusion.filter
        interval, self._looked = min(kalman.time - self._looked, LONG_GAP), kalman.time
        gap = now - fusion.position_accepted
        if not sound or self.replaced or gap > LONG_GAP or self._quiet_until == math.inf:
            self._quiet_until = now + QUIET_TIME
        quiet = now <= self._quiet_until
        found = self._meter.look(kalman.mean, kalman.sample, kalman.corrections, interval, quiet)
        self.disagreement = max(found.turn, found.speed)
        if not powered:
            self._stand_down()
        if self.coast_from is None and interval > 0 and gap < interval:
            checkpoint = kalman.checkpoint()
            believed = checkpoint.believed[MEAN.attitude]
            look = Look(kalman.pose_time, *kalman.seen_pose(), checkpoint.sample, believed, thrust)
            self._looks.append((look, checkpoint))
        if self.disagreement > 1 and (self._looks or self.coast_from):
            self._contradicted(fusion, now, found, powered, silent)
        elif self.verdict or self.coast_from:
            return self._try(now, found)
        return False

    def _contradicted(
        self, fusion: Fusion, now: float, found: Disagreement, powered: bool, silent: int
    ) -> None:
        if self.coast_from is not None:
            self.verdict = self.verdict or FAR
        elif self.verdict is None or self.verdict.witness != Witness.POSES:
            self._known = self._looks[0][1]
            looks = [look for look, _ in self._looks]
            verdict = diagnosis.diagnose(looks, found.speed < diagnosis.ONLY_TURNING, silent)
            # Once the gyro is known to be wrong, only the accelerometer can contradict the poses.
            if self.verdict is None or found.speed > 1:
                self.verdict = verdict
        assert self.verdict is not None
        witness = self.verdict.witness
        self._begin_trial(now, QUIET_TIME)
        if witness == Witness.GYRO and not silent:
            fusion.filter.doubt_gyro_bias(GYRO_STEP)
            return
        fusion.restart(now, self._known, FLYING_SPEED_SIGMA)
        if powered and witness != Witness.POSES:
            self.replaced = witness
        elif powered and self.coast_from is None:
            self.coast_from, self._coasting_since = self._known, self._known.time

    def _try(self, now: float, found: Disagreement) -> bool:
        """Believe a witness again once the vehicle has moved, and it has shown that motion."""
        self._turn_borne_out |= bool(found.turn_borne_out)
        self._speed_borne_out |= bool(found.speed_borne_out)
        agreed = now - self._agreed_since
        if self.verdict is None or self.verdict == FAR:
            due = now - self._coasting_since > self._patience
            proven = due and agreed > QUIET_TIME and self._speed_borne_out
            if now - self._coasting_since > self._patience + QUIET_TIME:
                self.verdict = FAR
        else:
            proven = agreed > PROOF_TIME and self._turn_borne_out and self._speed_borne_out
        was_coasting = self.coast_from is not None
        if proven:
            self._believe()
        return proven and was_coasting

    def _begin_trial(self, now: float, quiet: float) -> None:
        self._agreed_since = self._quiet_until = now + quiet
        self._turn_borne_out = self._speed_borne_out = False

    def _believe(self) -> None:
        self.coast_from = self.verdict = None
        self._looks.clear()

    def _stand_down(self) -> None:
        """With the rotors still, nothing needs an estimate. A verdict stays, and bars arming."""
        self.coast_from, self.replaced = None, 0
