"""Finds the centre of gravity and the thrust axis, and moves the estimate to them.

The filter relates the IMU to the markers, but neither to the airframe. Two facts do. Sideways, the
centre of gravity feels only drag, so a side force that grows with the thrust is a tilt of the
thrust axis. And turning pushes an IMU by as much as it lies off the centre of gravity.
"""

import math
from functools import cache

import casadi
import numpy as np
from casadi import DM, SX, diag, fmax, if_else, sqrt, sumsqr, vertcat

from agile_control.config.schema import Config
from agile_control.core.codegen import Kernel, function, symbols
from agile_control.core.messages import Array
from agile_control.core.messages.fields import IDENTITY
from agile_control.core.model import GRAVITY, kalman, quaternion
from agile_control.core.model.filters import butterworth, clip
from agile_control.core.model.layout import Layout
from agile_control.estimation.ekf import telling
from agile_control.estimation.filters.readout import doubt
from agile_control.estimation.inertial import swing
from agile_control.estimation.layouts import ERROR, ESTIMATE, MEAN, SMOOTHED
from agile_control.estimation.sensors import mounting

CUTOFF = 6.0  # Hz; every signal passes the same filter, so their delays match
EVIDENCE = 2.0  # sigmas from the keys at which a lesson half counts
SETTLING_TIME = 0.5  # s in which the estimate moves to what has been learned
FURTHEST = 3.0  # times the mounting's uncertainty
TELLING_TURNING = 2.0  # rad/s^2; less could be the gyro's noise
GAIN_BLUR = 0.02  # of the thrust; the gain also stands in for the lift and the drag
SURPRISE = 2.0  # sigmas; a larger miss is a blow or a gust, and counts ever less

# The thrust axis [rad] in the markers' body frame, and the centre of gravity [m] from the IMU's.
# The others keep those two from being blamed for what the air does.
STATES = Layout(
    tilt=2, centre=3, drag=3, growing_drag=2, lift=1, gain=1, thrust_lag=1, wind=2, rest=3
)
SPREAD = STATES.pack(drag=0.5, growing_drag=(0.2, 0.02), lift=0.01, gain=0.3, thrust_lag=0.003)
SPREAD += STATES.pack(wind=0.1, rest=0.1)
DRIFT = STATES.pack(drag=0.005, gain=0.005, wind=0.01)  # in a second
REST_TIME = 0.3  # s for which a force that is in no term lasts
REST, REST_BY_SPEED = DM([0.03, 0.03, 0.15]), DM([0.01, 0.01, 0.05])  # its size: m/s^2, and 1/s

SIGNALS = Layout(accel=3, gyro=3, squares=6, velocity=3, thrust=1)
# Where the airframe lies in the markers' body frame.
FRAME = Layout(tilt=2, origin=3)
BODY = Layout(position=3, attitude=4, velocity=3, body_rate=3, specific_force=3)
# These are fields of `State`, too.
SENSORS = Layout(
    gyro_bias=3, accel_bias=3, imu_rotation=4, imu_position=3, marker_rotation=4, marker_position=3
)
_PAIRS = np.tril_indices(3)


def _placed(mean: dict[str, SX], frame: SX) -> tuple[SX, SX, SX]:
    """The airframe's turn and origin in the IMU's body frame, and the markers' turn in it.

    It takes its heading from the IMU, which is bolted to it, while markers are lined up by eye.
    """
    tilted = quaternion.multiply(mean["marker_turn"], vertcat(1, frame[FRAME.tilt] / 2, 0))
    x, y, z = casadi.vertsplit(quaternion.body_z(quaternion.normalised(tilted)))
    turn = quaternion.normalised(vertcat(1 + z, -y, x, 0))
    origin = mean["marker_offset"] + quaternion.rotate(mean["marker_turn"], frame[FRAME.origin])
    return turn, origin, quaternion.multiply(quaternion.conjugate(turn), mean["marker_turn"])


