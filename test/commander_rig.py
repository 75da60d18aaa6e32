"""A simulated vehicle for the commander's tests."""

import math

import numpy as np

from agile_control.config import load_config
from agile_control.core.messages import topics
from agile_control.core.messages.request import Request
from agile_control.reference import load_trajectory
from agile_control.sim.faults import parse_fault
from agile_control.sim.world import World
from agile_control.stages import AS_IN_REAL_TIME, Pipeline

CIRCLE = "ellipse:plane=horizontal,v=8,a=16,n=1"


def config_with(files=(), **keys):
    """DFBC, since it is quick. `a__b` stands for the key `a.b`."""
    overrides = {name.replace("__", "."): value for name, value in keys.items()}
    return load_config(files=files, overrides={"controller": "dfbc", **overrides})


def circle(config, duration=2.0, spec=CIRCLE):
    return load_trajectory(spec, config, duration=duration)


class Rig(Pipeline):
    """The stages, wired as separate processes are: each can be stopped or replaced.

    The inner loop runs on the state and command of the sample before, as it does in real time.
    """

    def __init__(self, config, faults=()):
        super().__init__(config, table=AS_IN_REAL_TIME)
        self.world = World(config, 1, [parse_fault(text) for text in faults])
        self.plant = self.world.plant
        self.positions, self.references = [], []

    @property
    def mode(self):
        return self.status.mode

    def tick(self):
        world = self.world
        for pose in world.poses():
            self.deliver(topics.POSE, pose)
        speeds = super().tick(world.sensors).speeds
        if command := self.newest.get(topics.THRUST_COMMAND):
            self.references.append(command.reference_position.copy())
        self.positions.append(self.plant.position.copy())
        world.step(speeds)

    def run(self, seconds):
        end = self.world.stamp + seconds
        while self.world.stamp < end:
            self.tick()
        return self

    def run_until(self, mode, limit=40.0):
        end = self.world.stamp + limit
        while self.mode != mode:
            assert self.world.stamp < end, f"still in {self.mode}: {self.controller.events}"
            self.run(0.02)
        return self

    def ask(self, request, **fields):
        return self.controller.request(
            Request(request, **fields) if isinstance(request, str) else request
        )

    def insist(self, request, **fields):
        reply = self.ask(request, **fields)
        assert reply.accepted, reply.reason
        return self

    def armed(self):
        return self.run(1.0).insist("arm").run(0.01)

    def hovering(self):
        return self.armed().insist("takeoff").run_until("hover").forget()

    def start_faults(self):
        self.world.start_faults(self.world.stamp)
        return self

    @property
    def status(self):
        return self.inner.status() or self.controller.status()

    def forget(self):
        self.positions.clear()
        self.references.clear()
        return self

    def distance_to(self, point):
        return math.dist(self.plant.position, point)

    def peak_reference_acceleration(self):
        """A jump of a centimetre in the reference would show as 100 m/s^2."""
        path = np.array(self.references[::5])
        return np.linalg.norm(np.diff(path, 2, axis=0), axis=1).max() * 100**2
