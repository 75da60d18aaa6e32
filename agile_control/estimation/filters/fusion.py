"""Feeds poses to the filter, withdraws a sensor that is distrusted, and takes poses back."""

import math

from agile_control.config.schema import Config
from agile_control.core.messages.state import Witness
from agile_control.estimation import ekf
from agile_control.estimation.faults import Monitor, Sighting, Verdict
from agile_control.estimation.faults.hypotheses import MARGIN
from agile_control.estimation.filters.navigation import REVIEW_PERIOD, Filter
from agile_control.estimation.inertial import OLDEST_OWN
from agile_control.estimation.layouts import ERROR, MEAN
from agile_control.estimation.sensors.imu.front_end import FINDINGS, Checked
from agile_control.estimation.sensors.mocap.clock import LEAST_STEP, PoseClock
from agile_control.estimation.sensors.mocap.measurement import NOISIEST, SMALL_JUMP
from agile_control.estimation.sensors.mocap.path import Path

SETTLING_TIME = 0.2  # s from a start or a blow until the velocity is known
SPEED_SIGMA, FLYING_SPEED_SIGMA = 0.5, 20.0  # m/s, where the velocity is about known, and where not
GYRO_LAG_SIGMA = 0.4  # of `mocap_delay_sigma`
CLOCK_RATE = 5e-4  # by which a computer's clock may gain while it is being set
TELLING_JITTER = 0.001  # s; stamps that are given at capture are steadier
STEADY_POSES = 3  # that must be rejected in a row, and for a review's length, to be more than stray
HARMLESS_TURN = math.radians(45)  # the vehicle still flies with an attitude this wrong
UNSEEN = 0.5  # s for which a sensor may have misled the filter before the monitor saw a sign
# An attitude that leaps further would swamp the monitor. One that creeps so far may be the gyro's.
FLIP = math.radians(25)
MOST_AT_ONCE = 8  # samples that a tick predicts, to catch up after going back
_POSES = int(Witness.POSES)  # arithmetic on an enum is slow

# What may become of a pose that is not simply fused
JUMPED = "the mocap's position jumped: coasting on the IMU"
FLIPPED = "the mocap's attitude flipped or jumped: using its position only"
RESET = "the estimate jumped to mocap poses that kept disagreeing with it"
RESUMED = "IMU samples were missing: the estimate starts again from the mocap"


