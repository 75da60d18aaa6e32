"""How the nodes meet the rest of a ROS system."""

from agile_control.config.base import Section, key


class RosConfig(Section):
    """Frames, motion capture and the network, as the ROS nodes see them."""

    world_frame: str = key("map", "", "Name of the world frame, in which goals must be given.")
    body_frame: str = key("base_link", "", "Name of the body frame, after the namespace.")
    imu_frame: str = key("imu", "", "Name of the IMU's frame, after the namespace.")
    mocap_body: str = key(
        "", "", "The vehicle's rigid body or child frame, on a mocap topic that carries several."
    )
    clock: bool = key(False, "", "In simulation, publish /clock.")
    telemetry_limit: float = key(
        0.0, "Mbit/s", "Most that the gateway sends; 0 for whatever the link takes.", ge=0
    )
