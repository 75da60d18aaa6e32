"""What the drivers of boards that take thrust and body rates share: who has the vehicle."""

import math
from abc import abstractmethod
from collections.abc import Sequence

from agile_control.boards.driver import Driver
from agile_control.boards.objections import Objection
from agile_control.boards.thrust_map import ThrustMap
from agile_control.config.schema import Config
from agile_control.core.messages import RotorCommand, Sensors
from agile_control.core.messages.sensors import RADIO_KILL, RADIO_PILOT, RADIO_STACK

NO_RATES = (0.0, 0.0, 0.0)
NO_SPEEDS = (math.nan,) * 4
_STALE = 0.04  # s without a command, after which its rates are no longer held
_CUT_PATIENCE = 0.5  # s for which disarming goes on with no news of the board
_STILL_ARMED = "the board has not disarmed, so its throttle is held at zero: disarm it by radio"
_LET_GO = "commands stopped reaching the board, so the vehicle was left to the safety pilot"
_MOST_RATE = 35.0  # rad/s, where gyros end
_MOST_MISALIGNMENT = 20.0  # deg


class RateDriver(Driver):
    """Flies a board while its radio allows, and otherwise leaves it alone.

    A disarmed command after armed ones stops the motors. When commands fail or the program ends
    in flight, the driver lets go instead, and the safety pilot has the vehicle. In both cases,
    and after the pilot has taken over, it flies again only after a disarmed command.

    A subclass keeps `_switches`, `_board_armed`, `_pilot_throttle` and `_voltage` up to date, and
    calls `_set_up` once it has read the board's settings.
    """

    is_ready, next_poll = False, -math.inf

    def __init__(self, config: Config, armed: bool, host_time: bool) -> None:
        self._throttle_curve = (0.0, 0.0)
        super().__init__(config, armed, host_time)
        self._bounds = (0.0, *[-_MOST_RATE] * 3), (math.inf, *[_MOST_RATE] * 3)
        self._switches, self._board_armed = RADIO_PILOT, False  # as the board last told
        self._pilot_throttle = self._voltage = math.nan  # likewise
        self._hindrance = ""  # why the board would not follow now, whatever the switches say
        self._is_flying = self._has_lifted = self._is_steadied = False
        self._has_let_go = self._has_failed = False
        self._now = self._command_time = self._cut_began = self._cut_until = -math.inf  # s
        self._throttle = self._felt_thrust = math.nan

    def configure(self, config: Config) -> None:
        self._config, self._map = config, ThrustMap(config, *self._throttle_curve)

    @property
    def problem(self) -> str:
        if self._is_cutting and self._now > self._cut_began + _CUT_PATIENCE:
            return _STILL_ARMED
        notice = _LET_GO if self._has_failed and self._board_armed else ""
        return self._refusal or self._hindrance or self.board_problem or notice

    @property
    def radio(self) -> int:
        """Who has the vehicle, as in `Sensors.radio`."""
        unable = self._has_let_go or self._refusal or self._hindrance or not self.is_ready
        return RADIO_PILOT if unable and self._switches == RADIO_STACK else self._switches

    def figures(self) -> dict[str, float]:
        return super().figures() | {"hover_throttle": self._map.hover_throttle}

    def poll(self, now: float) -> bytes:
        self._now, silence, data = now, now - self._command_time, b""
        if self._is_flying and (self.radio != RADIO_STACK or silence > self._watchdog):
            data = self.stop()
        elif self._is_flying and silence > _STALE:
            data = self._steady()
        return data + self._poll(now)

    def encode(self, command: RotorCommand) -> bytes:
        values = self._checked(command, [command.thrust, *command.body_rate.tolist()])
        self._felt_thrust, is_ours = command.felt_thrust, self.radio == RADIO_STACK
        if not command.armed:
            data = self._begin_cut() if self._is_flying and is_ours else self.stop()
            self._may_arm, self._is_flying, self._has_let_go = True, False, False
            return data
        if not self._is_fresh(command.stamp):
            return b""
        return self._encode(command.stamp, values if is_ours else None)

    def stop(self) -> bytes:
        """The bytes that leave a flying vehicle to the pilot, and stop one that only idles."""
        self._may_arm = False
        if not self._is_flying:
            return b""
        self._is_flying, self._has_let_go = False, True
        if self._switches != RADIO_STACK:
            return b""
        self._has_failed = True
        return self._steady() + self._hand_back() if self._has_lifted else self._begin_cut()

    @abstractmethod
    def _poll(self, now: float) -> bytes:
        """The requests that are due; while `_is_cutting`, also zero throttle and `_cut`."""

    @abstractmethod
    def _fly(self, throttle: float, rates: Sequence[float]) -> bytes:
        """The bytes for a throttle [0 to 1] and body rates [rad/s, forward-left-up]."""

    @abstractmethod
    def _cut(self) -> bytes:
        """The bytes that disarm the board."""

    def _hand_back(self) -> bytes:
        """The bytes that give the pilot the vehicle, where silence is not enough."""
        return b""

    @property
    def _is_cutting(self) -> bool:
        return self._now < self._cut_until and self._board_armed and self._switches == RADIO_STACK

    def _set_up(self, objections: list[Objection], idle: float, linearisation: float) -> None:
        """Take what the board's settings say. The last two are `ThrustMap`'s."""
        if max(map(abs, self._config.estimator.imu_rotation_deg)) > _MOST_MISALIGNMENT:
            fix = "set the board's own alignment, and leave estimator.imu_rotation_deg near 0"
            objections = [*objections, Objection("the board's axes are not the vehicle's", fix)]
        self._object(objections)
        self.is_ready = True
        if (idle, linearisation) != self._throttle_curve:
            self._throttle_curve = (idle, linearisation)
            self.configure(self._config)

    def _take(self, nanoseconds: int, imu: Sequence[float], speeds: Sequence[float]) -> Sensors:
        """A `_sample`, with who has the vehicle and at what throttle."""
        if self._is_cutting:
            self._cut_until = self._now + _CUT_PATIENCE
        elif self._switches != RADIO_STACK:
            self._cut_until = -math.inf
        radio, readings = self.radio, (*imu, *speeds, self._voltage)
        sensors = self._sample(nanoseconds, readings, self._board_armed and radio == RADIO_STACK)
        sensors.radio = radio
        sensors.throttle = self._throttle if self._is_flying else self._pilot_throttle
        if not self._board_armed or radio == RADIO_KILL:
            sensors.throttle, self._has_failed = 0.0, False
        return sensors

    def _encode(self, stamp: float, values: Sequence[float] | None) -> bytes:
        if values is None:
            self._has_let_go = True
            return self.stop()
        thrust, *rates = values
        self._throttle = self._map.throttle(thrust)
        if not self._is_flying:
            self._map.begin(self._throttle)
        self._map.learn(self._throttle, self._felt_thrust, self._voltage)
        self._has_lifted = (self._is_flying and self._has_lifted) or thrust > self._map.weight / 2
        self._is_flying, self._is_steadied, self._has_failed = True, False, False
        self._command_time, self._cut_until = self._now, -math.inf
        return self._fly(self._throttle, rates)

    def _steady(self) -> bytes:
        """The board holds its last command until its own timeout, so make that a mild one."""
        if self._is_steadied:
            return b""
        self._is_steadied, self._throttle = True, min(self._throttle, self._map.hover_throttle)
        return self._fly(self._throttle, NO_RATES)

    def _begin_cut(self) -> bytes:
        self._cut_began, self._cut_until = self._now, self._now + _CUT_PATIENCE
        return self._fly(0.0, NO_RATES) + self._cut()
