"""From the estimator's state to what the controllers need: thrusts, disturbances and no delay."""

import math
from dataclasses import dataclass, field
from functools import cache

import casadi
import numpy as np

from agile_control.config.schema import Config
from agile_control.control.delay import DelayCompensator, cutoffs
from agile_control.core.codegen import Kernel, function, symbols
from agile_control.core.messages import Array, State
from agile_control.core.model.belief import BELIEF, STATE
from agile_control.core.model.layout import Layout
from agile_control.core.model.vehicle import VEHICLE, Vehicle, pack
from agile_control.estimation.filters import observer
from agile_control.estimation.sensors import motors

LONGEST_STEP = 0.1  # s; a longer gap between states is treated as this


@dataclass(slots=True)
class Estimate:
    """The vehicle when the next command starts to act."""

    measured: State = field(default_factory=State)  # what this was made from
    dt: float = 0.0  # s since the last one
    vector: Array = field(default_factory=lambda: np.zeros(STATE.size))
    belief: Array = field(default_factory=lambda: np.zeros(BELIEF.size))
    # N, world: all that the file does not explain. N m, body: all that the thrusts do not.
    force: Array = field(default_factory=lambda: np.zeros(3))
    torque: Array = field(default_factory=lambda: np.zeros(3))
    thrust_share: float = 1.0  # the greatest specific thrust, over the file's
    is_observed: bool = False  # the observer is running


class Observers:
    """The motor tracker, the disturbance observer and the delay compensation, in that order."""

    def __init__(self, config: Config) -> None:
        self._estimate = estimate = Estimate()
        self._buffers = {
            "motor_memory": motors.fresh_memory(np.zeros(4)),
            "observer_memory": observer.fresh_memory(),
            **_SETTINGS.split(_SETTINGS.pack()),
            "state": estimate.vector,
            "belief": estimate.belief,
            "force": estimate.force,
            "torque": estimate.torque,
        }
        self._sent = np.zeros(4)
        self._time: float | None = None
        self._compensator: DelayCompensator | None = None
        self.delay = self.own_delay = 0.0  # s: the whole, and the share that the stack has measured
        # Made even if it is not needed, so that a delay found in flight compiles nothing.
        DelayCompensator(_NO_DELAY, 1 / config.sample_rate, self._sent)
        self.configure(config)

    def configure(self, config: Config) -> None:
        """Take new gains or a new vehicle. What was learnt is kept."""
        features, buffers = config.features, self._buffers
        self._vehicle, self._period = config.vehicle, 1 / config.sample_rate
        self._set_delay = config.control.command_delay if features.delay_compensation else None
        self._cutoffs = config.control.indi_cutoff
        self._compensate()
        self._may_observe = features.disturbance_observer
        buffers["nominal"][...] = pack(config.modelled_vehicle())
        buffers["thrust_follows"][0] = follows = not config.link.takes_rates
        buffers["torque_follows"][:] = _TORQUE_FOLLOWS[config.inner_loop] if follows else 0.0
        buffers["bandwidth"][0] = config.control.observer_bandwidth
        self._run = [
            Kernel(_observers(observes), **buffers).taking(*_INPUTS.sizes, giving="thrust_share")
            for observes in (False, self._may_observe)
        ]

    def on_command(self, thrusts: Array) -> None:
        """Note the thrusts [N] that are sent from now on."""
        self._sent[...] = thrusts

    def allow_for(self, own_delay: float) -> None:
        """Take the stack's measured share [s] of the command delay."""
        self.own_delay = own_delay
        self._compensate()

    def reset(self) -> None:
        """Forget the last flight."""
        self._time = None
        self._buffers["observer_memory"][...] = observer.fresh_memory()

    def update(self, state: State, airborne: bool) -> Estimate:
        """The estimate for one state. It is overwritten by the next."""
        estimate, compensator = self._estimate, self._compensator
        elapsed = self._start(state) if self._time is None else state.time - self._time
        is_regular = 0 < elapsed < math.inf
        estimate.dt = min(elapsed if is_regular else self._period, LONGEST_STEP)
        estimate.measured, self._time = state, state.time

        # On the ground, its push would be learnt as lift.
        estimate.thrust_share = self._run[airborne](
            state.position,
            state.velocity,
            state.attitude,
            state.body_rate,
            state.specific_force,
            state.accel_noise,
            state.pose_age,
            state.rotor_speeds,
            compensator.acting(self._sent, elapsed) if compensator else self._sent,
            estimate.dt,
        )
        estimate.is_observed = airborne and self._may_observe
        if compensator:
            estimate.vector[...] = compensator.advance(estimate.vector, estimate.belief)
        return estimate

    def _compensate(self) -> None:
        self._buffers["cutoff"][...] = cutoffs(self._cutoffs, self.own_delay)
        # The key is the whole delay, so it holds our share already.
        delay = 0.0 if self._set_delay is None else max(self._set_delay, self.own_delay)
        if delay != self.delay:
            sent = self._compensator.sent if self._compensator else self._sent
            self.delay, self._compensator = delay, None
            if delay > _NO_DELAY:
                self._compensator = DelayCompensator(delay, self._period, sent)

    def _start(self, state: State) -> float:
        """Take the rotors to have been turning as they are for ever, and return that time."""
        measured, vehicle = state.rotor_speeds, self._vehicle
        are_read = np.isfinite(measured)
        speeds = np.where(are_read, measured, vehicle.hover_speed)
        self._buffers["motor_memory"][:] = motors.fresh_memory(speeds, bool(are_read.all()))
        self._sent[:] = vehicle.thrust_coefficient * speeds**2
        return np.inf


