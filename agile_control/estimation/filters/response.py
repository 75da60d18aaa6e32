"""The vehicle filter's slower half: how the motors and the body answer the commands.

The rotor speeds tell the motors' lag, the command delay, and how far each motor follows. The gyro
tells how readily the rotors turn the body, and without speeds also the lag and the delay. Behind a
board's rate loop it tells only that loop's lag, and the accelerometer tells the motors'.
"""

import math

import casadi
import numpy as np
from casadi import DM, SX, diag, exp, fabs, fmax, fmin, if_else, log, mmax, sqrt, sumsqr, vertcat

from agile_control.core.messages.fields import Array
from agile_control.core.model import GRAVITY, dynamics, kalman
from agile_control.core.model.filters import clip
from agile_control.core.model.layout import Layout
from agile_control.core.model.vehicle import Vehicle
from agile_control.estimation.filters import caution, observer
from agile_control.estimation.sensors import motors

PERIOD = 0.01  # s between steps
# How far off a guessed file may be in each state, and the least and most that it can be. The first
# four are the model that is flown, and all but the delay are logarithms of factors on the file.
_STATES = {
    "lag": [(0.7, -2.0, 2.0)],  # of the motors
    "delay": [(0.02, -0.1, 0.1)],  # s beyond what is known
    "board": [(0.7, -1.0, 2.5)],  # the lag of its rate loop
    "turning": [(0.7, -2.5, 2.5)] * 3,  # the angular acceleration that the rotors give
    "lead": [(0.3, 0.0, 10.0)],  # s, in yaw: rotors that spin up push back at once
    "damping": [(3.0, 0.0, 20.0)],  # 1/s, of roll and pitch by the rotors' inflow
    "offset": [(100.0, -math.inf, math.inf)] * 3,  # rad/s^2 from outside
    "follow": [(0.02, 0.0, 2.0)] * 4,  # a motor's speed over its command
}
RESPONSE = Layout(**{name: len(rows) for name, rows in _STATES.items()})
SPREAD, LEAST, MOST = np.concatenate([*_STATES.values()]).T
_TIMES, _FLOWN, _TAUGHT = (RESPONSE.span("lag", last) for last in ("board", "turning", "damping"))
DRIFT = 0.02  # of a spread, over a second
LONGEST_STRIDE = 0.2  # of the spreads in one step, over which the model is nearly linear
# What the model leaves out in a calm take-off: in rad/s^2 about each axis, and of the top speed.
FLOORS, ROUGHER = DM([0.3, 0.3, 0.03, *[0.001] * 4]), 15.0  # and times that in any other flight
MISFIT_TIME, CORRELATION = 0.1, 3.0  # s; and the steps that tell as much as one independent one
UNLIKE = 1.3  # a factor on the inertia, beyond which the rest of a file is in doubt too
USUAL_BOARD = 1.5  # times `rate_time_constant`, with the filters and the link that rates.py expects
# A yaw loop that is much later than this [s] meets a lead that it does not know of at this [rad/s].
HARMLESS_DELAY, YAW_BANDWIDTH = 0.015, 35.0
PROBE_RATE, MOST_PROBE = 0.15, DM([0.08, 0.08, 0.15])  # rad/s; of the hover thrust, on each axis

MEMORY = Layout(
    mean=RESPONSE.size,
    covariance=kalman.size(RESPONSE.size),
    proven=_TAUGHT.stop,  # the mean before the present trial
    probed=_TIMES.stop,  # the lags and the delay, as the probing found them
    misfit=7,  # the mean square innovations: of the gyro, then of the speeds
    held_back=1,  # rad/s
    residuals=7,  # the last ones, in standard deviations
    last=observer.FILTERED.size,
    board=6,  # rad/s: the roll and pitch set points after one, two and three half lags
    age=1,  # s since a take-off lifted; infinite after a start in the air
    unrest=1,  # 1/s, the variance rate at which the gyro is changing the model
    inertia_factors=3,
    rate_lag=1,  # over the file's
    pace=1,
    probe=4,  # N m about each axis, and N upwards
    **motors.LIMITS.sizes,
    **caution.MEMORY.sizes,
)


