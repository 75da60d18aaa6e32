"""From raw board samples to checked ones in the body frame, on a clock that never runs back."""

import math
from collections import deque
from functools import cache

import casadi
import numpy as np
from casadi import SX, cross, fabs, fmax, if_else, logic_and, logic_or, mmax, mmin, sum1, vertcat

from agile_control.codegen import Kernel, function, symbols
from agile_control.config.schema import Config
from agile_control.estimation import mounting
from agile_control.estimation.inertial import SAMPLE_SIZE, Sample, integrate
from agile_control.messages import Sensors, State
from agile_control.model import GRAVITY, dynamics, quaternion
from agile_control.model.vehicle import Vehicle, pack

HISTORY = 0.25  # s of samples kept for late poses and states
LONGEST_GAP = 1.0  # s; a longer step of the stamps is a change of clock
LONGEST_REPEAT = 0.1  # s; so is a longer step back
MODEL_ERROR_TIME = 0.02  # s over which the model's error is averaged, to bridge bad samples
STEERING_GAIN = 25.0  # 1/s at which poses correct a guessed rate; their latency limits it
# A sensor may clip below its configured range. Above these levels repeats give that away.
LEAST_ACCEL_CLIP, LEAST_GYRO_CLIP = 1.5 * GRAVITY, 2.0  # m/s^2, rad/s
COINCIDENCE = 1e-8  # a run of repeats that is less likely than this is clipping
REPEAT_SHARE = 0.001  # of each sample in the running rate of repeats
IDLE_SHARE = 0.3  # of the hover speed; slower rotors are not flying the vehicle
MEMORY_SIZE = 24
INVALID = "IMU samples are not numbers: bridging them with the vehicle's model"
CLIPPED = "the IMU is clipping: bridging it with the vehicle's model"
FAULTS = INVALID, CLIPPED, "a rotor's speed reading is missing: carrying on from the motor model"


def _stuck(reading: SX, repeats: SX, resent: SX, memory: SX, least_clip: float) -> tuple[SX, SX]:
    """Which axes repeat more than chance explains, and the memory for the next sample.

    A sensor that counts in coarse steps often repeats. The axes too low to clip show how often.
    """
    rate, chance = memory[0], memory[1:]
    high = fabs(reading) > least_clip
    chance = if_else(resent, chance, if_else(repeats, chance * rate, 1))
    rate += REPEAT_SHARE * (1 - resent) * sum1((1 - high) * (repeats - rate))
    return high * (chance < COINCIDENCE), vertcat(rate, chance)


def _screened(reading: SX, stuck: SX, guess: SX, limit: SX) -> tuple[SX, SX, SX]:
    """A three-axis reading with its bad axes guessed, and whether any was invalid or clipped."""
    valid = fabs(reading) < 2 * limit
    clipped = valid * logic_or(fabs(reading) > 0.998 * limit, stuck)
    guessed = logic_or(1 - valid, logic_and(clipped, guess * reading > reading**2))
    bounded = casadi.fmin(fmax(guess, -2 * limit), 2 * limit)
    return if_else(guessed, bounded, reading), 1 - mmin(valid), mmax(clipped)


def _screened_speeds(reading: SX, held: SX, dt: SX, vehicle: Vehicle, idle: SX) -> tuple[SX, SX]:
    """Which rotor readings can be true, and the speeds with the others held."""
    fastest = 2 * casadi.sqrt(vehicle.thrust_max / vehicle.thrust_coefficient)
    # ESCs report zero when telemetry fails. No rotor stops in a tick, nor alone for long.
    others_turn = sum1(if_else(reading > idle, 1, 0)) >= 1
    dropped = (reading == 0) * (held > idle) * others_turn * (dt < vehicle.motor_time_constant)
    valid = (reading > -idle) * (reading < fastest) * (1 - dropped)
    return valid, if_else(valid, reading, held)


