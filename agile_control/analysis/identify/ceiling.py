"""What a flight shows of the greatest thrust, though it seldom asks for all of it."""

import numpy as np

from agile_control.analysis.identify.identification import Identification
from agile_control.analysis.identify.unknowns import FITTED
from agile_control.core.model import GRAVITY

STEP_BEYOND = 1.15  # times the thrust that was flown, which the next plan may rely on
SAGGED = 0.95  # of the thrust that the throttle's curve promises, under a long load
BRIEFLY = 0.98  # quantile of a flight that counts as its highest
_TELLING = 1.25  # times the hover's throttle, from which the curve has a slope
_FULL = 0.98  # of the file's top speed, from which a rotor counts as being at it
_PRESSED = 5  # windows of full speed asked, in some of which a lagging rotor has got there


def thrust_limits(found: Identification, thrust_coefficient: float) -> dict[str, float]:
    """New values for `thrust_max` and `thrust_sure`, where the flights call for them [N]."""
    vehicle, values = found.config.vehicle, found.fit.values
    if top_speed := _top_speed(found):
        return {"thrust_max": float(f"{thrust_coefficient * top_speed**2:.4g}"), "thrust_sure": 0.0}
    felt = np.concatenate([one.mean("specific_force")[:, 2] for one in found.fitted])
    load = np.quantile(felt, BRIEFLY) / GRAVITY
    least = max(vehicle.thrust_sure, STEP_BEYOND * load * vehicle.hover_thrust)
    most, hover = vehicle.thrust_max, values[FITTED.hover_throttle]
    throttles = [e.weights @ e.throttle.mean(1) for e in found.fitted if e.throttle is not None]
    top = np.quantile(np.concatenate(throttles), BRIEFLY) if throttles else 0.0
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


def _top_speed(found: Identification) -> float:
    """What the rotors reached when told the file's top speed [rad/s]; 0 if they never were."""
    filed, reached = found.config.vehicle.speed_max, []
    for one in found.fitted:
        if {"commands", "rotor_speeds"} <= one.inputs.keys():
            asked, speeds = (one.weights @ one.inputs[n] for n in ("commands", "rotor_speeds"))
            reached += speeds[asked > _FULL * filed].tolist()
    top = float(np.quantile(reached, BRIEFLY)) if len(reached) >= _PRESSED else 0.0
    return filed if _FULL < top / filed < 1 / _FULL else top