_NO_DELAY = 1e-6  # s
# How far the torque about each axis is believed to follow our commands, where no reading shows it.
# What an inner loop adds would pass for a torque from outside, and at 1 it would wind up. In yaw,
# INDI also asks for other speeds, to allow for the rotors' inertia.
_TORQUE_FOLLOWS = {"none": (1, 1, 1), "indi": (0.85, 0.85, 0), "pid": (0, 0, 0)}
_SETTINGS = Layout(nominal=VEHICLE.size, thrust_follows=1, torque_follows=3, cutoff=3, bandwidth=1)
_INPUTS = Layout(
    position=3,
    velocity=3,
    attitude=4,
    body_rate=3,
    specific_force=3,
    accel_noise=1,
    pose_age=1,
    rotor_speeds=4,
    acting=4,  # N, the commands that reached the motors over the last tick
    dt=1,
)


@cache
def _observers(is_observing: bool) -> casadi.Function:
    given = symbols(
        **_INPUTS.sizes,
        motor_memory=motors.MEMORY.size,
        observer_memory=observer.MEMORY.size,
        cutoff=3,
        bandwidth=1,
        thrust_follows=1,  # our commands; not where a board closes the rate loop
        torque_follows=3,
    )
    nominal, dt = Vehicle(), given["dt"]
    rotors = motors.track(
        given["motor_memory"], given["acting"], given["rotor_speeds"], nominal, dt
    )
    motion = {name: given[name] for name in STATE.sizes if name != "thrusts"}
    state = STATE.join(**motion, thrusts=rotors.thrusts)
    # INDI leaves out the shortfall of a motor that it can read, so we would chase it for ever.
    is_none_read = 1 - casadi.mmax(casadi.fabs(given["rotor_speeds"]) < casadi.inf)
    sample = observer.Sample(
        state,
        given["specific_force"],
        given["accel_noise"],
        given["pose_age"],
        rotors,
        casadi.logic_or(rotors.are_read, given["thrust_follows"]),
        casadi.fmax(rotors.trust, given["torque_follows"] * is_none_read),
        dt,
    )
    inputs = given["observer_memory"], sample, nominal, given["cutoff"]
    if is_observing:
        seen = observer.observe(*inputs, given["bandwidth"])
    else:
        seen = observer.unobserved(*inputs)
    state[STATE.velocity] = seen.velocity
    return function(
        "observers",
        {**given, "nominal": nominal.vector},
        {
            "next_motor_memory": rotors.memory,
            "next_observer_memory": seen.memory,
            "state": state,
            "belief": seen.belief,
            "force": seen.force,
            "torque": seen.torque,
            "thrust_share": seen.thrust_share,
        },
    )
