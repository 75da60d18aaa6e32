"""The differential-flatness-based controller."""

import math

import casadi
from casadi import SX, cross, dot, fmax, horzcat, if_else, inv_skew, sum1, vertcat

from agile_control.config.schema import Config
from agile_control.control import derating, target
from agile_control.control.allocation import Allocator, commands_for
from agile_control.control.estimate import Estimate
from agile_control.control.plan import ROW
from agile_control.control.reference import Reference
from agile_control.core.codegen import Kernel, function, recipe, symbols
from agile_control.core.messages.fields import Array
from agile_control.core.model import GRAVITY, dynamics, quaternion
from agile_control.core.model.belief import BELIEF, STATE, Belief
from agile_control.core.model.dynamics import UP
from agile_control.core.model.filters import clip, shortened
from agile_control.core.model.layout import Layout
from agile_control.core.model.vehicle import VEHICLE, Vehicle, pack

TUNED_LAG = 0.03  # s, the motor time constant for which the gains are given
LAG_MARGIN = 1.2  # times the file's lag that they allow for, since real motors brake slowly
SPIN_TILT_TORQUE = 0.8  # of one rotor's greatest, at most, while a spin is being stopped
SPIN_PRIORITY = 2.0  # times the yaw torque, asked for besides
SPIN_HEADROOM = 0.25  # of the collective's range, kept free at each end for the yaw torque
LEAST_THRUST = 0.3  # of the weight: the paper's feed-forward divides by the thrust
_SETTINGS = Layout(
    nominal=VEHICLE.size,
    position_gain=3,
    velocity_gain=3,
    attitude_gain=3,
    rate_gain=3,
    motor_gain=1,
    lag_compensation=1,
    geometric=1,
    spin_limit=1,
)


class Dfbc:
    """Position and attitude feedback around the plan's feed-forward. It keeps no state."""

    def __init__(self, config: Config) -> None:
        self._has_drag: bool | None = None
        self.configure(config)

    def configure(self, config: Config) -> None:
        """Take new gains or a new vehicle."""
        gains, features = config.dfbc, config.features
        if features.drag_feedforward != self._has_drag:
            self._has_drag, self._settings = features.drag_feedforward, _SETTINGS.pack()
            kernel = Kernel(_dfbc(self._has_drag), settings=self._settings)
            self._run = kernel.taking("state", "belief", "row", "offsets", giving="thrusts is_cut")
            self._wanted = kernel["wanted"]
        self._settings[...] = _SETTINGS.pack(
            nominal=pack(config.modelled_vehicle()),
            position_gain=gains.position_gain,
            velocity_gain=gains.velocity_gain,
            attitude_gain=(gains.tilt_gain, gains.tilt_gain, gains.yaw_gain),
            rate_gain=gains.rate_gain,
            motor_gain=gains.motor_gain,
            lag_compensation=features.motor_lag_compensation,
            geometric=gains.attitude == "geometric",
            spin_limit=config.control.body_rate_max[2],
        )
        self._allocator = None
        if gains.allocation == "qp":
            self._allocator = Allocator(config.vehicle, gains.allocation_weights)

    def update(self, state: Estimate, reference: Reference) -> Array:
        """Rotor thrusts [N]. The QP runs only at a bound: elsewhere it equals the inverse."""
        thrusts: Array
        thrusts, is_cut = self._run(state.vector, state.belief, reference.row, reference.offsets)
        if self._allocator and is_cut:
            rotors = state.belief[BELIEF.ceiling], state.belief[BELIEF.effectiveness]
            return self._allocator.allocate(self._wanted, *rotors)
        return thrusts

    def reset(self) -> None:
        """There is nothing to forget."""