def fresh_memory(is_taking_off: bool, inertia_factors: Array | None = None) -> Array:
    """What is known before a flight, with any factors that another filter has found."""
    factors, spread = np.ones(3) if inertia_factors is None else inertia_factors, SPREAD.copy()
    spread[RESPONSE.turning] = np.where(factors == 1, SPREAD[RESPONSE.turning], caution.FIRM)
    mean = RESPONSE.pack(follow=1, turning=-np.log(factors))
    return MEMORY.pack(
        mean=mean,
        proven=mean[_TAUGHT],
        covariance=kalman.of_sigmas(spread),
        inertia_factors=factors,
        misfit=(ROUGHER * FLOORS.full().ravel()) ** 2,
        age=0.0 if is_taking_off else math.inf,
        doubt=is_taking_off or np.abs(np.log(factors[:2])).max() > math.log(UNLIKE),
        **dict.fromkeys(("ceiling", "rate_lag", "pace"), 1),
    )


def step(given: dict[str, SX], file: Vehicle) -> tuple[SX, SX]:
    """The next memory and the next motor memory. `given` is as in `control/estimate.py`."""
    known, rotors = MEMORY.split(given["memory"]), motors.MEMORY.split(given["motor_memory"])
    covariance, dt = kalman.unpacked(known["covariance"], RESPONSE.size), given["dt"]
    given = given | {"are_unread": rotors["outage"] > motors.OUTAGE / 2}
    mean = known["mean"] = if_else(
        known["age"] == 0, _guess(known["mean"], given, file), known["mean"]
    )
    is_probing = mmax(known["doubt"]) > 0
    by_gyro = vertcat(given["are_unread"] * DM.ones(2), DM.ones(_TAUGHT.stop - 2))
    departure = casadi.norm_2((mean[_FLOWN] - known["proven"][_FLOWN]) / SPREAD[_FLOWN])
    gyro_rows, gyro_miss = _imu(known, given, file)
    # A false tone reaches the rotors through the controller, and so passes for ever more delay.
    caution.ask_the_poses(known, given, gyro_miss[:2])
    stands, is_on_trial, has_failed = caution.trial(known, given, departure)
    known["proven"] = if_else(stands, mean[_TAUGHT], known["proven"])
    # A take-off has proved nothing yet, and neither has a gyro that the fault test convicts.
    is_void = fmax(
        known["is_misled"] * (known["age"] < caution.LONGEST_PROBE), given["is_convicted"]
    )
    known["proven"] *= 1 - is_void

    speed_rows, speed_miss, is_free, jumps = _speeds(known, rotors, covariance, given, file)
    grip = given["observer_memory"][observer.MEMORY.grip]
    is_whole = casadi.mmin(grip * mean[RESPONSE.follow]) > motors.FAILING
    teaches = is_whole * given["is_felt"] * fmax(is_probing * (1 - has_failed), is_on_trial)
    gyro_rows[:, _TAUGHT] *= teaches
    has_torque = mmax(vertcat(given["is_direct"], given["takes_rates"], 1 - given["are_unread"]))
    is_measured = vertcat(
        given["airborne"] * has_torque * DM.ones(3), (rotors["outage"] == 0) * DM.ones(4)
    )
    rows, innovation = vertcat(gyro_rows, speed_rows), vertcat(gyro_miss, speed_miss)
    used = is_measured * vertcat(DM.ones(3), is_free)

    floors = FLOORS * vertcat(DM.ones(3), motors.top_speed(file) * DM.ones(4))
    foreseen = diag(rows @ covariance @ rows.T)
    known["residuals"] = is_measured * innovation / sqrt(foreseen + known["misfit"] + floors**2)
    unforeseen = fmax(innovation**2 - foreseen, innovation**2 / 4)
    known["misfit"] += used * fmin(dt / MISFIT_TIME, 1) * (unforeseen - known["misfit"])
    # A failing motor must not pass for noisy readings.
    known["misfit"][3:] = fmin(known["misfit"][3:], (2 * ROUGHER * floors[3:]) ** 2)
    # A torque that only holds off the air, or an imbalance, turns nothing.
    rough = ROUGHER * floors + vertcat(fabs(mean[RESPONSE.offset]) / 3, DM.zeros(4))
    noise = CORRELATION * (known["misfit"] + if_else(is_probing, floors, rough) ** 2)
    noise[3:] += (CORRELATION * known["held_back"]) ** 2
    # What a take-off has taught of unread motors is not thrown open again by the gyro alone.
    may_open = fmax(known["age"] == math.inf, 1 - given["are_unread"] * given["is_direct"])
    opening = DRIFT**2 + is_on_trial * may_open / (3 * caution.TRIAL_TIME)
    growth = RESPONSE.join(offset=known["misfit"][:3] * dt / MISFIT_TIME, follow=jumps)
    growth[_TIMES] = (opening * dt * SPREAD**2 * (diag(covariance) < SPREAD**2))[_TIMES]
    covariance += diag(growth)
    after = kalman.update(mean, covariance, rows, innovation, noise, used=used)

    taken = 1 / fmax(casadi.norm_2(((after.mean - mean) / SPREAD)[_FLOWN]) / LONGEST_STRIDE, 1)
    learnt, least = mean + taken * (after.mean - mean), SX(LEAST)
    learnt[_TAUGHT] = if_else(has_failed * by_gyro, known["proven"], learnt[_TAUGHT])
    least[RESPONSE.delay] = given["least_delay"]
    # A board's loop that rings answers as if it were quicker, and higher gains would feed that.
    known["probed"] = if_else(is_probing * (1 - is_on_trial), mean[_TIMES], known["probed"])
    quickest = fmax(least[_TIMES], known["probed"])
    least[_TIMES] = if_else(given["takes_rates"] * is_on_trial, quickest, least[_TIMES])
    change = clip(learnt, least, MOST) - mean
    covariance += taken**2 * (after.covariance - covariance)
    covariance[_FLOWN, _FLOWN] += diag(change[_FLOWN] ** 2)  # what is on the move is not yet firm
    known.update(
        mean=mean + change,
        covariance=kalman.packed(covariance),
        unrest=fmax(teaches, has_failed) * CORRELATION**2 * sumsqr((change / SPREAD)[_FLOWN]) / dt,
        age=known["age"] + given["airborne"] * dt,
    )
    known["residuals"][:3] *= 1 - given["takes_rates"]
    change[_TAUGHT] *= 1 - has_failed * by_gyro  # a withdrawal is too long a step for the slopes
    rotors["model"] += rotors["slower"] * change[RESPONSE.lag]
    rotors["model"] -= rotors["slope"] * change[RESPONSE.delay]
    rotors["miss"] -= speed_rows @ change
    _conclude(known, RESPONSE.split(sqrt(diag(covariance))), given, file)

    is_sound = sumsqr(vertcat(known["mean"], known["covariance"], known["swing"])) < casadi.inf
    return (
        if_else(is_sound, MEMORY.join(**known), given["memory"]),
        if_else(is_sound, motors.MEMORY.join(**rotors), given["motor_memory"]),
    )


