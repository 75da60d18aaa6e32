"""From raw board samples to checked ones in the body frame, on a clock that never runs back."""

import math
from dataclasses import dataclass

import casadi
from casadi import SX, fmax, fmin, if_else, mmax, mmin, sum1, vertcat

from agile_control.config.schema import Config
from agile_control.core.codegen import Kernel, function, recipe, symbols
from agile_control.core.messages import Array, Sensors, State
from agile_control.core.messages.fields import IDENTITY
from agile_control.core.messages.state import Witness
from agile_control.core.model import GRAVITY, dynamics, quaternion
from agile_control.core.model.filters import shortened
from agile_control.core.model.layout import Layout
from agile_control.core.model.vehicle import Vehicle, pack
from agile_control.estimation.inertial import (
    FALL,
    GUESSED_ACCEL_NOISE,
    GUESSED_GYRO_NOISE,
    LONGEST_STEP,
    SURPLUS_TIME,
    Sample,
    integrate,
    swing,
)
from agile_control.estimation.layouts import ESTIMATE, MOTION, SAMPLE, SMOOTHED
from agile_control.estimation.sensors import motors, mounting
from agile_control.estimation.sensors.imu import notches, screening, vibration
from agile_control.estimation.sensors.imu.clock import ImuClock
from agile_control.estimation.sensors.imu.screening import STUCK_TIME

MODEL_ERROR_TIME = 0.02  # s over which the model's error is averaged, to bridge bad samples
# The rates [1/s] at which poses correct a guessed body rate. Their latency limits these. In yaw,
# rotors that spin up push back at once, which the file may lack, and a late answer would oscillate.
STEERING_GAIN = casadi.DM([25, 25, 5])
PUSHING_GAIN = 6.0  # 1/s, the same for a guessed force
# A sensor may clip below its configured range. Above these levels repeats give that away.
LEAST_ACCEL_CLIP, LEAST_GYRO_CLIP = 1.5 * GRAVITY, 2.0  # m/s^2, rad/s
IDLE_SHARE, IDLE_THROTTLE = 0.3, 0.1  # of the hover speed; slower rotors are not flying
MISSING_TIME = 0.02  # s; a shorter loss of a rotor's reading is a spike, and not worth a word
SILENT_TIME, LIFTING = 0.2, 1.05  # s, and the thrust over the weight
FAINT_VIBRATION = 0.4  # m/s^2; the filters fade out below this, so clean readings stay exact
BLOW_ACCEL_NOISE, BLOW_GYRO_NOISE = 2.0, 0.03  # densities that a healthy vibration never reaches
LASTING_TIME = 1.0  # s; noise that is under twice its mean over this long is no blow

INVALID = "IMU samples are not numbers: bridging them with the vehicle's model"
CLIPPED = "the IMU is clipping: bridging it with the vehicle's model"
FAULTS = INVALID, CLIPPED, "a rotor's speed reading is missing: carrying on from the motor model"

READINGS = Layout(accel=3, gyro=3, speeds=4)
_INPUTS = Layout(time=1, throttle=1, **READINGS.sizes, estimate=ESTIMATE.size)
SETTINGS = Layout(accel_range=1, gyro_range=1, idle=1, notch_width=1)
MEMORY = Layout(
    readings=READINGS.size,
    speeds=4,
    speed_ages=4,  # s since each last changed, and since each was last valid
    speed_outages=4,
    age=1,
    has_speeds=1,
    upset=1,
    lasting=1,
    force_error=3,
    slow_force_error=3,
    turning_error=3,
    clean_gyro=3,
    velocity=3,
    accel_clipping=screening.CLIPPING.size,
    gyro_clipping=screening.CLIPPING.size,
    ceiling=screening.CEILING.size,
    repeats=screening.REPEATS.size,
    was_stuck=READINGS.size,
    tones=notches.MEMORY.size,
    levels=vibration.MEMORY.size,
)
# `stuck` holds bits of `Witness`.
# `upset` is the time of the last sample that dead reckoning cannot be trusted across.
FINDINGS = Layout(fault=1, upset=1, powered=1, stuck=1)


