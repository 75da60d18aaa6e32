"""The vehicle filter's slower half: how the motors and the body answer the commands.

The rotor speeds tell the motors' lag, the command delay, and how far each motor follows. The gyro
tells how readily the rotors turn the body, and without speeds also the lag and the delay.

In a closed loop, a gust or a gyro's false tone can pass for such an answer. So the gyro teaches
only while a take-off is rocked on purpose, or on trial while the vehicle swings: unless the
swinging then halves, what was learnt is withdrawn.
"""

import math

import casadi
import numpy as np
from casadi import DM, SX, diag, exp, fabs, fmax, fmin, if_else, mmax, sqrt, sumsqr, vertcat

from agile_control.core.messages.fields import Array
from agile_control.core.model import GRAVITY, dynamics, kalman
from agile_control.core.model.filters import clip
from agile_control.core.model.layout import Layout
from agile_control.core.model.vehicle import Vehicle
from agile_control.estimation.filters import observer
from agile_control.estimation.sensors import motors

PERIOD = 0.01  # s between steps
# Each state's value by the file, how far off a guessed file may be, and its least and most.
_STATES = {
    "lag": [(0.0, 0.7, -2.0, 2.0)],  # the logarithm of the motors' over the file's
    "delay": [(0.0, 0.02, -0.1, 0.1)],  # s beyond what is known
    "board": [(0.0, 0.7, -1.0, 2.5)],  # the logarithm of a board's rate loop's lag over the file's
    "turning": [(1.0, 1.5, 0.08, 12.0)] * 3,  # angular acceleration over the file's
    "lead": [(0.0, 0.3, 0.0, 10.0)],  # s, in yaw: rotors that spin up push back at once
    "damping": [(0.0, 3.0, 0.0, 20.0)],  # 1/s, of roll and pitch by the rotors' inflow
    "offset": [(0.0, 100.0, -math.inf, math.inf)] * 3,  # rad/s^2 from outside
    "follow": [(1.0, 0.02, 0.0, 2.0)] * 4,  # a motor's speed over its command
}
RESPONSE = Layout(**{name: len(rows) for name, rows in _STATES.items()})
FILED, SPREAD, LEAST, MOST = np.concatenate([*_STATES.values()]).T
DRIFT = 0.02  # of a spread, over a second
LONGEST_STRIDE = 0.2  # of the spreads, in one step
USUAL_BOARD = 1.5  # times `rate_time_constant`, with the filters and the link that rates.py expects
GYRO_FLOOR = DM([0.3, 0.3, 0.03])  # rad/s^2 that the model leaves out in a calm take-off
SPEED_FLOOR = 0.001  # of the top speed, likewise
ROUGHER = 15.0  # times those, in any other flight
CAUTION = 1.3  # times as readily as it seems to, a vehicle is at first taken to turn
SURE = 3.0  # standard deviations
MEMORY_TIME = 0.1  # s over which innovations and swings are averaged
CORRELATION = 3.0  # steps that tell as much as one independent measurement
SPEED_TOLERANCE = 0.015  # of a rotor's speed, which no ESC holds more exactly
CEILING_RECOVERY = 0.01  # of the top speed each second, while nothing is known against it
SLOWEST_MOTOR = 0.17  # s, of lag and delay together
FAILING = 0.85  # of its speed, below which a motor is not just misjudged
PEAK_DECAY = 0.3  # of the speed each second; no battery sags faster
LEAST_BOARD_CEILING = 0.75  # of the top speed; lower down, a board's thrust map is the cause
YAW_BANDWIDTH = 35.0  # rad/s, at which a delayed yaw loop meets a lead that it does not know of
HARMLESS_DELAY = 0.015  # s, with which it bears twice as much
PROBE_HERTZ = DM([[2.9, 6.7], [3.5, 7.9], [1.7, 2.3]])  # two tones about each axis
PROBE_RATE = DM([0.15, 0.15, 0.1])  # rad/s of each
MOST_PROBE = DM([0.08, 0.08, 0.15])  # of a rotor's hover thrust, for each axis
FIRM = 0.04  # relative standard deviation at which the probing ends
LONGEST_PROBE = 3.0  # s
CALM = 0.4  # rad/s that a body rate may stray
LEAST_SWING = 15.0  # rad/s^2, RMS
TRIAL_TIME = 1.0  # s

