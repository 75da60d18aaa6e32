"""Checks of the computer, the board and the mocap, for `doctor` and `bench-motors`."""

import argparse
from collections.abc import Iterable
from typing import Literal, NamedTuple

from agile_control.cli import options

Verdict = Literal["ok", "warn", "fail"]


class Finding(NamedTuple):
    """What one check saw, and what to do about it unless all is well."""

    name: str
    verdict: Verdict
    detail: str
    fix: str = ""


def add_board_options(parser: argparse.ArgumentParser, out: bool = False) -> None:
    """Add --port and the options that choose a configuration, and with `out` also --out."""
    what = "the serial device (default: link.port)"
    parser.add_argument("--port", dest="link.port", metavar="DEVICE", help=what)
    options.add_shared_options(parser, seed=False, out=out)


def judge(name: str, detail: str, *faults: tuple[object, Verdict, str]) -> Finding:
    """The finding of the first fault that holds: each is a condition, a verdict and a fix."""
    found = (Finding(name, verdict, detail, fix) for holds, verdict, fix in faults if holds)
    return next(found, Finding(name, "ok", detail))


def report(checks: Iterable[Finding], as_json: bool) -> int:
    """Print each finding as it comes, and return the exit status."""
    findings = []
    for each in checks:
        fix = f"\n{'':21} Fix: {each.fix}" if each.fix else ""
        print(f"{each.verdict.upper():5} {each.name:15} {each.detail}{fix}", flush=True)
        findings.append(each)
    failed, warned = (sum(f.verdict == kind for f in findings) for kind in ("fail", "warn"))
    print(f"{len(findings) - failed - warned} ok, {warned} with a warning, {failed} failed")
    if as_json:
        options.print_json({"ok": not failed, "checks": [each._asdict() for each in findings]})
    return 1 if failed else 0
