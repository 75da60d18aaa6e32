"""Decides which of the poses, the IMU and the rotor speeds to believe, on the ground and aloft.

The sequential test watches the residuals of healthy sensors. From its first sign of a fault, every
hypothesis is scored on the same residuals, and at the alarm the likeliest say whom to distrust.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from agile_control.config.schema import Config
from agile_control.core.codegen import Kernel
from agile_control.core.messages import Array
from agile_control.core.messages.state import Witness
from agile_control.core.model import GRAVITY
from agile_control.estimation.faults import sequential
from agile_control.estimation.faults.hypotheses import LATE, MARGIN, WILD, Candidates, in_words
from agile_control.estimation.faults.residuals import FAULT, KNOT, POSE, residuals_function
from agile_control.estimation.layouts import SAMPLE, SMOOTHED
from agile_control.estimation.sensors.imu.front_end import FINDINGS, Checked
from agile_control.estimation.sensors.imu.vibration import LEVELS, aliasing

STRIDE = 0.14  # s, the least between the three poses of a span
LONGEST_SPAN = 0.8  # s
KEPT = 50  # looks: a span, and the longest lateness
LATENCY_ERROR = 0.007, 0.02  # s, the least and the most that is allowed for; more is "late"
OFFSET_TIME = 5.0  # s over which a steady difference of force is averaged
STILL = 0.15  # m/s and rad/s

JUMPED = (
    "the mocap's poses jumped away, and the IMU felt no such move: it may be streaming another"
    " rigid body, or its poses may be late"
)
STUCK = {
    Witness.GYRO: "the gyro is stuck on one value: check the board",
    Witness.ACCELEROMETER: "the accelerometer is stuck on one value: check the board",
    Witness.ROTOR_SPEEDS: "a rotor's speed reading is stuck on one value: check its ESC",
}


class Sighting(NamedTuple):
    """The body's pose by the mocap and the keys alone, and how far the filter trusts it."""

    time: float  # s, the stamp on the IMU's clock
    latency: float  # s from the capture to that
    position: Array
    attitude: Array
    position_sigma: float  # m, on each axis
    attitude_sigma: float  # rad
    time_sigma: float  # s, the stamps' jitter
    latency_sigma: float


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
        self.has_judged = self.is_standing = self.needs_motion = False
        self._config = config
        self._candidates = Candidates()
        faults = self._candidates.faults
        self._one = Kernel(residuals_function(), fault=faults[0].copy())
        shared = {
            name: self._one[name]
            for name in ("poses", "spread", "offset", "doubt", "standing", "has_moved")
        }
        times, knots = np.zeros((len(faults), 3)), np.zeros((len(faults), 6 * KNOT.size))
        self._all = Kernel(
            residuals_function(), len(faults), fault=faults, times=times, knots=knots, **shared
        )
        self._test = sequential.Cusum(2, sequential.threshold(STRIDE))
        self._trial = sequential.Cusum(len(faults), MARGIN)  # of health against each candidate
        self._costs, self._rivals = np.zeros(len(faults)), np.zeros(len(faults), bool)
        self._knots, self._poses = np.zeros((KEPT, KNOT.size)), deque[Array](maxlen=KEPT)
        self._knots[:, SAMPLE.time] = self._told = self._moved = -math.inf
        self._quiet, self._alarmed = 0.0, math.inf  # independent spans that agreed; s
        self._agreed, self._latency = -math.inf, 0.0  # when all last agreed, and the latency then

    @property
    def is_borne_out(self) -> bool:
        """Whether a distrusted sensor has since shown motion that no fault of it would."""
        return bool(self.verdict.reason) and self._trial.sums[self._rivals].min() > MARGIN

    def look(self, checked: Checked, sighting: Sighting | None, powered: bool) -> Verdict:
        """Take the newest IMU sample, and a new pose if there is one. Gives what to report."""
        self._remember(checked, powered)
        if not self._config.safety.protection:
            self.has_judged = True
            return self.verdict
        if sighting and (weight := self._load_span(sighting, checked.findings[FINDINGS.upset])):
            # Poses that have not moved cannot have taught the filter their latency.
            is_taught = self.is_standing or self._one["has_moved"][0] or not self.has_judged
            latency = sighting.latency if is_taught else self._latency
            self._judge(latency, weight)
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
        self._poses.clear()

    def jumped(self, now: float) -> None:
        """Distrust poses that have leapt away, until they have shown the vehicle's own motion."""
        self.restart()
        self._trial.sums[:] = 0.0
        if self._config.safety.protection and not self.verdict.witness:
            self.verdict, self._told = Verdict(int(Witness.POSES), JUMPED, now), -math.inf
            self.needs_motion = True
            self._rivals[:] = [row.is_sudden for row, _ in self._candidates.cases]

    def acquit(self) -> None:
        """Believe every sensor again."""
        self.restart()
        self.verdict, self.level = Verdict(), 0.0
        self._test.sums[:] = self._costs[:] = 0.0

    def _remember(self, checked: Checked, powered: bool) -> None:
        knots, smoothed, now = self._knots, checked.smoothed, checked.time
        if now <= knots[-1, SAMPLE.time]:
            return
        if powered or math.hypot(*checked.body_rate.tolist()) > STILL:
            self._moved = now
        self.is_standing = now - self._moved > 2 * STRIDE
        load = checked.sample[SAMPLE.expected].item(2) / GRAVITY
        shaken = checked.levels[LEVELS.accel_vibration]
        shaken *= aliasing(checked.rotor_speeds, load, self._config)
        knots[:-1] = knots[1:]
        knot = knots[-1]
        fading = math.exp((knot[SAMPLE.time] - now) / (2 * STRIDE))
        knot[KNOT.sample], knot[KNOT.has_thrust] = checked.sample, smoothed[SMOOTHED.has_thrust]
        knot[KNOT.aliasing] = max(shaken, fading * knot[KNOT.aliasing])
        # The filter would take a wrong frame, scale or body for a bias.
        knot[KNOT.bias] = smoothed[SMOOTHED.accel] - checked.specific_force

    def _load_span(self, sighting: Sighting, upset: float) -> float:
        """Give the kernels a span that ends at this pose. Returns the share of it that is new."""
        poses, kernel, time = self._poses, self._one, sighting.time
        interval = time - poses[-1][POSE.time] if poses else STRIDE
        if not interval > 0:
            return 0.0
        poses.append(np.concatenate(((time,), sighting.position, sighting.attitude)))
        span = [poses[-1]]
        for pose in reversed(poses):
            if pose[POSE.time] <= span[0][POSE.time] - STRIDE:
                span.insert(0, pose)
                if len(span) == 3:
                    break
        began = span[0][POSE.time]
        if len(span) < 3 or time - began > LONGEST_SPAN or upset > began - sighting.latency:
            return 0.0
        np.concatenate(span, out=kernel["poses"])
        latency_sigma = min(max(sighting.latency_sigma, LATENCY_ERROR[0]), LATENCY_ERROR[1])
        kernel["spread"][:] = *sighting[-4:-1], latency_sigma
        speed = math.dist(span[0][POSE.position], sighting.position) / (time - began)
        kernel["has_moved"][0] = not self.is_standing and (kernel["has_moved"][0] or speed > STILL)
        kernel["standing"][0] = self.is_standing
        kernel["doubt"][0] = 1.0 if self.is_standing else 1 / (1 + self._quiet) ** 2
        return min(interval / STRIDE, 1.0)

    def _run(self, kernel: Kernel, latencies: Array | float) -> None:
        times = kernel["times"]
        times[:] = kernel["poses"][POSE.time :: POSE.size] - latencies
        known = self._knots[:, SAMPLE.time]
        after = np.maximum(
            known[:-1].searchsorted(times), known.searchsorted(-math.inf, "right") + 1
        )
        rows = np.minimum(after, KEPT - 1)[..., None] + (-1, 0)
        self._knots.take(rows, 0, kernel["knots"].reshape(*rows.shape, -1), "clip")
        kernel.run()

    def _judge(self, latency: float, weight: float) -> None:
        test, now = self._test, self._knots[-1, SAMPLE.time]
        self._run(self._one, latency)
        test.add(weight * sequential.evidence(self._one["squares"], axes=3))
        self.level, self.has_judged = max(test.sums.tolist()) / test.limit, True
        if not (self.level or self.verdict.reason):
            self._costs[:], self._alarmed = 0.0, math.inf
            self._quiet += weight
            share = weight / min(self._quiet, OFFSET_TIME / STRIDE)
            self._one["offset"][:] += share * self._one["surplus"]
            self._agreed, self._latency = self._one["times"][0], latency
            return
        lateness, one, every = self._candidates.faults[:, [FAULT.lateness]], self._one, self._all
        self._run(every, self._latency + lateness)
        # However late the poses are, the rotors' vote on the IMU is that of the present.
        votes = np.where(lateness, 0.0, every["vote"] - one["vote"])
        costs = weight * np.nan_to_num(every["cost"] - one["cost"] + votes)[:, 0]
        self._costs += costs
        self._trial.add(costs)
        if self.level > 1:
            self._trial.sums[:] = 0.0
            self._isolate(now)

    def _isolate(self, now: float) -> None:
        """Distrust a sensor only if that is safe under every explanation that fits.

        A vehicle can come down without poses, even on a poor gyro, but not on a wrong
        accelerometer. The model that would stand in for the IMU is steered by the poses, so the
        IMU is convicted only at far longer odds. While in doubt it distrusts none, and soon lands.
        """
        old, cases = self.verdict, self._candidates.cases
        fitting = self._candidates.rank(self._costs)
        witness = fitting[0].hypothesis.discredits
        if witness != old.witness:
            is_poses = witness == Witness.POSES
            rivals = fitting if is_poses else self._candidates.rank(self._costs, 2 * MARGIN)
            unsafe = Witness.ACCELEROMETER if is_poses else Witness.POSES
            if any(one.hypothesis.discredits == unsafe for one in rivals):
                witness = 0
        self._alarmed = min(self._alarmed, now)
        is_early = now - self._alarmed < LONGEST_SPAN and not self.is_standing
        if not witness and (old.witness or is_early):
            return
        is_late = fitting[0].is_sharp and [one[0] for one in fitting] == [LATE]
        # New words come seldom enough to be read.
        if (
            witness == old.witness
            and old.reason
            and now - self._told < LONGEST_SPAN
            and not is_late
        ):
            return
        lateness = self._latency + float(np.mean(fitting[0].sizes)) / 1000 if is_late else 0.0
        reason = in_words(fitting) or WILD.words
        self.verdict = Verdict(int(witness), reason, min(old.since, self._agreed), lateness)
        self._told = now
        # What was found at rest is cleared at rest.
        if not old.reason or not self.is_standing:
            self.needs_motion = not self.is_standing
            rows = [one.hypothesis for one in fitting]
            self._rivals[:] = [
                any(row is one for one in rows)
                if self.is_standing
                else row.discredits == (witness or Witness.POSES)
                for row, _ in cases
            ]
