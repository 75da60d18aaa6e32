"""The driver that flies PX4 or ArduPilot by SET_ATTITUDE_TARGET."""

import math
from collections import deque
from collections.abc import Sequence

from pymavlink.dialects.v20 import common as mav

from agile_control.boards.mavlink import frames
from agile_control.boards.mavlink.ardupilot import ArduPilot
from agile_control.boards.mavlink.autopilot import Autopilot
from agile_control.boards.mavlink.clock import BoardClock
from agile_control.boards.mavlink.frames import KINDS, Message
from agile_control.boards.mavlink.px4 import Px4
from agile_control.boards.mavlink.samples import EvenSamples
from agile_control.boards.objections import Objection
from agile_control.boards.rate_driver import NO_RATES, NO_SPEEDS, RateDriver
from agile_control.config.schema import Config
from agile_control.core.messages import Sensors
from agile_control.core.messages.sensors import RADIO_KILL, RADIO_PILOT, RADIO_STACK

_AUTOPILOTS = {mav.MAV_AUTOPILOT_PX4: Px4, mav.MAV_AUTOPILOT_ARDUPILOTMEGA: ArduPilot}
_WANTED = (
    *("HEARTBEAT", "SYS_STATUS", "VFR_HUD", "TIMESYNC", "PARAM_VALUE", "COMMAND_ACK", "STATUSTEXT"),
    *(Px4.imu_message, ArduPilot.imu_message, *ArduPilot.other_streams, *ArduPilot.quick_streams),
)
_POLL_PERIOD = 0.01  # s
# In polls. PX4 streams its heartbeat only once a second, but sends one whenever it is asked.
_STATUS_EVERY, _REQUEST_EVERY, _HEARTBEAT_EVERY = 4, 10, 100
_GRACE = 25  # polls for which the autopilot may wait in our mode with nobody flying it
_SLOW_STREAM_PERIOD, _QUICK_STREAM_PERIOD = 0.05, 0.01  # s
_SLOW_IMU = 0.004  # s, asked for until the parameters tell what the board can give
_PARAMETER_PATIENCE = 300  # polls, after which a parameter is taken not to exist
_RESTARTED = 5  # samples in a row whose stamps do not fit
_STATUS_PATIENCE = 1.5  # s
_FRESH = 0.25  # s; by an older heartbeat, the pilot may since have changed the mode
_MOST_TEXTS, _LONGEST_TEXT = 32, 200
_ARM_DISARM = mav.MAV_CMD_COMPONENT_ARM_DISARM


