"""Write a first configuration from what an owner knows, and ask for what is missing."""

import argparse
import re
import shlex
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

from agile_control.cli import options
from agile_control.errors import InputError

VEHICLE_FILE, REHEARSAL_FILE = "vehicle.yaml", "rehearsal.yaml"
BOARDS: dict[str, dict[str, Any]] = {
    "px4": {"link.protocol": "mavlink", "link.simulated_autopilot": "px4"},
    "ardupilot": {
        "link.protocol": "mavlink",
        "link.simulated_autopilot": "ardupilot",
        "safety.spin_up_time": 3.0,
    },
    "betaflight": {"link.protocol": "betaflight-rates"},
    "agile": {"link.protocol": "agile"},
}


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


def _board(text: str) -> dict[str, Any]:
    if (name := text.strip().lower()) not in BOARDS:
        raise argparse.ArgumentTypeError(f"{text!r} is not one of {', '.join(BOARDS)}")
    return BOARDS[name]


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
    from agile_control.config.first_files import first_files
    from agile_control.config.guess import Owned

    missing = [name for name in _QUESTIONS if getattr(args, name) is None]
    if missing and not sys.stdin.isatty():
        raise InputError(f"give --{', --'.join(missing)}. See agile-control init --help")
    owned = Owned(**{name: getattr(args, name) or _ask(*ask) for name, ask in _QUESTIONS.items()})
    made = first_files(owned, args.config, options.overrides_from(args), args.preset)
    folder = options.output_directory(args, [VEHICLE_FILE, REHEARSAL_FILE])
    vehicle, rehearsal = folder / VEHICLE_FILE, folder / REHEARSAL_FILE
    vehicle.write_text(made.vehicle, encoding="utf-8")
    rehearsal.write_text(made.rehearsal, encoding="utf-8")
    ratio = made.config.vehicle.thrust_max / made.config.vehicle.hover_thrust
    print(f"Wrote {vehicle}, with estimates that give a thrust of {ratio:.1f} weights.")
    files = shlex.join(["--config", str(vehicle), "--config", str(rehearsal)])
    print(f"Rehearse with: agile-control sim track:identify --world lab {files}")
    if args.json:
        result = {"vehicle": vehicle, "rehearsal": rehearsal, "estimated": made.estimated}
        options.print_json(result | {"settings": made.settings})
    return 0


def _ask(question: str, parse: Callable[[str], Any]) -> Any:
    while True:
        try:
            return parse(input(f"The {question}: "))
        except argparse.ArgumentTypeError as error:
            print(error)
        except EOFError:
            raise InputError(f"no answer gave the {question}") from None
