"""The Kalman filter's memory. It stays at the last pose, so late ones fuse at their own time."""

import math
import struct
from collections import deque

import numpy as np

from agile_control.config.schema import Config
from agile_control.core.codegen import Kernel
from agile_control.core.messages import Array
from agile_control.core.messages.fields import IDENTITY
from agile_control.core.model import kalman, vehicle
from agile_control.core.model.layout import Layout
from agile_control.estimation import ekf
from agile_control.estimation.filters import readout
from agile_control.estimation.inertial import History
from agile_control.estimation.layouts import (
    ERROR,
    ESTIMATE,
    MEAN,
    POSE,
    RECENT,
    SAMPLE,
    SENSED,
    SUMS,
)
from agile_control.estimation.sensors import mounting
from agile_control.estimation.sensors.imu import force
from agile_control.estimation.sensors.mocap import arrival, measurement

REVIEW_PERIOD = 0.05  # s between the slow parts of the work
MEMORY_TIME = 4.0  # s by which it can go back
SHIFT_BLUR = 0.2  # of a change of velocity that is worked out from the vehicle's model
RELEASE_SHARE, NOISE_SHARE = 0.2, 0.02  # of the way, at each review
FURTHEST = 3.0  # times the mounting's uncertainty, that the airframe may be moved

_MEMORY = Layout(
    mean=MEAN.size,
    covariance=kalman.size(ERROR.size),
    sample=SAMPLE.size,
    recent=RECENT.size,
    forces=ekf.FORCES.size,
    sums=SUMS.size,
)
_TIME = _MEMORY.sample.start + SAMPLE.time
_pack_pose = struct.Struct(f"{POSE.size}d").pack_into


