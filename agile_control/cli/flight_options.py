"""What `sim` and `fly` share: their options, and the progress line."""

import argparse
import math
import os
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING

from agile_control.cli import options
from agile_control.errors import InputError

if TYPE_CHECKING:
    from agile_control.config.schema import Config
    from agile_control.core.messages.status import Status
    from agile_control.reference import Trajectory
    from agile_control.sim.board import Build
    from agile_control.sim.faults import Fault

DEFAULT_TRAJECTORY = "track:lemniscate-a"
REDRAW_PERIOD = 0.1  # s


def add_flight_options(parser: argparse.ArgumentParser) -> None:
    """Add the trajectory, --duration, --fault, --firmware, and the shared options."""
    parser.add_argument(
        "trajectory",
        nargs="?",
        default=DEFAULT_TRAJECTORY,
        metavar="TRAJECTORY",
        help="a file, ellipse:plane=horizontal,v=15,a=30,n=1 or track:NAME (default %(default)s);"
        " or a recorded run, to fly it again",
    )
    parser.add_argument("--duration", type=float, metavar="S", help="seconds of tracking")
    parser.add_argument(
        "--fault",
        action="append",
        default=[],
        metavar="NAME@START[+LENGTH][:VALUE]",
        help="such as mocap-dropout@2+0.3, in seconds of tracking, or motor-dead@boot; repeatable."
        " `none` drops those of a recorded run",
    )
    parser.add_argument(
        "--firmware",
        type=Path,
        metavar="PATH",
        help="your SITL build of PX4, ArduCopter or Betaflight, to fly as the board",
    )
    parser.add_argument(
        "--firmware-parameters",
        type=Path,
        metavar="FILE",
        help="its settings, in its own format (default: a set-up that `doctor` accepts)",
    )
    options.add_world_option(parser)
    options.add_shared_options(parser)
    options.add_trajectory_options(parser)
    parser.set_defaults(seed=None, start=None, state=None)  # a recorded run has its own


def flight_from(args: argparse.Namespace) -> "tuple[Config, Trajectory, list[Fault]]":
    """The checked input of a flight, which completes `args`. Notices go to standard error."""
    from agile_control.cli.recorded_run import recorded_run
    from agile_control.reference import load_trajectory
    from agile_control.sim.faults import check_radio, parse_fault

    if os.path.isdir(args.trajectory) or args.trajectory.endswith((".mcap", ".db3")):
        config, trajectory = recorded_run(args)
    else:
        config, ground = options.config_from(args), args.start != "reference"
        trajectory = load_trajectory(args.trajectory, config, duration=args.duration, ground=ground)
    args.seed, args.start, args.state = args.seed or 0, args.start or "ground", args.state or "ekf"
    args.fault = [text for text in args.fault if text != "none"]
    faults = [parse_fault(text) for text in args.fault]
    check_radio(faults, config.link)
    for fault in faults:
        if fault.target == "state" and args.command == "fly":
            raise InputError(f"--fault {fault.name} acts inside one process: use `sim`")
    late = [
        f"--fault {text} starts after the {trajectory.duration:.1f} s of tracking"
        for text, fault in zip(args.fault, faults, strict=True)
        if fault.start > trajectory.duration and not fault.from_boot
    ]
    for notice in (*trajectory.notices, *late):
        print(f"Note: {notice}", file=sys.stderr)
    return config, trajectory, faults


def firmware_from(
    args: argparse.Namespace, config: "Config", ground: bool = True
) -> "Build | None":
    """The checked build that --firmware names, if any."""
    from agile_control.sim.board import Build, checked_adapter

    parameters = args.firmware_parameters
    if args.firmware is None:
        if parameters:
            raise InputError("--firmware-parameters needs --firmware")
        return None
    build = Build(args.firmware.absolute(), parameters and parameters.absolute())
    checked_adapter(config, build, armed=not ground)
    return build


class Progress:
    """One live line on standard error; a line for each mode where that is no terminal."""

    def __init__(self) -> None:
        self._live = sys.stderr.isatty()
        self._mode, self._drawn = "", -math.inf

    def show(self, status: "Status") -> None:
        """Call with each status."""
        due = self._live and time.monotonic() > self._drawn + REDRAW_PERIOD
        if status.mode == self._mode and not due:
            return
        self._mode, self._drawn = status.mode, time.monotonic()
        line = f"{status.stamp:6.1f} s  {status.mode:<8}"
        if not self._live:
            print(f"{line}  {status.reason}".rstrip(), file=sys.stderr, flush=True)
            return
        if status.mode == "track":
            share = (status.stamp - status.track_start) / status.track_duration
            line += f"  {share:4.0%}  error {status.tracking_error:.3f} m"
        # A line wider than the terminal could not be drawn over.
        line = f"{line}  {status.warning or status.failsafe_reason}"[:79]
        print(f"\r{line}\x1b[K", end="", file=sys.stderr, flush=True)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._live and self._mode:
            print(file=sys.stderr)
