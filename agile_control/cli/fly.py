"""Fly through the ROS 2 nodes and the serial link."""

import argparse
import sys

from agile_control.cli import flight_options, options
from agile_control.errors import InputError
from agile_control.nodes.launching import claims, middleware, signals

_TIMING = (
    "\nLatency, sample in to command out: median {latency_median_ms:.2f} ms,"
    " p99 {latency_p99_ms:.2f} ms, longest {latency_max_ms:.2f} ms"
    "\nMissed deadlines: {missed_deadlines} of {samples} samples"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The options of `sim`, and how the nodes are run."""
    flight_options.add_flight_options(parser)
    add = parser.add_argument
    add("--composed", action="store_true", help="run the onboard nodes in one process")
    add("--realtime", action="store_true", help="let the simulated clock run free; report latency")
    add("--wait", action="store_true", help="fly nothing, and await commands until Ctrl-C")
    add("--viz", action="store_true", help="publish /tf and viz/*, for rviz2")
    add("--network", action="store_true", help="let others watch, and those in ros.admit command")
    add("--namespace", default="", help="of the nodes, topics and services, such as uav1")
    about = "the ROS_DOMAIN_ID (default: a free one, or with --network that of the shell)"
    add("--domain", type=int, choices=range(233), metavar="N", help=about)


def run(args: argparse.Namespace) -> int:
    """Start the nodes, fly, stop them, and write the results."""
    middleware.require_ros()
    from agile_control.analysis import results
    from agile_control.nodes.launching.description import ADVICE
    from agile_control.nodes.launching.graph import Graph
    from agile_control.nodes.launching.supervisor import fly

    if args.wait and args.trajectory != flight_options.DEFAULT_TRAJECTORY:
        raise InputError("--wait takes no trajectory: name it to `console`, or call `follow`")
    config, trajectory, _ = flight_options.flight_from(args)
    given = ("realtime", "composed", "viz", "network", "namespace", "seed")
    graph = Graph(
        config,
        simulated=True,
        trajectory=None if args.wait else trajectory,
        faults=tuple(args.fault),
        firmware=flight_options.firmware_from(args, config) or (),
        **{name: getattr(args, name) for name in given},
    )
    # Other computers cannot guess a domain that we pick.
    wanted = (claims.named_domain(args.domain) or 0) if args.network else args.domain
    with claims.private_domain(wanted, graph.namespace) as domain:
        claims.Address(domain, graph.namespace).require_free()
        signals.outlive_the_terminal()
        graph.out = folder = options.output_directory(args, results.RESULTS)
        print(f"Flying in ROS_DOMAIN_ID={domain}, recording to {folder / 'bag'}", file=sys.stderr)
        print(ADVICE, file=sys.stderr)
        try:
            with flight_options.Progress() as progress:
                flown = fly(graph, domain, progress.show)
        except KeyboardInterrupt:
            if not args.wait:
                raise
            print(f"For a report: agile-control analyze {folder / 'bag'}", file=sys.stderr)
            return 0
    summary = results.write_results(folder, flown, flown.summary)
    text = results.describe(summary)
    text += _TIMING.format(**summary) if "latency_median_ms" in summary else ""
    print(text)
    if args.json:
        options.print_json(summary)
    return 0 if summary["outcome"] == "completed" else 1