@cache
def body_function() -> casadi.Function:
    """Move an estimate to the airframe, and filter the signals that `learn_function` reads."""
    given = symbols(estimate=ESTIMATE.size, smoothed=SMOOTHED.size, frame=FRAME.size, dt=1)
    given |= symbols(filters=2 * SIGNALS.size, last_rate=3)
    mean, read, mount = (
        ESTIMATE.split(given["estimate"]),
        SMOOTHED.split(given["smoothed"]),
        mounting.Mounting(),
    )
    turn, origin, from_markers = _placed(mean, given["frame"])
    to_body = quaternion.to_matrix(turn).T
    rate, attitude = read["gyro"] - mean["gyro_bias"], mean["attitude"]
    turning = (read["gyro"] - given["last_rate"]) / given["dt"]
    body = BODY.join(
        position=mean["position"] + quaternion.rotate(attitude, mean["marker_offset"]),
        attitude=quaternion.multiply(attitude, turn),
        velocity=mean["velocity"] + quaternion.rotate(attitude, casadi.cross(rate, origin)),
        body_rate=to_body @ rate,
        specific_force=to_body
        @ (read["accel"] - mean["accel_bias"] + swing(rate, turning, origin)),
    )
    sensors = SENSORS.join(
        gyro_bias=to_body @ mean["gyro_bias"],
        accel_bias=to_body @ mean["accel_bias"],
        imu_rotation=quaternion.multiply(quaternion.conjugate(turn), mount.imu_rotation),
        imu_position=to_body @ (mount.imu_position - origin),
        marker_rotation=quaternion.multiply(from_markers, mount.marker_rotation),
        marker_position=quaternion.rotate(
            from_markers, mount.marker_position - given["frame"][FRAME.origin]
        ),
    )
    signals = SIGNALS.join(
        accel=read["accel"],
        gyro=read["gyro"],
        squares=vertcat(*(rate[int(i)] * rate[int(j)] for i, j in zip(*_PAIRS, strict=True))),
        velocity=quaternion.unrotate(attitude, mean["velocity"]),
        thrust=read["thrust"],
    )
    low, filters = butterworth(given["filters"], signals, CUTOFF, given["dt"])
    pace = 2 * casadi.tan(math.pi * CUTOFF * given["dt"]) / given["dt"]
    outputs = {
        "body": body,
        "sensors": sensors,
        "signals": low,
        "slopes": (filters + given["filters"])[: SIGNALS.size] / 2 * pace,
        "next_filters": filters,
        "next_last_rate": read["gyro"],
    }
    return function("airframe_body", given | {"mounting": mount.vector}, outputs)


def _explanation(signals: SX, slopes: SX, mean: dict[str, SX]) -> tuple[SX, SX]:
    """The specific force less the rotors' thrust, in the markers' frame, and its regressors."""
    low, slope = SIGNALS.split(signals), SIGNALS.split(slopes)
    to_markers = quaternion.to_matrix(mean["marker_turn"]).T
    force, flow = to_markers @ (low["accel"] - mean["accel_bias"]), to_markers @ low["velocity"]
    squares = kalman.unpacked(low["squares"], 3)
    pushing = casadi.skew(telling(slope["gyro"], TELLING_TURNING))
    pushing += squares - casadi.trace(squares) * SX.eye(3)
    load, edgewise = sqrt(fmax(force[2], 0) / GRAVITY), vertcat(flow[0], flow[1], 0)
    to_world = quaternion.to_matrix(quaternion.multiply(mean["attitude"], mean["marker_turn"]))
    up = DM([0, 0, 1])
    columns = {
        "tilt": force[2] * DM([[0, 1], [-1, 0], [0, 0]]),
        "centre": -to_markers @ pushing,
        "drag": -diag(flow),
        "growing_drag": -casadi.horzcat(flow * (load - 1), flow * casadi.norm_2(flow)),
        "lift": up * sumsqr(edgewise),
        "gain": up * low["thrust"],
        "thrust_lag": up * slope["thrust"],
        "wind": to_world.T[:, :2],
        "rest": SX.eye(3),
    }
    return force - up * low["thrust"], casadi.horzcat(*(columns[name] for name in STATES.sizes))


