"""The `ideal` world's rotors and air: the controllers' own model, with the plant's parameters."""

from casadi import dot, fabs, sum1

from agile_control.core.model import air, dynamics
from agile_control.sim.effects.situation import UP, Situation, Wrench


def rotors(now: Situation) -> Wrench:
    """Thrust and torque that go with the square of the rotor speed."""
    vehicle = now.vehicle
    thrusts = now.rotors.grip * dynamics.rotor_thrusts(now.rotor_speeds, vehicle)
    torque = dynamics.thrust_torque(thrusts, vehicle)
    lever = vehicle.torque_coefficient / vehicle.thrust_coefficient
    torque[2] = lever * dot(now.rotors.spin, fabs(thrusts))
    return Wrench(UP * sum1(thrusts), torque)


def aerodynamics(now: Situation) -> Wrench:
    """The drag, lift and moments of the vehicle's file."""
    vehicle = now.vehicle
    collective = sum1(dynamics.rotor_thrusts(now.rotor_speeds, vehicle))
    return Wrench(*(part(now.airspeed, collective, vehicle) for part in (air.force, air.torque)))
