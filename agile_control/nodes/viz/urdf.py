"""The vehicle as a URDF, for `robot_description`."""

import math
from xml.sax.saxutils import quoteattr

from agile_control.config import Config
from agile_control.core.messages.standard import Frames


def robot_description(config: Config, frames: Frames) -> str:
    """The body with its mass, arms and rotors, and the IMU. Links are named as their frames."""
    vehicle, mounting, visuals = config.vehicle, config.estimator, ""
    arm, angle = vehicle.arm_length, math.radians(vehicle.arm_angle_deg)
    radius = 0.9 * arm * min(math.cos(angle), math.sin(angle))  # the most that clears the next
    for bearing in (angle, -angle, angle - math.pi, math.pi - angle):
        x, y = arm * math.cos(bearing), arm * math.sin(bearing)
        side = "front" if x > 0 else "rear"
        visuals += f"""
    <visual><origin xyz="{_text(x / 2, y / 2, 0)}" rpy="0 0 {bearing}"/><material name="rear"/>
      <geometry><box size="{_text(arm, arm / 8, arm / 16)}"/></geometry></visual>
    <visual><origin xyz="{_text(x, y, arm / 10)}"/><material name="{side}"/>
      <geometry><cylinder radius="{radius}" length="{arm / 40}"/></geometry></visual>"""
    body, imu, (xx, yy, zz) = quoteattr(frames.body), quoteattr(frames.imu), vehicle.inertia
    angles = map(math.radians, mounting.imu_rotation_deg)
    return f"""<robot name="quadrotor">
  <material name="front"><color rgba="0.84 0.37 0 1"/></material>
  <material name="rear"><color rgba="1 1 1 1"/></material>
  <link name={body}>
    <inertial><mass value="{vehicle.mass}"/>
      <inertia ixx="{xx}" iyy="{yy}" izz="{zz}" ixy="0" ixz="0" iyz="0"/></inertial>{visuals}
  </link>
  <link name={imu}/>
  <joint name="imu_mount" type="fixed"><parent link={body}/><child link={imu}/>
    <origin xyz="{_text(*mounting.imu_position)}" rpy="{_text(*angles)}"/></joint>
</robot>"""


def _text(*numbers: float) -> str:
    return " ".join(f"{number:.9g}" for number in numbers)
