"""Whether this computer runs the flight code within its periods."""

import gc
import math
import time
from collections.abc import Iterator, Sequence

import numpy as np

from agile_control.cli.preflight import Finding, Verdict, judge
from agile_control.config.link import LinkConfig
from agile_control.config.schema import Config
from agile_control.control import loading
from agile_control.core.model import GRAVITY
from agile_control.errors import InputError, SetupError
from agile_control.pilot import Pilot
from agile_control.reference.builtin.ellipse import ellipse
from agile_control.sim.lockstep import state_on_reference
from agile_control.sim.world import World

_DURATION = 4.0  # s of simulated flight
_RADIUS = 3.0  # m
_LOAD = 0.7  # share of the level acceleration that full thrust would give
_ROOM = 0.5  # share of a period that the flight code may take, leaving the rest to ROS
_FASTER = "fix the CPU governor, stop other programs, or "


def check_controllers(config: Config) -> Iterator[Finding]:
    """Time both controllers, and a user's. One that the configuration does not need only warns."""
    try:
        if loading.is_users(config.controller):
            yield check_users_controller(config)
        _, ticks, _ = fly_circle(config.updated({"controller": "dfbc"}))
        yield fits("DFBC tick", ticks, 1 / config.sample_rate, "fail", "lower sample_rate")
        _, _, solves = fly_circle(config.updated({"controller": "nmpc"}))
    except SetupError as error:
        yield Finding("controllers", "fail", "they cannot be built", str(error))
        return
    period = min(1 / config.nmpc.rate, config.realtime.solve_deadline)
    late: Verdict = "fail" if config.controller == "nmpc" else "warn"
    yield fits("NMPC step", solves, period, late, "lower nmpc.steps, or fly with --controller dfbc")


def check_users_controller(config: Config) -> Finding:
    """It must load, fly the circle without DFBC having to step in, and keep to the period."""
    name = "your controller"
    try:
        loading.load(config.controller)
        pilot, ticks, solves = fly_circle(config)
    except InputError as error:
        return Finding(name, "fail", f"{config.controller} cannot be started", str(error))
    if pilot.thrust_command.fallback:
        why = next((event.reason for event in pilot.events if "DFBC" in event.reason), "")
        return Finding(name, "fail", "DFBC had to take over", why or "fly `agile-control sim`")
    return fits(name, ticks + solves, 1 / config.sample_rate, "fail", "make `update` quicker")


def fits(name: str, times: Sequence[float], period: float, late: Verdict, fix: str) -> Finding:
    """Judge the 99th percentile of some times [s] against their period."""
    if not times:
        return Finding(name, late, "it never ran", "fly `agile-control sim` to see why")
    median, p99 = np.percentile(times, [50, 99])
    return judge(
        name,
        f"median {1e3 * median:.3f} ms, p99 {1e3 * p99:.3f} ms, of {1e3 * period:g} ms",
        (p99 > period, late, _FASTER + fix),
        (p99 > _ROOM * period, "warn", f"little is left for ROS: {_FASTER}{fix}"),
    )


def fly_circle(config: Config) -> tuple[Pilot, list[float], list[float]]:
    """The pilot that has flown a fast circle, and its ticks' times [s] without and with a solve."""
    unfenced = {"safety.fence_min": None, "safety.fence_max": None, "safety.fence_required": False}
    # The rotor speeds go straight to the plant, whatever the board.
    config = config.updated(unfenced | {"link.protocol": LinkConfig().protocol})
    vehicle = config.vehicle
    acceleration = _LOAD * GRAVITY * math.sqrt((vehicle.thrust_max / vehicle.hover_thrust) ** 2 - 1)
    circle = ellipse("horizontal", math.sqrt(acceleration * _RADIUS), acceleration, 1.0, _DURATION)
    world = World(config, 0, start=state_on_reference(circle, config))
    pilot = Pilot(config, airborne=True)
    pilot.follow(circle, start_time=world.stamp)
    plain: list[float] = []
    solving: list[float] = []
    gc.disable()  # as the nodes do
    try:
        for _ in range(round(_DURATION * config.sample_rate)):
            poses = world.poses()
            began = time.perf_counter()
            for pose in poses:
                pilot.estimator.on_pose(pose)
            speeds = pilot.tick(world.sensors).speeds
            taken = time.perf_counter() - began
            (solving if pilot.thrust_command.solve_time else plain).append(taken)
            world.step(speeds)
    finally:
        gc.enable()
    return pilot, plain, solving
