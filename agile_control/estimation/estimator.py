"""The estimator stage: IMU samples and mocap poses in, the present state out."""

import math
from collections import deque

import numpy as np

from agile_control.config.schema import Config
from agile_control.core.messages import Array, Pose, Sensors, State
from agile_control.core.model import GRAVITY
from agile_control.estimation.faults.cross_check import CrossCheck
from agile_control.estimation.faults.late_poses import LatePoses
from agile_control.estimation.faults.readiness import FRESH, NO_POSE, Readiness
from agile_control.estimation.filters.airframe import Airframe
from agile_control.estimation.filters.blind_aid import BlindAid
from agile_control.estimation.filters.fusion import Fused, Fusion
from agile_control.estimation.inertial import HISTORY, History
from agile_control.estimation.layouts import ERROR, ESTIMATE, SAMPLE, SMOOTHED
from agile_control.estimation.sensors.imu.front_end import (
    CLIPPED,
    FINDINGS,
    INVALID,
    Checked,
    ImuFrontEnd,
)
from agile_control.estimation.sensors.imu.vibration import HIGH_CLIPPING, VibrationWatch
from agile_control.estimation.sensors.mocap.clock import PoseClock, Stamped
from agile_control.estimation.sensors.mocap.screening import FreezeDetector

REVIEW_PERIOD = 0.05  # s
LONG_GAP = 0.3  # s
LARGEST_POSITION = 1e7
LONGEST_QUEUE = 1000  # poses kept while no IMU sample comes
POWER_PAUSE = 0.6  # s for which the rotors may idle in the middle of a manoeuvre
SETTLED = 1.0  # s from the first pose until the biases are known well enough to calibrate
CLEAR_HEIGHT, CLEAR_SPEED = 0.15, 1.0  # m above where it stood, m/s: either shows free flight

_WHOLE = Fused.WHOLE
RESET = "the estimate jumped to mocap poses that kept disagreeing with it"
JUMPED = "the mocap's position jumped: coasting on the IMU"
RESUMED = "IMU samples were missing: the estimate starts again from the mocap"
FLIPPED = "the mocap's attitude flipped or jumped: using its position only"