def _guess(mean: SX, given: dict[str, SX], file: Vehicle) -> SX:
    """At lift-off, stronger rotors are taken to turn the body more readily too.

    Unless the file gives a delay, unread motors are taken to be a little slow and late, lest their
    answer come out of phase.
    """
    guess, is_blind = (
        SX(mean),
        given["are_unread"] * given["is_direct"] * (given["least_delay"] == 0),
    )
    guess[RESPONSE.turning] = log(
        1 + given["observer_memory"][observer.MEMORY.force][observer.FORCE.gain]
    )
    slow = vertcat(
        log(fmax(motors.SLOWEST / 3 / file.motor_time_constant, 1)),
        fmax(HARMLESS_DELAY - given["known_delay"], 0),
    )
    guess[:2] = if_else(is_blind, slow, guess[:2])
    return guess


def _speeds(
    known: dict[str, SX], rotors: dict[str, SX], covariance: SX, given: dict[str, SX], file: Vehicle
) -> tuple[SX, SX, SX, SX]:
    """Update the ceilings. Returns the rows, the innovations, which count, and `follow`'s noise."""
    follow, is_direct, dt = known["mean"][RESPONSE.follow], given["is_direct"], given["dt"]

    def own(each: SX) -> SX:
        """A rate loop shares the thrust out as it likes, so only the mean then follows ours."""
        return if_else(is_direct, each, casadi.sum1(each) / 4)

    rows = SX(4, RESPONSE.size)
    rows[:, RESPONSE.lag] = own(follow * rotors["slower"])
    rows[:, RESPONSE.delay] = -own(follow * rotors["slope"])
    rows[:, RESPONSE.follow] = diag(own(rotors["model"]))
    miss = own(motors.unexpected(rotors["miss"], file))
    # Where the inner loop holds back a large yaw command, the speeds say little of the motors.
    held_back = mmax(fabs(rotors["miss"] - motors.unexpected(rotors["miss"], file)))
    known["held_back"] = fmax(held_back, known["held_back"] * (1 - dt / motors.SLOWEST))
    sigmas = sqrt(diag(rows @ covariance @ rows.T) + known["misfit"][3:])
    # Real motors take long steps slowly, so one with twice the lag is not yet short.
    allowed = 3 * sigmas + known["held_back"] / 2 + math.log(2) * fabs(rows[:, RESPONSE.lag])
    is_free, jumps = motors.limit(known, rotors, follow, miss, allowed, given, file)
    # A board's thrust map is still learning, and a motor that has weakened may go on changing.
    drift = if_else(is_direct, DRIFT * SPREAD[-1] + fabs(1 - follow), 3 * SPREAD[-1])
    return rows, miss, is_free, (rotors["outage"] == 0) * (is_direct * jumps + drift**2 * dt)


