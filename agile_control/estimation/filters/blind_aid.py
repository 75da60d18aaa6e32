"""Corrects a state that rests on the IMU alone, by whatever else is still known.

Under vibration, an accelerometer that is integrated through one hard brake is wrong by 0.4 m/s.
The rotors and the air explain the same force with other errors, and a wrong velocity makes them
expect a drag that is not felt. A Kalman filter weighs the two. Its result is only added to the
dead reckoning, so nothing of it stays once the poses are back.
"""

import math
from functools import cache

import casadi
import numpy as np
from casadi import DM, SX, diag, if_else, norm_2, sum1, sumsqr, vertcat

from agile_control.config.schema import Config
from agile_control.core.codegen import Kernel, function, symbols
from agile_control.core.messages import Array, State
from agile_control.core.model import dynamics, kalman, quaternion
from agile_control.core.model.dynamics import UP
from agile_control.core.model.layout import Layout
from agile_control.core.model.vehicle import Vehicle, pack

# What to add to the dead reckoning [m, m/s, rad; world], the wind [m/s], and the model's errors
# in the body frame: for each unit of thrust, of airspeed [1/s], and the rest [m/s^2].
ERRORS = Layout(position=3, velocity=3, attitude=3, wind=3, thrust=3, drag=3, rest=3)
SPEED_SIGMA, TILT_SIGMA, AXIS_SIGMA, DRAG_SIGMA = 0.13, 0.008, 0.012, 0.15
UNKNOWN_GAIN = 0.15  # of the thrust, where no flight has shown the mass and the rotors' grip
TILT_WALK = 0.008  # rad/sqrt(s); it also stands in for the error of the gyro's bias
WIND, WIND_TIME = 0.6, 1.5  # m/s and s
REST, REST_BY_SPEED, REST_TIME = DM([0.05, 0.05, 0.15]), DM([0.03, 0.03, 0.1]), 0.5
REST_BY_SINK = 0.3  # 1/s; rotors that sink into their own wake give less drag than the model's
ALIASING = 2.0  # times the variance that the IMU's noise shows; slow tones hide from that measure
LEAST_NOISE, CLIPPED_NOISE = 0.02, 4.0  # m/s^2/sqrt(Hz); clipped vibration has a mean
CLIP_MEMORY = 0.03  # s
# A force from outside that lasts and exceeds this is a touch, and the model is then left out.
TOUCH, TOUCH_BY_SPEED, TOUCH_TIME = 2.5, 0.3, 0.1  # m/s^2, 1/s and s
SHARP, SHIFT_TIME = 0.3, 0.5  # m of doubt below which the position is followed, and in how many s
NEAR_FLOOR, GROUND_EFFECT = 0.5, 0.4  # m, and the m/s^2 of lift that show it there
GATE = 4.0  # sigmas
_GIVEN = Layout(position=3, velocity=3, attitude=4, force=3, rotor_speeds=4, noise=1, clips=1)


@cache
def _aid() -> casadi.Function:
    """One sample. Its noise both drives the velocity's error and is part of what is measured."""
    inputs, vehicle = symbols(given=_GIVEN.size, dt=1, miss=3, shift=3), Vehicle()
    inputs |= symbols(errors=ERRORS.size, covariance=ERRORS.size**2)
    given, errors, dt = _GIVEN.split(inputs["given"]), inputs["errors"], inputs["dt"]
    known, force = ERRORS.split(errors), given["force"]
    to_world = quaternion.to_matrix(given["attitude"])
    collective = sum1(dynamics.rotor_thrusts(given["rotor_speeds"], vehicle))
    has_thrust = (collective > 0) * (collective < casadi.inf)  # failed telemetry also reads zero
    collective = if_else(has_thrust, collective, vehicle.mass * casadi.fmax(force[2], 0))
    airspeed = given["velocity"] + known["velocity"] - known["wind"]
    model = dynamics.specific_force(given["attitude"], airspeed, collective, vehicle)
    model += known["thrust"] * collective / vehicle.mass + known["rest"]
    model -= known["drag"] * (to_world.T @ airspeed)
    speed = norm_2(given["velocity"])
    miss = inputs["miss"] + dt / TOUCH_TIME * (force - model - inputs["miss"])
    is_free = sumsqr(miss) < (TOUCH + TOUCH_BY_SPEED * speed) ** 2
    is_free = casadi.logic_or(is_free, given["clips"])

    # Near the floor, its effect on the rotors would pass for a faster sink.
    up = ERRORS.position.stop - 1
    height_sigma = casadi.sqrt(casadi.fabs(inputs["covariance"][up * (ERRORS.size + 1)]))
    is_clear = given["position"][2] + errors[up] - height_sigma > NEAR_FLOOR
    is_clear = casadi.logic_or(is_clear, inputs["miss"][2] + known["rest"][2] < GROUND_EFFECT)

    noise = (
        ALIASING * given["noise"] ** 2 + (LEAST_NOISE**2 + given["clips"] * CLIPPED_NOISE**2) / dt
    )
    covariance = kalman.symmetric(casadi.reshape(inputs["covariance"], ERRORS.size, -1))
    covariance = casadi.diagcat(covariance, noise * SX.eye(3))
    rows = casadi.horzcat(casadi.jacobian(model, errors), SX.eye(3))
    heard = is_free * vertcat(1, 1, has_thrust * is_clear)
    change, covariance, *_ = kalman.update(
        SX.zeros(ERRORS.size + 3), covariance, rows, force - model, 0.0, used=heard
    )

    step = casadi.horzcat(SX.eye(ERRORS.size), SX(ERRORS.size, 3))
    step[ERRORS.position, ERRORS.velocity] = SX.eye(3) * dt
    step[ERRORS.velocity, ERRORS.attitude] = -casadi.sparsify(casadi.skew(to_world @ model)) * dt
    step[ERRORS.velocity, ERRORS.size :] = -to_world * dt
    step[ERRORS.wind, ERRORS.wind] = SX.eye(3) * (1 - dt / WIND_TIME)
    step[ERRORS.rest, ERRORS.rest] = SX.eye(3) * (1 - dt / REST_TIME)
    in_wake = UP * REST_BY_SINK * casadi.fmax(-(to_world.T @ given["velocity"])[2], 0)
    growth = ERRORS.join(
        attitude=TILT_WALK**2,
        wind=2 * WIND**2 / WIND_TIME,
        rest=2 * (REST + REST_BY_SPEED * speed + in_wake) ** 2 / REST_TIME,
    )
    errors = step @ (vertcat(errors, SX.zeros(3)) + change)
    covariance = kalman.symmetric(step @ covariance @ step.T + diag(growth * dt))
    sound = sumsqr(errors) + casadi.trace(covariance) < casadi.inf
    errors = if_else(sound, errors, inputs["errors"])
    # A vague position is revised at each sample, and a controller would chase every step.
    is_sharp = casadi.trace(covariance[ERRORS.position, ERRORS.position]) < SHARP**2
    pull = is_sharp * (errors[ERRORS.position] - inputs["shift"]) / SHIFT_TIME
    shift = inputs["shift"] + (errors[ERRORS.velocity] + pull) * dt
    turn = quaternion.normalised(vertcat(1, errors[ERRORS.attitude] / 2))
    outputs = {
        "next_errors": errors,
        "next_covariance": if_else(sound, casadi.vec(covariance), inputs["covariance"]),
        "next_shift": shift,
        "next_miss": if_else(sound, miss, 0),
        "position": given["position"] + shift,
        "velocity": given["velocity"] + errors[ERRORS.velocity],
        "attitude": quaternion.multiply(turn, given["attitude"]),
    }
    return function("blind_aid", inputs | {"vehicle": vehicle.vector}, outputs)


