"""The Kalman filter's memory. It stays at the last pose, so late ones fuse at their own time."""

import math
import struct
from typing import NamedTuple

import numpy as np

from agile_control.config.estimator import EstimatorConfig
from agile_control.core.codegen import Kernel
from agile_control.core.messages import Array
from agile_control.core.messages.fields import IDENTITY
from agile_control.core.model import kalman
from agile_control.estimation import ekf
from agile_control.estimation.filters import readout
from agile_control.estimation.inertial import History
from agile_control.estimation.layouts import ERROR, ESTIMATE, MEAN, MOTION, POSE, SAMPLE
from agile_control.estimation.sensors import mounting
from agile_control.estimation.sensors.mocap import measurement

_pack_pose = struct.Struct(f"{POSE.size}d").pack_into
SHIFT_BLUR = 0.2
RELEASE_SHARE, NOISE_SHARE = 0.2, 0.02  # of the way, at each `weigh_lessons`
CONSTANTS = MEAN.span("gyro_bias", "delay")


class Checkpoint(NamedTuple):
    """The filter as it was at one sample."""

    time: float
    mean: Array
    believed: Array
    triangle: Array
    sample: Array


class Filter:
    """Call `advance` to a pose's time, `load` it, then `correct`; `present` gives the estimate."""

    def __init__(self, config: EstimatorConfig, period: float) -> None:
        self.mean = MEAN.pack(
            attitude=IDENTITY, marker_turn=IDENTITY, delay=config.mocap_delay - config.imu_delay
        )
        self.estimate = ESTIMATE.pack(**MEAN.split(self.mean))  # what `present` last gave
        self.time, self.sample = -math.inf, SAMPLE.pack()  # where the mean holds
        self._config, self._half_period = config, period / 2
        self._noise = 0.0
        self._first_mean = self.mean.copy()
        self._triangle, self._recent = np.zeros(len(ekf.TRIANGLE[0])), ekf.RECENT.pack()
        pose, missed_turn = POSE.pack(), np.zeros(3)
        shared = {"mean": self.mean, "covariance": self._triangle, "sample": self.sample}
        shared |= {"recent": self._recent, "tuning": np.array([*ekf.tuning(config).values()])}
        seen = shared | {"pose": pose, "mounting": mounting.pack(config)}
        self._predict = Kernel(ekf.predict_function(), **shared)
        self._correct = Kernel(measurement.correct_function(), **seen, missed_turn=missed_turn)
        self.corrections = self._correct["corrections"]
        self._believe = Kernel(readout.believed_function(), **shared)
        self._believe["holds"][:] = 1.0
        self._present = Kernel(
            readout.present_function(),
            missed_turn=missed_turn,
            believed=self._believe["believed"],
            at=self._believe["at"],
            imu_delay=np.array([config.imu_delay]),
            estimate=self.estimate,
        )
        self._body_pose = Kernel(measurement.body_pose_function(), **seen)
        self.position_innovation = self._correct["position_innovation"]
        self.attitude_innovation = self._correct["attitude_innovation"]
        # At `time`, by the gyro alone, from an arbitrary start.
        self.gyro_attitude = self.sample[SAMPLE.track][MOTION.attitude]
        self._sample, self._pose = self.sample.data.cast("B"), pose.data
        self._next = self._predict["next"].data.cast("B")
        self._carry_to = self._present.taking("newest")
        self._verdict, self._changed = self._correct["verdict"].data, True

    @property
    def covariance(self) -> Array:
        """A copy, laid out as `ERROR`. It holds at `time`."""
        matrix = np.zeros((ERROR.size, ERROR.size))
        matrix[ekf.TRIANGLE] = matrix.T[ekf.TRIANGLE] = self._triangle
        return matrix

    @property
    def sigmas(self) -> Array:
        """The standard deviation of each error."""
        return np.sqrt(np.abs(self._triangle[ekf.DIAGONAL]))

    @property
    def pose_noise(self) -> Array:
        """The standard deviations of a pose's position [m] and attitude [rad]."""
        keys = self._config.position_noise, math.radians(self._config.attitude_noise_deg)
        return np.maximum(keys, np.sqrt(self._recent[ekf.RECENT.scatter]))

    def advance(self, history: History, time: float) -> None:
        """Predict up to the sample nearest to `time`, and pop the samples used."""
        reach, self._changed = time + self._half_period, True
        if self.time == -math.inf:
            self.time, self._sample[:] = history.popleft()
        following, predict = self._next, self._predict.run
        while history and history[0][0] <= reach:
            self.time, following[:] = history.popleft()
            predict()

    def load(self, time: float, time_variance: float, values: list[float]) -> None:
        """Set the pose that the other calls use: position and quaternion, as they came."""
        _pack_pose(self._pose, 0, time, time_variance, *values)

    def correct(self) -> memoryview:
        """Fuse it. Gives whether position and attitude passed, the innovation ratio and delay."""
        self._correct.run()
        return self._verdict

    def present(self, newest: Array, coast_from: Checkpoint | None = None) -> Array:
        """The estimate at the newest sample: the filter's, or the IMU's since a checkpoint."""
        if coast_from is not None:
            present = self._present
            present["believed"][:], present["at"][:] = coast_from.believed, coast_from.sample
            present["missed_turn"][:], self._changed = 0.0, True
        elif self._changed:
            self._changed = False
            self._believe.run()
        self._carry_to(newest)
        return self.estimate

    def body_pose(self) -> tuple[Array, Array]:
        """The position and attitude that the loaded pose gives the body at `time`."""
        self._body_pose.run()
        return self._body_pose["position"].copy(), self._body_pose["attitude"].copy()

    def seen_pose(self) -> tuple[Array, Array]:
        """The same by the keys alone, with nothing learned, and at the pose's own time."""
        self._body_pose.run()
        return self._body_pose["seen_position"].copy(), self._body_pose["seen_attitude"].copy()

    @property
    def pose_time(self) -> float:
        """The loaded pose's stamp, on the IMU's clock."""
        return float(self._pose[POSE.time])

    def checkpoint(self) -> Checkpoint:
        """A copy of what the filter knows."""
        self._believe.run()
        parts = self.mean, self._believe["believed"], self._triangle, self.sample
        return Checkpoint(self.time, *(part.copy() for part in parts))

    def start(self, speed_sigma: float) -> None:
        """Forget everything but that pose, and take the velocity as zero, give or take [m/s]."""
        config = self._config
        self.mean[:], self._recent[:] = self._first_mean, 0.0
        sigmas = ERROR.pack(
            gyro_bias=config.gyro_bias_sigma,
            accel_bias=config.accel_bias_sigma,
            marker_offset=config.mounting_sigma,
            marker_turn=math.radians(config.mounting_sigma_deg),
        )
        self._triangle[:] = kalman.of_sigmas(sigmas)
        self.regain_attitude(math.radians(config.attitude_noise_deg))
        self.regain_position(config.position_noise, speed_sigma)

    def unlearn(self, checkpoint: Checkpoint) -> None:
        """Go back to the biases, mounting and delay of a checkpoint. Regain the rest after this."""
        self.mean[CONSTANTS], self._triangle[:] = checkpoint.mean[CONSTANTS], checkpoint.triangle
        self._recent[:] = 0.0

    def regain_position(self, sigma: float, speed_sigma: float) -> None:
        """Jump to that pose's position, give or take [m], and doubt the velocity [m/s]."""
        self.mean[MEAN.position] = self.body_pose()[0]
        # The unknown velocity has moved the body between the pose and the filter's sample.
        since = self.time + self.mean[MEAN.delay] - self._pose[POSE.time]
        self._forget(ERROR.velocity, 0.0)
        speed = math.hypot(*self.mean[MEAN.velocity]) + speed_sigma
        jitter = speed * math.sqrt(self._pose[POSE.time_variance])
        self._forget(ERROR.position, math.hypot(sigma, jitter))
        self._allow(
            *(ERROR.pack(position=since * axis, velocity=axis) for axis in speed_sigma * np.eye(3))
        )

    def regain_attitude(self, sigma: float) -> None:
        """Jump to that pose's attitude, give or take [rad]."""
        self.mean[MEAN.attitude] = self.body_pose()[1]
        self._forget(ERROR.attitude, sigma)

    def doubt_delay(self, sigma: float) -> None:
        """Allow that the poses, and so the whole state, are shifted in time by `sigma` [s]."""
        self._body_pose.run()
        shift = sigma * self._body_pose["time_shift"]
        # That shift is worked out from the vehicle's model.
        blur = SHIFT_BLUR * math.hypot(*shift[ERROR.velocity])
        self._allow(shift, *(ERROR.pack(velocity=axis) for axis in blur * np.eye(3)))

    def doubt_gyro_lag(self, sigma: float) -> None:
        """Allow that the gyro trails the accelerometer, and not the poses, by `sigma` [s]."""
        self._body_pose.run()
        rate = self._body_pose["time_shift"][ERROR.attitude]
        self._allow(sigma * ERROR.pack(attitude=-rate, gyro_lag=1.0))

    def weigh_lessons(self, stamped_on_arrival: bool) -> None:
        """Let the estimate use more of what the motion has shown, and less of what it has not."""
        kernel = self._believe
        kernel["jitters"][0] = stamped_on_arrival
        self._noise += NOISE_SHARE * (min(self.sample[SAMPLE.accel_noise], 1.0) - self._noise)
        kernel["noise"][0] = max(kernel["noise"][0], self._noise)  # the most that has lasted
        kernel.run()
        kernel["holds"][:] += RELEASE_SHARE * (kernel["earned_holds"] - kernel["holds"])
        self._changed = True

    def _allow(self, *errors: Array) -> None:
        for error in errors:
            self._triangle += np.outer(error, error)[ekf.TRIANGLE]
        self._changed = True

    def _forget(self, part: slice, sigma: float) -> None:
        matrix = self.covariance
        matrix[part, :] = matrix[:, part] = self._recent[ekf.RECENT.lean] = 0.0
        matrix[part, part] = np.eye(3) * sigma**2
        self._triangle[:], self._changed = matrix[ekf.TRIANGLE], True
