"""Flight on three rotors: the heading is given up, and only the thrust axis is steered.

The two rotors beside the lost one carry the vehicle, and spin it. The opposite one can tip it only
one way, but the spin brings that way round. The law holds a velocity, from any attitude.
"""

import casadi
import numpy as np
from casadi import SX, cross, dot, fabs, fmax, sqrt, vertcat

from agile_control.config.schema import Config
from agile_control.control.allocation import Allocator
from agile_control.control.dfbc import TUNED_LAG
from agile_control.control.estimate import Estimate
from agile_control.control.plan import ROW
from agile_control.control.reference import Reference
from agile_control.core.codegen import Kernel, function, recipe, symbols
from agile_control.core.messages import Array
from agile_control.core.model import GRAVITY, dynamics, quaternion
from agile_control.core.model.belief import BELIEF, STATE, Belief
from agile_control.core.model.dynamics import UP, YAW_SIDE
from agile_control.core.model.filters import clip, length, shortened
from agile_control.estimation.sensors.motors import FAILING

# The gains are over the motors' lag.
VELOCITY_GAIN, TILT_GAIN, RATE_GAIN = 0.19, 0.42, 2.0
LEAD = 0.7  # of that lag, by which the law looks ahead
THRUST_LEVER = 0.15  # arms, at which a miss of the thrust counts as a miss of the torque
EASE, USELESS = 3.0, 0.1  # of the hover thrust: two such rotors fly easily, and one is no help
FASTEST_SPIN = 0.75  # of the gyro's range; beyond it, the opposite rotor works against the spin


def lost_rotor(belief: Array) -> int:
    """The number of a rotor that alone has too little thrust to hover on, or 0."""
    shares = belief[BELIEF.effectiveness]
    if sorted(shares.tolist())[1] < FAILING**2:
        return 0  # two at once are misjudged, as in a swing in yaw, or else beyond help
    usable = (shares * belief[BELIEF.ceiling]).tolist()
    weakest, next_weakest, _, _ = sorted(usable)
    hover = belief.item(BELIEF.mass) * GRAVITY / 4
    # Unless two rotors carry the vehicle with ease, the heading is worth keeping for longer.
    return usable.index(weakest) + 1 if weakest < min(hover, next_weakest / EASE) else 0


class ThreeRotors:
    """Flies at the reference's velocity."""

    def __init__(self, config: Config) -> None:
        # The weight on yaw only keeps the programme regular.
        weights = (THRUST_LEVER * config.vehicle.arm_length) ** 2, 1, 1, 1e-6
        self._allocator = Allocator(config.vehicle, weights)
        kernel = Kernel(_three_rotors(), gyro_range=np.array([config.estimator.gyro_range]))
        self._run = kernel.taking("state", "belief", "velocity", "lost", giving="wanted shares")
        self.is_stopped = kernel["is_stopped"]  # the failed rotor; clear this for a new flight

    def update(self, state: Estimate, reference: Reference, lost: int) -> Array:
        """Rotor thrusts [N]. The rotor numbered `lost` is stopped, unless it still lifts."""
        wanted, shares = self._run(state.vector, state.belief, reference.row[ROW.velocity], lost)
        return self._allocator.allocate(wanted, state.belief[BELIEF.ceiling], shares)


@recipe
def _three_rotors() -> casadi.Function:
    given = symbols(state=STATE.size, velocity=3, lost=1, gyro_range=1, is_stopped=1)
    belief = Belief()
    state, vehicle = given["state"], belief.vehicle
    lost = given["lost"] == casadi.DM([1, 2, 3, 4])
    opposite = lost[[2, 3, 0, 1]]
    beside = 1 - lost - opposite

    # The body turns most of a radian within the motors' lag, so the law acts on the state by then.
    lag, gain = LEAD * vehicle.motor_time_constant, 1 / fmax(vehicle.motor_time_constant, TUNED_LAG)
    # What the failed rotor still gives counts twice, since it lets the opposite one give as much.
    # In the spin that is hard to tell, so a vehicle that can do without it keeps it stopped.
    hover, left, pair = vehicle.mass * GRAVITY / 4, *(dot(x, belief.usable) for x in (lost, beside))
    is_stopped = fmax(given["is_stopped"] * (pair > 2 * EASE * hover), left < USELESS * hover)
    kept, turns = (1 - is_stopped) * left, 1 - is_stopped * lost
    thrusts = turns * state[STATE.thrusts]
    change = lag * belief.angular_acceleration(state, thrusts)
    turn = quaternion.from_rotation_vector(lag * (state[STATE.body_rate] + change / 2))
    attitude = quaternion.multiply(state[STATE.attitude], turn)
    rate = state[STATE.body_rate] + change

    most = (pair + 2 * kept) / vehicle.mass
    # In a tumble the filter takes the air for an outside force, so that is left out.
    push = VELOCITY_GAIN * gain * (given["velocity"] - state[STATE.velocity]) + UP * GRAVITY
    upwards = clip(push[2], GRAVITY / 2, most)
    # Height comes first, but a vehicle that cannot hold it must still brake.
    across = shortened(push[:2], sqrt(fmax(most**2 - upwards**2, GRAVITY**2)))
    push = quaternion.unrotate(attitude, vertcat(across, upwards))

    axis = cross(UP, push)
    tilting = TILT_GAIN * gain * casadi.atan2(length(axis), push[2]) * axis / length(axis)
    # The spinning body is a gyroscope, which a torque at right angles makes precess.
    torque = vehicle.inertia * gain * (tilting - rate)
    torque = RATE_GAIN * (torque + cross(tilting, UP * vehicle.inertia[2] * rate[2]))
    # Half of it even upside down: only the spin stops a tumble, and thrust builds the spin up.
    collective = vehicle.mass * (3 * length(push) + push[2]) / 4

    wanted = dynamics.thrusts_for(collective, vertcat(torque[:2], 0), vehicle)
    wanted -= YAW_SIDE * dot(YAW_SIDE * lost, wanted - kept)
    excess = clip((fabs(rate[2]) / given["gyro_range"] - FASTEST_SPIN) / (1 - FASTEST_SPIN), 0, 1)
    wanted += excess * collective * (opposite - beside / 2)
    shares: SX = turns * belief.effectiveness
    outputs = {"wanted": wanted, "shares": shares, "next_is_stopped": is_stopped}
    return function("three_rotors", {**given, "belief": belief.vector}, outputs)
