"""The vehicle to plan the next flight for: the refitted one, if that is clearly better."""

from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from agile_control.analysis.identify.ceiling import thrust_limits
from agile_control.analysis.identify.equations import RESIDUALS
from agile_control.analysis.identify.identification import Identification, flown
from agile_control.analysis.identify.results import as_yaml, fitted_settings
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
    old, new = flown(found.fit), flown(found.fit)
    filed = slice(FITTED.command_delay)  # the rest are not the file's
    old[filed] = found.fit.wanted.before[filed]
    errors = np.nan_to_num([found.residuals(found.fitted, values) for values in (old, new)])
    before, after = uniform_filter1d(errors, SLOW, axis=1)
    parts = [at for at in (RESIDUALS.force, RESIDUALS.torque) if before[:, at].any()]
    return min(float(np.linalg.norm(after[:, at]) / np.linalg.norm(before[:, at])) for at in parts)


def next_config(config: Config, found: Identification | None, thrust_share: float) -> Config:
    """`thrust_share` is that of the last flight."""
    changes: dict[str, Any] = {"vehicle": {}}
    limits: dict[str, float] = {}
    if found:
        changes = fitted_settings(found)
        limits = thrust_limits(found, config.vehicle.thrust_coefficient)
        sensors = [one for name, one in found.estimates.items() if not name.startswith("vehicle")]
        if all(abs(one.value - one.before) < MOVED * one.sigma for one in sensors):
            changes = {"vehicle": changes["vehicle"]}
        if share_left(found) > BETTER:
            changes["vehicle"] = limits
    # The filter's finding also holds what the air took, so a top speed that was seen comes first.
    if 0 < thrust_share < WEAKER and limits.get("thrust_sure") != 0:
        changes["vehicle"]["thrust_max"] = float(f"{thrust_share * config.vehicle.thrust_max:.3g}")
    return config.updated({"plant": config.plant_vehicle().model_dump(mode="json"), **changes})


def vehicle_file(config: Config, is_simulated: bool) -> str:
    """With all that earlier calibrations set, since it takes their place."""
    whole, usual = (one.model_dump(mode="json") for one in (config, Config()))
    settings: dict[str, Any] = {"vehicle": whole["vehicle"]}
    fitted = {"control": ["command_delay"], "link": ["hover_throttle"]}
    for section, names in (fitted | {"estimator": whole["estimator"]}).items():
        if changed := {
            n: whole[section][n] for n in names if whole[section][n] != usual[section][n]
        }:
            settings[section] = changed
    # The new file is timed, turned and placed already.
    applied = ("offset", "relative", "time_scale", "laps", "heading")
    settings["trajectory"] = {name: usual["trajectory"][name] for name in applied}
    if is_simulated:
        settings["plant"] = whole["plant"]
    if is_simulated or config.safety.simulation_only:
        settings["safety"] = {"simulation_only": True}
    return as_yaml(["Written by agile-control learn, for the trajectory.csv beside it."], settings)