def _imu(known: dict[str, SX], given: dict[str, SX], file: Vehicle) -> tuple[SX, SX]:
    """The rows and the innovations of the angular acceleration since the last step."""
    mean, are_unread, dt = RESPONSE.split(known["mean"]), given["are_unread"], given["dt"]
    now = given["observer_memory"][observer.MEMORY.filtered]
    last, known["last"] = if_else(sumsqr(known["last"]) > 0, known["last"], now), now
    middle, slope = map(observer.FILTERED.split, ((now + last) / 2, (now - last) / dt))
    drive, drive_slope, slower = (
        dynamics.thrust_torque(thrusts, file) / file.inertia
        for thrusts in (middle["thrusts"], slope["thrusts"], middle["slower"])
    )
    rows, board_rows, turning = SX(3, RESPONSE.size), SX(3, RESPONSE.size), exp(mean["turning"])
    rows[:, RESPONSE.offset] = board_rows[:, RESPONSE.offset] = SX.eye(3)
    rows[:2, RESPONSE.damping], rows[2, RESPONSE.lead] = -middle["rate"][:2], drive_slope[2]
    driven = turning * (drive + middle["air"] / file.inertia)
    expected = (
        rows @ known["mean"] + driven + dynamics.angular_acceleration(middle["rate"], 0, file)
    )
    rows[:, RESPONSE.turning] = diag(driven)
    rows[:2, RESPONSE.lag] = are_unread * (turning * slower)[:2]
    rows[:2, RESPONSE.delay] = -are_unread * (turning * drive_slope)[:2]

    # A board's loop is two half lags in a row. Over its lag, a rate is an angular acceleration.
    filed, lagged = given["rate_time_constant"], [given["set_point"][:2]]
    for before in casadi.vertsplit(known["board"], 2):
        lagged.append(before + (lagged[-1] - before) * dt / (dt + filed * exp(mean["board"]) / 2))
    known["board"] = given["airborne"] * vertcat(*lagged[1:])
    board_rows[:2, RESPONSE.board] = 2 * (lagged[3] - lagged[2]) / filed
    board_rows[2, RESPONSE.lag] = casadi.sum1(middle["slower"]) / file.mass
    missed = vertcat((given["body_rate"][:2] - lagged[2]) / filed, middle["axial"]) - mean["offset"]
    takes_rates = given["takes_rates"]
    return if_else(takes_rates, board_rows, rows), if_else(
        takes_rates, missed, slope["rate"] - expected
    )


