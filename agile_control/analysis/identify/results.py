"""An identification as a configuration file, a table and JSON."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import yaml

from agile_control.analysis.identify.ceiling import BRIEFLY, thrust_limits
from agile_control.analysis.identify.identification import UNITS, Identification, Scores
from agile_control.analysis.identify.windows import speeds_of
from agile_control.analysis.results import printable
from agile_control.config.schema import keys
from agile_control.config.vehicle import VehicleConfig
from agile_control.core.model import MOMENT_KEYS
from agile_control.errors import InputError

NOTABLE_CHANGE = 0.05
# How much of the mounting the EKF is left to learn, at the least: the key, and the value.
MOUNTING_DOUBT = {
    "position": ("mounting_sigma", 0.003),
    "rotation_deg": ("mounting_sigma_deg", 0.5),
}
_LEFT_ALONE = "", "", "not excited: left alone"
Settings = dict[str, dict[str, Any]]


def fitted_settings(found: Identification) -> Settings:
    """The vehicle, and those of the other keys that the flights showed.

    What a board that takes body rates hides is left out, so that no guess passes for a fit.
    """
    config = found.config
    before = config.model_dump(mode="json")
    settings = {"vehicle": before["vehicle"]}
    for estimate in found.estimates.values():
        if estimate.excited:
            section, name = estimate.key.split(".")
            values = settings.setdefault(section, {})
            if estimate.axis is None:
                values[name] = estimate.value
            else:
                values.setdefault(name, before[section][name])[estimate.axis] = estimate.value
    for ending, (name, least) in MOUNTING_DOUBT.items():
        parts = [one for one in found.estimates.values() if one.key.endswith(ending)]
        if parts and all(one.excited for one in parts):
            doubt = float(f"{max(least, *(one.sigma for one in parts)):.2g}")
            settings["estimator"][name] = min(doubt, before["estimator"][name])
    if any(one.excited for one in found.estimates.values() if one.key.endswith(MOMENT_KEYS)):
        settings["vehicle"]["air_reach"] = round(
            float(np.quantile(speeds_of(found.fitted), BRIEFLY)), 1
        )
    settings["vehicle"] |= thrust_limits(found, settings["vehicle"]["thrust_coefficient"])
    if any("rate_commands" in one.inputs for one in found.fitted):
        for key in found.unfitted:
            settings["vehicle"].pop(key.removeprefix("vehicle."), None)
    try:
        config.updated({"plant": config.plant_vehicle().model_dump(mode="json"), **settings})
    except InputError as error:
        raise InputError(
            f"the flights fit a vehicle that cannot be: {error}. Check vehicle.mass, the geometry,"
            " vehicle.thrust_max and the order of the rotors."
        ) from error
    return settings


def vehicle_file(found: Identification, settings: Settings, plant: VehicleConfig | None) -> str:
    """YAML for `--config`, with the table as a comment. `plant` is the vehicle, if simulated."""
    text = as_yaml(["Fitted by agile-control identify.", "", *table(found)], settings)
    why = "The simulated vehicle that flew, which would otherwise change along with `vehicle`."
    return text + as_yaml([why], {"plant": plant.model_dump(mode="json")}) if plant else text


def as_yaml(comment: list[str], settings: Settings) -> str:
    """The settings below some lines of comment."""
    head = "".join(f"# {line}".rstrip() + "\n" for line in comment)
    return head + str(yaml.safe_dump(settings, default_flow_style=None, sort_keys=False))


def rows(found: Identification) -> Iterator[tuple[str, str, str, str, str]]:
    """For each estimate: its name, the values before and after, sigma and the unit."""
    units = {key.name: key.unit for key in keys()}
    for one in found.estimates.values():
        fitted = f"{one.value:.4g}", f"{one.sigma:.1g}", units[one.key]
        yield one.name, f"{one.before:.4g}", *(fitted if one.excited else _LEFT_ALONE)


def table(found: Identification) -> list[str]:
    """A line for each estimate."""
    return _aligned([("", "before", "fitted", "sigma", ""), *rows(found)])


def _aligned(cells: Iterable[Sequence[str]]) -> list[str]:
    return ["{:32}{:>11}{:>11}{:>9}  {}".format(*row).rstrip() for row in cells]


def score_rows(scores: Scores) -> list[list[str]]:
    """For each equation that the logs have: its name, each model's error and the unit."""
    return [
        [name.replace("_", " "), *(f"{error:.3g}" for error in errors.values()), UNITS[name]]
        for name, errors in scores.items()
        if errors["after"] is not None
    ]


