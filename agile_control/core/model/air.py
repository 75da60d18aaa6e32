"""What the controllers know of the air: a list of effects, each a force and a torque.

Every effect is linear in its coefficients, so that `identify` and the observer can fit them, and
vanishes with them. With only the keys `drag` and `lift`, this is the model of Sun et al.
"""

from collections.abc import Callable
from dataclasses import dataclass

from casadi import DM, SX, dot, fmax, pi, sqrt, sum1, sumsqr, vertcat

from agile_control.core.model.filters import length
from agile_control.core.model.vehicle import Vehicle

DENSITY = 1.2  # kg/m^3
# Of one rotor's greatest thrust. Towards no thrust, the slope of the rotor speed is unbounded.
LEAST_COLLECTIVE = 0.1


@dataclass(frozen=True)
class Flow:
    """The vehicle's motion through the air, and how hard its rotors work."""

    velocity: SX  # m/s, body frame
    collective: SX  # N, that the rotors would give in still air
    rotor_speed: SX  # rad/s, their root mean square
    induced_speed: SX  # m/s, of the air through them in a hover

    @classmethod
    def of(cls, velocity: SX, collective: SX, vehicle: Vehicle) -> "Flow":
        """The flow at a body airspeed [m/s] and a collective thrust [N]."""
        load = fmax(collective, LEAST_COLLECTIVE * vehicle.thrust_max)
        # Rotors are about as wide as an arm is long.
        disc_area = pi * (vehicle.arm_x**2 + vehicle.arm_y**2)
        return cls(
            velocity,
            collective,
            sqrt(load / (4 * vehicle.thrust_coefficient)),
            sqrt(load / (2 * DENSITY * disc_area)),
        )

    @property
    def tipping(self) -> SX:
        """The edgewise airspeed [m/s], turned to the axis that tips the rotors away from it."""
        return vertcat(self.velocity[1], -self.velocity[0])


Wrench = tuple[SX, SX]  # a force [N] and a torque about the centre of gravity [N m], body frame
NOTHING = DM.zeros(3)


def drag_slope(flow: Flow, vehicle: Vehicle) -> SX:
    """Drag over airspeed along each body axis [kg/s].

    The rotors' share grows with their speed; along z it is the thrust lost to inflow. The body's
    grows with the airspeed.
    """
    rotors = vehicle.rotor_drag * flow.rotor_speed
    return vehicle.drag + rotors + vehicle.body_drag * length(flow.velocity)


def edgewise_slope(flow: Flow, vehicle: Vehicle) -> SX:
    """The mean of that along x and y: the part of the drag that does not turn with the body."""
    return sum1(drag_slope(flow, vehicle)[:2]) / 2


def drag(flow: Flow, vehicle: Vehicle) -> Wrench:
    """Against the airspeed, axis by axis."""
    return -drag_slope(flow, vehicle) * flow.velocity, NOTHING


def lift(flow: Flow, vehicle: Vehicle) -> Wrench:
    """Rotors give more thrust in edgewise flow."""
    return vertcat(0, 0, vehicle.lift * sumsqr(flow.velocity[:2])), NOTHING


def wake_loss(flow: Flow, vehicle: Vehicle) -> Wrench:
    """A rotor gives less thrust in another's wake, by how near they are along the airspeed."""
    swept = flow.velocity[:2] ** 2 / (sumsqr(flow.velocity) + flow.induced_speed**2)
    return vertcat(0, 0, -flow.collective * dot(vehicle.wake_loss, swept)), NOTHING


def rotor_moment(flow: Flow, vehicle: Vehicle) -> Wrench:
    """The advancing blade lifts more, and the rotors' drag acts above the centre of gravity."""
    return NOTHING, vertcat(vehicle.rotor_moment * flow.rotor_speed * flow.tipping, 0)


def wake_moment(flow: Flow, vehicle: Vehicle) -> Wrench:
    """The trailing rotors lose thrust as the wake of the leading ones is swept onto them."""
    skew = flow.tipping / sqrt(sumsqr(flow.velocity) + flow.induced_speed**2)
    return NOTHING, vertcat(vehicle.wake_moment * flow.collective * skew, 0)


def body_moment(flow: Flow, vehicle: Vehicle) -> Wrench:
    """A flat body at an angle of attack is turned by the air."""
    return NOTHING, vertcat(vehicle.body_moment * flow.velocity[2] * flow.tipping, 0)


EFFECTS: tuple[Callable[[Flow, Vehicle], Wrench], ...] = (
    drag,
    lift,
    wake_loss,
    rotor_moment,
    wake_moment,
    body_moment,
)


def force(body_airspeed: SX, collective: SX, vehicle: Vehicle) -> SX:
    """The force of all effects [N, body]."""
    flow = Flow.of(body_airspeed, collective, vehicle)
    return sum(effect(flow, vehicle)[0] for effect in EFFECTS)


def torque(body_airspeed: SX, collective: SX, vehicle: Vehicle) -> SX:
    """The torque of all effects about the centre of gravity [N m, body]."""
    flow = Flow.of(body_airspeed, collective, vehicle)
    return sum(effect(flow, vehicle)[1] for effect in EFFECTS)


def collective_for(axial_force: SX, body_airspeed: SX, guess: SX, vehicle: Vehicle) -> SX:
    """The collective thrust [N] that, with the air's force, gives a force along body z.

    The thrust lost to inflow depends on the answer, so `guess` is refined twice.
    """
    for _ in range(2):
        guess = axial_force - force(body_airspeed, guess, vehicle)[2]
    return guess
