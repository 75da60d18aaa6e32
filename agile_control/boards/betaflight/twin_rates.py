"""Betaflight 2026.6 with a radio and MSP override, set up as docs/boards.md says."""

import math
import struct

from agile_control.boards.betaflight import msp
from agile_control.boards.betaflight.twin import BetaflightDevice
from agile_control.boards.twin.rate_board import RateBoard, SetPoint, Tune
from agile_control.config.schema import Config
from agile_control.core.messages import Sensors

FRAME_PERIOD = 0.004  # s; the sticks are read once a frame of the radio
FRESH = 0.3  # s for which sticks from the computer count
_CENTRE_RATE, _FULL_RATE = 200, 1200  # deg/s, as Actual rates with no expo
_ARM, _ANGLE, _FAILSAFE, _OVERRIDE = 0, 1, 27, 50
_MODES = (_ARM, _ANGLE, 2, _FAILSAFE, 13, 19, _OVERRIDE)  # in the order of the status's bits
_HIGH = (32, 48)  # 1700 to 2100 us
_NO_RADIO, _BARRED_BY_MSP = 1 << 2, 1 << 16
_RADIO_MISSED, _LANDING_BEGINS, _LANDING_TIME = 0.15, 0.3, 10  # s without a frame, and of landing
ARMING_TIME, REARMING_TIME = 0.7, 5.0  # s that the pilot waits, at first and after a flight


