"""Take-off and landing, the guards and the failsafes."""

from pydantic import model_validator

from agile_control.core.keys import Section, Vector3, key


class SafetyConfig(Section):
    """What the commander allows, and how it gets the vehicle down."""

    guards: bool = key(True, "", "Off, only the sensors and the geofence are watched.")
    protection: bool = key(
        True, "", "Off, no fault gets a response: the campaign's second flight. Simulation only."
    )
    fence_min: Vector3 | None = key(None, "m", "Lowest corner of the geofence; none if unset.")
    fence_max: Vector3 | None = key(None, "m", "Highest corner of the geofence.")
    fence_required: bool = key(False, "", "Refuse to arm with no geofence, as on a real vehicle.")
    simulation_only: bool = key(
        False, "", "Refuse a real launch. `identify` sets it for a simulated flight's values."
    )
    fence_margin: float = key(0.2, "m", "Brake to stop this far inside the fence.", ge=0, le=10)
    brake_share: float = key(
        0.7, "", "Share of the vehicle's limits for a failsafe's brake.", ge=0.1, le=0.9
    )
    tracking_error: float = key(2.0, "m", "Brake when this far from the plan.", gt=0, le=1000)
    tracking_lag: float = key(
        0.4, "s", "Add this times the planned speed to `tracking_error`.", ge=0, le=10
    )
    battery_cells: int = key(
        0, "", "In series; 0 takes the most that fit the voltage.", ge=0, le=24
    )
    cell_voltage_arm: float = key(3.7, "V", "Refuse to arm below this a cell.", ge=0, le=5)
    cell_voltage_land: float = key(3.4, "V", "Land below this a cell, under load.", ge=0, le=5)
    pose_timeout: float = key(0.4, "s", "Coast on the IMU this long, then brake.", gt=0, le=5)
    command_timeout: float = key(
        0.1, "s", "The inner loop's backup takes over after this silence.", ge=0.04, le=0.2
    )
    spin_up_time: float = key(
        0.3, "s", "At idle after arming, before a take-off may begin.", ge=0.2, le=5
    )
    takeoff_height: float = key(1.0, "m", "Above the point of take-off.", ge=0.2, le=20)
    landing_speed: float = key(0.4, "m/s", "Of the last part of a landing.", ge=0.2, le=1.5)
    blind_speed: float = key(0.8, "m/s", "Of a descent on the IMU alone.", ge=0.2, le=3)

    @model_validator(mode="after")
    def _fence_is_a_box(self) -> "SafetyConfig":
        if self.fence_min is None and self.fence_max is None:
            return self
        if self.fence_min is None or self.fence_max is None:
            raise ValueError("a geofence needs both fence_min and fence_max")
        for axis, low, high in zip("xyz", self.fence_min, self.fence_max, strict=True):
            if high - low <= 4 * self.fence_margin:
                raise ValueError(
                    f"the geofence leaves no room along {axis}: fence_max ({high:g}) must exceed"
                    f" fence_min ({low:g}) by more than four times fence_margin"
                )
        return self