MEMORY = Layout(
    mean=RESPONSE.size,
    covariance=kalman.size(RESPONSE.size),
    proven=RESPONSE.offset.start,  # the mean before the present trial
    misfit=7,  # the mean square innovations: of the gyro, then of the speeds
    last=observer.FILTERED.size,
    board=6,  # rad/s: the roll and pitch set points after one, two and three half lags
    error=3,  # rad/s, of the body rates against the plan
    mean_error=3,
    side=3,  # of that mean, to which each body rate last swung
    reversals=3,  # lately
    swing=1,  # (rad/s^2)^2
    worst_swing=1,
    tried_for=1,  # s
    age=1,  # s since a take-off lifted; infinite after a start in the air
    probed_for=1,  # s
    gentleness=1,  # from 0 to 1
    peak=4,  # rad/s that each rotor has lately reached
    trough=4,  # rad/s, the least that it has lately been asked for
    stalled=4,  # at the last step
    residuals=7,  # in standard deviations, as `misfit`
    ceiling=4,  # of the top speed
    inertia_factors=3,
    doubt=3,  # about each axis: 1 at the start of a take-off, and 0 once the model is firm
    unrest=1,  # 1/s
    rate_lag=1,  # over the file's
    probe=4,  # N m about each axis, and N upwards
)


def fresh_memory(is_taking_off: bool) -> Array:
    """What is known before a flight."""
    covariance, age = kalman.of_sigmas(SPREAD), 0.0 if is_taking_off else math.inf
    proven = FILED[: RESPONSE.offset.start]
    parts = {"ceiling": 1, "inertia_factors": 1, "rate_lag": 1, "doubt": is_taking_off, "age": age}
    return MEMORY.pack(mean=FILED, covariance=covariance, proven=proven, **parts)