class BetaflightRatesDevice(RateBoard, BetaflightDevice):
    """`settings`, `payloads` and `other_modes` are what a user could have set otherwise."""

    # What the gains that `doctor` writes come to, with stock filters and a 250 Hz radio.
    tune = Tune(
        proportional=(75.0, 70.0, 10.5),
        integral=(5.0, 5.0, 10.0),
        derivative=(1.4, 1.3, 0.0),
        feed_forward=(0.5, 0.5, 0.12),
        set_point_lag=0.0026,
        derivative_lag=0.0032,
        voltage_lag=0.48,
    )

    def __init__(self, config: Config, armed: bool) -> None:
        super().__init__(config, armed)
        self.settings: dict[str, int | str] = {
            "msp_override_channels_mask": 15,
            "msp_override_failsafe": "OFF",
            "mid_rc": 1500,
            "min_check": 1050,
            "deadband": 0,
            "yaw_deadband": 0,
            "yaw_control_reversed": "OFF",
            "quickrates_rc_expo": "OFF",
            "serial_update_rate_hz": 2000,
            "acc_lpf_hz": 200,
            "motor_idle": 550,
            "runaway_takeoff_prevention": "OFF",
        }
        centre, full = _CENTRE_RATE // 10, _FULL_RATE // 10
        rates = (centre, 0, full, full, full, 0, 50, 0, 0, 0, 0, centre, centre, 0, 0, 100)
        self.payloads |= {
            msp.FEATURES: struct.pack("<I", 1 << 3 | 1 << 22),  # a serial receiver, and air mode
            msp.FAILSAFE: struct.pack("<BBHBHB", 3, _LANDING_TIME, 1250, 0, 100, 0),
            msp.PID: bytes((27, 18, 30, 30, 20, 34, 45, 24, 0)),
            msp.RX_MAP: bytes((0, 1, 3, 2, 4, 5, 6, 7)),  # AETR
            msp.RC_TUNING: bytes(rates) + struct.pack("<3HBB", 1998, 1998, 1998, 3, 50),
            msp.MODE_RANGES: bytes((_ARM, 0, *_HIGH, _OVERRIDE, 1, *_HIGH)).ljust(80, b"\0"),
            msp.MODE_RANGES_EXTRA: bytes((20, _ARM, 0, 0, _OVERRIDE)).ljust(61, b"\0"),
        }
        self.other_modes: set[int] = set()
        self._channels: tuple[int, ...] = ()
        self._sticks: list[int] | None = None  # the computer's, as of the radio's last frame
        self._is_overridden, self._is_barred = True, False
        self._now = self._sent = self._heard = self._next_frame = -math.inf
        self._arming_time = math.nan

    def emit(self, sensors: Sensors, now: float) -> bytes:
        self._now = now
        self._measure(sensors)
        return self._offer(self._accel + self._gyro, sensors.rotor_speeds, self._voltage)

    def receive(self, data: bytes, now: float) -> bytes:
        self._now = now
        return super().receive(data, now)

    def _set_point(self, now: float) -> SetPoint | None:
        if now >= self._next_frame - self._period / 2:
            self._next_frame = now + FRAME_PERIOD
            self._read_radio(now)
        if not self._is_armed:
            return None
        if self._sticks is None:
            return self.pilot.fly()
        self.pilot.rest()
        roll, pitch, yaw, throttle = self._sticks
        least = int(self.settings["min_check"])
        rates = [_rate(roll - 1500), _rate(pitch - 1500), _rate(1500 - yaw)]
        return min(max((throttle - least) / (2000 - least), 0.0), 1.0), rates

    def _read_radio(self, now: float) -> None:
        pilot = self.pilot
        if pilot.radio_is_off:
            if now > self._heard + _LANDING_BEGINS:
                self._sticks = None  # the pilot's landing stands for its own
            if now > self._heard + _LANDING_BEGINS + _LANDING_TIME:
                self._disarm()
            return
        self._heard = now
        self._is_overridden = not pilot.takes_over
        self._sticks = None
        if self._is_overridden and now - self._sent <= FRESH:
            self._sticks = [self._channels[index] for index in self.payloads[msp.RX_MAP][:4]]
        if math.isnan(self._arming_time):
            self._arming_time = now + ARMING_TIME
        if pilot.kills or pilot.has_landed or self._is_barred:
            self._disarm()
        elif not self._is_armed and now >= self._arming_time and self._sticks is None:
            self._is_armed = pilot.sees_it_still

    def _disarm(self) -> None:
        self._is_armed, self._arming_time = False, self._now + REARMING_TIME

    def _answer(self, code: int, payload: bytes) -> bytes | None:
        match code:
            case msp.SET_RAW_RC if len(payload) == msp.THROTTLES.size:
                self._channels, self._sent = msp.THROTTLES.unpack(payload), self._now
                return b""
            case msp.SET_ARMING_DISABLED if payload:
                self._is_barred = bool(payload[0])
                if self._is_barred:
                    self._disarm()
                return b""
            case msp.STATUS_EX:
                return self._status()
            case msp.RC:
                pilots = (1500, 1500, 1500, 1050 + round(950 * self._throttle))
                return msp.THROTTLES.pack(*(self._sticks or pilots))
            case msp.BOX_IDS:
                return b"" if any(payload) else bytes(_MODES)
            case msp.CLI_SETTING:
                name = payload.rstrip(b"\0").decode("ascii", "replace")
                return f"{name} = {self.settings[name]}".encode() if name in self.settings else None
        return self.payloads.get(code)

    def _status(self) -> bytes:
        modes = {*self.other_modes, _OVERRIDE if self._is_overridden else _ANGLE}
        bits = sum(1 << bit for bit, mode in enumerate(_MODES) if mode in modes) | self._is_armed
        is_deaf = self.pilot.radio_is_off and self._now > self._heard + _RADIO_MISSED
        reasons = _BARRED_BY_MSP * self._is_barred | _NO_RADIO * is_deaf
        return struct.pack("<HHHIBHBBBBI6x", 125, 0, 0x21, bits, 0, 20, 4, 0, 0, 30, reasons)


def _rate(deflection: int) -> float:
    stick = min(max(deflection / 500, -1.0), 1.0)
    return math.radians(stick * (_CENTRE_RATE + (_FULL_RATE - _CENTRE_RATE) * abs(stick)))
