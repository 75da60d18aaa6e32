"""The estimator stage: IMU samples and mocap poses in, the present state out."""

import math
from collections import deque

import numpy as np
from transforms3d.quaternions import qconjugate, rotate_vector

from agile_control.config.schema import Config
from agile_control.estimation.arming_check import ArmingCheck
from agile_control.estimation.filter import Filter
from agile_control.estimation.imu import CLIPPED, INVALID, ImuFrontEnd
from agile_control.estimation.inertial import HISTORY, History
from agile_control.estimation.layouts import ERROR, ESTIMATE, MEAN, MOTION, SAMPLE
from agile_control.estimation.output import state_over
from agile_control.estimation.pose_clock import PoseClock, Stamped
from agile_control.estimation.pose_faults import (
    FreezeDetector,
    RejectedAttitudes,
    RejectedPositions,
)
from agile_control.messages import Pose, Sensors, State

REVIEW_PERIOD = 0.05  # s
PROBLEM_TIME = 0.25  # s for which a fault is reported, so that slow readers see it
FRESH = 0.1  # s; older poses are not fit for arming
SETTLING_TIME = 0.2  # s until the velocity is known well enough to learn the delay
RESTING_SPEED_SIGMA, FLYING_SPEED_SIGMA = 0.5, 20.0  # m/s
CLOCK_STEP_SIGMA = 0.1  # of `mocap_delay_sigma`
ATTITUDE_PATIENCE = 4  # times `reacquire_after`; the gyro alone holds the heading for long
HARMLESS_HEADING = math.radians(45)  # the vehicle still flies with a heading this wrong
LARGEST_POSITION = 1e7
LONGEST_QUEUE = 1000  # poses kept while no IMU sample comes