def step(given: dict[str, SX], nominal: Vehicle) -> tuple[SX, SX]:
    """The next memory and the next motor memory.

    `given` has the three memories, `dt`, `airborne`, the `least_delay`, and `is_direct`: whether
    the motors get our thrusts, with no rate loop between.
    """
    known, rotors = MEMORY.split(given["memory"]), motors.MEMORY.split(given["motor_memory"])
    mean, dt, is_direct = known["mean"], given["dt"], given["is_direct"]
    covariance = kalman.unpacked(known["covariance"], RESPONSE.size)
    are_read, are_unread = rotors["outage"] == 0, rotors["outage"] > motors.OUTAGE / 2
    # Stronger rotors also turn the body more readily: that is the guess at lift-off.
    gain = 1 + given["observer_memory"][observer.MEMORY.force][observer.FORCE.gain]
    mean[RESPONSE.turning] = if_else(known["age"] == 0, gain, mean[RESPONSE.turning])
    grip = given["observer_memory"][observer.MEMORY.grip]
    is_whole = casadi.mmin(grip * mean[RESPONSE.follow]) > 0.8

    speed_rows, speed_miss, is_free, jumps = _speeds(known, rotors, covariance, given, nominal)
    now = given["observer_memory"][observer.MEMORY.filtered]
    last, known["last"] = if_else(sumsqr(known["last"]) > 0, known["last"], now), now
    middle, slope = map(observer.FILTERED.split, ((now + last) / 2, (now - last) / dt))
    both = (
        _board(known, given, middle, are_unread, nominal),
        _gyro(mean, middle, slope, are_unread, nominal),
    )
    gyro_rows, gyro_miss = (
        if_else(given["takes_rates"], *each) for each in zip(*both, strict=True)
    )
    has_torque = given["airborne"] * mmax(vertcat(is_direct, given["takes_rates"], 1 - are_unread))
    is_probing = mmax(known["doubt"]) > 0
    is_on_trial, is_withdrawn = _trial(known, given, is_probing)
    gyro_rows[:, : RESPONSE.offset.start] *= (
        is_whole * given["is_felt"] * fmax(is_probing, is_on_trial)
    )

    innovation = vertcat(gyro_miss, speed_miss)
    used = vertcat(has_torque * DM.ones(3), are_read * is_free)
    rows = vertcat(gyro_rows, speed_rows)
    unforeseen = fmax(innovation**2 - diag(rows @ covariance @ rows.T), innovation**2 / 4)
    known["misfit"] += used * fmin(dt / MEMORY_TIME, 1) * (unforeseen - known["misfit"])
    known["misfit"][3:] = fmin(known["misfit"][3:], (0.03 * motors.top_speed(nominal)) ** 2)
    floors = vertcat(GYRO_FLOOR, DM.ones(4) * SPEED_FLOOR * motors.top_speed(nominal))
    floors *= if_else(is_probing, 1, ROUGHER)
    # A torque that only holds off the air, or an imbalance, turns nothing.
    floors[:3] += (1 - is_probing) * fabs(mean[RESPONSE.offset]) / SURE
    growth = (DRIFT * SPREAD) ** 2 * dt * (diag(covariance) < SPREAD**2)
    growth[RESPONSE.span("turning", "damping")] *= 0
    growth[:3] += (
        is_on_trial * (diag(covariance) < SPREAD**2)[:3] * SPREAD[:3] ** 2 * dt / TRIAL_TIME / 3
    )
    growth[RESPONSE.offset] += known["misfit"][:3] * dt / MEMORY_TIME
    growth[RESPONSE.follow] += are_read * jumps + (1 - is_direct) * SPREAD[-1] ** 2 * dt * 10
    noise = CORRELATION * (known["misfit"] + floors**2)
    after = kalman.update(mean, covariance + diag(growth), rows, innovation, noise, used=used)

    # The lag and the delay enter linearly only over a short step.
    stride = casadi.norm_2((after.mean - mean)[:3] / SPREAD[:3])
    taken = 1 / fmax(stride / LONGEST_STRIDE, 1)
    least, learnt = SX(LEAST), mean + taken * (after.mean - mean)
    covariance += diag(growth)
    covariance += taken**2 * (after.covariance - covariance)
    least[RESPONSE.delay] = given["least_delay"]
    by_gyro = vertcat(are_unread, are_unread, DM.ones(6))
    tried = slice(RESPONSE.offset.start)
    learnt[tried] = if_else(is_withdrawn * by_gyro, known["proven"], learnt[tried])
    change = clip(learnt, least, MOST) - mean
    # What is still on the move must not be believed firmly.
    covariance += diag(RESPONSE.join(lag=1, delay=1, board=1, turning=0.3) * change**2)
    moved = vertcat(change[:2] / SPREAD[:2], (change / mean)[RESPONSE.turning])
    known["unrest"] = fmax(is_probing, is_on_trial) * CORRELATION**2 * sumsqr(moved) / dt
    known.update(mean=mean + change, covariance=kalman.packed(covariance))
    rotors["model"] += rotors["slower"] * change[RESPONSE.lag]
    rotors["model"] -= rotors["slope"] * change[RESPONSE.delay]
    rotors["miss"] -= speed_rows @ change
    _conclude(known, sqrt(diag(covariance)), are_unread, given, nominal)

    is_measured = vertcat(
        has_torque * (1 - given["takes_rates"]) * DM.ones(3), are_read * DM.ones(4)
    )
    known["residuals"] = is_measured * after.residual
    is_sound = sumsqr(vertcat(known["mean"], known["covariance"], known["misfit"])) < casadi.inf
    return (
        if_else(is_sound, MEMORY.join(**known), given["memory"]),
        if_else(is_sound, motors.MEMORY.join(**rotors), given["motor_memory"]),
    )


