"""From the estimator's state to what the controllers need: thrusts, disturbances and no delay."""

import math
from dataclasses import dataclass, field

import casadi
import numpy as np
from casadi import SX, fmax, fmin, if_else

from agile_control.config.schema import Config
from agile_control.control import delay
from agile_control.control.plan import ROW
from agile_control.core.codegen import Kernel, function, recipe, symbols
from agile_control.core.messages import Array, State
from agile_control.core.messages.state import Witness
from agile_control.core.model import dynamics
from agile_control.core.model.belief import BELIEF, STATE
from agile_control.core.model.layout import Layout
from agile_control.core.model.vehicle import VEHICLE, Vehicle, pack
from agile_control.estimation.filters import observer, response
from agile_control.estimation.filters.response import RESPONSE
from agile_control.estimation.sensors import motors

# The vehicle filter's innovations, in standard deviations; 0 for what is not measured.
RESIDUALS = Layout(force=3, torque=3, rotor_speeds=4)
LONGEST_STEP = 0.1  # s; a longer gap between states is treated as this
_GYRO, _IMU = int(Witness.GYRO), int(Witness.GYRO | Witness.ACCELEROMETER)
_GAP = 0.03  # s without a state, in which the motors may have been given anything
_LEAST_DELAY = 0.001  # s; a shorter one is not worth a prediction
_YOUTH = 0.8  # s after lift-off, in which the ground and unknown motors spoil the thrust gain
_BOARD_LATENCY = 0.025  # s from a command until the filtered accelerometer shows it, at most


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
    inertia_factors: Array = field(default_factory=lambda: np.ones(3))  # as in `ThrustCommand`
    residuals: Array = field(default_factory=lambda: np.zeros(RESIDUALS.size))
    is_observed: bool = False  # the observer is running


