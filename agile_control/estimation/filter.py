"""The Kalman filter's memory. It stays at the last pose, so late ones fuse at their own time."""

import math
import struct

import numpy as np

from agile_control.codegen import Kernel
from agile_control.config.estimator import EstimatorConfig
from agile_control.estimation import ekf, mounting
from agile_control.estimation.imu import ImuFrontEnd
from agile_control.estimation.inertial import SAMPLE_SIZE
from agile_control.messages import Array, State

_pack_pose = struct.Struct("9d").pack_into
REGAINED_SPEED_SIGMA = 0.2  # m/s


class Filter:
    """Call `advance` to a pose's time, `load` it, then `correct`; `present` fills the state."""

    def __init__(self, config: EstimatorConfig, imu: ImuFrontEnd, state: State) -> None:
        self.mean = np.zeros(ekf.MEAN_SIZE)
        self.mean[3], self.mean[-1] = 1.0, config.mocap_delay
        self.time = -math.inf
        self._config, self._history = config, imu.history
        self._half_period = imu.period / 2
        self._triangle, recent = np.zeros(len(ekf.TRIANGLE[0])), np.zeros(ekf.RECENT_SIZE)
        self._lean = recent[:6]
        sample, pose = np.zeros(SAMPLE_SIZE), np.zeros(9)
        shared = {"mean": self.mean, "covariance": self._triangle, "sample": sample}
        shared |= {"recent": recent, "tuning": ekf.pack(config)}
        results = {"new_mean": self.mean, "new_covariance": self._triangle}
        seen = {"pose": pose, "mounting": mounting.pack(config)}
        self._predict = Kernel(ekf.predict_function(), **shared, **results, new_sample=sample)
        self._correct = Kernel(
            ekf.correct_function(),
            **(shared | results | seen),
            new_recent=recent,
            missed_turn=imu.missed_turn,
            new_missed_turn=imu.missed_turn,
            position_innovation=state.position_innovation,
            attitude_innovation=state.attitude_innovation,
        )
        fields = ("position", "attitude", "velocity", "gyro_bias", "accel_bias")
        outputs = {name: getattr(state, name) for name in fields}
        self._present = Kernel(ekf.present_function(), **shared, **outputs, newest=imu.sample)
        self._body_pose = Kernel(ekf.body_pose_function(), **shared, **seen)
        self.gyro_attitude = sample[12:16]  # at `time`, by the gyro alone, from an arbitrary start
        self._sample, self._pose = sample.data.cast("B"), pose.data
        self._next = self._predict["next"].data.cast("B")
        self._verdict = self._correct["verdict"].data
        self.present = self._present.run
        self._present["delay"][0] = config.mocap_delay

    @property
    def covariance(self) -> Array:
        """A copy, ordered as `ekf` describes. It holds at `time`."""
        matrix = np.zeros((ekf.ERROR_SIZE, ekf.ERROR_SIZE))
        matrix[ekf.TRIANGLE] = matrix.T[ekf.TRIANGLE] = self._triangle
        return matrix

    @property
    def believed_delay(self) -> tuple[float, float]:
        """The mocap delay [s] behind the last `present`, and its uncertainty."""
        return float(self._present["delay"][0]), math.sqrt(max(self._triangle[-1], 0.0))

    def advance(self, time: float) -> None:
        """Predict up to the sample nearest to `time`."""
        history, reach = self._history, time + self._half_period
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

    def body_pose(self) -> tuple[Array, Array]:
        """The position and attitude that it gives the body."""
        self._body_pose()
        return self._body_pose["position"].copy(), self._body_pose["attitude"].copy()

    def start(self, speed_sigma: float) -> None:
        """Forget everything but that pose, and take the velocity as zero, give or take [m/s]."""
        config = self._config
        self.mean[7:16] = self._lean[:] = 0.0
        self.mean[:3], self.mean[3:7] = self.body_pose()
        sigmas = [config.position_noise, math.radians(config.attitude_noise_deg), speed_sigma]
        sigmas += [config.gyro_bias_sigma, config.accel_bias_sigma]
        spread = np.diag([*np.repeat(sigmas, 3), 0.0])
        # The unknown velocity has moved the body between the pose and the filter's sample.
        since = self.time + self.mean[-1] - self._pose[0]
        spread[ekf.POSITION, ekf.VELOCITY] = np.eye(3) * since * speed_sigma
        self._triangle[:] = (spread @ spread.T)[ekf.TRIANGLE]

    def regain_position(self, speed_error: Array) -> None:
        """Jump to that pose's position, and add `speed_error` [m/s] to the velocity."""
        self.mean[:3] = self.body_pose()[0]
        self.mean[7:10] += speed_error
        self._forget(ekf.POSITION, self._config.position_gate)
        self._forget(ekf.VELOCITY, REGAINED_SPEED_SIGMA)

    def regain_attitude(self) -> None:
        """Jump to that pose's attitude."""
        self.mean[3:7] = self.body_pose()[1]
        self._forget(ekf.ATTITUDE, math.radians(self._config.attitude_gate_deg))

    def doubt_delay(self, sigma: float) -> None:
        """Allow that the poses, and so the whole state, are shifted in time by `sigma` [s]."""
        self._body_pose()
        shift = np.zeros(ekf.ERROR_SIZE)
        shift[:9], shift[ekf.DELAY] = self._body_pose["rate_of_change"], 1.0
        self._triangle += sigma**2 * np.outer(shift, shift)[ekf.TRIANGLE]

    def _forget(self, part: slice, sigma: float) -> None:
        matrix = self.covariance
        matrix[part, :] = matrix[:, part] = self._lean[:] = 0.0
        matrix[part, part] = np.eye(3) * sigma**2
        self._triangle[:] = matrix[ekf.TRIANGLE]
