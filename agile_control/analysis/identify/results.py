"""An identification as a configuration file, a table and JSON."""

from collections.abc import Iterator
from typing import Any

import yaml

from agile_control.analysis.identify.identification import UNITS, Identification, Scores
from agile_control.analysis.results import printable
from agile_control.config.schema import keys
from agile_control.config.vehicle import VehicleConfig
from agile_control.errors import InputError

NOTABLE_CHANGE = 0.05
# How much of the mounting the EKF is left to learn, at the least: the key, and the value.
MOUNTING_DOUBT = {
    "position": ("mounting_sigma", 0.003),
    "rotation_deg": ("mounting_sigma_deg", 0.5),
}
Settings = dict[str, dict[str, Any]]


def fitted_settings(found: Identification) -> Settings:
    """The whole vehicle, and those of the other keys that the flights showed."""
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
        if all(one.excited for one in parts):
            doubt = float(f"{max(least, *(one.sigma for one in parts)):.2g}")
            settings["estimator"][name] = min(doubt, before["estimator"][name])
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

    def dumped(sections: Settings) -> str:
        return "".join(
            f"{section}:\n"
            + "".join(f"  {name}: {_flow(value)}\n" for name, value in values.items())
            for section, values in sections.items()
        )

    comment = ["Fitted by agile-control identify.", "", *table(found)]
    text = "".join(f"# {line}".rstrip() + "\n" for line in comment) + dumped(settings)
    if plant is None:
        return text
    why = "# The simulated vehicle that flew, which would otherwise change along with `vehicle`.\n"
    return text + why + dumped({"plant": plant.model_dump(mode="json")})


def _flow(value: Any) -> str:
    return str(yaml.safe_dump([value], default_flow_style=True, width=1000)).strip()[1:-1]


def rows(found: Identification) -> Iterator[tuple[str, str, str, str, str]]:
    """For each estimate: its name, the values before and after, sigma and the unit."""
    units = {key.name: key.unit for key in keys()}
    for one in found.estimates:
        if one.excited:
            yield (
                one.name,
                f"{one.before:.4g}",
                f"{one.value:.4g}",
                f"{one.sigma:.1g}",
                units[one.key],
            )
        else:
            yield one.name, f"{one.before:.4g}", "", "", "not excited: left alone"


def table(found: Identification) -> list[str]:
    """A line for each estimate."""
    lines = [("", "before", "fitted", "sigma", ""), *rows(found)]
    return [
        f"{name:32}{old:>11}{new:>11}{sigma:>9}  {unit}".rstrip()
        for name, old, new, sigma, unit in lines
    ]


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
    flights = [one.flight for one in (*found.fitted, *found.held_out)]
    said = [f"{flight.path}: {notice}" for flight in flights for notice in flight.notices]
    said.append(
        f"The fit takes the mass as {vehicle.mass:g} kg and the arms as {vehicle.arm_length:g} m"
        f" at {vehicle.arm_angle_deg:g} degrees. If you weighed another mass, give"
        " --set vehicle.mass=KG."
    )
    thrust = by_name.get("vehicle.thrust_coefficient")
    if thrust and abs((ratio := thrust.value / thrust.before) - 1) > NOTABLE_CHANGE:
        said.append(
            f"vehicle.thrust_max is left at {vehicle.thrust_max:g} N. If that came from the"
            f" rotors' top speed and not from a thrust stand, it is"
            f" {vehicle.thrust_max * ratio:.3g} N."
        )
    inputs = {name for one in found.fitted for name in one.flight.inputs}
    if "rotor_speeds" not in inputs:
        said.append(f"There are no rotor speeds, so {_stand_in(inputs)}.")
    if found.lacks_motion:
        said.append("The flight moves too little for some values; track:identify shows them all.")
    elif not all(one.excited for one in found.estimates):
        said.append("Noise or the model's errors hide the values that were left alone.")
    return said


def _stand_in(inputs: set[str]) -> str:
    if inputs & {"commands", "throttles"}:
        return "the rotors are taken to follow their commands with a lag"
    rest = "the inertia and the air's moments are not fitted"
    if "throttle" in inputs:
        return f"the thrust is taken from the throttle, and {rest}"
    return f"the thrust, {rest}. In a bag, --rotor-topic names the speeds"


def describe(found: Identification, result: dict[str, Any]) -> str:
    """For the terminal, given the `summary`."""
    lines = table(found)
    for key, what in (
        ("residuals", f"the {found.seconds:.0f} s fitted"),
        ("validation", "the validation"),
    ):
        if key in result:
            scores = [["", "before", "paper's", "fitted", ""], *score_rows(result[key])]
            lines += ["", f"The model's RMS error over {what}:"]
            lines += [
                f"{n:32}{old:>11}{paper:>11}{new:>9}  {unit}".rstrip()
                for n, old, paper, new, unit in scores
            ]
    return "\n".join([*lines, "", *(f"- {printable(remark)}" for remark in result["notices"])])


def summary(found: Identification) -> dict[str, Any]:
    """For JSON."""
    return {
        "format_version": 1,
        "seconds": found.seconds,
        "parameters": {
            one.name: {
                "before": one.before,
                "value": one.value,
                "sigma": one.sigma,
                "excited": one.excited,
            }
            for one in found.estimates
        },
        "not_excited": [one.name for one in found.estimates if not one.excited],
        "residuals": found.scores(found.fitted),
        **({"validation": found.scores(found.held_out)} if found.held_out else {}),
        "notices": remarks(found),
    }
