"""The `lab` world's air: blade-element rotors in a uniform inflow, and a blunt body.

A rotor's speed enters as `u`, the velocity that it would induce when hovering, so that its thrust
there is 2 rho A u^2 and nothing is divided by a speed that may be zero.
"""

import math

from casadi import SX, cross, dot, fabs, fmax, fmin, norm_2, sqrt, sumsqr, vertcat

from agile_control.config.lab import LabAir
from agile_control.config.vehicle import VehicleConfig
from agile_control.core.messages import Array
from agile_control.sim.effects.ground import leg_length
from agile_control.sim.effects.situation import AIR, CORNERS, UP, Situation, Wrench

DENSITY = 1.2  # kg/m^3
DISC_LOADING = 0.0223  # thrust over rho A (speed x radius)^2; 5-inch rotors on the paper's vehicle
DESCENT_MIXING = 0.15  # over 1/8, momentum theory has one solution in the vortex ring state too
NEWTON_STEPS = 4
MOST_GROUND_EFFECT = 0.2  # share of the thrust
TINY = 1e-6  # (m/s)^2


def rotor_radius(vehicle: VehicleConfig) -> float:
    """[m], from the thrust coefficient, since a vehicle's file does not give it."""
    return float((vehicle.thrust_coefficient / (DISC_LOADING * DENSITY * math.pi)) ** 0.25)


def pack(sizes: LabAir, vehicle: VehicleConfig) -> Array:
    """The values of `AIR`."""
    keys = sizes.model_dump(exclude={"enabled"})
    return AIR.pack(**keys, hover_speed=vehicle.hover_speed, radius=rotor_radius(vehicle))


class _Rotor:
    """Where a hub is, and how it moves through the air; body frame."""

    def __init__(self, now: Situation, number: int) -> None:
        vehicle, (forward, left) = now.vehicle, CORNERS[number]
        height = now.air.rotor_height * norm_2(vertcat(vehicle.arm_x, vehicle.arm_y))
        middle = vertcat(forward * vehicle.arm_x, left * vehicle.arm_y, height)
        self.hub = middle - vehicle.centre_of_gravity
        flow = now.airspeed + cross(now.body_rate, self.hub)
        self.edgewise, self.climb = vertcat(flow[:2], 0), flow[2]
        self.speed = now.rotor_speeds[number]
        self.grip, self.spin = now.rotors.grip[number], now.rotors.spin[number]
        self.two_rho_a = 2 * DENSITY * math.pi * now.air.radius**2
        self.u = sqrt(vehicle.thrust_coefficient / self.two_rho_a) * self.speed


def _rotors(now: Situation) -> list[_Rotor]:
    return [_Rotor(now, number) for number in range(4)]


def _inflow(now: Situation, rotor: _Rotor, climb: SX) -> tuple[SX, SX]:
    """The induced velocity at which the blades' and the momentum's thrust agree, and that thrust.

    The thrust is over 2 rho A. Blade elements give u^2 + k u (u - climb - induced) + m edgewise^2.
    """
    u, edgewise_squared = rotor.u, sumsqr(rotor.edgewise)
    slope = now.air.inflow * u
    # A rotor that stands still gives no lift.
    turning = u**2 / (u**2 + 0.01 * edgewise_squared + TINY)
    free = u**2 + slope * (u - climb) + now.air.edgewise_lift * turning * edgewise_squared
    passing = edgewise_squared + DESCENT_MIXING * fmin(climb, 0) ** 2 + TINY
    induced = u
    for _ in range(NEWTON_STEPS):
        through = sqrt(passing + (climb + induced) ** 2)
        gradient = through + induced * (climb + induced) / through + slope
        induced -= (induced * (through + slope) - free) / fmax(gradient, through / 4)
    return induced, free - slope * induced


def _wake(now: Situation, leader: _Rotor, induced: SX, follower: _Rotor) -> SX:
    """The downwash [m/s] at one rotor from another, whose wake the airspeed sweeps back."""
    ahead = (leader.hub - follower.hub)[:2]
    towards = fmax(dot(now.airspeed[:2], ahead), 0) ** 2 / sumsqr(ahead)
    swept = towards / (sumsqr(now.airspeed + UP * induced) + TINY)
    return now.air.wake * induced * swept * (2 * now.air.radius) ** 2 / sumsqr(ahead)


def _ground_effect(now: Situation, rotor: _Rotor) -> SX:
    """Thrust over that far from the floor, by the image method; it fades with airspeed."""
    height = fmax(now.height + leg_length(now.vehicle) + rotor.hub[2], now.air.radius / 4)
    hovering = rotor.u**2 / (rotor.u**2 + sumsqr(rotor.edgewise) + TINY)
    share = now.air.ground_effect * (now.air.radius / (4 * height)) ** 2 * hovering
    return 1 / (1 - fmin(share, MOST_GROUND_EFFECT))


def rotor_thrust(now: Situation) -> Wrench:
    """Thrust and shaft torque, with inflow, the other rotors' wakes and the floor's effect."""
    rotors, vehicle = _rotors(now), now.vehicle
    alone = [_inflow(now, rotor, rotor.climb)[0] for rotor in rotors]
    lever = vehicle.torque_coefficient / vehicle.thrust_coefficient
    force, torque = SX.zeros(3), SX.zeros(3)
    for rotor in rotors:
        climb = rotor.climb + sum(
            _wake(now, other, induced, rotor)
            for other, induced in zip(rotors, alone, strict=True)
            if other is not rotor
        )
        induced, thrust = _inflow(now, rotor, climb)
        lifting = thrust * (climb + induced) * rotor.u / (rotor.u**2 + 0.01 * climb**2 + TINY)
        shaft = rotor.u**2 + now.air.induced_torque * (lifting - rotor.u**2)
        push = UP * rotor.grip * rotor.two_rho_a * thrust * _ground_effect(now, rotor)
        force += push
        torque += cross(rotor.hub, push)
        torque += UP * rotor.spin * fabs(rotor.grip) * lever * rotor.two_rho_a * shaft
    return Wrench(force, torque)


def rotor_drag(now: Situation) -> Wrench:
    """Each rotor's force against its edgewise motion, which grows with its speed."""
    force, torque = SX.zeros(3), SX.zeros(3)
    for rotor in _rotors(now):
        share = now.air.rotor_drag * rotor.speed / now.air.hover_speed / 4
        drag = -share * now.vehicle.drag * rotor.edgewise
        force, torque = force + drag, torque + cross(rotor.hub, drag)
    return Wrench(force, torque)


def hub_moments(now: Situation) -> Wrench:
    """Stiff blades tilt the disc away from the airspeed."""
    torque = SX.zeros(3)
    for rotor in _rotors(now):
        size = now.air.hub_moment * rotor.two_rho_a * rotor.u * now.air.radius
        torque += size * cross(rotor.edgewise, UP)
    return Wrench(SX.zeros(3), torque)


def body_drag(now: Situation) -> Wrench:
    """The frame's drag, which goes with the square of the airspeed, and its damping of a spin."""
    vehicle = now.vehicle
    force = -now.air.body_drag * vehicle.drag * norm_2(now.airspeed) * now.airspeed
    damping = now.air.yaw_damping * vehicle.drag[0] * (vehicle.arm_x**2 + vehicle.arm_y**2)
    return Wrench(force, -UP * damping * now.body_rate[2])