class MavlinkDriver(RateDriver):
    """The pilot's mode switch hands the vehicle over. The driver arms it, but never takes it."""

    bytes_per_sample = 90  # HIGHRES_IMU, and a share of the rest
    slow_fix = "stop the port's other streams, and on PX4 set its MAV_n_RATE to 0"
    _autopilot: Autopilot  # once there is an `identity`

    def __init__(self, config: Config, armed: bool, host_time: bool) -> None:
        super().__init__(config, armed, host_time)
        self._codec = frames.Codec(1, mav.MAV_COMP_ID_ONBOARD_COMPUTER, *_WANTED)
        self._clock, self._samples = BoardClock(host_time), EvenSamples(self._period)
        self._polls = self._polls_asking = self._polls_unattended = self._odd_stamps = 0
        self._is_judged = self._wants_arming = self._was_refused = self._has_receiver = False
        self._imu_period, self._imu_delay = max(self._period, _SLOW_IMU), 0.0  # s
        self._heard = math.inf  # s, the last heartbeat
        self._standby_throttle = math.nan  # what is streamed when we do not fly; NaN for nothing
        self._texts: dict[int | str, str] = {}  # said since we asked to arm, by their id if any

    def receive(self, data: bytes, now: float) -> list[Sensors]:
        samples: list[Sensors] = []
        missed, has_begun = self._codec.missed, self.counters.samples > 0
        for message in self._codec.feed(data):
            if message.get_srcComponent() != frames.AUTOPILOT:
                continue
            if not self.identity and message.msgname == "HEARTBEAT":
                self._meet(message)
            if not self.identity or message.get_srcSystem() != self._codec.autopilot:
                continue
            if message.msgname == self._autopilot.imu_message:
                samples += self._read_imu(message, now)
            else:
                self._read(message, now)
        # Not by gaps in the stamps: a board that skips a sample has no fault in its wiring.
        self.counters.samples_lost += (self._codec.missed - missed) * has_begun
        self.counters.damaged_frames = self._codec.damaged
        return samples

    def _meet(self, heartbeat: Message) -> None:
        if heartbeat.autopilot not in _AUTOPILOTS:
            self._object([Objection("the autopilot is unknown", "use PX4 or ArduPilot")])
            return
        self._autopilot = autopilot = _AUTOPILOTS[heartbeat.autopilot]()
        self.identity, self.settings_file = autopilot.name, autopilot.settings_file
        self._names = deque("|".join(autopilot.required).split("|"))  # the first was asked last
        self._pilot_mode, self._polls = autopilot.altitude_mode, 0
        self._codec.join(heartbeat.get_srcSystem())

    def _read_imu(self, message: Message, now: float) -> list[Sensors]:
        board_time, clock = message.time_usec / 1e6, self._clock
        self._odd_stamps = 0 if clock.is_plausible(board_time, now) else self._odd_stamps + 1
        if self._odd_stamps == _RESTARTED:
            self.counters.clock_steps += 1
            clock.restart()
            self._autopilot.parameters.clear()
            self.is_ready, self._polls_asking = False, 0
        if not self.is_ready or self._odd_stamps or board_time == clock.last:
            return []
        stamp = clock.stamp(board_time, self._imu_delay)
        ticks = self._samples.add(stamp, self._autopilot.imu(message), self._imu_period)
        return [self._take(*tick, NO_SPEEDS) for tick in ticks]

    def _read(self, message: Message, now: float) -> None:
        autopilot = self._autopilot
        autopilot.newest[message.msgname] = message
        match message.msgname:
            case "HEARTBEAT":
                self._heard = now
                self._read_switches(message)
            case "RC_CHANNELS" | "SERVO_OUTPUT_RAW":
                self._read_switches(autopilot.newest["HEARTBEAT"])
            case "SYS_STATUS":
                millivolts = message.voltage_battery
                self._voltage = millivolts / 1000 if 0 < millivolts < 0xFFFF else math.nan
                sound = message.onboard_control_sensors_present
                sound &= message.onboard_control_sensors_health
                self._has_receiver = bool(sound & mav.MAV_SYS_STATUS_SENSOR_RC_RECEIVER)
            case "VFR_HUD":
                self._pilot_throttle = min(message.throttle / 100, 1.0)
            case "TIMESYNC" if message.tc1:
                trip = self._clock.exchange(message.ts1 / 1e9, message.tc1 / 1e9, now)
                self.counters.round_trip = trip
            case "PARAM_VALUE" if (name := message.param_id) in self._names:
                value = autopilot.parameter(message)
                if math.isfinite(value) and value != autopilot.parameters.get(name):
                    autopilot.parameters[name], self._is_judged = value, False
            case "STATUSTEXT" if message.severity <= mav.MAV_SEVERITY_WARNING:
                self._read_text(message)
            case "COMMAND_ACK" if self._wants_arming and message.command == _ARM_DISARM:
                self._was_refused = bool(message.result)
        if self._was_refused:  # its reasons may follow the refusal
            said = dict.fromkeys(filter(None, self._texts.values()))
            why = "; ".join(said) or "see its ground station"
            self.board_problem = f"{self.identity} refused to arm: {why}"

    def _read_text(self, message: Message) -> None:
        """A long text comes in chunks that share an id."""
        text, texts = "".join(filter(str.isprintable, message.text)), self._texts
        if not message.chunk_seq and len(texts) < _MOST_TEXTS:
            texts[message.id or text] = text
        elif message.chunk_seq and message.id in texts:
            texts[message.id] = (texts[message.id] + text)[:_LONGEST_TEXT]

    def _read_switches(self, heartbeat: Message) -> None:
        autopilot, mode = self._autopilot, heartbeat.custom_mode
        handed_over = RADIO_STACK if mode in autopilot.our_modes else RADIO_PILOT
        self._switches = RADIO_KILL if autopilot.is_killed() else handed_over
        self._board_armed = frames.is_armed(heartbeat)
        if mode in autopilot.pilot_modes:
            self._pilot_mode = mode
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
        self.next_poll, polls, data = now + _POLL_PERIOD, self._polls, b""
        self._polls += 1
        is_due, is_heartbeat_due = polls % _REQUEST_EVERY == 0, polls % _HEARTBEAT_EVERY == 0
        if is_heartbeat_due or (is_due and not self._board_armed):
            data += self._own_heartbeats()
        if not self.identity:
            return data
        self._hindrance = self._hindrance_at(now)
        if polls % _STATUS_EVERY == 0:
            data += self._codec.command(mav.MAV_CMD_REQUEST_MESSAGE, KINDS["HEARTBEAT"].id)
        if is_due or not self._clock.is_set:
            data += self._codec.pack("TIMESYNC", ts1=round(now * 1e9))
        if self._is_flying:
            self._polls_unattended = 0
            return data + self._arm() if is_due else data
        if is_heartbeat_due:
            data += self._ask_for_streams()
        return data + self._ask_for_parameters(is_due) + self._stand_by(is_due, polls % 2 == 0)

    def _hindrance_at(self, now: float) -> str:
        autopilot = self._autopilot
        for name in (*autopilot.other_streams, *autopilot.quick_streams):
            if self.is_ready and not self._board_armed and name not in autopilot.newest:
                return f"the autopilot sends no {name}"
        if self._samples.is_too_slow and not self._board_armed:
            return f"the autopilot sends too few IMU samples: {self.slow_fix}"
        if now - self._heard > _STATUS_PATIENCE:
            return "the autopilot does not say which mode it is in"
        # In the air, a lost radio is left to the autopilot's own failsafe.
        if self.is_ready and not (self._has_receiver or (self._is_flying and self._has_lifted)):
            return "the autopilot hears no radio, so nobody could kill it: switch the radio on"
        return ""

    def _own_heartbeats(self) -> bytes:
        """PX4 sends its texts only to a ground station, so be one unless a failsafe rests on it."""
        kinds = [mav.MAV_TYPE_ONBOARD_CONTROLLER]
        if self.identity and self._autopilot.parameters.get("NAV_DLL_ACT") == 0:
            kinds.append(mav.MAV_TYPE_GCS)
        rest = {"autopilot": mav.MAV_AUTOPILOT_INVALID, "system_status": mav.MAV_STATE_ACTIVE}
        return b"".join(self._codec.pack("HEARTBEAT", type=kind, **rest) for kind in kinds)

    def _ask_for_streams(self) -> bytes:
        autopilot, interval = self._autopilot, mav.MAV_CMD_SET_MESSAGE_INTERVAL
        slow = ("SYS_STATUS", "VFR_HUD", *autopilot.other_streams)
        periods = {autopilot.imu_message: self._imu_period}
        periods |= dict.fromkeys(slow, _SLOW_STREAM_PERIOD)
        periods |= dict.fromkeys(autopilot.quick_streams, _QUICK_STREAM_PERIOD)
        return b"".join(
            self._codec.command(interval, KINDS[name].id, round(period * 1e6))
            for name, period in periods.items()
        )

    def _ask_for_parameters(self, is_due: bool) -> bytes:
        """Quickly until all are known, and then slowly in turn, since a user may change them."""
        self._polls_asking += self._clock.is_set
        is_read = self._polls_asking > _PARAMETER_PATIENCE or not self._autopilot.missing
        if is_read and self._clock.is_set and not (self._is_judged and self.is_ready):
            self._judge(self._autopilot)
            return self._ask_for_streams()
        if is_read and not is_due:
            return b""
        self._names.rotate(-1)
        while not is_read and self._names[0] in self._autopilot.parameters:
            self._names.rotate(-1)
        name = self._names[0].encode()
        return self._codec.pack("PARAM_REQUEST_READ", param_id=name, param_index=-1)

    def _judge(self, autopilot: Autopilot) -> None:
        self._is_judged = True
        if missing := ", ".join(autopilot.missing).replace("|", " or "):
            fix = "install a current release for a multicopter"
            self._set_up([Objection(f"{autopilot.name} does not tell {missing}", fix)], 0, 0)
            return
        period, self._imu_delay = autopilot.imu_timing()
        self._imu_period = max(self._period, period)
        self._set_up([*autopilot.objections(self._config)], *autopilot.throttle_curve())

    def _stand_by(self, is_due: bool, is_streamed: bool) -> bytes:
        """PX4 accepts Offboard only while set-points stream, so they do before we fly."""
        autopilot, heartbeat = self._autopilot, self._autopilot.newest["HEARTBEAT"]
        if self._refusal or not self.is_ready:
            return b""
        if self._is_cutting:
            return self._fly(0.0, NO_RATES) + (self._cut() if is_due else b"")
        if self._now - self._heard > _FRESH:
            return b""
        if heartbeat.system_status == mav.MAV_STATE_CRITICAL and not autopilot.failsafe_latches:
            # Selecting the mode that the pilot has fallen back to makes it last.
            is_pilots = heartbeat.custom_mode in autopilot.pilot_modes
            return self._hand_back() if is_pilots and is_due else b""
        is_unattended = self._board_armed and self._switches == RADIO_STACK
        self._polls_unattended = (self._polls_unattended + 1) * is_unattended
        if (overdue := self._polls_unattended - _GRACE) >= 0:
            return b"" if overdue % _REQUEST_EVERY else self._hand_back()
        if math.isnan(self._standby_throttle) or not is_streamed:
            return b""
        return self._fly(self._standby_throttle, NO_RATES)

    def _encode(self, stamp: float, values: Sequence[float] | None) -> bytes:
        if values is None or self._is_flying:
            return super()._encode(stamp, values)
        # Only at the start: if the autopilot disarms later, it has a reason.
        self._wants_arming, self._was_refused, self._texts = not self._board_armed, False, {}
        # PX4 tells of its failed checks and its radio only every 2 s, unless it is asked.
        check = self._codec.command(mav.MAV_CMD_RUN_PREARM_CHECKS) if self._wants_arming else b""
        return super()._encode(stamp, values) + check + self._arm()

    def _fly(self, throttle: float, rates: Sequence[float]) -> bytes:
        if not self._board_armed:
            throttle, rates = 0.0, NO_RATES
        down = (rates[0], -rates[1], -rates[2])
        roll, pitch, yaw = down if rates is NO_RATES else self._autopilot.rates_to_send(down)
        return self._codec.pack(
            "SET_ATTITUDE_TARGET",
            time_boot_ms=max(self._nanoseconds, 0) // 1_000_000 % (1 << 32),
            type_mask=mav.ATTITUDE_TARGET_TYPEMASK_ATTITUDE_IGNORE,
            q=(1, 0, 0, 0),
            body_roll_rate=roll,
            body_pitch_rate=pitch,
            body_yaw_rate=yaw,
            thrust=throttle,
        )

    def _arm(self) -> bytes:
        return self._codec.command(_ARM_DISARM, 1) if self._wants_arming else b""

    def _cut(self) -> bytes:
        self._standby_throttle, self._wants_arming = 0.0, False
        return self._codec.command(_ARM_DISARM, 0, frames.EVEN_IN_FLIGHT)

    def _hand_back(self) -> bytes:
        self._standby_throttle, mode = math.nan, self._pilot_mode >> self._autopilot.mode_shift
        custom = mav.MAV_MODE_FLAG_CUSTOM_MODE_ENABLED
        return self._codec.command(mav.MAV_CMD_DO_SET_MODE, custom, mode)
