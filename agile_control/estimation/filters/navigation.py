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
from agile_control.estimation.inertial import History, Motion
from agile_control.estimation.layouts import ERROR, ESTIMATE, MEAN, POSE, RECENT, SAMPLE, SUMS
from agile_control.estimation.sensors import mounting
from agile_control.estimation.sensors.imu import force
from agile_control.estimation.sensors.imu.front_end import Checked
from agile_control.estimation.sensors.mocap import arrival, measurement

REVIEW_PERIOD = 0.05  # s between the slow parts of the work
MEMORY_TIME = 4.0  # s by which it can go back
SHIFT_BLUR = 0.2  # of a change of velocity that is worked out from the vehicle's model

_MEMORY = Layout(
    mean=MEAN.size,
    covariance=kalman.size(ERROR.size),
    sample=SAMPLE.size,
    recent=RECENT.size,
    sums=SUMS.size,
)
_TIME = _MEMORY.sample.start + SAMPLE.time
_pack_pose = struct.Struct(f"{POSE.size}d").pack_into


class Filter:
    """Append samples to `waiting`. `advance` to a pose's time, `load` it, then `correct`.

    `present` gives the `estimate` at the `newest` sample, and `body` moves it to the airframe.
    """

    def __init__(self, config: Config, newest: Checked) -> None:
        self._config = keys = config.estimator
        self._half_period, self._memory = 0.5 / config.sample_rate, _MEMORY.pack()
        parts = _MEMORY.split(self._memory)
        self.mean, self._triangle = parts["mean"], parts["covariance"]
        self._recent, self._sums = parts["recent"], parts.pop("sums")
        delay = keys.mocap_delay - keys.imu_delay
        known = {"attitude": IDENTITY, "marker_turn": IDENTITY, "delay": delay}
        self.mean[:] = self._first_mean = MEAN.pack(**known)
        self.estimate = ESTIMATE.pack(**known)
        self.time = self._force_due = -math.inf  # s: where the mean holds; the force's next turn
        self.waiting: History = deque()
        self._used: History = deque(maxlen=round(MEMORY_TIME * config.sample_rate))
        self._checkpoints: deque[Array] = deque(maxlen=round(MEMORY_TIME / REVIEW_PERIOD))
        self._changed = True
        shared = parts | {"tuning": np.array([*ekf.tuning(keys).values()], float)}
        self._bind_steps(shared)
        self._bind_readout(shared, newest)
        self.configure(config)

    def _bind_steps(self, shared: dict[str, Array]) -> None:
        predict = Kernel(ekf.predict_function(), **shared, sums=self._sums)
        summed = {name: predict[name] for name in ("drift", "noise")}
        self._predict, self._next = predict.run, predict["next"].data.cast("B")
        self._spread = Kernel(ekf.spread_function(), **shared, **summed).run
        self._force = Kernel(force.force_function(), **shared, sums=self._sums)
        seen = shared | {"pose": POSE.pack(), "mounting": mounting.pack(self._config)}
        self._correct = Kernel(measurement.correct_function(), **seen)
        self._body_pose = Kernel(measurement.body_pose_function(), **seen)
        # The body's position and attitude by the loaded pose and the keys alone, and what that
        # attitude should have been.
        self.seen = self._body_pose.taking(giving="seen_position seen_attitude expected_attitude")
        # Fuses the poses' age on arrival [s], given its variance and the clock's largest step.
        age = Kernel(arrival.arrival_function(), **shared)
        self.take_age = age.taking("age", "variance", "largest_step")
        self.position_innovation = self._correct["position_innovation"]
        self.attitude_innovation = self._correct["attitude_innovation"]
        self._sample, self._pose = shared["sample"].data.cast("B"), seen["pose"].data
        self._verdict, self._heard = self._correct["verdict"].data, self._correct["heard"].data

    def _bind_readout(self, shared: dict[str, Array], newest: Checked) -> None:
        keys, holds = self._config, np.ones(readout.HOLDS.size)
        believe = Kernel(readout.believed_function(), **shared, holds=holds)
        present = Kernel(
            readout.present_function(),
            believed=believe["believed"],
            at=believe["at"],
            newest=newest.sample,
            missed_turn=self._correct["missed_turn"],
            imu_delay=np.array([keys.imu_delay]),
            estimate=self.estimate,
        )
        body = Kernel(
            readout.body_function(),
            estimate=self.estimate,
            smoothed=newest.smoothed,
            dt=np.array([2 * self._half_period]),
            mounting=self._correct["mounting"],
            body=readout.BODY.pack(attitude=IDENTITY),
        )
        tilt = math.radians(keys.mounting_sigma_deg)
        furthest = ekf.LIKELY_SIGMAS * readout.FRAME.pack(tilt=tilt, origin=keys.mounting_sigma)
        slow = {"holds": holds, "furthest": furthest, "frame": body["frame"], "body": body["body"]}
        review = Kernel(readout.review_function(), **shared, **slow)
        self._believe, self._carry, self.body = believe.run, present.run, body.run
        self._review = review.taking("jitters", giving="delay_sigma")
        # Standard deviations at the last review: of the delay [s], and of a pose [m and rad]
        self.delay_sigma, self.pose_noise = 0.0, review["pose_noise"]
        # Views of the results, named as the fields of `State`.
        self.vectors = readout.BODY.split(body["body"]) | readout.SENSORS.split(body["sensors"])
        self.vectors |= {f"{name}_sigma": review[f"{name}_sigma"] for name in Motion._fields}

    def configure(self, config: Config) -> None:
        """Take a new vehicle."""
        self._force["vehicle"][:] = vehicle.pack(config.vehicle)

    @property
    def covariance(self) -> Array:
        """A copy, laid out as `ERROR`. It holds at `time`."""
        return self._triangle[ekf.UNPACKED]

    @property
    def sigmas(self) -> Array:
        """The standard deviation of each error."""
        return np.sqrt(np.abs(self.covariance.diagonal()))

    @property
    def age(self) -> float:
        """The least that the poses' stamps have on arrival [s]."""
        return float(self.mean[MEAN.latency] - self.mean[MEAN.delay])

    def advance(self, time: float) -> None:
        """Predict up to the sample nearest to `time`."""
        reach, waiting, self._changed = time + self._half_period, self.waiting, True
        if self.time == -math.inf:
            self.time, self._sample[:] = waiting.popleft()
        following, predict, keep, now = self._next, self._predict, self._used.append, self.time
        while waiting and waiting[0][0] <= reach:
            now, following[:] = sample = waiting.popleft()
            keep(sample)
            predict()
            if now > self._force_due and self._sums[SUMS.time] > 0:
                self._force_due = now + REVIEW_PERIOD
                self._spread()
                self._force.run()
        self._spread()
        self.time = now

    def load(self, time: float, time_variance: float, values: list[float]) -> None:
        """Set the pose that the other calls use: position and quaternion, as they came."""
        _pack_pose(self._pose, 0, time, time_variance, *values)

    def correct(self, heard: bool = True) -> memoryview:
        """Fuse it. Gives whether position and attitude passed, the innovation ratio and delay."""
        self._heard[0] = heard
        self._correct.run()
        return self._verdict

    def present(self) -> None:
        """Put the state at the newest sample into `estimate`."""
        if self._changed:
            self._changed = False
            self._believe()
        self._carry()

    def review(self, flies: bool, stamped_on_arrival: bool) -> None:
        """Keep a checkpoint, and let the estimate use more of what the motion has shown.

        It `flies` while nothing but the rotors and the air is likely to act on it.
        """
        self._checkpoints.append(self._memory.copy())
        self._force["flies"][0], self._changed = flies, True
        self.delay_sigma = self._review(stamped_on_arrival)

    def rewind(self, time: float) -> None:
        """Go back to a checkpoint before `time`, or the oldest, and forget the poses since."""
        self._memory[:], used, self._changed = self._checkpoint(time), self._used, True
        self.time = float(self._memory[_TIME])
        self._force_due = self.time + REVIEW_PERIOD
        while used and used[-1][0] > self.time:
            self.waiting.appendleft(used.pop())

    def unlearn(self, time: float) -> None:
        """Go back likewise, but only in what is constant. Regain the pose after this."""
        known, constants = _MEMORY.split(self._checkpoint(time)), slice(MEAN.velocity.stop, None)
        self.mean[constants], self._triangle[:] = known["mean"][constants], known["covariance"]

    @property
    def pose_time(self) -> float:
        """The loaded pose's stamp, on the IMU's clock."""
        return float(self._pose[POSE.time])

    def start(self, speed_sigma: float, position_sigma: float, attitude_sigma: float) -> None:
        """Forget everything but that pose, and take the velocity as zero. Sigmas are in SI."""
        keys, tilt = self._config, math.radians(self._config.mounting_sigma_deg)
        self.mean[:], self._recent[: RECENT.forces.start], self._sums[:] = self._first_mean, 0, 0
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
        matrix[part, :] = matrix[:, part] = self._recent[RECENT.lean] = 0.0
        matrix[part, part] = np.eye(3) * sigma**2
        self._triangle[:], self._changed = matrix[ekf.TRIANGLE], True
