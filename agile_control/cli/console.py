"""`agile-control console`: the operator's terminal."""

import argparse
import os
import re
import signal
import sys

from agile_control.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's options."""
    add = parser.add_argument
    add(
        "trajectories",
        nargs="*",
        default=[],
        metavar="TRAJECTORY",
        help="what the key f flies; n steps through several (default: the one given at launch)",
    )
    add("--namespace", help="the vehicle's, where several run or with --network")
    add(
        "--domain",
        type=int,
        metavar="N",
        help="the ROS domain (default: ROS_DOMAIN_ID, or else that of the running vehicle)",
    )
    add("--network", action="store_true", help="reach a vehicle on another computer")


def run(args: argparse.Namespace) -> int:
    """Run until the operator quits."""
    from agile_control.nodes.launching import shell
    from agile_control.nodes.launching.local import local_environment, require_ros

    if not re.fullmatch(r"/?([A-Za-z_]\w*(/|$))*", args.namespace or "", re.ASCII):
        raise InputError(f"--namespace: {args.namespace!r} is no ROS name, such as uav1")
    domain = shell.named_domain(args.domain)
    if not (os.isatty(0) and os.isatty(1)):
        raise InputError("it needs a terminal. Over SSH use `ssh -t`, and in Docker `-it`")
    require_ros()
    if args.network:
        address = shell.Address(domain or 0, (args.namespace or "").strip("/"))
        trajectories = args.trajectories
    else:
        address = shell.find_vehicle(domain, args.namespace)
        os.environ.update(local_environment())
        # The vehicle's nodes may have been started in another folder.
        trajectories = [os.path.abspath(t) if os.path.exists(t) else t for t in args.trajectories]

    from agile_control.nodes.console.node import connected
    from agile_control.nodes.console.terminal import operate

    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    where = "over the network" if args.network else "on this computer"
    with connected(address, trajectories) as remote:
        operate(remote, f"/{address.namespace} in ROS domain {address.domain}, {where}")
    if remote.reply:
        print(remote.reply)
    return 0