class Estimator:
    """Fuses the IMU with motion capture. With `airborne` it may start at any speed."""

    def __init__(self, config: Config, airborne: bool = False) -> None:
        settings, self._period = config.estimator, 1 / config.sample_rate
        self._imu = ImuFrontEnd(config)
        self._history: History = deque()
        self._clock = PoseClock(self._period)
        self._freeze = FreezeDetector(settings.mocap_scale)
        self._fusion = Fusion(settings, self._period, airborne)
        self._cross_check = CrossCheck(config)
        self._airframe = Airframe(config)
        self._readiness = Readiness(settings)
        self._vibration = VibrationWatch()
        self._aid, self._late_poses, self._is_aided = BlindAid(config), LatePoses(), False
        self.filter = self._fusion.filter
        self._estimate = self.filter.estimate
        # The state's vectors are views of the parts' results, so that a tick copies none of them.
        self.state = State(mocap_delay=settings.mocap_delay, problem=NO_POSE)
        for name, view in self._airframe.vectors.items():
            setattr(self.state, name, view)
        self.state.rotor_speeds = self._imu.checked.rotor_speeds
        self.state.position_innovation = self.filter.position_innovation
        self.state.attitude_innovation = self.filter.attitude_innovation
        self._arrived: list[Stamped] = []
        self._waiting: deque[Stamped] = deque()
        self._airborne = self._powered = airborne
        self._ground = -math.inf if airborne else math.inf  # m, the height at which it last stood
        self._believed_pose = self._next_review = self._powered_until = -math.inf
        self._clock_steps, self._told_unstamped = 0, False
        self._placed_stamp = math.nan  # of the last pose that an IMU sample has met
        self._break: tuple[float, float] | None = (
            None  # when the stamps leapt, and the time skipped
        )

    def configure(self, config: Config) -> None:
        """Take a new vehicle. The `estimator` keys are read only at the start."""
        self._imu.configure(config)
        self._aid.configure(config)

    def on_pose(self, pose: Pose) -> None:
        """Take a mocap sample. It is fused in a later `step`."""
        state = self.state
        state.poses_seen += 1
        state.last_pose_stamp = pose.stamp
        position, attitude = pose.position.tolist(), pose.attitude.tolist()
        if not (0.9 < math.hypot(*attitude) < 1.1 and math.hypot(*position) < LARGEST_POSITION):
            self._reject("mocap poses are all zeros or not numbers: are the markers hidden?")
            return
        if len(self._arrived) >= LONGEST_QUEUE:
            del self._arrived[0]
        self._arrived.append((pose.stamp, position + attitude))

    def step(self, sensors: Sensors) -> State:
        """The state at this board sample."""
        state, waiting, fusion = self.state, self._waiting, self._fusion
        checked = self._imu.step(sensors, self._estimate)
        if LONG_GAP < abs(leap := sensors.stamp - state.stamp) < math.inf and fusion.started:
            self._break = checked.time, leap - (checked.time - state.time)
        checked.describe(sensors, state)
        state.valid_at = now = checked.time
        self._history.append((now, checked.sample.tobytes()))
        if checked.fault:
            self._report(checked.fault)
        if self._arrived:
            if self._break:
                self._judge_break(*self._break)
            self._placed_stamp = state.last_pose_stamp
            waiting.extend(self._clock.place(self._arrived, now))
            self._arrived.clear()
        # A pose waits if it has overtaken the IMU samples.
        while waiting and waiting[0][0] - fusion.delay < now + self._period:
            self._fuse(*waiting.popleft(), now)
        state.pose_age = now - self._believed_pose
        if now >= self._next_review:
            self._review(checked, now)
        if fusion.started:
            self._estimate = self.filter.present(checked.sample, self._cross_check.coast_from)
        self._airframe.body(self._estimate, checked.smoothed)
        if self._is_aided:
            self._is_aided = self._is_blind()
            if self._is_aided:
                self._aid.correct(state)
        return state

    def _judge_break(self, time: float, skipped: float) -> None:
        """Unless the poses show that only the board's clock leapt, the vehicle has moved unfelt."""
        self._break = None
        if not 0 < self.state.last_pose_stamp - self._placed_stamp < LONG_GAP / 2:
            del self._arrived[:-1]
            self._clock.offset -= skipped
            self._fusion.gap_ended = time

    def _fuse(self, time: float, values: list[float], now: float) -> None:
        state, fusion, cross_check = self.state, self._fusion, self._cross_check
        if time - fusion.delay < fusion.gap_ended:
            return
        if self._freeze.is_frozen(values, self._powered, state.velocity):
            self._reject("the mocap pose is frozen: are the markers hidden?")
            return
        if cross_check.coast_from is not None:
            self.filter.advance(self._history, time - fusion.delay)
            self.filter.load(time, self._clock.variance, values)
            self._reject(state.distrust_reason or JUMPED)
            return
        fused = fusion.fuse(self._history, time, self._clock.variance, values, now, self._powered)
        state.innovation_ratio = fusion.innovation_ratio
        if fused is _WHOLE:
            self._believed_pose = now
            return
        if fused is Fused.FAR:
            cross_check.on_far_pose(fusion, now)
        if fused is Fused.REJECTED or cross_check.coast_from is not None:
            self._reject(state.distrust_reason or JUMPED)
            return
        self._believed_pose = now
        if fused is Fused.POSITION_ONLY:
            self._reject(FLIPPED)
        elif fused is Fused.REGAINED:
            self._reset()
        elif fused is Fused.RESUMED:
            self._reset(RESUMED)

    def _review(self, checked: Checked, now: float) -> None:
        """The slow work: compare the witnesses, calibrate, and judge whether it may arm."""
        state, fusion = self.state, self._fusion
        self._next_review = now + REVIEW_PERIOD
        if self._history and self._history[0][0] < now - HISTORY:
            self.filter.advance(self._history, now - HISTORY)
        # A board may give neither rotor speeds nor its throttle.
        aloft = state.position[2] > self._ground + CLEAR_HEIGHT
        powered = checked.findings[FINDINGS.powered]
        if self._airborne or (aloft if math.isnan(powered) else powered):
            self._powered_until = now + POWER_PAUSE
        self._powered = now < self._powered_until
        fusion.review(
            now, self._review_clock(), self._clock.jitter, checked.findings[FINDINGS.upset]
        )
        sigmas, setup = self.filter.sigmas, ""
        if fusion.started:
            # The estimate is the last sample's, until the comparison overwrites it.
            self._late_poses.remember(now - self._period, self._estimate)
            self._compare_witnesses(checked, now)
            self._aid_blind_flight(now)
            self._calibrate(checked, sigmas, aloft)
            self._publish_uncertainty(sigmas)
            setup = self._setup_problem()
        whole_age = max(state.pose_age, now - fusion.attitude_accepted)
        state.ready, state.problem = self._readiness.judge(now, state.pose_age, whole_age, setup)
        if state.ready and not self._powered:
            self._ground = float(state.position[2])
        load = checked.smoothed[SMOOTHED.accel][2] / GRAVITY
        state.vibration_warning = self._vibration.look(state, float(load), REVIEW_PERIOD)

    def _review_clock(self) -> bool:
        """Tell of the mocap's clock. Returns whether it has stepped."""
        if self._clock.unstamped and self.state.ready and not self._told_unstamped:
            self._told_unstamped = True
            self._report("mocap poses have no stamps: using their time of arrival")
        stepped, self._clock_steps = self._clock.steps != self._clock_steps, self._clock.steps
        if stepped:
            self._cross_check.monitor.restart()
            self._report("the mocap's clock jumped: its stamps are shifted to match")
        return stepped

    def _compare_witnesses(self, checked: Checked, now: float) -> None:
        state, cross_check = self.state, self._cross_check
        if cross_check.look(self._fusion, checked, self._powered, self._clock.jitter):
            self._believed_pose, state.pose_age = now, 0.0
            self._reset()
        self._imu.replace(cross_check.replaced)
        state.disagreement = cross_check.monitor.level
        state.distrusted, state.distrust_reason = cross_check.finding[:2]

    def _is_blind(self) -> bool:
        is_coasting = self._cross_check.coast_from is not None
        # An IMU that clips drifts at once.
        gap = REVIEW_PERIOD if self.state.clipping > HIGH_CLIPPING else LONG_GAP
        return self._powered and (is_coasting or self.state.pose_age > gap)

    def _aid_blind_flight(self, now: float) -> None:
        state, late_poses, since = self.state, self._late_poses, self._cross_check.coast_from
        if self._is_aided:
            late_poses.offer(self.filter.pose_time, *self.filter.seen_pose(), self._aid)
        elif self._is_blind():
            coasted = max(state.pose_age, now - since.time if since else 0.0)
            self._aid.begin(state, coasted, *self._airframe.thrust_gain())
            late_poses.forget_poses(self._cross_check.finding.lateness)
            self._is_aided = True

    def _calibrate(self, checked: Checked, sigmas: Array, aloft: bool) -> None:
        state = self.state
        free = self._powered and (aloft or math.hypot(*state.velocity.tolist()) > CLEAR_SPEED)
        sound = state.ready and state.pose_age < FRESH and not state.distrusted
        settled = state.time - self._fusion.started_at > SETTLED
        sighted = free and sound and settled and not state.disagreement
        if sighted:
            noise = float(checked.sample[SAMPLE.accel_noise])
            self._airframe.learn(self.filter.mean, sigmas, noise, REVIEW_PERIOD)

    def _publish_uncertainty(self, sigmas: Array) -> None:
        state = self.state
        state.mocap_delay = float(self._estimate[ESTIMATE.delay])
        state.mocap_delay_sigma = float(sigmas[ERROR.delay])
        state.position_sigma[:] = np.hypot(
            sigmas[ERROR.position], state.velocity * sigmas[ERROR.delay]
        )
        state.attitude_sigma[:] = sigmas[ERROR.attitude]
        state.velocity_sigma[:] = sigmas[ERROR.velocity]
        if self._is_aided:
            state.velocity_sigma[:] = self._aid.sigmas("velocity")
            state.position_sigma[:] = self._aid.sigmas("position")

    def _setup_problem(self) -> str:
        reason, monitor = self.state.distrust_reason, self._cross_check.monitor
        if self._powered:
            return reason
        return self._readiness.on_the_ground(monitor, reason, self._freeze.last[:3])

    def _reset(self, why: str = RESET) -> None:
        self._cross_check.monitor.restart()
        self.state.resets += 1
        self._report(why)

    def _reject(self, reason: str) -> None:
        self.state.poses_rejected += 1
        self._report(reason)

    def _report(self, fault: str) -> None:
        self._readiness.note(fault, self.state.time, imu_failed=fault in (INVALID, CLIPPED))
        if self.state.ready:
            self.state.problem = fault
