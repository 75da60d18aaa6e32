"""The navigation filter in a process that has lost the estimator."""

import math

import numpy as np

from agile_control.config.estimator import EstimatorConfig
from agile_control.config.schema import Config
from agile_control.core.messages import State
from agile_control.estimation.external import ExternalEstimator
from agile_control.estimation.filters.navigation import REVIEW_PERIOD, Filter
from agile_control.estimation.layouts import MEAN, MOTION

# It starts from what the estimator had learned. The poses are what is left of a broken state.
_KEYS = EstimatorConfig(
    mounting_sigma=0.003,
    mounting_sigma_deg=0.5,
    mocap_delay_sigma=0,
    accel_bias_sigma=0.05,
    gyro_bias_sigma=0.001,
    position_noise=0.03,
    attitude_noise_deg=10,
)
_SPEED_SIGMA = 0.15  # m/s, of the last state


class Reckoner(ExternalEstimator):
    """Reads the IMU as the estimator did. After `resume_from`, call `reckon` after each `step`."""

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._filter = Filter(config.model_copy(update={"estimator": _KEYS}), self._imu.checked)
        self._carried, self._next_review = np.zeros(3), -math.inf
        self._has_resumed = False

    def configure(self, config: Config) -> None:
        """Take a new vehicle."""
        super().configure(config)
        self._filter.configure(config)

    def follow(self, state: State) -> None:
        """Take the biases and the mounting that the estimator has learned."""
        self.state.gyro_bias[...], self.state.accel_bias[...] = state.gyro_bias, state.accel_bias
        self._imu.remount(state.imu_rotation, state.imu_position)

    def resume_from(self, last: State, age: float) -> None:
        """Go on from the estimator's last state, which is `age` seconds older than the sample."""
        own, kalman = self.state, self._filter
        self.follow(last)
        self._has_resumed = last.pose_age < math.inf
        if not self._has_resumed:
            return
        # The two processes may have mended the board's clock differently.
        time = last.valid_at + own.time - last.time - age
        kalman.time = -math.inf
        kalman.waiting.clear()
        kalman.waiting.extend(self._history)
        kalman.advance(time)
        kalman.load(kalman.time, 0.0, [*last.position, *last.attitude])
        kalman.start(_SPEED_SIGMA, _KEYS.position_noise, math.radians(_KEYS.mounting_sigma_deg))
        for name in ("velocity", "gyro_bias", "accel_bias"):
            kalman.mean[getattr(MEAN, name)] = getattr(last, name)
        kalman.advance(own.time)
        self._carried[:] = kalman.mean[MEAN.position]

    def reckon(self, remnant: State | None) -> None:
        """Bring `state` to the last sample, with what is still a number in a broken one."""
        own, kalman = self.state, self._filter
        own.pose_age, own.problem = math.inf, ""
        if not self._has_resumed:
            return
        if own.time > kalman.time:
            kalman.waiting.append(self._history[-1])
            kalman.advance(own.time)
        if remnant is None:
            self._carried[:] = own.position
        elif np.isfinite(remnant.position).all():
            self._carried[:] = remnant.position + own.velocity * (own.stamp - remnant.stamp)
        else:
            self._carried += remnant.velocity * self._period
        if own.time >= self._next_review:
            self._next_review = own.time + REVIEW_PERIOD
            kalman.review(flies=True, stamped_on_arrival=False)
            if remnant is not None and np.isfinite(self._carried).all():
                kalman.load(own.time, 0.0, [*self._carried, *own.attitude])
                kalman.correct()
        kalman.present()
        self._estimate[: MOTION.size] = kalman.estimate[: MOTION.size]