def _speeds(
    known: dict[str, SX], rotors: dict[str, SX], covariance: SX, given: dict[str, SX], file: Vehicle
) -> tuple[SX, SX, SX, SX]:
    """Update the ceilings. Returns the rows, the innovations, which count, and `follow`'s jumps.

    A rotor that falls short without slowing down has met its ceiling. One that slows down, or is
    short at a speed below what it has just reached, does not follow its command.
    """
    follow, model, dt = known["mean"][RESPONSE.follow], rotors["model"], given["dt"]
    is_direct, top = given["is_direct"], motors.top_speed(file)
    miss = motors.unexpected(rotors["miss"], file)
    speeds = follow * model + miss

    def own(each: SX) -> SX:
        """A rate loop shares the thrust out as it likes, so only the mean then follows ours."""
        return if_else(is_direct, each, casadi.sum1(each) / 4)

    rows = SX(4, RESPONSE.size)
    rows[:, RESPONSE.lag] = own(follow * rotors["slower"])
    rows[:, RESPONSE.delay] = -own(follow * rotors["slope"])
    rows[:, RESPONSE.follow] = diag(own(model))
    miss, speeds = own(miss), if_else(is_direct, speeds, mmax(speeds))
    sigmas = sqrt(diag(rows @ covariance @ rows.T) + known["misfit"][3:])
    # Real motors take long steps slowly, so one with twice the lag is not yet short.
    allowed = SURE * sigmas + SPEED_TOLERANCE * model + math.log(2) * fabs(rows[:, RESPONSE.lag])
    excess = fmax(fabs(miss) - allowed, 0)

    # No motor, however slow or late, drops below all that it has lately been asked for.
    known["trough"] = fmin(model, known["trough"] + (model - known["trough"]) * dt / SLOWEST_MOTOR)
    least = FAILING * follow * (known["trough"] - 2 * fmax(rotors["slower"], 0))
    is_failing = speeds < least - 2 * SPEED_TOLERANCE * top

    rise = speeds / fmax(known["peak"], 1) - 1
    known["peak"] = fmax(known["peak"] * (1 - PEAK_DECAY * dt), speeds)
    at_peak = given["airborne"] * (rise > -2 * SPEED_TOLERANCE)
    at_peak *= fmax(is_direct, speeds > LEAST_BOARD_CEILING * top)
    is_stalled = at_peak * (rise < SPEED_TOLERANCE) * (miss < 0) * (excess > 0)
    is_held, known["stalled"] = is_stalled * known["stalled"], is_stalled * (rotors["outage"] == 0)
    ceiling, reached = known["ceiling"], speeds / (top * fmax(follow, 0.1))
    # If it is the fastest rotor, the battery is the likely cause, and holds back the others too.
    shared = casadi.mmin(if_else(is_held * (speeds == mmax(speeds)), reached, 1))
    is_pressed = model > (1 - 2 * SPEED_TOLERANCE) * ceiling * top
    has_more = is_pressed * (miss > -SPEED_TOLERANCE / 3 * model)
    ceiling += if_else(has_more, PEAK_DECAY, CEILING_RECOVERY) * dt
    known["ceiling"] = fmin(if_else(is_held, reached, fmax(ceiling, reached)), shared)
    is_free = 1 - at_peak * fmax(is_pressed, miss < -SPEED_TOLERANCE * model)
    jumps = is_failing + (10 * excess / fmax(model, top / 10)) ** 2 + (1 - follow) ** 2 * dt
    return rows, miss, is_free, is_direct * is_free * jumps


