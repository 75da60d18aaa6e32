"""The files that `init` writes."""

import math
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml

from agile_control.config import load_config
from agile_control.config.guess import REHEARSAL, Owned
from agile_control.config.layers import file_settings
from agile_control.config.schema import Config, keys
from agile_control.errors import InputError

_ABOUT_VEHICLE = """\
# Each value that is marked as an estimate is good for a first flight, which `identify` then fits.
# Add the sensors' mounting: see docs/estimation.md.
"""
_ABOUT_REHEARSAL = """\
# For `sim` and `fly`: a vehicle that differs from its file, as yours will.
"""


class FirstFiles(NamedTuple):
    """Two texts, and what the first holds."""

    vehicle: str
    rehearsal: str
    config: Config
    settings: dict[str, Any]
    estimated: list[str]


def first_files(
    owned: Owned, files: Sequence[str], overrides: Mapping[str, Any], preset: str | None
) -> FirstFiles:
    """`files` and `overrides` give values that are known, in place of estimates."""
    estimates = {f"vehicle.{name}": _rounded(value) for name, value in owned.estimated().items()}
    settings = estimates | {name: _rounded(value, 6) for name, value in owned.known().items()}
    base = load_config(preset=preset)
    config = load_config(files, overrides, base=base.updated(settings))
    if config.vehicle.mass != settings["vehicle.mass"]:  # the estimates follow --mass
        raise InputError(f"the mass is given twice, as {owned.mass:g} and {config.vehicle.mass:g}")
    given = {*overrides, *(one.name for path in files for one in file_settings(Path(path)))}
    if "vehicle.thrust_max" in given and "vehicle.thrust_sure" not in given:
        config = config.updated({"vehicle.thrust_sure": 0})
        del estimates["vehicle.thrust_sure"], settings["vehicle.thrust_sure"]
    named = settings.keys() | given | _changed(base)
    values = {key.name: key.value(config) for key in keys() if key.name in named}
    guessed = estimates.keys() - given
    plant = {
        f"plant.{name}": _rounded(np.multiply(values[f"vehicle.{name}"], factor).tolist())
        for name, factor in REHEARSAL.items()
        if f"vehicle.{name}" in guessed and name not in config.plant
    }
    # All the rest too, or a fitted file would move the simulated vehicle with it.
    plant = {f"plant.{name}": value for name, value in config.plant_vehicle()} | plant

    texts = _ABOUT_VEHICLE + _as_yaml(values, guessed), _ABOUT_REHEARSAL + _as_yaml(plant, ())
    return FirstFiles(*texts, config, values, sorted(guessed))


def _changed(config: Config) -> set[str]:
    """The keys that do not have their defaults."""
    usual = Config()
    return {key.name for key in keys() if key.value(config) != key.value(usual)}


def _rounded(value: Any, digits: int = 3) -> Any:
    if isinstance(value, list):
        return [_rounded(one, digits) for one in value]
    return float(f"{value:.{digits}g}") if isinstance(value, float) else value


def _as_yaml(values: Mapping[str, Any], guessed: Collection[str]) -> str:
    """Each section's keys under its name, with their units."""
    units = {key.name: key.unit for key in keys()}
    lines, last = [], ""
    for name, value in values.items():
        section, _, rest = name.partition(".")
        if rest and section != last:
            lines.append(f"{(last := section)}:")
        text = yaml.safe_dump([value], default_flow_style=True, width=math.inf).strip()[1:-1]
        notes = ["estimate" * (name in guessed), units.get(name.replace("plant", "vehicle", 1))]
        line = f"  {rest}: {text}" if rest else f"{name}: {text}"
        lines.append(f"{line:<44} # {', '.join(filter(None, notes))}".rstrip(" #"))
    return "\n".join(lines) + "\n"