@cache
def learn_function() -> casadi.Function:
    """One step of a Kalman filter on the accelerometer, and the frame to use after it."""
    given = symbols(signals=SIGNALS.size, slopes=SIGNALS.size, mean=MEAN.size, sigmas=ERROR.size)
    given |= symbols(states=STATES.size, covariance=STATES.size**2, frame=FRAME.size)
    given |= symbols(noise=1, interval=1, has_thrust=1, furthest=FRAME.size)
    mean, interval = MEAN.split(given["mean"]), given["interval"]
    measured, regressors = _explanation(given["signals"], given["slopes"], mean)

    kept, growth = SX.ones(STATES.size), SX(DM(DRIFT**2)) * interval
    kept[STATES.rest] = casadi.exp(-interval / REST_TIME)
    rest = REST + REST_BY_SPEED * casadi.norm_2(mean["velocity"])
    growth[STATES.rest] = rest**2 * (1 - kept[STATES.rest] ** 2)
    states = kept * given["states"]
    covariance = kalman.symmetric(casadi.reshape(given["covariance"], STATES.size, -1))
    covariance = diag(kept) @ covariance @ diag(kept) + diag(growth)

    rows, noise = casadi.sparsify(regressors), given["noise"] / interval + 1e-3
    heard = vertcat(1, 1, given["has_thrust"])
    states, covariance, *_ = kalman.update(
        states, covariance, rows, measured - rows @ states, noise, used=heard, outlier=SURPRISE
    )

    origin = states[STATES.centre] - mean["marker_offset"]
    variances = diag(covariance)
    learned = FRAME.join(
        tilt=states[STATES.tilt], origin=quaternion.unrotate(mean["marker_turn"], origin)
    )
    variance = FRAME.join(
        tilt=variances[STATES.tilt],
        origin=variances[STATES.centre] + given["sigmas"][ERROR.marker_offset] ** 2,
    )
    target = clip(
        learned * (1 - doubt(learned, variance, EVIDENCE)), -given["furthest"], given["furthest"]
    )
    frame = given["frame"] + interval / (interval + SETTLING_TIME) * (target - given["frame"])
    sound = sumsqr(states) + sumsqr(frame) < casadi.inf
    outputs = {
        "next_states": if_else(sound, states, given["states"]),
        "next_covariance": if_else(sound, casadi.vec(covariance), given["covariance"]),
        "next_frame": if_else(sound, frame, given["frame"]),
    }
    return function("airframe_learn", given, outputs)


class Airframe:
    """Call `body` at each sample, and `learn` about 20 times a second in free flight."""

    def __init__(self, config: Config) -> None:
        settings = config.estimator
        offset, tilt = settings.mounting_sigma, math.radians(settings.mounting_sigma_deg)
        covariance = np.diag((SPREAD + STATES.pack(tilt=tilt, centre=offset)) ** 2).ravel()
        self._body = Kernel(
            body_function(),
            dt=np.array([1 / config.sample_rate]),
            mounting=mounting.pack(settings),
            body=BODY.pack(attitude=IDENTITY),
        )
        self._learn = Kernel(
            learn_function(),
            signals=self._body["signals"],
            slopes=self._body["slopes"],
            covariance=covariance,
            frame=self._body["frame"],
            furthest=FURTHEST * FRAME.pack(tilt=tilt, origin=offset),
        )
        self._smoothed = self._body["smoothed"]
        # Works out `vectors` from the filter's estimate and the newest readings.
        self.body = self._body.taking("estimate", "smoothed")
        self._run_learn = self._learn.taking("mean", "sigmas", "noise", "interval", "has_thrust")
        # Views of what `body` works out, named as the fields of `State`.
        self.vectors = BODY.split(self._body["body"]) | SENSORS.split(self._body["sensors"])

    def thrust_gain(self) -> tuple[float, float]:
        """The share by which the thrust exceeds the model's, and its uncertainty."""
        variances = self._learn["covariance"][:: STATES.size + 1]
        sigma = math.hypot(math.sqrt(abs(variances[STATES.gain])), GAIN_BLUR)
        return float(self._learn["states"][STATES.gain]), sigma

    def learn(self, mean: Array, sigmas: Array, noise: float, interval: float) -> None:
        """Take the filter's mean and sigmas, and the accelerometer's squared noise density."""
        self._run_learn(mean, sigmas, noise, interval, self._smoothed[SMOOTHED.has_thrust])