def _board(
    known: dict[str, SX],
    given: dict[str, SX],
    middle: dict[str, SX],
    are_unread: SX,
    file: Vehicle,
) -> tuple[SX, SX]:
    """The rows and the innovations behind a board's rate loop: roll, pitch and the thrust."""
    mean, lagged = known["mean"], [given["set_point"][:2]]
    lag = given["rate_time_constant"] * exp(mean[RESPONSE.board])
    for before in casadi.vertsplit(known["board"], 2):
        lagged.append(before + given["dt"] / (given["dt"] + lag / 2) * (lagged[-1] - before))
    known["board"] = given["airborne"] * vertcat(*lagged[1:])
    rows = SX(3, RESPONSE.size)
    # Over the file's lag, a rate becomes an angular acceleration, as the other rows have it.
    rows[:2, RESPONSE.board] = 2 * (lagged[3] - lagged[2]) / given["rate_time_constant"]
    rows[2, RESPONSE.lag] = are_unread * casadi.sum1(middle["slower"]) / file.mass
    rows[:, RESPONSE.offset] = SX.eye(3)
    rates = (given["body_rate"][:2] - lagged[2]) / given["rate_time_constant"]
    return rows, vertcat(rates, middle["axial"]) - mean[RESPONSE.offset]


def _gyro(
    states: SX,
    middle: dict[str, SX],
    slope: dict[str, SX],
    are_unread: SX,
    file: Vehicle,
) -> tuple[SX, SX]:
    """The rows and the innovations of the angular acceleration since the last step."""
    mean = RESPONSE.split(states)
    drive, drive_slope, slower = (
        dynamics.thrust_torque(thrusts, file) / file.inertia
        for thrusts in (middle["thrusts"], slope["thrusts"], middle["slower"])
    )
    rows = SX(3, RESPONSE.size)
    drive += middle["air"] / file.inertia
    rows[:, RESPONSE.turning], rows[:, RESPONSE.offset] = diag(drive), SX.eye(3)
    rows[:2, RESPONSE.damping] = -middle["rate"][:2]
    rows[2, RESPONSE.lead] = drive_slope[2]
    expected = rows @ states
    expected += dynamics.angular_acceleration(middle["rate"], 0, file)
    rows[:2, RESPONSE.lag] = are_unread * (mean["turning"] * slower)[:2]
    rows[:2, RESPONSE.delay] = -are_unread * (mean["turning"] * drive_slope)[:2]
    return rows, slope["rate"] - expected


def _trial(known: dict[str, SX], given: dict[str, SX], is_probing: SX) -> tuple[SX, SX]:
    """Whether the gyro may teach on trial, and whether what it taught is now to be withdrawn."""
    error, planned_rate, dt = (
        given["body_rate"] - given["planned_rate"],
        given["planned_rate"],
        given["dt"],
    )
    share = fmin(dt / MEMORY_TIME, 1) / 2
    known["swing"] += share * (sumsqr((error - known["error"]) / dt) - known["swing"])
    known["error"] = error
    known["mean_error"] += share * (error - known["mean_error"])
    error = error - known["mean_error"]
    reverses = fmax(known["side"] == 0, known["side"] * error < 0) * (fabs(error) > CALM)
    known["side"] = if_else(reverses, casadi.sign(error), known["side"])
    known["reversals"] += reverses - known["reversals"] * dt / TRIAL_TIME
    # A knock, however violent, reverses the rate only twice.
    is_swinging = (mmax(known["reversals"]) - 2) * sqrt(known["swing"]) > LEAST_SWING
    swing, worst, tried_for = known["swing"], known["worst_swing"], known["tried_for"]
    has_improved = mmax(vertcat(is_probing, 1 - is_swinging, swing < worst / 4))
    is_new = fmax(has_improved, swing > 2 * worst)
    change = (known["mean"][: RESPONSE.offset.start] - known["proven"]) / SPREAD[
        : RESPONSE.offset.start
    ]
    change[RESPONSE.turning] = casadi.log(known["mean"] / vertcat(known["proven"], DM.ones(7)))[
        RESPONSE.turning
    ]
    departure = fmin(casadi.norm_inf(change), 1)
    # On a busy plan, only a model that proves wrong is a reason to fly gently.
    is_violent = (swing > (4 * LEAST_SWING) ** 2) * (sumsqr(planned_rate) < 1)
    gentleness = fmax(
        is_swinging * fmax(departure**2, is_violent), known["gentleness"] - dt / LONGEST_PROBE
    )
    known["gentleness"] = gentleness * (tried_for < TRIAL_TIME)
    # One swing has only one frequency. Where it has refuted the model, probing finds the rest.
    is_refuted = has_improved * (1 - is_probing) * (departure > 0.7)
    known["probed_for"] *= 1 - is_refuted
    known["doubt"] = fmax(known["doubt"], is_refuted)
    known["proven"] = if_else(has_improved, known["mean"][: RESPONSE.offset.start], known["proven"])
    known["worst_swing"] = if_else(is_new, swing, worst)
    known["tried_for"] = if_else(is_new, 0, tried_for + dt)
    is_over = known["tried_for"] > TRIAL_TIME
    return is_swinging * (1 - is_over), is_over


