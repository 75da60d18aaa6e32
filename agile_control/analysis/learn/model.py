"""The vehicle to plan the next flight for: the refitted one, if that is clearly better."""

from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from agile_control.analysis.identify.ceiling import thrust_limits
from agile_control.analysis.identify.equations import RESIDUALS
from agile_control.analysis.identify.identification import Identification
from agile_control.analysis.identify.results import fitted_settings
from agile_control.analysis.identify.unknowns import FITTED
from agile_control.config.schema import Config

# A new model makes what was learned on the old one worthless, so it must leave at most this share
# of the force or the torque that the old one leaves unexplained. An aim leaves about as much.
BETTER = 0.4
SLOW = 7  # windows; faster errors are vibration, and move the vehicle little
MOVED = 3.0  # sigmas, for the sensors' mounting and delays
WEAKER = 0.95  # of the file's thrust; above it, the filter's finding is within its own noise


def share_left(found: Identification) -> float:
    """Of the slow force or torque that the old model leaves, whichever the fit lowers more."""
    old, new = found.models["after"].copy(), found.models["after"]
    filed = FITTED.span("thrust_coefficient", "rate_time_constant")  # the rest are not the file's
    old[filed] = found.models["before"][filed]
    before, after = (np.concatenate([one.residuals(v) for one in found.fitted]) for v in (old, new))
    before, after = (uniform_filter1d(np.nan_to_num(one), SLOW, axis=0) for one in (before, after))
    parts = [at for at in (RESIDUALS.force, RESIDUALS.torque) if before[:, at].any()]
    return min(float(np.linalg.norm(after[:, at]) / np.linalg.norm(before[:, at])) for at in parts)


def next_config(config: Config, found: Identification | None, thrust_share: float) -> Config:
    """`thrust_share` is that of the last flight."""
    changes: dict[str, Any] = {}
    if found:
        changes = fitted_settings(found)
        sensors = [one for one in found.estimates if not one.key.startswith("vehicle")]
        if all(abs(one.value - one.before) < MOVED * one.sigma for one in sensors):
            changes = {"vehicle": changes["vehicle"]}
        if share_left(found) > BETTER:
            changes["vehicle"] = thrust_limits(found)
    if 0 < thrust_share < WEAKER:
        most = float(f"{thrust_share * config.vehicle.thrust_max:.3g}")
        changes["vehicle"] = changes.get("vehicle", {}) | {"thrust_max": most}
    return config.updated({"plant": config.plant_vehicle().model_dump(mode="json"), **changes})
