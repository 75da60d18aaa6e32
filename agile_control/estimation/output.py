"""Joins the results of the estimator's parts into its message."""

from agile_control.estimation.imu import Checked
from agile_control.estimation.layouts import ESTIMATE
from agile_control.messages import Array, State


def state_over(checked: Checked, estimate: Array) -> State:
    """A state whose vectors are views of these two results, so that a tick copies none of them."""
    return State(
        position=estimate[ESTIMATE.position],
        attitude=estimate[ESTIMATE.attitude],
        velocity=estimate[ESTIMATE.velocity],
        gyro_bias=estimate[ESTIMATE.gyro_bias],
        accel_bias=estimate[ESTIMATE.accel_bias],
        body_rate=checked.body_rate,
        specific_force=checked.specific_force,
        rotor_speeds=checked.rotor_speeds,
    )
