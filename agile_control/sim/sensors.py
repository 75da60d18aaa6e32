"""The simulated IMU, rotor speed readings and motion capture."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from functools import cache

import casadi
import numpy as np
from casadi import SX, cos, cross, sin, vertcat

from agile_control.codegen import Kernel, function, symbols
from agile_control.config.schema import Config
from agile_control.config.sensors import SensorsConfig
from agile_control.estimation import mounting
from agile_control.messages import Array, Pose, Sensors
from agile_control.model import dynamics, quaternion
from agile_control.sim import plant as layout
from agile_control.sim.faults import Fault
from agile_control.sim.plant import Plant
from agile_control.sim.sensor_faults import SensorFaults

BLOCK = 1024  # rows of noise drawn at once
STREAM = 1  # keeps this noise apart from the wind's and the link's for one seed
IDEAL = SensorsConfig(
    accel_noise=0.0,
    gyro_noise=0.0,
    accel_bias=0.0,
    gyro_bias=0.0,
    accel_vibration=0.0,
    gyro_vibration=0.0,
    rotor_speed_noise=0.0,
    position_noise=0.0,
    attitude_noise_deg=0.0,
)


@cache
def board_function() -> casadi.Function:
    """What the board reads. Each rotor's imbalance shakes it once a turn."""
    mount, motion = mounting.Mounting(), SX.sym("motion", layout.MOTION_SIZE)
    given = symbols(errors=10, phases=4, vibration=2, dt=1)
    errors, phases = given["errors"], given["phases"]
    rate, speeds = motion[layout.BODY_RATE], motion[layout.ROTOR_SPEEDS]
    sine, cosine = speeds**2 * sin(phases), speeds**2 * cos(phases)
    shake = vertcat(
        casadi.sum1(cosine),
        casadi.dot(dynamics.YAW_SIDE, sine),
        casadi.dot(dynamics.LEFT_SIDE, sine),
    )
    wobble = vertcat(
        casadi.dot(dynamics.LEFT_SIDE, cosine),
        casadi.dot(dynamics.FORWARD_SIDE, sine),
        casadi.dot(dynamics.YAW_SIDE, cosine) / 2,
    )
    force = motion[layout.SPECIFIC_FORCE] + given["vibration"][0] * shake
    force += cross(motion[layout.ANGULAR_ACCELERATION], mount.imu_position)
    force += cross(rate, cross(rate, mount.imu_position))
    turning = rate + given["vibration"][1] * wobble
    outputs = {
        "accel": quaternion.unrotate(mount.imu_rotation, force) + errors[0:3],
        "gyro": quaternion.unrotate(mount.imu_rotation, turning) + errors[3:6],
        "rotor_speeds": speeds * (1 + errors[6:10]),
        "next_phases": casadi.fmod(phases + speeds * given["dt"], 2 * math.pi),
    }
    return function("board_sensors", given | {"motion": motion, "mounting": mount.vector}, outputs)


@cache
def mocap_function() -> casadi.Function:
    """The pose that the mocap saw a part of a tick `ago`."""
    mount, motion = mounting.Mounting(), SX.sym("motion", layout.MOTION_SIZE)
    ago, errors = SX.sym("ago"), SX.sym("errors", 6)
    position = motion[layout.POSITION] - motion[layout.VELOCITY] * ago
    position += motion[layout.ACCELERATION] * ago**2 / 2
    turn = -motion[layout.BODY_RATE] * ago + motion[layout.ANGULAR_ACCELERATION] * ago**2 / 2
    attitude = quaternion.multiply(motion[layout.ATTITUDE], quaternion.from_rotation_vector(turn))
    position += quaternion.rotate(attitude, mount.marker_position) + errors[:3]
    for rotation in (quaternion.from_rotation_vector(errors[3:]), mount.marker_rotation):
        attitude = quaternion.multiply(attitude, rotation)
    outputs = {
        "position": quaternion.unrotate(mount.mocap_rotation, position) / mount.mocap_scale,
        "attitude": quaternion.multiply(quaternion.conjugate(mount.mocap_rotation), attitude),
    }
    inputs = {"motion": motion, "ago": ago, "errors": errors, "mounting": mount.vector}
    return function("mocap_sensor", inputs, outputs)


