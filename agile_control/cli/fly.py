"""Fly through the ROS 2 nodes and the serial link."""

import argparse
import sys
from dataclasses import replace
from typing import Any

from agile_control.cli import options
from agile_control.cli.flight_options import (
    DEFAULT_TRAJECTORY,
    Progress,
    add_flight_options,
    firmware_from,
    flight_from,
)
from agile_control.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The options of `sim`, and how the nodes are run."""
    add_flight_options(parser)
    add = parser.add_argument
    add("--composed", action="store_true", help="run the onboard nodes in one process")
    add(
        "--realtime",
        action="store_true",
        help="let the simulated clock run free, and report latency and missed deadlines",
    )
    add("--wait", action="store_true", help="fly nothing, and await commands until Ctrl-C")
    add("--viz", action="store_true", help="publish /tf and viz/*, for rviz2")
    add("--network", action="store_true", help="let others watch, and those in ros.admit command")
    add("--namespace", default="", help="of the nodes, topics and services, such as uav1")
    add(
        "--domain",
        type=int,
        choices=range(233),
        metavar="N",
        help="the ROS_DOMAIN_ID (default: a free one, or with --network that of the shell)",
    )


def run(args: argparse.Namespace) -> int:
    """Start the nodes, fly, stop them, and write the results."""
    from agile_control.nodes.launching.local import private_domain, require_ros

    require_ros()
    from agile_control.analysis import results
    from agile_control.nodes.launching.graph import Graph
    from agile_control.nodes.launching.shell import ADVICE, named_domain, require_free
    from agile_control.nodes.launching.signals import outlive_the_terminal
    from agile_control.nodes.launching.supervisor import fly

    if args.wait and args.trajectory != DEFAULT_TRAJECTORY:
        raise InputError("--wait takes no trajectory: name it to `console`, or call `follow`")
    config, trajectory, _ = flight_from(args)
    graph = Graph(
        config,
        simulated=True,
        trajectory=None if args.wait else trajectory,
        realtime=args.realtime,
        composed=args.composed,
        viz=args.viz,
        network=args.network,
        namespace=args.namespace,
        seed=args.seed,
        faults=tuple(args.fault),
        firmware=firmware_from(args, config) or (),
    )
    # Other computers cannot guess a domain that we pick.
    wanted = (named_domain(args.domain) or 0) if args.network else args.domain
    with private_domain(wanted) as domain:
        require_free(domain, graph.namespace)
        outlive_the_terminal()
        folder = options.output_directory(args, results.RESULTS)
        print(f"Flying in ROS_DOMAIN_ID={domain}, recording to {folder / 'bag'}", file=sys.stderr)
        print(ADVICE, file=sys.stderr)
        try:
            with Progress() as progress:
                flown = fly(replace(graph, out=folder), domain, progress.show)
        except KeyboardInterrupt:
            if not args.wait:
                raise
            print(f"For a report: agile-control analyze {folder / 'bag'}", file=sys.stderr)
            return 0
    summary = results.write_results(folder, flown, flown.summary)
    text = results.describe(summary) + (_describe_timing(summary) if args.realtime else "")
    print(text, file=sys.stderr if args.json else sys.stdout)
    if args.json:
        options.print_json(summary)
    return 0 if summary["outcome"] == "completed" else 1


def _describe_timing(summary: dict[str, Any]) -> str:
    if "latency_median_ms" not in summary:
        return ""
    return (
        "\nLatency, sample in to command out: median {latency_median_ms:.2f} ms,"
        " p99 {latency_p99_ms:.2f} ms, longest {latency_max_ms:.2f} ms"
        "\nMissed deadlines: {missed_deadlines} of {samples} samples"
    ).format(**summary)
