"""The reference as a controller sees it: the plans ahead, from the time that its command acts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agile_control.control import derating
from agile_control.control.estimate import Estimate
from agile_control.control.plan import ROW, Segment, Timeline
from agile_control.core.codegen import Kernel
from agile_control.core.messages import Array


class Goal(NamedTuple):
    """The plan at one time, in SI units. Linear motion is in the world frame."""

    position: Array
    velocity: Array
    acceleration: Array
    jerk: Array
    attitude: Array  # wxyz, with drag allowed for
    body_rate: Array  # in the frame of that attitude
    body_acceleration: Array
    thrusts: Array  # of each rotor


class Reference:
    """`row` is the plan at `time`, and `offsets` lead from there to the derated path.

    `shortfall` is the share of its thrust that the vehicle lacks, which sets how far they lead.
    """

    def __init__(self) -> None:
        self.timeline, self.derated = Timeline(), Timeline("derated")
        self._ahead, self._may_derate = Timeline(), False
        self.time, self.row = 0.0, self.timeline.row
        self.shortfall, self.offsets = 0.0, np.zeros(derating.OFFSETS)
        blend = Kernel(derating.blend(), caution=np.ones(1), offsets=self.offsets)
        self._blend = blend.taking("row", "shortfall")

    def row_at(self, ahead: float) -> Array:
        """The plan's row this many seconds from now."""
        return self._ahead.at(self.time + ahead) if ahead and self.timeline.segments else self.row

    def at(self, ahead: float) -> Goal:
        """The plan this many seconds from now, in arrays that are yours."""
        row = self.row_at(ahead).copy()
        attitude = row[ROW.attitude]
        attitude /= np.sqrt(attitude @ attitude)
        return Goal(*(row[getattr(ROW, name)] for name in Goal._fields))

    def follow(self, segments: Sequence[Segment]) -> None:
        """Replace the plans."""
        for timeline in (self.timeline, self.derated, self._ahead):
            timeline.set(segments)
        self._may_derate = any(segment.plan.derated is not derating.NONE for segment in segments)
        self.offsets[:] = 0.0

    def move_to(self, time: float) -> None:
        """Make this time [s] the present."""
        self.time, self.row = time, self.timeline.at(time)

    def derate(self, estimate: Estimate) -> None:
        """Allow for the thrust that the vehicle lacks, as it is believed to be."""
        if self._may_derate and (self.shortfall or estimate.thrust_share < 1 - derating.HARMLESS):
            share, dt = estimate.thrust_share, estimate.dt
            self.shortfall = derating.shortfall_after(self.shortfall, share, dt)
            self._blend(self.derated.at(self.time), self.shortfall)

    def forget_shortfall(self) -> None:
        """Take the vehicle to have all its thrust again."""
        self.shortfall = self.offsets[:] = 0.0
