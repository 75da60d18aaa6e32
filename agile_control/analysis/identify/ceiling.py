"""What a flight shows of the greatest thrust, though it seldom asks for all of it."""

import numpy as np

from agile_control.analysis.identify.identification import Identification
from agile_control.analysis.identify.unknowns import FITTED
from agile_control.core.model import GRAVITY

STEP_BEYOND = 1.15  # times the thrust that was flown, which the next plan may rely on
SAGGED = 0.95  # of the thrust that the throttle's curve promises, under a long load
_BRIEFLY = 0.98  # quantile of a flight that counts as its highest
_TELLING = 1.25  # times the hover's throttle, from which the curve has a slope


def thrust_limits(found: Identification) -> dict[str, float]:
    """New values for `thrust_max` and `thrust_sure`, where the flights call for them [N]."""
    vehicle, values = found.config.vehicle, found.models["after"]
    flights = [one.flight for one in found.fitted]
    felt = [one.weights @ one.imu_rotation.apply(one.motion["specific_force"]) for one in flights]
    load = np.quantile(np.concatenate(felt)[:, 2], _BRIEFLY) / GRAVITY
    least = max(vehicle.thrust_sure, STEP_BEYOND * load * vehicle.hover_thrust)
    most, hover = vehicle.thrust_max, values[FITTED.hover_throttle]
    throttled = [one for one in flights if one.drive is not None and "commands" not in one.inputs]
    throttles = [(one.weights @ one.drive).mean(axis=1) for one in throttled]
    top = np.quantile(np.concatenate(throttles), _BRIEFLY) if throttles else 0.0
    if top > _TELLING * hover:
        slope, bend = values[FITTED.throttle_curve]
        speed = 1 + (top / hover - 1) * (slope + bend * (top / hover - 1))
        # Up to full throttle, thrust rises at least evenly, and the rotors' speed at most evenly.
        further = (1 - hover) / (top - hover)
        least = min(least, SAGGED * vehicle.hover_thrust * (1 + further * (speed**2 - 1)))
        if (utmost := vehicle.hover_thrust * (1 + further * (speed - 1)) ** 2) < most / STEP_BEYOND:
            most = utmost
    if not (vehicle.thrust_sure or most < vehicle.thrust_max):
        return {}
    limits = {"thrust_max": most, "thrust_sure": min(least, most)}
    return {name: float(f"{thrust:.3g}") for name, thrust in limits.items()}
