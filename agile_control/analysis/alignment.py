"""A first look at whether a log's IMU and poses tell the same story: units, axes and delay."""

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from agile_control.analysis.sensor_log import SensorLog
from agile_control.config.estimator import EstimatorConfig
from agile_control.core.codegen import Kernel
from agile_control.core.messages import Array
from agile_control.core.model import GRAVITY
from agile_control.estimation.faults import hypotheses, residuals, sequential
from agile_control.estimation.faults.spans import STRIDE
from agile_control.estimation.layouts import SAMPLE
from agile_control.logs.series import means, quaternions, secant

_SPAN = 0.1  # s over which a turn is measured
_DELAYS = np.arange(-0.25, 0.2501, 0.005)  # s
_MOST_TURNS = 5000  # of a long log
_LEAST_TURNING = 0.3  # rad/s; below this, the poses' noise hides the motion
_LEAST_SECOND_AXIS = 0.01  # share of the turning that must be about another axis than the main one
GROSS_TURN = math.radians(15)
_GROSS_SCALE = 1.3
_SPANS = 60  # of a log, on which the hypotheses are ranked
_TIMING = 0.005  # s, the error of a stamp and of the delay that was found
_LATE = 0.03  # s beyond `estimator.mocap_delay`
_DEGREE = math.pi / 180


@dataclass(frozen=True)
class Alignment:
    """What takes the IMU's readings to SI units, and how the sensors sit, to a few degrees."""

    accel_scale: float
    gyro_scale: float
    imu_rotation: Rotation  # IMU to body
    markers_in_imu: Rotation  # markers to IMU
    delay: float  # s, of the poses
    mended: list[str]  # what differs from the configuration, and is allowed for here
    faults: list[str]  # what is wrong beyond that

    def in_si_units(self, log: SensorLog) -> SensorLog:
        """The log with its readings scaled."""
        return replace(log, accel=log.accel * self.accel_scale, gyro=log.gyro * self.gyro_scale)


def rotation_of(angles_deg: tuple[float, float, float]) -> Rotation:
    """The rotation of a key such as `estimator.imu_rotation_deg`."""
    return Rotation.from_euler("xyz", angles_deg, degrees=True)


