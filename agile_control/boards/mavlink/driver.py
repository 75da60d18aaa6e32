"""The driver that flies PX4 or ArduPilot by SET_ATTITUDE_TARGET."""

import math
from collections import deque
from collections.abc import Sequence
from typing import Any

from pymavlink.dialects.v20 import common as mav

from agile_control.boards.driver import Objection
from agile_control.boards.mavlink.ardupilot import ArduPilot
from agile_control.boards.mavlink.autopilot import Autopilot
from agile_control.boards.mavlink.clock import BoardClock
from agile_control.boards.mavlink.frames import Codec
from agile_control.boards.mavlink.px4 import Px4
from agile_control.boards.mavlink.samples import EvenSamples
from agile_control.boards.mavlink.texts import Texts
from agile_control.boards.rate_driver import NO_RATES, NO_SPEEDS, RateDriver
from agile_control.config.schema import Config
from agile_control.core.messages import Sensors
from agile_control.core.messages.sensors import RADIO_KILL, RADIO_PILOT, RADIO_STACK

_AUTOPILOTS: dict[int, type[Autopilot]] = {
    mav.MAV_AUTOPILOT_PX4: Px4,
    mav.MAV_AUTOPILOT_ARDUPILOTMEGA: ArduPilot,
}
_WANTED = (
    *(mav.MAVLINK_MSG_ID_HEARTBEAT, mav.MAVLINK_MSG_ID_SYS_STATUS, mav.MAVLINK_MSG_ID_VFR_HUD),
    *(mav.MAVLINK_MSG_ID_HIGHRES_IMU, mav.MAVLINK_MSG_ID_RAW_IMU, mav.MAVLINK_MSG_ID_TIMESYNC),
    *(mav.MAVLINK_MSG_ID_PARAM_VALUE, mav.MAVLINK_MSG_ID_RC_CHANNELS),
    *(mav.MAVLINK_MSG_ID_SERVO_OUTPUT_RAW, *ArduPilot.quick_streams),
    *(mav.MAVLINK_MSG_ID_COMMAND_ACK, mav.MAVLINK_MSG_ID_STATUSTEXT),
)
_POLL_PERIOD = 0.01  # s
# In polls. PX4 streams its heartbeat only once a second, but sends one whenever it is asked.
_STATUS_EVERY, _CLOCK_EVERY, _COMMAND_EVERY, _HEARTBEAT_EVERY = 4, 10, 10, 100
_GRACE = 25  # polls for which the autopilot may wait in our mode with nobody flying it
_SLOW_STREAM_PERIOD, _QUICK_STREAM_PERIOD = 0.05, 0.01  # s
_SLOW_IMU = 0.004  # s, asked for until the parameters tell what the board can give
_PARAMETER_PATIENCE = 300  # polls, after which a parameter is taken not to exist
_RESTARTED = 5  # samples in a row whose stamps do not fit
_STATUS_PATIENCE = 1.5  # s
_FRESH = 0.25  # s; by an older heartbeat, the pilot may since have changed the mode
_RATES_ONLY = mav.ATTITUDE_TARGET_TYPEMASK_ATTITUDE_IGNORE
_EVEN_IN_FLIGHT = 21196  # the second parameter of a forced disarming
_FEW_SAMPLES = "the autopilot sends too few IMU samples"
_SILENT = "the autopilot does not say which mode it is in"
_NO_RECEIVER = "the autopilot hears no radio, so nobody could kill it: switch the radio on"


