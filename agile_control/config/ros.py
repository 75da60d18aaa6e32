"""How the nodes meet the rest of a ROS system."""

from typing import Any

from pydantic import field_validator

from agile_control.core.keys import Section, key


class RosConfig(Section):
    """Frames, motion capture and the network, as the ROS nodes see them."""

    world_frame: str = key("map", "", "Name of the world frame, in which goals must be given.")
    body_frame: str = key("base_link", "", "Name of the body frame, after the namespace.")
    imu_frame: str = key("imu", "", "Name of the IMU's frame, after the namespace.")
    mocap_body: str = key(
        "", "", "The vehicle's rigid body or child frame, on a mocap topic that carries several."
    )
    clock: bool = key(False, "", "In simulation, publish /clock.")
    admit: tuple[str, ...] = key(
        (), "", "Addresses or names of the computers whose poses and commands count."
    )
    trajectory_folder: str = key(
        "trajectories", "", "The only folder that `follow` reads for another computer."
    )
    telemetry_limit: float = key(
        0.0, "Mbit/s", "Most that the gateways send; 0 for whatever the link takes.", ge=0
    )

    @field_validator("admit", mode="before")
    @classmethod
    def _commas_make_a_list(cls, names: Any) -> Any:
        return names.replace(",", " ").split() if isinstance(names, str) else names
