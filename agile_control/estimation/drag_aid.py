"""Keeps the sideways velocity from drifting without poses, by the drag that the IMU feels.

Under vibration an integrated accelerometer is wrong by 1 m/s within seconds. But a wrong velocity
makes the model expect a drag that is not felt. Taking that difference off the reading lets the
error decay as the vehicle's own speed would. Along the thrust this would do harm: rotors that sink
into their own wake give little drag, so the vehicle would come down far too fast.
"""

from casadi import SX, fmin, sumsqr, vertcat

from agile_control.model.layout import Layout

SLOW = 1.5  # m/s; faster, the model's error is no longer that of a hover
LEARNING_TIME, LEAST_LEARNED = 4.0, 1.0  # s of slow flight for the model's error, at most and least
LARGEST_AID = 1.0  # m/s^2; a larger difference is a touch or a gust
MEMORY = Layout(hover_error=3, learned=1)


def drag_aid(memory: SX, error: SX, velocity: SX, sighted: SX, blind: SX, dt: SX) -> tuple[SX, SX]:
    """What to add to the specific force, and the next memory.

    `error` is the reading less the model, smoothed. `sighted` is 1 in free flight on fresh poses,
    and `blind` is 1 in flight without them.
    """
    hover_error, learned = MEMORY.split(memory).values()
    step = sighted * (sumsqr(velocity) < SLOW**2) * dt
    learned = fmin(learned + step, LEARNING_TIME)
    hover_error += step / (learned + 1e-9) * (error - hover_error)
    difference = (error - hover_error) * vertcat(1, 1, 0)
    share = blind * (learned > LEAST_LEARNED) * (sumsqr(velocity) < (2 * SLOW) ** 2)
    share /= 1 + (sumsqr(difference) / LARGEST_AID**2) ** 4
    return -share * difference, MEMORY.join(hover_error=hover_error, learned=learned)
