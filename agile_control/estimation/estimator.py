"""The estimator stage: IMU samples and mocap poses in, the present state out."""

import math
from collections import deque

from agile_control.config.schema import Config
from agile_control.core.messages import Pose, Sensors, State
from agile_control.core.model import GRAVITY
from agile_control.estimation.faults.readiness import FRESH, NO_POSE, Readiness
from agile_control.estimation.filters.fusion import JUMPED, RESET, RESUMED, Fusion
from agile_control.estimation.filters.navigation import REVIEW_PERIOD
from agile_control.estimation.layouts import ESTIMATE, SMOOTHED
from agile_control.estimation.sensors.imu.front_end import CLIPPED, FINDINGS, INVALID, ImuFrontEnd
from agile_control.estimation.sensors.imu.vibration import VibrationWatch
from agile_control.estimation.sensors.mocap.clock import PoseClock, Stamped
from agile_control.estimation.sensors.mocap.screening import FreezeDetector

LONG_GAP = 0.3  # s between IMU samples, across which the vehicle may have moved anywhere
LARGEST_POSITION = 1e7
LONGEST_QUEUE = 1000  # poses kept while no IMU sample comes
POWER_PAUSE = 0.6  # s for which the rotors may idle in the middle of a manoeuvre
CLEAR_HEIGHT, CLEAR_SPEED = 0.15, 1.0  # m above where it stood, m/s: either shows free flight

LATE = "the mocap's poses seem about {:.0f} ms late: check the network and the driver's queue"


class Estimator:
    """Fuses the IMU with motion capture. With `airborne` it may start at any speed."""

    def __init__(self, config: Config, airborne: bool = False) -> None:
        settings, self._period = config.estimator, 1 / config.sample_rate
        self._imu = ImuFrontEnd(config)
        self._clock = PoseClock(self._period)
        self._freeze = FreezeDetector(settings.mocap_scale)
        self._fusion = Fusion(config, self._imu.checked, self._clock, airborne)
        self._readiness, self._vibration = Readiness(settings), VibrationWatch()
        self.filter, self.monitor = self._fusion.filter, self._fusion.monitor
        self._estimate = self.filter.estimate
        # The state's vectors are views of the parts' results, so that a tick copies none of them.
        self.state = State(mocap_delay=settings.mocap_delay, problem=NO_POSE)
        for name, view in self.filter.vectors.items():
            setattr(self.state, name, view)
        self.state.rotor_speeds = self._imu.checked.rotor_speeds
        self.state.position_innovation = self.filter.position_innovation
        self.state.attitude_innovation = self.filter.attitude_innovation
        self._arrived: list[Stamped] = []
        self._waiting: deque[Stamped] = deque()
        self._airborne = airborne
        self._ground = -math.inf if airborne else math.inf  # m, the height at which it last stood
        self._next_review = self._powered_until = -math.inf
        self._clock_steps, self._told_latency, self._told_unstamped = 0, 0.0, False
        self._placed_stamp = math.nan  # of the last pose that an IMU sample has met
        self._break: tuple[float, float] | None = None  # when the stamps leapt, and by how much

    def configure(self, config: Config) -> None:
        """Take a new vehicle. The `estimator` keys are read only at the start."""
        self._imu.configure(config)
        self.filter.configure(config)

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
        self.filter.waiting.append((now, checked.sample.tobytes()))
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
        fusion.coast(now)
        state.pose_age = now - fusion.position_accepted
        if now >= self._next_review:
            self._review(now)
        if fusion.started:
            self.filter.present()
        self.filter.body()
        return state

    def _judge_break(self, time: float, skipped: float) -> None:
        """Unless the poses show that only the board's clock leapt, the vehicle has moved unfelt."""
        self._break = None
        if not 0 < self.state.last_pose_stamp - self._placed_stamp < LONG_GAP / 2:
            del self._arrived[:-1]
            self._clock.offset -= skipped
            self._fusion.gap_ended = time
        elif abs(skipped) < LONG_GAP:  # the leap is in our time, and would pass for their latency
            self._clock.offset = math.nan

    def _fuse(self, time: float, values: list[float], now: float) -> None:
        state, fusion = self.state, self._fusion
        if time - fusion.delay < fusion.gap_ended:
            return
        if self._freeze.is_frozen(values, fusion.powered, state.velocity):
            self._reject("the mocap pose is frozen: are the markers hidden?")
            return
        amiss = fusion.fuse(time, values, now)
        state.innovation_ratio = fusion.innovation_ratio
        if amiss in (RESET, RESUMED):
            state.resets += 1
            self._report(amiss)
        elif amiss:
            self._reject((amiss == JUMPED and state.distrust_reason) or amiss)

    def _review(self, now: float) -> None:
        """The slow work: judge the sensors, and whether it may arm."""
        state, fusion, checked = self.state, self._fusion, self._imu.checked
        self._next_review = now + REVIEW_PERIOD
        # A board may give neither rotor speeds nor its throttle.
        aloft = state.position[2] > self._ground + CLEAR_HEIGHT
        powered = checked.findings[FINDINGS.powered]
        if self._airborne or (aloft if math.isnan(powered) else powered):
            self._powered_until = now + POWER_PAUSE
        fusion.powered, setup = now < self._powered_until, ""
        if fusion.started:
            self._review_clock()
            flies = fusion.powered and (aloft or math.hypot(*state.velocity.tolist()) > CLEAR_SPEED)
            state.distrusted, state.distrust_reason, *_ = fusion.review(checked, flies)
            state.disagreement = self.monitor.level
            self._imu.replace(fusion.withdrawn)
            state.mocap_delay = self._estimate.item(ESTIMATE.delay)
            state.mocap_delay_sigma = self.filter.delay_sigma
            setup = state.distrust_reason
            if not fusion.powered:
                setup = self._readiness.on_the_ground(self.monitor, setup, self._freeze.last[:3])
        whole_age = max(state.pose_age, now - fusion.attitude_accepted)
        state.ready, state.problem = self._readiness.judge(now, state.pose_age, whole_age, setup)
        if state.ready and not fusion.powered:
            self._ground = float(state.position[2])
        load = checked.smoothed[SMOOTHED.accel].item(2) / GRAVITY
        state.vibration_warning = self._vibration.look(state, load, REVIEW_PERIOD)

    def _review_clock(self) -> None:
        if self._clock.unstamped and self.state.ready and not self._told_unstamped:
            self._told_unstamped = True
            self._report("mocap poses have no stamps: using their time of arrival")
        if self._clock.steps != self._clock_steps:
            self._clock_steps = self._clock.steps
            self._report("the mocap's clock jumped: its stamps are shifted to match")
        latency = self._clock.age + self._fusion.delay
        if latency > self._told_latency + FRESH and self.state.ready:
            self._told_latency = latency
            self._report(LATE.format(1000 * round(latency, 2)))

    def _reject(self, reason: str) -> None:
        self.state.poses_rejected += 1
        self._report(reason)

    def _report(self, fault: str) -> None:
        self._readiness.note(fault, self.state.time, imu_failed=fault in (INVALID, CLIPPED))
        if self.state.ready:
            self.state.problem = fault
