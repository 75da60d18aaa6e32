"""When the gyro may teach the vehicle filter, and how gently to fly in the meantime.

In a closed loop, a gust or a gyro's false tone can pass for the vehicle's answer to its rotors. So
the gyro teaches only while the vehicle is rocked on purpose, or on trial while it swings. Unless
the swinging then halves, what was learnt is withdrawn, and so is the gentleness. The same goes for
what a gyro has taught whose swings the poses do not show.
"""

import math

import casadi
from casadi import DM, SX, fabs, fmax, fmin, if_else, mmax, sqrt, sumsqr, vertcat

from agile_control.core.model import quaternion
from agile_control.core.model.filters import clip, shortened
from agile_control.core.model.layout import Layout

TONES = math.tau * DM([[2.9, 6.7], [3.5, 7.9], [1.7, 2.3]])  # rad/s, two about each axis
FIRM = 0.04  # relative standard deviation at which the probing ends
LONGEST_PROBE = 3.0  # s
FIRST_PACE, SLOWEST_PACE = 0.6, 0.4  # of the bandwidth: in a late take-off, and in a violent swing
CALM = 0.4  # rad/s that a body rate may stray
LEAST_SWING, VIOLENT = 15.0, 37.0  # rad/s^2, RMS: about that at 6 Hz, and more than probing gives
TRIAL_TIME, RECENT = 1.0, 0.2  # s; and that over which a swing is measured
KEPT = 0.5  # of the gentleness, for the rest of a flight whose gains are too high
# A log-likelihood ratio. A tone misleads the filter in 0.3 s, and a false alarm only has it learn
# again, so this is passed more readily than the fault test's.
CONTRADICTED = 4.0
GLITCH, MISTIMED = 0.03, 0.005  # rad that a pose counts as off, at most; s that its stamp may be

MEMORY = Layout(
    doubt=3,  # about each axis: 1 as the probing begins, and 0 once the model is firm
    probed_for=1,  # s
    error=3,  # rad/s, of the body rates against the plan
    mean_error=3,
    side=3,  # of that mean, to which each last swung; it fades
    reversals=3,  # lately
    swing=1,  # (rad/s^2)^2
    worst_swing=1,
    busy=1,  # (rad/s)^2, the plan's highest rate of late
    tried_for=1,  # s
    is_swinging=1,
    gentleness=1,  # from 0 to 1
    easings=1,  # lately
    pose_miss=3,  # rad, world: the last pose's attitude against the gyro's
    attitude=4,
    rate=3,  # rad/s
    taken_up=2,  # rad of roll and pitch, lately
    gyro_miss=2,  # rad/s^2 of roll and pitch, the gyro's against the model's
    powers=3,  # the mean squares of those two, and of the second's slope
    is_misled=1,
    watched_for=1,  # s
    contradiction=1,  # a cumulative sum of log-likelihood ratios
)


def ask_the_poses(known: dict[str, SX], given: dict[str, SX], gyro_miss: SX) -> None:
    """Update `MEMORY` by whether the poses show the swing with which the gyro surprises the model.

    If that is false, the poses miss the gyro's attitude by its angle, and in step with it.
    """
    dt, attitude, rate, pose_miss = (given[x] for x in ("dt", "attitude", "body_rate", "pose_miss"))
    # The estimate has taken up part of the miss, by turning otherwise than the gyro.
    step = quaternion.between(known["attitude"], attitude)
    step = 2 * step[0] * step[1:3] - dt * (rate + known["rate"])[:2] / 2
    taken_up = known["taken_up"] * casadi.exp(-2 * dt / RECENT) + step
    seen = shortened(taken_up + quaternion.unrotate(attitude, pose_miss)[:2], GLITCH)
    signals = vertcat(*map(sumsqr, (seen, gyro_miss, (gyro_miss - known["gyro_miss"]) / dt)))
    known["watched_for"] += dt
    powers = known["powers"]
    powers += fmin(dt / fmin(known["watched_for"], RECENT), 1) * (signals - powers)
    # The quotient is one over a frequency squared. Half of that angle would show a fault.
    angle = gyro_miss / 2 * powers[1] / (powers[2] + 1e-9)
    variance = powers[0] + 2 * MISTIMED**2 * sumsqr(rate[:2]) + 1e-12
    ratio = casadi.dot(angle, 2 * seen - angle) / variance
    is_new = (1 - given["takes_rates"]) * (sumsqr(pose_miss - known["pose_miss"]) > 0)
    total = clip(known["contradiction"] + is_new * ratio, 0, 4 * CONTRADICTED)
    is_misled = total > CONTRADICTED * (1 - known["is_misled"])
    known.update(attitude=attitude, rate=rate, pose_miss=pose_miss, gyro_miss=gyro_miss)
    known.update(taken_up=taken_up, powers=powers, contradiction=total)
    known["is_misled"] = fmax(is_misled, given["is_convicted"])


