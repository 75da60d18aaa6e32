"""Decides which of the poses, the IMU and the rotor speeds to believe, on the ground and aloft.

The sequential test watches the residuals of healthy sensors. From its first sign of a fault, every
hypothesis is scored on the same residuals, and at the alarm the likeliest say whom to distrust.
"""

import math
from typing import NamedTuple

import numpy as np

from agile_control.config.schema import Config
from agile_control.core.messages.state import Witness
from agile_control.estimation.faults import sequential
from agile_control.estimation.faults.hypotheses import LATE, MARGIN, WILD, Candidates, in_words
from agile_control.estimation.faults.residuals import FAULT
from agile_control.estimation.faults.spans import (
    LATENCY_ERROR,
    LONGEST_SPAN,
    STRIDE,
    Sighting,
    Spans,
)
from agile_control.estimation.sensors.imu.front_end import FINDINGS, Checked

JUMPED = (
    "the mocap's poses jumped away, and the IMU felt no such move: it may be streaming another"
    " rigid body, or its poses may be late"
)
STUCK = {
    Witness.GYRO: "the gyro is stuck on one value: check the board",
    Witness.ACCELEROMETER: "the accelerometer is stuck on one value: check the board",
    Witness.ROTOR_SPEEDS: "a rotor's speed reading is stuck on one value: check its ESC",
}


class Verdict(NamedTuple):
    """The sensors not to believe, and why. A reason alone says that one of them is wrong."""

    witness: int = 0  # bits of `Witness`
    reason: str = ""
    since: float = math.inf  # s; until then they agreed
    lateness: float = 0.0  # s, the whole latency of poses that are surely only late