def _errors(random: np.random.Generator, bias: Array, sigmas: Array) -> Iterator[Array]:
    while True:
        yield from bias + sigmas * random.standard_normal((BLOCK, len(sigmas)))


class SensorModel:
    """Measures a plant. `ideal` sensors have no noise, bias, vibration or latency."""

    def __init__(self, config: Config, plant: Plant, seed: int, ideal: bool = False) -> None:
        self._config = settings = IDEAL if ideal else config.sensors
        self._estimator, self._plant, self._ideal = config.estimator, plant, ideal
        board, mocap, faults = map(
            np.random.default_rng, np.random.SeedSequence([seed, STREAM]).spawn(3)
        )
        self._faults = SensorFaults(faults)
        self._sensors = sensors = Sensors()
        self._mounting = mounting.pack(config.estimator)
        phases = board.uniform(0, 2 * math.pi, 4)
        vibration = np.array([settings.accel_vibration, settings.gyro_vibration])
        self._board = Kernel(
            board_function(),
            motion=plant.motion,
            mounting=self._mounting,
            phases=phases,
            next_phases=phases,
            vibration=vibration / plant.vehicle.speed_max**2,
            dt=np.array([1 / config.sample_rate]),
            accel=sensors.accel,
            gyro=sensors.gyro,
            rotor_speeds=sensors.rotor_speeds,
        )
        self._mocap = Kernel(mocap_function(), motion=plant.motion, mounting=self._mounting)
        counts = [3, 3, 4]
        bias = np.repeat([settings.accel_bias, settings.gyro_bias, 0.0], counts)
        self.bias = bias * board.standard_normal(len(bias))  # accel, gyro and rotors; IMU frame
        noise = [settings.accel_noise, settings.gyro_noise, settings.rotor_speed_noise]
        self._board_noise = _errors(board, self.bias, np.repeat(noise, counts))
        noise = [settings.position_noise, math.radians(settings.attitude_noise_deg)]
        self._mocap_noise = _errors(mocap, np.zeros(6), np.repeat(noise, 3))
        self._board_errors, self._mocap_errors = self._board["errors"], self._mocap["errors"]
        self._ago = self._mocap["ago"]
        self._position, self._attitude = self._mocap["position"], self._mocap["attitude"]
        self._frame = -1
        self._in_transit: deque[tuple[float, Pose]] = deque()

    def measure(self, stamp: float) -> Sensors:
        """The board's sample of the plant as it is now. Call it once a tick."""
        sensors = self._sensors
        if not self._ideal:
            self._board_errors[...] = next(self._board_noise)
        self._board.run()
        sensors.stamp, sensors.voltage = stamp, self._plant.voltage
        if self._faults.active:
            self._faults.spoil_sample(sensors)
        return sensors

    def poses(self, stamp: float) -> Sequence[Pose]:
        """The poses that arrive in this tick. Call it once a tick, or never."""
        settings, in_transit = self._config, self._in_transit
        newest = int(stamp * settings.mocap_rate + 1e-6)
        if self._frame < 0:
            self._frame = newest - 1
        while self._frame < newest:
            self._frame += 1
            self._capture(self._frame / settings.mocap_rate, stamp)
        arrived = []
        while in_transit and in_transit[0][0] <= stamp + 1e-9:
            arrived.append(in_transit.popleft()[1])
        return self._faults.spoil_poses(arrived, stamp) if self._faults.active else arrived

    def begin_fault(self, fault: Fault) -> None:
        """Start acting out a fault whose target is the sensors."""
        self._faults.begin(fault)
        self._remount()

    def end_fault(self, fault: Fault) -> None:
        """Stop acting it out."""
        self._faults.end(fault)
        self._remount()

    def _remount(self) -> None:
        self._mounting[:] = mounting.pack(self._faults.true_mounting(self._estimator))

    def _capture(self, time: float, now: float) -> None:
        settings = self._config
        self._ago[0] = now - time
        self._mocap_errors[...] = next(self._mocap_noise)
        self._mocap.run()
        arrival = time + settings.mocap_latency
        stamp = time if settings.mocap_stamps == "capture" else arrival
        stamp = round((stamp + settings.mocap_clock_offset) * 1e9) / 1e9
        stamp = 0.0 if settings.mocap_stamps == "none" else stamp
        self._in_transit.append(
            (arrival, Pose(stamp, self._position.copy(), self._attitude.copy()))
        )
