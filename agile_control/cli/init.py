"""Write a first configuration from what an owner knows, and ask for what is missing."""

import argparse
import math
import re
import shlex
import sys
from collections.abc import Callable, Collection, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from agile_control.cli import options
from agile_control.config import load_config
from agile_control.config.guess import BOARDS, REHEARSAL, Owned
from agile_control.config.layers import file_settings
from agile_control.config.schema import Config, keys
from agile_control.errors import InputError

VEHICLE_FILE, REHEARSAL_FILE = "vehicle.yaml", "rehearsal.yaml"
_ABOUT_VEHICLE = """\
# Each value that is marked as an estimate is good for a first flight, which `identify` then fits.
# Add the sensors' mounting: see docs/estimation.md.
"""
_ABOUT_REHEARSAL = """\
# For `sim` and `fly`: a vehicle that differs from its file, as yours will.
"""


def _number(text: str, least: float, most: float, unit: str) -> float:
    try:
        if least <= (value := float(text)) <= most:
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number of {unit} from {least} to {most}")


def _cells(text: str) -> int:
    if not (found := re.fullmatch(r"([1-9]|1[0-4]) ?s?", text.strip().lower())):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 to 14")
    return int(found[1])


def _board(text: str) -> str:
    if (name := text.strip().lower()) not in BOARDS:
        raise argparse.ArgumentTypeError(f"{text!r} is not one of {', '.join(BOARDS)}")
    return name


def _room(text: str) -> tuple[float, ...]:
    if len(sides := re.split("[xX×]", text)) != 3:
        raise argparse.ArgumentTypeError(f"{text!r} is not three sides in metres, as in 20x12x5")
    return tuple(_number(side, 1, 1000, "metres") for side in sides)


_QUESTIONS: dict[str, tuple[str, Callable[[str], Any]]] = {
    "mass": ("mass in kg, with the battery", partial(_number, least=0.01, most=25, unit="kg")),
    "wheelbase": (
        "metres between opposite motors",
        partial(_number, least=0.04, most=2.5, unit="metres"),
    ),
    "propeller": ("propeller size in inches", partial(_number, least=1, most=40, unit="inches")),
    "cells": ("battery cells in series", _cells),
    "board": (f"board: {', '.join(BOARDS)}", _board),
    "room": ("room in metres, centred on the origin, as in 20x12x5", _room),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """--config and --set give values that are known, in place of estimates."""
    for name, (question, parse) in _QUESTIONS.items():
        parser.add_argument(f"--{name}", type=parse, help=f"the {question}")
    options.add_shared_options(parser, seed=False)


def run(args: argparse.Namespace) -> int:
    """Write the vehicle's file, and that of a simulated vehicle to rehearse on."""
    missing = [name for name in _QUESTIONS if getattr(args, name) is None]
    if missing and not sys.stdin.isatty():
        raise InputError(f"give --{', --'.join(missing)}. See agile-control init --help")
    owned = Owned(**{name: getattr(args, name) or _ask(*ask) for name, ask in _QUESTIONS.items()})
    estimates = {f"vehicle.{name}": _rounded(value) for name, value in owned.estimated().items()}
    settings = estimates | {name: _rounded(value, 6) for name, value in owned.known().items()}
    overrides = options.overrides_from(args)
    preset = load_config(preset=args.preset)
    config = load_config(args.config, overrides, base=preset.updated(settings))
    if config.vehicle.mass != settings["vehicle.mass"]:  # the estimates follow --mass
        raise InputError(f"the mass is given twice, as {owned.mass:g} and {config.vehicle.mass:g}")
    given = {*overrides, *(one.name for path in args.config for one in file_settings(Path(path)))}
    if "vehicle.thrust_max" in given and "vehicle.thrust_sure" not in given:
        config = config.updated({"vehicle.thrust_sure": 0})
        del estimates["vehicle.thrust_sure"], settings["vehicle.thrust_sure"]
    named = settings.keys() | given | _changed(preset)
    values = {key.name: key.value(config) for key in keys() if key.name in named}
    guessed = estimates.keys() - given
    plant = {
        f"plant.{name}": _rounded(np.multiply(values[f"vehicle.{name}"], factor).tolist())
        for name, factor in REHEARSAL.items()
        if f"vehicle.{name}" in guessed and name not in config.plant
    }
    # All the rest too, or a fitted file would move the simulated vehicle with it.
    plant = {f"plant.{name}": value for name, value in config.plant_vehicle()} | plant

    folder = options.output_directory(args, [VEHICLE_FILE, REHEARSAL_FILE])
    vehicle, rehearsal = folder / VEHICLE_FILE, folder / REHEARSAL_FILE
    vehicle.write_text(_ABOUT_VEHICLE + _as_yaml(values, guessed), encoding="utf-8")
    rehearsal.write_text(_ABOUT_REHEARSAL + _as_yaml(plant, ()), encoding="utf-8")
    ratio = config.vehicle.thrust_max / config.vehicle.hover_thrust
    print(f"Wrote {vehicle}, with {len(guessed)} estimates and a thrust of {ratio:.1f} weights.")
    files = shlex.join(["--config", str(vehicle), "--config", str(rehearsal)])
    print(f"Rehearse with: agile-control sim track:identify --world lab {files}")
    if args.json:
        result = {"vehicle": vehicle, "rehearsal": rehearsal, "estimated": sorted(guessed)}
        options.print_json(result | {"settings": values})
    return 0


def _ask(question: str, parse: Callable[[str], Any]) -> Any:
    while True:
        try:
            return parse(input(f"The {question}: "))
        except argparse.ArgumentTypeError as error:
            print(error)
        except EOFError:
            raise InputError(f"no answer gave the {question}") from None


def _changed(config: Config) -> set[str]:
    """The keys that do not have their defaults."""
    return {key.name for key in keys() if key.value(config) != key.value(Config())}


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
