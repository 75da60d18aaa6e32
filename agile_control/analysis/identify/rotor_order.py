"""Which of a log's rotors is where, by how the vehicle turns when each speeds up."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from agile_control.analysis.identify.windows import Windows
from agile_control.analysis.sensor_log import SensorLog
from agile_control.errors import InputError
from agile_control.estimation.faults.hypotheses import MARGIN, SWAPPED, rank_wirings

_PER_ROTOR = ("rotor_speeds", "commands", "throttles")
_SLOW = 7  # windows; slower torque mostly cancels the air's
_MOST_ROWS = 20  # that count as independent, since the air's torque repeats with each lap


def reordered(log: SensorLog, order: Sequence[int]) -> SensorLog:
    """`order` has the log's number, from 1, for each of our rotors."""
    columns = [number - 1 for number in order]
    inputs = {n: one[:, columns] if n in _PER_ROTOR else one for n, one in log.inputs.items()}
    return replace(log, inputs=inputs)


def check_rotor_order(flight: Windows, order: Sequence[int]) -> None:
    """Raises `InputError` if the flight shows plainly that `order` was not the right one."""
    if (speeds := flight.inputs.get("rotor_speeds")) is None:
        return
    thrusts = flight.weights @ speeds**2
    turning = flight.slopes @ flight.imu_rotation.apply(flight.motion["body_rate"])[:, :2]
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