class Monitor:
    """Call `look` about 20 times a second."""

    def __init__(self, config: Config) -> None:
        self.verdict = Verdict()  # to act on; the front end itself bridges sensors that are stuck
        self.level = 0.0  # the test's sum over its threshold
        self.needs_motion = False  # to clear the verdict
        self._is_on, self._candidates = config.safety.protection, Candidates()
        self.has_judged, count = False, len(self._candidates.cases)
        self.spans = Spans(config, self._candidates.faults)
        self._test = sequential.Cusum(2, sequential.threshold(STRIDE))
        self._trial = sequential.Cusum(count, MARGIN)  # of health against each candidate
        self._costs, self._rivals = np.zeros(count), np.zeros(count, bool)
        # Neither health nor a lateness that the test lets pass need be ruled out.
        lateness = np.abs(self._candidates.faults[:, FAULT.lateness])
        self._telling = (lateness == 0) | (lateness > 4 * LATENCY_ERROR[1])
        self._telling[0] = False
        self._agreed, self._latency = -math.inf, 0.0  # when all last agreed, and the latency then
        self._alarmed, self._told = math.inf, -math.inf  # s

    @property
    def is_borne_out(self) -> bool:
        """Whether a distrusted sensor has since shown motion that no fault of it would."""
        sums = self._trial.sums
        return bool(self.verdict.reason) and sums[self._rivals & self._telling].min() > MARGIN

    def look(self, checked: Checked, sighting: Sighting | None, powered: bool) -> Verdict:
        """Take the newest IMU sample, and a new pose if there is one. Gives what to report."""
        self.spans.add(checked, powered)
        weight = self.spans.load(sighting, checked.findings[FINDINGS.upset]) if sighting else 0.0
        self.has_judged |= bool(weight)  # with no protection too, so that both arm at one moment
        if not self._is_on:
            return self.verdict
        if sighting and weight:
            self._judge(sighting.latency, weight, checked.time)
        verdict, stuck = self.verdict, int(checked.findings[FINDINGS.stuck])
        # Poses that are soon back from a jump were only a gap.
        if verdict.reason == JUMPED and checked.time < verdict.since + LONGEST_SPAN:
            verdict = Verdict()
        if stuck:
            words = verdict.reason or next(STUCK[one] for one in STUCK if one & stuck)
            verdict = verdict._replace(witness=verdict.witness | stuck, reason=words)
        return verdict

    def restart(self) -> None:
        """The poses to come do not follow on from those before."""
        self.spans.poses.clear()

    def jumped(self, now: float) -> None:
        """Distrust poses that have leapt away, until they have shown the vehicle's own motion."""
        self.restart()
        self._trial.sums[:] = 0.0
        if self._is_on and not self.verdict.witness:
            self.verdict, self._told = Verdict(int(Witness.POSES), JUMPED, now), -math.inf
            self._rivals[:] = [row.is_sudden for row, _ in self._candidates.cases]
            self.needs_motion = True

    def acquit(self) -> None:
        """Believe every sensor again."""
        self.restart()
        self.verdict, self.level, self._agreed = Verdict(), 0.0, -math.inf
        self._test.sums[:] = 0.0

    def _judge(self, latency: float, weight: float, now: float) -> None:
        spans, test, is_fresh = self.spans, self._test, self._agreed == -math.inf
        # Poses that have not moved cannot have taught the filter their latency.
        if not (is_fresh or spans.is_standing or spans.has_moved):
            latency = self._latency
        test.add(weight * sequential.evidence(spans.squares(latency), axes=3))
        self.level = max(test.sums.tolist()) / test.limit
        is_quiet = not (self.level or self.verdict.reason)
        if is_quiet or is_fresh:
            self._costs[:], self._alarmed, self._latency = 0.0, math.inf, latency
            self._agreed = spans.agree(weight) if is_quiet else now - 2 * STRIDE
        if is_quiet:
            return
        costs = weight * spans.costs(self._latency)
        self._costs += costs
        self._trial.add(costs)
        if self.level > 1:
            self._trial.sums[:], self._alarmed = 0.0, min(self._alarmed, now)
            self._isolate(now)

    def _culprit(self) -> int:
        """The sensor that it is safe to distrust under every explanation that fits, or 0.

        A vehicle can come down without poses, but not on a wrong IMU. The model that would stand
        in for the IMU is steered by the poses, so the IMU is convicted only at the square of the
        odds.
        """
        rivals = self._candidates.rank(self._costs, 2 * MARGIN)
        witness, unsafe = rivals[0].hypothesis.discredits, {0, Witness.POSES}
        if witness == Witness.POSES:
            rivals = self._candidates.rank(self._costs)
            unsafe = {Witness.ACCELEROMETER, Witness.GYRO}
        if witness == Witness.GYRO and self.verdict.witness == Witness.POSES:
            return 0  # it would be left with poses that have been in doubt
        is_safe = all(one.hypothesis.discredits not in unsafe for one in rivals)
        return int(witness) if is_safe or witness == self.verdict.witness else 0

    def _isolate(self, now: float) -> None:
        old, witness, is_standing = self.verdict, self._culprit(), self.spans.is_standing
        # A doubt gets a moment to clear. If it lasts, the vehicle lands on all its sensors.
        if not witness and (old.witness or not (is_standing or now - self._alarmed > LONGEST_SPAN)):
            return
        fitting = self._candidates.rank(self._costs)
        rows = [one.hypothesis for one in fitting]
        if not old.witness and fitting[0].is_bearable:
            witness = 0  # it lands better on such poses than without any
        is_late = rows == [LATE] and fitting[0].is_sharp
        # New words come seldom enough to be read.
        if (
            witness == old.witness
            and old.reason
            and now < self._told + LONGEST_SPAN
            and not is_late
        ):
            return
        lateness = self._latency + float(np.mean(fitting[0].sizes)) / 1000 if is_late else 0.0
        reason = in_words(fitting) or WILD.words
        self.verdict = Verdict(witness, reason, min(old.since, self._agreed), lateness)
        self._told = now
        if not (is_standing and old.reason):
            # What was found at rest can be cleared at rest.
            self.needs_motion, accused = not is_standing, witness or Witness.POSES
            self._rivals[:] = [
                row in (*rows, WILD) or (row.discredits == accused and not is_standing)
                for row, _ in self._candidates.cases
            ]
