"""A log's free flight, with its rotors in our order."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import uniform_filter1d

from agile_control.analysis.identify.windows import Windows, windows_of
from agile_control.analysis.sensor_log import read_sensor_log
from agile_control.config.schema import Config
from agile_control.errors import InputError
from agile_control.estimation.faults.hypotheses import MARGIN, SWAPPED, rank_wirings
from agile_control.logs.bag import Bag

_SLOW = 7  # windows; slower torque mostly cancels the air's
_MOST_ROWS = 20  # that count as independent, since the air's torque repeats with each lap


def windows_in(bag: Bag, config: Config, order: Sequence[int] = (1, 2, 3, 4)) -> list[Windows]:
    """Ready to be fitted. `order` has the log's number for each of our rotors."""
    try:
        log = read_sensor_log(bag, config, needs_poses=False)
        for name in log.inputs.keys() & {"rotor_speeds", "commands", "throttles"}:
            log.inputs[name] = log.inputs[name][:, np.subtract(order, 1)]
        parts = windows_of(log, config)
        for part in parts:
            _check_order(part, order)
    except InputError as error:
        # The cause may be a topic that was wrongly assumed.
        unsaid = [notice for notice in bag.notices if notice not in str(error)]
        raise type(error)(" ".join([str(error), *unsaid])) from error
    parts[0].log.notices[:0] = bag.notices
    return parts


def _check_order(flight: Windows, order: Sequence[int]) -> None:
    """Raises `InputError` if the vehicle plainly turns as another order would turn it."""
    if (speeds := flight.inputs.get("rotor_speeds")) is None:
        return
    thrusts, turning = flight.weights @ speeds**2, flight.turning[:, :2]
    thrusts, turning = (one - uniform_filter1d(one, _SLOW, axis=0) for one in (thrusts, turning))
    rows = np.hstack([turning, thrusts - thrusts.mean(axis=1, keepdims=True)])
    doubt, fitting = rank_wirings(rows.T @ rows, min(len(rows) / _SLOW, _MOST_ROWS))
    swapped = [one.sizes[0] for one in fitting if one.hypothesis is SWAPPED]
    if doubt > MARGIN and swapped:
        right = ",".join(str(order[output]) for output in swapped[0])
        raise InputError(
            f"{flight.log.path}: the vehicle does not turn as rotors in our order would turn it,"
            " which is front left, front right, rear right, rear left. If the log numbers them"
            f" otherwise, give --rotor-order {right}. If not, check the yaw in"
            " estimator.imu_rotation_deg."
        )
