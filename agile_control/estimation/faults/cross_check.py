"""Decides which of the poses, the IMU and the rotor speeds to believe.

The filter always follows the poses. While they are not believed, the estimate is the IMU's alone,
carried on from a checkpoint before the trouble, and the filter only tests whether they can be
believed again.
"""

import math
from collections import deque
from typing import NamedTuple

from agile_control.config.estimator import EstimatorConfig
from agile_control.core.messages import Array
from agile_control.core.messages.state import Witness
from agile_control.estimation.faults import diagnosis
from agile_control.estimation.faults.diagnosis import Look, Verdict
from agile_control.estimation.faults.disagreement import Disagreement, DisagreementMeter
from agile_control.estimation.filters.fusion import FLYING_SPEED_SIGMA, REGAINED_SPEED_SIGMA, Fusion
from agile_control.estimation.filters.navigation import Checkpoint, Filter
from agile_control.estimation.layouts import ESTIMATE, MEAN, MOTION, SAMPLE
from agile_control.estimation.sensors.mocap.screening import JITTER, SMALL_JUMP, could_drift

KEPT_LOOKS, DIAGNOSED_LOOKS = 60, 24
FIRST_SIGN = 0.45  # of the limit; healthy flights seldom show more
LOOKS_BEFORE_SIGN = 16  # by which the estimate goes further back
LONGEST_DELAY = 0.12  # s of learned delay beyond the key's; more counts as a contradiction
QUIET_TIME = 0.3  # s after a start, a blow or a long gap, in which the filter is still settling
LONG_GAP = 0.3  # s
GLITCH = math.radians(25)
PROOF_TIME = 1.0  # s for which a witness that has been contradicted must then agree
BEARING_LOOKS = 3
ALONG_THRUST = 0.85  # a cosine
MISLED_SPEED_SIGMA = 1.5  # m/s by which a wrong IMU may have led the velocity astray
PACE, PACE_DRIFT = 1.0, 0.5  # m/s and m/s^2 by which the IMU's velocity may be wrong
FAR = Verdict(Witness.POSES, diagnosis.JUMPED)


class _Record(NamedTuple):
    look: Look
    checkpoint: Checkpoint
    disagreement: float
    gyro_attitude: Array  # at the look itself: a wrong frame leads the learned delay astray
    powered: bool


