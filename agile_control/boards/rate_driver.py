"""What the drivers of boards that take thrust and body rates share: who has the vehicle."""

import math
from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from agile_control.boards.driver import Driver, Objection, make_sensors
from agile_control.boards.thrust_map import ThrustMap
from agile_control.config.schema import Config
from agile_control.core.messages import RotorCommand, Sensors
from agile_control.core.messages.sensors import RADIO_KILL, RADIO_PILOT, RADIO_STACK
from agile_control.core.model import GRAVITY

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

    A subclass keeps `_switches`, `_board_armed` and `_pilot_throttle` up to date, and calls
    `_set_up` once it has read the board's settings.
    """

    def __init__(self, config: Config, armed: bool) -> None:
        self._throttle_curve = (0.0, 0.0)
        self._config = config
        self._map = ThrustMap(config)
        super().__init__(config, armed)
        self.next_poll = -math.inf
        self._switches = RADIO_PILOT  # what the radio says
        self._board_armed = False
        self._hindrance = ""  # why the board would not follow now, whatever the switches say
        self._is_ready = self._is_flying = self._has_lifted = False
        self._has_let_go = self._has_failed = self._is_steadied = False
        self._now = self._command_time = -math.inf  # s, the caller's clock
        self._cut_began = self._cut_until = -math.inf
        self._throttle = self._felt_thrust = self._voltage = math.nan
        self._pilot_throttle = math.nan  # as the board last told

    def configure(self, config: Config) -> None:
        if config.vehicle != self._config.vehicle:
            self._map = ThrustMap(config, *self._throttle_curve)
        self._config = config
        self._weight = config.vehicle.mass * GRAVITY

    @property
    def is_ready(self) -> bool:
        return self._is_ready

    @property
    def problem(self) -> str:
        if self._is_cutting and self._now > self._cut_began + _CUT_PATIENCE:
            return _STILL_ARMED
        notice = _LET_GO if self._has_failed and self._board_armed else ""
        return self._refusal or self._hindrance or self.board_problem or notice

    @property
    def radio(self) -> int:
        """Who has the vehicle, as in `Sensors.radio`."""
        unable = self._has_let_go or self._refusal or self._hindrance or not self._is_ready
        return RADIO_PILOT if unable and self._switches == RADIO_STACK else self._switches

    def figures(self) -> dict[str, float]:
        return super().figures() | {"hover_throttle": self._map.hover_throttle}

    def poll(self, now: float) -> bytes:
        self._now, data = now, b""
        if self._is_flying:
            silence = now - self._command_time
            if self.radio != RADIO_STACK or silence > self._watchdog:
                data = self.stop()
            elif silence > _STALE:
                data = self._steady()
        return data + self._poll(now)

    def encode(self, command: RotorCommand) -> bytes:
        self.counters.commands += 1
        values, self._felt_thrust = self._safe_values(command), command.felt_thrust
        if not command.armed:
            is_ours = self._is_flying and self.radio == RADIO_STACK
            data = self._begin_cut() if is_ours else self.stop()
            self._may_arm, self._is_flying, self._has_let_go = True, False, False
            return data
        if not abs(self._nanoseconds / 1e9 - command.stamp) <= self._watchdog:
            return b""
        return self._encode(command.stamp, values if self.radio == RADIO_STACK else None)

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
        self._is_ready = True
        if (idle, linearisation) != self._throttle_curve:
            self._throttle_curve = (idle, linearisation)
            self._map = ThrustMap(self._config, idle, linearisation)

    def _sample(self, nanoseconds: int, imu: Sequence[float], speeds: Sequence[float]) -> Sensors:
        """A sample from accelerometer and gyro, and rotor speeds, in SI units and our axes."""
        self._nanoseconds = nanoseconds
        self.counters.samples += 1
        radio = self.radio
        if self._is_cutting:
            self._cut_until = self._now + _CUT_PATIENCE
        elif self._switches != RADIO_STACK:
            self._cut_until = -math.inf
        following = self._board_armed and radio == RADIO_STACK
        sensors = make_sensors(nanoseconds, (*imu, *speeds, self._voltage), following)
        sensors.radio = radio
        if not self._board_armed or radio == RADIO_KILL:
            sensors.throttle, self._has_failed = 0.0, False
        else:
            sensors.throttle = self._throttle if self._is_flying else self._pilot_throttle
        return sensors

    def _values(self, command: RotorCommand) -> tuple[float, ...]:
        return (command.thrust, *command.body_rate.tolist())

    def _limited(self, values: tuple[float, ...]) -> tuple[float, ...]:
        thrust, *rates = values
        if thrust < 0 or max(map(abs, rates)) > _MOST_RATE:
            self.counters.bad_commands += 1
            return (max(thrust, 0.0), *np.clip(rates, -_MOST_RATE, _MOST_RATE).tolist())
        return values

    def _encode(self, stamp: float, values: tuple[float, ...] | None) -> bytes:
        if values is None:
            self._has_let_go = True
            return self.stop()
        thrust, *rates = values
        if not self._is_flying:
            self._map.begin(self._map.throttle(thrust))
        self._has_lifted = (self._is_flying and self._has_lifted) or thrust > self._weight / 2
        self._is_flying, self._is_steadied, self._has_failed = True, False, False
        self._command_time, self._cut_until = self._now, -math.inf
        self._throttle = self._map.throttle(thrust)
        self._map.learn(self._throttle, self._felt_thrust, self._voltage)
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
