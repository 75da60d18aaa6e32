"""The torque that the rotors do not explain: the measurement behind INDI and the observer."""

from casadi import SX, vertcat

from agile_control.core.model import dynamics
from agile_control.core.model.filters import butterworth
from agile_control.core.model.vehicle import Vehicle

MEMORY = 14  # the filter's 6, the last body rate and rotor speeds, and whether there were any


def torque_residual(
    memory: SX, body_rate: SX, rotor_speeds: SX, vehicle: Vehicle, cutoff: SX, dt: SX
) -> tuple[SX, SX]:
    """The filtered unexplained torque [N m] and the next memory, which starts at zero.

    The gyro and the rotor speeds pass through one and the same filter, so their delays match.
    """
    last_rate, last_speeds, started = memory[6:9], memory[9:13], memory[13]
    rate, speeds = (body_rate + last_rate) / 2, (rotor_speeds + last_speeds) / 2
    felt = dynamics.torque_for(rate, (body_rate - last_rate) / dt, vehicle)
    # The rotors' gyroscopic torque is left unexplained, so that INDI cancels it.
    explained = dynamics.thrust_torque(dynamics.rotor_thrusts(speeds, vehicle), vehicle)
    explained += dynamics.spin_up_torque((rotor_speeds - last_speeds) / dt, vehicle)
    residual, filtered = butterworth(memory[:6], started * (felt - explained), cutoff, dt)
    return residual, vertcat(filtered, body_rate, rotor_speeds, 1)