class MavlinkDriver(RateDriver):
    """The pilot's mode switch hands the vehicle over. The driver arms it, but never takes it."""

    bytes_per_sample = 90  # HIGHRES_IMU, and a share of the rest
    slow_fix = "stop the port's other streams, and on PX4 set its MAV_n_RATE to 0"

    def __init__(self, config: Config, armed: bool, host_time: bool) -> None:
        super().__init__(config, armed)
        self._codec = Codec(1, mav.MAV_COMP_ID_ONBOARD_COMPUTER, _WANTED)
        self._clock = BoardClock(host_time)
        self._autopilot: Autopilot | None = None
        self._target = (0, 0)  # its system and component
        self._polls = self._polls_asking = self._polls_unattended = self._odd_stamps = 0
        self._parameters: dict[str, float] = {}
        self._names: deque[str] = deque()
        self._is_judged = self._wants_arming = False
        self._newest: dict[int, Any] = {}  # message of each kind
        self._samples = EvenSamples(self._period)
        self._imu_period, self._imu_delay = max(self._period, _SLOW_IMU), 0.0  # s
        self._heard = math.inf  # s, the last heartbeat
        self._pilot_mode = 0
        self._standby_throttle = math.nan  # what is streamed when we do not fly; NaN for nothing
        self._texts = Texts()
        self._has_receiver = self._was_refused = False

    def receive(self, data: bytes, now: float) -> list[Sensors]:
        samples: list[Sensors] = []
        missed, has_begun = self._codec.missed, self.counters.samples > 0
        for message in self._codec.feed(data):
            number = message.get_msgId()
            source = (message.get_srcSystem(), message.get_srcComponent())
            if self._autopilot is None and number == mav.MAVLINK_MSG_ID_HEARTBEAT:
                self._meet(message, source)
            if self._autopilot is None or source != self._target:
                continue
            if number != self._autopilot.imu_message:
                self._read(self._autopilot, message, now)
            else:
                samples += self._read_imu(self._autopilot, message, now)
        # Not by gaps in the stamps: a board that skips a sample has no fault in its wiring.
        self.counters.samples_lost += (self._codec.missed - missed) * has_begun
        self.counters.damaged_frames = self._codec.damaged
        return samples

    def _meet(self, heartbeat: Any, source: tuple[int, int]) -> None:
        if source[1] != mav.MAV_COMP_ID_AUTOPILOT1:
            return
        if (kind := _AUTOPILOTS.get(heartbeat.autopilot)) is None:
            self._object([Objection("the autopilot is unknown", "use PX4 or ArduPilot")])
            return
        self._autopilot = autopilot = kind()
        self._target, self.identity = source, autopilot.name
        self.settings_file = autopilot.settings_file
        self._names.extend("|".join(autopilot.required).split("|"))
        self._pilot_mode, self._polls = autopilot.altitude_mode, 0
        self._codec.join(source[0])

    def _read_imu(self, autopilot: Autopilot, message: Any, now: float) -> list[Sensors]:
        board_time, clock = message.time_usec / 1e6, self._clock
        self._odd_stamps = 0 if clock.is_plausible(board_time, now) else self._odd_stamps + 1
        if self._odd_stamps == _RESTARTED:
            self.counters.clock_steps += 1
            clock.restart()
            self._parameters.clear()
            self._is_ready, self._polls_asking = False, 0
        if not self._is_ready or self._odd_stamps or board_time == clock.last:
            return []
        stamp = clock.stamp(board_time, self._imu_delay)
        ticks = self._samples.add(stamp, autopilot.imu(message), self._imu_period)
        return [self._sample(*tick, NO_SPEEDS) for tick in ticks]

    def _read(self, autopilot: Autopilot, message: Any, now: float) -> None:
        self._newest[message.get_msgId()] = message
        match message.get_msgId():
            case mav.MAVLINK_MSG_ID_HEARTBEAT:
                self._heard = now
                self._read_switches(autopilot)
            case mav.MAVLINK_MSG_ID_RC_CHANNELS | mav.MAVLINK_MSG_ID_SERVO_OUTPUT_RAW:
                self._read_switches(autopilot)
            case mav.MAVLINK_MSG_ID_SYS_STATUS:
                millivolts = message.voltage_battery
                self._voltage = millivolts / 1000 if 0 < millivolts < 0xFFFF else math.nan
                sound = message.onboard_control_sensors_present
                sound &= message.onboard_control_sensors_health
                self._has_receiver = bool(sound & mav.MAV_SYS_STATUS_SENSOR_RC_RECEIVER)
            case mav.MAVLINK_MSG_ID_VFR_HUD:
                self._pilot_throttle = min(message.throttle / 100, 1.0)
            case mav.MAVLINK_MSG_ID_TIMESYNC if message.tc1:
                trip = self._clock.exchange(message.ts1 / 1e9, message.tc1 / 1e9, now)
                self.counters.round_trip = trip
            case mav.MAVLINK_MSG_ID_PARAM_VALUE if message.param_id in self._names:
                value = autopilot.parameter(message)
                if math.isfinite(value) and value != self._parameters.get(message.param_id):
                    self._parameters[message.param_id], self._is_judged = value, False
            case mav.MAVLINK_MSG_ID_STATUSTEXT if message.severity <= mav.MAV_SEVERITY_WARNING:
                self._texts.take(message)
                self._tell_refusal()
            case mav.MAVLINK_MSG_ID_COMMAND_ACK if self._wants_arming:
                if message.command == mav.MAV_CMD_COMPONENT_ARM_DISARM:
                    self._was_refused = bool(message.result)
                    self._tell_refusal()

    def _tell_refusal(self) -> None:
        """The reasons are all that was said since we asked. They may follow the refusal."""
        if self._was_refused:
            why = str(self._texts) or "see its ground station"
            self.board_problem = f"{self.identity} refused to arm: {why}"

    def _read_switches(self, autopilot: Autopilot) -> None:
        heartbeat = self._newest[mav.MAVLINK_MSG_ID_HEARTBEAT]
        self._board_armed = bool(heartbeat.base_mode & mav.MAV_MODE_FLAG_SAFETY_ARMED)
        self._switches = (
            RADIO_STACK if heartbeat.custom_mode in autopilot.our_modes else RADIO_PILOT
        )
        if autopilot.is_killed(self._newest, self._parameters):
            self._switches = RADIO_KILL
        if heartbeat.custom_mode in autopilot.pilot_modes:
            self._pilot_mode = heartbeat.custom_mode
        if self._board_armed:
            self._wants_arming, self._was_refused, self.board_problem = False, False, ""
        # An autopilot follows the stream from the moment that the pilot hands over.
        if not self._board_armed or self._switches == RADIO_KILL:
            self._standby_throttle = 0.0
        elif self._switches == RADIO_PILOT:
            self._standby_throttle = self._pilot_throttle

    def _poll(self, now: float) -> bytes:
        if now < self.next_poll - _POLL_PERIOD / 100:
            return b""
        self.next_poll, polls = now + _POLL_PERIOD, self._polls
        self._polls += 1
        data = b""
        if polls % (_HEARTBEAT_EVERY if self._board_armed else _COMMAND_EVERY) == 0:
            data += self._own_heartbeat()
        if (autopilot := self._autopilot) is None:
            return data
        # In the air, a lost radio is left to the autopilot's own failsafe.
        has_radio = self._has_receiver or (self._is_flying and self._has_lifted)
        self._hindrance = "" if has_radio or not self._is_ready else _NO_RECEIVER
        if now - self._heard > _STATUS_PATIENCE:
            self._hindrance = _SILENT
        if self._samples.is_too_slow and not self._board_armed:
            self._hindrance = f"{_FEW_SAMPLES}: {self.slow_fix}"
        if self._is_ready and not self._board_armed:
            for number in {*autopilot.other_streams, *autopilot.quick_streams} - {*self._newest}:
                self._hindrance = f"the autopilot sends no {mav.mavlink_map[number].msgname}"
        if polls % _STATUS_EVERY == 0:
            data += self._command(mav.MAV_CMD_REQUEST_MESSAGE, mav.MAVLINK_MSG_ID_HEARTBEAT)
        if polls % _CLOCK_EVERY == 0 or not self._clock.is_set:
            data += self._codec.pack(mav.MAVLink_timesync_message(0, round(now * 1e9)))
        if self._is_flying:
            self._polls_unattended = 0
            return data + (self._arm() if polls % _COMMAND_EVERY == 0 else b"")
        if polls % _HEARTBEAT_EVERY == 0:
            data += self._ask_for_streams(autopilot)
        return data + self._ask_for_parameters(autopilot, polls) + self._stand_by(autopilot, polls)

    def _own_heartbeat(self) -> bytes:
        """PX4 sends its texts only to a ground station, so be one unless a failsafe rests on it."""
        kinds = [mav.MAV_TYPE_ONBOARD_CONTROLLER]
        kinds += [mav.MAV_TYPE_GCS] * (self._parameters.get("NAV_DLL_ACT") == 0)
        rest = (mav.MAV_AUTOPILOT_INVALID, 0, 0, mav.MAV_STATE_ACTIVE, 3)
        return b"".join(self._codec.pack(mav.MAVLink_heartbeat_message(n, *rest)) for n in kinds)

    def _ask_for_streams(self, autopilot: Autopilot) -> bytes:
        slow = (mav.MAVLINK_MSG_ID_SYS_STATUS, mav.MAVLINK_MSG_ID_VFR_HUD, *autopilot.other_streams)
        periods = {autopilot.imu_message: self._imu_period} | dict.fromkeys(
            slow, _SLOW_STREAM_PERIOD
        )
        periods |= dict.fromkeys(autopilot.quick_streams, _QUICK_STREAM_PERIOD)
        return b"".join(
            self._command(mav.MAV_CMD_SET_MESSAGE_INTERVAL, number, round(period * 1e6))
            for number, period in periods.items()
        )

    def _ask_for_parameters(self, autopilot: Autopilot, polls: int) -> bytes:
        """Quickly until all are known, and then slowly in turn, since a user may change them."""
        parameters, names = self._parameters, self._names
        self._polls_asking += self._clock.is_set
        is_read = self._polls_asking > _PARAMETER_PATIENCE or not self._missing(autopilot)
        if is_read and self._clock.is_set and not (self._is_judged and self._is_ready):
            self._judge(autopilot)
            return self._ask_for_streams(autopilot)
        if is_read and polls % _COMMAND_EVERY:
            return b""
        names.rotate(-1)
        while not is_read and names[0] in parameters:
            names.rotate(-1)
        request = mav.MAVLink_param_request_read_message(*self._target, names[0].encode(), -1)
        return self._codec.pack(request)

    def _missing(self, autopilot: Autopilot) -> list[str]:
        known = self._parameters.keys()
        return [name for name in autopilot.required if known.isdisjoint(name.split("|"))]

    def _judge(self, autopilot: Autopilot) -> None:
        parameters, self._is_judged = self._parameters, True
        if missing := self._missing(autopilot):
            detail = f"{autopilot.name} does not tell {', '.join(missing).replace('|', ' or ')}"
            self._set_up([Objection(detail, "install a current release for a multicopter")], 0, 0)
            return
        self._imu_period = max(self._period, autopilot.imu_period(parameters))
        self._imu_delay = autopilot.imu_delay(parameters)
        objections = list(autopilot.objections(parameters, self._config))
        self._set_up(objections, *autopilot.throttle_curve(parameters))

    def _stand_by(self, autopilot: Autopilot, polls: int) -> bytes:
        """PX4 accepts Offboard only while set-points stream, so they do before we fly."""
        if self._refusal or not self._is_ready:
            return b""
        is_due = polls % _COMMAND_EVERY == 0
        if self._is_cutting:
            return self._set_point(0.0, NO_RATES) + (self._cut() if is_due else b"")
        heartbeat = self._newest[mav.MAVLINK_MSG_ID_HEARTBEAT]
        if self._now - self._heard > _FRESH:
            return b""
        if heartbeat.system_status == mav.MAV_STATE_CRITICAL and not autopilot.failsafe_latches:
            # Selecting the mode that the pilot has fallen back to makes it last.
            is_pilots = heartbeat.custom_mode in autopilot.pilot_modes
            return self._hand_back() if is_pilots and is_due else b""
        is_unattended = self._board_armed and self._switches == RADIO_STACK
        self._polls_unattended = (self._polls_unattended + 1) * is_unattended
        if (overdue := self._polls_unattended - _GRACE) >= 0:
            return b"" if overdue % _COMMAND_EVERY else self._hand_back()
        if math.isnan(self._standby_throttle) or polls % 2:
            return b""
        return self._set_point(self._standby_throttle, NO_RATES)

    def _encode(self, stamp: float, values: tuple[float, ...] | None) -> bytes:
        if values is None or self._is_flying:
            return super()._encode(stamp, values)
        # Only at the start: if the autopilot disarms later, it has a reason.
        self._wants_arming, self._was_refused, self._texts = not self._board_armed, False, Texts()
        # PX4 tells of its failed checks and its radio only every 2 s, unless it is asked.
        check = self._command(mav.MAV_CMD_RUN_PREARM_CHECKS, 0) if self._wants_arming else b""
        return super()._encode(stamp, values) + check + self._arm()

    def _fly(self, throttle: float, rates: Sequence[float]) -> bytes:
        if not self._board_armed:
            return self._set_point(0.0, NO_RATES)
        return self._set_point(throttle, rates)

    def _arm(self) -> bytes:
        return self._command(mav.MAV_CMD_COMPONENT_ARM_DISARM, 1) if self._wants_arming else b""

    def _cut(self) -> bytes:
        self._standby_throttle, self._wants_arming = 0.0, False
        return self._command(mav.MAV_CMD_COMPONENT_ARM_DISARM, 0, _EVEN_IN_FLIGHT)

    def _hand_back(self) -> bytes:
        assert self._autopilot is not None
        self._standby_throttle = math.nan
        mode = self._pilot_mode >> self._autopilot.mode_shift
        return self._command(mav.MAV_CMD_DO_SET_MODE, mav.MAV_MODE_FLAG_CUSTOM_MODE_ENABLED, mode)

    def _set_point(self, throttle: float, rates: Sequence[float]) -> bytes:
        rates, is_held = (rates[0], -rates[1], -rates[2]), rates is NO_RATES
        if self._autopilot and not is_held:
            rates = self._autopilot.rates_to_send(rates, self._newest, self._parameters)
        roll, pitch, yaw = rates
        milliseconds = max(self._nanoseconds, 0) // 1_000_000 % (1 << 32)
        return self._codec.pack(
            mav.MAVLink_set_attitude_target_message(
                milliseconds,
                *self._target,
                _RATES_ONLY,
                [1, 0, 0, 0],
                roll,
                pitch,
                yaw,
                throttle,
            )
        )

    def _command(self, command: int, first: float, second: float = 0.0) -> bytes:
        message = mav.MAVLink_command_long_message(
            *self._target, command, 0, first, second, 0, 0, 0, 0, 0
        )
        return self._codec.pack(message)