class Observers:
    """The motor model, the vehicle filter and the delay compensation, in that order."""

    def __init__(self, config: Config) -> None:
        self._response = memory = response.fresh_memory(is_taking_off=False)
        self.estimate = Estimate()
        self._shared = {
            "motor_memory": motors.MEMORY.pack(),
            "observer_memory": observer.fresh_memory(),
            "memory": memory,
            "settings": _SETTINGS.pack(),
        }
        slow = Kernel(_respond(), **self._shared)
        self._respond = slow.taking(*_SLOW_INPUTS.sizes)
        self.set_point = slow["set_point"]  # rad/s: write here what a board's rate loop is sent
        self.planned = ROW.pack()  # the row being flown
        self._line, self._sent = delay.DelayCompensator(1 / config.sample_rate), np.zeros(4)
        self._time, self._unlearnt_for, self._is_reset = -math.inf, 0.0, True
        self.delay = self.own_delay = 0.0  # s: the whole, and the share that the stack has measured
        self._may_observe = False
        self.inherited: Array | None = None  # inertia factors, for a start in the air
        self.configure(config)

    def configure(self, config: Config) -> None:
        """Take new gains or a new vehicle. What was learnt is kept."""
        self._config, self._period, estimate = config, 1 / config.sample_rate, self.estimate
        self._is_reset |= self._may_observe and not config.features.disturbance_observer
        self._may_observe = config.features.disturbance_observer
        self.allow_for(self.own_delay)
        outputs = {"state": estimate.vector} | {name: getattr(estimate, name) for name in _OUTPUTS}
        self._run = [
            Kernel(_observers(observes), **self._shared, **outputs).taking(
                *_INPUTS.sizes, giving="thrust_share"
            )
            for observes in (False, self._may_observe)
        ]

    def on_command(self, thrusts: Array) -> None:
        """Note the thrusts [N] that are sent from now on."""
        self._sent[...] = thrusts

    def allow_for(self, own_delay: float) -> None:
        """Take the stack's measured share [s] of the command delay."""
        config, self.own_delay = self._config, own_delay
        # The key is the whole delay, so it holds our share already.
        self._known_delay = max(config.control.command_delay, own_delay)
        takes_rates = config.link.takes_rates
        self._shared["settings"][...] = _SETTINGS.pack(
            nominal=pack(config.modelled_vehicle()),
            cutoff=delay.cutoffs(config.control.indi_cutoff, own_delay),
            bandwidth=config.control.observer_bandwidth,
            known_delay=self._known_delay,
            least_delay=own_delay - self._known_delay,
            is_direct=not takes_rates and config.inner_loop != "pid",
            takes_rates=takes_rates,
            is_protected=config.safety.protection,
            rate_time_constant=config.vehicle.rate_time_constant,
        )
        self._follow_delay()

    def reset(self) -> None:
        """Forget the last flight. One that goes on at once keeps the rotors and the inertia."""
        self._is_reset = True

    def update(self, state: State, airborne: bool) -> Estimate:
        """The estimate for one state. It is overwritten by the next."""
        estimate, elapsed = self.estimate, state.time - self._time
        if elapsed > _GAP or self._is_reset:
            elapsed = self._start(state, airborne, elapsed)
        estimate.dt = min(elapsed if 0 < elapsed < math.inf else self._period, LONGEST_STEP)
        estimate.measured, self._time = state, state.time
        is_felt = not (state.distrusted & _IMU or state.imu_outage)
        # On the ground, its push would be learnt as lift.
        estimate.thrust_share = self._run[airborne](
            state.position,
            state.velocity,
            state.attitude,
            state.body_rate,
            state.specific_force,
            state.accel_noise,
            state.pose_age,
            is_felt,
            state.rotor_speeds,
            self._line.acting(self._sent, elapsed),
            estimate.dt,
        )
        estimate.is_observed = airborne and self._may_observe
        self._unlearnt_for += estimate.dt
        if self._unlearnt_for > response.PERIOD - self._period / 2 and self._may_observe:
            self._respond(
                airborne,
                is_felt,
                state.distrusted & _GYRO and state.disagreement > 1,
                state.attitude,
                state.attitude_innovation,
                state.body_rate,
                self.planned[ROW.body_rate],
                self._unlearnt_for,
            )
            self._unlearnt_for = 0.0
            self._follow_delay()
        if self.delay:
            estimate.vector[...] = self._line.advance(estimate.vector, estimate.belief)
        return estimate

    def _follow_delay(self) -> None:
        line, learnt = self._line, self._response.item(RESPONSE.delay)
        whole = min(max(self._known_delay + learnt, 0.0), delay.LONGEST)
        if abs(whole - line.delay) > _LEAST_DELAY / 10:
            line.delay_by(whole)
        is_flown = self._config.features.delay_compensation and line.delay >= _LEAST_DELAY
        self.delay = line.delay if is_flown else 0.0

    def _start(self, state: State, airborne: bool, elapsed: float) -> float:
        """Begin a flight, or go on after a gap. Returns for how long the rotors turn as they do."""
        shared, vehicle = self._shared, self._config.vehicle
        speeds, memory = state.rotor_speeds, shared["observer_memory"]
        are_read = bool(np.isfinite(speeds).all())
        if self._is_reset:
            gain = 1 + memory[observer.MEMORY.force][observer.FORCE.gain]
            grip = memory[observer.MEMORY.grip]
            if not (airborne and self._may_observe and elapsed < LONGEST_STEP):
                is_taking_off = self._may_observe and not airborne
                self._response[...] = response.fresh_memory(is_taking_off, self.inherited)
                ramps = is_taking_off and not self._config.link.takes_rates
                gain, grip = observer.MOST_GAIN if ramps else 1.0, np.ones(4)
            memory[...] = observer.fresh_memory(gain, grip, is_fitted=vehicle.air_reach > 0)
            self._follow_delay()
            guess = vehicle.hover_speed / math.sqrt(gain) if airborne else vehicle.speed_min
            speeds, self._is_reset = np.where(np.isfinite(speeds), speeds, guess), False
        elif not are_read:
            return elapsed
        follow = self._response[response.MEMORY.mean][RESPONSE.follow]
        speeds = np.minimum(speeds / np.maximum(follow, 0.1), vehicle.speed_max)
        outage = 0.0 if are_read else motors.OUTAGE
        shared["motor_memory"][...] = motors.MEMORY.pack(model=speeds, outage=outage)
        self._line.sent[...] = self._sent[...] = vehicle.thrust_coefficient * speeds**2
        return elapsed if elapsed < LONGEST_STEP else math.inf


_SETTINGS = Layout(
    nominal=VEHICLE.size,
    cutoff=3,
    bandwidth=1,
    known_delay=1,  # s
    least_delay=1,  # s, beyond what is known
    is_direct=1,  # each motor gets our thrust, with no rate loop between
    takes_rates=1,  # a board closes that loop, and its mixer sets the thrust
    is_protected=1,
    rate_time_constant=1,
)
_INPUTS = Layout(
    position=3,
    velocity=3,
    attitude=4,
    body_rate=3,
    specific_force=3,
    accel_noise=1,
    pose_age=1,
    is_felt=1,  # the IMU is sound, and no model stands in for it
    rotor_speeds=4,
    acting=4,  # N, the commands that reached the motors over the last tick
    dt=1,
)
_SLOW_INPUTS = Layout(
    airborne=1,
    is_felt=1,
    is_convicted=1,
    attitude=4,
    pose_miss=3,
    body_rate=3,
    planned_rate=3,
    dt=1,
)
_OUTPUTS = "belief", "force", "torque", "inertia_factors", "residuals"
_SHARED = {
    "motor_memory": motors.MEMORY.size,
    "observer_memory": observer.MEMORY.size,
    "memory": response.MEMORY.size,
    "settings": _SETTINGS.size,
}


@recipe
def _respond() -> casadi.Function:
    given = symbols(**_SHARED, **_SLOW_INPUTS.sizes, set_point=3)
    settings = _SETTINGS.split(given["settings"])
    results = response.step(given | settings, Vehicle(settings["nominal"]))
    names = "next_memory", "next_motor_memory"
    return function("response", given, dict(zip(names, results, strict=True)))


