"""The files of a plan."""

from pathlib import Path

import numpy as np
import yaml

from agile_control.config.vehicle import VehicleConfig
from agile_control.reference import Trajectory, planned
from agile_control.reference.flatness import flat_states
from agile_control.reference.formats.columns import DERIVATIVES, LEARNED

FILES = ("trajectory.csv", f"trajectory{planned.TRACK_SUFFIX}")
_STEP = 0.005  # s between rows, where no planner has chosen them


def write_plan(folder: Path, plan: Trajectory, vehicle: VehicleConfig) -> None:
    """Write its table, with what was learned, and its track if it has one."""
    times = plan.states.breaks if plan.states else plan.times(_STEP)
    flat, states = plan.sample(times), flat_states(plan, times, vehicle)
    columns = [times, flat[:, :6], states.attitude, states.body_rate, states.thrusts, flat[:, 6:9]]
    names = ["t", *planned.COLUMNS, *DERIVATIVES[2]]
    if plan.correction:
        columns.append(plan.correction.derivatives(times, 1)[:, 0])
        names += LEARNED
    table = np.column_stack(columns)
    np.savetxt(folder / FILES[0], table, "%.12g", ",", header=",".join(names), comments="")
    if plan.track:
        track = plan.track.model_dump(mode="json", exclude_defaults=True)
        text = yaml.safe_dump(track, default_flow_style=None, sort_keys=False)
        (folder / FILES[1]).write_text(text, "utf-8")
