"""An identification as a configuration file, a table and JSON."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import yaml

from agile_control.analysis.identify.ceiling import thrust_limits
from agile_control.analysis.identify.identification import UNITS, Identification, Scores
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
    for estimate in found.estimates:
        if estimate.excited:
            section, name = estimate.key.split(".")
            values = settings.setdefault(section, {})
            if estimate.axis is None:
                values[name] = estimate.value
            else:
                values.setdefault(name, before[section][name])[estimate.axis] = estimate.value
    for ending, (name, least) in MOUNTING_DOUBT.items():
        parts = [one for one in found.estimates if one.key.endswith(ending)]
        if parts and all(one.excited for one in parts):
            doubt = float(f"{max(least, *(one.sigma for one in parts)):.2g}")
            settings["estimator"][name] = min(doubt, before["estimator"][name])
    if any(one.excited for one in found.estimates if one.key.endswith(MOMENT_KEYS)):
        settings["vehicle"]["air_reach"] = round(found.reach, 1)
    settings["vehicle"] |= thrust_limits(found)
    if any("rate_commands" in one.flight.inputs for one in found.fitted):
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
    dumped = partial(yaml.safe_dump, default_flow_style=None, sort_keys=False)
    comment = ["Fitted by agile-control identify.", "", *table(found)]
    text = "".join(f"# {line}".rstrip() + "\n" for line in comment) + str(dumped(settings))
    if plant is None:
        return text
    why = "# The simulated vehicle that flew, which would otherwise change along with `vehicle`.\n"
    return text + why + str(dumped({"plant": plant.model_dump(mode="json")}))


def rows(found: Identification) -> Iterator[tuple[str, str, str, str, str]]:
    """For each estimate: its name, the values before and after, sigma and the unit."""
    units = {key.name: key.unit for key in keys()}
    for one in found.estimates:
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
    vehicle, by_name = found.config.vehicle, {one.name: one for one in found.estimates}
    logs = [one.flight.log for one in (*found.fitted, *found.held_out)]
    said = list(dict.fromkeys(f"{log.path}: {notice}" for log in logs for notice in log.notices))
    said.append(
        f"The fit takes the mass as {vehicle.mass:g} kg and the arms as {vehicle.arm_length:g} m"
        f" at {vehicle.arm_angle_deg:g} degrees. If you weighed another mass, give"
        " --set vehicle.mass=KG."
    )
    thrust = by_name.get("vehicle.thrust_coefficient")
    if (
        thrust
        and not vehicle.thrust_sure
        and abs((ratio := thrust.value / thrust.before) - 1) > NOTABLE_CHANGE
    ):
        said.append(
            f"vehicle.thrust_max is left at {vehicle.thrust_max:g} N. If that came from the"
            f" rotors' top speed and not from a thrust stand, it is"
            f" {vehicle.thrust_max * ratio:.3g} N."
        )
    if limits := thrust_limits(found):
        said.append(
            "A rotor gives from {thrust_sure:g} N, which `plan` relies on, to {thrust_max:g} N. If"
            " you measured vehicle.thrust_max, set vehicle.thrust_sure to 0.".format(**limits)
        )
    inputs = {name for one in found.fitted for name in one.flight.inputs}
    if "rotor_speeds" not in inputs:
        said.append("There are no rotor speeds. In a bag, --rotor-topic names them.")
    if found.unfitted:
        said.append(f"It cannot fit {', '.join(found.unfitted)}: keep your own file before this.")
    if found.refuted:
        terms = ", ".join(found.refuted)
        said.append(f"The fitted {terms} did worse than your file on the check, and is not used.")
    if found.lacks_motion:
        said.append("The flight moves too little for some values; track:identify shows them all.")
    elif not all(one.excited for one in found.estimates):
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
            for one in found.estimates
        },
        "not_excited": [one.name for one in found.estimates if not one.excited],
        "cannot_fit": found.unfitted,
        "residuals": found.scores(found.fitted),
        "check": found.scores(found.checked),
        **({"validation": found.scores(found.held_out)} if found.held_out else {}),
        "notices": remarks(found),
    }
