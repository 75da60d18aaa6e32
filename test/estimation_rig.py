"""An exactly known motion, measured by the simulated sensors and fed to an estimator."""

from collections import deque
from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace

import casadi
import numpy as np
from casadi import SX, jacobian, sin, vertcat
from scipy.spatial.transform import Rotation

from agile_control.config import load_config
from agile_control.core.codegen import Kernel, function
from agile_control.core.model import dynamics, quaternion
from agile_control.core.model.vehicle import Vehicle, pack
from agile_control.estimation import Estimator
from agile_control.sim.faults import parse_fault, schedule
from agile_control.sim.plant import MOTION
from agile_control.sim.sensors import SensorModel

START = 1.0
RACE, HOVER = 1.0, 0.0


@cache
def motion_function():
    """A wavy oval that peaks at 21 m/s and 5.5 g when `pace` is 1, after `rest` seconds still."""
    time, pace, rest, vehicle = SX.sym("time"), SX.sym("pace"), SX.sym("rest"), Vehicle()
    moving = casadi.fmax(time - rest, 0)
    phase = 2.4 * pace * (casadi.sqrt(casadi.sqrt(moving**4 + 2.0**4)) - 2.0)
    position = vertcat(8.5 * sin(phase), 6 - 6 * casadi.cos(phase), 1 + 0.3 * sin(2 * phase))
    velocity = jacobian(position, time)
    acceleration = jacobian(velocity, time)
    force = acceleration + 9.81 * dynamics.UP + 0.3 * velocity
    attitude = quaternion.multiply(
        quaternion.tilt_to(quaternion.normalised(force)), quaternion.from_heading(sin(phase))
    )
    rate = 2 * quaternion.multiply(quaternion.conjugate(attitude), jacobian(attitude, time))[1:]
    turning = jacobian(rate, time)
    thrusts = dynamics.thrusts_for(
        vehicle.mass * casadi.norm_2(force), dynamics.torque_for(rate, turning, vehicle), vehicle
    )
    speeds = casadi.sqrt(thrusts / vehicle.thrust_coefficient)
    felt = quaternion.unrotate(attitude, acceleration + 9.81 * dynamics.UP)
    motion = vertcat(position, attitude, velocity, rate, speeds, felt, turning, acceleration)
    inputs = {"time": time, "pace": pace, "rest": rest, "vehicle": vehicle.vector}
    return function("test_motion", inputs, {"motion": motion})


def true_motion(config, times, pace=RACE, rest=-20.0):
    """Rows as `Plant.motion`."""
    kernel = Kernel(motion_function(), vehicle=pack(config.vehicle))
    kernel["pace"][0], kernel["rest"][0] = pace, rest
    return kernel.over_rows(len(times), time=np.asarray(times))["motion"]


def rotations(quaternions):
    return Rotation.from_quat(np.roll(quaternions, -1, axis=-1))


@dataclass
class Run:
    """Errors at each tick, and what the estimator said."""

    times: np.ndarray
    position: np.ndarray
    attitude: np.ndarray
    velocity: np.ndarray
    body_rate: np.ndarray
    pose_age: np.ndarray
    disagreement: np.ndarray
    problems: set
    estimator: Estimator
    sensors: SensorModel

    @property
    def state(self):
        return self.estimator.state

    def worst(self, name, start=0.0, end=np.inf):
        return getattr(self, name)[(self.times >= start) & (self.times < end)].max()

    def rms(self, name, start=0.0):
        return np.sqrt(np.mean(getattr(self, name)[self.times >= start] ** 2))


def run(*faults, settings=None, duration=4.0, pace=RACE, rest=-20.0, seed=0, **options):
    """Fly the oval with the mocap 10 ms late. Fault times count from the start.

    Options: `rotors_off`; `truly`, settings for the sensors alone; `alter`, which may change each
    pose; `counts`, the steps in which the accelerometer and the gyro read; `imu_late`, in ticks.
    """
    config = load_config(overrides={"sensors.mocap_latency": 0.01, **(settings or {})})
    times = np.arange(round(duration * config.sample_rate)) / config.sample_rate
    truth = true_motion(config, times, pace, rest)
    if options.get("rotors_off"):
        truth[:, MOTION.rotor_speeds] = 0.0
    plant = SimpleNamespace(motion=truth[0].copy(), vehicle=config.vehicle, voltage=16.0)
    model = SensorModel(config.updated(options.get("truly", {})), plant, seed)
    estimator = Estimator(config, airborne=rest < 0 and not options.get("rotors_off"))
    changes = schedule(map(parse_fault, faults), START)
    rows, problems = np.zeros((len(times), 15)), set()
    on_the_way = deque(maxlen=options.get("imu_late", 0) + 1)
    for tick, time in enumerate(times):
        stamp = round(START + float(time), 9)
        while changes and changes[0][0] <= stamp:
            _, fault, begins = changes.pop(0)
            model.act(fault, begins)
        plant.motion[:] = truth[tick]
        sensors = model.measure(stamp)
        on_the_way.append((sensors.accel.copy(), sensors.gyro.copy()))
        sensors.accel[:], sensors.gyro[:] = on_the_way[0]
        for reading, step in zip(
            (sensors.accel, sensors.gyro), options.get("counts", ()), strict=False
        ):
            reading[:] = np.round(reading / step) * step
        for pose in model.poses(stamp):
            if "alter" in options:
                options["alter"](time, pose)
            estimator.on_pose(pose)
        state = estimator.step(sensors)
        parts = state.position, state.attitude, state.velocity, state.body_rate
        rows[tick] = np.concatenate([*parts, [state.pose_age, state.disagreement]])
        problems.add(state.problem)
    turned = (rotations(rows[:, 3:7]) * rotations(truth[:, 3:7]).inv()).magnitude()
    position, velocity, rate = (
        np.linalg.norm(rows[:, part] - truth[:, part], axis=1)
        for part in (MOTION.position, MOTION.velocity, MOTION.body_rate)
    )
    errors = position, np.degrees(turned), velocity, rate
    return Run(times, *errors, *rows[:, 13:].T, problems, estimator, model)
