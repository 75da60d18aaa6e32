"""A state from elsewhere, brought to the present by the IMU."""

import math
from collections import deque

import casadi
from numpy.typing import ArrayLike

from agile_control.config.schema import Config
from agile_control.core.codegen import Kernel, function, recipe, symbols
from agile_control.core.messages import Sensors, State
from agile_control.core.messages.fields import IDENTITY
from agile_control.core.model import quaternion
from agile_control.estimation import inertial
from agile_control.estimation.inertial import OLDEST_OWN, History, Motion, Sample
from agile_control.estimation.layouts import ESTIMATE, MOTION, SAMPLE
from agile_control.estimation.sensors import mounting
from agile_control.estimation.sensors.imu.front_end import ImuFrontEnd

AHEAD = "the states are stamped ahead of the IMU: stamp them on its clock"


@recipe
def catch_up_function() -> casadi.Function:
    """A state that holds near one sample, moved to a later one."""
    inputs = symbols(given=MOTION.size, stamp=1, nearest=SAMPLE.size, newest=SAMPLE.size)
    motion, start = Motion.of(inputs["given"]), Sample.of(inputs["nearest"])
    motion = motion._replace(attitude=quaternion.normalised(motion.attitude))
    motion = inertial.extrapolate(motion, start, start.time - inputs["stamp"])
    present = inertial.carry(motion, start, Sample.of(inputs["newest"]))
    return function("catch_up", inputs, {"present": casadi.vertcat(*present)})


class ExternalEstimator:
    """Joins the board's samples to a position, attitude and velocity that are given.

    With `features.delay_compensation` it dead-reckons from the last state, for as long as no
    other comes. Without, it passes that state on, with `State.valid_at` its stamp.
    """

    def __init__(self, config: Config) -> None:
        self._imu, self._period = ImuFrontEnd(config), 1 / config.sample_rate
        self._history: History = deque()
        self._estimate = ESTIMATE.pack(attitude=IDENTITY)
        checked, present = self._imu.checked, self._estimate[: MOTION.size]
        # The state's vectors are views, so that a tick copies none of them.
        self.state = state = State(
            **MOTION.split(present),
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
        kernel = Kernel(catch_up_function(), newest=checked.sample, present=present)
        self._given, self._catch_up = kernel["given"], kernel.run
        self._nearest, self._given_stamp = kernel["nearest"].data.cast("B"), kernel["stamp"]
        self._incoming, self._stamp = MOTION.pack(), -math.inf
        self._arrived: tuple[float, list[float]] | None = None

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
        values, newest = incoming.tolist(), self._arrived[0] if self._arrived else self._stamp
        is_sound = math.hypot(*values[MOTION.attitude]) > 0.5 and math.hypot(*values) < math.inf
        if is_sound and newest <= stamp < math.inf:
            self._arrived = stamp, values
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
        state.valid_at = now = checked.time
        history.append((now, checked.sample.tobytes()))
        if self._arrived:
            self._take(*self._arrived, now)
        if history[0][0] < now - OLDEST_OWN:
            history.popleft()
        if state.ready:
            state.pose_age, state.problem = now - self._stamp, checked.fault
            if self._compensate:
                self._catch_up()
            else:
                state.valid_at, self._estimate[: MOTION.size] = self._stamp, self._given
        return state

    def _take(self, stamp: float, values: list[float], now: float) -> None:
        state, history, self._arrived = self.state, self._history, None
        if stamp > now + OLDEST_OWN:  # it would never grow old, and would bar all that follow
            state.poses_rejected, state.problem = state.poses_rejected + 1, AHEAD
            return
        reach = stamp - self._period / 2
        while history[0][0] < reach and len(history) > 1:
            history.popleft()
        self._given[...], self._nearest[:] = values, history[0][1]
        self._stamp = self._given_stamp[0] = stamp
        state.ready = True
