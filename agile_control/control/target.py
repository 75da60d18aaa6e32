"""A planned row, adapted to the vehicle as it really is and to the feedback asked of it.

A plan holds for the vehicle file. Mass, drag and outside forces change the direction in which the
thrust must point, and so the attitude and its rates.
"""

from dataclasses import dataclass

from casadi import SX, cross, dot, fmax, fmin, if_else, sqrt, sum1, sumsqr, vertcat

from agile_control.control.plan import ROW
from agile_control.core.model import GRAVITY, air, dynamics, quaternion
from agile_control.core.model.belief import Belief
from agile_control.core.model.dynamics import UP
from agile_control.core.model.filters import clip, length, shortened
from agile_control.core.model.vehicle import Vehicle

MOST_TILT_RATE = 20.0  # rad/s


@dataclass(frozen=True)
class Bounds:
    """How hard a correction may work against the plan."""

    # Near free fall a small correction would swing the thrust axis right round. Corrections are
    # therefore added to at least this much specific thrust [m/s^2].
    least_push: float
    most_pull: float  # m/s^2 from the position error, so that a far reference is approached calmly
    most_tilt_acceleration: float  # rad/s^2


NMPC = Bounds(least_push=4.0, most_pull=20.0, most_tilt_acceleration=250.0)
# DFBC cannot look past a flip, so it keeps nearer to the planned one, and catches up harder.
DFBC = Bounds(least_push=9.5, most_pull=40.0, most_tilt_acceleration=120.0)


@dataclass(frozen=True)
class Target:
    """The attitude to hold, with its rates in its own body frame."""

    attitude: SX
    body_rate: SX
    body_acceleration: SX


def adapt(
    row: SX, offsets: SX, nominal: Vehicle, belief: Belief, feedback: SX, bounds: Bounds
) -> Target:
    """The target for a row moved by the derating's offsets, with a world acceleration and jerk."""
    planned = quaternion.normalised(row[ROW.attitude])
    airspeed = quaternion.unrotate(planned, row[ROW.velocity])
    drag = _edgewise_drag(row[ROW.thrusts], airspeed, nominal, belief.vehicle)[2]
    extra = offsets[6:] + drag * offsets[3:12]
    extra[:6] += feedback
    push, push_rate, push_acceleration = _push(row, planned, nominal, belief, bounds.least_push)
    # Everything from here on is in the planned body frame, which is held still.
    push += quaternion.unrotate(planned, extra[:3])
    push_rate += quaternion.unrotate(planned, extra[3:6])
    push_acceleration += quaternion.unrotate(planned, extra[6:])
    # When thrust runs short, holding height comes first.
    support = quaternion.unrotate(planned, UP) * (
        GRAVITY + extra[2] - belief.force[2] / belief.vehicle.mass
    )
    most = most_push(airspeed, belief.vehicle)
    support = shortened(support, 0.8 * most)
    share = _share_within(support, push - support, most)
    push = support + share * (push - support)

    axis, size = quaternion.normalised(push), fmax(length(push), bounds.least_push)
    tilt_rate = shortened(cross(axis, share * push_rate) / size, MOST_TILT_RATE)
    tilt_acceleration = shortened(
        share * (cross(axis, push_acceleration) - 2 * dot(axis, push_rate) * tilt_rate) / size,
        # The plan's own is no correction: cutting it would leave the attitude behind.
        fmax(bounds.most_tilt_acceleration, length(row[ROW.body_acceleration][:2])),
    )
    spin, spin_rate = row[ROW.body_rate][2], row[ROW.body_acceleration][2]
    tilt = quaternion.tilt_to(axis)
    return Target(
        quaternion.multiply(planned, tilt),
        quaternion.unrotate(tilt, tilt_rate) + UP * spin,
        quaternion.unrotate(tilt, tilt_acceleration + spin * cross(tilt_rate, axis))
        + UP * spin_rate,
    )


def collective_for(acceleration: SX, attitude: SX, velocity: SX, belief: Belief) -> SX:
    """The collective thrust [N] that comes nearest to an acceleration at a given attitude."""
    vehicle = belief.vehicle
    force = vehicle.mass * (acceleration + UP * GRAVITY) - belief.force
    axial, airspeed = (
        dot(quaternion.body_z(attitude), force),
        quaternion.unrotate(attitude, velocity),
    )
    return air.collective_for(axial, airspeed, axial, vehicle)


