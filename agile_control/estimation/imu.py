"""From raw board samples to checked ones in the body frame, on a clock that never runs back."""

import math
from dataclasses import dataclass
from functools import cache

import casadi
from casadi import SX, cross, fabs, fmax, if_else, logic_and, logic_or, mmax, mmin, sum1, vertcat

from agile_control.codegen import Kernel, function, symbols
from agile_control.config.schema import Config
from agile_control.estimation import mounting
from agile_control.estimation.imu_clock import ImuClock
from agile_control.estimation.inertial import Sample, integrate
from agile_control.estimation.layouts import ESTIMATE, MOTION, SAMPLE
from agile_control.messages import Array, Sensors, State
from agile_control.messages.fields import IDENTITY
from agile_control.model import GRAVITY, dynamics, quaternion
from agile_control.model.layout import Layout
from agile_control.model.vehicle import Vehicle, pack

MODEL_ERROR_TIME = 0.02  # s over which the model's error is averaged, to bridge bad samples
STEERING_GAIN = 25.0  # 1/s at which poses correct a guessed rate; their latency limits it
# A sensor may clip below its configured range. Above these levels repeats give that away.
LEAST_ACCEL_CLIP, LEAST_GYRO_CLIP = 1.5 * GRAVITY, 2.0  # m/s^2, rad/s
COINCIDENCE = 1e-8  # a run of repeats that is less likely than this is clipping
REPEAT_SHARE = 0.001  # of each sample in the running rate of repeats
IDLE_SHARE = 0.3  # of the hover speed; slower rotors are not flying the vehicle
MEMORY = Layout(
    readings=6, rotor_speeds=4, force_error=3, turning_error=3, accel_runs=4, gyro_runs=4
)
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
    given = symbols(time=1, accel=3, gyro=3, readings=4, last=SAMPLE.size, limits=3)
    given |= symbols(memory=MEMORY.size, estimate=ESTIMATE.size)
    last, estimate = Sample.of(given["last"]), ESTIMATE.split(given["estimate"])
    attitude, velocity = estimate["attitude"], estimate["velocity"]
    accel_range, gyro_range, idle = casadi.vertsplit(given["limits"])
    last_reading, held, force_error, turning_error, accel_runs, gyro_runs = MEMORY.split(
        given["memory"]
    ).values()
    dt = given["time"] - last.time
    per_second = if_else(dt > 0, 1 / dt, 0)

    valid, speeds = _screened_speeds(given["readings"], held, dt, vehicle, idle)
    thrusts = dynamics.rotor_thrusts(speeds, vehicle)
    force = dynamics.specific_force(attitude, velocity, sum1(thrusts), vehicle)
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
    steered = STEERING_GAIN * quaternion.unrotate(attitude, estimate["missed_turn"])
    guess = to_body.T @ (last.gyro + (turning + turning_error) * dt + steered)
    gyro, *gyro_faults = _screened(given["gyro"], gyro_stuck, guess, gyro_range)
    gyro = to_body @ gyro
    turned = (gyro - last.gyro) * per_second
    swing = cross(turned, mount.imu_position) + cross(gyro, cross(gyro, mount.imu_position))
    guess = to_body.T @ (force + force_error + swing)
    accel, *accel_faults = _screened(given["accel"], accel_stuck, guess, accel_range)
    accel = to_body @ accel - swing

    sample = Sample(given["time"], accel, gyro, fmax(*accel_faults), fmax(*gyro_faults), last.track)
    biases = estimate["gyro_bias"], estimate["accel_bias"]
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
        "body_rate": clean.gyro,
        "specific_force": clean.accel,
        "rotor_speeds": if_else(valid, given["readings"], math.nan),
        "fault": if_else(invalid, 1, if_else(clipped, 2, 3 * (1 - mmin(valid)))),
        "spinning": mmax(speeds) > idle,
    }
    inputs = given | {"vehicle": vehicle.vector, "mounting": mount.vector}
    return function("imu_front_end", inputs, outputs)


@dataclass(slots=True)
class Checked:
    """One board sample after the checks. The front end fills the same one each time."""

    sample: Array  # laid out as `SAMPLE`
    body_rate: Array  # these three as in `State`
    specific_force: Array
    rotor_speeds: Array
    time: float = 0.0
    fault: str = ""  # what was wrong with it
    outage: float = 0.0  # s for which samples have been invalid
    spinning: bool = False  # whether a rotor turns fast enough to matter

    def describe(self, sensors: Sensors, state: State) -> None:
        """Fill in the scalars of `state` that come from the board."""
        state.stamp, state.time, state.imu_outage = sensors.stamp, self.time, self.outage
        state.voltage, state.board_armed = sensors.voltage, sensors.board_armed
        state.radio, state.throttle = sensors.radio, sensors.throttle


class ImuFrontEnd:
    """Checks each board sample, and puts the vehicle's model in place of a bad reading."""

    def __init__(self, config: Config) -> None:
        self._period = 1 / config.sample_rate
        self._clock = ImuClock(self._period)
        sample, memory = (
            SAMPLE.pack(time=math.nan, track=MOTION.pack(attitude=IDENTITY)),
            MEMORY.pack(),
        )
        self._kernel = kernel = Kernel(
            front_end_function(),
            last=sample,
            sample=sample,
            memory=memory,
            next_memory=memory,
            mounting=mounting.pack(config.estimator),
        )
        self.checked = Checked(
            sample, kernel["body_rate"], kernel["specific_force"], kernel["rotor_speeds"]
        )
        self._accel, self._gyro = kernel["accel"], kernel["gyro"]
        self._readings, self._estimate = kernel["readings"], kernel["estimate"]
        self._time, self._fault = kernel["time"], kernel["fault"].data
        self._spinning, self._run = kernel["spinning"].data, kernel.run
        self.configure(config)

    def configure(self, config: Config) -> None:
        """Take a new vehicle."""
        vehicle, estimator = config.vehicle, config.estimator
        idle = IDLE_SHARE * vehicle.hover_speed
        self._kernel["vehicle"][:] = pack(vehicle)
        self._kernel["limits"][:] = estimator.accel_range, estimator.gyro_range, idle

    def step(self, sensors: Sensors, estimate: Array) -> Checked:
        """Check a sample. The last tick's `estimate` gives the biases and steers any guess."""
        checked, fault = self.checked, ""
        if (time := self._clock.follow(sensors.stamp)) is None:
            same = (sensors.gyro == self._gyro).all() and (sensors.accel == self._accel).all()
            time, fault = self._clock.mend(sensors.stamp, bool(same))
            if math.isnan(checked.sample[SAMPLE.time]):
                checked.sample[SAMPLE.time] = time
        checked.time = self._time[0] = time
        self._accel[...] = sensors.accel
        self._gyro[...] = sensors.gyro
        self._readings[...] = sensors.rotor_speeds
        self._estimate[...] = estimate
        self._run()
        if self._fault[0]:
            fault = FAULTS[int(self._fault[0]) - 1]
        checked.fault, checked.spinning = fault, self._spinning[0] > 0
        checked.outage = checked.outage + self._period if fault == INVALID else 0.0
        return checked
