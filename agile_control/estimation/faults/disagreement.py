"""Measures how far the poses and the IMU disagree.

The filter follows the poses, so its corrections add up to what they show and the IMU did not feel.
"""

import math
from functools import cache
from typing import NamedTuple

import casadi
from casadi import SX, exp, fmax, fmin, norm_2, sqrt, vertcat

from agile_control.core.codegen import Kernel, function, symbols
from agile_control.core.model import quaternion
from agile_control.core.model.layout import Layout
from agile_control.estimation.ekf import CORRECTIONS
from agile_control.estimation.filters.navigation import Filter
from agile_control.estimation.inertial import SURPLUS_TIME, Sample
from agile_control.estimation.layouts import ERROR, MEAN, SAMPLE
from agile_control.estimation.sensors.imu.vibration import HOVER_VIBRATION

WINDOW, SLIP_TIME = 0.4, 0.15  # s over which both are summed, and those of the position
# The limit on the sum has four parts. The share allows for a sensor turned by up to 15 degrees.
LEAST_TURN, LEAST_SPEED = math.radians(4), 0.3  # rad, m/s
SHARE_OF_MOTION = 0.4
NOISE_SIGMAS = 4.0
PEAK_PER_RMS = 2.0  # of a sine that shakes two axes, over the RMS of one
# Poses bear the IMU out once it has felt this much, and they have missed little of it.
TELLING_TURN, TELLING_SPEED = math.radians(12), 0.45  # rad, m/s
BORNE_OUT = 0.35
PEAK_MEMORY = 1.0  # s

CHANGE = Layout(attitude=3, velocity=3)  # rad and m/s, world
MEMORY = Layout(
    slip=3,
    surplus=3,
    missed_in_body=3,
    attitude=4,
    velocity=3,
    corrections=CORRECTIONS.stop,
    missed=CHANGE.size,
    felt=CHANGE.size,
    most_missed=2,  # these four are of the turn and of the speed
    most_felt=2,
    most_shared=2,
    variance=2,
)


class Disagreement(NamedTuple):
    """The turn and the change of velocity that are in dispute, each over its limit."""

    turn: float = 0.0
    speed: float = 0.0
    turn_borne_out: float = 0.0  # 1 if the vehicle has clearly turned, and the poses with it
    speed_borne_out: float = 0.0
    unfelt_thrust: float = 0.0  # the share of the missed velocity that points along the thrust


def _sizes(vector: SX) -> SX:
    return vertcat(*map(norm_2, CHANGE.split(vector).values()))


@cache
def disagreement_function() -> casadi.Function:
    """One more `interval` of the filter. With `kept` at zero, all before it is forgotten."""
    given = symbols(memory=MEMORY.size, mean=MEAN.size, sample=SAMPLE.size)
    given |= symbols(corrections=CORRECTIONS.stop, interval=1, kept=1, vibration=1)
    known, mean = MEMORY.split(given["memory"]), MEAN.split(given["mean"])
    sample, interval, kept = Sample.of(given["sample"]), given["interval"], given["kept"]
    attitude = quaternion.multiply(mean["attitude"], mean["marker_turn"])
    turned = quaternion.multiply(attitude, quaternion.conjugate(known["attitude"]))
    moved = CHANGE.join(
        attitude=quaternion.to_rotation_vector(turned),
        velocity=mean["velocity"] - known["velocity"],
    )
    errors = given["corrections"] - known["corrections"]
    corrected = CHANGE.join(attitude=errors[ERROR.attitude], velocity=errors[ERROR.velocity])
    # With no pose in the interval, what was felt in it has yet to be compared.
    heard = casadi.sumsqr(corrected) > 0
    leak, fading = exp(-heard * interval / WINDOW), exp(-heard * interval / PEAK_MEMORY)
    missed = kept * (leak * known["missed"] + corrected)
    felt = kept * (leak * known["felt"] + moved - corrected)
    # Corrections of the position that keep one direction are a velocity, too.
    slip = kept * (known["slip"] * SLIP_TIME + errors[ERROR.position]) / (SLIP_TIME + interval)
    difference = missed + CHANGE.join(velocity=slip)
    # Where the rotors' thrust sides with the poses for a moment, a harmonic has aliased to 0 Hz.
    surplus = sample.surplus + kept * leak * (known["surplus"] - sample.surplus)
    unexplained = quaternion.rotate(mean["attitude"], sample.surplus - surplus) * SURPLUS_TIME
    disputed = fmin(_sizes(difference), _sizes(difference + CHANGE.join(velocity=unexplained)))
    in_body = quaternion.unrotate(mean["attitude"], errors[ERROR.velocity])
    in_body = kept * (leak * known["missed_in_body"] + in_body)
    most_missed = fmax(kept * fading * known["most_missed"], disputed)
    most_felt = fmax(kept * fading * known["most_felt"], _sizes(felt))
    # A turned sensor shows as much motion as the other. Poses that stand still excuse nothing.
    shared = fmin(_sizes(felt), _sizes(felt + difference))
    most_shared = fmax(kept * fading * known["most_shared"], shared)
    noise = vertcat(sample.gyro_noise, sample.accel_noise) * interval
    variance = kept * leak**2 * known["variance"] + noise
    limit = vertcat(LEAST_TURN, LEAST_SPEED) + SHARE_OF_MOTION * most_shared
    limit += NOISE_SIGMAS * sqrt(variance)
    limit += vertcat(0, WINDOW * PEAK_PER_RMS * fmax(given["vibration"] - HOVER_VIBRATION, 0))
    telling = most_felt > vertcat(TELLING_TURN, TELLING_SPEED)
    outputs = {
        "next_memory": MEMORY.join(
            attitude=attitude,
            velocity=mean["velocity"],
            corrections=given["corrections"],
            slip=slip,
            surplus=surplus,
            missed_in_body=in_body,
            missed=missed,
            felt=felt,
            most_missed=most_missed,
            most_felt=most_felt,
            most_shared=most_shared,
            variance=variance,
        ),
        "result": vertcat(
            disputed / limit,
            telling * (most_missed < BORNE_OUT * most_felt),
            in_body[2] / (norm_2(in_body) + 1e-9),
        ),
    }
    return function("disagreement", given, outputs)


class DisagreementMeter:
    """Looks at the filter about 20 times a second."""

    def __init__(self) -> None:
        kernel = Kernel(disagreement_function(), memory=MEMORY.pack(attitude=(1, 0, 0, 0)))
        self._run = kernel.taking(
            "mean", "sample", "corrections", "interval", "kept", "vibration", giving="result"
        )

    def look(self, kalman: Filter, interval: float, anew: bool, vibration: float) -> Disagreement:
        """Take the filter, `interval` seconds on. `anew` forgets all before that."""
        arrays = kalman.mean, kalman.sample, kalman.corrections
        return Disagreement(*self._run(*arrays, interval, not anew, vibration).tolist())
