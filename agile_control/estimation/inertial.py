"""Dead reckoning on IMU samples.

Each sample carries a track: the samples so far, integrated without gravity from an arbitrary
start. The difference of two samples' tracks moves a state from one to the other in a single
step, however many lie between.
"""

from collections import deque
from typing import NamedTuple

from casadi import SX, cross, vertcat

from agile_control.core.model import GRAVITY, quaternion
from agile_control.core.model.dynamics import UP
from agile_control.estimation.layouts import MOTION, SAMPLE

FALL = -UP * GRAVITY
GUESSED_ACCEL_NOISE, GUESSED_GYRO_NOISE = 1.0, 0.3  # densities while a reading is a guess
SURPLUS_TIME = 0.4  # s, long enough to leave out the noise of the readings
LONGEST_STEP = 0.05  # s between samples at which interpolating is no better than guessing
OLDEST_OWN = 0.25  # s; a pose or a state that is older on arrival was stamped by another clock

History = deque[tuple[float, bytes]]  # the time and the bytes of each sample, oldest first


class Motion(NamedTuple):
    """Position [m], attitude and velocity [m/s]."""

    position: SX
    attitude: SX
    velocity: SX

    @classmethod
    def of(cls, vector: SX) -> "Motion":
        """From the start of a vector that begins as `MOTION`."""
        return cls(**MOTION.split(vector))


class Sample(NamedTuple):
    """One checked IMU sample, in the body frame at the centre of gravity, with its bias."""

    time: SX
    accel: SX
    gyro: SX
    expected: SX  # the specific force by the vehicle's model, corrected slowly
    surplus: SX  # that correction: the reading less the model, over about `SURPLUS_TIME`
    thrust: SX  # m/s^2, the rotors' specific thrust; NaN unless their speeds are measured
    accel_noise: SX  # squared densities, as measured; large where a reading is a guess
    gyro_noise: SX
    track: Motion

    @classmethod
    def of(cls, vector: SX) -> "Sample":
        """From a vector laid out as `SAMPLE`."""
        parts = SAMPLE.split(vector)
        return cls(**parts | {"track": Motion.of(parts["track"])})

    def vector(self) -> SX:
        """The inverse of `of`."""
        return SAMPLE.join(**self._asdict() | {"track": vertcat(*self.track)})

    def calibrated(self, mean: dict[str, SX]) -> "Sample":
        """Less a mean's biases and gains, and the force in the body frame of the gyro's moment."""
        gyro = self.gyro * (1 - mean["gyro_gain"]) - mean["gyro_bias"]
        accel = (
            self.accel - mean["accel_bias"] - UP * mean["accel_gain"] * (self.accel[2] - GRAVITY)
        )
        return self._replace(gyro=gyro, accel=accel + mean["gyro_lag"] * cross(gyro, accel))


def swing(rate: SX, turning: SX, lever: SX) -> SX:
    """What turning adds to the acceleration at the end of a lever, in the body frame."""
    return cross(turning, lever) + cross(rate, cross(rate, lever))


def integrate(motion: Motion, start: Sample, end: Sample, gravity: SX = FALL) -> Motion:
    """Move between neighbouring samples, taking rate and acceleration as linear in time."""
    dt = end.time - start.time
    coning = cross(start.gyro, end.gyro) * dt**2 / 12
    turn = quaternion.from_rotation_vector((start.gyro + end.gyro) * dt / 2 + coning)
    attitude = quaternion.normalised(quaternion.multiply(motion.attitude, turn))
    before = quaternion.rotate(motion.attitude, start.accel) + gravity
    after = quaternion.rotate(attitude, end.accel) + gravity
    return Motion(
        motion.position + motion.velocity * dt + (2 * before + after) * dt**2 / 6,
        attitude,
        motion.velocity + (before + after) * dt / 2,
    )


def extrapolate(motion: Motion, sample: Sample, dt: SX) -> Motion:
    """Move forwards or back by a part of a sample period, on one calibrated sample."""
    acceleration = quaternion.rotate(motion.attitude, sample.accel) + FALL
    return Motion(
        motion.position + motion.velocity * dt + acceleration * dt**2 / 2,
        quaternion.multiply(motion.attitude, quaternion.from_rotation_vector(sample.gyro * dt)),
        motion.velocity + acceleration * dt,
    )


def carry(motion: Motion, start: Sample, end: Sample) -> Motion:
    """Move from one sample to any later one along their tracks."""
    dt = end.time - start.time
    to_world = quaternion.multiply(motion.attitude, quaternion.conjugate(start.track.attitude))
    pushed = end.track.position - start.track.position - start.track.velocity * dt
    gained = end.track.velocity - start.track.velocity
    coasted = motion.position + motion.velocity * dt + FALL * dt**2 / 2
    return Motion(
        coasted + quaternion.rotate(to_world, pushed),
        quaternion.multiply(to_world, end.track.attitude),
        motion.velocity + FALL * dt + quaternion.rotate(to_world, gained),
    )