def _bits(channels: SX) -> SX:
    """`Witness` bits from a flag for each reading."""
    accel, gyro, speeds = map(mmax, READINGS.split(channels).values())
    bits = Witness.ACCELEROMETER, Witness.GYRO, Witness.ROTOR_SPEEDS
    return casadi.dot(vertcat(accel, gyro, speeds), casadi.DM([int(bit) for bit in bits]))


def _rotor_speeds(
    reading: SX, stuck: SX, throttle: SX, memory: dict[str, SX], dt: SX, vehicle: Vehicle, idle: SX
) -> SX:
    """Update the speeds in `memory`, and return which readings are valid."""
    held, age = memory["speeds"], memory["speed_ages"] + dt
    valid = motors.plausible_speeds(reading, held, age, dt, vehicle, idle) * (1 - stuck)
    memory["speeds"] = motors.stand_in_speeds(valid, reading, held, throttle, dt, vehicle)
    memory["speed_ages"] = if_else(valid * (reading != held), 0, age)
    memory["speed_outages"] = if_else(valid, 0, memory["speed_outages"] + dt)
    memory["has_speeds"] = fmax(memory["has_speeds"], mmax(valid))
    return valid


def _without_vibration(
    readings: SX, clipped: SX, memory: dict[str, SX], width: SX, dt: SX
) -> tuple[SX, dict[str, SX]]:
    """The accelerometer's and the gyro's readings, cleaned, and their `vibration.LEVELS`."""
    step = fmin(dt, LONGEST_STEP)
    known = mmin(memory["speed_outages"]) < MISSING_TIME
    tones, memory["tones"] = notches.rotor_tones(
        memory["tones"], readings, memory["speeds"], width, step
    )
    notched = readings - known * memory["has_speeds"] * tones
    levels, low_passed, memory["levels"] = vibration.measure(
        memory["levels"], readings, notched, clipped, step
    )
    # Without speeds the force is low-passed. The rate is not: its delay would shake the loop.
    fallback = vertcat(low_passed[READINGS.accel], readings[READINGS.gyro])
    clean = if_else(known * memory["has_speeds"], notched, fallback)
    shaking = levels["accel_vibration"] ** 4
    share = (width > 0) * shaking / (shaking + FAINT_VIBRATION**4)
    return readings + share * (clean - readings), levels


