"""Once poses and IMU disagree: which of them is wrong, and the likely cause."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agile_control.core.messages import Array
from agile_control.core.messages.state import Witness
from agile_control.core.model import GRAVITY, quaternion
from agile_control.estimation.layouts import MOTION, SAMPLE

STRIDE = 2  # looks between the poses that are differenced
RATE_WEIGHT = 3.0  # m/s^2 of acceleration that count as much as 1 rad/s
EXPLAINED = 0.35  # of the misfit, left by a cause that is named
STILL = 0.15  # of the IMU's squared motion, shown by poses that stand still
# Early in a take-off the poses' noise outweighs that share, but a parked body stays within these.
PARKED, PARKED_TURN = 0.005, math.radians(1)  # m and rad
WRONG_SCALE, ALIKE = 1.3, 0.45  # of the gyro, or its inverse; and the least correlation for that
SURELY_WRONG_SCALE, SURELY_ALIKE = 1.55, 0.85
LEAST_LATE = 0.08  # s
LONGEST_BACKLOG = 5.0  # s; stamps that are further behind show another clock
LEAST_YAW, AT_REST = math.radians(45), math.radians(2)
YAW_ALIKE, YAW_SCALE = 0.8, 4.0  # a correlation and a ratio; a tilt can double within the latency
ONLY_TURNING = 0.6  # of its limit, below which the change of velocity is not in dispute

OTHER_BODY = (
    "the mocap's poses stand still while the IMU feels motion: it may be streaming another rigid"
    " body, or its poses may be very late"
)
JUMPED = (
    "the mocap's poses jumped away, and the IMU felt no such move: it may be streaming another"
    " rigid body"
)
TURNED = (
    "the mocap's poses move in other directions than the IMU feels, so a frame is wrong: check"
    " estimator.marker_rotation_deg, estimator.mocap_up_axis and estimator.imu_rotation_deg, and"
    " that the attitude is not inverted"
)
UNEXPLAINED = (
    "the mocap's poses contradict the IMU: check which rigid body it streams, its frame and its"
    " latency, and estimator.imu_rotation_deg"
)
YAWED = (
    "the IMU and the mocap's rigid body face different ways, so a frame is wrong: check the yaw of"
    " estimator.imu_rotation_deg and estimator.marker_rotation_deg, and that the attitude is not"
    " inverted"
)
VAGUE = OTHER_BODY, JUMPED, UNEXPLAINED  # these give way to a sign that the poses are late
LASTING = TURNED, YAWED, UNEXPLAINED  # these do not go away by themselves
BAD_GYRO = "the gyro contradicts the poses and the accelerometer: check its scale and its mounting"
BAD_ACCEL = "the accelerometer contradicts the poses and the rotor speeds: check the board"
WEAK_ACCEL = (
    "the accelerometer feels less thrust than the poses show: it may clip behind the board's"
    " filter, so check the vibration"
)
STUCK = {
    Witness.GYRO: "the gyro is stuck on one value: check the board",
    Witness.ACCELEROMETER: "the accelerometer is stuck on one value: check the board",
    Witness.ROTOR_SPEEDS: "a rotor's speed reading is stuck on one value: check its ESC",
}

_side_by_side = quaternion.on_numbers(quaternion.to_matrix, 4)  # a matrix for each column


class Look(NamedTuple):
    """What the three witnesses said at one time."""

    stamp: float  # these three are by the mocap alone
    position: Array
    attitude: Array
    sample: Array  # the IMU's, at that pose's time
    believed_attitude: Array
    thrust: float  # m/s^2, by the rotor speeds; NaN without them


class Verdict(NamedTuple):
    """The witness not to believe, and why."""

    witness: Witness
    reason: str
    lateness: float = 0.0  # s, of poses whose motion has shown that they are the vehicle's own


def late(seconds: float) -> str:
    """Words for poses that are this late."""
    return (
        f"the mocap's poses are about {round(1000 * seconds, -1):.0f} ms late: check the network"
        " and the driver's queue"
    )


def sum_up(verdict: Verdict | None, stuck: int, clock_offset: float) -> tuple[int, str]:
    """All the distrusted witnesses, and the gravest reason. The poses' stamps are offset [s]."""
    witnesses, reason = (0, "") if verdict is None else (int(verdict.witness), verdict.reason)
    if reason in (OTHER_BODY, UNEXPLAINED) and LEAST_LATE < clock_offset < LONGEST_BACKLOG:
        reason = late(round(clock_offset, 1))
    if stuck and not reason:
        reason = next(words for witness, words in STUCK.items() if stuck & witness)
    return witnesses | stuck, reason