@cache
def front_end_function() -> casadi.Function:
    """Check one board sample, move it to the centre of gravity and extend the track."""
    vehicle, mount = Vehicle(), mounting.Mounting()
    given = symbols(time=1, accel=3, gyro=3, readings=4, last=SAMPLE_SIZE, limits=3)
    given |= symbols(memory=MEMORY_SIZE, gyro_bias=3, accel_bias=3, attitude=4, velocity=3)
    given |= symbols(missed_turn=3)
    last = Sample.of(given["last"])
    accel_range, gyro_range, idle = casadi.vertsplit(given["limits"])
    last_reading, held, force_error, turning_error, accel_runs, gyro_runs = casadi.vertsplit(
        given["memory"], [0, 6, 10, 13, 16, 20, MEMORY_SIZE]
    )
    dt = given["time"] - last.time
    per_second = if_else(dt > 0, 1 / dt, 0)

    valid, speeds = _screened_speeds(given["readings"], held, dt, vehicle, idle)
    thrusts = dynamics.rotor_thrusts(speeds, vehicle)
    force = dynamics.specific_force(given["attitude"], given["velocity"], sum1(thrusts), vehicle)
    torque = dynamics.thrust_torque(thrusts, vehicle)
    torque += dynamics.spin_up_torque((speeds - held) * per_second, vehicle)
    turning = dynamics.angular_acceleration(last.gyro, torque, vehicle)

    repeats = vertcat(given["accel"], given["gyro"]) == last_reading
    # When all six axes repeat, the board has only sent its last sample again.
    resent = mmin(repeats)
    accel_stuck, accel_runs = _stuck(
        given["accel"], repeats[:3], resent, accel_runs, LEAST_ACCEL_CLIP
    )
    gyro_stuck, gyro_runs = _stuck(given["gyro"], repeats[3:], resent, gyro_runs, LEAST_GYRO_CLIP)
    to_body = quaternion.to_matrix(mount.imu_rotation)
    steered = STEERING_GAIN * quaternion.unrotate(given["attitude"], given["missed_turn"])
    guess = to_body.T @ (last.gyro + (turning + turning_error) * dt + steered)
    gyro, *gyro_faults = _screened(given["gyro"], gyro_stuck, guess, gyro_range)
    gyro = to_body @ gyro
    turned = (gyro - last.gyro) * per_second
    swing = cross(turned, mount.imu_position) + cross(gyro, cross(gyro, mount.imu_position))
    guess = to_body.T @ (force + force_error + swing)
    accel, *accel_faults = _screened(given["accel"], accel_stuck, guess, accel_range)
    accel = to_body @ accel - swing

    sample = Sample(given["time"], accel, gyro, fmax(*accel_faults), fmax(*gyro_faults), last.track)
    biases = given["gyro_bias"], given["accel_bias"]
    clean = sample.unbiased(*biases)
    track = integrate(last.track, last.unbiased(*biases), clean, gravity=SX.zeros(3))
    share = dt / (dt + MODEL_ERROR_TIME)
    force_error += share * (accel - force - force_error)
    turning_error += if_else(sample.gyro_doubt, dt * STEERING_GAIN / 4, share) * (
        turned - turning - turning_error
    )
    invalid, clipped = map(fmax, accel_faults, gyro_faults)
    outputs = {
        "sample": sample._replace(track=track).vector(),
        "next_memory": vertcat(
            given["accel"], given["gyro"], speeds, force_error, turning_error, accel_runs, gyro_runs
        ),
        "no_missed_turn": SX.zeros(3),
        "body_rate": clean.gyro,
        "specific_force": clean.accel,
        "rotor_speeds": if_else(valid, given["readings"], math.nan),
        "fault": if_else(invalid, 1, if_else(clipped, 2, 3 * (1 - mmin(valid)))),
        "spinning": mmax(speeds) > idle,
    }
    inputs = given | {"vehicle": vehicle.vector, "mounting": mount.vector}
    return function("imu_front_end", inputs, outputs)


