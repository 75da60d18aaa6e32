"""Acts out the faults of the mocap, the IMU and the rotor speed readings."""

import math
from copy import copy
from typing import Any

import numpy as np

from agile_control.config.estimator import EstimatorConfig
from agile_control.core.messages import Pose, Sensors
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
    """Spoils good samples. Of two faults of one kind on one sensor, the later gives the value."""

    def __init__(self, random: np.random.Generator) -> None:
        self.active = False
        self._random = random
        self._faults: list[Fault] = []
        self.values: dict[str, float] = {}  # of the faults in force
        self._kept: dict[Fault | str, Any] = {}  # what each fault that freezes something first saw
        self._clock_zero: float | None = None
        self._held: list[Pose] = []
        self._release = -math.inf

    def act(self, fault: Fault, begins: bool) -> None:
        """Begin or end a fault."""
        (self._faults.append if begins else self._faults.remove)(fault)
        self.values = {fault.name: fault.value for fault in self._faults}
        # Held poses and a wrapped clock outlast their faults.
        self.active = True
        in_force = {*self.values, *self._faults}
        self._kept = {key: kept for key, kept in self._kept.items() if key in in_force}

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
        for name, field in SCALED.items():
            if name in faults:
                getattr(sensors, field)[:] *= faults[name]
        for name, reading in (("accel-stuck", sensors.accel), ("gyro-stuck", sensors.gyro)):
            if name in faults:
                reading[:] = self._frozen(name, reading)
        for fault, rotor in self._of_rotors("rotor-stuck"):
            sensors.rotor_speeds[rotor] = self._frozen(fault, sensors.rotor_speeds[rotor])
        for name, reading in (("imu-clip", sensors.accel), ("gyro-clip", sensors.gyro)):
            if limit := faults.get(name):
                reading.clip(-limit, limit, out=reading)
        if "imu-nan" in faults:
            sensors.accel[:] = sensors.gyro[:] = math.nan
        for _, rotor in self._of_rotors("rotor-dropout"):
            sensors.rotor_speeds[rotor] = math.nan
        if "imu-wrap" in faults and self._clock_zero is None:
            self._clock_zero = sensors.stamp
        if self._clock_zero is not None:
            sensors.stamp = round((sensors.stamp - self._clock_zero) * 1e9) / 1e9
        if "imu-repeat" in faults:
            sensors.stamp = self._frozen("imu-repeat", sensors.stamp)

    def _frozen(self, key: Fault | str, value: Any) -> Any:
        return self._kept.setdefault(key, copy(value))

    def _of_rotors(self, name: str) -> list[tuple[Fault, int]]:
        return [(fault, round(fault.value) - 1) for fault in self._faults if fault.name == name]

    def spoil_poses(self, poses: list[Pose], now: float) -> list[Pose]:
        """What arrives in place of these poses."""
        faults = self.values
        poses = [] if "mocap-dropout" in faults else [self._spoil_pose(pose) for pose in poses]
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
            first = self._frozen("mocap-freeze", pose)
            pose.position, pose.attitude = first.position, first.attitude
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