@recipe
def front_end_function() -> casadi.Function:
    """Check one board sample, move it to the centre of gravity and extend the track."""
    vehicle, mount = Vehicle(), mounting.Mounting()
    given = symbols(**_INPUTS.sizes)
    given |= symbols(last=SAMPLE.size, settings=SETTINGS.size, memory=MEMORY.size)
    given |= symbols(accel_failed=1, gyro_failed=1)
    last, estimate = Sample.of(given["last"]), ESTIMATE.split(given["estimate"])
    readings = vertcat(*(given[name] for name in READINGS.sizes))
    raw, memory = READINGS.split(readings), MEMORY.split(given["memory"])
    accel_range, gyro_range, idle, notch_width = SETTINGS.split(given["settings"]).values()
    dt = given["time"] - last.time
    per_second = if_else(dt > 0, 1 / dt, 0)

    change, held = readings - memory["readings"], memory["speeds"]
    runs = READINGS.split(memory["repeats"][screening.REPEATS.run] > SILENT_TIME)
    silent = READINGS.join(accel=mmin(runs["accel"]), gyro=mmin(runs["gyro"]))
    # A sensor that has never moved is stuck if the other has, and the rotors lift the vehicle.
    # A throttle may be a share of the thrust, and not of the speed. If it is not, the vehicle still
    # stands, which only a gyro without noise would show by its silence.
    by_speeds = sum1(dynamics.rotor_thrusts(held, vehicle))
    as_share = (1 - memory["has_speeds"]) * given["throttle"] * 4 * vehicle.thrust_max
    thrust = READINGS.join(accel=fmax(by_speeds, as_share), gyro=by_speeds)
    lifting = thrust > LIFTING * vehicle.mass * GRAVITY
    must_move = silent * lifting * (mmin(runs["accel"]) != mmin(runs["gyro"]))
    overdue, late, memory["repeats"] = screening.stuck_for(change, must_move, memory["repeats"], dt)
    # At rest a coarse sensor may repeat. One that stuck in flight stays so as the rotors slow.
    overdue *= fmax(mmax(held) > idle, memory["was_stuck"])
    memory["was_stuck"] = (overdue > STUCK_TIME) * READINGS.join(accel=1, gyro=1)
    overdue[READINGS.speeds] *= raw["speeds"] > 0
    stuck, late = READINGS.split(overdue > 0), READINGS.split(late)
    valid = _rotor_speeds(
        raw["speeds"], stuck["speeds"], given["throttle"], memory, dt, vehicle, idle
    )
    speeds = memory["speeds"]

    thrusts = dynamics.rotor_thrusts(speeds, vehicle)
    attitude = estimate["attitude"]
    force = dynamics.specific_force(attitude, estimate["velocity"], sum1(thrusts), vehicle)
    torque = dynamics.thrust_torque(thrusts, vehicle)
    torque += dynamics.spin_up_torque((speeds - held) * per_second, vehicle)
    turning = dynamics.angular_acceleration(last.gyro, torque, vehicle)

    repeats = READINGS.split(change == 0)
    # When all six axes repeat, the board has only sent its last sample again.
    resent = mmin(vertcat(repeats["accel"], repeats["gyro"]))
    topped, steps = {}, READINGS.split(memory["repeats"][screening.REPEATS.change])
    for name, least in (("accel", LEAST_ACCEL_CLIP), ("gyro", LEAST_GYRO_CLIP)):
        topped[name], memory[f"{name}_clipping"] = screening.clipped_early(
            raw[name], repeats[name], steps[name], resent, memory[f"{name}_clipping"], least
        )
        # Only one sensor's three axes together are stuck at a level where they might be clipping.
        topped[name] *= 1 - mmin(stuck[name])
        overdue[getattr(READINGS, name)] *= 1 - topped[name]
        stuck[name] = fmax(stuck[name] * (1 - topped[name]), given[f"{name}_failed"])
    to_body = quaternion.to_matrix(mount.imu_rotation)
    steered = STEERING_GAIN * quaternion.unrotate(attitude, estimate["missed_turn"])
    guess = to_body.T @ (last.gyro + (turning + memory["turning_error"]) * dt + steered)
    gyro, *gyro_faults = screening.screened(
        raw["gyro"], topped["gyro"], stuck["gyro"], guess, gyro_range
    )
    gyro = to_body @ gyro
    turned = (gyro - last.gyro) * per_second
    swung = swing(gyro, turned, mount.imu_position)
    guess = to_body.T @ (force + memory["force_error"] + swung)
    clips = screening.at_range(raw["accel"], topped["accel"], accel_range)
    overdriven, memory["ceiling"] = screening.overdriven(
        raw["accel"], clips, to_body.T @ force, memory["ceiling"], dt
    )
    unusable = fmax(stuck["accel"], overdriven)
    accel, *accel_faults = screening.screened(
        raw["accel"], topped["accel"], unusable, guess, accel_range
    )
    accel = to_body @ accel - swung
    invalid, clipped = map(fmax, accel_faults, gyro_faults)
    accel_guessed = mmax(vertcat(*accel_faults, unusable))
    gyro_guessed = mmax(vertcat(*gyro_faults, stuck["gyro"]))

    clean, levels = _without_vibration(vertcat(accel, gyro), clipped, memory, notch_width, dt)
    clean_accel, clean_gyro = clean[READINGS.accel], clean[READINGS.gyro]
    slow_miss = accel - force - memory["slow_force_error"]
    memory["age"] = fmin(memory["age"] + dt, SURPLUS_TIME)
    memory["slow_force_error"] += dt / (memory["age"] + dt + 1e-9) * slow_miss
    missing = memory["has_speeds"] * (mmax(memory["speed_outages"]) > MISSING_TIME)
    has_thrust = memory["has_speeds"] * (1 - missing)
    sample = Sample(
        given["time"],
        accel,
        gyro,
        force + memory["slow_force_error"],
        memory["slow_force_error"],
        if_else(has_thrust, sum1(thrusts) / vehicle.mass, math.nan),
        levels["accel_noise"] ** 2 * fmin(dt, LONGEST_STEP)
        + accel_guessed * GUESSED_ACCEL_NOISE**2,
        levels["gyro_noise"] ** 2 * fmin(dt, LONGEST_STEP) + gyro_guessed * GUESSED_GYRO_NOISE**2,
        last.track,
    )
    track = integrate(
        last.track, last.calibrated(estimate), sample.calibrated(estimate), SX.zeros(3)
    )

    # A reading that may be about to prove stuck must not spoil the guess that would replace it.
    share = dt / (dt + MODEL_ERROR_TIME)
    # Clipping is noticed late, and has spoilt the quick average by then.
    force_miss = if_else(mmax(overdriven), memory["slow_force_error"], clean_accel - force)
    force_miss -= memory["force_error"]
    force_miss *= share * (1 - mmax(late["accel"] * (1 - topped["accel"])))
    # With no accelerometer, what the poses add to the velocity shows the force that is missing.
    gained = (quaternion.rotate(attitude, last.calibrated(estimate).accel) + FALL) * dt
    missed = shortened(estimate["velocity"] - memory["velocity"] - gained, GRAVITY * LONGEST_STEP)
    is_lost = fmax(mmin(stuck["accel"]), accel_faults[0])
    pushed = PUSHING_GAIN * quaternion.unrotate(attitude, missed)
    memory["force_error"] += if_else(is_lost, pushed, force_miss)
    memory["velocity"] = estimate["velocity"]
    turning_miss = (clean_gyro - memory["clean_gyro"]) * per_second - turning
    share = if_else(gyro_guessed, dt * STEERING_GAIN / 4, share * (1 - mmax(late["gyro"])))
    memory["turning_error"] += share * (turning_miss - memory["turning_error"])
    memory["readings"], memory["clean_gyro"] = readings, clean_gyro

    blow = fmax(levels["accel_noise"] / BLOW_ACCEL_NOISE, levels["gyro_noise"] / BLOW_GYRO_NOISE)
    memory["lasting"] += dt / (dt + LASTING_TIME) * (blow - memory["lasting"])
    is_blow = (blow**2 * dt > 1) * (blow > 2 * memory["lasting"])
    upset = mmax(vertcat(accel_guessed, gyro_guessed, dt > LONGEST_STEP, is_blow))
    memory["upset"] = if_else(upset, given["time"], memory["upset"])
    # A strong vehicle sinks on no more throttle than a weak one idles on.
    is_open = given["throttle"] > IDLE_THROTTLE
    by_throttle = if_else(is_open + (given["throttle"] == 0), is_open, math.nan)
    outputs = {
        "sample": sample._replace(track=track).vector(),
        "next_memory": MEMORY.join(**memory),
        "smoothed": SMOOTHED.join(
            accel=clean_accel,
            gyro=clean_gyro,
            thrust=sum1(thrusts) / vehicle.mass,
            has_thrust=has_thrust,
        ),
        "body_rate": clean_gyro - estimate["gyro_bias"],
        "specific_force": clean_accel - estimate["accel_bias"],
        "rotor_speeds": if_else(valid, raw["speeds"], math.nan),
        "levels": vibration.LEVELS.join(**levels),
        "findings": FINDINGS.join(
            fault=if_else(invalid, 1, if_else(clipped, 2, 3 * missing)),
            upset=memory["upset"],
            powered=if_else(memory["has_speeds"], mmax(speeds) > idle, by_throttle),
            stuck=_bits(overdue > STUCK_TIME),
        ),
    }
    inputs = given | {"vehicle": vehicle.vector, "mounting": mount.vector}
    return function("imu_front_end", inputs, outputs)