class Filter:
    """Append samples to `waiting`. `advance` to a pose's time, `load` it, then `correct`.

    `present` gives the estimate, and `body` moves it to the airframe, into `vectors`.
    """

    def __init__(self, config: Config) -> None:
        self._config = keys = config.estimator
        self._half_period, self._memory = 0.5 / config.sample_rate, _MEMORY.pack()
        parts = _MEMORY.split(self._memory)
        self.mean, self.sample, self.recent = parts["mean"], parts["sample"], parts["recent"]
        self._triangle, self._sums = parts["covariance"], parts.pop("sums")
        self._forces = parts.pop("forces")
        self.mean[:] = self._first_mean = MEAN.pack(
            attitude=IDENTITY, marker_turn=IDENTITY, delay=keys.mocap_delay - keys.imu_delay
        )
        self.estimate = ESTIMATE.pack()  # what `present` last gave
        self.estimate[: SENSED.size] = self.mean[: SENSED.size]
        self.time = self._weighed = -math.inf  # s: where the mean holds; the force's last turn
        self.waiting: History = deque()
        self._used: History = deque(maxlen=round(MEMORY_TIME * config.sample_rate))
        self._checkpoints: deque[Array] = deque(maxlen=round(MEMORY_TIME / REVIEW_PERIOD))
        self._noise, self._changed = 0.0, True
        self._bind(parts | {"tuning": np.array([*ekf.tuning(keys).values()], float)})
        self.configure(config)

    def _bind(self, shared: dict[str, Array]) -> None:
        keys, pose, missed_turn = self._config, POSE.pack(), np.zeros(3)
        mount = mounting.pack(keys)
        seen = shared | {"pose": pose, "mounting": mount}
        self._predict = Kernel(
            ekf.predict_function(), **shared, forces=self._forces, sums=self._sums
        )
        self._force = Kernel(force.force_function(), **shared, sums=self._sums)
        self._correct = Kernel(measurement.correct_function(), **seen, missed_turn=missed_turn)
        self._body_pose = Kernel(measurement.body_pose_function(), **seen)
        # Fuses the poses' age on arrival [s], given its variance and the clock's largest step.
        self.take_age = Kernel(arrival.arrival_function(), **shared).taking(
            "age", "variance", "largest_step"
        )
        self._believe = Kernel(readout.believed_function(), **shared)
        self._believe["holds"][:] = 1.0
        self._carry_to = Kernel(
            readout.present_function(),
            missed_turn=missed_turn,
            believed=self._believe["believed"],
            at=self._believe["at"],
            imu_delay=np.array([keys.imu_delay]),
            estimate=self.estimate,
        ).taking("newest")
        tilt = math.radians(keys.mounting_sigma_deg)
        furthest = FURTHEST * readout.FRAME.pack(tilt=tilt, origin=keys.mounting_sigma)
        self._frame = Kernel(readout.frame_function(), **shared, furthest=furthest)
        body = Kernel(
            readout.body_function(),
            estimate=self.estimate,
            frame=self._frame["frame"],
            dt=np.array([2 * self._half_period]),
            mounting=mount,
            body=readout.BODY.pack(attitude=IDENTITY),
        )
        self.body = body.taking("smoothed")
        # Views of what `body` works out, named as the fields of `State`.
        self.vectors = readout.BODY.split(body["body"]) | readout.SENSORS.split(body["sensors"])
        self.position_innovation = self._correct["position_innovation"]
        self.attitude_innovation = self._correct["attitude_innovation"]
        self._sample, self._pose = self.sample.data.cast("B"), pose.data
        self._next = self._predict["next"].data.cast("B")
        self._verdict, self._heard = self._correct["verdict"].data, self._correct["heard"].data

    def configure(self, config: Config) -> None:
        """Take a new vehicle."""
        self._force["vehicle"][:] = vehicle.pack(config.vehicle)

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
    def age(self) -> float:
        """The least that the poses' stamps have on arrival [s]."""
        return float(self.mean[MEAN.latency] - self.mean[MEAN.delay])

    @property
    def pose_noise(self) -> Array:
        """The standard deviations of a pose's position [m] and attitude [rad]."""
        keys = self._config.position_noise, math.radians(self._config.attitude_noise_deg)
        return np.maximum(keys, np.sqrt(self.recent[RECENT.scatter]))

    def advance(self, time: float, most: float = math.inf) -> None:
        """Predict up to the sample nearest to `time`, over at `most` so many."""
        reach, waiting, self._changed = time + self._half_period, self.waiting, True
        if self.time == -math.inf:
            self.time, self._sample[:] = waiting.popleft()
        following, predict, keep = self._next, self._predict.run, self._used.append
        while waiting and waiting[0][0] <= reach and (most := most - 1) >= 0:
            self.time, following[:] = sample = waiting.popleft()
            keep(sample)
            predict()
            if self.time - self._weighed > REVIEW_PERIOD and self._sums[SUMS.time] > 0:
                self._weighed = self.time
                self._force.run()

    def load(self, time: float, time_variance: float, values: list[float]) -> None:
        """Set the pose that the other calls use: position and quaternion, as they came."""
        _pack_pose(self._pose, 0, time, time_variance, *values)

    def correct(self, heard: bool = True) -> memoryview:
        """Fuse it. Gives whether position and attitude passed, the innovation ratio and delay."""
        self._heard[0] = heard
        self._correct.run()
        return self._verdict

    def present(self, newest: Array) -> None:
        """Put the state at the newest sample into `estimate`."""
        if self._changed:
            self._changed = False
            self._believe.run()
        self._carry_to(newest)

    def review(self, flies: bool, stamped_on_arrival: bool) -> None:
        """Keep a checkpoint, and let the estimate use more of what the motion has shown.

        It `flies` while nothing but the rotors and the air is likely to act on it.
        """
        self._checkpoints.append(self._memory.copy())
        kernel, self._force["flies"][0] = self._believe, flies
        kernel["jitters"][0] = stamped_on_arrival
        self._noise += NOISE_SHARE * (min(self.sample[SAMPLE.accel_noise], 1.0) - self._noise)
        kernel["noise"][0] = max(kernel["noise"][0], self._noise)  # the most that has lasted
        kernel.run()
        kernel["holds"][:] += RELEASE_SHARE * (kernel["earned_holds"] - kernel["holds"])
        self._frame.run()
        self._changed = True

    def rewind(self, time: float) -> None:
        """Go back to a checkpoint before `time`, or the oldest, and forget the poses since."""
        self._memory[:], used, self._changed = self._checkpoint(time), self._used, True
        self.time = self._weighed = float(self._memory[_TIME])
        while used and used[-1][0] > self.time:
            self.waiting.appendleft(used.pop())

    def unlearn(self, time: float) -> None:
        """Go back likewise, but only in what is constant. Regain the pose after this."""
        known, constants = _MEMORY.split(self._checkpoint(time)), slice(MEAN.velocity.stop, None)
        self.mean[constants], self._triangle[:] = known["mean"][constants], known["covariance"]

    def seen_pose(self) -> tuple[Array, Array]:
        """The body's position and attitude by the loaded pose and the keys alone."""
        self._body_pose.run()
        return self._body_pose["seen_position"].copy(), self._body_pose["seen_attitude"].copy()

    def expected_attitude(self) -> Array:
        """The attitude that `seen_pose` should have given."""
        self._body_pose.run()
        return self._body_pose["expected_attitude"].copy()

    @property
    def pose_time(self) -> float:
        """The loaded pose's stamp, on the IMU's clock."""
        return float(self._pose[POSE.time])

    def start(self, speed_sigma: float, position_sigma: float, attitude_sigma: float) -> None:
        """Forget everything but that pose, and take the velocity as zero. Sigmas are in SI."""
        keys, tilt = self._config, math.radians(self._config.mounting_sigma_deg)
        self.mean[:], self.recent[:], self._sums[:] = self._first_mean, 0.0, 0.0
        self._checkpoints.clear()
        sigmas = force.SIGMAS + ERROR.pack(
            gyro_bias=keys.gyro_bias_sigma,
            accel_bias=keys.accel_bias_sigma,
            gyro_gain=keys.imu_scale_error,
            accel_gain=keys.imu_scale_error,
            marker_offset=keys.mounting_sigma,
            marker_turn=tilt,
            thrust_axis=tilt,
            gust=force.FIRST_GUST,
            centre=keys.mounting_sigma,
            latency=ekf.LATEST,
        )
        self._triangle[:] = kalman.of_sigmas(sigmas)
        self.regain_attitude(attitude_sigma)
        self.regain_position(position_sigma, speed_sigma)

    def regain_position(self, sigma: float, speed_sigma: float) -> None:
        """Jump to that pose's position, give or take [m], and doubt the velocity [m/s]."""
        self._body_pose.run()
        self.mean[MEAN.position] = self._body_pose["position"]
        # The unknown velocity has moved the body between the pose and the filter's sample.
        since = self.time + self.mean[MEAN.delay] - self._pose[POSE.time]
        speed = math.hypot(*self.mean[MEAN.velocity]) + speed_sigma
        jitter = speed * math.sqrt(self._pose[POSE.time_variance])
        self._forget(ERROR.position, math.hypot(sigma, jitter))
        self.allow(
            *(ERROR.pack(position=since * axis, velocity=axis) for axis in speed_sigma * np.eye(3))
        )

    def regain_attitude(self, sigma: float) -> None:
        """Jump to that pose's attitude, give or take [rad]."""
        self._body_pose.run()
        self.mean[MEAN.attitude] = self._body_pose["attitude"]
        self._forget(ERROR.attitude, sigma)

    def doubt_delay(self, sigma: float, lag_sigma: float = 0.0) -> None:
        """Allow that the poses, and so the whole state, have been shifted in time by `sigma` [s].

        And that the gyro trails the accelerometer, and not the poses, by `lag_sigma`.
        """
        self._body_pose.run()
        shift = self._body_pose["time_shift"]
        blur = SHIFT_BLUR * sigma * math.hypot(*shift[ERROR.velocity])
        lag = ERROR.pack(attitude=-shift[ERROR.attitude], gyro_lag=1.0)
        blurs = (ERROR.pack(velocity=axis) for axis in blur * np.eye(3))
        self.allow(sigma * shift, lag_sigma * lag, *blurs)

    def step_clock(self, change: float, sigma: float) -> None:
        """From now on the poses' delay is longer by `change`, give or take [s]."""
        step = ERROR.pack(position=-self.mean[MEAN.velocity], slip=1, delay=1, latency=1)
        self.mean[[MEAN.slip, MEAN.delay, MEAN.latency]] += change
        self.allow(sigma * step, ERROR.pack(latency=sigma))

    def allow(self, *errors: Array) -> None:
        """Allow for these errors, each of one standard deviation."""
        for error in errors:
            self._triangle += error[ekf.TRIANGLE[0]] * error[ekf.TRIANGLE[1]]
        self._changed = True

    def _checkpoint(self, time: float) -> Array:
        checkpoints = self._checkpoints
        while len(checkpoints) > 1 and checkpoints[-1][_TIME] > time:
            checkpoints.pop()
        return checkpoints[-1] if checkpoints else self._memory

    def _forget(self, part: slice, sigma: float) -> None:
        matrix = self.covariance
        matrix[part, :] = matrix[:, part] = self.recent[RECENT.lean] = 0.0
        matrix[part, part] = np.eye(3) * sigma**2
        self._triangle[:], self._changed = matrix[ekf.TRIANGLE], True