def lead(row: SX, nominal: Vehicle, belief: Belief) -> tuple[SX, SX]:
    """How far the commanded collective [N] and torque [N m] must run ahead of lagging motors."""
    vehicle = belief.vehicle
    ahead = as_believed(row[ROW.commands] - row[ROW.thrusts], nominal, vehicle)
    planned = quaternion.normalised(row[ROW.attitude])
    airspeed = quaternion.unrotate(planned, row[ROW.velocity])
    change = quaternion.unrotate(planned, row[ROW.acceleration])
    change -= cross(row[ROW.body_rate], airspeed)
    later = airspeed + nominal.motor_time_constant * change

    def unplanned(flow: SX, thrusts: SX) -> SX:
        believed = air.torque(flow, sum1(thrusts) * vehicle.mass / nominal.mass, vehicle)
        return believed - air.torque(flow, sum1(thrusts), nominal)

    change = unplanned(later, row[ROW.commands]) - unplanned(airspeed, row[ROW.thrusts])
    slower = vehicle.motor_time_constant / nominal.motor_time_constant
    return sum1(ahead), dynamics.thrust_torque(ahead, vehicle) - slower * change


def as_believed(ahead: SX, nominal: Vehicle, vehicle: Vehicle) -> SX:
    """A plan's lead on the motors' lag [N], for a vehicle of another mass, inertia and lag."""
    torque = dynamics.thrust_torque(ahead, nominal) * vehicle.inertia / nominal.inertia
    thrusts = dynamics.thrusts_for(sum1(ahead) * vehicle.mass / nominal.mass, torque, vehicle)
    return thrusts * vehicle.motor_time_constant / nominal.motor_time_constant


def most_push(airspeed: SX, vehicle: Vehicle) -> SX:
    """The longest push [m/s^2] at a body airspeed, with the air's torque held off."""
    torque = air.torque(airspeed, 4 * vehicle.thrust_max, vehicle)
    collective = dynamics.most_collective(-torque, vehicle)
    force = collective + air.force(airspeed, collective, vehicle)[2]
    force += air.edgewise_slope(air.Flow.of(airspeed, collective, vehicle), vehicle) * airspeed[2]
    return fmax(force / vehicle.mass, GRAVITY)


def _push(
    row: SX, planned: SX, nominal: Vehicle, belief: Belief, least: float
) -> tuple[SX, SX, SX]:
    """The specific force that sets the thrust axis, and two time derivatives of it.

    It is the acceleration, plus gravity, plus the part of the drag that does not turn with the
    body. Lift and the extra drag along body z only change how much thrust is needed.
    """
    velocity, acceleration, jerk, snap = (
        quaternion.unrotate(planned, row[columns])
        for columns in (ROW.velocity, ROW.acceleration, ROW.jerk, ROW.snap)
    )
    rate, rate_change = row[ROW.body_rate], row[ROW.body_acceleration]
    drag, believed_drag, later_drag, later_believed_drag = (
        _edgewise_drag(row[thrusts], velocity, nominal, vehicle)
        for thrusts in (ROW.thrusts, ROW.commands)
        for vehicle in (nominal, belief.vehicle)
    )
    planned_size = acceleration[2] + GRAVITY * quaternion.body_z(planned)[2] + drag[2] * velocity[2]
    size = fmax(planned_size, least)
    free = planned_size > least
    size_rate = if_else(free, jerk[2] + drag[2] * acceleration[2], 0)
    size_acceleration = if_else(free, snap[2] + drag[2] * jerk[2] + size * sumsqr(rate[:2]), 0)
    axis_rate = cross(rate, UP)
    axis_acceleration = cross(rate_change, UP) + cross(rate, axis_rate)
    more_drag = believed_drag - drag
    # The rotors' share of it changes with their speed, which is heading for that commanded.
    more_drag_rate = (later_believed_drag - later_drag - more_drag) / nominal.motor_time_constant
    outside = quaternion.unrotate(planned, belief.force) / belief.vehicle.mass
    return (
        size * UP + more_drag * velocity - outside,
        size_rate * UP + size * axis_rate + more_drag * acceleration + more_drag_rate * velocity,
        size_acceleration * UP
        + 2 * size_rate * axis_rate
        + size * axis_acceleration
        + more_drag * jerk,
    )


def _edgewise_drag(planned_thrusts: SX, airspeed: SX, nominal: Vehicle, vehicle: Vehicle) -> SX:
    """Drag over mass and airspeed [1/s] along x and y, with their mean standing in for z."""
    flow = air.Flow.of(airspeed, sum1(planned_thrusts) * vehicle.mass / nominal.mass, vehicle)
    slope = vertcat(air.drag_slope(flow, vehicle)[:2], air.edgewise_slope(flow, vehicle))
    return slope / vehicle.mass


def _share_within(first: SX, second: SX, radius: SX) -> SX:
    """The share of `second` that can be added to `first` within a ball, at most 1."""
    square, mixed = sumsqr(second) + 1e-12, dot(first, second)
    room = radius**2 - fmin(sumsqr(first), radius**2)
    return clip((sqrt(mixed**2 + square * room) - mixed) / square, 0, 1)
