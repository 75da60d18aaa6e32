"""The simulated IMU and rotor speed readings, and all the sensors as one."""

import math
from collections.abc import Iterator, Sequence

import casadi
import numpy as np
from casadi import SX, cos, cross, sin, vertcat

from agile_control.config.schema import Config
from agile_control.config.sensors import SensorsConfig
from agile_control.core.codegen import Kernel, function, recipe, symbols
from agile_control.core.messages import Array, Pose, Sensors
from agile_control.core.model import dynamics, quaternion
from agile_control.estimation.sensors import mounting
from agile_control.sim.faults import FAULTY_ROTOR, Fault
from agile_control.sim.lab.build import true_mounting
from agile_control.sim.lab.readings import LabReadings
from agile_control.sim.mocap import Mocap
from agile_control.sim.plant import MOTION, Plant
from agile_control.sim.sensor_faults import SensorFaults

BLOCK = 1024  # rows of noise drawn at once
STREAM = 1  # keeps this noise apart from the wind's and the link's for one seed
_FLAWS = ("noise", "noise_deg", "bias", "vibration")
IDEAL = SensorsConfig.model_validate(
    {name: 0.0 for name in SensorsConfig.model_fields if name.endswith(_FLAWS)}
)


@recipe
def board_function() -> casadi.Function:
    """What the board reads. Each rotor's imbalance shakes it once a turn."""
    mount, motion = mounting.Mounting(), SX.sym("motion", MOTION.size)
    given = symbols(errors=10, phases=4, vibration=2, imbalance=4, dt=1)
    errors, phases = given["errors"], given["phases"]
    rate, speeds = motion[MOTION.body_rate], motion[MOTION.rotor_speeds]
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
    force = motion[MOTION.specific_force] + given["vibration"][0] * shake
    force += vertcat(*(casadi.dot(given["imbalance"], wave) for wave in (cosine, sine)), 0)
    force += cross(motion[MOTION.angular_acceleration], mount.imu_position)
    force += cross(rate, cross(rate, mount.imu_position))
    turning = rate + given["vibration"][1] * wobble
    outputs = {
        "accel": quaternion.unrotate(mount.imu_rotation, force) + errors[0:3],
        "gyro": quaternion.unrotate(mount.imu_rotation, turning) + errors[3:6],
        "rotor_speeds": speeds * (1 + errors[6:10]),
        "next_phases": casadi.fmod(phases + speeds * given["dt"], 2 * math.pi),
    }
    return function("board_sensors", given | {"motion": motion, "mounting": mount.vector}, outputs)


def _errors(random: np.random.Generator, bias: Array, sigmas: Array) -> Iterator[Array]:
    while True:
        yield from bias + sigmas * random.standard_normal((BLOCK, len(sigmas)))


class SensorModel:
    """Measures a plant. `ideal` sensors have no noise, bias, vibration or latency."""

    def __init__(self, config: Config, plant: Plant, seed: int, ideal: bool = False) -> None:
        if ideal:
            simulation = config.simulation.model_copy(update={"world": "ideal"})
            config = config.model_copy(update={"sensors": IDEAL, "simulation": simulation})
        settings = config.sensors
        self._built, self._plant, self._ideal = true_mounting(config), plant, ideal
        board, mocap, faults = map(
            np.random.default_rng, np.random.SeedSequence([seed, STREAM]).spawn(3)
        )
        self._faults = SensorFaults(faults)
        self._sensors = sensors = Sensors()
        self._mounting = mounting.pack(self._built)
        phases = board.uniform(0, 2 * math.pi, 4)
        vibration = np.array([settings.accel_vibration, settings.gyro_vibration])
        self._board = Kernel(
            board_function(),
            motion=plant.motion,
            mounting=self._mounting,
            phases=phases,
            vibration=vibration / plant.vehicle.speed_max**2,
            dt=np.array([1 / config.sample_rate]),
            accel=sensors.accel,
            gyro=sensors.gyro,
            rotor_speeds=sensors.rotor_speeds,
        )
        counts = [3, 3, 4]
        bias = np.repeat([settings.accel_bias, settings.gyro_bias, 0.0], counts)
        self.bias = bias * board.standard_normal(len(bias))  # accel, gyro and rotors; IMU frame
        noise = [settings.accel_noise, settings.gyro_noise, settings.rotor_speed_noise]
        self._board_noise = _errors(board, self.bias, np.repeat(noise, counts))
        noise = [settings.position_noise, math.radians(settings.attitude_noise_deg)]
        mocap_noise = _errors(mocap, np.zeros(6), np.repeat(noise, 3))
        self._mocap = Mocap(config, plant, self._mounting, mocap_noise, seed)
        self._board_errors = self._board["errors"]
        in_lab = config.simulation.world == "lab"
        self._lab = LabReadings(config, plant, sensors, seed) if in_lab else None

    def measure(self, stamp: float) -> Sensors:
        """The board's sample of the plant as it is now. Call it once a tick."""
        sensors = self._sensors
        if not self._ideal:
            self._board_errors[...] = next(self._board_noise)
        self._board.run()
        if self._lab is not None:
            self._lab.apply()
        sensors.stamp, sensors.voltage = stamp, self._plant.voltage
        if self._faults.active:
            self._faults.spoil_sample(sensors)
        return sensors

    def poses(self, stamp: float) -> Sequence[Pose]:
        """The poses that arrive in this tick. Call it once a tick, or never."""
        arrived = self._mocap.poses(stamp, self._faults.values)
        return self._faults.spoil_poses(arrived, stamp) if self._faults.active else arrived

    def act(self, fault: Fault, begins: bool) -> None:
        """Begin or end a fault whose target is the sensors."""
        self._faults.act(fault, begins)
        self._mounting[:] = mounting.pack(self._faults.true_mounting(self._built))
        shaking = self._faults.values.get("propeller-unbalanced", 0.0)
        self._board["imbalance"][FAULTY_ROTOR] = shaking / self._plant.vehicle.hover_speed**2
