"""The simulated motion capture."""

import math
from collections import deque
from collections.abc import Iterator, Mapping

import casadi
import numpy as np
from casadi import SX

from agile_control.config.schema import Config
from agile_control.core.codegen import Kernel, function, recipe
from agile_control.core.messages import Array, Pose
from agile_control.core.model import quaternion
from agile_control.core.model.layout import Layout
from agile_control.estimation.sensors.mounting import Mounting
from agile_control.sim.lab.build import lab_part, mocap_rate
from agile_control.sim.lab.radio import Radio
from agile_control.sim.plant import MOTION, Plant

OTHER_BODY_DIRECTION = np.array([1.0, 1.0, 0.0]) / math.sqrt(2)
CARRIED_AT = 1.0  # m, both the height and the radius of a moving body's circle
DRIFT = Layout(position=3, heading=1)  # m and rad


@recipe
def mocap_function() -> casadi.Function:
    """The pose that the mocap saw a part of a tick `ago`."""
    mount, motion = Mounting(), SX.sym("motion", MOTION.size)
    ago, errors = SX.sym("ago"), SX.sym("errors", 6)
    position = motion[MOTION.position] - motion[MOTION.velocity] * ago
    position += motion[MOTION.acceleration] * ago**2 / 2
    turn = -motion[MOTION.body_rate] * ago + motion[MOTION.angular_acceleration] * ago**2 / 2
    attitude = quaternion.multiply(motion[MOTION.attitude], quaternion.from_rotation_vector(turn))
    position += quaternion.rotate(attitude, mount.marker_position) + errors[:3]
    # Odometry turns each step by the error of its heading.
    drift, before = SX.sym("drift", DRIFT.size), SX.sym("before", 3)
    astray, steps = quaternion.from_heading(drift[DRIFT.heading]), SX.sym("steps", DRIFT.size)
    step = motion[MOTION.position] - before
    walked = drift + steps + DRIFT.join(position=quaternion.rotate(astray, step) - step)
    position += walked[DRIFT.position]
    attitude = quaternion.multiply(astray, attitude)
    for rotation in (quaternion.from_rotation_vector(errors[3:]), mount.marker_rotation):
        attitude = quaternion.multiply(attitude, rotation)
    outputs = {
        "position": quaternion.unrotate(mount.mocap_rotation, position) / mount.mocap_scale,
        "attitude": quaternion.multiply(quaternion.conjugate(mount.mocap_rotation), attitude),
        "next_drift": walked,
        "next_before": motion[MOTION.position],
    }
    inputs = {"motion": motion, "ago": ago, "errors": errors, "mounting": mount.vector}
    inputs |= {"drift": drift, "before": before, "steps": steps}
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
        heading = math.radians(self._settings.heading_drift_deg)
        walk = DRIFT.pack(position=self._settings.position_drift, heading=heading)
        self._walk = walk / math.sqrt(self._rate) if walk.any() else None
        self._steps, self._random = kernel["steps"], np.random.default_rng([seed, *b"drift"])
        self._first_time = math.nan
        self._frame, self._last_arrival = -1, -math.inf
        self._in_transit: deque[tuple[float, Pose]] = deque()

    def poses(self, stamp: float, faults: Mapping[str, float]) -> list[Pose]:
        """The poses that arrive in this tick, under the faults in force and their values."""
        newest, in_transit = int(stamp * self._rate + 1e-6), self._in_transit
        if self._frame < 0:
            self._frame, self._first_time = newest - 1, stamp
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
        if self._walk is not None:
            self._steps[:] = self._walk * self._random.standard_normal(DRIFT.size)
        position, attitude = self._see(motion, now - time, next(self._errors))
        attitude = radio.tracked(time, attitude) if radio else attitude
        # Poses stay in order, and those that bunch up are read one after another.
        arrival = max(time + settings.mocap_latency + delay, self._last_arrival + 1e-4)
        self._last_arrival = arrival
        stamp = (time if stamps == "capture" else arrival) + settings.mocap_clock_offset
        stamp += settings.mocap_clock_gain * (time - self._first_time)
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
