"""A state from elsewhere, brought to the present by the IMU."""

import math
from collections import deque

import casadi
from casadi import SX
from numpy.typing import ArrayLike

from agile_control.config.schema import Config
from agile_control.core.codegen import Kernel, function, recipe
from agile_control.core.messages import Sensors, State
from agile_control.core.messages.fields import IDENTITY
from agile_control.core.model import quaternion
from agile_control.estimation.inertial import HISTORY, History, Motion, Sample, carry, extrapolate
from agile_control.estimation.layouts import ESTIMATE, MOTION, SAMPLE
from agile_control.estimation.sensors import mounting
from agile_control.estimation.sensors.imu.front_end import ImuFrontEnd


@recipe
def catch_up_function() -> casadi.Function:
    """A state that holds near one sample, moved to a later one."""
    given, stamp = SX.sym("given", MOTION.size), SX.sym("stamp")
    nearest, newest = SX.sym("nearest", SAMPLE.size), SX.sym("newest", SAMPLE.size)
    motion, start = Motion.of(given), Sample.of(nearest)
    motion = motion._replace(attitude=quaternion.normalised(motion.attitude))
    present = carry(extrapolate(motion, start, start.time - stamp), start, Sample.of(newest))
    inputs = {"given": given, "stamp": stamp, "nearest": nearest, "newest": newest}
    return function("catch_up", inputs, present._asdict())


class ExternalEstimator:
    """Joins the board's samples to a position, attitude and velocity that are given.

    With `features.delay_compensation` it dead-reckons from the last state, for as long as no
    other comes. Without, it passes that state on, with `State.valid_at` its stamp.
    """

    def __init__(self, config: Config) -> None:
        self._imu, self._period = ImuFrontEnd(config), 1 / config.sample_rate
        self._history: History = deque()
        self._estimate = ESTIMATE.pack(attitude=IDENTITY)
        checked = self._imu.checked
        # The state's vectors are views, so that a tick copies none of them.
        self.state = state = State(
            position=self._estimate[ESTIMATE.position],
            attitude=self._estimate[ESTIMATE.attitude],
            velocity=self._estimate[ESTIMATE.velocity],
            gyro_bias=self._estimate[ESTIMATE.gyro_bias],
            accel_bias=self._estimate[ESTIMATE.accel_bias],
            body_rate=checked.body_rate,
            specific_force=checked.specific_force,
            rotor_speeds=checked.rotor_speeds,
            problem="no state has arrived",
        )
        mount = mounting.MOUNTING.split(mounting.pack(config.estimator))
        for name in ("imu_rotation", "imu_position", "marker_rotation", "marker_position"):
            getattr(state, name)[:] = mount[name]
        self._compensate = config.features.delay_compensation
        kernel = Kernel(
            catch_up_function(),
            position=state.position,
            attitude=state.attitude,
            velocity=state.velocity,
        )
        self._given, self._catch_up = kernel["given"], kernel.taking("newest")
        self._nearest, self._given_stamp = kernel["nearest"].data.cast("B"), kernel["stamp"]
        self._incoming = MOTION.pack()
        self._stamp = -math.inf
        self._fresh = False

    def configure(self, config: Config) -> None:
        """Take a new vehicle."""
        self._imu.configure(config)

    def on_state(
        self, stamp: float, position: ArrayLike, attitude: ArrayLike, velocity: ArrayLike
    ) -> None:
        """Take a state [m, wxyz, m/s; world] that held at `stamp`, on the IMU's clock."""
        state = self.state
        state.poses_seen += 1
        state.last_pose_stamp = stamp
        incoming = self._incoming
        incoming[MOTION.position], incoming[MOTION.velocity] = position, velocity
        incoming[MOTION.attitude] = attitude
        # The norm includes the quaternion's, so this also stops a state that is all zeros.
        if 0.5 < math.hypot(*incoming.tolist()) < math.inf and self._stamp <= stamp < math.inf:
            self._given[...] = incoming
            self._stamp, self._fresh = stamp, True
        else:
            state.poses_rejected += 1

    def on_given(self, given: State) -> None:
        """`on_state` for a message."""
        self.on_state(given.stamp, given.position, given.attitude, given.velocity)

    def step(self, sensors: Sensors) -> State:
        """The state at this board sample."""
        state, history = self.state, self._history
        checked = self._imu.step(sensors, self._estimate)
        checked.describe(sensors, state)
        now, stamp = checked.time, self._stamp
        history.append((now, checked.sample.tobytes()))
        if self._fresh:
            self._fresh = False
            reach = stamp - self._period / 2
            while history[0][0] < reach and len(history) > 1:
                history.popleft()
            self._nearest[:] = history[0][1]
            self._given_stamp[0] = stamp
            state.ready = True
        elif history[0][0] < now - HISTORY:
            history.popleft()
        if not state.ready:
            state.valid_at = now
            return state
        state.pose_age, state.problem = now - stamp, checked.fault
        if self._compensate:
            state.valid_at = now
            self._catch_up(checked.sample)
        else:
            state.valid_at = stamp
            self._estimate[: MOTION.size] = self._given
        return state