class ImuFrontEnd:
    """Fills the measured fields of `state`, and queues each checked sample in `history`.

    It takes off the biases that `state` holds. A reader of `history` pops what it has used. A
    filter adds its corrections of the attitude [rad, world] to `missed_turn`, and they steer the
    rate that stands in for a failed gyro.
    """

    def __init__(self, config: Config, state: State) -> None:
        self.sample = np.zeros(SAMPLE_SIZE)
        self.sample[12] = 1.0  # the track's attitude
        self.history: deque[tuple[float, bytes]] = deque()
        self.missed_turn = np.zeros(3)
        self.period = 1 / config.sample_rate
        self._state = state
        self._started = False
        self._offset = 0.0
        memory = np.zeros(MEMORY_SIZE)
        self._kernel = kernel = Kernel(
            front_end_function(),
            last=self.sample,
            sample=self.sample,
            memory=memory,
            next_memory=memory,
            mounting=mounting.pack(config.estimator),
            gyro_bias=state.gyro_bias,
            accel_bias=state.accel_bias,
            missed_turn=self.missed_turn,
            no_missed_turn=self.missed_turn,
            attitude=state.attitude,
            velocity=state.velocity,
            body_rate=state.body_rate,
            specific_force=state.specific_force,
            rotor_speeds=state.rotor_speeds,
        )
        self._accel, self._gyro = kernel["accel"], kernel["gyro"]
        self._readings, self._run = kernel["readings"], kernel.run
        self._time, self._fault = kernel["time"], kernel["fault"].data
        self.configure(config)

    def configure(self, config: Config) -> None:
        """Take a new vehicle."""
        vehicle, estimator = config.vehicle, config.estimator
        idle = IDLE_SHARE * vehicle.hover_speed
        self._kernel["vehicle"][:] = pack(vehicle)
        self._kernel["limits"][:] = estimator.accel_range, estimator.gyro_range, idle

    @property
    def spinning(self) -> bool:
        """Whether a rotor turns fast enough to matter."""
        return bool(self._kernel["spinning"][0])

    def step(self, sensors: Sensors) -> str:
        """Take one board sample. Returns what was wrong with it, or an empty string."""
        state, fault = self._state, ""
        time = sensors.stamp + self._offset
        if not (0 < time - state.time < LONGEST_GAP and self._started):
            time, fault = self._mend(sensors)
        state.stamp, state.voltage = sensors.stamp, sensors.voltage
        state.board_armed = sensors.board_armed
        state.time = self._time[0] = time
        self._accel[...] = sensors.accel
        self._gyro[...] = sensors.gyro
        self._readings[...] = sensors.rotor_speeds
        self._run()
        self.history.append((time, self.sample.tobytes()))
        if self._fault[0]:
            fault = FAULTS[int(self._fault[0]) - 1]
        state.imu_outage = state.imu_outage + self.period if fault == INVALID else 0.0
        return fault

    def _mend(self, sensors: Sensors) -> tuple[float, str]:
        """The time of a first sample, or of one whose stamp does not follow the last."""
        stamp, last = sensors.stamp, self._state.time
        if not self._started:
            self._started = True
            self.sample[0] = time = stamp if math.isfinite(stamp) else 0.0
            return time, ""
        time = round((last + self.period) * 1e9) / 1e9
        if stamp == self._state.stamp or not math.isfinite(stamp):
            sent_twice = (sensors.gyro == self._gyro).all() and (sensors.accel == self._accel).all()
            return last if sent_twice else time, "IMU stamps repeat: counting samples instead"
        if -LONGEST_REPEAT < stamp + self._offset - last <= 0:
            # Half steps let the stamps catch up.
            return round((last + self.period / 2) * 1e9) / 1e9, ""
        self._offset = time - stamp
        return time, "the IMU's clock jumped or wrapped: carrying on from the last sample"
