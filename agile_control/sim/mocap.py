"""The simulated motion capture."""

import math
from collections import deque
from collections.abc import Iterator, Mapping
from functools import cache

import casadi
import numpy as np
from casadi import SX

from agile_control.config.schema import Config
from agile_control.core.codegen import Kernel, function
from agile_control.core.messages import Array, Pose
from agile_control.core.model import quaternion
from agile_control.estimation.sensors.mounting import Mounting
from agile_control.sim.lab.build import lab_part, mocap_rate
from agile_control.sim.lab.radio import Radio
from agile_control.sim.plant import MOTION, Plant

OTHER_BODY_DIRECTION = np.array([1.0, 1.0, 0.0]) / math.sqrt(2)
CARRIED_AT = 1.0  # m, both the height and the radius of a moving body's circle


@cache
def mocap_function() -> casadi.Function:
    """The pose that the mocap saw a part of a tick `ago`."""
    mount, motion = Mounting(), SX.sym("motion", MOTION.size)
    ago, errors = SX.sym("ago"), SX.sym("errors", 6)
    position = motion[MOTION.position] - motion[MOTION.velocity] * ago
    position += motion[MOTION.acceleration] * ago**2 / 2
    turn = -motion[MOTION.body_rate] * ago + motion[MOTION.angular_acceleration] * ago**2 / 2
    attitude = quaternion.multiply(motion[MOTION.attitude], quaternion.from_rotation_vector(turn))
    position += quaternion.rotate(attitude, mount.marker_position) + errors[:3]
    for rotation in (quaternion.from_rotation_vector(errors[3:]), mount.marker_rotation):
        attitude = quaternion.multiply(attitude, rotation)
    outputs = {
        "position": quaternion.unrotate(mount.mocap_rotation, position) / mount.mocap_scale,
        "attitude": quaternion.multiply(quaternion.conjugate(mount.mocap_rotation), attitude),
    }
    inputs = {"motion": motion, "ago": ago, "errors": errors, "mounting": mount.vector}
    return function("mocap_sensor", inputs, outputs)


class Mocap:
    """Captures poses, and holds each until it arrives. `errors` gives each one's noise."""

    def __init__(
        self, config: Config, plant: Plant, mounting: Array, errors: Iterator[Array], seed: int
    ) -> None:
        self._settings, self._rate, self._errors = config.sensors, mocap_rate(config), errors
        self._stamps: str = config.sensors.mocap_stamps
        self._radio = None
        if lab := lab_part(config, "mocap"):
            self._radio = Radio(lab, seed)
            self._stamps = lab.stamps if self._stamps == "capture" else self._stamps
        self._motion, self._home = plant.motion, plant.motion[MOTION.position] * [1, 1, 0]
        kernel = Kernel(mocap_function(), mounting=mounting)
        self._see = kernel.taking("motion", "ago", "errors", giving="position attitude")
        self._frame, self._last_arrival = -1, -math.inf
        self._in_transit: deque[tuple[float, Pose]] = deque()

    def poses(self, stamp: float, faults: Mapping[str, float]) -> list[Pose]:
        """The poses that arrive in this tick, under the faults in force and their values."""
        newest, in_transit = int(stamp * self._rate + 1e-6), self._in_transit
        if self._frame < 0:
            self._frame = newest - 1
        while self._frame < newest:
            self._frame += 1
            self._capture(self._frame / self._rate, stamp, faults)
        arrived = []
        while in_transit and in_transit[0][0] <= stamp + 1e-9:
            arrived.append(in_transit.popleft()[1])
        return arrived

    def _capture(self, time: float, now: float, faults: Mapping[str, float]) -> None:
        settings, radio = self._settings, self._radio
        delay = radio.delay(time, math.hypot(*self._motion[MOTION.body_rate])) if radio else 0.0
        if delay is None:
            return
        motion, stamps = self._motion, self._stamps
        if faults:
            motion = self._body_seen(time, faults)
            delay += faults.get("mocap-late", 0.0) + faults.get("mocap-backlog", 0.0)
            if stamps != "none" and faults.keys() & {"mocap-late", "mocap-backlog"}:
                stamps = "arrival" if "mocap-late" in faults else "capture"
        position, attitude = self._see(motion, now - time, next(self._errors))
        attitude = radio.tracked(time, attitude) if radio else attitude
        # Poses stay in order, and those that bunch up are read one after another.
        arrival = max(time + settings.mocap_latency + delay, self._last_arrival + 1e-4)
        self._last_arrival = arrival
        stamp = (time if stamps == "capture" else arrival) + settings.mocap_clock_offset
        stamp = 0.0 if stamps == "none" else round(stamp * 1e9) / 1e9
        self._in_transit.append((arrival, Pose(stamp, position, attitude)))

    def _body_seen(self, time: float, faults: Mapping[str, float]) -> Array:
        if "mocap-wrong-body" in faults:
            away = faults["mocap-wrong-body"] * OTHER_BODY_DIRECTION
        elif "mocap-moving-body" in faults:
            angle = faults["mocap-moving-body"] / CARRIED_AT * time
            away = CARRIED_AT * np.array([math.cos(angle), math.sin(angle), 1])
        else:
            return self._motion
        return MOTION.pack(position=self._home + away, attitude=(1, 0, 0, 0))