def angles_of(rotation: Rotation) -> Array:
    """The opposite [deg]."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # at 90 degrees of pitch, any split of roll and yaw will do
        return np.asarray(rotation.as_euler("xyz", degrees=True))


def align(log: SensorLog, config: EstimatorConfig) -> Alignment:
    """What the motion does not show is taken from `config`."""
    mended, faults = [], []
    imu = rotation_of(config.imu_rotation_deg)
    markers = rotation_of(config.marker_rotation_deg if log.has_markers else (0, 0, 0))
    relative, delay = imu.inv() * markers, config.mocap_delay * log.has_markers
    accel_scale = gyro_scale = 1.0
    if turns := _turns(log):
        by_poses, by_gyro, found_delay = turns
        gain = float(np.median(np.linalg.norm(by_gyro, axis=1) / np.linalg.norm(by_poses, axis=1)))
        if _is_near(gain * _DEGREE):
            gyro_scale = _DEGREE
            mended.append("The gyro reads in deg/s, not in rad/s.")
        elif not _is_near(gain):
            faults.append(
                f"The gyro reads {gain:.3g} times the poses' rate of turn: check its unit."
            )
        if abs(found_delay - delay) > _LATE and log.shares_clock:
            mended.append(
                f"The poses are stamped {1e3 * found_delay:.0f} ms after the IMU feels the same"
                f" motion, and estimator.mocap_delay is {1e3 * delay:.0f} ms."
            )
        delay, turn = found_delay, _best_rotation(by_gyro / gain, by_poses) if gain else None
        if turn is not None and np.linalg.det(turn) < 0:
            faults.append(
                "The gyro turns as the poses' mirror image does: an axis of one has the wrong"
                " sign, or the quaternions are inverted or not in the order w, x, y, z."
            )
        elif turn is not None and _angle(Rotation.from_matrix(turn), relative) > GROSS_TURN:
            relative = Rotation.from_matrix(turn)

    size = float(np.linalg.norm(_felt_gravity(log, relative, delay)))
    # A short log may end at another velocity than it began with. The poses' unit is in doubt too.
    velocity = secant(log.pose_time, log.positions, _SPAN)
    mean = (velocity[-1] - velocity[0]) / np.ptp(log.pose_time) + [0, 0, GRAVITY]
    is_si = _is_near(size / GRAVITY) or _is_near(size / float(np.linalg.norm(mean)))
    if not is_si and (_is_near(size) or _is_near(size * GRAVITY / float(np.linalg.norm(mean)))):
        accel_scale = GRAVITY
        mended.append("The accelerometer reads in g, not in m/s^2.")
    elif not is_si and not faults:
        faults.append(
            f"The accelerometer gives gravity as {size:.3g} m/s^2: check its unit and its axes,"
            " and that gravity has not been taken out."
        )
    thrust = np.median(log.accel[log.flying if log.flying.any() else slice(None)], axis=0)
    imu, remarks = _upright_imu(thrust, imu, markers, relative, faults)
    found = Alignment(accel_scale, gyro_scale, imu, relative, delay, mended + remarks, faults)
    if not faults and (left := _ranked_faults(found.in_si_units(log), found, config)):
        # The turn that was found may only have been one fault's disguise.
        keyed = rotation_of(config.imu_rotation_deg)
        plain = replace(
            found, imu_rotation=keyed, markers_in_imu=keyed.inv() * markers, mended=mended
        )
        if remarks and (cause := _ranked_faults(plain.in_si_units(log), plain, config)):
            return replace(plain, faults=cause)
        faults += left
    return found


def _is_near(ratio: float) -> bool:
    return 1 / _GROSS_SCALE < ratio < _GROSS_SCALE


def _angle(one: Rotation, other: Rotation) -> float:
    return float((one * other.inv()).magnitude())


def _turns(log: SensorLog) -> tuple[Array, Array, float] | None:
    """Rates of turn by the poses and by the gyro, each in its own frame, and the poses' delay."""
    starts = np.unique(np.searchsorted(log.pose_time, np.arange(0, log.pose_time[-1], _SPAN / 2)))
    ends = np.searchsorted(log.pose_time, log.pose_time[starts] + _SPAN)
    rows = np.flatnonzero(ends < len(log.pose_time))[:: len(ends) // _MOST_TURNS + 1]
    starts, ends = starts[rows], ends[rows]
    if len(starts) < 20:
        return None
    first, last = log.pose_time[starts], log.pose_time[ends]
    by_poses = (log.attitudes[starts].inv() * log.attitudes[ends]).as_rotvec()
    by_poses /= (last - first)[:, None]
    sizes = np.linalg.norm(by_poses, axis=1)
    if (most := np.quantile(sizes, 0.9)) < _LEAST_TURNING:
        return None
    by_gyro = means(
        first - _DELAYS[:, None], last - _DELAYS[:, None], log.time + log.period / 2, log.gyro
    )
    usual = sizes < 3 * most

    def explained(rates: Array) -> float:
        matched = np.linalg.svd(rates.T @ by_poses[usual], compute_uv=False).sum()
        return float(matched / max(np.linalg.norm(rates), 1e-9))

    best = np.argmax([explained(rates[usual]) for rates in by_gyro])
    brisk = usual & (sizes > 0.4 * most) & (last - first < 2 * _SPAN)
    return (by_poses[brisk], by_gyro[best, brisk], _DELAYS[best]) if brisk.sum() >= 10 else None


def _best_rotation(targets: Array, vectors: Array) -> Array | None:
    """The rotation or reflection from `vectors` to `targets`; None if they all share one axis."""
    weights = np.ones(len(vectors))
    for _ in range(3):
        left, sizes, right = np.linalg.svd((targets * weights[:, None]).T @ vectors)
        # With turning about two axes only, a mirror image fits as well as the truth.
        if sizes[2] < _LEAST_SECOND_AXIS * sizes[0] / 10:
            left[:, 2] *= np.linalg.det(left @ right)
        misses = np.linalg.norm(targets - vectors @ (left @ right).T, axis=1)
        weights = 1 / (1 + (misses / (3 * np.median(misses) + 1e-9)) ** 2)
    return np.asarray(left @ right) if sizes[1] > _LEAST_SECOND_AXIS * sizes[0] else None


def _felt_gravity(log: SensorLog, markers_in_imu: Rotation, delay: float) -> Array:
    """The accelerometer's mean in the world frame, in which the vehicle's own motion cancels."""
    rows = np.minimum(np.searchsorted(log.pose_time, log.time + delay), len(log.pose_time) - 1)
    near = np.abs(log.pose_time[rows] - delay - log.time) < _SPAN
    world = (log.attitudes * markers_in_imu.inv())[rows[near]].apply(log.accel[near])
    return np.asarray(world.mean(axis=0))


def _upright_imu(
    thrust: Array, imu: Rotation, markers: Rotation, relative: Rotation, faults: list[str]
) -> tuple[Rotation, list[str]]:
    """The IMU's rotation in the body, in which a multirotor feels its thrust along z."""

    def is_upright(rotation: Rotation) -> bool:
        return bool(rotation.apply(thrust)[2] > math.cos(2 * GROSS_TURN) * np.linalg.norm(thrust))

    def advice(sensor: str, rotation: Rotation) -> str:
        angles = ", ".join(f"{angle:.0f}" for angle in np.round(angles_of(rotation)) + 0.0)
        return f"estimator.{sensor}_rotation_deg should be about [{angles}]"

    by_markers = markers * relative.inv()
    turn = math.degrees(_angle(by_markers, imu))
    if is_upright(imu):
        if turn < math.degrees(GROSS_TURN):
            return imu, []
        other = f", or else {advice('imu', by_markers)}" if is_upright(by_markers) else ""
        return imu, [
            f"The markers and the IMU are turned by {turn:.0f} degrees against each other:"
            f" {advice('marker', imu * relative)}{other}."
        ]
    inverted = imu.apply(thrust)[2] < -0.5 * np.linalg.norm(thrust)
    how = "upside down" if inverted else "on its side"
    if is_upright(by_markers):
        return by_markers, [f"The IMU is {how}: {advice('imu', by_markers)}."]
    faults.append(
        f"The IMU is {how}: it does not feel the thrust along the body's z. Set"
        " estimator.imu_rotation_deg, which is [180, 0, 0] for forward, right, down, and"
        " estimator.marker_rotation_deg too if the poses' body frame is the same."
    )
    return imu, []


def _ranked_faults(log: SensorLog, found: Alignment, config: EstimatorConfig) -> list[str]:
    """What the flight's test and its hypotheses make of the whole log, once it is mended."""
    starts = np.linspace(log.time[0], log.time[-1], _SPANS) + found.delay
    rows = [np.searchsorted(log.pose_time, starts)]
    for _ in range(2):
        rows.append(
            np.searchsorted(log.pose_time, log.pose_time.take(rows[-1], mode="clip") + STRIDE)
        )
    spans = np.unique(np.transpose(rows)[rows[-1] < len(log.pose_time)], axis=0)
    if not len(spans := spans[log.pose_time[spans[:, -1]] - found.delay < log.time[-1]]):
        return []
    attitudes = log.attitudes * (found.imu_rotation * found.markers_in_imu).inv()
    poses = np.column_stack([log.pose_time, log.positions, quaternions(attitudes)])
    times = log.pose_time[spans] - found.delay
    after = np.searchsorted(log.time, times).clip(1)
    knots = _knots(log, found.imu_rotation)[after[..., None] + (-1, 0)]
    noise = config.position_noise, math.radians(config.attitude_noise_deg), _TIMING, _TIMING
    kernel = Kernel(residuals.residuals_function(), spread=np.array(noise), doubt=np.ones(1))
    candidates = hypotheses.Candidates(
        residuals.FAULT.sizes.keys() - {"lateness", "rotors", "spin"}
    )

    def judged(fault: Array) -> dict[str, Array]:
        kernel["fault"][:] = fault
        return kernel.over_rows(len(spans), poses=poses[spans], times=times, knots=knots)

    test, highest = sequential.Cusum(2, sequential.threshold(STRIDE)), 0.0
    for squares in judged(candidates.faults[0])["squares"]:
        test.add(sequential.evidence(squares, axes=3))
        highest = max(highest, *test.sums)
    if highest <= test.limit:
        return []
    costs = np.array([np.nansum(judged(fault)["cost"]) for fault in candidates.faults])
    fitting = candidates.rank(costs)
    # A log that is only rough fits no fault of a known shape, and is still worth a fit.
    is_shaped = all(one.hypothesis.is_shaped for one in fitting)
    if not is_shaped or costs[0] - fitting[0].cost < len(spans):
        return []
    words = hypotheses.in_words(fitting)
    return [f"{words[0].upper()}{words[1:]}."]


def _knots(log: SensorLog, imu_rotation: Rotation) -> Array:
    """Each sample with its track, as the flight's front end would give it."""
    gyro, accel = imu_rotation.apply(log.gyro), imu_rotation.apply(log.accel)
    turns = Rotation.from_rotvec(gyro * log.period)
    for shift in 2 ** np.arange((len(turns) - 1).bit_length()):  # a running product, by doubling
        turns[shift:] = turns[:-shift] * turns[shift:]
    velocity = np.cumsum(turns.apply(accel), axis=0) * log.period
    track = np.cumsum(velocity, axis=0) * log.period, quaternions(turns), velocity
    knots = np.zeros((len(turns), residuals.KNOT.size))
    knots[:, SAMPLE.time], knots[:, SAMPLE.gyro] = log.time, gyro
    knots[:, SAMPLE.track] = np.hstack(track)
    knots[:, SAMPLE.accel_noise] = np.diff(accel, axis=0).var() / 2 * log.period
    return knots
