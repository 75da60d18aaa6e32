"""Notices a control loop that keeps oscillating, which the vehicle filter has failed to explain."""

from agile_control.commander.guards.base import Alarm, Guard, Situation
from agile_control.commander.guards.evidence import RECOVERY
from agile_control.config import Config
from agile_control.control.plan import ROW
from agile_control.core.messages.status import Mode, Response

_SWING = 2.7  # rad/s from peak to peak; the short delay of any real vehicle rings below this
_SPEED_SHARE = 0.1  # rad/m of the speed, added to that, since the air then shakes the vehicle
_SWINGS = 10  # in a row
_SLOWEST_SWING = 0.3  # s


class _Swings:
    """Follows one signal from peak to peak. `sizes` are those of the latest swings."""

    def __init__(self) -> None:
        self.sizes = [0.0] * _SWINGS
        self._direction, self._start, self._peak, self._age = 1.0, 0.0, 0.0, 0.0

    def add(self, value: float, dt: float) -> None:
        self._age += dt
        if (retreat := (self._peak - value) * self._direction) < 0:
            self._peak = value
        elif retreat > _SWING / 7:  # a smaller change of direction is noise
            self.sizes, self._age = [*self.sizes[1:], abs(self._peak - self._start)], 0.0
            self._direction, self._start, self._peak = -self._direction, self._peak, value
        if self._age > _SLOWEST_SWING:
            self.sizes = [0.0] * _SWINGS


class Oscillation(Guard):
    """Warns of a body rate that swings beyond its plan, and lands if that goes on."""

    name = "oscillation"
    needs_poses = False
    needs_all_rotors = True

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._axes = {"roll": _Swings(), "pitch": _Swings(), "yaw": _Swings()}

    def level(self, now: Situation) -> float:
        planned, rates = now.planned[ROW.body_rate], now.state.body_rate.tolist()
        for swings, rate, wanted in zip(self._axes.values(), rates, planned, strict=True):
            swings.add(rate - wanted, now.dt)
        if now.may_be_touching:
            return 0.0
        size = max(min(swings.sizes) for swings in self._axes.values())
        # A vehicle that lags behind its plan's own turns swings about them too.
        return size / (_SWING + _SPEED_SHARE * now.speed + 2 * now.evidence.planned_rate)

    def alarm(self, now: Situation) -> Alarm:
        axis = max(self._axes, key=lambda name: min(self._axes[name].sizes))
        keys = "the gains, estimator.mocap_delay and the IMU's mount"
        if self._config.link.takes_rates:
            keys = "vehicle.rate_time_constant, control.command_delay and the board's tuning"
        response = Response.LAND if self.exceeded_for > RECOVERY else Response.CARRY_ON
        if now.mode == Mode.EXTERNAL:
            response = max(response, Response.HOVER)
        return Alarm(response, f"the {axis} loop oscillates: check {keys}")