class BlindAid:
    """Call `begin` when the poses end, and then `correct` on each dead-reckoned state."""

    def __init__(self, config: Config) -> None:
        self._kernel = kernel = Kernel(_aid())
        self._errors = kernel["errors"]
        self._covariance = kernel["covariance"].reshape(ERRORS.size, -1)
        self._clipping, self._clipped_at = 0.0, -math.inf
        self.configure(config)

    def configure(self, config: Config) -> None:
        """Take a new vehicle."""
        self._kernel["vehicle"][:] = pack(config.vehicle)
        self._kernel["dt"][0] = self._period = 1 / config.sample_rate

    def begin(
        self, state: State, coasted: float, gain: float = 0.0, gain_sigma: float = UNKNOWN_GAIN
    ) -> None:
        """Start `coasted` seconds late. The thrust is 1 + `gain` times the model's."""
        gained = state.accel_noise * math.sqrt(ALIASING * self._period * coasted)
        speed = math.hypot(SPEED_SIGMA, gained)
        sigmas = ERRORS.pack(
            position=speed * coasted,
            velocity=speed,
            attitude=TILT_SIGMA,
            wind=WIND,
            thrust=(AXIS_SIGMA, AXIS_SIGMA, min(gain_sigma, UNKNOWN_GAIN)),
            drag=DRAG_SIGMA,
            rest=np.ravel(REST) + np.ravel(REST_BY_SPEED) * math.hypot(*state.velocity),
        )
        self._errors[:] = ERRORS.pack(thrust=(0, 0, gain))
        self._kernel["miss"][:] = self._kernel["shift"][:] = 0.0
        self._clipping = state.clipping
        self._covariance[:] = np.diag(sigmas**2)

    def correct(self, state: State) -> None:
        """Take in one sample, and mend the state's position, velocity and attitude in place."""
        kernel = self._kernel
        if state.clipping > self._clipping:
            self._clipped_at = state.time
        self._clipping, clips = state.clipping, state.time - self._clipped_at < CLIP_MEMORY
        motion = state.position, state.velocity, state.attitude
        readings = state.specific_force, state.rotor_speeds, (state.accel_noise, clips)
        np.concatenate((*motion, *readings), out=kernel["given"])
        kernel.run()
        state.position[:], state.velocity[:] = kernel["position"], kernel["velocity"]
        state.attitude[:] = kernel["attitude"]

    def sigmas(self, name: str) -> Array:
        """The uncertainty of one of `ERRORS`."""
        return np.sqrt(np.abs(self._covariance.diagonal()[getattr(ERRORS, name)]))

    def observe(self, name: str, error: Array, sigma: float, age: float = 0.0) -> bool:
        """Take what the dead-reckoned position or velocity lacked, `age` seconds ago.

        Returns whether it is believed. One that the drift cannot explain, or a NaN, is not.
        """
        rows = np.zeros((3, ERRORS.size))
        rows[:, ERRORS.velocity] = -age * np.eye(3)
        rows[:, getattr(ERRORS, name)] = np.eye(3)
        shared, miss = rows @ self._covariance, error - rows @ self._errors
        weight = np.linalg.inv(shared @ rows.T + sigma**2 * np.eye(3))
        if not miss @ weight @ miss < GATE**2:
            return False
        self._errors += shared.T @ weight @ miss
        self._covariance -= shared.T @ weight @ shared
        return True