class Fusion:
    """The filter, the `monitor` that judges its sensors, and what each does about the other."""

    def __init__(self, config: Config, imu: Checked, clock: PoseClock, airborne: bool) -> None:
        self.filter, self.monitor = Filter(config, imu), Monitor(config)
        self.started, self.powered = False, airborne
        self._clock_steps = 0
        self.withdrawn = 0  # bits of `Witness`
        self.position_accepted = self.attitude_accepted = self.started_at = -math.inf
        self.gap_ended = -math.inf  # s; while it is set, the filter's motion is out of date
        self.innovation_ratio, self.delay = 0.0, float(self.filter.mean[MEAN.delay])
        self._keys, self._clock, self._airborne = config.estimator, clock, airborne
        self._period, self._path = 1 / config.sample_rate, Path(ekf.LATEST)
        self._latency = OLDEST_OWN  # s, of the last pose
        self._reached = self._upset = self._stood = -math.inf
        self._crept = 0.0  # s by which the poses' age has changed slowly; NaN once that has told
        self._leap = 0.0  # rad by which the first of the attitudes now being refused was off
        self._slip = 0.0  # s, that is taken off the stamps which the monitor sees
        self._odds = 0.0  # the logarithm of those that old stamps are from a clock that is behind
        self._is_settled = self._is_acquitted = False
        self._sighted: str | None = (
            None  # what became of the newest pose, if the monitor is to see it
        )
        # Positions rejected in a row: their count, the first's time and innovation, the last's size
        self._rejected, self._first, self._distance = 0, (0.0, [0.0] * 3), 0.0
        self._first_delay = math.nan

    def fuse(self, time: float, values: list[float], now: float) -> str:
        """Take a pose that is stamped `time` on the IMU's clock. Returns what was amiss."""
        kalman, captured = self.filter, time - self.delay
        self._latency = now - captured
        # The filter has coasted on, and this pose is from the gap.
        if kalman.time > max(captured, self._reached) + REVIEW_PERIOD and self.started:
            kalman.rewind(captured)
        kalman.advance(captured)
        self._reached = kalman.time
        kalman.load(time, self._clock.variance, values)
        if not self.started:
            self._start(now)
            return ""
        if self.gap_ended > -math.inf:
            self._regain(now, FLYING_SPEED_SIGMA, attitude=True)
            self.started_at, self.gap_ended = now, -math.inf
            return RESUMED
        if self._clock.steps != self._clock_steps and self._keys.mocap_delay_sigma:
            self._clock_steps = self._clock.steps
            kalman.step_clock(0.0, self._clock.step_sigma)
        if self.withdrawn & _POSES and not self._has_leapt_back(now):
            self._sighted = JUMPED
            return JUMPED
        position_passed, attitude_passed, self.innovation_ratio, self.delay = kalman.correct()
        if attitude_passed:
            self.attitude_accepted, self._leap = now, 0.0
        if not position_passed:
            self._sighted = None
            is_hidden = self.powered and not any(values[:3])
            return JUMPED if is_hidden else self._doubt_position(now)
        is_back = self._is_acquitted and now - self.position_accepted > self._keys.reacquire_after
        self.position_accepted, self._rejected, self._is_acquitted = now, 0, False
        self._sighted = fused = "" if attitude_passed else self._doubt_attitude(now)
        return RESET if is_back else fused

    def coast(self, now: float) -> None:
        """Keep the filter no further behind than a pose that may still come."""
        kalman, due = self.filter, now - self._latency - ekf.COASTING
        if kalman.time < due and (waiting := kalman.waiting):
            kalman.advance(min(due, waiting[min(MOST_AT_ONCE, len(waiting)) - 1][0]))

    def review(self, checked: Checked, flies: bool) -> Verdict:
        """The slow work. It `flies` while it is surely off the ground."""
        now, self._upset = checked.time, checked.findings[FINDINGS.upset]
        if not self.powered:
            self._stood = self.filter.time
        self._follow_clock(now)
        self._path.add(now - self._period, self.filter.vectors["position"])
        self.filter.review(flies and not self.is_young, self._clock.jitter > TELLING_JITTER)
        monitor = self.monitor
        finding = monitor.look(checked, self._sighting(), self.powered)
        verdict = monitor.verdict
        # On the ground nothing needs an estimate. The verdict stays, and bars arming.
        withdrawn = verdict.witness if self.powered else 0
        if withdrawn & ~self.withdrawn:
            self._withdraw(withdrawn, verdict.since, now)
        self.withdrawn = withdrawn
        delay = verdict.lateness + self._slip
        is_late = verdict.lateness and ekf.EARLIEST < self._clock.age + delay < ekf.LATEST
        if is_late and self._keys.mocap_delay_sigma:
            self._retime(delay, verdict.since - UNSEEN, now)
        elif monitor.is_borne_out and self._keeps_pace(now):
            self._acquit()
        return finding if monitor.verdict.reason or not verdict.reason else Verdict()

    @property
    def is_young(self) -> bool:
        """Whether whole poses have yet to agree with the first, which may have been a bad one."""
        accepted = min(self.position_accepted, self.attitude_accepted)
        return accepted - self.started_at <= SETTLING_TIME

    def _start(self, now: float) -> None:
        self.filter.start(FLYING_SPEED_SIGMA if self._airborne else SPEED_SIGMA, *NOISIEST)
        self.monitor.restart()
        self.started, self._is_settled, self._rejected = True, False, 0
        self.started_at = self.position_accepted = self.attitude_accepted = now
        self.delay = float(self.filter.mean[MEAN.delay])

    def _follow_clock(self, now: float) -> None:
        kalman, clock, sigma = self.filter, self._clock, self._keys.mocap_delay_sigma
        age = clock.least_age()
        # A garbled sample would be taken for a delay.
        if not self._is_settled and now - max(self.started_at, self._upset) > SETTLING_TIME:
            self._is_settled = not sigma or self._has_placed_stamps(now)
            if self._is_settled:
                kalman.doubt_delay(sigma, GYRO_LAG_SIGMA * sigma)
        if age == math.inf:
            return
        before = kalman.age
        kalman.take_age(age, clock.age_variance, LEAST_STEP)
        # Most clocks are kept in step, so a rate is allowed for only once the age has crept away.
        change, scatter = kalman.age - before, math.sqrt(clock.age_variance)
        self._crept += change * (self._is_settled and abs(change) < scatter / 2)
        if sigma and (drift := abs(self._crept)) > scatter:
            self._crept = math.nan
            kalman.allow(ERROR.pack(clock_rate=CLOCK_RATE))
            kalman.step_clock(0.0, min(drift, LEAST_STEP))

    def _has_placed_stamps(self, now: float) -> bool:
        """Stamps that are old on arrival may be true, or from a clock that is behind.

        The filter cannot learn so large a delay, but the first motion tells the two apart.
        """
        fresh, spans = self.delay - self._clock.age, self.monitor.spans
        if self._clock.age < ekf.GATE_SIGMAS * self._keys.mocap_delay_sigma:
            return True
        if spans.has_moved:
            true, behind = (spans.squares(one - self._slip).sum() for one in (self.delay, fresh))
            self._odds += float(true - behind) / 2
        if self._odds > 2 * MARGIN:
            self._retime(fresh, -math.inf, now)
        return abs(self._odds) > 2 * MARGIN

    def _sighting(self) -> Sighting | None:
        sighted, self._sighted, kalman = self._sighted, None, self.filter
        if sighted is None or self.is_young:
            return None
        position, attitude, expected = kalman.seen()
        if sighted == FLIPPED and self._leap > FLIP:
            attitude = expected
        self._slip = slip = float(kalman.mean[MEAN.slip])
        spread = *kalman.pose_noise.tolist(), math.sqrt(self._clock.variance), kalman.delay_sigma
        return Sighting(kalman.pose_time - slip, self.delay - slip, position, attitude, *spread)

    def _withdraw(self, witnesses: int, since: float, now: float) -> None:
        """Undo what these sensors have told the filter."""
        if witnesses & _POSES:
            self._rewind(since - UNSEEN)
        else:
            self.filter.unlearn(since - UNSEEN)
            self._regain(now, 3 * SPEED_SIGMA, attitude=True)

    def _retime(self, delay: float, since: float, now: float) -> None:
        """Fly on with poses that have only had another `delay` [s] for a while."""
        self._latency = self._clock.age + delay
        self._rewind(min(since, now - self._latency))
        self.filter.step_clock(delay - self.delay, LEAST_STEP)
        self.delay = delay
        self._acquit()

    def _rewind(self, time: float) -> None:
        # On the ground, even wrong poses rightly showed that it stood still.
        self.filter.rewind(max(time, self._stood))
        self.delay, self._reached = float(self.filter.mean[MEAN.delay]), math.inf

    def _acquit(self) -> None:
        self.monitor.acquit()
        self._is_acquitted, self.withdrawn, self._rejected = True, 0, 0

    def _note_rejection(self, now: float) -> float:
        """Returns how far off the position before this one was [m]."""
        innovation, before = self.filter.position_innovation.tolist(), self._distance
        self._distance = math.hypot(*innovation)
        if not self._rejected:
            self._first, before = (now, innovation), self._distance
        self._rejected += 1
        return before

    def _speed_apart(self, now: float) -> float:
        """At which the rejected positions have moved against the estimate [m/s]."""
        began, first = self._first
        return math.dist(self.filter.position_innovation, first) / max(now - began, REVIEW_PERIOD)

    def _keeps_pace(self, now: float) -> bool:
        """Whether withdrawn poses have the IMU's velocity. The monitor sees only its changes."""
        sigma = math.hypot(SPEED_SIGMA / 2, *self.filter.sigmas[ERROR.velocity])
        return not self.withdrawn & _POSES or self._speed_apart(now) < ekf.GATE_SIGMAS * sigma

    def _has_leapt_back(self, now: float) -> bool:
        """Whether withdrawn poses are suddenly where the IMU has the vehicle, and so believed."""
        passed = self.filter.correct(heard=False)[0]
        nearer = self._note_rejection(now) - self._distance
        if has_leapt := bool(passed) and nearer > max(self._distance, SMALL_JUMP):
            self._acquit()
        return has_leapt

    def _delay_by_path(self, now: float) -> float:
        """That at which the last pose lies on the path flown [s]; NaN if there is none."""
        if self.is_young or not self._keys.mocap_delay_sigma:
            return math.nan
        kalman = self.filter
        self._path.add(now - self._period, kalman.vectors["position"])
        return kalman.pose_time - self._path.time_at(kalman.seen()[0], self._distance)

    def _doubt_position(self, now: float) -> str:
        self._note_rejection(now)
        lasted = now - self._first[0]
        if self._rejected == 1:
            self._first_delay = self._delay_by_path(now)
        if self._rejected < STEADY_POSES or lasted < REVIEW_PERIOD:
            return JUMPED
        patience, accepted = self._keys.reacquire_after, self.position_accepted
        # Late poses follow the path flown. A body that is parked on it would seem ever later.
        delay = self._delay_by_path(now)
        if abs(delay - self._first_delay) < lasted / 2 and not self._is_acquitted:
            self._retime((delay + self._first_delay) / 2, accepted, now)
            return JUMPED
        # A blow that the IMU could not measure parts the filter from the poses, with no leap.
        has_crept = self._upset > accepted and math.hypot(*self._first[1]) < SMALL_JUMP
        if self._distance > SMALL_JUMP and not has_crept:
            # The filter itself may be far off after a start on bad poses, or a blow to the IMU.
            is_sure = self.powered and not self.is_young and accepted - self._upset > SETTLING_TIME
            if is_sure and not self._is_acquitted:
                self.monitor.jumped(now)
                self.withdrawn = self.monitor.verdict.witness
                if self.withdrawn & _POSES:
                    return JUMPED
            if now - accepted <= patience:
                return JUMPED
        if self.is_young:
            self._start(now)
            return RESET
        has_lost_attitude = now - self.attitude_accepted > patience
        self._regain(now, SPEED_SIGMA + self._speed_apart(now), has_lost_attitude)
        if not has_crept:  # the jump may have been a small change of the poses' delay
            self.filter.doubt_delay(self._keys.mocap_delay_sigma)
        return RESET

    def _doubt_attitude(self, now: float) -> str:
        """In flight, following a flipped pose would turn the controller's feedback round."""
        accepted = self.attitude_accepted
        miss = math.hypot(*self.filter.attitude_innovation)
        self._leap, is_harmless = self._leap or miss, miss < HARMLESS_TURN
        may_be_ours = self.is_young or abs(accepted - self._upset) < SETTLING_TIME
        is_lasting = now - accepted > self._keys.reacquire_after
        if not (is_lasting and (is_harmless or may_be_ours or not self.powered)):
            return FLIPPED
        if self.is_young:
            self._start(now)
        else:
            self._regain(now, SPEED_SIGMA, attitude=True)
        return RESET

    def _regain(self, now: float, speed_sigma: float, attitude: bool) -> None:
        """Jump to the last pose's position, and perhaps to its `attitude`."""
        if attitude:
            self.filter.regain_attitude(math.radians(self._keys.attitude_gate_deg))
            self.attitude_accepted, self._leap = now, 0.0
        self.filter.regain_position(self._keys.position_gate, speed_sigma)
        self.position_accepted, self._rejected = now, 0
        self.monitor.restart()
