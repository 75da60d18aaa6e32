"""Carries out the monitor's verdict: the estimate goes back to before the trouble, and coasts."""

import math
from collections import deque

import numpy as np

from agile_control.config.schema import Config
from agile_control.core.messages.state import Witness
from agile_control.estimation.faults import Monitor, Sighting, Verdict
from agile_control.estimation.filters.fusion import REGAINED_SPEED_SIGMA, Fusion
from agile_control.estimation.filters.navigation import Checkpoint
from agile_control.estimation.layouts import ERROR, ESTIMATE, MEAN
from agile_control.estimation.sensors.imu.front_end import Checked
from agile_control.estimation.sensors.mocap.screening import JITTER, SMALL_JUMP, could_drift

KEPT_LOOKS = 60
FLIP = math.radians(25)
LEAD = 0.5  # s for which wrong poses may have misled the filter before the test saw a sign
MISLED_SPEED_SIGMA = 1.5  # m/s by which a wrong IMU may have led the velocity astray
PACE, PACE_DRIFT = 1.0, 0.5  # m/s and m/s^2 by which the IMU's velocity may be wrong


class CrossCheck:
    """`coast_from` is set while the estimate is the IMU's alone.

    `replaced` holds the IMU's sensors that the vehicle's model must stand in for.
    """

    def __init__(self, config: Config) -> None:
        self.monitor, self.finding = Monitor(config), Verdict()
        self.coast_from: Checkpoint | None = None
        self.replaced = 0
        self._checkpoints: deque[Checkpoint] = deque(maxlen=KEPT_LOOKS)
        self._seen: Sighting | None = None
        self._distance = math.inf  # m, from that pose to the coasting estimate

    def on_far_pose(self, fusion: Fusion, now: float) -> None:
        """Coast, while poses that have jumped far are on trial."""
        self.coast_from = fusion.filter.checkpoint()
        self.monitor.jumped(now)

    def look(self, fusion: Fusion, checked: Checked, powered: bool, jitter: float) -> bool:
        """Compare the witnesses. Returns whether the estimate has just gone back to the poses."""
        kalman, monitor, now = fusion.filter, self.monitor, checked.time
        before, sighting = self._seen, None
        if self.coast_from or fusion.position_accepted == fusion.last_offered:
            position, attitude = kalman.seen_pose()
            if not self.coast_from and math.hypot(*kalman.attitude_innovation) > FLIP:
                attitude = kalman.checkpoint().mean[MEAN.attitude]
            spread = *kalman.pose_noise, jitter, kalman.sigmas[ERROR.delay]
            sighting = Sighting(kalman.pose_time, fusion.delay, position, attitude, *spread)
            self._seen = sighting
        if fusion.is_young:
            monitor.restart()
        self.finding = monitor.look(checked, sighting, powered)
        verdict = monitor.verdict
        if not (verdict.reason or self.coast_from):
            if not powered:  # on the ground, even wrong poses rightly showed that it stood still
                self._checkpoints.clear()
            self._checkpoints.append(kalman.checkpoint())
            return False
        was_coasting = self.coast_from is not None
        if was_coasting and sighting and before and sighting.time > before.time:
            if self._may_return(fusion, before, sighting):
                monitor.acquit()
        elif monitor.is_borne_out and not was_coasting:
            monitor.acquit()
        witness = monitor.verdict.witness if powered else 0
        if was_coasting and witness != Witness.POSES:
            assert self.coast_from is not None
            coasted = kalman.present(kalman.sample, self.coast_from)
            kalman.mean[MEAN.velocity] = coasted[ESTIMATE.velocity]
            fusion.restart(now, self.coast_from, REGAINED_SPEED_SIGMA + now - self.coast_from.time)
            self.coast_from, self._distance = None, math.inf
        elif witness and not (was_coasting or witness == self.replaced):
            sound = [one for one in self._checkpoints if one.time < verdict.since - LEAD]
            known = sound[-1] if sound else self._checkpoints[0]
            if witness == Witness.POSES:
                self.coast_from = known
            else:
                fusion.restart(now, known, MISLED_SPEED_SIGMA)
        self.replaced = witness & ~Witness.POSES
        return powered and was_coasting and self.coast_from is None

    def _may_return(self, fusion: Fusion, before: Sighting, seen: Sighting) -> bool:
        """Whether the poses have leapt back to the estimate, or move as it does."""
        assert self.coast_from is not None
        kalman, interval = fusion.filter, seen.time - before.time
        coasted = kalman.time - self.coast_from.time
        reckoned = kalman.present(kalman.sample, self.coast_from)
        earlier, self._distance = (
            self._distance,
            math.dist(reckoned[ESTIMATE.position], seen.position),
        )
        miss = np.linalg.norm(
            seen.position - before.position - reckoned[ESTIMATE.velocity] * interval
        )
        slack = JITTER * np.linalg.norm(reckoned[ESTIMATE.velocity])
        if self.monitor.is_borne_out and miss < (PACE + PACE_DRIFT * coasted) * interval + slack:
            return True
        # Late poses also catch up with a vehicle that has stopped, but at their own speed.
        nearer = earlier - self._distance
        has_leapt = max(self._distance, SMALL_JUMP, 10 * interval) < nearer < math.inf
        return has_leapt and could_drift(self._distance, coasted)
