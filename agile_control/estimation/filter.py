"""The Kalman filter's memory. It stays at the last pose, so late ones fuse at their own time."""

import math
import struct

import numpy as np

from agile_control.codegen import Kernel
from agile_control.config.estimator import EstimatorConfig
from agile_control.estimation import ekf, mounting
from agile_control.estimation.inertial import History
from agile_control.estimation.layouts import ERROR, ESTIMATE, MEAN, MOTION, POSE, SAMPLE
from agile_control.messages import Array
from agile_control.messages.fields import IDENTITY

_pack_pose = struct.Struct(f"{POSE.size}d").pack_into
REGAINED_SPEED_SIGMA = 0.2  # m/s


class Filter:
    """Call `advance` to a pose's time, `load` it, then `correct`; `present` gives the estimate."""

    def __init__(self, config: EstimatorConfig, period: float) -> None:
        self.mean = MEAN.pack(attitude=IDENTITY, delay=config.mocap_delay)
        self.estimate = ESTIMATE.pack(**MEAN.split(self.mean))  # what `present` last gave
        self.time = -math.inf
        self._config, self._half_period = config, period / 2
        self._triangle, recent = np.zeros(len(ekf.TRIANGLE[0])), ekf.RECENT.pack()
        self._lean = recent[ekf.RECENT.lean]
        sample, pose, missed_turn = SAMPLE.pack(), POSE.pack(), np.zeros(3)
        shared = {"mean": self.mean, "covariance": self._triangle, "sample": sample}
        shared |= {"recent": recent, "tuning": ekf.pack(config)}
        results = {"new_mean": self.mean, "new_covariance": self._triangle}
        seen = {"pose": pose, "mounting": mounting.pack(config)}
        turns = {"missed_turn": missed_turn, "new_missed_turn": missed_turn}
        self._predict = Kernel(ekf.predict_function(), **shared, **results, new_sample=sample)
        self._correct = Kernel(
            ekf.correct_function(), **shared, **results, **seen, **turns, new_recent=recent
        )
        self._present = Kernel(ekf.present_function(), **shared, **turns, estimate=self.estimate)
        self._body_pose = Kernel(ekf.body_pose_function(), **shared, **seen)
        self.position_innovation = self._correct["position_innovation"]
        self.attitude_innovation = self._correct["attitude_innovation"]
        # At `time`, by the gyro alone, from an arbitrary start.
        self.gyro_attitude = sample[SAMPLE.track][MOTION.attitude]
        self._sample, self._pose = sample.data.cast("B"), pose.data
        self._next, self._newest = self._predict["next"].data.cast("B"), self._present["newest"]
        self._verdict = self._correct["verdict"].data

    @property
    def covariance(self) -> Array:
        """A copy, laid out as `ERROR`. It holds at `time`."""
        matrix = np.zeros((ERROR.size, ERROR.size))
        matrix[ekf.TRIANGLE] = matrix.T[ekf.TRIANGLE] = self._triangle
        return matrix

    @property
    def sigmas(self) -> Array:
        """The standard deviation of each error."""
        return np.sqrt(np.maximum(self._triangle[ekf.DIAGONAL], 0.0))

    def advance(self, history: History, time: float) -> None:
        """Predict up to the sample nearest to `time`, and pop the samples used."""
        reach = time + self._half_period
        if self.time == -math.inf:
            self.time, self._sample[:] = history.popleft()
        while history and history[0][0] <= reach:
            self.time, self._next[:] = history.popleft()
            self._predict.run()

    def load(self, time: float, time_variance: float, values: list[float]) -> None:
        """Set the pose that the other calls use: position and quaternion, as they came."""
        _pack_pose(self._pose, 0, time, time_variance, *values)

    def correct(self) -> memoryview:
        """Fuse it. Gives whether position and attitude passed, the innovation ratio and delay."""
        self._correct.run()
        return self._verdict

    def present(self, newest: Array) -> Array:
        """The estimate at the newest sample, laid out as `ESTIMATE`."""
        self._newest[...] = newest
        self._present.run()
        return self.estimate

    def body_pose(self) -> tuple[Array, Array]:
        """The position and attitude that the loaded pose gives the body."""
        self._body_pose()
        return self._body_pose["position"].copy(), self._body_pose["attitude"].copy()

    def start(self, speed_sigma: float) -> None:
        """Forget everything but that pose, and take the velocity as zero, give or take [m/s]."""
        config, mean = self._config, self.mean
        mean[MEAN.span("velocity", "accel_bias")] = self._lean[:] = 0.0
        mean[MEAN.position], mean[MEAN.attitude] = self.body_pose()
        sigmas = ERROR.pack(
            position=config.position_noise,
            attitude=math.radians(config.attitude_noise_deg),
            velocity=speed_sigma,
            gyro_bias=config.gyro_bias_sigma,
            accel_bias=config.accel_bias_sigma,
        )
        spread = np.diag(sigmas)
        # The unknown velocity has moved the body between the pose and the filter's sample.
        since = self.time + mean[MEAN.delay] - self._pose[POSE.time]
        spread[ERROR.position, ERROR.velocity] = np.eye(3) * since * speed_sigma
        self._triangle[:] = (spread @ spread.T)[ekf.TRIANGLE]

    def regain_position(self, speed_error: Array) -> None:
        """Jump to that pose's position, and add `speed_error` [m/s] to the velocity."""
        self.mean[MEAN.position] = self.body_pose()[0]
        self.mean[MEAN.velocity] += speed_error
        self._forget(ERROR.position, self._config.position_gate)
        self._forget(ERROR.velocity, REGAINED_SPEED_SIGMA)

    def regain_attitude(self) -> None:
        """Jump to that pose's attitude."""
        self.mean[MEAN.attitude] = self.body_pose()[1]
        self._forget(ERROR.attitude, math.radians(self._config.attitude_gate_deg))

    def doubt_delay(self, sigma: float) -> None:
        """Allow that the poses, and so the whole state, are shifted in time by `sigma` [s]."""
        self._body_pose()
        shift = self._body_pose["time_shift"]
        self._triangle += sigma**2 * np.outer(shift, shift)[ekf.TRIANGLE]

    def _forget(self, part: slice, sigma: float) -> None:
        matrix = self.covariance
        matrix[part, :] = matrix[:, part] = self._lean[:] = 0.0
        matrix[part, part] = np.eye(3) * sigma**2
        self._triangle[:] = matrix[ekf.TRIANGLE]
