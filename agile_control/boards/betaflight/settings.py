"""Betaflight's own settings: what its sticks mean, and whether its radio can take over."""

import math
import struct
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from itertools import count

import numpy as np

from agile_control.boards.betaflight import msp, sensors
from agile_control.boards.betaflight.gains import gain_objections
from agile_control.boards.objections import Objection, SettingsFile
from agile_control.boards.thrust_map import ThrustMap
from agile_control.config.schema import Config
from agile_control.core.messages import Array

ARM, AIR_MODE, OVERRIDE = 0, 28, 50  # permanent numbers of modes
_SETTINGS = (
    *("msp_override_channels_mask", "msp_override_failsafe", "mid_rc", "min_check", "deadband"),
    *("yaw_deadband", "yaw_control_reversed", "quickrates_rc_expo", "serial_update_rate_hz"),
    *("acc_lpf_hz", "motor_idle", "runaway_takeoff_prevention"),
)
_SINK_RATE = "alt_hold_climb_rate"  # only a build that can land by its barometer has it
SETTINGS_FILE = SettingsFile(
    "betaflight.txt", "load it in the configurator's command line", "{}\nsave\n"
)
_MODE_PAGES = ((msp.BOX_IDS, b"\0"), (msp.BOX_IDS, b"\1"))
QUESTIONS = (
    *(*sensors.QUESTIONS, msp.FEATURES, msp.RX_MAP, msp.RC_TUNING, msp.PID, msp.FAILSAFE),
    *(msp.MODE_RANGES, msp.MODE_RANGES_EXTRA, *_MODE_PAGES, *_SETTINGS, _SINK_RATE),
)
_FIRST_WITH_TIMEOUT = 48  # the API of Betaflight 2026.6
_FEATURE_3D, _FEATURE_RX_MSP, _FEATURE_AIR_MODE = 1 << 12, 1 << 14, 1 << 22
_RC_TUNING = struct.Struct("<5BxBB2x4B2B3HBB")
_AXES = ("roll", "pitch", "yaw")
_TRAVEL = 500  # us from a stick's middle to its end
SWITCH_STEPS = frozenset(range(4, 44))  # 1000 to 2000 us, in the steps of a mode's range
_LIMIT_SCALES = 1  # the kind of throttle limit that is not a clip
_SLOWEST_ACCELEROMETER, _FASTEST_SERIAL = 100, 2000  # Hz
_FAILSAFE = struct.Struct("<BBH3xB")  # delay, landing time, throttle and procedure
_DROP, _ACTUAL = 1, 3  # a failsafe procedure, and a kind of rates
_HELD_STICKS = 3  # tenths of a second without a radio, after which the throttle is cut
_GENTLE_SINK = 10  # 0.1 m/s
_SINKING = 0.7  # of the guessed hover throttle, so that it comes down even with no barometer


def rate_curve(kind: int, stick: Array, rate: int, expo: int, boost: int, early: bool) -> Array:
    """Body rates [deg/s] at deflections from 0 to 1, for each of Betaflight's `rates_type`s.

    The three numbers are an axis's `rc_rate`, `expo` and `srate`; `early` is `quickrates_rc_expo`.
    """

    def bent(power: int) -> Array:
        return stick + expo / 100 * (stick**power - stick)

    def steepening(share: Array) -> Array:
        return 1 / np.clip(1 - share, 0.01, 1)

    if kind == 1:  # Raceflight
        return 10 * rate * bent(3) * (1 + stick * boost / 100)
    if kind == 2:  # KISS
        return 2 * rate * bent(3) * steepening(stick * boost / 100)
    if kind == _ACTUAL:
        return 10 * rate * stick + 10 * max(boost - rate, 0) * stick * bent(5)
    if kind == 4:  # Quick
        share = 1 - 2 * rate / max(10 * boost, 2 * rate, 1)
        linear, steep = (bent(3), stick) if early else (stick, bent(3))
        return 2 * rate * linear * steepening(steep * share)
    centre = rate + 14.54 * max(rate - 200, 0)
    return 2 * centre * bent(4) * steepening(stick * boost / 100)


