"""`agile-control console`: the operator's terminal."""

import argparse
import os
import signal
import sys

from agile_control.cli import env
from agile_control.errors import InputError
from agile_control.nodes.launching import claims, middleware


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's options."""
    add = parser.add_argument
    about = "what the key f flies; n steps through several (default: the one given at launch)"
    add("trajectories", nargs="*", default=[], metavar="TRAJECTORY", help=about)
    add("--namespace", help="the vehicle's, where several run or with --network")
    env.add_arguments(parser)
    add("--network", action="store_true", help="reach a vehicle on another computer")


def run(args: argparse.Namespace) -> int:
    """Run until the operator quits."""
    namespace = args.namespace and middleware.ros_namespace(args.namespace, "--namespace")
    domain, trajectories = claims.named_domain(args.domain), args.trajectories
    if not (os.isatty(0) and os.isatty(1)):
        raise InputError("it needs a terminal. Over SSH use `ssh -t`, and in Docker `-it`")
    middleware.require_ros()
    os.environ.update(middleware.environment(args.network))
    if args.network:
        address, where = claims.Address(domain or 0, namespace or ""), "over the network"
    else:
        address, where = claims.find_vehicle(domain, namespace), "on this computer"
        # The vehicle's nodes may have been started in another folder.
        trajectories = [os.path.abspath(t) if os.path.exists(t) else t for t in trajectories]

    from agile_control.nodes.console.node import connected
    from agile_control.nodes.console.terminal import operate

    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    with connected(address, trajectories) as remote:
        operate(remote, f"/{address.namespace} in ROS domain {address.domain}, {where}")
    if remote.reply:
        print(remote.reply)
    return 0