def diagnose(looks: Sequence[Look], only_turning: bool, silent: int) -> Verdict:
    """Try each cause on the last looks.

    `only_turning` says that the accelerations agree, and `silent` which sensors only repeat.
    """
    if silent:
        return next(Verdict(*entry) for entry in STUCK.items() if silent & entry[0])
    if len(looks) < 4 * STRIDE:
        return Verdict(Witness.POSES, UNEXPLAINED)
    stamps, positions, attitudes, samples, believed, thrusts = map(
        np.array, zip(*looks, strict=True)
    )
    times, track = samples[:, SAMPLE.time], samples[:, SAMPLE.track]
    by_mocap, by_gyro = _matrices(attitudes), _matrices(track[:, MOTION.attitude])
    to_world = _matrices(believed[:1])[0] @ by_gyro[0].T
    up, middle = np.array([0, 0, GRAVITY]), slice(STRIDE, -STRIDE)
    seen_accel, pushed = _curvature(stamps, positions), _curvature(times, track[:, MOTION.position])
    seen = np.stack([seen_accel, RATE_WEIGHT * _rates(stamps, by_mocap)], axis=1)
    felt = np.stack([pushed @ to_world.T - up, RATE_WEIGHT * _rates(times, by_gyro)], axis=1)
    misfit = _power(seen - felt)

    # The rotors bear out the poses if only the accelerometer has changed against their thrust.
    box = np.ones(STRIDE) / STRIDE
    thrust = np.convolve(thrusts, np.convolve(box, box), "same")[middle]
    seen_force, felt_force = (
        np.einsum("nij,ni->nj", frames[middle], force)
        for frames, force in ((by_mocap, seen_accel + up), (by_gyro, pushed))
    )
    seen_change, felt_change = (
        (force - np.outer(thrust, [0, 0, 1])).var(axis=0).sum()
        for force in (seen_force, felt_force)
    )
    if not only_turning and seen_change < STILL * felt_change:
        return Verdict(Witness.ACCELEROMETER, BAD_ACCEL)
    if _is_parked(positions, by_mocap) or _power(seen) < STILL * _power(felt):
        return Verdict(Witness.POSES, OTHER_BODY)
    shifts = range(1, len(seen) // 2)
    left, shift = min(
        (_power(seen[n:] - felt[:-n]) / _power(seen[n:] - felt[n:]), n) for n in shifts
    )
    learned = float(stamps[-1] - times[-1])
    lateness = float(shift * np.mean(np.diff(times)) + np.mean(stamps - times))
    lateness = max(learned, lateness if left < EXPLAINED else 0.0)
    # No fault of a mocap scales a rotation. But in a growing swing, late poses and a gyro that
    # reads too much look much the same.
    seen_rate, felt_rate = (math.sqrt(_power(both[:, 1])) for both in (seen, felt))
    alike = np.sum(seen[:, 1] * felt[:, 1]) / (len(seen) * seen_rate * felt_rate)
    scale = max(felt_rate / seen_rate, seen_rate / felt_rate)
    if lateness > LEAST_LATE and not (alike > SURELY_ALIKE and scale > SURELY_WRONG_SCALE):
        return Verdict(Witness.POSES, late(lateness), lateness)
    if alike > ALIKE and scale > WRONG_SCALE:
        return Verdict(Witness.GYRO, BAD_GYRO)
    # The accelerometer bears out the mocap's attitudes if they explain its positions better.
    by_attitudes = _power(seen_force - felt_force)
    if only_turning and by_attitudes < EXPLAINED * _power(seen_accel - felt[:, 0]):
        return Verdict(Witness.GYRO, BAD_GYRO)
    if _power(np.linalg.norm(seen, axis=2) - np.linalg.norm(felt, axis=2)) < EXPLAINED * misfit:
        return Verdict(Witness.POSES, TURNED)
    return Verdict(Witness.POSES, UNEXPLAINED)


def is_yawed(by_mocap: Sequence[Array], by_gyro: Sequence[Array]) -> bool:
    """Whether, from rest, these attitudes have tilted alike about axes that a yaw sets apart.

    In a steady turn, late poses would look the same.
    """
    seen, felt = (_tilts(_matrices(np.array(attitudes))) for attitudes in (by_mocap, by_gyro))
    if np.abs(felt[: len(felt) // 2 + 1]).max() > AT_REST:
        return False
    both, sizes = np.vdot(felt, seen), (np.linalg.norm(seen), np.linalg.norm(felt))
    is_alike = abs(both) > YAW_ALIKE * math.prod(sizes) and max(sizes) < YAW_SCALE * min(sizes)
    return bool(is_alike and abs(np.angle(both)) > LEAST_YAW and np.abs(felt).max() > AT_REST)


def _is_parked(positions: Array, frames: Array) -> bool:
    """All poses count but the two that lie furthest off, which may be glitches."""
    moved, turned = (
        np.sort(np.abs(values - np.median(values, axis=0)), axis=0)[-3].max()
        for values in (positions, frames)
    )
    return bool(moved < PARKED and turned < PARKED_TURN)


def _tilts(frames: Array) -> Array:
    """Where the thrust axis has gone, as complex numbers in the first frame."""
    return np.asarray(frames[:, :, 2] @ frames[0][:, :2] @ [1, 1j])


def _power(values: Array) -> float:
    return float(np.sum(values**2)) / len(values) + 1e-12


def _matrices(quaternions: Array) -> Array:
    return _side_by_side(quaternions.T).reshape(3, -1, 3).swapaxes(0, 1)


def _curvature(times: Array, positions: Array) -> Array:
    """The acceleration at each look but the outermost."""
    steps = (times[STRIDE:] - times[:-STRIDE])[:, None]
    speeds = (positions[STRIDE:] - positions[:-STRIDE]) / steps
    return np.asarray(2 * (speeds[STRIDE:] - speeds[:-STRIDE]) / (steps[STRIDE:] + steps[:-STRIDE]))


def _rates(times: Array, frames: Array) -> Array:
    """The body rate at the same looks."""
    turns = (
        frames[STRIDE - 1 : -STRIDE - 1].transpose(0, 2, 1)
        @ frames[STRIDE + 1 :][: len(frames) - 2 * STRIDE]
    )
    sines = (turns - turns.transpose(0, 2, 1))[:, [2, 0, 1], [1, 2, 0]] / 2
    return np.asarray(sines / (times[2:] - times[:-2])[STRIDE - 1 :][: len(turns), None])
