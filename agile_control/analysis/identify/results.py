"""A fit as a configuration file, a table and JSON."""

import math
from typing import Any

import yaml

from agile_control.analysis.identify.fit import Estimate, Fit
from agile_control.config.schema import Config, keys
from agile_control.errors import InputError

SIGNED = ("vehicle.centre_of_gravity", "estimator.mocap_delay")
DIGITS = 5
NOTABLE_CHANGE = 0.05
RESIDUAL_UNITS = {"force": "m/s^2", "angular_acceleration": "rad/s^2", "rotor_speed": "rad/s"}


def fitted_settings(fit: Fit, config: Config) -> dict[str, dict[str, Any]]:
    """The whole vehicle, and the delays that the flights showed."""
    settings = {"vehicle": config.vehicle.model_dump(mode="json")}
    for estimate in fit.estimates:
        if not estimate.excited:
            continue
        section, name = estimate.key.split(".")
        if estimate.axis is None:
            settings.setdefault(section, {})[name] = _kept(estimate)
        else:
            settings[section][name][estimate.axis] = _kept(estimate)
    try:
        config.updated({"plant": config.plant_vehicle().model_dump(mode="json"), **settings})
    except InputError as error:
        raise InputError(
            f"the flights fit a vehicle that cannot be: {error}. Check vehicle.mass, the geometry,"
            " vehicle.thrust_max and the order of the rotors."
        ) from error
    return settings


def _kept(estimate: Estimate) -> float:
    """The value to fly with. What cannot be negative is zero unless it is clearly more."""
    if not estimate.excited:
        return estimate.before
    if estimate.key not in SIGNED and estimate.fitted < 3 * estimate.sigma:
        return 0.0
    return float(f"{estimate.fitted:.{DIGITS}g}")


def vehicle_file(fit: Fit, settings: dict[str, dict[str, Any]]) -> str:
    """YAML for `--config`, with the table of uncertainties as a comment."""
    comment = ["Fitted by agile-control identify.", "", *table(fit)]
    text = yaml.safe_dump(settings, sort_keys=False, default_flow_style=None)
    return "".join(f"# {line}".rstrip() + "\n" for line in comment) + text


def table(fit: Fit) -> list[str]:
    """A line for each estimate."""
    units = {key.name: key.unit for key in keys()}
    lines = [f"{'':29}{'before':>11}{'fitted':>11}{'sigma':>9}"]
    for one in fit.estimates:
        found = f"{_kept(one):11.4g}{one.sigma:9.1g}  {units[one.key]}"
        result = found if one.excited else "  not excited: left alone"
        lines.append(f"{one.name:29}{one.before:11.4g}{result}")
    return lines


def remarks(fit: Fit, config: Config) -> list[str]:
    """What the user should know besides the numbers."""
    vehicle, by_name = config.vehicle, {one.name: one for one in fit.estimates}
    found = [
        f"The fit takes the mass as {vehicle.mass:g} kg and the arms as {vehicle.arm_length:g} m"
        f" at {vehicle.arm_angle_deg:g} degrees. If you weighed another mass, give"
        " --set vehicle.mass=KG."
    ]
    ratio = _kept(by_name["vehicle.thrust_coefficient"]) / vehicle.thrust_coefficient
    if abs(ratio - 1) > NOTABLE_CHANGE:
        found.append(
            f"vehicle.thrust_max is left at {vehicle.thrust_max:g} N. If that came from the"
            f" rotors' top speed and not from a thrust stand, it is"
            f" {vehicle.thrust_max * ratio:.3g} N."
        )
    if not all(one.excited for one in fit.estimates):
        found.append("track:identify, flown with the EKF, is made to excite every value.")
    return found


def describe(fit: Fit, config: Config, seconds: float) -> str:
    """For the terminal."""
    errors = [
        f"{name.replace('_', ' '):22}{before:9.3g} -> {after:.3g} {RESIDUAL_UNITS[name]}"
        for name, (before, after) in fit.residuals.items()
    ]
    heading = f"The model's RMS error over {seconds:.0f} s of flight:"
    notes = [f"- {remark}" for remark in remarks(fit, config)]
    return "\n".join([*table(fit), "", heading, *errors, "", *notes])


def summary(fit: Fit, config: Config, seconds: float) -> dict[str, Any]:
    """For JSON."""
    return {
        "format_version": 1,
        "seconds": seconds,
        "parameters": {
            one.name: {
                "before": one.before,
                "value": _kept(one),
                "sigma": one.sigma if math.isfinite(one.sigma) else None,
                "excited": one.excited,
            }
            for one in fit.estimates
        },
        "not_excited": [one.name for one in fit.estimates if not one.excited],
        "residuals": {
            name: {"before": before, "after": after}
            for name, (before, after) in fit.residuals.items()
        },
        "notices": remarks(fit, config),
    }
