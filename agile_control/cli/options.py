"""The options that commands share, and what they mean."""

import argparse
import json
import math
import os
import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

from agile_control.errors import InputError

if TYPE_CHECKING:
    from agile_control.config.schema import Config

CONTROLLERS = ("nmpc", "dfbc")
PRESETS = ("default", "paper")
WORLDS = ("ideal", "lab")

_held_json: list[str] | None = None


def add_shared_options(
    parser: argparse.ArgumentParser, *, seed: bool = True, out: bool = True
) -> None:
    """Add the options; `seed` and `out` say whether the command draws noise and writes files."""
    add = parser.add_argument_group("shared options").add_argument
    add(
        "--controller",
        metavar="NAME",
        help="nmpc, dfbc, or your own: FILE.py:Class or module:Class",
    )
    add("--preset", choices=PRESETS, help="`paper` flies the published method")
    add(
        "--config",
        action="append",
        default=[],
        metavar="FILE",
        help="a YAML configuration; repeatable, and later files win",
    )
    add(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="one key, over the files, such as vehicle.mass=0.8; repeatable",
    )
    # A command that draws no noise takes it too, so that a script can give all the same options.
    about_seed = "seeds all noise (default 0)" if seed else argparse.SUPPRESS
    add("--seed", type=_seed, default=0, metavar="N", help=about_seed)
    if out:
        add("--out", type=Path, metavar="DIR", help="for the results (default: new, under runs/)")
    add("--json", action="store_true", help="print one JSON object, and the rest to stderr")


def add_world_option(parser: argparse.ArgumentParser) -> None:
    """Add --world, for a command that simulates."""
    parser.add_argument(
        "--world",
        choices=WORLDS,
        help="`lab` has real air, motors, vibration, mounting errors and radio (default: ideal)",
    )


def _seed(text: str) -> int:
    if not (text.isascii() and text.isdigit()):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 up")
    return int(text)


def overrides_from(args: argparse.Namespace) -> dict[str, Any]:
    """The dotted keys that --set, --controller and --world give."""
    from agile_control.config.layers import parse_overrides

    overrides = parse_overrides(args.set)
    if args.controller:
        overrides["controller"] = args.controller
    if world := getattr(args, "world", None):
        overrides["simulation.world"] = world
    return overrides


def config_from(args: argparse.Namespace) -> "Config":
    """The configuration that the shared options describe. A user's controller is imported."""
    from agile_control.config import load_config
    from agile_control.control import loading

    config = load_config(files=args.config, overrides=overrides_from(args), preset=args.preset)
    loading.load(config.controller)
    return config


def controllers_to_compare(args: argparse.Namespace, config: "Config") -> list[str]:
    """The one that --controller names, or the user's own from a file, or else both of ours."""
    chosen = args.controller or config.controller not in CONTROLLERS
    return [config.controller] if chosen else list(CONTROLLERS)


def output_directory(args: argparse.Namespace, results: Iterable[str]) -> Path:
    """Make the folder for a command's `results`, named as files or folders within it.

    Earlier results of those names are moved to `earlier-N` inside it, never overwritten.
    Call this once the input has been checked, so that a refused command leaves nothing.
    """
    import tempfile

    try:
        if args.out is None:
            return _new_folder(Path("runs"), f"{args.command}-{time.strftime('%Y%m%d-%H%M%S')}")
        folder = Path(args.out)
        folder.mkdir(parents=True, exist_ok=True)
        # Found out now, and not after the work is done.
        tempfile.TemporaryFile(dir=folder).close()
        if earlier := [name for name in results if os.path.lexists(folder / name)]:
            kept = _new_folder(folder, "earlier")
            for name in earlier:
                (folder / name).rename(kept / name)
            print(f"Moved the earlier results to {kept}", file=sys.stderr)
        return folder
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(
            f"cannot write results to {args.out or 'runs'}: {cause}. Name a folder with --out."
        ) from error


def _new_folder(parent: Path, stem: str) -> Path:
    """Make the first free `stem-N`; safe when several runs start together."""
    parent.mkdir(exist_ok=True)
    numbers = count(1)
    while True:
        folder = parent / f"{stem}-{next(numbers)}"
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        return folder


def print_json(result: Mapping[str, Any]) -> None:
    """Print a command's result. NumPy values and paths are converted; NaN becomes null."""
    text = json.dumps(_plain(result), indent=2)
    if _held_json is None:
        print(text)
    else:
        _held_json.append(text)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


@contextmanager
def only_json_on_stdout() -> Iterator[None]:
    """Send what Python, C libraries and child processes print to standard error.

    The last result given to `print_json` meanwhile is printed at the end.
    """
    import ctypes

    global _held_json
    held: list[str] = []
    _held_json = held
    sys.stdout.flush()
    stdout = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        # C keeps its own buffer, which would otherwise follow the JSON at exit.
        ctypes.CDLL(None).fflush(None)
        os.dup2(stdout, 1)
        os.close(stdout)
        _held_json = None
        if held:
            print(held[-1], flush=True)