class Estimator:
    """Fuses the IMU with motion capture. With `airborne` it may start at any speed."""

    def __init__(self, config: Config, airborne: bool = False) -> None:
        self._config = settings = config.estimator
        self._period = 1 / config.sample_rate
        self._imu = ImuFrontEnd(config)
        self.filter = Filter(settings, self._period)
        self._checked, self._estimate = self._imu.checked, self.filter.estimate
        self.state = state = state_over(self._checked, self._estimate)
        state.position_innovation = self.filter.position_innovation
        state.attitude_innovation = self.filter.attitude_innovation
        state.mocap_delay, state.problem = settings.mocap_delay, "no mocap pose has arrived"
        self._history: History = deque()
        self._clock = PoseClock(self._period)
        self._freeze = FreezeDetector(settings.mocap_scale)
        self._rejected = RejectedPositions(settings)
        self._turns = RejectedAttitudes()
        self._arming = ArmingCheck(settings)
        self._airborne, self._delay = airborne, settings.mocap_delay
        self._arrived: list[Stamped] = []
        self._waiting: deque[Stamped] = deque()
        self._started = False
        self._started_at = self._position_accepted = self._attitude_accepted = -math.inf
        self._next_review = -math.inf
        self._learn_delay_at = math.inf
        self._clock_steps, self._told_unstamped = 0, False
        self._fault, self._fault_until = "", -math.inf
        self._imu_fault, self._imu_failed = "", -math.inf
        self._reviewed = SAMPLE.pack()

    def configure(self, config: Config) -> None:
        """Take a new vehicle. The `estimator` keys are read only at the start."""
        self._imu.configure(config)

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
        state, waiting = self.state, self._waiting
        checked = self._imu.step(sensors, self._estimate)
        checked.describe(sensors, state)
        self._history.append((checked.time, checked.sample.tobytes()))
        if fault := checked.fault:
            self._report(fault)
            if fault in (INVALID, CLIPPED):
                self._imu_failed, self._imu_fault = state.time, fault
        state.valid_at = now = state.time
        if self._arrived:
            waiting.extend(self._clock.place(self._arrived, now))
            self._arrived.clear()
        # A pose waits if it has overtaken the IMU samples.
        while waiting and waiting[0][0] - self._delay < now + self._period:
            self._fuse(*waiting.popleft())
        state.pose_age = now - self._position_accepted
        if now >= self._next_review:
            self._review()
        if self._started:
            self._estimate = self.filter.present(checked.sample)
        return state

    def _fuse(self, time: float, values: list[float]) -> None:
        state, kalman = self.state, self.filter
        if self._freeze.is_frozen(values, self._checked.spinning, state.velocity):
            self._reject("the mocap pose is frozen: are the markers hidden?")
            return
        kalman.advance(self._history, time - self._delay)
        kalman.load(time, self._clock.variance, values)
        if not self._started:
            self._start()
            return
        position_passed, attitude_passed, state.innovation_ratio, self._delay = kalman.correct()
        if position_passed:
            self._position_accepted = state.time
        if attitude_passed:
            self._attitude_accepted = state.time
        if not (position_passed and attitude_passed):
            self._doubt(time, values, bool(position_passed))

    def _start(self) -> None:
        now = self.state.time
        self.filter.start(FLYING_SPEED_SIGMA if self._airborne else RESTING_SPEED_SIGMA)
        self._started = True
        self._started_at = self._position_accepted = self._attitude_accepted = now
        self._learn_delay_at = now + SETTLING_TIME

    def _doubt(self, time: float, values: list[float], position_passed: bool) -> None:
        """Report a pose outside the gate, and give in to a lasting disagreement."""
        state, patience = self.state, self._config.reacquire_after
        attitude_age = state.time - self._attitude_accepted
        if position_passed:
            self._reject("the mocap's attitude flipped or jumped: using its position only")
            flying = self._airborne or self._checked.spinning
            if self._own_attitude_is_wrong() if flying else attitude_age > patience:
                self._regain_attitude()
            return
        self._reject("the mocap's position jumped: coasting on the IMU")
        if not any(values[:3]) and self._checked.spinning:
            return
        error = self._rejected.speed_error(
            state.time, state.position_innovation, self._position_accepted
        )
        if error is not None:
            if attitude_age > patience:
                self._regain_attitude()
            self.filter.regain_position(error)
            # The jump may have been a small step of the mocap's clock.
            self._learn_delay_at = state.time
            self._position_accepted = state.time
            self._note_reset()

    def _own_attitude_is_wrong(self) -> bool:
        """In flight, where following a flipped pose would turn the controller's feedback round."""
        kalman, now, accepted = self.filter, self.state.time, self._attitude_accepted
        attitudes = kalman.body_pose()[1], kalman.mean[MEAN.attitude], kalman.gyro_attitude.copy()
        if self._turns.are_true(now, accepted, *attitudes):
            return True
        # A level hover tells nothing. But positions would not pass if our tilt were wrong.
        x, y, z = self.state.attitude_innovation
        patience = ATTITUDE_PATIENCE * self._config.reacquire_after
        if now - self._turns.began < patience or abs(z) < 2 * math.hypot(x, y):
            return False
        return bool(abs(z) < HARMLESS_HEADING or accepted - self._started_at < patience)

    def _regain_attitude(self) -> None:
        self.filter.regain_attitude()
        self._attitude_accepted = self.state.time
        self._note_reset()

    def _note_reset(self) -> None:
        self.state.resets += 1
        self._report("the estimate jumped to mocap poses that kept disagreeing with it")

    def _reject(self, reason: str) -> None:
        self.state.poses_rejected += 1
        self._report(reason)

    def _report(self, fault: str) -> None:
        self._fault, self._fault_until = fault, self.state.time + PROBLEM_TIME
        if self.state.ready:
            self.state.problem = fault

    def _review(self) -> None:
        """The slow work: keep the history short, and judge whether the vehicle may arm."""
        state, now = self.state, self.state.time
        self._next_review = now + REVIEW_PERIOD
        sigmas = self.filter.sigmas
        state.mocap_delay = float(self._estimate[ESTIMATE.delay])
        state.mocap_delay_sigma = float(sigmas[ERROR.delay])
        state.position_sigma[:] = sigmas[ERROR.position]
        state.attitude_sigma[:] = sigmas[ERROR.attitude]
        state.velocity_sigma[:] = sigmas[ERROR.velocity]
        if self._history and self._history[0][0] < now - HISTORY:
            self.filter.advance(self._history, now - HISTORY)
        if now >= self._learn_delay_at:
            self._learn_delay_at = math.inf
            self.filter.doubt_delay(self._config.mocap_delay_sigma)
        if self._clock.steps != self._clock_steps:
            self._clock_steps = self._clock.steps
            self.filter.doubt_delay(CLOCK_STEP_SIGMA * self._config.mocap_delay_sigma)
            self._report("the mocap's clock jumped: its stamps are shifted to match")
        if self._clock.unstamped and state.ready and not self._told_unstamped:
            self._told_unstamped = True
            self._report("mocap poses have no stamps: using their time of arrival")
        fault = self._fault if now < self._fault_until else ""
        if not self._started:
            obstacle = fault or "no mocap pose has arrived"
        elif now - self._imu_failed < FRESH:
            obstacle = self._imu_fault
        elif state.pose_age > FRESH and not fault:
            obstacle = "mocap poses have stopped"
        else:
            obstacle = self._setup_problem()
            if not obstacle and now - min(self._position_accepted, self._attitude_accepted) > FRESH:
                obstacle = fault
        state.ready, state.problem = not obstacle, obstacle or fault
        self._reviewed[:] = self._checked.sample

    def _setup_problem(self) -> str:
        if self._airborne or self._checked.spinning:
            self._arming.forget()
            return ""
        before, sample = self._reviewed, self._checked.sample
        track, earlier = MOTION.split(sample[SAMPLE.track]), MOTION.split(before[SAMPLE.track])
        elapsed = max(sample[SAMPLE.time] - before[SAMPLE.time], self._period)
        gained = (track["velocity"] - earlier["velocity"]) / elapsed
        force = rotate_vector(gained, qconjugate(track["attitude"])) + self.state.accel_bias
        position, attitude = np.array(self._freeze.last[:3]), self.filter.body_pose()[1]
        return self._arming.look(position, attitude, force, track["attitude"].copy())
