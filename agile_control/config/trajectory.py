"""How a trajectory is placed, timed and joined."""

from typing import Literal

from agile_control.core.keys import Section, Vector3, key


class TrajectoryConfig(Section):
    """What is done to a trajectory as it is loaded, and how it is reached and left."""

    offset: Vector3 = key((0.0, 0.0, 0.0), "m", "Added to every position.")
    relative: bool = key(False, "", "Move the trajectory's start to the hover point.")
    time_scale: float = key(1.0, "", "Multiplies every time: 2 is half speed.", ge=0.01, le=100)
    laps: int = key(
        0, "", "Laps to fly; 0 is a file once, and a built-in for its usual time.", ge=0, le=10_000
    )
    heading: Literal["file", "fixed", "path"] = key(
        "file", "", "The trajectory's own heading, `heading_deg`, or the direction of travel."
    )
    heading_deg: float = key(0.0, "deg", "The fixed heading, from x towards y.", ge=-360, le=360)
    clearance: float = key(1.5, "m", "Built-in trajectories are raised to this.", ge=0, le=100)
    tolerance: float = key(
        0.001, "m", "How far smoothing may move the positions of a sampled file.", gt=0, le=0.5
    )
    waypoint_share: float = key(
        0.4, "", "Share of the vehicle's limits that untimed waypoints use.", ge=0.01, le=1
    )
    transition_share: float = key(
        0.4, "", "Share of the vehicle's limits for a lead-in or a brake.", ge=0.05, le=0.9
    )
    transition_speed: float = key(4.0, "m/s", "Peak speed of a go-to.", ge=0.1, le=50)