def _conclude(
    known: dict[str, SX], sigma: dict[str, SX], given: dict[str, SX], file: Vehicle
) -> None:
    """What is to be flown: the inertia, a board's lag, and the probing."""
    mean, doubt, takes_rates = RESPONSE.split(known["mean"]), known["doubt"], given["takes_rates"]
    weight = observer.believed(given["observer_memory"], file).mass * GRAVITY
    # At first a delay passes for lag.
    hidden = sigma["delay"] / 2 + file.motor_time_constant * fmax(exp(mean["lag"]) - 1, 0)
    delay = given["known_delay"] + mean["delay"] + mmax(doubt) * hidden
    lateness = delay / (delay + HARMLESS_DELAY)
    # The file stands as far as the flight has not refuted it. In doubt, the gains err on the low
    # side: too high ones shake a late vehicle apart long before too low ones let it tip.
    turning = clip(0, mean["turning"] - sigma["turning"], mean["turning"] + 2 * sigma["turning"])
    turning = exp(turning + doubt**2 * (mean["turning"] + lateness - turning))
    filed_lead = file.rotor_inertia / (
        file.torque_coefficient * sqrt(weight / file.thrust_coefficient)
    )
    lead = mean["lead"] + (2 * doubt[2] ** 2 - 1) * sigma["lead"]
    lead -= (1 - given["are_unread"]) * exp(mean["turning"][2]) * filed_lead
    turning[2] = fmax(turning[2], lead * YAW_BANDWIDTH * lateness)
    slower = mean["board"] + (2 * doubt[0] - 1) * sigma["board"] - math.log(USUAL_BOARD)
    known["inertia_factors"] = if_else(takes_rates, 1, 1 / turning)
    known["rate_lag"] = if_else(takes_rates, exp(fmax(slower, 0)), 1)
    gentle = caution.pace(known, fmin(2 * lateness, 1) * (known["age"] < caution.LONGEST_PROBE))
    known["pace"] = fmin(gentle, known["rate_lag"] ** -0.5)

    likely = exp(mean["turning"]) + vertcat(0, 0, mean["lead"] * caution.TONES[2, 0])
    motor = fmax(sigma["lag"], sigma["delay"] / (2 * file.motor_time_constant * exp(mean["lag"])))
    spreads = fmax(sigma["turning"] * exp(mean["turning"]) / likely, vertcat(motor, motor, 0))
    board_spreads = vertcat(sigma["board"], sigma["board"], sigma["lag"]) / 2
    spreads = if_else(takes_rates, board_spreads, given["is_direct"] * spreads)
    tones = given["airborne"] * caution.probe(known, spreads, given["airborne"] * given["dt"])
    flown = file.turning_slower(known["inertia_factors"])
    size = (
        flown.inertia * PROBE_RATE * caution.TONES[:, 0] * if_else(takes_rates, 1, turning / likely)
    )
    levers = vertcat(file.arm_y, file.arm_x, flown.torque_coefficient / file.thrust_coefficient)
    torque = fmin(size, MOST_PROBE * levers * weight) * tones
    by_board = vertcat(torque[:2], 0, MOST_PROBE[0] * weight * tones[2])
    known["probe"] = if_else(takes_rates, by_board, vertcat(torque, 0))
