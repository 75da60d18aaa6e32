"""The last way down. It plans nothing: it levels the vehicle, slows it and lets it sink."""

import math

import casadi
from casadi import SX, cross, dot, fmin, vertcat

from agile_control.commander.descent import MOST_DRIFT, OVERDUE, SINK_GROWTH
from agile_control.commander.touchdown import Touchdown
from agile_control.config import Config
from agile_control.core.codegen import Kernel, function, recipe, symbols
from agile_control.core.messages import State, ThrustCommand
from agile_control.core.messages.status import Mode
from agile_control.core.model import GRAVITY, dynamics, quaternion
from agile_control.core.model.dynamics import UP
from agile_control.core.model.filters import clip, length, shortened
from agile_control.core.model.vehicle import Vehicle, pack

_BRAKING_GAIN, _CLIMB_GAIN = 1.5, 4.0  # 1/s
_RATE_GAIN = 14.0  # 1/s; slow motors get less
_BRAKED = 2.0  # m/s across, below which it begins to sink
_SETTLING = 1.0  # s of sinking before it looks for the ground


class LastResort:
    """A velocity loop over an attitude loop, with no reference, observer or solver."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self.command = command = ThrustCommand(mode=int(Mode.DESCEND))
        kernel = Kernel(
            _level_and_sink(),
            vehicle=pack(config.vehicle),
            thrusts=command.thrusts,
            rate_set_point=command.body_rate,
        )
        self._level = kernel.taking("attitude", "velocity", "body_rate", "sink", "dt")
        self._trim = kernel["trim"]
        self._touchdown = Touchdown(config)
        self._sinking_for, self._drift, self._bottom = 0.0, 0.0, -math.inf

    def start(self, ground: float) -> None:
        """Take over a vehicle that stood at the height `ground` [m]."""
        self._touchdown.reset()
        self._trim[0], self._sinking_for = 0.0, 0.0
        self._drift, self._bottom = 0.0, min(ground, 0.0) - OVERDUE
        self.command.armed = True

    def step(self, state: State) -> ThrustCommand:
        """The command for one sample. It is disarmed once the vehicle has landed."""
        config, command = self._config, self.command
        forward, left, _ = state.velocity.tolist()
        dt = 1 / config.sample_rate
        if self._sinking_for or math.hypot(forward, left) < _BRAKED:
            self._sinking_for += dt
        if state.position[2] < self._bottom:
            self._drift = min(self._drift + SINK_GROWTH * dt, MOST_DRIFT)
        sink = config.safety.blind_speed + self._drift if self._sinking_for else 0.0
        self._level(state.attitude, state.velocity, state.body_rate, sink, dt)
        expected = -sink if self._sinking_for > _SETTLING else 0.0
        command.armed = not self._touchdown.has_landed(state, expected)
        command.airborne = not self._touchdown.is_probing
        if self._touchdown.is_probing:
            command.thrusts[:] = self._touchdown.idle_thrusts(state)
            command.body_rate.fill(0.0)
        return command


@recipe
def _level_and_sink() -> casadi.Function:
    given = symbols(attitude=4, velocity=3, body_rate=3, sink=1, dt=1, trim=1)
    attitude, velocity, body_rate = given["attitude"], given["velocity"], given["body_rate"]
    vehicle = Vehicle()
    too_fast = given["sink"] + velocity[2]
    trim = given["trim"] - (_CLIMB_GAIN / 2) ** 2 * clip(too_fast, -1, 1) * given["dt"]
    trim = clip(trim, -GRAVITY / 2, GRAVITY / 2)
    upwards = GRAVITY + clip(trim - _CLIMB_GAIN * too_fast, -0.7 * GRAVITY, GRAVITY)
    force = vertcat(shortened(-_BRAKING_GAIN * velocity[:2], 0.8 * upwards), upwards)
    force = vehicle.mass * quaternion.unrotate(attitude, force)

    axis = cross(UP, force)
    angle = casadi.atan2(length(axis), dot(UP, force))
    rate_gain = fmin(_RATE_GAIN, 0.5 / vehicle.motor_time_constant)
    rate_set_point = rate_gain / 2.5 * angle * axis / length(axis)
    turning = rate_gain * vertcat(1, 1, 0.3) * (rate_set_point - body_rate)
    # Some thrust is kept even upside down, since idle rotors give no torque.
    collective = clip(force[2], 0.3 * vehicle.mass * GRAVITY, 3.6 * vehicle.thrust_max)
    torque: SX = dynamics.torque_for(body_rate, turning, vehicle)
    thrusts = dynamics.thrusts_for(collective, torque, vehicle)
    outputs = {
        "thrusts": clip(thrusts, vehicle.thrust_min, vehicle.thrust_max),
        "rate_set_point": rate_set_point,
        "next_trim": trim,
    }
    return function("level_and_sink", {**given, "vehicle": vehicle.vector}, outputs)
