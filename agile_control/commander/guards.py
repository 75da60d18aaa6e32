"""Guards: each watches one thing, and says what the vehicle must do about it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from agile_control.commander.fence import Fence
from agile_control.commander.navigator import Navigator
from agile_control.config import Config
from agile_control.control.plan import ROW
from agile_control.messages import State
from agile_control.messages.status import Mode, Response
from agile_control.model import GRAVITY

_FULL_CELL = 4.35  # V, of a high-voltage lithium cell
_BATTERY_LAG = 1.0  # s; longer than the sag of one hard turn
_ARMING_SPEED = 0.5  # m/s
_ERROR_TIME = 0.3  # s
_KNOCK_MEMORY = 2.0  # s; a blow that clips the IMU hides from the estimate for a while
_STUCK_TIME = 0.25  # s
_STUCK_SPEED = 1.0  # m/s
_STUCK_ERROR = 0.6  # m
_IMU_OUTAGE = 0.5  # s; the vehicle's model stands in well for this long
_ON_FLOOR = 0.1  # m above where it stood


class Alarm(NamedTuple):
    """A fault and the response that it calls for."""

    response: Response
    reason: str


class Battery:
    """Watches the voltage of one cell, smoothed. With no reading it never objects."""

    def __init__(self, config: Config) -> None:
        self._safety = config.safety
        self._cells = config.safety.battery_cells
        self._voltage = math.nan

    def update(self, voltage: float, dt: float, armed: bool) -> None:
        """Take a reading of the pack [V]."""
        if not 1 < voltage < 200:
            return
        if not armed or math.isnan(self._voltage):
            self._voltage = voltage
            self._cells = self._safety.battery_cells or math.ceil(voltage / _FULL_CELL - 0.01)
        self._voltage += min(dt / _BATTERY_LAG, 1) * (voltage - self._voltage)

    def below(self, cell_voltage: float) -> str:
        """Words for a battery below this voltage a cell; otherwise empty."""
        if not self._voltage < cell_voltage * self._cells:
            return ""
        return f"low battery: {self._voltage / self._cells:.2f} V a cell, of {self._cells}"


class Guards:
    """The geofence, tracking error, battery, impact and a failed IMU."""

    def __init__(self, config: Config) -> None:
        vehicle = config.vehicle
        self._safety = config.safety
        self.fence = Fence.of(config)
        self.battery = Battery(config)
        # Neither thrust nor drag gives this much, even on a vehicle lighter than its file.
        self.knock_limit = 1.5 * 4 * vehicle.thrust_max / vehicle.mass + 2 * GRAVITY
        self.reset()

    def reset(self) -> None:
        """Forget the last flight."""
        self.error = 0.0
        self._since_knock = math.inf
        self._astray = self._stuck = 0.0

    def knocked(self) -> None:
        """Note a specific force above `knock_limit` [m/s^2]."""
        self._since_knock = 0.0

    def arming_problem(self, state: State) -> str:
        """Why the vehicle may not arm where it stands; empty if it may."""
        if math.hypot(*state.velocity) > _ARMING_SPEED:
            return "the vehicle is moving"
        if self.fence is None and self._safety.fence_required:
            return "there is no geofence: set safety.fence_min and safety.fence_max"
        if self.fence and (wall := self.fence.outside(state.position.tolist())):
            return f"the vehicle stands outside the geofence: {wall}"
        if self._safety.guards and (low := self.battery.below(self._safety.cell_voltage_arm)):
            return f"{low}; safety.cell_voltage_arm is {self._safety.cell_voltage_arm:g} V"
        return ""

    def check(
        self, state: State, planned: Sequence[float], navigator: Navigator, dt: float
    ) -> Alarm | None:
        """The most severe alarm of a vehicle in flight. `planned` is the flat output now."""
        position, velocity = state.position.tolist(), state.velocity.tolist()
        self.error = math.dist(position, planned[:3])
        self._since_knock += dt
        safety = self._safety
        height, speed = position[2] - navigator.ground, math.hypot(*velocity)
        if safety.guards and self._is_stuck(state, height, speed, dt):
            return Alarm(Response.CUT, "impact: the vehicle has hit something and is stuck")
        if navigator.rules.landing:
            return None
        if state.imu_outage > _IMU_OUTAGE:
            return Alarm(Response.LAND, "the IMU has failed: landing on the poses and the model")
        if safety.guards:
            if low := self.battery.below(safety.cell_voltage_land):
                return Alarm(Response.LAND, low)
            if self._is_astray(math.hypot(*planned[3:6]), dt):
                # A vehicle that has braked and still cannot hold its place had better land.
                again = navigator.response == Response.HOVER and navigator.mode == Mode.HOVER
                reason = f"tracking error of {self.error:.1f} m"
                return Alarm(Response.LAND if again else Response.HOVER, reason)
        is_stopping = navigator.mode == Mode.BRAKE and self.error < safety.fence_margin
        if self.fence and not is_stopping:
            jerk = navigator.wanted.row[ROW.jerk].tolist()
            wall = self.fence.approached([*position, *velocity, *planned[6:9], *jerk])
            return Alarm(Response.HOVER, wall) if wall else None
        return None

    def _is_astray(self, planned_speed: float, dt: float) -> bool:
        allowed = self._safety.tracking_error + self._safety.tracking_lag * planned_speed
        self._astray = self._astray + dt if self.error > allowed else 0.0
        return self._astray > _ERROR_TIME

    def _is_stuck(self, state: State, height: float, speed: float, dt: float) -> bool:
        """Still, after a blow or on the floor, though upset or far from the plan."""
        touching = self._since_knock < _KNOCK_MEMORY or -_ON_FLOOR < height < _ON_FLOOR
        if touching and speed < _STUCK_SPEED:
            _, x, y, _ = state.attitude.tolist()
            if self.error > _STUCK_ERROR or x * x + y * y > 0.25:  # tilted past 60 degrees
                self._stuck += dt
                return self._stuck > _STUCK_TIME
        self._stuck = 0.0
        return False
