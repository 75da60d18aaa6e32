"""The effects of every world."""

from casadi import SX, cross, dot

from agile_control.core.model import quaternion
from agile_control.sim.effects.situation import UP, Situation, Wrench


def rotor_momentum(now: Situation) -> Wrench:
    """The reaction to speeding the rotors up, and to tilting them."""
    inertia, spin = now.vehicle.rotor_inertia, now.rotors.spin
    momentum = -UP * inertia * dot(spin, now.rotor_speeds)
    change = -UP * inertia * dot(spin, now.rotor_accelerations)
    return Wrench(SX.zeros(3), -change - cross(now.body_rate, momentum))


def outside(now: Situation) -> Wrench:
    """Whatever a fault applies: a push, a net or a tether."""
    force = quaternion.unrotate(now.attitude, now.surroundings.force)
    return Wrench(force, now.surroundings.torque)