class CrossCheck:
    """`coast_from` is set while the estimate is the IMU's alone, and `verdict` while one is wrong.

    `replaced` holds the IMU's sensors that the vehicle's model must stand in for.
    """

    def __init__(self, config: EstimatorConfig) -> None:
        self.coast_from: Checkpoint | None = None
        self.verdict: Verdict | None = None
        self.replaced = 0
        self.disagreement = 0.0
        self._config, self._meter = config, DisagreementMeter()
        # Motion that the poses showed before a jump must not vouch for those after it.
        self._trial_meter, self._trial_is_new = DisagreementMeter(), False
        self._records: deque[_Record] = deque(maxlen=KEPT_LOOKS)
        self._known: Checkpoint  # from before the trouble
        self._apart: tuple[Array, float, float] | None = None  # last pose, its distance and speed
        self._looked = self._quiet_until = self._agreed_since = self._coasting_since = -math.inf
        self._turn_borne_out = self._speed_borne_out = False
        self._bearing_out = 0  # looks in a row
        self._may_be_late = self._is_first_fit_due = False
        self._have_shown_motion = False  # the poses, in this flight

    @property
    def finding(self) -> Verdict | None:
        """The `verdict`, unless it is of a jump that may yet prove to be lateness."""
        return None if self.verdict == FAR and self._is_first_fit_due else self.verdict

    def on_far_pose(self, fusion: Fusion, now: float) -> None:
        """Put the filter on poses that have jumped far, to try them."""
        if self.coast_from is None:
            self._known = self.coast_from = fusion.filter.checkpoint()
            self._coasting_since = fusion.position_accepted
            self._may_be_late = self._is_first_fit_due = True
            self._records.clear()
        self._restart_at_coasted_speed(fusion, now)

    def on_lateness(self, lateness: float) -> None:
        """Take how late [s] the poses fit the path flown: 0 if they do not, NaN if it is not known.

        In a steady motion, late poses would pass a trial.
        """
        self._may_be_late = lateness != 0
        self._is_first_fit_due &= math.isnan(lateness)
        is_open = self.verdict is None or self.verdict.reason in diagnosis.VAGUE
        if lateness > 0 and self.coast_from is not None and is_open:
            self.verdict = Verdict(Witness.POSES, diagnosis.late(lateness))

    def look(
        self,
        fusion: Fusion,
        now: float,
        powered: bool,
        thrust: float,
        silent: int,
        sound: bool,
        vibration: float,
        newest: Array,
    ) -> bool:
        """Compare the witnesses. Returns whether the estimate has just gone back to the poses.

        `thrust` is the rotors' specific thrust or NaN, `silent` the IMU's sensors that only
        repeat, and `sound` whether its samples since the last look can all be trusted.
        `vibration` is the accelerometer's [m/s^2 RMS], and `newest` its last sample.
        """
        kalman = fusion.filter
        interval, self._looked = min(kalman.time - self._looked, LONG_GAP), kalman.time
        gap = now - fusion.position_accepted
        if fusion.is_young:
            self._records.clear()
        if not sound or gap > LONG_GAP or fusion.is_young:
            self._quiet_until = now + QUIET_TIME
        quiet = now <= self._quiet_until
        # Wrong poses at a take-off make the rotors race, and that vibration must not excuse them.
        excuse = vibration if self._have_shown_motion else 0.0
        found = self._meter.look(kalman, interval, quiet, excuse)
        self._have_shown_motion = powered and (self._have_shown_motion or found.speed_borne_out > 0)
        lateness = (fusion.delay - self._config.mocap_delay) / LONGEST_DELAY
        self.disagreement = max(found.turn, found.speed, lateness)
        if not powered:
            # Nothing needs an estimate now. A verdict stays, and bars arming.
            self.coast_from, self.replaced = None, 0
        # A brief glitch of the attitude would swamp a diagnosis.
        glitch = 0 < now - fusion.attitude_accepted < interval
        glitch = glitch and math.hypot(*kalman.attitude_innovation) > GLITCH
        gyro_attitude = newest[SAMPLE.track][MOTION.attitude].copy()
        if self.coast_from is None and gap < interval and not glitch:
            checkpoint = kalman.checkpoint()
            believed = checkpoint.believed[MEAN.attitude]
            look = Look(kalman.pose_time, *kalman.seen_pose(), checkpoint.sample, believed, thrust)
            record = _Record(look, checkpoint, self.disagreement, gyro_attitude, powered)
            self._records.append(record)
        if self._jumped_back(kalman, now, interval):
            self._restart_at_coasted_speed(fusion, now)
            self._believe()
            return True
        if self.disagreement > 1 and (self._records or self.coast_from):
            self._contradicted(fusion, now, found, powered, silent, gyro_attitude)
        elif self.verdict or self.coast_from:
            anew, self._trial_is_new = quiet or self._trial_is_new, False
            found = self._trial_meter.look(kalman, interval, anew, excuse)
            return self._try(kalman, now, found, powered)
        return False

    def _jumped_back(self, kalman: Filter, now: float, interval: float) -> bool:
        """Whether the poses have just leapt to where the IMU puts the vehicle."""
        before, self._apart = self._apart, None
        if self.coast_from is None or (self.verdict and self.verdict.reason in diagnosis.LASTING):
            return False
        seen = kalman.body_pose()[0]
        distance = math.dist(
            kalman.present(kalman.sample, self.coast_from)[ESTIMATE.position], seen
        )
        self._apart = seen, distance, math.hypot(*kalman.mean[MEAN.velocity])
        if before is None or not could_drift(distance, now - self._coasting_since):
            return False
        nearer = before[1] - distance
        # Late poses also catch up with a vehicle that has stopped, but at their own speed.
        leap = math.dist(seen, before[0]) - before[2] * (interval + JITTER)
        return nearer > max(distance, SMALL_JUMP) and leap > nearer / 2

    def _restart_at_coasted_speed(self, fusion: Fusion, now: float) -> None:
        kalman = fusion.filter
        kalman.mean[MEAN.velocity] = kalman.present(kalman.sample, self._known)[ESTIMATE.velocity]
        fusion.restart(now, self._known, REGAINED_SPEED_SIGMA + now - self._coasting_since)
        self._begin_trial(now, 0.0)

    def _contradicted(
        self,
        fusion: Fusion,
        now: float,
        found: Disagreement,
        powered: bool,
        silent: int,
        gyro_attitude: Array,
    ) -> None:
        if self.coast_from is None and self.verdict is None:
            records = list(self._records)
            signs = (n for n, record in enumerate(records) if record.disagreement > FIRST_SIGN)
            sign = next(signs, len(records))
            # On the ground, even wrong poses rightly showed that it stood still.
            stood = [n for n, record in enumerate(records[:sign]) if powered and not record.powered]
            self._known = records[max(sign - LOOKS_BEFORE_SIGN, 0, *stood)].checkpoint
            looks = [record.look for record in records[-DIAGNOSED_LOOKS:]]
            self.verdict = diagnosis.diagnose(looks, found.speed < diagnosis.ONLY_TURNING, silent)
            # The newest pose counts here even if it looks like a glitch, since it shows the most.
            seen = [*(look.attitude for look in looks), fusion.filter.seen_pose()[1]]
            felt = [*(record.gyro_attitude for record in records[-len(looks) :]), gyro_attitude]
            if not silent and diagnosis.is_yawed(seen, felt):
                self.verdict = Verdict(Witness.POSES, diagnosis.YAWED)
            # Poses in a turned frame show less along the thrust than is felt, and never more.
            is_weak = found.unfelt_thrust > ALONG_THRUST and found.turn < FIRST_SIGN
            if is_weak and self._have_shown_motion and self.verdict.reason in diagnosis.LASTING:
                self.verdict = Verdict(Witness.ACCELEROMETER, diagnosis.WEAK_ACCEL)
            self._coasting_since = self._known.time
        self.verdict = self.verdict or FAR
        self._begin_trial(now, QUIET_TIME)
        if self.verdict.witness == Witness.POSES:
            fusion.restart(now, self._known, FLYING_SPEED_SIGMA)
            self.coast_from = self._known if powered else None
        else:
            fusion.restart(now, self._known, MISLED_SPEED_SIGMA)
            self.replaced = self.verdict.witness if powered else 0

    def _try(self, kalman: Filter, now: float, found: Disagreement, powered: bool) -> bool:
        """Believe a witness again once the vehicle has moved, and it has shown that motion."""
        self._turn_borne_out |= bool(found.turn_borne_out)
        # The poses have had no time to miss a blow that has only just been felt.
        self._bearing_out = self._bearing_out + 1 if found.speed_borne_out else 0
        self._speed_borne_out |= self._bearing_out >= BEARING_LOOKS
        agreed, coasted = now - self._agreed_since, now - self._coasting_since
        if self.verdict is None or self.verdict == FAR:
            patience = self._config.reacquire_after
            proven = coasted > patience and agreed > QUIET_TIME and self._speed_borne_out
            if coasted > patience + QUIET_TIME:
                self.verdict = FAR
        else:
            proven = agreed > PROOF_TIME and self._turn_borne_out and self._speed_borne_out
            # Some motions look the same in a wrong frame, and a frame does not mend in flight.
            proven = proven and not (powered and self.verdict.reason in diagnosis.LASTING)
        proven = proven and not self._may_be_late and self._keeps_pace(kalman, coasted)
        was_coasting = self.coast_from is not None
        if proven:
            self._believe()
        return proven and was_coasting

    def _keeps_pace(self, kalman: Filter, coasted: float) -> bool:
        """Whether the poses' velocity is the IMU's. A trial compares only how the two change."""
        if self.coast_from is None:
            return True
        reckoned = kalman.present(kalman.sample, self.coast_from)[ESTIMATE.velocity]
        return math.dist(reckoned, kalman.mean[MEAN.velocity]) < PACE + PACE_DRIFT * coasted

    def _begin_trial(self, now: float, quiet: float) -> None:
        self._agreed_since = self._quiet_until = now + quiet
        self._turn_borne_out = self._speed_borne_out = False
        self._trial_is_new, self._bearing_out = True, 0

    def _believe(self) -> None:
        self.coast_from = self.verdict = None
        self._records.clear()