def trial(known: dict[str, SX], given: dict[str, SX], departure: SX) -> tuple[SX, SX, SX]:
    """Update `MEMORY`. Returns whether the model stands, is on trial, and is to be withdrawn.

    `departure` is how far the trial has moved the model, in the spreads of a guessed file.
    """
    planned, dt = given["planned_rate"], given["dt"]
    error, share = given["body_rate"] - planned, fmin(dt / RECENT, 1)
    swing = known["swing"] + share * (sumsqr((error - known["error"]) / dt) - known["swing"])
    known["mean_error"] += share * (error - known["mean_error"])
    stray = error - known["mean_error"]
    reverses = (known["side"] * stray <= 0) * (fabs(stray) > CALM)
    known["side"] = if_else(reverses, casadi.sign(stray), known["side"] * (1 - share))
    known["reversals"] *= fabs(known["side"]) > math.exp(-3)  # two knocks are not one swing
    known["reversals"] += reverses - known["reversals"] * dt / TRIAL_TIME
    # A knock, however violent, reverses the rate only twice. But where no speeds vouch for the
    # motors' model, the third time may be too late.
    surplus = mmax(known["reversals"]) - 2 + given["are_unread"] * given["is_direct"]
    is_swinging = given["is_protected"] * (surplus * sqrt(swing) > LEAST_SWING)

    is_probing, worst = mmax(known["doubt"]) > 0, known["worst_swing"]
    is_violent = swing > VIOLENT**2
    has_halved = (swing < worst / 4) * (known["tried_for"] <= TRIAL_TIME)
    stands = mmax(vertcat(is_probing * (1 - is_violent), 1 - is_swinging, has_halved))
    stands *= 1 - known["is_misled"]
    begins = fmax(stands, swing > 2 * worst)
    tried_for = if_else(begins, 0, known["tried_for"] + dt)
    has_failed = fmax(tried_for > TRIAL_TIME, known["is_misled"])
    # A violent swing on a calm plan may be due to the gains. But unread motors that turn out to be
    # slow need all the gain that they have.
    known["busy"] = fmax(sumsqr(planned), known["busy"] * (1 - dt / TRIAL_TIME))
    is_eased, gentleness = is_swinging * is_violent * (known["busy"] < 1), known["gentleness"]
    may_ease = (1 - has_failed) * (1 - given["are_unread"] * (departure > 1))
    # If the swing returns as the gains do, they are too high, and stay lower.
    easings = known["easings"] * (1 - (gentleness == 0) * dt / TRIAL_TIME)
    easings += is_eased * (gentleness < KEPT)
    gentleness = mmax(vertcat(is_eased, gentleness - dt / LONGEST_PROBE, KEPT * (easings > 1.1)))
    # One swing has only one frequency. Where it has refuted the model, probing finds the rest.
    is_refuted = stands * (1 - is_probing) * (departure > 1)
    known.update(
        error=error,
        swing=swing,
        worst_swing=if_else(begins, swing, worst),
        tried_for=tried_for,
        is_swinging=is_swinging,
        gentleness=gentleness * may_ease,
        easings=easings * may_ease * (1 - is_probing),
        probed_for=known["probed_for"] * (1 - is_refuted),
        doubt=fmax(known["doubt"], is_refuted),
    )
    is_credible = known["contradiction"] < CONTRADICTED / 4
    return stands, is_swinging * (1 - has_failed) * is_credible, has_failed


def probe(known: dict[str, SX], spreads: SX, dt: SX) -> SX:
    """Update `MEMORY` by each axis's relative standard deviation. Returns its tones, summed."""
    known["probed_for"] += dt
    time_left = clip(LONGEST_PROBE - known["probed_for"], 0, 1)
    known["doubt"] = (known["doubt"] > 0) * fmin(fmax(spreads / FIRM - 1, 0) / 10, 1) * time_left
    return (known["doubt"] > 0) * casadi.sum2(casadi.sin(TONES * known["probed_for"]))


def pace(known: dict[str, SX], risk: SX) -> SX:
    """The share of its bandwidth at which a controller may fly. `risk` is from 0 to 1."""
    eased = risk * (1 - FIRST_PACE) * mmax(known["doubt"][:2])
    return 1 - fmax(eased, (1 - SLOWEST_PACE) * known["gentleness"])
