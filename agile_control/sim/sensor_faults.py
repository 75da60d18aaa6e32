"""Acts out the faults of the mocap, the IMU and the rotor speed readings."""

import math
from dataclasses import replace

import numpy as np

from agile_control.config.estimator import EstimatorConfig
from agile_control.core.messages import Array, Pose, Sensors
from agile_control.core.model import quaternion
from agile_control.sim.faults import WIRINGS, Fault

HALF_TURN = (0.0, 0.0, 0.0, 1.0)  # about z, as with a symmetric pattern of markers
JUMP_DIRECTION = np.array([2.0, 2.0, 1.0]) / 3
WRONG_MOUNTINGS: dict[str, dict[str, object]] = {
    "mocap-y-up": {"mocap_up_axis": "y"},
    "mocap-y-up-body": {"mocap_up_axis": "y", "marker_rotation_deg": (90.0, 0.0, 0.0)},
    "mocap-millimetres": {"mocap_scale": 0.001},
    "imu-upside-down": {"imu_rotation_deg": (180.0, 0.0, 0.0)},
}
YAWED = {"imu-turned": "imu_rotation_deg", "mocap-turned": "marker_rotation_deg"}
SCALED = {"accel-scale": "accel", "gyro-scale": "gyro", "rotor-scale": "rotor_speeds"}

_multiply = quaternion.on_numbers(quaternion.multiply, 4, 4)


class SensorFaults:
    """Spoils good samples. Faults may overlap; of two of one kind, the later gives the value."""

    def __init__(self, random: np.random.Generator) -> None:
        self.active = False
        self._random = random
        self._faults: list[Fault] = []
        self.values: dict[str, float] = {}  # of the faults in force
        self._stuck: dict[str, Array] = {}
        self._frozen_pose: Pose | None = None
        self._stuck_stamp: float | None = None
        self._clock_zero: float | None = None
        self._held: list[Pose] = []
        self._release = -math.inf

    def act(self, fault: Fault, begins: bool) -> None:
        """Begin or end a fault."""
        (self._faults.append if begins else self._faults.remove)(fault)
        self.values = {fault.name: fault.value for fault in self._faults}
        # Held poses and a wrapped clock outlast their faults.
        self.active = True
        self._stuck = {name: value for name, value in self._stuck.items() if name in self.values}
        if "mocap-freeze" not in self.values:
            self._frozen_pose = None
        if "imu-repeat" not in self.values:
            self._stuck_stamp = None

    def true_mounting(self, configured: EstimatorConfig) -> EstimatorConfig:
        """How the sensors really sit, whatever the configuration says."""
        for name in self.values.keys() & WRONG_MOUNTINGS.keys():
            configured = configured.model_copy(update=WRONG_MOUNTINGS[name])
        for name in self.values.keys() & YAWED.keys():
            roll, pitch, yaw = getattr(configured, YAWED[name])
            turned = (roll, pitch, yaw + self.values[name])
            configured = configured.model_copy(update={YAWED[name]: turned})
        return configured

    def spoil_sample(self, sensors: Sensors) -> None:
        """Change a board sample in place."""
        faults = self.values
        if wiring := faults.get("motors-swapped"):
            sensors.rotor_speeds[:] = sensors.rotor_speeds[WIRINGS[round(wiring)]]
        for name, reading in SCALED.items():
            if name in faults:
                getattr(sensors, reading)[:] *= faults[name]
        if "accel-stuck" in faults:
            self._stick("accel-stuck", sensors.accel)
        if "gyro-stuck" in faults:
            self._stick("gyro-stuck", sensors.gyro)
        if rotor := faults.get("rotor-stuck"):
            self._stick("rotor-stuck", sensors.rotor_speeds[round(rotor) - 1 : round(rotor)])
        if limit := faults.get("imu-clip"):
            sensors.accel.clip(-limit, limit, out=sensors.accel)
        if limit := faults.get("gyro-clip"):
            sensors.gyro.clip(-limit, limit, out=sensors.gyro)
        if "imu-nan" in faults:
            sensors.accel[:] = sensors.gyro[:] = math.nan
        if rotor := faults.get("rotor-dropout"):
            sensors.rotor_speeds[round(rotor) - 1] = math.nan
        if "imu-wrap" in faults and self._clock_zero is None:
            self._clock_zero = sensors.stamp
        if self._clock_zero is not None:
            sensors.stamp = round((sensors.stamp - self._clock_zero) * 1e9) / 1e9
        if "imu-repeat" in faults:
            if self._stuck_stamp is None:
                self._stuck_stamp = sensors.stamp
            sensors.stamp = self._stuck_stamp

    def _stick(self, name: str, reading: Array) -> None:
        reading[:] = self._stuck.setdefault(name, reading.copy())

    def spoil_poses(self, poses: list[Pose], now: float) -> list[Pose]:
        """What arrives in place of these poses."""
        faults = self.values
        if "mocap-dropout" in faults:
            poses = []
        poses = [self._spoil_pose(pose) for pose in poses]
        if "mocap-repeat" in faults:
            poses = [pose for pose in poses for _ in range(2)]
        if "mocap-reorder" in faults and poses and not self._held:
            self._held, poses = poses[-1:], poses[:-1]
        elif "mocap-reorder" in faults:
            if poses:
                poses, self._held = poses + self._held, []
        elif now < self._release and "mocap-burst" in faults:
            self._held, poses = self._held + poses, []
        else:
            poses, self._held = self._held + poses, []
            self._release = now + faults.get("mocap-burst", 0.0)
        return poses

    def _spoil_pose(self, pose: Pose) -> Pose:
        faults = self.values
        if "mocap-freeze" in faults:
            self._frozen_pose = self._frozen_pose or replace(pose)
            pose.position, pose.attitude = self._frozen_pose.position, self._frozen_pose.attitude
        if "mocap-inverse" in faults:
            pose.attitude = pose.attitude * [1, -1, -1, -1]
        if "mocap-mirrored" in faults:
            pose.position = pose.position * [1, -1, 1]
        if "mocap-jump" in faults:
            pose.position = pose.position + faults["mocap-jump"] * JUMP_DIRECTION
        if "mocap-flip" in faults:
            pose.attitude = _multiply(pose.attitude, HALF_TURN)
        if "mocap-sign" in faults and self._random.random() < 0.5:
            pose.attitude = -pose.attitude
        if "mocap-zero" in faults:
            pose.position, pose.attitude = np.zeros(3), np.zeros(4)
        if "mocap-nan" in faults:
            pose.position, pose.attitude = np.full(3, math.nan), np.full(4, math.nan)
        if "mocap-clock" in faults and pose.stamp:
            pose.stamp = round((pose.stamp + faults["mocap-clock"]) * 1e9) / 1e9
        if "mocap-unstamped" in faults:
            pose.stamp = 0.0
        return pose