def _as_published(state: SX, row: SX, belief: Belief, feedback: SX) -> tuple[SX, SX, SX, SX]:
    """The paper's collective thrust, attitude, and rate and acceleration feed-forward."""
    attitude, mass = state[STATE.attitude], belief.vehicle.mass
    collective = sum1(state[STATE.thrusts])
    present = belief.acceleration(attitude, state[STATE.velocity], collective)
    force = mass * (row[ROW.acceleration] + feedback - present)
    force += collective * quaternion.body_z(attitude)
    z_axis = quaternion.normalised(force)
    # The planned left axis is 90 degrees from the planned thrust, even in loops and hard turns.
    left = quaternion.rotate(quaternion.normalised(row[ROW.attitude]), vertcat(0, 1, 0))
    x_axis = quaternion.normalised(cross(left, z_axis))
    desired = quaternion.from_matrix(horzcat(x_axis, cross(z_axis, x_axis), z_axis))

    thrust = fmax(collective, LEAST_THRUST * mass * GRAVITY)
    jerk, snap = (quaternion.unrotate(attitude, row[at]) for at in (ROW.jerk, ROW.snap))
    axis_rate = cross(state[STATE.body_rate], UP)
    axis_acceleration = mass / thrust * (snap - 2 * jerk[2] * axis_rate) - cross(
        state[STATE.body_rate], axis_rate
    )
    upright = UP * quaternion.body_z(attitude)[2]
    return (
        dot(force, z_axis),
        desired,
        cross(UP, mass / thrust * jerk) + upright * row[ROW.heading_rate],
        cross(UP, axis_acceleration) + upright * row[ROW.heading_acceleration],
    )


def _with_drag(
    state: SX, row: SX, nominal: Vehicle, belief: Belief, feedback: SX, offsets: SX
) -> tuple[SX, SX, SX, SX]:
    """The same four from the plan's own attitude and rates, which allow for drag.

    `feedback` is an acceleration and its rate.
    """
    attitude = state[STATE.attitude]
    wanted = target.adapt(row, offsets, nominal, belief, feedback, target.DFBC)
    acceleration = row[ROW.acceleration] + offsets[ROW.acceleration] + feedback[:3]
    error = quaternion.multiply(quaternion.conjugate(attitude), wanted.attitude)
    rate = quaternion.rotate(error, wanted.body_rate)
    return (
        target.collective_for(acceleration, attitude, state[STATE.velocity], belief),
        wanted.attitude,
        rate,
        quaternion.rotate(error, wanted.body_acceleration) - cross(state[STATE.body_rate], rate),
    )


def _attitude_error(attitude: SX, desired: SX, geometric: SX) -> SX:
    """The body-frame error, which for small errors is the angle [rad]."""
    error = quaternion.multiply(quaternion.conjugate(attitude), desired)
    tilt, twist = quaternion.tilt_and_twist(error)
    return if_else(
        geometric, inv_skew(quaternion.to_matrix(error)), 2 * vertcat(tilt[1:3], twist[3])
    )


def _against_a_spin(
    collective: SX, torque: SX, share_of_limit: SX, vehicle: Vehicle
) -> tuple[SX, SX]:
    """In a fast spin the motors lag behind the tilt torque, so stopping it must come first."""
    spinning = clip((casadi.fabs(share_of_limit) - 1) * 3, 0, 1)
    gentle = shortened(torque[:2], SPIN_TILT_TORQUE * vehicle.thrust_max * vehicle.arm_x)
    # The allocation's weights are fixed, so yaw gains its priority by asking for more.
    torque += spinning * vertcat(gentle - torque[:2], SPIN_PRIORITY * torque[2])
    # Rotors that are all idle, or all at full thrust, give no yaw torque.
    headroom = SPIN_HEADROOM * (vehicle.thrust_max - vehicle.thrust_min)
    middling = clip(
        collective, 4 * (vehicle.thrust_min + headroom), 4 * (vehicle.thrust_max - headroom)
    )
    return collective + spinning * (middling - collective), torque


