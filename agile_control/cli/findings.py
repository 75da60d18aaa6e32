"""What `doctor` and `bench-motors` share: the port option, and how findings are shown."""

import argparse
from collections.abc import Iterable
from dataclasses import asdict

from agile_control.cli import options
from agile_control.cli.preflight import Finding


def add_board_options(parser: argparse.ArgumentParser, out: bool = False) -> None:
    """Add --port and the options that choose a configuration, and with `out` also --out."""
    parser.add_argument(
        "--port", dest="link.port", metavar="DEVICE", help="the serial device (default: link.port)"
    )
    options.add_shared_options(parser, seed=False, out=out)


def report(checks: Iterable[Finding], as_json: bool) -> int:
    """Print each finding as it comes, and return the exit status."""
    findings = []
    for finding in checks:
        print(finding, flush=True)
        findings.append(finding)
    failed, warned = (sum(f.verdict == kind for f in findings) for kind in ("fail", "warn"))
    print(f"{len(findings) - failed - warned} ok, {warned} with a warning, {failed} failed")
    if as_json:
        options.print_json({"ok": not failed, "checks": [asdict(each) for each in findings]})
    return 1 if failed else 0
