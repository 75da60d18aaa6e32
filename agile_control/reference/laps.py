"""Flying a trajectory several times."""

import math
from dataclasses import replace

import numpy as np

from agile_control.config.schema import Config
from agile_control.errors import InputError
from agile_control.reference.piecewise import Array, Piecewise
from agile_control.reference.trajectory import FLAT, TURN, Trajectory, chain, check_size
from agile_control.reference.transitions import join

_SEAM = 0.3  # s of each lap that are blended where a closed one meets itself
_LONGEST_OMISSION = 0.3  # s; a sampled lap often stops one step short of its start
CLOSED = 0.02  # m, and a twentieth of the velocity


def repeated(lap: Trajectory, laps: int, config: Config, floor: float) -> Trajectory:
    """A closed lap runs on into the next; an open one is joined to its start by a transition."""
    check_size(lap.name, laps * lap.duration, laps * len(lap.path.breaks))
    if lap.track:
        lap = replace(lap, track=lap.track.model_copy(update={"laps": laps * lap.track.laps}))
    start, end = lap.sample([0, lap.duration])
    omitted = None if lap.states else _omitted_time(end, start)  # a race is from rest to rest
    if omitted is None:
        back = join(end, start, config, floor=floor)
        room, name = (
            lap.track.clearance(back.positions(0.01), config.vehicle) if lap.track else (0, "")
        )
        if room < 0:
            raise InputError(
                f"{lap.name}: the way back to its start hits {name}. Set laps in its track file"
                " instead, and plan again"
            )
        return chain([lap, *[back, lap] * (laps - 1)]).noting(
            f"{lap.name}: it does not end as it starts, so a return of {back.duration:.1f} s"
            " joins the laps"
        )
    edge = min(_SEAM, lap.duration / 8)
    entry, leaving = lap.sample([edge, lap.duration - edge])
    seam = join(leaving, entry, config, 2 * edge + omitted)
    knots = np.stack([leaving[:15], entry[:15]]).reshape(2, 5, 3)
    seam = replace(seam, path=Piecewise.hermite([0, seam.duration], knots))
    middle = lap.between(edge, lap.duration - edge)
    first, last = lap.between(0, edge), lap.between(lap.duration - edge, lap.duration)
    return chain([first, *[middle, seam] * (laps - 1), middle, last])


def _omitted_time(end: Array, start: Array) -> float | None:
    """The time [s] in which the end runs on into the start, or None if it does not."""
    velocity = (end[FLAT.velocity] + start[FLAT.velocity]) / 2
    acceleration = (end[FLAT.acceleration] + start[FLAT.acceleration]) / 2
    gap, speed = start[FLAT.position] - end[FLAT.position], np.linalg.norm(velocity)
    time = float(gap @ velocity / speed**2) if speed > 0.1 else 0.0
    kink = start[FLAT.velocity] - end[FLAT.velocity] - acceleration * time
    turn = math.remainder(
        start[FLAT.heading] - end[FLAT.heading] - time * end[FLAT.heading_rate], TURN
    )
    closes = (
        -0.01 < time < _LONGEST_OMISSION
        and np.linalg.norm(gap - velocity * time) < CLOSED
        and np.linalg.norm(kink) < 0.05 * (1 + speed)
        and abs(turn) < 0.1
    )
    return time if closes else None
