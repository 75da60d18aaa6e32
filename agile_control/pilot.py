"""The flight stages in a row, for simulators and studies."""

import math
from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from agile_control.commander import configure_request, follow_request
from agile_control.config import Config
from agile_control.control import loading
from agile_control.control.plan import Plan
from agile_control.core.messages import Array, Pose, RotorCommand, Sensors, State, topics
from agile_control.core.messages.request import Reply, Request
from agile_control.core.messages.status import Event, Status
from agile_control.errors import InputError
from agile_control.logs.pilot_recording import Destination, PilotRecording
from agile_control.reference import Trajectory
from agile_control.stages import STAGES, WITH_EXTERNAL_STATE, Pipeline


class Pilot(Pipeline):
    """The whole flight code, called directly. It reads no clock: time is what you pass in.

    With `airborne` it hovers at the first pose that it sees; otherwise it starts disarmed. With
    `external_state` it takes `on_state` in place of poses and its own filter. With `record`, it
    writes a bag into that folder until it is closed. A command that cannot be carried out raises
    `InputError` with the reason, and changes nothing.
    """

    def __init__(
        self,
        config: Config,
        airborne: bool = False,
        external_state: bool = False,
        record: Destination | PilotRecording | None = None,
    ) -> None:
        loading.load(config.controller)
        super().__init__(config, airborne, WITH_EXTERNAL_STATE if external_state else STAGES)
        self.thrust_command = self.controller.command
        self.rotor_command = self.inner.output
        self._external_state, self._top_speed = external_state, config.vehicle.speed_max
        self._pose, self._given, self._sensors = Pose(), State(), Sensors()
        if record is not None and not isinstance(record, PilotRecording):
            record = PilotRecording(record, config, airborne, external_state)
        self._recording = record

    def __enter__(self) -> "Pilot":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Finish the recording, if there is one. Later steps are not recorded."""
        recording, self._recording = self._recording, None
        if recording:
            recording.on_status(self.status(), self.events)
            recording.close()

    @property
    def config(self) -> Config:
        """The configuration in force."""
        return self.controller.config

    @property
    def state(self) -> State:
        """The estimate of the last step."""
        return self.newest.get(topics.STATE) or State()

    @property
    def mode(self) -> str:
        """The flight mode, such as "hover" or "track"."""
        backup = self.inner.status()
        return self.controller.mode if backup is None else backup.mode

    @property
    def events(self) -> list[Event]:
        """Every change of mode and every fault so far."""
        if self.inner.events:
            return sorted(self.controller.events + self.inner.events, key=lambda e: e.stamp)
        return self.controller.events

    @property
    def track_start(self) -> float:
        """When the newest trajectory's zero is flown [s]; NaN if there is none."""
        return self.controller.track_start

    def status(self) -> Status:
        """Where the flight stands."""
        return self.inner.status() or self.controller.status()

    def on_pose(self, stamp: float, position: ArrayLike, quaternion_wxyz: ArrayLike) -> None:
        """Take one motion-capture sample."""
        if self._external_state:
            raise InputError("this Pilot has external_state=True: call on_state, not on_pose")
        self._take(topics.POSE, self._pose, stamp, position, quaternion_wxyz)

    def on_state(
        self, stamp: float, position: ArrayLike, quaternion_wxyz: ArrayLike, velocity: ArrayLike
    ) -> None:
        """Take the state from an estimator of your own. The velocity is in the world frame."""
        if not self._external_state:
            raise InputError("on_state needs a Pilot made with external_state=True")
        _copy(self._given.velocity, velocity, "velocity")
        self._given.time = self._given.valid_at = float(stamp)
        self._take(topics.EXTERNAL_STATE, self._given, stamp, position, quaternion_wxyz)

    def step(
        self,
        t: float,
        accel: ArrayLike,
        gyro: ArrayLike,
        rotor_speeds: ArrayLike,
        voltage: float = math.nan,
    ) -> Array:
        """Answer one IMU sample with four rotor speeds [rad/s], in an array that is yours."""
        sensors = self._sensors
        sensors.stamp, sensors.voltage = float(t), voltage
        _copy(sensors.accel, accel, "accel")
        _copy(sensors.gyro, gyro, "gyro")
        _copy(sensors.rotor_speeds, rotor_speeds, "rotor_speeds")
        # With no rotor speeds, this tells the estimator that the vehicle is under power.
        sensors.throttle = sum(self.rotor_command.speeds.tolist()) / (4 * self._top_speed)
        return self.tick(sensors).speeds.copy()

    def tick(self, sensors: Sensors) -> RotorCommand:
        """`step` on messages. The answer is reused on the next tick."""
        rotor_command = Pipeline.tick(self, sensors)
        if self._recording and self._recording.on_tick(self.newest):
            self._recording.on_status(self.status(), self.events)
        if self.inner.events and self.thrust_command.armed and self.controller:
            self._leave_to_the_backup()
        return rotor_command

    def request(self, request: Request, plan: Plan | None = None) -> Reply:
        """Pass a request to the commander. A refusal is returned, not raised."""
        backup = self.inner.status()
        if backup is not None and backup.armed and request.action not in ("kill", "stand-down"):
            return Reply(False, backup.reason)
        reply = self.controller.request(request, plan)
        if self._recording:
            self._recording.write(topics.REQUESTS, request)
        if reply.accepted and request.action == "configure":
            for stage in self.table:
                if method := stage.calls.get("configure"):
                    getattr(getattr(self, stage.name), method)(self.config)
                    if self._recording:
                        self._recording.on_call(stage.name, "configure", config=self.config)
        return reply

    def arm(self) -> None:
        """Start the rotors at idle."""
        self._insist(Request("arm"))

    def takeoff(self) -> None:
        """Climb by `safety.takeoff_height` and hover."""
        self._insist(Request("takeoff"))

    def follow(
        self, trajectory: Trajectory, start_time: float | None = None, plan: Plan | None = None
    ) -> None:
        """Lead in, track, brake and hover. `start_time` [s] is when its own zero is flown."""
        if not isinstance(trajectory, Trajectory):
            raise InputError(f"follow takes the result of load_trajectory, not {trajectory!r:.80}")
        self._insist(follow_request(trajectory, start_time), plan)

    def go_to(self, position: ArrayLike, heading: float | None = None) -> None:
        """Fly smoothly to a point [m], and turn to a heading [rad] if one is given."""
        request = Request("go-to", heading=math.nan if heading is None else float(heading))
        _copy(request.position, position, "position")
        self._insist(request)

    def set_point(
        self,
        position: ArrayLike,
        velocity: ArrayLike | None = None,
        acceleration: ArrayLike | None = None,
        heading: float | None = None,
    ) -> None:
        """One sample of a planner's stream, in the world frame. It holds at the next `step`."""
        request = Request("set-point", heading=math.nan if heading is None else float(heading))
        request.start_time = self.state.stamp + 1 / self.config.sample_rate
        _copy(request.position, position, "position")
        for name, values in (("velocity", velocity), ("acceleration", acceleration)):
            if values is not None:
                _copy(getattr(request, name), values, name)
        self._insist(request)

    def resume(self) -> None:
        """Let a stream that was overruled fly again, or take the vehicle from the safety pilot."""
        self._insist(Request("resume"))

    def hover(self) -> None:
        """Brake and hover."""
        self._insist(Request("hover"))

    def land(self) -> None:
        """Brake, land and disarm."""
        self._insist(Request("land"))

    def kill(self) -> None:
        """Stop the rotors for good."""
        self._insist(Request("kill"))

    def configure(self, settings: Mapping[str, Any]) -> None:
        """Change configuration keys, given as dotted names."""
        if "controller" in settings:
            loading.load(self.config.updated(settings).controller)
        self._insist(configure_request(settings))

    def _leave_to_the_backup(self) -> None:
        """A controller that went on would judge a flight that is not its own, and might cut it."""
        if self.controller.mode != "disarmed" and (backup := self.inner.status()) and backup.armed:
            self.request(Request("stand-down"))

    def _take(
        self, topic: str, pose: Pose | State, stamp: float, position: ArrayLike, attitude: ArrayLike
    ) -> None:
        pose.stamp = float(stamp)
        _copy(pose.position, position, "position")
        _copy(pose.attitude, attitude, "quaternion_wxyz")
        self.deliver(topic, pose)
        if self._recording:
            self._recording.write(topic, pose)

    def _insist(self, request: Request, plan: Plan | None = None) -> None:
        reply = self.request(request, plan)
        if not reply.accepted:
            raise InputError(f"{request.action} was refused: {reply.reason}")


def _copy(target: Array, values: Any, name: str) -> None:
    try:
        # NumPy would spread a single number over the whole array.
        if len(values) == len(target):
            target[...] = values
            return
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be {len(target)} numbers, not {values!r}")