@recipe
def _dfbc(drag_feedforward: bool) -> casadi.Function:
    given = symbols(state=STATE.size, row=ROW.size, offsets=derating.OFFSETS)
    (state, row, offsets), packed = given.values(), SX.sym("settings", _SETTINGS.size)
    settings, belief = _SETTINGS.split(packed), Belief()
    nominal, vehicle = Vehicle(settings["nominal"]), belief.vehicle
    # Slower motors are half met by slower loops, and half by more feedback on their thrust.
    lag = vehicle.motor_time_constant
    lag = clip(nominal.motor_time_constant, lag / LAG_MARGIN, lag)
    eased = casadi.fmin(casadi.sqrt(TUNED_LAG / lag), 1)
    eased = if_else(settings["lag_compensation"], eased, 1)
    pace = casadi.fmin(belief.pace, eased)
    motor_gain = belief.pace * ((1 + settings["motor_gain"]) / eased - 1)
    paces = vertcat(pace, pace, eased)  # the height does not hang on the attitude loops
    position_gain = paces**2 * settings["position_gain"]
    velocity_gain = paces * settings["velocity_gain"]
    body_rate, state = state[STATE.body_rate], SX(state)
    state[STATE.thrusts] *= belief.effectiveness  # from here on, thrusts are those that act
    moved = row[: derating.OFFSETS] + offsets

    pull = position_gain * (moved[ROW.position] - state[STATE.position])
    velocity_error = moved[ROW.velocity] - state[STATE.velocity]
    feedback = velocity_gain * velocity_error
    if drag_feedforward:
        acceleration = belief.acceleration(
            state[STATE.attitude], state[STATE.velocity], sum1(state[STATE.thrusts])
        )
        feedback += shortened(pull, target.DFBC.most_pull)
        feedback_rate = position_gain * velocity_error
        feedback_rate += velocity_gain * (moved[ROW.acceleration] - acceleration)
        wanted = _with_drag(state, row, nominal, belief, vertcat(feedback, feedback_rate), offsets)
    else:
        wanted = _as_published(
            state, vertcat(moved, row[derating.OFFSETS :]), belief, pull + feedback
        )
    collective, attitude, rate, rate_change = wanted

    error = _attitude_error(state[STATE.attitude], attitude, settings["geometric"])
    # Slowing a loop adds no damping, so a gentle one also gives up stiffness beyond the critical.
    damped = settings["rate_gain"] ** 2 / 4 / fmax(1 - belief.pace, 1e-6)
    rate_change += pace**2 * casadi.fmin(settings["attitude_gain"], damped) * error
    rate_change += pace * settings["rate_gain"] * (rate - body_rate)
    torque = dynamics.torque_for(body_rate, rate_change, vehicle)
    torque -= belief.outside_torque(
        state[STATE.attitude], state[STATE.velocity], sum1(state[STATE.thrusts])
    )

    collective_lead, torque_lead = target.lead(row, nominal, belief)
    collective_lead += motor_gain * (collective - sum1(state[STATE.thrusts]))
    # Not in yaw, where the rotors' own inertia already makes the response lead.
    missing_torque = torque - dynamics.thrust_torque(state[STATE.thrusts], vehicle)
    torque_lead += motor_gain * vertcat(missing_torque[:2], 0)
    collective += settings["lag_compensation"] * collective_lead
    torque += settings["lag_compensation"] * torque_lead
    if drag_feedforward:
        spin = body_rate[2] / settings["spin_limit"]
        collective, torque = _against_a_spin(collective, torque, spin, vehicle)
        # Thrust that no rotor has would only buy tilt errors in the allocation.
        collective = clip(collective, 4 * vehicle.thrust_min, sum1(belief.usable))

    thrusts = dynamics.thrusts_for(collective, torque, vehicle)
    clipped = clip(thrusts, belief.effectiveness * vehicle.thrust_min, belief.usable)
    commands = commands_for(clipped, belief.effectiveness)
    excess = casadi.sumsqr(thrusts - clipped)
    return function(
        "dfbc",
        {**given, "belief": belief.vector, "settings": packed},
        {"wanted": thrusts, "thrusts": commands, "is_cut": (excess > 0) * (excess < math.inf)},
    )
