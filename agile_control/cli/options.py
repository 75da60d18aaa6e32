"""The options that commands share, and what they mean."""

import argparse
import itertools
import json
import os
import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from agile_control.arguments import count
from agile_control.errors import InputError

if TYPE_CHECKING:
    from agile_control.config.schema import Config

CONTROLLERS = ("nmpc", "dfbc")
PRESETS = ("default", "paper")
WORLDS = ("ideal", "lab")

_held_json: list[str] = []  # the newest result, until `only_json_on_stdout` ends


def add_shared_options(
    parser: argparse.ArgumentParser, *, seed: bool = True, out: bool = True, compare: bool = False
) -> None:
    """Add the options; `seed` and `out` say whether the command draws noise and writes files.

    One that can `compare` takes several controllers.
    """
    add = parser.add_argument_group("shared options").add_argument
    add(
        "--controller",
        action=_Controllers if compare else None,  # type: ignore[arg-type]
        metavar="NAME",
        help="nmpc, dfbc, or your own: FILE.py:Class or module:Class" + "; repeatable" * compare,
    )
    add("--preset", choices=PRESETS, help="`paper` flies the published method")
    layer = partial(add, action="append", default=[])
    layer("--config", metavar="FILE", help="a YAML configuration; repeatable, and later files win")
    layer("--set", metavar="KEY=VALUE", help="over the files, as in vehicle.mass=0.8; repeatable")
    # A command that draws no noise takes it too, so that a script can give all the same options.
    about_seed = "seeds all noise (default 0)" if seed else argparse.SUPPRESS
    add("--seed", type=partial(count, least=0), default=0, metavar="N", help=about_seed)
    if out:
        add("--out", type=Path, metavar="DIR", help="for the results (default: new, under runs/)")
    add("--json", action="store_true", help="print one JSON object, and the rest to stderr")


class _Controllers(argparse.Action):
    """Lists them all in `controllers`. The first is the configuration's."""

    def __call__(self, parser: Any, args: argparse.Namespace, name: Any, *_: Any) -> None:  # type: ignore[override]
        vars(args).setdefault("controllers", []).append(name)
        args.controller = args.controllers[0]


def add_world_option(parser: argparse.ArgumentParser) -> None:
    """Add --world, for a command that simulates."""
    parser.add_argument(
        "--world",
        dest="simulation.world",
        choices=WORLDS,
        help="`lab` has real air, motors, vibration, mounting errors and radio (default: ideal)",
    )


def add_parallel_options(parser: argparse.ArgumentParser) -> None:
    """Add --jobs and --scheduler, for a command that flies many flights."""
    add = parser.add_mutually_exclusive_group().add_argument
    add("--jobs", type=count, metavar="N", help="processes to use (default: one a core)")
    add("--scheduler", metavar="ADDRESS", help="fly on this Dask cluster")


def add_trajectory_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that place and time a trajectory."""
    group = parser.add_argument_group("trajectory options")

    def add(flag: str, **options: Any) -> None:
        group.add_argument(flag, dest=f"trajectory.{flag[2:].replace('-', '_')}", **options)

    add("--offset", type=_offset, metavar="X,Y,Z", help="move it, in metres")
    add("--relative", action="store_const", const=True, help="start it at the hover point")
    add("--time-scale", metavar="K", help="2 is half speed")
    add("--laps", type=count, metavar="N", help="fly it this many times")
    add("--heading", metavar="MODE", help="`file` (default), `path`, `fixed`, or degrees")


def _offset(text: str) -> str:
    return f"[{text.strip('[]() ').replace(',', ', ')}]"


def overrides_from(args: argparse.Namespace) -> dict[str, Any]:
    """The keys that --set gives, and those of the options whose `dest` is a key."""
    from agile_control.config.layers import parse_overrides

    short = parse_overrides(
        f"{key}={value}" for key, value in vars(args).items() if "." in key and value is not None
    )
    if args.controller:
        short["controller"] = args.controller
    if isinstance(degrees := short.get("trajectory.heading"), int | float):
        short |= {"trajectory.heading": "fixed", "trajectory.heading_deg": degrees}
    overrides = parse_overrides(args.set)
    for key in short.keys() & overrides.keys():
        if short[key] != overrides[key]:
            raise InputError(f"{key} is given twice, as {short[key]} and as {overrides[key]}")
    return overrides | short


def config_from(args: argparse.Namespace, preset: str | None = None) -> "Config":
    """The configuration that the shared options describe. A user's controller is imported."""
    from agile_control.config import load_config
    from agile_control.control import loading

    config = load_config(args.config, overrides_from(args), preset or args.preset)
    loading.load(config.controller)
    return config


def controllers_to_compare(args: argparse.Namespace, config: "Config") -> list[str]:
    """Those that the options name, or the user's own from a file, or else both of ours."""
    from agile_control.control import loading

    if "controller" not in overrides_from(args) and config.controller in CONTROLLERS:
        return list(CONTROLLERS)
    given = getattr(args, "controllers", [config.controller])
    names = list(dict.fromkeys(config.updated({"controller": name}).controller for name in given))
    for name in names:
        loading.load(name)
    return names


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
    for number in itertools.count(1):
        with suppress(FileExistsError):
            (folder := parent / f"{stem}-{number}").mkdir()
            break
    return folder


def print_json(result: Mapping[str, Any]) -> None:
    """Give a command's result. NumPy values and paths are converted; NaN becomes null."""
    loose = json.dumps(result, default=lambda value: getattr(value, "tolist", value.__str__)())
    _held_json[:] = [json.dumps(json.loads(loose, parse_constant=lambda _: None), indent=2)]


@contextmanager
def only_json_on_stdout() -> Iterator[None]:
    """Send what Python, C libraries and child processes print to standard error.

    The last result given to `print_json` meanwhile is printed at the end.
    """
    import ctypes

    _held_json.clear()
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
        for text in _held_json:
            print(text, flush=True)