def sticks_in(payload: bytes) -> tuple[int, ...]:
    """Roll, pitch, yaw and throttle [us] as the board takes them, from RC."""
    return msp.THROTTLES.unpack_from(payload.ljust(msp.THROTTLES.size, b"\0"))


class Setup:
    """What the `answers` to `QUESTIONS` say. Raises an `Objection` if they cannot be flown on."""

    def __init__(self, answers: sensors.Answers) -> None:
        if sensors.api_version(answers) < _FIRST_WITH_TIMEOUT:
            detail = "this firmware holds the last command for ever if the computer fails"
            raise Objection(detail, "install Betaflight 2026.6 or later")
        self._answers = answers
        self._settings = settings = {name: _setting(answers, name) for name in _SETTINGS}
        self._sink_rate = _setting(answers, _SINK_RATE) if answers[_SINK_RATE] else 0
        self._channels = list(answers[msp.RX_MAP][:4])  # of roll, pitch, yaw and throttle
        if sorted(self._channels) != [0, 1, 2, 3]:
            raise Objection("the sticks are not the first four channels", "`map AETR1234`")
        if len(answers[msp.RC_TUNING]) < _RC_TUNING.size or len(answers[msp.FEATURES]) < 4:
            raise Objection("Betaflight does not tell its rates", "install a release")
        if len(answers[msp.FAILSAFE]) < _FAILSAFE.size or len(answers[msp.PID]) < 9:
            raise Objection("Betaflight does not tell its failsafe or gains", "install a release")
        self.modes = b"".join(answers[page] for page in _MODE_PAGES)  # in the order of STATUS
        table = answers[msp.MODE_RANGES]
        self._mode_rows = list(struct.iter_unpack("4B", table[: len(table) // 4 * 4]))
        self.idle = min(settings["motor_idle"] / 10_000, 0.2)
        self.least_throttle = settings["min_check"]  # us
        self._read_rates(_RC_TUNING.unpack_from(answers[msp.RC_TUNING]))

    def sticks(self, throttle: float, rates: Sequence[float]) -> list[int]:
        """Roll, pitch, yaw and throttle [us] for a throttle [0 to 1] and body rates [rad/s]."""
        sticks = []
        for rate, edges, sign in zip(rates, self._edges, self._signs, strict=True):
            deflection = sign * bisect_left(edges, abs(rate))
            sticks.append(self._middle + (deflection if rate > 0 else -deflection))
        share = min(throttle / self._throttle_scale, 1.0)
        travel = msp.FULL_THROTTLE - self.least_throttle
        return [*sticks, self.least_throttle + round(share * travel) if throttle else msp.STOP]

    def throttle(self, payload: bytes) -> float:
        """The throttle [0 to 1] in force, from RC."""
        travel = max(msp.FULL_THROTTLE - self.least_throttle, 1)
        share = (sticks_in(payload)[3] - self.least_throttle) / travel
        return min(max(share, 0.0) * self._throttle_scale, 1.0)

    def in_order(self, sticks: Sequence[int]) -> list[int]:
        """The sticks in the receiver's order."""
        return [min(max(sticks[self._channels.index(place)], 0), 0xFFFF) for place in range(4)]

    def frame(self, sticks: Sequence[int]) -> bytes:
        """SET_RAW_RC."""
        return msp.frame(msp.REQUEST, msp.SET_RAW_RC, msp.THROTTLES.pack(*self.in_order(sticks)))

    def objections(self, config: Config) -> Iterator[Objection]:
        """All that is wrong, the radio first."""
        settings, curve = self._settings, ThrustMap(config, self.idle)
        features = int.from_bytes(self._answers[msp.FEATURES][:4], "little")
        if features & _FEATURE_RX_MSP:
            yield Objection("Betaflight has no radio receiver", "`feature -RX_MSP`, and fit one")
        if (mask := settings["msp_override_channels_mask"]) != 0b1111:
            harm = "override a switch" if mask > 0b1111 else "not override all four sticks"
            yield enter(f"the computer would {harm}", "set msp_override_channels_mask = 15")
        if settings["msp_override_failsafe"]:
            detail = "the flight would go on without the radio, and so without its kill"
            yield enter(detail, "set msp_override_failsafe = OFF")
        yield from self._switch_objections()
        yield from self._failsafe_objections(curve.hover_throttle)
        if settings["runaway_takeoff_prevention"]:
            detail = "Betaflight could disarm in the first hard manoeuvre"
            yield enter(detail, "set runaway_takeoff_prevention = OFF")
        if features & _FEATURE_3D:
            yield enter("low throttle would reverse the motors", "feature -3D")
        if self._is_throttle_bent:
            lines = ("set thr_expo = 0", "set thr_mid = 50", "set thr_hover = 50")
            yield enter("Betaflight's throttle curve is not straight", *lines)
        # It answers one request each time that its serial task runs, and gets two a sample.
        if 2.2 * config.sample_rate > _FASTEST_SERIAL:
            yield Objection("Betaflight cannot answer so often", "set sample_rate to 900 or less")
        elif settings["serial_update_rate_hz"] < 2.2 * config.sample_rate:
            line = f"set serial_update_rate_hz = {_FASTEST_SERIAL}"
            yield enter("Betaflight reads its serial port too seldom", line)
        yield from self._reach_objections(config)
        yield from gain_objections(self._answers[msp.PID], config, curve)
        if not features & _FEATURE_AIR_MODE and not self.ranges(AIR_MODE):
            yield enter("rates are not held at low throttle", "feature AIRMODE", refuses=False)
        if 0 < settings["acc_lpf_hz"] < _SLOWEST_ACCELEROMETER:
            detail = "the accelerometer's filter delays it"
            yield enter(detail, "set acc_lpf_hz = 200", refuses=False)
        if self._throttle_limit < 1:
            detail = f"the throttle is limited to {self._throttle_limit:.0%}"
            yield Objection(detail, "lower vehicle.thrust_max to match", False)

    def _failsafe_objections(self, hover_throttle: float) -> Iterator[Objection]:
        delay, _, throttle, procedure = _FAILSAFE.unpack_from(self._answers[msp.FAILSAFE])
        lines = []
        if procedure == _DROP:
            lines += ["set failsafe_procedure = AUTO-LAND", "set failsafe_landing_time = 10"]
        if delay > _HELD_STICKS:
            lines.append(f"set failsafe_delay = {_HELD_STICKS}")
        if throttle <= self.least_throttle:
            sinking = self.sticks(_SINKING * hover_throttle, (0, 0, 0))[3]
            lines.append(f"set failsafe_throttle = {sinking}")
        if self._sink_rate > 2 * _GENTLE_SINK:
            lines.append(f"set {_SINK_RATE} = {_GENTLE_SINK}")
        if lines:
            yield enter("a lost radio would drop the vehicle", *lines)

    def _reach_objections(self, config: Config) -> Iterator[Objection]:
        """Trajectories are accepted up to `control.body_rate_max`, so the sticks must get there."""
        needed = zip(_AXES, config.control.body_rate_max, self.fastest, strict=True)
        if short := {axis: math.degrees(rate) for axis, rate, reach in needed if reach < rate}:
            reach = ", ".join(f"{rate:.2f}" for rate in self.fastest)
            fix = "raise Betaflight's rates, or lower control.body_rate_max"
            lines = [f"set {axis}_srate = {math.ceil(rate / 10)}" for axis, rate in short.items()]
            lines *= self._has_actual_rates  # in which that number is the rate at full stick
            yield Objection(f"full sticks give only {reach} rad/s", fix, lines=tuple(lines))

    def _read_rates(self, tuning: tuple[int, ...]) -> None:
        roll_rate, roll_expo, *boosts, throttle_middle, throttle_expo = tuning[:7]
        yaw_expo, yaw_rate, pitch_rate, pitch_expo, limit_kind, limit_percent = tuning[7:13]
        *limits, kind, throttle_hover = tuning[13:]
        settings, self._has_actual_rates = self._settings, kind == _ACTUAL
        self._is_throttle_bent = bool(throttle_expo) or throttle_middle != throttle_hover
        self._throttle_limit = min(max(limit_percent, 1) / 100, 1.0) if limit_kind else 1.0
        self._throttle_scale = self._throttle_limit if limit_kind == _LIMIT_SCALES else 1.0
        self._middle = settings["mid_rc"]
        self._signs = (1, 1, 1 if settings["yaw_control_reversed"] else -1)  # right is clockwise
        deadbands = (settings["deadband"], settings["deadband"], settings["yaw_deadband"])
        axes = ((roll_rate, roll_expo), (pitch_rate, pitch_expo), (yaw_rate, yaw_expo))
        early, curves = bool(settings["quickrates_rc_expo"]), []
        for (rate, expo), boost, limit, dead in zip(axes, boosts, limits, deadbands, strict=True):
            stick = np.maximum(np.arange(_TRAVEL + 1) - dead, 0) / max(_TRAVEL - dead, 1)
            curve = rate_curve(kind, stick, rate, expo, boost, early)
            curves.append(np.radians(np.minimum(curve, limit)))
        self.fastest = np.array([curve[-1] for curve in curves])
        # The rates halfway between two deflections, so that a search finds the nearest.
        self._edges = [((curve[1:] + curve[:-1]) / 2).tolist() for curve in curves]

    def ranges(self, mode: int) -> dict[int, set[int]]:
        """The positions in which a mode is on, by switch."""
        ranges = dict[int, set[int]]()
        for row_mode, switch, start, end in self._mode_rows:
            if row_mode == mode and (steps := SWITCH_STEPS.intersection(range(start, end))):
                ranges.setdefault(switch, set()).update(steps)
        return ranges

    def _switch_objections(self) -> Iterator[Objection]:
        links = self._answers[msp.MODE_RANGES_EXTRA][1:]
        linked = {mode for mode, other in zip(links[::3], links[2::3], strict=False) if other}
        arm, override = self.ranges(ARM), self.ranges(OVERRIDE)
        used = {row: switch for row, (_, switch, a, b) in enumerate(self._mode_rows) if a < b}
        free_rows = (row for row in count() if row not in used)
        free_switches = (switch for switch in count() if switch not in used.values())
        for mode, name, use in ((ARM, "ARM", "kill"), (OVERRIDE, "MSP OVERRIDE", "take over")):
            if not (ranges := self.ranges(mode)):
                row, switch = next(free_rows), next(free_switches)
                line = f"aux {row} {mode} {switch} 1700 2100 0 0"
                fix = f"give the mode {name} a switch, such as AUX{switch + 1} with `{line}`"
                yield Objection(f"the radio could not {use}", fix, lines=(line,))
            elif SWITCH_STEPS in ranges.values() or mode in linked:
                fix = f"give the mode {name} a switch that can turn it off, and no link (`aux`)"
                yield Objection(f"the radio could not {use}", fix)
        if arm and all(steps <= override.get(switch, set()) for switch, steps in arm.items()):
            fix = "put the modes ARM and MSP OVERRIDE on different switches (`aux`)"
            yield Objection("the radio could not take over without disarming", fix)


def enter(detail: str, *lines: str, refuses: bool = True) -> Objection:
    """An objection that these lines of Betaflight's command line answer."""
    return Objection(detail, ", ".join(f"`{line}`" for line in lines), refuses, lines)


def _setting(answers: sensors.Answers, name: str) -> int:
    said, _, value = answers[name].decode("ascii", "replace").partition(" = ")
    if said == name and (value in ("OFF", "ON") or value.isdigit()):
        return int(value == "ON") if value.isalpha() else min(int(value), 1 << 32)
    raise Objection(f"Betaflight does not tell its `{name}`", "install a build that has it")
