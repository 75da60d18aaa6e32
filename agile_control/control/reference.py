"""The reference as a controller sees it: the plans ahead, from the time that its command acts."""

from collections.abc import Sequence
from itertools import cycle
from typing import NamedTuple

import numpy as np

from agile_control.control import derating, shortfall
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

    `shortfall[0]` is the share of its thrust that the vehicle lacks, which sets how far they lead.
    """

    def __init__(self) -> None:
        self.timeline, self.derated = Timeline(), Timeline("derated")
        self.time, self.row = 0.0, self.timeline.row
        self.shortfall, self._memory = np.zeros(1), np.zeros(shortfall.MEMORY.size)
        self._ahead, self._looks = Timeline(), cycle(shortfall.LOOKS)
        kernel = Kernel(
            shortfall.look(),
            row=self.derated.row,
            seen=self._ahead.row,
            memory=self._memory,
            next_memory=self._memory,
            shortfall=self.shortfall,
            next_shortfall=self.shortfall,
        )
        self._derate = kernel.taking("thrust_share", "belief", "look", "dt")
        self.offsets, self._may_derate = kernel["offsets"], False

    def at(self, ahead: float) -> Goal:
        """The plan this many seconds from now, in arrays that are yours."""
        row = self._ahead.at(self.time + ahead).copy()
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
        self.time = time
        self.timeline.at(time)

    def derate(self, estimate: Estimate) -> None:
        """Allow for the thrust that the vehicle lacks, as it is believed to be."""
        if self._may_derate:
            ahead = next(self._looks)
            self._ahead.at(self.time + ahead)
            self.derated.at(self.time)
            self._derate(estimate.thrust_share, estimate.belief, ahead, estimate.dt)

    def forget_shortfall(self) -> None:
        """Take the vehicle to have all its thrust again."""
        self.shortfall[0] = self._memory[:] = self.offsets[:] = 0.0