@dataclass(slots=True)
class Checked:
    """One board sample after the checks. The front end fills the same one each time."""

    sample: Array  # laid out as `SAMPLE`, with its vibration
    smoothed: Array  # laid out as `SMOOTHED`, without
    body_rate: Array  # these three as in `State`
    specific_force: Array
    rotor_speeds: Array
    levels: memoryview  # laid out as `vibration.LEVELS`
    findings: memoryview  # laid out as `FINDINGS`
    time: float = 0.0
    fault: str = ""  # what was wrong with it
    outage: float = 0.0  # s for which samples have been invalid

    def describe(self, sensors: Sensors, state: State) -> None:
        """Fill in the scalars of `state` that come from the board."""
        state.stamp, state.time, state.imu_outage = sensors.stamp, self.time, self.outage
        state.voltage, state.board_armed = sensors.voltage, sensors.board_armed
        state.radio, state.throttle = sensors.radio, sensors.throttle
        (
            state.accel_vibration,
            state.gyro_vibration,
            state.accel_noise,
            state.gyro_noise,
            state.clipping,
        ) = self.levels.tolist()


class ImuFrontEnd:
    """Checks each board sample, and puts the vehicle's model in place of a bad reading."""

    def __init__(self, config: Config) -> None:
        self._period = 1 / config.sample_rate
        self._clock = ImuClock(self._period)
        sample = SAMPLE.pack(time=math.nan, track=MOTION.pack(attitude=IDENTITY))
        memory = MEMORY.pack(speed_ages=1.0, upset=-math.inf)
        self._kernel = kernel = Kernel(
            front_end_function(),
            last=sample,
            sample=sample,
            memory=memory,
            mounting=mounting.pack(config.estimator),
        )
        self.checked = Checked(
            sample,
            smoothed=kernel["smoothed"],
            body_rate=kernel["body_rate"],
            specific_force=kernel["specific_force"],
            rotor_speeds=kernel["rotor_speeds"],
            levels=kernel["levels"].data,
            findings=kernel["findings"].data,
        )
        self._accel, self._gyro = kernel["accel"], kernel["gyro"]
        self._run = kernel.taking(*_INPUTS.sizes)
        self.configure(config)

    def configure(self, config: Config) -> None:
        """Take a new vehicle."""
        vehicle, estimator = config.vehicle, config.estimator
        self._kernel["vehicle"][:] = pack(vehicle)
        self._kernel["settings"][:] = SETTINGS.pack(
            accel_range=estimator.accel_range,
            gyro_range=estimator.gyro_range,
            idle=IDLE_SHARE * vehicle.hover_speed,
            notch_width=estimator.notch_width,
        )

    def remount(self, rotation: Array, position: Array) -> None:
        """Take the IMU's place in the body: a quaternion, and metres from the centre of gravity."""
        mount = self._kernel["mounting"]
        mount[mounting.MOUNTING.imu_rotation] = rotation
        mount[mounting.MOUNTING.imu_position] = position

    def replace(self, witnesses: int) -> None:
        """Say which of the IMU's sensors the model must stand in for."""
        self._kernel["accel_failed"][0] = bool(witnesses & int(Witness.ACCELEROMETER))
        self._kernel["gyro_failed"][0] = bool(witnesses & int(Witness.GYRO))

    def step(self, sensors: Sensors, estimate: Array) -> Checked:
        """Check a sample. The last tick's `estimate` gives the biases and steers any guess."""
        checked, fault = self.checked, ""
        if (time := self._clock.follow(sensors.stamp)) is None:
            same = (sensors.gyro == self._gyro).all() and (sensors.accel == self._accel).all()
            time, fault = self._clock.mend(sensors.stamp, bool(same))
            if math.isnan(checked.sample[SAMPLE.time]):
                checked.sample[SAMPLE.time] = time
        checked.time = time
        self._run(
            time, sensors.throttle, sensors.accel, sensors.gyro, sensors.rotor_speeds, estimate
        )
        if number := checked.findings[FINDINGS.fault]:
            fault = FAULTS[int(number) - 1]
        checked.fault = fault
        checked.outage = checked.outage + self._period if fault == INVALID else 0.0
        return checked
