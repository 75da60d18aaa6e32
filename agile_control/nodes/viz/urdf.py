"""The vehicle as a URDF, for `robot_description`."""

import math
from collections.abc import Iterable
from xml.etree.ElementTree import Element, SubElement, tostring

from agile_control.config import Config
from agile_control.core.messages.standard import Frames

_COLOURS = {"front": (0.84, 0.37, 0.0, 1.0), "rear": (1.0, 1.0, 1.0, 1.0)}


def robot_description(config: Config, frames: Frames) -> str:
    """The body with its mass, arms and rotors, and the IMU. Links are named as their frames."""
    vehicle, estimator = config.vehicle, config.estimator
    robot = Element("robot", name="quadrotor")
    for name, colour in _COLOURS.items():
        SubElement(SubElement(robot, "material", name=name), "color", rgba=_text(colour))

    body = SubElement(robot, "link", name=frames.body)
    inertial = SubElement(body, "inertial")
    SubElement(inertial, "mass", value=_text([vehicle.mass]))
    xx, yy, zz = (_text([moment]) for moment in vehicle.inertia)
    SubElement(inertial, "inertia", ixx=xx, iyy=yy, izz=zz, ixy="0", ixz="0", iyz="0")

    arm, angle = vehicle.arm_length, math.radians(vehicle.arm_angle_deg)
    radius = 0.9 * arm * min(math.cos(angle), math.sin(angle))  # the most that clears the next
    for bearing in (angle, -angle, angle - math.pi, math.pi - angle):
        x, y = arm * math.cos(bearing), arm * math.sin(bearing)
        colour_name = "front" if x > 0 else "rear"
        beam = _visual(body, (x / 2, y / 2, 0), bearing, "rear")
        SubElement(beam, "box", size=_text([arm, arm / 8, arm / 16]))
        rotor = _visual(body, (x, y, arm / 10), 0, colour_name)
        SubElement(rotor, "cylinder", radius=_text([radius]), length=_text([arm / 40]))

    SubElement(robot, "link", name=frames.imu)
    joint = SubElement(robot, "joint", name="imu_mount", type="fixed")
    SubElement(joint, "parent", link=frames.body)
    SubElement(joint, "child", link=frames.imu)
    angles = map(math.radians, estimator.imu_rotation_deg)
    SubElement(joint, "origin", xyz=_text(estimator.imu_position), rpy=_text(angles))
    return tostring(robot, encoding="unicode")


def _visual(link: Element, position: Iterable[float], yaw: float, material: str) -> Element:
    """Add a visual to a link, and return its empty geometry."""
    visual = SubElement(link, "visual")
    SubElement(visual, "origin", xyz=_text(position), rpy=_text([0, 0, yaw]))
    SubElement(visual, "material", name=material)
    return SubElement(visual, "geometry")


def _text(numbers: Iterable[float]) -> str:
    return " ".join(f"{number:.9g}" for number in numbers)