@recipe
def _observers(is_observing: bool) -> casadi.Function:
    given = symbols(**_INPUTS.sizes, **_SHARED)
    settings, found = _SETTINGS.split(given["settings"]), response.MEMORY.split(given["memory"])
    filed, is_direct, dt = Vehicle(settings["nominal"]), settings["is_direct"], given["dt"]
    takes_rates = settings["takes_rates"]
    follow, top = found["mean"][RESPONSE.follow], motors.top_speed(filed)
    nominal = filed.turning_slower(found["inertia_factors"]).replace(
        motor_time_constant=filed.motor_time_constant * casadi.exp(found["mean"][RESPONSE.lag])
    )
    asked = fmin(dynamics.speeds_for(given["acting"], filed), found["ceiling"] * top)
    # How a board shares the thrust out hangs on the inertia, so only the sum is taken from it.
    measured, model = given["rotor_speeds"], given["motor_memory"][motors.MEMORY.model]
    evened = model + (casadi.norm_2(measured) - casadi.norm_2(model)) / 2
    measured = if_else(takes_rates, evened, measured)
    rotors = motors.track(given["motor_memory"], asked, measured, follow, nominal, dt)
    # A motor's shortfall is flown as lost effectiveness. Behind a rate loop it is only a unit.
    share = if_else(is_direct, fmin(follow + 2 * motors.TOLERANCE, 1), fmax(follow, 0.1))
    speeds = rotors.speeds / if_else(is_direct, 1, share)
    thrusts = dynamics.rotor_thrusts(fmin(rotors.smoothed / share, 2 * top), filed)
    kept = motors.MEMORY.split(rotors.memory)
    motion = {name: given[name] for name in STATE.sizes if name != "thrusts"}
    state = STATE.join(**motion, thrusts=thrusts)
    sample = observer.Sample(
        state,
        given["specific_force"],
        given["accel_noise"],
        given["pose_age"],
        given["is_felt"],
        speeds,
        slower=(1 - rotors.trust) * 2 * filed.thrust_coefficient * speeds * kept["slower"],
        has_thrust=fmax(kept["outage"] == 0, 1 - takes_rates),
        has_torque=fmax(rotors.trust * (1 - takes_rates), is_direct),
        learns_gain=1 - takes_rates,
        unrest=found["unrest"],
        youth=casadi.exp(-((found["age"] / _YOUTH) ** 2)),
        dt=dt,
    )
    # The model's speeds are those that give the asked yaw torque with no rotor inertia.
    model = nominal.replace(rotor_inertia=rotors.trust * nominal.rotor_inertia)
    bandwidth = settings["bandwidth"] if is_observing else None
    cutoff = delay.for_yaw_found(settings["cutoff"], found["inertia_factors"])
    seen = observer.observe(given["observer_memory"], sample, model, cutoff, bandwidth)
    state[STATE.velocity] = seen.velocity
    ceiling = found["ceiling"] ** 2 * filed.thrust_max
    # Behind a board, the lag is learnt from the accelerometer, with the link's latency in it.
    lag = nominal.motor_time_constant
    lag = if_else(takes_rates, fmax(lag - _BOARD_LATENCY, filed.motor_time_constant), lag)
    believed = seen.vehicle.replace(
        motor_time_constant=lag,
        thrust_max=casadi.mmax(ceiling),
        rotor_inertia=nominal.rotor_inertia,
    )
    effectiveness = fmin(seen.memory[observer.MEMORY.grip] * if_else(is_direct, share, 1) ** 2, 1)
    belief = BELIEF.join(
        **VEHICLE.split(believed.vector),
        # Whatever controller flies, it cancels these, and so does the probing.
        force=seen.outside_force + dynamics.UP * found["probe"][3],
        torque=seen.outside_torque + found["probe"][:3],
        rate_lag=found["rate_lag"],
        effectiveness=effectiveness,
        ceiling=ceiling,
        pace=found["pace"],
    )
    most = _most_specific_thrust(believed, effectiveness * ceiling)
    outputs = {
        "next_motor_memory": rotors.memory,
        "next_observer_memory": seen.memory,
        "state": state,
        "belief": belief,
        "force": seen.force,
        "torque": seen.torque,
        "inertia_factors": found["inertia_factors"],
        "residuals": casadi.vertcat(seen.residual, found["residuals"]),
        "thrust_share": most / _most_specific_thrust(filed, filed.thrust_max),
    }
    return function("observers", given, outputs)


def _most_specific_thrust(vehicle: Vehicle, limits: SX) -> SX:
    """With no torque [m/s^2]. Off balance, the nearest rotor reaches its limit [N] first."""
    return casadi.mmin(limits / dynamics.thrusts_for(1, SX(3, 1), vehicle)) / vehicle.mass