def _conclude(
    known: dict[str, SX], sigmas: SX, are_unread: SX, given: dict[str, SX], file: Vehicle
) -> None:
    """What is to be flown: the inertia, how gently, and with what probing torque."""
    mean, sigma = RESPONSE.split(known["mean"]), RESPONSE.split(sigmas)
    vehicle = observer.believed(given["observer_memory"], file)
    # The file stands as far as the flight has not refuted it.
    turning = clip(1, mean["turning"] - sigma["turning"], mean["turning"] + sigma["turning"])
    # Too high a gain shakes a vehicle apart long before too low a one lets it tip.
    turning += known["doubt"] ** 2 * (CAUTION * mean["turning"] - turning)
    hover_speed = sqrt(vehicle.mass * GRAVITY / (4 * file.thrust_coefficient))
    filed_lead = (1 - are_unread) * file.rotor_inertia / (2 * file.torque_coefficient * hover_speed)
    lead = mean["lead"] + (2 * known["doubt"][2] ** 2 - 1) * sigma["lead"]
    lead -= mean["turning"][2] * filed_lead
    lag = file.motor_time_constant * exp(mean["lag"])
    delay = given["known_delay"] + mean["delay"] + known["doubt"][2] * sigma["delay"]
    turning[2] = fmax(turning[2], lead * YAW_BANDWIDTH * delay / (delay + HARMLESS_DELAY))
    # A board's own loop hides the inertia.
    known["inertia_factors"] = 1 / if_else(given["takes_rates"], 1, turning)
    slower = mean["board"] + (2 * known["doubt"][0] - 1) * sigma["board"] - math.log(USUAL_BOARD)
    known["rate_lag"] = if_else(given["takes_rates"], exp(fmax(slower, 0)), 1)

    for clock in ("age", "probed_for"):
        known[clock] += given["airborne"] * given["dt"]
    motor_share = fmax(sigma["lag"], sigma["delay"] / lag / 2)
    shares = fmax(sigma["turning"] / turning, vertcat(motor_share, motor_share, 0))
    board_shares = vertcat(sigma["board"], sigma["board"], sigma["lag"]) / 2
    shares = if_else(given["takes_rates"], board_shares, shares)
    doubts = clip(shares / FIRM - 1, 0, 10) / 10 * clip(LONGEST_PROBE - known["probed_for"], 0, 1)
    known["doubt"] = fmax(given["is_direct"], given["takes_rates"]) * doubts * (known["doubt"] > 0)
    believed, omegas = file.turning_slower(known["inertia_factors"]), math.tau * PROBE_HERTZ
    levers = vertcat(file.arm_y, file.arm_x, believed.torque_coefficient / file.thrust_coefficient)
    likely = mean["turning"] + vertcat(0, 0, mean["lead"] * omegas[2, 0])
    size = (
        believed.inertia
        * PROBE_RATE
        * omegas[:, 0]
        * if_else(given["takes_rates"], 1, turning / likely)
    )
    weight = vehicle.mass * GRAVITY
    tones = casadi.sum2(casadi.sin(omegas * known["probed_for"]))
    tones *= given["airborne"] * (known["doubt"] > 0)
    torque = fmin(size, MOST_PROBE * levers * weight) * tones
    by_board = vertcat(torque[:2], 0, MOST_PROBE[0] * weight * tones[2])
    known["probe"] = if_else(given["takes_rates"], by_board, vertcat(torque, 0))
