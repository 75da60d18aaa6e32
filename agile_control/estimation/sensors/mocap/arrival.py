"""What the poses' arrival tells the Kalman filter of their clock.

A pose's age on arrival is its latency, less its delay. So an age that grows steadily is a clock
that runs slow. An age that leaps is a step of one or the other, and the motion then shows which.
"""

import casadi
from casadi import SX, fmin, sumsqr

from agile_control.core.codegen import function, recipe, symbols
from agile_control.core.model import kalman
from agile_control.estimation import ekf
from agile_control.estimation.layouts import ERROR, MEAN


@recipe
def arrival_function() -> casadi.Function:
    """Fuse an `age` [s] of some `variance`. A step of the clock is at most `largest_step` [s]."""
    given, extra = ekf.Symbols(), symbols(age=1, variance=1, largest_step=1)
    row = casadi.sparsify(ERROR.join(latency=1, delay=-1)).T
    miss = extra["age"] - given.mean["latency"] + given.delay
    expected = row @ given.covariance @ row.T + extra["variance"]
    leap = sumsqr(miss) * (sumsqr(miss) > ekf.LIKELY_SIGMAS**2 * expected)
    step = casadi.sparsify(ekf.clock_step(given.motion.velocity))
    covariance = given.covariance + casadi.diag(ERROR.join(latency=leap))
    covariance += given.tuning.learns_delay * fmin(leap, extra["largest_step"] ** 2) * step @ step.T
    after = kalman.update(SX(ERROR.size, 1), covariance, row, miss, extra["variance"])
    outputs = {
        "next_mean": MEAN.join(**ekf.corrected(given, after.mean)),
        "next_covariance": kalman.packed(after.covariance),
    }
    return function("ekf_arrival", given.inputs | extra, outputs)