def remarks(found: Identification) -> list[str]:
    """What the user should know besides the numbers."""
    vehicle, most = found.config.vehicle, found.config.vehicle.thrust_max
    logs = [one.log for one in (*found.fitted, *found.held_out)]
    said = list(dict.fromkeys(f"{log.path}: {notice}" for log in logs for notice in log.notices))
    said.append(
        f"The fit takes the mass as {vehicle.mass:g} kg and the arms as {vehicle.arm_length:g} m"
        f" at {vehicle.arm_angle_deg:g} degrees. If you weighed another mass, give"
        " --set vehicle.mass=KG."
    )
    thrust = found.estimates.get("vehicle.thrust_coefficient")
    ratio = thrust.value / thrust.before if thrust else 1.0
    limits = thrust_limits(found, ratio * vehicle.thrust_coefficient)
    if abs(ratio - 1) > NOTABLE_CHANGE and not limits:
        said.append(
            f"vehicle.thrust_max is left at {most:g} N. If that came from the"
            f" rotors' top speed and not from a thrust stand, it is {most * ratio:.3g} N."
        )
    if limits.get("thrust_sure"):
        said.append(
            "A rotor gives from {thrust_sure:g} N, which `plan` relies on, to {thrust_max:g} N. If"
            " you measured vehicle.thrust_max, set vehicle.thrust_sure to 0.".format(**limits)
        )
    if not any("rotor_speeds" in one.inputs for one in found.fitted):
        said.append("There are no rotor speeds. In a bag, --rotor-topic names them.")
    if found.unfitted:
        said.append(f"It cannot fit {', '.join(found.unfitted)}: keep your own file before this.")
    if found.refuted:
        terms = ", ".join(found.refuted)
        said.append(f"The fitted {terms} did worse than your file on the check, and is not used.")
    if found.lacks_motion:
        said.append("The flight moves too little for some values; track:identify shows them all.")
    elif not all(one.excited for one in found.estimates.values()):
        said.append("Noise or the model's errors hide the values that were left alone.")
    return said


def describe(found: Identification, result: dict[str, Any]) -> str:
    """For the terminal, given the `summary`."""
    lines = table(found)
    titles = {"residuals": f"the {found.seconds:.0f} s fitted"}
    titles |= {"check": "the stretches kept from the fit", "validation": "the validation"}
    for key in (key for key in titles if key in result):
        scores = [["", "before", "paper's", "fitted", ""], *score_rows(result[key])]
        lines += ["", f"The model's RMS error over {titles[key]}:", *_aligned(scores)]
    return "\n".join([*lines, "", *(f"- {printable(remark)}" for remark in result["notices"])])


def summary(found: Identification) -> dict[str, Any]:
    """For JSON."""
    return {
        "format_version": 1,
        "seconds": found.seconds,
        "parameters": {
            one.name: {key: getattr(one, key) for key in ("before", "value", "sigma", "excited")}
            for one in found.estimates.values()
        },
        "not_excited": [one.name for one in found.estimates.values() if not one.excited],
        "cannot_fit": found.unfitted,
        "residuals": found.scores(found.fitted),
        "check": found.scores(found.checked),
        **({"validation": found.scores(found.held_out)} if found.held_out else {}),
        "notices": remarks(found),
    }
